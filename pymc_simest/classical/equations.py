"""Solving simulated estimating equations by Gauss-Newton steps, smooth or not.

The search works along *axes*: directions in ``theta`` that it keeps rescaling, so that each is one
standard error long. Its steps and tolerances then have no units.
"""

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from pymc_simest.adapter.bounds import FAR, settles
from pymc_simest.adapter.flat import FlatModel
from pymc_simest.errors import FitError

_SMALL = 1e-4  # the step of a smooth derivative
_TOLERANCE = {True: 1e-3, False: 0.3}  # the step that may be left, if smooth and if not
_LONGEST_TRANSFORMED_MOVE = 1.0
_RUN_AWAY = 5.0
_SINGULAR = 1e-11


class Equations(Protocol):
    """Moments whose expected sum is zero at the true ``theta``."""

    smooth: bool | None
    """Whether ``guide`` can be differenced over a small step; None if that is not known."""
    n_sets: int
    """The sets of draws to average a wide difference over."""
    n_units: int

    def total(self, theta: np.ndarray) -> np.ndarray:
        """Return the weighted sum of the moments."""

    def guide(self, theta: np.ndarray, replicate: int) -> np.ndarray:
        """Return a function with the slopes of the total's expectation."""

    def scatter(self, theta: np.ndarray) -> np.ndarray:
        """Return rows whose outer products add up to the total's covariance."""


def whitener(scatter: np.ndarray, strict: bool = False) -> np.ndarray:
    """Return U with U' U the inverse of the moments' covariance, redundant moments left out."""
    sd = np.linalg.norm(scatter, axis=0)
    scale = np.divide(1, sd, out=np.zeros(len(sd)), where=sd > 0)
    values, vectors = np.linalg.eigh((scatter * scale).T @ (scatter * scale))
    if strict and (null := values < _SINGULAR).any():
        involved = np.flatnonzero(np.abs(vectors[:, null]).max(axis=1) > 0.01).tolist()
        cause = f"the moments {involved} are constant or collinear. Drop some"
        if len(scatter) <= len(sd):
            cause = f"{len(scatter)} units or clusters are too few for {len(sd)} moments. Use fewer"
        raise FitError(f"The weight matrix is singular: {cause}, or pass weighting='diagonal'.")
    kept = values >= _SINGULAR
    return (vectors[:, kept] / np.sqrt(values[kept])).T * scale


