"""A time column as positions on a grid of periods."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pymc_simest.frames.tables import columns as tables


def _ticks(column: pd.Series, spaced: bool) -> np.ndarray:
    """Return whole numbers in the order of time; if ``spaced``, in proportion to it."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        if column.cat.ordered and column.cat.categories.dtype.kind not in "iufM":
            return column.cat.codes.to_numpy(np.int64)
        column = column.astype(column.cat.categories.dtype)
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.array.asi8
    if not tables.is_numeric(column) and column.dtype.kind != "M":
        dates = pd.to_datetime(column.astype(str), format="ISO8601", errors="coerce")
        if (bad := dates.isna()).any():
            tables.refuse_text_numbers(column)
            raise ValueError(
                f"Column {column.name!r} is {column[bad].iloc[0]!r} in row "
                f"{tables.first_row(bad)}, which is no time. Give numbers, dates (pd.to_datetime), "
                "periods, or an ordered Categorical."
            )
        column = dates
    if column.dtype.kind == "M":
        dates = column.dt.tz_localize(None)  # a day stays a day when the clocks change
        months = (12 * dates.dt.year + dates.dt.month).to_numpy(np.int64)
        distinct = len(np.unique(months)) == dates.nunique()
        aligned = dates.dt.day.nunique() == 1 or dates.dt.day.min() >= 26 or dates.dt.day.max() <= 5
        return months if distinct and aligned else dates.to_numpy("datetime64[s]").astype(np.int64)
    values = column.to_numpy(float)
    if not spaced:
        return np.unique(values, return_inverse=True)[1]
    for digits in (10, 100, 10_000):
        years = values // digits
        if (
            years.min() >= 1950
            and years.max() <= 2100
            and np.ptp(years)
            and np.diff(np.unique(values)).max()
            > max(digits / 2, 6 * np.diff(np.unique(values)).min())
        ):
            raise ValueError(
                f"Column {column.name!r} seems to code dates, as {values.max():.0f} does, so its "
                "differences are not the time that passes. Convert it with pd.to_datetime."
            )
    for parts in (1, 2, 4, 12, 10, 52, 100):  # years may be written as 1990.25
        if np.abs(values * parts - np.round(values * parts)).max() < 0.01 * (parts > 1) + 1e-9:
            return np.round(values * parts).astype(np.int64)
    raise ValueError(f"Column {column.name!r} has times on no regular grid. Number the periods.")


def place(column: pd.Series, units: np.ndarray, spacing: str) -> tuple[np.ndarray, list[Hashable]]:
    """Return each row's period, and the periods' labels.

    With ``spacing`` "grid" the periods are evenly spaced, gaps included; with "distinct" they are
    the times that occur; with "any" each unit may count its own, if that is much shorter.
    """
    ticks = _ticks(column, spacing == "grid")
    times, first, position = np.unique(ticks, return_index=True, return_inverse=True)
    known = column.iloc[first]
    labels = known.tolist() if tables.is_numeric(known) else known.astype(str).tolist()
    if spacing == "any" and len(times) > 2 * (most := np.bincount(units).max()):
        return pd.Series(ticks).groupby(units).rank(method="dense").to_numpy(int) - 1, [
            *range(most)
        ]
    if spacing != "grid" or len(times) == 1:
        return position, labels
    steps = (times - times[0]) // np.gcd.reduce(np.diff(times))
    if steps[-1] > max(50 * len(times), 1000) or steps[-1] > 50 * np.bincount(units).max():
        raise ValueError(
            f"The {len(times)} times in column {column.name!r} need {steps[-1] + 1} evenly spaced "
            "periods for AR(1) errors, nearly all empty. Round the times, or number each unit's "
            "periods, or choose a structure without AR(1)."
        )
    if tables.is_numeric(known):
        grid = np.interp(range(steps[-1] + 1), steps, labels)
        return steps[position], (
            grid.round().astype(int) if np.allclose(grid, grid.round(), 0) else grid
        ).tolist()
    named = dict(zip(steps, labels, strict=True))
    return steps[position], [named.get(k, f"gap {k}") for k in range(steps[-1] + 1)]
