"""Stern's (1999) simulators of a normal rectangle other than GHK, with exact gradients.

They are here to be compared and studied, so each is a plain loop over draws, in logarithms.
"""

import math
from collections import namedtuple

import numpy as np

from pymc_simest.kernels import rectangle, special
from pymc_simest.kernels.jit import allocating, bits_float, routine, zeros
from pymc_simest.kernels.rectangle import Rectangle
from pymc_simest.kernels.uniforms import ADAPTIVE, ANTITHETIC, fill_uniforms

METHOD, BANDWIDTH = ADAPTIVE + 1, ADAPTIVE + 2
"""Entries of ``rule``; the logit kernel's bandwidth is held as the bits of a float."""
FREQUENCY, TRUNCATED, STERN, LOGIT = range(4)

_BLOCK = 128
_SQUARINGS = 5
_STERN_SHARE = 0.99

Scratch = namedtuple("Scratch", "uniform weight z x d_low d_high d_x inverse power spare")
"""One draw's normals ``z``, its point ``x``, and the derivatives of its log-weight."""


@allocating
def new_scratch(size: int) -> Scratch:
    """Allocate scratch space for up to ``size`` dimensions."""
    v, m = zeros((5, size)), zeros((3, size, size))
    uniform, weight = zeros((size, _BLOCK)), zeros(_BLOCK)
    return Scratch(uniform, weight, v[0], v[1], v[2], v[3], v[4], m[0], m[1], m[2])


@routine
def _invert(out: np.ndarray, chol: np.ndarray, d: int) -> None:
    for column in range(d):
        for k in range(d):
            out[column, k] = 1.0 if k == column else 0.0
        rectangle.solve(chol, out[column], d)


@routine
def _multiply(out: np.ndarray, a: np.ndarray, b: np.ndarray, d: int) -> None:
    for i in range(d):
        for j in range(d):
            total = 0.0
            for k in range(d):
                total += a[i, k] * b[k, j]
            out[i, j] = total


@routine
def _split_variance(s: Scratch, d: int) -> float:
    """Return a variance just under the least eigenvalue; leave its derivative in ``spare``.

    It is trace(R^-p)^(-1/p), which unlike the eigenvalue is smooth where two are equal.
    """
    for i in range(d):
        for j in range(d):
            s.power[i, j] = s.inverse[i, j]
    log_root = 0.0
    for step in range(_SQUARINGS):
        _multiply(s.spare, s.power, s.power, d)
        trace = 0.0
        for i in range(d):
            trace += s.spare[i, i]
        log_root += math.log(trace) / 2.0 ** (step + 1)
        for i in range(d):
            for j in range(d):
                s.power[i, j] = s.spare[i, j] / trace
    variance = _STERN_SHARE * math.exp(-log_root)
    _multiply(s.spare, s.power, s.inverse, d)
    for i in range(d):
        for j in range(d):
            s.spare[i, j] *= variance
    return variance


@routine
def _truncated(box: Rectangle, s: Scratch, d: int, r: int) -> float:
    """Section 2.1: draw each coordinate from its own truncated marginal."""
    log_weight = 0.0
    for k in range(d):
        low, high = box.low[k], box.high[k]
        log_p, at_low, at_high = special.log_normal_interval(low, high)
        s.x[k], slope = special.truncated_normal(low, high, log_p, s.uniform[k, r])
        s.d_low[k], s.d_high[k], s.z[k] = -at_low, at_high, slope
        log_weight += log_p - math.log(box.factor[k, k])
    for k in range(d):
        pull = 0.0
        for j in range(d):
            pull += s.inverse[k, j] * s.x[j]
        s.d_x[k], u, gap = pull, s.uniform[k, r], s.x[k] - pull
        log_weight += 0.5 * s.x[k] * gap
        s.d_low[k] *= 1.0 - gap * (1.0 - u) * s.z[k]
        s.d_high[k] *= 1.0 + gap * u * s.z[k]
    return log_weight


@routine
def _smoothed(box: Rectangle, s: Scratch, d: int, r: int, method: int, width: float) -> float:
    """Draw x = L z and weigh it: by eq. 1.10's indicator, or as eq. 2.10 or 2.13 smooths it."""
    log_weight, top = 0.0, 0.0
    for k in range(d):
        u = s.uniform[k, r]
        s.z[k], s.x[k] = special.normal_quantile(u, special.tail_log(u)), 0.0
        for j in range(k + 1):
            s.x[k] += box.factor[k, j] * s.z[j]
        if method == FREQUENCY:
            if not box.low[k] < s.x[k] < box.high[k]:
                return -math.inf
        elif method == STERN:
            low, high = (box.low[k] - s.x[k]) / width, (box.high[k] - s.x[k]) / width
            log_p, at_low, at_high = special.log_normal_interval(low, high)
            log_weight = log_weight + log_p
            s.d_low[k] = -at_low / width
            s.d_high[k] = at_high / width
        else:
            top = max(top, (s.x[k] - box.high[k]) / width)
    if method == LOGIT:
        total = math.exp(-top)
        for k in range(d):
            s.d_high[k] = math.exp((s.x[k] - box.high[k]) / width - top)
            total += s.d_high[k]
        for k in range(d):
            s.d_low[k], s.d_high[k] = 0.0, s.d_high[k] / (total * width)
        log_weight = -top - math.log(total)
    return log_weight


