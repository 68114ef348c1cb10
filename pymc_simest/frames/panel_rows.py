"""Panel data with a row for each unit and time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_simest.frames.family import PanelFamily
from pymc_simest.frames.layout import Layout
from pymc_simest.frames.memory import require_room
from pymc_simest.frames.priors import Scales, typical_sizes
from pymc_simest.frames.reader import BY_ROW, Reader, Rows
from pymc_simest.frames.tables import columns as tables
from pymc_simest.frames.tables import periods
from pymc_simest.frames.tables.doubts import Doubts
from pymc_simest.frames.tables.formulas import Formula
from pymc_simest.frames.tables.steps import StepLike
from pymc_simest.frames.tables.terms import CONSTANT, Terms, count_columns

SECOND = "second_X"
"""The container of the terms of a family's second formula."""


class PanelReader(Reader):
    """The arguments are those of ``panel_model``.

    If the family keeps no constant, the terms are coded as if there were one, but it is left out.
    """

    def __init__(
        self,
        data: object,
        formula: str,
        family: PanelFamily,
        *,
        unit: str | Sequence[str],
        time: str | None,
        step: StepLike | None,
        missing: str,
        as_is: str | Sequence[str],
    ) -> None:
        table = tables.as_table(data)
        self.units = tables.require_columns(table, "unit", unit)
        times = tables.require_columns(table, "time", time)
        if not self.units or len(times) > 1:
            raise ValueError("unit must name one column or several, and time one.")
        self.time, self.n_given = (*times, None)[0], len(table)
        self.given_index, self.step = tables.index_of(data), step
        self.doubts = Doubts(tables.require_columns(table, "as_is", as_is))
        self.formula = Formula(formula, table.columns, 1)
        [terms] = self.formula.parts
        self.variables = self.formula.variables([*terms, *self.formula.offsets])
        second = None
        if text := family.second_formula():
            second = Formula(f"`{self.formula.response}` ~ {text}", table.columns, 1)
            if second.offsets or not (second.parts[0] or second.has_constant[0]):
                raise ValueError(
                    f"The formula {text!r} must have a term or a constant, and no offset."
                )
            self.variables = list(
                dict.fromkeys([*self.variables, *second.variables(second.parts[0])])
            )
        others = [
            x for pair in family.columns().items() for x in tables.require_columns(table, *pair)
        ]
        self._needed = list(dict.fromkeys([*self.variables, *others]))
        holes = table[list(dict.fromkeys([self.formula.response, *self._needed]))].isna()
        table = tables.without_missing(table, holes, table.index.to_numpy(), missing, "rows")
        self._examine(terms, table)
        self._arrange(table, family, step)

        family.check_size(0, len(self.layout.periods))
        lengths = dict(zip(("units", "periods"), self.layout.shape, strict=True))
        require_room(
            lengths | {"terms": count_columns(self.formula, terms, table) + 1},
            "Every unit takes the room of the longest. Use fewer categories, or shorter units.",
        )
        self._first = int(not family.keeps_constant)
        constant = not family.keeps_constant or self.formula.has_constant[0]
        self.terms = Terms(self.formula, terms, constant, self.rows.table)
        self._learn_offsets(self.rows.table)
        self.labels, self.levels = self.terms.labels[self._first :], self.terms.levels
        if not (self.labels or self._first or self.formula.offsets):
            raise ValueError("formula gives no term. Add a covariate, or keep the constant.")
        self.formula.warn_of_doubts(self.levels)
        self.second_terms: Terms | None = None
        if second:
            for name in set(second.unmarked(second.parts[0])) - set(self.formula.unmarked(terms)):
                self.doubts.about_categories(table[name])
            self.second_terms = Terms(
                second, second.parts[0], second.has_constant[0], self.rows.table
            )
            self.levels = {**self.second_terms.levels, **self.levels}
            second.warn_of_doubts(self.levels)
        for name in self._needed:
            self.doubts.about_values(table[name])
        for name in self.units:
            self.doubts.about_identifiers(table[name])

    def _arrange(self, table: pd.DataFrame, family: PanelFamily, step: StepLike | None) -> None:
        """Set the ``layout``, and the ``rows`` in its order."""
        codes = tables.group_codes(table, self.units)
        if self.time is None:  # a unit's rows go by their content, so that their order is moot
            content = (
                table.groupby(
                    list(dict.fromkeys([self.formula.response, *self._needed])), observed=True
                )
                .ngroup()
                .to_numpy()
            )
            found = periods.own_count(codes, np.argsort(np.argsort(content, kind="stable")))
        else:
            tables.refuse_missing(table[[self.time]], "Give every row its time.")
            found = periods.place(table[self.time], codes, family.spacing, step)
        order = np.lexsort((found.position, codes))
        units = tables.group_labels(table, self.units, codes)
        self.layout = Layout(codes[order], units, found.position[order], found.labels)
        self.rows, self.period_length = self._rows(table.iloc[order]), found.length
        self._refuse_repeats()

    def _rows(self, table: pd.DataFrame) -> Rows:
        keys = [*self.units, self.time]
        keyed = all(x in table for x in keys)
        index = pd.MultiIndex.from_frame(table[keys]) if keyed else table.index.rename(BY_ROW)
        zeros = np.zeros(len(table), int)
        return Rows(table, np.arange(len(table)), zeros, index, zeros)

    def read(self, data: object, with_outcome: bool = False) -> Rows:
        table, outcome = tables.as_table(data), [self.formula.response] * with_outcome
        needed = tables.require_columns(table, "The model", [*outcome, *self._needed])
        tables.refuse_missing(table[needed], "Fill it in, or drop the row.")
        return self._examine_new(self._rows(table))

    def matrix(self, rows: Rows) -> np.ndarray:
        return self.terms.matrix(rows.table)[:, self._first :]

    def masks(self, rows: Rows) -> dict[str, np.ndarray]:
        return {} if self.second_terms is None else {SECOND: self.second_terms.matrix(rows.table)}

    def scales(self) -> Scales:
        return _scales(self.matrix(self.rows), self.labels)

    def second_scales(self) -> Scales:
        """Measure the terms of the second formula, for their priors."""
        assert self.second_terms is not None
        return _scales(self.masks(self.rows)[SECOND], self.second_terms.labels)


def _scales(X: np.ndarray, labels: Sequence[str]) -> Scales:
    levels = np.median(X, axis=0)
    return Scales(
        typical_sizes(X - levels), levels, np.array([x == CONSTANT for x in labels], bool)
    )
