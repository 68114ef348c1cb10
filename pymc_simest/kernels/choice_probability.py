"""Multinomial probit log-probabilities for many units: differencing around the GHK kernel."""

import math
from collections import namedtuple
from functools import cache
from typing import Any

import numpy as np
from numba import types

from pymc_simest.kernels import ghk, ghk_packs, rectangle, threads
from pymc_simest.kernels.ghk_packs import Pack
from pymc_simest.kernels.jit import allocating, integers, routine, stage, zeros
from pymc_simest.kernels.rectangle import Rectangle
from pymc_simest.kernels.threads import view
from pymc_simest.kernels.uniforms import ADAPTIVE
from pymc_simest.kernels.vectors import WIDTH

# Loose enough for a finite difference in one entry, tight enough to catch a Cholesky factor.
SYMMETRY_TOLERANCE = 1e-3
_FEWEST_PACKED = 8  # fewer units are quicker one by one

Data = namedtuple("Data", "choice available mu cov anchor_mu anchor_cov logp d_mu d_cov")


@routine
def _set_event(
    upper: np.ndarray, out: np.ndarray, mu: np.ndarray, cov: np.ndarray, rivals: np.ndarray, d: int
) -> None:
    """State the event that no rival beats the chosen alternative (Stern's eq. 1.8).

    That one follows its d rivals. ``out`` gets the covariance of their utilities less its own.
    """
    chosen = np.uint64(rivals[d])
    for a in range(d):
        i = np.uint64(rivals[a])
        upper[a] = mu[chosen] - mu[i]
        shared = cov[chosen, chosen] - 0.5 * (cov[i, chosen] + cov[chosen, i])
        for b in range(a + 1):
            j = np.uint64(rivals[b])
            own = cov[i, j] + cov[j, i] - cov[j, chosen] - cov[chosen, j]
            out[a, b] = out[b, a] = shared + 0.5 * own


@routine
def _undo_difference(
    d_mu: np.ndarray,
    d_cov: np.ndarray,
    d_upper: np.ndarray,
    d_event: np.ndarray,
    rivals: np.ndarray,
    d: int,
) -> None:
    chosen, by_mean, by_variance = np.uint64(rivals[d]), 0.0, 0.0
    for a in range(d):
        i, row = np.uint64(rivals[a]), 0.0
        for b in range(d):
            d_cov[i, np.uint64(rivals[b])] = d_event[a, b]
            row += d_event[a, b]
        d_mu[i], d_cov[i, chosen], d_cov[chosen, i] = -d_upper[a], -row, -row
        by_mean, by_variance = by_mean + d_upper[a], by_variance + row
    d_mu[chosen], d_cov[chosen, chosen] = by_mean, by_variance


@routine
def _valid_cov(cov: np.ndarray, box: Rectangle, rivals: np.ndarray) -> bool:
    """Say whether ``cov`` is symmetric, and positive definite once differenced."""
    d = len(cov) - 1
    for i in range(1, d + 1):
        rivals[i - 1], rivals[d] = i, 0
        for j in range(i):
            if abs(cov[i, j] - cov[j, i]) > SYMMETRY_TOLERANCE * abs(cov[i, i] + cov[j, j]):
                return False
    _set_event(box.upper, box.cov, cov[0], cov, rivals, d)
    return rectangle.cholesky(box.cov, d)


@routine
def _list_rivals(rivals: np.ndarray, choice: float, offered: np.ndarray, mu: np.ndarray) -> int:
    """List the rivals and then the chosen one; count the former, or give -1 if it cannot be."""
    chosen, d, finite = -1, 0, True
    for j in range(len(mu)):
        finite &= not offered[j] or math.isfinite(mu[j])
        chosen = j if offered[j] and j == choice else chosen
        rivals[d] = j
        d += offered[j] & (j != choice)
    rivals[d] = chosen
    return d if finite and chosen >= 0 else -1


@routine
def _of(rows: np.ndarray, unit: int) -> int:
    """Return a unit's row in an array that all units may share."""
    return unit if len(rows) > 1 else 0


