"""Solving simulated estimating equations by Gauss-Newton steps."""

from collections.abc import Callable, Iterator

import numpy as np

from pymc_simest.errors import FitError, Problem
from pymc_simest.optimize.jacobian import Equations, Jacobian
from pymc_simest.optimize.objective import FAR, ParameterSpace, settles

_TOLERANCE = {True: 1e-3, False: 0.3}  # the standard errors that may be left, if smooth and if not
_LONGEST_TRANSFORMED_MOVE = 1.0
_RUN_AWAY = 5.0
_RCOND = 1e-13


class Solver:
    """Moves the ``free`` entries of ``theta``, in steps along the axes of its ``slopes``."""

    def __init__(
        self,
        equations: Equations,
        space: ParameterSpace,
        theta: np.ndarray,
        free: np.ndarray,
        root: np.ndarray | None,
        report: Callable[[int, float], None],
    ) -> None:
        self.equations, self.space, self.report = equations, space, report
        self.theta, self.free, self.n_iterations, self.remaining = theta.copy(), free, 0, np.inf
        self.origin, self.value = theta, equations.total(theta)
        if bad := np.flatnonzero(~np.isfinite(self.value)).tolist():
            raise FitError(
                f"The moments {bad} are not finite at the start. Check the data, or pass start=."
            )
        if len(self.value) < free.sum():
            raise FitError(
                f"There are fewer moments ({len(self.value)}) than parameters ({free.sum()}), so "
                "these are not identified. Add moments or instruments, or hold some with fixed=."
            )
        self.jacobian = Jacobian(equations, space.transformed, free, theta, root)

    def distance(self, theta: np.ndarray) -> float:
        """Return how many standard errors away a point is."""
        return float(np.linalg.norm(np.linalg.lstsq(self.jacobian.axes, self.theta - theta)[0]))

    def _step(self, weight: np.ndarray, value: np.ndarray) -> np.ndarray:
        return -np.linalg.lstsq(weight @ self.jacobian.values, weight @ value, rcond=_RCOND)[0]

    def _candidates(self, weight: np.ndarray, step: np.ndarray) -> Iterator[np.ndarray]:
        """Yield ever more cautious steps: shorter ones, then Marquardt's or a compass's."""
        yield from (step, step / 2, step / 4)
        if (size := np.linalg.norm(step)) > 3 or self.jacobian.smooth:
            own = np.linalg.inv(self.jacobian.axes[self.free])  # moves of one entry each
            own /= np.linalg.norm(weight @ self.jacobian.values @ own, axis=0).clip(1e-150)
            left, values, right = np.linalg.svd(weight @ self.jacobian.values @ own, False)
            for damping in 10.0 ** np.arange(-4, 5):
                yield -own @ ((weight @ self.value) @ left * values / (values**2 + damping) @ right)
        elif size > 0.05:
            yield 1.5 * step
            for radius in (size, -size, size / 3, -size / 3):
                yield from step / 2 + radius * np.eye(len(step))

    def _advance(self, weight: np.ndarray, step: np.ndarray, near: bool) -> bool:
        """Take the first candidate that gains; say whether there was one."""
        jacobian = self.jacobian

        def merit(value: np.ndarray) -> float:
            # Near the end, jumps make local minima in the objective but not in the step's length.
            return float(np.linalg.norm(self._step(weight, value) if near else weight @ value))

        for move in self._candidates(weight, step):
            move = move / max(jacobian.reach(jacobian.axes @ move) / _LONGEST_TRANSFORMED_MOVE, 1)
            value = self.equations.total(theta := self.theta + jacobian.axes @ move)
            if np.isfinite(value).all() and merit(value) < merit(self.value):
                if jacobian.smooth and not near:  # Broyden's update
                    miss = value - self.value - jacobian.values @ move
                    jacobian.values = jacobian.values + np.outer(miss, move) / (move @ move)
                self.theta, self.value, self.n_iterations = theta, value, self.n_iterations + 1
                self.report(self.n_iterations, float(np.sum((jacobian.white @ value) ** 2)))
                return True
        return False

    def _descend(self, weight: np.ndarray, budget: int, smooth: bool) -> bool:
        """Step on one measurement of the slopes; say whether they were left behind."""
        for count in range(12):
            size = float(np.linalg.norm(step := self._step(weight, self.value)))
            if not count and size < _TOLERANCE[True]:
                if size > 1e-6:
                    self._advance(weight, step, near=True)
                return False
            if size < (1e-6 if smooth else 0.01) or self.n_iterations >= budget:
                break
            if not self._advance(weight, step, not smooth and size < 3):
                break
            if self.jacobian.given:  # new slopes cost less than the steps that stale ones waste
                return True
            if self.runaways().any():
                break
        return bool(count or self.runaways().any())

    def run(self, weight: np.ndarray | None, budget: int, jumps: bool = False) -> bool:
        """Minimise |weight total|; None suits as many moments as parameters.

        ``jumps`` says that the total has some although its guide is smooth. Return whether the
        search converged; the slopes are then those at the solution.
        """
        for _ in range(40):
            self.jacobian.measure(start := self.theta)
            used = self.jacobian.white if weight is None else weight
            smooth = self.jacobian.smooth and not jumps
            moved = self._descend(used, budget, smooth)
            self.remaining = float(np.linalg.norm(self._step(used, self.value)))
            if self.runaways().any() or self.equations.strayed(self.theta):
                return False
            if not moved or (not smooth and self.distance(start) < 0.5):
                return (
                    self.remaining < _TOLERANCE[smooth] and not self.jacobian.flat_directions.size
                )
        return False

    def runaways(self) -> np.ndarray:
        """Return, for the entries that are heading for a bound, that bound; else 0."""
        theta, bounds, space = self.theta, np.zeros(len(self.theta)), self.space
        far = (np.abs(theta - space.start) > _RUN_AWAY) & (np.abs(theta - self.origin) > 1)
        lost = np.linalg.norm(self.jacobian.axes, axis=1) > 3  # standard errors, on the free scale
        for k in np.flatnonzero(space.transformed & far & lost):
            on = np.sign(theta[k] - space.start[k]) * (np.arange(len(theta)) == k)
            bounds[k] = FAR * on[k] * settles(space, theta, on)
        return bounds

    def influence_matrix(self, weight: np.ndarray | None) -> np.ndarray:
        """Return the change in the estimate for a unit change in each moment."""
        used = self.jacobian.white if weight is None else weight
        return (
            -self.jacobian.axes @ np.linalg.pinv(used @ self.jacobian.values, rcond=_RCOND) @ used
        )

    def problem(self) -> Problem:
        """Say why the search has no solution to show."""
        if (flat := self.jacobian.flat_directions).size:
            names = self.space.labels(np.linalg.norm(flat, axis=1) > 0.05)
            message = (
                f"Not identified: at the last point, {self.space.describe(names)} can change "
                "without changing the moments, but for their noise. Add moments that depend on "
                "them, hold them with fixed=, raise the draws, or pass another start=."
            )
            return Problem("not identified", names, message)
        message = (
            f"Not converged after {self.n_iterations} iterations: a step of {self.remaining:.2g} "
            "standard errors is left, and the equations may have no solution. The values are not "
            "estimates. Raise the draws, pass start=, or estimate fewer parameters."
        )
        return Problem("not converged", self.space.labels(self.free), message)
