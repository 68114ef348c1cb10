"""Simulated choice panels, and brute-force probabilities for them."""

from itertools import permutations

import numpy as np
import pandas as pd
from scipy import special, stats

import pymc_simest as ps

KEYS = {"unit": "id", "case": "task", "alternative": "option"}


def panel(coefficients, n_people=200, n_tasks=6, seed=0):
    """Return a long table; ``coefficients(rng, age)`` gives everyone's for price, x and z."""
    rng = np.random.default_rng(seed)
    age, X = rng.normal(size=n_people), rng.normal(size=(n_people, n_tasks, 3, 3))
    beta = np.column_stack(np.broadcast_arrays(*coefficients(rng, age), age))[:, :3]
    utility = np.einsum("ntjk,nk->ntj", X, beta) + rng.gumbel(size=X.shape[:3])
    index = pd.MultiIndex.from_product(map(range, utility.shape), names=["id", "task", "option"])
    table = pd.DataFrame(X.reshape(-1, 3), index, ["price", "x", "z"]).reset_index()
    ranks = stats.rankdata(-utility, axis=-1).ravel()
    return table.assign(age=age[table["id"]], rank=ranks, y=ranks == 1)


def arrays(table):
    """Return X (N, T, J, 3) and the choices (N, T)."""
    shape = table["id"].nunique(), table["task"].nunique(), -1
    X = table[["price", "x", "z"]].to_numpy().reshape(*shape, 3)
    return X, table["y"].to_numpy().reshape(shape).argmax(axis=-1)


def model_of(table, family, formula="y ~ price + x + z | 0", **options):
    return ps.choice_model(table, formula, family=family, **KEYS, **options)


def shares_under(X, beta):
    """Return (R, N, T, J) probabilities for (R, K) coefficients."""
    return special.softmax(np.einsum("ntjk,rk->rntj", X, beta), axis=-1)


def likelihoods(X, y, beta):
    """Return (R, N) probabilities of each person's choices."""
    return np.take_along_axis(shares_under(X, beta), y[None, ..., None], -1)[..., 0].prod(axis=-1)


def normal_grid(size, dimension):
    """Return midpoints of a standard normal's grid, and their weights."""
    z = np.stack(np.meshgrid(*[np.linspace(-6.5, 6.5, size)] * dimension), -1).reshape(
        -1, dimension
    )
    return z, special.softmax(-(z**2).sum(axis=1) / 2)


def ranking_probability(mu, ranks):
    """Add up every full order that agrees with some ranks; ``mu`` may have leading axes."""
    ranks, total = np.nan_to_num(ranks, nan=99), 0
    for order in map(list, permutations(range(len(ranks)))):
        if (np.diff(ranks[order]) >= 0).all():
            weights = np.exp(mu[..., order])
            total = total + (weights / np.cumsum(weights[..., ::-1], -1)[..., ::-1]).prod(axis=-1)
    return total


def within_errors(fit, **truth):
    """Say whether estimates are within four standard errors of some values."""
    return all(
        (abs(fit.params[k] - np.array(x)) < 4 * fit.std_errors[k]).all() for k, x in truth.items()
    )
