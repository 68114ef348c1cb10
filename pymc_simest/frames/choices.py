"""Choice data, long or wide, under a formula with three parts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_simest.frames import periods, wide
from pymc_simest.frames import table as tables
from pymc_simest.frames.formulas import CONSTANT, Formula, Terms
from pymc_simest.frames.frame import Frame, Rows

_ROW = "row"


class ChoiceFrame(Frame):
    """The arguments are those of ``choice_model``."""

    def __init__(
        self,
        data: Any,
        formula: str,
        *,
        case: Any,
        alternative: str | None,
        alternatives: Sequence[Any] | None,
        base: Any,
        available: str | None,
        unit: Any,
        time: str | None,
        missing: str,
    ) -> None:
        table = tables.as_table(data)
        self.n_given, self.available = len(table), available
        named = {"unit": unit, "time": time, "case": case, "alternative": alternative}
        self.units, times, cases, own = (tables.require_columns(table, *x) for x in named.items())
        self.keys = list(dict.fromkeys([*self.units, *(cases or times)]))
        self.is_wide, self.alternative = not own, (*own, wide.ALTERNATIVE)[0]
        if not (self.is_wide or cases or (self.units and times)):
            raise ValueError(
                "Long data need case=, the column that says which rows are one choice."
            )
        self.by_row = self.is_wide and not cases and not (self.units and times)
        self._name_alternatives(table, formula, alternatives, base)
        self.blank: list[int] = []
        rows = self._rows(table, missing, with_choice=True)
        self._learn_terms(rows)
        self.rows = self._in_order(rows) if self.by_row else rows
        self.outcome = self._chosen(self.rows)
        self._refuse_misplaced(self.rows)
        self.time = (*times, None)[0]

    def _name_alternatives(self, table: pd.DataFrame, formula: str, given: Any, base: Any) -> None:
        column = self.alternative
        if self.is_wide:
            column = Formula(f"{str(formula).split('~')[0]}~1", table.columns, 1).response
        found = tables.levels_of(table[column]) if given is None else list(given)
        if len(found) < 2 or len(set(found)) < len(found):
            raise ValueError(f"There must be two or more distinct alternatives; got {found}.")
        if base is not None and base not in found:
            raise ValueError(f"base is {base!r}, which is not among the alternatives {found}.")
        self.alternatives = self.outcomes = sorted(
            found, key=lambda x: base is not None and x != base
        )
        stubs = wide.stubs(table.columns, self.alternatives) if self.is_wide else {}
        stubs = {k: x for k, x in stubs.items() if k not in table or len(x) == len(found)}
        self.formula = Formula(formula, dict.fromkeys([*table.columns, *stubs]), 3)
        parts = [self.formula.variables(part) for part in self.formula.parts]
        self.variables = list(dict.fromkeys(x for part in parts for x in part))
        self.personal, self.attributes = parts[1], list(dict.fromkeys(parts[0] + parts[2]))
        self.stubs = [x for x in (*self.variables, self.available) if x in stubs]
        if self.is_wide and given is None:
            wide.refuse_strays(table.columns, {x: stubs[x] for x in self.stubs})

    def _long(self, table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
        if keys and (twice := table.duplicated(keys)).any():
            raise ValueError(
                f"Row {tables.first_row(twice)} repeats an earlier {keys}. Wide data have one row "
                "for each case; for long data, name the alternatives' column in alternative=."
            )
        found = wide.stubs(table.columns, self.alternatives)
        if absent := [x for x in self.stubs if x not in found]:
            raise tables.lacks("The model", f"{absent[0]}.{self.alternatives[0]}", table.columns)
        long = wide.lengthened(table, {x: found[x] for x in self.stubs}, self.alternatives)
        if self.available in self.stubs:  # an alternative without such a column is always there
            own = [self.alternatives[j] for j in found[self.available]]
            flags = long[self.available].astype(object)
            long[self.available] = flags.where(
                long[self.alternative].isin(own).to_numpy(), True
            ).array
        return long

    def _cases(self, table: pd.DataFrame) -> np.ndarray:
        if not self.by_row and all(x in table for x in self.keys):
            return tables.group_codes(table, self.keys)
        if not self.is_wide:
            tables.require_columns(table, "The model", self.keys)
        return np.unique(table.index, return_inverse=True)[1]

    def _rows(self, table: pd.DataFrame, missing: str, with_choice: bool) -> Rows:
        keyed = not self.by_row and all(x in table for x in self.keys)
        table = self._long(table, self.keys * keyed) if self.is_wide else table
        response = [self.formula.response] * with_choice
        tables.require_columns(table, "The model", [*self.variables, self.alternative])
        tables.refuse_missing(table[[self.alternative]].isna(), "Name each row's alternative.")
        cases = self._cases(table)
        slot = tables.codes_in(table[self.alternative], self.alternatives, "alternative")
        if (
            twice := pd.Series(
                pd.Index(cases * len(self.alternatives) + slot).duplicated(), table.index
            )
        ).any():
            raise ValueError(
                f"Row {tables.first_row(twice)} repeats an alternative of its case. If the numbers "
                f"in {self.keys} start again for each person, give unit= too."
            )
        offered, flags = np.ones(len(table), bool), []
        if self.available is not None and (with_choice or self.available in table):
            flags = tables.require_columns(table, "available", self.available)
            offered = tables.as_flags(table[flags[0]].astype(object).fillna(True))
        if with_choice:
            self.blank = self._blank_alternatives(table[offered], cases[offered], slot[offered])
        table, blank = table.copy(), np.isin(slot, self.blank)
        for name in self.personal if blank.any() else ():
            column = table[name].reset_index(drop=True)
            table[name] = column.where(
                ~blank | column.notna(), column.groupby(cases).transform("first")
            ).array
        holes = table[self.variables].isna() & offered[:, None]
        holes.loc[blank, [x for x in self.attributes if x not in self.personal]] = False
        for name in (*flags, *response):
            holes[name] = table[name].isna().to_numpy() & offered
        table = table.assign(__slot__=slot, __offered__=offered)
        table = tables.without_missing(table, holes, cases, missing, "cases")
        if with_choice:
            table = table.assign(__chosen__=self._marks(table, self._cases(table)))
        offered, cases = table["__offered__"].to_numpy(), self._cases(table)
        if (empty := pd.Series(np.bincount(cases, offered)[cases] == 0, table.index)).any():
            raise ValueError(
                f"The case of row {tables.first_row(empty)} has no available alternative. Drop it."
            )
        order = np.lexsort((table["__slot__"], cases))
        table, cases = (table.iloc[kept := order[offered[order]]], cases[kept])
        index = (
            tables.group_labels(table, self.keys, cases)
            if keyed
            else pd.Index(table.index.unique(), name=_ROW)
        )
        return Rows(table, cases, table["__slot__"].to_numpy(), index)

    def read(self, data: Any) -> Rows:
        return self._rows(tables.as_table(data), "error", with_choice=False)

    def _blank_alternatives(
        self, table: pd.DataFrame, cases: np.ndarray, slot: np.ndarray
    ) -> list[int]:
        """Find the alternatives, such as "none", whose attributes are all zero or missing."""
        empty = {
            x: (table[x].isna() | (table[x].astype(object) == 0)).to_numpy()
            for x in self.attributes
        }
        varying = [
            x for x in self.attributes if tables.within(table[x], cases).any() or empty[x].any()
        ]
        return [
            j
            for j in np.unique(slot).tolist()
            if varying and all(empty[x][slot == j].all() for x in varying)
        ]

    def _marks(self, table: pd.DataFrame, cases: np.ndarray) -> np.ndarray:
        """Mark the chosen rows, from flags or from the chosen label."""
        column = table[self.formula.response].astype(object)
        known, offered = column.notna().to_numpy(), table["__offered__"].to_numpy()
        one_value = not tables.within(column, cases).any()
        marks = np.zeros(len(table), bool)
        flags = {tables.tidy(x) for x in column[known].unique()} <= {
            "0",
            "1",
            "true",
            "false",
            "yes",
            "no",
        }
        if self.is_wide or (
            one_value and (not flags or column[known].isin(self.alternatives).all())
        ):
            codes = tables.codes_in(column[known], self.alternatives, "alternative")
            marks[known] = codes == table["__slot__"].to_numpy()[known]
        else:
            marks[known] = tables.as_flags(
                column[known], "; or the chosen label in all rows of a case"
            )
        counts = np.bincount(cases, marks)[cases]
        for bad, fault in (
            (
                marks & ~offered,
                "chose an alternative that is not available. Correct one or the other",
            ),
            (counts == 0, "has no choice. Drop it, or add a row for a 'none' alternative"),
            (
                counts > 1,
                f"has several choices. Keep one; if {self.keys} start again for each person, give "
                "unit=",
            ),
        ):
            if bad.any():
                k = int(bad.argmax())
                label = ", ".join(f"{x} = {table[x].iloc[k]}" for x in self.keys)
                count = len(np.unique(cases[bad]))
                raise ValueError(
                    f"The case of row {table.index[k]} ({label or 'wide'}; {count} in all) {fault}."
                )
        return marks

    def _chosen(self, rows: Rows) -> np.ndarray:
        return rows.slot[rows.table["__chosen__"].to_numpy()]

    def _described(self, rows: Rows) -> np.ndarray:
        """Mark the rows that have their attributes; only a blank alternative's may not."""
        return rows.table[self.attributes].notna().all(axis=1).to_numpy()

    def _learn_terms(self, rows: Rows) -> None:
        formula, described = self.formula, rows.table[self._described(rows)]
        # The parts for attributes keep a constant only so that categories drop their first level.
        self.generic, self.specific = (Terms(formula, k, True, described) for k in (0, 2))
        firsts = rows.table.iloc[np.unique(rows.cell, return_index=True)[1]]
        for name in self.personal:
            if (bad := tables.within(rows.table[name], rows.cell)).any():
                raise ValueError(
                    f"{name!r} differs between the alternatives of a case, first in row "
                    f"{tables.first_row(bad)}, so it cannot stand in the formula's second part. "
                    "Move it to the first for one coefficient, or to the third for one each."
                )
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
        lenient, each = np.isin(rows.slot, self.blank), np.eye(len(self.alternatives))[rows.slot]
        for terms in (self.generic, self.specific):
            blocks.append(np.zeros((len(rows.slot), len(terms.labels) - 1)))
            if len(terms.labels) > 1:
                blocks[-1][described] = terms.matrix(rows.table[described], lenient[described])[
                    :, 1:
                ]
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
            values[described] = terms.matrix(
                rows.table[described], np.isin(rows.slot[described], self.blank)
            )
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
        kinds = {}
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
        return {
            a: rows.slot == j
            for j, a in enumerate(self.alternatives)
            if j not in self.blank or self._described(rows)[rows.slot == j].any()
        }

    def constants(self) -> np.ndarray:
        """Mark the alternatives' constants among the terms."""
        return np.array([x.startswith(f"{CONSTANT}: ") for x in self.labels])
