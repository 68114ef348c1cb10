"""Monte Carlo experiments and the bootstrap: known answers, executors, and checkpoints."""

import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import helpers
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import statsmodels.api as sm
import stern_study
import xarray as xr
from helpers import choice_data, choice_model
from numpy.testing import assert_allclose, assert_array_equal
from pytensor.link.vm import VMLinker
from scipy import stats

import pymc_simest as ps
from pymc_simest.adapter.labels import as_posterior
from pymc_simest.experiments.checkpoint import EDITION, fingerprint

HERE = {"executor": 1, "progressbar": False}
RNG = np.random.default_rng(0)
X = RNG.normal(size=120)
GROUPS = np.arange(120) // 4
Y = 1 + X + RNG.normal(size=120) * (0.5 + abs(X)) + RNG.normal(size=30)[GROUPS]


def normal(n=10):
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu"), pm.HalfFlat("sd"), observed=Y[:n])
    return model


def probit():
    return choice_model(*choice_data(n=60), "exchangeable", simulator=ps.GHK(16))


def experiment(replications=6, pause=0.0, **options):
    """A small study of every kind of estimator that is built once."""
    estimators = {
        "MSL": ps.fit_msl,
        "MSM": partial(ps.fit_msm, simulation_tolerance=None),
        "Gibbs": partial(
            pm.sample, draws=20, tune=10, chains=1, step=partial(ps.McCullochRossi, sweeps=2)
        ),
    }
    statistics = {"loglik": lambda results: time.sleep(pause) or results["MSL"].loglik}
    truth, options = {"beta": [1, -0.5], "cov_rho_unit": 0.7}, {"progressbar": False} | options
    return ps.monte_carlo(
        truth, estimators, replications, statistics=statistics, model=probit(), **options
    )


def assert_same(a, b):
    xr.testing.assert_identical(a.fits.drop_vars("seconds"), b.fits.drop_vars("seconds"))
    pd.testing.assert_frame_equal(a.statistics, b.statistics, check_exact=True)
    pd.testing.assert_frame_equal(a.failures, b.failures)


short_chains = pytest.mark.filterwarnings(
    "ignore:Of .* replications, some failed", "ignore:Heavy tails"
)


@pytest.fixture(scope="module")
def serial():

    with (
        warnings.catch_warnings(action="ignore"),
        pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""),
    ):
        return experiment(executor=1)


@pytest.mark.study
def test_a_normal_sample_has_its_known_bias_rmse_coverage_and_statistic():
    model, t = (
        normal(),
        {"t": lambda r: (r["ML"].params["mu"] - 1) / r["ML"].std_errors["mu"] * 0.9**0.5},
    )
    estimators = {"ML": ps.fit_msl, "median": lambda data: {"mu": np.median(data["y"])}}
    result = ps.monte_carlo({"mu": 1, "sd": 2}, estimators, 150, statistics=t, model=model, **HERE)
    table, sd = result.summary(), stats.chi(9, scale=2 / 10**0.5)
    exact = {
        "bias": [0, sd.mean() - 2],
        "rmse": [2 / 10**0.5, np.hypot(sd.mean() - 2, sd.std())],
        "coverage": [
            2 * stats.t.cdf(1.96 * 0.9**0.5, 9) - 1,
            np.diff(sd.cdf(2 * np.exp([-1.96 / 20**0.5, 1.96 / 20**0.5])))[0],
        ],
    }
    for name, values in exact.items():
        assert (abs(table.loc["ML", name] - values) < 4 * table.loc["ML", f"{name}_error"]).all()
    assert_allclose(
        table.loc[("ML", "mu"), ["bias_error", "rmse_error"]],
        [0.632 / 150**0.5, 0.632 / 300**0.5],
        rtol=0.25,
    )
    assert stats.kstest(result.statistics["t"], stats.t(9).cdf).pvalue > 1e-3
    assert (
        table.loc["median", "n"].tolist() == [150, 0]
        and table.loc["median", "coverage"].isna().all()
    )
    assert (result.estimators()["seconds"] > 0).all() and "150 replications" in repr(result)
    assert [x.get_title() for x in result.plot().axes] == ["mu", "sd", "t"]
    assert_array_equal(model.rvs_to_values[model["y"]].data, Y[:10])
    plt.close("all")


