"""Exact normal rectangle probabilities in one and two dimensions, and their derivatives.

A bivariate probability is that under independence, plus the integral of its derivative in the
correlation. That loses a small probability to rounding, so then one variable is integrated out in
logarithms instead.
"""

import math
from collections import namedtuple

import numpy as np

from pymc_simest.kernels import special
from pymc_simest.kernels.jit import allocating, integers, reduction, routine, select, zeros
from pymc_simest.kernels.rectangle import Rectangle
from pymc_simest.kernels.special import CDF_RANGE, LOG_ROOT_2PI, clamp, log_normal_interval

# Gauss-Legendre rules of 32 and 64 nodes, which fill whole vectors. That of n begins at n - 32.
_NODES, _WEIGHTS = np.hstack([np.polynomial.legendre.leggauss(n) for n in (32, 64)])
_STRONGEST, _SMALLEST = 0.9999, 1e-5  # the correlation and the probability of the quick way
_DROP = 36.0  # in the integrand's logarithm, where the slow way stops
_RULES = 8

Rules = namedtuple("Rules", "rho count by_gap by_product weight spare")
"""Quadrature rules for the last few correlations. ``count[-1]`` numbers those that were made."""


@allocating
def new_rules() -> Rules:
    """Allocate one thread's scratch space."""
    m = zeros((3, _RULES, 64))
    return Rules(np.full(_RULES, -1.0), integers(_RULES + 1), m[0], m[1], m[2], zeros(64))


@routine
def _rule_for(rules: Rules, rho: float) -> int:
    """Return the place of the rule over correlations from 0 to rho, which is positive.

    With a correlation of cos(angle), the integrand is smooth in the angle's logarithm.
    """
    for slot in range(_RULES):
        if rules.rho[slot] == rho:
            return slot
    slot, length = rules.count[_RULES] % _RULES, -math.log1p(-math.asin(rho) / (0.5 * math.pi))
    count = 32 if length < 2.2 else 64
    rules.rho[slot], rules.count[slot] = rho, count
    rules.count[_RULES] += 1
    for r in range(count):
        angle = 0.5 * math.pi * math.exp(-0.5 * length * (1.0 + _NODES[count - 32 + r]))
        rules.by_gap[slot, r] = 0.5 / math.sin(angle) ** 2
        rules.by_product[slot, r] = 1.0 / (1.0 + math.cos(angle))
        rules.weight[slot, r] = _WEIGHTS[count - 32 + r] * length * angle / (4.0 * math.pi)
    return slot


@reduction
def _sum_of_products(left: np.ndarray, right: np.ndarray, n: int) -> float:
    total = 0.0
    for r in range(n):
        total += left[r] * right[r]
    return total


@routine
def _excess(rules: Rules, slot: int, x: float, y: float) -> float:
    """Return P(X < x, Y < y) - P(X < x) P(Y < y), under a rule's positive correlation."""
    gap, product, count = (x - y) ** 2, x * y, rules.count[slot]
    by_gap, by_product, spare = rules.by_gap[slot], rules.by_product[slot], rules.spare
    for r in range(count):
        power = gap * by_gap[r] + product * by_product[r]
        spare[r] = special.exp(-select(power < 600.0, power, 600.0))
    return _sum_of_products(spare, rules.weight[slot], count)


@routine
def _between(low: float, high: float) -> float:
    """Return a standard normal's probability of an interval, to an absolute accuracy."""
    high = clamp(high, -CDF_RANGE, CDF_RANGE)
    share = special.normal_cdf(high, special.normal_pdf(high))
    if low > -CDF_RANGE:
        low = min(low, CDF_RANGE)
        share -= special.normal_cdf(low, special.normal_pdf(low))
    return share


@allocating
def _integrand(x: float, low: float, high: float, rho: float, sd: float) -> tuple[float, float]:
    """Return the logarithm of phi(x) P(low < Y < high | x), and its derivative in x."""
    log_p, at_low, at_high = log_normal_interval((low - rho * x) / sd, (high - rho * x) / sd)
    return log_p - 0.5 * x * x - LOG_ROOT_2PI, rho / sd * (at_low - at_high) - x


