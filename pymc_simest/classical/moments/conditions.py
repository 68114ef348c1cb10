"""A model's moments: every variable's residuals times their instruments (Stern 1999, eq. 3.2)."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_simest.adapter.centring import Centring
from pymc_simest.adapter.flat import FlatModel
from pymc_simest.adapter.penalty import Penalty
from pymc_simest.classical.likelihood import Likelihood
from pymc_simest.classical.moments.residuals import (
    ChoiceResiduals,
    CountResiduals,
    Residuals,
    Scores,
)
from pymc_simest.classical.moments.simulated_data import SimulatedResiduals
from pymc_simest.classical.units import Units
from pymc_simest.distributions.descriptions import Categories, CountMoments, Score, SimulatedMoments
from pymc_simest.distributions.protocol import OutcomeRV, given_to
from pymc_simest.frames.ordering import CellInstruments
from pymc_simest.optimize.jacobian import Equations
from pymc_simest.simulators.settings import Plain, Simulator

_SLOPE_DRAWS = 16


def default_residuals(
    flat: FlatModel,
    factor: TensorVariable,
    simulator: Simulator | None,
    adjust: Callable[[Simulator], Simulator],
) -> Residuals:
    """Return the residuals of the kind that a factor's distribution asks for."""
    op = factor.owner.op
    known = isinstance(op, OutcomeRV) and factor in flat.model.observed_RVs
    match op.residuals(given_to(factor)) if known else Score():
        case Categories(offered):
            return ChoiceResiduals(flat, factor, offered, simulator)
        case CountMoments() as moments:
            return CountResiduals(flat, factor, moments)
        case SimulatedMoments():
            return SimulatedResiduals(flat, factor, simulator or adjust(Plain()))
        case _:
            return Scores(Likelihood(flat, [factor], {}, adjust=adjust))


def _checked(name: str, given: object, shape: tuple[int, ...]) -> np.ndarray:
    """Return a user's instruments for residuals of this shape."""
    values = np.asarray(given, float)
    values = values[:, None] if values.ndim == 1 else values
    if values.shape[:-1] not in (shape[:1], shape):
        raise ValueError(
            f"instruments has shape {values.shape}, but the residuals of {name!r} have shape "
            f"{shape}. "
            f"Give ({shape[0]}, M) to multiply each residual, or {(*shape, 'M')} to sum over them."
        )
    if (bad := np.argwhere(~np.isfinite(values))).size:
        raise ValueError(
            f"instruments is not finite in row {bad[0, 0]} of {name!r}. Use 0 for a cell that "
            "is absent."
        )
    return values


