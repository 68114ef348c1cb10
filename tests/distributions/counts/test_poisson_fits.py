"""Count panels by MSL and NUTS: references, boundaries, weights, and a latent-variable twin."""

import arviz as az
import epilepsy
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from panels import count_data, count_model

import pymc_simest as ps

# lme4 with 25 quadrature nodes: the coefficients, then sigma_u.
LME4 = np.array([1.83276, 0.88340, -0.33425, 0.48058, -0.15978, 0.33880, 0.50239])
LME4_ERRORS = np.array([0.10550, 0.13114, 0.14795, 0.34704, 0.05458, 0.20319])
# Computed for this project by separate code: the coefficients, sigma_u, rho and sigma_e.
WITH_ERRORS = np.array([1.7711, 0.8809, -0.3346, 0.4971, -0.0962, 0.3517, 0.4345, 0.215, 0.378])


def test_epilepsy_with_an_effect_matches_lme4():
    fit = ps.fit_msl(epilepsy.build_model(autoregressive=False))
    table = fit.summary()
    assert fit.converged and abs(fit.loglik + 665.4066) < 1e-3
    assert np.all(abs(table["estimate"] - LME4) < 0.01 * table["std_error"])
    assert_allclose(table["std_error"][:6], LME4_ERRORS, rtol=0.002)


@pytest.mark.parametrize("seed", range(3))
def test_epilepsy_with_ar_errors_matches_the_reference(seed):
    model = epilepsy.build_model(simulator=ps.LaplaceImportance(random_seed=seed))
    fit = ps.fit_msl(model)
    table = fit.summary()
    assert fit.converged and fit.n_obs == 59 and abs(fit.loglik + 624.304) < 0.05
    assert np.all(abs(table["estimate"] - WITH_ERRORS) < 0.1 * table["std_error"])
    weights = ps.weight_diagnostics(fit, model=model)
    assert weights["effective_draws"].dims == ("patient",)
    assert 100 < weights["effective_draws"].min() <= weights["effective_draws"].max() <= 128
    assert not weights["degenerate"].any()


def test_the_plain_simulator_is_reported_as_degenerate():
    model = epilepsy.build_model(simulator=ps.Plain(1000, sequence="random", antithetic=True))
    with pytest.warns(ps.FitWarning, match="weights of 'seizures' are degenerate"):
        fit = ps.fit_msl(model, simulation_tolerance=None)
    assert [problem.kind for problem in fit.problems] == ["degenerate weights"]
    with pytest.warns(ps.FitWarning, match="degenerate"):
        weights = ps.weight_diagnostics(fit, model=model)
    assert weights["degenerate"].sel(patient=25) and weights["error"].max() > 1
    assert ps.conditional_moments(fit, model=model)["e_mean"].dims == ("patient", "visit")


def test_sample_warns_of_degenerate_weights():
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    model = count_model(*count_data(n=5, sigma_e=1.5), simulator=ps.Plain(64))
    with pytest.warns(ps.FitWarning, match="degenerate"):
        ps.sample(5, tune=5, chains=1, random_seed=0, max_treedepth=3, model=model, **quiet)


@pytest.mark.parametrize("seed", range(4))
def test_an_effect_that_is_not_there_is_on_the_boundary_under_any_draws(seed):
    # Errors that alternate in sign leave no room for a lasting effect.
    X, y = count_data(n=150, sigma_u=0, rho=-0.6)
    y = np.where(np.arange(4) == 3, y[::-1], y)
    X[:, 3] = X[::-1, 3].copy()
    options = {"simulator": ps.LaplaceImportance(random_seed=seed)}
    without = ps.fit_msl(count_model(X, y, effect_term=False, **options)).summary()
    with pytest.warns(ps.FitWarning, match="boundary.*sigma_u"):
        fit = ps.fit_msl(count_model(X, y, **options))
    assert fit.converged and [p.parameters for p in fit.problems] == [("sigma_u",)]
    assert fit.params["sigma_u"] < 1e-10 and np.isnan(fit.std_errors["sigma_u"])
    others = fit.summary().loc[without.index]
    assert_allclose(others["std_error"], without["std_error"], rtol=0.01)


