"""Each unit's own randomisation of a shared point set, made on the fly from the seed."""

from collections import namedtuple

import numpy as np

from pymc_simest.kernels.jit import (
    allocating,
    bits_float,
    float_bits,
    integers,
    routine,
    stage,
    zeros,
)
from pymc_simest.kernels.special import clamp, sin_pi
from pymc_simest.kernels.vectors import WIDTH, Vector, counting, load, load_from, store, store_in

# `points` holds fractions as integers out of 2^52; `rule` holds these fields.
POINT_BITS = 52
SEED, SEQUENCE, ANTITHETIC, ADAPTIVE = range(4)
LATTICE, SOBOL, HALTON, RANDOM = range(4)

_MASK = (1 << POINT_BITS) - 1
_MOST_MAPPED = 4  # dimensions under the sine map
_EDGE = 2.0**-50  # keeps quantiles finite


@routine
def _word(key: np.uint64, place: np.uint64) -> np.uint64:
    z = key + place * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@routine
def mix(key: int, index: int) -> int:
    """Return word ``index`` of the SplitMix64 stream that ``key`` starts."""
    return np.int64(_word(np.uint64(key), np.uint64(index + 1)))  # type: ignore[return-value]


@routine
def _fraction(bits: int) -> float:
    return bits_float((bits & _MASK) | 0x3FF0000000000000) - 1.0


@routine
def open_uniform(key: int, index: int) -> float:
    """Return uniform number ``index`` of the stream that ``key`` starts; it is never 0 or 1."""
    return _fraction(mix(key, index)) + 2.0 ** -(POINT_BITS + 1)


@routine
def open_uniforms(key: int, first: int) -> Vector:
    """Return a vector of those, from number ``first`` on."""
    return _fraction(_word(key, counting() + (first + 1))) + 2.0 ** -(POINT_BITS + 1)


@routine
def padded(count: int) -> int:
    """Round a number of draws up to whole vectors."""
    return (count + WIDTH - 1) & -WIDTH


@routine
def _points_from(points: np.ndarray, row: int, first: int, spare: np.ndarray, at: int) -> Vector:
    """Read a vector of points. Past the end the last is repeated, by way of ``spare[at:]``."""
    if first + WIDTH <= points.shape[1]:
        return load(points, row, first)
    for r in range(WIDTH):
        spare[at + r] = bits_float(points[row, min(first + r, points.shape[1] - 1)])
    return float_bits(load_from(spare, at))


@routine
def shift_of(rule: np.ndarray, unit: int, k: int) -> int:
    """Return what randomises a unit's coordinate k.

    ``~unit`` gives a unit a second, independent randomisation.
    A seed of -w means that ``rule`` ends in w keys for each unit, the last unit's first. Its
    coordinates take those in turn, so that a sampler can renew the draws piece by piece.
    """
    key, width = mix(mix(rule[SEED], 0), unit), -rule[SEED]
    if width > 0:
        key = rule[len(rule) - (max(unit, ~unit) + 1) * width + k % width]
        key = mix(key, -2) if unit < 0 else key
    return mix(key, k) & _MASK


@routine
def _by_sine_map(rule: np.ndarray, points: np.ndarray, dimension: int) -> bool:
    # A lattice wants a periodic integrand. The sine map makes it smoothly so, but its weights
    # multiply over dimensions; with fewer points than this the tent map has the smaller error.
    few = dimension <= _MOST_MAPPED
    return rule[SEQUENCE] == LATTICE and few and points.shape[1] >= 2 << (2 * dimension)


@routine
def _half_turn(x: Vector) -> tuple[Vector, Vector]:
    """Return the sine and the cosine of pi x, for x between 0 and 1."""
    return sin_pi(0.5 - abs(x - 0.5)), sin_pi(0.5 - x)


@routine
def _sine_map(x: Vector, sine: Vector, cosine: Vector, weight: np.ndarray, r: int) -> Vector:
    store_in(weight, r, load_from(weight, r) * (2.0 * sine * sine))
    return x - sine * cosine * (1 / np.pi)


