"""Reading the column on the left of a panel's formula."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_simest.frames.tables import columns as tables
from pymc_simest.frames.tables import missing_codes, text_numbers


@dataclass(frozen=True, eq=False)
class Response:
    """Each cell's outcome in ``values``, and the ``labels`` of what is predicted for a cell.

    With several labels the values are codes into them. Tables leave out the first ``hidden``.
    A ranking's value is its first place, and ``ranks`` has all of it, as (cells, slots).
    ``by_equation`` says that the labels are a system's, and ``values`` has a column for each.
    """

    values: np.ndarray
    labels: tuple[Hashable, ...]
    hidden: int = 0
    ranks: np.ndarray | None = None
    by_equation: bool = False

    @property
    def categorical(self) -> bool:
        """Whether the predictions are probabilities."""
        return len(self.labels) > 1 and not self.by_equation


def read_numbers(column: pd.Series) -> Response:
    """Read a continuous outcome."""
    values = tables.finite_numbers(column, "The outcome")
    return Response(values.to_numpy(float), (column.name,))


def read_counts(column: pd.Series) -> Response:
    """Read whole numbers from 0."""
    values = tables.as_numbers(column, "A count")
    if (bad := ~((values >= 0) & (values < 2.0**53) & (values == values.round()))).any():
        raise ValueError(
            f"Column {column.name!r} is {values[bad].iloc[0]} in row {bad.index[bad][0]}, but "
            "counts are whole numbers, 0 or more. For a rate, give the count and exposure=."
            + missing_codes.hint(values[bad].iloc[0])
        )
    return Response(values.to_numpy(np.int64), (column.name,))


def read_binary(column: pd.Series) -> Response:
    """Read flags; the probability of a true one is predicted."""
    flags = tables.as_flags(column, "; for more categories, family='ordinal'")
    return Response(flags.astype(np.int64), (0, 1), hidden=1)


def read_ordinal(column: pd.Series) -> Response:
    """Read ordered categories."""
    if (found := text_numbers.find(column)) and found.plain and column.dtype == object:
        raise ValueError(str(found))
    ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    levels = tables.levels_of(column)
    if not (ordered or tables.is_numeric(pd.Series(levels))) or not 2 <= len(levels) <= 50:
        raise ValueError(
            f"Column {column.name!r} has {len(levels)} categories, {levels[:10]}. Give 2 to 50, as "
            "numbers or as pd.Categorical(values, categories=[lowest, ..., highest], "
            "ordered=True)."
        )
    return Response(tables.codes_in(column, levels), tuple(levels), hidden=int(levels == [0, 1]))
