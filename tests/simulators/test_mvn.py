"""Normal rectangle probabilities, numeric and symbolic, under every simulator."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import (
    central_difference,
    choice_data,
    choice_model,
    independent_logp,
    log_integral,
    random_cov,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_simest as ps

UNBIASED = [ps.GHK, ps.Stern, ps.TruncatedImportance, ps.Frequency]


def one_factor(rng, d, depth=0.0):
    """Return a random rectangle under a one-factor covariance, and its log-probability."""
    loadings, sd = rng.normal(0.3, 0.6, d), rng.uniform(0.5, 1.2, d)
    upper = np.hypot(loadings, sd) * (rng.normal(1.0, 0.6, d) - depth)
    lower = np.where(rng.random(d) < 0.3, upper - rng.uniform(1, 4, d), -np.inf)

    def log_integrand(x):
        a, b = ((limit - loadings * x[:, None]) / sd for limit in (lower, upper))
        a, b = np.where(a > 0, -b, a), np.where(a > 0, -a, b)
        top = special.log_ndtr(b)
        return stats.norm.logpdf(x) + (top + np.log1p(-np.exp(special.log_ndtr(a) - top))).sum(1)

    return (lower, upper, 0, np.outer(loadings, loadings) + np.diag(sd**2)), log_integral(
        log_integrand
    )


def brownian(d):
    return np.minimum.outer(np.arange(d), np.arange(d)) + 1.0


THREE = [[1, 3 / 5, 1 / 3], [3 / 5, 1, 11 / 15], [1 / 3, 11 / 15, 1]]


@pytest.mark.parametrize(
    ("lower", "upper", "cov", "truth", "rounding"),
    [
        (None, [1, 4, 2], THREE, 0.827984897, 5e-10),
        (np.arange(-5, 0), np.arange(6, 1, -1), brownian(5), 0.47412839, 5e-9),
        (0, None, brownian(8), 12870 / 65536, 0),
        *[(0, None, (np.eye(d) + 1) / 2, 1 / (d + 1), 0) for d in (1, 2, 3, 10, 50)],
    ],
)
def test_reference_probabilities_lie_within_the_reported_error(lower, upper, cov, truth, rounding):
    result = ps.mvn_probability(lower, upper, 0, cov)
    assert abs(result.value - truth) <= 3.5 * result.error + rounding
    assert result.error < 3e-3 * truth and np.isclose(result.log_value, np.log(result.value))


def z_scores(n_problems, simulator=None):
    rng, scores = np.random.default_rng(0), []
    for k in range(n_problems):
        problem, truth = one_factor(rng, 2 + k % 49, depth=rng.choice([0, 1, 3]))
        settings = ps.GHK(simulator, random_seed=k)
        result = ps.mvn_probability(*problem, simulator=settings)
        scores.append(np.expm1(result.log_value - truth) / result.relative_error)
    return np.abs(scores)


def assert_covers(scores):
    for width in (1, 2):
        claimed = 2 * stats.t.cdf(width, 63) - 1
        assert stats.binomtest(int((scores < width).sum()), len(scores), claimed).pvalue > 1e-3


@pytest.mark.study
def test_the_error_covers_the_truth_as_often_as_it_claims():
    assert_covers(z_scores(147, 64))


@pytest.mark.study
def test_the_error_covers_the_truth_at_default_settings():
    scores = z_scores(980)
    print([(scores < width).mean() for width in (1, 2, 3)], scores.max())
    # In 2 or 3 dimensions the error is rounding, for which the reported figure is a bound.
    assert_covers(scores[np.arange(980) % 49 > 1])
    assert scores.max() < 5


@pytest.mark.parametrize("d", [2, 5, 20, 50])
def test_probabilities_near_1e_minus_100_are_right_to_one_percent(d):
    depths = np.arange(1, 25, 0.5)
    depth = next(x for x in depths if one_factor(np.random.default_rng(d), d, x)[1] < -225)
    problem, truth = one_factor(np.random.default_rng(d), d, depth)
    result = ps.mvn_probability(*problem)
    assert abs(result.log_value - truth) < min(0.01, 4 * result.relative_error + 1e-10)


@pytest.mark.parametrize("limit", [3.5, 5, 9])
def test_a_probability_near_one_has_the_right_complement(limit):
    x, step = np.linspace(-15, 15, 60001, retstep=True)
    inside = special.log_ndtr((limit - 0.99**0.5 * x) / 0.1)
    truth = step * stats.norm.pdf(x) @ -np.expm1(6 * inside)
    result = ps.mvn_probability(None, limit, 0, 0.99 + 0.01 * np.eye(6))
    assert abs(result.value - 1 + truth) < 4 * result.error
    assert_allclose(-np.expm1(result.log_value), truth, rtol=0.01)


def test_independent_importance_draws_warn_of_strong_correlations():
    simulator = ps.TruncatedImportance(64)
    with pytest.warns(ps.FitWarning, match="no variance"):
        ps.mvn_probability(0, None, 0, 0.9 + 0.1 * np.eye(4), simulator=simulator)
    with pytest.warns(ps.FitWarning, match="no variance"):
        ps.fit_msl(
            choice_model(*choice_data(n=40, size=6), simulator=simulator), simulation_tolerance=None
        )


def test_a_probability_below_the_range_of_floats_keeps_its_logarithm():
    result = ps.mvn_probability([40, 50], None, 0, np.eye(2))
    assert result.value == 0 and result.relative_error < 1e-9
    assert_allclose(result.log_value, special.log_ndtr([-40, -50]).sum())


@pytest.mark.parametrize("width", [2.0**-17, 2.0**-30, 2.0**-43])
def test_the_error_of_a_thin_rectangle_includes_its_cancellation(width):
    result = ps.mvn_probability([0.25, -1], [0.25 + width, 1], 0, np.eye(2))
    truth = width * stats.norm.pdf(0.25 + width / 2) * special.erf(0.5**0.5)
    assert abs(result.value - truth) < result.error < 0.05 * truth


def test_batches_and_trivial_rectangles():
    upper = np.array([[0, np.inf], [np.inf, np.inf], [-1, -1], [0, 0]])
    covs = np.array([[[1, rho], [rho, 1]] for rho in (-0.5, 0.9)])
    lower = np.array([[-np.inf] * 2] * 2 + [[-1, -2], [-np.inf] * 2])
    result = ps.mvn_probability(lower, upper, [0, 0], covs[:, None])
    orthant = 0.25 + np.arcsin([-0.5, 0.9]) / (2 * np.pi)
    assert_allclose(result.value, [[0.5, 1, 0, p] for p in orthant], atol=1e-9)
    assert result.error.shape == (2, 4) and result.error.max() < 1e-8


@pytest.mark.parametrize("antithetic", [False, True])
@pytest.mark.parametrize("sequence", ["random", "lattice"])
@pytest.mark.parametrize("kind", UNBIASED)
def test_each_simulator_is_unbiased_even_with_two_draws(kind, sequence, antithetic):
    loadings = np.array([0.5, -0.4, 0.6])  # weak enough for every weight to have a variance
    lower, upper = np.array([-np.inf, -0.5, -1]), np.array([0.4, np.inf, 0.8])
    cov = np.eye(3) + np.outer(loadings, loadings)
    x, weights = special.roots_hermitenorm(60)
    inside = special.ndtr(upper - loadings * x[:, None]) - special.ndtr(
        lower - loadings * x[:, None]
    )
    truth = weights @ inside.prod(axis=1) / weights.sum()
    simulator = kind(2, sequence=sequence, antithetic=antithetic)
    result = ps.mvn_probability(lower, upper, 0, cov, simulator=simulator, replicates=50_000)
    assert abs(result.value - truth) < 4 * result.error < 0.03 * truth


@given(st.integers(0, 1000), st.integers(2, 6))
def test_ghk_varies_less_than_stern_and_stern_less_than_frequency(seed, d):
    problem, _ = one_factor(np.random.default_rng(seed), d)
    ghk, stern, frequency = (
        ps.mvn_probability(*problem, simulator=kind(10, sequence="random"), replicates=500).error
        for kind in (ps.GHK, ps.Stern, ps.Frequency)
    )
    assert ghk < stern < frequency


def test_no_hit_is_not_reported_as_exact():
    result = ps.mvn_probability(6, None, 0, np.eye(2), simulator=ps.Frequency(10), replicates=10)
    assert result.value == 0 and result.error == 0.01


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("kind", UNBIASED[:3])
def test_the_symbolic_gradient_is_that_of_the_value(kind, shared):
    rng = np.random.default_rng(1)
    lower = np.array([[-np.inf, -0.3, -1, -np.inf], [0.2, -np.inf, -2, 0]])
    upper = np.array([[0.5, np.inf, 1, np.inf], [np.inf, -4, 0, 0.3]])
    cov = random_cov(rng, 4) if shared else np.array([(np.eye(4) + 1) / 2, random_cov(rng, 4)])
    point = [lower, upper, rng.normal(size=4) / 2, cov]
    inputs = [pt.tensor(shape=x.shape) for x in point]
    total = ps.mvn_logprob(*inputs, simulator=kind(200)) @ np.array([1.0, 2.0])
    value, gradient = (pytensor.function(inputs, x) for x in (total, pytensor.grad(total, inputs)))
    for k, found in enumerate(gradient(*point)):
        numeric = central_difference(lambda x, k=k: value(*point[:k], x, *point[k + 1 :]), point[k])
        assert_allclose(found, numeric, rtol=1e-5, atol=1e-6)


def test_the_symbolic_value_broadcasts_and_matches_the_numeric_one():
    rng = np.random.default_rng(2)
    covs, upper = np.array([random_cov(rng, 3) for _ in range(2)])[:, None], rng.normal(size=(5, 3))
    exact = ps.mvn_probability(None, upper, 0.3, covs).log_value
    assert_allclose(ps.mvn_logprob(None, upper, 0.3, covs).eval(), exact, atol=2e-3)
    cov = pt.dmatrix()
    assert_allclose(
        ps.mvn_logprob(0, None, 0, cov).eval({cov: (np.eye(3) + 1) / 2}), np.log(0.25), atol=1e-5
    )


def test_invalid_symbolic_input_has_no_probability():
    upper, cov = pt.dvector(), pt.dmatrix()
    function = pytensor.function([upper, cov], ps.mvn_logprob(0, upper, 0, cov))
    for limits, matrix in (
        ([1, -1], np.eye(2)),
        ([1, np.nan], np.eye(2)),
        ([1, 1], [[1, 2], [2, 1]]),
    ):
        assert function(limits, matrix) == -np.inf
    with pytest.raises((ValueError, AssertionError), match=r"shape|broadcast"):
        function([1, 1, 1], np.eye(2))


@pytest.mark.parametrize("function", [ps.mvn_probability, ps.mvn_logprob, ps.truncated_mvn_draws])
@pytest.mark.parametrize(
    ("upper", "cov", "message"),
    [
        ([1, 1, 1], np.eye(2), r"upper has shape \(3,\)"),
        ([1, 1], np.eye(1), r"upper has shape \(2,\)"),
        (1, np.ones((2, 3)), "square"),
        (1, [[1, 0], [0.5, 1]], "Cholesky"),
        (1, np.ones((2, 2)), "not positive definite"),
        (1, [[1, 0], [0, np.nan]], r"cov is nan at \[1, 1\]"),
    ],
)
def test_bad_rectangles_are_refused(function, upper, cov, message):
    with pytest.raises(ValueError, match=message):
        function(0, upper, 0, cov)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": [0, 2]}, r"lower is 2.0 and upper 1.0 at \[1\]"),
        ({"mu": [0, np.inf]}, r"mu is inf at \[1\]"),
        ({"replicates": 1}, "replicates"),
        ({"simulator": ps.LogitKernel()}, "serves only MultinomialProbit"),
    ],
)
def test_bad_numeric_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ps.mvn_probability(**({"lower": 0, "upper": 1, "mu": 0, "cov": np.eye(2)} | options))


@pytest.mark.parametrize("kind", UNBIASED[1:])
def test_the_multinomial_probit_takes_each_simulator(kind):
    mu, sd = np.array([0.3, np.nan, -0.2, 0.5]), np.array([1.0, 1.0, 0.7, 1.3])
    dist = ps.MultinomialProbit.dist(
        np.tile(mu, (3000, 1)), np.diag(sd**2), available=[1, 0, 1, 1], simulator=kind(16)
    )
    for chosen, place in ((0, 0), (2, 1), (3, 2)):
        p = np.exp(pm.logp(dist, np.full(3000, chosen)).eval())
        truth = np.exp(independent_logp(mu[[0, 2, 3]], sd[[0, 2, 3]], place))
        assert abs(p.mean() - truth) < 4.5 * stats.sem(p)
    for impossible in (1, 4, -1):
        assert (pm.logp(dist, np.full(3000, impossible)).eval() == -np.inf).all()


def test_the_logit_kernel_is_its_own_model_and_tends_to_the_probit():
    mu, rng = np.array([0.3, -0.2, 0.5]), np.random.default_rng(3)

    def probability(bandwidth):
        simulator = ps.LogitKernel(2**14, bandwidth=bandwidth)
        return np.exp(
            pm.logp(ps.MultinomialProbit.dist(mu, np.eye(3), simulator=simulator), 1).eval()
        )

    shares = special.softmax((mu + rng.normal(size=(200_000, 3))) / 0.8, axis=1)[:, 1]
    assert abs(probability(0.8) - shares.mean()) < 4 * stats.sem(shares)
    probit = np.exp(independent_logp(mu, np.ones(3), 1))
    assert abs(probability(0.02) - probit) < 1e-3 < abs(probability(0.8) - probit) / 20


@pytest.mark.parametrize(
    "simulator", [ps.Stern(256), ps.LogitKernel(256), ps.TruncatedImportance(256)], ids=repr
)
@pytest.mark.study
def test_smooth_simulators_give_about_the_fit_of_ghk(simulator):
    X, y = choice_data(n=150)
    ghk, other = (ps.fit_msl(choice_model(X, y, simulator=s)) for s in (None, simulator))
    assert other.converged
    assert (abs(other.params["beta"] - ghk.params["beta"]) < 0.5 * ghk.std_errors["beta"]).all()


@pytest.mark.parametrize("run", [ps.fit_msl, ps.sample, pm.sample, pm.NUTS])
def test_the_frequency_simulator_is_refused_where_a_gradient_is_needed(run):
    model = choice_model(*choice_data(n=10), simulator=ps.Frequency())
    with model, pytest.raises(ValueError, match="step function"):
        run()


def test_a_bandwidth_must_be_positive():
    with pytest.raises(ValueError, match="bandwidth"):
        ps.LogitKernel(bandwidth=0)
