"""The GHK simulator of one normal rectangle probability, and the gradient of its logarithm.

Draws are taken in blocks that fit the first-level cache, and sit in the lanes of vectors.
The loops are short on purpose: the processor then overlaps their long dependency chains.
"""

import math
from collections import namedtuple

import numpy as np

from pymc_simest.kernels import special
from pymc_simest.kernels.jit import allocating, routine, select, stage, zeros
from pymc_simest.kernels.rectangle import Rectangle, factorise, pull_back, rescale_sums
from pymc_simest.kernels.special import CDF_RANGE, clamp
from pymc_simest.kernels.uniforms import ANTITHETIC, fill_uniforms, padded
from pymc_simest.kernels.vectors import (
    WIDTH,
    Vector,
    lane_sum,
    load,
    load_from,
    repeated,
    store,
    store_in,
)

BLOCK = 128

Lanes = namedtuple("Lanes", "uniform z d_z p_low p_high z_low z_high weight level sign")
"""One thread's scratch space, with a column for each draw in a block.

Row k of ``p_low`` and ``p_high`` holds the derivatives of step k's log-probability in its two
limits; ``z_low`` and ``z_high`` hold those of its draw ``z``. A step's draw is ``sign`` times the
normal quantile at ``level``.
"""

# Clamping at CDF_RANGE moves a product of probabilities by under 1e-267, which is
# invisible in a result above this. Anything smaller is computed again in log space.
UNDERFLOW = 1e-230


@allocating
def new_lanes(size: int) -> Lanes:
    """Allocate scratch space for up to ``size`` dimensions."""
    # The padding keeps rows from competing for the same cache sets.
    m, v = zeros((7, size, BLOCK + 8)), zeros((3, BLOCK + 8))
    return Lanes(m[0], m[1], m[2], m[3], m[4], m[5], m[6], v[0], v[1], v[2])


@routine
def _combined(factor: np.ndarray, row: int, count: int, z: np.ndarray, r: int) -> Vector:
    """Add up the first draws, each times its entry in a row of ``factor``."""
    total = repeated(0.0)
    for j in range(count):
        total += factor[row, j] * load(z, j, r)
    return total


@routine
def one_limit(lanes: Lanes, factor: np.ndarray, high: float, k: int, n: int) -> None:
    """Take step k where only the upper limit is finite."""
    weight, level, p_high, z_high = lanes.weight, lanes.level, lanes.p_high, lanes.z_high
    distinct = n if k else WIDTH  # in the first step, every draw has the same limit
    for r in range(0, distinct, WIDTH):
        store_in(level, r, clamp(high - _combined(factor, k, k, lanes.z, r), -CDF_RANGE, CDF_RANGE))
    for r in range(0, distinct, WIDTH):
        store(z_high, k, r, special.normal_pdf(load_from(level, r)))
    density = p = slope = repeated(0.0)
    for r in range(0, n, WIDTH):
        if r < distinct:
            density = load(z_high, k, r)
            p = special.normal_cdf(load_from(level, r), density)
            slope = density / p
        u = load(lanes.uniform, k, r)
        store_in(weight, r, load_from(weight, r) * p)
        store_in(level, r, p * u)
        store(p_high, k, r, slope)
        store(z_high, k, r, density * u)


@stage
def _two_limits(box: Rectangle, lanes: Lanes, k: int, n: int) -> None:
    """Take step k with general limits.

    An interval centred above zero is mirrored, with its uniform, so that no CDF is near 1.
    """
    step, factor, z = box.floor[k], box.factor, lanes.z
    ratio = box.scale[step] / box.scale[k] if step >= 0 else 0.0
    for r in range(0, n, WIDTH):
        mean = box.tilt[k] + _combined(factor, k, k, z, r)
        low = box.low[k] + ratio * _combined(factor, step, step + 1, z, r) - mean
        high, u = box.high[k] - mean, load(lanes.uniform, k, r)
        sign = select(low + high > 0.0, -1.0, 1.0)
        low, high = (
            sign * clamp(low, -CDF_RANGE, CDF_RANGE),
            sign * clamp(high, -CDF_RANGE, CDF_RANGE),
        )
        at_low, at_high = special.normal_pdf(low), special.normal_pdf(high)
        below = special.normal_cdf(low, at_low)
        gap = special.normal_cdf(high, at_high) - below
        p = clamp(abs(gap), 1e-280, 1.0)
        store_in(lanes.sign, r, sign)
        store_in(lanes.level, r, below + u * gap)
        store_in(lanes.weight, r, load_from(lanes.weight, r) * p)
        store(lanes.p_low, k, r, -at_low / p)
        store(lanes.p_high, k, r, at_high / p)
        store(lanes.z_low, k, r, at_low * (1.0 - u))
        store(lanes.z_high, k, r, at_high * u)