class Moments(Equations):
    """Default instruments share one moment for each free parameter; a user's each add their own."""

    def __init__(
        self,
        sources: Mapping[str, Residuals],
        given: Mapping[str, object],
        reaches: Mapping[str, np.ndarray],
        units: Units,
        clusters: np.ndarray | None,
        centring: Centring,
    ) -> None:
        self.centring, self.common_noise = centring, False
        self.sources, self.given, self.units, self.clusters = sources, dict(given), units, clusters
        self._reaches, self._replicate = reaches, 0
        self.penalty: Penalty | None = None
        self.strength = 0.0
        self.loading: np.ndarray | None = None
        """If set, it turns the penalty's gradient into a shift of the total."""
        flags = {x.smooth for x in sources.values()}
        self.smooth = False if False in flags else None if None in flags else True
        self.score_like = [x for x in sources if x in reaches and x not in given]
        self.simulated = any(x.draws for x in sources.values())
        # Scores identify whatever the likelihood does; other moments may only seem to.
        self.may_be_noise = self.simulated and bool(
            given or not all(x.efficient for x in sources.values())
        )

    @property
    def n_units(self) -> int:  # type: ignore[override]
        """The units that have some weight."""
        return int(np.count_nonzero(self.units.weights))

    @property
    def n_sets(self) -> int:
        """The sets of draws that a wide difference needs to be smooth enough."""
        fewest = min(
            (x.draws.count for x in self.sources.values() if x.draws), default=_SLOPE_DRAWS
        )
        return -(-_SLOPE_DRAWS // fewest)

    def reweigh(self) -> None:
        """Do nothing: the units' weights are read at every use."""

    def reseed(self, replicate: int, instruments: bool = False) -> None:
        """Use other draws in the residuals, and perhaps in what the instruments are made from."""
        self._replicate = replicate
        for source in self.sources.values():
            for draws in filter(None, (source.draws, source.helper if instruments else None)):
                draws.reseed(replicate)

    def update(self, theta: np.ndarray, steps: np.ndarray) -> None:
        """Make the default instruments at ``theta``; entries whose step is 0 get none."""
        self.anchor, self._instruments = theta, {}
        self._known: tuple[Any, Any] = None, None
        self._columns = (steps > 0) & np.any([self._reaches[x] for x in self.score_like], axis=0)
        for name in self.score_like:
            own = self.sources[name].instruments(theta, steps * self._reaches[name])
            self._instruments[name] = None if own is None else own[..., self._columns]

    def block(self, name: str, residuals: np.ndarray) -> np.ndarray:
        """Return one variable's residuals times their instruments."""
        instruments = self._instruments.get(name)
        if name in self.given:
            given = self.given[name]
            if isinstance(given, CellInstruments):
                given = self.sources[name].for_cells(given.values)
            instruments = self.given[name] = _checked(name, given, residuals.shape)
        if instruments is None:
            return residuals[:, self._columns] if name in self.score_like else residuals
        if instruments.ndim == 2:
            products = self.sources[name].distinct(residuals)[..., None] * instruments[:, None]
            return products.reshape(len(residuals), -1)
        flat = instruments.reshape(len(residuals), -1, instruments.shape[-1])
        return (residuals.reshape(len(residuals), 1, -1) @ flat)[:, 0]

    def rows(self, theta: np.ndarray) -> np.ndarray:
        """Return (units, moments); a search asks several times at one point."""
        if (key := (theta.tobytes(), self._replicate)) != self._known[0]:
            self._known = key, self._rows(theta)
        return self._known[1]

    def _rows(self, theta: np.ndarray) -> np.ndarray:
        blocks, first = {}, int(self._columns.sum())
        for name, source in self.sources.items():
            block, start = self.block(name, source.residuals(theta, self.anchor)), 0
            if name not in self.score_like:
                start, first = first, first + block.shape[1]
            blocks[name] = start, block
        rows = np.zeros((len(self.units.weights), first))
        for name, (start, block) in blocks.items():
            rows[self.units.parts[name], start : start + block.shape[1]] = block
        return np.where(self.units.weights[:, None] > 0, rows, 0.0)

    def total(self, theta: np.ndarray) -> np.ndarray:
        """Return the weighted sum over the units, and the penalty's part."""
        total = self.units.weights @ self.rows(theta)
        if self.penalty is None or self.loading is None:
            return total
        return total + self.strength * self.loading @ self.penalty(theta, self.anchor)[1]

    def loading_of_scores(self) -> np.ndarray | None:
        """If the moments all imitate scores, return the loading that adds the penalty's own."""
        if len(self.score_like) < len(self.sources) or not all(
            x.efficient for x in self.sources.values()
        ):
            return None
        weights = self.units.weights
        per_row = weights.mean() if self.units.weight_type == "sampling" else 1.0
        return per_row * np.eye(len(self._columns))[self._columns]

    def guide(self, theta: np.ndarray, replicate: int) -> np.ndarray:
        """Return the total under one set of draws."""
        self.reseed(replicate)
        total = self.total(theta)
        self.reseed(0)
        return total

    @property
    def by_rows(self) -> bool:
        """Whether the moments' covariance is read off the units' rows."""
        return True

    def finds_dependence(self, theta: np.ndarray, influence_matrix: np.ndarray) -> bool:
        """Say whether that has turned out to be wrong, and so will no longer be done."""
        return False

    def names(self) -> list[str]:
        """Name the moments."""
        return [str(k) for k in range(len(self.total(self.anchor)))]

    def observed(self) -> np.ndarray | float:
        """Return the data's part in the total; NaN if that is only a sum of residuals."""
        return np.nan

    def spread(self, theta: np.ndarray) -> np.ndarray:
        """Return rows for the sampling variance: the units', or else others that stand for them."""
        return self.rows(theta)

    def scatter(self, theta: np.ndarray) -> np.ndarray:
        """Return centred rows whose outer products add up to the total's covariance."""
        rows, weights = self.spread(theta), self.units.weights
        if not self.by_rows:
            return rows
        # Centring each variable's rows keeps a wrong model from inflating their variance.
        rows = rows - weights @ rows / weights.sum() if len(self.sources) == 1 else rows
        scatter = self.units.scatter(rows, self.clusters)
        if self.units.weight_type != "frequency" or self.clusters is not None or not self.simulated:
            return scatter
        # The copies of a row share its draws, whose errors so do not average out.
        self.reseed(1)
        other = self.rows(theta)
        self.reseed(0)
        shared = np.sqrt((weights**2 - weights).clip(0) / 2)[:, None] * (other - self.rows(theta))
        return np.vstack([scatter, shared])
