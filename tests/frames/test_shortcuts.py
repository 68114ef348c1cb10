"""The shortcuts for large tables give what the plain definitions do."""

import numpy as np
import pandas as pd
import pytest
from frames_data import TRAVEL
from hypothesis import given
from hypothesis import strategies as st

import pymc_simest as ps
from pymc_simest.frames.priors import typical_size
from pymc_simest.frames.tables import columns


@given(st.lists(st.sampled_from([0, 0, -3, 0.5, 1, 2, 40]), max_size=9))
def test_a_typical_size_is_the_median_of_those_that_are_not_zero(gaps):
    sizes = [abs(x) for x in gaps if x]
    assert typical_size(np.array(gaps)) == (np.median(sizes) if sizes else 1)


def test_a_zero_but_for_rounding_is_no_size():
    assert typical_size(np.array([1e-17, 2, 3, -7])) == 3


@given(st.lists(st.tuples(st.integers(-3, 2**62), st.integers(0, 2)), min_size=1), st.booleans())
def test_groups_are_numbered_in_sorted_order(pairs, in_order):
    table = pd.DataFrame(sorted(pairs) if in_order else pairs, columns=["a", "b"])
    table["text"] = table["b"].astype(str)
    for keys in (["a"], ["b", "a"], ["a", "text"]):
        assert columns.group_codes(table, keys).tolist() == table.groupby(keys).ngroup().tolist()


def test_a_difference_within_a_group_is_found_however_late():
    codes = np.arange(10_000) // 2
    values = pd.Series(codes)
    assert not columns.varies_within(values, codes)
    assert columns.varies_within(values.mask(values.index == 9_999, -1), codes)


@pytest.mark.parametrize("rows", ["sorted", "shuffled", "some unavailable"])
def test_plain_columns_make_the_design_that_formulaic_makes(rows):
    data = TRAVEL if rows == "sorted" else TRAVEL.sample(frac=1, random_state=0)
    if rows == "some unavailable":
        data = data[(data["choice"] == "yes") | (np.arange(len(data)) % 5 > 0)]
    keys = {"case": "individual", "alternative": "mode", "family": "logit"}
    plain, evaluated = (
        ps.choice_model(data, formula, **keys)["X"].get_value()
        for formula in (
            "choice ~ gcost | income | travel",
            "choice ~ I(gcost) | I(income) | I(travel)",
        )
    )
    costs = data.pivot(index="individual", columns="mode", values="gcost").fillna(0)
    np.testing.assert_array_equal(plain, evaluated)
    np.testing.assert_array_equal(plain[..., 0], costs)


def test_a_model_keeps_its_data_when_the_table_changes():
    data = TRAVEL.sort_values(["individual", "mode"]).astype({"gcost": float})
    model = ps.choice_model(data, "choice ~ gcost | 0", case="individual", alternative="mode")
    before = data["gcost"].to_numpy(copy=True)
    data.loc[:, "gcost"] = 0.0
    for kept in (model["X"].get_value(), ps.extend.design_of(model).stored["X"]):
        np.testing.assert_array_equal(kept.ravel(), before)
