"""Finding a maximum, whatever the scale of the data.

SciPy's optimisers are not the default because the search must survive -inf, bound its steps in
logarithmic parameters, and keep its curvature estimate when the simulator is frozen.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_simest.blas import one_blas_thread
from pymc_simest.errors import FitError
from pymc_simest.optimize.curvature import (
    Curvature,
    measure_curvature,
    measure_steps,
    one_sided_hessian,
    quick_curvature,
)
from pymc_simest.optimize.objective import Evaluation, Objective
from pymc_simest.optimize.optimizers import Optimizer, maximise_with
from pymc_simest.optimize.steering import many_units, outer_product_inverse, positive_inverse
from pymc_simest.progress import search_progress

# Tolerances are gains in the objective that a Newton step predicts, so they have no units.
# A gain g leaves the estimates sqrt(2 g) standard errors from the maximum.
_FREEZE_AT = 1e-2
_STOP_AT = 1e-11
_CONVERGED = 1e-7
_THRIFTY_STOP, _NEAR = 3e-5, 2e-3
_ROUNDS = 20
_MOST_STRIDES = 30
# A longer move in a logarithm could land on the plateau near a bound, and stay there.
_LONGEST_TRANSFORMED_MOVE = 2.0
# For the same reason, bounded parameters are first tied to their start by a spring that then
# slackens: while the others are far off, a singular covariance can look best.
_SPRINGS = (4.0, 0.5)
# The scores' outer product resembles the Hessian only if the model is about right. Overdispersed
# counts make it thousands of times too large in some directions, and the search then moves in
# the others alone. A step whose length had to be changed by this factor shows that.
_MISJUDGED = 10.0
_MISFIT = -200.0  # so does a mean log-density below this at the start
_ANCHOR_LASTS = 2.0  # in gains of the objective
_PATIENCE = 3  # steps in a row that may end where the caller wants the search stopped
_LONGEST_PENALISED_STEP = 0.01  # the penalty bends even where the terms hardly move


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
    inverse: np.ndarray
    """The search's last estimate of the inverse of the negative Hessian."""
    last: Evaluation | None = None
    """While this is kept, the objective need not compute it again."""


@dataclass(frozen=True)
class Route:
    """How to come near the maximum. The default is by outer-product steps, and then BFGS."""

    inverse: np.ndarray | None = None
    """If the start is near already: a guess of the inverse of the negative Hessian."""
    optimizer: Optimizer | None = None
    """A user's optimiser."""
    careful: bool = False
    """Whether to settle the unbounded parameters first, and to steer by the Hessian itself."""
    abandon: Callable[[np.ndarray], bool] | None = None
    """Says of a point that the search, if it stays at such points, should give up."""
    enough: float | None = None
    """If set, the search ends once so little gain seems left, and verifies nothing."""
    thrifty: bool = False
    """Whether evaluations are so dear that the Hessian is measured a little before the end."""


class _Abandoned(Exception):
    """The search stayed where ``Route.abandon`` holds."""