@routine
def _by_pack(
    data: Data,
    pack: Pack,
    box: Rectangle,
    lanes: ghk.Lanes,
    rivals: np.ndarray,
    start: int,
    d: int,
    points: np.ndarray,
    rule: np.ndarray,
) -> None:
    """Simulate the pack's units, whose rivals are in the rows from ``start``'s on.

    The last rows of ``rivals`` are scratch. A unit that a pack cannot serve is left at -inf.
    """
    adaptive, ordered, gradient = rule[ADAPTIVE] != 0, rivals[-WIDTH:], len(data.d_mu) > 0
    if adaptive:
        for lane in range(WIDTH):
            unit = pack.units[lane]
            mu, cov = data.anchor_mu[unit], data.anchor_cov[_of(data.cov, unit)]
            _set_event(pack.upper[:, lane], pack.cov[:, :, lane], mu, cov, rivals[unit - start], d)
        ghk_packs.choose_order(pack, box, d)
    for lane in range(WIDTH):
        unit = pack.units[lane]
        for k in range(d + 1):
            place = int(pack.order[k, lane]) if adaptive and k < d else k
            ordered[lane, k] = rivals[unit - start, place]
        mu, cov = data.mu[unit], data.cov[_of(data.cov, unit)]
        _set_event(pack.upper[:, lane], pack.cov[:, :, lane], mu, cov, ordered[lane], d)
    ghk_packs.simulate(pack, box, lanes, d, points, rule, gradient)
    for lane in range(WIDTH):
        unit, value = pack.units[lane], pack.results[1, lane]
        if value > -math.inf and (not adaptive or pack.results[0, lane] >= rectangle.TILT_BELOW):
            data.logp[unit] = value
            if gradient:
                d_upper, d_event = pack.d_upper[:, lane], pack.d_cov[:, :, lane]
                _undo_difference(
                    data.d_mu[unit], data.d_cov[unit], d_upper, d_event, ordered[lane], d
                )


@stage
def _alone(
    data: Data,
    box: Rectangle,
    lanes: ghk.Lanes,
    rivals: np.ndarray,
    unit: int,
    d: int,
    points: np.ndarray,
    rule: np.ndarray,
) -> None:
    which, gradient = _of(data.cov, unit), len(data.d_mu) > 0
    _set_event(box.upper, box.cov, data.anchor_mu[unit], data.anchor_cov[which], rivals, d)
    rectangle.plan(box, d, rule[ADAPTIVE] != 0)
    _set_event(box.upper, box.cov, data.mu[unit], data.cov[which], rivals, d)
    data.logp[unit] = ghk.log_probability(box, lanes, d, points, rule, unit, gradient)
    if gradient and data.logp[unit] > -math.inf:
        _undo_difference(data.d_mu[unit], data.d_cov[unit], box.d_upper, box.d_cov, rivals, d)