def test_failures_are_counted_and_heavy_tails_are_warned_of():
    def fragile(data):
        return {"mu": float(data["y"][1]) / int(data["y"][0] > 0)}

    estimators = {"fragile": fragile, "ratio": lambda data: {"mu": data["y"][0] / data["y"][1]}}
    with pytest.warns(ps.FitWarning) as caught:
        result = ps.monte_carlo({"mu": 0, "sd": 1}, estimators, 300, model=normal(), **HERE)
    failed, heavy = (str(x.message) for x in caught)
    count = result.estimators()["failed"]["fragile"]
    assert 110 < count == len(result.failures) == 300 - result.summary()["n"].iloc[0] < 190
    assert (
        f"fragile in {count}" in failed and "ZeroDivisionError" in failed and "mu of ratio" in heavy
    )


@short_chains
def test_nothing_is_compiled_after_the_first_replication(monkeypatch):
    compiled, counts, original = [], [], VMLinker.make_all
    monkeypatch.setattr(
        VMLinker, "make_all", lambda *a, **k: compiled.append(1) or original(*a, **k)
    )
    monkeypatch.setattr(sys, "counted", lambda: counts.append(len(compiled)) or 0, raising=False)
    estimators = {
        "MSL": ps.fit_msl,
        "MSM": partial(ps.fit_msm, simulation_tolerance=None),
        "MSS": partial(ps.fit_mss, simulation_tolerance=None),
        "NUTS": partial(ps.sample, draws=20, tune=10, chains=1),
        "Gibbs": partial(pm.sample, draws=20, tune=5, chains=1, step=ps.McCullochRossi),
    }
    truth = {"beta": [1, -0.5], "cov": [[0, 0, 0], [0, 1, 0.5], [0, 0.5, 1]]}
    result = ps.monte_carlo(
        truth, estimators, 3, statistics={"n": lambda _: sys.counted()}, model=probit(), **HERE
    )
    assert counts[0] > 0 and counts == counts[:1] * 3
    assert result.truth.to_dict() == {
        "beta[x0]": 1,
        "beta[x1]": -0.5,
        "cov[1, 2]": 0.5,
        "cov[2, 1]": 0.5,
    }
    gaps = abs(
        result.fits["estimate"] - result.fits["estimate"].sel(estimator="MSL")
    ) / result.fits["std_error"].sel(estimator="MSL")
    assert (
        gaps.sel(label="beta[x0]").max() < 1.5
        and result.fits["estimate"].std("replication").min() > 0
    )


@short_chains
def test_processes_and_threads_give_the_serial_results(serial):
    assert_same(experiment(executor=2), serial)
    with ThreadPoolExecutor(2) as threads:
        assert_same(experiment(executor=threads), serial)


@short_chains
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.study
def test_a_dask_cluster_gives_the_serial_results_although_a_worker_is_killed(serial, tmp_path):
    from distributed import Client, LocalCluster

    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "local_directory": str(tmp_path),
    }
    path, killed = tmp_path / "run.jsonl", []
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        pids = client.run(os.getpid)

        def kill():
            while not (path.exists() and path.read_text().count("\n") > 1):
                time.sleep(0.02)
            busy = [name for name, tasks in client.processing().items() if tasks]
            os.kill(pids[busy[0]], signal.SIGKILL)
            killed.append(path.read_text().count("\n") - 1)

        threading.Thread(target=kill, daemon=True).start()
        result = experiment(pause=0.3, executor=client, checkpoint=path)
    assert 1 <= killed[0] < 6
    assert_same(result, serial)


