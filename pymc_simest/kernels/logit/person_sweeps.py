"""Gibbs updates of every person's coefficients, with vector lanes over people.

People come in blocks of B. ``x`` is (blocks, rivals, K, B) and ``offset`` (blocks, rivals, B). Task
t has the rivals ``ends[t]`` to ``ends[t + 1]`` for everyone; one that a person lacks has the offset
``VOID``. Other arrays have the people along their last axis.
"""

import math
from collections import namedtuple

import numpy as np

from pymc_simest.kernels import special
from pymc_simest.kernels.jit import allocating, routine, select, zeros
from pymc_simest.kernels.logit import mixing
from pymc_simest.kernels.store import cached

VOID = -1e300
_FOLD = 32  # tasks over which a product of denominators cannot overflow

Lanes = namedtuple("Lanes", "a b d_a share logp top total product")
"""One block's scratch space. ``a`` has the normal variables, and ``b`` the coefficients."""


@allocating
def _new_lanes(x: np.ndarray) -> Lanes:
    _, n_rivals, k, size = x.shape
    m, v = zeros((3, k, size)), zeros((4, size))
    return Lanes(m[0], m[1], m[2], zeros((n_rivals, size)), v[0], v[1], v[2], v[3])


@routine
def _add_products(out: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """Add the products of two matrices' rows; four a pass saves stores."""
    n = len(left)
    for k in range(0, n - 3, 4):
        a, b, c, d = left[k], left[k + 1], left[k + 2], left[k + 3]
        e, f, g, h = right[k], right[k + 1], right[k + 2], right[k + 3]
        for r in range(len(out)):
            out[r] += a[r] * e[r] + b[r] * f[r] + c[r] * g[r] + d[r] * h[r]
    for k in range(n - n % 4, n):
        a, e = left[k], right[k]
        for r in range(len(out)):
            out[r] += a[r] * e[r]


@routine
def _task(lanes: Lanes, x: np.ndarray, offset: np.ndarray, share: np.ndarray) -> None:
    """Take one task's log-probability from ``logp`` and ``product``, and add to ``d_a``."""
    top, total, size = lanes.top, lanes.total, len(lanes.top)
    for r in range(size):
        top[r] = 0.0
    for m in range(len(x)):
        v = share[m]
        for r in range(size):
            v[r] = offset[m, r]
        _add_products(v, x[m], lanes.b)
        for r in range(size):
            top[r] = select(v[r] > top[r], v[r], top[r])
    for r in range(size):
        total[r] = special.exp(select(top[r] > 700.0, -700.0, -top[r]))
    for m in range(len(x)):
        v = share[m]
        for r in range(size):
            v[r] = special.exp(select(v[r] - top[r] < -300.0, -300.0, v[r] - top[r]))
            total[r] += v[r]
    for r in range(size):
        lanes.logp[r] -= top[r]
        lanes.product[r] *= total[r]
        total[r] = -1.0 / total[r]
    for m in range(len(x)):
        v = share[m]
        for r in range(size):
            v[r] *= total[r]
    for k in range(len(lanes.b)):
        d_a = lanes.d_a[k]
        for m in range(0, len(x) - 1, 2):
            v, w, y, z = share[m], share[m + 1], x[m, k], x[m + 1, k]
            for r in range(size):
                d_a[r] += v[r] * y[r] + w[r] * z[r]
        v, y = share[len(x) - 1], x[len(x) - 1, k]
        for r in range(size * (len(x) % 2)):
            d_a[r] += v[r] * y[r]


@routine
def _evaluate(
    lanes: Lanes, x: np.ndarray, offset: np.ndarray, ends: np.ndarray, kinds: np.ndarray
) -> None:
    """From ``a``, fill ``logp``, ``d_a``, and ``share`` with the derivatives in the offsets."""
    size = len(lanes.top)
    for k in range(len(kinds)):
        a, b, d_a = lanes.a[k], lanes.b[k], lanes.d_a[k]
        least = 0.0 if kinds[k] == mixing.CENSORED else -math.inf
        for r in range(size):
            b[r], d_a[r] = select(a[r] < least, least, a[r]), 0.0
        for r in range(size * (kinds[k] == mixing.LOGNORMAL)):
            b[r] = mixing.exponential(a[r])
    for r in range(size):
        lanes.logp[r], lanes.product[r] = 0.0, 1.0
    for t in range(len(ends) - 1):
        first, last = ends[t], ends[t + 1]
        _task(lanes, x[first:last], offset[first:last], lanes.share[first:last])
        for r in range(size * (t % _FOLD == _FOLD - 1 or t == len(ends) - 2)):
            lanes.logp[r] -= special.log(lanes.product[r])
            lanes.product[r] = 1.0
    for k in range(len(kinds)):
        b, d_a = lanes.b[k], lanes.d_a[k]
        for r in range(size * (kinds[k] != mixing.NORMAL)):
            d_a[r] *= select(kinds[k] == mixing.LOGNORMAL, b[r], select(b[r] > 0.0, 1.0, 0.0))


@cached
def likelihood(
    x: np.ndarray,
    offset: np.ndarray,
    ends: np.ndarray,
    kinds: np.ndarray,
    a: np.ndarray,
    d_offset: np.ndarray,
) -> tuple[float, np.ndarray]:
    """Return the log-likelihood given ``a`` (K, N), and its gradient.

    ``d_offset`` gets the derivatives in the offsets, unless it is empty.
    """
    lanes, size, d_a, total = _new_lanes(x), x.shape[3], zeros(a.shape), 0.0
    for block in range(len(x)):
        first = block * size
        count = min(size, a.shape[1] - first)
        for k in range(len(a)):
            for r in range(count):
                lanes.a[k, r] = a[k, first + r]
        _evaluate(lanes, x[block], offset[block], ends, kinds)
        for r in range(count):
            total += lanes.logp[r]
        for k in range(len(a)):
            for r in range(count):
                d_a[k, first + r] = lanes.d_a[k, r]
        for m in range(x.shape[1] if len(d_offset) else 0):
            for r in range(size):
                d_offset[block, m, r] = lanes.share[m, r]
    return total, d_a


@routine
def _factorise(root: np.ndarray) -> None:
    """Take Cholesky factors of (K, K, B) matrices in place, with reciprocals on the diagonal."""
    for k in range(len(root)):
        for i in range(k, len(root)):
            entry, pivot = root[i, k], root[k, k]
            for j in range(k):
                a, b = root[i, j], root[k, j]
                for r in range(len(entry)):
                    entry[r] -= a[r] * b[r]
            if i == k:
                for r in range(len(entry)):
                    entry[r] = 1.0 / math.sqrt(entry[r])
            else:
                for r in range(len(entry)):
                    entry[r] *= pivot[r]


@routine
def _solve(root: np.ndarray, v: np.ndarray, transposed: bool) -> None:
    """Solve with each lane's factor, or with its transpose, in place."""
    n = len(root)
    for step in range(n):
        k = n - 1 - step if transposed else step
        row, pivot = v[k], root[k, k]
        for j in range(k + 1 if transposed else 0, n if transposed else k):
            entry, known = root[max(j, k), min(j, k)], v[j]
            for r in range(len(row)):
                row[r] -= entry[r] * known[r]
        for r in range(len(row)):
            row[r] *= pivot[r]


@routine
def _add_prior(
    lanes: Lanes, u: np.ndarray, sd: np.ndarray, precision: np.ndarray, force: np.ndarray
) -> None:
    """Add the log-density of u to ``logp``, and write the whole gradient in u."""
    for k in range(len(u)):
        row, own, d_a, scale = force[k], u[k], lanes.d_a[k], sd[k]
        for r in range(len(row)):
            row[r] = 0.0
        for j in range(len(u)):
            other, entry = u[j], precision[k, j]
            for r in range(len(row)):
                row[r] -= entry * other[r]
        for r in range(len(row)):
            lanes.logp[r] += 0.5 * row[r] * own[r]
            row[r] += scale * d_a[r]


@cached
def move(
    x: np.ndarray,
    offset: np.ndarray,
    ends: np.ndarray,
    kinds: np.ndarray,
    mean: np.ndarray,
    sd: np.ndarray,
    precision: np.ndarray,
    information: np.ndarray,
    u: np.ndarray,
    velocity: np.ndarray,
    stride: np.ndarray,
    uniform: np.ndarray,
    n_leaps: int,
) -> np.ndarray:
    """Give each person a Hamiltonian update of u, where a = mean + sd u; return their chances.

    u has the prior ``precision``. A person's mass matrix adds their ``information`` (K, K, N) in a.
    """
    (n_terms, n_people), size, lanes = u.shape, x.shape[3], _new_lanes(x)
    root, chance = np.ones((n_terms, n_terms, size)), zeros(n_people)
    state, gain = zeros((3, n_terms, size)), zeros(size)
    here, momentum, force = state[0], state[1], state[2]
    for block in range(len(x)):
        first = block * size
        count = min(size, n_people - first)
        own = stride[first : first + count]
        for k in range(n_terms):
            for r in range(count):
                here[k, r], momentum[k, r] = u[k, first + r], velocity[k, first + r]
            for j in range(k + 1):
                prior, scale, known = precision[k, j], sd[k] * sd[j], information[k, j, first:]
                for r in range(count):
                    root[k, j, r] = prior + scale * known[r]
        _factorise(root)
        for leap in range(n_leaps + 1):
            for k in range(n_terms):
                centre, scale = mean[k, first:], sd[k]
                for r in range(count):
                    lanes.a[k, r] = centre[r] + scale * here[k, r]
            _evaluate(lanes, x[block], offset[block], ends, kinds)
            _add_prior(lanes, here, sd, precision, force)
            _solve(root, force, False)
            share = 1.0 if 0 < leap < n_leaps else 0.5
            for r in range(count * (leap == 0)):
                gain[r] = -lanes.logp[r]
            for k in range(n_terms):
                for r in range(count * (leap == 0)):
                    gain[r] += 0.5 * momentum[k, r] ** 2
                for r in range(count):
                    momentum[k, r] += share * own[r] * force[k, r]
                    force[k, r] = own[r] * momentum[k, r]
            _solve(root, force, True)
            for k in range(n_terms * (leap < n_leaps)):
                for r in range(count):
                    here[k, r] += force[k, r]
        for r in range(count):
            ratio = gain[r] + lanes.logp[r]
            for k in range(n_terms):
                ratio -= 0.5 * momentum[k, r] ** 2
            chance[first + r] = 1.0 if ratio >= 0 else math.exp(ratio) if ratio < 0 else 0.0
            for k in range(n_terms * (uniform[first + r] < chance[first + r])):
                u[k, first + r] = here[k, r]
    return chance
