"""How a design's containers change with a column of its table."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pymc_simest.errors import warn
from pymc_simest.frames.design import Cells
from pymc_simest.frames.priors import typical_size
from pymc_simest.reporting.predictor import Change, Predictor

_FINE, _COARSE = 1e-5, 4e-5  # steps, as shares of a value or of its column's spread
_AT_ZERO = (1.0, 1e-2, 1e-4)  # shrink the step at 0, where log(1 + x) bends on a scale of its own
_End = tuple[np.ndarray, Cells]
"""A variable's values after a step, and the cells there."""


def changed(predictor: Predictor, name: str, where: np.ndarray, values: object) -> Cells:
    """Return the cells with a variable set to other values in some rows."""
    design, rows = predictor.design, predictor.rows
    column = rows.table[name].astype(object if name in design.reader.levels else float)
    column = column.mask(where & column.notna().to_numpy(), values)
    return design.cells(replace(rows, table=rows.table.assign(**{name: column.array})))


def derivatives(
    predictor: Predictor, name: str, moves: Sequence[np.ndarray], relative: bool
) -> Iterator[Cells]:
    """Yield the cells' derivatives in a variable, or in its logarithm.

    Each move marks rows that change together. Of several, each has at most one row in a case.
    """
    # No term depends on other rows, so one difference serves all moves. A family's own data might.
    if len(moves) < 2 or predictor.design.family.extra_data(predictor.rows):
        yield from (_derivatives(predictor, name, where, relative, False) for where in moves)
        return
    slopes = _derivatives(predictor, name, np.any(moves, axis=0), relative, True)
    yield from (_scaled(slopes, _placed(predictor, x, x, True)) for x in moves)


def _spread(values: np.ndarray) -> float:
    """Return how far values typically differ. Zeros are left out, as they also pad containers."""
    values = values[np.isfinite(values) & (values != 0)]
    gaps = values - np.median(values) if values.size else values
    return typical_size(gaps if gaps.any() else values)


def as_change(predictor: Predictor, slopes: Cells) -> Change:
    """Arrange the cells' derivatives in whole units, each unit's at its own pace."""
    layout, pace = predictor.layout, np.zeros(predictor.layout.shape[0])
    for name, slope in slopes.items():
        fitted = predictor.design.stored.get(name, predictor.cells[name])
        if slope.ndim == 1 or slope.shape[-1] != fitted.shape[-1]:  # it has no axis of terms
            slope, fitted = slope[..., None], fitted[..., None]
        for k in np.flatnonzero(slope.reshape(-1, slope.shape[-1]).any(axis=0)):
            steepest = np.abs(slope[..., k]).reshape(len(slope), -1).max(axis=1)
            np.maximum.at(pace, layout.unit, steepest / _spread(fitted[..., k]))
    pace = np.where(pace > 0, pace, 1.0)[layout.unit]
    return Change({k: layout.arrange((x.T / pace).T) for k, x in slopes.items()}, pace)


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


class _Differences:
    """A variable's slopes in some rows, by steps of a given share."""

    def __init__(
        self, predictor: Predictor, name: str, where: np.ndarray, relative: bool, by_slot: bool
    ) -> None:
        self.predictor, self.name, self.relative, self.by_slot = predictor, name, relative, by_slot
        self.x = x = predictor.rows.table[name].to_numpy(float)
        self.known = predictor.design.rows.table[name].to_numpy(float)
        centre = np.nanmedian(self.known)
        self.size = typical_size(np.nan_to_num(self.known - centre))
        # A step that is a share of each value stays inside a logarithm's domain. An outlier's
        # must not be lost in rounding.
        self.scale = np.minimum(abs(x), np.maximum(self.size, abs(x - centre)))
        where = where & ~np.isnan(x) & ((x != 0) | (not relative))
        self.where = where & predictor.cells["present"] if "present" in predictor.cells else where

    def ends(self, share: float, at_zero: float) -> tuple[_End, _End]:
        """Step down and up, but not beyond the fitted range, where a spline ends."""
        x, least, most = self.x, np.nanmin(self.known), np.nanmax(self.known)
        step = share * np.where(x == 0, at_zero * self.size, self.scale)
        down = np.maximum(x - step, np.where(x >= least, least, -np.inf))
        up = np.minimum(x + step, np.where(x <= most, most, np.inf))
        back, on = (changed(self.predictor, self.name, self.where, end) for end in (down, up))
        return (down, back), (up, on)

    def slopes(self, start: _End, end: _End, only: np.ndarray | bool = True) -> Cells:
        """Return the slopes of the containers that change between two ends."""
        (before, old), (after, new) = start, end
        width = np.where(only & (after > before), after - before, np.inf)
        factor = (self.x if self.relative else 1) / width
        gaps = {
            k: np.subtract(x, old[k], np.zeros(x.shape), where=x != old[k])
            for k, x in new.items()
            if x.dtype != bool and not np.array_equal(x, old[k])
        }
        return _scaled(gaps, _placed(self.predictor, self.where, factor, self.by_slot))

    def apart(self, one: Cells, other: Cells, central: Cells, tolerance: float) -> np.ndarray:
        """Return the positions of the rows in which two measures of the slopes disagree."""
        positions = _placed(self.predictor, self.where, np.arange(len(self.x)), self.by_slot)
        found, base = [np.zeros(0, int)], self.predictor.cells
        for k in {*one, *other}:
            # Where a term is flat, as a square is at 0, its slopes elsewhere say what is small.
            largest = np.abs(base[k]).max(axis=(0, 1) if base[k].ndim > 2 else 0)
            usual = 0.1 * largest / (1 if self.relative else self.size)
            small = tolerance * (np.abs(central.get(k, [0])).max(axis=0) + usual)
            apart = np.abs(one.get(k, 0) - other.get(k, 0)) > small
            found.append(positions[np.nonzero(apart)[: positions.ndim]])
        return np.unique(np.concatenate(found))


def _derivatives(
    predictor: Predictor, name: str, where: np.ndarray, relative: bool, by_slot: bool
) -> Cells:
    """Return central differences. A jump is an error, and a kink a warning."""
    by, labels = _Differences(predictor, name, where, relative, by_slot), predictor.rows.table.index
    for at_zero in _AT_ZERO:
        (down, up), far = by.ends(_FINE, at_zero), by.ends(_COARSE, at_zero)
        fine, coarse = by.slopes(down, up), by.slopes(*far)
        zeros = by.where & (by.x == 0)
        if not (zeros.any() and zeros[by.apart(fine, coarse, fine, 1e-5)].any()):
            break
    here = by.x, predictor.cells
    inside = (down[0] < by.x) & (by.x < up[0])  # at an end of the range there is only one slope
    rise = by.slopes(here, up, inside)
    kinks = by.apart(by.slopes(down, here, inside), rise, fine, 0.01)
    jumps = by.apart(fine, coarse, fine, 0.01)
    if len(kinks) and not len(jumps):  # a term such as x == 12 is the same on both sides
        jumps = by.apart(rise, by.slopes(here, far[1], inside), fine, 0.01)
    if len(jumps):
        raise ValueError(
            f"A term jumps, or has no slope, at the value of {name!r} in row {labels[jumps[0]]}. "
            "Make a threshold a boolean column, compare shares on changed data, or name other "
            "variables."
        )
    if len(kinks):
        warn(
            f"A term has a kink at the value of {name!r} in row {labels[kinks[0]]} ({len(kinks)} "
            "such rows), where the mean of its two slopes is used. For a rise or a fall alone, "
            "compare shares on changed data."
        )
    return fine
