"""The GHK simulator of one normal rectangle probability, and the gradient of its logarithm.

Draws are taken in blocks that fit the first-level cache, and sit in the innermost loops.
The loops are short on purpose: the processor then overlaps their long dependency chains.
"""

import math
from collections import namedtuple

import numpy as np

from pymc_simest.kernels import special
from pymc_simest.kernels.jit import allocating, reduction, routine, select
from pymc_simest.kernels.rectangle import Rectangle, factorise, pull_back, rescale_sums
from pymc_simest.kernels.special import CDF_RANGE, clamp
from pymc_simest.kernels.uniforms import ANTITHETIC, fill_uniforms

BLOCK = 128

Lanes = namedtuple(
    "Lanes", "uniform z d_z p_low p_high z_low z_high weight first second third floor"
)
"""One thread's scratch space, with a column for each draw in a block.

Row k of ``p_low`` and ``p_high`` holds the derivatives of step k's log-probability in its two
limits; ``z_low`` and ``z_high`` hold those of its draw ``z``.
"""

# Clamping at CDF_RANGE moves a product of probabilities by under 1e-267, which is
# invisible in a result above this. Anything smaller is computed again in log space.
_UNDERFLOW = 1e-230


@allocating
def new_lanes(size: int) -> Lanes:
    """Allocate scratch space for up to ``size`` dimensions."""
    # The padding keeps rows from competing for the same cache sets.
    m, v = np.zeros((7, size, BLOCK + 8)), np.zeros((5, BLOCK + 8))
    return Lanes(m[0], m[1], m[2], m[3], m[4], m[5], m[6], v[0], v[1], v[2], v[3], v[4])


@reduction
def _total(x: np.ndarray, n: int) -> float:
    total = 0.0
    for r in range(n):
        total += x[r]
    return total


@reduction
def _spread(slope: np.ndarray, z: np.ndarray, d_z: np.ndarray, factor: float, n: int) -> float:
    """Subtract ``factor * slope`` from ``d_z``, and return the dot product of slope and z."""
    total = 0.0
    for r in range(n):
        total += slope[r] * z[r]
        d_z[r] -= factor * slope[r]
    return total


@routine
def _conditional_mean(box: Rectangle, lanes: Lanes, k: int, n: int) -> None:
    """Write the amount by which step k's limits move down into ``lanes.first``."""
    mean, tilt = lanes.first, box.tilt[k]
    for r in range(n):
        mean[r] = tilt
    for j in range(k):
        z, factor = lanes.z[j], box.factor[k, j]
        for r in range(n):
            mean[r] += factor * z[r]


@routine
def _fill_floor(box: Rectangle, lanes: Lanes, k: int, n: int) -> None:
    """Write what an earlier variable adds to step k's lower limit into ``lanes.floor``."""
    floor, step = lanes.floor, box.floor[k]
    for r in range(n):
        floor[r] = 0.0
    for j in range(step + 1):
        z, factor = lanes.z[j], box.factor[step, j] * box.scale[step] / box.scale[k]
        for r in range(n):
            floor[r] += factor * z[r]


@routine
def _one_limit(box: Rectangle, lanes: Lanes, k: int, n: int, last: bool) -> None:
    """Take step k where only the upper limit is finite; leave Phi(z) in ``lanes.second``."""
    x, p, high = lanes.first, lanes.second, box.high[k]
    weight, u, p_high, z_high = lanes.weight, lanes.uniform[k], lanes.p_high[k], lanes.z_high[k]
    if k == 0:  # every draw has the same limit
        limit = clamp(high - x[0], -CDF_RANGE, CDF_RANGE)
        density = special.normal_pdf(limit)
        share = special.normal_cdf(limit, density)
        for r in range(n):
            z_high[r], p[r] = density, share
    else:
        for r in range(n):
            x[r] = clamp(high - x[r], -CDF_RANGE, CDF_RANGE)
            z_high[r] = special.normal_pdf(x[r])
        for r in range(n):
            p[r] = special.normal_cdf(x[r], z_high[r])
    for r in range(n):
        weight[r] *= p[r]
        p_high[r] = z_high[r] / p[r]
    if not last:
        for r in range(n):
            p[r] *= u[r]
            z_high[r] *= u[r]


