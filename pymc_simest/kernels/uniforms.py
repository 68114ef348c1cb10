"""Each unit's own randomisation of a shared point set, made on the fly from the seed."""

import numpy as np

from pymc_simest.kernels.jit import bits_float, routine, select
from pymc_simest.kernels.special import clamp, sin_pi

# `points` holds fractions as integers out of 2^52; `rule` holds these fields.
POINT_BITS = 52
SEED, SEQUENCE, ANTITHETIC, ADAPTIVE = range(4)
LATTICE, SOBOL, HALTON, RANDOM = range(4)

_MASK = (1 << POINT_BITS) - 1
_EDGE = 2.0**-50  # keeps quantiles finite


@routine
def mix(key: int, index: int) -> int:
    """Return word ``index`` of the SplitMix64 stream that ``key`` starts."""
    z = np.uint64(key) + np.uint64(index + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(z ^ (z >> np.uint64(31)))  # type: ignore[return-value]


@routine
def _fraction(bits: int) -> float:
    return bits_float((bits & _MASK) | 0x3FF0000000000000) - 1.0


@routine
def open_uniform(key: int, index: int) -> float:
    """Return uniform number ``index`` of the stream that ``key`` starts; it is never 0 or 1."""
    return _fraction(mix(key, index)) + 2.0 ** -(POINT_BITS + 1)


@routine
def fill_uniforms(
    uniform: np.ndarray,
    weight: np.ndarray,
    dimension: int,
    first: int,
    count: int,
    points: np.ndarray,
    rule: np.ndarray,
    unit: int,
    mirror: bool,
) -> None:
    """Overwrite ``uniform[:dimension, :count]`` and ``weight[:count]`` from point ``first`` on.

    The weighted mean of a function over all points is unbiased for its integral.
    ``mirror`` gives the antithetic partners, 1 - u. Coordinates beyond those of ``points`` use
    them again, under shifts of their own.

    ``~unit`` gives a unit a second, independent randomisation.
    A seed of -w means that ``rule`` ends in w keys for each unit, the last unit's first. Its
    coordinates take those in turn, so that a sampler can renew the draws piece by piece.
    """
    sequence = rule[SEQUENCE]
    key, width = mix(mix(rule[SEED], 0), unit), -rule[SEED]
    # A lattice wants a periodic integrand. The sine map makes it smoothly so, but its weights
    # multiply over dimensions; with fewer points than this the tent map has the smaller error.
    smooth = dimension <= 4 and points.shape[1] >= 2 << (2 * dimension)
    for r in range(count):
        weight[r] = 1.0
    for k in range(dimension):
        if width > 0:
            key = rule[len(rule) - (max(unit, ~unit) + 1) * width + k % width]
            key = mix(key, -2) if unit < 0 else key
        shift = mix(key, k) & _MASK
        u, base = uniform[k], points[k % len(points), first:]
        if sequence == LATTICE and smooth:
            for r in range(count):
                x = _fraction(base[r] + shift)
                sine, cosine = sin_pi(0.5 - abs(x - 0.5)), sin_pi(0.5 - x)
                u[r] = clamp(x - sine * cosine * (1 / np.pi), _EDGE, 1.0 - _EDGE)
                weight[r] *= 2.0 * sine * sine
        elif sequence == RANDOM:
            for r in range(count):
                u[r] = clamp(_fraction(mix(shift, first + r)), _EDGE, 1.0 - _EDGE)
        else:
            add, flip = (0, shift) if sequence == SOBOL else (shift, 0)
            for r in range(count):
                x = _fraction((base[r] + add) ^ flip)
                x = select(sequence == LATTICE, abs(2.0 * x - 1.0), x)
                u[r] = clamp(x, _EDGE, 1.0 - _EDGE)
        if mirror:
            for r in range(count):
                u[r] = 1.0 - u[r]
