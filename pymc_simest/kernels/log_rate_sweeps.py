"""The latent log rates of a count panel, in coordinates where they are nearly standard normal.

A normal *site* exp(pull * eta - weight * eta^2 / 2) stands in for each cell's Poisson term. Under
the sites, the errors given the data are normal, and a filter over the periods maps standard
normals ``white`` to them. Sites only choose the coordinates; every density here is exact.

Units lie along the last axis. ``white`` and ``shock`` are (T + 1, N): the errors' innovations,
standardised given the data or under the prior, and then the effect. ``cells`` (4, T, N) holds
the count, presence, site weight and site pull; ``scales`` (4, N) sigma_u, rho, sigma_e and the
first period's sd.
"""

import math
from collections import namedtuple

import numpy as np

from pymc_simest.kernels import special
from pymc_simest.kernels.jit import allocating, routine, select, zeros
from pymc_simest.kernels.store import cached

COUNT, SEEN, WEIGHT, PULL = range(4)
SIGMA_U, RHO, SIGMA_E, SIGMA_FIRST = range(4)

_Filter = namedtuple("_Filter", "root level on_error on_effect eta slope effect carry")
"""A shock is level - on_error * (rho * the last error) - on_effect * u + root * white."""


@allocating
def _new_filter(n_periods: int, n_units: int) -> _Filter:
    x, v = zeros((6, n_periods + 1, n_units)), zeros((6, n_units))
    return _Filter(x[0], x[1], x[2], x[3], x[4], x[5], v[0], v[1:])


@routine
def _clear(x: np.ndarray) -> None:
    for n in range(len(x)):
        x[n] = 0.0


@routine
def _filter(f: _Filter, mean: np.ndarray, cells: np.ndarray, scales: np.ndarray) -> None:
    """Pass the sites back in time, as exp(g e + k u - (p e^2 + 2 q e u + r u^2) / 2)."""
    n_periods, n_units = mean.shape
    for row in range(5):
        _clear(f.carry[row])
    p, q, r, g, k, rho = f.carry[0], f.carry[1], f.carry[2], f.carry[3], f.carry[4], scales[RHO]
    # Loops that each write few arrays are the ones that LLVM vectorises.
    for t in range(n_periods - 1, -1, -1):
        sd, w, root = scales[SIGMA_E if t else SIGMA_FIRST], cells[WEIGHT, t], f.root[t]
        level, on_error, on_effect, h = f.level[t], f.on_error[t], f.on_effect[t], f.slope[t]
        for n in range(n_units):
            h[n] = cells[PULL, t, n] - w[n] * mean[t, n]
        for n in range(n_units):
            root[n] = 1.0 / math.sqrt(1.0 + sd[n] * sd[n] * (p[n] + w[n]))
        for n in range(n_units):
            on_error[n] = sd[n] * root[n] * root[n] * (p[n] + w[n])
            p[n] = rho[n] * rho[n] * root[n] * root[n] * (p[n] + w[n])
        for n in range(n_units):
            on_effect[n] = sd[n] * root[n] * root[n] * (q[n] + w[n])
        for n in range(n_units):
            level[n] = sd[n] * root[n] * root[n] * (g[n] + h[n])
            g[n] = rho[n] * root[n] * root[n] * (g[n] + h[n])
        for n in range(n_units):
            r[n] += w[n] - sd[n] * (q[n] + w[n]) * on_effect[n]
        for n in range(n_units):
            k[n] += h[n] - sd[n] * (q[n] + w[n]) * level[n]
        for n in range(n_units):
            q[n] = rho[n] * root[n] * root[n] * (q[n] + w[n])
    sd, root, level = scales[SIGMA_U], f.root[n_periods], f.level[n_periods]
    for n in range(n_units):
        root[n] = 1.0 / math.sqrt(1.0 + sd[n] * sd[n] * abs(r[n]))
        level[n] = sd[n] * root[n] * root[n] * k[n]


@routine
def _errors(
    f: _Filter, scales: np.ndarray, white: np.ndarray, shock: np.ndarray, level: float
) -> None:
    """Fill ``shock``, the effect, and ``eta`` with u + e. A ``level`` of 0 maps a direction."""
    n_periods, n_units = len(white) - 1, white.shape[1]
    u, e = f.effect, f.carry[0]
    _clear(e)
    for n in range(n_units):
        a = level * f.level[n_periods, n] + f.root[n_periods, n] * white[n_periods, n]
        shock[n_periods, n], u[n] = a, scales[SIGMA_U, n] * a
    for t in range(n_periods):
        sd = scales[SIGMA_E if t else SIGMA_FIRST]
        for n in range(n_units):
            own = level * f.level[t, n] + f.root[t, n] * white[t, n]
            shock[t, n] = own - f.on_error[t, n] * e[n] - f.on_effect[t, n] * u[n]
        for n in range(n_units):
            now = e[n] + sd[n] * shock[t, n]
            f.eta[t, n], e[n] = u[n] + now, scales[RHO, n] * now


