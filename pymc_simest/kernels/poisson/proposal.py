"""The distribution of one unit's draws, and its derivatives.

Laplace's normal is centred on the mode, but Poisson terms skew the target to the left, so its
weights are heavy-tailed. Each step's draw is therefore bent by the target's third derivative
along that step, and moved by the mean that those derivatives imply.
"""

import math
from collections import namedtuple

import numpy as np

from pymc_simest.kernels.jit import allocating, routine, zeros
from pymc_simest.kernels.poisson.error_mode import Peak, Scales, Series, step_of

Steps = namedtuple("Steps", "rate load slope sd skew shift")
"""What the draws read, or the derivatives in it.

Period t moves its log rate by ``load * g[u] + r[t]``, where ``r[t] = slope * r[t-1] + sd *
g[t]``. The g are standard normals, bent by ``skew`` and moved by ``shift``; in those two,
entry -1 is the effect's.
"""

Moments = namedtuple("Moments", "total own variance damped pulled cubed d_variance d_damped")
"""Intermediate results, kept for the reverse sweep."""

# The expansion overshoots where a period's variance v is large, so its rate is divided by
# sqrt(1 + _DAMPING * v). The error is flat in this constant from 0.1 to 0.5.
_DAMPING = 0.25


@allocating
def as_steps(m: np.ndarray) -> Steps:
    """Name the rows of a (6, T + 1) array."""
    return Steps(m[0], m[1], m[2], m[3], m[4], m[5])


@allocating
def new_moments(size: int) -> Moments:
    """Allocate space for ``size`` periods."""
    m = zeros((8, size))
    return Moments(m[0], m[1], m[2], m[3], m[4], m[5], m[6], m[7])


@routine
def use_prior(steps: Steps, s: Series, n: int, scales: Scales, gamma: bool) -> None:
    """Draw the errors from their own distribution (Stern's eq. 1.15)."""
    for t in range(n):
        steps.slope[t], steps.sd[t] = step_of(scales, t)
        steps.rate[t], steps.load[t] = s.rate[t], 0.0 if gamma else scales.sigma_u


@routine
def pull_back_prior(d: Steps, n: int, gamma: bool, out: np.ndarray) -> None:
    """Reverse ``use_prior``, adding to the derivatives in the scales."""
    for t in range(n):
        out[0] += 0.0 if gamma else d.load[t]
        out[1] += d.slope[t]
        out[2 if t else 3] += d.sd[t]


@routine
def _centre(
    w: Moments, s: Series, n: int, sd_u: float, spread: float
) -> tuple[float, float, float]:
    """Return the variance that a gamma effect absorbs from every period, and two of its sums."""
    weighted, rate = 0.0, 0.0
    for t in range(n):
        weighted, rate = weighted + w.damped[t] * w.variance[t], rate + s.rate[t]
    return spread * weighted + (1.0 - spread * rate) * (sd_u**2 - spread), weighted, rate


@routine
def fit(
    steps: Steps, w: Moments, s: Series, n: int, scales: Scales, gamma: bool, peak: Peak
) -> None:
    """Fit the steps at the peak.

    A gamma effect is integrated exactly. Its draw then only correlates the errors, the rates
    move by e alone, and each step is bent by its own period's term alone.
    """
    sd_u, normal = scales.sigma_u / math.sqrt(peak.precision), 0.0 if gamma else 1.0
    total, own = 0.0, 0.0  # x's loading on u, and its variance given u
    for t in range(n):
        slope, sd = s.slope[t], step_of(scales, t)[1] * math.sqrt(s.gain[t])
        total, own = slope * total + s.load[t], slope * slope * own + sd * sd
        steps.rate[t], steps.slope[t], steps.sd[t] = s.rate[t], slope, sd
        steps.load[t] = sd_u * (total + (normal - 1.0))
        w.total[t], w.own[t] = total, own
        w.variance[t] = own + (sd_u * total) ** 2 - peak.spread
        w.damped[t] = s.rate[t] / math.sqrt(1.0 + _DAMPING * w.variance[t])
    centre = _centre(w, s, n, sd_u, peak.spread)[0] if gamma else 0.0
    pulled, cubed, skew_u, shift_u = 0.0, 0.0, 0.0, 0.0
    for t in range(n - 1, -1, -1):
        pull = -0.5 * w.damped[t] * (w.variance[t] - centre)
        w.pulled[t] = pull + pulled
        w.cubed[t] = w.damped[t] * (1.0 - peak.spread * s.rate[t]) ** 3 + cubed
        pulled, cubed = s.slope[t] * w.pulled[t], normal * s.slope[t] ** 3 * w.cubed[t]
        steps.shift[t], steps.skew[t] = steps.sd[t] * w.pulled[t], steps.sd[t] ** 3 * w.cubed[t]
        shift_u += pull * steps.load[t]
        skew_u += normal * w.damped[t] * steps.load[t] ** 3
    steps.shift[-1], steps.skew[-1] = shift_u, skew_u


