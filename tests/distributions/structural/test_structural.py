"""Black-box models: forward draws, reweighted moments and likelihoods, and the count of solves."""

from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import car_choice
import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
import store_entry
from helpers import central_difference
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_simest as ps
from pymc_simest.classical.msm import MSM

NOISY = {"simulation_tolerance": None}
RNG = np.random.default_rng(0)
X = RNG.normal(size=400)
INDEX = 1.0 + 0.8 * X + 0.6 * RNG.normal(size=400)
NOISE = 0.5 * RNG.normal(size=400)


def probit(simulator, solve=lambda u: u > 1, **options):
    with pm.Model() as model:
        latent = pm.Normal.dist(pm.Flat("a") + pm.Flat("b") * X, 0.6)
        ps.Structural("y", latent, solve, simulator=simulator, observed=INDEX > 1, **options)
    return model


def measured(simulator, n=400):
    """The outcome is u itself, so the data are normal with variance sigma^2 + 0.25."""
    with pm.Model() as model:
        mean = pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * X[:n]
        ps.Structural(
            "y",
            pm.Normal.dist(mean, pm.HalfNormal("sigma")),
            lambda u: u,
            error=lambda outcome: pm.Normal.dist(outcome, 0.5),
            simulator=simulator,
            vectorized=True,
            observed=(INDEX + NOISE)[:n],
        )
    return model


def test_it_simulates_forward_with_data_parameters_and_error():
    with pm.Model():
        y = ps.Structural(
            "y",
            {"u": pm.Normal.dist(pm.Normal("a", 3, 1e-9), 2), "v": pm.Gamma.dist(4, 2)},
            lambda u, v, x, k: [u * k, v + x],
            data={"x": np.arange(4000) % 2},
            parameters={"k": pm.Normal("k", 0.5, 1e-9)},
            error=lambda outcome: pm.Normal.dist(outcome, 1),
            shape=(4000, 2),
        )
    draws = pm.draw(y, random_seed=0)
    assert ps.solve_count(y) == 4000
    assert stats.kstest(draws[:, 0], stats.norm(1.5, 2**0.5).cdf).pvalue > 1e-3
    assert_allclose(draws[:, 1].reshape(-1, 2).mean(axis=0), [2, 3], atol=4 * (2 / 2000) ** 0.5)


LATENTS = {
    "normal": (lambda a: pm.Normal.dist(a, 1), lambda a: a),
    "gamma": (lambda a: pm.Gamma.dist(4 + a, 2), lambda a: 2 + a / 2),
    "beta": (lambda a: pm.Beta.dist(3 + a, 3), lambda a: (3 + a) / (6 + a)),
    "types": (lambda a: pm.Bernoulli.dist(0.5 + a / 4), lambda a: 0.5 + a / 4),
    "joint": (lambda a: pm.MvNormal.dist(a[:, None] * [1, 2], np.eye(2) + 1), lambda a: 3 * a),
    "shares": (lambda a: pm.Dirichlet.dist(4 + a[:, None] * [1, 0, -1]), lambda a: 1 + 0 * a),
}


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("kind", LATENTS)
@pytest.mark.study
def test_widened_and_reweighted_draws_are_unbiased_away_from_the_centre(kind, shared):
    (latent, mean), x = LATENTS[kind], np.linspace(-1, 1, 6)
    with pm.Model() as model:
        simulator = ps.Ackerberg(2000, shared=shared, widen=1.3)
        y = ps.Structural(
            "y", latent(pm.Flat("b") * x), np.sum, simulator=simulator, observed=np.ones(6)
        )
    ps.recentre({"b": 0.3}, model)
    structure = y.owner.op.structure
    bank = structure.bank(simulator, 6)
    ps.recentre({"b": 0.6}, model)
    there = structure.centre
    weights = np.exp(structure.latent.evaluate("density", there, bank.draws)[0] - bank.log_proposal)
    for values, truth in ((weights, 1), (weights * structure.outcomes(bank, []), mean(0.6 * x))):
        assert (abs(values.mean(axis=0) - truth) < 4 * stats.sem(values)).all()
    assert ps.solve_count(y) == 2000 * (1 if shared else 6)


@pytest.mark.parametrize(
    "simulator", [ps.Ackerberg(32), ps.Ackerberg(1024, shared=True), ps.Frequency(16)]
)
def test_the_default_moments_come_close_to_the_exact_probit(simulator):
    fit = ps.fit_msm(probit(simulator, vectorized=True), **NOISY)
    exact = sm.Probit(INDEX > 1, sm.add_constant(X)).fit(disp=0)
    table = fit.summary()
    assert fit.converged and fit.draws == {"y": simulator.draws} and np.isnan(fit.loglik)
    gap = table["estimate"] - (0.6 * exact.params + [1, 0])
    # Instruments 1 and x are all but efficient, so only the draws set the two apart.
    assert (abs(gap) < 4 * table["simulation_error"] + 0.3 * table["std_error"]).all()
    exact_part = np.sqrt(table["std_error"] ** 2 - table["simulation_error"] ** 2)
    assert_allclose(exact_part, 0.6 * exact.bse, rtol=0.25)


