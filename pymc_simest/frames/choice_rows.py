"""Choice data, long or wide, as checked rows in the order of cases and alternatives."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_simest.errors import warn
from pymc_simest.frames import ranks
from pymc_simest.frames.family import ChoiceFamily, refuse_size
from pymc_simest.frames.lacking import Lacking, find_lacking
from pymc_simest.frames.memory import require_room
from pymc_simest.frames.reader import BY_ROW, Reader, Rows
from pymc_simest.frames.tables import columns as tables
from pymc_simest.frames.tables import wide
from pymc_simest.frames.tables.doubts import Doubts
from pymc_simest.frames.tables.formulas import Formula, response_of
from pymc_simest.frames.tables.steps import StepLike
from pymc_simest.frames.traits import Traits

_MOST_WITH_OWN_TERMS = 1000
# These labels spare a warning, and change no model.
_OUTSIDE = {
    "none", "neither", "nothing", "nochoice", "nopurchase", "optout", "outside", "outsidegood",
}  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class ChoiceOptions:
    """The arguments of ``choice_model`` that say how to read its table.

    ``packable`` says whether the model's errors would allow packed choice sets.
    """

    case: str | Sequence[str] | None
    alternative: str | None
    alternatives: Sequence[Hashable] | None
    base: Hashable
    none: Hashable
    available: str | None
    unit: str | Sequence[str] | None
    time: str | None
    step: StepLike | None
    missing: str
    as_is: str | Sequence[str]
    packable: bool
    ranked: bool


class ChoiceRows(Reader):
    """Reads which rows form a case, which alternatives are on offer, and which one was chosen."""

    alternative: str

    def __init__(
        self, data: object, formula: str, family: ChoiceFamily, options: ChoiceOptions
    ) -> None:
        table = tables.as_table(data)
        self.options, self.available, self.step = options, options.available, options.step
        self.ranked, self._trait_formulas = options.ranked, family.trait_formulas()
        self.n_given, self.given_index = len(table), tables.index_of(data)
        self.units = tables.require_columns(table, "unit", options.unit)
        times = tables.require_columns(table, "time", options.time)
        cases = tables.require_columns(table, "case", options.case)
        own = tables.require_columns(table, "alternative", options.alternative)
        self.time = (*times, None)[0]
        self.keys = list(dict.fromkeys([*self.units, *(cases or times)]))
        self.is_wide, self.alternative = not own, (*own, wide.ALTERNATIVE)[0]
        if not (self.is_wide or cases or (self.units and times)):
            raise ValueError(
                "Long data need case=, the column that says which rows are one choice."
            )
        self.by_row = self.is_wide and not cases and not (self.units and times)
        self._given_columns, self._prefix = list(table.columns), ""
        self._wide_columns: wide.Stubs = {}
        self._rank_columns: wide.Stubs = {}
        if self.is_wide:
            labels = (
                ranks.ranked_alternatives(formula, self._given_columns)
                if self.ranked
                else table[response_of(formula, table.columns)]
            )
            self._name_alternatives(labels, family)
            self._read_wide_formula(formula, labels)
        else:
            self._read_formula(formula, self._given_columns)
            self._name_alternatives(labels := table[self.alternative], family)
        known = pd.DataFrame(columns=[*table.columns, *self._wide_columns, *self._rank_columns])
        self.doubts = Doubts(tables.require_columns(known, "as_is", options.as_is))
        self.lacking = Lacking()
        self.rows = self._rows(table, options.missing, with_choice=True, learn=True)
        if options.alternatives is None:
            if options.none is not None:
                labels = labels[labels.astype(object) != options.none]
            self.doubts.about_values(labels)
        if self.ranked:
            self.doubts.about_values(self.rows.table[self.formula.response], ordinal=True)
        for name in self.keys:
            self.doubts.about_identifiers(table[name])

    def _read_formula(self, text: str, columns: Sequence[str]) -> None:
        self.formula = formula = Formula(text, columns, 3)
        generic, own, specific = formula.parts
        self.variables = formula.variables([*generic, *own, *specific, *formula.offsets])
        self.personal = formula.variables(own)
        if self._trait_formulas:
            self.traits = Traits(self._trait_formulas, formula.response, columns)
            self.variables = list(dict.fromkeys([*self.variables, *self.traits.variables]))
            self.personal = list(dict.fromkeys([*self.personal, *self.traits.variables]))
        self.attributes = formula.variables([*generic, *specific, *formula.offsets])
        stated = formula.states_constant[1:2] == [True]
        self.has_constants = stated or all(formula.has_constant[:2])
        self.has_own_terms = bool(
            self.has_constants or own or specific or self.alternative in self.variables
        )
        if formula.has_constant[:2] == [False, True] and not stated:
            second = " + ".join(formula.restored(str(x)) for x in own) or "..."
            warn(
                "The 0 in the formula's first part leaves the alternatives' constants out, though "
                f"R's mlogit would keep them. Write '| 1 + {second}' in the second part to keep "
                f"them, or '| 0 + {second}' to leave them out."
            )

    def _refuse_many(self, labels: pd.Series, family: ChoiceFamily) -> None:
        """Refuse too many alternatives, before anything of their number is allocated."""
        given = self.options.alternatives
        count = labels.nunique() if given is None else len(given)
        each_its_own = self.is_wide or self.has_own_terms
        limit = ""
        try:
            if each_its_own or not self.options.packable:
                family.check_size(count, 1)
        except ValueError as error:
            limit = f" {error}"
        if given is None and (limit or each_its_own) and count > max(50, len(labels) / 2):
            argument = "The left of formula" if self.is_wide else "alternative="
            raise ValueError(
                f"Column {labels.name!r} has {count} labels in {len(labels)} rows, so it seems to "
                f"identify rows. {argument} must name the alternatives.{limit} For sampled choice "
                "sets, give long data and generic terms alone, as in 'choice ~ price | 0' with "
                "family='logit'."
            )
        if limit:
            sampled = " For sampled choice sets, use 'choice ~ price | 0' and family='logit'."
            raise ValueError(limit.strip() + sampled * (count > 200))
        if self.is_wide:
            lengths = {"cases": len(labels), "alternatives": count}
            require_room(
                lengths | {"columns": len(self._given_columns) // count + 4}, "Give long data."
            )
        elif self.has_own_terms:
            remedy = "Use generic terms alone, without constants, as in 'choice ~ price | 0'"
            refuse_size(count, _MOST_WITH_OWN_TERMS, "alternatives with terms of their own", remedy)

    def _name_alternatives(self, labels: pd.Series, family: ChoiceFamily) -> None:
        self._refuse_many(labels, family)
        given, base = self.options.alternatives, self.options.base
        found = tables.levels_of(labels) if given is None else list(given)
        if len(found) < 2 or len(set(found)) < len(found):
            tables.refuse_missing(labels.to_frame(), "Name each row's alternative.")
            raise ValueError(f"There must be two or more distinct alternatives; got {found[:30]}.")
        for argument, label in (("base", base), ("none", self.options.none)):
            if label is not None and label not in found:
                raise ValueError(
                    f"{argument} is {label!r}, which is not among the alternatives {found[:30]}."
                )
        self.alternatives = sorted(found, key=lambda x: base is not None and x != base)

    def stubs_in(self, columns: Sequence[str]) -> wide.Stubs:
        """Return the wide columns among these, by attribute and alternative."""
        return wide.stubs(columns, wide.suffixes(self.alternatives, self._prefix))

    def _read_wide_formula(self, text: str, labels: pd.Series) -> None:
        columns, size = self._given_columns, len(self.alternatives)
        self._prefix = wide.shared_prefix(columns, self.alternatives)
        stubs = {
            stub: own
            for stub, own in self.stubs_in(columns).items()
            if stub not in columns or (len(own) == size and not self._prefix)
        }
        try:
            self._read_formula(text, list(dict.fromkeys([*columns, *stubs])))
        except tables.MissingColumn as error:
            if ends := wide.strays(columns, {error.wanted: {}}):
                tables.refuse_missing(labels.to_frame(), "Name each case's choice.")
                raise tables.MissingColumn(
                    f"The columns of {error.wanted!r} come for {ends}, but {labels.name!r} has the "
                    f"labels {list(self.alternatives)}. Recode the one to match the other."
                ) from None
            raise
        self._wide_columns = {x: stubs[x] for x in (*self.variables, self.available) if x in stubs}
        if self.ranked:
            self._rank_columns = {self.formula.response: stubs[self.formula.response]}
        strays = wide.strays(columns, self._wide_columns)
        if strays and self.options.alternatives is None:
            hint = tables.READ_AS_MISSING * bool(labels.isna().any())
            raise ValueError(
                f"The columns of {list(self._wide_columns)} also come for {strays}, which nobody "
                f"chose. List the alternatives to use in alternatives=, or recode {labels.name!r} "
                f"if its labels {list(self.alternatives)} mean other ones.{hint}"
            )

    def new_alternatives(self, data: object) -> list[Hashable]:
        """List the alternatives in other data that the model lacks, but for mere misspellings."""
        table, known = tables.as_table(data), {tables.tidy(x) for x in self.alternatives}
        if self.is_wide:
            added = [x for x in table.columns if x not in self._given_columns]
            used = {k: x for k, x in self._wide_columns.items() if k != self.available}
            suffixes = set(wide.suffixes(self.alternatives, self._prefix))
            found = [wide.siblings(added, *x) - suffixes for x in used.items()] or [set()]
            labels: list[Hashable] = [self._prefix + x for x in sorted(set.intersection(*found))]
            if partial := sorted(set.union(*found) - set.intersection(*found)):
                warn(
                    f"The columns for {partial} were left out. To add an alternative, give it a "
                    f"column for each of {list(used)}."
                )
        else:
            [column] = tables.require_columns(table, "The model", self.alternative)
            labels = tables.levels_of(table[column])
        own = set(self.alternatives)
        return [x for x in labels if x not in own and tables.tidy(x) not in known]

    def _long(self, table: pd.DataFrame, keys: list[str], with_choice: bool) -> pd.DataFrame:
        if keys and (twice := table.duplicated(keys)).any():
            raise ValueError(
                f"Row {tables.first_row(twice)} repeats an earlier {keys}. Wide data have one row "
                "for each case; for long data, name the alternatives' column in alternative=."
            )
        found = self.stubs_in(list(table.columns))
        wanted = [*self._wide_columns, *(self._rank_columns if with_choice else ())]
        if absent := [x for x in wanted if x not in found]:
            raise tables.lacks("The model", f"{absent[0]}.{self.alternatives[0]}", table.columns)
        long = wide.lengthened(table, {x: found[x] for x in wanted}, self.alternatives)
        if (
            self.available in self._wide_columns
        ):  # an alternative without such a column is always there
            own = [self.alternatives[j] for j in found[self.available]]
            flags = long[self.available].astype(object)
            long[self.available] = flags.where(
                long[self.alternative].isin(own).to_numpy(), True
            ).array
        return long

    def _removed_alternatives(self, table: pd.DataFrame) -> list[Hashable]:
        """List the alternatives that lost all their columns; refuse one that lost only some."""
        used, found = self._wide_columns, self.stubs_in(list(table.columns))
        had, has = ({j for stub in used for j in x.get(stub, ())} for x in (used, found))
        removed = [self.alternatives[j] for j in had - has if j not in self.lacking.blank]
        added = {wide.plain(x): x for x in table.columns if x not in self._given_columns}
        for lost in (own[j][0] for own in used.values() for j in own if j not in has):
            if renamed := added.get(wide.plain(lost)):
                raise ValueError(
                    f"data lacks the column {lost!r}, but has {renamed!r}. Rename it; or, to "
                    "remove its alternative, drop it."
                )
        if self.available is not None:
            return removed
        for stub, own in used.items():
            for j, (column,) in own.items():
                label = self.alternatives[j]
                needed = label not in removed and j not in self.lacking.attributes.get(stub, ())
                if needed and stub in found and j not in found[stub]:
                    raise ValueError(
                        f"data lacks the column {column!r}, but has others for {label!r}. Put it "
                        f"back; or, to remove {label!r}, drop all its columns."
                    )
        return removed

    def _cases(self, table: pd.DataFrame) -> np.ndarray:
        if not self.by_row and all(x in table for x in self.keys):
            return tables.group_codes(table, self.keys)
        if not self.is_wide:
            tables.require_columns(table, "The model", self.keys)
        return np.unique(table.index, return_inverse=True)[1]

    def _rows(
        self, table: pd.DataFrame, missing: str, with_choice: bool, learn: bool = False
    ) -> Rows:
        """Check a table, and keep the rows that are on offer."""
        keyed = not self.by_row and all(x in table for x in self.keys)
        if self.is_wide:
            dropped = [] if learn else self._removed_alternatives(table)
            table = self._long(table, self.keys * keyed, with_choice)
            table = table[~table[self.alternative].isin(dropped).to_numpy()]
        response = [self.formula.response] * with_choice
        tables.require_columns(table, "The model", [*self.variables, self.alternative, *response])
        tables.refuse_missing(table[[self.alternative]], "Name each row's alternative.")
        cases = self._cases(table)
        slot = tables.codes_in(table[self.alternative], self.alternatives, "alternative")
        places = cases * len(self.alternatives) + slot
        in_order = bool((places[1:] > places[:-1]).all())
        if not in_order and (twice := pd.Series(places, table.index).duplicated()).any():
            raise ValueError(
                f"Row {tables.first_row(twice)} repeats an alternative of its case. If the numbers "
                f"in {self.keys} start again for each person, give unit= too."
            )
        offered, flags = np.ones(len(table), bool), []
        if self.available is not None:
            flags = tables.require_columns(table, "available", self.available)
            known = table[flags[0]].notna().to_numpy()
            offered[known] = tables.as_flags(table[flags[0]][known])
        if learn:
            own = slice(None) if offered.all() else np.flatnonzero(offered)
            self.lacking = self._find_lacking(table.iloc[own], cases[own], slot[own])
        table, blank = table.copy(deep=False), np.isin(slot, self.lacking.blank)
        for name in self.personal if blank.any() else ():  # a "none" row may lack the traits too
            column = table[name].reset_index(drop=True)
            table[name] = column.where(
                ~blank | column.notna(), column.groupby(cases).transform("first")
            ).array
        holes = table[self.variables].isna() & offered[:, None]
        for name in self.lacking.attributes:
            holes[name] &= ~self.lacking.marks(name, slot)
        for name in (*flags, *response):
            holes[name] = table[name].isna().to_numpy() & offered
        for name in response * self.ranked:  # only a case without any rank lacks its outcome
            holes[name] &= np.bincount(cases, table[name].notna())[cases] == 0
        table = table.assign(__slot__=slot, __offered__=offered)
        if not learn:
            tables.refuse_missing(table, "Fill it in, or drop the case.", holes)
        table = tables.without_missing(table, holes, cases, missing, "cases")
        if len(table) < len(cases):
            offered, cases = table["__offered__"].to_numpy(), self._cases(table)
        if with_choice and self.ranked:
            found = ranks.checked_ranks(table[self.formula.response], cases, offered)
            table = table.assign(**{ranks.RANK: found})
        elif with_choice:
            table = table.assign(__chosen__=self._marks(table, cases))
        if (empty := pd.Series(np.bincount(cases, offered)[cases] == 0, table.index)).any():
            raise ValueError(
                f"The case of row {tables.first_row(empty)} has no available alternative. Drop it."
            )
        if not (in_order and offered.all()):
            order = np.argsort(cases * len(self.alternatives) + table["__slot__"].to_numpy())
            table, cases = (table.iloc[kept := order[offered[order]]], cases[kept])
        index = (
            tables.group_labels(table, self.keys, cases)
            if keyed
            else pd.Index(table.index.unique(), name=BY_ROW)
        )
        codes = table["__slot__"].to_numpy()
        return Rows(table, cases, codes, index, codes)

    def _refuse_varying_traits(self, rows: Rows) -> None:
        if self.traits:
            self.traits.require_steady(rows.table, rows.cell)
        for name in self.personal:
            if change := tables.first_change(rows.table[name], rows.cell):
                if not tables.is_numeric(rows.table[name]):
                    tables.levels_of(rows.table[name])  # the labels may only be spelt differently
                raise ValueError(
                    f"{name!r} differs between the alternatives of a case, {change}, so it cannot "
                    "stand in the formula's second part. Move it to the first for one "
                    "coefficient, or to the third for one each."
                )

    def _find_lacking(self, table: pd.DataFrame, cases: np.ndarray, codes: np.ndarray) -> Lacking:
        names = [x for x in self.attributes if x not in (self.alternative, *self.personal)]
        none = self.options.none
        code = None if none is None else self.alternatives.index(none)
        return find_lacking(table[names], cases, codes, code, none)

    def _doubt_about_lacking(self, name: str, code: int) -> str | None:
        """Say why it is in doubt that an alternative has no such attribute, if it is."""
        label, lacked = self.alternatives[code], self.lacking.attributes
        if name in self.doubts.as_is:
            return None
        for factor in self.formula.sums_with(name):
            had = (x for x in self.formula.variables([factor]) if code not in lacked.get(x, ()))
            if code not in self.lacking.blank and (other := next(had, None)):
                return (
                    f"That includes all of {self.formula.restored(factor)}, so {other!r} is lost "
                    f"there. To keep it, fill {name!r} with 0."
                )
        if label == self.options.none:
            return None
        if self.rows.table[name][self.rows.code == code].notna().any():
            return None
        if name in self._wide_columns and code not in self._wide_columns[name]:
            found, [suffix] = (
                self.stubs_in(self._given_columns),
                wide.suffixes([label], self._prefix),
            )
            if near := wide.near_misses(self._given_columns, found, name, suffix):
                return f"The column {near[0]!r} may be meant; if so, rename it."
        if code not in self.lacking.blank:
            return None if self.has_constants else "Without constants, that value matters."
        # One attribute, or a set of wide columns, is easily lost.
        several = sum(code in codes for codes in lacked.values()) > 1 and not self.is_wide
        if several or wide.plain(tables.tidy(label)) in _OUTSIDE:
            return None
        return f"That leaves it no attribute; if it means choosing nothing, pass none={label!r}."

    def _warn_of_lacking(self) -> None:
        pairs = [(name, code) for name, own in self.lacking.attributes.items() for code in own]
        for name, code in pairs:
            if doubt := self._doubt_about_lacking(name, code):
                warn(
                    f"{name!r} is missing in every row of the alternative "
                    f"{self.alternatives[code]!r}, so its terms were taken to be 0 there. {doubt} "
                    f"If the alternative has no such attribute, pass as_is=[{name!r}]."
                )
                return

    def _marks(self, table: pd.DataFrame, cases: np.ndarray) -> np.ndarray:
        """Mark the chosen rows, from flags or from the chosen label."""
        column = table[self.formula.response]
        known, offered = column.notna().to_numpy(), table["__offered__"].to_numpy()
        one_value = not tables.varies_within(column, cases)
        marks = np.zeros(len(table), bool)
        flags = {tables.tidy(x) for x in column[known].unique()} <= set(tables.FLAGS)
        if self.is_wide or (
            one_value and (not flags or column[known].astype(object).isin(self.alternatives).all())
        ):
            codes = tables.codes_in(column[known], self.alternatives, "alternative")
            marks[known] = codes == table["__slot__"].to_numpy()[known]
        else:
            marks[known] = tables.as_flags(
                column[known],
                "; or the chosen label in all rows of a case; or pass response='rank'",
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
        if self.ranked:
            return ranks.first_places(rows)
        return rows.code[rows.table["__chosen__"].to_numpy()]
