"""The rounds of GMM: weighting, renewing instruments, and parameters that end on a bound."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from pymc_simest.adapter.flat import FlatModel
from pymc_simest.classical.hypotheses import HypothesisTest
from pymc_simest.classical.moments.conditions import Moments
from pymc_simest.classical.results.delta import PointEstimate
from pymc_simest.errors import FitError
from pymc_simest.optimize.equations import Solver
from pymc_simest.optimize.jacobian import whitener

WEIGHTINGS = ("identity", "diagonal", "two-step", "iterated")
_MOST_ROUNDS = 30


def _given_weight(matrix: np.ndarray, size: int) -> np.ndarray:
    """Return a root of a user's weight matrix."""
    if matrix.shape != (size, size) or not np.allclose(matrix, matrix.T):
        raise ValueError(
            f"weighting has shape {matrix.shape}. Give a symmetric matrix for the {size} moments."
        )
    sd = np.sqrt(np.abs(np.diag(matrix)))
    if not sd.all() or not np.linalg.eigvalsh(matrix / sd / sd[:, None])[0] > 1e-12:
        raise FitError(
            "The weight matrix is singular or indefinite. Give a positive definite weighting, or "
            "drop moments."
        )
    return np.linalg.cholesky(matrix).T


class GMM:
    """One search from one start. ``weighting`` is a name or a matrix."""

    solver: Solver
    weight: np.ndarray | None

    def __init__(
        self,
        moments: Moments,
        flat: FlatModel,
        weighting: str | ArrayLike,
        budget: int,
        report: Callable[[int, float], None],
    ) -> None:
        self.moments, self.flat, self.budget, self.report = moments, flat, budget, report
        self.scheme = weighting if isinstance(weighting, str) else "given"
        self.matrix, self.solved = weighting, False
        self.pinned, self.idle = np.zeros((2, len(flat.start)), bool)

    def _weight(self, first: bool) -> np.ndarray | None:
        """Return a root of the weight matrix at the solver's point; None if it cannot matter."""
        size = len(self.solver.value)
        if self.scheme == "given":
            return _given_weight(np.asarray(self.matrix, float), size)
        if size == self.solver.free.sum():
            return None
        if self.scheme == "identity":
            return np.eye(size)
        scatter = self.moments.scatter(self.solver.theta)
        efficient = None if self.scheme == "diagonal" else whitener(scatter, strict=True)
        if first or efficient is None:
            sd = np.linalg.norm(scatter, axis=0)
            return np.diag(np.divide(1, sd, out=np.zeros(size), where=sd > 0))
        return efficient

    def _load_penalty(self, theta: np.ndarray, root: np.ndarray | None) -> None:
        """Shift the moments so that the penalty moves the estimate as it would move an MSL one.

        With G the moments' Jacobian and W their efficient weight, the shift is
        -G inverse(G' W G) times the penalty's gradient. For scores that is the gradient itself.
        """
        moments = self.moments
        moments.loading = moments.loading_of_scores() if moments.strength else None
        if moments.strength and moments.loading is None:
            jacobian = Solver(moments, self.flat, theta, self.steps > 0, root, self.report).jacobian
            jacobian.measure(theta)
            inverse = np.linalg.pinv(jacobian.white @ jacobian.values)
            moments.loading = -jacobian.values @ inverse @ inverse.T @ jacobian.axes.T

    def _rounds(self, theta: np.ndarray, root: np.ndarray | None) -> bool:
        """Solve, then renew the instruments and the weights there, and solve again."""
        iterated, count = self.scheme == "iterated", 0
        for round_ in range(_MOST_ROUNDS if iterated else 2):
            self.moments.update(theta, self.steps)
            self._load_penalty(theta, root)
            self.solver = solver = Solver(
                self.moments, self.flat, theta, self.steps > 0, root, self.report
            )
            self.weight, solver.n_iterations = self._weight(not round_), count
            if not solver.run(self.weight, self.budget):
                return False
            if round_ and solver.distance(theta) < (0.01 if solver.jacobian.smooth else 0.2):
                return True
            theta, root, count = solver.theta, solver.jacobian.axes, solver.n_iterations
        return not iterated

    def _identified(self, theta: np.ndarray) -> bool:
        """Say whether the moments, and not just their noise, have slopes at ``theta``."""
        if self.moments.may_be_noise:
            self.solver.jacobian.drop_noise(theta)
        return not self.solver.jacobian.flat_directions.size

    def _idle(self, theta: np.ndarray) -> np.ndarray:
        """Mark the entries on which no residual depends any longer."""

        def residuals(at: np.ndarray) -> np.ndarray:
            return np.concatenate(
                [x.residuals(at, theta).ravel() for x in self.moments.sources.values()]
            )

        base = residuals(theta)
        same = [
            np.allclose(residuals(x), base, 1e-12, 1e-12) for x in theta + np.eye(len(theta)) / 2
        ]
        return (self.steps > 0) & same

    def run(self, theta: np.ndarray, steps: np.ndarray, root: np.ndarray | None) -> "GMM":
        """Search from ``theta``, with small ``steps`` and perhaps a root of the covariance."""
        centring, self.steps, self.n_iterations = self.moments.centring, steps.copy(), 0

        def from_centre(start: np.ndarray) -> np.ndarray:
            self._run(start.copy(), root)
            self.centre, self.n_iterations = start, self.n_iterations + self.solver.n_iterations
            return self.solver.theta

        centring.search(from_centre, theta, lambda end: end)
        return self

    def _run(self, theta: np.ndarray, root: np.ndarray | None) -> None:
        self.solved = False
        while not self._rounds(theta, root):
            if self.moments.strayed((solver := self.solver).theta):
                return
            if not (bounds := solver.runaways()).any() or solver.free.sum() == 1:
                self._identified(solver.theta)
                return
            # A parameter that the moments never held can drift to a bound too.
            solver.jacobian = Solver(
                self.moments, self.flat, theta, solver.free, root, self.report
            ).jacobian
            solver.jacobian.measure(theta)
            if not self._identified(theta):
                return
            k, root = np.abs(bounds * (solver.theta - theta)).argmax(), None
            on_bound = np.where(np.arange(len(theta)) == k, bounds, theta)
            if not np.isfinite(self.moments.total(on_bound)).all():  # it is a singular matrix
                return
            theta[k], self.steps[k], self.pinned[k] = bounds[k], 0, True
            self.idle |= self._idle(theta)
            self.steps[self.idle] = 0
        self.solved = self._identified(self.solver.theta)

    def point(self) -> PointEstimate:
        """Return where the search ended."""
        theta, jacobian = self.solver.theta, self.solver.jacobian
        small = 1e-3 * np.minimum(jacobian.scale, np.where(self.flat.transformed, 1, np.inf))
        unidentified = np.hstack([np.eye(len(theta))[:, self.idle], jacobian.flat_directions])
        return PointEstimate(
            theta,
            small * (self.steps > 0),
            jacobian.scale,
            self.pinned,
            np.zeros(len(theta), bool),
            unidentified,
        )

    def j_test(self) -> HypothesisTest:
        """Measure the part of the moments that no parameter can remove, under any weighting."""
        solver = self.solver
        white = whitener(self.moments.scatter(solver.theta))
        jacobian, value = white @ solver.jacobian.values, white @ solver.value
        rest, df = (
            value - jacobian @ np.linalg.lstsq(jacobian, value)[0],
            len(value) - jacobian.shape[1],
        )
        if df <= 0:
            return HypothesisTest(
                "J test", np.nan, 0, "none, as no moment is beyond the parameters' number."
            )
        note = f"The {len(solver.value)} moments' covariance has only rank {len(value)}."
        return HypothesisTest(
            "J test", float(rest @ rest), df, note * (len(value) < len(solver.value))
        )
