"""Trouble in a fit is named, with the parameters involved."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import choice_data, choice_model, choose
from numpy.testing import assert_allclose

import pymc_simest as ps

X, Y = choice_data()
CONSTANTS = np.ones((len(Y), 1, 1)) * np.eye(3)[:, 1:]


def troubled(model, **options):
    """Return the fit, and its problems' parameters by kind."""
    with pytest.warns(ps.FitWarning) as caught:
        fit = ps.fit_msl(model, progressbar=False, **options)
    assert [str(w.message) for w in caught] == [p.message for p in fit.problems]
    for problem in fit.problems:  # a message names a few, and a matrix for its coordinates
        assert all(x.partition("_chol")[0] in problem.message for x in problem.parameters[:5])
    return fit, {p.kind: set(p.parameters) for p in fit.problems}


def assert_first_terms_unharmed(fit, structure):
    clean = ps.fit_msl(choice_model(X, Y, structure))
    assert_allclose(fit.params["beta"][0], clean.params["beta"][0], rtol=1e-4)
    assert_allclose(fit.std_errors["beta"][0], clean.std_errors["beta"][0], rtol=1e-3)


@pytest.mark.parametrize(("unit", "seed"), [(0, 1), (1, 1), *((1e6, k) for k in range(1, 6))])
def test_a_covariate_constant_across_alternatives(unit, seed):
    income = unit * np.random.default_rng(seed).random((len(Y), 1, 1)) * np.ones((3, 1))
    fit, found = troubled(choice_model(np.dstack([X, income]), Y, "full"))
    assert found == {"not identified": {"beta[x2]"}}
    assert not fit.converged and "NOT CONVERGED" in repr(fit)
    assert np.isnan(fit.params["beta"][2]) and np.isnan(fit.std_errors["beta"][2])
    assert_first_terms_unharmed(fit, "full")


@pytest.mark.parametrize("unit", [1, 1e4])
def test_collinear_terms(unit):
    fit, found = troubled(choice_model(np.dstack([X, unit * X[..., 1]]), Y, "full"))
    assert found == {"not identified": {"beta[x1]", "beta[x2]"}}
    assert fit.params["beta"][1:].isnull().all()
    assert_first_terms_unharmed(fit, "full")


def test_a_constant_for_every_alternative():
    data = np.dstack([X, np.ones((len(Y), 1, 1)) * np.eye(3)])
    assert troubled(choice_model(data, Y))[1] == {
        "not identified": {f"beta[x{k}]" for k in (2, 3, 4)}
    }


def test_a_free_scale_spares_the_ratios():
    with pm.Model() as model:
        beta, sd = pm.Normal("beta", shape=2), pm.HalfNormal("sd")
        pm.Deterministic("ratio", beta / sd)
        ps.MultinomialProbit("y", X @ beta, sd**2 * np.eye(3) / 2, observed=Y)
    fit, found = troubled(model)
    assert found == {"not identified": {"beta[0]", "beta[1]", "sd"}}
    assert fit.params["beta"].isnull().all()
    clean = ps.fit_msl(choice_model(X, Y))
    assert_allclose(fit.params["ratio"], clean.params["beta"], rtol=1e-4)
    assert_allclose(fit.std_errors["ratio"], clean.std_errors["beta"], rtol=1e-3)


@pytest.mark.parametrize("size", [3, 4, 6])
def test_simulation_noise_does_not_identify_a_covariance_from_shares_alone(size):
    y = choice_data(size=size)[1]
    fit, found = troubled(choice_model(np.ones((len(y), 1, 1)) * np.eye(size)[:, 1:], y, "full"))
    assert not fit.converged
    assert "not identified" in found and "separation" not in found


def test_a_variable_that_only_enters_priors():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean", pm.Normal("hyper")), observed=[1.0, 2.0])
    fit, found = troubled(model)
    assert found == {"not identified": {"hyper"}}
    assert np.isnan(fit.params["hyper"])


@pytest.mark.parametrize("size", [2, 3])
def test_complete_separation(size):
    data = X[:, :size]
    fit, found = troubled(choice_model(data, (data @ [1, -0.5]).argmax(axis=1)))
    assert found["separation"] == {"beta[x0]", "beta[x1]"}
    assert not fit.converged and fit.std_errors["beta"].isnull().all()


@pytest.mark.parametrize("count", [1, 2, 8])
@pytest.mark.parametrize("structure", ["iid", "full"])
def test_a_rare_dummy_that_is_always_right_is_separation(count, structure):
    data, y = choice_data(seed=count, size=4)
    dummy = np.eye(4)[y] * (np.arange(len(y)) < count)[:, None]
    fit, found = troubled(choice_model(np.dstack([data, dummy]), y, structure))
    assert found == {"separation": {"beta[x2]"}}
    assert fit.std_errors["beta"].isnull().values.tolist() == [False, False, True]


def test_a_dummy_that_predicts_some_choices_perfectly():
    dummy = np.eye(3)[Y] * (np.arange(len(Y)) < 15)[:, None]
    fit, found = troubled(choice_model(np.dstack([X, dummy]), Y))
    assert found == {"separation": {"beta[x2]"}}
    rest = ps.fit_msl(choice_model(X[15:], Y[15:]))
    assert_allclose(fit.std_errors["beta"], [*rest.std_errors["beta"].values, np.nan], rtol=1e-3)