@routine
def _times_limits(box: Rectangle, k: int) -> float:
    """Return the sum of coordinate k's finite limits, each times its derivative."""
    low = box.d_low[k] * box.low[k] if box.low[k] > -math.inf else 0.0
    return low + (box.d_high[k] * box.high[k] if box.high[k] < math.inf else 0.0)


@routine
def _pull_back(box: Rectangle, s: Scratch, d: int, method: int, width: float) -> None:
    """Turn the mean derivatives into ``d_lower``, ``d_upper`` and ``d_cov``."""
    if method == TRUNCATED:
        for k in range(d):
            for j in range(k + 1):
                box.d_cov[k, j] = box.d_cov[j, k] = 0.5 * (box.d_factor[k, j] - s.inverse[k, j])
    else:
        d_variance = 0.0  # widening the kernel is shrinking the limits and L
        for k in range(d):
            d_variance -= _times_limits(box, k) / (2.0 * width * width)
            for j in range(k + 1):
                d_variance -= box.d_factor[k, j] * box.factor[k, j] / (2.0 * width * width)
        rectangle.pull_back_cholesky(box.d_cov, box.factor, box.d_factor, box.order, d)
        if method == STERN:
            for k in range(d):
                d_variance -= box.d_cov[k, k]
            for k in range(d):
                for j in range(d):
                    box.d_cov[k, j] += d_variance * s.spare[k, j]
    for k in range(d):
        sd, d_log_sd = box.scale[k], -_times_limits(box, k)
        box.d_lower[k], box.d_upper[k] = box.d_low[k] / sd, box.d_high[k] / sd
        for j in range(d):
            box.d_cov[k, j] /= sd * box.scale[j]
            d_log_sd -= 2.0 * box.d_cov[k, j] * box.cov[k, j]
        if method != LOGIT:
            box.d_cov[k, k] += d_log_sd / (2.0 * sd * sd)


@routine
def _factorise(box: Rectangle, d: int, less: float) -> bool:
    for k in range(d):
        for j in range(k + 1):
            box.factor[k, j] = box.cov[k, j] / (box.scale[k] * box.scale[j])
        box.factor[k, k] -= less
    return rectangle.cholesky(box.factor, d)


@routine
def log_probability(
    box: Rectangle,
    s: Scratch,
    d: int,
    points: np.ndarray,
    rule: np.ndarray,
    unit: int,
    gradient: bool,
) -> float:
    """Do what :func:`~pymc_simest.kernels.ghk.log_probability` does, by ``rule``'s method."""
    method, width = rule[METHOD], bits_float(rule[BANDWIDTH])
    for k in range(d):
        # The logit kernel's bandwidth is in units of utility; the others see correlations.
        box.order[k], box.scale[k] = k, 1.0 if method == LOGIT else math.sqrt(box.cov[k, k])
        box.low[k], box.high[k] = box.lower[k] / box.scale[k], box.upper[k] / box.scale[k]
    if not _factorise(box, d, 0.0):
        return -math.inf
    if method in (TRUNCATED, STERN):
        _invert(s.inverse, box.factor, d)
    if method == STERN:
        width = math.sqrt(_split_variance(s, d))
        if not _factorise(box, d, width * width):
            return -math.inf
    n_points, sides, top, total = points.shape[1], 1 + rule[ANTITHETIC], -math.inf, 0.0
    rectangle.rescale_sums(box, d, 0.0)
    for side in range(sides):
        for first in range(0, n_points, _BLOCK):
            n = min(_BLOCK, n_points - first)
            fill_uniforms(s.uniform, s.weight, d, first, n, points, rule, unit, side == 1)
            for r in range(n):
                if method == TRUNCATED:
                    log_weight = _truncated(box, s, d, r)
                else:
                    log_weight = _smoothed(box, s, d, r, method, width)
                if not log_weight > -math.inf:
                    continue
                if log_weight > top:
                    rectangle.rescale_sums(box, d, math.exp(top - log_weight))
                    top, total = log_weight, total * math.exp(top - log_weight)
                weight = s.weight[r] * math.exp(log_weight - top)
                total += weight
                for k in range(d if gradient else 0):
                    box.d_low[k] += weight * s.d_low[k]
                    box.d_high[k] += weight * s.d_high[k]
                    left = s.d_x[k] if method == TRUNCATED else -s.d_low[k] - s.d_high[k]
                    for j in range(k + 1):
                        right = s.d_x[j] if method == TRUNCATED else s.z[j]
                        box.d_factor[k, j] += weight * left * right
    if not total > 0.0:
        return -math.inf
    if gradient:
        rectangle.rescale_sums(box, d, 1.0 / total)
        _pull_back(box, s, d, method, width)
    return top + math.log(total / (n_points * sides))
