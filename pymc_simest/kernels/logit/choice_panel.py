"""Log-probabilities of many people's choices, with derivatives or their coefficients' moments."""

import math
from functools import cache
from typing import Any

import numpy as np

from pymc_simest.kernels import threads, weights
from pymc_simest.kernels.jit import allocating, integers, routine, zeros
from pymc_simest.kernels.logit import coefficient_draws, coefficient_mode, mixing
from pymc_simest.kernels.logit.coefficient_draws import Lanes
from pymc_simest.kernels.logit.coefficient_mode import Mode, Person, Sums
from pymc_simest.kernels.logit.tasks import Tasks, add_unit, most_rivals, new_tasks
from pymc_simest.kernels.threads import view
from pymc_simest.kernels.uniforms import ADAPTIVE, ANTITHETIC, SEED, fill_uniforms
from pymc_simest.kernels.weights import GRADIENT, MOMENTS

GRADIENT_IN_X = MOMENTS + 1
"""The task that gives the derivatives in X as well."""
WEIGHTED_DRAWS = MOMENTS + 2
"""The task that gives the coefficients' draws themselves."""


@routine
def _load_tasks(p: Person, tasks: Tasks, n_tasks: int, mu: np.ndarray, x: np.ndarray) -> bool:
    """Fill ``p`` with the rivals' differences; say whether they are finite."""
    p.size[0], p.size[1], total = n_tasks, tasks.ends[n_tasks], 0.0
    for m in range(p.size[1]):
        cell, chosen = tasks.cells[0, m], tasks.cells[1, m]
        p.offset[m] = mu[cell] - mu[chosen]
        total += p.offset[m]
        for k in range(x.shape[1]):
            p.x[m, k] = x[cell, k] - x[chosen, k]
            total += p.x[m, k]
    return math.isfinite(total)


@routine
def _load_coefficients(p: Person, columns: np.ndarray, mean: np.ndarray, chol: np.ndarray) -> bool:
    """Copy the columns of L that are not zero; say whether all is finite."""
    n_dims, total = 0, 0.0
    for i in range(len(mean)):
        p.mean[i], size = mean[i], 0.0
        for k in range(len(mean)):
            p.loading[k, n_dims] = chol[k, i]
            size += abs(chol[k, i])
        columns[n_dims], total = i, total + size + mean[i]
        n_dims += size > 0.0
    p.size[2], p.size[3] = len(mean), n_dims
    return math.isfinite(total)


@routine
def _simulate(
    lanes: Lanes,
    p: Person,
    tasks: Tasks,
    at: Mode,
    d: Sums,
    sums: np.ndarray,
    drawn: np.ndarray,
    points: np.ndarray,
    rule: np.ndarray,
    unit: int,
    task: int,
    fitted: bool,
) -> tuple[float, float]:
    """Return the log-probability and the effective draws; leave weighted means in ``sums``."""
    n_dims, gradient = p.size[3], task in (GRADIENT, GRADIENT_IN_X)
    n_points, sides = (points.shape[1], 1 + rule[ANTITHETIC]) if n_dims else (1, 1)
    n_sets = sides * (2 if rule[ADAPTIVE] else 1)
    top, total, squares = -math.inf, 0.0, 0.0
    weights.scale(sums, 0.0)
    for k_set in range(n_sets):
        own, side = divmod(k_set, sides)
        key = ~unit if own else unit  # each proposal has a randomisation of its own
        for first in range(0, n_points, coefficient_draws.BLOCK):
            size = min(coefficient_draws.BLOCK, n_points - first)
            fill_uniforms(
                lanes.uniform, lanes.weight, n_dims, first, size, points, rule, key, side == 1
            )
            highest = coefficient_draws.forward(lanes, p, tasks, at, size, own, fitted, gradient)
            if not (gradient or task == weights.VALUE):
                coefficient_draws.unscale(lanes, p, size)
            for r in range(size if task == WEIGHTED_DRAWS else 0):
                column = k_set * n_points + first + r
                drawn[unit, 0, column], drawn[unit, 1, column] = (
                    lanes.weight[r],
                    lanes.log_weight[r],
                )
                for k in range(p.size[2]):
                    drawn[unit, 2 + k, column] = lanes.b[k, r]
            if highest > top:
                shrink, top = math.exp(top - highest), highest
                total, squares = total * shrink, squares * shrink**2
                weights.scale(sums, shrink)
            more, more_squares = weights.weigh(lanes.weight, lanes.log_weight, size, top)
            total, squares = total + more, squares + more_squares
            if gradient:
                coefficient_draws.reverse(lanes, p, at, d, size, own, task == GRADIENT_IN_X)
            elif task == MOMENTS:
                if k_set + first == 0:  # any draw will do to keep the squares from cancelling
                    heaviest = 0
                    for r in range(size):
                        heaviest = r if lanes.weight[r] > lanes.weight[heaviest] else heaviest
                    for k in range(p.size[2]):
                        at.b[k] = lanes.b[k, heaviest]
                coefficient_draws.add_moments(lanes, p, d, size, at.b)
    weights.scale(sums, 1.0 / total)
    effective = total * total / squares if n_dims else math.inf
    return top + math.log(total / (n_sets * n_points)), effective


