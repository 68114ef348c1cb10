"""One unit's conditional mode, Laplace's approximation, and their exact derivatives."""

import math
from collections import namedtuple

import numpy as np
from scipy.special import gammaln

from pymc_simest.kernels import special
from pymc_simest.kernels.jit import allocating, polynomial, routine, zeros

Scales = namedtuple("Scales", "sigma_u rho sigma_e sigma_first")

Series = namedtuple(
    "Series",
    "seen count mu log_rate rate gain xx ux slope load linear x gap d_rate d_slope d_load",
)
"""One unit's data and filter, with an entry for each period.

``seen`` is 1 where the period is present, else 0. Given the sites from t on, the quadratic
cost of (u, x[t]) has coefficients ``xx`` and ``ux``, and x[t] has mean ``slope * x[t-1] +
load * u`` and variance ``gain * sigma[t]**2``. ``d_`` marks derivatives of the log-likelihood.
"""

Peak = namedtuple("Peak", "value u precision curvature spread")
"""Laplace's value; the mode of u; the precision of u / sigma_u, and the data's part of u's.

``spread`` is the variance of a gamma effect's logarithm given e, to first order; else 0.
"""

MOST_LOG_RATE = 300.0
_MOST_ITERATIONS = 200
_TOLERANCE = 1e-7  # the last Newton step, after which the error is its square

_SERIES_FROM = 16
_small = np.arange(1.0, _SERIES_FROM)
_SATURATED = (0.0, *map(float, _small * np.log(_small) - _small - gammaln(_small + 1)))
_CURVE = tuple(1 / math.factorial(k) for k in range(2, 13))


@allocating
def new_series(size: int) -> Series:
    """Allocate space for ``size`` periods."""
    m = zeros((16, size))
    return Series(
        m[0], m[1], m[2], m[3], m[4], m[5], m[6], m[7], m[8], m[9], m[10], m[11], m[12], m[13],
        m[14], m[15],
    )  # fmt: skip


@routine
def step_of(scales: Scales, t: int) -> tuple[float, float]:
    """Return the autoregression and the innovation's sd that lead into period t."""
    return (scales.rho, scales.sigma_e) if t else (0.0, scales.sigma_first)


@routine
def _curve(x: float) -> float:
    """Return (exp(x) - 1 - x) / x^2."""
    return polynomial(x, _CURVE) if abs(x) < 0.2 else (math.exp(x) - 1.0 - x) / (x * x)


@routine
def _stirling(x: float) -> tuple[float, float]:
    """Return the error of Stirling's formula for log Gamma(1 / x), and its derivative in x."""
    value, slope, top = 0.0, 0.0, x
    while top * _SERIES_FROM > 1.0:
        log_ratio = math.log1p(top)
        value += (1.0 / top + 0.5) * log_ratio - 1.0
        slope += top * (1.0 + 0.5 * top) / (1.0 + top) - log_ratio
        top /= 1.0 + top
    value += top * polynomial(top * top, (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188))
    series = polynomial(top * top, (1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132))
    return value, (series if top == x else (slope + series * top * top) / (x * x))


@routine
def _poisson(count: float, log_rate: float, rate: float) -> float:
    """Return the log-probability as a deviance, which does not cancel at large counts."""
    if count == 0.0:
        return -rate
    log_count = special.log(count)
    if count < _SERIES_FROM:
        saturated = _SATURATED[int(count)]
    else:
        saturated = -0.5 * log_count - special.LOG_ROOT_2PI - _stirling(1.0 / count)[0]
    gap = log_rate - log_count
    return saturated - (count * gap * gap * _curve(gap) if gap < 0.2 else rate - count * (1 + gap))


@routine
def _filter(s: Series, n: int, scales: Scales) -> float:
    """Run the information filter backwards over the rates; return their curvature in u."""
    xx, ux, uu = 0.0, 0.0, 0.0
    for t in range(n - 1, -1, -1):
        rho, sigma = step_of(scales, t)
        rest, variance = 1.0 - rho, sigma * sigma
        xx += s.rate[t]
        gain = 1.0 / (1.0 + variance * xx)
        p, q = gain * xx, gain * ux
        s.xx[t], s.ux[t], s.gain[t] = xx, ux, gain
        s.slope[t], s.load[t] = gain * rho, gain * rest - variance * q
        uu += rest * (rest * p + 2.0 * q) - variance * q * ux
        xx, ux = rho * rho * p, rho * (rest * p + q)
    return uu


