"""What the readers of choice data and of panel data share."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from pymc_simest.frames.layout import Layout
from pymc_simest.frames.priors import Scales
from pymc_simest.frames.tables import columns as tables
from pymc_simest.frames.tables.doubts import Doubts
from pymc_simest.frames.tables.formulas import Formula
from pymc_simest.frames.tables.steps import StepLike
from pymc_simest.frames.tables.terms import Terms
from pymc_simest.frames.traits import Traits

BY_ROW = "row"
"""The name of the cells' index if they have no identifiers."""


@dataclass(frozen=True)
class Rows:
    """Checked rows. A *cell* is a case among alternatives, or one period of one unit."""

    table: pd.DataFrame
    cell: np.ndarray
    slot: np.ndarray
    """Each row's place along the containers' axis of alternatives; 0 in a panel."""
    index: pd.Index
    """The cells' labels."""
    code: np.ndarray
    """Each row's alternative. It is the slot, unless the choice sets are packed."""

    @cached_property
    def firsts(self) -> pd.DataFrame:
        """The first row of each cell."""
        return self.table.iloc[tables.first_rows(self.cell)]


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
    step: StepLike | None
    period_length: str | None = None
    """What one period is, if that matters."""
    formula: Formula
    doubts: Doubts
    offsets: Terms
    alternatives: Sequence[Hashable] = ()
    alternative: str | None = None
    """The column that names them."""
    width = 0
    """The length of the containers' axis of alternatives."""
    packed = False
    """Whether that axis holds each case's own alternatives, and not all the labels."""
    ranked = False
    traits: Traits | None = None

    @abstractmethod
    def read(self, data: object, with_outcome: bool = False) -> Rows:
        """Check new data."""

    @abstractmethod
    def matrix(self, rows: Rows) -> np.ndarray:
        """Return the terms along the last axis, and the cells along the first."""

    @abstractmethod
    def scales(self) -> Scales:
        """Measure the terms, for their priors."""

    def masks(self, rows: Rows) -> dict[str, np.ndarray]:
        """Return any masks and other data of the cells, by their container's name."""
        return {}

    def offset(self, rows: Rows, minus_infinity: bool = False) -> np.ndarray:
        """Return the sum of the formula's offsets, shaped like one term."""
        return self.offsets.matrix(rows.table, minus_infinity).sum(axis=1)

    def notes(self) -> dict[str, str]:
        """Return what a printed fit should say of how the table was read."""
        return {} if self.period_length is None else {"one period": self.period_length}

    def _examine(self, terms: Sequence[Term], table: pd.DataFrame) -> None:
        """Refuse the columns that would become categories by mistake, or warn of them."""
        for name in self.formula.unmarked(terms):
            if name != self.alternative:
                self.doubts.about_categories(table[name])

    def _learn_offsets(self, table: pd.DataFrame) -> None:
        for name in self.formula.variables(self.formula.offsets):
            tables.as_numbers(table[name], "An offset")
        self.offsets = Terms(self.formula, self.formula.offsets, False, table)

    def _examine_new(self, rows: Rows) -> Rows:
        for name in self.variables:
            self.doubts.about_new_rows(rows.table[name], self.rows.table[name])
        return rows

    def moves(self, name: str, rows: Rows) -> dict[Hashable, np.ndarray]:
        """Return the sets of rows in which a variable is changed together, by their label."""
        return {"all": np.ones(len(rows.table), bool)}

    def _refuse_repeats(self) -> None:
        """Require at most one cell for a unit in a period."""
        if len(same := self.layout.repeats()):
            (a, b), unit, time = self.rows.firsts.index[same], self.units[0], self.time
            pair = self.rows.firsts.iloc[same]
            first, second = pair[time]
            if first != second:
                raise ValueError(
                    f"Rows {a} and {b} of {unit} = {pair[unit].iloc[0]} have {time} = {first} and "
                    f"{second}, which are one period. Drop one, or give a shorter step."
                )
            raise ValueError(
                f"Rows {a} and {b} both have {unit} = {pair[unit].iloc[0]} and {time} = {first}. "
                "Drop the repeat, or use a finer time column; or omit time=, if order is moot."
            )


def constant_in(
    values: pd.Series, groups: np.ndarray, argument: str, what: str, remedy: str = ""
) -> np.ndarray:
    """Return the one value that each group of rows has."""
    tables.refuse_missing(values.to_frame(), f"{argument} needs a value in every row.")
    if change := tables.first_change(values, groups):
        raise ValueError(
            f"{argument} changes within a {what}, {change}. Give each {what} one value.{remedy}"
        )
    return values.to_numpy()[tables.first_rows(groups)]