@routine
def _two_limits(box: Rectangle, lanes: Lanes, k: int, n: int) -> None:
    """Take step k with general limits; leave Phi(sign z) in ``second`` and sign in ``third``.

    An interval centred above zero is mirrored, with its uniform, so that no CDF is near 1.
    """
    low, high, x, p, signs = box.low[k], box.high[k], lanes.first, lanes.second, lanes.third
    u, weight = lanes.uniform[k], lanes.weight
    p_low, p_high, z_low, z_high = lanes.p_low[k], lanes.p_high[k], lanes.z_low[k], lanes.z_high[k]
    _fill_floor(box, lanes, k, n)
    floor = lanes.floor
    for r in range(n):
        signs[r] = select(low + floor[r] + high > 2.0 * x[r], -1.0, 1.0)
    for limit, raised, cdf, density in ((low, 1.0, p_low, z_low), (high, 0.0, p_high, z_high)):
        for r in range(n):
            y = signs[r] * clamp(limit + raised * floor[r] - x[r], -CDF_RANGE, CDF_RANGE)
            density[r] = special.normal_pdf(y)
            cdf[r] = special.normal_cdf(y, density[r])
    for r in range(n):
        p[r] = p_low[r] + u[r] * (p_high[r] - p_low[r])
        x[r] = clamp(abs(p_high[r] - p_low[r]), 1e-280, 1.0)
    for r in range(n):
        weight[r] *= x[r]
        p_low[r], p_high[r] = -z_low[r] / x[r], z_high[r] / x[r]
    for r in range(n):
        z_low[r] *= 1.0 - u[r]
        z_high[r] *= u[r]


@routine
def _forward(box: Rectangle, lanes: Lanes, d: int, n: int, gradient: bool) -> bool:
    """Run a block of draws through all steps; say whether the weights can be trusted."""
    x, p, weight = lanes.first, lanes.second, lanes.weight
    tilted = False
    for k in range(d):
        _conditional_mean(box, lanes, k, n)
        two_sided = box.low[k] > -math.inf
        if two_sided:
            _two_limits(box, lanes, k, n)
        else:
            _one_limit(box, lanes, k, n, k == d - 1)
        if k == d - 1:
            break
        z, z_low, z_high = lanes.z[k], lanes.z_low[k], lanes.z_high[k]
        for r in range(n):
            x[r] = special.tail_log(p[r])
        for r in range(n):
            z[r] = special.normal_quantile(p[r], x[r])
        if gradient:
            for r in range(n):
                x[r] = special.exp(0.5 * z[r] * z[r] + special.LOG_ROOT_2PI)
                z_high[r] *= x[r]
        if two_sided:
            for r in range(n):
                z[r] *= lanes.third[r]
                z_low[r] *= x[r]
        if box.tilt[k] != 0.0:
            tilted, tilt = True, box.tilt[k]
            for r in range(n):
                z[r] += tilt
    if not tilted:
        return True
    # The likelihood ratio of a tilt can be huge, and would magnify what clamping has changed.
    for r in range(n):
        x[r] = 0.0
    for k in range(d - 1):
        z, tilt = lanes.z[k], box.tilt[k]
        for r in range(n):
            x[r] += tilt * (0.5 * tilt - z[r])
    for r in range(n):
        if weight[r] < _UNDERFLOW or x[r] > 600.0:
            return False
    for r in range(n):
        weight[r] *= special.exp(clamp(x[r], -700.0, 700.0))
    return True


