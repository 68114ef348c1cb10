"""The probability of a ranking of normal utilities, by GHK.

Some alternatives form a *chain*: those that are not tied, and the worst of any tie that is followed
by another tie. Every other alternative then lies above, below or between neighbours in that chain,
which makes one smooth integral. The probability adds these up over who is the worst of each tie.
"""

import math
from collections import namedtuple
from collections.abc import Callable
from functools import cache

import numpy as np
from numba import types

from pymc_simest.kernels import ghk, rectangle, threads
from pymc_simest.kernels.jit import allocating, integers, routine, zeros
from pymc_simest.kernels.rectangle import TILT_GRID, Rectangle
from pymc_simest.kernels.special import log_normal_interval
from pymc_simest.kernels.threads import view
from pymc_simest.kernels.uniforms import ADAPTIVE

Ranking = namedtuple("Ranking", "by_rank starts chain link worse better under level")
"""One unit's scratch space. Tie g holds ``by_rank[starts[g]:starts[g + 1]]``, the best tie first.

``chain`` has each tie's member of the chain or -1, and ``link`` the variable that puts it below the
one before. Variable k is utility ``worse[k]`` less utility ``better[k]``. It must be negative, and
above the variable ``under[k]`` unless that is -1.
"""


@allocating
def _new_ranking(size: int) -> Ranking:
    v = integers((7, size + 1))
    return Ranking(v[0], v[1], v[2], v[3], v[4], v[5], v[6], zeros(size))


@routine
def _find_ties(own: Ranking, ranks: np.ndarray, offered: np.ndarray) -> int:
    """Sort the alternatives on offer, and count their ties. Any rank but a positive one is last."""
    count = 0
    for j in range(len(ranks)):
        if offered[j]:
            level, place = ranks[j] if ranks[j] > 0 else math.inf, count
            while place and own.level[place - 1] > level:
                own.level[place], own.by_rank[place] = own.level[place - 1], own.by_rank[place - 1]
                place -= 1
            own.level[place], own.by_rank[place], count = level, j, count + 1
    n_ties = 0
    for place in range(count):
        if place == 0 or own.level[place] > own.level[place - 1]:
            own.starts[n_ties], n_ties = place, n_ties + 1
    own.starts[n_ties] = count
    return n_ties


@routine
def _pick_chain(own: Ranking, n_ties: int, event: int) -> bool:
    """Fill ``chain`` for the event of some number; say whether there are so many."""
    for g in range(n_ties):
        count, own.chain[g] = own.starts[g + 1] - own.starts[g], -1
        if count == 1 or (g + 1 < n_ties and own.starts[g + 2] - own.starts[g + 1] > 1):
            own.chain[g], event = own.by_rank[own.starts[g] + event % count], event // count
    return event == 0


@routine
def _list_variables(own: Ranking, n_ties: int) -> int:
    """List the variables with one limit, and then those with two; count the first kind."""
    first, last, above = 0, own.starts[n_ties] - 2, -1
    for g in range(n_ties):
        if own.chain[g] >= 0:
            if above >= 0:
                own.worse[first], own.better[first], own.under[first] = own.chain[g], above, -1
                own.link[g], first = first, first + 1
            above = own.chain[g]
    above = -1
    for g in range(n_ties):
        next_ = g if own.chain[g] >= 0 else g + 1  # the tie of the chain's member below these
        for place in range(own.starts[g], own.starts[g + 1]):
            j = own.by_rank[place]
            if j == own.chain[g]:
                continue
            if above >= 0 and next_ < n_ties:
                own.worse[last], own.better[last], own.under[last] = j, above, own.link[next_]
                last -= 1
            else:
                pair = (j, above) if above >= 0 else (own.chain[next_], j)
                own.worse[first], own.better[first], own.under[first] = pair[0], pair[1], -1
                first += 1
        above = own.chain[g] if own.chain[g] >= 0 else above
    return first


@routine
def _set_event(box: Rectangle, own: Ranking, mu: np.ndarray, cov: np.ndarray, d: int) -> None:
    for k in range(d):
        a, b, under = own.worse[k], own.better[k], own.under[k]
        box.upper[k] = mu[b] - mu[a]
        box.lower[k] = -math.inf if under < 0 else box.upper[k] - box.upper[under]
        for m in range(k + 1):
            i, j = own.worse[m], own.better[m]
            box.cov[k, m] = box.cov[m, k] = cov[a, i] - cov[a, j] - cov[b, i] + cov[b, j]


@routine
def _tilt_for_ties(box: Rectangle, d: int, n_between: int) -> None:
    """Tilt the draws to leave room for the variables that must lie between others.

    Each step's tilt should be the slope in its draw of the later steps' log-probabilities, at the
    draws' means (Botev 2017). A damped iteration comes near enough, and any tilt is unbiased.
    """
    z, slope, factor = box.vectors[0], box.vectors[1], box.factor
    for _ in range(4 + n_between):
        for k in range(d):
            step, shift, floor, slope[k] = box.floor[k], box.tilt[k], 0.0, 0.0
            ratio = box.scale[step] / box.scale[k]
            for j in range(k):
                shift += factor[k, j] * z[j]
                floor += ratio * factor[step, j] * z[j] if j <= step else 0.0
            _, at_low, at_high = log_normal_interval(
                box.low[k] + floor - shift, box.high[k] - shift
            )
            z[k] = box.tilt[k] + at_low - at_high
            for j in range(k):
                slope[j] += factor[k, j] * (at_low - at_high)
                slope[j] -= ratio * factor[step, j] * at_low if j <= step else 0.0
        for k in range(d):
            box.tilt[k] += (slope[k] - box.tilt[k]) / (1.0 + n_between)
    for k in range(d):
        tilt = TILT_GRID * np.rint(box.tilt[k] / TILT_GRID)
        box.tilt[k] = tilt if abs(tilt) < 1e3 else 0.0


