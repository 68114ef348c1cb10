"""Proposals for one block of ``theta``, each returning log q(old | new) - log q(new | old) too."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_simest.adapter.flat import FlatModel
from pymc_simest.graph.values import substituted

_WALKS = 0.25  # this share of random-walk steps frees a chain where the t has too little mass


class Approximation:
    """The normal at the mode, for a block given the other entries."""

    def __init__(self, mode: np.ndarray, root: np.ndarray, block: np.ndarray) -> None:
        self.mode, self.block = mode, block
        # Turning the root until the block's columns move it alone splits off the others' part.
        self.others = np.setdiff1d(np.arange(len(mode)), block)
        lower, n = np.linalg.qr(root[np.concatenate([self.others, block])].T)[1].T, len(self.others)
        self.root = lower[n:, n:]
        self.slopes = np.linalg.solve(lower[:n, :n].T, lower[n:, :n].T).T

    def centre(self, theta: np.ndarray) -> np.ndarray:
        """Return the block's conditional mean."""
        return self.mode[self.block] + self.slopes @ (theta - self.mode)[self.others]


class StudentT:
    """Proposals that are reversible under a Student's t, at first the one at the mode.

    Without ``adaptive`` they are independent draws from it. With it, they keep a tuned part of
    the old value, and the t moves to the mean and covariance of the tuning draws.
    """

    def __init__(self, guide: Approximation, df: float, adaptive: bool) -> None:
        self.guide, self.df, self.adaptive, size = guide, df, adaptive, len(guide.block)
        self.shift, self.root, self.inverse = np.zeros(size), guide.root, np.linalg.inv(guide.root)
        self.stride, self.n_tuned, self._walked = 1.0, 0, False
        self._first, self._second, self._weight = np.zeros(size), np.eye(size), 10.0 * size

    def propose(self, theta: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """Return new values for the block, and the log-ratio."""
        centre, df = self.guide.centre(theta) + self.shift, self.df
        old = self.inverse @ (theta[self.guide.block] - centre)
        noise, size = rng.standard_normal(len(old)), len(old)
        self._walked = self.adaptive and rng.random() < _WALKS
        if self._walked:
            return centre + self.root @ (old + 2.38 / math.sqrt(size) * rng.random() * noise), 0.0
        if self.stride == 1:
            new = noise * math.sqrt(df / rng.chisquare(df))
        else:  # the t's own mixing variance, given the old value
            sd = math.sqrt((df + old @ old) / rng.chisquare(df + size))
            new = math.sqrt(1 - self.stride**2) * old + self.stride * sd * noise
        return centre + self.root @ new, (df + size) / 2 * math.log(
            (df + new @ new) / (df + old @ old)
        )

    def adapt(self, theta: np.ndarray, chance: float) -> None:
        """Learn from a tuning step that ended at ``theta``."""
        if self._walked or not self.adaptive:
            return
        self.n_tuned += 1
        self.stride = min(self.stride * math.exp((chance - 0.3) * (self.n_tuned + 3) ** -0.6), 1.0)
        white = np.linalg.solve(self.guide.root, theta[self.guide.block] - self.guide.centre(theta))
        self._weight += (worth := self.stride**2 / 4)  # about what the draw adds to the ESS
        self._first += (white - self._first) * worth / self._weight
        self._second += (np.outer(white, white) - self._second) * worth / self._weight
        if self.n_tuned % 25 == 0:
            cov = self._second - np.outer(self._first, self._first)
            self.shift = self.guide.root @ self._first
            self.root = self.guide.root @ np.linalg.cholesky(cov)
            self.inverse = np.linalg.inv(self.root)


class RandomWalk:
    """Normal steps, tuned by Vihola's rule: the last direction tried grows if it was accepted.

    That learns the block's conditional shape, where past draws would show its marginal one.
    """

    def __init__(self, block: np.ndarray, root: np.ndarray) -> None:
        self.block, self.root, self.n_tuned = block, 2.38 / math.sqrt(len(block)) * root, 0
        self._wanted, self._last = 0.234 + 0.2 / len(block), np.zeros(len(block))

    def propose(self, theta: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """Return new values for the block, and the log-ratio."""
        self._last = rng.standard_normal(len(self.block))
        return theta[self.block] + self.root @ self._last, 0.0

    def adapt(self, theta: np.ndarray, chance: float) -> None:
        """Learn from a tuning step that ended at ``theta``."""
        self.n_tuned += 1
        rate, miss = (self.n_tuned + 10) ** (-2 / 3), chance - self._wanted
        unit = self._last / np.linalg.norm(self._last)
        along = math.sqrt(1 + min(len(unit) * rate, 0.7) * miss) - 1
        self.root = (self.root + along * np.outer(self.root @ unit, unit)) * math.exp(rate * miss)


def widths(logp: Callable[[np.ndarray], float], theta: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Return, for each entry of a block, about the sd that the curvature at ``theta`` implies."""
    top, found = logp(theta), []
    for unit in np.eye(len(theta))[block]:

        def too_wide(h: float, unit: np.ndarray = unit) -> bool:
            ends = [v for sign in (1, -1) if math.isfinite(v := logp(theta + sign * h * unit))]
            return not ends or abs(top - sum(ends) / len(ends)) > 1

        width = 0.1
        factor = 1 / 3 if (wide := too_wide(width)) else 3
        for _ in range(25):
            if too_wide(width * factor) != wide:
                break
            width *= factor
        found.append(width * min(factor, 1))
    return np.array(found)


class OwnProposal:
    """A user's function of the variables on their natural scale."""

    def __init__(
        self, function: Callable[..., Any], flat: FlatModel, values: Sequence[TensorVariable]
    ) -> None:
        model, self.function, self.block = flat.model, function, flat.entries(values)
        self.rvs = [model.values_to_rvs[value] for value in values]
        given = {rv: rv.type() for rv in self.rvs}
        transforms = [model.rvs_to_transforms[rv] for rv in self.rvs]
        free = [
            x if transform is None else transform.forward(x, *rv.owner.inputs)
            for (rv, x), transform in zip(given.items(), transforms, strict=True)
        ]
        others = {rv: rv for rv in model.basic_RVs}
        free = model.replace_rvs_by_values([x.copy() for x in substituted(free, others | given)])
        self._rounding = 1e-5 if any(rv.dtype == "float32" for rv in self.rvs) else 1e-12
        self._free = flat.compile([flat.theta, *given.values()], flat.in_theta(free))
        self._natural = flat.evaluator(self.rvs)

    def _checked(self, result: Any, old: Sequence[np.ndarray]) -> tuple[list[np.ndarray], float]:
        names = [rv.name for rv in self.rvs]
        if not (
            isinstance(result, tuple)
            and len(result) == 2
            and isinstance(result[0], Mapping)
            and set(result[0]) == set(names)
            and np.ndim(result[1]) == 0
            and not np.isnan(result[1])
        ):
            raise TypeError(
                f"proposal must return a dict of new values for {names}, and the number "
                f"log q(old | new) - log q(new | old), which is 0 if q is symmetric; "
                f"got {result!r}."
            )
        new = [np.asarray(result[0][name]) for name in names]
        for name, x, was in zip(names, new, old, strict=True):
            if x.shape != was.shape or (was.dtype.kind != "f" and (x != np.round(x)).any()):
                raise ValueError(
                    f"proposal gave {x!r} for {name!r}. "
                    f"Give {was.dtype} values of shape {was.shape}."
                )
        return [x.astype(was.dtype) for x, was in zip(new, old, strict=True)], float(result[1])

    def propose(self, theta: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """Return new values for the block, and the log-ratio; -inf outside the support."""
        old = [np.array(x) for x in self._natural(theta)]
        current = {rv.name: x.copy() for rv, x in zip(self.rvs, old, strict=True)}
        new, log_ratio = self._checked(self.function(current, rng), old)
        trial = theta.copy()
        for _ in self.rvs:  # a bound may follow another variable of the block
            trial[self.block] = np.concatenate([np.ravel(x) for x in self._free(trial, *new)])
        # A transform may map a value that is outside the support to one inside it. A nudge shows
        # how far rounding alone can take a value.
        nudged, inside = trial.copy(), True
        nudged[self.block] += self._rounding * (1 + np.abs(trial[self.block]))
        for x, back, near in zip(new, self._natural(trial), self._natural(nudged), strict=True):
            slack = np.abs(near - 1.0 * back).max() + self._rounding * np.abs(x).max()
            inside &= bool(np.abs(back - 1.0 * x).max() <= slack)
        return trial[self.block], log_ratio if inside else -math.inf
