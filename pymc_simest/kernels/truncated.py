"""Exact draws of standard normals within given limits, however far out those are."""

import math

import numpy as np

from pymc_simest.kernels import special
from pymc_simest.kernels.jit import routine, select
from pymc_simest.kernels.special import CDF_RANGE
from pymc_simest.kernels.uniforms import mix, open_uniform

_FAR = -30.0  # below this limit a uniform times the CDF could underflow
_LAYERS = 256
_TAIL = 3.6541528853610088  # where the lowest layer must end for the highest to close at 0


def _layer_widths() -> np.ndarray:
    """Cover exp(-x^2 / 2) with layers of equal area; the lowest stands in for the tail too."""
    height = math.exp(-(_TAIL**2) / 2)
    area = _TAIL * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    widths = [area / height, _TAIL]
    while len(widths) < _LAYERS:
        height += area / widths[-1]
        widths.append(math.sqrt(-2 * math.log(height)))
    return np.array([*widths, 0.0])


_WIDTHS = _layer_widths()
_HEIGHTS = np.exp(-(_WIDTHS**2) / 2)
_LOG_TAIL = math.log(math.erfc(_TAIL / math.sqrt(2)) / 2)


@routine
def _try_normal(bits: int) -> float:
    """Make one try of Marsaglia's ziggurat: return a standard normal, or inf if it failed."""
    layer = np.uint64(bits & (_LAYERS - 1))
    x = (bits >> 10) * 2.0**-53 * _WIDTHS[layer]
    if abs(x) < _WIDTHS[layer + np.uint64(1)]:
        return x
    u = open_uniform(bits, 0)
    if layer == 0:
        return math.copysign(special.log_normal_quantile(_LOG_TAIL + math.log(u)), x)
    low, high = _HEIGHTS[layer], _HEIGHTS[layer + np.uint64(1)]
    return x if low + u * (high - low) < special.exp(-0.5 * x * x) else math.inf


@routine
def _invert(z: np.ndarray, limit: np.ndarray, spare: np.ndarray, size: int, key: int) -> None:
    """Overwrite ``z[:size]`` with the truncated normals' quantiles at the uniforms of ``key``."""
    lanes = (size + 7) & -8  # whole vectors are quicker than a scalar remainder
    for n in range(lanes):
        z[n] = open_uniform(key, n)
    for n in range(lanes):
        spare[n] = special.normal_pdf(special.clamp(limit[n], _FAR, -_FAR))
    for n in range(lanes):
        z[n] *= special.normal_cdf(special.clamp(limit[n], _FAR, -_FAR), spare[n])
    for n in range(lanes):
        spare[n] = special.tail_log(z[n])
    for n in range(lanes):
        z[n] = special.normal_quantile(z[n], spare[n])
    for n in range(size):
        if limit[n] < _FAR:
            log_p = special.log_normal_cdf(limit[n])[0]
            z[n] = special.log_normal_quantile(log_p + math.log(open_uniform(key, n)))


@routine
def normal_below(
    z: np.ndarray, limit: np.ndarray, size: int, key: int, spare: np.ndarray, again: np.ndarray
) -> None:
    """Overwrite ``z[:size]`` with standard normals that are at most ``limit``.

    Most limits in a sweep are mild, so a plain normal is tried first, and only those that miss
    are drawn by inversion. ``spare`` (3, n) and ``again`` (n,) are scratch, with n >= size a
    multiple of 8.
    """
    count = np.uint64(0)
    for n in range(size):
        z[n] = _try_normal(mix(key, n))
        again[count] = n
        count += np.uint64(not z[n] < limit[n])
    missed, quantile = spare[0], spare[1]
    for k in range(count):
        missed[k] = limit[again[k]]
    _invert(quantile, missed, spare[2], np.int64(count), mix(key, size))
    for k in range(count):
        z[again[k]] = min(quantile[k], missed[k])


@routine
def normal_between(
    z: np.ndarray, low: np.ndarray, high: np.ndarray, size: int, key: int, spare: np.ndarray
) -> None:
    """Overwrite ``z[:size]`` with standard normals between limits, by inverting their CDF.

    The limits are spent, and ``spare`` (2, n) is scratch. Equal limits give that value.
    """
    sign, log = spare[0], spare[1]
    for n in range(size):  # the lower tail keeps its precision, so intervals are mirrored
        mirrored, lower, upper = low[n] > -high[n], low[n], high[n]
        sign[n] = select(mirrored, -1.0, 1.0)
        low[n], high[n] = select(mirrored, -upper, lower), select(mirrored, -lower, upper)
    for n in range(size):
        limit = special.clamp(low[n], -CDF_RANGE, CDF_RANGE)
        log[n] = special.normal_cdf(limit, special.normal_pdf(limit))
    for n in range(size):
        limit = special.clamp(high[n], -CDF_RANGE, CDF_RANGE)
        z[n] = special.normal_cdf(limit, special.normal_pdf(limit))
    for n in range(size):
        z[n] = log[n] + open_uniform(key, n) * (z[n] - log[n])
    for n in range(size):
        log[n] = special.tail_log(z[n])
    for n in range(size):
        z[n] = special.normal_quantile(z[n], log[n])
    for n in range(size):
        if low[n] < high[n] < _FAR:
            log_p = special.log_normal_interval(low[n], high[n])[0]
            z[n] = special.truncated_normal(low[n], high[n], log_p, open_uniform(key, n))[0]
    for n in range(size):
        z[n] = sign[n] * special.clamp(z[n], low[n], high[n])