class Solver:
    """Moves the ``free`` entries of ``theta``; ``slopes`` are the total's along the ``axes``."""

    def __init__(
        self,
        equations: Equations,
        flat: FlatModel,
        theta: np.ndarray,
        free: np.ndarray,
        root: np.ndarray | None,
        report: Callable[[int, float], None],
    ) -> None:
        self.equations, self.flat, self.report = equations, flat, report
        self.theta, self.free, self.n_iterations, self.remaining = theta.copy(), free, 0, np.inf
        self.value = equations.total(theta)
        if not np.isfinite(self.value).all():
            raise FitError(
                f"The moments {np.flatnonzero(~np.isfinite(self.value)).tolist()} are not "
                "finite at "
                "the start. Check the data, or pass start=."
            )
        if len(self.value) < free.sum():
            raise FitError(
                f"There are fewer moments ({len(self.value)}) than parameters ({free.sum()}), so "
                "these are not identified. Add moments or instruments, or hold some with fixed=."
            )
        self.white = whitener(equations.scatter(theta))
        self.axes = self._first_axes() if root is None else root
        self.smooth = bool(equations.smooth)

    def _first_axes(self) -> np.ndarray:
        """Find for each entry a move that shifts the moments by about one standard error."""
        axes, base = np.eye(len(self.theta))[:, self.free], self.equations.guide(self.theta, 0)
        for axis, bounded in zip(axes.T, self.flat.transformed[self.free], strict=True):
            low, high, size = 0.0, np.inf, 0.01
            for _ in range(20):
                change = np.linalg.norm(
                    self.white @ (self.equations.guide(self.theta + size * axis, 0) - base)
                )
                if (
                    0.5 <= change <= 2
                    or (change < 0.5 and bounded and size >= 1)
                    or high < 1.5 * low
                ):
                    break
                low, high = (size, high) if change < 0.5 else (low, size)
                size = (
                    np.sqrt(low * high)
                    if low > 0 and high < np.inf
                    else size * (10 if change < 0.5 else 0.1)
                )
            axis *= size
        return axes

    def _wide(self, axis: np.ndarray, width: float, n_sets: int) -> np.ndarray:
        guide, theta = self.equations.guide, self.theta
        width = min(width, 0.5 / max(np.abs(axis[self.flat.transformed]).max(initial=0), 1e-9))
        for h in width / 3.0 ** np.arange(6):
            ends = [guide(theta + h * axis, k) - guide(theta - h * axis, k) for k in range(n_sets)]
            if np.isfinite(ends).all():
                break
        return np.mean(ends, axis=0) / (2 * h)

    def _differentiate(self) -> np.ndarray:
        equations, axes = self.equations, self.axes.T
        if equations.smooth is not False:
            base = equations.guide(self.theta, 0)
            # Along a nearly flat axis, a standard error is far beyond the linear range.
            steps = _SMALL / np.maximum(
                np.abs(axes[:, self.flat.transformed]).max(axis=1, initial=0), 1
            )
            near = np.transpose(
                [
                    (equations.guide(self.theta + h * x, 0) - base) / h
                    for h, x in zip(steps, axes, strict=True)
                ]
            )
            self.smooth = bool(equations.smooth)
            if not self.smooth:  # jumps show as a difference from the slope over a long step
                far = np.transpose([self._wide(x, 0.3, 1) for x in axes])
                gap, size = (np.linalg.norm(self.white @ x, axis=0) for x in (near - far, far))
                self.smooth = bool((gap <= 0.03 * size).all())
            if self.smooth:
                return near
        # A step function needs a step that shrinks more slowly than the standard errors.
        width = max(equations.n_units**0.25 / 3, 1.0)
        return np.transpose([self._wide(x, width, equations.n_sets) for x in axes])

    def linearise(self) -> None:
        """Measure the slopes, and make the axes standard errors again."""
        self.white = whitener(self.equations.scatter(self.theta))
        for _ in range(4):
            slopes = self._differentiate()
            if not np.isfinite(slopes).all():
                raise FitError(
                    "The moments are not finite around the last point. Pass start=, or bound the "
                    "parameters."
                )
            padded = np.vstack([self.white @ slopes, np.zeros((slopes.shape[1],) * 2)])
            _, values, turn = np.linalg.svd(padded, full_matrices=False)
            change = turn.T / values.clip(1e-2)
            self.axes, self.slopes, self.strengths = (
                self.axes @ change,
                slopes @ change,
                values / values.clip(1e-2),
            )
            if values.min(initial=1) > 0.1 and values.max(initial=1) < 10:
                return

    def _step(self, weight: np.ndarray, value: np.ndarray) -> np.ndarray:
        return -np.linalg.lstsq(weight @ self.slopes, weight @ value, rcond=1e-14)[0]

    def _candidates(self, weight: np.ndarray, step: np.ndarray) -> Iterator[np.ndarray]:
        """Yield ever more cautious steps: shorter ones, then Marquardt's, then a compass's."""
        yield from (step, step / 2, step / 4)
        if (size := np.linalg.norm(step)) > 3 or self.smooth:
            own = np.linalg.inv(self.axes[self.free])  # moves of one entry each
            slopes = weight @ self.slopes @ own
            norms = np.linalg.norm(slopes, axis=0).clip(1e-300)
            left, values, right = np.linalg.svd(slopes / norms, full_matrices=False)
            for damping in 10.0 ** np.arange(-4, 5):
                yield -own @ (
                    (weight @ self.value) @ left * values / (values**2 + damping) @ right / norms
                )
        elif size > 0.05:
            yield 1.5 * step
            for radius in (size, size / 3):
                yield from (
                    step / 2 + sign * radius * unit
                    for unit in np.eye(len(step))
                    for sign in (1, -1)
                )

    def _advance(self, weight: np.ndarray, step: np.ndarray, jumpy: bool) -> bool:
        """Take the first candidate that gains; say whether there was one."""

        def merit(value: np.ndarray) -> float:
            # Near the end, jumps make local minima in the objective but not in the step's length.
            return float(np.linalg.norm(self._step(weight, value) if jumpy else weight @ value))

        for move in self._candidates(weight, step):
            reach = np.abs(self.axes @ move)[self.flat.transformed].max(initial=0)
            move = move / max(reach / _LONGEST_TRANSFORMED_MOVE, 1)
            value = self.equations.total(self.theta + self.axes @ move)
            if np.isfinite(value).all() and merit(value) < merit(self.value):
                if not jumpy and self.smooth:  # Broyden's update
                    self.slopes = self.slopes + np.outer(
                        value - self.value - self.slopes @ move, move
                    ) / (move @ move)
                self.theta, self.value = self.theta + self.axes @ move, value
                self.n_iterations += 1
                self.report(self.n_iterations, float(np.sum((self.white @ value) ** 2)))
                return True
        return False

    def run(self, weight: np.ndarray | None, budget: int, jumps: bool = False) -> bool:
        """Minimise |weight total|; None suits as many moments as parameters.

        ``jumps`` says that the total has some although its guide is smooth. Return whether the
        search converged; the slopes are then those at the solution.
        """
        origin, moved = self.theta, np.inf
        for _ in range(40):
            self.linearise()
            used, smooth = self.white if weight is None else weight, self.smooth and not jumps
            start, fresh = self.theta, True
            for _ in range(12):
                step = self._step(used, self.value)
                self.remaining = float(np.linalg.norm(step))
                done = self.remaining < (_TOLERANCE[True] if fresh else 1e-6 if smooth else 0.01)
                if (
                    done
                    or self.n_iterations >= budget
                    or not self._advance(used, step, not smooth and self.remaining < 3)
                ):
                    break
                fresh = False
                if self.runaways(origin).any():
                    return False
            if fresh and 1e-6 < self.remaining < _TOLERANCE[True]:  # too short to alter the slopes
                self._advance(used, step, jumpy=True)
            self.remaining = float(np.linalg.norm(self._step(used, self.value)))
            moved = np.linalg.norm(np.linalg.lstsq(self.axes, self.theta - start)[0])
            if fresh or (not smooth and moved < 0.5):
                break
        return self.remaining < _TOLERANCE[smooth] and bool((self.strengths > 0.5).all())

    def runaways(self, origin: np.ndarray) -> np.ndarray:
        """Return, for the entries that are heading for a bound, that bound; else 0."""
        theta, bounds = self.theta, np.zeros(len(self.theta))
        far = np.abs(theta - self.flat.start) > _RUN_AWAY
        for k in np.flatnonzero(
            self.free & self.flat.transformed & far & (np.abs(theta - origin) > 1)
        ):
            on = np.sign(theta[k] - self.flat.start[k]) * (np.arange(len(theta)) == k)
            lost = np.linalg.norm(self.axes[k]) > 3  # its standard error, on the free scale
            bounds[k] = FAR * on[k] * (lost and settles(self.flat, theta, on))
        return bounds

    def lever(self, weight: np.ndarray | None) -> np.ndarray:
        """Return the change in the estimate for a unit change in each moment."""
        used = self.white if weight is None else weight
        return -self.axes @ np.linalg.pinv(used @ self.slopes, rcond=1e-14) @ used
