"""The latent variables of ordinal outcomes, and a move of the cutpoints that takes them along.

Given the latent variables, a cutpoint is pinned between its neighbours in the data, and would
hardly move. So their positions between the cutpoints are held instead, and the cutpoints move
together with the coefficients.
"""

import numpy as np

from pymc_simest.adapter.linear import Cells, LinearMap
from pymc_simest.kernels import interval_sweeps, utility_sweeps
from pymc_simest.steps.gibbs.augmentation import NO_DENSITY, Density
from pymc_simest.steps.gibbs.latent_utilities import Utilities


class OrderedLatents(Utilities):
    """``side`` holds the outcomes' codes. The scales are the covariance beside the cutpoints."""

    def _split(self, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the covariance, and the cutpoints between -inf and inf."""
        d = len(scales)
        edges = np.full((d, scales.shape[1] - d + 2), np.inf)
        edges[:, 0], edges[:, 1:-1] = -np.inf, scales[:, d:]
        return scales[:, :d], edges

    def _widths(self, edges: np.ndarray) -> np.ndarray | None:
        """Return the finite widths of the categories that occur, else 1; None if out of order."""
        widths = np.diff(edges)
        widths = np.where((self._counts > 0) & (widths != np.inf), widths, 1.0)
        return widths if (edges[:, :-1] <= edges[:, 1:]).all() and (widths > 0).all() else None

    def begin(self, features: np.ndarray, scales: np.ndarray) -> bool:
        cov, self.edges = self._split(scales)
        self._limits: tuple[np.ndarray, np.ndarray] | None = None
        codes = np.arange(self.edges.shape[1] - 1)
        self._counts = (self.side[..., None] == codes).sum(axis=1)
        return super().begin(features, cov) and self._widths(self.edges) is not None

    def _agreeing(self, sd: float) -> np.ndarray:
        return interval_sweeps.latents(np.where(self.side == 0, -0.5, 0.5), self.side, self.edges)

    def _find_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the latent variables' lower and upper limits."""
        code = self.side.astype(np.int64)
        lower, upper = (np.take_along_axis(self.edges, code + k, axis=1) for k in (0, 1))
        return np.where(code < 0, -np.inf, lower), np.where(code < 0, np.inf, upper)

    def draw(self, rng: np.random.Generator) -> None:
        key, self._limits = rng.bit_generator.random_raw() >> 1, self._limits or self._find_limits()
        interval_sweeps.sweep(self.residual, self.mean, *self._limits, self.precision, key)
        self.forget()

    def _positions(self) -> np.ndarray:
        return interval_sweeps.positions(self.mean + self.residual, self.side, self.edges)

    def move_to(self, features: np.ndarray | None, scales: np.ndarray | None) -> None:
        cov, edges = (None, self.edges) if scales is None else self._split(scales)
        if not np.array_equal(edges, self.edges):
            self.residual = interval_sweeps.latents(self._positions(), self.side, edges) - self.mean
            self.edges, self._limits = edges, None
            self.forget()
        super().move_to(features, cov)

    def given_mean(self) -> Density:
        in_cov, d = super().given_mean(), len(self.mean)

        def density(features: np.ndarray, scales: np.ndarray, gradient: bool) -> tuple:
            value, still, slope = in_cov(features, scales[:, :d], gradient)
            by_scales = np.zeros(scales.shape)
            by_scales[:, :d] = 0 if slope is None else slope
            return value, still, by_scales

        return density

    def given_cov(self) -> Density:
        return self.given_neither()

    def given_neither(self) -> Density:
        position, code = self._positions(), self.side

        def density(features: np.ndarray, scales: np.ndarray, gradient: bool) -> tuple:
            cov, edges = self._split(scales)
            if (widths := self._widths(edges)) is None:
                return NO_DENSITY
            residual = interval_sweeps.latents(position, code, edges) - self.design.mean(features)
            value, precision, by_cov = self._in_cov(cov, utility_sweeps.scatter(residual), gradient)
            value += np.vdot(self._counts, np.log(widths))  # the Jacobian of the positions
            if by_cov is None:
                return value, 0.0, None
            weighted = precision @ residual
            by_edges = interval_sweeps.by_edges(-weighted, position, code, edges)[:, 1:-1]
            by_widths = np.where(np.isfinite(np.diff(edges)), self._counts / widths, 0)
            by_edges += by_widths[:, :-1] - by_widths[:, 1:]
            return value, self.design.pull(weighted), np.hstack([by_cov, by_edges])

        return density


class SystemLatents(OrderedLatents):
    """A system's latent outcomes. Those that are not ordinal have limits of their own."""

    def __init__(self, design: LinearMap | Cells, outcome: np.ndarray) -> None:
        code, self.lower, self.upper = np.split(outcome, 3)
        super().__init__(design, code)

    def _agreeing(self, sd: float) -> np.ndarray:
        return np.where(
            self.side < 0, self.mean.clip(self.lower, self.upper), super()._agreeing(sd)
        )

    def _find_limits(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = super()._find_limits()
        return np.maximum(lower, self.lower), np.minimum(upper, self.upper)