@cached
def gamma_constant(sd: float) -> float:
    """Return the log of a gamma effect's density over the normal one, at u = 0."""
    v = sd * sd
    if sd < 0.1:  # Stirling's series
        return v * (-1 / 12 + v * v * (1 / 360 - v * v / 1260))
    return special.LOG_ROOT_2PI - (1 / v - 0.5) * math.log(v) - 1 / v - math.lgamma(1 / v)


@routine
def _gamma_excess(sd: float, a: float) -> tuple[float, float]:
    """Return that logarithm at u = sd a, and its slope in u."""
    u = sd * a
    if abs(u) < 1e-3:
        rest = u / 6 * (1 + u / 4 * (1 + u / 5))
    else:
        rest = (math.expm1(min(u, 700.0)) - u) / (u * u) - 0.5
    return gamma_constant(sd) - a * a * rest, -a * a * (0.5 + rest)


@routine
def _density(
    f: _Filter,
    mean: np.ndarray,
    cells: np.ndarray,
    scales: np.ndarray,
    gamma: bool,
    white: np.ndarray,
    shock: np.ndarray,
    logp: np.ndarray,
) -> None:
    """Fill ``logp`` with each unit's log-density of its counts and ``white``.

    ``slope`` is left with the Poisson terms' derivatives in eta, and the gamma's in u.
    """
    n_periods, n_units = mean.shape
    _errors(f, scales, white, shock, 1.0)
    _clear(logp)
    for t in range(n_periods + 1):
        for n in range(n_units):
            logp[n] += special.log(f.root[t, n]) - 0.5 * shock[t, n] * shock[t, n]
    for t in range(n_periods):
        eta, slope, count = f.eta[t], f.slope[t], cells[COUNT, t]
        for n in range(n_units):
            eta[n] += mean[t, n]
        for n in range(n_units):
            slope[n] = cells[SEEN, t, n] * special.exp(special.clamp(eta[n], -700.0, 700.0))
        for n in range(n_units):
            logp[n] += count[n] * eta[n] - slope[n]
            slope[n] = count[n] - slope[n]
    _clear(f.slope[n_periods])
    if gamma:
        for n in range(n_units):
            excess, f.slope[n_periods, n] = _gamma_excess(scales[SIGMA_U, n], shock[n_periods, n])
            logp[n] += excess


@routine
def _force(f: _Filter, cells: np.ndarray, scales: np.ndarray, out: np.ndarray) -> None:
    """Fill ``out`` with the gradient in ``white`` of what the sites leave out."""
    n_periods, n_units = len(out) - 1, out.shape[1]
    by_error, by_effect, miss = f.carry[0], f.carry[1], f.carry[2]
    _clear(by_error)
    for n in range(n_units):
        by_effect[n] = f.slope[n_periods, n]
    for t in range(n_periods - 1, -1, -1):
        sd, root = scales[SIGMA_E if t else SIGMA_FIRST], f.root[t]
        for n in range(n_units):
            miss[n] = f.slope[t, n] + cells[WEIGHT, t, n] * f.eta[t, n] - cells[PULL, t, n]
        for n in range(n_units):
            by_effect[n] += miss[n] - (by_error[n] + miss[n]) * sd[n] * f.on_effect[t, n]
        for n in range(n_units):
            total = by_error[n] + miss[n]
            out[t, n] = total * sd[n] * root[n]
            by_error[n] = total * scales[RHO, n] * root[n] * root[n]
    for n in range(n_units):
        out[n_periods, n] = by_effect[n] * scales[SIGMA_U, n] * f.root[n_periods, n]


