"""Each parameter's own scale, and the Hessian, by differences that need no rescaled data."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pymc_simest.adapter.objective import Evaluation, Objective

_LONGEST_STEP = 1e9
_LONGEST_TRANSFORMED_STEP = 64.0
# Eigenvalues below refer to the Hessian scaled to a unit diagonal.
_WEAK = 1e-3
_FLAT = 1e-10
_SLIVER = 0.003  # of a step
_SKEW = 1e-4  # about the relative error that one-sided differences may leave in a covariance


def _wanted_change(terms: np.ndarray) -> float:
    """Return the length by which a step should move the terms."""
    return max(1e-3, 1e-9 * float(np.linalg.norm(terms)))


def _find_step(
    terms: Callable[[np.ndarray], np.ndarray],
    theta: np.ndarray,
    base: np.ndarray,
    k: int,
    step: float,
    longest: float,
) -> tuple[float, np.ndarray]:
    """Return a step in entry ``k`` that moves the terms a little, and their slopes; or zeros."""
    target = _wanted_change(base)

    def change(by: float) -> np.ndarray:
        return terms(theta + by * (np.arange(len(theta)) == k)) - base

    guess, short, long = step, 0.0, np.inf
    for _ in range(40):
        signed, moved = step, change(step)
        size = np.linalg.norm(moved)
        if not 0.1 * target <= size < np.inf:  # one side may be a plateau or a wall
            back = change(-step)
            if not np.isfinite(size) or size < np.linalg.norm(back) < np.inf:
                signed, moved, size = -step, back, np.linalg.norm(back)
        if 0.1 * target <= size <= 10 * target:
            # A huge step also moves the terms by rounding, in a pattern that does not repeat.
            again = change(0.61 * signed) if step > 1e3 else moved
            if again @ moved > 0.5 * size * np.linalg.norm(again):
                return step, moved / signed
            break
        if size < target and step >= longest:
            break
        short, long = (step, long) if size < target else (short, step)
        if short > 0 and long < np.inf:
            step = np.sqrt(short * long)
        else:
            factor = np.clip(target / size, 1e-4, 1e4) if np.isfinite(size) else 1e-2
            step = min(step * factor, longest)
    else:  # only walls or jumps were met, which is not the same as having no effect
        return guess, np.zeros_like(base)
    return 0.0, np.zeros_like(base)


def measure_steps(
    objective: Objective,
    theta: np.ndarray,
    anchor: np.ndarray,
    guess: np.ndarray,
    here: Evaluation | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return a small step for each entry (0 if it has no effect), and rough scores (P, N).

    Given the evaluation ``here``, it goes by the slopes where there are any. That saves a
    kernel's call for each entry, but overlooks walls and curvature.
    """
    exact = partial(objective.terms, anchor=anchor)
    ways: list[Any] = [here.near, exact] if here and objective.has_kernel else [exact]
    base = ways[0](theta)
    steps, scores = np.zeros(len(theta)), np.zeros((len(theta), len(base)))
    longest = np.where(objective.flat.transformed, _LONGEST_TRANSFORMED_STEP, _LONGEST_STEP)
    for k, step in enumerate(guess):
        for terms in ways:
            steps[k], scores[k] = _find_step(terms, theta, base, k, step or 1e-4, longest[k])
            if scores[k].any():
                break
    return steps, scores


@dataclass(frozen=True)
class Curvature:
    """The negative Hessian, scaled to a unit diagonal and split into its eigenvectors."""

    scale: np.ndarray
    """Each entry's standard error were the others known; 0 for an entry with no effect."""
    values: np.ndarray
    vectors: np.ndarray
    flat: np.ndarray
    """Marks the eigenvectors along which the objective has no real curvature."""

    @property
    def root(self) -> np.ndarray:
        """R such that R R' is the inverse of the negative Hessian, flat directions left out."""
        kept = ~self.flat
        return self.scale[:, None] * self.vectors[:, kept] / np.sqrt(np.abs(self.values[kept]))

    @property
    def concave(self) -> bool:
        """Whether the objective curves down in every direction that is not flat."""
        return bool(np.all(self.values[~self.flat] > 0))


