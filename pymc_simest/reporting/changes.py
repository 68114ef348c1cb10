"""How a design's containers change with a column of its table."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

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


def _derivatives(
    predictor: Predictor, name: str, where: np.ndarray, relative: bool, by_slot: bool
) -> tuple[Cells, float]:
    rows, base = predictor.rows, predictor.cells
    x = rows.table[name].to_numpy(float)
    size = typical_size(np.nan_to_num(x - np.nanmedian(x)))
    known, where = (
        predictor.design.rows.table[name].astype(float),
        where & ~np.isnan(x) & ((x != 0) | (not relative)),
    )
    if "present" in base:
        where = where & base["present"]

    def by_step(share: float) -> Cells:
        # A step that is a share of each value stays inside a logarithm's domain, and one that
        # stops at the data's range inside a spline's.
        step = share * np.where(x == 0, size, np.minimum(abs(x), size))
        up = np.minimum(x + step, np.where(x <= known.max(), known.max(), np.inf))
        down = np.maximum(x - step, np.where(x >= known.min(), known.min(), -np.inf))
        on, back = (changed(predictor, name, where, end) for end in (up, down))
        factor = (x if relative else 1) / np.where(up > down, up - down, np.inf)
        moved = (
            k for k, v in base.items() if v.dtype != bool and not np.array_equal(on[k], back[k])
        )
        gaps = {
            k: np.subtract(on[k], back[k], np.zeros(on[k].shape), where=on[k] != back[k])
            for k in moved
        }
        return _scaled(gaps, _placed(predictor, where, factor, by_slot))

    fine, coarse = by_step(1e-5), by_step(4e-5)
    for k, slope in fine.items():
        # Where a term is flat, as a square is at 0, its slopes elsewhere say what is small.
        usual = (
            0.1
            * np.abs(base[k]).max(axis=(0, 1) if base[k].ndim > 2 else 0)
            / (1 if relative else size)
        )
        if (
            bad := np.abs(slope - coarse.get(k, 0)) > 0.01 * (np.abs(slope).max(axis=0) + usual)
        ).any():
            positions = _placed(predictor, where, np.arange(len(x)), by_slot)
            row = rows.table.index[positions[tuple(np.argwhere(bad)[0, : positions.ndim])]]
            raise ValueError(
                f"A term jumps, or has no slope, at the value of {name!r} in row {row}. Make a "
                "threshold a boolean column, compare shares on changed data, or name other "
                "variables."
            )
    return fine, _STEP * (1 if relative else size)
