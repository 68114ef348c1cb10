"""A block of draws for one person: their weights, and sums for derivatives and moments."""

import math
from collections import namedtuple

import numpy as np

from pymc_simest.kernels import special
from pymc_simest.kernels.jit import allocating, routine, select, zeros
from pymc_simest.kernels.linear_index import dot
from pymc_simest.kernels.logit import mixing
from pymc_simest.kernels.logit.coefficient_mode import (
    Mode,
    Person,
    Sums,
    curvature_shares,
)
from pymc_simest.kernels.logit.tasks import Tasks, tie_factor

BLOCK = 128
_FOLD = 32  # tasks over which a product of denominators cannot overflow

Lanes = namedtuple(
    "Lanes", "uniform move b slope d_a d_z share weight log_weight product top total other"
)
"""One thread's scratch space, with a column for each draw.

``move`` is z less the mode; ``slope`` is h'; ``other`` is the share of the mixture's density that
comes from the proposal which did not make the draw.
"""


@allocating
def new_lanes(n_rivals: int, k: int) -> Lanes:
    """Allocate scratch space for ``k`` coefficients."""
    m = zeros((6, k, BLOCK + 8))
    v = zeros((6, BLOCK + 8))
    share = zeros((n_rivals, BLOCK + 8))
    return Lanes(m[0], m[1], m[2], m[3], m[4], m[5], share, v[0], v[1], v[2], v[3], v[4], v[5])


@routine
def _combine(
    out: np.ndarray, start: float, rows: np.ndarray, factors: np.ndarray, n: int, size: int
) -> None:
    """Write ``start`` plus the first n rows, each times its factor; three a pass saves stores."""
    for r in range(size):
        out[r] = start
    for k in range(0, n - 2, 3):
        x = rows[k]
        y = rows[k + 1]
        z = rows[k + 2]
        a = factors[k]
        b = factors[k + 1]
        c = factors[k + 2]
        for r in range(size):
            out[r] += a * x[r] + b * y[r] + c * z[r]
    for k in range(n - n % 3, n):
        x, a = rows[k], factors[k]
        for r in range(size):
            out[r] += a * x[r]


@routine
def _ratio(p: Person, own: int, fitted: bool) -> float:
    """Return the other proposal's share of the data's curvature, over this one's."""
    narrow, wide = curvature_shares(p)
    return (narrow / wide if own else wide / narrow) if fitted else 1.0


@routine
def _transform(kind: int, b: np.ndarray, slope: np.ndarray, size: int) -> None:
    """Apply h to ``b``, and write its derivative."""
    if kind == mixing.NORMAL:
        for r in range(size):
            slope[r] = 1.0
    elif kind == mixing.CENSORED:
        for r in range(size):
            b[r], slope[r] = mixing.censored(b[r])
    elif kind in (mixing.UNIFORM, mixing.TRIANGULAR):
        for r in range(size):
            b[r], slope[r] = mixing.bounded(b[r], kind == mixing.TRIANGULAR)
    else:
        for r in range(size):
            b[r] = slope[r] = mixing.exponential(b[r])


@routine
def _coefficients(lanes: Lanes, p: Person, at: Mode, size: int, own: int, fitted: bool) -> None:
    """Draw z from one proposal; start the weights against the mixture of both; fill ``b``."""
    n_dims, log_weight, g, gap = p.size[3], lanes.log_weight, lanes.top, lanes.other
    root, log_own, log_other = at.roots[own], 0.0, 0.0
    rest = 0.5 * (1.0 - _ratio(p, own, fitted))
    for i in range(n_dims):
        log_own += math.log(root[i, i])
        log_other += math.log(at.roots[1 - own, i, i])
    for r in range(size):
        log_weight[r], gap[r], lanes.product[r] = -log_own, log_other - log_own, 1.0
    for i in range(n_dims - 1, -1, -1):
        uniform, move, centre, inverse = lanes.uniform[i], lanes.move[i], at.z[i], 1 / root[i, i]
        for r in range(size):
            g[r] = special.tail_log(uniform[r])
        for r in range(size):
            g[r] = special.normal_quantile(uniform[r], g[r])
        _combine(move, 0.0, lanes.move[i + 1 :], root[i + 1 :, i], n_dims - i - 1, size)
        for r in range(size):  # both precisions are blends of I and one matrix
            move[r] = (g[r] - move[r]) * inverse
            log_weight[r] += 0.5 * (g[r] * g[r] - (centre + move[r]) ** 2)
            gap[r] += rest * (g[r] * g[r] - move[r] * move[r])
    for r in range(size):
        gap[r] = special.exp(special.clamp(gap[r], -300.0, 700.0))
    for r in range(size):
        log_weight[r] -= special.log(0.5 + 0.5 * gap[r])
        gap[r] /= 1.0 + gap[r]
    for k in range(p.size[2]):
        b, centre = lanes.b[k], p.mean[k]
        for i in range(n_dims):
            centre += p.loading[k, i] * at.z[i]
        _combine(b, centre, lanes.move, p.loading[k], n_dims, size)
        _transform(p.kinds[k], b, lanes.slope[k], size)
    for k in range(p.size[2] if p.size[4] >= 0 else 0):
        b, slope, scale = lanes.b[k], lanes.slope[k], lanes.b[p.size[4]]
        for r in range(size if k != p.size[4] else 0):
            b[r] *= scale[r]
            slope[r] *= scale[r]


