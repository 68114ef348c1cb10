"""The MSL fit, under the default simulators, that gives MSM and MSS their start."""

from functools import cached_property

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_simest.classical.estimator import Estimator, Solution
from pymc_simest.classical.likelihood import Likelihood, accurate_simulator
from pymc_simest.classical.maximum import maximum
from pymc_simest.classical.results.delta import PointEstimate
from pymc_simest.errors import FitError
from pymc_simest.optimize.curvature import measure_curvature
from pymc_simest.simulators.settings import Simulator


class Piloted(Estimator):
    """An estimator that solves equations, beside an ``accurate`` likelihood."""

    _pilot: tuple[Solution | None, np.ndarray | None]

    def _accurate_simulators(self) -> dict[TensorVariable, Simulator]:
        return {rv: accurate_simulator(rv, own) for rv, own in self.simulators.items()}

    def build_accurate(self) -> None:
        """Build ``accurate`` with the weights, and before any other graph."""
        self.accurate = self.first_likelihood(self._accurate_simulators())

    @cached_property
    def accurate(self) -> Likelihood:
        """The likelihood under the default simulators, on draws of their own.

        Beside a user's own moments it is built only if it is needed, and has no weights.
        """
        with np.errstate(all="ignore"):
            return Likelihood(self.flat, self.factors, self._accurate_simulators())

    def pilot(
        self, last: Solution | None, required: bool
    ) -> tuple[Solution | None, np.ndarray | None]:
        """Return the MSL solution and a root of its covariance; None if it has no maximum."""
        if last is not None:
            return self._pilot
        try:
            end, solution = maximum(self, self.accurate)
            faults = [x.message for x in solution.faults]
        except (FitError, NotImplementedError) as error:
            faults = [str(error)]
        if faults and required:
            raise FitError(
                " ".join([f"{self.method} starts from an MSL fit, which failed.", *faults])
            )
        if faults or end.curvature is None:
            self._pilot = None, None
        else:
            self._pilot = solution, end.curvature.root / np.sqrt(self.accurate.scale)
        return self._pilot

    def information(self, point: PointEstimate) -> tuple[np.ndarray, np.ndarray] | None:
        """Return a root of the likelihood's inverse Hessian and its scores, if it is concave."""
        accurate, theta = self.accurate, point.theta
        curvature = measure_curvature(accurate.objective, theta, theta, point.steps)
        if curvature is None or not curvature.concave:
            return None
        return curvature.root / np.sqrt(accurate.scale), accurate.scores(theta, theta, point.steps)
