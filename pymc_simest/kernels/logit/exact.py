"""Log-probabilities of choices or rankings under known utilities, and their derivatives."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from pymc_simest.kernels import threads
from pymc_simest.kernels.jit import integers, zeros
from pymc_simest.kernels.logit.tasks import (
    add_unit,
    most_rivals,
    new_tasks,
    tie_factor,
    to_probabilities,
)
from pymc_simest.kernels.threads import view


def _kernel(frame: int) -> int:
    outcomes, offered = view(frame, 0, np.float64, 3), view(frame, 1, np.bool_, 2)
    mu, logp = view(frame, 2, np.float64, 2), view(frame, 3, np.float64, 1)
    d_mu = view(frame, 4, np.float64, 2)
    n_units, n_cells = mu.shape
    each = most_rivals(outcomes, n_cells)
    batch = 1 + 1024 // each  # whose tasks share the vector lanes
    tasks, firsts = new_tasks(batch * each, outcomes.shape[2]), integers(batch + 1)
    share, loss, total = zeros(batch * each), zeros(batch * each), zeros(batch * each)
    utility, slope, ends, cells = mu.ravel(), d_mu.ravel(), tasks.ends, tasks.cells
    while True:
        start = threads.claim(frame, batch)
        if start >= n_units:
            return 0
        count = min(batch, n_units - start)
        for k in range(count):
            unit, n, check = start + k, firsts[k], 0.0
            last = add_unit(tasks, n, outcomes[unit], offered[unit], unit * n_cells)
            for m in range(ends[n], ends[max(last, n)]):
                share[m] = utility[cells[0, m]] - utility[cells[1, m]]
                check += share[m]
            if last < 0 or not math.isfinite(check):
                logp[unit], last = -math.inf, n
            firsts[k + 1] = last
        to_probabilities(share, ends, firsts[count], loss, total)
        for k in range(count):
            for t in range(firsts[k], firsts[k + 1]):
                logp[start + k] -= loss[t]
                if tasks.tied[t]:
                    logp[start + k] += tie_factor(tasks, t, share)
        for m in range(ends[firsts[count]] if len(d_mu) else 0):
            slope[cells[0, m]] -= share[m]
            slope[cells[1, m]] += share[m]


def _launcher(
    outcomes: np.ndarray, offered: np.ndarray, mu: np.ndarray, gradient: int
) -> tuple[np.ndarray, np.ndarray]:
    n_units, n_cells = mu.shape
    if offered.shape != mu.shape or len(outcomes) != n_units:
        raise ValueError("observed, mu and available differ in shape: update all of them.")
    size = outcomes.shape[1] * outcomes.shape[2]
    if size == 0 or n_cells % size or (outcomes.shape[2] > 1 and size != n_cells):
        raise ValueError("observed and mu differ in their tasks or alternatives: update both.")
    logp, d_mu = zeros(n_units), zeros((n_units if gradient else 0, n_cells))
    arrays = outcomes, offered, mu, logp, d_mu
    threads.launch(threads.address_of("pymc_simest_exact_logit"), arrays, n_units, n_cells)
    return logp, d_mu


@cache
def exact_kernel() -> Callable[..., tuple[np.ndarray, ...]]:
    """Return the compiled function, which takes C-contiguous arrays and a flag for the gradient.

    The arguments are ``outcomes``, (N, T, 1) codes or (N, T, J) ranks as floats; and ``offered``
    and ``mu``, both (N, T J). An impossible outcome or a utility that is not finite gives -inf.
    """
    return threads.export("pymc_simest_exact_logit", _kernel, _launcher)
