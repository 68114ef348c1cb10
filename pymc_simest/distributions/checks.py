"""Checks of data. Each error names the argument, the first bad row and the remedy."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import intX
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_simest.graph.values import before_cast, is_data, non_finite_data, typical_value
from pymc_simest.simulators.normal import check_symmetric

CODES = "Code the chosen alternative as 0 to {}, in the order of mu's columns."


def first_true(mask: np.ndarray | np.bool_) -> tuple[int, ...]:
    """Return the index of the first true cell."""
    return tuple(int(i) for i in np.unravel_index(np.argmax(mask), mask.shape))


def row_name(index: tuple[int, ...]) -> str:
    """Name a unit by its position, counted from 0."""
    return f"row {index if len(index) > 1 else (*index, 0)[0]}"


def choice_cell(index: tuple[int, ...]) -> str:
    """Name a cell of an array whose last axis is the alternative."""
    return f"{row_name(index[:-1])}, alternative {index[-1]}"


def panel_cell(index: tuple[int, ...]) -> str:
    """Name a cell of an array whose last axis is the period."""
    return f"{row_name(index[:-1]).replace('row', 'unit')}, period {index[-1]}"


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


def observed_numbers(name: str, observed: Any, remedy: str) -> np.ndarray | None:
    """Return observed data as they stand now, in floats; or None for a minibatch."""
    if isinstance(observed, Variable):
        if not is_data(observed):
            return None
        observed = typical_value(before_cast(observed))
    values = as_numbers(f"observed for {name!r}", observed, remedy)
    if values.size == 0:
        raise ValueError(f"observed for {name!r} is empty. Give at least one outcome.")
    return values


def kept_whole(what: str, integers: np.ndarray) -> np.ndarray:
    """Return integers in a type that PyMC will not wrap around, as it narrows signed ones."""
    largest = np.abs(integers).max(initial=0)
    if largest <= np.iinfo(intX(integers).dtype).max:
        return integers
    if largest > 2 ** (np.finfo(pytensor.config.floatX).nmant + 1):
        raise ValueError(
            f"{what} reaches {largest}, which {pytensor.config.floatX} cannot hold exactly. Use "
            "float64 as PyTensor's floatX, and numbers under 2**53."
        )
    return integers.astype(pytensor.config.floatX)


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


def check_finite(
    name: str,
    x: TensorVariable,
    bad: np.ndarray,
    cell_name: Callable[[tuple[int, ...]], str],
    remedy: str,
    argument: str = "mu",
) -> None:
    """Refuse the ``bad`` cells of x, if data and not parameters keep them from being finite."""
    if bad.any() and (holes := non_finite_data(x)):
        source = f" (from {holes[0].name!r})" if holes[0].name else ""
        raise ValueError(
            f"{argument} for {name!r} is NaN or infinite in {cell_name(first_true(bad))}, because "
            f"its data{source} are ({bad.sum()} such cells). {remedy}"
        )


def _check_flags(argument: str, flags: np.ndarray, cell_name: Any, meaning: str) -> None:
    if (bad := ~np.isin(flags, (0, 1))).any():
        cell = first_true(bad)
        raise ValueError(
            f"{argument} is {flags[cell]} in {cell_name(cell)}. "
            f"Use True or 1 where {meaning}, and False or 0 elsewhere."
        )


def check_available(available: np.ndarray) -> None:
    """Require booleans, and something to choose in every row."""
    _check_flags("available", available, choice_cell, "the alternative can be chosen")
    empty = ~available.any(axis=-1)
    if empty.any():
        raise ValueError(
            f"available has no alternative in {row_name(first_true(empty))}. Drop that row."
        )


def check_choices(name: str, choice: np.ndarray, available: np.ndarray) -> None:
    """Require whole codes of available alternatives."""
    size = available.shape[-1]
    codes = CODES.format(size - 1)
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


def check_present(present: np.ndarray) -> None:
    """Require booleans."""
    _check_flags("present", present, panel_cell, "the outcome was observed")


def _refuse(name: str, values: np.ndarray, bad: np.ndarray, fault: str, remedy: str) -> None:
    if bad.any():
        cell = first_true(bad)
        raise ValueError(
            f"observed for {name!r} is {values[cell]:.15g} in {panel_cell(cell)}, which is "
            f"{fault} ({bad.sum()} of {bad.size} cells are). {remedy}"
        )


def _present_cells(name: str, values: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Return the checked mask, and require a value in each of its cells."""
    check_present(present)
    if not broadcasts_to(present.shape, values.shape):
        raise ValueError(
            f"present has shape {present.shape} but observed for {name!r} has shape "
            f"{values.shape}. Give both a row for each unit and a column for each period."
        )
    seen = np.broadcast_to(present != 0, values.shape)
    remedy = "Mark such cells absent: present=~np.isnan(observed)."
    _refuse(name, values, np.isnan(values) & seen, "missing", remedy)
    return seen


