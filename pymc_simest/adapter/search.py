"""Finding a maximum from PyMC's initial point, whatever the scale of the data.

SciPy's optimisers are not used because the search must survive -inf, bound its steps in
logarithmic parameters, and keep its curvature estimate when the simulator is frozen.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_simest.adapter.curvature import (
    Curvature,
    measure_curvature,
    measure_steps,
    quick_curvature,
)
from pymc_simest.adapter.objective import Evaluation, Objective
from pymc_simest.blas import one_blas_thread
from pymc_simest.errors import FitError
from pymc_simest.progress import search_progress

# Tolerances are gains in the objective that a Newton step predicts, so they have no units.
# A gain g leaves the estimates sqrt(2 g) standard errors from the maximum.
_FREEZE_AT = 1e-2
_STOP_AT = 1e-11
_CONVERGED = 1e-7
_ROUNDS = 20
_MOST_STRIDES = 30
# A longer move in a logarithm could land on the plateau near a bound, and stay there.
_LONGEST_TRANSFORMED_MOVE = 2.0
# For the same reason, bounded parameters are first tied to their start by a spring that then
# slackens: while the others are far off, a singular covariance can look best.
_SPRINGS = (4.0, 0.5)


@dataclass(frozen=True)
class Maximum:
    """Where a search ended."""

    theta: np.ndarray
    anchor: np.ndarray
    steps: np.ndarray
    """Small steps, from :func:`measure_steps`."""
    curvature: Curvature | None
    remaining_gain: float
    converged: bool
    n_iterations: int
    pinned: np.ndarray
    """Marks the entries that were held on a bound."""
    idle: np.ndarray
    """Marks the entries that have no effect while the pinned ones are there."""


class _Search:
    """BFGS ascent that rescales itself between rounds, and ends with Newton steps."""

    def __init__(
        self,
        objective: Objective,
        start: np.ndarray,
        budget: int,
        report: Callable[[int, float], None],
    ) -> None:
        self.objective, self.start, self.budget, self.report = objective, start, budget, report
        self.theta, self.n_iterations = start.copy(), 0
        self.anchor: np.ndarray | None = None
        self.spring, self.steps = 0.0, np.zeros(len(start))
        self.here = self.evaluate(self.theta)

    def evaluate(self, theta: np.ndarray) -> Evaluation:
        found = self.objective.at(theta, theta if self.anchor is None else self.anchor)
        value, gradient = found.value, found.gradient
        if self.spring:
            stretch = (theta - self.start) * self.objective.flat.transformed
            value -= self.spring * (stretch @ stretch) / 2
            gradient = gradient - self.spring * stretch
        value = value if np.isfinite(value + gradient.sum()) else -np.inf
        return found._replace(value=value, gradient=gradient)

    def release(self) -> None:
        """Let the anchor follow the search again."""
        self.anchor = None
        self.here = self.evaluate(self.theta)

    def try_move(self, move: np.ndarray, least_gain: float) -> bool:
        there = self.evaluate(self.theta + move)
        if not there.value - self.here.value >= least_gain:
            return False
        self.theta, self.here = self.theta + move, there
        return True

    def line_search(self, direction: np.ndarray) -> bool:
        """Move to a point that meets the weak Wolfe conditions, or at least gains."""
        value, slope = self.here.value, self.here.gradient @ direction
        reach = np.max(np.abs(direction) * self.objective.flat.transformed)
        longest = _LONGEST_TRANSFORMED_MOVE / max(reach, 1e-30)
        short, long, size, best = 0.0, np.inf, min(1.0, longest), None
        for _ in range(24):
            there = self.evaluate(self.theta + size * direction)
            if there.value > value and there.value >= value + 1e-4 * size * slope:
                short, best = size, (self.theta + size * direction, there)
                if there.gradient @ direction <= 0.9 * slope or size >= longest or long < np.inf:
                    break
                size = min(4 * size, longest)
            elif best or size * slope < 1e-15 * abs(value):
                break
            else:
                long, size = size, 0.3 * size
        if best:
            self.theta, self.here = best
        return short > 0

    def ascend(self, inverse: np.ndarray, tolerance: float, most: int) -> bool:
        """Take BFGS steps, updating ``inverse``; say whether they ended before ``most``."""
        for _ in range(most):
            theta, gradient = self.theta, self.here.gradient
            direction = inverse @ gradient
            if self.n_iterations >= self.budget or not gradient @ direction > 2 * tolerance:
                return True
            if not self.line_search(direction):
                return True
            self.n_iterations += 1
            self.report(self.n_iterations, self.here.value)
            move, turn = self.theta - theta, gradient - self.here.gradient
            if (bend := move @ turn) > 0:
                echo = inverse @ turn
                cross = np.outer(move, echo) / bend
                inverse += (1 + turn @ echo / bend) / bend * np.outer(move, move) - cross - cross.T
        return False

    def gain(self, curvature: Curvature) -> float:
        return float(np.sum((self.here.gradient @ curvature.root) ** 2) / 2)

    def polish(self, curvature: Curvature) -> None:
        """Take Newton steps below the level at which rounding hides their gain."""
        root = curvature.root
        for _ in range(3):
            rounding = 1e-13 * (1 + abs(self.here.value))
            if self.gain(curvature) < 1e-22 or not self.try_move(
                root @ (self.here.gradient @ root), -rounding
            ):
                return

    def leave_saddle(self, curvature: Curvature) -> bool:
        direction = curvature.root[:, np.argmin(curvature.values[~curvature.flat])]
        return any(self.try_move(s * direction, 1e-9) for s in (1, -1, 0.1, -0.1, 0.01, -0.01))

    def outer_product(self, spring: float) -> np.ndarray:
        """Measure the steps here, and return the inverse Hessian that the scores suggest."""
        objective, theta = self.objective, self.theta
        self.steps, scores = measure_steps(objective, theta, theta, self.steps, self.here)
        return _outer_product_inverse(scores, spring * objective.flat.transformed)

    def curvature(self, anchor: np.ndarray) -> Curvature | None:
        """Measure the steps and the Hessian here."""
        objective, theta = self.objective, self.theta
        if objective.has_kernel:
            steps = measure_steps(objective, theta, anchor, self.steps, self.here)[0]
            if curvature := quick_curvature(objective, theta, anchor, steps, self.here):
                self.steps = steps
                return curvature
        self.steps = measure_steps(objective, theta, anchor, self.steps)[0]
        return measure_curvature(objective, theta, anchor, self.steps)

    def stride(self, inverse: np.ndarray) -> np.ndarray:
        """Take outer-product steps while they gain much; BFGS is slow to learn that shape."""
        if self.objective.has_kernel and _many_units(len(self.theta), len(self.here.terms)):
            for _ in range(_MOST_STRIDES):
                before = self.here.value
                if self.ascend(inverse, 10 * _FREEZE_AT, 1) or self.here.value < before + 1:
                    break
                inverse = self.outer_product(self.spring)
        return inverse

    def approach(self, most: int) -> np.ndarray:
        """Climb with the springs on; return an inverse Hessian."""
        inverse, bounded = self.outer_product(_SPRINGS[0]), self.objective.flat.transformed.any()
        # In a product such as a * b, neither factor has an effect while both are zero.
        if not self.steps.all() and self.try_move(0.1 * (self.steps == 0), -np.finfo(float).max):
            inverse = self.outer_product(_SPRINGS[0])
        for spring in _SPRINGS if bounded else ():
            self.spring = spring
            self.release()
            self.ascend(self.stride(inverse), 10 * _FREEZE_AT, most)
            inverse = self.outer_product(spring)
        self.spring = 0.0
        return inverse if bounded else self.stride(inverse)

    def run(self) -> Maximum:
        objective, most = self.objective, 40 + 4 * len(self.theta)
        inverse = self.approach(most)
        anchor, curvature, gain, converged = self.theta, None, np.inf, False
        for round_ in range(_ROUNDS):
            before = self.n_iterations
            if gain > 1.0:
                self.release()
                if not self.ascend(inverse, _FREEZE_AT, most) and round_ < _ROUNDS - 1:
                    inverse = self.outer_product(0.0)
                    continue
                anchor, self.anchor, frozen = self.theta, self.theta, self.here.value
            self.ascend(inverse, _STOP_AT, 2 * most)
            if self.here.value > frozen + 1.0 and round_ < _ROUNDS - 1:
                gain = np.inf  # the anchor has been left far behind
                continue
            curvature = self.curvature(anchor)
            if curvature is None:
                gain = np.inf
                break
            gain = self.gain(curvature)
            if gain < _CONVERGED and curvature.flat.sum() < np.sum(np.abs(curvature.values) < 1e-6):
                # Along a curved ridge the measured curvature is as small as the gradient.
                self.polish(curvature)
                curvature = (
                    measure_curvature(objective, self.theta, anchor, self.steps) or curvature
                )
                gain = self.gain(curvature)
            converged = curvature.concave and gain < _CONVERGED
            if converged or self.n_iterations >= self.budget:
                break
            escaped = not curvature.concave and self.leave_saddle(curvature)
            if round_ and not escaped and self.n_iterations == before:
                break
            inverse = curvature.root @ curvature.root.T
        steps, none = self.steps, np.zeros(len(self.theta), bool)
        return Maximum(
            self.theta, anchor, steps, curvature, gain, converged, self.n_iterations, none, none
        )


def _many_units(n_entries: int, n_terms: int) -> bool:
    """Say whether the scores' outer product can resemble the Hessian."""
    return n_terms > 4 * n_entries