@short_chains
@pytest.mark.study
def test_a_killed_run_resumes_to_the_same_results(serial, tmp_path):
    path = tmp_path / "run.jsonl"
    call = f"experiment(pause=0.3, executor=1, checkpoint={str(path)!r})"
    code = f"from test_experiments import experiment; {call}"
    flags = os.environ.get("PYTENSOR_FLAGS", "") + ",mode=FAST_COMPILE,cxx="
    folders = os.pathsep.join(
        str(Path(x.__file__).parent) for x in (sys.modules[__name__], stern_study, helpers)
    )
    with subprocess.Popen(
        [sys.executable, "-c", code],
        env=os.environ | {"PYTHONPATH": folders, "PYTENSOR_FLAGS": flags},
    ) as run:
        while run.poll() is None and not (path.exists() and path.read_text().count("\n") > 2):
            time.sleep(0.02)
        run.kill()
    done = path.read_text()
    assert 3 <= done.count("\n") < 7
    path.write_text(done + '{"replication": 5, "rec')
    assert_same(experiment(pause=0.3, executor=1, checkpoint=path), serial)
    assert path.read_text().startswith(done) and path.read_text().count("\n") == 7


def test_a_checkpoint_serves_only_its_own_experiment(tmp_path):
    def run(mu=0, k=1, n=10, replications=3, path=tmp_path / "run.jsonl", **options):
        estimators = {"mean": lambda data: {"mu": k * data["y"].mean()}}
        return ps.monte_carlo(
            {"mu": mu, "sd": 1},
            estimators,
            replications,
            model=normal(n),
            checkpoint=path,
            **HERE | options,
        )

    run()
    assert_same(run(replications=5), run(replications=5, path=None))
    for change, part in (
        ({"mu": 1}, "truth"),
        ({"k": 2}, "estimators"),
        ({"n": 11}, "model"),
        ({"random_seed": 1}, "random_seed"),
    ):
        with pytest.raises(ValueError, match=f"different experiment, with other {part}\\."):
            run(**change)
    (other := tmp_path / "notes.txt").write_text("precious")
    with pytest.raises(ValueError, match="not a checkpoint"):
        run(path=other)
    assert other.read_text() == "precious"
    other.write_text(
        (tmp_path / "run.jsonl").read_text().replace('"replication": 1', '"replication": 7')
    )
    with pytest.raises(ValueError, match="damaged in line 3"):
        run(path=other)


@pytest.mark.parametrize(
    ("truth", "estimator", "error", "message"),
    [
        ({"mu": 0}, ps.fit_msl, ValueError, r"truth lacks \['sd'\]"),
        ({"mu": [0, 1], "sd": 1}, ps.fit_msl, ValueError, "shape"),
        ({"mu": 0, "sd": 1}, "msl", TypeError, "dict of functions"),
        ({"mu": 0, "sd": 1}, partial(ps.fit_msl, covariance="odd"), ValueError, "covariance"),
        ({"mu": 0, "sd": 1}, lambda: 0.5, TypeError, "must return"),
    ],
)
def test_bad_input_is_an_error_and_not_a_failed_fit(truth, estimator, error, message):
    with pytest.raises(error, match=message):
        ps.monte_carlo(truth, {"x": estimator}, 2, model=normal(), **HERE)


def regression(**options):
    with pm.Model():
        pm.Normal("y", pm.Flat("a") + pm.Flat("b") * X, pm.HalfFlat("sd"), observed=Y)
        return ps.fit_msl(**options)


@pytest.mark.parametrize(
    ("kind", "options", "peer"),
    [
        pytest.param("parametric", {}, {}, marks=pytest.mark.study),
        pytest.param("unit", {}, {"cov_type": "HC0"}, marks=pytest.mark.study),
        (None, {"cluster": GROUPS}, {"cov_type": "cluster", "cov_kwds": {"groups": GROUPS}}),
    ],
)
def test_bootstrap_errors_agree_with_the_analytic_ones(kind, options, peer):
    table = ps.bootstrap(regression(**options), 150, kind=kind, **HERE).summary()[:2]
    exact = sm.OLS(Y, sm.add_constant(X)).fit(**peer)
    assert (abs(table["std_error"] - exact.bse) < 3.5 * table["std_error_error"]).all()
    assert (abs(table[["lower", "upper"]] - exact.conf_int()).max(axis=1) < 0.8 * exact.bse).all()


