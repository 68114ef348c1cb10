"""Reading one equation from a table: its rows, its outcome and its terms."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from pymc_simest.distributions.system.form import CATEGORICAL, Path
from pymc_simest.errors import warn
from pymc_simest.frames.system.equation import Equation
from pymc_simest.frames.system.outcomes import LeftSide
from pymc_simest.frames.system.paths import (
    Dependence,
    Source,
    Term,
    confining,
    find_dependence,
    looks_derived,
)
from pymc_simest.frames.tables import columns as tables
from pymc_simest.frames.tables.doubts import Doubts
from pymc_simest.frames.tables.expressions import Expression
from pymc_simest.frames.tables.formulas import Formula
from pymc_simest.frames.tables.terms import Terms

_OUTCOME = "__outcome__"


class EquationReader:
    """The equation at some ``position``. Its ``learn`` methods are called once, in their order.

    Attributes
    ----------
    variables : list of str
        The columns of its terms, other outcomes included.
    dependences : dict
        For each term that uses other outcomes, by its position, how it does so.
    gate : Path or None
        How other outcomes decide where it is seen.
    """

    def __init__(self, equation: Equation, position: int, name: str, table: pd.DataFrame) -> None:
        columns = list(table.columns)
        self.position, self.name, self.kind = position, name, equation.kind
        self.side = LeftSide(equation, name, columns)
        self.formula = Formula(f"{_OUTCOME} ~ {equation.right}", [*columns, _OUTCOME], 1)
        self.variables = self.formula.variables([*self.formula.parts[0], *self.formula.offsets])
        self.where = None
        if isinstance(equation.where, str):
            self.where = Expression(equation.where, columns, "where")
        elif equation.where is not None:
            self.where = Expression(flag_column(position), columns, "where")
        self.dependences: dict[int, Dependence] = {}
        self.gate: Path | None = None
        self._condition: Dependence | None = None
        self._selectors: list[Source] = []
        """The gate's outcomes, if ``where`` cannot tell what it would say under other ones."""
        self._first = int(self.kind == "ordinal")

    def marks(self, table: pd.DataFrame) -> np.ndarray:
        """Return 1 in the rows that ``where`` names, 0 in the others, and NaN if it cannot tell."""
        if self.where is None:
            return np.ones(len(table))
        column = self.where(table)
        marks, known = np.full(len(table), np.nan), column.notna().to_numpy()
        marks[known] = tables.as_flags(column[known], " in where=, or a condition such as 'x > 0'")
        return marks

    def learn_terms(self, table: pd.DataFrame, seen: np.ndarray, doubts: Doubts) -> None:
        """Learn the categories from the rows in which the outcome is seen."""
        formula, own = self.formula, table[seen]
        [terms] = formula.parts
        for name in formula.unmarked(terms):
            doubts.about_categories(own[name])
        for name in formula.variables(formula.offsets):
            tables.as_numbers(own[name], "An offset")
        constant = bool(self._first) or formula.has_constant[0]
        self.terms = Terms(formula, terms, constant, own)
        if "bs(" in str(terms):  # a spline must cover all rows, as any of them may be selected
            known = table[self.variables].notna().all(axis=1)
            for name, levels in self.terms.levels.items():
                known &= table[name].isin(levels)
            self.terms = Terms(formula, terms, constant, table[known])
        self.offsets = Terms(formula, formula.offsets, False, own)
        self.offsets.matrix(own)
        self.labels = self.terms.labels[self._first :]
        if (idle := ~self.terms.matrix(own).any(axis=0)).any():
            raise ValueError(
                f"The term {self.terms.labels[idle.argmax()]!r} is 0 in every row in which "
                f"{self.name!r} is seen. Drop it from that equation."
            )
        steady = (np.ptp(self.terms.matrix(own), axis=0) == 0).nonzero()[0]
        if len(steady) > 1:
            raise ValueError(
                f"The term {self.terms.labels[steady[-1]]!r} has one value in all rows in which "
                f"{self.name!r} is seen, like a constant. Drop it from that equation."
            )
        formula.warn_of_doubts(self.terms.levels)

    def _column(self, k: int, table: pd.DataFrame) -> np.ndarray:
        return self.terms.where_known(table)[:, self._first + k]

    def _dependence(
        self, term: Term, text: str, options: Sequence[Sequence[Source]], table: pd.DataFrame
    ) -> Dependence | None:
        """Try each way of taking the term's columns for outcomes."""
        found = (find_dependence(term, text, self.position, x, table) for x in product(*options))
        return next(filter(None, found), None)

    def _sources(
        self, column: str, sources: Sequence[Source], seen: np.ndarray, table: pd.DataFrame
    ) -> list[Source]:
        """List the outcomes that are made from a column, and are seen wherever this one is."""
        own = [x for x in sources if x.column == column and x.equation != self.position]
        if own and not any(x.seen[seen].all() for x in own):
            row = table.index[seen & ~own[0].seen].min()
            raise ValueError(
                f"{self.name!r} is seen in row {row} and uses {column!r}, but {own[0].side.name!r} "
                "is not seen there. Narrow the where= of the one, or widen the other's."
            )
        own = [x for x in own if x.seen[seen].all()]
        return sorted(own, key=lambda x: x.side.kind not in CATEGORICAL)

    def learn_paths(self, table: pd.DataFrame, seen: np.ndarray, sources: Sequence[Source]) -> None:
        """Find the terms that use other outcomes."""
        options = {x: self._sources(x, sources, seen, table) for x in self.variables}
        if shifted := [x for x in self.offsets.variables if options[x]]:
            raise ValueError(f"The outcome {shifted[0]!r} is in an offset. Give it a coefficient.")
        for k, (label, uses) in enumerate(
            zip(self.labels, self.terms.uses[self._first :], strict=True)
        ):
            if own := [options[x] for x in uses if options[x]]:
                if not (found := self._dependence(partial(self._column, k), label, own, table)):
                    raise ValueError(
                        f"The term {label!r} of {self.name!r} uses an outcome in a way that the "
                        "system cannot follow. It may be a category, a threshold, a power up to "
                        "3, a logarithm or an exponential of one, or a product of those and others."
                    )
                self.dependences[k] = found

    def learn_gate(
        self, table: pd.DataFrame, seen: np.ndarray, sources: Sequence[Source], later: set[int]
    ) -> None:
        """Find whether other outcomes decide where this one is seen; the ``later`` ones cannot."""
        if self.where is None or seen.all():
            return
        own = set(self.side.variables) & set(self.where.variables)
        named = [x for x in self.where.variables if x not in own]
        if options := [y for x in named if (y := self._sources(x, sources, seen, table))]:
            self._condition = self._dependence(self.marks, self.where.text, options, table)
            self.gate = self._condition.path if self._condition else None
        if not self.gate:
            others = [x for x in sources if x.equation not in {self.position, *later}]
            self._infer_gate(table, seen, others, exact=bool(options))
        elif own:
            self._selectors = [x for x in sources if x.equation in self.gate.sources]
        if options and not self.gate:
            raise ValueError(
                f"where is {self.where.text!r} for {self.name!r}, which the system cannot follow. "
                "A condition on outcomes must follow from their values as the left sides have "
                "them, and be joined to one on other columns by 'and'."
            )
        if own and not self.gate and table[list(own)][~seen].nunique().max() > 1:
            warn(
                f"{self.name!r} is seen where {self.where.text}, which depends on its own value. "
                "The other rows were taken to be missing at random, which biases the estimates. "
                "Use kind='censored', or add a binary equation for that condition."
            )

    def _infer_gate(
        self, table: pd.DataFrame, seen: np.ndarray, sources: Sequence[Source], exact: bool
    ) -> None:
        """Take the rows for selected if they lie within some values of one outcome."""
        found = [(*own, x) for x in sources if (own := confining(seen, self.position, x, table))]
        if not found:
            return
        gate, n_unseen, source = min(found, key=lambda x: x[1])
        if n_unseen and exact:
            return
        self.gate, self._selectors = gate, [source] * bool(n_unseen)
        if n_unseen:
            warn(
                f"{self.name!r} is seen only under some values of {source.side.name!r}, so it was "
                f"taken to be selected by that. Among the selected rows, {n_unseen} lack it, which "
                "was taken to be at random. To state this, name both conditions in where=, as in "
                "'works and asked'."
            )

    def warn_of_derived(
        self,
        table: pd.DataFrame,
        seen: np.ndarray,
        sources: Sequence[Source],
        own_terms: Mapping[int, Sequence[str]],
    ) -> None:
        """Warn of a column that seems to be made from another outcome, given each one's terms."""
        outcomes = {x.column for x in sources}
        for name in self.variables:
            if name in outcomes or not (
                tables.is_numeric(table[name]) or table[name].dtype == bool
            ):
                continue
            column = np.where(seen, table[name].to_numpy(float, na_value=np.nan), np.nan)
            others = (
                x
                for x in sources
                if x.equation != self.position and name not in own_terms[x.equation]
            )
            if found := next((x for x in others if looks_derived(column, x, table)), None):
                warn(
                    f"The column {name!r} seems to be made from the outcome {found.side.name!r}, "
                    f"but {self.name!r} takes it as exogenous, so effects and predictions hold "
                    f"it still. If it is, write it in the formula, as in '{found.column}:x' or "
                    f"'I({found.column} > 0)'."
                )

    @property
    def selects_by_columns(self) -> bool:
        """Whether ``where`` has a part that no outcome decides."""
        if self._selectors:
            return True
        if self.where is None or self._condition is None:
            return self.where is not None and self.gate is None
        return bool(set(self.where.variables) - set(self._condition.anchor))

    def eligible(self, table: pd.DataFrame) -> np.ndarray:
        """Mark the rows in which it is seen if the outcomes allow; all, if a table does not say."""
        if self._selectors:
            return ~self._selected_but_unseen(table)
        anchor = self._condition.anchor if self._condition else {}
        needed = set(self.where.variables) - set(anchor) if self.where else set()
        if not (self.selects_by_columns and needed <= set(table.columns)):
            return np.ones(len(table), bool)
        return self.marks(table.assign(**anchor)) == 1

    def _selected_but_unseen(self, table: pd.DataFrame) -> np.ndarray:
        assert self.where is not None and self.gate is not None
        columns, found = [x.column for x in self._selectors], np.zeros(len(table), bool)
        if {*columns, *self.where.variables} <= set(table.columns):
            known = table[columns].notna().all(axis=1).to_numpy()
            for x in self._selectors:
                known = known & (x.marks(table) == 1)
            outcomes = {x.equation: x.side.values(table[known]) for x in self._selectors}
            found[known] = (self.gate.at(outcomes) > 0.5) & (self.marks(table[known]) != 1)
        return found

    def matrix(self, table: pd.DataFrame) -> np.ndarray:
        """Return the terms, with NaN where unknown. Outcomes are left to the ``dependences``."""
        anchors = {k: x.anchor for k, x in self.dependences.items()}
        table = table.assign(**{name: x for own in anchors.values() for name, x in own.items()})
        values = self.terms.where_known(table)[:, self._first :]
        for k, anchor in anchors.items():
            if any(table[name].iloc[0] != x for name, x in anchor.items()):
                values[:, k] = self._column(k, table.assign(**anchor))
        return values


def flag_column(position: int) -> str:
    """Name the column that holds an equation's ``where``, if that was given as flags."""
    return f"__where{position}__"
