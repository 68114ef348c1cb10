"""Simulation errors against real refits, posteriors reweighted, and results side by side."""

import arviz as az
import intervals
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from helpers import choice_data, choice_model
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_simest as ps
from pymc_simest._compat import as_idata, pareto_smoothed
from pymc_simest.classical import estimator as estimator_module
from pymc_simest.classical.msl import MSL

X, Y = choice_data(n=300, size=4)
FEW = {"sequence": "random", "adaptive": False}


def spread_over_seeds(estimator, model, draws, seeds):
    fits = [
        estimator(model, draws=draws, random_seed=k, simulation_tolerance=None)
        for k in range(seeds)
    ]
    tables = [fit.summary([rv.name for rv in model.free_RVs]) for fit in fits]
    real = np.std([x["estimate"] for x in tables], axis=0, ddof=1)
    return fits, np.array([x["simulation_error"] for x in tables]) / real


def test_simulation_errors_and_the_bias_match_real_refits():
    model = choice_model(X, Y, simulator=ps.GHK(**FEW))
    fits, ratios = spread_over_seeds(ps.fit_msl, model, 4, 16)
    assert (abs(np.log(np.median(ratios, axis=0))) < np.log(1.5)).all()
    logliks, exact = np.array([fit.loglik for fit in fits]), ps.fit_msl(choice_model(X, Y)).loglik
    assert abs(logliks.mean() - exact - np.mean([x.loglik_bias for x in fits])) < 4 * stats.sem(
        logliks
    )
    assert (
        abs(np.log(fits[0].loglik_error / logliks.std())) < np.log(1.5) and fits[0].loglik_bias < -1
    )


@pytest.mark.study
@pytest.mark.parametrize("estimator", [ps.fit_msl, ps.fit_msm, ps.fit_mss])
@pytest.mark.parametrize(("data", "draws"), [("travel_mode", 16), ("epilepsy", 32)])
def test_simulation_errors_match_real_refits_on_real_data(estimator, data, draws):
    if (estimator, data) == (ps.fit_msm, "epilepsy"):
        pytest.skip("its moments have a closed form")
    # MSS's noise comes in rare jumps, so the sd of a few dozen refits is itself far off.
    _, ratios = spread_over_seeds(estimator, __import__(data).build_model(), draws, 120)
    typical = np.median(ratios, axis=0)
    print(typical.min(), typical.max(), np.mean(abs(np.log(ratios)) < np.log(1.5)))
    assert (abs(np.log(typical)) < np.log(1.5)).all()


def test_default_draws_are_raised_and_stated_ones_are_warned_of():
    with choice_model(X, Y, simulator=ps.GHK(**FEW)):
        first, finer = ps.fit_msl(), ps.fit_msl(simulation_tolerance=0.005)
        with pytest.warns(ps.FitWarning, match=r"Simulation error is \d+% of the standard error"):
            noisy = ps.fit_msl(draws=2)
    assert first.draws == {"y": 1024} and finer.draws["y"] > 1024 and noisy.draws == {"y": 2}
    shares = [
        (x.simulation_errors["beta"] / x.std_errors["beta"]).max() for x in (finer, first, noisy)
    ]
    assert shares[0] < 0.005 < shares[1] < 0.05 < shares[2]
    assert noisy.converged and [x.kind for x in noisy.problems] == ["simulation error"]


def test_pareto_smoothing_keeps_the_weights_order():
    raw = np.log(stats.pareto(2).ppf((np.arange(4000) + 0.5) / 4000))
    smoothed, k_hat = pareto_smoothed(raw)
    assert abs(k_hat - 0.5) < 0.05 and stats.spearmanr(raw, smoothed).statistic > 0.999


DATA = np.random.default_rng(0).normal(size=(60, 1)) + np.random.default_rng(1).normal(size=(60, 2))
GRID = np.linspace(-1.5, 1.5, 601)


def posterior_on_draws(draws):
    """Return a random-effects model, and evenly spread draws of log sd under its fixed draws."""
    with pm.Model() as model:
        ps.SimulatedLikelihood(
            "y",
            {"u": pm.Normal.dist(0, pm.math.exp(pm.Flat("log_sd")))},
            logp=lambda value, u: -0.5 * (value - u[:, None]) ** 2,
            simulator=ps.Plain(draws, sequence="random"),
            observed=DATA,
        )
    logp = model.compile_logp()
    mass = special.softmax([logp({"log_sd": x}) for x in GRID])
    values = np.interp((np.arange(200) + 0.5) / 200, np.cumsum(mass) - mass / 2, GRID)
    posterior = xr.Dataset(
        {"log_sd": (("chain", "draw"), values[None])}, {"chain": [0], "draw": range(200)}
    )
    return model, posterior


