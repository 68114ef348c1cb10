"""One person's conditional mode and curvature in z, and the way back through them."""

from collections import namedtuple

import numpy as np

from pymc_simest.kernels import rectangle, special
from pymc_simest.kernels.jit import allocating, routine, select
from pymc_simest.kernels.linear_index import dot

Person = namedtuple("Person", "size ends x offset mean loading lognormal")
"""``size`` holds the numbers of tasks, rivals, coefficients and random dimensions. The rivals of
task t are rows ``ends[t]`` to ``ends[t + 1]`` of ``x`` and ``offset``; ``loading`` is L.
The columns of ``x`` are contiguous."""

Mode = namedtuple("Mode", "z b slope score share roots newton information vectors matrix tasks")
"""At ``z``: the coefficients, h', the score in b, the rivals' probabilities, and the information
in b. ``roots`` holds Cholesky factors of the two proposals' precisions, and ``newton`` that of the
true curvature in z."""

Sums = namedtuple("Sums", "offset mean z loading cross mass x")
"""Derivatives of the log-likelihood. For each proposal, ``cross`` is the mean of (z - mode) times
the slope in z over its own draws, and ``mass`` its mean share of the mixture's density."""

# Each proposal's precision is the prior's, plus a share of the data's expected curvature.
# Choices often bound a coefficient on one side only, which leaves a tail as wide as the prior's.
# So half of the draws come from a wider normal.
_NORMAL_SHARES = (1.0, 0.25)
# The mode says little about the tails after a single choice, or under a log-normal coefficient,
# whose curvature grows with its square. The wider normal is then nearly as wide as the prior.
_DEFENSIVE_SHARES = (0.4, 0.012)
_MOST_ITERATIONS = 100
MOST_EXPONENT = 300.0


@allocating
def new_mode(n_rivals: int, k: int) -> Mode:
    """Allocate space for ``k`` coefficients."""
    v, m = np.zeros((8, k)), np.zeros((5, k, k))
    share, tasks = np.zeros(n_rivals), np.zeros((k + 2, n_rivals))
    return Mode(v[0], v[1], v[2], v[3], share, m[3:], m[0], m[1], v[4:], m[2], tasks)


@routine
def curvature_shares(p: Person) -> tuple[float, float]:
    """Return the share of the data's curvature in each of the two proposals."""
    for k in range(p.size[2]):
        if p.lognormal[k]:
            return _DEFENSIVE_SHARES
    return _NORMAL_SHARES if p.size[0] > 1 else _DEFENSIVE_SHARES


@routine
def _value(p: Person, at: Mode, z: np.ndarray) -> float:
    """Return the log of the integrand at z; fill ``b``, ``slope`` and ``share``."""
    n_tasks, _, n_terms, n_dims = p.size[0], p.size[1], p.size[2], p.size[3]
    value = 0.0
    for i in range(n_dims):
        value -= 0.5 * z[i] * z[i]
    for k in range(n_terms):
        a = p.mean[k]
        for i in range(n_dims):
            a += p.loading[k, i] * z[i]
        at.b[k] = special.exp(special.clamp(a, -700.0, MOST_EXPONENT)) if p.lognormal[k] else a
        at.slope[k] = at.b[k] if p.lognormal[k] else 1.0
    # Rivals and tasks run innermost, where there are enough of them to fill the vector lanes.
    share, top, total, n_rivals = at.share, at.tasks[0], at.tasks[1], p.size[1]
    for m in range(n_rivals):
        share[m] = p.offset[m]
    for k in range(n_terms):
        x, b = p.x[:, k], at.b[k]
        for m in range(n_rivals):
            share[m] += x[m] * b
    for t in range(n_tasks):
        first, last, highest = np.uint64(p.ends[t]), np.uint64(p.ends[t + 1]), 0.0
        for m in range(first, last):
            highest = select(share[m] > highest, share[m], highest)
        for m in range(first, last):
            share[m] -= highest
        top[t] = highest
    for m in range(n_rivals):
        share[m] = special.exp(select(share[m] < -700.0, -700.0, share[m]))
    for t in range(n_tasks):
        total[t] = special.exp(select(top[t] > 700.0, -700.0, -top[t]))
    for t in range(n_tasks):
        first, last, whole = np.uint64(p.ends[t]), np.uint64(p.ends[t + 1]), total[t]
        for m in range(first, last):
            whole += share[m]
        total[t], inverse = whole, 1.0 / whole
        for m in range(first, last):
            share[m] *= inverse
    for t in range(n_tasks):
        top[t] += special.log(total[t])
    for t in range(n_tasks):
        value -= top[t]
    return value


