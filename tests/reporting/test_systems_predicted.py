"""A system's predictions and effects, against closed forms and plain simulation."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from systems import FIVE, SELECTION, TRUTH, five, five_outcomes, selected

import pymc_simest as ps
from pymc_simest import Equation

DATA, COPIES = five(200), 2000


@pytest.fixture(scope="module")
def at_truth():
    """Return the model of FIVE, and its free variables at the truth."""
    model = ps.system_model(
        DATA, *FIVE, priors={k: partial(pm.Normal, mu=x) for k, x in TRUTH.items()}
    )
    return {"result": {k: np.array(x) for k, x in TRUTH.items()}, "model": model}


def simulated(**held):
    table = DATA[[*"xzw"]].iloc[np.tile(np.arange(len(DATA)), COPIES)]
    return five_outcomes(table, np.random.default_rng(1), held)


def agree(estimates, samples):
    samples = pd.DataFrame(samples).astype(float)
    assert (
        np.abs(estimates["estimate"].to_numpy() - samples.mean()) < 4 * samples.sem() + 1e-9
    ).all()


def columns(table):
    return pd.concat([table["b"], pd.get_dummies(table["o"]), table[[*"cyi"]]], axis=1) * 1.0


def test_shares_follow_the_whole_system(at_truth):
    table = simulated()
    agree(ps.shares(**at_truth), columns(table))
    agree(ps.shares(**at_truth, equation="c", kind="latent"), table["latent"])
    agree(ps.shares(**at_truth, kind="joint"), pd.get_dummies(3 * table["b"] + table["o"]))
    agree(ps.shares(**at_truth, equation="y", do={"c": 2, "b": True}), simulated(c=2, b=1)["y"])
    rows = ps.predict(**at_truth, equation="i", kind="selected")["estimate"].to_numpy()
    gaps = (table["i"] - rows[table.index])[table["b"] == 1]
    assert abs(gaps.mean()) < 4 * gaps.sem()


def test_treatment_effects_pass_through_later_outcomes(at_truth):
    effects = (columns(simulated(b=1)) - columns(simulated(b=0)))[[0, 1, 2, "y"]]
    agree(ps.treatment_effect(treatment="b", **at_truth), effects)
    table = simulated()
    own = effects[(table["b"] == 1) & (DATA["b"] == 1).to_numpy()[table.index]].groupby(level=0)
    found = ps.treatment_effect(treatment="b", among="treated", **at_truth)["estimate"].to_numpy()
    error = np.linalg.norm(own.sem(), axis=0) / len(own)
    assert (np.abs(found - own.mean().mean()) < 4 * error + 1e-9).all()
    assert_allclose(ps.treatment_effect(treatment="c", **at_truth)["estimate"], TRUTH["beta"][10])


def test_effects_are_the_slopes_of_the_shares(at_truth):
    effects = ps.marginal_effects(**at_truth)["estimate"]
    up, down = (ps.shares(data=DATA.assign(w=DATA["w"] + x), **at_truth) for x in (1e-4, -1e-4))
    slopes = (up - down)["estimate"] / 2e-4
    assert_allclose(effects["w"], slopes[slopes != 0], rtol=1e-5)
    assert list(effects.index.unique("variable")) == [*"xzwbc"]


def test_selection_has_the_textbook_s_means_and_effects():
    fit = ps.fit_msl(ps.system_model(data := selected(), *SELECTION))
    (a, b, c, d, e), [sd], [rho] = (fit.params[x].values for x in ("beta", "sigma", "rho"))
    index = a + b * data["x"] + c * data["z"]
    mills = stats.norm.pdf(index) / stats.norm.cdf(index)
    table = ps.predict(fit, data[["x", "z"]], equation="y", kind="selected")
    assert_allclose(table["estimate"], d + e * data["x"] + rho * sd * mills)
    effects = ps.marginal_effects(fit, equation="y", kind="selected")["estimate"]
    assert_allclose(
        effects, [e, 0] - rho * sd * np.mean(mills * (mills + index)) * np.r_[b, c], 1e-5
    )
    plain = ps.marginal_effects(fit, equation="y")
    assert_allclose(plain.iloc[0, :2], fit.table().loc["beta[y: x]"].iloc[:2], rtol=1e-5)
    assert_allclose(ps.evaluate(fit, data)["loglik"], fit.loglik)


def test_a_switch_of_regime_is_a_treatment():
    data = selected(300).fillna({"y": selected(300, 0.3)["x"] + np.cos(np.arange(300))})
    regimes = [Equation("y ~ x", "continuous", where=f"s == {k}") for k in (0, 1)]
    with pytest.warns(ps.FitWarning, match="No row has both"):
        fit = ps.fit_msl(ps.system_model(data, SELECTION[0], *regimes), n_starts=1)
    beta, covariances = (
        fit.params["beta"].values,
        fit.params["rho"].values * fit.params["sigma"].values,
    )
    gains = beta[5] - beta[3] + (beta[6] - beta[4]) * data["x"]
    assert_allclose(ps.treatment_effect(fit, "s")["estimate"], gains.mean())
    index = beta[0] + beta[1] * data["x"] + beta[2] * data["z"]
    gains += np.diff(covariances) * stats.norm.pdf(index) / stats.norm.cdf(index)
    found = ps.treatment_effect(fit, "s", among="treated")
    assert_allclose(found["estimate"], gains[data["s"] == 1].mean())


def test_a_nonlinear_term_is_integrated_with_a_stated_error():
    equations = Equation("latent ~ w", "continuous"), Equation("y ~ I(latent**2)", "continuous")
    fit = ps.fit_msl(ps.system_model(DATA, *equations), n_starts=1)
    (a, b, c, d), sd = fit.params["beta"].values, fit.params["sigma"].values[0]
    [[estimate, error, noise, *_]] = ps.shares(fit, equation="y").to_numpy()
    assert 0 < noise < 0.05 * error
    assert abs(estimate - c - d * np.mean((a + b * DATA["w"]) ** 2 + sd**2)) < 5 * noise


def test_a_threshold_in_a_censored_outcome_selects():
    equations = FIVE[2], Equation("y ~ x", "continuous", where="c > 0")
    fit = ps.fit_msl(ps.system_model(DATA, *equations), n_starts=1)
    beta, sd, [rho] = (fit.params[x].values for x in ("beta", "sigma", "rho"))
    index = (beta[0] + beta[1] * DATA["x"] + beta[2] * DATA["w"]) / sd[0]
    mean = (
        beta[3] + beta[4] * DATA["x"] + rho * sd[1] * stats.norm.pdf(index) / stats.norm.cdf(index)
    )
    assert_allclose(ps.predict(fit, equation="y", kind="selected")["estimate"], mean)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"equation": "q"}, "Name an equation"),
        ({"kind": "mean"}, "kind must be"),
        ({"kind": "joint", "equation": "y"}, "binary or ordinal"),
        ({"equation": "b", "do": {"b": 1}}, "holds an outcome"),
        ({"do": {"o": 7}}, "must be one of"),
        ({"conditional": True}, "kind='selected'"),
    ],
)
def test_a_bad_question_is_named(at_truth, options, message):
    with pytest.raises(ValueError, match=message):
        ps.predict(**at_truth, **options)
