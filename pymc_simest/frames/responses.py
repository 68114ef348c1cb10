"""Reading the column on the left of a panel's formula."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_simest.frames.tables import columns as tables
from pymc_simest.frames.tables import missing_codes, text_numbers


@dataclass(frozen=True, eq=False)
class Response:
    """Each cell's outcome, and the labels of what is predicted for a cell.

    Parameters
    ----------
    values : numpy.ndarray
        The outcomes. With several labels they are codes into those. A ranking's value is its first
        place.
    labels : tuple
        What is predicted for a cell.
    hidden : int
        So many of the first labels are left out of tables.
    ranks : numpy.ndarray, optional
        A whole ranking, shaped (cells, slots).
    by_equation : bool
        Whether the labels are a system's equations, and ``values`` has a column for each.

    References
    ----------
    In the manual: :doc:`/extending`.

    Examples
    --------
    >>> ps.extend.Response(np.array([0, 1, 1]), labels=("no", "yes"), hidden=1).categorical
    True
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
    """Read a continuous outcome.

    Parameters
    ----------
    column : pandas.Series
        The outcome of each row.

    Returns
    -------
    Response
        The numbers.

    References
    ----------
    In the manual: :doc:`/extending`.

    Examples
    --------
    >>> print(ps.extend.read_numbers(pd.Series([0.5, -2.0], name="y")).values)
    [ 0.5 -2. ]
    """
    values = tables.finite_numbers(column, "The outcome")
    return Response(values.to_numpy(float), (column.name,))


def read_counts(column: pd.Series) -> Response:
    """Read whole numbers from 0.

    Parameters
    ----------
    column : pandas.Series
        The outcome of each row.

    Returns
    -------
    Response
        The counts.

    References
    ----------
    In the manual: :doc:`/extending`.

    Examples
    --------
    >>> print(ps.extend.read_counts(pd.Series([0, 3, 1], name="y")).values)
    [0 3 1]
    """
    values = tables.as_numbers(column, "A count")
    if (bad := ~((values >= 0) & (values < 2.0**53) & (values == values.round()))).any():
        raise ValueError(
            f"Column {column.name!r} is {values[bad].iloc[0]} in row {bad.index[bad][0]}, but "
            "counts are whole numbers, 0 or more. For a rate, give the count and exposure=."
            + missing_codes.hint(values[bad].iloc[0])
        )
    return Response(values.to_numpy(np.int64), (column.name,))


def read_binary(column: pd.Series) -> Response:
    """Read flags; the probability of a true one is predicted.

    Parameters
    ----------
    column : pandas.Series
        The outcome of each row.

    Returns
    -------
    Response
        The outcomes as 0 and 1.

    References
    ----------
    In the manual: :doc:`/extending`.

    Examples
    --------
    >>> print(ps.extend.read_binary(pd.Series(["yes", "no", "no"], name="y")).values)
    [1 0 0]
    """
    flags = tables.as_flags(column, "; for more categories, family='ordinal'")
    return Response(flags.astype(np.int64), (0, 1), hidden=1)


def read_ordinal(column: pd.Series) -> Response:
    """Read ordered categories.

    Parameters
    ----------
    column : pandas.Series
        The outcome of each row.

    Returns
    -------
    Response
        The codes from 0, and the categories as labels.

    References
    ----------
    In the manual: :doc:`/extending`.

    Examples
    --------
    >>> print(ps.extend.read_ordinal(pd.Series([10, 30, 20], name="y")).values)
    [0 2 1]
    """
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
