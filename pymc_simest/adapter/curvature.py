"""Each parameter's own scale, and the Hessian, by differences that need no rescaled data."""

from dataclasses import dataclass

import numpy as np

from pymc_simest.adapter.flat import Objective

_LONGEST_STEP = 1e9
_LONGEST_TRANSFORMED_STEP = 64.0
# Eigenvalues below refer to the Hessian scaled to a unit diagonal.
_WEAK = 1e-3
_FLAT = 1e-10


def _find_step(
    objective: Objective,
    theta: np.ndarray,
    anchor: np.ndarray,
    base: np.ndarray,
    k: int,
    step: float,
) -> tuple[float, np.ndarray]:
    """Return a step in entry ``k`` that moves the terms a little, and their slopes; or zeros."""
    target = max(1e-3, 1e-9 * float(np.linalg.norm(base)))
    longest = _LONGEST_TRANSFORMED_STEP if objective.flat.transformed[k] else _LONGEST_STEP

    def change(by: float) -> np.ndarray:
        return objective.terms(theta + by * (np.arange(len(theta)) == k), anchor) - base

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
    objective: Objective, theta: np.ndarray, anchor: np.ndarray, guess: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a small step for each entry (0 if it has no effect), and rough scores (P, N)."""
    base = objective.terms(theta, anchor)
    steps, scores = np.zeros(len(theta)), np.zeros((len(theta), len(base)))
    for k, step in enumerate(guess):
        steps[k], scores[k] = _find_step(objective, theta, anchor, base, k, step or 1e-4)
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


def measure_curvature(
    objective: Objective, theta: np.ndarray, anchor: np.ndarray, steps: np.ndarray
) -> Curvature | None:
    """Difference the exact gradient; return None if it is not finite around ``theta``."""

    def bend(move: np.ndarray) -> np.ndarray:
        (back, g_back), (on, g_on) = (
            objective(theta - move, anchor),
            objective(theta + move, anchor),
        )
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
