"""Choice data, long or wide, as checked rows in the order of cases and alternatives."""

import re
import warnings
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from pymc_simest.errors import FitWarning
from pymc_simest.frames.reader import BY_ROW, Reader, Rows
from pymc_simest.frames.tables import columns as tables
from pymc_simest.frames.tables import wide
from pymc_simest.frames.tables.formulas import Formula

_NONE = {"none", "neither", "nothing", "nochoice", "nopurchase", "optout", "outside", "outsidegood"}


def _lacking(attributes: pd.DataFrame) -> np.ndarray:
    """Mark the rows in which all these columns are zero or missing."""
    return (attributes.isna() | (attributes.astype(object) == 0)).all(axis=1).to_numpy()


class ChoiceRows(Reader):
    """The arguments are those of ``choice_model``."""

    alternative: str

    def __init__(
        self,
        data: object,
        formula: str,
        *,
        case: str | Sequence[str] | None,
        alternative: str | None,
        alternatives: Sequence[Hashable] | None,
        base: Hashable,
        none: Hashable,
        available: str | None,
        unit: str | Sequence[str] | None,
        time: str | None,
        missing: str,
    ) -> None:
        table = tables.as_table(data)
        self.n_given, self.available = len(table), available
        self.given_index = tables.index_of(data)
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
        if none is not None and none not in self.alternatives:
            raise ValueError(
                f"none is {none!r}, which is not among the alternatives {self.alternatives}."
            )
        self.none = none
        self.blank: dict[int, list[str]] = {}
        self.rows = self._rows(table, missing, with_choice=True)
        self.time = (*times, None)[0]

    def _name_alternatives(
        self, table: pd.DataFrame, formula: str, given: Sequence[Hashable] | None, base: Hashable
    ) -> None:
        column = self.alternative
        if self.is_wide:
            column = Formula(f"{str(formula).split('~')[0]}~1", table.columns, 1).response
        found = tables.levels_of(table[column]) if given is None else list(given)
        if len(found) < 2 or len(set(found)) < len(found):
            raise ValueError(f"There must be two or more distinct alternatives; got {found}.")
        if base is not None and base not in found:
            raise ValueError(f"base is {base!r}, which is not among the alternatives {found}.")
        self.alternatives = sorted(found, key=lambda x: base is not None and x != base)
        stubs = wide.stubs(table.columns, self.alternatives) if self.is_wide else {}
        stubs = {k: x for k, x in stubs.items() if k not in table or len(x) == len(found)}
        self.formula = Formula(formula, dict.fromkeys([*table.columns, *stubs]), 3)
        parts = [self.formula.variables(part) for part in self.formula.parts]
        self.variables = list(dict.fromkeys(x for part in parts for x in part))
        self.personal, self.attributes = parts[1], list(dict.fromkeys(parts[0] + parts[2]))
        self.stubs = [x for x in (*self.variables, self.available) if x in stubs]
        self._wide_columns = {x: stubs[x] for x in self.stubs}
        self._given_columns = set(table.columns)
        if given is None and (strays := wide.strays(table.columns, self._wide_columns)):
            raise ValueError(
                f"The columns of {self.stubs} also come for {strays}, which nobody chose. "
                "List the alternatives to use in alternatives=."
            )

    def new_alternatives(self, data: object) -> list[Hashable]:
        """List the alternatives in other data that the model lacks, but for mere misspellings."""
        table, known = tables.as_table(data), {tables.tidy(x) for x in self.alternatives}
        if self.is_wide:
            added = [x for x in table.columns if x not in self._given_columns]
            used = {k: x for k, x in self._wide_columns.items() if k != self.available}
            found = [wide.siblings(added, *x) for x in used.items()] or [set()]
            labels: list[Hashable] = [*sorted(set.intersection(*found))]
            if partial := sorted(set.union(*found) - set.intersection(*found)):
                warnings.warn(
                    f"The columns for {partial} were left out. To add an alternative, give it a "
                    f"column for each of {list(used)}.",
                    FitWarning,
                    stacklevel=5,
                )
        else:
            [column] = tables.require_columns(table, "The model", self.alternative)
            labels = tables.levels_of(table[column])
        return [x for x in labels if x not in self.alternatives and tables.tidy(x) not in known]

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

    def _without_columns(self, table: pd.DataFrame) -> list[Hashable]:
        """List the alternatives that had columns of their own, and have none in this table."""
        found = wide.stubs(table.columns, self.alternatives)
        had, has = (
            {j for stub in self.stubs for j in x.get(stub, ())} for x in (self._wide_columns, found)
        )
        return [self.alternatives[j] for j in had - has if j not in self.blank]

    def _cases(self, table: pd.DataFrame) -> np.ndarray:
        if not self.by_row and all(x in table for x in self.keys):
            return tables.group_codes(table, self.keys)
        if not self.is_wide:
            tables.require_columns(table, "The model", self.keys)
        return np.unique(table.index, return_inverse=True)[1]

    def _rows(self, table: pd.DataFrame, missing: str, with_choice: bool) -> Rows:
        """Check a table, and keep the rows that are on offer."""
        keyed = not self.by_row and all(x in table for x in self.keys)
        if self.is_wide:
            dropped = [] if with_choice else self._without_columns(table)
            table = self._long(table, self.keys * keyed)
            table = table[~table[self.alternative].isin(dropped).to_numpy()]
        response = [self.formula.response] * with_choice
        tables.require_columns(table, "The model", [*self.variables, self.alternative])
        tables.refuse_missing(table[[self.alternative]].isna(), "Name each row's alternative.")
        cases = self._cases(table)
        slot = tables.codes_in(table[self.alternative], self.alternatives, "alternative")
        twice = pd.Series(cases * len(self.alternatives) + slot, table.index).duplicated()
        if twice.any():
            raise ValueError(
                f"Row {tables.first_row(twice)} repeats an alternative of its case. If the numbers "
                f"in {self.keys} start again for each person, give unit= too."
            )
        offered, flags = np.ones(len(table), bool), []
        if self.available is not None:
            flags = tables.require_columns(table, "available", self.available)
            offered = tables.as_flags(table[flags[0]].astype(object).fillna(True))
        if with_choice:
            self.blank = self._blank_alternatives(table[offered], cases[offered], slot[offered])
        table, blank = table.copy(), np.isin(slot, list(self.blank))
        for name in self.personal if blank.any() else ():  # a "none" row may lack the traits too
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
            else pd.Index(table.index.unique(), name=BY_ROW)
        )
        return Rows(table, cases, table["__slot__"].to_numpy(), index)

    def read(self, data: object) -> Rows:
        rows = self._rows(tables.as_table(data), "error", with_choice=False)
        self._refuse_varying_traits(rows)
        return rows

    def _refuse_varying_traits(self, rows: Rows) -> None:
        for name in self.personal:
            if (bad := tables.within(rows.table[name], rows.cell)).any():
                raise ValueError(
                    f"{name!r} differs between the alternatives of a case, first in row "
                    f"{tables.first_row(bad)}, so it cannot stand in the formula's second part. "
                    "Move it to the first for one coefficient, or to the third for one each."
                )

    def _blank_alternatives(
        self, table: pd.DataFrame, cases: np.ndarray, slot: np.ndarray
    ) -> dict[int, list[str]]:
        """Return the "none" alternatives, each with the attributes that it lacks."""
        attributes, found = [x for x in self.attributes if x != self.alternative], {}
        varying = [
            x for x in attributes if tables.within(table[x], cases).any() or table[x].isna().any()
        ]
        for j in np.unique(slot).tolist():
            label, own = self.alternatives[j], table.loc[slot == j, varying]
            named = label == self.none or re.sub(r"[\W_]", "", tables.tidy(label)) in _NONE
            if named and varying and _lacking(own).all():
                found[j] = varying
            elif label == self.none and varying:
                raise ValueError(
                    f"none is {label!r}, but its {varying} are not all zero or missing."
                )
            elif absent := own.columns[own.isna().all()].tolist():
                raise ValueError(
                    f"{absent} are missing in every row of the alternative {label!r}, or have no "
                    "column for it. Fill them in; if it means choosing nothing, pass "
                    f"none={label!r}."
                )
        return found

    def _marks(self, table: pd.DataFrame, cases: np.ndarray) -> np.ndarray:
        """Mark the chosen rows, from flags or from the chosen label."""
        column = table[self.formula.response].astype(object)
        known, offered = column.notna().to_numpy(), table["__offered__"].to_numpy()
        one_value = not tables.within(column, cases).any()
        marks = np.zeros(len(table), bool)
        flags = {tables.tidy(x) for x in column[known].unique()} <= set(tables.FLAGS)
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

    def chosen(self, rows: Rows) -> np.ndarray:
        """Return the code of each case's choice."""
        return rows.slot[rows.table["__chosen__"].to_numpy()]

    def _described(self, rows: Rows) -> np.ndarray:
        """Mark the rows that have attributes, as those of a "none" alternative do not."""
        described = rows.table[self.attributes].notna().all(axis=1).to_numpy()
        for j, names in self.blank.items():
            described = described & ~((rows.slot == j) & _lacking(rows.table[names]))
        return described
