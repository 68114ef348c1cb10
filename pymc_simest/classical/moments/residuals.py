"""Each observed variable's residuals, whose mean is zero, and the instruments that suit them.

``residuals`` are (units, *shape), and ``instruments`` add a last axis over ``theta``.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_simest.adapter.flat import FlatModel
from pymc_simest.adapter.log_density import hold_anchors
from pymc_simest.adapter.simulation import Simulation
from pymc_simest.classical.likelihood import Likelihood, accurate_simulator
from pymc_simest.graph.values import typical_value
from pymc_simest.optimize.differences import jacobian
from pymc_simest.simulators.settings import Simulator
from pymc_simest.simulators.textbook import Frequency


def observed_values(flat: FlatModel, rv: TensorVariable) -> np.ndarray:
    """Return a variable's data as they stand."""
    return np.asarray(typical_value(flat.model.rvs_to_values[rv]))


class Residuals:
    """By default the residuals are exact and smooth, and no instrument makes them scores."""

    smooth: bool | None = True
    efficient = False
    draws: Any = None
    """What the residuals are simulated on, and ``helper`` what the instruments are."""
    helper: Any = None

    def load(self) -> None:
        """Read the data as they stand."""

    def residuals(self, theta: np.ndarray, anchor: np.ndarray) -> np.ndarray:
        """Return the residuals; NaN if ``theta`` is not valid."""
        raise NotImplementedError

    def instruments(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray | None:
        """Return the default instruments; None if the residuals are scores already."""
        raise NotImplementedError

    def distinct(self, residuals: np.ndarray) -> np.ndarray:
        """Return (units, L) residuals, without those that the others determine."""
        return residuals.reshape(len(residuals), -1)


class ExactScores(Residuals):
    """An ordinary PyMC variable, or a Potential: its own scores are the best moments."""

    efficient = True

    def __init__(self, flat: FlatModel, factor: TensorVariable) -> None:
        self.likelihood, self.steps = Likelihood(flat, [factor], {}), np.zeros(len(flat.start))

    def residuals(self, theta: np.ndarray, anchor: np.ndarray) -> np.ndarray:
        return self.likelihood.scores(theta, anchor, self.steps)

    def instruments(self, theta: np.ndarray, steps: np.ndarray) -> None:
        self.steps = steps


class ChoiceResiduals(Residuals):
    """Indicators less probabilities; in a panel, less those given the unit's earlier outcomes.

    A ratio of simulated probabilities would be biased. So the residual is the indicator times
    P(past), less P(past and j), which is unbiased, over a P(past) from independent draws.
    """

    efficient = True

    def __init__(self, flat: FlatModel, rv: TensorVariable, simulator: Simulator) -> None:
        self.flat, self.rv, model, op = flat, rv, flat.model, rv.owner.op
        self._offered = flat.evaluator([op.alternatives(op.dist_params(rv.owner))], quick=True)
        self.panel, self.smooth = op.ndim_supp == 1, not isinstance(simulator, Frequency)
        self.load()
        value = pt.tensor(dtype="int64", shape=self.shape)
        periods = pt.tensor(dtype="bool", shape=self.choice.shape[1:])

        def build(settings: Simulator) -> TensorVariable:
            logp = op.with_simulator(settings).choice_logp(value, periods, rv.owner.inputs)
            return model.replace_rvs_by_values([logp.ravel()])[0]

        n_units = len(self.choice)
        self.draws = Simulation(build, simulator, op, n_units, simulator.draws is None)
        accurate = accurate_simulator(rv, simulator).reseeded(1)
        if (simulator.draws or np.inf) <= 32 and not self.panel and self.offered.shape[-1] > 4:
            accurate = replace(accurate, draws=64)  # rough residuals gain nothing from more
        self.helper = Simulation(build, accurate, op, n_units, True)
        self._logp = {}
        for name, simulation in (("own", self.draws), ("helper", self.helper)):
            anchor, graph = hold_anchors(flat, flat.in_theta([simulation.graph])[0])
            self._logp[name] = flat.compile([flat.theta, anchor, value, periods], graph)

    def load(self) -> None:
        observed = observed_values(self.flat, self.rv)
        [offered] = self._offered(self.flat.start)
        self.shape, size = observed.shape, offered.shape[-1]
        cells = (-1, observed.shape[-1] if self.panel else 1)
        self.offered = np.broadcast_to(offered, (*self.shape, size)).reshape((*cells, size))
        self.choice = np.where(self.offered.any(axis=-1), observed.reshape(cells), 0).astype(
            np.int64
        )
        self.chosen = self.offered & (self.choice[..., None] == np.arange(size))

    def _until(
        self, name: str, theta: np.ndarray, anchor: np.ndarray, t: int, j: int | None = None
    ) -> np.ndarray:
        """Return log P(the outcomes before t, and j at t if it is given)."""
        value, time = self.choice.copy(), np.arange(self.choice.shape[1])
        if j is not None:
            value[:, t] = np.where(self.offered[:, t, j], j, value[:, t])
        return self._logp[name](
            theta, anchor, value.reshape(self.shape), time < t + (j is not None)
        )

    def _joint(self, name: str, theta: np.ndarray, anchor: np.ndarray) -> np.ndarray:
        logs = np.full(self.offered.shape, -np.inf)
        for t, j in np.argwhere(self.offered.any(axis=0)):
            logs[:, t, j] = self._until(name, theta, anchor, t, j)
        return np.where(self.offered, logs, -np.inf)

    def residuals(self, theta: np.ndarray, anchor: np.ndarray) -> np.ndarray:
        logs = self._joint("own", theta, anchor)
        for t in range(1, logs.shape[1]):
            logs[:, t] -= self._until("helper", theta, anchor, t)[:, None]
        share = np.exp(logs)
        past = np.where(np.arange(logs.shape[1]) > 0, share.sum(axis=-1), 1.0)
        residuals = self.chosen * past[..., None] - share + (0 if share.any() else np.nan)
        return residuals if self.panel else residuals[:, 0]

    def instruments(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return the slopes of the log transition probabilities (Stern 1999, eq. 3.6)."""

        def logs(at: np.ndarray) -> np.ndarray:
            joint = self._joint("helper", at, theta)
            return joint - np.logaddexp.reduce(joint, axis=-1, keepdims=True)

        slopes = jacobian(logs, theta, steps, value=logs(theta))
        slopes = np.nan_to_num(slopes, copy=False, posinf=0, neginf=0)
        return slopes if self.panel else slopes[:, 0]

    def distinct(self, residuals: np.ndarray) -> np.ndarray:
        return residuals[..., 1:].reshape(len(residuals), -1)


def with_products(gap: np.ndarray, products: np.ndarray) -> np.ndarray:
    """Put the (N, T) means' residuals before the upper triangle of the covariances'."""
    rows, columns = np.triu_indices(gap.shape[1])
    return np.concatenate([gap, products[:, rows, columns]], axis=1)


def normal_instruments(inverse: np.ndarray, by_mean: np.ndarray, by_cov: np.ndarray) -> np.ndarray:
    """Return what multiplies those residuals in the score of a normal with such moments."""
    halved = 1 - np.eye(inverse.shape[1]) / 2
    return with_products(
        (inverse @ by_mean[..., None])[..., 0], inverse @ by_cov @ inverse * halved
    )


def outer(x: np.ndarray) -> np.ndarray:
    """Return each row's outer product."""
    return x[..., :, None] * x[..., None, :]


class CountResiduals(Residuals):
    """Mean and covariance residuals (Stern 1999, eq. 3.9), whose moments have a closed form."""

    def __init__(self, flat: FlatModel, rv: TensorVariable) -> None:
        self.flat, self.rv = flat, rv
        self._values = flat.evaluator(rv.owner.op.dist_params(rv.owner))

    def load(self) -> None:
        observed = observed_values(self.flat, self.rv)
        self.shape = observed.shape
        self.seen = ~np.isnan(
            self.rv.owner.op.count_moments(self.shape, self._values(self.flat.start))[0]
        )
        self.count = np.where(self.seen, observed.reshape(self.seen.shape), 0)

    def _moments(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mean, excess = self.rv.owner.op.count_moments(self.shape, self._values(theta))
        mean = np.where(self.seen, mean, 0)
        return mean, excess, outer(mean) * excess + mean[..., None] * np.eye(mean.shape[1])

    def residuals(self, theta: np.ndarray, anchor: np.ndarray) -> np.ndarray:
        mean, _, cov = self._moments(theta)
        return with_products(self.count - mean, outer(self.count - mean) - cov)

    def instruments(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Leave the means to their own residuals: squared counts are too heavy-tailed for them."""
        mean, excess, cov = self._moments(theta)
        inverse = np.linalg.inv(cov + ~self.seen[..., None] * np.eye(mean.shape[1]))

        def score(at: np.ndarray) -> np.ndarray:
            new, more, _ = self._moments(at)
            return normal_instruments(inverse, new - mean, outer(mean) * (more - excess))

        return jacobian(score, theta, steps, value=np.zeros(with_products(mean, cov).shape))
