"""Slopes and curvature that are taken from few calls of a kernel."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import scale
import travel_mode
from helpers import choice_data
from numpy.testing import assert_allclose

import pymc_simest as ps
from pymc_simest.adapter.flat import FlatModel
from pymc_simest.adapter.log_density import LogDensity
from pymc_simest.classical.msl import MSL, REPLICATES
from pymc_simest.graph.kernel_op import KernelOp
from pymc_simest.optimize.curvature import measure_curvature, measure_steps, quick_curvature


@pytest.fixture
def calls(monkeypatch):
    """Collects the seed of each call of a kernel."""
    seeds, perform = [], KernelOp.perform

    def counted(op, node, inputs, outputs):
        seeds.append(inputs[-1][0])
        perform(op, node, inputs, outputs)

    monkeypatch.setattr(KernelOp, "perform", counted)
    return seeds


def infinite_where_unavailable(rng, n):
    X, y = choice_data(n=n, size=4)
    offered = (rng.random((n, 4)) < 0.8) | np.eye(4, dtype=bool)[y]
    mu = X @ pm.Normal("beta", shape=2) + np.where(offered, 0, -np.inf)
    ps.MultinomialProbit("y", mu, ps.ProbitCovariance("cov", 4), available=offered, observed=y)


def mixture_of_nested_probabilities(rng, n):
    x, (a, b, c) = rng.normal(size=(n, 3)), (pm.Normal(name) for name in "abc")
    inner = ps.mvn_logprob(None, a * x, 0, np.eye(3) + 1)
    outer = ps.mvn_logprob(None, x + inner[:, None], 0, np.eye(3) + pt.exp(b))
    pm.Bernoulli("y", logit_p=pt.logaddexp(outer, c + inner), observed=rng.random(n) < 0.5)


@pytest.mark.parametrize(
    "add", [*list(scale.MODELS)[:5], infinite_where_unavailable, mixture_of_nested_probabilities]
)
def test_scores_from_one_call_match_differences_of_the_terms(add, calls):
    likelihood = MSL(scale.build(add, 12)).likelihood
    size = len(likelihood.flat.start)
    theta = likelihood.flat.start + np.random.default_rng(1).normal(0, 0.2, size)
    calls.clear()
    likelihood.terms(theta, theta)
    once = len(calls)
    scores = likelihood.scores(theta, theta, np.full(size, 1e-5))
    assert len(calls) == once > 0
    moved = [[likelihood.terms(theta + s * m, theta) for m in np.eye(size)] for s in (1e-5, -1e-5)]
    assert_allclose(scores.T, np.subtract(*moved) / 2e-5, atol=1e-6, equal_nan=False)


def test_one_sided_curvature_matches_the_central_one_or_declines():
    estimator = MSL(travel_mode.build_model())
    objective, theta = estimator.likelihood.objective, estimator._solve(None).point.theta
    here = objective.at(theta, theta)
    steps = measure_steps(objective, theta, theta, 0 * theta, here)[0]
    central = measure_curvature(objective, theta, theta, steps).root
    whitened = np.linalg.solve(central, quick_curvature(objective, theta, theta, steps, here).root)
    assert_allclose(whitened @ whitened.T, np.eye(len(theta)), atol=2e-4)
    for wrong in (1e-6, 1e3):
        assert quick_curvature(objective, theta, theta, wrong * steps, here) is None


def test_a_fit_calls_its_kernel_sparingly(calls):
    assert ps.fit_msl(travel_mode.build_model()).converged
    assert len(calls) < 100


@pytest.mark.parametrize(("shape", "few"), [((200, 3), True), ((1, 80), False)])
def test_many_units_need_fewer_sets_of_draws_than_one_series(shape, few, calls):
    y = pm.draw(ps.HeterogeneousPoisson.dist(np.ones(shape), rho=0.5, sigma_e=0.5), random_seed=0)
    with pm.Model():
        ps.HeterogeneousPoisson("y", pm.Normal("mu"), rho=0.5, sigma_e=0.5, observed=y)
        assert ps.fit_msl(simulation_tolerance=None).converged
    assert (len(set(calls)) < REPLICATES) == few


def test_a_kernel_is_not_run_again_at_a_point_unless_its_data_or_draws_change(calls):
    x, y = np.random.default_rng(0).normal(size=(30, 3)), np.arange(30) % 3
    with pm.Model() as model:
        ps.MultinomialProbit("y", pm.Normal("b") * pm.Data("x", x), np.eye(3), observed=y)
    likelihood, theta = MSL(model).likelihood, np.ones(1)
    first, count = likelihood.objective.value(theta, theta), len(calls)
    assert likelihood.objective.value(theta, theta) == first and len(calls) == count
    likelihood.reseed(1)
    assert 0 < abs(likelihood.objective.value(theta, theta) - first) < 0.01
    pm.set_data({"x": 0 * x}, model=model)
    assert_allclose(likelihood.objective.value(theta, theta), 30 * np.log(1 / 3), rtol=1e-4)


def test_linear_scores_and_hoisted_data_follow_the_data_and_the_weights():
    rng, n = np.random.default_rng(0), 1200
    with pm.Model() as model:
        X = pm.Data("X", rng.normal(size=(n, 2, 3)))
        mu = pt.tanh(X) @ pm.Normal("beta", shape=3) + pt.exp(pm.Normal("bent")) * X[..., 0] ** 2
        ps.MultinomialProbit("y", mu, np.eye(2), observed=rng.integers(2, size=n))
    likelihood = MSL(model, weights=rng.random(n) * (np.arange(n) > 3)).likelihood
    objective, theta = likelihood.objective, np.array([0.3, -0.2, 0.1, -1.0])
    for _ in range(2):
        scores = likelihood.scores(theta, theta, np.full(4, 1e-5))
        moved = [[likelihood.terms(theta + s * m, theta) for m in np.eye(4)] for s in (1e-5, -1e-5)]
        assert_allclose(scores.T, np.subtract(*moved) / 2e-5, atol=1e-6)
        assert objective._linear.linear.tolist() == [True, True, True, False]
        direct = model.compile_logp(model["y"], sum=False)({"beta": theta[:3], "bent": theta[3]})
        assert_allclose(likelihood.terms(theta, theta)[4:], direct[0][4:])
        pm.set_data({"X": rng.normal(size=(n, 2, 3))}, model=model)


def test_a_branch_that_is_not_taken_leaves_the_gradient_finite():
    X, y = choice_data(n=50)
    gradients = []
    for guarded in (True, False):
        with pm.Model() as model:
            beta = pm.Flat("beta", shape=2, initval=np.array([1.0, -0.5]))
            own = pt.switch(beta > 0, pt.sqrt(beta), beta)
            own = own if guarded else pt.stack([pt.sqrt(beta[0]), beta[1]])
            ps.MultinomialProbit("y", X @ own, np.eye(3), observed=y)
        flat = FlatModel(model)
        density = LogDensity(flat, model.logp(model.observed_RVs, sum=False))
        gradients.append(density(flat.start, flat.start)[1])
    assert np.isfinite(gradients).all() and np.allclose(*gradients)
