"""Log-probabilities of many normal rectangles, by GHK or by a textbook simulator."""

import math
from functools import cache
from typing import Any

import numpy as np

from pymc_simest.kernels import ghk, rectangle, textbook_rectangle, threads
from pymc_simest.kernels.choice_probability import SYMMETRY_TOLERANCE
from pymc_simest.kernels.jit import allocating, integers, routine, zeros
from pymc_simest.kernels.rectangle import Rectangle
from pymc_simest.kernels.store import cached
from pymc_simest.kernels.threads import view
from pymc_simest.kernels.uniforms import ADAPTIVE


@routine
def valid_cov(cov: np.ndarray, scratch: np.ndarray) -> bool:
    """Say whether a matrix is symmetric and positive definite."""
    for i in range(len(cov)):
        for j in range(i + 1):
            if abs(cov[i, j] - cov[j, i]) > SYMMETRY_TOLERANCE * abs(cov[i, i] + cov[j, j]):
                return False
            scratch[i, j] = 0.5 * (cov[i, j] + cov[j, i])
    return rectangle.cholesky(scratch, len(cov))


@routine
def bounded(lower: np.ndarray, upper: np.ndarray, index: np.ndarray, sign: np.ndarray) -> int:
    """List the coordinates that have a limit, and return their number; -1 if the event is empty.

    One with a lower limit alone changes sign, as upper limits are the faster kind.
    """
    d = 0
    for k in range(len(lower)):
        if not lower[k] < upper[k]:
            return -1
        if lower[k] > -math.inf or upper[k] < math.inf:
            index[d], sign[d] = k, 1.0 if upper[k] < math.inf else -1.0
            d += 1
    return d


@routine
def set_event(
    box: Rectangle,
    lower: np.ndarray,
    upper: np.ndarray,
    cov: np.ndarray,
    index: np.ndarray,
    sign: np.ndarray,
    d: int,
) -> None:
    """Put the coordinates that ``bounded`` listed in the box."""
    for a in range(d):
        i = index[a]
        box.lower[a], box.upper[a] = (lower[i], upper[i]) if sign[a] > 0 else (-math.inf, -lower[i])
        for b in range(a + 1):
            entry = 0.5 * sign[a] * sign[b] * (cov[i, index[b]] + cov[index[b], i])
            box.cov[a, b] = box.cov[b, a] = entry


def _over_units(simulate: Any, allocate: Any, planned: bool) -> Any:
    """Make the loop over units for one family of simulators, which then compiles alone."""

    @allocating
    def run(frame: Any) -> int:
        lower, upper = view(frame, 0, np.float64, 2), view(frame, 1, np.float64, 2)
        cov, anchor_cov = view(frame, 2, np.float64, 3), view(frame, 5, np.float64, 3)
        anchor_lower, anchor_upper = view(frame, 3, np.float64, 2), view(frame, 4, np.float64, 2)
        points, rule = view(frame, 6, np.int64, 2), view(frame, 7, np.int64, 1)
        logp, d_cov = view(frame, 8, np.float64, 1), view(frame, 11, np.float64, 3)
        d_lower, d_upper = view(frame, 9, np.float64, 2), view(frame, 10, np.float64, 2)
        (n_units, size), gradient = lower.shape, len(d_lower) > 0
        box, scratch = rectangle.new_rectangle(size), allocate(size)
        index, sign = integers(size), zeros(size)
        batch, checked, valid = 1 + 8192 // (size * points.shape[1]), -1, False
        while True:
            start = threads.claim(frame, batch)
            if start >= n_units:
                return 0
            for unit in range(start, min(start + batch, n_units)):
                which = unit if len(cov) > 1 else 0
                if which != checked:
                    checked, valid = which, valid_cov(cov[which], box.cov)
                d = bounded(lower[unit], upper[unit], index, sign)
                if d <= 0 or not valid:
                    logp[unit] = 0.0 if d == 0 and valid else -math.inf
                    continue
                if planned:
                    limits = anchor_lower[unit], anchor_upper[unit]
                    set_event(box, limits[0], limits[1], anchor_cov[which], index, sign, d)
                    rectangle.plan(box, d, rule[ADAPTIVE] != 0)
                set_event(box, lower[unit], upper[unit], cov[which], index, sign, d)
                logp[unit] = simulate(box, scratch, d, points, rule, unit, gradient)
                for a in range(d if gradient and logp[unit] > -math.inf else 0):
                    i = index[a]
                    if sign[a] > 0:
                        d_lower[unit, i], d_upper[unit, i] = box.d_lower[a], box.d_upper[a]
                    else:
                        d_lower[unit, i] = -box.d_upper[a]
                    for b in range(d):
                        d_cov[unit, i, index[b]] = sign[a] * sign[b] * box.d_cov[a, b]

    run.__qualname__ = f"run_{planned}"
    return run


