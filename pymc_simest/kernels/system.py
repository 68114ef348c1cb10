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
from pymc_simest.kernels.jit import allocating, integers, routine, zeros
from pymc_simest.kernels.rectangle import Rectangle
from pymc_simest.kernels.special import LOG_ROOT_2PI
from pymc_simest.kernels.threads import view
from pymc_simest.kernels.uniforms import ADAPTIVE

BINARY, ORDINAL, CONTINUOUS, CENSORED, INTERVAL = range(5)
MOST_EXACT = 2
"""The dimensions of a rectangle that needs no draws."""
_UNSEEN, _EXACT, _BOUNDED = range(3)

Cells = namedtuple(
    "Cells", "state known lower upper pull weights index sign swept spread d_swept log_det"
)
"""One unit's scratch space. ``lower`` and ``upper`` bound the errors, and meet at an exact one.

``swept`` is the covariance with the exact outcomes swept out: minus their precision, the others'
regression on them, and the others' covariance given them. ``known`` has the states that it is for.
"""


Data = namedtuple("Data", "kinds y seen limits")
Moving = namedtuple("Moving", "mean cuts cov")
"""The parameters, their anchors, or the derivatives in them."""
Views = tuple[Data, Moving, np.ndarray, Moving]


@allocating
def _views(frame: types.CPointer) -> Views:
    kinds, y = view(frame, 0, np.int64, 1), view(frame, 1, np.float64, 2)
    seen, limits = view(frame, 2, np.bool_, 2), view(frame, 3, np.float64, 3)
    mean, cuts = view(frame, 4, np.float64, 2), view(frame, 5, np.float64, 3)
    cov, logp = view(frame, 6, np.float64, 3), view(frame, 7, np.float64, 1)
    d_mean, d_cuts = view(frame, 8, np.float64, 2), view(frame, 9, np.float64, 3)
    slopes = Moving(d_mean, d_cuts, view(frame, 10, np.float64, 3))
    return Data(kinds, y, seen, limits), Moving(mean, cuts, cov), logp, slopes


@allocating
def _new_cells(size: int) -> Cells:
    whole, v, m = integers((3, size)), zeros((5, size)), zeros((3, size, size))
    whole[1, 0] = -1  # nothing is known yet
    return Cells(
        whole[0], whole[1], v[0], v[1], v[2], v[3], whole[2], v[4], m[0], m[1], m[2], zeros(1)
    )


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


@routine
def _start(
    cells: Cells, data: Data, own: Moving, unit: int, scratch: np.ndarray
) -> tuple[float, int]:
    """Return a unit's log-density of its exact outcomes, and the dimensions of its rectangle."""
    cuts, cov = own.cuts[min(unit, len(own.cuts) - 1)], own.cov[min(unit, len(own.cov) - 1)]
    seen, limits = (
        data.seen[min(unit, len(data.seen) - 1)],
        data.limits[min(unit, len(data.limits) - 1)],
    )
    if cells.known[0] < 0 or len(own.cov) > 1 or len(own.cuts) > 1:
        cells.known[0] = -1
        if not _valid(data.kinds, cuts, cov, scratch):
            return -math.inf, -1
    if not _read(cells, data.kinds, data.y[unit], seen, limits, own.mean[unit], cuts):
        return -math.inf, -1
    for k in range(len(cov)):
        if cells.known[k] != cells.state[k]:
            cells.log_det[0] = _sweep(cells, cov)
    density = _condition(cells) - 0.5 * cells.log_det[0]
    return density, mvn.bounded(cells.lower, cells.upper, cells.index, cells.sign)


@routine
def _finish(cells: Cells, box: Rectangle, d: int, data: Data, slopes: Moving, unit: int) -> None:
    """Write a unit's derivatives."""
    _pull_back(cells, box, d, slopes.mean[unit], slopes.cov[unit])
    for a in range(d):
        k = cells.index[a]
        if data.kinds[k] == ORDINAL:
            code, flipped = int(data.y[unit, k]), cells.sign[a] < 0
            if code > 0:
                slopes.cuts[unit, k, code - 1] = -box.d_upper[a] if flipped else box.d_lower[a]
            if not flipped:
                slopes.cuts[unit, k, code] = box.d_upper[a]


