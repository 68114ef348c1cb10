"""The latent normals of ordinal outcomes, each of which lies between two cutpoints.

``code`` (d, N) has the categories, and -1 in absent cells. Row j of ``edges`` has outcome j's
cutpoints, between -inf and inf. A *position* says where a latent value is relative to its edges: a
share of the way between two finite ones, or else its distance from the one that is finite.
"""

import math

import numpy as np

from pymc_simest.kernels.jit import routine, zeros
from pymc_simest.kernels.store import cached
from pymc_simest.kernels.truncated import normal_between
from pymc_simest.kernels.uniforms import mix, padded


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
    lower: np.ndarray,
    upper: np.ndarray,
    precision: np.ndarray,
    key: int,
) -> None:
    """Draw each row of ``residual`` (d, N) in turn, given the others and the latents' limits."""
    d, n_units = residual.shape
    spare = zeros((6, padded(n_units)))
    centre, low, high, z = spare[0], spare[1], spare[2], spare[3]
    for j in range(d):
        root, n_free = math.sqrt(precision[j, j]), 0
        for n in range(n_units):
            centre[n] = 0.0
            n_free += lower[j, n] < upper[j, n]
        if not n_free:
            continue
        for k in range(d):
            slope, other = -precision[j, k] / precision[j, j] * (k != j), residual[k]
            for n in range(n_units):
                centre[n] += slope * other[n]
        for n in range(n_units):
            low[n] = (lower[j, n] - mean[j, n] - centre[n]) * root
            high[n] = (upper[j, n] - mean[j, n] - centre[n]) * root
        normal_between(z, low, high, n_units, mix(key, j), spare[4:])
        for n in range(n_units):
            residual[j, n] = centre[n] + z[n] / root


@cached
def positions(latent: np.ndarray, code: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the latent values' positions."""
    out = zeros(latent.shape)
    for j in range(len(latent)):
        for n in range(latent.shape[1]):
            lower, upper = _limits(edges[j], code[j, n])
            origin, width = _origin_and_width(lower, upper)
            out[j, n] = (latent[j, n] - origin) / width
    return out


@cached
def latents(position: np.ndarray, code: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the latent values at some positions."""
    out = zeros(position.shape)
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
    out = zeros(edges.shape)
    for j in range(len(position)):
        for n in range(position.shape[1]):
            if code[j, n] >= 0:
                k = int(code[j, n])
                share = position[j, n] if edges[j, k + 1] < math.inf else 0.0
                share = share if edges[j, k] > -math.inf else 1.0
                out[j, k] += (1 - share) * by_latent[j, n]
                out[j, k + 1] += share * by_latent[j, n]
    return out
