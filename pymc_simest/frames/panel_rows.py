"""Panel data with a row for each unit and time."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from pymc_simest.frames.layout import Layout, Spacing
from pymc_simest.frames.priors import Scales, typical_sizes
from pymc_simest.frames.reader import BY_ROW, Reader, Rows
from pymc_simest.frames.tables import columns as tables
from pymc_simest.frames.tables import periods
from pymc_simest.frames.tables.formulas import CONSTANT, Formula, Terms


class PanelReader(Reader):
    """The first arguments are those of ``panel_model``.

    ``columns`` are others that the family reads, by the option that names each. Without
    ``keep_constant`` the terms are coded as if there were one, but it is left out.
    """

    def __init__(
        self,
        data: object,
        formula: str,
        *,
        unit: str | Sequence[str],
        time: str,
        missing: str,
        columns: Mapping[str, str],
        spacing: Spacing,
        keep_constant: bool,
    ) -> None:
        table = tables.as_table(data)
        self.units = tables.require_columns(table, "unit", unit)
        times = tables.require_columns(table, "time", time)
        if not self.units or len(times) != 1:
            raise ValueError("unit must name one column or several, and time one.")
        self.time, self.n_given = times[0], len(table)
        self.given_index = tables.index_of(data)
        self.formula = Formula(formula, table.columns, 1)
        self.variables = self.formula.variables(self.formula.parts[0])
        others = [name for pair in columns.items() for name in tables.require_columns(table, *pair)]
        self._needed = list(dict.fromkeys([*self.variables, *others]))
        holes = table[list(dict.fromkeys([self.formula.response, *self._needed]))].isna()
        table = tables.without_missing(table, holes, table.index.to_numpy(), missing, "rows")
        tables.refuse_missing(table[times].isna(), "Give every row its time.")

        codes = tables.group_codes(table, self.units)
        period, labels = periods.place(table[self.time], codes, spacing)
        order = np.lexsort((period, codes))
        units = tables.group_labels(table, self.units, codes)
        self.layout = Layout(codes[order], units, period[order], tuple(labels))
        self.rows = self._rows(table.iloc[order])
        self._refuse_repeats()

        self._first = int(not keep_constant)
        constant = not keep_constant or self.formula.has_constant[0]
        self.terms = Terms(self.formula, 0, constant, self.rows.table)
        self.labels, self.levels = self.terms.labels[self._first :], self.terms.levels
        if not self.labels:
            raise ValueError("formula gives no term. Add a covariate.")

    def _rows(self, table: pd.DataFrame) -> Rows:
        keys = [*self.units, self.time]
        keyed = all(x in table for x in keys)
        index = pd.MultiIndex.from_frame(table[keys]) if keyed else table.index.rename(BY_ROW)
        return Rows(table, np.arange(len(table)), np.zeros(len(table), int), index)

    def read(self, data: object) -> Rows:
        table = tables.as_table(data)
        needed = tables.require_columns(table, "The model", self._needed)
        tables.refuse_missing(table[needed].isna(), "Fill it in, or drop the row.")
        return self._rows(table)

    def matrix(self, rows: Rows) -> np.ndarray:
        return self.terms.matrix(rows.table)[:, self._first :]

    def scales(self) -> Scales:
        levels = np.median(X := self.matrix(self.rows), axis=0)
        return Scales(typical_sizes(X - levels), levels, np.equal(self.labels, CONSTANT))
