"""Predictions and effects, against differences, statsmodels and simulation."""

from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from frames_data import EPILEPSY, MODES, TRAVEL, epilepsy, put, tasks, travel, widened
from numpy.testing import assert_allclose
from scipy import stats

import pymc_simest as ps

FORMULA = "choice ~ log(gcost) + wait + wait:income | income"


@pytest.fixture(scope="module")
def fit():
    return ps.fit_msl(travel(formula=FORMULA))


def test_probabilities_sum_to_one_and_shares_are_their_means(fit):
    table = ps.predict(fit)
    assert_allclose(table["estimate"].groupby("individual").sum(), 1, rtol=1e-12)
    assert (
        (table["lower"] > 0) & (table["lower"] < table["estimate"]) & (table["upper"] < 1)
    ).all()
    assert_allclose(
        table["estimate"].groupby("alternative").mean()[MODES], ps.shares(fit)["estimate"]
    )
    chosen = table["estimate"].to_numpy()[TRAVEL["choice"] == "yes"]
    assert abs(np.log(chosen).sum() - fit.loglik) < 0.01
    extreme = ps.predict(fit, TRAVEL[:8].drop(columns="choice").assign(wait=[1e5, 0, 0, 0] * 2))
    assert (extreme["estimate"] > 0).all() and np.isfinite(extreme).all(axis=None)


def differences(fit, data, column, where, relative=False):
    point, model = dict(fit.params), fit._inference.quantities.flat.model
    step = 1e-4 * where * (data[column] if relative else 1)
    on, back, here = (
        ps.shares(point, data.assign(**{column: data[column] + k * step}), model=model)["estimate"]
        for k in (1, -1, 0)
    )
    return (on - back) / 2e-4 / (here if relative else 1)


def test_effects_match_differences_of_the_predictions(fit):
    effects, elasticities = (
        f(fit)["estimate"].sort_index() for f in (ps.marginal_effects, ps.elasticities)
    )
    for column, label in (("gcost", "air"), ("wait", "car"), ("income", "all")):
        where = (TRAVEL["mode"] == label) | (label == "all")
        for table, relative in ((effects, False), (elasticities, True)):
            expected = differences(fit, TRAVEL, column, where, relative)
            assert_allclose(table[column, label][MODES], expected, rtol=1e-5, atol=1e-10)


def test_two_alternatives_match_the_probit_of_statsmodels():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(500, 3)), columns=["price.a", "price.b", "age"])
    data["owner"] = rng.random(500) < 0.4
    gap = data["price.b"] - data["price.a"]
    data["y"] = np.where(0.3 - gap + data["age"] + data["owner"] > rng.normal(size=500), "b", "a")
    fit = ps.fit_msl(ps.choice_model(data, "y ~ price | age + owner", structure="iid"))
    peer = sm.Probit(data["y"] == "b", np.c_[np.ones(500), gap, data["age"], data["owner"]]).fit(
        disp=0
    )
    ours = ps.marginal_effects(fit).xs("b", level="alternative").iloc[1:]
    theirs = peer.get_margeff(dummy=True)
    assert_allclose(
        ours[["estimate", "std_error"]].T, [theirs.margeff, theirs.margeff_se], rtol=1e-4
    )
    table = ps.predict(fit).xs("b", level="alternative")
    assert_allclose(table["estimate"], peer.predict(), atol=1e-6)
    assert_allclose(table["std_error"], peer.get_prediction().se, atol=1e-6)


def test_diversion_and_willingness_to_pay():
    fit = ps.fit_msl(travel())
    lost, before = ps.diversion(fit, "air")["estimate"], ps.shares(fit)["estimate"]
    after = ps.shares(fit, TRAVEL[TRAVEL["mode"] != "air"])["estimate"]
    assert_allclose(lost, ((after - before) / before["air"])[1:], rtol=1e-9)
    expected = fit.delta(lambda p: -p["beta"][1] / p["beta"][0])
    assert_allclose(
        ps.willingness_to_pay(fit, "gcost").loc["wait"],
        expected[ps.shares(fit).columns].iloc[0],
        rtol=1e-3,
    )


