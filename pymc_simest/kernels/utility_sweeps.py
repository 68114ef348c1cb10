"""A Gibbs sweep over the truncated normal latent variables of a probit.

Units lie along the last axis, so that one variable is drawn for a vector of units at once.
"""

import math

import numpy as np

from pymc_simest.kernels.jit import routine, select, zeros
from pymc_simest.kernels.linear_index import dot
from pymc_simest.kernels.store import cached
from pymc_simest.kernels.truncated import normal_below, normal_between
from pymc_simest.kernels.uniforms import mix

_BLOCK = 256


@routine
def _row(j: int, width: int) -> int:
    """Return a utility's row among the differences from each choice's base; -1 for a base."""
    if not width:
        return j
    return j - j // width - 1 if j % width else -1


@routine
def _with_bases(full: np.ndarray, precision: np.ndarray, width: int) -> None:
    """Fill in the precision of all utilities, which is flat along each choice's common level."""
    for j in range(len(full)):
        for k in range(len(full)):
            if min(_row(j, width), _row(k, width)) < 0:
                continue
            entry = precision[_row(j, width), _row(k, width)]
            full[j, k] = entry
            if width:
                full[j - j % width, k] -= entry
                full[j, k - k % width] -= entry
                full[j - j % width, k - k % width] += entry


@cached
def sweep(
    residual: np.ndarray, mean: np.ndarray, side: np.ndarray, precision: np.ndarray, key: int
) -> None:
    """Draw each row of ``residual`` (d, N) in turn, given the others; the latents add ``mean``.

    ``side`` is 1 where a latent variable is above its bound, -1 below it, and 0 where it is free.
    With d rows, the bound is 0. With d + T rows there are T choices, each with its base alternative
    first. The latents are then utilities less the base's, and the bound is the best rival that is
    not free. The base is drawn too, which moves all of a choice's differences together: strong
    correlations would otherwise pin each one.
    """
    (d, n_units), size = residual.shape, len(side)
    width = size // (size - d) if size > d else 0
    full, spare = zeros((size, size)), zeros((8, _BLOCK))
    error, rival = zeros((size, _BLOCK)), zeros((size, _BLOCK))
    centre, bound, limit, z, zero = spare[0], spare[1], spare[2], spare[3], spare[4]
    again = np.zeros(_BLOCK, np.uint64)
    _with_bases(full, precision, width)
    for first in range(0, n_units, _BLOCK):
        count = min(_BLOCK, n_units - first)
        for j in range(size):
            row = _row(j, width)
            r, m = (zero, zero) if row < 0 else (residual[row, first:], mean[row, first:])
            s, e, v = side[j, first:], error[j], rival[j]
            for n in range(count):
                e[n], v[n] = r[n], select(s[n] == 0.0, -math.inf, r[n] + m[n])
        for j in range(size):
            row = _row(j, width)
            if row < 0 and width == 2:  # the base of two adds nothing
                continue
            root, s, e, v = math.sqrt(full[j, j]), side[j, first:], error[j], rival[j]
            sd, m = 1.0 / root, zero if row < 0 else mean[row, first:]
            for n in range(count):
                centre[n], bound[n] = 0.0, -math.inf if width else 0.0
            for k in range(size):
                slope, other, value = -full[j, k] / full[j, j], error[k], rival[k]
                if k != j and width and k // width == j // width:
                    for n in range(count):
                        centre[n] += slope * other[n]
                        bound[n] = select(value[n] > bound[n], value[n], bound[n])
                elif k != j:
                    for n in range(count):
                        centre[n] += slope * other[n]
            for n in range(count):
                limit[n] = select(
                    s[n] == 0.0, math.inf, s[n] * (m[n] + centre[n] - bound[n]) * root
                )
            normal_below(z, limit, count, mix(key, j * n_units + first), spare[5:], again)
            for n in range(count):
                new = centre[n] + z[n] * select(s[n] > 0.0, -sd, sd)
                e[n], v[n] = new, select(s[n] == 0.0, -math.inf, new + m[n])
        for j in range(size):
            row = _row(j, width)
            if row >= 0:
                level = error[j - j % width] if width else zero
                r, e = residual[row, first:], error[j]
                for n in range(count):
                    r[n] = e[n] - level[n]


@cached
def ranked_sweep(
    residual: np.ndarray, mean: np.ndarray, ranks: np.ndarray, precision: np.ndarray, key: int
) -> None:
    """Do as :func:`sweep` for one ranking: a utility lies between those ranked below and above it.

    ``ranks`` is (d + 1, N), with the base first. It is NaN where an alternative is not on offer.
    """
    size, n_units = ranks.shape
    full, spare = zeros((size, size)), zeros((6, _BLOCK))
    error, utility = zeros((size, _BLOCK)), zeros((size, _BLOCK))
    centre, low, high, z = spare[0], spare[1], spare[2], spare[3]
    _with_bases(full, precision, size)
    for first in range(0, n_units, _BLOCK):
        count = min(_BLOCK, n_units - first)
        for n in range(count):
            error[0, n] = utility[0, n] = 0.0
        for j in range(1, size):
            r, m = residual[j - 1, first:], mean[j - 1, first:]
            for n in range(count):
                error[j, n], utility[j, n] = r[n], r[n] + m[n]
        for j in range(size):
            root, own, e, u = math.sqrt(full[j, j]), ranks[j, first:], error[j], utility[j]
            for n in range(count):
                centre[n], low[n], high[n] = u[n] - e[n], -math.inf, math.inf
            for k in range(size):
                slope, rank, value = (
                    -full[j, k] / full[j, j] * (k != j),
                    ranks[k, first:],
                    utility[k],
                )
                for n in range(count):
                    centre[n] += slope * error[k, n]
                for n in range(count):
                    low[n] = select((rank[n] > own[n]) & (value[n] > low[n]), value[n], low[n])
                    high[n] = select((rank[n] < own[n]) & (value[n] < high[n]), value[n], high[n])
            for n in range(count):
                low[n], high[n] = (low[n] - centre[n]) * root, (high[n] - centre[n]) * root
            normal_between(z, low, high, count, mix(key, j * n_units + first), spare[4:])
            for n in range(count):
                new = centre[n] + z[n] / root
                e[n], u[n] = e[n] + new - u[n], new
        for j in range(1, size):
            r = residual[j - 1, first:]
            for n in range(count):
                r[n] = error[j, n] - error[0, n]


@cached
def scatter(residual: np.ndarray) -> np.ndarray:
    """Return the sum over units of the residuals' outer products."""
    out = zeros((len(residual), len(residual)))
    for j in range(len(residual)):
        for k in range(j + 1):
            out[j, k] = out[k, j] = dot(residual[j], residual[k])
    return out


@cached
def recentre(residual: np.ndarray, old: np.ndarray, new: np.ndarray) -> None:
    """Make residuals from an ``old`` mean into those from a ``new`` one."""
    for j in range(len(residual)):
        for n in range(residual.shape[1]):
            residual[j, n] += old[j, n] - new[j, n]


@cached
def stretch(residual: np.ndarray, mean: np.ndarray, factor: float) -> None:
    """Multiply both arrays in place."""
    for j in range(len(residual)):
        for n in range(residual.shape[1]):
            residual[j, n] *= factor
            mean[j, n] *= factor
