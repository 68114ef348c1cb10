"""Labels never change a model, attributes may be lacking, and text stays text."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from frames_data import FORMULA, TRAVEL, put, same_data, travel, widened
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.text import Text
from numpy.testing import assert_allclose

import pymc_simest as ps
from pymc_simest.frames.tables import missing_codes


def survey(blank=0, labels=("A", "B", "none")):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(150), 3), "alt": list(labels) * 150})
    out = data.index % 3 == 2
    price, size = rng.uniform(1, 4, 450), rng.integers(1, 4, 450)
    utility = pd.Series(np.where(out, -1.5, size / 2 - price) + rng.gumbel(size=450))
    return data.assign(
        price=np.where(out, blank, price),
        size=np.where(out, blank, size),
        optout=1 * out,
        y=utility == utility.groupby(data["id"]).transform("max"),
    )


def build(data, formula, **options):
    order = list(data["alt"][:3])
    data = data.assign(alt=pd.Categorical(data["alt"], order))
    return ps.choice_model(data, formula, case="id", alternative="alt", family="logit", **options)


WORDS = [
    "none",
    "None",
    "neither",
    "opt out",
    "outside",
    "all",
    "T.x",
    "a[1]",
    "a]:b",
    "$5",
    "1 day",
]
LABELS = st.lists(
    (st.sampled_from(WORDS) | st.text("ab [].:=$|~\\", min_size=1, max_size=4)).filter(
        lambda x: x.strip() and not missing_codes.is_code(x)
    ),
    min_size=3,
    max_size=3,
    unique_by=lambda x: " ".join(x.lower().split()),
)


@pytest.mark.parametrize("blank", [0, np.nan])
@pytest.mark.parametrize(
    "terms", ["price + size + alt | 0", "center(price) + C(size)", "log(price) + size + optout | 0"]
)
@settings(max_examples=8)
@given(LABELS)
def test_no_label_changes_the_design(blank, terms, labels):
    model = build(survey(blank, labels), f"y ~ {terms}")
    same_data(model, build(survey(blank, "xyz"), f"y ~ {terms}"))
    assert model.coords["term"][-1] in (f"alt={labels[2]}", f"constant: {labels[2]}", "optout")


@pytest.mark.parametrize("none", [None, "none"])
@pytest.mark.parametrize("blank", [0, np.nan])
def test_an_outside_good_keeps_its_dummy_however_that_is_written(blank, none):
    data = survey()
    expected = data[["price", "size", "optout"]].to_numpy().reshape(150, 3, 3)
    for dummy in ("optout", "I(alt == 'none')"):
        model = build(survey(blank), f"y ~ price + size + {dummy} | 0", none=none)
        assert_allclose(model["X"].get_value(), expected)
    same_data(build(survey(blank), "y ~ price + alt | 0", none=none), build(data, "y ~ price"))


def test_zeros_are_numbers_unless_none_says_that_they_are_no_value():
    price = survey()["price"].to_numpy().reshape(150, 3)
    centred = build(survey(), "y ~ center(price) | 0")["X"].get_value()[..., 0]
    assert_allclose(centred, price - price.mean())
    for model in (
        build(survey(), "y ~ center(price) | 0", none="none"),
        build(survey(np.nan), "y ~ center(price) | 0"),
    ):
        assert_allclose(model["X"].get_value()[..., 0], (price - price[:, :2].mean()) * [1, 1, 0])
    assert build(survey(), "y ~ C(size)").coords["term"][:2] == ("size=2", "size=3")
    assert len(build(survey(), "y ~ C(size) | 0").coords["term"]) == 3
    with pytest.raises(ValueError, match=r"none is 'A', but its \['price'\]"):
        build(survey(labels="ABC").assign(price=np.arange(450.0)), "y ~ price", none="A")


def test_an_attribute_that_one_alternative_lacks():
    by_car = TRAVEL["mode"] == "car"
    long = TRAVEL.assign(wait=TRAVEL["wait"].mask(by_car))
    same_data(travel(long), travel())
    same_data(travel(widened().drop(columns="wait.car"), alternative=None), travel())
    fit, filled = (ps.fit_msl(travel(x, family="logit")) for x in (long, TRAVEL))
    assert "wait of car" in str(fit)
    assert_allclose(ps.shares(fit, long), ps.shares(filled), atol=1e-8)
    assert "car" not in ps.elasticities(fit, "wait").index.unique("changed")
    X = travel(long, "choice ~ gcost + scale(log(wait))")["X"].get_value()[..., 1]
    assert_allclose(
        [X[:, :3].mean(), X[:, :3].std(ddof=1), abs(X[:, 3]).max()], [0, 1, 0], atol=1e-9
    )
    with pytest.raises(ValueError, match="'wait' is missing in row 0"):
        travel(put(long, "wait", 0, np.nan))


@pytest.mark.parametrize(
    ("data", "formula", "message"),
    [
        (widened().drop(columns="gcost.bus"), "choice ~ gcost", "no attribute.*none='bus'"),
        (widened().rename(columns={"gcost.bus": "gcots.bus"}), FORMULA, "'gcots.bus' may be meant"),
        (widened().rename(columns={"gcost.bus": "gcost.coach"}), FORMULA, "'gcost.coach' may be"),
        (widened().drop(columns="gcost.bus"), "choice ~ gcost + wait | 0", "Without constants"),
    ],
)
def test_a_column_that_may_be_lost_gets_a_warning(data, formula, message):
    with pytest.warns(ps.FitWarning, match=f"every row of the alternative 'bus'.*{message}"):
        doubted = ps.choice_model(data, formula)
    same_data(ps.choice_model(data, formula, as_is="gcost"), doubted)


def test_a_lacking_attribute_does_not_silently_take_another_with_it():
    data = TRAVEL.assign(wait=TRAVEL["wait"].mask(TRAVEL["mode"] == "car"))
    with pytest.warns(ps.FitWarning, match=r"all of I\(travel \+ wait\), so 'travel' is lost"):
        travel(data, "choice ~ I(travel + wait)")
    travel(data, "choice ~ gcost + I(wait / income)")


def test_a_scenario_that_prices_the_outside_good_gets_a_warning():
    fit = ps.fit_msl(build(data := survey(), "y ~ price", none="none"))
    with pytest.warns(
        ps.FitWarning, match="Row 2 gives 'price' a value for the alternative 'none'"
    ):
        ps.shares(fit, data.assign(price=data["price"] + 1))


def test_numbers_as_labels_are_not_silently_a_slope():
    with pytest.warns(ps.FitWarning, match=r"Write C\(alt\)"):
        ps.choice_model(
            survey(labels=[1, 2, 3]), "y ~ price + alt | 0", case="id", alternative="alt"
        )


def test_brackets_and_dollars_stay_as_typed():
    labels = ["$5-$10", "$10_$20", "all"]
    data = survey(labels=labels).rename(columns={"price": "cost [$/$]", "size": "a~b|c"})
    model = build(data, "y ~ cost [$/$] + C(a~b|c)")
    assert model.coords["term"][:2] == ("cost [$/$]", "a~b|c=2")
    fit = ps.fit_msl(model)
    assert fit.delta("beta[cost [$/$]]")["estimate"].item() == fit.params["beta"][0]
    assert ps.fit_msl(model, fixed={"beta[cost [$/$]]": -1}).params["beta"][0] == -1
    assert len(ps.willingness_to_pay(fit, "cost [$/$]")) == 4
    for figure in (
        ps.plot_effects(ps.elasticities(fit)),
        ps.plot_effects(ps.shares(fit)),
        ps.plot_calibration(fit),
        ps.plot_fits({"$a$": fit}),
    ):
        figure.savefig(io.BytesIO())
        dollars = [x for x in figure.findobj(Text) if "$10_$20" in x.get_text() and x.get_visible()]
        assert dollars and not any(x.get_parse_math() for x in dollars)
        plt.close(figure)