@pytest.mark.parametrize("estimator", [ps.fit_msl, ps.fit_msm, ps.fit_mss])
def test_a_resample_is_the_fit_to_the_repeated_rows(estimator, monkeypatch):
    data, counts = choice_data(n=80), np.arange(80) % 3
    fit = estimator(choice_model(*data), simulation_tolerance=None)
    fixed = type("Fixed", (), {"multinomial": lambda *_: counts, "integers": lambda *_: 1})()
    plan = ps.experiments.resampling._Plan.of("fit", fit)
    fitter = ps.experiments.resampling._resampled(plan, {"y": np.ones(80)}, None, None)(fixed)
    repeated = estimator(
        choice_model(*(np.repeat(x, counts, axis=0) for x in data)), simulation_tolerance=None
    )
    assert_allclose(fitter(1, 0.95)[0].params["beta"], repeated.params["beta"], atol=5e-3)


def panel_fits(seed, sigma=0.0):
    rng = np.random.default_rng(seed)
    y = rng.poisson(3 * np.exp(rng.normal(0, sigma, (30, 1))), (30, 3))
    with pm.Model():
        pm.Poisson("y", pm.math.exp(pm.Flat("a")), observed=y)
        null = ps.fit_msl()
    with pm.Model():
        ps.HeterogeneousPoisson(
            "y", pm.Flat("a") + np.zeros(y.shape), sigma_u=pm.HalfNormal("sigma"), observed=y
        )
        return null, ps.fit_msl(simulation_tolerance=None)


@pytest.mark.filterwarnings("ignore:On the boundary")
@pytest.mark.study
def test_the_likelihood_ratio_at_a_boundary_is_zero_half_the_time():
    null, alternative = panel_fits(0, 0.6)
    test = ps.monte_carlo_test(null, alternative, 39, **HERE)
    assert test.p_value == pytest.approx(1 / 40) and test.statistic == 2 * (
        alternative.loglik - null.loglik
    )
    assert "p = 0.0250 from 39 replications, 0 failed" in repr(test)
    assert test.failures.empty and 0.3 < np.mean(test.simulated < 1e-6) < 0.8
    assert (
        ps.MonteCarloTest(statistic=0.0, simulated=test.simulated, failures=test.failures).p_value
        == 1
    )
    with pytest.raises(ValueError, match="Swap"):
        ps.monte_carlo_test(alternative, null)
    with pytest.raises(ValueError, match="same outcomes"):
        ps.monte_carlo_test(null, panel_fits(1)[1])


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::pymc_simest.FitWarning")
def test_the_monte_carlo_test_holds_its_size_at_a_boundary():
    tests = [ps.monte_carlo_test(*panel_fits(k), 19, random_seed=k, **HERE) for k in range(200)]
    p = np.array([x.p_value for x in tests])
    print(
        {x: np.mean(p <= x + 1e-9) for x in (0.05, 0.1, 0.2)}, sum(len(x.failures) for x in tests)
    )
    print(
        "chi-square:",
        {x: np.mean([stats.chi2.sf(t.statistic, 1) < x for t in tests]) for x in (0.05, 0.1, 0.2)},
    )
    for size in (0.05, 0.1, 0.2):
        assert stats.binomtest(int(np.sum(p <= size + 1e-9)), len(p), size).pvalue > 0.01


@pytest.mark.study
def test_bootstrap_errors_agree_with_the_hessians_on_a_probit():
    fit = ps.fit_msl(choice_model(*choice_data(n=1000), "full"))
    for kind in ("parametric", "unit"):
        table = ps.bootstrap(fit, 300, kind=kind, **HERE).summary()[:4]
        print(kind, ratio := table["std_error"].values / fit.summary()["std_error"].values[:4])
        assert_allclose(ratio, 1, atol=0.15)


@short_chains
@pytest.mark.study
def test_sterns_study_runs_quickly():
    first, second = stern_study.main(["--quick", "--workers", "1"])
    assert len(first) == 10 and (first["rmse"].dropna() < 2).all() and first["failed"].sum() < 6
    assert (
        second["sd"]["default"]
        < second["sd"]["GHK, antithetic"]
        < second["sd"]["GHK"]
        < second["sd"]["Stern"]
    )


