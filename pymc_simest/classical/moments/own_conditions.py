"""The conditions from a user's own moments, whose covariance need not come from their rows."""

from collections.abc import Iterator, Mapping

import numpy as np

from pymc_simest.adapter.centring import Centring
from pymc_simest.classical.moments.conditions import Moments
from pymc_simest.classical.moments.own import OwnResiduals, covariance_root
from pymc_simest.classical.moments.simulated_data import DataSets
from pymc_simest.classical.units import Units

NAME = "moments"
"""What the one source of residuals is called."""
_FEWEST_SETS, _SETS_PER_MOMENT = 1000, 40  # data sets behind a simulated covariance
_NOISE_SETS = 64  # those behind the part that the draws add to a given covariance
_TRIAL_PAIRS, _FEWEST_PAIRS, _TRIAL_CELLS = 200, 24, 2**22
_SIGNIFICANT, _SLIGHT = 3.7, 0.1  # a t statistic, and a relative change in a variance


class OwnMoments(Moments):
    """Their covariance is ``stated``, or read off independent rows, or else simulated."""

    def __init__(
        self,
        source: OwnResiduals,
        given: Mapping[str, object],
        units: Units,
        clusters: np.ndarray | None,
        centring: Centring,
        stated: object = None,
    ) -> None:
        super().__init__({NAME: source}, given, {}, units, clusters, centring)
        self.source, self.dependent = source, False
        self.stated = None if stated is None else covariance_root(stated, source.names)

    @property
    def by_rows(self) -> bool:
        return not (self.source.pooled or self.dependent)

    def update(self, theta: np.ndarray, steps: np.ndarray) -> None:
        super().update(theta, steps)
        self._spread: tuple[bytes, np.ndarray] = b"", np.zeros(0)

    def names(self) -> list[str]:
        own, instruments = self.source.names, self.given.get(NAME)
        if instruments is None:
            return list(own)
        if len(shape := np.asarray(instruments).shape) == 2:
            return [f"{name} x instrument {k}" for name in own for k in range(shape[1])]
        return super().names()

    def observed(self) -> np.ndarray:
        return self.units.weights @ self.block(NAME, self.source.data)

    def _simulated(self, theta: np.ndarray, count: int) -> Iterator[np.ndarray]:
        """Yield the weighted rows of so many data sets, which are not those of the residuals."""
        source = self.source
        (sets := DataSets(count, source.sets.first_seed + 1)).reset()
        for statistic in source.simulated(theta, sets, source.statistic):
            yield self.units.weights[:, None] * self.block(NAME, statistic + 0 * source.data)

    def spread(self, theta: np.ndarray) -> np.ndarray:
        if self.by_rows:
            return super().spread(theta)
        if self._spread[0] != theta.tobytes():
            size, noise = len(self.observed()), 1 / self.source.sets.count
            count, share = max(_FEWEST_SETS, _SETS_PER_MOMENT * size), 1 + noise
            if self.stated is not None:
                count, share = _NOISE_SETS, noise
            totals = np.array([x.sum(axis=0) for x in self._simulated(theta, count)])
            rows = (totals - totals.mean(axis=0)) * np.sqrt(share / max(len(totals) - 1, 1))
            self._spread = (
                theta.tobytes(),
                rows if self.stated is None else np.vstack([self.stated, rows]),
            )
        return self._spread[1]

    def finds_dependence(self, theta: np.ndarray, influence_matrix: np.ndarray) -> bool:
        """Say whether sums of simulated rows vary otherwise than independent rows would make them.

        The sums are of all rows, which shows any dependence, and of neighbours, which shows a
        series' more sharply. They are taken of each moment, and of each estimate's influence.
        """
        if not self.by_rows or self.clusters is not None or self.units.weight_type == "frequency":
            return False
        n_rows, size = self.rows(theta).shape
        count = int(np.clip(_TRIAL_CELLS // (n_rows * size), _FEWEST_PAIRS, _TRIAL_PAIRS))
        ways = [np.arange(0, n_rows, step) for step in (n_rows, int(n_rows**0.5))]
        sets, found = self._simulated(theta, 2 * count), []
        for first, second in zip(sets, sets, strict=False):
            gaps = first - second  # which has mean 0 in every row
            gaps = np.hstack([gaps, gaps @ influence_matrix.T])
            found.append([[np.add.reduceat(x, starts) for x in (gaps, gaps**2)] for starts in ways])
        for parts in zip(*found, strict=True):
            sums, squares = np.concatenate(parts, axis=1)
            # Under independence, a sum's square less its terms' squares has mean 0.
            excess, error = (sums**2 - squares).sum(axis=0), np.sqrt(2 * (squares**2).sum(axis=0))
            least = np.maximum(_SIGNIFICANT * error, _SLIGHT * squares.sum(axis=0))
            self.dependent |= bool((np.abs(excess) > least).any())
        return self.dependent
