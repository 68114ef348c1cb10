"""The probit's posterior: ps.sample, PyMC's own sampler, nutpie, and worker processes."""

import operator
import warnings

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import choice_data, choice_model
from numpy.testing import assert_allclose, assert_array_equal
from pytensor.compile.ops import wrap_py
from scipy import special

import pymc_simest as ps
from pymc_simest._compat import as_idata, group_of

X, Y = choice_data(n=60)
QUIET = {"progressbar": False, "compute_convergence_checks": False}


@pytest.fixture(scope="module")
def posterior_moments():
    """Mean and sd of beta on a grid, with each probability by quadrature."""
    grid = np.stack(np.meshgrid(np.linspace(-0.5, 3, 50), np.linspace(-2, 1, 50)), -1).reshape(
        -1, 2
    )
    nodes, weights = special.roots_hermitenorm(32)
    log_density = -0.5 * (grid**2).sum(axis=1) / 25
    for x, chosen in zip(X, Y, strict=True):
        lead = np.sqrt(2) * grid @ (x[chosen] - np.delete(x, chosen, axis=0)).T
        log_density += np.log(special.ndtr(lead[..., None] + nodes).prod(axis=1) @ weights)
    p = special.softmax(log_density)
    return p @ grid, np.sqrt(p @ (grid - p @ grid) ** 2)


@pytest.mark.compiled
@pytest.mark.parametrize(
    "route", ["nuts", "gibbs", "pymc", pytest.param("nutpie", marks=pytest.mark.study)]
)
def test_the_posterior_matches_quadrature(route, posterior_moments):
    # Warnings are errors here, so numba's object mode would fail the test.
    options = {"tune": 400, "chains": 2, "random_seed": 1, **QUIET}
    with choice_model(X, Y):
        if route in ("nuts", "gibbs"):
            idata = ps.sample(cores=1, route=route, **options)
            assert idata.posterior.attrs["route"] == route
        else:
            idata = pm.sample(nuts_sampler=route, cores=1 + (route == "nutpie"), **options)
    table = az.summary(idata, var_names=["beta"], round_to="none")
    for moment, truth in zip(("mean", "sd"), posterior_moments, strict=True):
        assert (abs(table[moment] - truth) < 4 * table[f"mcse_{moment}"]).all()


@pytest.mark.compiled
@pytest.mark.study
def test_the_numba_backend_agrees_and_its_functions_pickle():
    available = (np.arange(180).reshape(60, 3) % 7 > 0) | np.eye(3, dtype=bool)[Y]
    model = choice_model(np.where(available[..., None], X, np.nan), Y, "full", available=available)
    outputs, point = [model.logp(), model.dlogp()], model.initial_point() | {"beta": np.ones(2)}
    compiled = model.compile_fn(outputs, mode="NUMBA")
    with np.errstate(invalid="ignore"):
        expected = model.compile_fn(outputs, mode="FAST_COMPILE")(point)
    for function in (compiled, cloudpickle.loads(cloudpickle.dumps(compiled))):
        for value, truth in zip(function(point), expected, strict=True):
            assert_allclose(value, truth, rtol=1e-10, equal_nan=False)


@pytest.mark.compiled
@pytest.mark.parametrize("method", ["fork", pytest.param("spawn", marks=pytest.mark.study)])
def test_worker_processes_after_a_threaded_fit(method):
    options = {
        "draws": 10,
        "tune": 10,
        "chains": 2,
        "random_seed": 2,
        "nuts_sampler": "pymc",
        **QUIET,
    }
    threads = ps.get_num_threads()
    ps.set_num_threads(2)
    try:
        with choice_model(X, Y, simulator=ps.GHK(1024)):
            assert ps.fit_msl().converged
            parallel = pm.sample(cores=2, mp_ctx=method, **options)
            serial = pm.sample(cores=1, **options)
    finally:
        ps.set_num_threads(threads)
    assert_allclose(parallel.posterior["beta"][0], serial.posterior["beta"][0], rtol=1e-6)


def test_starts_are_wider_than_the_posterior_and_the_mass_matrix_is_dense(monkeypatch):
    cov = np.array([[1e-6, 0.99e-3 * 50], [0.99e-3 * 50, 2500]])
    monkeypatch.setattr(pm, "sample", lambda *args, **kwargs: kwargs)
    with pm.Model():
        pm.MvNormal("x", [5, -300], cov)
        call = ps.sample(chains=400, random_seed=0)
    starts = np.array([point["x"] for point in call["initvals"]])
    assert (abs(starts.mean(axis=0) - [5, -300]) < 4 * starts.std(axis=0) / 20).all()
    assert_allclose(starts.std(axis=0), 2 * np.sqrt(np.diag(cov)), rtol=4 / np.sqrt(800))
    assert_allclose(call["step"].potential.velocity(np.eye(2)), cov, rtol=1e-5)


