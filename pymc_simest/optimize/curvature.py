"""Each parameter's own scale, and the Hessian, by differences that need no rescaled data."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_simest.optimize.differences import derivative, jacobian
from pymc_simest.optimize.objective import Evaluation, Objective

_HUGE_STEP, _LONGEST_STEP = 1e3, 1e9
_LONGEST_TRANSFORMED_STEP = 64.0
# Eigenvalues below refer to the Hessian scaled to a unit diagonal.
_WEAK = 1e-3
_FLAT = 1e-10
_ILL_CONDITIONED = 1e3
_WIDEST = 0.03  # standard errors
_SLIVER = 0.003  # of a step
_SKEW = 1e-4  # about the relative error that one-sided differences may leave in a covariance


def _wanted_change(terms: np.ndarray) -> float:
    """Return the length by which a step should move the terms."""
    size = float(np.linalg.norm(terms))  # their rounding grows with it
    return max(1e-3, min(1e-9 * size, 0.1), 1e-13 * size)


def find_step(
    terms: Callable[[np.ndarray], np.ndarray],
    theta: np.ndarray,
    base: np.ndarray,
    axis: np.ndarray,
    step: float,
    longest: float,
) -> tuple[float, np.ndarray]:
    """Return a step along ``axis`` that moves the terms a little, and their slopes; or zeros."""
    target = _wanted_change(base)

    def change(by: float) -> np.ndarray:
        return terms(theta + by * axis) - base

    guess, short, long = step, 0.0, np.inf
    for _ in range(40):
        signed, moved = step, change(step)
        size = np.linalg.norm(moved)
        if not 0.1 * target <= size < np.inf:  # one side may be a plateau or a wall
            back = change(-step)
            if not np.isfinite(size) or size < np.linalg.norm(back) < np.inf:
                signed, moved, size = -step, back, np.linalg.norm(back)
        if 0.1 * target <= size <= 10 * target:
            # A huge step also moves the terms by rounding, whose pattern a far shorter one lacks.
            again = change(0.05 * signed) if step > _HUGE_STEP else moved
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
    ways: list[Callable[[np.ndarray], np.ndarray]] = (
        [here.near, exact] if here and objective.has_kernel else [exact]
    )
    base = ways[0](theta)
    steps, scores = np.zeros(len(theta)), np.zeros((len(theta), len(base)))
    longest = np.where(objective.space.transformed, _LONGEST_TRANSFORMED_STEP, _LONGEST_STEP)
    for k, step in enumerate(guess):
        for terms in ways:
            axis = np.arange(len(theta)) == k
            steps[k], scores[k] = find_step(terms, theta, base, axis, step or 1e-4, longest[k])
            # Slopes that cancel but for rounding pass for an effect, if the step is huge.
            if scores[k].any() and steps[k] <= _HUGE_STEP:
                break
    return steps, scores


def unit_scores(
    objective: Objective, theta: np.ndarray, anchor: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Return the gradient of each term, (terms, parameters); 0 where ``steps`` is."""
    return jacobian(objective.at(theta, anchor).near, theta, steps)


@dataclass(frozen=True)
class Curvature:
    """The negative Hessian, scaled to a unit diagonal and split into its eigenvectors."""

    scale: np.ndarray
    """Each entry's standard error were the others known; 0 for an entry with no effect."""
    values: np.ndarray
    vectors: np.ndarray
    flat: np.ndarray
    """Marks the eigenvectors along which the objective has no real curvature."""
    rounding: float = 0.0
    """That of the gradient, in standard errors, if it is large enough to have been measured."""

    @property
    def root(self) -> np.ndarray:
        """R such that R R' is the inverse of the negative Hessian, flat directions left out."""
        kept = ~self.flat
        return self.scale[:, None] * self.vectors[:, kept] / np.sqrt(np.abs(self.values[kept]))

    @property
    def inverse(self) -> np.ndarray:
        """That inverse itself."""
        return self.root @ self.root.T

    @property
    def concave(self) -> bool:
        """Whether the objective curves down in every direction that is not flat."""
        return bool(np.all(self.values[~self.flat] > 0))


