"""Checks of data. Each error names the argument, the first bad row and the remedy."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import intX
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorLike, TensorVariable

from pymc_simest.graph.values import before_cast, is_data, non_finite_data, typical_value
from pymc_simest.simulators.normal import check_covariance, check_symmetric

PANEL = "Give a row for each unit and a column for each period."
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


def as_numbers(argument: str, data: object, remedy: str) -> np.ndarray:
    """Convert data to floats, with NaN for what is masked or missing."""
    try:
        if isinstance(data, pd.Series | pd.DataFrame | pd.Index | pd.api.extensions.ExtensionArray):
            if any(kind.name == "category" for kind in np.atleast_1d(data.dtypes)):
                raise TypeError("categories are labels")
            return data.to_numpy(dtype=float, na_value=np.nan)
        array: np.ndarray = np.ma.asarray(data)
        if array.dtype.kind in "USMmc":
            raise TypeError("not real numbers")
        return np.ma.filled(array.astype(float), np.nan)
    except (TypeError, ValueError) as error:
        kind = getattr(data, "dtype", type(data).__name__)
        raise ValueError(
            f"{argument} must be a regular array of numbers; got {kind}. {remedy}"
        ) from error


def observed_numbers(name: str, observed: object, remedy: str) -> np.ndarray | None:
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


def as_tensor(argument: str, value: object, remedy: str) -> TensorVariable:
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
            f"its data{source} are (in {bad.sum()} of {bad.size} cells). {remedy}"
        )


def _check_flags(
    argument: str, flags: np.ndarray, cell_name: Callable[[tuple[int, ...]], str], meaning: str
) -> None:
    if (bad := (flags != 0) & (flags != 1)).any():
        cell = first_true(bad)
        raise ValueError(
            f"{argument} is {flags[cell]} in {cell_name(cell)}. "
            f"Use True or 1 where {meaning}, and False or 0 elsewhere."
        )


def check_available(available: np.ndarray) -> None:
    """Require booleans, and something to choose in every row."""
    _check_flags("available", available, choice_cell, "the alternative can be chosen")
    if not (available.size and available.all()) and (empty := ~available.any(axis=-1)).any():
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


def check_present(argument: str, present: np.ndarray) -> None:
    """Require booleans."""
    _check_flags(argument, np.atleast_1d(present), panel_cell, "the outcome was observed")


def present_cells(
    name: str, argument: str, present: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """Return the checked mask of observed cells, in the data's shape."""
    check_present(argument, present)
    if not broadcasts_to(present.shape, shape):
        raise ValueError(
            f"{argument} has shape {present.shape} but observed for {name!r} has shape "
            f"{shape}. {PANEL}"
        )
    if not present.any():
        raise ValueError(
            f"{argument} is false in every cell of {name!r}. Mark observed cells True."
        )
    return np.broadcast_to(present != 0, shape)


def check_covariates(
    name: str,
    argument: str,
    tensor: TensorVariable,
    axes: tuple[str, ...],
    used: np.ndarray | np.bool_,
    masks: Sequence[str],
) -> None:
    """Require finite data behind a parameter, in the cells that no mask rules out."""
    if (values := typical_value(tensor)) is None:
        return

    def cell_name(index: tuple[int, ...]) -> str:
        cut = len(index) - len(axes)
        unit = row_name(index[:cut]).replace("row", "unit" if "period" in axes else "row")
        return ", ".join(
            [unit, *(f"{axis} {k}" for axis, k in zip(axes, index[cut:], strict=True))]
        )

    other = (
        f"rule the cell out with {' or '.join(f'{x}=' for x in masks)}" if masks else "drop the row"
    )
    bad = ~np.isfinite(values) & used
    remedy = f"Fill in the value, or {other}."
    if (np.isneginf(values) & used).any():
        remedy += " A logarithm of 0, as of a zero exposure, can cause that."
    check_finite(name, tensor, bad, cell_name, remedy, argument)


def refuse_outcomes(
    name: str, outcomes: np.ndarray, bad: np.ndarray, fault: str, remedy: str
) -> None:
    """Raise a ValueError that names the first ``bad`` outcome, if there is one.

    It reads "observed for <name> is <value> in <place>, which is <fault>. <remedy>".

    Parameters
    ----------
    name : str
        That of the observed variable.
    outcomes : numpy.ndarray
        The observed data.
    bad : numpy.ndarray of bool
        Marks those that cannot occur.
    fault, remedy : str
        The words of the message.

    References
    ----------
    In the manual: :doc:`/extending`.

    Examples
    --------
    >>> y = np.array([2, -1])
    >>> ps.extend.refuse_outcomes("y", y, y < 0, "negative", "Give counts.")
    Traceback (most recent call last):
    ValueError: observed for 'y' is -1 in row 1, which is negative (1 of 2 cells are). Give counts.
    """
    if bad.any():
        cell = first_true(bad)
        place = panel_cell(cell) if len(cell) > 1 else row_name(cell)
        raise ValueError(
            f"observed for {name!r} is {outcomes[cell]:.15g} in {place}, which is "
            f"{fault} ({bad.sum()} of {bad.size} cells are). {remedy}"
        )


