"""Each observed variable's residuals, whose mean is zero, and the instruments that suit them.

``residuals`` are (units, *shape), and ``instruments`` add a last axis over ``theta``.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_simest.adapter.draws import Simulation, replicate_seed
from pymc_simest.adapter.flat import FlatModel, hold_anchors
from pymc_simest.adapter.forward import Forward
from pymc_simest.classical.likelihood import Likelihood, accurate_simulator
from pymc_simest.distributions import graphs
from pymc_simest.errors import FitError
from pymc_simest.simulators.settings import Simulator
from pymc_simest.simulators.textbook import Frequency

_DATA_SETS, _MOST_DATA_SETS = 32, 1024
_INSTRUMENT_SETS = 4  # data sets behind the instruments, for each behind the residuals


def observed_values(flat: FlatModel, rv: TensorVariable) -> np.ndarray:
    """Return a variable's data as they stand."""
    return np.asarray(graphs.typical_value(flat.model.rvs_to_values[rv]))


def _moves(steps: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    return ((int(k), steps[k] * (np.arange(len(steps)) == k)) for k in np.flatnonzero(steps))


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
        self.helper = Simulation(
            build, accurate_simulator(rv, simulator).reseeded(1), op, n_units, True
        )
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

        base, slopes = logs(theta), np.zeros((*self.offered.shape, len(theta)))
        for k, move in _moves(steps):
            slopes[..., k] = np.nan_to_num(
                (logs(theta + move) - base) / steps[k], posinf=0, neginf=0
            )
        return slopes if self.panel else slopes[:, 0]

    def distinct(self, residuals: np.ndarray) -> np.ndarray:
        return residuals[..., 1:].reshape(len(residuals), -1)


def _with_products(gap: np.ndarray, products: np.ndarray) -> np.ndarray:
    """Put the (N, T) means' residuals before the upper triangle of the covariances'."""
    rows, columns = np.triu_indices(gap.shape[1])
    return np.concatenate([gap, products[:, rows, columns]], axis=1)


def _normal_instruments(inverse: np.ndarray, by_mean: np.ndarray, by_cov: np.ndarray) -> np.ndarray:
    """Return what multiplies those residuals in the score of a normal with such moments."""
    halved = 1 - np.eye(inverse.shape[1]) / 2
    return _with_products(
        (inverse @ by_mean[..., None])[..., 0], inverse @ by_cov @ inverse * halved
    )


def _outer(x: np.ndarray) -> np.ndarray:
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
        return mean, excess, _outer(mean) * excess + mean[..., None] * np.eye(mean.shape[1])

    def residuals(self, theta: np.ndarray, anchor: np.ndarray) -> np.ndarray:
        mean, _, cov = self._moments(theta)
        return _with_products(self.count - mean, _outer(self.count - mean) - cov)

    def instruments(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Leave the means to their own residuals: squared counts are too heavy-tailed for them."""
        mean, excess, cov = self._moments(theta)
        inverse = np.linalg.inv(cov + ~self.seen[..., None] * np.eye(mean.shape[1]))
        slopes = np.zeros((*_with_products(mean, cov).shape, len(theta)))
        for k, move in _moves(steps):
            new, more, _ = self._moments(theta + move)
            slopes[..., k] = (
                _normal_instruments(inverse, new - mean, _outer(mean) * (more - excess)) / steps[k]
            )
        return slopes


@dataclass
class DataSets:
    """How many data sets are simulated, and from which seed; it answers like a ``Simulation``."""

    stated: int | None
    first_seed: int
    share: int = 1

    def reset(self) -> None:
        """Go back to the stated number."""
        self.draws, self.seed = self.share * (self.stated or _DATA_SETS), self.first_seed

    def reseed(self, replicate: int) -> None:
        """Use another, independent set of draws; 0 is the stated one."""
        self.seed = replicate_seed(self.first_seed, replicate)

    def multiply(self, factor: int) -> bool:
        """Use up to ``factor`` times the data sets, unless their number was stated."""
        old = self.draws
        self.draws = old if self.stated else min(old * factor, self.share * _MOST_DATA_SETS)
        return self.draws > old


class _FromData(Residuals):
    """Residuals whose expectations are means over simulated data."""

    smooth = None

    def __init__(
        self, flat: FlatModel, observed: Sequence[TensorVariable], draws: DataSets
    ) -> None:
        self.flat, self.observed, self.draws = flat, observed, draws
        self._forward = Forward(flat, observed)
        try:
            next(self._forward(flat.start, 0, 1))
        except NotImplementedError as error:
            raise FitError(f"MSM must simulate the data. {str(error).splitlines()[0]}") from error

    def simulated(
        self, theta: np.ndarray, sets: Any, statistic: Callable[..., Any]
    ) -> Iterator[np.ndarray]:
        """Yield a statistic of each data set; NaN, once, if ``theta`` cannot be simulated."""
        data = self._forward(theta, sets.seed, sets.draws)
        for _ in range(sets.draws):
            try:
                arrays = next(data)
            except (ValueError, np.linalg.LinAlgError):
                yield np.array(np.nan)
                return
            yield statistic(arrays)

    def mean(self, theta: np.ndarray, sets: Any, statistic: Callable[..., Any]) -> np.ndarray:
        """Return a statistic's mean over the data sets."""
        return np.asarray(sum(self.simulated(theta, sets, statistic))) / sets.draws


class SimulatedResiduals(_FromData):
    """Mean and covariance residuals for a likelihood that a user wrote."""

    def __init__(self, flat: FlatModel, rv: TensorVariable, simulator: Simulator) -> None:
        seed = replicate_seed(simulator.random_seed, 0)
        super().__init__(flat, [rv], DataSets(simulator.draws, seed))
        self.helper = DataSets(None, replicate_seed(seed, -1), _INSTRUMENT_SETS)

    def load(self) -> None:
        observed = observed_values(self.flat, self.observed[0])
        self.data = observed.reshape(len(observed), -1)
        self.centre = np.zeros(self.data.shape)

    def _raw(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Return (N, T, 1 + T) gaps from a fixed centre and their products, to be averaged."""
        gap = arrays[0].reshape(self.data.shape) - self.centre
        return np.concatenate([gap[..., None], _outer(gap)], axis=-1)

    def residuals(self, theta: np.ndarray, anchor: np.ndarray) -> np.ndarray:
        gap = self._raw([self.data]) - self.mean(theta, self.draws, self._raw)
        return _with_products(gap[..., 0], gap[..., 1:])

    def instruments(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        self.centre = self.mean(theta, self.helper, lambda x: x[0].reshape(self.data.shape) * 1.0)
        at = partial(self.mean, sets=self.helper, statistic=self._raw)
        cov = at(theta)[..., 1:]
        # Outcomes that hardly vary in the draws must not get all the weight.
        floor = 0.01 * np.diagonal(cov, axis1=1, axis2=2).mean(axis=0)
        inverse = np.linalg.pinv(cov + np.diag(floor), hermitian=True)
        # One unit's simulated data change only under a move that its likelihood would feel.
        wide = np.minimum(
            300 * np.sqrt(len(cov)) * steps, np.where(self.flat.transformed, 0.3, np.inf)
        )
        slopes = np.zeros((*_with_products(self.centre, cov).shape, len(theta)))
        for k, move in _moves(wide):
            change = np.nan_to_num(
                at(theta + move) - at(theta - move) + np.zeros((*cov.shape[:2], 1))
            ) / (2 * wide[k])
            slopes[..., k] = _normal_instruments(inverse, change[..., 0], change[..., 1:] + 0 * cov)
        return slopes


class OwnResiduals(_FromData):
    """A user's statistics of the data, less their means over simulated data."""

    def __init__(self, flat: FlatModel, function: Callable[..., Any], draws: DataSets) -> None:
        super().__init__(flat, flat.model.observed_RVs, draws)
        self.function, self.shape = function, None
        self.load()

    def statistic(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Return the user's moments, as (units, M); one row if they are of the whole sample."""
        named = {rv.name: x for rv, x in zip(self.observed, arrays, strict=True)}
        values = np.asarray(self.function(named if len(named) > 1 else arrays[0]), float)
        if self.shape not in (None, values.shape):
            raise ValueError(
                f"moments gave shape {self.shape} for the data, but {values.shape} for "
                "simulated data."
            )
        self.shape = values.shape  # type: ignore[assignment]
        rows = len(arrays[0]) if arrays[0].ndim else 1
        self.pooled = values.ndim == 0 or (values.ndim == 1 and len(values) != rows)
        return values.reshape(1 if self.pooled else len(values), -1)

    def load(self) -> None:
        self.shape = None
        self.data = self.statistic([observed_values(self.flat, rv) for rv in self.observed])
        if (bad := np.argwhere(~np.isfinite(self.data))).size:
            raise ValueError(
                f"moments is not finite for the observed data, first in row {bad[0, 0]}, column "
                f"{bad[0, 1]}."
            )

    def residuals(self, theta: np.ndarray, anchor: np.ndarray) -> np.ndarray:
        return self.data - self.mean(theta, self.draws, self.statistic)

    def instruments(self, theta: np.ndarray, steps: np.ndarray) -> None:
        return None


def default_residuals(
    flat: FlatModel, factor: TensorVariable, simulator: Simulator | None
) -> Residuals:
    """Return the residuals that a factor's distribution offers."""
    if simulator is None:
        return ExactScores(flat, factor)
    op = factor.owner.op
    if op.alternatives(op.dist_params(factor.owner)) is not None:
        return ChoiceResiduals(flat, factor, simulator)
    return (
        CountResiduals(flat, factor)
        if op.has_count_moments
        else SimulatedResiduals(flat, factor, simulator)
    )
