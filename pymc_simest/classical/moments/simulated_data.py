"""Residuals whose expectations are means over data simulated on fixed draws."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_simest.adapter.flat import FlatModel
from pymc_simest.adapter.forward import Forward
from pymc_simest.classical.moments.residuals import (
    Residuals,
    instruments_with_products,
    normal_instruments,
    observed_values,
    outer,
    with_products,
)
from pymc_simest.errors import FitError
from pymc_simest.graph.draws import Draws, replicate_seed
from pymc_simest.optimize.differences import jacobian
from pymc_simest.simulators.settings import Simulator

DATA_SETS, _MOST_DATA_SETS = 32, 1024
_INSTRUMENT_SETS = 4  # data sets behind the instruments, for each behind the residuals


@dataclass
class DataSets(Draws):
    """How many data sets are simulated, and from which seed."""

    stated: int | None
    first_seed: int
    share: int = 1

    @property
    def count(self) -> int:
        return self._count

    def reset(self, offset: int = 0) -> None:
        self._count, self.offset = self.share * (self.stated or DATA_SETS), offset
        self.reseed(0)

    def reseed(self, replicate: int) -> None:
        self.seed = replicate_seed(self.first_seed + self.offset, replicate)

    def multiply(self, factor: int) -> bool:
        old = self._count
        self._count = old if self.stated else min(old * factor, self.share * _MOST_DATA_SETS)
        return self._count > old


class _FromData(Residuals):
    """Residuals whose expectations are means over simulated data."""

    smooth: bool | None = None

    def __init__(
        self, flat: FlatModel, observed: Sequence[TensorVariable], draws: DataSets
    ) -> None:
        self.flat, self.observed = flat, observed
        self.draws = self.sets = draws
        self._forward = Forward(flat, observed)
        try:
            next(self._forward(flat.start, 0, 1))
        except NotImplementedError as error:
            raise FitError(f"MSM must simulate the data. {str(error).splitlines()[0]}") from error

    def simulated(
        self, theta: np.ndarray, sets: DataSets, statistic: Callable[..., np.ndarray]
    ) -> Iterator[np.ndarray]:
        """Yield a statistic of each data set; NaN, once, if ``theta`` cannot be simulated."""
        data = self._forward(theta, sets.seed, sets.count)
        for _ in range(sets.count):
            try:
                arrays = next(data)
            except (ValueError, np.linalg.LinAlgError):
                yield np.array(np.nan)
                return
            yield statistic(arrays)

    def mean(
        self, theta: np.ndarray, sets: DataSets, statistic: Callable[..., np.ndarray]
    ) -> np.ndarray:
        """Return a statistic's mean over the data sets."""
        return np.asarray(sum(self.simulated(theta, sets, statistic))) / sets.count


class SimulatedResiduals(_FromData):
    """Mean and covariance residuals for outcomes that have no closed form of those."""

    helper: DataSets

    def __init__(self, flat: FlatModel, rv: TensorVariable, simulator: Simulator) -> None:
        seed = replicate_seed(simulator.seed, 0)
        super().__init__(flat, [rv], DataSets(simulator.draws, seed))
        self.helper = DataSets(None, replicate_seed(seed, -1), _INSTRUMENT_SETS)

    def load(self) -> None:
        observed = observed_values(self.flat, self.observed[0])
        self.data = observed.reshape(len(observed), -1)
        [rv] = self.observed
        self.present = rv.owner.op.observations(observed, rv.owner).reshape(self.data.shape)
        self.centre = np.zeros(self.data.shape)

    def for_cells(self, instruments: np.ndarray) -> np.ndarray:
        return instruments_with_products(instruments)

    def _raw(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Return (N, T, 1 + T) gaps from a fixed centre and their products, to be averaged."""
        gap = np.where(self.present, arrays[0].reshape(self.data.shape) - self.centre, 0)
        return np.concatenate([gap[..., None], outer(gap)], axis=-1)

    def residuals(self, theta: np.ndarray, anchor: np.ndarray) -> np.ndarray:
        gap = self._raw([self.data]) - self.mean(theta, self.sets, self._raw)
        return with_products(gap[..., 0], gap[..., 1:])

    def instruments(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        self.centre = self.mean(theta, self.helper, lambda x: x[0].reshape(self.data.shape) * 1.0)
        at = partial(self.mean, sets=self.helper, statistic=self._raw)
        cov = at(theta)[..., 1:]
        # Outcomes that hardly vary in the draws must not get all the weight.
        variance = np.diagonal(cov, axis1=1, axis2=2)
        floor = 0.3 * np.median(variance, axis=0) + 0.01 * variance.mean(axis=0)
        inverse = np.linalg.pinv(cov + np.diag(floor), hermitian=True)
        # One unit's simulated data change only under a move that its likelihood would feel.
        wide = np.minimum(
            300 * np.sqrt(len(cov)) * steps, np.where(self.flat.transformed, 0.3, np.inf)
        )

        def score(point: np.ndarray) -> np.ndarray:
            moments = at(point) + np.zeros((*cov.shape[:2], 1))
            return normal_instruments(inverse, moments[..., 0], moments[..., 1:] + 0 * cov)

        return np.nan_to_num(jacobian(score, theta, wide))


class OwnResiduals(_FromData):
    """A user's statistics of the data, less their means over simulated data."""

    def __init__(
        self, flat: FlatModel, function: Callable[..., ArrayLike], draws: DataSets
    ) -> None:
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
        return self.data - self.mean(theta, self.sets, self.statistic)

    def instruments(self, theta: np.ndarray, steps: np.ndarray) -> None:
        return None
