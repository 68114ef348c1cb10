"""A user's own moments: their names, whether they have rows, and their covariance."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike

from pymc_simest.adapter.flat import FlatModel
from pymc_simest.classical.moments.residuals import observed_values
from pymc_simest.classical.moments.simulated_data import DataSets, FromData
from pymc_simest.errors import warn

MomentFunction = Callable[..., ArrayLike | Mapping[str, ArrayLike]]
_FEW_ROWS = 10  # so few entries are never taken for units
_MOST_POOLED = 100  # more entries, one for each row of the data, are always taken for units
_TRIAL_SETS, _UNLIKE = 64, 4.5


@dataclass(frozen=True)
class Reading:
    """What a function of the data returned: ``values``, and ``names`` for their last axis."""

    values: np.ndarray
    names: list[str] | None = None


def _from_mapping(result: Mapping[str, ArrayLike], n_rows: int) -> Reading:
    """Read named columns with an entry for each unit, or else named statistics of any shape."""
    arrays = {str(name): np.asarray(x, float) for name, x in result.items()}
    shapes = {x.shape for x in arrays.values()}
    if (
        len(shapes) == 1
        and len(shape := shapes.pop()) == 1
        and max(_FEW_ROWS, n_rows / 2) < shape[0] <= n_rows
    ):
        return Reading(np.column_stack(list(arrays.values())), list(arrays))
    names = []
    for (name, x), own in zip(arrays.items(), result.values(), strict=True):
        cells = (
            own.index
            if isinstance(own, pd.Series)
            else (", ".join(map(str, k)) for k in np.ndindex(x.shape))
        )
        names += [f"{name}[{cell}]" for cell in cells] if x.ndim else [name]
    return Reading(np.concatenate([x.ravel() for x in arrays.values()]), names)


def _aligned(result: object, like: object) -> object:
    """Put the labelled parts of a result for simulated data in the order of the data's."""
    if isinstance(result, Mapping) and isinstance(like, Mapping):
        if set(result) != set(like):
            raise ValueError(
                f"moments gave the keys {list(like)} for the data, but {list(result)} for "
                "simulated data. Return the same ones always."
            )
        return {name: _aligned(result[name], x) for name, x in like.items()}
    if isinstance(result, pd.Series | pd.DataFrame) and type(result) is type(like):
        return _by_label(result, like)
    return result


def _by_label(
    result: pd.Series | pd.DataFrame, like: pd.Series | pd.DataFrame
) -> pd.Series | pd.DataFrame:
    for axis, (own, wanted) in enumerate(zip(result.axes, like.axes, strict=True)):
        if own.equals(wanted):
            continue
        if isinstance(like, pd.Series) and like.name in ("count", "proportion"):  # value_counts
            result = result.reindex(wanted, fill_value=0)
        elif (
            not pd.api.types.is_numeric_dtype(wanted) and own.is_unique and set(own) == set(wanted)
        ):
            result = result.reindex(wanted, axis=axis)
        elif len(own) == len(wanted):
            warn(
                "moments gives other labels for simulated data than for the data, and the entries "
                "were matched by position. If that is meant, return .to_numpy(); if not, reindex "
                "the result to fixed labels."
            )
    return result


def read(result: object, n_rows: int) -> Reading:
    """Read what ``moments=`` returns, for data with so many rows."""
    if isinstance(result, Mapping) and result:
        return _from_mapping(result, n_rows)
    try:
        values = np.array(result, float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            "moments must return an array, a Series, a DataFrame, or a dict of numbers and arrays; "
            f"got {result!r:.80}."
        ) from error
    if isinstance(result, pd.DataFrame):
        return Reading(values, list(map(str, result.columns)))
    if isinstance(result, pd.Series) and not pd.api.types.is_numeric_dtype(result.index):
        return Reading(values, list(map(str, result.index)))
    return Reading(values)


def in_order(argument: str, given: object, names: Sequence[str]) -> object:
    """Put a matrix whose rows and columns have labels in the order of the moments' names."""
    if not isinstance(given, pd.DataFrame) or pd.api.types.is_numeric_dtype(given.columns):
        return given
    frame = given.rename(index=str, columns=str)
    if set(frame.index) == set(frame.columns) == set(names):
        return frame.loc[list(names), list(names)]
    if list(names) != [str(k) for k in range(len(names))]:
        raise ValueError(
            f"{argument} has the labels {list(frame.columns)}, but the moments are {list(names)}. "
            "Label its rows and columns alike, or give an array."
        )
    warn(
        f"{argument} has labels, but the moments have none, so it was read by position. Let "
        "moments= return a Series with those labels, or give an array."
    )
    return given


def observed_moments(model: pm.Model) -> MomentFunction:
    """Return the function for moments that are observed themselves, named by any coordinates."""
    rv, *others = model.observed_RVs
    dims = model.named_vars_to_dims.get(rv.name, ())
    if others:
        return dict
    labels = model.coords.get(dims[0]) if len(dims) == 1 else None
    return np.ravel if labels is None else lambda x: dict(zip(labels, np.ravel(x), strict=True))


