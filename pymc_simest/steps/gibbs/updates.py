"""Self-tuning updates of one block of parameters, under a density that changes between calls.

Each takes ``target(x, gradient)``, which returns the log-density and, if asked, its gradient.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_simest.steps.step import acceptance

Target = Callable[[np.ndarray, bool], tuple[float, Any]]

_MOST_STEPS_OUT = 32
_MOST_SHRINKS = 200
_MOST_LEAPS = 16
_MOST_DENSE = 300
_DIAGONAL_PROBES = 16
_WANTED_ACCEPTANCE = 0.8


class Slice:
    """Neal's slice sampler, entry by entry. It copes with a scale that keeps changing."""

    def __init__(self, size: int) -> None:
        self.widths = np.ones(size)

    def __call__(
        self, target: Target, x: np.ndarray, rng: np.random.Generator, tune: bool
    ) -> float:
        """Move ``x`` in place, and return 1: nothing is rejected."""
        value = target(x, False)[0]
        for k, width in enumerate(self.widths.tolist()):

            def at(entry: float, k: int = k) -> float:
                x[k] = entry
                return target(x, False)[0]

            start, floor = float(x[k]), value - rng.standard_exponential()
            low, n_left = start - width * rng.random(), int(_MOST_STEPS_OUT * rng.random())
            high, n_right = low + width, _MOST_STEPS_OUT - 1 - n_left
            while n_left and at(low) > floor:
                low, n_left = low - width, n_left - 1
            while n_right and at(high) > floor:
                high, n_right = high + width, n_right - 1
            for _ in range(_MOST_SHRINKS):
                if (value := at(entry := low + (high - low) * rng.random())) > floor:
                    break
                low, high = (entry, high) if entry < start else (low, entry)
            else:  # rounding has closed the slice
                value = at(start)
            if tune:
                self.widths[k] += 0.1 * (4 * abs(x[k] - start) - width)
        return 1.0


class Metric:
    """A density's curvature, measured across one standard deviation.

    Unlike a Hessian, that is right at and beside the kink in a Laplace prior; unlike past draws, it
    is not the wider marginal's. ``root`` is R with R R' the covariance, or the diagonal of R.
    """

    def __init__(self, root: np.ndarray) -> None:
        self.root = root

    def _bend(self, target: Target, x: np.ndarray, slope: np.ndarray, move: np.ndarray) -> Any:
        """Return the negative Hessian times ``move``, by secants; None beyond a wall."""
        ends = [(sign, *target(x + sign * move, True)) for sign in (1, -1)]
        usable = [
            sign * (slope - g) for sign, v, g in ends if math.isfinite(v) and np.isfinite(g).all()
        ]
        return np.mean(usable, axis=0) if usable else None

    def probe(self, target: Target, x: np.ndarray, rng: np.random.Generator, weight: float) -> bool:
        """Move ``root`` towards the curvature at ``x``; say whether it was near already."""
        slope, dense = target(x, True)[1], self.root.ndim == 2
        units = np.eye(len(x)) if dense else rng.choice([-1.0, 1.0], (_DIAGONAL_PROBES, len(x)))
        bends = [self._bend(target, x, slope, self.spread(unit)) for unit in units]
        rows = np.array(
            [
                100 * unit if b is None else self.gather(b)
                for unit, b in zip(units, bends, strict=True)
            ]
        ).clip(-1e8, 1e8)
        if dense:
            values, vectors = np.linalg.eigh((rows + rows.T) / 2)
            self.root = self.root @ vectors
        else:
            values = np.sqrt((rows**2).mean(axis=0))
        values = np.abs(values).clip(0.01, 100)
        self.root = self.root / np.sqrt(1 - weight + weight * values)
        return bool(values.min() > 0.25 and values.max() < 4)

    def spread(self, white: np.ndarray) -> np.ndarray:
        """Turn a move in standard deviations into one in the parameters."""
        return self.root @ white if self.root.ndim == 2 else self.root * white

    def gather(self, slope: np.ndarray) -> np.ndarray:
        """Turn a gradient in the parameters into one in standard deviations."""
        return slope @ self.root if self.root.ndim == 2 else self.root * slope


class Hamiltonian:
    """A Metropolis update along about a quarter of a Hamiltonian orbit."""

    length = 1.5

    def __init__(self, size: int) -> None:
        self.metric = Metric(0.01 * (np.eye(size) if size <= _MOST_DENSE else np.ones(size)))
        self.stride, self.n_tuned, self.next_probe = size**-0.25, 0, 0
        self.fallback: Slice | None = None
        """Takes over for good, once the gradient has failed."""

    def __call__(
        self, target: Target, x: np.ndarray, rng: np.random.Generator, tune: bool
    ) -> float:
        """Move ``x`` in place, and return the probability of acceptance."""
        value, slope = target(x, True)
        if self.fallback or not np.isfinite(slope).all():
            self.fallback = self.fallback or Slice(len(x))
            return self.fallback(target, x, rng, tune)
        if not self.next_probe or (tune and self.n_tuned >= self.next_probe):
            early = self.n_tuned < 30
            for _ in range(10 if early else 1):
                if self.metric.probe(target, x, rng, 1.0 if early else 0.25):
                    break
            self.next_probe = self.n_tuned + 1 + self.n_tuned // 8
        n_leaps = min(math.ceil(self.length / self.stride), _MOST_LEAPS)
        # The rare short strides serve where the density is far narrower than usual.
        short, jitter = rng.random() < 0.1, rng.random()
        stride = self.stride * (0.02**jitter if short else 0.7 + 0.5 * jitter)
        velocity, y = rng.standard_normal(len(x)), x
        gain, first = 0.5 * velocity @ velocity - value, value
        for leap in range(n_leaps):
            velocity += (stride if leap else stride / 2) * self.metric.gather(slope)
            y = y + stride * self.metric.spread(velocity)
            value, slope = target(y, True)
            if not (math.isfinite(value) and math.isfinite(slope.sum())):
                # Leaps could never enter a likely region that has no gradient.
                chance, self.fallback = 0.0, Slice(len(x)) if value > first - 10 else None
                break
        else:
            velocity += stride / 2 * self.metric.gather(slope)
            chance = acceptance(float(gain + value - 0.5 * velocity @ velocity))
        if rng.random() < chance:
            x[:] = y
        if tune:
            self.n_tuned += 1
            rate = 0 if short else (self.n_tuned + 3) ** -0.5
            self.stride = min(self.stride * math.exp(rate * (chance - _WANTED_ACCEPTANCE)), 1.5)
        return chance


class Overrelaxed(Hamiltonian):
    """Follows the orbit to the far side of the density's centre.

    Where latent data hold a block back, that carries it further in a sweep than a new draw would.
    """

    length = 2.5
