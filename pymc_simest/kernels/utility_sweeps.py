"""A Gibbs sweep over the truncated normal latent variables of a probit.

Units lie along the last axis, so that one variable is drawn for a vector of units at once.
"""

import math

import numpy as np

from pymc_simest.kernels.jit import routine, select
from pymc_simest.kernels.linear_index import dot
from pymc_simest.kernels.threads import cached
from pymc_simest.kernels.truncated import normal_below
from pymc_simest.kernels.uniforms import mix

_BLOCK = 256


@routine
def _with_base(full: np.ndarray, precision: np.ndarray, base: int) -> None:
    """Fill in the precision of all utilities, which is flat along their common level."""
    for j in range(len(precision)):
        for k in range(len(precision)):
            full[j + base, k + base] = precision[j, k]
            if base:
                full[0, k + 1] -= precision[j, k]
                full[j + 1, 0] -= precision[j, k]
                full[0, 0] += precision[j, k]


@cached
def sweep(
    residual: np.ndarray, mean: np.ndarray, side: np.ndarray, precision: np.ndarray, key: int
) -> None:
    """Draw each row of ``residual`` (d, N) in turn, given the others; the latents add ``mean``.

    ``side`` is 1 where a latent variable is above its bound, -1 below it, and 0 where it is free.
    With d rows, the bound is 0. With d + 1 rows, the latents are utilities less that of a base
    alternative in row 0, and the bound is the best rival that is not free. The base is drawn
    too, which moves all differences together: strong correlations would otherwise pin each one.
    """
    (d, n_units), size = residual.shape, len(side)
    base = size - d
    full, spare = np.zeros((size, size)), np.zeros((8, _BLOCK))
    error, rival = np.zeros((size, _BLOCK)), np.zeros((size, _BLOCK))
    centre, bound, limit, z, zero = spare[0], spare[1], spare[2], spare[3], spare[4]
    again = np.zeros(_BLOCK, np.uint64)
    _with_base(full, precision, base)
    for first in range(0, n_units, _BLOCK):
        count = min(_BLOCK, n_units - first)
        for j in range(size):
            r, m = (
                (zero, zero) if j < base else (residual[j - base, first:], mean[j - base, first:])
            )
            s, e, v = side[j, first:], error[j], rival[j]
            for n in range(count):
                e[n], v[n] = r[n], select(s[n] == 0.0, -math.inf, r[n] + m[n])
        for j in range(base if d == 1 else 0, size):
            root, s, e, v = math.sqrt(full[j, j]), side[j, first:], error[j], rival[j]
            sd, m = 1.0 / root, zero if j < base else mean[j - base, first:]
            for n in range(count):
                centre[n], bound[n] = 0.0, -math.inf if base else 0.0
            for k in range(size):
                slope, other, value = -full[j, k] / full[j, j], error[k], rival[k]
                if k != j and base:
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
        for j in range(d):
            r, e = residual[j, first:], error[j + base]
            for n in range(count):
                r[n] = e[n] - base * error[0, n]


@cached
def scatter(residual: np.ndarray) -> np.ndarray:
    """Return the sum over units of the residuals' outer products."""
    out = np.empty((len(residual), len(residual)))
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
