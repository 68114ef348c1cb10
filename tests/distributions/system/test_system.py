"""A system's likelihood, against SciPy's densities and quadrature."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_simest as ps
from pymc_simest.graph.numpy_mode import compile_to_numpy
from pymc_simest.graph.simulations import simulations
from pymc_simest.kernels.system import INTERVAL, system_kernel

KINDS = ["binary", "ordinal", "continuous", "censored", "interval"]


def log_rectangle(lower, upper, rho):
    """Integrate the first variable out on a fine grid, which closes in on the integrand."""
    sd = np.sqrt(1 - rho**2)

    def logs(x):
        low, high = (lower[1] - rho * x) / sd, (upper[1] - rho * x) / sd
        low, high = special.log_ndtr(np.where(low > -high, [-high, -low], [low, high]))
        return stats.norm.logpdf(x) + high + np.log(-np.expm1(low - high))

    start, end = max(lower[0], -200), min(upper[0], 200)
    for _ in range(4):
        grid = np.linspace(start, end, 1001)
        kept = np.flatnonzero(logs(grid) > logs(grid).max() - 45)
        start, end = grid[max(kept[0] - 1, 0)], grid[min(kept[-1] + 1, 1000)]
    (nodes, weights), half = np.polynomial.legendre.leggauss(8), (end - start) / 8000
    points = np.linspace(start, end, 4001)[:-1, None] + half * (1 + nodes)
    return special.logsumexp(logs(points), b=half * weights)


@settings(max_examples=60)
@given(st.integers(0, 2**32), st.sampled_from([0.5, 2, 8]), st.floats(-5.2, 5.2))
def test_two_dimensions_are_exact_in_the_tails_and_near_a_singular_matrix(seed, spread, strength):
    rng, rho = np.random.default_rng(seed), np.tanh(strength)
    limits = spread * rng.normal(size=2) + [[0], [1]] * rng.choice([0.05, 1, 5], 2)
    limits = np.where(rng.integers(3, size=2) == [[0], [1]], [[-np.inf], [np.inf]], limits)

    def at(shift=0.0, change=0.0):
        data = np.full(2, INTERVAL), np.zeros((1, 2)), np.ones((1, 2), bool), limits[None]
        cov = np.array([[[1, rho + change], [rho + change, 1]]])
        return system_kernel(False)(*data, np.array([[shift, 0]]), np.zeros((1, 2, 1)), cov, True)

    [logp], by_mean, _, by_cov = at()
    assert_allclose(logp, log_rectangle(*limits, rho), rtol=1e-10, atol=1e-10)
    step = 1e-5 * (1 - rho**2)
    slopes = [(at(*x)[0] - at(*-x)[0]) / (2 * step) for x in step * np.eye(2)]
    assert_allclose(np.ravel(slopes), [by_mean[0, 0], 2 * by_cov[0, 0, 1]], rtol=1e-4, atol=1e-3)


def by_scipy(lower, upper, mean, cov):
    """Return a unit's log-likelihood, given its latent outcomes' limits."""
    exact, bounded = lower == upper, (lower < upper) & (np.isfinite(lower) | np.isfinite(upper))
    gap, total = (lower - mean)[exact], 0.0
    slopes = cov[np.ix_(bounded, exact)] @ np.linalg.inv(cov[np.ix_(exact, exact)])
    if exact.any():
        total += stats.multivariate_normal(cov=cov[np.ix_(exact, exact)]).logpdf(gap)
    if bounded.any():
        rest = cov[np.ix_(bounded, bounded)] - slopes @ cov[np.ix_(exact, bounded)]
        normal = stats.multivariate_normal(mean[bounded] + slopes @ gap, rest, seed=0)
        total += np.log(normal.cdf(upper[bounded], lower_limit=lower[bounded]))
    return total


@pytest.mark.parametrize("kept", [[0, 2, 3], [0, 1, 2, 3, 4]], ids=["exact", "simulated"])
def test_each_kind_adds_what_scipy_says_and_the_gradient_is_that_of_the_value(kept):
    rng, n = np.random.default_rng(0), 25
    root = rng.normal(size=(5, 8))
    mu, cov, cuts = 0.5 * rng.normal(size=(n, 5)), root @ root.T / 8, np.array([-0.4, 0.6])
    latent, present = mu + rng.multivariate_normal(np.zeros(5), cov, n), rng.random((n, 5)) < 0.8
    limits = np.tile([[[-0.5]], [[0.8]]], (1, n, 5))
    limits[:, :, 4] = latent[:, 4] + rng.choice([0, 0.3, np.inf], (2, n)) * [[-1], [1]]
    limits[1, np.isinf(limits[:, :, 4]).all(axis=0), 4] = 9
    y, low, high = latent.copy(), latent.copy(), latent.copy()
    for k, edges in enumerate([[0], cuts]):
        y[:, k] = code = np.digitize(latent[:, k], edges)
        low[:, k], high[:, k] = np.r_[-np.inf, edges][code], np.r_[edges, np.inf][code]
    y[:, 3] = latent[:, 3].clip(-0.5, 0.8)
    low[:, 3] = np.where(y[:, 3] == -0.5, -np.inf, y[:, 3])
    high[:, 3] = np.where(y[:, 3] == 0.8, np.inf, y[:, 3])
    low[:, 4], high[:, 4] = limits[:, :, 4]
    y[:, 4] *= low[:, 4] == high[:, 4]
    low, high = np.where(present, low, -np.inf)[:, kept], np.where(present, high, np.inf)[:, kept]
    values = mu[:, kept], cov[np.ix_(kept, kept)], cuts
    inputs = [pt.tensor(shape=x.shape) for x in values]
    rv = ps.NormalSystem.dist(
        inputs[0],
        (inputs[1] + inputs[1].T) / 2,
        kinds=[KINDS[k] for k in kept],
        cutpoints=inputs[2],
        lower=limits[0][:, kept],
        upper=limits[1][:, kept],
        present=present[:, kept],
        simulator=ps.GHK(2048),
    )
    logp = pm.logp(rv, np.where(present, y, np.nan)[:, kept])
    assert bool(simulations(logp)) == (len(kept) == 5)
    evaluate = compile_to_numpy(inputs, [logp, *pt.grad(logp.sum(), inputs)])
    found, *gradients = evaluate(*values)
    expected = [by_scipy(*x, values[1]) for x in zip(low, high, values[0], strict=True)]
    assert_allclose(found, expected, atol=3e-3 if len(kept) == 5 else 1e-4)
    for k, gradient in enumerate(gradients):
        move = 1e-7 * rng.normal(size=gradient.shape)
        up, down = (
            evaluate(*values[:k], values[k] + x, *values[k + 1 :])[0] for x in (move, -move)
        )
        assert_allclose((up - down).sum() / 2, np.vdot(gradient, move), rtol=1e-5, atol=1e-13)


def test_draws_pass_through_paths_and_selection():
    cov, n = np.array([[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]]), 40_000
    options = {"paths": [(1, 2)], "effects": [2.0], "selection": {1: (0, 1), 2: (0, 1)}}
    kinds = ["binary", "continuous", "continuous"]
    rv = ps.NormalSystem.dist(np.zeros(3), cov, kinds=kinds, shape=(n, 3), **options)
    chosen, first, second = pm.draw(rv, random_seed=0).T
    assert not first[chosen == 0].any() and not second[chosen == 0].any()
    bias = 0.6 * stats.norm.pdf(0) / 0.5
    for values, mean in ((first, bias), (second, 2 * bias)):
        assert abs(values[chosen == 1].mean() - mean) < 4 * stats.sem(values[chosen == 1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kinds": ["binary"]}, "mu has 2 columns"),
        ({"kinds": ["binary", "count"]}, "kinds must be"),
        ({"kinds": ["ordinal", "censored"]}, "needs cutpoints"),
        ({"paths": [(0, 1), (1, 0)], "effects": [1, 1]}, "circle"),
        ({"paths": [(0, 1)]}, "go together"),
        ({"selection": {0: (1, 1)}}, "binary or ordinal"),
        ({"observed": [[0, 1], [2, 1]]}, r"is 2 in row 1, equation 0"),
        ({"observed": [[0, 1], [1, -1]]}, r"row 1, equation 1 .* beyond its limit"),
        ({"observed": [[0, np.nan], [1, np.nan]], "selection": {1: (0, 1)}}, "nan in row 1"),
        ({"kinds": ["binary", "interval"], "upper": -1}, "lower limit is above"),
        ({"paths": [(0, 1)], "effects": [1], "present": [[1, 1], [0, 1]]}, "row 1.* its term"),
    ],
)
def test_bad_input_is_named(changes, message):
    options = {"kinds": ["binary", "censored"], "lower": 0, "observed": [[0, 1], [1, 0]]} | changes
    with pm.Model(), pytest.raises(ValueError, match=message):
        ps.NormalSystem("y", np.zeros((2, 2)), np.eye(2), **options)