def test_a_posterior_gives_the_same_tables(fit):
    model, idata = fit._inference.quantities.flat.model, fit.to_idata(50)
    ours, draws = ps.shares(fit), ps.shares(idata, model=model)
    assert (
        abs(draws["estimate"] - ours["estimate"])
        < 4 * draws["simulation_error"] + 0.2 * ours["std_error"]
    ).all()
    each = [
        ps.shares(dict(idata.posterior.isel(chain=0, draw=k).data_vars), model=model)["estimate"]
        for k in (0, 49)
    ]
    assert_allclose(
        ps.shares(idata.isel(chain=[0]), model=model, max_samples=2)["std_error"],
        np.std(each, axis=0, ddof=1),
    )
    for f, argument in (
        (ps.willingness_to_pay, "gcost"),
        (ps.elasticities, "gcost"),
        (ps.diversion, "bus"),
    ):
        a, b = f(fit, argument), f(idata, argument, model=model, max_samples=40)
        assert (
            a.index.equals(b.index)
            and ((b["lower"] < a["estimate"]) & (a["estimate"] < b["upper"])).all()
        )


def logit():
    data = tasks().assign(cheap=lambda d: -d["price"])
    random = {"quality": "normal", "cheap": "lognormal"}
    model = ps.choice_model(
        data,
        "y ~ quality + cheap",
        alternative="item",
        unit="person",
        case="task",
        random=random,
        structure="full",
    )
    point = {"beta": [0.5, -0.5], "mean": [1, 0], "sd": [1, 0.5], "corr_partial_unit": [0.8]}
    return model, point, data, "cheap", data["item"] == 1


def multiperiod():
    data = tasks()
    model = ps.choice_model(
        data, "y ~ quality", alternative="item", unit="person", time="task", serial="effect"
    )
    point = {
        "beta": [1, 0.5, -0.5],
        "cov_within_chol": [0.5, 1],
        "cov_effect_sd": [1, 2],
        "cov_effect_partial_unit": [0.3],
    }
    return model, point, data, "quality", data["item"] == 1


def counts():
    point = {"beta": [1, 0.5, 0.2], "sigma_u": 0.5, "rho": 0.6, "sigma_e": 0.4}
    model = epilepsy(formula="y ~ lbase + I(lbase**2)", structure="effect+ar1", exposure="age")
    return model, point, EPILEPSY, "lbase", True


def ordinal():
    data = EPILEPSY.assign(y=np.digitize(EPILEPSY["y"], [2, 6]))
    point = {"beta": [0.7], "cutpoints_first": -0.5, "cutpoints_gaps": [1.0], "corr_rho_unit": 0.7}
    return epilepsy(data, "y ~ lbase", family="ordinal"), point, data, "lbase", True


@pytest.mark.parametrize("family", [logit, multiperiod, counts, ordinal])
def test_each_family_predicts_its_own_draws_and_has_exact_effects(family):
    model, point, data, column, where = family()
    [rv] = pm.do(model, {k: np.array(x, float) for k, x in point.items()}).observed_RVs
    draws = pm.draw(rv, 150, random_seed=0)[:, model["present"].get_value() > 0]
    means = (
        draws.mean(axis=1)[:, None]
        if family is counts
        else (draws[..., None] == range(3)).mean(axis=1)
    )
    assert (
        abs(ps.shares(point, model=model)["estimate"] - means.mean(axis=0)) < 4 * stats.sem(means)
    ).all()
    on, back = (
        ps.shares(point, data.assign(**{column: data[column] + h * where}), model=model)
        for h in (1e-4, -1e-4)
    )
    effects = ps.marginal_effects(point, column, model=model)["estimate"]
    assert_allclose(
        effects if where is True else effects.xs(1, level="changed"),
        (on - back)["estimate"] / 2e-4,
        rtol=1e-5,
    )


def test_a_spline_has_slopes_at_its_ends_and_a_threshold_has_none():
    point = {"beta": [1, 0.3, 0.6, 0.9], "sigma_u": 0.5}
    model = epilepsy(formula="y ~ bs(age, df=3)")  # these coefficients make it a line
    slope = ps.marginal_effects(point, model=model)["estimate"].item()
    assert_allclose(
        slope, ps.shares(point, model=model)["estimate"] * 0.9 / np.ptp(EPILEPSY["age"]), rtol=1e-5
    )
    with pytest.raises(ValueError, match="A term jumps"):
        ps.marginal_effects(point, model=epilepsy(formula="y ~ lbase + age + I(age >= 30)"))