@routine
def pull_back_fit(
    steps: Steps, d: Steps, w: Moments, s: Series, n: int, scales: Scales, gamma: bool, peak: Peak
) -> tuple[float, float]:
    """Reverse ``fit`` into ``s.d_*`` and ``d.sd``; return derivatives in u's sd and the spread."""
    sd_u, normal = scales.sigma_u / math.sqrt(peak.precision), 0.0 if gamma else 1.0
    spread, d_shift_u, d_skew_u = peak.spread, d.shift[-1], normal * d.skew[-1]
    centre, weighted, rate = _centre(w, s, n, sd_u, spread) if gamma else (0.0, 0.0, 0.0)
    d_pulled, d_cubed, d_centre, d_spread = 0.0, 0.0, 0.0, 0.0
    for t in range(n):
        slope, sd, load, damped = s.slope[t], steps.sd[t], steps.load[t], w.damped[t]
        carried = normal * slope * slope * d_cubed
        s.d_slope[t] = d.slope[t] + d_pulled * w.pulled[t] + 3.0 * carried * w.cubed[t]
        d_pulled, d_cubed = sd * d.shift[t] + slope * d_pulled, sd**3 * d.skew[t] + slope * carried
        d.sd[t] += d.shift[t] * w.pulled[t] + 3.0 * sd * sd * w.cubed[t] * d.skew[t]
        excess, kept = w.variance[t] - centre, 1.0 - spread * s.rate[t]
        d_pull, d_kept = d_pulled + d_shift_u * load, 3.0 * d_cubed * damped * kept * kept
        d.load[t] += damped * (3.0 * d_skew_u * load * load - 0.5 * d_shift_u * excess)
        w.d_damped[t] = d_cubed * kept**3 + d_skew_u * load**3 - 0.5 * d_pull * excess
        w.d_variance[t] = -0.5 * d_pull * damped
        d_centre -= (1.0 - normal) * w.d_variance[t]
        s.d_rate[t] -= spread * d_kept
        d_spread -= s.rate[t] * d_kept
    d_spread += d_centre * (weighted - rate * (sd_u**2 - spread) - (1.0 - spread * rate))
    d_sd_u = 2.0 * sd_u * d_centre * (1.0 - spread * rate)
    d_total, d_own = 0.0, 0.0
    for t in range(n - 1, -1, -1):
        slope, total, damping = s.slope[t], w.total[t], 1.0 / (1.0 + _DAMPING * w.variance[t])
        d_damped = w.d_damped[t] + d_centre * spread * w.variance[t]
        d_variance = w.d_variance[t] + w.damped[t] * (
            d_centre * spread - 0.5 * _DAMPING * damping * d_damped
        )
        s.d_rate[t] += d_damped * math.sqrt(damping) - d_centre * spread * (sd_u**2 - spread)
        d_spread -= d_variance
        d_sd_u += 2.0 * sd_u * total * total * d_variance + d.load[t] * (total + (normal - 1.0))
        d_own += d_variance
        d_total += sd_u * (2.0 * sd_u * total * d_variance + d.load[t])
        s.d_load[t] = d_total
        d.sd[t] += 2.0 * steps.sd[t] * d_own
        if t:
            s.d_slope[t] += d_total * w.total[t - 1] + 2.0 * slope * d_own * w.own[t - 1]
        d_total, d_own = slope * d_total, slope * slope * d_own
    return d_sd_u, d_spread
