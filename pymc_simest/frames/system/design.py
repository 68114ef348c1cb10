"""What a table became under a system of equations."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_simest.frames.design import Cells, Design
from pymc_simest.frames.reader import Rows
from pymc_simest.frames.responses import Response
from pymc_simest.frames.system.reader import SystemReader

EQUATION, SEEN = "equation", "seen"
KNOWN = "known"
"""Among a scenario's cells, marks the equations for which a row has all its terms."""


@dataclass(frozen=True, eq=False)
class SystemDesign(Design):
    """Each row is a unit, with an outcome for each equation.

    The container ``seen`` is false where something other than an outcome keeps an equation from
    being seen. In ``X`` a term that uses outcomes holds only its other factors.
    """

    reader: SystemReader

    @property
    def coords(self) -> Mapping[str, Sequence[Hashable]]:
        return {EQUATION: self.outcomes}

    @property
    def inner_dims(self) -> Mapping[str, tuple[str, ...]]:
        by_equation = (SEEN, "offset", "lower", "upper", "observed")
        return {"X": ("term",), **dict.fromkeys(by_equation, (EQUATION,))}

    def cells(self, rows: Rows) -> Cells:
        reader = self.reader
        X, offset = reader.matrix(rows), reader.offset(rows)
        eligible = np.transpose([x.eligible(rows.table) for x in reader.equations])
        lacking = np.isnan(X) @ (reader.owners[:, None] == np.arange(len(self.outcomes)))
        known = ~(lacking | np.isnan(offset))
        cells = {"X": np.nan_to_num(X), SEEN: eligible & known, KNOWN: known}
        if any(x.formula.offsets for x in reader.equations):
            cells["offset"] = np.nan_to_num(offset)
        return cells | self._limits(rows, None)

    def _limits(self, rows: Rows, seen: np.ndarray | None) -> Cells:
        if not self.reader.limited:
            return {}
        lower, upper = self.reader.limits(rows.table, seen)
        return {"lower": lower.T, "upper": upper.T}

    def response_in(self, rows: Rows) -> Response:
        values = self.reader.outcomes_in(rows.table, self.reader.seen_in(rows.table))
        return Response(values, self.outcomes, by_equation=True)

    def cells_with_outcomes(self, rows: Rows, response: Response) -> Cells:
        reader, cells = self.reader, self.cells(rows)
        seen = reader.seen if rows is reader.rows else reader.seen_in(rows.table)
        for k in np.flatnonzero((seen & ~cells.pop(KNOWN)).any(axis=0)):
            reader.equations[k].terms.matrix(rows.table[seen[:, k]])  # names the term and the row
        return cells | self._limits(rows, seen) | {"observed": response.values}