def test_an_attribute_on_a_threshold_is_found_in_its_own_row():
    data = put(TRAVEL, "wait", 22, 120)  # neither the first row of its case nor the last
    model = travel(data, "choice ~ wait + I(wait >= 120) | 0", family="logit")
    with pytest.raises(ValueError, match="value of 'wait' in row 22"):
        ps.marginal_effects({"beta": [-0.01, 1.0]}, model=model)


def test_a_kink_in_the_data_is_named_and_gets_the_mean_of_its_slopes():
    fit = ps.fit_msl(travel(formula="choice ~ wait + np.maximum(wait - 35, 0)", family="logit"))
    on_kink = TRAVEL.index[TRAVEL["wait"] == 35]
    with pytest.warns(ps.FitWarning, match=rf"kink .* row {on_kink[0]} \({len(on_kink)} such"):
        effects = ps.marginal_effects(fit, "wait")["estimate"].sort_index()
    expected = differences(fit, TRAVEL, "wait", TRAVEL["mode"] == "bus")
    assert_allclose(effects["wait", "bus"][MODES], expected, rtol=1e-4)


def test_a_logarithm_has_its_elasticity_over_many_orders_of_magnitude():
    size = np.exp(np.random.default_rng(0).normal(0, 10, len(TRAVEL)))
    model = travel(TRAVEL.assign(size=size), "choice ~ log(size) | 0", family="logit")
    found = ps.elasticities({"beta": [0.1]}, model=model)["estimate"]["size", "air", "air"]
    air = (size**0.1)[::4] / (size**0.1).reshape(-1, 4).sum(axis=1)
    assert_allclose(found, 0.1 * air @ (1 - air) / air.sum(), rtol=1e-7)


@pytest.mark.parametrize(
    ("formula", "column"),
    [
        ("choice ~ wait + I(gcost > np.median(gcost))", "gcost"),
        ("choice ~ wait + I(gcost > np.mean(gcost))", "gcost"),
        ("choice ~ wait + gcost:I(income > np.median(income))", "income"),
        ("choice ~ wait + np.minimum(gcost, np.quantile(gcost, 0.9) + 50)", "gcost"),
        ("choice ~ wait | C(income > np.median(income))", "income"),
    ],
)
def test_a_split_at_a_statistic_is_fitted_but_not_moved_by_other_data(formula, column):
    fit = ps.fit_msl(travel(formula=formula, family="logit"))
    assert np.isfinite(ps.elasticities(fit, "wait")).all(axis=None)
    with pytest.raises(ValueError, match=f"{column}.*depends on other rows"):
        ps.predict(fit, TRAVEL.query("income < 20"))
    with pytest.raises(ValueError, match="depends on other rows"):
        ps.marginal_effects(fit, column)


def test_a_cap_that_the_fitted_rows_never_reach_is_not_moved_by_other_data():
    model = epilepsy(formula="y ~ np.minimum(period, 2 * np.median(period))")
    few = EPILEPSY.query("period == 1 or (period == 4 and subject == 1)")
    with pytest.raises(ValueError, match="depends on other rows"):
        ps.predict({"beta": [1.0, 0.1], "sigma_u": 0.5}, few, model=model)


def test_a_dummy_for_one_value_jumps():
    model = travel(formula="choice ~ wait + I(wait == 35) | 0", family="logit")
    with pytest.raises(ValueError, match="A term jumps"):
        ps.marginal_effects({"beta": [-0.01, 1.0]}, model=model)


SKEWED = np.exp(np.random.default_rng(0).normal(0, 3, 200))
AWKWARD = {  # a column, and a term's values and slopes
    "log(x)": (SKEWED, np.log, np.reciprocal),
    "I(x - 1980)": (1977.0 + np.arange(200) % 8, lambda x: x - 1980, np.ones_like),
    "log1p(x)": (3e3 * SKEWED * (np.arange(200) % 3 > 0), np.log1p, lambda x: 1 / (1 + x)),
    "I(1e7 * x)": (np.linspace(-3e-7, 3e-7, 200), lambda x: 1e7 * x, lambda x: 1e7),
    "I(x / 1e10)": (np.linspace(1e10, 3e10, 200), lambda x: x / 1e10, lambda x: 1e-10),
}


