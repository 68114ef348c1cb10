"""A time column as positions on a grid of periods."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymc_simest.errors import warn
from pymc_simest.frames.layout import Spacing
from pymc_simest.frames.tables import calendars, times
from pymc_simest.frames.tables import columns as tables
from pymc_simest.frames.tables.calendars import Clock
from pymc_simest.frames.tables.steps import CONSECUTIVE, Step, StepLike, as_step

_EPOCH = pd.Timestamp(0, unit="us")


@dataclass(frozen=True, eq=False)
class Periods:
    """Each row's ``position`` among the periods, their ``labels``, and on a grid their length."""

    position: np.ndarray
    labels: tuple[Hashable, ...]
    length: str | None = None


def own_count(units: np.ndarray, order: np.ndarray, length: str | None = None) -> Periods:
    """Number each unit's distinct values of ``order`` from 0."""
    position = pd.Series(order).groupby(units).rank(method="dense").to_numpy(int) - 1
    return Periods(position, tuple(range(position.max() + 1)), length)


def _rarely_adjacent(passed: np.ndarray) -> bool:
    """Say whether under a tenth of the steps between a unit's rows are of one period."""
    return bool(10 * (passed == 1).sum() < (passed > 0).sum())


class _TimeColumn:
    """A column's distinct ``times``, with each row's ``rank`` among them and its unit."""

    def __init__(self, column: pd.Series, units: np.ndarray, spaced: bool) -> None:
        self.column, self.units = column, units
        self.rank, self.times = times.read(column, spaced)
        self.kind = self.times.dtype.kind
        self.order = np.lexsort((self.rank, units))
        self.follows = np.diff(units[self.order], prepend=-1) == 0
        """Marks the rows, in that order, that come after another of their unit."""

    def _labels(self, position: np.ndarray) -> dict[int, Hashable]:
        """Label each period that has rows by the earliest time in it."""
        rising = np.argsort(self.rank, kind="stable")
        seen, first = np.unique(position[rising], return_index=True)
        known = self.column.iloc[rising[first]]
        labels = known.tolist() if tables.is_numeric(known) else known.astype(str).tolist()
        return dict(zip(seen.tolist(), labels, strict=True))

    def distinct(self, length: str | None = None) -> Periods:
        """Make a period of each time that occurs."""
        return Periods(self.rank, tuple(self._labels(self.rank).values()), length)

    def consecutive(self) -> Periods:
        """Do the same, unless hardly any unit is seen at two neighbouring times."""
        if _rarely_adjacent(self._passed(np.arange(len(self.times)))):
            return own_count(self.units, self.rank, "from one of a unit's rows to its next")
        return self.distinct("from one time that occurs to the next")

    def _clocks(self) -> list[Clock]:
        if self.kind == "M":
            return calendars.clocks_of_dates(self.times)
        if self.kind == "m":
            return [Clock(calendars.microseconds(_EPOCH + self.times), "microsecond")]
        values = self.times.to_numpy(float)
        plain = calendars.clocks_of_numbers(values)
        coded = [x for _, dates in times.decoded(values) for x in calendars.clocks_of_dates(dates)]
        if values.min() > 3000 and values.max() < 1e5 and plain and plain[0].size == 1:
            # Stata and spreadsheets count days. Where they start hardly moves the months.
            days = calendars.clocks_of_dates(pd.to_datetime(values, unit="D", origin="1960-01-01"))
            coded += [x for x in days if x.unit == "month" and not x.n_empty]
        return coded + plain if values.min() > 1e7 else plain + coded  # yyyymmdd is no count

    def _misreading(self, n_empty: int) -> str:
        """Say how the times may have come to leave periods empty."""
        if self.kind == "f" and n_empty > len(self.times):
            return " If the numbers code dates, convert them with pd.to_datetime and its format=."
        swapped = times.with_day_and_month_swapped(self.times) if self.kind == "M" else None
        if swapped is None or len(swapped) < len(self.times):
            return ""
        if calendars.fullest(calendars.clocks_of_dates(swapped)).n_empty >= n_empty:
            return ""
        return " Day and month seem to be swapped: check dayfirst= in pd.to_datetime."

    def _passed(self, elapsed: np.ndarray) -> np.ndarray:
        """Return, for the rows in ``order``, the time since their unit's last row; 0 if none."""
        return np.diff(elapsed[self.rank[self.order]], prepend=0) * self.follows

    def _positions(self, elapsed: np.ndarray, tolerance: float) -> np.ndarray:
        """Start each unit in the period of its first time, and add whole steps from there."""
        starts = np.floor(elapsed[self.rank[self.order]] + tolerance)
        moves = np.where(self.follows, self._passed(elapsed).round(), starts)
        position = np.empty(len(moves), np.int64)
        position[self.order] = pd.Series(moves).groupby(self.units[self.order]).cumsum()
        return position

    def _within_units(self, clock: Clock) -> tuple[np.ndarray, Clock]:
        """Return the rows' periods, and a clock of their length.

        Units that start at different times may share a longer step than all the times do.
        """
        passed = self._passed(clock.periods)
        if (common := int(np.gcd.reduce(passed))) > 1:
            longer = replace(clock, ticks=np.array([0, common * clock.stride]))
            return clock.periods[self.rank] // common, longer
        if self.kind == "M" and _rarely_adjacent(passed) and clock.unit != "month":
            months = calendars.microseconds(self.times) / calendars.MEAN_MONTH
            months, steps = months - months[0], self._passed(months)[passed > 0]
            if len(steps) and steps.min() > 0.8 and np.abs(steps - steps.round()).max() < 0.2:
                common = int(np.gcd.reduce(steps.round().astype(int)))
                return self._positions(months / common, 0), Clock(np.array([0, common]), "month")
        return clock.periods[self.rank], clock

    def inferred(self) -> Periods:
        """Take the calendar that leaves the fewest periods empty, and warn if it leaves any."""
        name, remedy = self.column.name, f"pass step={CONSECUTIVE!r} if no period is skipped"
        if not (clocks := self._clocks()):
            raise ValueError(
                f"Column {name!r} has times on no regular grid, such as {self.column.max()}. Give "
                f"one period in step=, or {remedy}."
            )
        finest = calendars.fullest(clocks)
        position, clock = self._within_units(finest)
        hint = self._misreading(finest.n_empty)
        most = min(max(50 * len(self.times), 1000), 50 * int(np.bincount(self.units).max()))
        grid = self._grid(position, str(clock.step), most, not clock.unit, hint)
        seen, size = np.unique(position), len(grid.labels)
        if len(seen) < size:
            before = int(np.argmax(np.diff(seen) > 1))
            doubt = (
                f"That leaves {size - len(seen)} of {size} periods empty, with no unit at all, as "
                f"between {grid.labels[seen[before]]} and {grid.labels[seen[before + 1]]}. AR(1) "
                f"errors run on through them.{hint}"
            )
        elif _rarely_adjacent(np.diff(position[self.order], prepend=0) * self.follows):
            doubt = "But hardly any unit is seen in two adjacent periods, as AR(1) errors need."
        else:
            return grid
        warn(
            f"One period of column {name!r} was taken to be {clock.step}. {doubt} If that is "
            f"right, pass step={clock.step!r}; otherwise give the true step, or {remedy}."
        )
        return grid

    def _elapsed(self, step: Step) -> tuple[np.ndarray, Step]:
        """Return the steps from the first time to each, and the step as it was understood."""
        if self.kind in "mM":
            dates = [self.times if self.kind == "M" else _EPOCH + self.times]
        else:
            values = self.times.to_numpy(float)
            readings = list(times.decoded(values, doubtful=bool(step.unit)))
            coded = bool(readings) and bool(calendars.fullest(self._clocks()).unit)
            if not step.unit and not (coded and step.count % 1 == 0):
                return (values - values[0]) / step.count, step
            if not step.unit:  # it counts what the codes' last digits count
                unit = min(readings, key=lambda x: Step(1, x[0]).elapsed(x[1])[-1])[0]
                step = Step(step.count, unit)
            dates = [x for _, x in readings]
        if not (dates and step.unit):
            example = "a number" if step.unit else "a period such as 'month' or '7 days'"
            raise ValueError(
                f"step is {step}, but column {self.column.name!r} holds times such as "
                f"{self.column.iloc[0]}. Give step as {example}."
            )
        found = [step.elapsed(x) for x in dates]
        return min(found, key=lambda x: ((np.diff(x) == 0).sum(), x[-1])), step

    def stepped(self, step: Step) -> Periods:
        """Count steps from each of a unit's times to its next, which must be whole numbers."""
        elapsed, step = self._elapsed(step)
        whole = not step.unit and step.count % 1 == 0
        tolerance = 0.3 if step.unit else 0.001 if whole else 0.1  # months differ in length
        passed = self._passed(elapsed)
        steps = passed.round()
        if (bad := (np.abs(passed - steps) > tolerance) | ((steps == 0) & (passed > 0))).any():
            pair = self.column.iloc[self.order[bad.argmax() - 1 : bad.argmax() + 1]]
            raise ValueError(
                f"step is {step}, but rows {pair.index[0]} and {pair.index[1]} of one unit have "
                f"{pair.name} = {pair.iloc[0]} and {pair.iloc[1]}, which are "
                f"{passed[bad][0]:.3g} steps apart. Give a step that divides the differences."
            )
        position = self._positions(elapsed, tolerance)
        return self._grid(position, str(step), max(50 * len(self.times), 1000), not step.unit)

    def _grid(
        self, position: np.ndarray, length: str, most: int, counted: bool, hint: str = ""
    ) -> Periods:
        """Label up to ``most`` periods. ``counted`` times are plain numbers, and fill the gaps."""
        size, name = int(position.max()) + 1, self.column.name
        if size > most + 1:
            raise ValueError(
                f"The {len(self.times)} times in column {name!r} need {size} evenly spaced periods "
                f"of {length} for AR(1) errors, nearly all empty.{hint} Give one period in step=, "
                f"or pass step={CONSECUTIVE!r}, or choose a structure without AR(1)."
            )
        named = self._labels(position)
        length = f"{length} in {name}" if counted else length
        if counted and tables.is_numeric(self.column):
            grid = np.interp(range(size), list(named), np.array(list(named.values()), float))
            grid = grid.round().astype(int) if np.allclose(grid, grid.round(), 0) else grid
            return Periods(position, tuple(grid.tolist()), length)
        if len(named) == size:
            return Periods(position, tuple(named.values()), length)
        return Periods(position, tuple(str(named.get(k, f"gap {k}")) for k in range(size)), length)


def place(column: pd.Series, units: np.ndarray, spacing: Spacing, step: StepLike | None) -> Periods:
    """Put each row in a period.

    With ``spacing`` "grid" the periods are evenly spaced, gaps included; with "distinct" they are
    the times that occur; with "any" each unit may count its own, if that is much shorter.
    """
    consecutive = isinstance(step, str) and step == CONSECUTIVE
    given = None if step is None or consecutive else as_step(step)
    time = _TimeColumn(column, units, spaced=spacing == "grid")
    if spacing == "any" and len(time.times) > 2 * np.bincount(units).max():
        return own_count(units, time.rank)
    if spacing != "grid" or len(time.times) == 1:
        return time.distinct()
    if consecutive:
        return time.consecutive()
    return time.inferred() if given is None else time.stepped(given)