def quick_curvature(
    objective: Objective, theta: np.ndarray, anchor: np.ndarray, steps: np.ndarray, here: Evaluation
) -> Curvature | None:
    """Difference the gradient on one side only; return None unless the peak is a plain one.

    It is plain if every step does what its slope says, no direction is weak, and the result is
    symmetric, which errors of rounding and of truncation both would spoil.
    """
    if len(theta) < 4 or not steps.all():  # few entries show too little asymmetry to judge by
        return None
    hessian = np.zeros((len(theta), len(theta)))
    for k, move in enumerate(_SLIVER * np.diag(steps)):
        there = objective.at(theta + move, anchor)
        change = np.linalg.norm(there.terms - here.terms) / (_SLIVER * _wanted_change(here.terms))
        hessian[k] = (here.gradient - there.gradient) / (theta + move - theta)[k]
        if not (0.05 < change < 20 and np.isfinite(hessian[k]).all() and hessian[k, k] > 0):
            return None
    scale = np.diag(hessian) ** -0.5
    values, vectors = np.linalg.eigh(scale[:, None] * (hessian + hessian.T) / 2 * scale)
    # A step should be a small part of a standard error; near a symmetric point it is not.
    if values[0] < _WEAK or (steps > 0.1 * scale).any():
        return None
    root = (found := Curvature(scale, values, vectors, np.zeros(len(theta), bool))).root
    return found if np.abs(root.T @ (hessian - hessian.T) @ root).max() < _SKEW else None


def measure_curvature(
    objective: Objective, theta: np.ndarray, anchor: np.ndarray, steps: np.ndarray
) -> Curvature | None:
    """Difference the exact gradient; return None if it is not finite around ``theta``."""

    def bend(move: np.ndarray) -> np.ndarray:
        back, g_back = objective(theta - move, anchor)
        on, g_on = objective(theta + move, anchor)
        return (g_back - g_on) / 2 if np.isfinite(back + on) else np.full(len(theta), np.nan)

    active, hessian = np.flatnonzero(steps), np.zeros((len(theta), len(theta)))
    for k in active:
        hessian[k] = bend(0.1 * steps[k] * (np.arange(len(theta)) == k)) / (0.1 * steps[k])
    if not np.isfinite(hessian).all():
        return None
    scale = np.zeros(len(theta))
    # The floor serves a saddle or a plateau, where a diagonal entry can be zero.
    scale[active] = np.maximum(np.abs(np.diag(hessian))[active], 1e-24 / steps[active] ** 2) ** -0.5
    scaled = (scale[:, None] * (hessian + hessian.T) / 2 * scale)[np.ix_(active, active)]
    values, basis = np.linalg.eigh(scaled)
    vectors = np.zeros((len(theta), len(active)))
    vectors[active] = basis
    flat = np.zeros(len(active), bool)

    weak = np.flatnonzero(np.abs(values) < _WEAK)
    if len(weak):
        # Small eigenvalues drown in the errors of large ones, so measure along their own axes.
        def length(direction: np.ndarray) -> float:
            return 0.1 / np.max(np.abs(direction[active]) / steps[active])

        axes = (scale[:, None] * vectors[:, weak]).T
        block = np.array([axes @ bend(length(axis) * axis) / length(axis) for axis in axes])
        if not np.isfinite(block).all():
            return None
        values[weak], rotation = np.linalg.eigh((block + block.T) / 2)
        vectors[:, weak] = vectors[:, weak] @ rotation
        for k in weak:
            # Simulation noise lends a flat direction some curvature, but hardly any score.
            h = length(axis := scale * vectors[:, k])
            moved = objective.terms(theta + h * axis, anchor) - objective.terms(
                theta - h * axis, anchor
            )
            no_score = len(moved) > 2 * len(theta) and moved @ moved / (2 * h) ** 2 < 3e-3 * abs(
                values[k]
            )
            flat[k] = abs(values[k]) < _FLAT or no_score
    return Curvature(scale, values, vectors, flat)