def test_reweighting_finds_the_exact_posterior():
    logp = [
        stats.multivariate_normal(cov=np.eye(2) + np.exp(2 * x)).logpdf(DATA).sum() for x in GRID
    ]
    mean = special.softmax(logp) @ GRID
    sd = np.sqrt(special.softmax(logp) @ (GRID - mean) ** 2)
    model, posterior = posterior_on_draws(12)
    with pytest.warns(ps.FitWarning, match="moves the mean of log_sd"):
        result = ps.simulation_error(as_idata({"posterior": posterior}), model, factor=1)
    assert abs(posterior["log_sd"].mean() - mean) > 0.3 * sd and result.k_hat < 0.7
    assert_allclose(result.summary().loc["log_sd", ["mean", "sd"]], [mean, sd], atol=0.1 * sd)

    marks = xr.Dataset({"y_exact": posterior["log_sd"] > -np.inf})
    exact = ps.simulation_error(as_idata({"posterior": posterior, "sample_stats": marks}), model)
    assert abs(exact.shift["log_sd"]) < 1e-12 and "k-hat nan" in repr(exact)

    model, posterior = posterior_on_draws(1)
    with pytest.warns(ps.FitWarning, match="unreliable"):
        ps.simulation_error(as_idata({"posterior": posterior}), model, factor=1)


@pytest.fixture(scope="module")
def fitted():
    model = choice_model(X, Y, "exchangeable")
    return model, ps.fit_msl(model)


@pytest.mark.filterwarnings("ignore:Dataset.to_array")  # inside ArviZ's plot
def test_arviz_and_pymc_take_a_fit_as_a_posterior(fitted):
    model, fit = fitted
    idata, ours = fit.to_idata(250), fit.summary("beta")
    table = az.summary(idata, var_names=["beta"], round_to="none")
    assert (abs(table["mean"] - ours["estimate"]) < 4 * table["mcse_mean"]).all()
    assert (abs(table["sd"] - ours["std_error"]) < 4 * table["mcse_sd"]).all()
    assert (abs(idata.posterior["cov_rho"]) < 1).all() and (idata.observed_data["y"] == Y).all()
    az.plot_forest(idata, var_names=["beta"])
    plt.close("all")
    predicted = pm.sample_posterior_predictive(
        fit.to_idata(10), model, progressbar=False, random_seed=0
    )
    assert (predicted.posterior_predictive["y"].values == Y).mean() > 0.4
    with pytest.raises(TypeError, match="classical fit"):
        ps.simulation_error(idata, model)


def test_fits_and_posteriors_stand_side_by_side(fitted):
    model, fit = fitted
    with pytest.warns(ps.FitWarning):
        fits = {
            "MSL": fit,
            "draws": fit.to_idata(250),
            "short": ps.fit_msl(model, max_iterations=1),
        }
    table = ps.compare_fits(fits)
    assert "cov[1, 1]" not in table.index and "cov[2, 1]" in table.index
    assert table["short (not converged)", "std_error"].isna().all()
    assert (abs(table["MSL"] - table["draws"]).max(axis=1) < 0.4 * table["MSL", "std_error"]).all()
    figure = ps.plot_fits(fits, "beta")
    assert [axis.get_title() for axis in figure.axes] == ["beta[x0]", "beta[x1]"]
    assert_allclose(figure.axes[0].collections[0].get_segments()[0][:, 0], fit.conf_int().iloc[0])
    plt.close(figure)
    with pytest.raises(KeyError, match="no fit has"):
        ps.compare_fits(fits, "gamma")