def test_rho_has_no_estimate_when_the_errors_vanish():
    rng = np.random.default_rng(0)  # binomial counts vary less than Poisson ones
    y = rng.binomial(20, rng.uniform(0.2, 0.8, size=(80, 1)), size=(80, 4))
    X = np.ones((80, 4, 1))
    without = ps.fit_msl(count_model(X, y, errors=False)).summary()
    with count_model(X, y) as model:
        pm.Deterministic("variance", model["sigma_u"] ** 2 + model["sigma_e"] ** 2)
        with pytest.warns(ps.FitWarning) as caught:
            fit = ps.fit_msl()
        with pytest.raises(ValueError, match=r"NaN for \['rho'\]"):
            ps.conditional_moments(fit)
    assert len(caught) == 2 and fit.converged and np.isnan(fit.params["rho"])
    assert [(p.kind, *p.parameters) for p in fit.problems] == [
        ("boundary", "sigma_e"),
        ("boundary", "rho"),
    ]
    without = without.drop(columns="simulation_error")
    assert_allclose(
        fit.summary().loc[without.index, without.columns], without, rtol=0.005, atol=1e-9
    )
    assert_allclose(
        fit.std_errors["variance"], 2 * fit.params["sigma_u"] * fit.std_errors["sigma_u"], rtol=1e-5
    )


@pytest.mark.parametrize("periods", [1, 2])
def test_too_few_periods_leave_the_errors_unidentified(periods):
    with pytest.warns(ps.FitWarning, match=f"only {periods} distinct"):
        fit = ps.fit_msl(count_model(*count_data(n=150, periods=periods)))
    assert not fit.converged and fit.std_errors["beta"].notnull().all()
    assert all(np.isnan(fit.params[name]) for name in ("sigma_u", "rho", "sigma_e"))


def test_parameters_come_back_from_an_unbalanced_panel_with_exposure():
    rng = np.random.default_rng(5)
    truth = {"beta": [0.2, 0.5], "sigma_u": 0.6, "rho": 0.4, "sigma_e": 0.5, "sigma_first": 0.9}
    X, present = count_data(n=600, periods=6)[0], rng.random((600, 6)) < 0.75
    with pm.Model() as model:
        mu = X @ pm.Flat("beta", shape=2) + np.log(rng.uniform(0.5, 4, size=(600, 6)))
        sds = {name: pm.HalfNormal(name) for name in truth if "sigma" in name}
        rho = pm.Uniform("rho", -1, 1)
        ps.HeterogeneousPoisson("y", mu, rho=rho, effect="gamma", present=present, **sds)
    y = pm.draw(pm.do(model, {k: np.array(v) for k, v in truth.items()})["y"], random_seed=6)
    fit = ps.fit_msl(pm.observe(model, {"y": y}))
    assert fit.converged
    for name, value in truth.items():
        assert np.all(abs(fit.params[name] - value) < 4 * fit.std_errors[name])


@pytest.mark.parametrize(
    ("result", "options", "error", "message"),
    [
        ([1], {}, TypeError, "must be a Fit"),
        ({"beta": [1, 0]}, {}, KeyError, "sigma_u"),
        ({"beta": [1], "sigma_u": 1}, {}, ValueError, r"shape \(1,\) for 'beta'"),
        ({"beta": [1, 0], "sigma_u": -1}, {}, ValueError, "no probability"),
        ({"beta": [1, 0], "sigma_u": 1}, {"var_name": "z"}, ValueError, r"one of \['y'\]"),
        ({"beta": [1, 0], "sigma_u": 1}, {"max_samples": 0}, ValueError, "max_samples"),
    ],
)
@pytest.mark.parametrize("report", [ps.conditional_moments, ps.weight_diagnostics])
def test_reports_refuse_what_does_not_fit_the_model(report, result, options, error, message):
    with count_model(*count_data(n=3), errors=False), pytest.raises(error, match=message):
        report(result, **options)


