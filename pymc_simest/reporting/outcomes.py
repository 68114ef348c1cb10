"""Which outcome each column of a prediction is about."""

import numpy as np
import pandas as pd

from pymc_simest.frames.choice_terms import CODES
from pymc_simest.frames.design import Cells, Design


class Outcomes:
    """The ``labels`` that tables show, and for each cell and column their ``position``.

    The position is -1 where nothing is shown. Packed choice sets show the alternatives on offer.
    A prediction has ``width`` columns, and ``link`` is the scale of its intervals: one for all, or
    one for each label.
    """

    def __init__(self, design: Design, cells: Cells, n_cells: int) -> None:
        self._hidden, self._packed = design.response.hidden, design.reader.packed
        self.width = design.width or len(design.outcomes)
        self.link: str | np.ndarray = design.family.link
        if self._packed:
            codes = np.unique(cells[CODES][cells["available"]])
            position = np.searchsorted(codes, cells[CODES])
        else:
            codes = np.arange(self._hidden, len(design.outcomes))
            position = np.arange(len(design.outcomes)) - self._hidden
        name = "alternative" if design.alternatives else "outcome"
        self.labels = pd.Index([design.outcomes[k] for k in codes], name=name)
        self.position = np.where(cells.get("available", np.ones((n_cells, 1), bool)), position, -1)

    def average(self, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the weighted sum of (cells, columns) values for each label."""
        if not self._packed:
            return weights @ values[:, self._hidden :]
        shown = self.position >= 0
        return np.bincount(self.position[shown], (weights[:, None] * values)[shown])
