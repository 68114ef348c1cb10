"""One person's conditional mode and curvature in z, and the way back through them."""

from collections import namedtuple

import numpy as np

from pymc_simest.kernels import rectangle
from pymc_simest.kernels.jit import allocating, routine, zeros
from pymc_simest.kernels.linear_index import dot
from pymc_simest.kernels.logit import mixing
from pymc_simest.kernels.logit.tasks import to_probabilities

Person = namedtuple("Person", "size ends x offset mean loading kinds")
"""``size`` holds the numbers of tasks, rivals, coefficients and random dimensions, and the position
of the scale or -1. The rivals of task t are rows ``ends[t]`` to ``ends[t + 1]`` of ``x`` and
``offset``; ``loading`` is L. The columns of ``x`` are contiguous."""

Mode = namedtuple(
    "Mode", "z b slope bend lever score share roots newton information vectors matrix tasks"
)
"""At ``z``: the coefficients; h' and h'', times any scale; their Jacobian in z; the score in b; the
rivals' probabilities; and the information in b.
``roots`` holds Cholesky factors of the two proposals' precisions, and ``newton`` that of the
true curvature in z."""

Sums = namedtuple("Sums", "offset mean z loading cross mass x")
"""Derivatives of the log-likelihood. For each proposal, ``cross`` is the mean of (z - mode) times
the slope in z over its own draws, and ``mass`` its mean share of the mixture's density."""

# Each proposal's precision is the prior's, plus a share of the data's expected curvature.
# Choices often bound a coefficient on one side only, which leaves a tail as wide as the prior's.
# So half of the draws come from a wider normal.
_NORMAL_SHARES = (1.0, 0.25)
# The mode says little about the tails after a single choice, or under a coefficient that is not
# normal, whose curvature keeps changing. The wider normal is then nearly as wide as the prior.
_DEFENSIVE_SHARES = (0.4, 0.012)
_MOST_ITERATIONS = 100


@allocating
def new_mode(n_rivals: int, k: int) -> Mode:
    """Allocate space for ``k`` coefficients."""
    v, m = zeros((9, k)), zeros((6, k, k))
    share, tasks = zeros(n_rivals), zeros((k + 2, n_rivals))
    return Mode(v[0], v[1], v[2], v[3], m[3], v[4], share, m[4:], m[0], m[1], v[5:], m[2], tasks)


@routine
def curvature_shares(p: Person) -> tuple[float, float]:
    """Return the share of the data's curvature in each of the two proposals."""
    for k in range(p.size[2]):
        if p.kinds[k] != mixing.NORMAL:
            return _DEFENSIVE_SHARES
    return _NORMAL_SHARES if p.size[0] > 1 else _DEFENSIVE_SHARES


@routine
def _value(p: Person, at: Mode, z: np.ndarray) -> float:
    """Return the log of the integrand at z; fill ``b``, ``slope``, ``bend`` and ``share``."""
    n_tasks, _, n_terms, n_dims = p.size[0], p.size[1], p.size[2], p.size[3]
    value = 0.0
    for i in range(n_dims):
        value -= 0.5 * z[i] * z[i]
    for k in range(n_terms):
        a = p.mean[k]
        for i in range(n_dims):
            a += p.loading[k, i] * z[i]
        at.b[k], at.slope[k], at.bend[k] = mixing.smooth(p.kinds[k], a)
    for k in range(n_terms if p.size[4] >= 0 else 0):
        scale = 1.0 if k == p.size[4] else at.b[p.size[4]]
        at.b[k], at.slope[k], at.bend[k] = scale * at.b[k], scale * at.slope[k], scale * at.bend[k]
    share, top, total, n_rivals = at.share, at.tasks[0], at.tasks[1], p.size[1]
    for m in range(n_rivals):
        share[m] = p.offset[m]
    for k in range(n_terms):
        x, b = p.x[:, k], at.b[k]
        for m in range(n_rivals):
            share[m] += x[m] * b
    to_probabilities(share, p.ends, n_tasks, top, total)
    for t in range(n_tasks):
        value -= top[t]
    return value


