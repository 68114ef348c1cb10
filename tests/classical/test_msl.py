"""fit_msl against closed forms and statsmodels."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from helpers import choice_data, choice_model
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_simest as ps
from pymc_simest import progress

RNG = np.random.default_rng(0)
Z = np.c_[np.ones(300), RNG.normal(size=(300, 2))]
NOISE = RNG.normal(size=300)


def assert_matches(fit, peer, name="beta"):
    assert fit.converged and not fit.problems
    assert_allclose(fit.loglik, peer.llf, rtol=1e-10)
    assert np.all(abs(fit.params[name] - peer.params) < 1e-3 * peer.bse)
    assert_allclose(fit.std_errors[name], peer.bse, rtol=1e-4)


def test_binary_probit_matches_statsmodels():
    y = (Z @ [0.3, 1, -0.5] + NOISE > 0).astype(int)
    fit = ps.fit_msl(choice_model(np.stack([0 * Z, Z], axis=1), y, "full"))
    assert_matches(fit, sm.Probit(y, Z).fit(disp=0, tol=1e-12))


@pytest.mark.parametrize("centre", [0, 2000])
def test_an_ordinary_poisson_model_matches_statsmodels(centre):
    y, X = (
        np.random.default_rng(1).poisson(np.exp(Z @ [3, 0.5, -0.3])),
        Z + np.array([0, centre, 0]),
    )
    with pm.Model():
        pm.Poisson("y", pm.math.exp(X @ pm.Flat("beta", shape=3)), observed=y)
        assert_matches(ps.fit_msl(), sm.GLM(y, X, sm.families.Poisson()).fit(tol=1e-12))


@pytest.mark.parametrize("unit", [1e-5, 1, 1e6])
def test_no_prior_no_jacobian_and_the_delta_method(unit):
    y = unit * (3 + 2 * NOISE)
    with pm.Model():
        mean, sd = pm.Normal("mean", 0, 0.01), pm.Gamma("sd", 50, 50)
        pm.Deterministic("variance", sd**2)
        pm.Normal("y", mean, sd, observed=y)
        fit = ps.fit_msl()
    assert fit.converged
    table = fit.summary()
    assert_allclose(table["estimate"], [y.mean(), y.std(), y.var()], rtol=1e-5)
    errors = [y.std() / np.sqrt(300), y.std() / np.sqrt(600), y.var() * np.sqrt(2 / 300)]
    assert_allclose(table["std_error"], errors, rtol=1e-4)
    assert (fit.n_obs, fit.n_params) == (300, 2)


def test_a_simplex_from_a_single_observation():
    counts = np.array([20, 50, 30])
    with pm.Model():
        pm.Multinomial("y", 100, pm.Dirichlet("p", np.ones(3)), observed=counts)
        fit = ps.fit_msl()
    p = counts / 100
    assert_allclose(fit.params["p"], p, rtol=1e-5)
    assert_allclose(fit.std_errors["p"], np.sqrt(p * (1 - p) / 100), rtol=1e-4)


@settings(max_examples=5)
@given(st.floats(-6, 6), st.floats(-6, 6))
def test_the_scale_of_covariates_does_not_matter(first, second):
    X, y = choice_data(n=300)
    scale = 10.0 ** np.array([first, second])
    plain, scaled = (ps.fit_msl(choice_model(data, y, "full")) for data in (X, X * scale))
    assert_allclose(scaled.loglik, plain.loglik, atol=1e-6)
    assert_allclose(scaled.params["beta"] * scale, plain.params["beta"], rtol=1e-4)
    assert_allclose(scaled.std_errors["beta"] * scale, plain.std_errors["beta"], rtol=1e-3)


def test_a_start_far_in_the_tails_reaches_the_same_maximum():
    model = choice_model(*choice_data(n=200, size=4), "full")
    near, far = ps.fit_msl(model), ps.fit_msl(model, start={"beta": [-60, 40]}, progressbar=False)
    assert far.converged
    assert (abs(far.params["beta"] - near.params["beta"]) < 0.01 * near.std_errors["beta"]).all()


def test_a_saddle_at_the_start_is_left():
    y = 4 + NOISE
    with pm.Model():
        pm.Normal("y", pm.Normal("root") ** 2, observed=y)
        assert_allclose(ps.fit_msl().params["root"] ** 2, y.mean(), rtol=1e-6)


def test_factors_that_start_without_effect_are_estimated():
    y = 2 * (Z[:, 1] + 0.5 * Z[:, 2]) + NOISE
    with pm.Model():
        pm.Normal("y", pm.Normal("a") * (Z[:, 1] + pm.Normal("b") * Z[:, 2]), observed=y)
        fit = ps.fit_msl()
    slopes = np.linalg.lstsq(Z[:, 1:], y)[0]
    assert_allclose(fit.summary()["estimate"], [slopes[0], slopes[1] / slopes[0]], rtol=1e-5)


def test_a_start_that_is_the_maximum_is_verified():
    with pm.Model():
        pm.Normal("y", pm.Normal("mean"), observed=[-1.0, 1.0, -2.0, 2.0])
        fit = ps.fit_msl()
    assert fit.converged
    assert_allclose(fit.std_errors["mean"], 0.5, rtol=1e-6)


def test_labels_coords_and_data_sized_deterministics():
    X, y = choice_data(n=200)
    coords = {"term": ["cost", "time"], "row": list("abc"), "column": list("abc")}
    with pm.Model(coords=coords) as model:
        mu = pm.Deterministic("mu", X @ pm.Normal("beta", dims="term"))
        cov = ps.ProbitCovariance("cov", 3, dims=("row", "column"))
        ps.MultinomialProbit("y", mu, cov, observed=y)
        prior = pm.sample_prior_predictive(8, var_names=["beta", "cov_chol", "cov"], random_seed=0)
    fit = ps.fit_msl(model)
    assert set(fit.summary().index) == set(az.summary(prior, group="prior", kind="stats").index)
    assert fit.std_errors["cov"].sel(row="b", column="b") == 0
    assert "converged" in repr(fit) and "beta[time]" in repr(fit)
    with pytest.raises(KeyError, match="var_names"):
        fit.summary("mu")

    fit = ps.fit_msl(model, include=["mu"])
    assert_allclose(fit.params["mu"], X @ fit.params["beta"].values)
    assert (fit.std_errors["mu"] > 0).all()


def test_potentials_are_never_dropped_silently():
    with pm.Model():
        mean = pm.Normal("mean")
        pm.Normal("y", mean, observed=[1.0, 3.0])
        pm.Potential("extra", pm.logp(pm.Normal.dist(mean), 8.0))
        with pytest.warns(ps.FitWarning, match="extra"):
            assert_allclose(ps.fit_msl().params["mean"], 2)
        assert_allclose(ps.fit_msl(include_potentials=False).params["mean"], 2)
        assert_allclose(ps.fit_msl(include_potentials=True).params["mean"], 4)


def test_progress_shows_on_long_fits_only(monkeypatch, capsys):
    model = choice_model(*choice_data(n=50))
    for quiet_seconds, progressbar, shown in (
        (1e9, True, False),
        (0, False, False),
        (0, True, True),
    ):
        monkeypatch.setattr(progress, "QUIET_SECONDS", quiet_seconds)
        ps.fit_msl(model, progressbar=progressbar)
        assert ("log-likelihood" in capsys.readouterr().err) == shown
