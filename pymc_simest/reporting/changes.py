"""How a design's containers change with a column of its table."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_simest.errors import warn
from pymc_simest.frames.design import Cells
from pymc_simest.frames.priors import typical_size
from pymc_simest.reporting.predictor import Predictor

_STEP = 1e-3  # of a variable's typical size


def changed(predictor: Predictor, name: str, where: np.ndarray, values: object) -> Cells:
    """Return the cells with a variable set to other values in some rows."""
    design, rows = predictor.design, predictor.rows
    column = rows.table[name].astype(object if name in design.reader.levels else float)
    column = column.mask(where & column.notna().to_numpy(), values)
    return design.cells(replace(rows, table=rows.table.assign(**{name: column.array})))


def derivatives(
    predictor: Predictor, name: str, moves: Sequence[np.ndarray], relative: bool
) -> Iterator[tuple[Cells, float]]:
    """Yield the cells' derivatives in a variable or in its logarithm, and a small step in that.

    Each move marks rows that change together. Of several, each has at most one row in a case.
    """
    # No term depends on other rows, so one difference serves all moves. A family's own data might.
    if len(moves) < 2 or predictor.design.family.extra_data(predictor.rows):
        yield from (_derivatives(predictor, name, where, relative, False) for where in moves)
        return
    slopes, step = _derivatives(predictor, name, np.any(moves, axis=0), relative, True)
    yield from ((_scaled(slopes, _placed(predictor, x, x, True)), step) for x in moves)


def _placed(
    predictor: Predictor, where: np.ndarray, values: np.ndarray, by_slot: bool
) -> np.ndarray:
    """Put the values of some rows in their cells, or in their slots there; the rest is 0."""
    rows = predictor.rows
    shape = predictor.cells["available"].shape if by_slot else len(rows.index)
    placed = np.zeros(shape, values.dtype)
    placed[(rows.cell[where], rows.slot[where]) if by_slot else rows.cell[where]] = values[where]
    return placed


def _scaled(cells: Cells, factor: np.ndarray) -> Cells:
    """Multiply along the leading axes, and leave out what is then 0 throughout."""
    products = {k: (x.T * factor.T).T for k, x in cells.items()}
    return {k: x for k, x in products.items() if x.any()}


def _slopes(start: Cells, end: Cells, factor: np.ndarray) -> Cells:
    """Return the changes in the containers that change, times a factor."""
    moved = (k for k, x in end.items() if x.dtype != bool and not np.array_equal(x, start[k]))
    gaps = {
        k: np.subtract(end[k], start[k], np.zeros(end[k].shape), where=end[k] != start[k])
        for k in moved
    }
    return _scaled(gaps, factor)


def _derivatives(
    predictor: Predictor, name: str, where: np.ndarray, relative: bool, by_slot: bool
) -> tuple[Cells, float]:
    rows, base = predictor.rows, predictor.cells
    x = rows.table[name].to_numpy(float)
    distance = np.nan_to_num(abs(x - np.nanmedian(x)))
    size = typical_size(distance)
    known, where = (
        predictor.design.rows.table[name].astype(float),
        where & ~np.isnan(x) & ((x != 0) | (not relative)),
    )
    if "present" in base:
        where = where & base["present"]

    def per(gap: np.ndarray) -> np.ndarray:
        factor = (x if relative else 1) / np.where(gap > 0, gap, np.inf)
        return _placed(predictor, where, factor, by_slot)

    def ends(share: float) -> tuple[np.ndarray, np.ndarray, Cells, Cells]:
        # A step that is a share of each value stays inside a logarithm's domain, and one that
        # stops at the data's range inside a spline's. An outlier's must not be lost in rounding.
        step = share * np.where(x == 0, size, np.minimum(abs(x), np.maximum(size, distance)))
        up = np.minimum(x + step, np.where(x <= known.max(), known.max(), np.inf))
        down = np.maximum(x - step, np.where(x >= known.min(), known.min(), -np.inf))
        return down, up, changed(predictor, name, where, down), changed(predictor, name, where, up)

    def rows_apart(one: Cells, other: Cells) -> pd.Index:
        """Return the labels of the rows in which two measures of the slopes disagree."""
        positions, found = _placed(predictor, where, np.arange(len(x)), by_slot), [np.zeros(0, int)]
        for k in {*one, *other}:
            # Where a term is flat, as a square is at 0, its slopes elsewhere say what is small.
            largest = np.abs(base[k]).max(axis=(0, 1) if base[k].ndim > 2 else 0)
            small = np.abs(fine.get(k, [0])).max(axis=0) + 0.1 * largest / (1 if relative else size)
            apart = np.abs(one.get(k, 0) - other.get(k, 0)) > 0.01 * small
            found.append(positions[np.nonzero(apart)[: positions.ndim]])
        return rows.table.index[np.unique(np.concatenate(found))]

    (down, up, back, on), (far_down, far_up, *far) = ends(1e-5), ends(4e-5)
    fine = _slopes(back, on, per(up - down))
    if len(jumps := rows_apart(fine, _slopes(far[0], far[1], per(far_up - far_down)))):
        raise ValueError(
            f"A term jumps, or has no slope, at the value of {name!r} in row {jumps[0]}. Make a "
            "threshold a boolean column, compare shares on changed data, or name other variables."
        )
    inside = (down < x) & (x < up)  # at an end of the data's range there is only one slope
    fall, rise = per(inside * (x - down)), per(inside * (up - x))
    if len(kinks := rows_apart(_slopes(back, base, fall), _slopes(base, on, rise))):
        warn(
            f"A term has a kink at the value of {name!r} in row {kinks[0]} ({len(kinks)} such "
            "rows), where the mean of its two slopes is used. For a rise or a fall alone, compare "
            "shares on changed data."
        )
    return fine, _STEP * (1 if relative else size)
