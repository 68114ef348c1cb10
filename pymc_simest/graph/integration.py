"""Integrating each unit's latent variables out, by blocks, on draws that are fitted to the unit."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_simest.graph.draws import DrawPlan
from pymc_simest.graph.grouping import Groups
from pymc_simest.graph.integrand import Block, Integrand, Points
from pymc_simest.kernels.stretched_normals import stretched_kernel
from pymc_simest.kernels.uniforms import ADAPTIVE, ANTITHETIC
from pymc_simest.simulators.laplace import Proposal, tail_stretch
from pymc_simest.simulators.settings import LaplaceImportance

_CELLS = 2**16  # times points in one call, so that a graph's arrays stay in the cache
# The tails' draws may overflow to NaN, and then count as impossible. If more than this share
# does, the conditional density itself is at fault, and the unit's log-probability is NaN.
MOST_UNDEFINED = 0.005


@dataclass(frozen=True)
class LatentPlan(DrawPlan):
    """A plan whose default draws suit these integrals.

    Up to four dimensions, they are the fewest that the lattice's smooth map serves well.
    """

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        own = self.simulator
        if replace(own, random_seed=0) == LaplaceImportance() and self.dimension in (2, 4):
            return self.with_count(64 if self.dimension == 2 else 512).arrays()
        return super().arrays()


@dataclass(frozen=True)
class Sample:
    """A block's draws ``points``, made from ``standard`` ones, which are (units, d, draws)."""

    block: Block
    columns: np.ndarray
    """The block's integrals among those of the larger block that has their proposal."""
    standard: np.ndarray
    points: Points
    offsets: np.ndarray
    """The logarithms of the points' weights, which are unbiased for a mean over the prior."""
    quadrature: np.ndarray
    """The point set's own weights, (draws, units)."""

    def logs(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each unit's log-probability, and each point's log-share in it."""
        logs, faulty = terms + self.offsets.reshape(terms.shape), np.False_
        if np.isnan(top := logs.max(axis=0)).any():
            undefined = np.isnan(logs)
            mass = np.repeat(self.quadrature, self.block.n_classes, axis=0)
            faulty = (mass * undefined).sum(axis=0) > MOST_UNDEFINED * mass.sum(axis=0)
            top = (logs := np.where(undefined, -np.inf, logs)).max(axis=0)
        top = np.where(top > -np.inf, top, 0.0)
        logp = np.where(faulty, np.nan, top + np.log(np.exp(logs - top).sum(axis=0)))
        return logp, logs - logp


class Integration:
    """One evaluation of an integrand's integrals.

    ``unit`` has each row's unit. Or it is a matrix that marks each unit's cells, and the inputs by
    row then have those two axes. ``draws`` are a plan's points and rule; there are none if all
    latent variables are discrete.
    """

    def __init__(
        self,
        integrand: Integrand,
        n_units: int,
        unit: np.ndarray,
        values: Sequence[np.ndarray],
        draws: Sequence[np.ndarray],
        moving: tuple[int, ...] = (),
    ) -> None:
        self.integrand, self.dimension, self.moving = integrand, integrand.dimension, moving
        self.kinds = list(integrand.inputs.values())
        lengths = {"unit": n_units, "row": len(unit)}
        for x, kind in zip(values, self.kinds, strict=True):
            if kind != "shared" and len(x) != lengths[kind]:
                raise ValueError(
                    f"The data have {lengths[kind]} {kind}s, but an array in their density has "
                    f"{len(x)}. After pm.set_data, all data of one variable must agree in length."
                )
        self.shapes = [values[k].shape for k in moving]
        if unit.ndim == 2:
            values = [
                x.reshape(unit.size, *x.shape[2:]) if kind == "row" else x
                for x, kind in zip(values, self.kinds, strict=True)
            ]
            unit = np.where(unit, np.arange(n_units)[:, None], -1).ravel()
        self.order = np.argsort(unit, kind="stable")[np.count_nonzero(unit < 0) :]
        self.groups = Groups(np.bincount(unit[self.order], minlength=n_units))
        self.values = [
            x[self.order] if kind == "row" else x
            for x, kind in zip(values, self.kinds, strict=True)
        ]
        self._take(draws)

    def _take(self, draws: Sequence[np.ndarray]) -> None:
        self.draws = [np.array(x, order="C") for x in draws]
        self.adaptive = bool(draws and draws[1][ADAPTIVE])
        self.count = int(draws[0].shape[1] * (1 + draws[1][ANTITHETIC])) if draws else 1

    def _fitted(self, derivatives: Sequence[np.ndarray]) -> Iterator[tuple[Block, Proposal | None]]:
        whole = Block(self.integrand, self.moving, self.values, self.groups, derivatives)
        for _, block in whole.split(_CELLS / ((2 * self.dimension + 1) * whole.n_classes)):
            count = block.n_units * block.n_classes
            yield (
                block,
                Proposal.fitted(block.density, self.dimension, count) if self.adaptive else None,
            )

    def _samples(self, large: Block, proposal: Proposal | None) -> Iterator[Sample]:
        dimension, count, n_classes = self.dimension, self.count, large.n_classes
        stretch = np.array([tail_stretch(dimension) if proposal else 0.0])
        for part, block in large.split(_CELLS / (count * n_classes)):
            standard, quadrature = np.zeros((block.n_units, 0, 1)), np.ones((block.n_units, 1))
            log_weights = 0 * quadrature
            if self.draws:
                shape = np.array([block.n_units, dimension, block.first])
                standard, log_weights, quadrature = stretched_kernel()(shape, stretch, *self.draws)
            columns = np.add.outer(large.n_units * np.arange(n_classes), np.r_[part]).ravel()
            points, offsets = (
                np.concatenate([x] * n_classes) if n_classes > 1 else x
                for x in (standard, log_weights)
            )
            standard, offsets = points, offsets - math.log(count)
            if proposal:
                root = proposal.root[..., columns].transpose(2, 0, 1)
                points = proposal.mode[:, columns].T[..., None] + root @ standard
                volume = np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
                offsets += (standard * standard - points * points).sum(axis=1) / 2 + volume
            yield Sample(
                block, columns, standard, points.transpose(1, 2, 0), offsets.T, quadrature.T
            )

    def samples(self) -> Iterator[Sample]:
        """Yield the draws of each small block in turn."""
        for block, proposal in self._fitted(()):
            yield from self._samples(block, proposal)

    def log_probabilities(self) -> np.ndarray:
        """Return each unit's."""
        logs = [x.logs(x.block.terms(x.points))[0] for x in self.samples()]
        return np.concatenate([np.zeros(0), *logs])

    def with_derivatives(self, scale: np.ndarray) -> list[np.ndarray]:
        """Return those, and the derivatives of their sum times ``scale`` in the moving inputs."""
        logp, dimension = np.zeros(len(scale)), self.dimension
        derivatives = [np.zeros(self.values[k].shape) for k in self.moving]
        for large, proposal in self._fitted(derivatives):
            count = large.n_units * large.n_classes
            by_mode, by_root = np.zeros((dimension, count)), np.zeros((dimension, dimension, count))
            for sample in self._samples(large, proposal):
                block, columns = sample.block, sample.columns
                units = slice(block.first, block.first + block.n_units)
                terms, weights, slopes = block.add_log_sum(
                    sample.points, sample.offsets, scale[units]
                )
                logp[units] = sample.logs(terms)[0]
                if proposal:
                    slopes = (slopes - weights * sample.points).transpose(2, 0, 1)
                    products = slopes @ sample.standard.swapaxes(1, 2)
                    by_mode[:, columns] = slopes.sum(axis=2).T
                    by_root[..., columns] = (proposal.root[..., columns].T @ products).transpose(
                        1, 2, 0
                    )
                    by_root[..., columns] += np.eye(dimension)[..., None] * weights.sum(axis=0)
            if proposal:
                proposal.add_motion(large.add_sum, by_mode, by_root)
        return [logp, *self._in_given_order(derivatives, ~np.isfinite(logp) | (scale == 0))]

    def _in_given_order(
        self, derivatives: Sequence[np.ndarray], idle: np.ndarray
    ) -> Iterator[np.ndarray]:
        for k, shape, derivative in zip(self.moving, self.shapes, derivatives, strict=True):
            if self.kinds[k] == "unit":
                derivative[idle] = 0.0
            elif self.kinds[k] == "row":
                derivative[np.repeat(idle, self.groups.counts)] = 0.0
                ordered, derivative = derivative, np.zeros(shape)
                derivative.reshape(-1, *ordered.shape[1:])[self.order] = ordered
            yield derivative

    def moments(self) -> tuple[np.ndarray, np.ndarray, list[np.ndarray], list[np.ndarray]]:
        """Return the log-probabilities, effective draws, and the latents' means and variances."""
        found = []
        for sample in self.samples():
            logp, logs = sample.logs(sample.block.terms(sample.points))
            shares, means, variances = np.exp(logs), [], []
            for x in sample.block.latents(sample.points):
                own = np.expand_dims(shares, tuple(range(2, x.ndim)))
                x = np.where(own > 0, x, 0.0)
                means.append((own * x).sum(axis=0))
                variances.append((own * (x - means[-1]) ** 2).sum(axis=0))
            # A lattice's own weights are uneven, and are no sign of trouble.
            by_draw = shares.reshape(self.count, -1, len(logp)).sum(axis=1)
            effective = 1 / (by_draw**2 / sample.quadrature).sum(axis=0)
            found.append([logp, effective, *means, *variances])
        logp, effective, *moments = map(np.concatenate, zip(*found, strict=True))
        return logp, effective, moments[: len(moments) // 2], moments[len(moments) // 2 :]


class GivenDraws(Integration):
    """For ``draws`` that are the codes' values, and last the log-density that they came from.

    Each is (draws, units or 1, ...).
    """

    def _take(self, draws: Sequence[np.ndarray]) -> None:
        self.draws, self.adaptive, self.count = list(draws), False, len(draws[-1])

    def _samples(self, large: Block, proposal: Proposal | None) -> Iterator[Sample]:
        for _, block in large.split(_CELLS / self.count):
            units, shape = (
                slice(block.first, block.first + block.n_units),
                (self.count, block.n_units),
            )
            *points, log_proposal = (
                np.broadcast_to(x if x.shape[1] == 1 else x[:, units], shape + x.shape[2:])
                for x in self.draws
            )
            offsets, unused = -log_proposal - math.log(self.count), np.zeros(0)
            yield Sample(block, unused, unused, points, offsets, np.broadcast_to(1.0, shape))