def _outer_product_inverse(scores: np.ndarray, springs: np.ndarray) -> np.ndarray:
    """Invert the scores' outer product, which stands in for the Hessian (BHHH)."""
    norms = np.linalg.norm(scores, axis=1)
    scale = np.divide(1.0, norms, out=np.zeros(len(norms)), where=norms > 0)
    ridge = 1e-6 if _many_units(*scores.shape) else 1.0
    correlation = scale[:, None] * (scores @ scores.T) * scale + np.diag(ridge + springs * scale**2)
    return scale[:, None] * np.linalg.inv(correlation) * scale


def maximise(
    objective: Objective, start: np.ndarray, *, what: str, max_iterations: int, progressbar: bool
) -> Maximum:
    """Search from ``start``; ``what`` names the objective in messages."""
    flat = objective.flat
    value, gradient = objective(start, start)
    remedy = "Check the data for NaN, or start these parameters elsewhere."
    if not np.isfinite(value):
        raise FitError(f"The {what} is {value} at the start. {remedy}")
    if not np.isfinite(gradient).all():
        names = ", ".join(flat.labels(~np.isfinite(gradient)))
        raise FitError(f"The {what}'s gradient is not finite at the start, in {names}. {remedy}")
    with (
        one_blas_thread(),
        search_progress(what, progressbar) as report,
        np.errstate(all="ignore"),
    ):
        return _Search(objective, start, max_iterations, report).run()
