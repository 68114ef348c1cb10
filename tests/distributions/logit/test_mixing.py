"""Mixing distributions, traits in the means and WTP space, against quadrature and known truths."""

import logits
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_simest as ps
from pymc_simest.optimize.differences import jacobian

X, Y = logits.arrays(logits.panel(lambda rng, age: (-1, 0.5, 0.3), 5, 4))
X = X[..., :2]
SHAPES = {
    "normal": lambda m, s, u: m + s * u,
    "lognormal": lambda m, s, u: np.exp(m + s * u),
    "censored": lambda m, s, u: np.maximum(m + s * u, 0),
    "uniform": lambda m, s, u: stats.uniform(m - s, 2 * s).ppf(stats.norm.cdf(u)),
    "triangular": lambda m, s, u: stats.triang(0.5, m - s, 2 * s).ppf(stats.norm.cdf(u)),
}


def logp_of(theta, kind, cost, draws):
    corr = np.eye(2) + theta[4] * (1 - np.eye(2))
    options = {
        "mixing": ["lognormal", kind],
        "cost": cost,
        "simulator": ps.LaplaceImportance(draws),
    }
    dist = ps.MixedLogit.dist(
        X, theta[:2], theta[2:4], corr=corr, mu=theta[5] * X[..., 1] ** 2, **options
    )
    return pm.logp(dist, Y)


THETA = np.array([-0.4, 0.3, 0.5, 0.9, 0.4, 0.2])


@pytest.mark.parametrize("cost", [None, 0])
@pytest.mark.parametrize("kind", SHAPES)
def test_the_likelihood_matches_quadrature_and_its_gradient_differences(kind, cost):
    z, weight = logits.normal_grid(201, 2)
    first = np.exp(-0.4 + 0.5 * z[:, 0])
    second = SHAPES[kind](0.3, 0.9, z @ [0.4, np.sqrt(0.84)])
    beta = np.column_stack([first, second, np.full(len(z), 0.2)])
    if cost == 0:
        beta = first[:, None] * np.column_stack([-np.ones(len(z)), beta[:, 1:]])
    exact = np.log(weight @ logits.likelihoods(np.concatenate([X, X[..., 1:] ** 2], -1), Y, beta))
    assert_allclose(logp_of(THETA, kind, cost, 2**14).eval(), exact, atol=5e-4)

    theta = pt.dvector(shape=(6,))
    total = logp_of(theta, kind, cost, 8).sum()  # on so few draws the proposal's motion matters
    function = pytensor.function([theta], [total, pytensor.grad(total, theta)])
    assert_allclose(
        function(THETA)[1], jacobian(lambda x: function(x)[0], THETA, 1e-6), rtol=1e-5, atol=1e-7
    )


@pytest.mark.parametrize("kind", SHAPES)
def test_each_persons_coefficient_matches_quadrature(kind):
    z, weight = logits.normal_grid(2001, 1)
    beta = SHAPES[kind](0.3, 0.9, z)
    posterior = weight[:, None] * logits.likelihoods(X[..., 1:], Y, beta)
    mean, square = ((beta**k * posterior).sum(axis=0) / posterior.sum(axis=0) for k in (1, 2))
    with pm.Model():
        ps.MixedLogit("y", X[..., 1:], pm.Normal("m", shape=1), 0.9, mixing=kind, observed=Y)
        found = ps.conditional_moments({"m": [0.3]})
    assert_allclose(found["coefficient_mean"][:, 0], mean, atol=1e-3)
    assert_allclose(found["coefficient_sd"][:, 0], np.sqrt(square - mean**2), atol=1e-3)


