"""Exact draws of standard normals within given limits, however far out those are."""

import math

import numpy as np

from pymc_simest.kernels import special
from pymc_simest.kernels.jit import routine, select
from pymc_simest.kernels.special import CDF_RANGE
from pymc_simest.kernels.uniforms import mix, open_uniform, open_uniforms
from pymc_simest.kernels.vectors import WIDTH, load_from, store_in

_FAR = -30.0  # below this limit a uniform times the CDF could underflow


@routine
def _fill_normals(z: np.ndarray, size: int, key: int) -> None:
    """Overwrite ``z[:size]`` by Box and Muller's method. It needs room for pairs of vectors."""
    for n in range(0, size, 2 * WIDTH):
        store_in(z, n, math.sqrt(-2.0 * special.log(open_uniforms(key, n))))
    for n in range(0, size, 2 * WIDTH):
        radius, half = load_from(z, n), open_uniforms(key, n + WIDTH) - 0.5
        sine, cosine = special.sin_pi(half), special.sin_pi(0.5 - abs(half))  # of half the angle
        store_in(z, n, radius * (2.0 * sine * cosine))
        store_in(z, n + WIDTH, radius * ((cosine - sine) * (cosine + sine)))


@routine
def _fill_cdf(p: np.ndarray, x: np.ndarray, size: int) -> None:
    """Overwrite ``p[:size]`` with the normal CDF at ``x``, brought within its range."""
    for n in range(0, size, WIDTH):
        store_in(p, n, special.normal_pdf(special.clamp(load_from(x, n), -CDF_RANGE, CDF_RANGE)))
    for n in range(0, size, WIDTH):
        within = special.clamp(load_from(x, n), -CDF_RANGE, CDF_RANGE)
        store_in(p, n, special.normal_cdf(within, load_from(p, n)))


@routine
def _to_quantiles(z: np.ndarray, spare: np.ndarray, size: int) -> None:
    """Turn the probabilities in ``z[:size]`` into their normal quantiles."""
    for n in range(0, size, WIDTH):
        store_in(spare, n, special.tail_log(load_from(z, n)))
    for n in range(0, size, WIDTH):
        store_in(z, n, special.normal_quantile(load_from(z, n), load_from(spare, n)))


@routine
def _invert(z: np.ndarray, limit: np.ndarray, spare: np.ndarray, size: int, key: int) -> None:
    """Overwrite ``z[:size]`` with the truncated normals' quantiles at the uniforms of ``key``."""
    _fill_cdf(z, limit, size)
    for n in range(0, size, WIDTH):
        store_in(z, n, load_from(z, n) * open_uniforms(key, n))
    _to_quantiles(z, spare, size)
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
    multiple of 32.
    """
    count = np.uint64(0)
    _fill_normals(z, size, mix(key, -2))
    for n in range(size):
        again[count] = n
        count += np.uint64(not z[n] < limit[n])
    missed, quantile = spare[0], spare[1]
    for k in range(count):
        missed[k] = limit[again[k]]
    _invert(quantile, missed, spare[2], np.int64(count), mix(key, -3))
    for k in range(count):
        z[again[k]] = min(quantile[k], missed[k])


@routine
def normal_between(
    z: np.ndarray, low: np.ndarray, high: np.ndarray, size: int, key: int, spare: np.ndarray
) -> None:
    """Overwrite ``z[:size]`` with standard normals between limits, by inverting their CDF.

    The limits are spent, and ``spare`` (2, n) is scratch. All arrays need room for whole vectors.
    Equal limits give that value.
    """
    sign, log = spare[0], spare[1]
    for n in range(0, size, WIDTH):  # the lower tail keeps its precision, so intervals are mirrored
        lower, upper = load_from(low, n), load_from(high, n)
        mirrored = lower > -upper
        store_in(sign, n, select(mirrored, -1.0, 1.0))
        store_in(low, n, select(mirrored, -upper, lower))
        store_in(high, n, select(mirrored, -lower, upper))
    _fill_cdf(log, low, size)
    _fill_cdf(z, high, size)
    for n in range(0, size, WIDTH):
        below = load_from(log, n)
        store_in(z, n, below + open_uniforms(key, n) * (load_from(z, n) - below))
    _to_quantiles(z, log, size)
    for n in range(size):
        if high[n] < _FAR and low[n] < high[n]:
            log_p = special.log_normal_interval(low[n], high[n])[0]
            z[n] = special.truncated_normal(low[n], high[n], log_p, open_uniform(key, n))[0]
    for n in range(0, size, WIDTH):
        within = special.clamp(load_from(z, n), load_from(low, n), load_from(high, n))
        store_in(z, n, load_from(sign, n) * within)
