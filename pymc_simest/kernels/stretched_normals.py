"""Some units' draws from a normal whose tails are stretched, with their importance weights."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from pymc_simest.kernels import threads
from pymc_simest.kernels.jit import zeros
from pymc_simest.kernels.special import log, normal_quantile, tail_log
from pymc_simest.kernels.threads import view
from pymc_simest.kernels.uniforms import ANTITHETIC, fill_uniforms, padded


def _kernel(frame: np.ndarray) -> int:
    points, rule = view(frame, 0, np.int64, 2), view(frame, 1, np.int64, 1)
    first, stretch = view(frame, 2, np.int64, 1)[2], view(frame, 3, np.float64, 1)[0]
    draws, log_weights = view(frame, 4, np.float64, 3), view(frame, 5, np.float64, 2)
    quadrature = view(frame, 6, np.float64, 2)
    n_units, dimension, n = draws.shape[0], draws.shape[1], points.shape[1]
    uniform, weight, tail = zeros((dimension, padded(n))), zeros(padded(n)), zeros(n)
    while True:
        start = threads.claim(frame, 16)
        if start >= n_units:
            return 0
        for unit in range(start, min(start + 16, n_units)):
            for side in range(1 + rule[ANTITHETIC]):
                fill_uniforms(
                    uniform, weight, dimension, 0, n, points, rule, first + unit, side == 1
                )
                own = log_weights[unit, side * n :]
                for r in range(n):
                    quadrature[unit, side * n + r] = weight[r] + 1e-300
                    own[r] = log(weight[r] + 1e-300)
                for k in range(dimension):
                    u, x = uniform[k], draws[unit, k, side * n :]
                    for r in range(n):
                        tail[r] = tail_log(u[r])
                    for r in range(n):
                        normal = normal_quantile(u[r], tail[r])
                        excess = stretch * normal * normal
                        factor = math.sqrt(1.0 + excess)
                        x[r] = factor * normal
                        own[r] += log((1.0 + 2.0 * excess) / factor) - excess * normal * normal / 2


def _launcher(
    shape: np.ndarray, stretch: np.ndarray, points: np.ndarray, rule: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    n_units, dimension, count = shape[0], shape[1], points.shape[1] * (1 + rule[ANTITHETIC])
    draws, log_weights = zeros((n_units, dimension, count)), zeros((n_units, count))
    quadrature = zeros((n_units, count))
    arrays = (points, rule, shape, stretch, draws, log_weights, quadrature)
    address = threads.address_of("pymc_simest_stretched_normals")
    threads.launch(address, arrays, n_units, count * dimension // 4)
    return draws, log_weights, quadrature


@cache
def stretched_kernel() -> Callable[..., tuple[np.ndarray, ...]]:
    """Return the compiled function of ``[N, dimension, first unit]``, ``[a]``, points and rule.

    It gives x = e sqrt(1 + a e^2) for standard normals e, as (N, dimension, draws). The mean of
    h(x) times the weights, whose logarithms are (N, draws), is unbiased for a normal's E h.
    Last come the point set's own weights, which are a factor of those.
    """
    return threads.export("pymc_simest_stretched_normals", _kernel, _launcher)
