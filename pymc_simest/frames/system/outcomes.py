"""Reading an equation's left side: in which rows it is seen, and what was seen there."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from pymc_simest.frames.censoring import refuse_rows, warn_of_limits, within_limits
from pymc_simest.frames.responses import read_ordinal
from pymc_simest.frames.system.equation import Equation
from pymc_simest.frames.tables import columns as tables
from pymc_simest.frames.tables.expressions import Expression

_MOST_BRACKETS = 50


class LeftSide:
    """An equation's outcome. ``learn`` sets its ``labels``, and any ``brackets``.

    Attributes
    ----------
    variables : list of str
        The columns that the outcome is made from.
    labels : tuple
        Those of a binary or ordinal outcome's categories.
    brackets : ndarray or None
        If all intervals come from one list of brackets, their limits. The outcome is then ordinal
        with known cutpoints, and so can be drawn anew.
    """

    def __init__(self, equation: Equation, name: str, columns: Sequence[str]) -> None:
        self.name, self.kind = name, equation.kind
        lower, upper = equation.lower, equation.upper
        lower = 0.0 if self.kind == "censored" and lower is None and upper is None else lower
        self._limits = [
            Expression(x, columns, argument) if isinstance(x, str) else far if x is None else x
            for argument, x, far in (("lower", lower, -np.inf), ("upper", upper, np.inf))
        ]
        own = (x for x in self._limits if isinstance(x, Expression))
        self.limit_variables = [name for x in own for name in x.variables]
        if self.kind == "interval" and "(" in equation.left:
            raise ValueError(
                f"The left side of an interval is only a name, but it is {equation.left!r}. To "
                "transform the outcome, transform both ends, as in lower='log(low)'."
            )
        self.left = None
        if self.kind != "interval":
            self.left = Expression(equation.left, columns, "The left of formula")
        self.variables = self.left.variables if self.left else self.limit_variables
        self.labels: tuple[Hashable, ...] = (0, 1) if self.kind == "binary" else ()
        self.brackets: np.ndarray | None = None

    def missing(self, table: pd.DataFrame) -> pd.DataFrame:
        """Mark the cells for lack of which a row has no outcome."""
        holes = table[list(dict.fromkeys(self.variables))].isna()
        return holes if self.left else holes.mul(holes.all(axis=1), axis=0)

    def limits(self, table: pd.DataFrame) -> np.ndarray:
        """Return (2, rows) lower and upper limits. A missing one is no limit."""
        found = []
        for limit, far in zip(self._limits, (-np.inf, np.inf), strict=True):
            if isinstance(limit, Expression):
                limit = tables.as_numbers(limit(table), limit.argument).fillna(far)
            found.append(np.broadcast_to(limit, len(table)))
        return np.array(found, float)

    def learn(self, table: pd.DataFrame) -> None:
        """Examine the rows in which the outcome is seen."""
        if self.left and self.kind == "ordinal":
            self.labels = read_ordinal(self.left(table)).labels
        if self.kind == "interval":
            limits = self._ends(table)
            edges = np.unique(np.r_[-np.inf, limits.ravel(), np.inf])
            adjacent = np.diff(np.searchsorted(edges, limits), axis=0) == 1
            self.brackets = edges[1:-1] if adjacent.all() and len(edges) <= _MOST_BRACKETS else None
        if np.ptp(self.typical_values(table)) == 0:
            raise ValueError(
                f"{self.name!r} has the same value in all {len(table)} rows in which it is seen, "
                "so nothing can be estimated. Check its column, and where=."
            )
        if self.kind == "censored":
            lower, upper = self.limits(table)
            warn_of_limits(self.name, self.values(table), lower, upper, "kind='continuous'")

    def _ends(self, table: pd.DataFrame) -> np.ndarray:
        lower, upper = limits = self.limits(table)
        start = pd.Series(lower, table.index, name=f"The lower end of {self.name}")
        refuse_rows(lower > upper, start, "above its upper end. Swap them, or correct the row")
        refuse_rows(np.isinf(limits).all(axis=0), start, "and it has no finite end. Drop the row")
        return limits

    def typical_values(self, table: pd.DataFrame) -> np.ndarray:
        """Return the outcomes; for an interval, the mean of its finite ends."""
        if self.kind != "interval":
            return self.values(table)
        limits = self._ends(table)
        return np.nanmean(np.where(np.isfinite(limits), limits, np.nan), axis=0)

    def _intervals(self, table: pd.DataFrame) -> np.ndarray:
        lower, upper = self._ends(table)
        if self.brackets is None:
            return np.where(lower == upper, lower, 0.0)
        edges = np.r_[-np.inf, self.brackets, np.inf]
        codes = np.searchsorted(self.brackets, lower, "right")
        start = pd.Series(lower, table.index, name=f"The lower end of {self.name}")
        other = (edges[codes] != lower) | (edges[codes + 1] != upper)
        refuse_rows(other, start, f"but the model's brackets are between {self.brackets.tolist()}")
        return codes.astype(float)

    def values(self, table: pd.DataFrame) -> np.ndarray:
        """Return the outcomes of rows in which they are seen, as the distribution takes them."""
        if self.left is None:
            return self._intervals(table)
        column = self.left(table)
        if self.kind == "binary":
            return 1.0 * tables.as_flags(column, "; for more categories, kind='ordinal'")
        if self.kind == "ordinal":
            return 1.0 * tables.codes_in(column, list(self.labels))
        column = tables.as_numbers(
            column.astype(float) if column.dtype == bool else column, "The outcome"
        )
        values = column.to_numpy()
        refuse_rows(~np.isfinite(values), column, "where it is seen. Leave such rows out by where=")
        return within_limits(column, *self.limits(table))
