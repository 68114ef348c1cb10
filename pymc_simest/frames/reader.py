"""What the readers of choice data and of panel data share."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_simest.frames.layout import Layout
from pymc_simest.frames.priors import Scales
from pymc_simest.frames.tables import columns as tables

BY_ROW = "row"
"""The name of the cells' index if they have no identifiers."""


@dataclass(frozen=True)
class Rows:
    """Checked rows. A *cell* is a case among alternatives, or one period of one unit."""

    table: pd.DataFrame
    cell: np.ndarray
    slot: np.ndarray
    """Each row's alternative; 0 in a panel."""
    index: pd.Index
    """The cells' labels."""

    @property
    def firsts(self) -> pd.DataFrame:
        """The first row of each cell."""
        return self.table.iloc[np.unique(self.cell, return_index=True)[1]]


class Reader(ABC):
    """Learns from a user's table how to read it, and then reads other tables in the same way.

    Nothing in a reader changes once it is made.
    """

    rows: Rows
    layout: Layout
    n_given: int
    """The rows of the user's table."""
    given_index: pd.Index | None
    """That table's own index, if it has one."""
    labels: list[str]
    """The terms' labels."""
    levels: Mapping[str, Sequence[Hashable]]
    """The categories of the columns that have any."""
    variables: list[str]
    """The columns that the terms use."""
    units: list[str]
    """The columns that identify a unit."""
    time: str | None
    alternatives: Sequence[Hashable] = ()
    alternative: str | None = None
    """The column that names them."""

    @abstractmethod
    def read(self, data: object) -> Rows:
        """Check new data, which need no outcome."""

    @abstractmethod
    def matrix(self, rows: Rows) -> np.ndarray:
        """Return the terms along the last axis, and the cells along the first."""

    @abstractmethod
    def scales(self) -> Scales:
        """Measure the terms, for their priors."""

    def masks(self, rows: Rows) -> dict[str, np.ndarray]:
        """Return any masks within the cells, by their container's name."""
        return {}

    def moves(self, name: str, rows: Rows) -> dict[Hashable, np.ndarray]:
        """Return the sets of rows in which a variable is changed together, by their label."""
        return {"all": np.ones(len(rows.table), bool)}

    def _refuse_repeats(self) -> None:
        """Require at most one cell for a unit in a period."""
        if len(same := self.layout.repeats()):
            (a, b), unit, time = self.rows.firsts.index[same], self.units[0], self.time
            row = self.rows.firsts.iloc[same[:1]]
            raise ValueError(
                f"Rows {a} and {b} both have {unit} = {row[unit].iloc[0]} and "
                f"{time} = {row[time].iloc[0]}. Drop the repeat, or use a finer time column."
            )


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
