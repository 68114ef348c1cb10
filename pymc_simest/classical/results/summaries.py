"""Tables of estimates, and the one that shows covariances as users read them."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr, ndtri

from pymc_simest.distributions.covariance.structures import (
    CovarianceStructure,
    Reading,
    find_structures,
    internal_variables,
    readings,
)

_TINY = 1e-30  # an imaginary step of this size gives an exact derivative


def critical_value(level: float) -> float:
    """Return the normal quantile for a two-sided interval."""
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level!r}.")
    return float(ndtri((1 + level) / 2))


def estimates_table(
    labels: Sequence[str],
    estimate: np.ndarray,
    error: np.ndarray,
    noise: np.ndarray,
    limits: np.ndarray,
) -> pd.DataFrame:
    """Add tests of zero to estimates, their standard and simulation errors, and their limits."""
    z = estimate / np.where(error > 0, error, np.nan)
    columns = {"estimate": estimate, "std_error": error, "z": z, "p_value": 2 * ndtr(-abs(z))}
    columns |= {"simulation_error": noise, "lower": limits[0], "upper": limits[1]}
    return pd.DataFrame(columns, index=labels)


def variable_of(values: xr.Dataset, names: Iterable[str]) -> pd.Index:
    """Return, for each row of a summary of these variables, the name of its variable."""
    return pd.Index([name for name in names for _ in range(values[name].size)])


def _shapes(values: xr.Dataset) -> dict[str, tuple[int, ...]]:
    return {str(name): x.shape for name, x in values.items()}


def _readings(values: xr.Dataset, structure: CovarianceStructure) -> list[Reading]:
    matrix = values[structure.name]
    return readings(structure, list(matrix[matrix.dims[0]].values))


def readings_in(values: xr.Dataset) -> list[Reading]:
    """List the standard deviations and correlations of the structures among some variables."""
    return [x for own in find_structures(_shapes(values)) for x in _readings(values, own)]


def replaced_by_readings(values: xr.Dataset) -> set[str]:
    """Name the internal coordinates, and the matrices that other rows describe."""
    shapes = _shapes(values)
    return {*internal_variables(shapes), *(x.name for x in find_structures(shapes))}


def _row(
    reading: Reading, numbers: np.ndarray, roots: Sequence[np.ndarray], z: float
) -> tuple[float, ...]:
    """Return a reading's estimate, errors and limits, from its cells and their rows of roots."""
    estimate = reading.formula(*numbers)
    moved = numbers + 1j * _TINY * np.eye(len(numbers))
    gradient = reading.formula(*moved.T).imag / _TINY
    error, noise = (float(np.linalg.norm(gradient @ root)) for root in roots)
    width = np.array([-z, z]) * error
    if reading.is_correlation:
        limits = np.tanh(np.arctanh(estimate) + width / (1 - estimate**2))
    else:
        limits = estimate * np.exp(width / estimate)
    if error < 1e-9 * max(
        float(np.linalg.norm(roots[0])), 1e-3
    ):  # it is held, and this is rounding
        return estimate, 0.0, 0.0, estimate, estimate
    return estimate, error, noise, *limits


def readable_table(
    params: xr.Dataset, summary: pd.DataFrame, roots: Sequence[np.ndarray] | None, level: float
) -> pd.DataFrame:
    """Turn a fit's whole summary into the rows that it prints.

    ``roots`` are those of the summary's covariance, and of its part that is due to the draws.
    """
    owners, hidden = variable_of(params, map(str, params)), replaced_by_readings(params)
    for name, x in params.items():  # the iid structure has nothing to show
        constant = (summary["std_error"][owners == name] == 0).all()
        if constant and x.ndim == 2 and x.shape[0] == x.shape[1] > 1 and not x.values[0].any():
            hidden.add(str(name))
    roots = roots or [np.full((len(summary), 1), np.nan)] * 2
    found, rows = readings_in(params), []
    for reading in found:
        positions = np.flatnonzero(owners == reading.source).reshape(params[reading.source].shape)
        cells = [positions[cell] for cell in reading.cells]
        numbers = summary["estimate"].to_numpy()[cells]
        with np.errstate(all="ignore"):
            rows.append(_row(reading, numbers, [x[cells] for x in roots], critical_value(level)))
    if not rows:
        return summary[~owners.isin(hidden)]
    estimate, error, noise, *limits = np.transpose(rows)
    table = estimates_table([x.label for x in found], estimate, error, noise, np.array(limits))
    # Zero is outside the range of a standard deviation here, so there is nothing to test.
    table.loc[[not x.is_correlation for x in found], ["z", "p_value"]] = np.nan
    table.update(summary)  # an element of a correlation matrix has a row there already
    return pd.concat([summary[~owners.isin(hidden)], table])
