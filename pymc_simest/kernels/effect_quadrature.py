"""The probability of many normal intervals that share one normal effect, by quadrature.

The integrand is log-concave, but can be very skewed, as when all of a unit's outcomes are 0. So
Gauss-Legendre rules cover each side of its mode, out to where it has fallen by a fixed factor.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from numba import types

from pymc_simest.kernels import threads
from pymc_simest.kernels.jit import allocating, zeros
from pymc_simest.kernels.special import LOG_ROOT_2PI, log_normal_interval
from pymc_simest.kernels.threads import view

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_DROP = 25.0  # in the integrand's logarithm
_LEAST_SD = 1e-5  # keeps the derivative in the variance finite at 0
_MOST_STEPS = 200


@allocating
def _integrand(
    lower: np.ndarray, upper: np.ndarray, sd: float, effect: float, ratios: np.ndarray
) -> tuple[float, float, float]:
    """Return its logarithm at a standardised effect, the slope, and minus the second derivative.

    ``ratios`` gets each interval's densities at its two limits, over its probability.
    """
    value, slope, curvature = 0.0, 0.0, 0.0
    for t in range(len(lower)):
        low, high = lower[t] - sd * effect, upper[t] - sd * effect
        if low == -math.inf and high == math.inf:
            ratios[0, t] = ratios[1, t] = 0.0
            continue
        log_p, at_low, at_high = log_normal_interval(low, high)
        ratios[0, t], ratios[1, t] = at_low, at_high
        value += log_p
        slope += at_low - at_high
        curvature += (at_low - at_high) ** 2
        curvature += (high * at_high if at_high else 0.0) - (low * at_low if at_low else 0.0)
    return value - effect**2 / 2, sd * slope - effect, 1 + sd * sd * max(curvature, 0.0)


@allocating
def _mode(
    lower: np.ndarray, upper: np.ndarray, sd: float, ratios: np.ndarray
) -> tuple[float, float, float]:
    """Return the mode, and the logarithm and curvature there, by Newton's method in a bracket."""
    effect, left, right = 0.0, -math.inf, math.inf
    for _ in range(_MOST_STEPS):
        value, slope, curvature = _integrand(lower, upper, sd, effect, ratios)
        if not slope * slope > 1e-6 * curvature:
            break
        # The curvature is at least 1, so the mode is within one slope of here.
        left, right = max(left, effect + min(slope, 0.0)), min(right, effect + max(slope, 0.0))
        effect += slope / curvature
        if not left <= effect <= right:
            effect = (left + right) / 2
    return effect, value, curvature


@allocating
def _run(frame: types.CPointer) -> int:
    lower, upper = view(frame, 0, np.float64, 2), view(frame, 1, np.float64, 2)
    variance, logp = view(frame, 2, np.float64, 2), view(frame, 3, np.float64, 1)
    d_lower, d_upper = view(frame, 4, np.float64, 2), view(frame, 5, np.float64, 2)
    d_variance = view(frame, 6, np.float64, 2)
    (n_units, size), gradient = lower.shape, len(d_lower) > 0
    ratios = zeros((2, size))
    while True:
        unit = threads.claim(frame, 1)
        if unit >= n_units:
            return 0
        own, used = variance[unit if len(variance) > 1 else 0, 0], 0
        valid = 0 <= own < math.inf
        for t in range(size):
            valid &= lower[unit, t] < upper[unit, t]
            if lower[unit, t] > -math.inf or upper[unit, t] < math.inf:
                used = t + 1
        logp[unit] = 0.0 if valid else -math.inf
        if not (valid and used):
            continue
        low, high, sd = lower[unit, :used], upper[unit, :used], max(math.sqrt(own), _LEAST_SD)
        mode, peak, curvature = _mode(low, high, sd, ratios)
        if not abs(peak) < 1e13:  # rounding would hide the integrand's shape
            logp[unit] = -math.inf
            continue
        total, by_sd = 0.0, 0.0
        for side in (-1.0, 1.0):
            reach = math.sqrt(2 * _DROP / curvature)
            for _ in range(_MOST_STEPS):
                value, slope, _ = _integrand(low, high, sd, mode + side * reach, ratios)
                excess = peak - value - _DROP
                if not abs(excess) > 2:
                    break
                reach = min(reach + excess / (side * slope), math.sqrt(2 * _DROP))
            for k in range(len(_NODES)):
                effect = mode + side * reach * (1 + _NODES[k]) / 2
                value, slope, _ = _integrand(low, high, sd, effect, ratios)
                weight = _WEIGHTS[k] * reach / 2 * math.exp(value - peak)
                total += weight
                by_sd += weight * effect * (slope + effect) / sd
                for t in range(used if gradient else 0):
                    d_lower[unit, t] -= weight * ratios[0, t]
                    d_upper[unit, t] += weight * ratios[1, t]
        logp[unit] = peak + math.log(total) - LOG_ROOT_2PI
        if gradient:
            d_variance[unit, 0] = by_sd / (2 * sd * total)
            for t in range(used):
                d_lower[unit, t] /= total
                d_upper[unit, t] /= total


def _kernel(frame: types.CPointer) -> int:
    return _run(frame)


def _launcher(
    lower: np.ndarray, upper: np.ndarray, variance: np.ndarray, gradient: bool
) -> tuple[np.ndarray, ...]:
    n_units, size = lower.shape
    if upper.shape != lower.shape or len(variance) not in (1, n_units):
        raise ValueError("The data, the means and rho differ in shape: update all of them.")
    rows = n_units if gradient else 0
    d_lower, d_upper = zeros((rows, size)), zeros((rows, size))
    results = (zeros(n_units), d_lower, d_upper, zeros((rows, 1)))
    arrays = (lower, upper, variance, results[0], d_lower, d_upper, results[3])
    threads.launch(threads.address_of("pymc_simest_effect"), arrays, n_units, 400 * size)
    return results


@cache
def effect_kernel() -> Callable[..., tuple[np.ndarray, ...]]:
    """Return the compiled function for log P(lower < u + e < upper), where e ~ N(0, I).

    Arguments: ``lower`` and ``upper`` (N, T), which may be infinite; the ``variance`` of the normal
    effect u, (1 or N, 1); ``gradient``. Results: each log-probability, and its derivatives in the
    three arrays, which have no rows without ``gradient``.
    """
    return threads.export("pymc_simest_effect", _kernel, _launcher)