@pytest.mark.parametrize("n_rows", [200, 1])
@pytest.mark.parametrize("term", AWKWARD)
def test_a_systems_effects_hold_on_any_scale(term, n_rows):
    x, value, slope = AWKWARD[term]
    data = pd.DataFrame({"x": x, "y": np.arange(200) % 5 < 2})
    model = ps.system_model(data, ps.Equation(f"y ~ {term}", "binary"))
    data, x = data[-n_rows:], x[-n_rows:]
    index = 0.3 * value(x) - 0.2
    effects = 0.3 * stats.norm.pdf(index) * slope(x)
    elasticity = effects @ x / stats.norm.cdf(index).sum()
    for answer, expected in ((ps.marginal_effects, effects.mean()), (ps.elasticities, elasticity)):
        found = answer({"beta": [-0.2, 0.3]}, "x", data, model=model)["estimate"].iloc[-1]
        assert_allclose(found, expected, rtol=2e-5)


def test_new_data_are_checked(fit):
    with pytest.raises(ValueError, match="unknown alternative 'boat' in row 2"):
        ps.predict(fit, put(TRAVEL, "mode", 2, "boat"))
    with pytest.raises(KeyError, match="'income'"):
        ps.predict(fit, TRAVEL.drop(columns="income"))
    with pytest.raises(ValueError, match="other terms"):
        ps.shares(fit, model=travel(formula="choice ~ gcost + wait + travel | income"))
    with pytest.raises(ValueError, match="other terms"):
        ps.shares(fit.to_idata(2), model=travel(formula=FORMULA, base="car"))
    with pytest.raises(ValueError, match="same rows"):
        ps.shares(fit, model=travel(TRAVEL[:400], FORMULA))
    with pytest.raises(ValueError, match="'income' differs"):
        ps.shares(fit, put(TRAVEL, "income", 2, 1))
    model = ps.choice_model(
        wide := widened().reset_index(drop=True), "choice ~ gcost", structure="iid"
    )
    own = ps.fit_msl(model)
    assert_allclose(
        ps.predict(own)["estimate"][:8], ps.predict(own, wide[:2])["estimate"], atol=1e-3
    )
    pm.set_data({"X": 2 * model["X"].get_value()}, model=model)
    with pytest.raises(ValueError, match="set_data"):
        ps.shares(own)


def test_the_plots_show_their_tables(fit):
    table = ps.elasticities(fit, ["gcost", "income"])
    effects = ps.plot_effects(table)
    assert_allclose(effects.axes[0].collections[1].get_offsets()[:, 0], table["estimate"]["gcost"])
    cov = fit.params["cov"].values
    assert_allclose(
        ps.plot_correlation(fit).axes[0].images[0].get_array()[0, 1], cov[1, 2] / cov[2, 2] ** 0.5
    )
    x, y = ps.plot_calibration(fit, bins=7).axes[0].lines[0].get_data()
    assert np.isclose(np.mean(y), 58 / 210) and (abs(x - y) < 0.2).all()
    errors = ps.plot_simulation_error(travel(structure="iid"), (4, 64)).axes[0].lines[0].get_ydata()
    assert errors[1] < errors[0] / 4
    plt.close("all")


@dataclass(frozen=True, kw_only=True)
class Scaled(ps.families.Logit):
    """A logit whose utilities shrink with the mean cost of all that a case offers."""

    name = "scaled"

    def extra_data(self, rows):
        return {"scale": rows.table["gcost"].groupby(rows.cell).mean().to_numpy() / 100}

    def build(self, builder):
        return {"mu": builder.linear_index() / builder.data["scale"][:, None]}


def test_effects_follow_a_familys_own_data_across_alternatives():
    fit = ps.fit_msl(travel(formula="choice ~ gcost + wait", family=Scaled()))
    effects = ps.marginal_effects(fit, "gcost")["estimate"].sort_index()
    for mode in MODES:
        expected = differences(fit, TRAVEL, "gcost", TRAVEL["mode"] == mode)
        assert_allclose(effects["gcost", mode][MODES], expected, rtol=1e-5)
