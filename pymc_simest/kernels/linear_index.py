"""Products with a design that is stored as its non-zero rows.

Row m of ``values`` (M, N) holds what feature ``feature[m]`` adds to latent variable
``target[m]`` in each of N units.
"""

import numpy as np

from pymc_simest.kernels.jit import reduction
from pymc_simest.kernels.store import cached


@reduction
def dot(a: np.ndarray, b: np.ndarray) -> float:
    """Return the inner product of two vectors; the second may be longer."""
    total = 0.0
    for n in range(len(a)):
        total += a[n] * b[n]
    return total


@cached
def push(
    values: np.ndarray, target: np.ndarray, feature: np.ndarray, f: np.ndarray, out: np.ndarray
) -> None:
    """Add the design times ``f`` to ``out`` (d, N)."""
    for m in range(len(values)):
        row, x, weight = out[target[m]], values[m], f[feature[m]]
        for n in range(len(x)):
            row[n] += weight * x[n]


@cached
def pull(
    values: np.ndarray, target: np.ndarray, feature: np.ndarray, g: np.ndarray, out: np.ndarray
) -> None:
    """Add the transposed design times ``g`` (d, N) to ``out``."""
    for m in range(len(values)):
        out[feature[m]] += dot(values[m], g[target[m]])


@cached
def weigh_products(
    products: np.ndarray,
    target: np.ndarray,
    feature: np.ndarray,
    precision: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the sum over units of X' precision X to ``out``, given the rows' inner products."""
    for a in range(len(target)):
        for b in range(len(target)):
            out[feature[a], feature[b]] += precision[target[a], target[b]] * products[a, b]
