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
_SIGNIFICANT, _SLIGHT = 4.0, 0.1  # a t statistic, and a relative change in a variance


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

    def finds_dependence(self, theta: np.ndarray) -> bool:
        """Say whether sums of simulated rows vary otherwise than independent rows would make them.

        The sums are of all rows, which shows any dependence, and of neighbours, which shows a
        series' more sharply.
        """
        if not self.by_rows or self.clusters is not None or self.units.weight_type == "frequency":
            return False
        shape = self.rows(theta).shape
        count = int(np.clip(_TRIAL_CELLS // np.prod(shape), _FEWEST_PAIRS, _TRIAL_PAIRS))
        # Differences between two data sets have mean 0 in every row.
        sets, found = self._simulated(theta, 2 * count), []
        for gaps in (first - second for first, second in zip(sets, sets, strict=False)):
            squares = gaps**2
            found.append(
                [
                    (
                        np.add.reduceat(gaps, starts) ** 2 - np.add.reduceat(squares, starts),
                        squares.sum(axis=0),
                    )
                    for starts in ([0], np.arange(0, len(gaps), int(len(gaps) ** 0.5)))
                ]
            )
        for pairs in zip(*found, strict=True):
            cross, variance = (
                np.vstack([x for x, _ in pairs]),
                np.sum([x for _, x in pairs], axis=0),
            )
            least = np.maximum(_SIGNIFICANT * np.linalg.norm(cross, axis=0), _SLIGHT * variance)
            self.dependent |= bool((np.abs(cross.sum(axis=0)) > least).any())
        return self.dependent