@routine
def _add_pulled(p: Person, at: Mode, v: np.ndarray, factor: float, out: np.ndarray) -> None:
    """Add ``factor`` times the derivative of v'b in a = mean + L z."""
    for k in range(p.size[2]):
        out[k] += factor * at.slope[k] * v[k]
        if p.size[4] >= 0 and k != p.size[4]:
            out[p.size[4]] += factor * at.b[k] * v[k]


@routine
def _add_bent(p: Person, at: Mode, v: np.ndarray, i: int, factor: float, out: np.ndarray) -> None:
    """Add ``factor`` times the derivative in a of v' times column i of ``lever``."""
    scale = p.size[4]
    for k in range(p.size[2]):
        out[k] += factor * v[k] * at.bend[k] * p.loading[k, i]
        if scale >= 0 and k != scale:
            out[k] += factor * v[k] * at.slope[k] * p.loading[scale, i]
            out[scale] += factor * v[k] * at.lever[k, i]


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
    for k in range(n_terms):
        for i in range(n_dims):
            at.lever[k, i] = at.slope[k] * p.loading[k, i]
            if p.size[4] >= 0 and k != p.size[4]:
                at.lever[k, i] += at.b[k] * p.loading[p.size[4], i]
    for k in range(n_terms):  # product = G A, where A is the lever
        for i in range(n_dims):
            product[k, i] = 0.0
            for j in range(n_terms):
                product[k, i] += g[max(k, j), min(k, j)] * at.lever[j, i]
    narrow, wide = curvature_shares(p)
    turned = at.vectors[0]
    for i in range(n_dims):
        for k in range(n_terms):
            turned[k] = 0.0
        _add_bent(p, at, at.score, i, 1.0, turned)
        for j in range(i + 1):
            prior, expected, bent = 1.0 if i == j else 0.0, 0.0, 0.0
            for k in range(n_terms):
                expected += at.lever[k, i] * product[k, j]
                bent += turned[k] * p.loading[k, j]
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
                step[i] += at.lever[k, i] * at.score[k]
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
    n_terms, d_b = p.size[2], at.vectors[0]
    for k in range(n_terms):
        d_b[k] = dot(d_v[: p.size[1]], p.x[:, k])
    _add_pulled(p, at, d_b, 1.0, d_a)
    for m in range(p.size[1]):
        d.offset[m] += d_v[m]
        for k in range(n_terms):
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
    for k in range(n_terms):
        d_a[k] = 0.0
    for i in range(n_dims):  # the curvature is I + A' G A; `matrix` holds G A, `spread` A dH
        for k in range(n_terms):
            lever[k], spread[k, i] = 0.0, 0.0
            for j in range(n_dims):
                lever[k] += 2.0 * at.matrix[k, j] * d_curvature[j, i]
                spread[k, i] += at.lever[k, j] * d_curvature[j, i]
        _add_pulled(p, at, lever, 1.0, d.loading[:, i])
        _add_bent(p, at, lever, i, 1.0, d_a)
    d_g = at.matrix
    for k in range(n_terms):
        for j in range(n_terms):
            d_g[k, j] = 0.0
            for i in range(n_dims):
                d_g[k, j] += spread[k, i] * at.lever[j, i]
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

    # The mode solves A' score = z, so it moves as the implicit function theorem says.
    rectangle.solve(at.newton, d.z, n_dims)
    for k in range(n_terms):
        pulled[k], d_a[k] = dot(d.z[:n_dims], at.lever[k]), 0.0
    for i in range(n_dims):
        _add_pulled(p, at, at.score, d.z[i], d.loading[:, i])
        _add_bent(p, at, at.score, i, d.z[i], d_a)
    for t in range(p.size[0]):
        _task_mean(p, at, t, centre)
        for m in range(p.ends[t], p.ends[t + 1]):
            d_v[m] = 0.0
            for k in range(n_terms):
                d_v[m] -= at.share[m] * (p.x[m, k] - centre[k]) * pulled[k]
                d.x[m, k] -= at.share[m] * pulled[k]
    _through_utilities(p, at, d, d_v, d_a)
