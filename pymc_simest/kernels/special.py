"""exp, log and the normal distribution without libm calls, so that loops over draws vectorise."""

import math

from pymc_simest.kernels import coefficients as c
from pymc_simest.kernels.jit import bits_float, float_bits, polynomial, routine, select, stage

INV_ROOT_2PI = 1 / math.sqrt(2 * math.pi)
LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)

# Beyond this many standard deviations `normal_cdf` must not be called: use `log_normal_cdf`.
CDF_RANGE = 35.0

_LOG2_E = 1 / math.log(2)
_LN2_HIGH = 0.693145751953125  # short enough that its product with an exponent is exact
_LN2_LOW = 1.4286068203094173e-06
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_ONE_BITS = 0x3FF0000000000000
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_TWO_TO_52_BITS = 0x4330000000000000


@routine
def clamp(x: float, low: float, high: float) -> float:
    """Limit x to [low, high]."""
    x = select(x < low, low, x)
    return select(x > high, high, x)


@routine
def exp(x: float) -> float:
    """Return exp(x) for |x| <= 708."""
    shifted = x * _LOG2_E + _ROUNDER
    exponent = shifted - _ROUNDER
    rest = x - exponent * _LN2_HIGH - exponent * _LN2_LOW
    return bits_float(float_bits(polynomial(rest, c.EXP)) + (float_bits(shifted) << 52))


@routine
def log(x: float) -> float:
    """Return log(x) for a positive x that is not subnormal."""
    bits = float_bits(x) + (_ONE_BITS - _ROOT_HALF_BITS)
    exponent = bits_float(((bits >> 52) & 0x7FF) | _TWO_TO_52_BITS) - (2.0**52 + 1023)
    mantissa = bits_float((bits & 0x000FFFFFFFFFFFFF) + _ROOT_HALF_BITS)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return exponent * math.log(2.0) + s * polynomial(s * s, c.LOG)


@routine
def sin_pi(x: float) -> float:
    """Return sin(pi x) for |x| <= 1/2."""
    return x * polynomial(x * x, c.SINE)


@routine
def normal_pdf(x: float) -> float:
    """Return phi(x) for |x| <= 37."""
    return INV_ROOT_2PI * exp(-0.5 * x * x)


@routine
def normal_cdf(x: float, density: float) -> float:
    """Return Phi(x) for |x| <= CDF_RANGE, given phi(x)."""
    size = abs(x)
    tail = density * polynomial(size, c.MILLS_TOP) / polynomial(size, c.MILLS_BOTTOM)
    return select(x < 0.0, tail, 1.0 - tail)


@routine
def tail_log(p: float) -> float:
    """Return -2 log min(p, 1 - p): the first half of the normal quantile."""
    tail = select(p < 0.5, p, 1.0 - p)
    return -2.0 * log(select(tail < 1e-300, 1e-300, tail))


@routine
def normal_quantile(p: float, tail_log_p: float) -> float:
    """Return the inverse of Phi at p, given ``tail_log(p)``."""
    t = math.sqrt(tail_log_p)
    x = polynomial(t, c.QUANTILE_TOP) / polynomial(t, c.QUANTILE_BOTTOM) - t
    return select(p < 0.5, x, -x)


@routine
def mills_ratio(x: float) -> float:
    """Return Phi(-x) / phi(x) for any x >= 0."""
    if x < 40.0:
        return polynomial(x, c.MILLS_TOP) / polynomial(x, c.MILLS_BOTTOM)
    return polynomial(1.0 / (x * x), (1.0, -1.0, 3.0, -15.0, 105.0, -945.0, 10395.0)) / x


@stage
def log_normal_cdf(x: float) -> tuple[float, float]:
    """Return log Phi(x) and its derivative phi(x) / Phi(x), for any x."""
    ratio = mills_ratio(abs(x))
    if x < 0.0:
        return math.log(ratio) - 0.5 * x * x - LOG_ROOT_2PI, 1.0 / ratio
    density = INV_ROOT_2PI * math.exp(-0.5 * x * x)
    return math.log1p(-density * ratio), density / (1.0 - density * ratio)


@stage
def log_normal_quantile(log_p: float) -> float:
    """Return the inverse of Phi at exp(log_p), however small that is."""
    if log_p > -600.0:
        p = math.exp(log_p)
        return normal_quantile(p, tail_log(p))
    x = -math.sqrt(-2.0 * log_p)
    for _ in range(4):
        value, slope = log_normal_cdf(x)
        x -= (value - log_p) / slope
    return x


@stage
def log_normal_interval(lower: float, upper: float) -> tuple[float, float, float]:
    """Return log P, phi(lower) / P and phi(upper) / P, where P = Phi(upper) - Phi(lower)."""
    mirrored = lower + upper > 0.0
    if mirrored:
        lower, upper = -upper, -lower
    log_p, at_upper = log_normal_cdf(upper)
    at_lower = 0.0
    if lower > -math.inf:
        log_lower, at_lower = log_normal_cdf(lower)
        kept = -math.expm1(log_lower - log_p)
        at_lower *= math.exp(log_lower - log_p) / kept
        at_upper /= kept
        log_p += math.log(kept)
    if mirrored:
        return log_p, at_upper, at_lower
    return log_p, at_lower, at_upper


@routine
def truncated_normal(lower: float, upper: float, log_p: float, u: float) -> tuple[float, float]:
    """Return a truncated normal's quantile z at u, and P / phi(z), given log P."""
    sign, outer, share = (-1.0, -upper, 1.0 - u) if lower + upper > 0.0 else (1.0, lower, u)
    if outer > -math.inf:  # share is Phi(sign z) / P
        share += math.exp(log_normal_cdf(outer)[0] - log_p)
    z = log_normal_quantile(log_p + math.log(share))
    return sign * z, 1.0 / (log_normal_cdf(z)[1] * share)
