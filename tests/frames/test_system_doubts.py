"""Selection and endogeneity that a user's table implies, but that the equations do not state."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pymc_simest as ps
from pymc_simest import Equation


def people():
    rng = np.random.default_rng(0)
    x, z, e, v = rng.normal(size=(4, 600))
    table = pd.DataFrame({"x": x, "z": z, "hours": np.maximum(0.3 + x + z + e, 0)})
    table["s"] = table["works"] = (table.hours > 0).astype(int)
    table["asked"] = rng.random(600) < 0.8
    table["all"] = 1 + x + 0.7 * e + 0.7 * v
    table["y"] = table["all"].where((table.s == 1) & table.asked)
    return table.assign(word=np.where(table.s, "yes", "no"))


PEOPLE = people()
SELECTION = Equation("s ~ x + z", "binary")
AT = {"beta": [0.3, 1, 1, 1, 1], "sigma": [1.0], "rho_partial_unit": [0.85]}


def selected(where, first=SELECTION, at=AT):
    model = ps.system_model(PEOPLE, first, Equation("y ~ x", "continuous", where=where))
    return ps.predict(at, equation="y", kind="selected", model=model)["estimate"].sort_index()


@pytest.mark.parametrize(
    "where", ["works and asked", "hours > 0 and asked", PEOPLE.y.notna(), "y.notna()"]
)
def test_rows_within_one_category_are_selected_even_if_some_are_lacking(where):
    lacking = ((PEOPLE.s == 1) & ~PEOPLE.asked).sum()
    with pytest.warns(ps.FitWarning, match=f"taken to be selected.*rows, {lacking} lack it"):
        found = selected(where)
    assert_allclose(found, selected("s and asked"))


@pytest.mark.parametrize("where", ["s and y.notna()", "s.isin([1]) and not isna(y)"])
def test_a_condition_may_ask_whether_the_outcome_is_missing(where):
    assert_allclose(selected(where), selected("s and asked"))
    model = ps.system_model(PEOPLE, SELECTION, Equation("y ~ x", "continuous", where=where))
    reader = model["outcome"].owner.op.origin.design.reader
    # Rows that are not selected could have been seen, and so are drawn in a bootstrap.
    assert (reader.equations[1].eligible(PEOPLE) == ((PEOPLE.s == 0) | PEOPLE.asked)).all()


def test_flags_above_a_censoring_limit_are_selection_too():
    tobit, at = Equation("hours ~ x + z", "censored"), AT | {"sigma": [1.0, 1.0]}
    with pytest.warns(ps.FitWarning, match="taken to be selected"):
        found = selected(PEOPLE.y.notna(), tobit, at)
    assert_allclose(found, selected("s and asked"))


def test_rows_that_are_missing_at_random_are_no_selection():
    model = ps.system_model(PEOPLE, SELECTION, Equation("all ~ x", "continuous", where="asked"))
    assert model["outcome"].owner.op.origin.design.reader.equations[1].gate is None


def test_a_yes_or_no_outcome_can_be_negated():
    model = ps.system_model(
        PEOPLE,
        Equation("word ~ x + z", "binary"),
        Equation("all ~ x", "continuous", where="not word"),
    )
    assert model["outcome"].owner.op.origin.design.reader.seen[:, 1].sum() == (PEOPLE.s == 0).sum()


@pytest.mark.parametrize(
    ("first", "made"),
    [(SELECTION, PEOPLE.s * PEOPLE.x), (Equation("hours ~ x + z", "censored"), PEOPLE.hours > 1)],
)
def test_a_column_made_from_an_outcome_is_named(first, made):
    with pytest.warns(ps.FitWarning, match="'made' seems to be made from the outcome"):
        ps.system_model(PEOPLE.assign(made=made), first, Equation("all ~ x + made", "continuous"))


@pytest.mark.parametrize(
    ("limits", "message"),
    [({"upper": 2}, "lower end, 0,.*pass lower=0"), ({"lower": 0, "upper": 9}, "pass upper=2")],
)
def test_a_heap_at_an_end_that_is_no_limit_is_named(limits, message):
    table = PEOPLE.assign(hours=PEOPLE.hours.clip(upper=2))
    with pytest.warns(ps.FitWarning, match=message):
        ps.system_model(table, Equation("hours ~ x", "censored", **limits))


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (Equation("y ~ x", "continuous", where="s=1"), "write == and not ="),
        (Equation("y ~ x + s", "continuous", where="s and asked"), "'s' has one value"),
        (Equation("y ~ x", "ordinal", where="s and asked"), r"has \d{3} categories"),
    ],
)
def test_slips_are_named(second, message):
    with pytest.raises(ValueError, match=message):
        ps.system_model(PEOPLE, SELECTION, second)


def test_a_term_that_is_not_always_seen_is_traced_to_its_where():
    wage = Equation("y ~ x", "continuous", where="s and asked")
    with pytest.raises(ValueError, match=r"has that outcome as a term. Narrow its where="):
        ps.system_model(PEOPLE, SELECTION, wage, Equation("all ~ y", "continuous"))


def test_a_threshold_is_left_out_of_the_default_effects_and_explained():
    model = ps.system_model(
        PEOPLE,
        Equation("hours ~ x + z", "censored"),
        Equation("all ~ x + I(hours > 0)", "continuous"),
    )
    at = {"beta": [0.3, 1, 1, 1, 1, 0.5], "sigma": [1.0, 1.0], "rho_partial_unit": [0.6]}
    assert set(ps.marginal_effects(at, model=model).index.unique("variable")) == {"x", "z"}
    with pytest.raises(ValueError, match=r"'hours' acts through a threshold.*Compare shares"):
        ps.treatment_effect(at, "hours", model=model)
    with pytest.raises(ValueError, match="beyond its censoring limit"):
        ps.shares(at, do={"hours": -5}, model=model)


def test_ordered_categories_can_be_compared_in_a_term():
    grade = pd.cut(PEOPLE.hours, [-1, 0, 1, 99], labels=["low", "mid", "high"])
    first, table = Equation("grade ~ x + z", "ordinal"), PEOPLE.assign(grade=grade)
    logps = [
        (
            model := ps.system_model(table, first, Equation(f"all ~ x + {term}", "continuous"))
        ).compile_logp()(model.initial_point() | {"beta": np.linspace(0.1, 1, 5)})
        for term in ("I(grade >= 'mid')", "I(grade != 'low')")
    ]
    assert_allclose(*logps)


def test_the_cluster_correction_counts_a_row_once():
    table = PEOPLE.assign(own=range(600))
    model = ps.system_model(table, SELECTION, Equation("all ~ x", "continuous"))
    robust = ps.fit_msl(model, covariance="robust", progressbar=False)
    ratio = robust.with_covariance(cluster="own").std_errors["beta"] / robust.std_errors["beta"]
    assert_allclose(ratio**2, 600 / (600 - robust.n_params), rtol=1e-9)


def test_a_probit_with_tastes_predicts_several_choices_given_the_past():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(12, 3, 2))
    y = (rng.normal(1, 1, (12, 1, 1)) * x + rng.normal(0, 0.5**0.5, x.shape)).argmax(axis=-1)
    table = pd.DataFrame(x.reshape(-1, 2), columns=["x.0", "x.1"])
    table = table.assign(choice=y.ravel(), person=np.repeat(range(12), 3))
    model = ps.choice_model(
        table, "choice ~ x | 0", random=["x"], unit="person", family="probit", structure="iid"
    )
    found = ps.predict(
        {"mean": [1.0], "sd": [1.0]}, table, conditional=True, model=model, draws=4096
    )
    nodes, weights = special.roots_hermitenorm(80)
    second = special.ndtr(np.diff(x) * (1 + nodes))
    past = weights * np.where(y[..., None], second, 1 - second).prod(axis=1, keepdims=True)
    expected = (past * second).sum(axis=-1) / past.sum(axis=-1)
    assert_allclose(found["estimate"].to_numpy()[1::2], expected.ravel(), atol=2e-3)


def test_text_inside_a_transformed_outcome_is_named_by_its_row():
    table = PEOPLE.assign(pay=np.exp(PEOPLE["all"]).astype(object).mask(PEOPLE.index == 7, "#REF!"))
    with pytest.raises(ValueError, match="row 7"):
        ps.system_model(table, Equation("log(pay) ~ x", "continuous"))


def test_an_outcome_that_was_filled_in_where_it_is_not_seen_is_doubted():
    filled = PEOPLE.assign(y=PEOPLE["all"].where(PEOPLE.s == 1, 0))
    equations, count = (SELECTION, Equation("y ~ x", "continuous")), (PEOPLE.s == 0).sum()
    with pytest.warns(ps.FitWarning, match=f"'y' is 0 in all {count} rows where 's' is 0.*where="):
        ps.system_model(filled, *equations)
    assert ps.system_model(filled, *equations, as_is="y")["observed"].get_value().shape == (600, 2)
