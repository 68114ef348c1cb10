"""Where the cells of a table lie among a model's units and periods."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

Spacing = Literal["grid", "distinct", "any"]
"""Periods may be evenly spaced with gaps, the times that occur, or each unit's own count."""


@dataclass(frozen=True, eq=False)
class Layout:
    """Each cell's ``unit`` among ``units``, and in a panel its ``period`` among ``periods``."""

    unit: np.ndarray
    units: pd.Index
    period: np.ndarray | None = None
    periods: tuple[Hashable, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the outcomes."""
        return (len(self.units),) if self.period is None else (len(self.units), len(self.periods))

    @property
    def index(self) -> tuple[np.ndarray, ...]:
        """Picks the cells out of an array of that shape."""
        return (self.unit,) if self.period is None else (self.unit, self.period)

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """Put values by cell in the outcomes' shape, with zeros where there is no cell.

        If they are in that shape already, the result may be a view of them.
        """
        in_place = self.period is None and len(values) == len(self.units)
        if in_place and np.array_equal(self.unit, np.arange(len(values))):
            return np.ascontiguousarray(values).view()
        arranged = np.zeros((*self.shape, *values.shape[1:]), values.dtype)
        arranged[self.index] = values
        return arranged

    def repeats(self) -> np.ndarray:
        """Return the first two cells that lie in the same place; none if there are no such."""
        places = pd.Series(np.ravel_multi_index(self.index, self.shape))
        twice = places[places.duplicated(keep=False)]
        return (
            twice.index[twice == twice.iloc[0]][:2].to_numpy() if len(twice) else twice.to_numpy()
        )