def test_nothing_is_solved_between_two_centres():
    log = []
    model = probit(ps.Ackerberg(8), lambda u: log.append("solve") or u > 1)
    estimator, structure = MSM(model, start={"a": -1.0}, **NOISY), model["y"].owner.op.structure
    total, seen = estimator.moments.total, []

    def watched(theta):
        value = total(theta)
        seen.append((structure.n_centres, len(log)))
        return value

    estimator.moments.total = watched
    fit = estimator.run()
    assert fit.converged and 2 <= fit.evidence["centres"] < len(seen) / 4
    assert set(seen) == {(k, k * 8 * 400) for k in range(1, fit.evidence["centres"] + 1)}
    assert fit.evidence["solves"] == len(log) == ps.solve_count(model["y"]) == seen[-1][1]


@pytest.fixture(scope="module")
def moments():
    with pm.Model() as model:
        sd, b = pm.HalfNormal("sd"), pm.Flat("b", shape=2)
        latent = pm.MvNormal.dist(X[:60, None] * b, np.eye(2) * sd**2 + 0.3)
        y = np.round(np.c_[INDEX, NOISE][:60])
        ps.Structural("y", latent, np.round, simulator=ps.Ackerberg(8), observed=y)
    estimator = MSM(model, moments=lambda y: np.c_[y, y**2], instruments=X[:60])
    estimator.moments.centring.move(np.zeros(3))
    estimator.moments.update(np.zeros(3), np.ones(3))
    return estimator.moments


