"""The likelihood of jointly normal outcomes, each seen exactly, within limits, or not at all.

It is the density of the exact ones, times the probability of the others' rectangle given them.
"""

import math
from collections import namedtuple
from collections.abc import Callable
from functools import cache

import numpy as np
from numba import types

from pymc_simest.kernels import bivariate, ghk, mvn, rectangle, threads
from pymc_simest.kernels.jit import allocating, routine
from pymc_simest.kernels.rectangle import Rectangle
from pymc_simest.kernels.special import LOG_ROOT_2PI
from pymc_simest.kernels.threads import view
from pymc_simest.kernels.uniforms import ADAPTIVE

BINARY, ORDINAL, CONTINUOUS, CENSORED, INTERVAL = range(5)
MOST_EXACT = 2
"""The dimensions of a rectangle that needs no draws."""
_UNSEEN, _EXACT, _BOUNDED = range(3)

Cells = namedtuple("Cells", "state known lower upper pull weights index sign swept spread d_swept")
"""One unit's scratch space. ``lower`` and ``upper`` bound the errors, and meet at an exact one.

``swept`` is the covariance with the exact outcomes swept out: minus their precision, the others'
regression on them, and the others' covariance given them. ``known`` has the states that it is for.
"""


@allocating
def _new_cells(size: int) -> Cells:
    whole, v, m = np.zeros((3, size), np.int64), np.zeros((5, size)), np.zeros((3, size, size))
    return Cells(whole[0], whole[1], v[0], v[1], v[2], v[3], whole[2], v[4], m[0], m[1], m[2])


@routine
def _limits(kind: int, y: float, least: float, most: float, cuts: np.ndarray) -> tuple:
    """Return the limits of a latent outcome, and whether they are one exact value."""
    if kind == CONTINUOUS or (kind == CENSORED and least < y < most):
        return y, y, True
    if kind == CENSORED:
        return (
            (-math.inf, y, False) if y == least else (y if y == most else math.nan, math.inf, False)
        )
    if kind == INTERVAL and least == most:
        return y, y, True
    if kind == INTERVAL:
        edges = -math.inf, least, most, math.inf
        known = y in (-1.0, 0.0, 1.0)
        return (edges[int(y) + 1], edges[int(y) + 2], False) if known else (math.nan, y, False)
    if not (0 <= y <= (1 if kind == BINARY else len(cuts)) and y == int(y)):
        return math.nan, y, False
    if kind == BINARY:
        return (0.0, math.inf, False) if y else (-math.inf, 0.0, False)
    return cuts[int(y) - 1] if y else -math.inf, cuts[int(y)] if y < len(cuts) else math.inf, False


@routine
def _sweep(cells: Cells, cov: np.ndarray) -> float:
    """Fill ``swept``; return the log-determinant of the exact outcomes' covariance."""
    swept, size, log_det = cells.swept, len(cov), 0.0
    for i in range(size):
        cells.known[i] = cells.state[i]
        for j in range(size):
            swept[i, j] = 0.5 * (cov[i, j] + cov[j, i])
    for k in range(size):
        if cells.state[k] != _EXACT:
            continue
        pivot = swept[k, k]
        log_det += math.log(pivot)
        for i in range(size):
            for j in range(size):
                if i != k and j != k:
                    swept[i, j] -= swept[i, k] * swept[k, j] / pivot
        for i in range(size):
            swept[i, k] = swept[k, i] = -1.0 / pivot if i == k else swept[i, k] / pivot
    return log_det


@routine
def _condition(cells: Cells) -> float:
    """Centre the limits on their means given the exact outcomes.

    Return the log-density of those, but for its determinant. ``pull`` gets its derivatives in the
    means.
    """
    state, size, value = cells.state, len(cells.state), 0.0
    for i in range(size):
        total = 0.0
        for k in range(size):
            total += cells.swept[i, k] * cells.lower[k] if state[k] == _EXACT else 0.0
        cells.weights[i] = total
    for i in range(size):
        cells.pull[i] = -cells.weights[i] if state[i] == _EXACT else 0.0
        if state[i] == _EXACT:
            value += 0.5 * cells.weights[i] * cells.lower[i] - LOG_ROOT_2PI
            cells.lower[i], cells.upper[i] = -math.inf, math.inf
        elif state[i] == _BOUNDED:
            cells.lower[i] -= cells.weights[i]
            cells.upper[i] -= cells.weights[i]
    return value