def compare_with_latent_model(X, y, draws):
    """Sample the same posterior with u and e integrated out, and with them as variables."""
    n, periods = y.shape

    def priors():
        mu = X @ pm.Normal("beta", 0, 5, shape=X.shape[-1])
        rho = pm.Deterministic("rho", 2 * pm.Beta("half", 4, 4) - 1)
        return mu, pm.Gamma("sigma_u", 4, 8), rho, pm.Gamma("sigma_e", 4, 8)

    options = {"chains": 2, "cores": 1, "random_seed": 3, "progressbar": False}
    with pm.Model():
        mu, sigma_u, rho, sigma_e = priors()
        ps.HeterogeneousPoisson("y", mu, sigma_u=sigma_u, rho=rho, sigma_e=sigma_e, observed=y)
        ours = ps.sample(draws, **options)
        moments = ps.conditional_moments(ours, max_samples=draws)
        pm.compute_log_likelihood(ours, progressbar=False)
    with pm.Model():
        mu, sigma_u, rho, sigma_e = priors()
        u = pm.Deterministic("u", sigma_u * pm.Normal("z_u", shape=n))
        z = sigma_e * pm.Normal("z_e", shape=(periods, n))
        e = [z[0] / pt.sqrt(1 - rho**2)]
        for t in range(1, periods):
            e.append(rho * e[-1] + z[t])
        pm.Poisson("y", pt.exp(mu + u[:, None] + pm.Deterministic("e", pt.stack(e, 1))), observed=y)
        latent = pm.sample(2 * draws, nuts_sampler="nutpie", target_accept=0.9, **options)

    names = ["beta", "sigma_u", "rho", "sigma_e"]
    a, b = (az.summary(x, var_names=names, round_to="none") for x in (ours, latent))
    for moment in ("mean", "sd"):
        error = np.hypot(a[f"mcse_{moment}"], b[f"mcse_{moment}"])
        assert (abs(a[moment] - b[moment]) < 4 * error).all()
    for name in ("u", "e"):
        table = az.summary(latent, var_names=name, round_to="none")
        for moment in ("mean", "sd"):  # our own error is smaller; the factor allows as much again
            gap = abs(moments[f"{name}_{moment}"].values.ravel() - table[moment])
            assert (gap < 4.5 * np.sqrt(2) * table[f"mcse_{moment}"]).all()
    assert ours.log_likelihood["y"].shape == (2, draws, n)


@pytest.mark.compiled
@pytest.mark.study
def test_nuts_agrees_with_sampling_the_latent_variables():
    compare_with_latent_model(*count_data(n=25), draws=800)


@pytest.mark.study
@pytest.mark.compiled
def test_nuts_agrees_with_sampling_the_latent_variables_on_the_epilepsy_data():
    compare_with_latent_model(*epilepsy.load(), draws=5000)


@pytest.mark.compiled
@pytest.mark.study
def test_the_numba_backend_agrees():
    X, y = count_data(n=9)
    model = count_model(X, y, effect="gamma", present=y % 3 > 0)
    outputs, point = [model.logp(), model.dlogp()], model.initial_point()
    found, expected = (model.compile_fn(outputs, mode=m)(point) for m in ("NUMBA", "FAST_COMPILE"))
    for value, truth in zip(found, expected, strict=True):
        assert_allclose(value, truth, rtol=1e-10, equal_nan=False)


@pytest.mark.compiled
def test_the_example_runs(tmp_path, capsys):
    epilepsy.main(["--draws", "50", "--plot", str(tmp_path / "plot.png")])
    assert "Log-likelihood -624.3" in capsys.readouterr().out
    assert (tmp_path / "plot.png").stat().st_size > 10_000
