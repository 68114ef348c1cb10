"""The method of simulated moments."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm

from pymc_simest.adapter.progress import search_progress
from pymc_simest.classical.covariances import Covariances, compressed
from pymc_simest.classical.delta import Point
from pymc_simest.classical.diagnosis import named_problem
from pymc_simest.classical.equations import Solver, whitener
from pymc_simest.classical.estimator import Solution
from pymc_simest.classical.fit import Fit
from pymc_simest.classical.hypotheses import HypothesisTest
from pymc_simest.classical.moments import Moments
from pymc_simest.classical.msl import REPLICATES, likelihood_facts
from pymc_simest.classical.pilot import Piloted, not_solved
from pymc_simest.classical.residuals import (
    DataSets,
    OwnResiduals,
    Residuals,
    default_residuals,
    observed_values,
)
from pymc_simest.classical.units import Units
from pymc_simest.errors import FitError

_WEIGHTINGS = ("identity", "diagonal", "two-step", "iterated")
_MOST_ROUNDS = 30
# Units are independent, so with many of them a few sets of draws show the noise in their sum.
_UNIT_REPLICATES, _MANY_UNITS = 4, 50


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


class MSM(Piloted):
    """The method of simulated moments, ready to run."""

    method = "MSM"

    def __init__(
        self,
        model: pm.Model | None,
        *,
        moments: Callable[..., Any] | None = None,
        instruments: Any = None,
        weighting: Any = "two-step",
        **options: Any,
    ) -> None:
        super().__init__(model, **options)
        if isinstance(weighting, str) and weighting not in _WEIGHTINGS:
            raise ValueError(
                f"weighting must be a matrix or one of {list(_WEIGHTINGS)}; got {weighting!r}."
            )
        if not (moments is None or callable(moments)):
            raise TypeError(f"moments must be a function of the data; got {moments!r}.")
        self.scheme = weighting if isinstance(weighting, str) else np.asarray(weighting, float)
        self.own, flat = moments is not None, self.flat
        self.sources: dict[str, Residuals]
        with np.errstate(all="ignore"):
            if moments is not None:
                self.sources = {
                    "moments": (own := OwnResiduals(flat, moments, DataSets(self.draws, self.seed)))
                }
                if own.pooled and not (instruments is self.cluster is self.weighting[0] is None):
                    raise ValueError(
                        "instruments, weights and cluster need moments with a row for each unit."
                    )
                self.units, takers = (
                    Units({"moments": own.data.shape[:1]}, *self.weighting),
                    ["moments"],
                )
            else:
                self.sources = {
                    x.name: default_residuals(flat, x, self.simulators.get(x)) for x in self.factors
                }
                self.units, takers = self.accurate.units, [rv.name for rv in self.simulators]
        if not (instruments is None or isinstance(instruments, Mapping)):
            instruments = {takers[0] if len(takers) == 1 else "": instruments}
        if not set(instruments or ()) <= set(takers):
            raise ValueError(
                f"instruments serve the simulated variables {takers}; for several, give a dict by "
                "name. For an ordinary PyMC variable, give moments= too."
            )
        reaches = {} if self.own else {x.name: flat.behind(x) for x in self.factors}
        clusters = None if self.cluster is None else self.units.clusters(self.cluster)
        self.moments = Moments(self.sources, instruments or {}, reaches, self.units, clusters)
        if self.moments.score_like and self.moments.n_units <= len(flat.start):
            raise FitError(
                f"MSM needs more independent units than its {len(flat.start)} parameters, "
                "and there "
                f"are {self.moments.n_units}. Use fit_msl or fit_mss, or give moments= of the "
                "whole sample."
            )

    def _pilot_weighting(self) -> tuple[object, object]:
        return (None, None) if self.own else self.weighting

    def simulations(self) -> Mapping[str, Any]:
        return {name: x.draws for name, x in self.sources.items() if x.draws}

    def _helpers(self) -> list[Any]:
        return [x.helper for x in self.sources.values() if x.helper]

    def _weight(self, solver: Solver, first: bool) -> np.ndarray | None:
        """Return a root of the weight matrix at the solver's point; None if it cannot matter."""
        size, scheme = len(solver.value), self.scheme
        if not isinstance(scheme, str):
            return _given_weight(scheme, size)
        scatter = self.moments.scatter(solver.theta)
        if size == solver.free.sum():
            return None
        if scheme == "identity":
            return np.eye(size)
        if first or scheme == "diagonal":
            sd = np.linalg.norm(scatter, axis=0)
            return np.diag(np.divide(1, sd, out=np.zeros(size), where=sd > 0))
        return whitener(scatter, strict=True)

    def _rounds(
        self, theta: np.ndarray, steps: np.ndarray, root: Any, report: Any
    ) -> tuple[Solver, Any, bool]:
        """Solve, then renew the instruments and the weights there, and solve again."""
        iterated, count = isinstance(self.scheme, str) and self.scheme == "iterated", 0
        for round_ in range(_MOST_ROUNDS if iterated else 2):
            self.moments.update(theta, steps)
            solver = Solver(self.moments, self.flat, theta, steps > 0, root, report)
            if (
                isinstance(self.scheme, str)
                and self.scheme in _WEIGHTINGS[2:]
                and len(solver.value) > solver.free.sum()
            ):
                whitener(self.moments.scatter(theta), strict=True)  # better said now than later
            weight, solver.n_iterations = self._weight(solver, not round_), count
            solved = solver.run(weight, self.max_iterations)
            moved = np.linalg.norm(np.linalg.lstsq(solver.axes, solver.theta - theta)[0])
            if not solved or (round_ and moved < (0.01 if solver.smooth else 0.2)):
                return solver, weight, solved
            theta, root, count = solver.theta, solver.axes, solver.n_iterations
        return solver, weight, not iterated

    def _start(self, last: Solution | None) -> tuple[Solution | None, np.ndarray, np.ndarray, Any]:
        """Return any pilot; and a point, with small steps and a root of its covariance."""
        needed, flat = bool(self.moments.score_like), self.flat
        pilot, root = self.pilot(last, needed) if needed or not self.has_start else (None, None)
        if pilot is None:
            return (
                None,
                flat.start if last is None else last.point.theta,
                np.ones(len(flat.start)),
                None,
            )
        point = pilot.point
        # The moments may have a root inside the range although the likelihood has no peak there.
        held = (point.steps == 0) | point.untrusted
        theta = np.where(held, flat.start, point.theta)
        if last is not None and not last.point.pinned.any():
            theta = last.point.theta
        return pilot, theta, np.where(held, 1e-4, point.steps), None if held.any() else root

    def _solve(self, last: Solution | None) -> Solution:
        flat, moments = self.flat, self.moments
        for source in self.sources.values():
            source.load()
        pilot, theta, steps, root = self._start(last)
        pinned, idle = np.zeros((2, len(theta)), bool)
        with search_progress("squared moments", self.progressbar) as report:
            while True:
                solver, weight, solved = self._rounds(theta, steps, root, report)
                if solved or not (bounds := solver.runaways(theta)).any() or (steps > 0).sum() == 1:
                    break
                k = np.abs(bounds * (solver.theta - theta)).argmax()
                theta, pinned[k], steps, root = theta.copy(), True, steps.copy(), None
                theta[k], steps[k] = bounds[k], 0
                idle |= self._idle(theta, steps)
                steps[idle] = 0
        theta, lengths = solver.theta, np.linalg.norm(solver.axes, axis=1)
        weak = solver.axes[:, solver.strengths <= 0.5] / np.where(lengths > 0, lengths, 1)[:, None]
        unidentified = np.hstack([np.eye(len(theta))[:, idle], weak / np.linalg.norm(weak, axis=0)])
        small = np.where(
            steps > 0, steps if pilot else 1e-3 * np.minimum(lengths, 1 + np.abs(theta)), 0
        )
        point = Point(
            theta,
            small,
            np.where(steps > 0, lengths, 0.01),
            pinned,
            np.zeros(len(theta), bool),
            unidentified,
        )
        problems = [
            named_problem(cause, flat.labels(x))
            for cause, x in (("boundary", pinned), ("idle", idle))
            if x.any()
        ]
        problems += [x for x in pilot.problems if x.kind == "never chosen"] if pilot else []
        evidence = {
            "moments": len(solver.value),
            "weighting": self.scheme if isinstance(self.scheme, str) else "given",
            "slopes": "exact" if solver.smooth else "by wide steps",
            "Gauss-Newton step left, in standard errors": solver.remaining,
        }
        solution = Solution(point, None, problems, solver.n_iterations, evidence)
        if self.own:
            rows = np.atleast_1d(observed_values(flat, self.factors[0]))
            n_obs = len(rows) if moments.pooled else self.units.count
            solution.facts = {
                "loglik": np.nan,
                "n_obs": n_obs,
                "weight_type": self.units.weight_type,
            }
        else:
            solution.facts = likelihood_facts(self.accurate, theta)
        if solved:
            solution.covariances = self._covariances(solver, weight, point)
            solution.facts["j_test"] = self._j_test(solver)
        else:
            problems.append(not_solved(solver))
        return solution

    def _idle(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Mark the entries on which no residual depends any longer."""

        def residuals(at: np.ndarray) -> np.ndarray:
            return np.concatenate([x.residuals(at, theta).ravel() for x in self.sources.values()])

        base, units = residuals(theta), np.eye(len(theta))
        return np.array(
            [
                h > 0 and np.allclose(residuals(theta + 0.5 * unit), base, 1e-12, 1e-12)
                for h, unit in zip(steps, units, strict=True)
            ]
        )

    def _noise(self, solver: Solver, point: Point, lever: np.ndarray) -> np.ndarray:
        """Return a root of the estimate's covariance over new draws, the instruments' included."""
        moments, rows = self.moments, []
        if not self.simulations():
            return np.zeros((len(lever), 1))
        anchor = moments.anchor
        for replicate in reversed(
            range(_UNIT_REPLICATES if moments.n_units >= _MANY_UNITS else REPLICATES)
        ):
            moments.reseed(replicate, instruments=True)
            moments.update(anchor, point.steps)
            rows.append(self.units.weights[:, None] * moments.rows(solver.theta) @ lever.T)
        gaps = (rows - np.mean(rows, axis=0)) / np.sqrt(len(rows) - 1)
        return compressed(gaps.reshape(-1, len(lever)))

    def _covariances(self, solver: Solver, weight: Any, point: Point) -> Covariances:
        moments, lever = self.moments, solver.lever(weight)
        rows = moments.spread(solver.theta)
        units = Units({"simulated samples": rows.shape[:1]}) if moments.pooled else self.units
        efficient = not moments.given and all(x.efficient for x in self.sources.values())
        information = self.information(point) if efficient else None
        return Covariances(
            units,
            rows @ lever.T,
            int(solver.free.sum()),
            self._noise(solver, point, lever),
            information,
        )

    def _j_test(self, solver: Solver) -> HypothesisTest:
        """Measure the part of the moments that no parameter can remove, under any weighting."""
        white = whitener(self.moments.scatter(solver.theta))
        slopes, value = white @ solver.slopes, white @ solver.value
        rest, df = value - slopes @ np.linalg.lstsq(slopes, value)[0], len(value) - slopes.shape[1]
        note = "" if df > 0 else "none, as there are no more moments than parameters."
        return HypothesisTest("J test", float(rest @ rest) if df > 0 else np.nan, max(df, 0), note)


def fit_msm(
    model: pm.Model | None = None,
    *,
    moments: Callable[..., Any] | None = None,
    instruments: Any = None,
    weighting: Any = "two-step",
    **options: Any,
) -> Fit:
    """Match simulated moments to the data's (Stern 1999, section 3.1).

    It is consistent at a fixed number of draws, under any unbiased simulator. By default,
    choices are matched to their probabilities, and counts to their means and covariances, with
    instruments that imitate the score. Ordinary PyMC variables add their exact scores. The
    default covariance is the robust one, and includes the draws' noise.

    Parameters
    ----------
    model : pymc.Model, optional
        The default is the model in context.
    moments : callable, optional
        Statistics of the data, to be matched to their means over data simulated on fixed draws;
        any model that can be simulated will do. It gets the observed array, or a dict of them
        by name, and returns (N, M) with a row for each independent unit, or (M,) for the sample.
    instruments : array_like, or dict of them by observed variable, optional
        (N, M), to multiply every residual; or the residuals' shape and then M, to sum over them.
    weighting : {"two-step", "iterated", "diagonal", "identity"} or matrix
        It matters only with more moments than parameters.
    **options
        Those of :func:`fit_msl`. ``draws`` is also the number of simulated data sets. The search
        begins at an MSL fit under the default simulators; with your own moments or instruments,
        it begins at ``start`` if that is given.

    Raises
    ------
    FitError
        If there are fewer moments than parameters, the weight matrix is singular, or the default
        instruments have no MSL fit to start from.
    """
    return MSM(
        model, moments=moments, instruments=instruments, weighting=weighting, **options
    ).run()