def _kernel(frame: types.CPointer) -> int:
    data = Data(
        view(frame, 0, np.float64, 1), view(frame, 1, np.bool_, 2),
        view(frame, 2, np.float64, 2), view(frame, 3, np.float64, 3),
        view(frame, 4, np.float64, 2), view(frame, 5, np.float64, 3),
        view(frame, 8, np.float64, 1), view(frame, 9, np.float64, 2),
        view(frame, 10, np.float64, 3),
    )  # fmt: skip
    points, rule = view(frame, 6, np.int64, 2), view(frame, 7, np.int64, 1)
    (n_units, size), packed = data.mu.shape, points.shape[1] <= ghk_packs.MOST_POINTS
    box, lanes = rectangle.new_rectangle(size), ghk.new_lanes(size)
    pack, boxes = ghk_packs.new_pack(size, points)
    for k in range(size):
        box.lower[k] = -math.inf
    # A pack's units have as many rivals, so where choice sets differ a batch must be larger.
    batch = WIDTH * (1 + min(n_units // 128, 15 if len(data.available) > 1 else 1)) if packed else 1
    rivals, sizes = integers((batch + WIDTH, size + 1)), integers(batch)
    checked, valid = -1, False
    while True:
        start = threads.claim(frame, batch)
        if start >= n_units:
            return 0
        count = min(batch, n_units - start)
        for k in range(count):
            unit, data.logp[start + k] = start + k, -math.inf
            if _of(data.cov, unit) != checked:
                checked = _of(data.cov, unit)
                valid = _valid_cov(data.cov[checked], box, rivals[k])
            offered = data.available[_of(data.available, unit)]
            d = _list_rivals(rivals[k], data.choice[unit], offered, data.mu[unit])
            sizes[k] = d if valid else -1
        for d in range(2, size * packed):
            filled = 0
            for k in range(count):
                pack.units[filled] = start + k
                filled += sizes[k] == d
                if filled == WIDTH or (k == count - 1 and filled >= _FEWEST_PACKED):
                    for lane in range(filled, WIDTH):
                        pack.units[lane] = pack.units[0]
                    _by_pack(data, pack, boxes, lanes, rivals, start, d, points, rule)
                    filled = 0
        for k in range(count):
            if sizes[k] >= 0 and data.logp[start + k] == -math.inf:
                _alone(data, box, lanes, rivals[k], start + k, sizes[k], points, rule)


@allocating
def _check_shapes(
    n_choices: int, available: Any, mu: Any, cov: Any, anchors: Any, n_coordinates: int
) -> None:
    """Keep the kernel inside its arrays when data change under a compiled function."""
    n_units, n_alternatives = mu
    if n_choices != n_units:
        raise ValueError("observed and mu differ in their number of rows: update both.")
    if available[1] != n_alternatives or (available[0] != 1 and available[0] != n_units):
        raise ValueError("available and mu differ in shape: update both.")
    if cov[1] != n_alternatives or cov[2] != n_alternatives or (cov[0] != 1 and cov[0] != n_units):
        raise ValueError("cov must be (J, J) or (N, J, J), where mu is (N, J).")
    if anchors[0] != mu or anchors[1] != cov:
        raise ValueError("The anchors must have the shapes of mu and cov.")
    if n_coordinates < n_alternatives - 2:
        raise ValueError("mu has more alternatives than the model was built for: build it again.")


def _launcher(
    choice: np.ndarray,
    available: np.ndarray,
    mu: np.ndarray,
    cov: np.ndarray,
    anchor_mu: np.ndarray,
    anchor_cov: np.ndarray,
    points: np.ndarray,
    rule: np.ndarray,
    gradient: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    anchors = (anchor_mu.shape, anchor_cov.shape)
    _check_shapes(len(choice), available.shape, mu.shape, cov.shape, anchors, len(points))
    n_units, size = mu.shape
    rows = n_units if gradient else 0
    logp, d_mu, d_cov = zeros(n_units), zeros((rows, size)), zeros((rows, size, size))
    arrays = (choice, available, mu, cov, anchor_mu, anchor_cov, points, rule, logp, d_mu, d_cov)
    steps = (size - 2) * points.shape[1] + 32
    threads.launch(threads.address_of("pymc_simest_probit"), arrays, n_units, steps)
    return logp, d_mu, d_cov


@cache
def choice_kernel() -> Any:
    """Return the compiled function, which takes C-contiguous arrays and a flag.

    Arguments: ``choice`` (N,) floats; ``available`` (1 or N, J); ``mu`` (N, J); ``cov``
    (1 or N, J, J); ``anchor_mu`` and ``anchor_cov``, at which the order and tilt are chosen;
    ``points``; ``rule``; ``gradient``. Results: each unit's log-probability, and its
    derivatives in mu (N, J) and cov (N, J, J), which have no rows without ``gradient``.
    An impossible choice or an invalid parameter gives -inf and zero derivatives.
    """
    return threads.export("pymc_simest_probit", _kernel, _launcher, has_vectors=True)