@pytest.mark.parametrize(("absent", "names"), [(2, {"beta[x3]"}), (0, {"beta[x2]", "beta[x3]"})])
def test_an_alternative_nobody_chose(absent, names):
    y = choose(np.random.default_rng(2), X @ [1, -0.5], np.eye(3) / 2, np.arange(3) != absent)
    fit, found = troubled(choice_model(np.dstack([X, CONSTANTS]), y))
    assert found == {"never chosen": {"y"}, "separation": names}
    assert f"Alternative {absent} " in fit.problems[0].message
    assert not fit.converged


@pytest.mark.parametrize("size", [3, 4])
def test_a_covariance_at_the_boundary(size):
    loadings = np.array([0, 1, -0.8, 0.4])[:size]
    data = choice_data(n=300, size=size, cov=np.outer(loadings, loadings))
    fit, found = troubled(choice_model(*data, "full"), penalty=0)
    assert "cov_chol[1]" in found["singular covariance"]
    assert not fit.converged and np.isnan(fit.std_errors["cov"][2, 2])


def test_a_variance_at_zero_leaves_the_other_errors_usable():
    y = 1 + 0.5 * np.random.default_rng(3).normal(size=100)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean"), pt.sqrt(1 + pm.HalfNormal("extra") ** 2), observed=y)
    fit, found = troubled(model)
    assert found == {"boundary": {"extra"}}
    assert fit.converged and fit.params["extra"] < 1e-3 and np.isnan(fit.std_errors["extra"])
    assert_allclose(fit.std_errors["mean"], 0.1, rtol=1e-4)


def test_a_search_cut_short_has_no_standard_errors():
    fit, found = troubled(choice_model(X, Y, "full"), max_iterations=2)
    assert set(found) == {"not converged"}
    assert not fit.converged and fit.std_errors["beta"].isnull().all()


def test_a_gradient_that_is_not_finite_at_the_start():
    with pm.Model():
        mean = pm.Normal("a") + pt.sqrt(pm.Normal("b")) * X[:, 0, 0]
        pm.Normal("y", mean, observed=X[:, 0, 0] * 2)
        with pytest.raises(ps.FitError, match=r"gradient is not finite at the start, in b\."):
            ps.fit_msl()
        assert_allclose(ps.fit_msl(start={"b": 1.0}).params["b"], 4, rtol=1e-5)


def test_a_likelihood_that_is_not_finite_at_the_start():
    with pm.Model():
        pm.Exponential("y", pm.HalfNormal("rate"), observed=[1.0, 2.0, -1.0])
        with pytest.raises(ps.FitError, match=r"'y' is not finite.*row 2.*rate"):
            ps.fit_msl()


def test_the_untouched_start_is_never_returned():
    with pytest.raises(ps.FitError, match=r"could not leave its start.*beta\[x0\]"):
        ps.fit_msl(choice_model(np.ones((len(Y), 3, 1)), Y))


def test_models_and_options_that_cannot_be_used():
    with pm.Model():
        with pytest.raises(ps.FitError, match="no free variables"):
            ps.fit_msl()
        mean = pm.Normal("mean")
        with pytest.raises(ps.FitError, match="no observed variables"):
            ps.fit_msl()
        pm.Normal("y", mean, observed=[1.0])
        for option, value in (("start", {"men": 1}), ("include", ["mu"]), ("max_iterations", 0)):
            with pytest.raises(ValueError, match=option):
                ps.fit_msl(**{option: value})
        pm.Normal("z", mean, observed=pm.Minibatch(np.zeros(9), batch_size=3), total_size=9)
        with pytest.raises(ps.FitError, match="Minibatch"):
            ps.fit_msl()
        pm.Bernoulli("switch", 0.5)
        with pytest.raises(ps.FitError, match=r"switch.*discrete"):
            ps.fit_msl()


def test_a_step_function_is_not_taken_for_a_constant():
    with pm.Model():
        mean = pm.Normal("mean")
        pm.Deterministic("positive", pm.math.switch(mean > 0, 1.0, 0.0))
        pm.Deterministic("one", pm.math.exp(mean) / pm.math.exp(mean))
        pm.Normal("y", mean, 1, observed=[2.0, 4.0])
        fit = ps.fit_msl()
    assert np.isnan(fit.std_errors["positive"]) and fit.std_errors["one"] == 0


@pytest.mark.parametrize("slope", [-0.1, 0, 1e-4])
def test_a_slope_on_its_bound_leaves_the_errors_of_the_model_without_it(slope):
    x, noise = np.random.default_rng(1).normal(1, 1, (2, 200))
    noise -= np.polyval(np.polyfit(x, noise, 1), x)
    y = 1 + slope * x + noise
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a") + pm.HalfNormal("b") * x, pm.HalfNormal("sd"), observed=y)
    fit, found = troubled(model)
    assert fit.converged and found == {"boundary": {"b"}} and 0 <= fit.params["b"] < 2e-4
    assert_allclose(fit.std_errors["a"], y.std() / np.sqrt(200), rtol=1e-3)


@pytest.mark.parametrize("counts", [(30, 70, 0), (0, 30, 70), (20, 0, 30, 0, 50)])
def test_an_empty_share_of_a_simplex_is_on_its_bound(counts):
    with pm.Model() as model:
        p = pm.Dirichlet("p", np.ones(len(counts)))
        pm.Categorical("y", p, observed=np.repeat(range(len(counts)), counts))
    fit, found = troubled(model)
    shares = np.divide(counts, 100)
    assert fit.converged and found == {"boundary": {f"p[{k}]" for k in np.flatnonzero(shares == 0)}}
    assert_allclose(fit.params["p"], shares, atol=1e-5)
    binomial = np.where(shares > 0, np.sqrt(shares * (1 - shares) / 100), np.nan)
    assert_allclose(fit.std_errors["p"], binomial, rtol=1e-3)
