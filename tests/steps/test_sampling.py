"""The probit's posterior: ps.sample, PyMC's own sampler, nutpie, and worker processes."""

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytest
from helpers import choice_data, choice_model
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import pymc_simest as ps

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
@pytest.mark.parametrize("route", ["nuts", "gibbs", "pymc", "nutpie"])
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


def test_options_that_sample_sets_itself_are_refused():
    with pytest.raises(TypeError, match=r"call pm\.sample"):
        ps.sample(model=choice_model(X, Y), nuts_sampler="nutpie")
