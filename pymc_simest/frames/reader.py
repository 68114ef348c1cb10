"""What choice data and panel data share once they are read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_simest.frames.tables import columns as tables

_WHOLE_UNITS = (
    " A unit's rows share one likelihood, so a cluster must hold whole units. For shocks that are "
    "common to a period, add the periods' dummies to the formula."
)


@dataclass(frozen=True)
class Rows:
    """Checked rows. A *cell* is a case among alternatives, or one period of one unit."""

    table: pd.DataFrame
    cell: np.ndarray
    slot: np.ndarray
    """Each row's alternative; 0 in a panel."""
    index: pd.Index
    """The cells' labels."""


class Frame:
    """How a data frame became a model's data, and how another one can."""

    rows: Rows
    n_given: int
    """The rows of the user's frame."""
    labels: list[str]
    outcomes: list[Any]
    """What is predicted for a cell."""
    levels: dict[str, list[Any]]
    variables: list[str]
    outcome: np.ndarray
    unit: np.ndarray
    """Each cell's row in the model, which ``unit_labels`` name."""
    unit_labels: pd.Index
    period: np.ndarray
    periods: list[Any]
    alternatives: Sequence[Any] = ()
    random: Mapping[str, str] = {}
    stored: dict[str, np.ndarray]
    """What the model's data containers were given."""

    digest: str
    """It tells apart designs under which the same coefficients would predict differently."""

    def read(self, data: Any) -> Rows:
        """Check new data, which need no outcome."""
        raise NotImplementedError

    def cells(self, rows: Rows) -> dict[str, np.ndarray]:
        """Return the data containers' values, with a first axis over cells."""
        raise NotImplementedError

    def moves(self, name: str, rows: Rows) -> dict[Any, np.ndarray]:
        """Return the sets of rows in which a variable is changed together, by their label."""
        return {"all": np.ones(len(rows.table), bool)}

    def in_panel(self, values: np.ndarray) -> np.ndarray:
        """Arrange cells by unit and period, with zeros where there is none."""
        panel = np.zeros(
            (len(self.unit_labels), len(self.periods), *values.shape[1:]), values.dtype
        )
        panel[self.unit, self.period] = values
        return panel

    def refuse_repeats(self, unit: str, time: str) -> None:
        """Require at most one cell for a unit in a period."""
        keys = pd.DataFrame({"unit": self.unit, "period": self.period})
        if (twice := keys.duplicated(keep=False).to_numpy()).any():
            same = np.flatnonzero((keys == keys[twice].iloc[0]).all(axis=1))[:2]
            a, b = (self.rows.table[self.rows.cell == k].iloc[:1] for k in same)
            raise ValueError(
                f"Rows {a.index[0]} and {b.index[0]} both have {unit} = {a[unit].iloc[0]} and "
                f"{time} = {a[time].iloc[0]}. Drop the repeat, or use a finer time column."
            )

    def by_unit(self, argument: str, given: Any) -> Any:
        """Return a column, or values for the user's rows, in the order of the model's units."""
        table = self.rows.table
        if given is None or isinstance(given, Mapping):
            return given
        if isinstance(given, str):
            values = table[tables.require_columns(table, argument, given)[0]]
        elif np.shape(given) == (self.n_given,):
            values = pd.Series(np.asarray(given)[table.index], table.index, name=argument)
        else:
            raise ValueError(
                f"{argument} has shape {np.shape(given)}. For a model made from a data frame, give "
                f"a column's name, or a value for each of its {self.n_given} rows."
            )
        remedy = _WHOLE_UNITS if argument == "cluster" else ""
        return constant_in(values, self.unit[self.rows.cell], argument, "unit or case", remedy)


def constant_in(
    values: pd.Series, groups: np.ndarray, argument: str, what: str, remedy: str = ""
) -> np.ndarray:
    """Return the one value that each group of rows has."""
    tables.refuse_missing(values.isna().to_frame(), f"{argument} needs a value in every row.")
    if (bad := tables.within(values, groups)).any():
        raise ValueError(
            f"{argument} changes within a {what}, first in row {tables.first_row(bad)}. Give each "
            f"{what} one value.{remedy}"
        )
    return values.to_numpy()[np.unique(groups, return_index=True)[1]]