@routine
def _solve(s: Series, n: int, scales: Scales, precision: float, pull: float) -> float:
    """Find the filter's mean under the linear terms ``linear``; fill ``x`` and return u.

    ``pull`` is a linear term in u, times sigma_u^2. ``linear`` is left summed over the future.
    """
    carried, total = 0.0, 0.0
    for t in range(n - 1, -1, -1):
        s.linear[t] += carried
        carried = s.slope[t] * s.linear[t]
        total += s.load[t] * s.linear[t]
    u, x = (scales.sigma_u**2 * total + pull) / precision, 0.0
    for t in range(n):
        x = s.slope[t] * x + s.load[t] * u + s.gain[t] * step_of(scales, t)[1] ** 2 * s.linear[t]
        s.x[t] = x
    return u


@routine
def _advance(now: float, target: float) -> float:
    """Move the point where an exponential is expanded, rising only as far as its tangent does.

    Newton's method then cannot overshoot into an overflow, and needs no line search.
    """
    return now + 0.1 + special.log(0.9 + target - now) if target > now + 0.1 else target


@routine
def _set_rates(s: Series, n: int) -> None:
    for t in range(n):
        s.rate[t] = s.seen[t] * special.exp(special.clamp(s.log_rate[t], -700.0, 700.0))


@routine
def _find_mode(s: Series, n: int, scales: Scales, gamma: bool) -> float:
    """Fill ``log_rate`` and return u, or NaN on failure. A gamma prior is one more exponential."""
    for t in range(n):
        s.log_rate[t] = special.log(s.count[t] + 0.5)
    at_u = 0.0
    for _ in range(_MOST_ITERATIONS):
        _set_rates(s, n)
        for t in range(n):
            s.linear[t] = s.count[t] + s.rate[t] * (s.log_rate[t] - s.mu[t] - 1.0)
        prior = special.exp(at_u)
        precision = prior + scales.sigma_u**2 * _filter(s, n, scales)
        u = _solve(s, n, scales, precision, prior * at_u * at_u * _curve(-at_u))
        moved = 0.0
        if gamma:
            moved, at_u = abs(u - at_u), max(_advance(at_u, u), -MOST_LOG_RATE)
        for t in range(n):
            target = s.mu[t] + s.x[t]
            moved += s.seen[t] * abs(target - s.log_rate[t])
            s.log_rate[t] = s.seen[t] * _advance(s.log_rate[t], target)
        if moved < _TOLERANCE:
            return u
        if not moved < math.inf:
            break
    return math.nan


@routine
def find_peak(s: Series, n: int, scales: Scales, gamma: bool) -> Peak:
    """Leave the filter at the mode. The value is NaN where the rates are beyond all reason."""
    u = _find_mode(s, n, scales, gamma)
    value, total, before = 0.0, 0.0, 0.0
    for t in range(n):  # the innovations of the last solve, before the filter moves
        rho, sigma = step_of(scales, t)
        mean, before = rho * before + (1.0 - rho) * u, s.x[t]
        value -= 0.5 * (s.gain[t] * sigma * (s.linear[t] - s.xx[t] * mean - s.ux[t] * u)) ** 2
    _set_rates(s, n)
    curvature, variance = _filter(s, n, scales), scales.sigma_u**2
    for t in range(n):
        value += s.seen[t] * _poisson(s.count[t], s.log_rate[t], s.rate[t])
        value += 0.5 * special.log(s.gain[t]) if s.log_rate[t] < MOST_LOG_RATE else math.nan
        total += s.count[t]
    precision = (math.exp(u) if gamma else 1.0) + variance * curvature
    value -= 0.5 * math.log(precision)
    if variance > 0.0:
        value -= (u / scales.sigma_u) ** 2 * (_curve(u) if gamma else 0.5)
    spread = variance / (1.0 + variance * total) if gamma else 0.0
    if gamma:  # with this, the value is exact without AR errors
        value += _stirling(spread)[0] - _stirling(variance)[0]
    return Peak(value + 0.0 * u, u, precision, curvature, spread)