@routine
def draw(lanes: Lanes, k: int, n: int, tilt: float, two_sided: bool, gradient: bool) -> None:
    """Turn ``level`` into step k's draw, and finish its derivatives."""
    z, level, z_low, z_high = lanes.z, lanes.level, lanes.z_low, lanes.z_high
    for r in range(0, n, WIDTH):
        store(z, k, r, special.tail_log(load_from(level, r)))
    for r in range(0, n, WIDTH):
        store(z, k, r, special.normal_quantile(load_from(level, r), load(z, k, r)))
    for r in range(0, n, WIDTH):
        x = load(z, k, r)
        if gradient:
            stretch = special.exp(0.5 * x * x + special.LOG_ROOT_2PI)
            store(z_high, k, r, load(z_high, k, r) * stretch)
            if two_sided:
                store(z_low, k, r, load(z_low, k, r) * stretch)
        store(z, k, r, (x * load_from(lanes.sign, r) if two_sided else x) + tilt)


@routine
def _weigh_tilt(tilt: np.ndarray, z: np.ndarray, weight: np.ndarray, d: int, n: int) -> bool:
    """Multiply the weights by the tilt's likelihood ratio; say whether they can be trusted."""
    # That ratio can be huge, and would magnify what clamping has changed.
    for r in range(n):
        if weight[r] < UNDERFLOW:
            return False
    for r in range(0, n, WIDTH):
        x = repeated(0.0)
        for k in range(d - 1):
            x += tilt[k] * (0.5 * tilt[k] - load(z, k, r))
        if lane_sum(select(x > 600.0, 1.0, 0.0)):
            return False
        store_in(weight, r, load_from(weight, r) * special.exp(clamp(x, -700.0, 700.0)))
    return True


@routine
def _forward(box: Rectangle, lanes: Lanes, d: int, n: int, gradient: bool) -> bool:
    """Run a block of draws through all steps; say whether the weights can be trusted."""
    tilted = False
    for k in range(d):
        two_sided, tilt = box.low[k] > -math.inf, box.tilt[k]
        if two_sided:
            _two_limits(box, lanes, k, n)
        else:
            one_limit(lanes, box.factor, box.high[k] - tilt, k, n)
        if k < d - 1:
            draw(lanes, k, n, tilt, two_sided, gradient)
            tilted |= tilt != 0.0
    return not tilted or _weigh_tilt(box.tilt, lanes.z, lanes.weight, d, n)


@stage
def _forward_in_logs(box: Rectangle, lanes: Lanes, d: int, n: int) -> float:
    """Do what ``_forward`` does, slowly, at any depth; return the log of the weights' scale."""
    log_weight, factor, z, top = lanes.level, box.factor, lanes.z, -math.inf
    for r in range(padded(n)):
        total = 0.0
        for k in range(d):
            step, tilt, floor = box.floor[k], box.tilt[k], 0.0
            mean = tilt
            for j in range(k):
                mean += factor[k, j] * z[j, r]
            for j in range(step + 1):
                floor += factor[step, j] * box.scale[step] / box.scale[k] * z[j, r]
            low, high = box.low[k] + floor - mean, box.high[k] - mean
            log_p, at_low, at_high = special.log_normal_interval(low, high)
            total += log_p
            lanes.p_low[k, r], lanes.p_high[k, r] = -at_low, at_high
            if k < d - 1:
                u = lanes.uniform[k, r]
                x, slope = special.truncated_normal(low, high, log_p, u)
                lanes.z_low[k, r], lanes.z_high[k, r] = (
                    (1.0 - u) * at_low * slope,
                    u * at_high * slope,
                )
                z[k, r] = x + tilt
                total -= tilt * (0.5 * tilt + x)
        log_weight[r] = total
        top = total if r < n and total > top else top
    for r in range(n):
        lanes.weight[r] *= math.exp(log_weight[r] - top)
    return top


