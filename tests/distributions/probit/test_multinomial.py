"""MultinomialProbit's probabilities, gradients and place in PyMC."""

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import (
    as_posterior,
    central_difference,
    choice_data,
    choice_model,
    choose,
    independent_logp,
    random_cov,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pymc.distributions.shape_utils import change_dist_size
from scipy import special, stats

import pymc_simest as ps
from pymc_simest.distributions.probit.multinomial import ChoiceLogProb


def logp(mu, cov, y, **options):
    return pm.logp(ps.MultinomialProbit.dist(mu, cov, **options), y).eval()


def with_gradient(size, y, weights=1.0, cov_ndim=2, **options):
    mu = pt.dmatrix("mu", shape=(None, size))
    cov = pt.tensor("cov", shape=(None,) * cov_ndim)
    total = (weights * pm.logp(ps.MultinomialProbit.dist(mu, cov, **options), y)).sum()
    return pytensor.function([mu, cov], [total, *pytensor.grad(total, [mu, cov])])


def test_two_alternatives_are_an_ordinary_probit():
    index = np.linspace(-70, 8, 40)
    mu, cov = np.c_[np.ones(40), 1 + index * np.sqrt(2.4)], [[1, 0.3], [0.3, 2]]
    assert_allclose(logp(mu, cov, np.ones(40, int)), special.log_ndtr(index), 1e-12, 2e-16)


def test_correlated_utilities_match_scipy():
    rng = np.random.default_rng(0)
    mu, cov = rng.normal(size=4), random_cov(rng, 4)
    for chosen, value in enumerate(logp(mu, cov, np.arange(4), simulator=ps.GHK(1024))):
        contrast = np.delete(np.eye(4), chosen, axis=0) - np.eye(4)[chosen]
        truth = stats.multivariate_normal.cdf(
            -contrast @ mu, cov=contrast @ cov @ contrast.T, abseps=1e-7, releps=0, rng=rng
        )
        assert abs(np.exp(value) - truth) < 1e-6


@given(st.integers(0, 2**32), st.integers(2, 7))
def test_probabilities_sum_to_one_and_ignore_level_and_scale(seed, size):
    rng = np.random.default_rng(seed)
    mu, cov, common = rng.normal(size=size), random_cov(rng, size), rng.normal(size=size)
    values = logp(mu, cov, np.arange(size))
    assert abs(np.exp(values).sum() - 1) < 5e-3
    shifted = logp(3 * mu + 7, 9 * cov + common + common[:, None], np.arange(size))
    assert_allclose(shifted, values, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("per_unit", [False, True])
@pytest.mark.parametrize("size", [2, 3, 6])
def test_gradient_matches_finite_differences(size, per_unit):
    rng = np.random.default_rng(size)
    mu, available = rng.normal(size=(5, size)), rng.random((5, size)) < 0.8
    cov = np.array([random_cov(rng, size) for _ in mu]) if per_unit else random_cov(rng, size)
    y = rng.integers(size, size=5)
    available[np.arange(5), y] = True
    f = with_gradient(size, y, rng.normal(size=5), cov.ndim, available=available)
    _, d_mu, d_cov = f(mu, cov)
    assert_allclose(d_mu, central_difference(lambda x: f(x, cov)[0], mu), 1e-6, 1e-8)
    assert_allclose(d_cov, central_difference(lambda x: f(mu, x)[0], cov), 1e-6, 1e-8)


def test_gradient_matches_finite_differences_where_all_alternatives_tie():
    f, mu = with_gradient(6, np.arange(6)), np.zeros((6, 6))
    expected = central_difference(lambda x: f(x, np.eye(6))[0], mu)
    assert_allclose(f(mu, np.eye(6))[1], expected, 1e-6)


@pytest.mark.parametrize("size", [2, 3, 4, 6])
@pytest.mark.parametrize("behind", [10, 30, 60])
def test_a_choice_far_behind_is_right_and_not_clipped(size, behind):
    sd, mu = np.linspace(0.8, 1.2, size), np.linspace(0, 1, size)
    mu[1] -= behind * np.sqrt(2)
    value, d_mu, d_cov = with_gradient(size, [1])(mu[None], np.diag(sd**2))
    assert abs(value - independent_logp(mu, sd, 1)) < 2e-3
    truth = central_difference(lambda x: independent_logp(x, sd, 1), mu, 1e-4)
    assert_allclose(d_mu[0], truth, rtol=1e-3)
    truth = central_difference(lambda x: independent_logp(mu, np.sqrt(x), 1), sd**2, 1e-5)
    assert_allclose(np.diag(d_cov), truth, rtol=2e-3)


@given(st.integers(0, 2**32), st.integers(3, 7), st.floats(0, 5), st.floats(0, 8))
def test_extreme_parameters_stay_finite(seed, size, log_reach, log_condition):
    rng = np.random.default_rng(seed)
    axes = stats.ortho_group.rvs(size, random_state=rng)
    cov = axes * np.logspace(0, -log_condition, size) @ axes.T
    mu = 10**log_reach * rng.normal(size=(size, size))
    value, *gradients = with_gradient(size, np.arange(size))(mu, cov)
    assert -np.inf < value < 1e-2
    assert all(np.isfinite(gradient).all() for gradient in gradients)


@pytest.mark.parametrize(
    "cov",
    [np.ones((3, 3)), -np.eye(3), np.full((3, 3), np.nan), np.diag([1, np.inf, 1]), np.tri(3)],
)
def test_an_invalid_covariance_gives_minus_infinity(cov):
    value, d_mu, d_cov = with_gradient(3, [0, 2])(np.zeros((2, 3)), cov)
    assert value == -np.inf
    assert not d_mu.any() and not d_cov.any()


def test_impossible_values_have_no_probability():
    values = logp(np.zeros(3), np.eye(3), [-1, 3, 1, 0], available=[1, 0, 1])
    assert_allclose(values, [-np.inf, -np.inf, -np.inf, np.log(0.5)])


def test_a_choice_set_is_the_smaller_model():
    rng = np.random.default_rng(1)
    mu, cov, kept = rng.normal(size=(3, 5)), random_cov(rng, 5), [1, 3, 4]
    available, simulator = np.isin(np.arange(5), kept), ps.GHK(64)
    small = logp(mu[:, kept], cov[np.ix_(kept, kept)], [0, 1, 2], simulator=simulator)
    holes = np.where(available, mu, np.nan)
    assert_array_equal(logp(holes, cov, kept, available=available, simulator=simulator), small)
    assert logp(mu[0], cov, 2, available=np.arange(5) == 2) == 0


@pytest.mark.parametrize("hole", [np.nan, -np.inf])
def test_missing_data_of_unavailable_alternatives_reach_no_gradient(hole):
    X, y = choice_data(n=30)
    available = (np.random.default_rng(0).random((30, 3)) < 0.6) | np.eye(3, dtype=bool)[y]
    results = []
    for data in (X, np.where(available[..., None], X, hole)):
        model = choice_model(data, y, "full", available=available)
        with np.errstate(invalid="ignore"):
            results.append(model.compile_dlogp()(model.initial_point() | {"beta": np.ones(2)}))
    assert np.isfinite(results[1]).all()
    assert_allclose(*results)


def test_shapes_broadcast_and_memory_order_is_irrelevant():
    rng = np.random.default_rng(2)
    mu, covs = rng.normal(size=(2, 5, 3)), np.array([random_cov(rng, 3) for _ in range(2)])
    y = rng.integers(3, size=5)
    batched = logp(mu, covs[:, None], y)
    for k in range(2):
        assert_allclose(batched[k], logp(np.asfortranarray(mu[k]), covs[k], y), atol=1e-4)
    assert logp(mu[0, 0], covs[0], 1).shape == ()
    assert pm.draw(ps.MultinomialProbit.dist(mu, covs[:, None], size=(4, 2, 5))).shape == (4, 2, 5)


def test_draws_follow_the_probabilities():
    rng = np.random.default_rng(3)
    cov, mu, available = np.pad(random_cov(rng, 3), (1, 0)), [0.2, np.nan, 0, 0.5], [1, 0, 1, 1]
    dist = ps.MultinomialProbit.dist(mu, cov, available=available, size=40_000)
    shares = np.bincount(pm.draw(dist, random_seed=1), minlength=4) / 40_000
    p = np.exp(logp(mu, cov, np.arange(4), available=available))
    assert np.all(np.abs(shares - p) <= 4 * np.sqrt(p * (1 - p) / 40_000))


def test_drawing_from_nonsense_is_refused():
    with pytest.raises(ValueError, match="mu must be finite"):
        pm.draw(ps.MultinomialProbit.dist([0, np.nan], np.eye(2)))


def test_the_simulator_survives_resizing_cloning_and_pickling():
    X, y = choice_data(n=20, size=5)
    model = choice_model(X, y, "full", simulator=ps.GHK(4))
    point = model.initial_point()
    value = model.compile_logp()(point)
    assert value != choice_model(X, y, "full").compile_logp()(point)
    for copy in (model.copy(), cloudpickle.loads(cloudpickle.dumps(model))):
        assert copy.compile_logp()(point) == value
    assert change_dist_size(model["y"], (2,), expand=True).owner.op.simulator == ps.GHK(4)


def test_two_simulators_in_one_model_stay_apart():
    X, y = choice_data(n=20, size=5)
    with pm.Model() as model:
        mu = X @ pm.Normal("beta", shape=2)
        for name, draws in (("a", 4), ("b", 64)):
            ps.MultinomialProbit(name, mu, np.eye(5), simulator=ps.GHK(draws), observed=y)
    assert model["a"].owner.op != model["b"].owner.op
    model = model.copy()
    values = model.compile_logp([model["a"], model["b"]], sum=False)({"beta": np.ones(2)})
    for value, draws in zip(values, (4, 64), strict=True):
        assert_allclose(value, logp(X.sum(axis=-1), np.eye(5), y, simulator=ps.GHK(draws)))


@pytest.mark.parametrize("gradient", [False, True])
def test_the_kernel_runs_once_and_skips_an_unused_gradient(gradient):
    model = choice_model(*choice_data(n=10), "full")
    mode = pytensor.compile.mode.Mode("py", "fast_run")
    outputs = [model.logp(), model.dlogp()] if gradient else [model.logp()]
    nodes = model.compile_fn(outputs, mode=mode, point_fn=True).f.maker.fgraph.apply_nodes
    assert [n.op.gradient for n in nodes if isinstance(n.op, ChoiceLogProb)] == [gradient]


def test_an_unobserved_choice_starts_at_the_best_available_alternative():
    with pm.Model() as model:
        ps.MultinomialProbit("y", [[0, 5, 1], [3, 1, 2]], np.eye(3), available=[1, 0, 1])
    assert_array_equal(model.initial_point()["y"], [2, 0])


@pytest.mark.parametrize("dims", ["unit", None])
def test_prediction_and_loo_with_new_data(dims):
    X, y = choice_data(n=60)
    with pm.Model(coords={"unit": np.arange(60) + 100}) as model:
        data = pm.Data("X", X, dims=("unit", "alternative", "term"))
        beta = pm.Normal("beta", [1, -0.5], 0.1)
        cov = ps.ProbitCovariance("cov", 3, df=200)
        ps.MultinomialProbit("y", data @ beta, cov, observed=pm.Data("choice", y), dims=dims)
        prior = pm.sample_prior_predictive(400, random_seed=1)
        assert prior.prior_predictive["y"].shape == (1, 400, 60)

        idata = as_posterior(prior)
        pm.compute_log_likelihood(idata, progressbar=False)
        first = {name: idata.posterior[name].values[0, 0] for name in ("beta", "cov")}
        assert_allclose(idata.log_likelihood["y"][0, 0], logp(X @ first["beta"], first["cov"], y))
        pointwise = az.loo(idata, pointwise=True, reff=1.0)
        assert pointwise.pareto_k.shape == (60,)

        decisive = 50.0 * np.eye(3)[[2, 0, 1, 1], :, None] * [1, 0]
        pm.set_data({"X": decisive}, coords={"unit": list("abcd")})
        new = pm.sample_posterior_predictive(idata, predictions=True, progressbar=False)
        assert (new.predictions["y"].values == [2, 0, 1, 1]).all()
        pm.set_data({"choice": [2, 0, 1, 1]})
    point = model.initial_point()
    assert_allclose(model.compile_logp([model["y"]], sum=False)(point)[0], np.zeros(4), atol=1e-9)


def test_a_model_can_be_observed_later():
    rng = np.random.default_rng(4)
    mu = rng.normal(size=(8, 3))
    y = choose(rng, mu, np.eye(3))
    with pm.Model() as model:
        ps.MultinomialProbit("y", mu * pm.Flat("b"), np.eye(3))
    value = pm.observe(model, {"y": y}).compile_logp()({"b": np.array(1.0)})
    assert_allclose(value, logp(mu, np.eye(3), y).sum())


def test_stand_ins_for_missing_data_never_reach_a_result():
    beta, data = pt.dscalar("beta"), np.array([[0.0, 1.0], [np.nan, 1.0]])
    values = pm.logp(ps.MultinomialProbit.dist(data * beta, np.eye(2) / 2), [1, 1])
    assert_allclose(values.eval({beta: 2.0}), [special.log_ndtr(2), -np.inf])


@pytest.mark.parametrize(
    "constants",
    [
        lambda: pm.ZeroSumNormal("a", sigma=pm.HalfFlat("sd"), shape=3),
        lambda: pm.NormalMixture("a", [0.5, 0.5], [pm.Flat("m"), 0], 1, shape=3),
        lambda: pm.GaussianRandomWalk("a", init_dist=pm.Normal.dist(), steps=2),
        lambda: pm.Truncated("a", pm.StudentT.dist(3, pm.Normal("m")), -1, 1, shape=3),
    ],
)
def test_data_are_checked_under_any_prior(constants):
    X, y = choice_data(n=5)
    with pm.Model():
        mu = X @ pm.Normal("beta", shape=2) + constants()
        ps.MultinomialProbit("good", mu, np.eye(3), observed=y)
        with pytest.raises(ValueError, match="out of range"):
            ps.MultinomialProbit("bad", mu, np.eye(3), observed=y + 3)
        with pytest.raises(ValueError, match="mu has shape"):
            ps.MultinomialProbit("short", mu, np.eye(3), observed=y[:4])