def test_with_a_fixed_scale_both_spaces_reach_one_maximum():
    table = logits.panel(lambda rng, age: (-1.5, rng.normal(1, 0.8, len(age)), 0.5))
    plain, money = (
        ps.fit_msl(logits.model_of(table, ps.families.MixedLogit(random=["x"], wtp=x)))
        for x in (None, "price")
    )
    assert abs(plain.loglik - money.loglik) < 1e-5
    assert_allclose(money.params["sd"] * money.params["scale"], plain.params["sd"], rtol=1e-3)
    ours, theirs = (ps.willingness_to_pay(x, "price").iloc[:, :2] for x in (plain, money))
    assert_allclose(ours, theirs, rtol=2e-3)


@pytest.mark.study
def test_a_random_scale_and_traits_give_back_their_parameters():
    def coefficients(rng, age):
        scale = rng.lognormal(0.2, 0.5, len(age))
        return -scale, scale * rng.normal(1 + 0.6 * age, 0.7), scale * 0.5

    table = logits.panel(coefficients, 500, 8)
    family = ps.families.MixedLogit(random=["price", "x"], wtp="price", means={"x": ["age"]})
    fit = ps.fit_msl(logits.model_of(table, family))
    assert logits.within_errors(fit, mean=[0.2, 1], sd=[0.5, 0.7], beta=[0.5], mean_shift=[0.6])

    found, age = ps.wtp_distribution(fit, "price", quantiles=[0.1]).loc["x"], table["age"].unique()
    centres = fit.params["mean"][1].item() + fit.params["mean_shift"].item() * age
    sd = fit.params["sd"][1].item()
    assert_allclose(found["estimate"][:2], [centres.mean(), np.hypot(centres.std(), sd)], atol=0.01)
    assert abs(stats.norm(centres, sd).cdf(found["estimate"]["10%"]).mean() - 0.1) < 0.004

    # Rows without their unit keep their own traits.
    rows = table.query("id < 3 and task < 2")
    bare = ps.choice_model(
        rows.assign(case=3 * rows["task"] + rows["id"]),
        "y ~ x | 0",
        case="case",
        alternative="option",
        family=ps.families.MixedLogit(random=["x"], means="age"),
    )
    point = {"mean": [0.5], "sd": [1e-9], "mean_shift": [2.0]}
    new = rows.assign(case=3 * rows["task"] + rows["id"] + 100).sort_values(["case", "option"])
    utility = np.exp((0.5 + 2 * new["age"]) * new["x"])
    expected = utility / utility.groupby(new["case"]).transform("sum")
    assert_allclose(ps.predict(point, new, model=bare)["estimate"], expected, atol=1e-7)


def test_wtp_over_a_log_normal_cost_is_log_normal_and_over_a_normal_has_no_mean():
    table = logits.panel(lambda rng, age: (-1, 1, 0), 20)
    point, formula = {"beta": [2.0], "mean": [0.3], "sd": [0.5]}, "y ~ I(-price) + x | 0"
    model = logits.model_of(table, "mixed_logit", formula, random={"I(-price)": "lognormal"})
    found, exact = (
        ps.wtp_distribution(point, "price", model=model),
        stats.lognorm(0.5, scale=2 * np.exp(-0.3)),
    )
    expected = [exact.mean(), exact.std(), *exact.ppf([0.05, 0.25, 0.5, 0.75, 0.95])]
    assert_allclose(found["estimate"], expected, rtol=3e-3)
    model = logits.model_of(table, "mixed_logit", formula, random=["I(-price)"])
    found = ps.wtp_distribution(point, "price", model=model)["estimate"]
    assert found[:2].isna().all() and found[2:].notna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"random": {"x": "gamma"}}, "random has 'x': 'gamma'"),
        ({"random": ["x"], "wtp": "cost"}, "wtp is 'cost'"),
        ({"random": {"price": "normal"}, "wtp": "price"}, "is the scale"),
        ({"random": ["x"], "means": {"z": "age"}}, "means has 'z'"),
        ({"random": ["x"], "means": "task"}, "'task' changes within a unit, first in row 3"),
        ({"random": ["x"], "means": 3}, "means must be a formula's right side"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        logits.model_of(
            logits.panel(lambda rng, age: (-1, 1, 0), 20), ps.families.MixedLogit(**options)
        )
