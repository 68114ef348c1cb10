"""The regular calendars on which dates may lie: months, weeks, business days and the like."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

_DAY = 86_400 * 10**6  # in microseconds
MEAN_MONTH = 365.25 / 12 * _DAY
_LARGER = {
    "microsecond": (10**6, "second"),
    "second": (60, "minute"),
    "minute": (60, "hour"),
    "hour": (24, "day"),
    "day": (7, "week"),
    "month": (3, "quarter"),
    "quarter": (2, "half-year"),
    "half-year": (2, "year"),
}
_MOST_HOLIDAYS = 0.15  # as a share of the business days


@dataclass(frozen=True, eq=False)
class Clock:
    """Whole ``ticks`` for some distinct times, in their order.

    A tick is one ``unit`` of the calendar. Without a unit it is ``size`` in a column of numbers.
    """

    ticks: np.ndarray
    unit: str = ""
    size: float = 1.0

    @property
    def stride(self) -> int:
        """The ticks in a period: the most that divide every difference."""
        return int(np.gcd.reduce(np.diff(self.ticks))) or 1

    @property
    def periods(self) -> np.ndarray:
        """Each time's period, from 0."""
        return (self.ticks - self.ticks.min()) // self.stride

    @property
    def n_empty(self) -> int:
        """The periods in which there is no time."""
        return int(self.periods.max()) + 1 - len(np.unique(self.ticks))

    @property
    def step(self) -> str | float:
        """One period, as ``step=`` takes it."""
        count, unit = self.stride, self.unit
        if not unit:
            return count if self.size == 1 else round(count * self.size, 6)
        while unit in _LARGER and count % _LARGER[unit][0] == 0:
            count, unit = count // _LARGER[unit][0], _LARGER[unit][1]
        return f"{count} {unit}{'s' * (count > 1)}"


def microseconds(dates: pd.DatetimeIndex) -> np.ndarray:
    """Return the time that has passed since 1970."""
    return dates.as_unit("us").asi8


def containing(dates: pd.DatetimeIndex, unit: str) -> np.ndarray:
    """Number the calendar's periods in which the dates lie. Weeks start on Monday."""
    dates = dates.tz_localize(None)  # a day stays a day when the clocks change
    days = microseconds(dates) // _DAY
    months = np.asarray(12 * dates.year + dates.month - 1, np.int64)
    if unit == "business day":
        return np.busday_count(np.datetime64(0, "D"), days.astype("datetime64[D]"))
    halves = 2 * months + (dates.day > 15)
    return {"day": days, "week": (days + 3) // 7, "half-month": halves, "month": months}[unit]


def _rounded(times: np.ndarray, tolerance: float) -> np.ndarray | None:
    """Round times that all lie at nearly the same point of a period; else return None."""
    phase = np.angle(np.exp(2j * np.pi * times).mean()) / (2 * np.pi)
    ticks = np.round(times - phase)
    return ticks.astype(np.int64) if np.ptp(times - ticks) <= tolerance else None


def _candidates(dates: pd.DatetimeIndex) -> Iterator[tuple[str, np.ndarray | None]]:
    """Yield the ticks under each calendar that the dates follow, with the likelier ones first."""
    local = dates.tz_localize(None)
    days = microseconds(local) / _DAY
    months = containing(local, "month") + np.asarray((local.day - 1) / local.days_in_month)
    yield "week", _rounded(days / 7, 1e-9)
    yield "month", _rounded(months, 0.27)  # as first Mondays and business month ends do
    if ((local.day_of_year - 1) % 7 == 0).all():  # Stata starts the weeks anew on 1 January
        yield "week", np.asarray(52 * local.year + (local.day_of_year - 1) // 7, np.int64)
    yield "week", _rounded(days / 7, 2.1 / 7)  # a holiday may move a visit
    yield "half-month", _rounded(2 * months, 1 / 4)
    yield "day", _rounded(days, 1 / 4)
    if (local.day_of_week < 5).all():
        ticks = containing(local, "business day")
        if len(ticks) >= (1 - _MOST_HOLIDAYS) * (np.ptp(ticks) + 1):
            yield "business day", ticks
    yield "microsecond", microseconds(dates)
    yield "microsecond", microseconds(local)


def clocks_of_dates(dates: pd.DatetimeIndex) -> list[Clock]:
    """List the calendars that give each of some distinct, rising dates a period of its own."""
    found = [Clock(ticks, unit) for unit, ticks in _candidates(dates) if ticks is not None]
    return [clock for clock in found if (np.diff(clock.ticks) > 0).all()]


def clocks_of_numbers(values: np.ndarray) -> list[Clock]:
    """List the coarsest scale on which distinct, rising numbers are whole, if there is one."""
    for parts in (1, 2, 4, 12, 10, 52, 100):  # years may be written as 1990.25
        ticks = np.round(values * parts)
        close = np.abs(values * parts - ticks).max() < 0.05 * (parts > 1) + 1e-9
        if close and (np.diff(ticks) > 0).all():
            return [Clock(ticks.astype(np.int64), size=1 / parts)]
    return []


def fullest(clocks: list[Clock]) -> Clock:
    """Return the first clock that leaves the fewest periods empty."""
    return min(clocks, key=lambda clock: clock.n_empty)
