"""A rule's simulated value as an objective, and the search for its maximum."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_simest.errors import FitError, listed
from pymc_simest.optimize.objective import Evaluation, Objective
from pymc_simest.optimize.search import Maximum, Route, maximise
from pymc_simest.rules.solution import Sample

# The search's tolerances suit a log-likelihood. Rewards have arbitrary units, so they are scaled
# to this size, at which those tolerances lie just above rounding.
_SIZE = 1e6
_MOST_RESCALINGS = 3


@dataclass
class RuleParameters:
    """A rule's parameters, which have no bounds."""

    start: np.ndarray
    names: np.ndarray

    def __post_init__(self) -> None:
        self.transformed = np.zeros(len(self.start), bool)

    def natural(self, theta: np.ndarray) -> np.ndarray:
        """Return the parameters as they are."""
        return theta

    def labels(self, chosen: np.ndarray) -> tuple[str, ...]:
        """Name the parameters that a mask picks."""
        return tuple(self.names[chosen].tolist())

    def describe(self, labels: Iterable[str]) -> str:
        """List some parameters in a message."""
        return listed(labels)


class Value(Objective):
    """The mean discounted reward times ``scale``; it is -inf if any choice is infeasible."""

    def __init__(self, sample: Sample, space: RuleParameters) -> None:
        super().__init__(space)
        self.sample = sample
        self.scale = self.scale_at(space.start)

    def paths(self, psi: np.ndarray) -> np.ndarray:
        """Return the states under a rule."""
        return self.sample.programme.state_paths(psi, self.sample.z)

    def scale_at(self, psi: np.ndarray) -> float:
        """Return the scale that suits the returns of a rule."""
        return _SIZE / (float(np.abs(self.sample.returns(self.paths(psi))).mean()) or 1.0)

    def scores(self, psi: np.ndarray, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each unit's gradient, and the moves that would change the choice by its size."""
        sample = self.sample
        scores, reach = sample.programme.scores(psi, paths, sample.z, sample.discounts)
        return sample.units(scores), np.where(np.isfinite(reach), reach, 1.0)

    def _term(self, paths: np.ndarray) -> np.ndarray:
        # The paths' scores say nothing of the curvature, so the search gets a single term.
        mean = self.sample.returns(paths).mean()
        return np.array([self.scale * mean if np.isfinite(mean) else -np.inf])

    def terms(self, theta: np.ndarray, anchor: np.ndarray) -> np.ndarray:
        return self._term(self.paths(theta))

    def at(self, theta: np.ndarray, anchor: np.ndarray) -> Evaluation:
        paths = self.paths(theta)
        term, gradient = self._term(paths), np.zeros(len(theta))
        if np.isfinite(term[0]):
            gradient = self.scale * self.scores(theta, paths)[0].mean(axis=0)
        return Evaluation(float(term[0]), gradient, term, partial(self.terms, anchor=anchor))

    def changes_around(self, psi: np.ndarray, share: float) -> np.ndarray:
        """Return the relative change in value as each parameter moves the choice by a share."""
        moves = share * np.diag(self.scores(psi, self.paths(psi))[1])
        values = np.concatenate([self.terms(psi + move, psi) for move in (*moves, *-moves)])
        return (values - self.terms(psi, psi)) / _SIZE

    def climb(self, max_iterations: int, progressbar: bool) -> Maximum:
        """Search from the start, and again if the returns have changed their order of size."""
        psi, n_iterations = self.space.start, 0
        if not np.isfinite(self(psi, psi)[1]).all():
            raise FitError(
                "The value's gradient is not finite, as at the root of 0 or in the branch of a "
                "switch that is not taken. Smooth the rule or the reward, or start elsewhere."
            )
        for rescalings in range(_MOST_RESCALINGS + 1):
            end = maximise(
                self,
                psi,
                what="scaled value",
                max_iterations=max_iterations,
                progressbar=progressbar,
                route=Route(careful=True),
            )
            n_iterations += end.n_iterations
            psi, scale = end.theta, self.scale_at(end.theta)
            if 0.1 < scale / self.scale < 10 or rescalings == _MOST_RESCALINGS:
                break
            self.scale = scale
        return replace(end, n_iterations=n_iterations)
