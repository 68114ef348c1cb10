"""Residuals whose expectations are means over data simulated on fixed draws."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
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
from pymc_simest.distributions.protocol import grouping_of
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


class FromData(Residuals):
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


class SimulatedResiduals(FromData):
    """Mean and covariance residuals for outcomes that have no closed form of those."""

    helper: DataSets

    def __init__(self, flat: FlatModel, rv: TensorVariable, simulator: Simulator) -> None:
        seed = replicate_seed(simulator.seed, 0)
        super().__init__(flat, [rv], DataSets(simulator.draws, seed))
        self.helper = DataSets(None, replicate_seed(seed, -1), _INSTRUMENT_SETS)

    def load(self) -> None:
        observed = observed_values(self.flat, self.observed[0])
        [rv] = self.observed
        self._cells = np.arange(observed.size).reshape(len(observed), -1)
        if grouping := grouping_of(rv):  # a unit's rows go side by side, with -1 where it has none
            place = pd.Series(grouping.codes).groupby(grouping.codes).cumcount().to_numpy()
            wide = np.full((len(grouping.labels), place.max() + 1, self._cells.shape[1]), -1)
            wide[grouping.codes, place] = self._cells
            self._cells = wide.reshape(len(wide), -1)
        self._observed, self.data = observed, self._by_unit(observed)
        seen = rv.owner.op.observations(observed, rv.owner)
        self.present = self._by_unit(seen) & (self._cells >= 0)
        self.centre = np.zeros(self.data.shape)

    def _by_unit(self, values: np.ndarray) -> np.ndarray:
        return values.ravel()[self._cells]

    def for_cells(self, instruments: np.ndarray) -> np.ndarray:
        return instruments_with_products(instruments)

    def _raw(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Return (N, T, 1 + T) gaps from a fixed centre and their products, to be averaged."""
        gap = np.where(self.present, self._by_unit(arrays[0]) - self.centre, 0)
        return np.concatenate([gap[..., None], outer(gap)], axis=-1)

    def residuals(self, theta: np.ndarray, anchor: np.ndarray) -> np.ndarray:
        gap = self._raw([self._observed]) - self.mean(theta, self.sets, self._raw)
        return with_products(gap[..., 0], gap[..., 1:])

    def instruments(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        self.centre = self.mean(theta, self.helper, lambda x: self._by_unit(x[0]) * 1.0)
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