class _Search:
    """BFGS ascent that rescales itself between rounds, and ends with Newton steps."""

    def __init__(
        self,
        objective: Objective,
        start: np.ndarray,
        budget: int,
        report: Callable[[int, float], None],
        route: Route,
    ) -> None:
        self.route, self.by_hessian, self.size, self.strikes = route, route.careful, 1.0, 0
        self.objective, self.start, self.budget, self.report = objective, start, budget, report
        self.theta, self.n_iterations = start.copy(), 0
        self.anchor: np.ndarray | None = None
        self.renew_above = np.inf
        """The value at which an anchor that was dropped on the way has been left behind."""
        self.spring, self.steps = 0.0, np.zeros(len(start))
        self.here = self.evaluate(self.theta)
        self.by_hessian |= self.here.value < _MISFIT * len(self.here.terms)

    def evaluate(self, theta: np.ndarray) -> Evaluation:
        found = self.objective.at(theta, theta if self.anchor is None else self.anchor)
        value, gradient = found.value, found.gradient
        if self.spring:
            stretch = (theta - self.start) * self.objective.space.transformed
            value -= self.spring * (stretch @ stretch) / 2
            gradient = gradient - self.spring * stretch
        value = value if np.isfinite(value + gradient.sum()) else -np.inf
        return found._replace(value=value, gradient=gradient)

    def release(self) -> None:
        """Let the anchor follow the search again."""
        self.anchor, self.renew_above = None, np.inf
        self.here = self.evaluate(self.theta)

    def drop_anchor(self) -> None:
        """Hold the simulator's tuning still for a while: its jumps have begun to hide gains."""
        self.anchor, self.renew_above = self.theta, self.here.value + _ANCHOR_LASTS

    def renew_anchor(self) -> bool:
        """Let go of a dropped anchor; say whether the gain since was more than its own noise."""
        halfway = self.renew_above - _ANCHOR_LASTS / 2
        self.release()
        return self.here.value > halfway

    def try_move(self, move: np.ndarray, least_gain: float) -> bool:
        there = self.evaluate(self.theta + move)
        if not there.value - self.here.value >= least_gain:
            return False
        self.theta, self.here = self.theta + move, there
        return True

    def line_search(self, direction: np.ndarray) -> bool:
        """Move to a point that meets the weak Wolfe conditions, or at least gains."""
        value, slope = self.here.value, self.here.gradient @ direction
        reach = np.max(np.abs(direction) * self.objective.space.transformed)
        longest = _LONGEST_TRANSFORMED_MOVE / max(reach, 1e-30)
        short, long, size, best = 0.0, np.inf, min(1.0, longest), None
        for trial in range(24):
            if trial == 2 and not best and self.anchor is None and self.objective.has_anchor:
                self.drop_anchor()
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
            self.size = short if short != longest else max(short, 1.0)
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
            self.watch()
            move, turn = self.theta - theta, gradient - self.here.gradient
            if (bend := move @ turn) > 0:
                predicted = inverse @ turn
                cross = np.outer(move, predicted) / bend
                inverse += (
                    (1 + turn @ predicted / bend) / bend * np.outer(move, move) - cross - cross.T
                )
            if self.here.value > self.renew_above and not self.renew_anchor():
                return True
        return False

    def watch(self) -> None:
        abandon = self.route.abandon
        self.strikes = self.strikes + 1 if abandon and abandon(self.theta) else 0
        if self.strikes >= _PATIENCE:
            raise _Abandoned

    def gain(self, curvature: Curvature) -> float:
        return float(np.sum((self.here.gradient @ curvature.root) ** 2) / 2)

    def polish(self, curvature: Curvature, tolerance: float = 1e-22) -> None:
        """Take Newton steps below the level at which rounding hides their gain."""
        root = curvature.root
        for _ in range(3 if tolerance < _CONVERGED else 8):
            rounding = 1e-13 * (1 + abs(self.here.value))
            if self.gain(curvature) < tolerance or not self.try_move(
                root @ (self.here.gradient @ root), -rounding
            ):
                return

    def leave_saddle(self, curvature: Curvature) -> bool:
        direction = curvature.root[:, np.argmin(curvature.values[~curvature.flat])]
        return any(self.try_move(s * direction, 1e-9) for s in (1, -1, 0.1, -0.1, 0.01, -0.01))

    def measure_inverse(self, spring: float) -> np.ndarray:
        """Measure the steps here, and return a rough inverse of the negative Hessian."""
        objective, theta = self.objective, self.theta
        anchor = theta if self.anchor is None else self.anchor
        self.steps, scores = measure_steps(objective, theta, anchor, self.steps, self.here)
        springs = spring * objective.space.transformed
        springs = (
            springs + objective.strength * objective.penalised
        )  # about the penalty's curvature
        if self.by_hessian:
            hessian = one_sided_hessian(objective, theta, anchor, self.steps)
            return positive_inverse(hessian + np.diag(springs * (self.steps > 0)))
        return outer_product_inverse(scores, springs)

    def curvature(self, anchor: np.ndarray, inverse: np.ndarray) -> Curvature | None:
        """Measure the steps and the Hessian here."""
        objective, theta = self.objective, self.theta
        if objective.has_kernel:
            steps = measure_steps(objective, theta, anchor, self.steps, self.here)[0]
            if curvature := quick_curvature(objective, theta, anchor, steps, self.here, inverse):
                self.steps = steps
                return curvature
        self.steps = measure_steps(objective, theta, anchor, self.steps)[0]
        longest = np.where(objective.penalised, _LONGEST_PENALISED_STEP, np.inf)
        self.steps = np.minimum(self.steps, longest)
        return measure_curvature(objective, theta, anchor, self.steps)

    def stride(self, inverse: np.ndarray) -> np.ndarray:
        """Measure the curvature anew after each step that gains much; BFGS is slow to learn it."""
        cheap = self.objective.has_kernel and many_units(len(self.theta), len(self.here.terms))
        for _ in range(_MOST_STRIDES if cheap or self.by_hessian else 0):
            before = self.here.value
            if self.ascend(inverse, 10 * _FREEZE_AT, 1) or self.here.value < before + 1:
                break
            self.by_hessian |= not 1 / _MISJUDGED**2 < self.size < _MISJUDGED
            inverse = self.measure_inverse(self.spring)
        return inverse

    def settle_unbounded(self, most: int) -> None:
        """Climb with the bounded parameters held at their start."""
        whole, bounded = self.objective, self.objective.space.transformed
        if bounded.any() and not bounded.all():
            self.objective = whole.holding(bounded, self.start)
            self.release()
            self.ascend(self.stride(self.measure_inverse(0.0)), 10 * _FREEZE_AT, most)
            self.objective = whole
            self.release()

    def delegate(self, optimizer: Optimizer, inverse: np.ndarray) -> None:
        """Let a user's optimiser climb, in coordinates of about one standard error."""

        def function(theta: np.ndarray) -> tuple[float, np.ndarray]:
            return self.evaluate(theta)[:2]

        moving = np.diag(inverse) > 0
        axes = np.zeros((len(moving), moving.sum()))
        axes[moving] = np.linalg.cholesky(inverse[np.ix_(moving, moving)])
        end, self.n_iterations = maximise_with(optimizer, function, self.theta, axes)
        self.try_move(end - self.theta, 0.0)

    def approach(self, most: int) -> np.ndarray:
        """Come near the maximum by the route's means; return an inverse Hessian."""
        if self.route.inverse is not None:
            return self.route.inverse.copy()
        if self.route.careful:
            self.settle_unbounded(most)
        inverse = self.measure_inverse(_SPRINGS[0])
        # In a product such as a * b, neither factor has an effect while both are zero.
        if not self.steps.all() and self.try_move(0.1 * (self.steps == 0), -np.finfo(float).max):
            inverse = self.measure_inverse(_SPRINGS[0])
        if self.route.optimizer and self.steps.any():
            self.by_hessian = True
            self.delegate(self.route.optimizer, self.measure_inverse(_SPRINGS[0]))
            return self.measure_inverse(0.0)
        if not self.objective.space.transformed.any():
            return self.stride(inverse)
        for spring in _SPRINGS:
            self.spring = spring
            self.release()
            self.ascend(self.stride(inverse), 10 * _FREEZE_AT, most)
            inverse = self.measure_inverse(spring)
        self.spring = 0.0
        return inverse

    def end(
        self,
        inverse: np.ndarray,
        curvature: Curvature | None = None,
        gain: float = np.inf,
        converged: bool = False,
    ) -> Maximum:
        anchor = self.theta if self.anchor is None else self.anchor
        none = np.zeros(len(self.theta), bool)
        return Maximum(
            theta=self.theta,
            anchor=anchor,
            steps=self.steps,
            curvature=curvature,
            remaining_gain=gain,
            converged=converged,
            n_iterations=self.n_iterations,
            pinned=none,
            idle=none,
            inverse=inverse,
            last=self.here,
        )

    def verify(self, anchor: np.ndarray, inverse: np.ndarray) -> Curvature | None:
        """Measure the Hessian, and take the Newton steps that a line search could not judge."""
        curvature = self.curvature(anchor, inverse)
        if curvature is None:
            return None
        # A gain may be too small for a line search to see, or for the Hessian to change.
        near = _NEAR if self.route.thrifty or curvature.rounding else 0.0
        if _CONVERGED <= self.gain(curvature) < max(1e-13 * abs(self.here.value), near):
            self.polish(curvature, _CONVERGED)
        nearly_flat = np.sum(np.abs(curvature.values) < 1e-6) > curvature.flat.sum()
        if nearly_flat and self.gain(curvature) < _CONVERGED:
            # Along a curved ridge the measured curvature is as small as the gradient.
            self.polish(curvature)
            return measure_curvature(self.objective, self.theta, anchor, self.steps) or curvature
        return curvature

    def run(self) -> Maximum:
        route, most = self.route, 40 + 4 * len(self.theta)
        inverse = self.approach(most)
        anchor, curvature, gain, converged = self.theta, None, np.inf, False
        for round_ in range(_ROUNDS):
            before = self.n_iterations
            if gain > 1.0:
                self.release()
                tolerance = max(route.enough or 0.0, _FREEZE_AT)
                if not self.ascend(inverse, tolerance, most) and round_ < _ROUNDS - 1:
                    self.by_hessian |= round_ > 0
                    inverse = self.stride(self.measure_inverse(0.0))
                    continue
                if route.enough and route.enough >= _FREEZE_AT:
                    break
                if self.anchor is not None:
                    self.release()
                anchor, self.anchor, frozen = self.theta, self.theta, self.here.value
            self.ascend(
                inverse, route.enough or (_THRIFTY_STOP if route.thrifty else _STOP_AT), 2 * most
            )
            if route.enough:
                break
            if self.here.value > frozen + 1.0 and round_ < _ROUNDS - 1:
                gain = np.inf  # the anchor has been left far behind
                continue
            curvature = self.verify(anchor, inverse)
            if curvature is None:
                gain = np.inf
                break
            gain = self.gain(curvature)
            enough = np.clip(len(self.theta) * curvature.rounding**2, _CONVERGED, _NEAR)
            converged, inverse = curvature.concave and gain < enough, curvature.inverse
            if converged or self.n_iterations >= self.budget:
                break
            escaped = not curvature.concave and self.leave_saddle(curvature)
            if round_ and not escaped and self.n_iterations == before:
                break
        return self.end(inverse, curvature, gain, converged)


def maximise(
    objective: Objective,
    start: np.ndarray,
    *,
    what: str,
    max_iterations: int,
    progressbar: bool,
    route: Route | None = None,
) -> Maximum:
    """Search from ``start``; ``what`` names the objective in messages."""
    space = objective.space
    with (
        one_blas_thread(),
        search_progress(what, progressbar) as report,
        np.errstate(all="ignore"),
    ):
        search = _Search(objective, start, max_iterations, report, route or Route())
        if not np.isfinite(search.here.value):
            value, gradient = objective(start, start)
            fault = f"The {what} is {value} at the start"
            if np.isfinite(value):
                names = space.describe(space.labels(~np.isfinite(gradient)))
                fault = f"The {what}'s gradient is not finite at the start, in {names}"
            raise FitError(f"{fault}. Check the data for NaN, or start these parameters elsewhere.")
        try:
            return search.run()
        except (_Abandoned, np.linalg.LinAlgError):  # the latter, if the search has overflowed
            return search.end(np.zeros((len(start), len(start))))