@routine
def _task_mean(p: Person, at: Mode, t: int, out: np.ndarray) -> float:
    """Write a task's expected covariates; return the chosen alternative's probability."""
    chosen = 1.0
    for k in range(p.size[2]):
        out[k] = 0.0
    for m in range(p.ends[t], p.ends[t + 1]):
        chosen -= at.share[m]
        for k in range(p.size[2]):
            out[k] += at.share[m] * p.x[m, k]
    return chosen


@routine
def _curve(p: Person, at: Mode) -> tuple[bool, bool]:
    """Fill ``score``, ``information``, ``roots`` and ``newton``; say which factors exist."""
    n_tasks, n_rivals, n_terms, n_dims = p.size[0], p.size[1], p.size[2], p.size[3]
    g, product, weighted, centres = at.information, at.matrix, at.tasks[0], at.tasks[2:]
    for k in range(n_terms):
        x, centre, score = p.x[:, k], centres[k], 0.0
        for m in range(n_rivals):
            weighted[m] = at.share[m] * x[m]
        for t in range(n_tasks):
            total = 0.0
            for m in range(np.uint64(p.ends[t]), np.uint64(p.ends[t + 1])):
                total += weighted[m]
            centre[t], score = total, score - total
        at.score[k] = score
        for j in range(k + 1):
            g[k, j] = dot(weighted[:n_rivals], p.x[:, j]) - dot(centre[:n_tasks], centres[j])
    for k in range(n_terms):  # product = G A, where A = h' L
        for i in range(n_dims):
            product[k, i] = 0.0
            for j in range(n_terms):
                product[k, i] += g[max(k, j), min(k, j)] * at.slope[j] * p.loading[j, i]
    narrow, wide = curvature_shares(p)
    for i in range(n_dims):
        for j in range(i + 1):
            prior, expected, bent = 1.0 if i == j else 0.0, 0.0, 0.0
            for k in range(n_terms):
                lever = at.slope[k] * p.loading[k, i]
                expected += lever * product[k, j]
                bent += p.lognormal[k] * lever * at.score[k] * p.loading[k, j]
            at.newton[i, j] = prior + expected - bent
            at.roots[0, i, j] = prior + narrow * expected
            at.roots[1, i, j] = prior + wide * expected
    return rectangle.cholesky(at.roots[0], n_dims), rectangle.cholesky(at.newton, n_dims)


@routine
def use_prior(at: Mode, n_dims: int) -> None:
    """Draw z from its own distribution."""
    for i in range(n_dims):
        at.z[i] = 0.0
        for j in range(i + 1):
            at.roots[0, i, j] = at.roots[1, i, j] = 1.0 if i == j else 0.0


@routine
def find(p: Person, at: Mode) -> bool:
    """Set ``z`` and ``roots`` by Newton's method; on failure, fall back on the prior."""
    n_dims, step, trial = p.size[3], at.vectors[1], at.vectors[2]
    use_prior(at, n_dims)
    value, done = _value(p, at, at.z), False
    for _ in range(_MOST_ITERATIONS):
        usable, concave = _curve(p, at)
        if not usable or (done and not (concave and rectangle.cholesky(at.roots[1], n_dims))):
            break
        if done:
            return True
        for i in range(n_dims):
            step[i] = -at.z[i]
            for k in range(p.size[2]):
                step[i] += p.loading[k, i] * at.slope[k] * at.score[k]
            trial[i] = step[i]
        rectangle.solve(at.newton if concave else at.roots[0], step, n_dims)
        gain, length = 0.0, 1.0
        for i in range(n_dims):
            gain += step[i] * trial[i]
        for _ in range(60):
            for i in range(n_dims):
                trial[i] = at.z[i] + length * step[i]
            new = _value(p, at, trial)
            if new >= value + 0.1 * length * gain - 1e-13 * (1.0 + abs(value)):
                break
            length *= 0.4
        for i in range(n_dims):
            at.z[i] = trial[i]
        value, done = new, gain < 1e-13  # the step just taken has squared that
    use_prior(at, n_dims)
    return False