def test_fingerprints_follow_what_functions_and_objects_hold():
    class Scaled:
        def __init__(self, k):
            self.k = k

        def __call__(self):
            return self.k

    def summing(k):
        return eval("lambda data: sum(k * x for x in data.mean())", {"k": k, "mean": object()})

    for make in (Scaled, lambda k: Scaled(k).__call__, summing, lambda k: stats.norm(0, k), normal):
        assert fingerprint(make(2)) == fingerprint(make(2)) != fingerprint(make(3))
    with pm.Model() as model:
        latent = {"u": pm.Normal.dist(pm.Normal("a"))}
        ps.SimulatedLikelihood("y", latent, dist=lambda u: pm.Normal.dist(u), observed=Y[:20])
    before = fingerprint(model)
    ps.fit_msl(model)
    assert fingerprint(model) == before


def test_experiments_that_would_mislead_say_so():
    with pm.Model():
        x, first, a = pm.Data("x", X), pm.Data("first", Y), pm.Flat("a")
        pm.Deterministic("average", (a * x).mean())
        pm.Normal("y", a * x, observed=first)
        moving = ps.monte_carlo(
            {"a": 1}, {"ML": ps.fit_msl}, 2, data=lambda rng: {"x": rng.random(120)}, **HERE
        )
        assert list(moving.truth.index) == ["a"]
        with pytest.raises(ValueError, match="frequency weights"):
            ps.monte_carlo(
                {"a": 1}, {"ML": partial(ps.fit_msl, weights=np.full(120, 9))}, 2, **HERE
            )
        with pytest.warns(ps.FitWarning, match="same estimates"):
            ps.monte_carlo({"a": 1}, {"blind": lambda: {"a": 0.5}}, 2, **HERE)
        pm.Normal("second", a * first, observed=X)
        with pytest.warns(ps.FitWarning, match=r"\['first'\] hold outcomes"):
            ps.monte_carlo({"a": 1}, {"ML": ps.fit_msl}, 2, **HERE)
    tiny = ps.MonteCarloTest(
        statistic=3e-9, simulated=np.array([1e-9, np.nan, 2e-9]), failures=None
    )
    assert tiny.p_value == 0.5


def test_a_released_checkpoint_resumes_if_a_replication_repeats(tmp_path):
    # The first release wrote this file. Its digest covers options that have since been added to.
    released = (Path(__file__).parents[1] / "data/checkpoint-version-1.jsonl").read_text()
    (path := tmp_path / "run.jsonl").write_text(released)
    x, errors = (np.random.default_rng(seed).normal(size=(100, 3)) for seed in (0, 1))

    def fit(scale):
        with pm.Model():
            y = (x + errors).argmax(axis=1)
            ps.MultinomialProbit("y", pm.Normal("b") * x, scale * np.eye(3), observed=y)
            return ps.fit_msl()

    with pytest.raises(ValueError, match="different experiment"):
        ps.bootstrap(fit(1.1), 5, executor=1, checkpoint=path)
    resumed = ps.bootstrap(fit(1), 5, executor=1, checkpoint=path)
    assert path.read_text().startswith(released) and len(path.read_text().splitlines()) == 6
    assert_allclose(resumed.estimates, ps.bootstrap(fit(1), 5, executor=1).estimates, rtol=1e-5)


def test_an_earlier_release_s_posteriors_are_kept_if_they_repeat_but_for_noise(tmp_path):
    def run(replications, stream, sd=1.0):
        def posterior(data):
            draws = np.random.default_rng(stream).normal(size=(2, 300))
            mean = np.mean(data["y"]) / sd + 0.2 * draws
            return as_posterior(xr.Dataset({"a": (("chain", "draw"), mean)}), None)

        with pm.Model():
            pm.Normal("y", pm.Flat("a"), observed=np.zeros(25))
            options = {"executor": 1, "checkpoint": path}
            return ps.monte_carlo({"a": 2}, {"Bayes": posterior}, replications, **options)

    path = tmp_path / "run.jsonl"
    first = run(2, stream=0)
    with pytest.raises(ValueError, match="different experiment"):
        run(3, stream=1)
    path.write_text(path.read_text().replace(f', "edition": {EDITION}', ""))
    with pytest.raises(ValueError, match="different experiment"):
        run(3, stream=1, sd=1.2)
    with pytest.warns(ps.FitWarning, match="within the noise of their draws"):
        resumed = run(3, stream=1)
    assert_array_equal(resumed.fits["estimate"][:2], first.fits["estimate"])
