"""The ranked probit and the probit with random coefficients, against sums and quadrature."""

from itertools import permutations

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_simest as ps
from pymc_simest.graph.numpy_mode import compile_to_numpy

RNG = np.random.default_rng(0)
MU, ROOT = 0.6 * RNG.normal(size=8), RNG.normal(size=(8, 12))
COV = ROOT @ ROOT.T / 12
PLACES = [
    [1, 2, 3, 4],
    [1, 2, 2, 2, 5],
    [1, 1, 3, 3, 5, 5],
    [1, 1, 3, 4, 4],
    [1, 2, 2, 4, 4],
    [1, 2, -1, -1],
]


@pytest.mark.parametrize("places", PLACES, ids=str)
def test_probabilities_sum_to_one_and_match_frequencies(places):
    size, n = len(places), 400_000
    mu, cov, every = MU[:size], COV[:size, :size], np.array(sorted(set(permutations(places))))
    rv = ps.RankedProbit.dist(mu, cov, simulator=ps.GHK(4096))
    shares = np.exp(pm.logp(rv, every).eval())
    assert abs(shares.sum() - 1) < 5e-4
    utilities = np.random.default_rng(1).multivariate_normal(mu, cov, n)
    digits = 8 ** np.arange(size)
    drawn = pd.Series(np.array(places)[(-utilities).argsort().argsort()] @ digits).value_counts()
    counts = drawn.reindex(every @ digits, fill_value=0)
    assert stats.chisquare(counts, n * shares / shares.sum()).pvalue > 1e-4


def test_best_and_worst_of_many_match_quadrature_also_in_the_far_tail():
    x, width = np.linspace(-30, 30, 1201, retstep=True)
    for mu in (MU, np.r_[-7, MU[1:-1], 7]):
        between = (
            special.ndtr(x[:, None, None] - mu[1:-1]) - special.ndtr(x[:, None] - mu[1:-1])
        ).clip(0)
        density = stats.norm.pdf(x[:, None], mu[0]) * stats.norm.pdf(x, mu[-1])
        truth = np.log((between.prod(axis=-1) * density).sum() * width**2)
        rv = ps.RankedProbit.dist(np.tile(mu, (40, 1)), np.eye(8))
        logs = pm.logp(rv, np.tile([1, *[2] * 6, 8], (40, 1))).eval()
        shares = np.exp(logs - truth)
        assert abs(shares.mean() - 1) < 4 * stats.sem(shares) + 1e-3 and logs.std() < 0.3


def test_the_gradient_is_that_of_the_value_under_any_ties_and_choice_sets():
    rng = np.random.default_rng(2)
    ranks, available = rng.integers(0, 5, (60, 6)), rng.random((60, 6)) < 0.9
    values = rng.normal(size=(60, 6)), COV[:6, :6]
    mu, cov = (pt.tensor(shape=x.shape) for x in values)
    rv = ps.RankedProbit.dist(mu, (cov + cov.T) / 2, available=available)
    total = pm.logp(rv, np.where(ranks, ranks, -1)).sum()
    evaluate = compile_to_numpy([mu, cov], [total, *pt.grad(total, [mu, cov])])
    for k, gradient in enumerate(evaluate(*values)[1:]):
        move = 1e-8 * rng.normal(size=gradient.shape)
        up, down = (
            evaluate(*values[:k], values[k] + x, *values[k + 1 :])[0] for x in (move, -move)
        )
        assert_allclose((up - down) / 2, np.vdot(gradient, move), rtol=1e-4)


def binary_tasks(n_people, n_tasks):
    rng = np.random.default_rng(3)
    x = rng.normal(size=(n_people, n_tasks))
    y = 0.3 + (0.8 + 0.7 * rng.normal(size=(n_people, 1))) * x + rng.normal(size=x.shape) > 0
    person = np.repeat(np.arange(n_people), n_tasks)
    return (
        x,
        y,
        pd.DataFrame(
            {"id": person, "x.a": 0, "x.b": x.ravel(), "y": np.where(y, "b", "a").ravel()}
        ),
    )


@pytest.mark.parametrize("n_tasks", [1, 4])
def test_random_coefficients_match_quadrature(n_tasks):
    x, y, data = binary_tasks(1600 // n_tasks, n_tasks)
    keys = {"unit": "id"} if n_tasks > 1 else {}
    fit = ps.fit_msl(ps.choice_model(data, "y ~ x", family="probit", random=["x"], **keys))
    table = fit.summary(["beta", "mean", "sd"])
    assert (np.abs(table["estimate"] - [0.3, 0.8, 0.7]) < 3.5 * table["std_error"]).all()
    (a, b, sd), (nodes, weights) = table["estimate"], special.roots_hermitenorm(200)
    logs = special.log_ndtr((2 * y - 1) * (a + (b + sd * nodes[:, None, None]) * x)).sum(axis=-1)
    truth = special.logsumexp(logs.T, b=weights / weights.sum(), axis=1).sum()
    assert abs(fit.loglik - truth) < 4 * fit.loglik_error + 1e-6
    share = special.ndtr((a + b * x) / np.hypot(1, sd * x)).mean()
    assert_allclose(ps.shares(fit)["estimate"], [1 - share, share], rtol=1e-6)


def test_options_that_a_probit_cannot_take_are_named():
    data = binary_tasks(20, 2)[2]
    with pytest.raises(ValueError, match="random coefficients are normal"):
        ps.choice_model(data, "y ~ x", family="probit", random={"x": "lognormal"})
    with pytest.raises(ValueError, match="same as the errors' covariance"):
        ps.choice_model(data, "y ~ x", family="probit", random=["constant"])
    with pytest.raises(TypeError, match="GHK"):
        ps.RankedProbit.dist(MU, COV, simulator=ps.Stern())
