"""The functions h that turn a normal variable into a coefficient of another distribution.

The uniform and the triangular lie between -1 and 1. A ``SCALE`` is log-normal, and multiplies
every other coefficient.
"""

import math

from pymc_simest.kernels import special
from pymc_simest.kernels.jit import polynomial, routine, select

NORMAL, LOGNORMAL, CENSORED, UNIFORM, TRIANGULAR, SCALE = range(6)
MOST_EXPONENT = 300.0
# A censored normal's corner is rounded within this distance, so that the simulated likelihood has
# a Hessian. The rounding is a kernel of the fourth order, whose bias is of that power of the width.
_CORNER = 0.05
_ROUNDED = (5 / 64, 1 / 2, 45 / 64, 0.0, -25 / 64, 0.0, 7 / 64)
_ROUNDED_SLOPE = (1 / 2, 45 / 32, 0.0, -25 / 16, 0.0, 21 / 32)
_SOFTNESS = 0.25  # of the corner that the search for a mode sees


@routine
def exponential(a: float) -> float:
    """Return exp(a), kept from overflowing."""
    return special.exp(special.clamp(a, -700.0, MOST_EXPONENT))


@routine
def censored(a: float) -> tuple[float, float]:
    """Return max(a, 0) and its derivative."""
    t = special.clamp(a * (1 / _CORNER), -1.0, 1.0)
    value = select(abs(a) < _CORNER, _CORNER * polynomial(t, _ROUNDED), select(a > 0.0, a, 0.0))
    return value, polynomial(t, _ROUNDED_SLOPE)


@routine
def bounded(a: float, triangular: bool) -> tuple[float, float]:
    """Return the uniform's or the triangular's quantile at Phi(a), and its derivative."""
    size = special.clamp(abs(a), 0.0, special.CDF_RANGE)
    density = special.normal_pdf(size)
    tails = 2.0 * special.normal_cdf(-size, density)
    root = math.sqrt(tails)
    value = 1.0 - select(triangular, root, tails)
    return select(a < 0.0, -value, value), density * select(triangular, 1.0 / root, 2.0)


@routine
def smooth(kind: int, a: float) -> tuple[float, float, float]:
    """Return h with two derivatives; for a censored normal, those of a softer function."""
    if kind == NORMAL:
        return a, 1.0, 0.0
    if kind == CENSORED:
        root = math.sqrt(a * a + _SOFTNESS**2)
        return (a + root) / 2, (1.0 + a / root) / 2, _SOFTNESS**2 / (2 * root**3)
    if kind in (UNIFORM, TRIANGULAR):
        value, slope = bounded(a, kind == TRIANGULAR)
        extra = math.copysign(slope * special.mills_ratio(abs(a)) ** -1 / 2, a)
        return value, slope, select(kind == TRIANGULAR, extra, 0.0) - a * slope
    value = exponential(a)
    return value, value, value
