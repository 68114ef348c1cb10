"""Panel data with a row for each unit and time."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_simest.frames.reader import Frame, Rows
from pymc_simest.frames.tables import columns as tables
from pymc_simest.frames.tables import periods
from pymc_simest.frames.tables.formulas import Formula, Terms


class PanelFrame(Frame):
    """The arguments are those of ``panel_model``."""

    def __init__(
        self,
        data: Any,
        formula: str,
        *,
        unit: Any,
        time: str,
        family: str,
        exposure: str | None,
        missing: str,
        spacing: str,
    ) -> None:
        table = tables.as_table(data)
        named = {"unit": unit, "time": time, "exposure": exposure}
        units, times, self.exposure = (tables.require_columns(table, *x) for x in named.items())
        if not units or len(times) != 1:
            raise ValueError("unit must name one column or several, and time one.")
        self.formula = Formula(formula, table.columns, 1)
        self.n_given = len(table)
        self.keys = units + times
        self.variables = self.formula.variables(self.formula.parts[0])
        response = self.formula.response
        holes = table[list(dict.fromkeys([response, *self.variables, *self.exposure]))].isna()
        table = tables.without_missing(table, holes, table.index.to_numpy(), missing, "rows")
        tables.refuse_missing(table[times].isna(), "Give every row its time.")
        self.unit = tables.group_codes(table, units)
        self.unit_labels = tables.group_labels(table, units, self.unit)
        self.period, self.periods = periods.place(table[times[0]], self.unit, spacing)
        order = np.lexsort((self.period, self.unit))
        self.rows = self._rows(table := table.iloc[order])
        self.unit, self.period = self.unit[order], self.period[order]
        self.refuse_repeats(units[0], times[0])
        self.first = int(family == "ordinal")  # the cutpoints take the constant's place
        self.terms = Terms(self.formula, 0, bool(self.first) or self.formula.has_constant[0], table)
        self.labels, self.levels = self.terms.labels[self.first :], self.terms.levels
        if not self.labels:
            raise ValueError("formula gives no term. Add a covariate.")
        self.outcome, self.outcomes = _OUTCOMES[family](table[response])

    def _rows(self, table: pd.DataFrame) -> Rows:
        keys = [x for x in self.keys if x in table]
        index = (
            pd.MultiIndex.from_frame(table[keys])
            if keys == self.keys
            else table.index.rename("row")
        )
        return Rows(table, np.arange(len(table)), np.zeros(len(table), int), index)

    def read(self, data: Any) -> Rows:
        table = tables.as_table(data)
        needed = tables.require_columns(table, "The model", [*self.variables, *self.exposure])
        tables.refuse_missing(table[needed].isna(), "Fill it in, or drop the row.")
        return self._rows(table)

    def cells(self, rows: Rows) -> dict[str, np.ndarray]:
        arrays = {"X": self.terms.matrix(rows.table)[:, self.first :]}
        for name in self.exposure:
            values = tables.as_numbers(rows.table[name], "exposure")
            if (bad := ~((values > 0) & (values < np.inf))).any():
                raise ValueError(
                    f"exposure is {values[bad].iloc[0]} in row {bad.index[bad][0]}. It must be "
                    "positive; give the exposure itself, and not its logarithm."
                )
            arrays["log_exposure"] = np.log(values.to_numpy())
        return arrays


def _counts(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    values = tables.as_numbers(column, "A count")
    if (bad := ~((values >= 0) & (values < 2.0**53) & (values == values.round()))).any():
        raise ValueError(
            f"Column {column.name!r} is {values[bad].iloc[0]} in row {bad.index[bad][0]}, but "
            "counts are whole numbers, 0 or more. For a rate, give the count and exposure=."
        )
    return values.to_numpy(np.int64), [column.name]


def _binary(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    return tables.as_flags(column, "; for more categories, family='ordinal'").astype(np.int64), [
        0,
        1,
    ]


def _ordinal(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    tables.refuse_text_numbers(column)
    ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    levels = tables.levels_of(column)
    if not (ordered or tables.is_numeric(pd.Series(levels))) or not 2 <= len(levels) <= 50:
        raise ValueError(
            f"Column {column.name!r} has the categories {levels[:10]}. Give 2 to 50, as numbers or "
            "as pd.Categorical(values, categories=[lowest, ..., highest], ordered=True)."
        )
    return tables.codes_in(column, levels), levels


_OUTCOMES = {"poisson": _counts, "probit": _binary, "ordinal": _ordinal}
