"""Each observed variable's residuals, whose mean is zero, and the instruments that suit them.

``residuals`` are (units, *shape), and ``instruments`` add a last axis over ``theta``.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_simest.adapter.flat import FlatModel
from pymc_simest.adapter.forward import Forward
from pymc_simest.adapter.log_density import hold_anchors
from pymc_simest.adapter.simulation import Simulation
from pymc_simest.classical.likelihood import Likelihood, accurate_simulator
from pymc_simest.distributions.descriptions import CountMoments
from pymc_simest.distributions.protocol import given_to
from pymc_simest.graph.draws import Draws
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
    draws: Draws | None = None
    """What the residuals are simulated on, and ``helper`` what the instruments are."""
    helper: Draws | None = None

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

    def for_cells(self, instruments: np.ndarray) -> np.ndarray:
        """Turn a table's instruments, by unit and period, into ones in the residuals' shape."""
        raise ValueError(
            "instruments vary within a unit, but moments= has one row for each unit. Give "
            "instruments that are the same in all of a unit's rows."
        )


class Scores(Residuals):
    """A factor without residuals, such as an ordinary PyMC variable, has its scores as moments."""

    efficient = True

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self.steps = likelihood, np.zeros(len(likelihood.flat.start))
        self.draws = next(filter(None, likelihood.simulations.values()), None)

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

    def __init__(
        self,
        flat: FlatModel,
        rv: TensorVariable,
        offered: TensorVariable,
        simulator: Simulator | None,
    ) -> None:
        self.flat, self.rv, op = flat, rv, rv.owner.op
        self._offered = flat.evaluator([offered], quick=True)
        self.panel, self.smooth = op.ndim_supp == 1, not isinstance(simulator, Frequency)
        self.load()
        value = pt.tensor(dtype="int64", shape=self.shape)
        periods = pt.tensor(dtype="bool", shape=self.choice.shape[1:])

        def logp_under(settings: Simulator | None) -> TensorVariable:
            own = op if settings is None else op.with_simulator(settings)
            return flat.model.replace_rvs_by_values(
                [own.category_logp(value, periods, rv.owner).ravel()]
            )[0]

        def compiled(logp: TensorVariable) -> Callable[..., np.ndarray]:
            anchor, graph = hold_anchors(flat, flat.in_theta([logp])[0])
            return flat.compile([flat.theta, anchor, value, periods], graph)

        if simulator is None:
            self._logp = dict.fromkeys(("own", "helper"), compiled(logp_under(None)))
            return
        accurate = accurate_simulator(rv, simulator).reseeded(1)
        if (simulator.draws or np.inf) <= 32 and not self.panel and self.offered.shape[-1] > 4:
            accurate = replace(accurate, draws=64)  # rough residuals gain nothing from more
        self.draws = draws = Simulation(logp_under(simulator), len(self.choice))
        self.helper = helper = Simulation(logp_under(accurate), len(self.choice), adjustable=True)
        self._logp = {"own": compiled(draws.graph), "helper": compiled(helper.graph)}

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

    def for_cells(self, instruments: np.ndarray) -> np.ndarray:
        """A cell's residuals sum to 0, so what is the same for all of them gets a moment each."""
        if instruments.ndim == len(self.shape) + 1:
            instruments = instruments[..., None, :]
        size, shared = self.offered.shape[-1], instruments[..., :1, :]
        constant = (instruments == shared).reshape(-1, instruments.shape[-1]).all(axis=0)
        each = (shared[..., None, constant] * np.eye(size)[:, 1:, None]).reshape(
            *self.shape, size, -1
        )
        varying = np.broadcast_to(
            instruments[..., ~constant], (*self.shape, size, np.sum(~constant))
        )
        return np.concatenate([varying, each], axis=-1)


def with_products(gap: np.ndarray, products: np.ndarray) -> np.ndarray:
    """Put the (N, T) means' residuals before the upper triangle of the covariances'."""
    rows, columns = np.triu_indices(gap.shape[1])
    return np.concatenate([gap, products[:, rows, columns]], axis=1)


def instruments_with_products(instruments: np.ndarray) -> np.ndarray:
    """Turn (N, T, M) instruments into M for the means' residuals, and M for the covariances'."""
    rows, columns = np.triu_indices(instruments.shape[1])
    products = instruments[:, rows] * instruments[:, columns]
    return np.block([[instruments, 0 * instruments], [0 * products, products]])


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

    def __init__(self, flat: FlatModel, rv: TensorVariable, moments: CountMoments) -> None:
        self.flat, self.rv, self.given = flat, rv, given_to(rv)
        self._values, self._function = flat.evaluator(self.given), moments.function

    def _closed_form(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._function(self.shape, self.given.with_values(self._values(theta)))

    def load(self) -> None:
        observed = observed_values(self.flat, self.rv)
        self.shape = observed.shape
        self.seen = ~np.isnan(self._closed_form(self.flat.start)[0])
        self.count = np.where(self.seen, observed.reshape(self.seen.shape), 0)

    def for_cells(self, instruments: np.ndarray) -> np.ndarray:
        return instruments_with_products(instruments)

    def _moments(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mean, excess = self._closed_form(theta)
        mean = np.where(self.seen, mean, 0)
        return mean, excess, outer(mean) * excess + mean[..., None] * np.eye(mean.shape[1])

    def residuals(self, theta: np.ndarray, anchor: np.ndarray) -> np.ndarray:
        mean, _, cov = self._moments(theta)
        return with_products(self.count - mean, outer(self.count - mean) - cov)

    @cached_property
    def _forward(self) -> Forward:
        return Forward(self.flat, [self.rv])

    def simulated(self, theta: np.ndarray, seed: int, count: int) -> Iterator[np.ndarray]:
        """Yield the residuals of so many data sets that are drawn at ``theta``."""
        mean, _, cov = self._moments(theta)
        for [counts] in self._forward(theta, seed, count):
            gap = np.where(self.seen, counts.reshape(mean.shape), 0) - mean
            yield with_products(gap, outer(gap) - cov)

    def instruments(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Leave the means to their own residuals: squared counts are too heavy-tailed for them."""
        mean, excess, cov = self._moments(theta)
        inverse = np.linalg.inv(cov + ~self.seen[..., None] * np.eye(mean.shape[1]))

        def score(at: np.ndarray) -> np.ndarray:
            new, more, _ = self._moments(at)
            return normal_instruments(inverse, new - mean, outer(mean) * (more - excess))

        return jacobian(score, theta, steps, value=np.zeros(with_products(mean, cov).shape))