def covariance_root(given: object, names: Sequence[str]) -> np.ndarray:
    """Return rows whose outer products add up to a user's ``moments_cov``."""
    given = in_order("moments_cov", given, names)
    matrix, size = np.asarray(given, float), len(names)
    if matrix.shape != (size, size):
        raise ValueError(
            f"moments_cov has shape {matrix.shape}, but moments returns {size} numbers. Give their "
            f"({size}, {size}) covariance; from standard errors, np.diag(errors**2)."
        )
    sd = np.sqrt(np.diag(matrix).clip(0))
    if (bad := ~(np.isfinite(matrix).all(axis=1) & (sd > 0))).any():
        raise ValueError(
            f"moments_cov is not finite, or has no positive variance, in row {bad.argmax()}. "
            "Correct it, or leave that moment out."
        )
    scaled = matrix / sd / sd[:, None]
    values, vectors = np.linalg.eigh(scaled)
    if not np.allclose(scaled, scaled.T, atol=1e-6) or values[0] < -1e-8:
        raise ValueError(
            "moments_cov is not symmetric and positive semi-definite, so it is no covariance. "
            "Check for a slip, or for too much rounding."
        )
    return (vectors * np.sqrt(values.clip(0))).T * sd


class OwnResiduals(FromData):
    """A user's statistics of the data, less their means over simulated data.

    They are ``pooled`` if they describe the whole sample, and so have a single row. The argument
    says so if other options have settled that.
    """

    names: Sequence[str] = ()
    pooled: bool
    _stated: bool | None = False

    def __init__(
        self, flat: FlatModel, function: MomentFunction, draws: DataSets, pooled: bool | None = None
    ) -> None:
        super().__init__(flat, flat.model.observed_RVs, draws)
        self.function, self._stated = function, pooled
        self.load()

    def _result(self, arrays: Sequence[np.ndarray]) -> object:
        # The function may work in place.
        named = {rv.name: np.array(x) for rv, x in zip(self.observed, arrays, strict=True)}
        return self.function(named if len(named) > 1 else named.popitem()[1])

    def _read(self, result: object) -> Reading:
        return read(result, 0 if self._stated else self._n_rows)

    def _values(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        try:
            result = _aligned(self._result(arrays), self._like)
        except (ValueError, ArithmeticError):
            if all(np.isfinite(x).all() for x in arrays):
                raise
            return np.full(
                self._shape, np.nan
            )  # the search has gone where the simulation overflows
        if (values := self._read(result).values).shape != self._shape:
            raise ValueError(
                f"moments gave shape {self._shape} for the data, but {values.shape} for "
                "simulated data."
            )
        return values

    def statistic(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Return the user's moments, as (units, M); one row if they are of the whole sample."""
        values = self._values(arrays)
        return values.reshape(1 if self.pooled else len(values), -1)

    def _entries_are_alike(self) -> bool:
        """Say whether a vector's entries have one mean and one spread in simulated data."""
        (sets := DataSets(_TRIAL_SETS, self.sets.first_seed + 1)).reset()
        table = np.array(list(self.simulated(self.flat.start, sets, self._values)), object)
        if table.shape != (_TRIAL_SETS, *self._shape):
            return False
        ranks = pd.DataFrame(table.astype(float)).rank(axis=1).to_numpy()
        gaps = ranks - ranks.mean()
        return all(
            np.all(np.abs(x.mean(axis=0) - x.mean()) <= _UNLIKE * x.std() / _TRIAL_SETS**0.5)
            for x in (gaps, np.abs(gaps))
        )

    def _is_pooled(self, reading: Reading, n_rows: int) -> bool:
        shape = reading.values.shape
        if len(shape) == 2 and 1 < shape[0] <= _FEW_ROWS < shape[1] == n_rows and not self._stated:
            raise ValueError(
                f"moments returns shape {shape}, with a column for each row of the data. Transpose "
                "it, so that each unit has a row."
            )
        if len(shape) > 1:
            return (
                self._stated
                or shape[0] == 1
                or (self._stated is None and shape[0] <= _FEW_ROWS < n_rows)
            )
        if shape != (n_rows,) or reading.names or self._stated:
            return True
        if self._stated is False or n_rows > _MOST_POOLED:
            return False
        # One moment for each row could identify only one parameter, and needs rows that are alike.
        return n_rows <= _FEW_ROWS or len(self.flat.start) > 1 or not self._entries_are_alike()

    def load(self) -> None:
        arrays = [observed_values(self.flat, rv) for rv in self.observed]
        self._n_rows, self._like = len(np.atleast_1d(arrays[0])), self._result(arrays)
        reading = self._read(self._like)
        values, self._shape = reading.values, reading.values.shape
        if not self.names:  # new data are read as the first were
            self.pooled = self._is_pooled(reading, self._n_rows)
            if (
                self.pooled
                and not self._stated
                and values.size > max(_MOST_POOLED, self._n_rows / 2)
            ):
                warn(
                    f"moments returns {values.size} numbers, each of which was taken as a moment "
                    "of the whole sample. So many make the fit slow and its tests unreliable. For "
                    "a row by unit or period, return a DataFrame or an array of shape (N, M)."
                )
        self.data = values.reshape(1 if self.pooled else len(values), -1)
        names = reading.names or []
        size = self.data.shape[1]
        self.names = names if len(names) == size else [str(k) for k in range(size)]
        if (bad := np.argwhere(~np.isfinite(self.data))).size:
            raise ValueError(
                f"moments is not finite for the observed data, first in row {bad[0, 0]}, column "
                f"{self.names[bad[0, 1]]}."
            )

    def residuals(self, theta: np.ndarray, anchor: np.ndarray) -> np.ndarray:
        return self.data - self.mean(theta, self.sets, self.statistic)

    def instruments(self, theta: np.ndarray, steps: np.ndarray) -> None:
        return None
