"""Logit probabilities and their derivatives, as weighted sums over given draws of coefficients."""

import math

import numpy as np

from pymc_simest.kernels import special
from pymc_simest.kernels.jit import select, zeros
from pymc_simest.kernels.store import cached
from pymc_simest.kernels.vectors import WIDTH, lane_sum, load, repeated, store


@cached
def add_shares(
    terms: np.ndarray,
    filled: np.ndarray,
    factors: np.ndarray,
    weights: np.ndarray,
    group: np.ndarray,
    mean: np.ndarray,
    jacobian: np.ndarray,
) -> None:
    """Add to each cell's ``mean`` (C, S), and to its ``jacobian`` (C, S, S, K) if that has rows.

    A utility is the inner product of ``terms`` (C, S, K) and a draw of ``factors`` (G, K, R), whose
    ``weights`` are (G, R). A cell takes the draws of its ``group``. R is a multiple of ``WIDTH``.
    """
    (n_cells, size, n_terms), n = terms.shape, weights.shape[1]
    shares, pair = zeros((size, n)), zeros((1, n))
    for cell in range(n_cells):
        own, draws = terms[cell], factors[group[cell]]
        for r in range(0, n, WIDTH):
            top, total = repeated(-math.inf), repeated(0.0)
            for j in range(size):
                utility = repeated(0.0 if filled[cell, j] else -math.inf)
                for k in range(n_terms):
                    utility += own[j, k] * load(draws, k, r)
                store(shares, j, r, utility)
                top = select(utility > top, utility, top)
            for j in range(size):
                gap = load(shares, j, r) - top
                # Adding 0 times the gap keeps a NaN, which the exponential would lose.
                odds = special.exp(special.clamp(gap, -700.0, 0.0)) + 0.0 * gap
                odds = select(gap < -700.0, 0.0, odds)
                store(shares, j, r, odds)
                total += odds
            total = 1.0 / total
            for j in range(size):
                store(shares, j, r, load(shares, j, r) * total)
        for j in range(size):
            total = repeated(0.0)
            for r in range(0, n, WIDTH):
                total += load(shares, j, r) * load(weights, group[cell], r)
            mean[cell, j] += lane_sum(total)
            # A rival's utility takes p_j p_i from p_j, and its own gives it the sum of those.
            for i in range(j if len(jacobian) else 0):
                for r in range(0, n, WIDTH):
                    both = load(shares, j, r) * load(shares, i, r)
                    store(pair, 0, r, both * load(weights, group[cell], r))
                for k in range(n_terms):
                    total = repeated(0.0)
                    for r in range(0, n, WIDTH):
                        total += load(pair, 0, r) * load(draws, k, r)
                    slope = lane_sum(total)
                    jacobian[cell, j, i, k] -= slope
                    jacobian[cell, i, j, k] -= slope
                    jacobian[cell, j, j, k] += slope
                    jacobian[cell, i, i, k] += slope
