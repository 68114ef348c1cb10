"""The ways in which people write times: as dates, as text, and as codes such as 202149."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, timedelta

import numpy as np
import pandas as pd

from pymc_simest.errors import warn
from pymc_simest.frames.tables import columns as tables

_FIRST_YEAR, _LAST_YEAR = 1800, 2200
_MONTHS_IN = {"half-year": 6, "quarter": 3, "month": 1}
_LETTERS = {"h": "half-year", "s": "half-year", "q": "quarter", "m": "month", "w": "week"}
_YEAR_FIRST = r"(?P<year>\d{4})[-_/:. ]?(?P<letter>[hsqmw])(?P<number>\d\d?)"
_YEAR_LAST = r"(?P<letter>[hsqmw])(?P<number>\d\d?)[-_/:. ](?P<year>\d{4})"
_DAY_AND_MONTH = r"\d\d?([./-])\d\d?\1(\d{4}|\d\d)( .*)?"
_UNAMBIGUOUS = (
    "ISO8601",
    *(f"%d{mark}%{month}{mark}%Y" for month in "bB" for mark in ("", "-", " ")),
    *(f"%{month}{rest}%Y" for month in "bB" for rest in (" ", "-", "", " %d, ", " %d ")),
    "%Y %b",
    "%m/%Y",
    "%m-%Y",
)
_PARTIAL_DATES = ("%b", "%B", "%b-%y", "%b %y", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y")


def _starts(years: np.ndarray, numbers: np.ndarray, unit: str) -> Iterator[pd.DatetimeIndex]:
    """Yield the first days of the years' numbered periods, under each way of counting them."""
    pairs = list(zip(years.tolist(), numbers.tolist(), strict=True))
    if years.min() < _FIRST_YEAR or years.max() > _LAST_YEAR or numbers.min() < 1:
        return
    if unit in _MONTHS_IN:
        if numbers.max() * _MONTHS_IN[unit] <= 12:
            yield pd.DatetimeIndex([date(y, 1 + (k - 1) * _MONTHS_IN[unit], 1) for y, k in pairs])
        return
    length, most = (7, 52) if unit == "week" else (1, 366)
    if unit == "week":
        with suppress(ValueError):  # ISO's year has no such week
            yield pd.DatetimeIndex([date.fromisocalendar(y, k, 1) for y, k in pairs])
    if numbers.max() <= most:
        yield pd.DatetimeIndex([date(y, 1, 1) + timedelta(length * (k - 1)) for y, k in pairs])


def decoded(values: np.ndarray, doubtful: bool = False) -> Iterator[tuple[str, pd.DatetimeIndex]]:
    """Yield each reading of distinct numbers as dates, with the unit that their last digits count.

    The ``doubtful`` readings are plain years, and quarters that look like months, as 201004 does.
    """
    whole = bool((values == values.round()).all())
    if whole and values.min() >= _FIRST_YEAR * 10**4 and values.max() < _LAST_YEAR * 10**4:
        dates = pd.to_datetime(
            values.astype(np.int64).astype(str), format="%Y%m%d", errors="coerce"
        )
        if dates.notna().all():
            yield "day", dates
    if whole and doubtful and values.max() <= _LAST_YEAR:
        years = values.astype(np.int64)
        yield from (("year", x) for x in _starts(years, np.ones_like(years), "month"))
    digits = {"quarter": 1, "half-year": 1, "month": 2, "week": 2, "day": 3}
    for unit, width in [*digits.items(), *[("quarter", 2)] * doubtful]:
        codes = values if whole else values * 10**width  # as in 2010.4
        # Stata stores decimals in single precision.
        if np.abs(codes - codes.round()).max() < 0.02 and codes.max() < 1e9:
            years, numbers = np.divmod(codes.round().astype(np.int64), 10**width)
            yield from ((unit, dates) for dates in _starts(years, numbers, unit))


def with_day_and_month_swapped(dates: pd.DatetimeIndex) -> pd.DatetimeIndex | None:
    """Return the dates as they would be if day and month had been mixed up, where that can be."""
    if dates.day.max() > 12:
        return None
    return pd.DatetimeIndex([date(x.year, x.day, x.month) for x in dates]).unique().sort_values()


def _lettered(text: pd.Series) -> pd.Index | None:
    """Read 2020q1, 2020-W05, Q1 2020 and the like."""
    for pattern in (_YEAR_FIRST, _YEAR_LAST):
        parts = text.str.lower().str.extract(f"^{pattern}$")
        if parts.notna().all(axis=None) and parts["letter"].nunique() == 1:
            years, numbers = (parts[x].to_numpy().astype(int) for x in ("year", "number"))
            if found := list(_starts(years, numbers, _LETTERS[parts["letter"].iloc[0]])):
                return found[0 if text.str.contains("W").all() else -1]  # ISO's, or Stata's
    return None


