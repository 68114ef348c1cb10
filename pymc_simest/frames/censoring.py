"""Checking a censored outcome against its limits."""

import numpy as np
import pandas as pd

from pymc_simest.errors import warn
from pymc_simest.frames.tables import missing_codes

_ROUNDING = 1e-7  # Stata stores decimals in single precision


def refuse_rows(bad: np.ndarray, column: pd.Series, fault: str) -> None:
    """Name the first of some rows of a column, and what is wrong with them."""
    if bad.any():
        row = column.index[bad].min()
        raise ValueError(
            f"{column.name!r} is {column[row]:.10g} in row {row} ({bad.sum()} such rows), {fault}."
            + missing_codes.hint(column[row])
        )


def within_limits(column: pd.Series, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return the values, with those that rounding has moved off a limit put back on it."""
    values = column.to_numpy(float)
    refuse_rows(lower >= upper, column, "whose lower limit is not below its upper. Correct them")
    for limit in (lower, upper):
        values = np.where(np.isclose(values, limit, rtol=_ROUNDING, atol=0), limit, values)
    remedy = "Clip it to that limit, or correct {}="
    refuse_rows(values < lower, column, f"below its censoring limit. {remedy.format('lower')}")
    refuse_rows(values > upper, column, f"above its censoring limit. {remedy.format('upper')}")
    return values


def warn_of_limits(
    name: str, values: np.ndarray, lower: np.ndarray, upper: np.ndarray, uncensored: str
) -> None:
    """Warn if no value is at a limit, or if many are tied at an end that is no limit.

    ``uncensored`` is the option that would say that the outcome has no limits.
    """
    if not ((values == lower) | (values == upper)).any():
        warn(
            f"No value of {name!r} is at a limit, so it is taken as continuous. Give lower= and "
            f"upper= as the censored rows have them, or pass {uncensored}."
        )
        return
    distinct, counts = np.unique(values, return_counts=True)
    for argument, limit, step in (("lower", lower, 1), ("upper", upper, -1)):
        end, (count, *others) = distinct[::step][0], counts[::step][:4]
        heaped = others and count >= max(5, 0.01 * len(values), 3 * np.mean(others))
        if heaped and not (limit == end)[values == end].any():
            warn(
                f"{count} values of {name!r} are tied at its {argument} end, {end:.10g}, and were "
                f"taken as exact. If they are censored, pass {argument}={end:.10g}."
            )
