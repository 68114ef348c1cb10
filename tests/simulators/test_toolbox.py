"""Expectations and draws at the NumPy level."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_simest as ps

UNIFORM = stats.uniform()
CONTROL = {"control": lambda u: u, "control_mean": 0.5}


@pytest.mark.parametrize(
    ("options", "variance"),
    [  # the variance of one draw of exp(U), in closed form
        ({}, 0.242036),
        ({"antithetic": True}, 2 * 0.0039125),
        (CONTROL, 0.0039402),
        (CONTROL | {"antithetic": True}, 2 * 0.0039125),
    ],
)
def test_the_error_is_the_known_one(options, variance):
    result = ps.expectation(np.exp, UNIFORM, 40_000, random_seed=0, **options)
    assert_allclose(result.error, np.sqrt(variance / 40_000), rtol=0.02)
    assert abs(result.value - (np.e - 1)) < 4 * result.error


def test_importance_sampling_reaches_a_tail_that_plain_draws_miss():
    with pytest.warns(ps.FitWarning, match="cannot be trusted"):
        ps.expectation(lambda x: x > 6, stats.norm(), random_seed=0)
    result = ps.expectation(lambda x: x > 6, stats.norm(), proposal=stats.norm(6), random_seed=0)
    assert abs(result.value - stats.norm.sf(6)) < 4 * result.error < 0.2 * result.value


@pytest.mark.parametrize(
    ("h", "options", "message"),
    [
        (lambda x: x < 6, {}, "or its spread"),
        (lambda x: 100 + (x > 3.5), {}, "or its spread"),
        (np.square, {"proposal": stats.norm(0, 0.55)}, "cannot be trusted"),
    ],
)
def test_an_error_that_means_nothing_is_flagged(h, options, message):
    with pytest.warns(ps.FitWarning, match=message):
        ps.expectation(h, stats.norm(), random_seed=0, **options)


def test_the_scales_of_values_and_controls_do_not_matter():
    def run(size, control_size):
        scales = np.array([1, control_size])
        controls = {
            "control": lambda u: u[:, None] ** [1, 2] * scales,
            "control_mean": scales / [2, 3],
        }
        result = ps.expectation(lambda u: size * np.exp(u), UNIFORM, random_seed=0, **controls)
        return result.error / size

    assert_allclose([run(1e-200, 1), run(1, 1e-20)], run(1, 1), rtol=1e-6)


def test_several_variables_and_outputs():
    cov = np.array([[1, 0.6], [0.6, 2]])
    result = ps.expectation(
        lambda x: x[:, :, None] * x[:, None],
        stats.multivariate_normal([0, 0], cov),
        proposal=[stats.t(5), stats.t(5, scale=1.5)],
        antithetic=True,
        random_seed=1,
    )
    assert np.all(abs(result.value - cov) < 4 * result.error) and result.effective_draws < 9000
    counts = ps.expectation(
        lambda x: x.prod(axis=1), [stats.poisson(3), stats.expon()], random_seed=1
    )
    assert abs(counts.value - 3) < 4 * counts.error


@pytest.mark.parametrize(
    ("lower", "upper"), [(-np.inf, np.inf), (-1, 0.5), (30, np.inf), (-31, -30)]
)
def test_truncated_draws_follow_their_distribution(lower, upper):
    x = ps.inverse_cdf_draws(stats.norm(), 4000, lower=lower, upper=upper, random_seed=0)
    assert stats.kstest(x, stats.truncnorm(lower, upper).cdf).pvalue > 1e-3


def test_discrete_and_antithetic_draws():
    assert set(ps.inverse_cdf_draws(stats.poisson(2), 500, lower=2, upper=5, random_seed=0)) == {
        3,
        4,
        5,
    }
    x = ps.inverse_cdf_draws(stats.norm(1), 6, antithetic=True)
    assert_allclose(x[:3] + x[3:], 2)


def test_accept_reject_draws_follow_the_density():
    x = ps.accept_reject_draws(lambda x: x * (1 - x) ** 3, UNIFORM, 0.11, 4000, random_seed=0)
    assert x.shape == (4000,) and stats.kstest(x, stats.beta(2, 4).cdf).pvalue > 1e-3


def test_truncated_normal_draws_are_those_that_rejection_gives():
    mu, cov = np.array([0.5, 0, -0.5]), np.array([[1, -0.8, 0.5], [-0.8, 2, 0.3], [0.5, 0.3, 1]])
    lower, upper = np.array([0, 0.5, -np.inf]), np.array([np.inf, 2, 0])
    free = np.random.default_rng(0).multivariate_normal(mu, cov, 400_000)
    kept = free[((free > lower) & (free < upper)).all(axis=1)]
    x = ps.truncated_mvn_draws(lower, upper, pd.Series(mu), cov, 20_000, random_seed=1)
    for direction in (*np.eye(3), [1, -1, 1], [1, 1, -1]):
        assert stats.ks_2samp(x @ direction, kept @ direction).pvalue > 1e-3


def test_truncated_normal_draws_in_a_rare_event_have_its_mean():
    # E[X] = mu + cov @ (the gradient of log P in mu).
    cov = (np.eye(10) + 1) / 2
    x = ps.truncated_mvn_draws(12, None, 0, cov, 4000, random_seed=0).mean(axis=1)
    up, down = (ps.mvn_probability(12, None, h, cov).log_value for h in (0.05, -0.05))
    assert abs(x.mean() - 5.5 * (up - down) / 0.1 / 10) < 4 * stats.sem(x) and x.min() > 12


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ps.expectation(np.sum, UNIFORM), "a row for each"),
        (lambda: ps.expectation(lambda x: x * np.nan, UNIFORM), "h is nan at the draw"),
        (lambda: ps.expectation(np.exp, UNIFORM, 11, antithetic=True), "even"),
        (lambda: ps.expectation(np.exp, UNIFORM, control=np.exp), "together"),
        (lambda: ps.expectation(np.exp, UNIFORM, proposal=[UNIFORM] * 2), "number of variables"),
        (lambda: ps.expectation(np.exp, stats.norm([0, 1])), "scalar parameters"),
        (lambda: ps.inverse_cdf_draws(UNIFORM, lower=2), "no probability"),
        (lambda: ps.inverse_cdf_draws(stats.binom(100, 0.1), 99, lower=42), "cannot invert"),
        (lambda: ps.inverse_cdf_draws(stats.poisson(3), 99, lower=25), "cannot invert"),
        (lambda: ps.inverse_cdf_draws(UNIFORM, lower=[0, 0.5]), "single numbers"),
        (lambda: ps.inverse_cdf_draws(stats.norm(0, -1)), "out of range"),
        (lambda: ps.accept_reject_draws(lambda x: 3 * x, UNIFORM, 2, 99), "times its bound"),
        (lambda: ps.accept_reject_draws(np.log, UNIFORM, 2), "not its log"),
        (lambda: ps.accept_reject_draws(lambda x: 0 * x, UNIFORM, 2), "Only 0 of"),
        (lambda: ps.truncated_mvn_draws([0, 1], 1, 0, np.eye(2)), "lower equals upper"),
        (lambda: ps.truncated_mvn_draws(np.zeros((3, 2)), 1, 0, np.eye(2)), "one at a time"),
    ],
)
def test_slips_are_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
