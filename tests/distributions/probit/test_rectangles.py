"""The GHK kernel with general lower and upper limits."""

import numba
import numpy as np
import pytest
from helpers import central_difference, log_integral, random_cov
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from pymc_simest import GHK
from pymc_simest.kernels import ghk, rectangle
from pymc_simest.kernels.uniforms import ADAPTIVE

INF = np.inf


@numba.njit
def _simulate(box, lanes, points, rule):
    d = len(box.lower)
    rectangle.plan(box, d, rule[ADAPTIVE] != 0)
    return ghk.log_probability(box, lanes, d, points, rule, 0, True)


@numba.njit
def _scratch(d):
    return rectangle.new_rectangle(d), ghk.new_lanes(d)


def simulate(lower, upper, cov, draws=4096, **settings):
    box, lanes = _scratch(len(cov))
    box.lower[:], box.upper[:], box.cov[:] = lower, upper, cov
    value = _simulate(box, lanes, *GHK(draws, **settings).kernel_arguments(len(cov)))
    return value, box.d_lower, box.d_upper, box.d_cov


def one_factor_logp(lower, upper, loadings):
    def log_integrand(x):
        a, b = lower - x[:, None] * loadings, upper - x[:, None] * loadings
        a, b = np.where(a > 0, -b, a), np.where(a > 0, -a, b)
        width = special.log_ndtr(b) + np.log(-np.expm1(special.log_ndtr(a) - special.log_ndtr(b)))
        return stats.norm.logpdf(x) + width.sum(axis=1)

    return log_integral(log_integrand)


def brownian(d):
    return np.minimum.outer(np.arange(1.0, d + 1), np.arange(1.0, d + 1))


def assert_within_simulation_error(truth, *problem, largest_error, **settings):
    values = [simulate(*problem, random_seed=seed, **settings)[0] for seed in range(12)]
    error = np.std(values, ddof=1)
    assert error < largest_error
    assert abs(np.mean(values) - truth) < 5 * error / np.sqrt(12) + 2e-8


@pytest.mark.parametrize(
    ("lower", "upper", "cov", "truth"),
    [
        (
            -INF,
            [1, 4, 2],
            [[1, 3 / 5, 1 / 3], [3 / 5, 1, 11 / 15], [1 / 3, 11 / 15, 1]],
            0.827984897,
        ),
        (np.arange(-5, 0), np.arange(6, 1, -1), brownian(5), 0.47412839),
        (0, INF, brownian(8), 12870 / 65536),
        (-INF, 0, (np.eye(20) + 1) / 2, 1 / 21),
        (-INF, INF, brownian(3), 1.0),
    ],
)
def test_known_probabilities(lower, upper, cov, truth):
    assert_within_simulation_error(np.log(truth), lower, upper, cov, largest_error=5e-3)


LOADINGS = np.array([1.0, 0.7, -0.4, 1.2])
ONE_FACTOR = np.eye(4) + np.outer(LOADINGS, LOADINGS)
SHAPE = np.array([[-INF, -0.5, 0.2, -1.0], [1.0, INF, 0.9, 2.0]])


@pytest.mark.parametrize("shift", [0, -6, 6, -25, 25, -80, 80])
def test_mixed_limits_at_any_depth(shift):
    lower, upper = SHAPE + shift
    truth = one_factor_logp(lower, upper, LOADINGS)
    assert_within_simulation_error(truth, lower, upper, ONE_FACTOR, largest_error=1e-3, draws=512)


@pytest.mark.parametrize("adaptive", [True, False])
@pytest.mark.parametrize("shift", [0, -6, 25, -80, 80])
def test_gradient_is_that_of_the_value_returned(shift, adaptive):
    lower, upper = SHAPE + shift

    def run(lower=lower, upper=upper, cov=ONE_FACTOR):
        return simulate(lower, upper, (cov + cov.T) / 2, 300, adaptive=adaptive)

    for gradient, (name, x) in zip(
        run()[1:], {"lower": lower, "upper": upper, "cov": ONE_FACTOR}.items(), strict=True
    ):
        expected = central_difference(lambda x, name=name: run(**{name: x})[0], x)
        assert_allclose(gradient, expected, rtol=1e-6, atol=1e-8 * (1 + shift**2))


@pytest.mark.parametrize("antithetic", [False, True])
@pytest.mark.parametrize("sequence", ["lattice", "sobol", "halton", "random"])
def test_unbiased_with_few_draws(sequence, antithetic):
    settings = {"sequence": sequence, "antithetic": antithetic, "adaptive": False}
    values = np.exp(
        [simulate(*SHAPE, ONE_FACTOR, 4, random_seed=s, **settings)[0] for s in range(1500)]
    )
    truth = np.exp(one_factor_logp(*SHAPE, LOADINGS))
    assert abs(values.mean() - truth) < 4 * stats.sem(values)


@given(st.integers(1, 7), st.integers(1, 1100))
def test_independent_components_are_exact_for_any_number_of_draws(d, draws):
    upper = np.linspace(-1, 1, d)
    value = simulate(-INF, upper, np.eye(d), draws)[0]
    assert_allclose(value, special.log_ndtr(upper).sum(), rtol=1e-12)


@given(st.integers(0, 2**32), st.integers(2, 6), st.floats(1e-6, 1e6))
def test_units_of_measurement_do_not_matter(seed, d, factor):
    rng = np.random.default_rng(seed)
    cov, lower = random_cov(rng, d), rng.normal(size=d)
    scale = factor * rng.uniform(0.5, 2, d)
    scaled = simulate(lower * scale, (lower + 1) * scale, cov * np.outer(scale, scale), 64)[0]
    assert_allclose(scaled, simulate(lower, lower + 1, cov, 64)[0], rtol=1e-9)


def test_empty_rectangle_and_singular_covariance():
    assert simulate([0, 1], [1, 1], np.eye(2))[0] == -INF
    assert simulate(-INF, 0, np.ones((2, 2)))[0] == -INF
