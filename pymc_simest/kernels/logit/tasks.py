"""Choices and rankings as tasks, in each of which one alternative beats some rivals.

A ranking is a choice of the best, then of the best among the rest, and so on. Each of several tied
alternatives gets a task against all that rank below them, and :func:`tie_factor` corrects for that.
"""

import math
from collections import namedtuple

import numpy as np

from pymc_simest.kernels import special
from pymc_simest.kernels.jit import allocating, integers, routine, select, zeros

MOST_TIED = 12
"""Alternatives in a tie, unless it is for the last place. The work doubles with each."""

Tasks = namedtuple("Tasks", "ends cells tied odds subsets")
"""The rivals of task t are ``ends[t]`` to ``ends[t + 1]``. For each, ``cells`` has its own cell and
the winner's. ``tied`` is a tie's size at its first task, and else 0. The rest is scratch space."""


@routine
def most_rivals(outcomes: np.ndarray, n_cells: int) -> int:
    """Bound a unit's rivals, and so its tasks, given outcomes shaped (N, T, 1 or J)."""
    return n_cells * max(outcomes.shape[2] // 2, 1)


@allocating
def new_tasks(n_rivals: int, width: int) -> Tasks:
    """Allocate space; ``width`` is the length of one outcome."""
    whole = integers((4, n_rivals + 1))
    subsets = zeros((2, 1 << min(width, MOST_TIED)))
    return Tasks(whole[0], whole[1:3], whole[3], zeros((2, MOST_TIED)), subsets)


@routine
def _add_choice(tasks: Tasks, n: int, code: float, offered: np.ndarray, first: int) -> int:
    m, chosen, n_offered = tasks.ends[n], -1, 0
    for j in range(len(offered)):
        n_offered += offered[j]
        if offered[j] and j == code:
            chosen = j
    if chosen < 0:
        return -1 if n_offered else n
    for j in range(len(offered)):
        if offered[j] and j != chosen:
            tasks.cells[0, m], tasks.cells[1, m] = first + j, first + chosen
            m += 1
    tasks.ends[n + 1], tasks.tied[n] = m, 0
    return n + (n_offered > 1)


@routine
def _rank(value: float) -> float:
    return select(value > 0.0, value, math.inf)


@routine
def _add_ranking(tasks: Tasks, n: int, ranks: np.ndarray, offered: np.ndarray, first: int) -> int:
    level = 0.0
    while True:
        above, level, n_left, n_tied = level, math.inf, 0, 0
        for j in range(len(offered)):
            if offered[j] and _rank(ranks[j]) > above:
                level, n_left = min(level, _rank(ranks[j])), n_left + 1
        for j in range(len(offered)):
            n_tied += offered[j] and _rank(ranks[j]) == level
        if n_tied >= n_left:
            return n
        if n_tied > MOST_TIED:
            return -1
        for winner in range(len(offered)):
            if offered[winner] and ranks[winner] == level:
                m = tasks.ends[n]
                for j in range(len(offered)):
                    if offered[j] and _rank(ranks[j]) > level:
                        tasks.cells[0, m], tasks.cells[1, m] = first + j, first + winner
                        m += 1
                tasks.ends[n + 1], tasks.tied[n] = m, n_tied * (n_tied > 1)
                n, n_tied = n + 1, 0


@routine
def add_unit(tasks: Tasks, n: int, outcomes: np.ndarray, offered: np.ndarray, first: int) -> int:
    """Add a unit's tasks to the first n, and return their new number; -1 if they cannot occur.

    A row of ``outcomes`` is one code, or a rank for each alternative, where any but a positive one
    is last. The unit's cells are numbered from ``first``.
    """
    size = len(offered) // len(outcomes)
    for t in range(len(outcomes)):
        own = offered[t * size : (t + 1) * size]
        if outcomes.shape[1] == 1:
            n = _add_choice(tasks, n, outcomes[t, 0], own, first + t * size)
        else:
            n = _add_ranking(tasks, n, outcomes[t], own, first + t * size)
        if n < 0:
            break
    return n


@routine
def to_probabilities(
    share: np.ndarray, ends: np.ndarray, n_tasks: int, loss: np.ndarray, total: np.ndarray
) -> None:
    """Turn the rivals' v into probabilities, and put minus the winners' logarithms in ``loss``."""
    # Rivals and tasks run innermost, where there are enough of them to fill the vector lanes.
    for t in range(n_tasks):
        first, last, highest = np.uint64(ends[t]), np.uint64(ends[t + 1]), 0.0
        for m in range(first, last):
            highest = select(share[m] > highest, share[m], highest)
        for m in range(first, last):
            share[m] -= highest
        loss[t] = highest
    for m in range(ends[n_tasks]):
        share[m] = special.exp(select(share[m] < -700.0, -700.0, share[m]))
    for t in range(n_tasks):
        total[t] = special.exp(select(loss[t] > 700.0, -700.0, -loss[t]))
    for t in range(n_tasks):
        first, last, whole = np.uint64(ends[t]), np.uint64(ends[t + 1]), total[t]
        for m in range(first, last):
            whole += share[m]
        total[t], inverse = whole, 1.0 / whole
        for m in range(first, last):
            share[m] *= inverse
    for t in range(n_tasks):
        loss[t] += special.log(total[t])


@routine
def tie_factor(tasks: Tasks, t: int, share: np.ndarray) -> float:
    """Return log h, where h is a tie's probability over the product of those of its tasks.

    With r the winners' odds, h(S) = sum_j (1 + r_j) h(S - j) / (1 + sum_j r_j) over subsets S.
    The rivals' probabilities are rescaled, so that they stay minus the derivatives in v.
    """
    size, odds, d_odds = tasks.tied[t], tasks.odds[0], tasks.odds[1]
    h, d_h, whole = tasks.subsets[0], tasks.subsets[1], (1 << size) - 1
    for j in range(size):
        lost = 1e-280
        for m in range(tasks.ends[t + j], tasks.ends[t + j + 1]):
            lost += share[m]
        odds[j], d_odds[j] = max(1.0 / lost - 1.0, 0.0), 0.0
    h[0] = 1.0
    for subset in range(1, whole + 1):
        top, bottom = 0.0, 1.0
        for j in range(size):
            if subset >> j & 1:
                top += (1.0 + odds[j]) * h[subset - (1 << j)]
                bottom += odds[j]
        h[subset], d_h[subset] = top / bottom, 0.0
    d_h[whole] = 1.0 / h[whole]
    for subset in range(whole, 0, -1):
        bottom = 1.0
        for j in range(size):
            bottom += odds[j] * (subset >> j & 1)
        for j in range(size):
            if subset >> j & 1:
                d_h[subset - (1 << j)] += d_h[subset] * (1.0 + odds[j]) / bottom
                d_odds[j] += d_h[subset] * (h[subset - (1 << j)] - h[subset]) / bottom
    for j in range(size):
        for m in range(tasks.ends[t + j], tasks.ends[t + j + 1]):
            share[m] *= 1.0 + d_odds[j] * odds[j] * (1.0 + odds[j])
    return math.log(h[whole])
