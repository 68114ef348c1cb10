"""How a design's containers change with a column of its table."""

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
    predictor: Predictor, name: str, where: np.ndarray, relative: bool
) -> tuple[Cells, float]:
    """Return the cells' derivatives in a variable or in its logarithm, and a small step in that."""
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
        factor = np.zeros(len(rows.index))
        factor[rows.cell[where]] = (
            (x if relative else 1) / np.where(up > down, up - down, np.inf)
        )[where]
        moved = (
            k for k, v in base.items() if v.dtype != bool and not np.array_equal(on[k], back[k])
        )
        gaps = {
            k: np.subtract(on[k], back[k], np.zeros(on[k].shape), where=on[k] != back[k])
            for k in moved
        }
        return {k: (gap.T * factor).T for k, gap in gaps.items()}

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
            row = rows.table.index[where & (rows.cell == np.argwhere(bad)[0, 0])][0]
            raise ValueError(
                f"A term jumps, or has no slope, at the value of {name!r} in row {row}. Make a "
                "threshold a boolean column, compare shares on changed data, or name other "
                "variables."
            )
    return {k: slope for k, slope in fine.items() if slope.any()}, _STEP * (1 if relative else size)
