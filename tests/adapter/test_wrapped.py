"""Simulations inside a mixture or a Potential keep their draws, their errors and their checks."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import choice_data
from numpy.testing import assert_allclose

import pymc_simest as ps
from pymc_simest.graph.kernel_op import LogProbOp
from pymc_simest.graph.simulations import is_nested, simulations

RNG = np.random.default_rng(3)
COUNTS = RNG.poisson(np.exp(4 + RNG.normal(size=(30, 1)) + 0.5 * RNG.normal(size=(30, 3))))
X, Y = choice_data(n=150, size=4)


def wrapped(how, make, observed):
    """Two equal components, or a Potential, are the plain model."""
    if how == "mixture":
        pm.Mixture("y", [0.3, 0.7], [make(), make()], observed=observed)
    else:
        pm.Potential("y", pm.logp(make(), observed, warn_rvs=False))


def probit(how):
    with pm.Model() as model:
        mu = X @ pm.Normal("beta", shape=2)
        if how == "plain":
            ps.MultinomialProbit("y", mu, np.eye(4), observed=Y)
        else:
            wrapped(how, lambda: ps.MultinomialProbit.dist(mu, np.eye(4)), Y)
    return model


@pytest.mark.parametrize("how", ["mixture", "potential"])
def test_a_fits_draws_and_seed_reach_them(how):
    options = {
        "draws": 8,
        "random_seed": 5,
        "simulation_tolerance": None,
        "include_potentials": True,
    }
    ours, plain = (ps.fit_msl(probit(x), **options) for x in (how, "plain"))
    assert ours.draws == plain.draws == {"y": 8}
    assert_allclose(ours.params["beta"], plain.params["beta"], rtol=1e-5)
    assert_allclose(ours.simulation_errors["beta"], plain.simulation_errors["beta"], rtol=0.6)
    raised = ps.fit_msl(probit(how), simulation_tolerance=1e-5, include_potentials=True)
    assert raised.draws["y"] > 64


def test_msm_says_that_its_moments_are_simulated_scores():
    with pytest.warns(ps.FitWarning, match="simulated scores"):
        assert ps.fit_msm(probit("mixture")).simulation_errors["beta"].all()


@pytest.mark.parametrize("how", ["mixture", "potential"])
def test_degenerate_weights_are_reported(how):
    with pm.Model():
        mu, sd = pm.Normal("a", 4) + np.zeros(COUNTS.shape), pm.HalfNormal("s")
        wrapped(
            how,
            lambda: ps.HeterogeneousPoisson.dist(
                mu, sigma_u=1.0, sigma_e=sd, simulator=ps.Plain(32)
            ),
            COUNTS,
        )
        with pytest.warns(ps.FitWarning, match="inside 'y' is too noisy"):
            ps.fit_msl(include_potentials=True, simulation_tolerance=None)
        with pytest.warns(ps.FitWarning, match="inside 'y' is too noisy"):
            idata = ps.sample(
                50,
                tune=20,
                chains=1,
                random_seed=1,
                progressbar=False,
                compute_convergence_checks=False,
            )
        with pytest.warns(ps.FitWarning, match="Sample again with more draws"):
            ps.simulation_error(idata, factor=1, max_samples=50)


def test_siblings_are_told_from_nested_simulations():
    inner = ps.mvn_logprob(0, None, pt.vector(shape=(3,)), np.eye(3))
    sibling, outer = (ps.mvn_logprob(0, None, x, np.eye(3)) for x in (pt.vector(shape=(3,)), inner))
    assert len(simulations(inner + sibling)) == 2 and not is_nested(simulations(inner + sibling))
    assert is_nested(simulations(outer))
    with pm.Model():
        mu = X @ pm.Normal("beta", shape=2) * ps.mvn_logprob(0, None, pm.Normal("a"), np.eye(3))
        ps.MultinomialProbit("y", mu, np.eye(4), observed=Y)
        for estimator in (ps.fit_mss, ps.PseudoMarginal):
            with pytest.raises(ValueError, match="itself simulated"):
                estimator()


class Exact(LogProbOp):
    differentiable = ("x",)
    arguments = dict.fromkeys(differentiable, "float64")

    def kernel(self):
        return lambda x, gradient: (-(x**2).sum(axis=1) / 2, -x)


def test_an_exact_kernel_is_no_simulation():
    with pm.Model():
        pm.Potential("y", Exact().apply(x=X[:, 0] - pm.Normal("mean", shape=2))[0])
        fit = ps.fit_mss(include_potentials=True)
    assert not fit.draws and fit.loglik_error == 0
    assert_allclose(fit.params["mean"], X[:, 0].mean(axis=0), atol=1e-6)


def test_a_kernel_argument_with_too_many_axes_is_refused():
    with pytest.raises(ValueError, match="'x' of Exact has 4 axes"):
        Exact().apply(x=np.zeros((1, 1, 1, 1)))


def truncated(how):
    data = ps.truncated_mvn_draws(0, None, np.full(4, 0.3), (np.eye(4) + 1) / 2, 200, random_seed=0)
    with pm.Model() as model:
        mu, cov = pm.Normal("mu") * np.ones(4), (np.eye(4) + 1) / 2
        kept = ps.mvn_logprob(0, None, mu, cov)
        if how == "one":
            pm.Potential("both", pm.logp(pm.MvNormal.dist(mu, cov), data, warn_rvs=False) - kept)
        else:
            pm.MvNormal("x", mu, cov, observed=data)
            pm.Potential("kept", -kept * (np.ones(200) if how == "by row" else 200))
    return model


@pytest.mark.parametrize(
    "options",
    [
        {"covariance": "robust"},
        {"covariance": "opg"},
        {"cluster": np.arange(200) // 2},
        {"weights": np.linspace(0.5, 2, 200)},
    ],
)
def test_a_potential_with_a_term_for_each_row_belongs_to_those_rows(options):
    one, two = (
        ps.fit_msl(truncated(x), include_potentials=True, **options) for x in ("one", "by row")
    )
    assert one.n_obs == two.n_obs == 200
    assert_allclose(*(x.summary()[["estimate", "std_error"]] for x in (one, two)), rtol=1e-4)


def test_a_scaled_potential_is_not_weighted_and_has_a_scaled_bias():
    options = {"model": truncated("scalar"), "include_potentials": True}
    with pytest.warns(ps.FitWarning, match=r"do not reach the Potentials \['kept'\]"):
        ps.fit_msl(weights=np.full(200, 2), weight_type="frequency", **options)
    fit = ps.fit_msl(draws=8, simulation_tolerance=None, **options)
    # A log-probability with the error e is too low by half its square, and here counts -200 times.
    assert_allclose(fit.loglik_bias, 200 * (fit.loglik_error / 200) ** 2 / 2, rtol=0.1)
