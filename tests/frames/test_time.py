"""Times as people write them: regular calendars, gaps, step=, and panels without a time."""

from datetime import timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
from frames_data import EPILEPSY, epilepsy, same_data, tasks
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pymc_simest as ps
from pymc_simest.frames.tables import periods


def place(times, step=None, units=None):
    column = pd.Series(times, name="t")
    return periods.place(
        column, np.zeros(len(column), int) if units is None else units, "grid", step
    )


def dates(freq):
    return lambda start, n: pd.date_range(start, periods=n, freq=freq)


def written(freq, layout, kind=str):
    return lambda start, n: dates(freq)(start, n).strftime(layout).astype(kind)


def numbered(per_year, write):
    def make(start, n):
        first = start.year * per_year + start.day_of_year * per_year // 367
        return [write(k // per_year, k % per_year + 1) for k in range(first, first + n)]

    return make


CALENDARS = {
    **{
        x: dates(x)
        for x in [
            "D",
            "3D",
            "W-WED",
            "4W",
            "SMS",
            "SME",
            "MS",
            "ME",
            "BME",
            "BMS",
            "WOM-1MON",
            "WOM-3FRI",
        ]
    },
    **{x: dates(x) for x in ["LWOM-THU", "QS", "BQE", "YE", "BYE", "6h"]},
    "hours over a change of clocks": lambda start, n: (
        dates("h")(start, 1)[0]
        .tz_localize("UTC")
        .tz_convert("Europe/Paris")
        .replace(month=10, day=24)
        + pd.to_timedelta(np.arange(n) * 6, "h")
    ),
    "local midnights": lambda start, n: dates("W")(start, n).tz_localize("Europe/Paris"),
    "periods": lambda start, n: pd.period_range(start, periods=n, freq="Q"),
    "durations": lambda start, n: pd.to_timedelta(7 * np.arange(n), "D"),
    "yyyymmdd weekly": written("W", "%Y%m%d", int),
    "yyyymmdd month ends": written("BME", "%Y%m%d", float),
    "yyyymmdd text": written("MS", "%Y%m%d"),
    "yyyymm": written("MS", "%Y%m", int),
    "yyyy.mm": written("MS", "%Y.%m", float),
    "ISO yyyyww": written("W-MON", "%G%V", int),
    "2020-W05": written("W-MON", "%G-W%V"),
    "yyyyddd": written("D", "%Y%j", int),
    "01jan2020": written("MS", "%d%b%Y"),
    "January 2020": written("MS", "%B %Y"),
    "31/01/2020": written("ME", "%d/%m/%Y"),
    "01/31/2020": written("ME", "%m/%d/%Y"),
    "Stata's weeks": numbered(52, lambda y, k: pd.Timestamp(y, 1, 1) + timedelta(7 * k - 7)),
    "Stata's yyyyww": numbered(52, lambda y, k: 100 * y + k),
    "2020w5": numbered(52, "{}w{}".format),
    "2020m1": numbered(12, "{}m{}".format),
    "2010.4": numbered(4, lambda y, k: y + k / 10),
    "2010.4 in single precision": numbered(4, lambda y, k: np.float32(y + k / 10)),
    "20104": numbered(4, lambda y, k: 10 * y + k),
    "Q4 2010": numbered(4, "Q{1} {0}".format),
    "2010.75": numbered(4, lambda y, k: y + (k - 1) / 4),
    "2010.08": numbered(12, lambda y, k: round(y + (k - 1) / 12, 2)),
    "wave 10": lambda start, n: [f"wave {k}" for k in range(n)],
    "semesters": numbered(2, lambda y, k: y + k / 10),
}
STARTS = st.integers(0, 15_000).map(lambda k: pd.Timestamp("1985-01-01") + timedelta(k))


@pytest.mark.parametrize("calendar", CALENDARS)
@settings(max_examples=12)
@given(STARTS, st.integers(2, 30))
def test_a_regular_calendar_has_no_gaps(calendar, start, n):
    assert_array_equal(place(CALENDARS[calendar](start, n)[::-1]).position, range(n)[::-1])


@pytest.mark.parametrize("calendar", CALENDARS)
@settings(max_examples=12)
@given(STARTS, st.integers(5, 8))
def test_a_period_without_any_unit_is_kept_and_reported(calendar, start, lost):
    kept = np.delete(np.arange(16), lost)
    times = pd.Series(CALENDARS[calendar](start, 16))[kept]
    if calendar == "ISO yyyyww" and CALENDARS[calendar](start, 16)[lost] % 100 == 53:
        return  # what is left are Stata's weeks, without a gap
    with pytest.warns(ps.FitWarning, match="1 of 16 periods empty") as heard:
        found = place(times)
    assert_array_equal(found.position, kept)
    advised = eval(str(heard[0].message).split("pass step=")[1].split(";")[0])
    assert_array_equal(place(times, advised).position, kept)
    assert_array_equal(place(times, "consecutive").position, range(15))


@given(STARTS, st.sampled_from(["1960-01-01", "1899-12-30"]), st.sampled_from(["MS", "QE"]))
def test_months_as_the_day_counts_of_stata_or_a_spreadsheet(start, origin, freq):
    days = (dates(freq)(start, 9) - pd.Timestamp(origin)).days
    assert_array_equal(place(days).position, range(9))


def test_business_days_are_a_calendar_unless_a_step_says_otherwise():
    days = pd.bdate_range("2024-03-06", periods=8)
    assert place(days).length == "1 business day" and place(days).position[-1] == 7
    assert place(days, "day").position.tolist() == [0, 1, 2, 5, 6, 7, 8, 9]


QUARTERS = pd.date_range("2020-01-01", periods=4, freq="QS")


@pytest.mark.parametrize(
    ("times", "step", "expected"),
    [
        ([1990, 1994, 1998], 2, [0, 2, 4]),
        ([1990, 1994, 1998], "2 years", [0, 2, 4]),
        ([202011, 202012, 202102], 1, [0, 1, 3]),
        ([201003, 201004, 201101], "quarter", [0, 1, 2]),
        (QUARTERS, "MS", [0, 3, 6, 9]),
        (QUARTERS, pd.DateOffset(months=3), [0, 1, 2, 3]),
        (QUARTERS, pd.offsets.QuarterEnd(), [0, 1, 2, 3]),
        (QUARTERS, pd.Timedelta(days=91), [0, 1, 2, 3]),
        (QUARTERS, np.timedelta64(1, "M"), [0, 3, 6, 9]),
        (pd.to_datetime(["2010-12-20", "2011-03-02", "2013-07-30"]), "year", [0, 1, 3]),
    ],
)
def test_step_is_one_period(times, step, expected):
    assert place(times, step).position.tolist() == expected


@pytest.mark.parametrize(
    ("times", "length"),
    [
        (
            lambda unit, k: pd.Timestamp("2021-03-01") + pd.to_timedelta(unit + 14 * k, "D"),
            "2 weeks",
        ),
        (lambda unit, k: 2000 + unit % 2 + 2 * k, "2 in t"),
        (
            lambda unit, k: [
                pd.Timestamp(2021, 1 + 3 * m % 12, 1 + d % 28) + pd.DateOffset(years=int(m // 4))
                for d, m in zip(unit, k, strict=True)
            ],
            "1 quarter",
        ),
    ],
)
def test_units_that_start_at_different_times_keep_their_own_step(times, length):
    unit, k = np.repeat(range(60), 4), np.tile([0, 1, 2, 4], 60) + np.repeat([0, 1], 120)
    found = place(times(unit, k), units=unit)
    assert found.length == length
    assert (np.diff(found.position.reshape(60, 4)) == [1, 1, 2]).all()


def test_a_grid_in_which_no_unit_has_neighbours_gets_a_warning():
    unit = np.repeat(range(60), 3)
    days = unit + np.tile([0, 9, 20], 60)
    with pytest.warns(ps.FitWarning, match="two adjacent periods"):
        place(days, units=unit)


@pytest.mark.parametrize(
    "labels",
    [[f"wave {k}" for k in range(11)], QUARTERS.strftime("%b %Y"), QUARTERS.strftime("%B")],
)
def test_categories_in_alphabetical_order_get_a_warning(labels):
    with pytest.warns(ps.FitWarning, match="alphabetical order"):
        place(pd.Categorical(labels, ordered=True))
    assert_array_equal(place(pd.Categorical(labels, labels, True)).position, range(len(labels)))


def test_units_with_their_own_dates():
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta([0, 10, 31, 3, 17, 40], "D")
    found = place(days, "consecutive", np.repeat([0, 1], 3))
    assert found.position.tolist() == [0, 1, 2] * 2 and "unit's rows" in found.length
    assert place([1, 3, 2, 6], 2, np.array([0, 0, 1, 1])).position.tolist() == [0, 1, 0, 2]


@pytest.mark.parametrize(
    ("times", "step", "message"),
    [
        ([1, 2, 4], 2, "rows 0 and 1 .* 0.5 steps apart"),
        (pd.date_range("2020-01-01", periods=3, freq="W"), "5D", "1.4 steps apart"),
        (QUARTERS, 1, "Give step as a period such as 'month'"),
        ([1, 2, 3], "month", "Give step as a number"),
        ([1, 2, 3], 0, "positive number"),
        ([1, 2, 3], "fortnite", "positive number"),
        ([0.137, 1.0, 2.718], None, "no regular grid.*consecutive"),
        (["01/09/2021", "01/10/2021"], None, "dayfirst=True .* format='%m/%d/%Y'"),
        (["01.09.2021", "01.10.2021"], None, "to_datetime.*dayfirst=True"),
        (["before", "after"], None, "'before' in row 0, which is no time"),
    ],
)
def test_times_and_steps_that_cannot_be_read(times, step, message):
    with pytest.raises(ValueError, match=message):
        place(times, step)


def test_swapped_days_and_months_are_named():
    text = pd.date_range("2021-09-01", periods=8, freq="MS").strftime("%d/%m/%Y")
    with pytest.warns(ps.FitWarning, match="swapped: check dayfirst="):
        place(pd.to_datetime(text))


TIMES = {
    "years": lambda t: 1988 + 2 * t,
    "quarters as years": lambda t: 1990 + t / 4,
    "month ends": lambda t: pd.Timestamp("2020-01-01") + t.map(pd.offsets.MonthEnd),
    "weeks over a change of clocks": lambda t: (
        pd.Timestamp("2021-03-10") + pd.to_timedelta(7 * t, "D")
    ).dt.tz_localize("Europe/Paris"),
    "periods": lambda t: t.map(lambda k: pd.Period("2019Q3") + k),
    "ISO text": lambda t: t.map("2020-{:02}-01".format),
    "ordered labels": lambda t: pd.Categorical.from_codes(t - 1, list("edcba"), ordered=True),
}


@pytest.mark.parametrize("kind", TIMES)
def test_times_of_any_kind_keep_their_gaps(kind):
    data = EPILEPSY.assign(period=EPILEPSY["period"].replace(4, 5)).drop([1, 7])
    with pytest.warns(ps.FitWarning, match="1 of 5 periods empty"):
        model = epilepsy(data.assign(period=TIMES[kind](data["period"])), structure="ar1")
    assert_array_equal(
        model["present"].get_value()[:3], [[1, 0, 1, 0, 1], [1, 1, 1, 0, 0], [1, 1, 1, 0, 1]]
    )
    assert_array_equal(model["observed"].get_value()[0], [5, 0, 3, 0, 3])


def test_the_fit_is_that_of_numbered_periods_and_says_what_one_is(tmp_path):
    mondays = pd.date_range("2021-11-01", periods=4, freq="WOM-1MON", tz="Asia/Tokyo")
    data = EPILEPSY.assign(period=mondays[EPILEPSY["period"] - 1])
    model = epilepsy(pl.from_pandas(data), structure="ar1")
    same_data(model, epilepsy(structure="ar1"))
    assert model.coords["period"][0].startswith("2021-11-01")
    ps.fit_msl(model).save(tmp_path / "fit.nc")
    assert ["one", "period", "1", "month"] in map(
        str.split, str(ps.load_fit(tmp_path / "fit.nc")).splitlines()
    )
    with pytest.raises(ValueError, match="which are one period"):
        epilepsy(data, structure="ar1", step="year")


def test_a_single_effect_needs_no_time():
    timed, untimed = ps.fit_msl(epilepsy()), ps.fit_msl(epilepsy(time=None))
    assert abs(timed.loglik - untimed.loglik) < 1e-3
    for new in (None, EPILEPSY):  # rows come back in the frame's order
        assert_allclose(
            ps.predict(untimed, new)["estimate"], ps.predict(timed)["estimate"], rtol=1e-3
        )
    same_data(epilepsy(EPILEPSY.sample(frac=1, random_state=0), time=None), epilepsy(time=None))
    same_data(epilepsy(EPILEPSY.assign(period=[*"abcd"] * 59)), epilepsy())
    with pytest.raises(ValueError, match="needs time="):
        epilepsy(time=None, structure="ar1")
    with pytest.warns(ps.FitWarning, match="step= has no effect"):
        epilepsy(step=1)


def test_choices_over_time_take_a_step_and_an_effect_takes_no_time():
    def build(data, **options):
        return ps.choice_model(
            data, "y ~ price | 0", alternative="item", unit="person", structure="iid", **options
        )

    data = tasks(12)
    same_data(build(data, case="task", serial="effect"), build(data, time="task", serial="effect"))
    spread = data.assign(task=data["task"] ** 2)
    same_data(build(spread, time="task", step="consecutive"), build(data, time="task"))
