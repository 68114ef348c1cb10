"""Residuals whose expectations are means over data simulated on fixed draws."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_simest.adapter.flat import FlatModel
from pymc_simest.adapter.forward import Forward
from pymc_simest.adapter.simulation import replicate_seed
from pymc_simest.classical.moments.residuals import (
    Residuals,
    normal_instruments,
    observed_values,
    outer,
    with_products,
)
from pymc_simest.errors import FitError
from pymc_simest.optimize.differences import jacobian
from pymc_simest.simulators.settings import Simulator

DATA_SETS, _MOST_DATA_SETS = 32, 1024
_INSTRUMENT_SETS = 4  # data sets behind the instruments, for each behind the residuals


@dataclass
class DataSets:
    """How many data sets are simulated, and from which seed; it answers like a ``Simulation``."""

    stated: int | None
    first_seed: int
    share: int = 1

    def reset(self, offset: int = 0) -> None:
        """Go back to the stated number, with ``offset`` added to the seed."""
        self.draws, self.offset = self.share * (self.stated or DATA_SETS), offset
        self.reseed(0)

    def reseed(self, replicate: int) -> None:
        """Use another, independent set of draws; 0 is the stated one."""
        self.seed = replicate_seed(self.first_seed + self.offset, replicate)

    def multiply(self, factor: int) -> bool:
        """Use up to ``factor`` times the data sets, unless their number was stated."""
        old = self.draws
        self.draws = old if self.stated else min(old * factor, self.share * _MOST_DATA_SETS)
        return self.draws > old


class _FromData(Residuals):
    """Residuals whose expectations are means over simulated data."""

    smooth: bool | None = None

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
        return np.concatenate([gap[..., None], outer(gap)], axis=-1)

    def residuals(self, theta: np.ndarray, anchor: np.ndarray) -> np.ndarray:
        gap = self._raw([self.data]) - self.mean(theta, self.draws, self._raw)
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