@routine
def slopes(
    out: np.ndarray, lanes: Lanes, of_p: np.ndarray, of_z: np.ndarray, k: int, n: int, last: bool
) -> Vector:
    """Write the weights' derivatives in one of step k's limits, and return their sums."""
    total = repeated(0.0)
    for r in range(0, n, WIDTH):
        slope = load_from(lanes.weight, r) * load(of_p, k, r)
        if not last:
            slope += load(lanes.d_z, k, r) * load(of_z, k, r)
        store_in(out, r, slope)
        total += slope
    return total


@routine
def spread(slope: np.ndarray, z: np.ndarray, d_z: np.ndarray, j: int, by: float, n: int) -> Vector:
    """Subtract ``by * slope`` from row j of ``d_z``; return the sums of slope times z's."""
    total = repeated(0.0)
    for r in range(0, n, WIDTH):
        x = load_from(slope, r)
        total += x * load(z, j, r)
        store(d_z, j, r, load(d_z, j, r) - by * x)
    return total


@routine
def _reverse(box: Rectangle, lanes: Lanes, d: int, n: int) -> None:
    """Add the derivatives of the block's summed weights to ``d_low``, ``d_high``, ``d_factor``."""
    slope, lower_slope, z, d_z, d_factor = lanes.level, lanes.sign, lanes.z, lanes.d_z, box.d_factor
    for k in range(d - 1):
        for r in range(0, n, WIDTH):
            store(d_z, k, r, -box.tilt[k] * load_from(lanes.weight, r))
    for k in range(d - 1, -1, -1):
        box.d_high[k] += lane_sum(
            slopes(slope, lanes, lanes.p_high, lanes.z_high, k, n, k == d - 1)
        )
        if box.low[k] > -math.inf:
            box.d_low[k] += lane_sum(
                slopes(lower_slope, lanes, lanes.p_low, lanes.z_low, k, n, k == d - 1)
            )
            for r in range(0, n, WIDTH):
                store_in(slope, r, load_from(slope, r) + load_from(lower_slope, r))
            step = box.floor[k]
            for j in range(step + 1):
                ratio, factor = box.scale[step] / box.scale[k], box.factor[step, j]
                total = ratio * lane_sum(spread(lower_slope, z, d_z, j, -ratio * factor, n))
                d_factor[step, j] += total * (j < step)
                d_factor[step, step] += total * factor
                d_factor[k, k] -= total * factor
        for j in range(k):
            d_factor[k, j] -= lane_sum(spread(slope, z, d_z, j, box.factor[k, j], n))


@routine
def log_probability(
    box: Rectangle,
    lanes: Lanes,
    d: int,
    points: np.ndarray,
    rule: np.ndarray,
    unit: int,
    gradient: bool,
) -> float:
    """Simulate log P(lower < X < upper) for X ~ N(0, cov), once ``plan`` has been called.

    With ``gradient``, a finite result comes with ``d_lower``, ``d_upper`` and ``d_cov``.
    An empty rectangle or a covariance that is not positive definite gives -inf.
    """
    for k in range(d):
        if not (box.lower[k] < box.upper[k] or box.floor[k] >= 0):
            return -math.inf
    if not factorise(box, d):
        return -math.inf
    # One dimension draws nothing, so a single pass is exact.
    n_points, sides = (points.shape[1], 1 + rule[ANTITHETIC]) if d > 1 else (1, 1)
    for attempt in range(2):
        in_logs = attempt == 1
        rescale_sums(box, d, 0.0)
        weights, log_scale, trusted = repeated(0.0), -math.inf if in_logs else 0.0, True
        for first in range(0, n_points, BLOCK):
            n = min(BLOCK, n_points - first)
            for side in range(sides):
                fill_uniforms(
                    lanes.uniform, lanes.weight, d - 1, first, n, points, rule, unit, side == 1
                )
                if in_logs:
                    top = _forward_in_logs(box, lanes, d, n)
                    highest = max(top, log_scale)
                    weights *= math.exp(log_scale - highest)
                    rescale_sums(box, d, math.exp(log_scale - highest))
                    for r in range(n):
                        lanes.weight[r] *= math.exp(top - highest)
                    log_scale = highest
                else:
                    trusted &= _forward(box, lanes, d, n, gradient)
                for r in range(0, n, WIDTH):
                    weights += load_from(lanes.weight, r)
                if gradient:
                    _reverse(box, lanes, d, n)
        total = lane_sum(weights)
        if trusted and total > UNDERFLOW * n_points:
            if gradient:
                rescale_sums(box, d, 1.0 / total)
                pull_back(box, d)
            return math.log(total / (n_points * sides)) + log_scale
    return -math.inf  # limits so far out that their squares overflow