@routine
def _pull_back_filter(
    s: Series, n: int, scales: Scales, d_sd: np.ndarray, d_uu: float, out: np.ndarray
) -> None:
    """Reverse ``_filter`` and the log-determinant, adding to ``d_rate`` and ``out``."""
    d_xx, d_ux = 0.0, 0.0
    for t in range(n):
        rho, sigma = step_of(scales, t)
        rest, variance, gain, xx, ux = 1.0 - rho, sigma * sigma, s.gain[t], s.xx[t], s.ux[t]
        p = gain * xx
        q = gain * ux
        root = math.sqrt(gain)
        d_slope = s.d_slope[t]
        d_load = s.d_load[t]
        d_p = rho * (rho * d_xx + rest * d_ux) + rest * rest * d_uu
        d_q = rho * d_ux + (2.0 * rest - variance * ux) * d_uu - variance * d_load
        d_rest = rho * p * d_ux + 2.0 * (rest * p + q) * d_uu + gain * d_load
        d_log_gain = d_p * p + d_q * q + gain * (rho * d_slope + rest * d_load)
        d_log_gain += 0.5 * (1.0 + d_sd[t] * sigma * root)
        d_variance = -q * (ux * d_uu + d_load) - d_log_gain * p
        out[2 if t else 3] += d_sd[t] * root + 2.0 * sigma * d_variance
        if t:
            out[1] += 2.0 * rho * p * d_xx + (rest * p + q) * d_ux + gain * d_slope - d_rest
        d_xx, d_ux = gain * (d_p - d_log_gain * variance), gain * d_q - variance * q * d_uu
        s.d_rate[t] += d_xx


@routine
def _refine_rates(s: Series, n: int, scales: Scales, gamma: bool, peak: Peak) -> None:
    """Take a Newton step in the rates themselves, so that the residuals add up as they should.

    A log rate's last digit is worth 1e-6 of a count of 1e8, which would blur the gradient.
    With V the prior covariance and a the residuals, the mode is V a; ``gap`` is what is missing.
    """
    future, total = 0.0, 0.0
    for t in range(n - 1, -1, -1):
        residual = s.count[t] - s.rate[t]
        future, total = residual + scales.rho * future, total + residual
        s.x[t] = future
    gap_u = scales.sigma_u**2 * total - (math.expm1(peak.u) if gamma else peak.u)
    error = 0.0
    for t in range(n):
        rho, sigma = step_of(scales, t)
        error = rho * error + sigma * sigma * s.x[t]
        s.gap[t] = error - (s.log_rate[t] - s.mu[t] - peak.u)
        s.linear[t] = s.rate[t] * s.gap[t]
    _solve(s, n, scales, peak.precision, -gap_u)
    for t in range(n):
        s.rate[t] += s.rate[t] * (s.gap[t] - s.x[t])


@routine
def pull_back_peak(
    s: Series,
    n: int,
    scales: Scales,
    gamma: bool,
    peak: Peak,
    d_sd: np.ndarray,
    d_sd_u: float,
    d_spread: float,
    d_mu: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the derivatives in mu to ``d_mu``, and those in the scales to ``out``.

    They are those of the peak's value, plus what has been gathered in ``s.d_*`` and in the
    conditional sds of x and u. The mode moves as the implicit function theorem says.
    """
    sigma_u, variance, root = scales.sigma_u, scales.sigma_u**2, math.sqrt(peak.precision)
    d_precision = -0.5 * (1.0 + d_sd_u * sigma_u / root) / peak.precision
    out[0] += d_sd_u / root + 2.0 * sigma_u * peak.curvature * d_precision
    _pull_back_filter(s, n, scales, d_sd, variance * d_precision, out)
    _refine_rates(s, n, scales, gamma, peak)

    prior = math.exp(peak.u) if gamma else 1.0
    d_u = prior * d_precision if gamma else 0.0
    for t in range(n):
        s.linear[t] = s.d_rate[t] * s.rate[t]
    _solve(s, n, scales, peak.precision, variance * d_u)
    # With V the prior covariance of x, the mode is V a for the residuals a. If b is the adjoint
    # of mu, a change in V adds a' dV (a / 2 + b); `left` and `right` filter those two vectors.
    residual, adjoint, total = 0.0, d_u, 0.0
    left, right, d_left, d_right = 0.0, 0.0, 0.0, 0.0
    for t in range(n - 1, -1, -1):
        a, b = s.count[t] - s.rate[t], s.rate[t] * (s.d_rate[t] - s.x[t])
        d_mu[t] += a + b
        residual, adjoint, total = residual + a, adjoint + b, total + s.count[t]
        d_left, d_right = left + scales.rho * d_left, right + scales.rho * d_right
        left, right = a + scales.rho * left, 0.5 * a + b + scales.rho * right
        sigma = step_of(scales, t)[1]
        out[2 if t else 3] += 2.0 * sigma * left * right
        out[1] += sigma * sigma * (d_left * right + left * d_right)

    d_variance = adjoint * residual / prior
    if gamma:
        curve = _curve(peak.u)
        d_variance += curve * (residual / (1.0 + peak.u * curve)) ** 2 - _stirling(variance)[1]
        d_variance += (d_spread + _stirling(peak.spread)[1]) / (1.0 + variance * total) ** 2
    else:
        d_variance += 0.5 * residual**2
    out[0] += 2.0 * sigma_u * d_variance
