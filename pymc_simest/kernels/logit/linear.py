"""The conditional logit with linear utilities: log-probabilities and scores in one pass.

Units run innermost, so the vector lanes are full however few the alternatives and terms are.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from pymc_simest.kernels import special, threads
from pymc_simest.kernels.jit import allocating, routine, select, zeros
from pymc_simest.kernels.threads import view

_MOST_LANES, _SCRATCH = 64, 2**15


@routine
def _to_lanes(values: np.ndarray, places: np.ndarray, lanes: np.ndarray) -> None:
    """Copy values to their places. Given strides, LLVM would emit scatters, which are slower."""
    for cell in range(len(values)):
        lanes[places[cell]] = values[cell]


@allocating
def _transposed_places(lanes: int, size: int, n_terms: int) -> np.ndarray:
    """Say where each cell of a (lanes, J, K) array lies in a (K, J, lanes) one."""
    places = np.zeros(lanes * size * n_terms, np.uint32)
    for cell in range(len(places)):
        row, k = divmod(cell, n_terms)
        places[cell] = (k * size + row % size) * lanes + row // size
    return places


@routine
def _less_chosen(
    values: np.ndarray, on_offer: np.ndarray, choice: np.ndarray, own: np.ndarray
) -> None:
    """Subtract the chosen alternative's from (J, lanes) values; those not on offer become 0."""
    for j in range(len(values)):
        for lane in range(len(choice)):
            own[lane] = select(choice[lane] == j, values[j, lane], own[lane])
    for j in range(len(values)):
        for lane in range(len(choice)):
            values[j, lane] = select(on_offer[j, lane] > 0.0, values[j, lane] - own[lane], 0.0)


@routine
def _to_shares(share: np.ndarray, n: int, loss: np.ndarray, total: np.ndarray) -> None:
    """Turn utility gaps, (J, lanes), into probabilities; ``loss`` gets minus a zero gap's log."""
    for lane in range(n):
        loss[lane], total[lane] = 0.0, 0.0
    for j in range(len(share)):
        for lane in range(n):
            loss[lane] = select(share[j, lane] > loss[lane], share[j, lane], loss[lane])
    for j in range(len(share)):
        for lane in range(n):
            gap = share[j, lane] - loss[lane]
            share[j, lane] = special.exp(select(gap > -700.0, gap, -700.0))
            total[lane] += share[j, lane]
    for lane in range(n):
        loss[lane] += special.log(total[lane])
        total[lane] = 1.0 / total[lane]
    for j in range(len(share)):
        for lane in range(n):
            share[j, lane] *= total[lane]


def _kernel(frame: int) -> int:
    choices, offered = view(frame, 0, np.float64, 1), view(frame, 1, np.bool_, 2)
    offset, x = view(frame, 2, np.float64, 2), view(frame, 3, np.float64, 3)
    beta, logp = view(frame, 4, np.float64, 2), view(frame, 5, np.float64, 1)
    scores = view(frame, 6, np.float64, 2)
    n_units, size, n_terms = x.shape
    lanes = max(min(_SCRATCH // (1 + size * n_terms), _MOST_LANES), 1)
    gaps = zeros((n_terms, size, lanes))
    share, on_offer = zeros((size, lanes)), zeros((size, lanes))
    check, loss, total = zeros(lanes), zeros(lanes), zeros(lanes)
    by_cell, by_term = _transposed_places(lanes, size, 1), _transposed_places(lanes, size, n_terms)
    while True:
        first = threads.claim(frame, lanes)
        if first >= n_units:
            return 0
        n = min(lanes, n_units - first)
        choice, result = choices[first : first + n], logp[first : first + n]
        _to_lanes(offered[first : first + n].ravel(), by_cell, on_offer.ravel())
        _to_lanes(x[first : first + n].ravel(), by_term, gaps.ravel())
        share[:] = 0.0
        _to_lanes(offset[first : first + n].ravel(), by_cell, share.ravel())
        _less_chosen(share, on_offer, choice, total)
        for k in range(n_terms):
            _less_chosen(gaps[k], on_offer, choice, total)
            for j in range(size):
                for lane in range(n):
                    share[j, lane] += gaps[k, j, lane] * beta[0, k]
        check[:] = 0.0  # it ends at 1 if the choice is on offer, and no utility is NaN or infinite
        for j in range(size):
            for lane in range(n):
                check[lane] += on_offer[j, lane] * (choice[lane] == j) + 0.0 * share[j, lane]
                share[j, lane] = select(on_offer[j, lane] > 0.0, share[j, lane], -math.inf)
        _to_shares(share, n, loss, total)
        for lane in range(n):
            result[lane] = select(check[lane] == 1.0, -loss[lane], -math.inf)
        for k in range(n_terms if scores.size else 0):
            for lane in range(n):
                total[lane] = 0.0
            for j in range(size):
                for lane in range(n):
                    total[lane] -= share[j, lane] * gaps[k, j, lane]
            result = scores[k, first : first + n]
            for lane in range(n):
                result[lane] = select(check[lane] == 1.0, total[lane], 0.0)


def _launcher(
    choice: np.ndarray,
    offered: np.ndarray,
    offset: np.ndarray,
    x: np.ndarray,
    beta: np.ndarray,
    gradient: int,
) -> tuple[np.ndarray, np.ndarray]:
    n_units, size, n_terms = x.shape
    if offered.shape != (n_units, size) or len(choice) != n_units or size == 0:
        raise ValueError("observed, mu and available differ in shape: update all of them.")
    if (offset.size and offset.shape != offered.shape) or beta.shape != (1, n_terms):
        raise ValueError("The terms of mu differ in shape from its offset or its coefficients.")
    logp, scores = zeros(n_units), zeros((n_terms, n_units if gradient else 0))
    arrays = choice, offered, offset, x, beta, logp, scores
    threads.launch(threads.address_of("pymc_simest_linear_logit"), arrays, n_units, size)
    return logp, scores.T


@cache
def linear_kernel() -> Callable[..., tuple[np.ndarray, ...]]:
    """Return the compiled function for utilities ``offset + x @ beta``.

    It takes C-contiguous arrays, and a flag for the scores. ``choice`` is (N,) codes as floats,
    ``offered`` is (N, J), ``offset`` is that or empty, ``x`` is (N, J, K), and ``beta`` is (1, K).
    An impossible choice or a utility that is not finite gives -inf.
    """
    return threads.export("pymc_simest_linear_logit", _kernel, _launcher)
