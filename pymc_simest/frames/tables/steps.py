"""The periods that a user asks for in ``step=``."""

import re
from dataclasses import dataclass
from datetime import timedelta
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd

from pymc_simest.frames.tables import calendars

StepLike: TypeAlias = float | str | timedelta | np.timedelta64 | pd.offsets.BaseOffset
CONSECUTIVE = "consecutive"
# Each unit is so many ticks of a clock, and has these other names, most of them pandas's.
_UNITS = {
    "year": (12, "month", "yearly annual Y A YS YE BYS BYE"),
    "half-year": (6, "month", ""),
    "quarter": (3, "month", "quarterly Q QS QE BQS BQE"),
    "month": (1, "month", "monthly M MS ME BM BMS BME WOM LWOM"),
    "half-month": (1, "half-month", "SMS SME"),
    "week": (1, "week", "weekly W"),
    "business day": (1, "business day", "B"),
    "day": (1, "day", "daily D d"),
    "hour": (3600 * 10**6, "microsecond", "hourly h H"),
    "minute": (60 * 10**6, "microsecond", "min"),
    "second": (10**6, "microsecond", "s"),
    "microsecond": (1, "microsecond", "us"),
}


@dataclass(frozen=True)
class Step:
    """One period: ``count`` of a calendar's ``unit``, or without one a difference of numbers."""

    count: float
    unit: str = ""

    def __str__(self) -> str:
        return f"{self.count:g} {self.unit}{'s' * (self.count != 1 and bool(self.unit))}".strip()

    def elapsed(self, dates: pd.DatetimeIndex) -> np.ndarray:
        """Return the steps since the first of some distinct, rising dates."""
        size, unit, _ = _UNITS[self.unit]
        if unit == "microsecond":
            ticks = calendars.microseconds(dates) - calendars.microseconds(dates[:1])
            return ticks / (size * self.count)
        regular = [x for x in calendars.clocks_of_dates(dates) if x.unit == unit]
        if regular and (clock := calendars.fullest(regular)).stride % size == 0:
            ticks = (clock.ticks - clock.ticks[0]) // size
        else:
            ticks = calendars.containing(dates, unit) // size
        return (ticks - ticks[0]) / self.count


def _from_text(text: str) -> Step | None:
    if match := re.fullmatch(r"\s*([1-9]\d*)?\s*(\D+?)(-\d?[A-Z]{3}|-\d+)?\s*", text):
        for unit, (_, _, aliases) in _UNITS.items():
            if match[2].lower().removesuffix("s") == unit or match[2] in aliases.split():
                return Step(int(match[1] or 1), unit)
    return None


def _from_duration(duration: pd.Timedelta) -> Step | None:
    if not duration >= pd.Timedelta(1, "us"):
        return None
    ticks = np.array([0, duration // pd.Timedelta(1, "us")])
    return _from_text(str(calendars.Clock(ticks, "microsecond").step))


def _from_offset(offset: pd.DateOffset) -> Step | None:
    parts = [f"{offset.n * count} {unit}" for unit, count in offset.kwds.items()]
    return _from_text(parts[0]) if len(parts) == 1 else None


def as_step(given: StepLike) -> Step:
    """Read any ``step=`` but "consecutive"."""
    step = None
    if isinstance(given, timedelta | np.timedelta64):
        in_months = isinstance(given, np.timedelta64) and np.datetime_data(given.dtype)[0] in "YM"
        step = _from_text(str(given)) if in_months else _from_duration(pd.Timedelta(given))
    elif isinstance(given, Real) and not isinstance(given, bool):
        step = Step(float(given)) if 0 < float(given) < np.inf else None
    elif type(given) is pd.DateOffset:
        step = _from_offset(given)
    elif isinstance(given, pd.offsets.BaseOffset | str):
        step = _from_text(given if isinstance(given, str) else given.freqstr)
    if step is None:
        raise ValueError(
            f"step must be a positive number, a period such as 'month' or '2 weeks', a Timedelta, "
            f"or {CONSECUTIVE!r}; got {given!r}."
        )
    return step
