"""Every unit's uniforms as one array, for likelihoods that are written in PyTensor."""

from functools import cache
from typing import Any

import numpy as np

from pymc_simest.kernels import threads
from pymc_simest.kernels.jit import zeros
from pymc_simest.kernels.threads import view
from pymc_simest.kernels.uniforms import ANTITHETIC, fill_uniforms, padded


def _kernel(frame: Any) -> int:
    points, rule = view(frame, 0, np.int64, 2), view(frame, 1, np.int64, 1)
    uniforms, weights = view(frame, 2, np.float64, 3), view(frame, 3, np.float64, 2)
    n_units, dimension, n = uniforms.shape[1], uniforms.shape[2], points.shape[1]
    uniform, weight = zeros((dimension, padded(n))), zeros(padded(n))
    while True:
        start = threads.claim(frame, 16)
        if start >= n_units:
            return 0
        for unit in range(start, min(start + 16, n_units)):
            for side in range(1 + rule[ANTITHETIC]):
                fill_uniforms(uniform, weight, dimension, 0, n, points, rule, unit, side == 1)
                for r in range(n):
                    weights[side * n + r, unit] = weight[r]
                    for k in range(dimension):
                        uniforms[side * n + r, unit, k] = uniform[k, r]


def _launcher(
    shape: np.ndarray, points: np.ndarray, rule: np.ndarray, unused: int
) -> tuple[np.ndarray, np.ndarray]:
    n_units, dimension, draws = shape[0], shape[1], points.shape[1] * (1 + rule[ANTITHETIC])
    uniforms, weights = zeros((draws, n_units, dimension)), zeros((draws, n_units))
    arrays = (points, rule, uniforms, weights)
    threads.launch(threads.address_of("pymc_simest_sheet"), arrays, n_units, draws * dimension // 4)
    return uniforms, weights


@cache
def uniform_kernel() -> Any:
    """Return the compiled function of ``[N, dimension]``, ``points``, ``rule`` and any integer.

    It gives uniforms (draws, N, dimension), and their quadrature weights (draws, N).
    """
    return threads.export("pymc_simest_sheet", _kernel, _launcher)