@settings(max_examples=10)
@given(st.lists(st.floats(-0.2, 0.2), min_size=3, max_size=3))
def test_the_slopes_are_exact(moments, theta):
    exact = moments.jacobian(np.array(theta), 0, np.ones(3))
    differences = [central_difference(lambda x, k=k: moments.total(x)[k], theta) for k in range(4)]
    assert_allclose(exact, differences, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("shared", [False, pytest.param(True, marks=pytest.mark.study)])
def test_simulation_errors_match_other_draws_and_enter_the_standard_errors(shared):
    estimator = MSM(
        probit(ps.Ackerberg(1024 if shared else 4, shared=shared), vectorized=True),
        start={"a": 1, "b": 0.8},
        **NOISY,
    )
    tables = [estimator.run(k).summary() for k in range(1, 25)]
    real = np.std([x["estimate"] for x in tables], axis=0, ddof=1)
    noise, total = (
        np.median([x[k] for x in tables], axis=0) for k in ("simulation_error", "std_error")
    )
    assert (abs(np.log(noise / real)) < np.log(1.5)).all()
    exact = 0.6 * sm.Probit(INDEX > 1, sm.add_constant(X)).fit(disp=0).bse
    assert (noise > 0.3 * exact).all()
    assert_allclose(total, np.hypot(exact, noise), rtol=0.15)


def test_a_parameter_of_solve_is_solved_for_only_when_it_changes():
    calls = []

    def solve(u, cap):
        calls.append(float(cap))
        return np.minimum(u, cap)

    with pm.Model():
        latent = pm.Normal.dist(pm.Flat("a") + pm.Flat("b") * X, pm.HalfFlat("sigma"))
        options = {"simulator": ps.Ackerberg(10), "vectorized": True}
        observed = np.minimum(INDEX, 1.5) + 0.01 * NOISE
        ps.Structural(
            "y", latent, solve, parameters={"cap": pm.Flat("cap")}, observed=observed, **options
        )
        estimator = MSM(
            None,
            moments=lambda y: np.c_[y, y**2, y > 1.2],
            instruments=np.c_[X**0, X],
            start={"a": 0.8, "b": 0.6, "cap": 2},
            **NOISY,
        )
        fit = estimator.run()
    table = fit.summary(["a", "b", "sigma", "cap"])
    assert (
        fit.converged
        and (abs(table["estimate"] - [1, 0.8, 0.6, 1.5]) < 3 * table["std_error"]).all()
    )
    theta = estimator.moments.centring.theta
    estimator.moments.total(theta)
    calls.clear()
    estimator.moments.total(theta + 0.05 * (estimator.flat.owners != "cap"))
    assert not calls
    estimator.moments.jacobian(theta, 0, np.full(4, 0.0123))
    assert len(calls) == 2


def exact_regression(n=400):
    fit = sm.OLS((INDEX + NOISE)[:n], sm.add_constant(X[:n])).fit()
    return fit, np.array([*fit.params, np.sqrt(fit.ssr / n - 0.25)])


@pytest.mark.parametrize("simulator", [ps.Ackerberg(), ps.Ackerberg(1024, shared=True, widen=2)])
def test_with_measurement_error_msl_finds_the_exact_maximum(simulator):
    model, (ols, exact) = measured(simulator), exact_regression()
    fit = ps.fit_msl(model, start={"a": -1.0}, **NOISY)
    table = fit.summary()
    assert fit.converged and not fit.problems and fit.evidence["centres"] >= 2
    assert (
        abs(table["estimate"] - exact) < 4 * table["simulation_error"] + 0.15 * table["std_error"]
    ).all()
    assert_allclose(table["std_error"][:2], ols.bse, rtol=0.1)
    assert abs(fit.loglik - fit.loglik_bias - ols.llf) < 4 * fit.loglik_error
    before, means = ps.solve_count(model["y"]), ps.conditional_moments(fit, model=model)["u_mean"]
    shrunk = ols.fittedvalues + ols.resid * exact[2] ** 2 / (exact[2] ** 2 + 0.25)
    assert np.std(means - shrunk) < 0.05 and ps.solve_count(model["y"]) == before


def test_msm_adds_the_measurement_error_to_its_draws():
    table = ps.fit_msm(measured(ps.Ackerberg(32)), **NOISY).summary()
    assert (abs(table["estimate"] - exact_regression()[1]) < 1.5 * table["std_error"]).all()


def test_msl_estimates_a_smooth_parameter_of_solve():
    with pm.Model():
        ps.Structural(
            "y",
            pm.Normal.dist(0, pm.HalfNormal("sigma")),
            lambda u, x, b: u + b[0] + b[1] * x,
            data={"x": X[:100]},
            parameters={"b": pm.Flat("b", shape=2)},
            error=lambda outcome: pm.Normal.dist(outcome, 0.5),
            simulator=ps.Ackerberg(),
            vectorized=True,
            observed=(INDEX + NOISE)[:100],
        )
        table = ps.fit_msl(**NOISY).summary(["b", "sigma"])
    assert (abs(table["estimate"] - exact_regression(100)[1]) < 0.3 * table["std_error"]).all()


@pytest.mark.parametrize("backend", ["python", pytest.param("default", marks=pytest.mark.compiled)])
def test_nuts_runs_on_the_draws_at_the_mode(backend):
    model, (ols, _) = measured(ps.Ackerberg(64), 60), exact_regression(60)
    with pytest.raises(ps.FitError, match="no centre"):
        model.compile_logp(mode="FAST_COMPILE")(model.initial_point())
    idata = ps.sample(
        150,
        tune=60,
        chains=1,
        model=model,
        random_seed=0,
        progressbar=False,
        compute_convergence_checks=False,
    )
    assert ps.solve_count(model["y"]) <= 3 * 64 * 60
    table = ps.compare_fits({"x": idata}, ["a", "b"])["x"]
    assert (
        abs(table["estimate"] - ols.params) < 4 * table["simulation_error"] + 0.3 * ols.bse
    ).all()


def test_a_variance_that_heads_for_zero_is_named():
    with pm.Model():
        latent = {"u": pm.Normal.dist(pm.Flat("a"), pm.HalfFlat("sd")), "e": pm.Normal.dist(0, 0.6)}
        options = {"simulator": ps.Ackerberg(16), "vectorized": True}
        ps.Structural("y", latent, lambda u, e: u + e, observed=1 + NOISE, **options)
        with pytest.warns(ps.FitWarning) as caught:
            fit = ps.fit_msm(**NOISY)
    assert any("latent u is heading for zero" in str(x.message) for x in caught)
    assert [x.parameters for x in fit.problems if x.kind == "vanishing heterogeneity"] == [("u",)]


def test_a_centre_that_may_not_move_is_warned_of():
    with pytest.warns(ps.FitWarning, match="far from their centre"):
        fit = ps.fit_msm(probit(ps.Ackerberg(64, min_effective=0), vectorized=True), **NOISY)
    assert fit.evidence["centres"] == 1 and not fit.converged


def test_default_draws_are_raised():
    fit = ps.fit_msm(probit(ps.Ackerberg(), vectorized=True), simulation_tolerance=0.1)
    assert fit.draws["y"] > 32 and (fit.simulation_errors["b"] < 0.1 * fit.std_errors["b"])


def failing(u):
    if np.any(u > 1.5):
        raise ZeroDivisionError("no equilibrium")
    return u > 1


@pytest.mark.parametrize("simulator", [ps.Ackerberg(4), ps.Frequency(4)])
@pytest.mark.parametrize(
    ("solve", "options", "message"),
    [
        (failing, {}, r"raised ZeroDivisionError \(no equilibrium\) at u=\d"),
        (failing, {"vectorized": True}, "raised ZeroDivisionError"),
        (lambda u: np.nan if u > 1.5 else 1, {}, r"returned nan at u=\d"),
        (lambda u: 0.5 if u > 1.5 else 1, {}, "data are integers"),
        (lambda u: [1, 1] if u > 1.5 else 1, {}, r"shape \(2,\)"),
    ],
)
def test_a_failed_solve_is_reported_with_its_input(simulator, solve, options, message):
    with pytest.raises(ps.SolveError, match=message) as caught:
        ps.fit_msm(probit(simulator, solve, **options))
    assert caught.value.inputs["u"] > 1.5


def test_any_executor_gives_the_same_outcomes():
    def draw(executor, solve=lambda u: u.__imul__(2).sum()):
        y = ps.Structural.dist(pm.Normal.dist(shape=(1, 2)), solve, shape=70, executor=executor)
        return pm.draw(y, random_seed=1)

    serial = draw(1)
    with ThreadPoolExecutor(2) as threads, ProcessPoolExecutor(1, get_context("fork")) as pool:
        assert_array_equal([draw(threads), draw(pool)], [serial, serial])
        with pytest.raises(ps.SolveError, match="no equilibrium"):
            draw(pool, lambda u: failing(u).sum())


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"solve": lambda: 0}, TypeError, r"function of \(u\)"),
        ({"latent": X}, TypeError, r"made with \.dist"),
        ({"simulator": ps.GHK()}, TypeError, "Ackerberg"),
        ({"executor": "dask"}, TypeError, "executor must"),
        ({"data": {"x": X[:5]}, "solve": lambda u, x: u}, ValueError, "400 units"),
        ({"data": {"x": np.r_[X[1:], np.nan]}, "solve": lambda u, x: u}, ValueError, "unit 399"),
        ({"latent": lambda a: pm.Normal.dist(a * np.r_[np.nan, X[1:]])}, ValueError, "unit 0"),
        ({"latent": lambda a: pm.Uniform.dist(0, a)}, ValueError, "range of latent"),
        ({"observed": np.r_[1, np.nan, X[2:]]}, ValueError, "unit 1"),
    ],
)
def test_bad_input(change, error, message):
    given = {"latent": pm.Normal.dist, "solve": abs, "simulator": ps.Ackerberg(), "observed": X}
    with pm.Model():
        given |= change
        if callable(given["latent"]):
            given["latent"] = given["latent"](pm.HalfNormal("a"))
        with pytest.raises(error, match=message):
            ps.Structural("y", **given)


