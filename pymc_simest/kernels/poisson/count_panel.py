"""Log-probabilities of many units' counts, with derivatives or with the errors' moments."""

import math
from collections import namedtuple
from functools import cache
from typing import Any

import numpy as np

from pymc_simest.kernels import threads, weights
from pymc_simest.kernels.jit import allocating, routine, zeros
from pymc_simest.kernels.poisson import error_draws, error_mode, proposal
from pymc_simest.kernels.poisson.error_mode import Peak, Scales, Series
from pymc_simest.kernels.threads import view
from pymc_simest.kernels.uniforms import ADAPTIVE, ANTITHETIC, fill_uniforms
from pymc_simest.kernels.weights import GRADIENT, MOMENTS, VALUE

GAMMA = ADAPTIVE + 1
"""The entry of ``rule``, after the simulator's own, that says whether the effect is gamma."""

_Space = namedtuple("_Space", "series steps d kept lanes sums")
_MOST_COUNT = 2.0**53


@routine
def _load(s: Series, count: np.ndarray, present: np.ndarray, mu: np.ndarray) -> int:
    """Copy a unit's data; return the periods up to its last, or -1 if they are impossible."""
    n = 0
    for t in range(len(count)):
        s.seen[t] = s.count[t] = s.mu[t] = 0.0
        if present[t]:
            y = count[t]
            if not (0.0 <= y < _MOST_COUNT and y == math.floor(y) and math.isfinite(mu[t])):
                return -1
            s.seen[t], s.count[t], s.mu[t], n = 1.0, y, mu[t], t + 1
    return n


@routine
def _valid(scales: Scales) -> bool:
    least = min(scales.sigma_u, scales.sigma_e, scales.sigma_first)
    finite = math.isfinite(scales.sigma_u + scales.sigma_e + scales.sigma_first)
    return finite and least >= 0.0 and abs(scales.rho) < 1.0


@routine
def _simulate(
    space: _Space,
    n: int,
    scales: Scales,
    peak: Peak,
    points: np.ndarray,
    rule: np.ndarray,
    unit: int,
    task: int,
) -> tuple[float, float, float]:
    """Return the log of the mean weight, its derivative in the spread, and the effective draws.

    ``space.sums`` is left with weighted means: of derivatives, or of powers of the moves.
    """
    lanes, steps, count = space.lanes, space.steps, space.series.count
    fitted, gamma, sides = rule[ADAPTIVE] != 0, rule[GAMMA] != 0, 1 + rule[ANTITHETIC]
    errors = n > 0 and scales.sigma_first + scales.sigma_e > 0.0
    effect = scales.sigma_u > 0.0 and (not gamma or (errors and fitted))
    sd_u = 0.0 if gamma else scales.sigma_u / math.sqrt(peak.precision)
    n_points = points.shape[1]
    weights.scale(space.sums, 0.0)
    if not (errors or effect) or (n == 0 and task != MOMENTS):
        return 0.0, 0.0, float(sides * n_points)
    top, total, squares, d_spread = -math.inf, 0.0, 0.0, 0.0
    for side in range(sides):
        for first in range(0, n_points, error_draws.BLOCK):
            size, dimension = min(error_draws.BLOCK, n_points - first), effect + n * errors
            fill_uniforms(
                lanes.uniform, lanes.weight, dimension, first, size, points, rule, unit, side == 1
            )
            highest = error_draws.forward(
                lanes, steps, count, n, size, effect, errors, fitted, peak.spread
            )
            if highest > top:
                shrink, top = math.exp(top - highest), highest
                total, squares, d_spread = total * shrink, squares * shrink**2, d_spread * shrink
                if side + first:
                    weights.scale(space.sums, shrink)
            block_total, block_squares = weights.weigh(lanes.weight, lanes.log_weight, size, top)
            total, squares = total + block_total, squares + block_squares
            if task == GRADIENT:
                d_spread += error_draws.reverse(
                    lanes, steps, space.d, count, n, size, fitted, peak.spread
                )
            elif task == MOMENTS:
                error_draws.add_moments(space.sums, lanes, steps, n, size, sd_u)
    weights.scale(space.sums, 1.0 / total)
    return top + math.log(total / (sides * n_points)), d_spread / total, total * total / squares


@routine
def _write_moments(out: np.ndarray, space: _Space, n: int, scales: Scales, u: float) -> None:
    """Fill the means and variances of each e[t], then of u and exp(u)."""
    sums, mean, variance = space.sums, 0.0, 0.0
    for t in range(out.shape[1] - 2):
        if t < n:
            mean, variance = space.series.x[t] - u + sums[0, t], sums[1, t] - sums[0, t] ** 2
        else:  # after the last count the process runs on by itself
            rho, sigma = error_mode.step_of(scales, t)
            mean, variance = rho * mean, rho * rho * variance + sigma * sigma
        out[0, t], out[1, t] = mean, variance
    out[0, -2], out[1, -2] = u + sums[0, -2], sums[1, -2] - sums[0, -2] ** 2
    level = math.exp(u)
    out[0, -1] = level * (1.0 + sums[0, -1])
    out[1, -1] = level**2 * (sums[1, -1] - sums[0, -1] ** 2)


