"""Predictions on whole units, for new alternatives, and with their own simulation error."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from frames_data import TRAVEL, travel, widened
from helpers import independent_logp
from numpy.testing import assert_allclose
from pymc.model.transform.optimization import freeze_dims_and_data
from scipy import special

import pymc_simest as ps
from pymc_simest._compat import group_of

PANEL = pd.DataFrame(
    {"i": np.arange(12) // 3, "t": np.arange(12) % 3 + 2001, "x": np.linspace(-1, 1, 12)}
)
PANEL["y"] = np.arange(12) % 2
SDS = np.array([1.0, 2.0, 3.0])


def panel(cov):
    return ps.panel_model(
        PANEL, "y ~ x", unit="i", time="t", family="probit", priors={"corr": lambda name, dims: cov}
    )


def test_each_period_has_its_own_variance():
    model, point = panel(np.diag(SDS**2)), {"beta": [0.2, 1.0]}
    for data in (
        None,
        PANEL[::-1],
        PANEL[4:6].assign(i=99),
        PANEL.drop(columns="i"),
        pd.concat([PANEL] * 2),
    ):
        rows = PANEL if data is None else data
        expected = special.ndtr((0.2 + rows["x"]) / SDS[rows["t"] - 2001])
        assert_allclose(ps.predict(point, data, model=model)["estimate"], expected)
    for data in (PANEL.assign(t=PANEL["t"] + 1), PANEL.drop(columns="t")[2:]):
        with pytest.raises(ValueError, match=r"Row [02] has no 't'.*one of 2001, 2002, 2003"):
            ps.predict(point, data, model=model)
        stationary = ps.predict(point, data, model=panel(np.eye(3) * 4))["estimate"]
        assert_allclose(stationary, special.ndtr((0.2 + data["x"]) / 2))


def test_each_unit_has_its_own_variance():
    sds, point = np.arange(1.0, 5), {"beta": [0.2, 1.0]}
    model = panel(sds[:, None, None] ** 2 * np.eye(3))
    for data in (None, PANEL[:4:-1]):
        rows = PANEL if data is None else data
        expected = special.ndtr((0.2 + rows["x"]) / sds[rows["i"]])
        assert_allclose(ps.predict(point, data, model=model)["estimate"], expected)
    with pytest.raises(ValueError, match="differ by unit"):
        ps.predict(point, PANEL.assign(i=PANEL["i"] + 1), model=model)


def test_a_multiperiod_probit_takes_each_periods_block():
    data = PANEL.merge(pd.DataFrame({"a": [0, 1]}), how="cross")
    data = data.assign(x=data["x"] * data["a"] + data["a"], y=data["y"] == data["a"])
    priors = {"cov": lambda name, dims: np.diag(np.repeat(SDS**2 / 2, 2))}
    model = ps.choice_model(data, "y ~ x | 0", alternative="a", unit="i", time="t", priors=priors)
    found = ps.predict({"beta": [1.0]}, model=model)["estimate"].xs(1, level="alternative")
    assert_allclose(found, special.ndtr((PANEL["x"] + 1) / SDS[PANEL["t"] - 2001]), atol=1e-7)


ONE = TRAVEL[:4]
EXPRESS = pd.concat([ONE, ONE[1:2].assign(mode="express", wait=10)])
GENERIC = "choice ~ gcost + wait | 0"


def test_a_scenario_may_add_a_product():
    beta = np.array([-0.01, -0.02])
    mu = EXPRESS[["gcost", "wait"]].to_numpy() @ beta
    z, weights = special.roots_hermitenorm(60)
    spread = special.softmax(mu + 0.02 * z[:, None] * EXPRESS["wait"].to_numpy(), axis=1)
    for options, point, expected in (
        ({"family": "logit"}, {"beta": beta}, special.softmax(mu)),
        (
            {"structure": "iid"},
            {"beta": beta},
            np.exp([independent_logp(mu, [0.5**0.5] * 5, j) for j in range(5)]),
        ),
        (
            {"random": ["wait"]},
            {"beta": beta[:1], "mean": beta[1:], "sd": [0.02]},
            weights @ spread / weights.sum(),
        ),
    ):
        found = ps.shares(point, EXPRESS, model=travel(formula=GENERIC, **options))
        assert found.index[-1] == "express"
        assert (abs(found["estimate"] - expected) < 5 * found["simulation_error"] + 1e-9).all()
    model = ps.choice_model(wide := widened(), GENERIC, family="logit")
    more = wide[:1].assign(**{"gcost.express": ONE["gcost"][1], "wait.express": 10})
    assert_allclose(
        ps.shares({"beta": beta}, more, model=model)["estimate"][EXPRESS["mode"]],
        special.softmax(mu),
    )


@pytest.mark.parametrize(
    ("formula", "options", "reason"),
    [
        ("choice ~ gcost", {"family": "logit"}, "constant: train"),
        ("choice ~ gcost | 0 | wait", {"family": "logit"}, "wait: air"),
        ("choice ~ gcost + mode | 0", {"family": "logit"}, "mode="),
        (GENERIC, {"structure": "diagonal"}, "not interchangeable"),
    ],
)
def test_a_product_that_would_need_its_own_parameter_is_refused(formula, options, reason):
    with pytest.raises(ValueError, match=f"'express' in row 4.*{reason}"):
        ps.shares({}, EXPRESS, model=travel(formula=formula, **options))


def test_a_misspelt_label_is_no_new_product():
    with pytest.raises(ValueError, match="Did you mean 'bus'"):
        ps.shares({}, ONE.replace("bus", "Bus "), model=travel(formula=GENERIC, family="logit"))


@pytest.fixture(scope="module")
def mixed():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"i": np.arange(3600) // 24, "case": np.arange(3600) // 3, "a": np.arange(3600) % 3}
    )
    data[["p", "q", "r"]] = X = rng.normal(size=(3600, 3))
    utility = (X * (1 + 2 * rng.normal(size=(150, 3)))[data["i"]]).sum(axis=1) + rng.gumbel(
        size=3600
    )
    data["y"] = utility == pd.Series(utility).groupby(data["case"]).transform("max")
    model = ps.choice_model(
        data, "y ~ p + q + r | 0", case="case", alternative="a", unit="i", random=list("pqr")
    )
    return data, model, ps.fit_msl(model)


def by_quadrature(params, data):
    z, weights = special.roots_hermitenorm(70)
    grid = np.stack(np.meshgrid(z, z, z), axis=-1).reshape(-1, 3)
    weights = np.einsum("i,j,k", weights, weights, weights).ravel() / weights.sum() ** 3
    grid, weights = grid[weights > 1e-12], weights[weights > 1e-12]
    beta = np.asarray(params["mean"]) + np.asarray(params["sd"]) * grid
    return (
        special.softmax(data[["p", "q", "r"]].to_numpy().reshape(-1, 3, 3) @ beta.T, axis=1)
        @ weights
    ).ravel()


@pytest.mark.study
def test_the_predictions_own_error_is_calibrated(mixed):
    data, model, fit = mixed
    point, scores = dict(fit.params), []
    for case in range(40):
        market = data[data["case"] == case]
        found = ps.shares(point, market, model=model, draws=64)
        scores.append(
            (found["estimate"] - by_quadrature(point, market)) / found["simulation_error"]
        )
    # These are Student's t with 7 degrees of freedom, whose median size is 0.71.
    assert 0.45 < np.median(np.abs(scores)) < 1.05


def test_draws_are_raised_to_the_tolerance_or_there_is_a_warning(mixed):
    data, _, fit = mixed
    rows, own = data[:300], {}
    expected = by_quadrature(fit.params, rows)
    for tolerance in (None, 0.01):
        table = ps.predict(fit, rows, simulation_tolerance=tolerance)
        own[tolerance] = (abs(table["estimate"] - expected) / table["std_error"].clip(1e-3)).max()
    assert own[0.01] < 0.03 < own[None]
    with pytest.warns(ps.FitWarning, match="With 8 draws, the prediction's own simulation error"):
        crude = ps.shares(fit, data[:3], draws=8)
    assert (crude["simulation_error"] > 5 * ps.shares(fit, data[:3])["simulation_error"]).all()


def test_a_posteriors_mean_does_not_keep_the_error_of_one_set_of_draws(mixed):
    data, model, fit = mixed
    draws = fit.to_idata(25, chains=4)
    accurate = ps.shares(draws, data[:3], model=model)
    crude = ps.shares(draws, data[:3], model=model, draws=1024)
    shared = ps.shares(draws, data[:3], model=model, draws=1024, simulation_tolerance=None)
    assert (abs(crude["estimate"] - accurate["estimate"]) < 0.05 * accurate["std_error"]).all()
    assert_allclose(crude["std_error"], accurate["std_error"], rtol=0.05)
    assert (crude["simulation_error"] <= shared["simulation_error"]).all()


def test_labels_that_are_not_on_offer_change_no_prediction(mixed):
    data, model, fit = mixed
    labelled = data.assign(a=data["a"] + 3 * (data["case"] % 20))
    other = ps.choice_model(
        labelled, "y ~ p + q + r | 0", case="case", alternative="a", unit="i", random=list("pqr")
    )
    ours, theirs = (ps.predict(dict(fit.params), model=x)["estimate"] for x in (model, other))
    assert_allclose(ours, theirs)


def test_a_free_alternative_does_not_dilute_the_willingness_to_pay():
    data = TRAVEL.assign(vcost=TRAVEL["vcost"] * TRAVEL["mode"].isin(["air", "train"]))
    model = travel(data, "choice ~ wait | 0 | vcost", family="logit")
    assert_allclose(
        ps.willingness_to_pay({"beta": [-0.1, -0.4, -0.6]}, "vcost", model=model)["estimate"], -0.2
    )


@pytest.mark.parametrize("named", [True, False])
def test_coefficients_may_be_any_expression(named):
    def scaled(name, dims):
        beta = 0.1 * pm.Normal("z", dims=dims)
        return pm.Deterministic(name, beta, dims=dims) if named else beta

    fits = (ps.fit_msl(travel(family="logit", priors=x)) for x in ({"beta": scaled}, {}))
    assert_allclose(*(ps.willingness_to_pay(x, "gcost") for x in fits), rtol=1e-3)


def test_wide_scenarios_drop_and_add_only_what_they_say():
    model, point = (
        ps.choice_model(wide := widened(), GENERIC, family="logit"),
        {"beta": [-0.01, -0.02]},
    )
    without = ps.shares(point, wide.drop(columns=["gcost.bus", "wait.bus"]), model=model)[
        "estimate"
    ]
    expected = ps.shares(
        point, TRAVEL[TRAVEL["mode"] != "bus"], model=travel(formula=GENERIC, family="logit")
    )
    assert_allclose(without, expected["estimate"][without.index])
    assert len(ps.shares(point, wide.assign(gcost_old=1, wait_old=1), model=model)) == 4
    with pytest.warns(ps.FitWarning, match=r"columns for \['new'\] were left out"):
        ps.shares(point, wide.assign(**{"gcost.new": 1}), model=model)


def test_nonlinear_terms_at_a_cost_of_zero():
    model = travel(formula="choice ~ gcost + log(wait + 1) | 0", family="logit")
    slope = -2 * np.mean(1 / (TRAVEL["wait"][TRAVEL["mode"] != "car"] + 1))
    assert_allclose(
        ps.willingness_to_pay({"beta": [-1, -2]}, "wait", model=model)["estimate"],
        1 / slope,
        rtol=1e-6,
    )
    ours, shifted = (
        ps.marginal_effects(
            {"beta": beta}, "wait", model=travel(formula=f"choice ~ wait + {x} | 0", family="logit")
        )
        for x, beta in (("I(wait**2)", [-0.05, 1e-4]), ("I((wait - 1) ** 2)", [-0.0498, 1e-4]))
    )
    assert_allclose(ours["estimate"], shifted["estimate"], rtol=1e-4)


def test_predictions_take_any_slice_of_a_posterior_and_prior_draws():
    model = travel(family="logit")
    trace = ps.fit_msl(model).to_idata(20, chains=2)
    draws = group_of(trace, "posterior")

    def by_hand(beta):
        beta = beta.transpose(..., "term").values.reshape(-1, 8)
        return special.softmax(model["X"].get_value() @ beta.T, axis=1).mean(axis=(0, 2))

    prior = pm.sample_prior_predictive(10, model=model, random_seed=0)
    for result, beta in (
        (az.extract(trace, keep_dataset=True), draws["beta"]),
        (az.extract(trace, var_names="beta"), draws["beta"]),
        (trace.sel(chain=1), draws["beta"][1]),
        (draws.stack(point=("chain", "draw")), draws["beta"]),
        (draws.isel(draw=3), draws["beta"][:, 3]),
        (draws.isel(chain=0, draw=3), draws["beta"][0, 3]),
        (prior, prior.prior["beta"]),
    ):
        assert_allclose(ps.shares(result, model=model)["estimate"], by_hand(beta))
    frozen = freeze_dims_and_data(model)
    assert_allclose(
        ps.shares(trace, TRAVEL[:40], model=frozen), ps.shares(trace, TRAVEL[:40], model=model)
    )