def _require_values(name: str, outcomes: np.ndarray, present: np.ndarray) -> None:
    remedy = "Mark such cells absent: present=~np.isnan(observed)."
    refuse_outcomes(name, outcomes, np.isnan(outcomes) & present, "missing", remedy)


def check_numbers(name: str, outcomes: np.ndarray, present: np.ndarray, whole: bool) -> None:
    """Require a finite number, and perhaps a whole one, in every present cell."""
    bad = present & ~np.isfinite(outcomes)
    refuse_outcomes(name, outcomes, bad, "missing or infinite", "Correct it, or leave it out.")
    bad = whole & present & (outcomes != np.floor(outcomes))
    refuse_outcomes(name, outcomes, bad, "not a whole number", "The distribution is discrete.")


def check_counts(name: str, count: np.ndarray, present: np.ndarray) -> None:
    """Require a whole number, 0 or more, in every present cell."""
    _require_values(name, count, present)
    absent = "mark it absent with present=."
    exposure = "Give the count itself, and add the logarithm of its exposure to mu."
    wrapped = "PyMC wraps integers of 2**31 or more around in pm.Data; give those as floats."
    refuse_outcomes(name, count, present & (count < -1e6), "negative", wrapped)
    refuse_outcomes(
        name, count, present & (count < 0), "negative", f"If that codes a missing one, {absent}"
    )
    refuse_outcomes(
        name, count, present & (count != np.floor(count)), "not a whole number", exposure
    )
    refuse_outcomes(
        name, count, present & (count >= 2.0**53), "too large", f"Correct it, or {absent}"
    )


def check_codes(
    name: str, code: np.ndarray, present: np.ndarray, most: np.ndarray | float, remedy: str
) -> None:
    """Require a whole number from 0 to ``most`` in every present cell."""
    _require_values(name, code, present)
    refuse_outcomes(name, code, present & (code != np.floor(code)), "not a whole number", remedy)
    refuse_outcomes(name, code, present & ((code < 0) | (code > most)), "out of range", remedy)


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
    offered = np.broadcast_to(available, (*choice.shape, size))
    if (bad := ~np.isin(offered, (0, 1)) & present[..., None]).any():
        cell = first_true(bad)
        raise ValueError(
            f"available is {offered[cell]} in {panel_cell(cell[:-1])}, alternative {cell[-1]}. "
            "Use True or 1 where the alternative can be chosen, and False or 0 elsewhere."
        )
    taken = ((choice[..., None] == np.arange(size)) & (offered != 0)).any(axis=-1)
    remedy = "Correct it or available; or, if nothing was chosen, mark it absent with present=."
    refuse_outcomes(name, choice, present & ~taken, "ruled out by available", remedy)


def broadcasts_to(shape: tuple[int | None, ...], target: tuple[int | None, ...]) -> bool:
    """Say whether NumPy would stretch ``shape`` to ``target``; None matches any length."""
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(a in (1, b) or None in (a, b) for a, b in pairs)


def difference(cov: TensorLike, base: int = 0) -> TensorLike:
    """Return the covariance of the other utilities less utility ``base`` (zeros at ``base``)."""
    row, column = cov[..., base, :], cov[..., :, base]
    return cov - row[..., None, :] - column[..., None] + row[..., base][..., None, None]


def refuse_factor(argument: str, matrix: TensorVariable) -> None:
    """Require that a matrix made from parameters be symmetric.

    A Cholesky factor is the identity at its support point, so it is examined beside that.
    """
    if is_data(matrix) or (value := typical_value(matrix, off_centre=True)) is None:
        return
    gaps = np.abs(value - value.swapaxes(-1, -2)) if np.isfinite(value).all() else 0
    if np.max(gaps) > 1e-4 * np.abs(value).max():
        raise ValueError(
            f"{argument} is not symmetric. If it is a Cholesky factor L, as pm.LKJCorr gives in "
            "PyMC 6 and pm.LKJCholeskyCov gives first, pass L @ L.T."
        )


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


def require_correlations(corr: TensorVariable) -> None:
    """Refuse a matrix that is no correlation matrix."""
    if (matrix := typical_value(corr, off_centre=True)) is not None:
        diagonal = np.diagonal(matrix, axis1=-2, axis2=-1)
        if not np.allclose(diagonal, 1) or not np.allclose(matrix, matrix.swapaxes(-1, -2)):
            raise ValueError(
                f"corr must be symmetric with a diagonal of 1; its diagonal is {diagonal}. "
                "Give the correlations, as ProbitCorrelation does, and put the scales beside it. "
                "For a Cholesky factor L, give L @ L.T."
            )
        if is_data(corr):
            check_covariance(matrix)