def _kernel(frame: Any) -> int:
    count, present = view(frame, 0, np.float64, 2), view(frame, 1, np.bool_, 2)
    mu, all_scales = view(frame, 2, np.float64, 2), view(frame, 3, np.float64, 2)
    points, rule = view(frame, 4, np.int64, 2), view(frame, 5, np.int64, 1)
    logp, d_mu = view(frame, 6, np.float64, 1), view(frame, 7, np.float64, 2)
    d_scales, effective = view(frame, 8, np.float64, 2), view(frame, 9, np.float64, 1)
    moments = view(frame, 10, np.float64, 3)
    n_units, size = mu.shape
    task = GRADIENT if len(d_mu) else MOMENTS if len(moments) else VALUE
    fitted, gamma = rule[ADAPTIVE] != 0, rule[GAMMA] != 0
    s, sums, kept = error_mode.new_series(size), zeros((6, size + 2)), proposal.new_moments(size)
    steps, d = proposal.as_steps(zeros((6, size + 2))), proposal.as_steps(sums)
    space = _Space(s, steps, d, kept, error_draws.new_lanes(size), sums)
    batch = 1 + 4096 // (points.shape[1] * (size + 1))
    while True:
        start = threads.claim(frame, batch)
        if start >= n_units:
            return 0
        for unit in range(start, min(start + batch, n_units)):
            row = all_scales[unit if len(all_scales) > 1 else 0]
            scales = Scales(row[0], row[1], row[2], row[3])
            n = _load(s, count[unit], present[unit if len(present) > 1 else 0], mu[unit])
            logp[unit] = -math.inf
            if n < 0 or not _valid(scales):
                continue
            # The plain simulator is centred where the errors that it draws are zero.
            held = scales if fitted else Scales(row[0] if gamma else 0.0, 0.0, 0.0, 0.0)
            peak = error_mode.find_peak(s, n, held, gamma)
            if not math.isfinite(peak.value):
                continue
            if fitted:
                proposal.fit(steps, kept, s, n, scales, gamma, peak)
            else:
                proposal.use_prior(steps, s, n, scales, gamma)
            rest, d_spread, effective[unit] = _simulate(
                space, n, scales, peak, points, rule, unit, task
            )
            if not math.isfinite(rest):
                continue
            logp[unit] = peak.value + rest
            if task == MOMENTS:
                _write_moments(moments[unit], space, n, scales, peak.u)
            elif task == GRADIENT:
                out, d_sd_u = d_scales[unit], 0.0
                for t in range(n):
                    s.d_rate[t], s.d_slope[t], s.d_load[t] = d.rate[t], 0.0, 0.0
                if fitted:
                    d_sd_u, more = proposal.pull_back_fit(steps, d, kept, s, n, scales, gamma, peak)
                    d_spread += more
                else:
                    proposal.pull_back_prior(d, n, gamma, out)
                    for t in range(n):
                        d.sd[t] = 0.0
                error_mode.pull_back_peak(
                    s, n, held, gamma, peak, d.sd, d_sd_u, d_spread, d_mu[unit], out
                )


@allocating
def _check_shapes(count: Any, present: Any, mu: Any, scales: Any) -> None:
    """Keep the kernel inside its arrays when data change under a compiled function."""
    if count != mu:
        raise ValueError("observed and mu differ in shape: update both.")
    if present[1] != mu[1] or (present[0] != 1 and present[0] != mu[0]):
        raise ValueError("present and mu differ in shape: update both.")
    if scales[1] != 4 or (scales[0] != 1 and scales[0] != mu[0]):
        raise ValueError("sigma_u, rho and sigma_e must be scalars, or have one entry a unit.")


def _launcher(
    count: np.ndarray,
    present: np.ndarray,
    mu: np.ndarray,
    scales: np.ndarray,
    points: np.ndarray,
    rule: np.ndarray,
    task: int,
) -> tuple[np.ndarray, ...]:
    _check_shapes(count.shape, present.shape, mu.shape, scales.shape)
    n_units, size = mu.shape
    rows = n_units if task == GRADIENT else 0
    logp, d_mu, d_scales = zeros(n_units), zeros((rows, size)), zeros((rows, 4))
    moments = zeros((n_units if task == MOMENTS else 0, 2, size + 2))
    results = (logp, d_mu, d_scales, zeros(n_units), moments)
    arrays = (count, present, mu, scales, points, rule, *results)
    steps = size * (points.shape[1] + 32)
    threads.launch(threads.address_of("pymc_simest_poisson"), arrays, n_units, steps)
    return results


@cache
def count_kernel() -> Any:
    """Return the compiled function, which takes C-contiguous arrays and a task.

    Arguments: ``count`` (N, T) floats; ``present`` (1 or N, T); ``mu`` (N, T); ``scales``
    (1 or N, 4), ordered as ``Scales``; ``points``; ``rule``; ``task``. Results: each unit's
    log-probability; for GRADIENT, its derivatives in mu (N, T) and the scales (N, 4); its
    effective number of draws; for MOMENTS, the means and variances (N, 2, T + 2) of each e[t],
    u and exp(u). For a gamma effect the last two describe u's conditional mode given e.
    An impossible count or an invalid parameter gives -inf, and zeros elsewhere.
    """
    return threads.export("pymc_simest_poisson", _kernel, _launcher)