@allocating
def _new_sums(n_rivals: int, k: int) -> tuple[Sums, np.ndarray]:
    """Allocate the sums as parts of one row, which can then be rescaled at once."""
    m = zeros((1, 2 + n_rivals * (k + 1) + k * (3 * k + 2)))
    x, rest = m[0, 2 : 2 + n_rivals * k].reshape(n_rivals, k), m[0, 2 + n_rivals * k :]
    v, squares = rest[n_rivals:], rest[n_rivals + 2 * k :].reshape(3, k, k)
    return Sums(rest[:n_rivals], v[:k], v[k : 2 * k], squares[0], squares[1:], m[0, :2], x), m


def _kernel(frame: Any) -> int:
    choice, available = view(frame, 0, np.float64, 3), view(frame, 1, np.bool_, 2)
    mu, mean = view(frame, 2, np.float64, 2), view(frame, 3, np.float64, 2)
    chol, x = view(frame, 4, np.float64, 3), view(frame, 5, np.float64, 3)
    points, rule = view(frame, 6, np.int64, 2), view(frame, 7, np.int64, 1)
    logp, d_mu = view(frame, 8, np.float64, 1), view(frame, 9, np.float64, 2)
    d_mean, d_chol = view(frame, 10, np.float64, 2), view(frame, 11, np.float64, 3)
    d_x, effective = view(frame, 12, np.float64, 3), view(frame, 13, np.float64, 1)
    moments, task = view(frame, 14, np.float64, 3), view(frame, 15, np.int64, 1)[0]
    n_units, n_cells, n_terms = x.shape
    n_rivals = most_rivals(choice, n_cells)
    tasks = new_tasks(n_rivals, choice.shape[2])
    p = Person(
        integers(5), tasks.ends, zeros((n_terms, n_rivals)).T, zeros(n_rivals),
        zeros(n_terms), zeros((n_terms, n_terms)), rule[ADAPTIVE + 1 :],
    )  # fmt: skip
    d_v, order, p.size[4] = zeros(n_rivals), integers(n_terms), -1
    for k in range(n_terms):
        order[k] = k
        if p.kinds[k] == mixing.SCALE:
            p.size[4] = k
    at = coefficient_mode.new_mode(n_rivals, n_terms)
    lanes = coefficient_draws.new_lanes(n_rivals, n_terms)
    d, sums = _new_sums(n_rivals, n_terms)
    cells, columns = tasks.cells, integers(n_terms)
    batch = 1 + 16384 // (points.shape[1] * n_cells)
    while True:
        start = threads.claim(frame, batch)
        if start >= n_units:
            return 0
        for unit in range(start, min(start + batch, n_units)):
            logp[unit] = -math.inf
            own_mean, own_chol = mean[unit * (len(mean) > 1)], chol[unit * (len(chol) > 1)]
            if not _load_coefficients(p, columns, own_mean, own_chol):
                continue
            n_tasks = add_unit(tasks, 0, choice[unit], available[unit], 0)
            if n_tasks < 0 or not _load_tasks(p, tasks, n_tasks, mu[unit], x[unit]):
                continue
            if n_tasks == 0 and not len(moments):
                logp[unit] = 0.0
                continue
            coefficient_mode.use_prior(at, p.size[3])
            fitted = rule[ADAPTIVE] != 0 and p.size[3] > 0 and coefficient_mode.find(p, at)
            value, effective[unit] = _simulate(
                lanes, p, tasks, at, d, sums, moments, points, rule, unit, task, fitted
            )
            if not math.isfinite(value):
                continue
            logp[unit] = value
            for k in range(n_terms if task == MOMENTS else 0):
                moments[unit, 0, k] = at.b[k] + d.mean[k]
                moments[unit, 1, k] = d.z[k] - d.mean[k] ** 2
            if not len(d_mu):
                continue
            if fitted:
                coefficient_mode.pull_back(p, at, d, d_v, order)
            for m in range(p.size[1]):
                d_mu[unit, cells[0, m]] += d.offset[m]
                d_mu[unit, cells[1, m]] -= d.offset[m]
                for k in range(n_terms if len(d_x) else 0):
                    d_x[unit, cells[0, m], k] += d.x[m, k]
                    d_x[unit, cells[1, m], k] -= d.x[m, k]
            for k in range(n_terms):
                d_mean[unit, k] = d.mean[k]
                for i in range(p.size[3]):
                    d_chol[unit, k, columns[i]] = d.loading[k, i]


