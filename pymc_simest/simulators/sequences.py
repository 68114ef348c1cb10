"""Point sets on the unit cube. The kernels randomise them afresh for each unit."""

from functools import lru_cache

import numpy as np
from scipy.stats import qmc

from pymc_simest.kernels import uniforms

SEQUENCES = {
    "lattice": uniforms.LATTICE,
    "sobol": uniforms.SOBOL,
    "halton": uniforms.HALTON,
    "random": uniforms.RANDOM,
}

_MOST_CANDIDATES = 256


def lattice_vector(n: int, dimension: int) -> np.ndarray:
    """Build a rank-1 lattice's generating vector, one component at a time.

    Each component minimises the worst-case error for periodic integrands with one
    derivative, given the earlier ones. Early coordinates weigh most, as they do in GHK.
    """
    index = np.arange(n)
    kernel = 2 * np.pi**2 * ((index / n) ** 2 - index / n + 1 / 6)
    half = index[1 : n // 2 + 1]
    coprime = half[np.gcd(half, n) == 1]
    vector, product = np.ones(dimension, np.int64), np.ones(n)
    for k in range(dimension):
        if k and len(coprime):
            candidates = coprime
            if len(coprime) > _MOST_CANDIDATES:
                spread = (np.arange(_MOST_CANDIDATES) + k * _MOST_CANDIDATES) * 0.6180339887498949
                candidates = coprime[(spread % 1 * len(coprime)).astype(int)]
            errors = np.array([kernel[index * z % n] @ product for z in candidates]) / n
            # Ties are exact in theory, and rounding must not break them differently by machine.
            vector[k] = candidates[np.argmax(errors <= errors.min() + 1e-13)]
        product *= 1 + max(0.5**k, 0.2 / (k + 1)) * kernel[index * vector[k] % n]
    return vector


@lru_cache(maxsize=32)
def point_set(sequence: str, n: int, dimension: int) -> np.ndarray:
    """Return ``n`` points as a (dimension, n) array of integers out of 2^52."""
    if sequence == "lattice":
        points = np.outer(lattice_vector(n, dimension), np.arange(n)) % n / n
    elif sequence == "sobol":
        points = qmc.Sobol(dimension, scramble=False).random(n).T
    elif sequence == "halton":
        points = qmc.Halton(dimension, scramble=False).random(n).T
    else:  # pseudo-random draws come from the seed alone
        points = np.zeros((dimension, n))
    return np.ascontiguousarray(points * 2.0**uniforms.POINT_BITS, dtype=np.int64)
