"""Checks of choice data. Each error names the argument, the first bad row and the remedy."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_simest.kernels.probit import SYMMETRY_TOLERANCE


def first_true(mask: np.ndarray | np.bool_) -> tuple[int, ...]:
    """Return the index of the first true cell."""
    return tuple(int(i) for i in np.unravel_index(np.argmax(mask), mask.shape))


def row_name(index: tuple[int, ...]) -> str:
    """Name a unit by its position, counted from 0."""
    return f"row {index if len(index) > 1 else (*index, 0)[0]}"


def as_numbers(argument: str, data: Any, remedy: str) -> np.ndarray:
    """Convert data to floats, with NaN for what is masked or missing."""
    try:
        if hasattr(data, "isna"):
            if any(kind.name == "category" for kind in np.atleast_1d(data.dtypes)):
                raise TypeError("categories are labels")
            return data.to_numpy(dtype=float, na_value=np.nan)
        array = np.ma.asarray(data)
        if array.dtype.kind in "USMmc":
            raise TypeError("not real numbers")
        return np.ma.filled(array.astype(float), np.nan)
    except (TypeError, ValueError) as error:
        kind = getattr(data, "dtype", type(data).__name__)
        raise ValueError(
            f"{argument} must be a regular array of numbers; got {kind}. {remedy}"
        ) from error


def as_tensor(argument: str, value: Any, remedy: str) -> TensorVariable:
    """Convert a parameter, which may be data or any expression."""
    if isinstance(value, Variable):
        return pt.as_tensor(value)
    try:
        return pt.as_tensor(as_numbers(argument, value, remedy))
    except ValueError:
        if isinstance(value, list | tuple) and not isinstance(next(iter(value)), str):
            return pt.as_tensor(value)  # a list of expressions
        raise


def check_available(available: np.ndarray) -> None:
    """Require booleans, and something to choose in every row."""
    bad = ~np.isin(available, (0, 1))
    if bad.any():
        cell = first_true(bad)
        raise ValueError(
            f"available is {available[cell]} in {row_name(cell[:-1])}, alternative {cell[-1]}. "
            "Use True or 1 where the alternative can be chosen, and False or 0 elsewhere."
        )
    empty = ~available.any(axis=-1)
    if empty.any():
        raise ValueError(
            f"available has no alternative in {row_name(first_true(empty))}. Drop that row."
        )


def check_choices(name: str, choice: np.ndarray, available: np.ndarray) -> None:
    """Require whole codes of available alternatives."""
    size = available.shape[-1]
    codes = f"Code the chosen alternative as 0 to {size - 1}, in the order of mu's columns."
    for bad, fault, remedy in (
        (~np.isfinite(choice), "missing or infinite", "Drop that row, from mu too."),
        (choice != np.floor(choice), "not a whole number", codes),
        ((choice < 0) | (choice >= size), "out of range", codes),
    ):
        if bad.any():
            row = first_true(bad)
            raise ValueError(
                f"observed for {name!r} is {choice[row]:g} in {row_name(row)}, which is {fault} "
                f"({bad.sum()} of {bad.size} rows are). {remedy}"
            )
    if available.shape[:-1] not in (choice.shape[choice.ndim - available.ndim + 1 :], (1,)):
        raise ValueError(
            f"available has shape {available.shape} but observed for {name!r} has shape "
            f"{choice.shape}. Give available one row for each choice."
        )
    offered = np.broadcast_to(available, (*choice.shape, size))
    bad = np.take_along_axis(offered, choice.astype(int)[..., None], axis=-1)[..., 0] == 0
    if bad.any():
        row = first_true(bad)
        raise ValueError(
            f"observed for {name!r} is {choice[row]:g} in {row_name(row)}, where available rules "
            f"that alternative out ({bad.sum()} of {bad.size} rows). Correct one or the other."
        )


def difference(cov: Any, base: int = 0) -> Any:
    """Return the covariance of the other utilities less utility ``base`` (zeros at ``base``)."""
    one = slice(base, base + 1)
    return cov - cov[..., one, :] - cov[..., :, one] + cov[..., one, one]


def check_cov(cov: np.ndarray) -> None:
    """Require a finite symmetric matrix that is positive definite once differenced."""
    if not np.isfinite(cov).all():
        cell = first_true(~np.isfinite(cov))
        raise ValueError(f"cov is {cov[cell]} at {list(cell)}. Every entry must be finite.")
    variance = np.diagonal(cov, axis1=-2, axis2=-1)
    size = np.abs(variance[..., None] + variance[..., None, :])
    lopsided = np.abs(cov - cov.swapaxes(-1, -2)) > SYMMETRY_TOLERANCE * size
    if lopsided.any():
        raise ValueError(
            f"cov is not symmetric at {list(first_true(lopsided))}. "
            "Pass the covariance matrix itself, not its Cholesky factor."
        )
    values = np.linalg.eigvalsh(difference(cov)[..., 1:, 1:])
    singular = values[..., 0] <= 1e-15 * values[..., -1]
    if singular.any():
        row = first_true(singular)
        raise ValueError(
            f"cov{' in ' + row_name(row) if row else ''} is not positive definite once utilities "
            f"are differenced: its least eigenvalue is {values[row][0]:.3g}. "
            "ProbitCovariance gives a valid matrix."
        )
