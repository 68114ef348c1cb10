"""Moments of a black-box model: their defaults, and their means over reweighted, solved draws."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_simest.adapter.centring import Centring
from pymc_simest.adapter.flat import FlatModel
from pymc_simest.adapter.forward import on_fixed_draws
from pymc_simest.classical.moments.own import MomentFunction, OwnResiduals
from pymc_simest.classical.moments.own_conditions import NAME, OwnMoments
from pymc_simest.classical.moments.residuals import observed_values
from pymc_simest.classical.results.covariances import compressed
from pymc_simest.classical.units import Units
from pymc_simest.distributions.structural.bank import Reweighting, effective_share
from pymc_simest.distributions.structural.latent import in_blocks
from pymc_simest.optimize.differences import derivative, jacobian
from pymc_simest.simulators.settings import Ackerberg

# Shares of ``min_effective``: below the first a search stops for a new centre, and below the
# second a point is not tried, as its moments would be mostly noise.
_STRAYED, _WALL = 0.5, 0.125
_UNIT_BLOCKS, _SHARED_BLOCKS = 8, 256  # of draws, whose differences show their noise


def _independent(columns: np.ndarray, tolerance: float) -> list[int]:
    """Return the columns that neither a constant nor the earlier ones determine."""
    basis = np.full((len(columns), 1), len(columns) ** -0.5)
    kept: list[int] = []
    for k, column in enumerate(columns.T):
        rest = column - basis @ (column @ basis)
        if (size := np.linalg.norm(rest)) > tolerance * np.linalg.norm(column):
            basis, kept = np.c_[basis, rest / size], [*kept, k]
    return kept


def covariates(flat: FlatModel, rv: TensorVariable) -> np.ndarray:
    """Return a constant, and whatever makes the units' distributions differ, standardised."""
    values = flat.evaluator(rv.owner.op.dist_params(rv.owner), quick=True)
    n_units = len(observed_values(flat, rv))

    def table(theta: np.ndarray) -> np.ndarray:
        own = [x.reshape(n_units, -1) for x in values(theta)[1:] if x.shape[:1] == (n_units,)]
        return np.nan_to_num(np.hstack([np.ones((n_units, 1)), *own]), posinf=0, neginf=0)

    here, steps = table(flat.start), 1e-4 * (1 + np.abs(flat.start))
    changes = np.moveaxis(jacobian(table, flat.start, steps) * steps, -1, 0)
    columns = np.hstack([*(x * (np.abs(x) > 1e-13 * np.abs(here)) for x in changes), here])
    columns = columns[:, _independent(columns, 1e-5)]
    return np.c_[np.ones(n_units), (columns - columns.mean(axis=0)) / columns.std(axis=0)]


class DefaultMoments:
    """Means and squares of the outcomes, times the covariates; and products of pairs."""

    def __init__(self, flat: FlatModel, rv: TensorVariable) -> None:
        self.flat, self.rv = flat, rv
        self.load()

    def load(self) -> None:
        """Choose the statistics that vary in the data as they stand."""
        observed, table = observed_values(self.flat, self.rv), covariates(self.flat, self.rv)
        self.centre, self.kept = observed.mean(axis=0).ravel(), slice(None)
        self.kept = _independent(self(observed), 1e-7)  # type: ignore[assignment]
        crossed = np.array(self.kept)[:, None] >= 2 * len(self.centre)
        rows, columns = np.nonzero(~crossed | (np.arange(table.shape[1]) == 0))
        self.instruments = np.zeros((len(table), len(crossed), len(rows)))
        self.instruments[:, rows, np.arange(len(rows))] = table[:, columns]
        cells = (
            [f"{self.rv.name}[{k}]" for k in range(len(self.centre))]
            if observed.ndim > 1
            else [self.rv.name]
        )
        own = [*cells, *(f"{x} squared" for x in cells), *map(" x ".join, combinations(cells, 2))]
        self.names = [
            own[self.kept[j]] + f" x covariate {k}" * bool(k)  # type: ignore[index]
            for j, k in zip(rows, columns, strict=True)
        ]

    def __call__(self, outcomes: np.ndarray) -> np.ndarray:
        gap = outcomes.reshape(len(outcomes), -1) - self.centre
        first, second = np.triu_indices(gap.shape[1], 1)
        return np.hstack([gap, gap**2, gap[:, first] * gap[:, second]])[:, self.kept]