def test_the_coverage_study_runs_and_its_stored_results_hold():
    stored = pd.read_csv(intervals.STORED).set_index(["model", "estimator", "event"])["share"]
    found = intervals.study(2, executor=1)
    assert found.index.equals(stored.index) and (found.xs("converged", level=2) == 1).all()
    coverage = stored.drop(["converged", "J test at 5%"], level="event")
    assert (coverage >= 0.92).all()
    assert (coverage.drop(("counts", "MSM")) <= 0.98).all()  # those errors are cautious by design
    assert (
        stats.binomtest(round(500 * stored.xs("J test at 5%", level=2).item()), 500, 0.05).pvalue
        > 0.01
    )


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.study
def test_draws_of_several_latents_can_be_raised(joint):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(12, 4))
    y = rng.poisson(np.exp(1 + rng.normal(size=(12, 1)) + rng.normal(0.5, 0.5, (12, 1)) * x))

    def counts(u, v=None):
        u, v = (u[:, 0], u[:, 1]) if joint else (u, v)
        return pm.Poisson.dist(np.exp(u[:, None] + v[:, None] * x))

    with pm.Model():
        b = pm.Normal("b", shape=2)
        latent = {"u": pm.Normal.dist(b[0]), "v": pm.Normal.dist(b[1])}
        latent = {"u": pm.MvNormal.dist(b, np.eye(2))} if joint else latent
        ps.SimulatedLikelihood("y", latent, dist=counts, simulator=ps.Plain(), observed=y)
        raised = ps.fit_msl(simulation_tolerance=1e-5, progressbar=False)
        stated = ps.fit_msl(draws=raised.draws["y"], progressbar=False)
    assert raised.draws["y"] > 1024 and abs(raised.loglik - stated.loglik) < 1e-8


@pytest.mark.study
def test_a_long_round_is_not_spent_on_slight_noise(monkeypatch):
    model = choice_model(*choice_data(size=5), "full")
    monkeypatch.setattr(estimator_module, "_MOST_WORK", 0)
    monkeypatch.setattr(estimator_module, "_USUAL_TOLERANCE", 1e-4)
    with pytest.warns(ps.FitWarning, match="would take long, so they were not raised"):
        assert ps.fit_msl(model, simulation_tolerance=1e-4).draws == {"y": 128}
    assert ps.fit_msl(model, simulation_tolerance=9e-5).draws["y"] > 128


def test_raising_stops_when_it_does_not_help(monkeypatch):
    noise, rounds = MSL._noise, []

    def stubborn(self, end, inverse):
        rounds.append(self.simulations()["y"].count)
        return np.sqrt(np.diag(inverse))[:, None] / 2, noise(self, end, inverse)[1]

    monkeypatch.setattr(MSL, "_noise", stubborn)
    with pytest.warns(ps.FitWarning, match="Simulation error is 50%"):
        assert ps.fit_msl(choice_model(*choice_data())).converged
    assert rounds == [32, 512]


def test_weights_are_judged_on_the_draws_that_the_fit_used():
    y = np.random.default_rng(0).poisson(np.exp(np.linspace(1, 5, 20)))[:, None].repeat(2, axis=1)
    with pm.Model() as model:
        ps.HeterogeneousPoisson(
            "y", pm.Normal("mu", 3), sigma_u=1.2, simulator=ps.Plain(8), observed=y
        )
    with pytest.warns(ps.FitWarning, match="effective draws of 8"):
        ps.fit_msl(model, simulation_tolerance=None)
    fit = ps.fit_msl(model, draws=2048)
    assert not fit.problems and ps.weight_diagnostics(fit).attrs["draws"] == 2048


def test_a_standard_error_that_the_draws_bend_is_named_or_mended():
    # Draws that lie about as far apart as the noise is wide leave a ripple in the likelihood. It
    # hardly moves the peak, but changes the curvature there.
    def fit(simulator, **options):
        with pm.Model():
            ps.SimulatedLikelihood(
                "y",
                {"u": pm.Normal.dist(pm.Normal("mean"), 1)},
                dist=lambda u: pm.Normal.dist(u, 0.018),
                simulator=simulator,
                observed=np.linspace(-1.5, 1.5, 10),
            )
            found = ps.fit_msl(progressbar=False, **options)
        return found, abs(found.std_errors["mean"] / np.sqrt((1 + 0.018**2) / 10) - 1)

    with pytest.warns(ps.FitWarning, match="has bent the standard errors"):
        stated, error = fit(ps.Plain(256, sequence="sobol"))
    assert error > 0.05 and stated.simulation_errors["mean"] < 0.05 * stated.std_errors["mean"]
    assert fit(ps.Plain(), simulation_tolerance=None)[1] > 0.05
    raised, error = fit(ps.Plain())
    assert raised.draws["y"] > 256 and error < 0.02