@routine
def _finished(u: Vector, tent: bool, mirror: bool) -> Vector:
    u = clamp(abs(2.0 * u - 1.0) if tent else u, _EDGE, 1.0 - _EDGE)
    return 1.0 - u if mirror else u


@stage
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

    Both must have room for ``padded(count)`` columns, of which those added get no weight.
    The weighted mean of a function over all points is unbiased for its integral.
    ``mirror`` gives the antithetic partners, 1 - u. Coordinates beyond those of ``points`` use
    them again, under shifts of their own.
    """
    sequence, smooth, row = rule[SEQUENCE], _by_sine_map(rule, points, dimension), 0
    for r in range(0, count, WIDTH):
        store_in(weight, r, 1.0)
    for k in range(dimension):
        shift = shift_of(rule, unit, k)
        for r in range(0, count, WIDTH):
            if sequence == RANDOM:
                u = _fraction(_word(shift, counting() + (first + r + 1)))
            else:
                base = _points_from(points, row, first + r, uniform[k], r)
                u = _fraction(base ^ shift if sequence == SOBOL else base + shift)
            if smooth:
                sine, cosine = _half_turn(u)
                u = _sine_map(u, sine, cosine, weight, r)
            store(uniform, k, r, _finished(u, sequence == LATTICE and not smooth, mirror))
        row = row + 1 if row + 1 < len(points) else 0
    for r in range(count, padded(count)):
        weight[r] = 0.0


Shifted = namedtuple("Shifted", "shifts of_shifts of_points")
"""The shifts of ``WIDTH`` units; and for the sine map, rows of sines and of cosines in turn."""


@allocating
def new_shifted(points: np.ndarray, n_points: int) -> Shifted:
    """Prepare for the first ``n_points`` points."""
    turns = zeros((2 * _MOST_MAPPED, padded(n_points)))
    for k in range(min(len(points), _MOST_MAPPED)):
        for r in range(0, n_points, WIDTH):
            sine, cosine = _half_turn(_fraction(_points_from(points, k, r, turns[2 * k], r)))
            store(turns, 2 * k, r, sine)
            store(turns, 2 * k + 1, r, cosine)
    return Shifted(integers((len(points), WIDTH)), zeros((2 * _MOST_MAPPED, WIDTH)), turns)


@routine
def shift_for_units(pack: Shifted, rule: np.ndarray, units: np.ndarray, dimension: int) -> None:
    """Give each lane its unit's randomisation. The points must have so many coordinates."""
    for k in range(dimension):
        for lane in range(WIDTH):
            pack.shifts[k, lane] = shift_of(rule, units[lane], k)
        if k < _MOST_MAPPED:
            sine, cosine = _half_turn(_fraction(load(pack.shifts, k, 0)))
            store(pack.of_shifts, 2 * k, 0, sine)
            store(pack.of_shifts, 2 * k + 1, 0, cosine)


@routine
def fill_for_units(
    uniform: np.ndarray,
    weight: np.ndarray,
    dimension: int,
    first: int,
    count: int,
    points: np.ndarray,
    rule: np.ndarray,
    pack: Shifted,
    mirror: bool,
) -> None:
    """Do as :func:`fill_uniforms`, with a vector for each point, and a unit in each lane."""
    sequence, smooth = rule[SEQUENCE], _by_sine_map(rule, points, dimension)
    for r in range(count):
        store_in(weight, r * WIDTH, 1.0)
    for k in range(dimension):
        shift = load(pack.shifts, k, 0)
        for r in range(count):
            if sequence == RANDOM:
                u = _fraction(_word(shift, first + r + 1))
            else:
                base = points[k, first + r]
                u = _fraction(base ^ shift if sequence == SOBOL else base + shift)
            if smooth:  # the sum of two angles spares the polynomials
                s, c = pack.of_points[2 * k, first + r], pack.of_points[2 * k + 1, first + r]
                sine, cosine = load(pack.of_shifts, 2 * k, 0), load(pack.of_shifts, 2 * k + 1, 0)
                u = _sine_map(u, s * cosine + c * sine, c * cosine - s * sine, weight, r * WIDTH)
            store(uniform, k, r * WIDTH, _finished(u, sequence == LATTICE and not smooth, mirror))