@cached
def errors(scales: np.ndarray, shock: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return u (N,) and e (T, N)."""
    n_periods, n_units = len(shock) - 1, shock.shape[1]
    u, e = zeros(n_units), zeros((n_periods, n_units))
    for n in range(n_units):
        u[n] = scales[SIGMA_U, n] * shock[n_periods, n]
        e[0, n] = scales[SIGMA_FIRST, n] * shock[0, n]
    for t in range(1, n_periods):
        for n in range(n_units):
            e[t, n] = scales[RHO, n] * e[t - 1, n] + scales[SIGMA_E, n] * shock[t, n]
    return u, e


@cached
def standardise(scales: np.ndarray, u: np.ndarray, e: np.ndarray, old: np.ndarray) -> np.ndarray:
    """Return the shocks behind u and e; where an sd is zero, the ``old`` ones."""
    shock = zeros(old.shape)
    for t in range(len(shock)):
        effect = t == len(e)
        sd, now = (scales[SIGMA_U], u) if effect else (scales[SIGMA_E if t else SIGMA_FIRST], e[t])
        before, lagged = e[max(t - 1, 0)], 1.0 * (t > 0 and not effect)
        for n in range(len(u)):
            step = now[n] - lagged * scales[RHO, n] * before[n]
            shock[t, n] = select(sd[n] > 0.0, step / sd[n], old[t, n])
    return shock


@cached
def whiten(
    mean: np.ndarray, cells: np.ndarray, scales: np.ndarray, shock: np.ndarray
) -> np.ndarray:
    """Return the ``white`` that gives ``shock``."""
    n_periods, n_units = mean.shape
    f, white = _new_filter(n_periods, n_units), zeros(shock.shape)
    _filter(f, mean, cells, scales)
    e = zeros(n_units)
    for t in range(n_periods + 1):
        sd = scales[SIGMA_E if t else SIGMA_FIRST]
        for n in range(n_units):
            u = scales[SIGMA_U, n] * shock[n_periods, n]
            own = shock[t, n] + f.on_error[t, n] * e[n] + f.on_effect[t, n] * u
            white[t, n] = (own - f.level[t, n]) / f.root[t, n]
            e[n] = scales[RHO, n] * (e[n] + sd[n] * shock[t, n])
    return white


@cached
def density(
    mean: np.ndarray,
    cells: np.ndarray,
    scales: np.ndarray,
    gamma: bool,
    white: np.ndarray,
    gradient: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each unit's log-density at fixed ``white``, its shocks, and more.

    The third result is the gradient in ``mean`` if that is wanted, and else the log rates.
    """
    n_periods, n_units = mean.shape
    f, shock, logp = _new_filter(n_periods, n_units), zeros(white.shape), zeros(n_units)
    _filter(f, mean, cells, scales)
    _density(f, mean, cells, scales, gamma, white, shock, logp)
    if not gradient:
        return logp, shock, f.eta[:n_periods]
    # With J the map from white to the errors, it is slope - weight * J (the gradient in white).
    direction = zeros(white.shape)
    _force(f, cells, scales, direction)
    for t in range(n_periods + 1):
        for n in range(n_units):
            direction[t, n] -= white[t, n]
    _errors(f, scales, direction, zeros(white.shape), 0.0)
    for t in range(n_periods):
        for n in range(n_units):
            f.slope[t, n] -= cells[WEIGHT, t, n] * f.eta[t, n]
    return logp, shock, f.slope[:n_periods]


@cached
def move(
    mean: np.ndarray,
    cells: np.ndarray,
    scales: np.ndarray,
    gamma: bool,
    white: np.ndarray,
    velocity: np.ndarray,
    uniform: np.ndarray,
    n_steps: int,
) -> float:
    """Update each unit's ``white`` by Hamiltonian Monte Carlo; return the share accepted.

    The normal part of the motion is an exact rotation, of up to a quarter turn in all.
    ``velocity`` brings standard normals and is overwritten; ``uniform`` is (2, N).
    """
    n_periods, n_units = mean.shape
    f, x = _new_filter(n_periods, n_units), white.copy()
    shock, force, v = zeros(x.shape), zeros(x.shape), zeros((5, n_units))
    logp, gain, angle, cosine, sine = v[0], v[1], v[2], v[3], v[4]
    for n in range(n_units):  # short steps now and then free a unit where the sites fit badly
        turn = math.sqrt(uniform[0, n]) * 0.6 / n_steps
        turn = select(turn < 0.5, turn, 0.5)
        angle[n] = math.pi * turn
        sine[n] = special.sin_pi(turn)
        cosine[n] = special.sin_pi(0.5 - turn)
    _filter(f, mean, cells, scales)
    for step in range(n_steps + 1):
        _density(f, mean, cells, scales, gamma, x, shock, logp)
        _force(f, cells, scales, force)
        first, last = 1.0 * (step == 0), 1.0 * (step == n_steps)
        kick = 1.0 - 0.5 * (first + last)
        for n in range(n_units):
            gain[n] += (last - first) * logp[n]
        for t in range(n_periods + 1):
            for n in range(n_units):
                kicked = velocity[t, n] + kick * angle[n] * force[t, n]
                gain[n] += 0.5 * (first * velocity[t, n] ** 2 - last * kicked * kicked)
                velocity[t, n] = kicked
            if step < n_steps:
                for n in range(n_units):
                    a, b = x[t, n], velocity[t, n]
                    x[t, n] = cosine[n] * a + sine[n] * b
                    velocity[t, n] = cosine[n] * b - sine[n] * a
    accepted = 0
    for n in range(n_units):
        if gain[n] > math.log1p(-uniform[1, n]):
            accepted += 1
            for t in range(n_periods + 1):
                white[t, n] = x[t, n]
    return accepted / n_units
