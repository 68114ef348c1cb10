"""The design that a formula's three parts make of choice data."""

import math
from collections.abc import Hashable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from pymc_simest.errors import listed, warn
from pymc_simest.frames import ranks
from pymc_simest.frames.choice_rows import ChoiceOptions, ChoiceRows
from pymc_simest.frames.family import ChoiceFamily
from pymc_simest.frames.layout import Layout, Spacing
from pymc_simest.frames.memory import require_room
from pymc_simest.frames.priors import Scales, median, typical_size
from pymc_simest.frames.reader import Rows
from pymc_simest.frames.responses import Response
from pymc_simest.frames.tables import columns as tables
from pymc_simest.frames.tables import periods
from pymc_simest.frames.tables.terms import CONSTANT, Terms, count_columns
from pymc_simest.frames.traits import TRAITS

CODES = "alternative_code"
"""The container that says which alternative is in each slot of a packed choice set."""
# Choice sets are packed if there are more labels than this, and a case has at most this share.
_MANY_LABELS, _SMALL_SET = 200, 1 / 4


class ChoiceReader(ChoiceRows):
    """Learns the terms, and lays the cases out by unit and period."""

    def __init__(
        self, data: object, formula: str, family: ChoiceFamily, options: ChoiceOptions
    ) -> None:
        super().__init__(data, formula, family, options)
        size, largest = len(self.alternatives), int(np.bincount(self.rows.cell).max())
        sampled = size > _MANY_LABELS and largest <= _SMALL_SET * size
        self.packed = sampled and options.packable and not (self.is_wide or self.has_own_terms)
        self.width = largest if self.packed else size
        self.rows = self._in_slots(self.rows)
        generic, own, specific = self.formula.parts
        self._examine([*generic, *specific], self.rows.table)
        self._examine(own, self.rows.firsts)
        self._refuse_varying_traits(self.rows)

        spacing = family.spacing if family.distribution.rv_type.outcome_axes else None
        self.layout = self._layout(spacing)
        family.check_size(self.width, max(len(self.layout.periods), 1))
        self._require_room()
        self._learn_terms()
        self._learn_traits()
        if self.by_row:  # such cases have no times, so their layout warns of nothing
            self.rows = self._in_order(self.rows)
            self.layout = self._layout(spacing)
        if spacing and self.time:
            self._refuse_repeats()
        self._warn_of_doubts()

    def _in_slots(self, rows: Rows) -> Rows:
        if not self.packed:
            return rows
        return replace(rows, slot=np.arange(len(rows.cell)) - np.searchsorted(rows.cell, rows.cell))

    def _learn_traits(self) -> None:
        if self.traits:
            firsts, units = self.rows.firsts, self.layout.unit
            self.traits.require_steady(firsts, units)
            people = firsts.iloc[tables.first_rows(units)]
            for formula in self.traits.formulas:
                for name in formula.unmarked(formula.parts[0]):
                    self.doubts.about_categories(people[name])
            self.traits.learn(people)
            self.levels = {**self.levels, **self.traits.levels}

    def response(self, rows: Rows) -> Response:
        """Return the choices or the rankings in some rows."""
        ranked = self._by_slot(rows, rows.table[ranks.RANK].to_numpy()) if self.ranked else None
        return Response(self.chosen(rows), tuple(self.alternatives), ranks=ranked)

    def read(self, data: object, with_outcome: bool = False) -> Rows:
        rows = self._rows(tables.as_table(data), "error", with_choice=with_outcome)
        self._refuse_varying_traits(rows)
        self._warn_of_new_values(rows)
        return self._examine_new(self._in_slots(rows))

    def _warn_of_new_values(self, rows: Rows) -> None:
        """Warn where a scenario has moved zeros that stood for no value, as price + 1 does."""
        for name in (x for x in self.lacking.attributes if x not in self.doubts.as_is):
            fitted = self.lacking.marks(name, self.rows.code) & self.rows.table[name].notna()
            moved = np.isin(rows.code, self.rows.code[fitted]) & self.having(name, rows)
            if moved.any():
                warn(
                    f"Row {rows.table.index[moved][0]} gives {name!r} a value for the alternative "
                    f"{self.alternatives[rows.code[moved][0]]!r}, which had none in the fit. That "
                    f"value was used. Set it to 0, or build the model with as_is=[{name!r}]."
                )

    def _require_room(self) -> None:
        formula, table = self.formula, self.rows.table
        generic, own, specific = (count_columns(formula, x, table) for x in formula.parts)
        n_terms = generic + (own + self.has_constants) * (self.width - 1) + specific * self.width
        lengths = {
            "cases": math.prod(self.layout.shape),
            "alternatives": self.width,
            "terms": n_terms,
        }
        remedy = "Use fewer categories, or generic terms alone, as in 'choice ~ price | 0'."
        require_room(lengths, remedy)

    def _attributes(self, rows: Rows) -> pd.DataFrame:
        """Return the attributes, which are missing where an alternative lacks them."""
        return self.lacking.applied(rows.table[self.attributes], rows.code)

    def _learn_attributes(self) -> list[list[np.ndarray]]:
        """Set the terms of the first and third parts, and return each one's values."""
        formula, table = self.formula, self._attributes(self.rows)
        # These parts keep a constant only so that categories drop their first level.
        self.generic, self.specific = (
            Terms(formula, formula.parts[k], True, table) for k in (0, 2)
        )
        self._learn_offsets(table)
        self.offsets.matrix(table)
        return [terms.columns(table)[1:] for terms in (self.generic, self.specific)]

    def _zero_repeats_a_constant(self) -> bool:
        """Say whether 0 is a category that only the blank alternatives have, beside constants."""
        levels, rows = self.generic.levels | self.specific.levels, self.rows
        return self.has_constants and any(
            len(levels.get(name, ())) > 2
            and not rows.table[name][~np.isin(rows.code, own)].isin([0]).any()
            for name, own in self.lacking.zeros.items()
        )

    def _learn_terms(self) -> None:
        try:
            blocks = self._learn_attributes()
            again = self._zero_repeats_a_constant()
        except ValueError:  # as for the logarithm of an outside good's price
            if not (again := bool(self.lacking.zeros)):
                raise
        if again:
            self.lacking = self.lacking.with_zeros()
            blocks = self._learn_attributes()
        self._refuse_misplaced([*blocks[0], *blocks[1]])
        formula, rows = self.formula, self.rows
        self.own = Terms(formula, formula.parts[1], self.has_constants, rows.firsts, rows.table)
        self.levels = self.generic.levels | self.own.levels | self.specific.levels
        # An alternative has no coefficient on a term that is always 0 in it.
        size = len(self.alternatives)
        used = [np.bincount(self.rows.code, x != 0, size) > 0 for x in blocks[1]]
        self._specific_used = np.array(used, bool).reshape(len(used), size)
        self.labels = [
            *self.generic.labels[1:],
            *(f"{x}: {a}" for x in self.own.labels for a in self.alternatives[1:]),
            *(
                f"{self.specific.labels[1 + k]}: {self.alternatives[j]}"
                for k, j in np.argwhere(self._specific_used)
            ),
        ]
        if not self.labels or len(set(self.labels)) < len(self.labels):
            raise ValueError(
                f"formula must give one or more distinct terms; it gives {self.labels}."
            )

    def _entries(self, rows: Rows) -> Iterator[tuple[np.ndarray | slice, np.ndarray]]:
        """Yield for each term its places among the slots of all cases, and its values there."""
        table, places = self._attributes(rows), self._places(rows)
        yield from ((places, values) for values in self.generic.columns(table)[1:])
        columns = [*self.own.columns(rows.table), *self.specific.columns(table)[1:]]
        but_base = [np.arange(len(self.alternatives)) > 0] * len(self.own.labels)
        by_code = pd.Series(rows.code).groupby(rows.code).indices if columns else {}
        for values, used in zip(columns, [*but_base, *self._specific_used], strict=True):
            for own in (by_code.get(j, np.zeros(0, int)) for j in np.flatnonzero(used)):
                yield rows.cell[own] * self.width + rows.slot[own], values[own]

    def matrix(self, rows: Rows) -> np.ndarray:
        """Return (cases, slots, terms), with zeros where an alternative is not on offer."""
        X = np.zeros((len(rows.index) * self.width, len(self.labels)))
        for k, (places, values) in enumerate(self._entries(rows)):
            X[places, k] = values
        return X.reshape(len(rows.index), self.width, -1)

    def _places(self, rows: Rows) -> np.ndarray | slice:
        """Return each row's place among the slots of all cases. Rows come in that order."""
        if len(rows.cell) == len(rows.index) * self.width:
            return slice(None)
        return rows.cell * self.width + rows.slot

    def _by_slot(self, rows: Rows, values: np.ndarray) -> np.ndarray:
        arranged = np.zeros(len(rows.index) * self.width, values.dtype)
        arranged[self._places(rows)] = values
        return arranged.reshape(-1, self.width)

    def offered(self, rows: Rows) -> np.ndarray:
        """Return (cases, slots) choice sets."""
        return self._by_slot(rows, np.ones(len(rows.cell), bool))

    def masks(self, rows: Rows) -> dict[str, np.ndarray]:
        found = {"available": self.offered(rows)}
        if self.packed:
            found[CODES] = self._by_slot(rows, rows.code.astype(np.int32))
        if self.ranked:  # new rows need no ranks
            known = rows.table.get(ranks.RANK, pd.Series(rows.slot + 1))
            found[ranks.PLACES] = ranks.places_of(self._by_slot(rows, known.to_numpy()))
        if self.traits and self.traits.variables:
            found[TRAITS] = self.traits.matrix(rows.firsts)
        return found

    def offset(self, rows: Rows, minus_infinity: bool = False) -> np.ndarray:
        return self._by_slot(rows, self.offsets.matrix(self._attributes(rows)).sum(axis=1))

    def _in_order(self, rows: Rows) -> Rows:
        """Sort cases that have no identifiers by their content, so that row order is moot."""
        offsets = [self.offset(rows)] if self.formula.offsets else []
        terms = self.matrix(rows).reshape(len(rows.index), -1)
        response, masks = self.response(rows), self.masks(rows).values()
        outcome = response.values if response.ranks is None else response.ranks
        order = np.lexsort(np.column_stack([*offsets, terms, *masks, outcome]).T)
        cell = np.argsort(order)[rows.cell]
        moved = np.lexsort((rows.slot, cell))
        slot = rows.slot[moved]
        return Rows(rows.table.iloc[moved], cell[moved], slot, rows.index[order], slot)

    def _refuse_misplaced(self, columns: Sequence[np.ndarray]) -> None:
        same_case = np.diff(self.rows.cell) == 0
        labels = [*self.generic.labels[1:], *self.specific.labels[1:]]
        for label, column in zip(labels, columns, strict=True):
            if ((column[1:] != column[:-1]) & same_case).any():
                continue
            if not column.any():
                raise ValueError(f"{label!r} is 0 in every row. Check any label in it, or drop it.")
            raise ValueError(
                f"{label!r} is the same for all alternatives of a case, so it cannot sway "
                "the choice as an attribute. It describes the chooser: move it to the "
                f"formula's second part, as in 'choice ~ price | {label}', or interact it "
                f"with an attribute.{self._wide_hint()}"
            )

    def _wide_hint(self) -> str:
        """Name a wide table's attributes, which are easily confused with the chosen one's."""
        stubs = self.stubs_in(self._given_columns) if self.is_wide else {}
        names = [x for x, own in stubs.items() if len(own) > 1 and x not in self.variables]
        return bool(names) * (
            " But leave it out if it describes the chosen alternative. The attributes with a "
            f"column for each alternative are written {listed(names, 8)}."
        )

    def _warn_of_doubts(self) -> None:
        formula, name = self.formula, self.alternative
        formula.warn_of_doubts(self.levels)
        self._warn_of_lacking()
        attributes = self._attributes(self.rows)
        for variable in (x for x in self.variables if x != name):
            table = self.rows.firsts if variable in self.personal else attributes
            self.doubts.about_values(table[variable])
        counted = name not in (*self.levels, *self.doubts.as_is) and len(self.alternatives) > 2
        if counted and name in formula.bare([*formula.parts[0], *formula.parts[2]]):
            warn(
                f"The alternatives' labels in {name!r} are numbers, so that term has one "
                f"coefficient on their size. Write C({name}) for a dummy each; or, if the size is "
                f"meant, pass as_is=[{name!r}]."
            )

    def notes(self) -> dict[str, str]:
        lacked = self.lacking.attributes.items()
        pairs = [f"{name} of {self.alternatives[j]}" for name, codes in lacked for j in codes]
        return super().notes() | ({"lacking, so terms are 0": listed(pairs)} if pairs else {})

    def _layout(self, spacing: Spacing | None) -> Layout:
        firsts = self.rows.firsts
        unit, units = np.arange(len(firsts)), self.rows.index
        if spacing is None:
            return Layout(unit, units)
        if self.units:
            unit = tables.group_codes(firsts, self.units)
            units = tables.group_labels(firsts, self.units, unit)
        if self.time:
            tables.refuse_missing(firsts[[self.time]], "Give every case its time.")
            found = periods.place(firsts[self.time], unit, spacing, self.options.step)
        else:
            found = periods.own_count(unit, np.arange(len(unit)))
        self.period_length = found.length
        return Layout(unit, units, found.position, found.labels)

    @property
    def own_terms(self) -> list[str]:
        """The terms whose coefficient belongs to one alternative."""
        pairs = zip(self.generic.labels, self.generic.uses, strict=True)
        labelled = self.alternative in self.levels
        named = [label for label, uses in pairs if labelled and self.alternative in uses]
        return [*named, *self.labels[len(self.generic.labels) - 1 :]]

    def with_alternatives(self, added: Sequence[Hashable], width: int = 0) -> Self:
        """Return a reader that knows more alternatives, and if packed has room for ``width``.

        No term may be one alternative's own.
        """
        other = copy(self)
        other.alternatives = [*self.alternatives, *added]
        other.width = max(self.width, width) if self.packed else len(other.alternatives)
        return other

    def is_attribute(self, name: str) -> bool:
        """Say whether a variable differs between the alternatives of a case."""
        if name in self.personal:
            return False
        differs = tables.varies_within(self.rows.table[name], self.rows.cell)
        return differs or name in self.lacking.attributes

    def having(self, name: str, rows: Rows) -> np.ndarray:
        """Mark the rows that have an attribute."""
        return self._attributes(rows)[name].notna().to_numpy()

    def moves(self, name: str, rows: Rows) -> dict[Hashable, np.ndarray]:
        if not self.is_attribute(name):
            return super().moves(name, rows)
        known = self.having(name, rows)
        if len(codes := np.unique(rows.code[known])) > _MANY_LABELS and self.packed:
            raise ValueError(
                f"Changing {name!r} for each of {len(codes)} alternatives would give {len(codes)} "
                f"squared effects, and the limit is {_MANY_LABELS} alternatives. Pass fewer cases "
                "in data=, or compare shares on changed data."
            )
        return {self.alternatives[j]: (rows.code == j) & known for j in codes}

    def scales(self) -> Scales:
        """Measure each term by its differences between alternatives."""
        offered = self.offered(self.rows)
        firsts = np.arange(len(offered)) * self.width + offered.argmax(axis=1)
        term = np.empty(offered.shape)
        cases = [slice(None) if own.all() else np.flatnonzero(own) for own in offered.T]
        counts = np.count_nonzero(offered, axis=0)
        gaps, sizes, levels = np.empty(counts.sum()), [], []
        by_slot = {j: x for j, x in enumerate(np.split(gaps, counts.cumsum()[:-1])) if len(x)}
        for places, values in self._entries(self.rows):
            term.fill(0.0)
            term.ravel()[places] = values
            first = term.ravel()[firsts]
            for j, own in by_slot.items():
                np.subtract(term[cases[j], j], first[cases[j]], out=own)
            size, medians = typical_size(gaps), [median(own) for own in by_slot.values()]
            for own, centre in zip(by_slot.values(), medians, strict=True):
                own -= centre
            sizes.append(min(size, typical_size(gaps)) if gaps.any() else size)
            levels.append(np.abs(medians).max())
        constants = np.array([x.startswith(f"{CONSTANT}: ") for x in self.labels])
        return Scales(np.array(sizes), np.array(levels), constants)
