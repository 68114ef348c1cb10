"""The design that a formula's three parts make of choice data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_simest.frames.choice_rows import ChoiceRows
from pymc_simest.frames.reader import Rows
from pymc_simest.frames.tables import columns as tables
from pymc_simest.frames.tables import periods
from pymc_simest.frames.tables.formulas import CONSTANT, Terms


class ChoiceFrame(ChoiceRows):
    """The arguments are those of ``choice_model``."""

    def __init__(self, data: Any, formula: str, **options: Any) -> None:
        super().__init__(data, formula, **options)
        self._learn_terms(self.rows)
        self.rows = self._in_order(self.rows) if self.by_row else self.rows
        self.outcome = self._chosen(self.rows)
        self._refuse_misplaced(self.rows)

    def _learn_terms(self, rows: Rows) -> None:
        formula, described = self.formula, rows.table[self._described(rows)]
        # The parts for attributes keep a constant only so that categories drop their first level.
        self.generic, self.specific = (Terms(formula, k, True, described) for k in (0, 2))
        firsts = rows.table.iloc[np.unique(rows.cell, return_index=True)[1]]
        self._refuse_varying_traits(rows)
        self.own = Terms(formula, 1, all(formula.has_constant[:2]), firsts)
        self.levels = self.generic.levels | self.own.levels | self.specific.levels
        self.labels = [
            *self.generic.labels[1:],
            *(f"{x}: {a}" for x in self.own.labels for a in self.alternatives[1:]),
            *(f"{x}: {a}" for x in self.specific.labels[1:] for a in self.alternatives),
        ]
        self.kept = np.ones(len(self.labels), bool)
        last = len(self.labels) - len(self.alternatives) * len(self.specific.labels[1:])
        self.kept[last:] = self.design(rows)[..., last:].any(axis=(0, 1))  # as car's waiting time
        self.labels = [x for x, kept in zip(self.labels, self.kept, strict=True) if kept]
        if not self.labels or len(set(self.labels)) < len(self.labels):
            raise ValueError(
                f"formula must give one or more distinct terms; it gives {self.labels}."
            )

    def design(self, rows: Rows) -> np.ndarray:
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
            self.design(rows).reshape(len(rows.index), -1), self.offered(rows), self._chosen(rows)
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

    def arrange(self, spacing: str | None) -> None:
        """Put the cases in units and periods; with no ``spacing``, each case is a unit."""
        rows = self.rows
        firsts = rows.table.iloc[np.unique(rows.cell, return_index=True)[1]]
        self.unit, self.unit_labels = np.arange(len(firsts)), rows.index
        if spacing and self.units:
            self.unit = tables.group_codes(firsts, self.units)
            self.unit_labels = tables.group_labels(firsts, self.units, self.unit)
        if spacing and self.time:
            tables.refuse_missing(firsts[[self.time]].isna(), "Give every case its time.")
            self.period, self.periods = periods.place(firsts[self.time], self.unit, spacing)
            self.refuse_repeats(self.units[0], self.time)
        else:
            self.period = pd.Series(self.unit).groupby(self.unit).cumcount().to_numpy()
            self.periods = list(range(self.period.max() + 1))

    def set_random(self, random: Any) -> None:
        """Read which terms have random coefficients; a variable stands for all its terms."""
        random = [random] if isinstance(random, str) else random
        given = random if isinstance(random, Mapping) else dict.fromkeys(random or (), "normal")
        kinds: dict[str, str] = {}
        for name, kind in given.items():
            own = [x for x in self.labels if x == name or x.startswith((f"{name}: ", f"{name}="))]
            if not own or kind not in ("normal", "lognormal"):
                raise ValueError(
                    f"random has {name!r}: {kind!r}. Give terms out of {self.labels}, each "
                    "'normal' or 'lognormal'."
                )
            kinds |= dict.fromkeys(own, kind)
        self.random = {x: kinds[x] for x in self.labels if x in kinds}

    def cells(self, rows: Rows) -> dict[str, np.ndarray]:
        X, random = self.design(rows), np.isin(self.labels, list(self.random))
        arrays = {"X": X[..., ~random], "X_random": X[..., random]}
        return {k: x for k, x in arrays.items() if x.shape[-1]} | {"available": self.offered(rows)}

    def moves(self, name: str, rows: Rows) -> dict[Any, np.ndarray]:
        if name in self.personal or not tables.within(self.rows.table[name], self.rows.cell).any():
            return super().moves(name, rows)
        moves = {
            a: (rows.slot == j) & self._described(rows) for j, a in enumerate(self.alternatives)
        }
        return {label: where for label, where in moves.items() if where.any()}

    def constants(self) -> np.ndarray:
        """Mark the alternatives' constants among the terms."""
        return np.array([x.startswith(f"{CONSTANT}: ") for x in self.labels])