class ReweightedResiduals(OwnResiduals):
    """A statistic s of the data, less c + the mean over draws of weight * (s - c).

    The weights have mean 1, so any c leaves this unbiased. A regression of the data's s on the
    covariates takes out most of the noise that the weights would add.
    """

    draws: Reweighting

    def __init__(
        self,
        flat: FlatModel,
        rv: TensorVariable,
        function: MomentFunction,
        settings: Ackerberg,
    ) -> None:
        self.flat, self.observed, self.function = flat, [rv], function
        self.structure = structure = rv.owner.op.structure
        self.draws = Reweighting(structure, settings)
        self.centring, inputs = Centring(flat, {rv: self.draws}), rv.owner.op.dist_params(rv.owner)
        own, given = structure.split(inputs)
        self._moved, self._error = [], None
        if error := structure.error:
            upstream = set(ancestors([error.sample]))
            self._moved = [k for k, x in enumerate(structure.latent.inputs) if x in upstream]
            self._error = on_fixed_draws(
                [error.outcome, *structure.latent.inputs], [error.sample], {}
            )
        reaches = [flat.behind(x) for x in (*given, *(own[k] for k in self._moved), inputs[0])]
        self.outcome_entries = np.any(reaches, axis=0)
        """Marks the entries of ``theta`` that change the outcomes, and not just their weights."""
        self.smooth = not self.outcome_entries.any()

        draws, direction = structure.latent.placeholders(settings.shared), flat.theta.type()
        valued = flat.in_theta(flat.model.replace_rvs_by_values([x.copy() for x in own]))
        with pytensor.config.change_flags(cxx=""):
            density = rewrite_pregrad(structure.latent.log_density(valued, draws))
        # The gradient is linear in its cotangent, so differentiating it again runs forwards.
        cotangent, unconnected = density.type(), {"disconnected_inputs": "ignore"}
        gradient = pytensor.grad(None, flat.theta, known_grads={density: cotangent}, **unconnected)
        slope = pytensor.grad(gradient @ direction, cotangent, **unconnected)
        slope = pytensor.graph.graph_replace(
            slope, {cotangent: pt.ones_like(density)}, strict=False
        )
        self._density = flat.compile([flat.theta, *draws], density)
        self._slope = flat.compile([flat.theta, direction, *draws], slope)
        self.load()

    def load(self) -> None:
        super().load()
        if self.pooled:
            raise ValueError(
                "moments must give a row for each unit, as Ackerberg weighs each unit's draws. For "
                "statistics of the whole sample, use simulator=ps.Frequency()."
            )
        observed, index = observed_values(self.flat, self.observed[0]), np.arange(len(self.data))
        for moved in (index % 2 == 0, index < len(index) // 2):
            mixed = observed[np.where(moved, np.random.default_rng(0).permutation(index), index)]
            if not np.allclose(self.statistic([mixed])[~moved], self.data[~moved], 1e-10, 0):
                raise ValueError(
                    "A row of moments depends on other units' outcomes, but Ackerberg weighs each "
                    "unit alone. In place of y.mean() or the like, use the observed data's number."
                )
        table = covariates(self.flat, self.observed[0])
        table = table if len(table) > 10 * table.shape[1] else table[:, :1]
        self.control = table @ np.linalg.lstsq(table, self.data)[0]
        self._last: dict[str, tuple[Any, Any]] = {}

    def _cached(self, what: str, key: Sequence, make: Callable[[], np.ndarray]) -> np.ndarray:
        known, value = self._last.get(what, ((), None))
        if not known or known[0] is not key[0] or not all(map(np.array_equal, known[1:], key[1:])):
            self._last[what] = key, (value := make())
        return value

    def _over_draws(
        self, function: Callable[..., np.ndarray], *arguments: np.ndarray
    ) -> np.ndarray:
        draws, n_units = self.draws.bank(len(self.data)).draws, len(self.data)
        parts = in_blocks(len(draws[0]), n_units)
        return np.concatenate([function(*arguments, *(x[part] for x in draws)) for part in parts])

    def _log_density(self, theta: np.ndarray) -> np.ndarray:
        key = self.draws.bank(len(self.data)), theta.copy()
        return self._cached("density", key, lambda: self._over_draws(self._density, theta))

    def weights(self, theta: np.ndarray) -> np.ndarray:
        """Return (R, N) weights."""
        log_proposal = self.draws.log_proposal(self.draws.bank(len(self.data)))
        return np.exp(self._log_density(theta) - log_proposal)

    def within(self, theta: np.ndarray, share: float) -> bool:
        """Say whether the weights keep this share of the effective size that is asked for."""
        bank = self.draws.bank(len(self.data))
        size = effective_share(self._log_density(theta) - bank.log_proposal)
        return size > share * max(self.draws.stated.min_effective, 0.05) * bank.effective

    def statistics(self, theta: np.ndarray) -> np.ndarray:
        """Return the draws' statistics, (R, N, L); or (R, 1, L) if all units have the same."""
        [values] = (x(theta) for x in self.centring.values.values())
        (own, given), n_units = self.structure.split(values), len(self.data)
        outcomes = self.structure.outcomes(self.draws.bank(n_units), given)

        def make() -> np.ndarray:
            found = []
            for k, outcome in enumerate(outcomes):
                outcome = np.broadcast_to(outcome, (n_units, *outcome.shape[1:])).copy()
                if self._error:
                    [outcome] = self._error([outcome, *own], (self.draws.settings.seed, k))
                table = self.statistic([outcome])
                found.append(table[:1].copy() if (table == table[0]).all() else table)
            return np.stack(np.broadcast_arrays(*found))

        return self._cached("statistics", (outcomes, *(own[k] for k in self._moved)), make)

    def weighted(self, weights: np.ndarray, statistics: np.ndarray) -> np.ndarray:
        """Return the mean over draws of weight * (s - c)."""
        if statistics.shape[1] == 1:
            total = weights.T @ statistics[:, 0]
        else:
            total = np.einsum("rn,rnl->nl", weights, statistics)
        return (total - weights.sum(axis=0)[:, None] * self.control) / len(weights)

    def residuals(self, theta: np.ndarray, anchor: np.ndarray) -> np.ndarray:
        if not self.within(theta, _WALL):
            return np.full(self.data.shape, np.nan)
        return self.data - self.control - self.weighted(self.weights(theta), self.statistics(theta))

    def slope(self, theta: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Return the residuals' exact derivative along a move that leaves the outcomes alone."""
        weights, scores = self.weights(theta), self._over_draws(self._slope, theta, direction)
        return -self.weighted(np.where(weights > 0, weights * scores, 0), self.statistics(theta))


class ReweightedMoments(OwnMoments):
    """The moments of one variable's :class:`ReweightedResiduals`."""

    source: ReweightedResiduals

    def __init__(
        self,
        source: ReweightedResiduals,
        given: Mapping[str, object],
        units: Units,
        clusters: np.ndarray | None,
    ) -> None:
        super().__init__(source, given, units, clusters, source.centring)
        self.common_noise = source.draws.shared

    def strayed(self, theta: np.ndarray) -> bool:
        return not self.source.within(theta, _STRAYED)

    def _sum(self, residuals: np.ndarray) -> np.ndarray:
        return self.units.weights @ self.block(NAME, residuals)

    def jacobian(self, theta: np.ndarray, replicate: int, widths: np.ndarray) -> np.ndarray:
        source, slopes = self.source, np.zeros((len(self.total(theta)), len(theta)))
        self.reseed(replicate)
        # All exact slopes come first, so that they share the outcomes at theta.
        for k in sorted(np.flatnonzero(widths), key=source.outcome_entries.__getitem__):
            axis = 1.0 * (np.arange(len(theta)) == k)
            if not source.outcome_entries[k]:
                slopes[:, k] = self._sum(source.slope(theta, axis))
            else:  # the outcomes may jump
                slopes[:, k] = derivative(self.total, theta, axis, widths[k], attempts=6)
        self.reseed(0)
        return slopes

    def _gaps(self, theta: np.ndarray) -> Iterator[np.ndarray]:
        """Yield each block of draws' share of the rows' noise."""
        source = self.source
        weights, statistics = source.weights(theta), source.statistics(theta)
        count = min(len(weights), _SHARED_BLOCKS if self.common_noise else _UNIT_BLOCKS)
        mean = source.weighted(weights, statistics)
        blocks = (source.weighted(weights[k::count], statistics[k::count]) for k in range(count))
        scale = self.units.weights[:, None] / np.sqrt(count * (count - 1))
        return (scale * self.block(NAME, x - mean) for x in blocks)

    def noise(self, theta: np.ndarray) -> np.ndarray:
        """Return rows whose outer products add up to the total's covariance over new draws."""
        gaps = self._gaps(theta)
        if self.common_noise:
            return np.array([x.sum(axis=0) for x in gaps])
        return np.vstack([compressed(x).T for x in gaps])

    def scatter(self, theta: np.ndarray) -> np.ndarray:
        rows = super().scatter(theta)
        return np.vstack([rows, self.noise(theta)]) if self.common_noise else rows