def test_estimators_that_cannot_serve_say_why():
    with probit(ps.Ackerberg()):
        with pytest.raises(NotImplementedError, match="only fit_msm"):
            ps.fit_msl()
        with pytest.raises(ValueError, match="row for each unit"):
            ps.fit_msm(moments=lambda y: [y.mean(), y @ X])
        with pytest.raises(ValueError, match="other units' outcomes"):
            ps.fit_msm(moments=lambda y: np.c_[y, X * y / y.std()])
    with measured(ps.Ackerberg()):
        with pytest.raises(ps.FitError, match="no latent data"):
            ps.fit_mss()
        with pytest.raises(ValueError, match="would need solving"):
            ps.PseudoMarginal()


@pytest.mark.parametrize("example", [store_entry, car_choice])
@pytest.mark.study
def test_the_examples_recover_their_parameters(example):
    table = example.estimate(800, 0, ps.Ackerberg(8)).summary()
    assert (abs(table["estimate"] - list(example.TRUTH.values())) < 3.5 * table["std_error"]).all()


@pytest.mark.study
@pytest.mark.parametrize("example", [store_entry, car_choice])
def test_reweighting_takes_fifty_times_fewer_solves(example):
    table = example.main([])
    assert (abs(table.xs("z", axis=1, level=1)) < 3).all(axis=None)
    assert (table["Frequency", "solves"] >= 50 * table["Ackerberg", "solves"]).all()


def test_a_point_mass_is_not_stretched():
    with pm.Model():
        latent = pm.Censored.dist(pm.Normal.dist(pm.Flat("a") + pm.Flat("b") * X, 0.6), 1, np.inf)
        options = {"simulator": ps.Ackerberg(16), "vectorized": True}
        ps.Structural("y", latent, np.log, observed=np.log(INDEX.clip(1)), **options)
        table = ps.fit_msm(start={"a": 1}, **NOISY).summary()
    assert (abs(table["estimate"] - [1, 0.8]) < 3 * table["std_error"]).all()
