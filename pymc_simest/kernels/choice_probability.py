"""Multinomial probit log-probabilities for many units: differencing around the GHK kernel."""

import math
from functools import cache
from typing import Any

import numpy as np

from pymc_simest.kernels import ghk, rectangle, threads
from pymc_simest.kernels.jit import allocating, routine
from pymc_simest.kernels.rectangle import Rectangle
from pymc_simest.kernels.threads import view
from pymc_simest.kernels.uniforms import ADAPTIVE

# Loose enough for a finite difference in one entry, tight enough to catch a Cholesky factor.
SYMMETRY_TOLERANCE = 1e-3


@routine
def _difference_cov(
    out: np.ndarray, cov: np.ndarray, chosen: int, rivals: np.ndarray, d: int
) -> None:
    """Overwrite ``out`` with the covariance of the rivals' utilities less the chosen one."""
    for a in range(d):
        i = rivals[a]
        for b in range(a + 1):
            j = rivals[b]
            cross = cov[i, chosen] + cov[chosen, i] + cov[j, chosen] + cov[chosen, j]
            out[a, b] = out[b, a] = 0.5 * (cov[i, j] + cov[j, i] - cross) + cov[chosen, chosen]


@routine
def _valid_cov(cov: np.ndarray, scratch: np.ndarray, rivals: np.ndarray) -> bool:
    """Say whether ``cov`` is symmetric, and positive definite once differenced."""
    d = len(cov) - 1
    for i in range(1, d + 1):
        rivals[i - 1] = i
        for j in range(i):
            if abs(cov[i, j] - cov[j, i]) > SYMMETRY_TOLERANCE * abs(cov[i, i] + cov[j, j]):
                return False
    _difference_cov(scratch, cov, 0, rivals, d)
    return rectangle.cholesky(scratch, d)


@routine
def _set_event(
    box: Rectangle, mu: np.ndarray, cov: np.ndarray, chosen: int, rivals: np.ndarray, d: int
) -> None:
    """State the event that no rival beats the chosen alternative (Stern's eq. 1.8)."""
    _difference_cov(box.cov, cov, chosen, rivals, d)
    for a in range(d):
        box.lower[a], box.upper[a] = -math.inf, mu[chosen] - mu[rivals[a]]


@routine
def _undo_difference(
    d_mu: np.ndarray, d_cov: np.ndarray, box: Rectangle, chosen: int, rivals: np.ndarray, d: int
) -> None:
    for a in range(d):
        i, row = rivals[a], 0.0
        d_mu[i] = -box.d_upper[a]
        d_mu[chosen] += box.d_upper[a]
        for b in range(d):
            d_cov[i, rivals[b]] = box.d_cov[a, b]
            row += box.d_cov[a, b]
        d_cov[i, chosen] = d_cov[chosen, i] = -row
        d_cov[chosen, chosen] += row


def _kernel(frame: Any) -> int:
    choice, available = view(frame, 0, np.float64, 1), view(frame, 1, np.bool_, 2)
    mu, cov = view(frame, 2, np.float64, 2), view(frame, 3, np.float64, 3)
    anchor_mu, anchor_cov = view(frame, 4, np.float64, 2), view(frame, 5, np.float64, 3)
    points, rule = view(frame, 6, np.int64, 2), view(frame, 7, np.int64, 1)
    logp, d_mu = view(frame, 8, np.float64, 1), view(frame, 9, np.float64, 2)
    d_cov = view(frame, 10, np.float64, 3)
    n_units, n_alternatives = mu.shape
    gradient = len(d_mu) > 0
    box, lanes = rectangle.new_rectangle(n_alternatives), ghk.new_lanes(n_alternatives)
    rivals = np.zeros(n_alternatives, np.int64)
    batch = 1 + 2048 // points.shape[1]
    checked, valid = -1, False
    while True:
        start = threads.claim(frame, batch)
        if start >= n_units:
            return 0
        for unit in range(start, min(start + batch, n_units)):
            which = unit if len(cov) > 1 else 0
            if which != checked:
                checked, valid = which, _valid_cov(cov[which], box.cov, rivals)
            offered = available[unit if len(available) > 1 else 0]
            chosen, d, finite = -1, 0, True
            for j in range(n_alternatives):
                if offered[j]:
                    finite &= math.isfinite(mu[unit, j])
                    if j == choice[unit]:
                        chosen = j
                    else:
                        rivals[d] = j
                        d += 1
            if not (valid and finite and chosen >= 0):
                logp[unit] = -math.inf
                continue
            _set_event(box, anchor_mu[unit], anchor_cov[which], chosen, rivals, d)
            rectangle.plan(box, d, rule[ADAPTIVE] != 0)
            _set_event(box, mu[unit], cov[which], chosen, rivals, d)
            logp[unit] = ghk.log_probability(box, lanes, d, points, rule, unit, gradient)
            if gradient and logp[unit] > -math.inf:
                _undo_difference(d_mu[unit], d_cov[unit], box, chosen, rivals, d)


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
    logp, d_mu, d_cov = np.zeros(n_units), np.zeros((rows, size)), np.zeros((rows, size, size))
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
    return threads.export("pymc_simest_probit", _kernel, _launcher)
