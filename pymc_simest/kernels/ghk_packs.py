"""GHK for a *pack* of ``WIDTH`` units at once, each in a lane of the vectors.

Ordering and factorising are long chains of scalar steps, which outweigh a few draws; here a pack
shares them. It serves the usual event alone: one with upper limits only, that is not rare.
The draws, and so the results, are those of :mod:`~pymc_simest.kernels.ghk`.
"""

import math
from collections import namedtuple

import numpy as np

from pymc_simest.kernels import ghk, rectangle, special
from pymc_simest.kernels.ghk import Lanes
from pymc_simest.kernels.jit import allocating, integers, routine, select, zeros
from pymc_simest.kernels.rectangle import Rectangle
from pymc_simest.kernels.special import CDF_RANGE, clamp
from pymc_simest.kernels.uniforms import ANTITHETIC, fill_for_units, new_shifted, shift_for_units
from pymc_simest.kernels.vectors import WIDTH, Vector, as_vectors, load_from, repeated, store

MOST_POINTS = 1024
"""With more, a unit's own draws fill the lanes as well, and are easier to share among threads."""
_DRAWS = ghk.BLOCK // WIDTH

Pack = namedtuple("Pack", "units upper cov order results d_upper d_cov shifted")
"""The last axis is the lane's. The caller fills ``units``, ``upper`` and the lower half of ``cov``.

``order`` is that of integration, as floats. ``results`` has the rough probability that comes with
it, and then the simulated log-probability.
"""


@allocating
def new_pack(size: int, points: np.ndarray) -> tuple[Pack, Rectangle]:
    """Allocate space for up to ``size`` dimensions; the rectangle sees it as vectors."""
    numbers, entries = zeros((16, size, WIDTH)), zeros((5, size, size, WIDTH))
    v, m, order = as_vectors(numbers), as_vectors(entries), integers(size)
    for k in range(size):
        order[k] = k
    pack = Pack(
        integers(WIDTH), numbers[1], entries[0], numbers[5], zeros((2, WIDTH)), numbers[9],
        entries[3], new_shifted(points, min(points.shape[1], MOST_POINTS)),
    )  # fmt: skip
    for k in range(size):
        v[0, k] = repeated(-math.inf)
    return pack, Rectangle(
        v[0], v[1], m[0], order, v[2], m[1], v[3], v[4], v[5],
        v[6], v[7], m[2], v[8], v[9], m[3], v[10:], m[4:], order,
    )  # fmt: skip


@routine
def choose_order(pack: Pack, box: Rectangle, d: int) -> None:
    """Do as ``rectangle.choose_order``, by masks instead of indices. It spends ``cov``."""
    room, column, taken, cov = box.upper, box.vectors[0], box.vectors[1], box.cov
    total = zero = repeated(0.0)
    for i in range(d):
        taken[i] = zero + i * rectangle.TIE_BREAK
    for k in range(d):
        best, least, limit, inverse = zero, zero + math.inf, zero, zero
        for i in range(d):
            own = 1.0 / math.sqrt(cov[i, i])
            better = room[i] * own + taken[i] < least
            best, least = (
                select(better, float(i), best),
                select(better, room[i] * own + taken[i], least),
            )
            limit, inverse = select(better, room[i] * own, limit), select(better, own, inverse)
        store(pack.order, k, 0, best)
        limit = clamp(limit, -CDF_RANGE, CDF_RANGE)
        density = special.normal_pdf(limit)
        p = special.normal_cdf(limit, density)
        # Without a best, as under a covariance that is not valid, the event counts as rare.
        total = select(least < math.inf, total * p if k else p, 0.0)
        for i in range(d):
            entry = zero
            for j in range(d):
                entry = select(abs(best - j) < 0.5, cov[max(i, j), min(i, j)], entry)
            column[i], taken[i] = entry * inverse, select(abs(best - i) < 0.5, math.inf, taken[i])
        for i in range(d):
            room[i] += column[i] * (density / p)
            for j in range(i + 1):
                cov[i, j] -= column[i] * column[j]
    store(pack.results, 0, 0, total)


@routine
def _add_block(box: Rectangle, lanes: Lanes, d: int, n: int, gradient: bool) -> Vector:
    """Return the sum of a block's weights, and add their derivatives to the box's."""
    for k in range(d):
        ghk.one_limit(lanes, box.factor, box.high[k], k, n)
        if k < d - 1:
            ghk.draw(lanes, k, n, 0.0, False, gradient)
    total = repeated(0.0)
    for r in range(0, n, WIDTH):
        total += load_from(lanes.weight, r)
        for k in range(d - 1):
            store(lanes.d_z, k, r, 0.0)
    for k in range(d - 1 if gradient else -1, -1, -1):
        box.d_high[k] += ghk.slopes(
            lanes.level, lanes, lanes.p_high, lanes.z_high, k, n, k == d - 1
        )
        for j in range(k):
            box.d_factor[k, j] -= ghk.spread(
                lanes.level, lanes.z, lanes.d_z, j, box.factor[k, j], n
            )
    return total


@routine
def simulate(
    pack: Pack,
    box: Rectangle,
    lanes: Lanes,
    d: int,
    points: np.ndarray,
    rule: np.ndarray,
    gradient: bool,
) -> None:
    """Simulate the events in the order in which they stand, for d of 2 or more.

    A lane whose covariance is not valid, or whose weights underflow, gets -inf.
    """
    valid, n_points, sides = rectangle.factorise(box, d), points.shape[1], 1 + rule[ANTITHETIC]
    shift_for_units(pack.shifted, rule, pack.units, d - 1)
    total = repeated(0.0)
    rectangle.rescale_sums(box, d, total)
    for first in range(0, n_points, _DRAWS):
        count = min(_DRAWS, n_points - first)
        for side in range(sides):
            fill_for_units(
                lanes.uniform, lanes.weight, d - 1, first, count,
                points, rule, pack.shifted, side == 1,
            )  # fmt: skip
            total += _add_block(box, lanes, d, count * WIDTH, gradient)
    if gradient:
        rectangle.rescale_sums(box, d, 1.0 / total)
        rectangle.pull_back(box, d)
    value = special.log(total / (n_points * sides))
    store(pack.results, 1, 0, select(valid & (total > ghk.UNDERFLOW * n_points), value, -math.inf))