def _launcher(*inputs: Any) -> tuple[np.ndarray, ...]:
    choice, available, mu, mean, chol, x, points, rule, task = inputs
    n_units, n_cells, k = x.shape
    if not available.shape == mu.shape == (n_units, n_cells) or len(choice) != n_units:
        raise ValueError("observed, X, mu and available differ in shape: update all of them.")
    size = choice.shape[1] * choice.shape[2]
    if size == 0 or n_cells == 0 or n_cells % size or (choice.shape[2] > 1 and size != n_cells):
        raise ValueError("observed and X differ in their number of tasks: update both.")
    n_flags = len(rule) - ADAPTIVE - 1 + min(rule[SEED], 0) * n_units  # less any units' keys
    if mean.shape[1] != k or chol.shape[1:] != (k, k) or n_flags != k:
        raise ValueError("X, mean and the covariance differ in their number of coefficients.")
    if len(mean) not in (1, n_units) or len(chol) not in (1, n_units):
        raise ValueError("mean and the covariance must be shared, or have a row for each person.")
    rows = n_units if task in (GRADIENT, GRADIENT_IN_X) else 0
    n_draws = points.shape[1] * (1 + rule[ANTITHETIC]) * (2 if rule[ADAPTIVE] else 1)
    latents = (n_units, 2 + k, n_draws) if task == WEIGHTED_DRAWS else (n_units, 2, k)
    results = (
        zeros(n_units), zeros((rows, n_cells)), zeros((rows, k)), zeros((rows, k, k)),
        zeros((n_units if task == GRADIENT_IN_X else 0, n_cells, k)), zeros(n_units),
        zeros(latents if task in (MOMENTS, WEIGHTED_DRAWS) else (0, 0, 0)),
    )  # fmt: skip
    asked = integers(1)
    asked[0] = task
    arrays = inputs[:-1] + results + (asked,)
    steps = n_cells * (points.shape[1] + 64) // 4
    threads.launch(threads.address_of("pymc_simest_logit"), arrays, n_units, steps)
    return results


@cache
def logit_kernel() -> Any:
    """Return the compiled function, which takes C-contiguous arrays and a task.

    With C = T J cells a person, the arguments are ``choice``, (N, T, 1) codes or (N, T, J) ranks as
    floats; ``available`` (N, C), all false in an absent task; ``mu`` (N, C); ``mean`` (1 or N, K);
    L (1 or N, K, K); ``X`` (N, C, K); ``points``; ``rule``, followed by the K kinds of ``mixing``;
    ``task``. An adaptive rule uses the points twice, once for each proposal.

    Results: each person's log-probability; its derivatives in mu, mean, L and X, as the task asks;
    the effective draws; and the coefficients, without any scale on the others. For MOMENTS those
    are means and variances (N, 2, K). For WEIGHTED_DRAWS they are (N, 2 + K, draws), and start with
    the quadrature weights and the logarithms of the importance weights.
    An impossible choice or a value that is not finite gives -inf, and zeros elsewhere.
    """
    return threads.export("pymc_simest_logit", _kernel, _launcher)
