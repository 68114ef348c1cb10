"""The design that a formula's three parts make of choice data."""

from collections.abc import Hashable, Sequence
from copy import copy
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_simest.frames.choice_rows import ChoiceRows
from pymc_simest.frames.layout import Layout, Spacing
from pymc_simest.frames.priors import Scales, typical_sizes
from pymc_simest.frames.reader import Rows
from pymc_simest.frames.tables import columns as tables
from pymc_simest.frames.tables import periods
from pymc_simest.frames.tables.formulas import CONSTANT, Terms


class ChoiceReader(ChoiceRows):
    """The arguments are those of ``choice_model``. Without a ``spacing``, each case is a unit."""

    def __init__(
        self, data: object, formula: str, *, spacing: Spacing | None, **columns: Any
    ) -> None:
        super().__init__(data, formula, **columns)
        self._learn_terms(self.rows)
        self.rows = self._in_order(self.rows) if self.by_row else self.rows
        self._refuse_misplaced(self.rows)
        self.layout = self._layout(spacing)
        if spacing and self.time:
            self._refuse_repeats()

    def _learn_terms(self, rows: Rows) -> None:
        formula, described = self.formula, rows.table[self._described(rows)]
        # The parts for attributes keep a constant only so that categories drop their first level.
        self.generic, self.specific = (Terms(formula, k, True, described) for k in (0, 2))
        self._refuse_varying_traits(rows)
        self.own = Terms(formula, 1, all(formula.has_constant[:2]), rows.firsts)
        self.levels = self.generic.levels | self.own.levels | self.specific.levels
        self.labels = [
            *self.generic.labels[1:],
            *(f"{x}: {a}" for x in self.own.labels for a in self.alternatives[1:]),
            *(f"{x}: {a}" for x in self.specific.labels[1:] for a in self.alternatives),
        ]
        self.kept = np.ones(len(self.labels), bool)
        last = len(self.labels) - len(self.alternatives) * len(self.specific.labels[1:])
        self.kept[last:] = self.matrix(rows)[..., last:].any(axis=(0, 1))  # as car's waiting time
        self.labels = [x for x, kept in zip(self.labels, self.kept, strict=True) if kept]
        if not self.labels or len(set(self.labels)) < len(self.labels):
            raise ValueError(
                f"formula must give one or more distinct terms; it gives {self.labels}."
            )

    def matrix(self, rows: Rows) -> np.ndarray:
        """Return (cases, alternatives, terms), with zeros where an alternative is not on offer."""
        described, blocks = self._described(rows), []
        each = np.eye(len(self.alternatives))[rows.slot]
        for terms in (self.generic, self.specific):
            blocks.append(np.zeros((len(rows.slot), len(terms.labels) - 1)))
            if len(terms.labels) > 1:
                blocks[-1][described] = terms.matrix(rows.table[described])[:, 1:]
        own = self.own.matrix(rows.table)[..., None] * each[:, None, 1:]
        flat = np.hstack(
            [
                blocks[0],
                *(x.reshape(len(x), -1) for x in (own, blocks[1][..., None] * each[:, None])),
            ]
        )
        X = np.zeros((len(rows.index), len(self.alternatives), self.kept.sum()))
        X[rows.cell, rows.slot] = flat[:, self.kept]
        return X

    def offered(self, rows: Rows) -> np.ndarray:
        """Return (cases, alternatives) choice sets."""
        offered = np.zeros((len(rows.index), len(self.alternatives)), bool)
        offered[rows.cell, rows.slot] = True
        return offered

    def _in_order(self, rows: Rows) -> Rows:
        """Sort cases that have no identifiers by their content, so that row order is moot."""
        content = np.c_[
            self.matrix(rows).reshape(len(rows.index), -1), self.offered(rows), self.chosen(rows)
        ]
        order = np.lexsort(content.T)
        cell = np.argsort(order)[rows.cell]
        moved = np.lexsort((rows.slot, cell))
        return Rows(rows.table.iloc[moved], cell[moved], rows.slot[moved], rows.index[order])

    def _refuse_misplaced(self, rows: Rows) -> None:
        described = self._described(rows)
        for terms in (self.generic, self.specific):
            values = np.zeros((len(described), len(terms.labels)))
            values[described] = terms.matrix(rows.table[described])
            for label, column in list(zip(terms.labels, values.T, strict=True))[1:]:
                if not tables.within(pd.Series(column), rows.cell).any():
                    raise ValueError(
                        f"{label!r} is the same for all alternatives of a case, so it cannot sway "
                        "the choice as an attribute. It describes the chooser: move it to the "
                        f"formula's second part, as in 'choice ~ price | {label}', or interact it "
                        "with an attribute."
                    )

    def _layout(self, spacing: Spacing | None) -> Layout:
        firsts = self.rows.firsts
        unit, units = np.arange(len(firsts)), self.rows.index
        if spacing is None:
            return Layout(unit, units)
        if self.units:
            unit = tables.group_codes(firsts, self.units)
            units = tables.group_labels(firsts, self.units, unit)
        if self.time:
            tables.refuse_missing(firsts[[self.time]].isna(), "Give every case its time.")
            period, labels = periods.place(firsts[self.time], unit, spacing)
            return Layout(unit, units, period, tuple(labels))
        period = pd.Series(unit).groupby(unit).cumcount().to_numpy()
        return Layout(unit, units, period, tuple(range(period.max() + 1)))

    def masks(self, rows: Rows) -> dict[str, np.ndarray]:
        return {"available": self.offered(rows)}

    @property
    def own_terms(self) -> list[str]:
        """The terms whose coefficient belongs to one alternative."""
        named = [x for x in self.generic.labels[1:] if f"{self.alternative}=" in x]
        return [*named, *self.labels[len(self.generic.labels) - 1 :]]

    def with_alternatives(self, added: Sequence[Hashable]) -> Self:
        """Return a reader that knows more alternatives. No term may be one alternative's own."""
        other = copy(self)
        other.alternatives = [*self.alternatives, *added]
        return other

    def moves(self, name: str, rows: Rows) -> dict[Hashable, np.ndarray]:
        if name in self.personal or not tables.within(self.rows.table[name], self.rows.cell).any():
            return super().moves(name, rows)
        moves = {
            a: (rows.slot == j) & self._described(rows) for j, a in enumerate(self.alternatives)
        }
        return {label: where for label, where in moves.items() if where.any()}

    def scales(self) -> Scales:
        """Measure each term by its differences between alternatives."""
        X, offered = self.matrix(self.rows), self.offered(self.rows)
        gaps = X - X[np.arange(len(X)), offered.argmax(axis=1)][:, None]
        by_alternative = [gaps[own, j] for j, own in enumerate(offered.T) if own.any()]
        levels = np.array([np.median(x, axis=0) for x in by_alternative])
        about = np.vstack([x - level for x, level in zip(by_alternative, levels, strict=True)])
        sizes = np.minimum(
            typical_sizes(gaps[offered]), np.where(about.any(axis=0), typical_sizes(about), np.inf)
        )
        constants = np.array([x.startswith(f"{CONSTANT}: ") for x in self.labels])
        return Scales(sizes, np.abs(levels).max(axis=0), constants)
