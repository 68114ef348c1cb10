"""The probits' predictions."""

import math

import numpy as np
from scipy import special
from scipy.stats import qmc

from pymc_simest.distributions.checks import difference
from pymc_simest.distributions.choices import TINY, ChoiceSets, in_money
from pymc_simest.distributions.descriptions import Expected, Integration
from pymc_simest.interrupts import interruptible
from pymc_simest.kernels.choice_probability import choice_kernel
from pymc_simest.simulators.settings import GHK

Utilities = tuple[np.ndarray, np.ndarray]
"""Means with a last axis over alternatives, and covariances that broadcast to their cells."""

_SURPLUS_DRAWS, _SURPLUS_TILE = 1024, 2**17


def probit_choices(
    utilities: Utilities, anchor: Utilities, offered: np.ndarray, integration: Integration
) -> Expected:
    """Return choice probabilities, and their derivatives in ``mu``.

    The order of integration is the best one at ``anchor``; near a singular matrix it matters much.
    """
    sets, size = ChoiceSets(offered), offered.shape[-1]
    draws = integration.count(2 * GHK().draws_for(size - 1))
    arguments = [np.ascontiguousarray(offered[sets.cells])]
    for mean, cov in (utilities, anchor):
        shared = cov.size == size**2
        cov = cov if shared else np.broadcast_to(cov, (*offered.shape, size))[sets.cells]
        arguments.append(np.where(offered, mean, 0.0)[sets.cells])
        arguments.append(np.array(cov.reshape(-1, size, size), float, order="C"))
    arguments += GHK(draws, random_seed=integration.seed).kernel_arguments(size - 1)
    logs, scores = np.empty(sets.slots.shape), []
    for k, choice in enumerate(np.where(sets.filled, sets.slots, sets.slots[:, :1]).T):
        logs[:, k], by_mu, _ = interruptible(choice_kernel())(
            choice.astype(float), *arguments, integration.derivatives
        )
        if integration.derivatives:
            scores.append(by_mu if sets.complete else np.take_along_axis(by_mu, sets.slots, axis=1))
    mean, derivatives = special.softmax(np.where(sets.filled, logs, -np.inf), axis=1), {}
    if scores:
        score = np.stack(scores, axis=1)
        derivatives["mu"] = sets.derivative(mean[..., None] * (score - mean[:, None] @ score))
    return Expected(sets.probabilities(mean), derivatives, draws * (sets.slots.shape[1] > 2))


def ordered_categories(mu: np.ndarray, sd: np.ndarray, cutpoints: np.ndarray) -> Expected:
    """Return a normal's probabilities between cutpoints, which are along their last axis."""
    z = (cutpoints - mu[..., None]) / sd[..., None]
    ends = np.full((*z.shape[:-1], 1), np.inf)
    z = np.concatenate([-ends, z, ends], axis=-1)
    lower, upper = z[..., :-1], z[..., 1:]
    side = np.where(lower > 0, -1, 1)  # the upper tail keeps its precision by symmetry
    mean = side * (special.ndtr(side * upper) - special.ndtr(side * lower))
    by_mu = -np.diff(np.exp(-z * z / 2), axis=-1) / (np.sqrt(2 * np.pi) * sd[..., None])
    return Expected(np.maximum(mean, TINY), {"mu": lambda change: by_mu * change[..., None]})


def probit_surplus(
    mu: np.ndarray,
    cov: np.ndarray,
    offered: np.ndarray,
    by_cost: np.ndarray,
    integration: Integration,
) -> Expected:
    """Return the mean of the largest utility in money, over Sobol points that all cells share."""
    size, power = mu.shape[-1], math.ceil(math.log2(integration.draws or _SURPLUS_DRAWS))
    sobol = qmc.Sobol(size - 1, seed=np.random.default_rng(integration.seed)).random_base2(power)
    root = np.linalg.cholesky(difference(cov)[..., 1:, 1:])
    mu, total = np.where(offered, mu, -np.inf), np.zeros(offered.shape[:-1])
    for points in np.array_split(sobol, 1 + len(sobol) * total.size // _SURPLUS_TILE):
        errors = root @ special.ndtri(points.T.clip(1e-12))
        best = mu[..., :1]
        for j in range(1, size):
            best = np.maximum(best, mu[..., j, None] + errors[..., j - 1, :])
        total += best.sum(axis=-1)
    return Expected(in_money(total[..., None] / len(sobol), by_cost[..., :1]), draws=len(sobol))