@routine
def _exact_value(cells: Cells, box: Rectangle, rules: bivariate.Rules, d: int) -> float:
    if not 0 < d <= MOST_EXACT:
        return 0.0 if d == 0 else -math.inf
    mvn.set_event(box, cells.lower, cells.upper, cells.swept, cells.index, cells.sign, d)
    return bivariate.log_probability(box, rules, d)


@routine
def _exact_units(
    frame: types.CPointer, views: Views, cells: Cells, box: Rectangle, rules: bivariate.Rules
) -> None:
    data, own, logp, slopes = views
    while True:
        start = threads.claim(frame, 256)
        if start >= len(logp):
            return
        for unit in range(start, min(start + 256, len(logp))):
            density, d = _start(cells, data, own, unit, box.cov)
            value = density + _exact_value(cells, box, rules, d)
            logp[unit] = value if value > -math.inf else -math.inf
            if len(slopes.mean) and value > -math.inf:
                _finish(cells, box, d, data, slopes, unit)


@routine
def _simulated_units(
    frame: types.CPointer,
    views: Views,
    cells: Cells,
    tuned: Cells,
    box: Rectangle,
    rules: bivariate.Rules,
    lanes: ghk.Lanes,
) -> None:
    data, own, logp, slopes = views
    anchors = Moving(
        view(frame, 11, np.float64, 2),
        view(frame, 12, np.float64, 3),
        view(frame, 13, np.float64, 3),
    )
    gradient = len(slopes.mean) > 0
    points, rule = view(frame, 14, np.int64, 2), view(frame, 15, np.int64, 1)
    batch = 1 + 8192 // (len(data.kinds) * points.shape[1])
    while True:
        start = threads.claim(frame, batch)
        if start >= len(logp):
            return
        for unit in range(start, min(start + batch, len(logp))):
            value, d = _start(cells, data, own, unit, box.cov)
            if d > MOST_EXACT:
                index, sign = cells.index, cells.sign
                adaptive = (
                    _start(tuned, data, anchors, unit, box.cov)[1] == d and rule[ADAPTIVE] != 0
                )
                mvn.set_event(box, tuned.lower, tuned.upper, tuned.swept, index, sign, d)
                rectangle.plan(box, d, adaptive)
                mvn.set_event(box, cells.lower, cells.upper, cells.swept, index, sign, d)
                value += ghk.log_probability(box, lanes, d, points, rule, unit, gradient)
            else:
                value += _exact_value(cells, box, rules, d)
            logp[unit] = value if value > -math.inf else -math.inf
            if gradient and value > -math.inf:
                _finish(cells, box, d, data, slopes, unit)


def _exact_kernel(frame: types.CPointer) -> int:
    size = len(view(frame, 0, np.int64, 1))
    _exact_units(
        frame, _views(frame), _new_cells(size), rectangle.new_rectangle(size), bivariate.new_rules()
    )
    return 0


def _simulated_kernel(frame: types.CPointer) -> int:
    size = len(view(frame, 0, np.int64, 1))
    cells, tuned, box = _new_cells(size), _new_cells(size), rectangle.new_rectangle(size)
    _simulated_units(
        frame, _views(frame), cells, tuned, box, bivariate.new_rules(), ghk.new_lanes(size)
    )
    return 0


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
    d_cuts, d_cov = zeros((rows, size, cuts.shape[2])), zeros((rows, size, size))
    return zeros(n_units), zeros((rows, size)), d_cuts, d_cov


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
        return threads.export(
            "pymc_simest_system", _simulated_kernel, _simulated_launcher, has_vectors=True
        )
    return threads.export("pymc_simest_exact_system", _exact_kernel, _exact_launcher)