def _gradient(objective: Objective, anchor: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """Return the gradient, or NaN where the value is not finite."""
    value, gradient = objective(theta, anchor)
    return gradient if np.isfinite(value) else np.full(len(theta), np.nan)


def one_sided_hessian(
    objective: Objective, theta: np.ndarray, anchor: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Return a rough negative Hessian, to steer by; it is zero where it cannot be measured."""
    gradient = partial(_gradient, objective, anchor)
    hessian = -jacobian(gradient, theta, steps, value=gradient(theta))
    hessian = np.where(np.isfinite(hessian).all(axis=0) & (steps > 0)[:, None], hessian, 0.0)
    return (hessian + hessian.T) / 2


def _symmetrised(hessian: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Average the two measurements of each cross term; row k had a step of ``widths[k]`` errors.

    The wider step has less rounding. That matters in a sandwich with very large scores.
    """
    weights = np.clip(widths, 1e-100, _WIDEST)[:, None] ** 2
    weighted = weights * hessian
    return (weighted + weighted.T) / (weights + weights.T)


def _whitened_axes(inverse: np.ndarray | None) -> np.ndarray | None:
    """If the entries are strongly correlated, return steps along axes that are not."""
    if inverse is None or not (np.diag(inverse) > 0).all():
        return None
    sd = np.sqrt(np.diag(inverse))
    values, vectors = np.linalg.eigh(inverse / sd / sd[:, None])
    if not 1e-10 < values[0] < values[-1] / _ILL_CONDITIONED:
        return None
    return 1e-3 * sd[:, None] * vectors * np.sqrt(values)


def quick_curvature(
    objective: Objective,
    theta: np.ndarray,
    anchor: np.ndarray,
    steps: np.ndarray,
    here: Evaluation,
    inverse: np.ndarray | None = None,
) -> Curvature | None:
    """Difference the gradient on one side only; return None unless the peak is a plain one.

    It is plain if every step does what its slope says, no direction is weak, and the result is
    symmetric, which errors of rounding and of truncation both would spoil. ``inverse`` is a
    guess of the inverse Hessian.
    """
    if len(theta) < 4 or not steps.all():  # few entries show too little asymmetry to judge by
        return None
    whitened = _whitened_axes(inverse)
    axes = _SLIVER * (np.diag(steps) if whitened is None else whitened)
    axes = (theta[:, None] + axes) - theta[:, None]  # as rounding leaves them
    least_change = 0.0 if objective.strength else 0.05  # a penalty may bend where no term does
    bends, changes = np.zeros((len(theta), len(theta))), np.zeros((len(theta), len(here.terms)))
    for k, move in enumerate(axes.T):
        there = objective.at(theta + move, anchor)
        bends[k], changes[k] = here.gradient - there.gradient, there.terms - here.terms
        change = np.linalg.norm(changes[k]) / (_SLIVER * _wanted_change(here.terms))
        if not (least_change < change < 20 and np.isfinite(bends[k]).all() and bends[k] @ move > 0):
            return None
    hessian = np.linalg.solve(axes.T, bends)
    if not (np.diag(hessian) > 0).all():
        return None
    scale = np.diag(hessian) ** -0.5
    widths = steps / scale if whitened is None else np.ones(len(theta))
    values, vectors = np.linalg.eigh(_symmetrised(scale[:, None] * hessian * scale, widths))
    # A step should be a small part of a standard error; near a symmetric point it is not.
    if values[0] < (_WEAK if whitened is None else _WEAK**2) or (steps > 0.1 * scale).any():
        return None
    root = (found := Curvature(scale, values, vectors, np.zeros(len(theta), bool))).root
    if whitened is not None:  # simulation noise lends a flat direction curvature, but no score
        scores = root.T @ np.linalg.solve(axes.T, changes)
        if np.linalg.eigvalsh(scores @ scores.T)[0] < least_change**2:
            return None
    skew = np.abs(root.T @ (hessian - hessian.T) @ root).max()
    return found if skew < (_SKEW if whitened is None else 10 * _SKEW) else None


def measure_curvature(
    objective: Objective, theta: np.ndarray, anchor: np.ndarray, steps: np.ndarray
) -> Curvature | None:
    """Difference the exact gradient; return None if it is not finite around ``theta``."""
    gradient = partial(_gradient, objective, anchor)

    def differences(widths: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the scale, the scaled Hessian of the active entries, and its asymmetry."""
        hessian = -jacobian(gradient, theta, widths).T[np.ix_(active, active)]
        # The floor serves a saddle or a plateau, where a diagonal entry can be zero.
        own = np.maximum(np.abs(np.diag(hessian)), 1e-24 / steps[active] ** 2) ** -0.5
        hessian = own[:, None] * hessian * own
        skew = np.abs(hessian - hessian.T).max(initial=0)
        return own, _symmetrised(hessian, widths[active] / own), skew

    active, scale, widths, rounding = np.flatnonzero(steps), np.zeros(len(theta)), 0.1 * steps, 0.0
    scale[active], scaled, skew = differences(widths)
    if not np.isfinite(scaled).all():
        return None
    # Rounding in the gradient, as at huge counts, shows as an asymmetry that wider steps cure.
    while skew > _SKEW and (narrow := widths < _WIDEST * scale / 3).any():
        wider = np.where(narrow, np.minimum(30 * widths, _WIDEST * scale), widths)
        if not (again := differences(wider))[2] < skew / 3:
            break
        rounding, widths = skew * np.min(widths[active] / scale[active]), wider
        scale[active], scaled, skew = again
    values, basis = np.linalg.eigh(scaled)
    vectors = np.zeros((len(theta), len(active)))
    vectors[active] = basis
    flat = np.zeros(len(active), bool)

    weak = np.flatnonzero(np.abs(values) < _WEAK)
    if len(weak):
        # Small eigenvalues drown in the errors of large ones, so measure along their own axes.
        def length(direction: np.ndarray) -> float:
            return 1 / np.max(np.abs(direction[active]) / widths[active])

        axes = (scale[:, None] * vectors[:, weak]).T
        block = np.array([-axes @ derivative(gradient, theta, x, length(x)) for x in axes])
        if not np.isfinite(block).all():
            return None
        values[weak], rotation = np.linalg.eigh((block + block.T) / 2)
        vectors[:, weak] = vectors[:, weak] @ rotation
        for k in weak:
            # Simulation noise lends a flat direction some curvature, but hardly any score.
            axis = scale * vectors[:, k]
            scores = derivative(partial(objective.terms, anchor=anchor), theta, axis, length(axis))
            no_score = len(scores) > 2 * len(theta) and scores @ scores < 3e-3 * abs(values[k])
            flat[k] = abs(values[k]) < _FLAT or no_score
    return Curvature(scale, values, vectors, flat, rounding)