def test_a_seed_repeats_the_run_and_chains_differ():
    with choice_model(X, Y, "full"):
        a, b = (ps.sample(5, tune=5, chains=2, cores=1, random_seed=3, **QUIET) for _ in "ab")
    assert_array_equal(a.posterior["cov"], b.posterior["cov"])
    assert not np.array_equal(a.posterior["beta"][0], a.posterior["beta"][1])


@pytest.mark.parametrize("reason", ["discrete", "no isolated mode"])
def test_a_model_without_a_usable_mode_goes_to_pymc(reason, caplog):
    with pm.Model():
        if reason == "discrete":
            pm.Normal("x", pm.Bernoulli("switch", 0.5))
        else:
            pm.Normal("x", 0, pm.HalfNormal("sd"), shape=5)
        idata = ps.sample(5, tune=5, chains=1, random_seed=0, **QUIET)
    assert reason in caplog.text
    assert idata.posterior["x"].shape[:2] == (1, 5)


def test_the_step_is_not_an_option():
    with pytest.raises(TypeError, match=r"call pm\.sample"):
        ps.sample(model=choice_model(X, Y), step=pm.Metropolis)


@pytest.fixture
def call(monkeypatch):
    """Gives what ps.sample would pass to pm.sample."""
    monkeypatch.setattr(pm, "sample", lambda *args, **kwargs: kwargs)
    return lambda model, **options: ps.sample(model=model, random_seed=0, **options)


def test_the_arguments_of_pm_sample_are_honoured(call):
    model = choice_model(X, Y)
    given = call(model, tune=None, chains=None, nuts_sampler=None, backend="fast_compile")
    assert (given["tune"], given["chains"], len(given["initvals"])) == (500, 4, 4)
    assert given["compile_kwargs"]["mode"] is pytensor.compile.get_mode("FAST_COMPILE")
    assert isinstance(call(model, nuts_sampler="pymc")["step"], pm.NUTS)
    for chosen in ({"nuts_sampler": "nutpie"}, {"init": "adapt_full"}):
        given = call(model, **chosen)
        assert chosen.items() <= given.items() and "step" not in given
        with pytest.raises(ValueError, match="for NUTS"):
            call(model, route="gibbs", **chosen)


@pytest.mark.parametrize(
    ("groups", "form", "reason"),
    [
        (100, operator.mul, "hierarchy's mode"),
        (100, operator.truediv, "far from the bulk"),
        (8, operator.mul, None),
    ],
)
def test_a_mode_far_from_the_posterior_does_not_shape_the_sampler(
    call, caplog, groups, form, reason
):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(4, groups)) + 0.4 * rng.normal(size=groups)
    with pm.Model() as model:
        pm.Normal("y", form(pm.Normal("z", shape=groups), pm.LogNormal("scale", 0, 2)), observed=y)
    assert ("step" in call(model)) == (reason is None) and (reason or "") in caplog.text
    with pm.Model() as model:  # as many parameters, but a normal posterior
        pm.Normal("y", pm.Normal("z", shape=groups), observed=y)
    assert "step" in call(model)


def test_models_without_a_gradient_or_a_fixed_density_go_to_pymc(call):
    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def opaque(value):
        return -(value**2)

    with pm.Model() as model:
        pm.Potential("tilt", opaque(pm.Normal("x")))
    assert not {"step", "nuts", "target_accept"} & set(call(model))
    with pm.Model() as model:
        pm.Normal(
            "y", pm.Normal("x"), observed=pm.Minibatch(X.ravel(), batch_size=9), total_size=360
        )
    assert "step" not in call(model)


def test_a_short_or_a_renamed_trace_has_its_simulation_error():
    model = choice_model(X, Y, simulator=ps.GHK(1, antithetic=False))
    trace = ps.sample(10, tune=5, chains=2, cores=1, route="gibbs", model=model, **QUIET)
    statistics = group_of(trace, "sample_stats").rename(y_exact="sampler_0__y_exact")  # as by Zarr
    groups = {"posterior": group_of(trace, "posterior")}
    exact = ps.simulation_error(as_idata(groups | {"sample_stats": statistics}), model)
    assert abs(exact.shift["beta"]).max() < 1e-12
    with warnings.catch_warnings(action="ignore", category=ps.FitWarning):
        unmarked = ps.simulation_error(as_idata(groups), model)
    assert np.isnan(unmarked.k_hat) and abs(unmarked.shift["beta"]).max() > 1e-4