@routine
def _pull_back(cells: Cells, box: Rectangle, d: int, d_mean: np.ndarray, d_cov: np.ndarray) -> None:
    """Turn the box's derivatives into those in the means and the covariance."""
    state, size, spread, pull = cells.state, len(cells.state), cells.spread, cells.pull
    # Row a of `spread` makes the box's variable a from the errors.
    for k in range(size):
        d_mean[k] = 0.0
    for a in range(d):
        i, sign = cells.index[a], cells.sign[a]
        for k in range(size):
            spread[a, k] = sign * (-cells.swept[i, k] if state[k] == _EXACT else 1.0 * (k == i))
            d_mean[k] -= (box.d_lower[a] + box.d_upper[a]) * spread[a, k]
    for a in range(d):
        for k in range(size):
            total = 0.0
            for b in range(d):
                total += box.d_cov[a, b] * spread[b, k]
            cells.d_swept[a, k] = total
    for i in range(size):
        for k in range(i + 1):
            total = 0.5 * (d_mean[i] * pull[k] + pull[i] * d_mean[k] + pull[i] * pull[k])
            if state[i] == state[k] == _EXACT:
                total += 0.5 * cells.swept[i, k]
            for a in range(d):
                total += spread[a, i] * cells.d_swept[a, k]
            d_cov[i, k] = d_cov[k, i] = total
    for k in range(size):
        d_mean[k] += pull[k]


@routine
def _valid(kinds: np.ndarray, cuts: np.ndarray, cov: np.ndarray, scratch: np.ndarray) -> bool:
    for k in range(len(kinds)):
        for c in range(cuts.shape[1] if kinds[k] == ORDINAL else 0):
            if not cuts[k, max(c - 1, 0)] <= cuts[k, c]:
                return False
    return mvn.valid_cov(cov, scratch)


@routine
def _read(
    cells: Cells,
    kinds: np.ndarray,
    y: np.ndarray,
    seen: np.ndarray,
    limits: np.ndarray,
    mean: np.ndarray,
    cuts: np.ndarray,
) -> bool:
    """Fill in a unit's states and its errors' limits; say whether its outcomes can occur."""
    for k in range(len(kinds)):
        cells.state[k], cells.lower[k], cells.upper[k] = _UNSEEN, -math.inf, math.inf
        if seen[k]:
            low, high, exact = _limits(kinds[k], y[k], limits[0, k], limits[1, k], cuts[k])
            cells.state[k] = _EXACT if exact else _BOUNDED
            cells.lower[k], cells.upper[k] = low - mean[k], high - mean[k]
            if not (math.isfinite(mean[k]) and (math.isfinite(low) if exact else low < high)):
                return False
    return True


def _over_units(simulated: bool) -> Callable[[types.CPointer], int]:
    """Make the loop over units. Without ``simulated`` it compiles in a fraction of the time."""

    @allocating
    def run(frame: types.CPointer) -> int:
        kinds, y = view(frame, 0, np.int64, 1), view(frame, 1, np.float64, 2)
        seen, limits = view(frame, 2, np.bool_, 2), view(frame, 3, np.float64, 3)
        mean, cuts = view(frame, 4, np.float64, 2), view(frame, 5, np.float64, 3)
        cov, logp = view(frame, 6, np.float64, 3), view(frame, 7, np.float64, 1)
        d_mean, d_cuts = view(frame, 8, np.float64, 2), view(frame, 9, np.float64, 3)
        d_cov, (n_units, size) = view(frame, 10, np.float64, 3), y.shape
        cells, box, gradient = _new_cells(size), rectangle.new_rectangle(size), len(d_mean) > 0
        rules, spare = bivariate.new_rules(), np.zeros(64)
        batch, shared, checked, valid, log_det = 256, len(cov) == len(cuts) == 1, False, False, 0.0
        if simulated:
            anchor_mean, anchor_cuts = (
                view(frame, 11, np.float64, 2),
                view(frame, 12, np.float64, 3),
            )
            anchor_cov, points = view(frame, 13, np.float64, 3), view(frame, 14, np.int64, 2)
            rule, lanes, tuned = view(frame, 15, np.int64, 1), ghk.new_lanes(size), _new_cells(size)
            batch = 1 + 8192 // (size * points.shape[1])
        while True:
            start = threads.claim(frame, batch)
            if start >= n_units:
                return 0
            for unit in range(start, min(start + batch, n_units)):
                own_cuts, own_cov = cuts[unit % len(cuts)], cov[unit % len(cov)]
                data = kinds, y[unit], seen[unit % len(seen)], limits[unit % len(limits)]
                if not (checked and shared):
                    checked, valid = True, _valid(kinds, own_cuts, own_cov, box.cov)
                    cells.known[0] = -1
                logp[unit] = -math.inf
                if not (valid and _read(cells, *data, mean[unit], own_cuts)):
                    continue
                for k in range(size):
                    if cells.known[k] != cells.state[k]:
                        log_det = _sweep(cells, own_cov)
                density = _condition(cells) - 0.5 * log_det
                d = mvn.bounded(cells.lower, cells.upper, cells.index, cells.sign)
                place, value = (cells.index, cells.sign, d), 0.0 if d == 0 else -math.inf
                if simulated:  # noqa: SIM102  # numba prunes only a plain test
                    if d > MOST_EXACT:
                        _read(tuned, *data, anchor_mean[unit], anchor_cuts[unit % len(cuts)])
                        _sweep(tuned, anchor_cov[unit % len(cov)])
                        _condition(tuned)
                        mvn.set_event(box, tuned.lower, tuned.upper, tuned.swept, *place)
                        rectangle.plan(box, d, rule[ADAPTIVE] != 0)
                        mvn.set_event(box, cells.lower, cells.upper, cells.swept, *place)
                        value = ghk.log_probability(box, lanes, d, points, rule, unit, gradient)
                if 0 < d <= MOST_EXACT:
                    mvn.set_event(box, cells.lower, cells.upper, cells.swept, *place)
                    value = bivariate.log_probability(box, rules, d, spare)
                if not density + value > -math.inf:
                    continue
                logp[unit] = density + value
                if not gradient:
                    continue
                _pull_back(cells, box, d, d_mean[unit], d_cov[unit])
                for a in range(d):
                    k = cells.index[a]
                    if kinds[k] == ORDINAL:
                        code, flipped = int(y[unit, k]), cells.sign[a] < 0
                        if code > 0:
                            d_cuts[unit, k, code - 1] = (
                                -box.d_upper[a] if flipped else box.d_lower[a]
                            )
                        if not flipped:
                            d_cuts[unit, k, code] = box.d_upper[a]

    run.py_func.__qualname__ = f"run_{simulated}"
    return run