def _by_day_and_month(text: pd.Series) -> pd.Index | None:
    """Read 31/01/2020 or 01/31/2020, if only one of those orders gives dates."""
    shape = re.fullmatch(_DAY_AND_MONTH, example := text.iloc[0])
    if shape is None:
        return None
    mark, year = shape[1], "%Y" if len(shape[2]) == 4 else "%y"
    hour = ":".join(["%H", "%M", "%S"][: 1 + shape[3].count(":")]) if shape[3] else ""
    formats = [
        f"{mark.join([*order, year])} {hour}".strip() for order in (["%d", "%m"], ["%m", "%d"])
    ]
    readings = [pd.to_datetime(text, format=x, errors="coerce") for x in formats]
    possible = [x for x in readings if x.notna().all()]
    if len(possible) == 1 and year == "%Y":
        return pd.Index(possible[0])
    raise ValueError(
        f"Column {text.name!r} is {example!r} in row {text.index[0]}, which is no time until the "
        "order of day, month and year is known. Convert it with pd.to_datetime, and pass "
        f"dayfirst=True if the day comes first, or format={formats[1]!r} if the month does."
    )


def _from_text(text: pd.Series) -> pd.Index | None:
    """Read distinct texts as numbers or dates; None if they are mere labels."""
    if text.str.fullmatch(r"-?\d{1,15}|\d{4}\.\d\d?").all():
        return pd.Index(text.astype(float))
    if (dates := _lettered(text)) is not None or (dates := _by_day_and_month(text)) is not None:
        return dates
    for layout in _UNAMBIGUOUS:
        try:
            dates = pd.to_datetime(text, format=layout, errors="coerce")
        except ValueError:  # the offsets from UTC differ, as over a change of clocks
            dates = pd.to_datetime(text, format=layout, errors="coerce", utc=True)
        if dates.notna().all():
            return pd.Index(dates)
    numbered = text.str.extract(r"^(\D+)(\d{1,9})$")  # as in "wave 10"
    if numbered.notna().all(axis=None) and numbered[0].nunique() == 1:
        return pd.Index(numbered[1].astype(float))
    return None


def _warn_of_alphabet(column: pd.Series) -> None:
    """Warn of categories in alphabetical order, where their text implies another."""
    labels = pd.Series(column.cat.categories.astype(str), name=column.name)
    if len(labels) < 2 or not labels.is_monotonic_increasing:
        return
    readings = [pd.to_datetime(labels, format=x, errors="coerce") for x in _PARTIAL_DATES]
    with suppress(ValueError):  # the order of day and month is open
        readings.append(pd.Series(_from_text(labels), dtype=object))
    known = [x for x in readings if len(x) and x.notna().all()]
    if known and not any(x.is_monotonic_increasing for x in known):
        warn(
            f"The categories of column {column.name!r} are in alphabetical order, as in "
            f"{labels[:4].tolist()}, and that was taken as the order of time. List them from "
            "first to last in categories=, or give dates."
        )


def read(column: pd.Series, spaced: bool) -> tuple[np.ndarray, pd.Index]:
    """Return each row's place among the distinct times, and those times in rising order.

    They are numbers, dates or durations. Any labels will do, unless they must be ``spaced``.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = column.cat.categories
        timed = categories.dtype.kind in "iufmM" or isinstance(categories.dtype, pd.PeriodDtype)
        ranked = column.cat.ordered and not timed
        if ranked and spaced:
            _warn_of_alphabet(column)
        column = column.cat.codes if ranked else column.astype(categories.dtype)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    codes, distinct = pd.factorize(column)[0], column.drop_duplicates()
    if tables.is_numeric(column):
        times = pd.Index(tables.finite_numbers(distinct, "time"))
    elif column.dtype.kind in "mM":
        times = pd.Index(distinct)
    elif (times := _from_text(text := distinct.astype(str).str.strip())) is None:
        if spaced:
            odd = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True).isna()
            raise ValueError(
                f"Column {column.name!r} is {distinct[odd].iloc[0]!r} in row {odd.idxmax()}, which "
                "is no time. Give numbers, dates (pd.to_datetime with their format=), periods, or "
                "pd.Categorical(values, categories=[first, ..., last], ordered=True)."
            )
        times = pd.Index(tables.codes_in(distinct, tables.levels_of(distinct)))
    rank, rising = pd.factorize(times, sort=True)
    return rank[codes], rising