@routine
def _add_gradient(
    box: Rectangle, own: Ranking, d: int, weight: float, d_mu: np.ndarray, d_cov: np.ndarray
) -> None:
    for k in range(d):
        a, b, under = own.worse[k], own.better[k], own.under[k]
        by_lower = weight * box.d_lower[k] if under >= 0 else 0.0
        d_mu[b] += weight * box.d_upper[k] + by_lower
        d_mu[a] -= weight * box.d_upper[k] + by_lower
        if under >= 0:
            d_mu[own.better[under]] -= by_lower
            d_mu[own.worse[under]] += by_lower
        for m in range(d):
            i, j, part = own.worse[m], own.better[m], weight * box.d_cov[k, m]
            d_cov[a, i] += part
            d_cov[a, j] -= part
            d_cov[b, i] -= part
            d_cov[b, j] += part


@routine
def _rescale(d_mu: np.ndarray, d_cov: np.ndarray, factor: float) -> None:
    for i in range(len(d_mu)):
        d_mu[i] *= factor
        for j in range(len(d_mu)):
            d_cov[i, j] *= factor


@allocating
def _run(frame: types.CPointer) -> int:
    ranks, offered = view(frame, 0, np.float64, 2), view(frame, 1, np.bool_, 2)
    mu, cov = view(frame, 2, np.float64, 2), view(frame, 3, np.float64, 3)
    anchor_mu, anchor_cov = view(frame, 4, np.float64, 2), view(frame, 5, np.float64, 3)
    points, rule = view(frame, 6, np.int64, 2), view(frame, 7, np.int64, 1)
    logp, d_mu = view(frame, 8, np.float64, 1), view(frame, 9, np.float64, 2)
    d_cov, (n_units, size) = view(frame, 10, np.float64, 3), mu.shape
    own, box, lanes = _new_ranking(size), rectangle.new_rectangle(size), ghk.new_lanes(size)
    batch, gradient = 1 + 8192 // (size * points.shape[1]), len(d_mu) > 0
    while True:
        start = threads.claim(frame, batch)
        if start >= n_units:
            return 0
        for unit in range(start, min(start + batch, n_units)):
            n_ties = _find_ties(own, ranks[unit], offered[min(unit, len(offered) - 1)])
            d, event, total = own.starts[n_ties] - 1, 0, -math.inf if n_ties > 1 else 0.0
            while n_ties > 1 and _pick_chain(own, n_ties, event):
                n_plain, event = _list_variables(own, n_ties), event + 1
                _set_event(box, own, anchor_mu[unit], anchor_cov[min(unit, len(cov) - 1)], d)
                rectangle.plan(box, n_plain, rule[ADAPTIVE] != 0)
                for k in range(d):
                    box.floor[k] = -1
                    if k >= n_plain:
                        box.order[k], box.tilt[k] = k, 0.0
                        for step in range(n_plain):
                            box.floor[k] = step if box.order[step] == own.under[k] else box.floor[k]
                if rule[ADAPTIVE] and d > n_plain and rectangle.factorise(box, d):
                    _tilt_for_ties(box, d, d - n_plain)
                _set_event(box, own, mu[unit], cov[min(unit, len(cov) - 1)], d)
                part = ghk.log_probability(box, lanes, d, points, rule, unit, gradient)
                if not part > -math.inf:
                    continue
                before, total = total, max(total, part) + math.log1p(math.exp(-abs(total - part)))
                if gradient:
                    _rescale(d_mu[unit], d_cov[unit], math.exp(before - total))
                    _add_gradient(box, own, d, math.exp(part - total), d_mu[unit], d_cov[unit])
            logp[unit] = total


def _kernel(frame: types.CPointer) -> int:
    return _run(frame)


def _launcher(*inputs: np.ndarray) -> tuple[np.ndarray, ...]:
    ranks, offered, mu, cov, anchor_mu, anchor_cov, points, _, gradient = inputs
    n_units, size = mu.shape
    if not ranks.shape == mu.shape == anchor_mu.shape or offered.shape[1] != size:
        raise ValueError("observed, mu and available differ in shape: update all of them.")
    if cov.shape[1:] != (size, size) or anchor_cov.shape != cov.shape:
        raise ValueError("cov must be (J, J) or (N, J, J), where the utilities are (N, J).")
    if len(offered) not in (1, n_units) or len(cov) not in (1, n_units):
        raise ValueError("observed, cov and available differ in their rows: update all of them.")
    rows = n_units if gradient else 0
    results = zeros(n_units), zeros((rows, size)), zeros((rows, size, size))
    kernel = threads.address_of("pymc_simest_ranking")
    threads.launch(kernel, inputs[:-1] + results, n_units, size * points.shape[1])
    return results


@cache
def ranking_kernel() -> Callable[..., tuple[np.ndarray, ...]]:
    """Return the compiled function, which takes C-contiguous arrays and a flag for the gradient.

    The arguments are ``ranks`` (N, J), ``offered`` (1 or N, J), ``mu`` (N, J), ``cov`` (1 or N, J,
    J), those two again as anchors, ``points`` and ``rule``. The results are each log-probability,
    and its derivatives in ``mu`` and ``cov``. Invalid parameters give -inf.
    """
    return threads.export("pymc_simest_ranking", _kernel, _launcher, has_vectors=True)