_run_ghk = _over_units(ghk.log_probability, ghk.new_lanes, True)
_run_textbook = _over_units(
    textbook_rectangle.log_probability, textbook_rectangle.new_scratch, False
)


def _ghk_kernel(frame: Any) -> int:
    return _run_ghk(frame)


def _textbook_kernel(frame: Any) -> int:
    return _run_textbook(frame)


@allocating
def _launch(kernel: int, inputs: Any, gradient: bool) -> tuple[np.ndarray, ...]:
    lower, upper, cov, anchor_lower, anchor_upper, anchor_cov, points, _ = inputs
    n_units, size = lower.shape
    if not lower.shape == upper.shape == anchor_lower.shape == anchor_upper.shape:
        raise ValueError("The data, limits and means differ in shape: update all of them.")
    if cov.shape[1:] != (size, size) or len(cov) not in (1, n_units):
        raise ValueError("cov must be (d, d) or (N, d, d), where the means are (N, d).")
    if anchor_cov.shape != cov.shape or size == 0:
        raise ValueError("The anchor must have the shape of cov, which must not be empty.")
    rows = n_units if gradient else 0
    d_lower, d_upper = zeros((rows, size)), zeros((rows, size))
    results = (zeros(n_units), d_lower, d_upper, zeros((rows, size, size)))
    threads.launch(kernel, inputs + results, n_units, (size - 1) * points.shape[1] + 32)
    return results


def _ghk_launcher(*inputs: Any) -> tuple[np.ndarray, ...]:
    return _launch(threads.address_of("pymc_simest_mvn_ghk"), inputs[:-1], inputs[-1])


def _textbook_launcher(*inputs: Any) -> tuple[np.ndarray, ...]:
    return _launch(threads.address_of("pymc_simest_mvn_textbook"), inputs[:-1], inputs[-1])


@cache
def rectangle_kernel(by_ghk: bool) -> Any:
    """Return the compiled function for P(lower < X < upper), where X ~ N(0, cov).

    Arguments: C-contiguous ``lower`` and ``upper`` (N, d), which may be infinite; ``cov``
    (1 or N, d, d); the three again as anchors, at which GHK's order and tilt are chosen;
    ``points``; ``rule``; ``gradient``. Results: each log-probability, and its derivatives in
    the limits (N, d) and cov (N, d, d), which have no rows without ``gradient``. An empty
    rectangle, a NaN or an invalid covariance gives -inf and zero derivatives.
    """
    if by_ghk:
        return threads.export("pymc_simest_mvn_ghk", _ghk_kernel, _ghk_launcher, has_vectors=True)
    return threads.export("pymc_simest_mvn_textbook", _textbook_kernel, _textbook_launcher)


def _saddle(lower: np.ndarray, upper: np.ndarray, cov: np.ndarray) -> tuple[Any, ...]:
    d = len(lower)
    box = rectangle.new_rectangle(d)
    for k in range(d):
        box.lower[k], box.upper[k] = lower[k], upper[k]
        for j in range(d):
            box.cov[k, j] = cov[k, j]
    rectangle.choose_order(box, d)
    found = rectangle.factorise(box, d) and rectangle.minimax_tilt(box, d, 1e-8)
    return found, box.order, box.scale, box.factor, box.tilt, box.vectors[1]


@cache
def saddle_kernel() -> Any:
    """Return the compiled function of one rectangle's ``lower``, ``upper`` and ``cov``.

    It gives whether Botev's saddle point was found; the ``order``, ``scale``, ``factor`` and
    ``tilt`` of :mod:`~pymc_simest.kernels.rectangle`; and the saddle point less the tilt.
    """
    return cached(_saddle)
