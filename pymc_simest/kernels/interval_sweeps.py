"""The latent normals of ordinal outcomes, each of which lies between two cutpoints.

``code`` (d, N) has the categories, and -1 in absent cells. Row j of ``edges`` has outcome j's
cutpoints, between -inf and inf. A *position* says where a latent value is relative to its edges: a
share of the way between two finite ones, or else its distance from the one that is finite.
"""

import math

import numpy as np

from pymc_simest.kernels import special
from pymc_simest.kernels.jit import routine
from pymc_simest.kernels.threads import cached
from pymc_simest.kernels.uniforms import mix, open_uniform

_FAR = 30.0  # beyond this limit a probability could underflow


@routine
def _limits(edges: np.ndarray, code: float) -> tuple[float, float]:
    if code < 0:
        return -math.inf, math.inf
    return edges[int(code)], edges[int(code) + 1]


@routine
def _origin_and_width(lower: float, upper: float) -> tuple[float, float]:
    """Return a and b such that a latent value is a + b times its position."""
    if lower > -math.inf:
        return lower, upper - lower if upper < math.inf else 1.0
    return upper if upper < math.inf else 0.0, 1.0


@cached
def sweep(
    residual: np.ndarray,
    mean: np.ndarray,
    code: np.ndarray,
    edges: np.ndarray,
    precision: np.ndarray,
    key: int,
) -> None:
    """Draw each row of ``residual`` (d, N) in turn, given the others, by inverting its CDF."""
    d, n_units = residual.shape
    spare = np.empty((6, n_units))
    centre, low, high, sign, z, log = spare[0], spare[1], spare[2], spare[3], spare[4], spare[5]
    for j in range(d):
        root, own = math.sqrt(precision[j, j]), mix(key, j)
        for n in range(n_units):
            centre[n] = 0.0
        for k in range(d):
            slope, other = -precision[j, k] / precision[j, j] * (k != j), residual[k]
            for n in range(n_units):
                centre[n] += slope * other[n]
        for n in range(n_units):  # the lower tail keeps its precision, so intervals are mirrored
            lower, upper = _limits(edges[j], code[j, n])
            lower, upper = (
                (lower - mean[j, n] - centre[n]) * root,
                (upper - mean[j, n] - centre[n]) * root,
            )
            sign[n] = -1.0 if lower > -upper else 1.0
            low[n], high[n] = (-upper, -lower) if sign[n] < 0 else (lower, upper)
        for n in range(n_units):
            a, b = special.clamp(low[n], -35.0, 35.0), special.clamp(high[n], -35.0, 35.0)
            below = special.normal_cdf(a, special.normal_pdf(a))
            z[n] = below + open_uniform(own, n) * (
                special.normal_cdf(b, special.normal_pdf(b)) - below
            )
        for n in range(n_units):
            log[n] = special.tail_log(z[n])
        for n in range(n_units):
            z[n] = special.normal_quantile(z[n], log[n])
        for n in range(n_units):
            if high[n] < -_FAR:
                log_p = special.log_normal_interval(low[n], high[n])[0]
                z[n] = special.truncated_normal(low[n], high[n], log_p, open_uniform(own, n))[0]
            residual[j, n] = centre[n] + sign[n] * special.clamp(z[n], low[n], high[n]) / root


@cached
def positions(latent: np.ndarray, code: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the latent values' positions."""
    out = np.empty(latent.shape)
    for j in range(len(latent)):
        for n in range(latent.shape[1]):
            lower, upper = _limits(edges[j], code[j, n])
            origin, width = _origin_and_width(lower, upper)
            out[j, n] = (latent[j, n] - origin) / width
    return out


@cached
def latents(position: np.ndarray, code: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the latent values at some positions."""
    out = np.empty(position.shape)
    for j in range(len(position)):
        for n in range(position.shape[1]):
            lower, upper = _limits(edges[j], code[j, n])
            origin, width = _origin_and_width(lower, upper)
            out[j, n] = origin + width * position[j, n]
    return out


@cached
def by_edges(
    by_latent: np.ndarray, position: np.ndarray, code: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    """Turn a gradient in the latent values into one in the edges, with the positions held."""
    out = np.zeros(edges.shape)
    for j in range(len(position)):
        for n in range(position.shape[1]):
            if code[j, n] >= 0:
                k = int(code[j, n])
                share = position[j, n] if edges[j, k + 1] < math.inf else 0.0
                share = share if edges[j, k] > -math.inf else 1.0
                out[j, k] += (1 - share) * by_latent[j, n]
                out[j, k + 1] += share * by_latent[j, n]
    return out
