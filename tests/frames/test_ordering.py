"""Weights, clusters and instruments follow the rows of the user's table."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from frames_data import EPILEPSY, epilepsy
from numpy.testing import assert_allclose

import pymc_simest as ps

RNG = np.random.default_rng(0)
PRICE, INCOME, IDS = RNG.normal(size=(300, 3)), RNG.normal(size=300), [f"p{k}" for k in range(300)]
WIDE = pd.DataFrame(PRICE, columns=["price.a", "price.b", "price.c"]).assign(id=IDS, income=INCOME)
WIDE["y"] = np.array(list("abc"))[(RNG.gumbel(size=PRICE.shape) - PRICE).argmax(axis=1)]
LONG = pd.wide_to_long(WIDE, "price", "id", "a", sep=".", suffix=r"\w").reset_index()


def wide(formula="y ~ price | 0"):
    return ps.choice_model(WIDE, formula, case="id", family="logit")


def long(formula="y ~ price | 0", data=LONG):
    return ps.choice_model(data, formula, case="id", alternative="a", family="logit")


def test_a_logits_own_terms_as_instruments_give_maximum_likelihood():
    expected = ps.fit_msl(wide()).params["beta"]
    for model, instruments in (
        (wide(), PRICE[..., None]),
        (wide(), {"choice": PRICE[..., None]}),
        (wide(), "price"),
        (long(), LONG["price"]),
        (long(), LONG[["price"]].to_numpy()),
    ):
        assert_allclose(
            ps.fit_msm(model, instruments=instruments, start={"beta": [0]}).params["beta"],
            expected,
            atol=1e-4,
        )
    with pytest.warns(ps.FitWarning, match="order in which they first appear"):
        fit = ps.fit_msm(long(), instruments=PRICE[..., None])
    assert_allclose(fit.params["beta"], expected, atol=1e-4)


def test_a_trait_gives_a_moment_for_each_alternative_but_the_first():
    shuffled, formula = LONG.sample(frac=1, random_state=0).assign(one=1), "y ~ price | income"
    model = long(formula, shuffled)
    fit = ps.fit_msm(model, instruments=["price", "one", "income"], start={"beta": np.zeros(5)})
    assert fit.evidence["moments"] == 5
    assert_allclose(fit.params["beta"], ps.fit_msl(model).params["beta"], atol=1e-4)


def test_a_count_panels_instruments_may_vary_over_time():
    data = EPILEPSY.sample(frac=1, random_state=0).assign(one=1)
    model = epilepsy(data, "y ~ V4", effect="gamma")
    weighting = np.diag([1, 1, 1e-12, 1e-12])  # the means' moments alone are a Poisson regression
    fit = ps.fit_msm(model, instruments=["one", "V4"], fixed={"sigma_u": 1.0}, weighting=weighting)
    peer = sm.Poisson(data["y"], data[["one", "V4"]]).fit(disp=0)
    assert_allclose(fit.params["beta"], peer.params, atol=1e-4)


def test_weights_in_a_dict_follow_the_rows_too():
    weights = np.exp(PRICE[:, 0] * (WIDE["y"] == "a")).to_numpy()
    ours, theirs = (
        ps.fit_msl(wide(), weights=x).params["beta"] for x in (weights, {"choice": weights})
    )
    assert_allclose(ours, theirs)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"instruments": np.ones((7, 1))}, "each of its 900 rows"),
        ({"instruments": LONG["price"].mask(LONG.index == 5)}, "not finite in row 5"),
        ({"instruments": "price", "moments": lambda y: y}, "vary within a unit"),
    ],
)
def test_bad_instruments(options, message):
    with pytest.raises(ValueError, match=message):
        ps.fit_msm(long(), **options)


def test_a_wide_attribute_outside_the_formula_is_an_instrument():
    data = WIDE.assign(**{f"cost.{a}": PRICE[:, j] ** 3 for j, a in enumerate("abc")})
    model = ps.choice_model(data, "y ~ price | 0", case="id", family="logit")
    fits = (ps.fit_msm(model, instruments=x) for x in (["cost"], PRICE[..., None] ** 3))
    assert_allclose(*(x.params["beta"] for x in fits))


def test_a_series_in_another_order_is_not_misread_in_silence():
    with pytest.warns(ps.FitWarning, match="index in another order"):
        ps.fit_msl(wide(), weights=np.exp(WIDE["income"])[::-1])
