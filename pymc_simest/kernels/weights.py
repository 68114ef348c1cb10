"""Means under importance weights, gathered block by block relative to the largest so far."""

import numpy as np

from pymc_simest.kernels import special
from pymc_simest.kernels.jit import reduction, routine, select

VALUE, GRADIENT, MOMENTS = range(3)
"""What a kernel with latent draws can be asked for."""


@routine
def scale(sums: np.ndarray, factor: float) -> None:
    """Multiply a matrix by ``factor``; 0 clears it whatever it held."""
    for row in range(sums.shape[0]):
        for column in range(sums.shape[1]):
            sums[row, column] = select(factor == 0.0, 0.0, sums[row, column] * factor)


@routine
def _exponentiate(x: np.ndarray, size: int, top: float) -> None:
    for r in range(size):
        gap = x[r] - top
        x[r] = select(gap < -300.0, 0.0, special.exp(special.clamp(gap, -300.0, 700.0)))


@reduction
def weigh(weight: np.ndarray, log_weight: np.ndarray, size: int, top: float) -> tuple[float, float]:
    """Multiply quadrature weights by the ratios exp(log_weight - top), which replace the logs.

    Return the quadrature sums of the ratios and of their squares.
    """
    _exponentiate(log_weight, size, top)
    total, squares = 0.0, 0.0
    for r in range(size):
        weight[r] *= log_weight[r]
        total += weight[r]
        squares += weight[r] * log_weight[r]
    return total, squares