@routine
def _forward_in_logs(box: Rectangle, lanes: Lanes, d: int, n: int) -> float:
    """Do what ``_forward`` does, slowly, at any depth; return the log of the weights' scale."""
    log_weight = lanes.second
    for r in range(n):
        log_weight[r] = 0.0
    for k in range(d):
        _conditional_mean(box, lanes, k, n)
        _fill_floor(box, lanes, k, n)
        tilt = box.tilt[k]
        for r in range(n):
            low, high = box.low[k] + lanes.floor[r] - lanes.first[r], box.high[k] - lanes.first[r]
            log_p, at_low, at_high = special.log_normal_interval(low, high)
            log_weight[r] += log_p
            lanes.p_low[k, r], lanes.p_high[k, r] = -at_low, at_high
            if k == d - 1:
                continue
            u = lanes.uniform[k, r]
            z, slope = special.truncated_normal(low, high, log_p, u)
            lanes.z_low[k, r], lanes.z_high[k, r] = (1.0 - u) * at_low * slope, u * at_high * slope
            lanes.z[k, r] = z + tilt
            log_weight[r] -= tilt * (0.5 * tilt + z)
    top = -math.inf
    for r in range(n):
        top = max(top, log_weight[r])
    for r in range(n):
        lanes.weight[r] *= math.exp(log_weight[r] - top)
    return top


@routine
def _reverse(box: Rectangle, lanes: Lanes, d: int, n: int) -> None:
    """Add the derivatives of the block's summed weights to ``d_low``, ``d_high``, ``d_factor``."""
    weight, slope, lower_slope = lanes.weight, lanes.first, lanes.second
    for k in range(d):
        d_z, tilt = lanes.d_z[k], box.tilt[k]
        for r in range(n):
            d_z[r] = -tilt * weight[r]
    for k in range(d - 1, -1, -1):
        d_z, p_high, z_high = lanes.d_z[k], lanes.p_high[k], lanes.z_high[k]
        for r in range(n):
            slope[r] = weight[r] * p_high[r] + select(k < d - 1, d_z[r] * z_high[r], 0.0)
        box.d_high[k] += _total(slope, n)
        if box.low[k] > -math.inf:
            p_low, z_low = lanes.p_low[k], lanes.z_low[k]
            for r in range(n):
                lower_slope[r] = weight[r] * p_low[r] + select(k < d - 1, d_z[r] * z_low[r], 0.0)
            box.d_low[k] += _total(lower_slope, n)
            for r in range(n):
                slope[r] += lower_slope[r]
            step = box.floor[k]
            for j in range(step + 1):
                ratio, factor = box.scale[step] / box.scale[k], box.factor[step, j]
                total = ratio * _spread(lower_slope, lanes.z[j], lanes.d_z[j], -ratio * factor, n)
                box.d_factor[step, j] += total * (j < step)
                box.d_factor[step, step] += total * factor
                box.d_factor[k, k] -= total * factor
        for j in range(k):
            box.d_factor[k, j] -= _spread(slope, lanes.z[j], lanes.d_z[j], box.factor[k, j], n)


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
        total, log_scale, trusted = 0.0, -math.inf if in_logs else 0.0, True
        for first in range(0, n_points, BLOCK):
            n = min(BLOCK, n_points - first)
            for side in range(sides):
                fill_uniforms(
                    lanes.uniform, lanes.weight, d - 1, first, n, points, rule, unit, side == 1
                )
                if in_logs:
                    top = _forward_in_logs(box, lanes, d, n)
                    highest = max(top, log_scale)
                    total *= math.exp(log_scale - highest)
                    rescale_sums(box, d, math.exp(log_scale - highest))
                    for r in range(n):
                        lanes.weight[r] *= math.exp(top - highest)
                    log_scale = highest
                else:
                    trusted &= _forward(box, lanes, d, n, gradient)
                total += _total(lanes.weight, n)
                if gradient:
                    _reverse(box, lanes, d, n)
        if trusted and total > _UNDERFLOW * n_points:
            if gradient:
                rescale_sums(box, d, 1.0 / total)
                pull_back(box, d)
            return math.log(total / (n_points * sides)) + log_scale
    return -math.inf  # limits so far out that their squares overflow