@allocating
def _in_logs(first: float, last: float, low: float, high: float, rho: float, sd: float) -> float:
    """Return log P(first < X < last, low < Y < high), by panels outwards from the mode in X."""
    start = clamp(0.0, first, last)
    # The logarithm's curvature is at least 1, so the mode is within one slope of any point.
    slope = _integrand(start, low, high, rho, sd)[1]
    left, right = max(start + min(slope, 0.0), first), min(start + max(slope, 0.0), last)
    for _ in range(200):
        mode = 0.5 * (left + right)
        top, slope = _integrand(mode, low, high, rho, sd)
        if not abs(slope) * (right - left) > 0.1:
            break
        left, right = (mode, right) if slope > 0 else (left, mode)
    total = 0.0
    for side, end in ((-1.0, first), (1.0, last)):
        x = mode
        for _ in range(400):
            value, slope = _integrand(x, low, high, rho, sd)
            if not (side * (end - x) > 0 and value > top - _DROP):
                break
            # A panel is short beside the cliffs where the mean of Y passes its limits.
            cliff = min(abs(low - rho * x), abs(high - rho * x))
            width = min(3.0, max(2.0 * sd, 0.5 * cliff) / (abs(rho) + 1e-300), side * (end - x))
            width = min(width, 12.0 / (abs(slope) + 1e-300))
            for r in range(32):
                node = x + side * 0.5 * width * (1.0 + _NODES[r])
                height = math.exp(_integrand(node, low, high, rho, sd)[0] - top)
                total += 0.5 * width * _WEIGHTS[r] * height
            x += side * width
    return top + math.log(total)


@routine
def _one_dimension(box: Rectangle) -> float:
    sd = math.sqrt(box.cov[0, 0])
    low, high = box.lower[0] / sd, box.upper[0] / sd
    log_p, at_low, at_high = log_normal_interval(low, high)
    box.d_lower[0], box.d_upper[0] = -at_low / sd, at_high / sd
    stretch = (low * at_low if at_low else 0.0) - (high * at_high if at_high else 0.0)
    box.d_cov[0, 0] = 0.5 * stretch / box.cov[0, 0]
    return log_p if log_p > -math.inf else -math.inf


@routine
def log_probability(box: Rectangle, rules: Rules, d: int) -> float:
    """Return log P(lower < X < upper) for X ~ N(0, cov), and fill in the box's derivatives.

    d is 1 or 2. An invalid covariance gives -inf.
    """
    if d == 1:
        return _one_dimension(box)
    low, high, scale = box.low, box.high, box.scale
    for k in range(2):
        scale[k] = math.sqrt(box.cov[k, k])
        low[k], high[k] = box.lower[k] / scale[k], box.upper[k] / scale[k]
    rho = box.cov[0, 1] / (scale[0] * scale[1])
    if not abs(rho) < 1.0 - 1e-15:
        return -math.inf
    sd, sign, share = math.sqrt((1.0 - rho) * (1.0 + rho)), math.copysign(1.0, rho), 0.0
    if abs(rho) < _STRONGEST:
        slot = _rule_for(rules, abs(rho))
        share = _between(low[0], high[0]) * _between(low[1], high[1])
        for corner in range(4):
            x, y = low[0] if corner & 1 else high[0], low[1] if corner & 2 else high[1]
            if abs(x) < CDF_RANGE and abs(y) < CDF_RANGE:
                part = sign * _excess(rules, slot, x, sign * y)
                share += -part if 0 < corner < 3 else part
    quick = share > _SMALLEST
    log_p = special.log(share) if quick else _in_logs(low[0], high[0], low[1], high[1], rho, sd)
    if not log_p > -math.inf:
        return -math.inf

    by_rho = 0.0
    for corner in range(4):
        x, y = low[0] if corner & 1 else high[0], low[1] if corner & 2 else high[1]
        power = -0.5 * (x * x + ((y - rho * x) / sd) ** 2) - log_p
        if power > -700.0:
            part = special.exp(min(power, 700.0)) / (2.0 * math.pi * sd)
            by_rho += -part if 0 < corner < 3 else part
    box.d_cov[0, 1] = box.d_cov[1, 0] = 0.5 * by_rho / (scale[0] * scale[1])
    for k in range(2):
        stretch = rho * by_rho
        for end in range(2):
            x, edge = high[k] if end else low[k], 0.0
            if quick and abs(x) < CDF_RANGE:
                rest = _between((low[1 - k] - rho * x) / sd, (high[1 - k] - rho * x) / sd)
                edge = special.normal_pdf(x) * rest / share
            elif not quick and abs(x) < math.inf:
                edge = math.exp(_integrand(x, low[1 - k], high[1 - k], rho, sd)[0] - log_p)
            edge = edge if end else -edge
            stretch += x * edge if edge else 0.0
            (box.d_upper if end else box.d_lower)[k] = edge / scale[k]
        box.d_cov[k, k] = -0.5 * stretch / box.cov[k, k]
    return log_p