@routine
def _through_utilities(p: Person, at: Mode, d: Sums, d_v: np.ndarray, d_a: np.ndarray) -> None:
    """Pass derivatives in the utilities and in mean + L z on to the parameters and the mode."""
    n_terms = p.size[2]
    for m in range(p.size[1]):
        d.offset[m] += d_v[m]
        for k in range(n_terms):
            d_a[k] += d_v[m] * p.x[m, k] * at.slope[k]
            d.x[m, k] += d_v[m] * at.b[k]
    for k in range(n_terms):
        d.mean[k] += d_a[k]
        for i in range(p.size[3]):
            d.loading[k, i] += d_a[k] * at.z[i]
            d.z[i] += d_a[k] * p.loading[k, i]


@routine
def pull_back(p: Person, at: Mode, d: Sums, d_v: np.ndarray, order: np.ndarray) -> None:
    """Add what the motion of ``roots`` and of the mode contributes. ``order`` counts from 0."""
    n_terms, n_dims = p.size[2], p.size[3]
    centre, d_a, lever, pulled = at.vectors[0], at.vectors[1], at.vectors[2], at.vectors[3]
    # A draw is z = mode + root^-T g, and a proposal's density holds the determinant of its root.
    for c in range(2):
        root, d_root = at.roots[c], d.cross[c]
        for i in range(n_dims):
            rectangle.solve_lower(root, d_root[i], n_dims)
            for j in range(i + 1):
                d_root[i, j] = -d_root[i, j] - (d.mass[c] / root[i, i] if i == j else 0.0)
        rectangle.pull_back_cholesky(
            d.cross[0] if c else at.information, root, d_root, order, n_dims
        )
    d_curvature, spread = at.information, d.cross[1]
    narrow, wide = curvature_shares(p)
    for i in range(n_dims):
        for j in range(n_dims):
            d_curvature[i, j] = narrow * d_curvature[i, j] + wide * d.cross[0, i, j]
    for k in range(n_terms):  # the curvature is I + A' G A; `matrix` holds G A, `spread` A dH
        d_a[k] = 0.0
        for i in range(n_dims):
            d_lever, spread[k, i] = 0.0, 0.0
            for j in range(n_dims):
                d_lever += 2.0 * at.matrix[k, j] * d_curvature[j, i]
                spread[k, i] += at.slope[k] * p.loading[k, j] * d_curvature[j, i]
            d.loading[k, i] += d_lever * at.slope[k]
            d_a[k] += p.lognormal[k] * d_lever * at.slope[k] * p.loading[k, i]
    d_g = at.matrix
    for k in range(n_terms):
        for j in range(n_terms):
            d_g[k, j] = 0.0
            for i in range(n_dims):
                d_g[k, j] += spread[k, i] * at.slope[j] * p.loading[j, i]
    for t in range(p.size[0]):
        chosen, mean_form = _task_mean(p, at, t, centre), 0.0
        for m in range(p.ends[t] - 1, p.ends[t + 1]):  # the first is the chosen alternative
            rival, form = m >= p.ends[t], 0.0
            for k in range(n_terms):
                lever[k] = (p.x[m, k] if rival else 0.0) - centre[k]
            for k in range(n_terms):
                row = 0.0
                for j in range(n_terms):
                    row += d_g[k, j] * lever[j]
                form += row * lever[k]
                if rival:
                    d.x[m, k] += 2.0 * at.share[m] * row
            mean_form += (at.share[m] if rival else chosen) * form
            if rival:
                d_v[m] = form
        for m in range(p.ends[t], p.ends[t + 1]):
            d_v[m] = at.share[m] * (d_v[m] - mean_form)
    _through_utilities(p, at, d, d_v, d_a)

    # The mode solves L' h' score = z, so it moves as the implicit function theorem says.
    rectangle.solve(at.newton, d.z, n_dims)
    for k in range(n_terms):
        pulled[k] = 0.0
        for i in range(n_dims):
            pulled[k] += at.slope[k] * p.loading[k, i] * d.z[i]
            d.loading[k, i] += at.slope[k] * at.score[k] * d.z[i]
        d_a[k] = p.lognormal[k] * pulled[k] * at.score[k]
    for t in range(p.size[0]):
        _task_mean(p, at, t, centre)
        for m in range(p.ends[t], p.ends[t + 1]):
            d_v[m] = 0.0
            for k in range(n_terms):
                d_v[m] -= at.share[m] * (p.x[m, k] - centre[k]) * pulled[k]
                d.x[m, k] -= at.share[m] * pulled[k]
    _through_utilities(p, at, d, d_v, d_a)