@routine
def unscale(lanes: Lanes, p: Person, size: int) -> None:
    """Divide any scale out of the other coefficients."""
    for k in range(p.size[2] if p.size[4] >= 0 else 0):
        for r in range(size if k != p.size[4] else 0):
            lanes.b[k, r] /= lanes.b[p.size[4], r]


@routine
def forward(
    lanes: Lanes,
    p: Person,
    tasks: Tasks,
    at: Mode,
    size: int,
    own: int,
    fitted: bool,
    gradient: bool,
) -> float:
    """Fill ``log_weight`` from ``uniform``, and return its maximum."""
    _coefficients(lanes, p, at, size, own, fitted)
    log_weight, product, top, total = lanes.log_weight, lanes.product, lanes.top, lanes.total
    ties = False
    for t in range(p.size[0]):
        ties |= tasks.tied[t] > 0
    for t in range(p.size[0]):
        for r in range(size):
            top[r] = 0.0
        for m in range(p.ends[t], p.ends[t + 1]):
            v = lanes.share[m]
            _combine(v, p.offset[m], lanes.b, p.x[m], p.size[2], size)
            for r in range(size):
                top[r] = select(v[r] > top[r], v[r], top[r])
        for r in range(size):
            total[r] = special.exp(select(top[r] > 700.0, -700.0, -top[r]))
        for m in range(p.ends[t], p.ends[t + 1]):
            v = lanes.share[m]
            for r in range(size):
                # Stopping at -300 keeps products of these from becoming subnormal, and slow.
                v[r] = special.exp(select(v[r] - top[r] < -300.0, -300.0, v[r] - top[r]))
                total[r] += v[r]
        for r in range(size):
            log_weight[r] -= top[r]
            product[r] *= total[r]
        if gradient or ties:
            for r in range(size):
                total[r] = 1.0 / total[r]
            for m in range(p.ends[t], p.ends[t + 1]):
                v = lanes.share[m]
                for r in range(size):
                    v[r] *= total[r]
        if t % _FOLD == _FOLD - 1 or t == p.size[0] - 1:
            for r in range(size):
                log_weight[r] -= special.log(product[r])
                product[r] = 1.0
    for t in range(p.size[0] if ties else 0):
        for r in range(size if tasks.tied[t] else 0):
            log_weight[r] += tie_factor(tasks, t, lanes.share[:, r])
    highest = -math.inf
    for r in range(size):
        highest = select(log_weight[r] > highest, log_weight[r], highest)
    return highest


@routine
def reverse(lanes: Lanes, p: Person, at: Mode, d: Sums, size: int, own: int, in_x: bool) -> None:
    """Add the weighted derivatives of the log-weights to ``d``, with the proposal held still."""
    n_rivals, n_terms, n_dims, weight, x = p.size[1], p.size[2], p.size[3], lanes.weight, lanes.top
    ones, rest = lanes.product, 1.0 - _ratio(p, own, True)
    for m in range(n_rivals):
        d.offset[m] -= dot(weight[:size], lanes.share[m])
    by_scale = lanes.total
    for r in range(size):
        by_scale[r] = 0.0
    for k in range(n_terms):
        d_a, b, slope = lanes.d_a[k], lanes.b[k], lanes.slope[k]
        _combine(d_a, 0.0, lanes.share, p.x[:, k], n_rivals, size)
        for r in range(size):
            x[r] = weight[r] * b[r]
            by_scale[r] -= d_a[r] * x[r]
            d_a[r] *= -weight[r] * slope[r]
        for m in range(n_rivals if in_x else 0):
            d.x[m, k] -= dot(x[:size], lanes.share[m])
    for r in range(size if p.size[4] >= 0 else 0):
        lanes.d_a[p.size[4], r] = by_scale[r]
    for k in range(n_terms):
        d_a = lanes.d_a[k]
        d_mean = dot(d_a[:size], ones)
        d.mean[k] += d_mean
        for i in range(n_dims):
            d.loading[k, i] += d_mean * at.z[i] + dot(d_a[:size], lanes.move[i])
    for j in range(n_dims):
        d_z, move, centre = lanes.d_z[j], lanes.move[j], at.z[j]
        _combine(d_z, 0.0, lanes.d_a, p.loading[:, j], n_terms, size)
        for r in range(size):
            d_z[r] -= weight[r] * (centre + move[r])
        d.z[j] += dot(d_z[:size], ones)
        for r in range(size):
            d_z[r] += rest * weight[r] * lanes.other[r] * move[r]
        for i in range(n_dims):
            d.cross[own, i, j] += dot(lanes.move[i][:size], d_z)
    elsewhere = dot(weight[:size], lanes.other)
    d.mass[own] += dot(weight[:size], ones) - elsewhere
    d.mass[1 - own] += elsewhere


@routine
def add_moments(lanes: Lanes, p: Person, d: Sums, size: int, origin: np.ndarray) -> None:
    """Add the weighted powers of b less ``origin`` to ``d.mean`` and ``d.z``."""
    gap, weighted = lanes.top, lanes.total
    for k in range(p.size[2]):
        for r in range(size):
            gap[r] = lanes.b[k, r] - origin[k]
            weighted[r] = lanes.weight[r] * gap[r]
        d.mean[k] += dot(lanes.weight[:size], gap)
        d.z[k] += dot(weighted[:size], gap)