_run_exact, _run_simulated = _over_units(False), _over_units(True)


def _exact_kernel(frame: types.CPointer) -> int:
    return _run_exact(frame)


def _simulated_kernel(frame: types.CPointer) -> int:
    return _run_simulated(frame)


@allocating
def _results(inputs: tuple[np.ndarray, ...], gradient: bool) -> tuple[np.ndarray, ...]:
    kinds, y, seen, limits, mean, cuts, cov = inputs
    n_units, size = y.shape
    if mean.shape != y.shape or seen.shape[1] != size or len(kinds) != size or size == 0:
        raise ValueError("observed, mu and present differ in shape: update all of them.")
    if limits.shape[1:] != (2, size) or cuts.shape[1] != size or cov.shape[1:] != (size, size):
        raise ValueError("The limits, the cutpoints and cov must have a row for each equation.")
    for count in (len(seen), len(limits), len(cuts), len(cov)):
        if count not in (1, n_units):
            raise ValueError("observed and the parameters differ in their rows: update them all.")
    rows = n_units if gradient else 0
    d_cuts, d_cov = np.zeros((rows, size, cuts.shape[2])), np.zeros((rows, size, size))
    return np.zeros(n_units), np.zeros((rows, size)), d_cuts, d_cov


def _exact_launcher(*inputs: np.ndarray) -> tuple[np.ndarray, ...]:
    results = _results(inputs[:7], inputs[-1])
    kernel = threads.address_of("pymc_simest_exact_system")
    threads.launch(kernel, inputs[:7] + results, len(inputs[1]), 16)
    return results


def _simulated_launcher(*inputs: np.ndarray) -> tuple[np.ndarray, ...]:
    results = _results(inputs[:7], inputs[-1])
    if (inputs[4].shape, inputs[5].shape, inputs[6].shape) != (
        inputs[7].shape,
        inputs[8].shape,
        inputs[9].shape,
    ):
        raise ValueError("The anchors must have the shapes of the parameters.")
    kernel, steps = threads.address_of("pymc_simest_system"), len(inputs[0]) * inputs[10].shape[1]
    threads.launch(kernel, inputs[:7] + results + inputs[7:-1], len(inputs[1]), steps)
    return results


@cache
def system_kernel(simulated: bool) -> Callable[..., tuple[np.ndarray, ...]]:
    """Return the compiled function, which takes C-contiguous arrays and a flag for the gradient.

    The arguments are ``kinds`` (E,), ``y`` (N, E), ``seen`` (1 or N, E), ``limits`` (1 or N, 2, E),
    ``mean`` (N, E), ``cuts`` (1 or N, E, K) and ``cov`` (1 or N, E, E). If it is ``simulated``, the
    last three follow again as anchors, and then ``points`` and ``rule``; otherwise no unit may have
    over two outcomes that are seen within limits. The results are each log-likelihood, and its
    derivatives in those three. An impossible outcome or an invalid parameter gives -inf.
    """
    if simulated:
        return threads.export("pymc_simest_system", _simulated_kernel, _simulated_launcher)
    return threads.export("pymc_simest_exact_system", _exact_kernel, _exact_launcher)