def check_counts(name: str, count: np.ndarray, present: np.ndarray) -> None:
    """Require a whole number, 0 or more, in every present cell."""
    seen, absent = _present_cells(name, count, present), "mark it absent with present=."
    exposure = "Give the count itself, and add the logarithm of its exposure to mu."
    wrapped = "PyMC wraps integers of 2**31 or more around in pm.Data; give those as floats."
    _refuse(name, count, seen & (count < -1e6), "negative", wrapped)
    _refuse(name, count, seen & (count < 0), "negative", f"If that codes a missing one, {absent}")
    _refuse(name, count, seen & (count != np.floor(count)), "not a whole number", exposure)
    _refuse(name, count, seen & (count >= 2.0**53), "too large", f"Correct it, or {absent}")


def check_codes(name: str, code: np.ndarray, present: np.ndarray, most: Any, remedy: str) -> None:
    """Require a whole number from 0 to ``most`` in every present cell."""
    seen = _present_cells(name, code, present)
    _refuse(name, code, seen & (code != np.floor(code)), "not a whole number", remedy)
    _refuse(name, code, seen & ((code < 0) | (code > most)), "out of range", remedy)


def check_panel_choices(
    name: str, choice: np.ndarray, available: np.ndarray, present: np.ndarray
) -> None:
    """Require the code of an available alternative in every present period."""
    size = available.shape[-1]
    check_codes(name, choice, present, size - 1, CODES.format(size - 1))
    if not broadcasts_to(available.shape[:-1], choice.shape):
        raise ValueError(
            f"available has shape {available.shape} but observed for {name!r} has shape "
            f"{choice.shape}. Give available a row of alternatives for each choice."
        )
    offered, seen = np.broadcast_to(available, (*choice.shape, size)), present != 0
    if (bad := ~np.isin(offered, (0, 1)) & seen[..., None]).any():
        cell = first_true(bad)
        raise ValueError(
            f"available is {offered[cell]} in {panel_cell(cell[:-1])}, alternative {cell[-1]}. "
            "Use True or 1 where the alternative can be chosen, and False or 0 elsewhere."
        )
    taken = ((choice[..., None] == np.arange(size)) & (offered != 0)).any(axis=-1)
    remedy = "Correct it or available; or, if nothing was chosen, mark it absent with present=."
    _refuse(name, choice, seen & ~taken, "ruled out by available", remedy)


def broadcasts_to(shape: tuple[int | None, ...], target: tuple[int | None, ...]) -> bool:
    """Say whether NumPy would stretch ``shape`` to ``target``; None matches any length."""
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(a in (1, b) or None in (a, b) for a, b in pairs)


def difference(cov: Any, base: int = 0) -> Any:
    """Return the covariance of the other utilities less utility ``base`` (zeros at ``base``)."""
    one = slice(base, base + 1)
    return cov - cov[..., one, :] - cov[..., :, one] + cov[..., one, one]


def check_cov(cov: np.ndarray) -> None:
    """Require a finite symmetric matrix that is positive definite once differenced."""
    check_symmetric(cov)
    values = np.linalg.eigvalsh(difference(cov)[..., 1:, 1:])
    singular = values[..., 0] <= 1e-15 * values[..., -1]
    if singular.any():
        row = first_true(singular)
        raise ValueError(
            f"cov{' in ' + row_name(row) if row else ''} is not positive definite once utilities "
            f"are differenced: its least eigenvalue is {values[row][0]:.3g}. "
            "ProbitCovariance gives a valid matrix."
        )
