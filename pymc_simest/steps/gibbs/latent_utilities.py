"""A probit's latent variables, and the complete-data density that they give."""

import math

import numpy as np

from pymc_simest.adapter.linear import Cells, LinearMap
from pymc_simest.kernels import conjugate_draws, utility_sweeps
from pymc_simest.steps.gibbs.augmentation import NO_DENSITY, Density


class Utilities:
    """Latent normals as a ``mean`` and a ``residual``, both (d, N), with their ``precision``."""

    def __init__(self, design: LinearMap | Cells, side: np.ndarray) -> None:
        self.design, self.side = design, side
        self._scatter: np.ndarray | None = None

    def begin(self, features: np.ndarray, cov: np.ndarray) -> bool:
        """Start from values that agree with the outcomes; say whether ``cov`` is valid."""
        self.features, self.mean = features, self.design.mean(features)
        self.residual = self._agreeing(np.sqrt(np.abs(np.diag(cov))).min()) - self.mean
        self.precision, log_det = conjugate_draws.invert(np.ascontiguousarray(cov))
        return bool(np.isfinite(log_det) and np.isfinite(self.mean).all())

    def _agreeing(self, sd: float) -> np.ndarray:
        if not (n_choices := len(self.side) - len(self.mean)):
            return sd * self.side
        side = self.side.reshape(n_choices, -1, self.side.shape[1])
        return sd * (side[:, 1:] - side[:, :1]).reshape(self.mean.shape)

    def forget(self) -> None:
        """Drop what was computed from residuals that a kernel has since changed."""
        self._scatter = None

    def draw(self, rng: np.random.Generator) -> None:
        """Sweep the latent variables once."""
        key = rng.bit_generator.random_raw() >> 1
        utility_sweeps.sweep(self.residual, self.mean, self.side, self.precision, key)
        self._scatter = None

    def move_to(self, features: np.ndarray | None, cov: np.ndarray | None) -> None:
        """Take new features or a new covariance, and keep the latent variables as they are."""
        if features is not None:
            self.features, old, self.mean = features, self.mean, self.design.mean(features)
            utility_sweeps.recentre(self.residual, old, self.mean)
            self._scatter = None
        if cov is not None:
            self.precision = conjugate_draws.invert(np.ascontiguousarray(cov))[0]

    def stretch(self, features: np.ndarray, factor: float) -> None:
        """Multiply the latent variables and their mean, as the new ``features`` do."""
        self.features = features
        utility_sweeps.stretch(self.residual, self.mean, factor)
        self._scatter = None if self._scatter is None else self._scatter * factor**2

    def values(self) -> np.ndarray:
        """Return the latent variables, shaped like the outcomes; a base's utility is zero."""
        latent, n_choices = (self.mean + self.residual).T, len(self.side) - len(self.mean)
        if not n_choices:
            return latent
        by_choice = latent.reshape(len(latent), n_choices, -1)
        return np.pad(by_choice, [(0, 0), (0, 0), (1, 0)]).reshape(len(latent), -1)

    def scatter(self) -> np.ndarray:
        """Return the sum of the residuals' outer products."""
        if self._scatter is None:
            self._scatter = utility_sweeps.scatter(self.residual)
        return self._scatter

    def regression(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the information and the score in the features."""
        assert isinstance(self.design, LinearMap)
        score = self.design.pull(self.precision @ self.residual)
        return self.design.information(self.precision), score

    def _in_cov(self, cov: np.ndarray, scatter: np.ndarray, gradient: bool) -> tuple:
        precision, log_det = conjugate_draws.invert(np.ascontiguousarray(cov))
        n_units = self.mean.shape[1]
        if math.isnan(log_det):
            return NO_DENSITY
        value = -0.5 * (n_units * log_det + np.vdot(precision, scatter))
        slope = (precision @ scatter @ precision - n_units * precision) / 2 if gradient else None
        return value, precision, slope

    def given_cov(self) -> Density:
        """Return the density as a function of the features, from sufficient statistics."""
        if not isinstance(self.design, LinearMap):
            return self.given_neither()
        (information, score), start = self.regression(), self.features
        still = np.zeros_like(self.precision)

        def density(features: np.ndarray, cov: np.ndarray, gradient: bool) -> tuple:
            change = features - start
            slope = score - information @ change
            return 0.5 * change @ (score + slope), slope, still

        return density

    def given_mean(self) -> Density:
        """Return the density as a function of the covariance, from sufficient statistics."""
        scatter, still = self.scatter(), np.zeros(self.design.size)

        def density(features: np.ndarray, cov: np.ndarray, gradient: bool) -> tuple:
            value, _, slope = self._in_cov(cov, scatter, gradient)
            return value, still, slope

        return density

    def given_neither(self) -> Density:
        """Return the density as a function of both, which takes a pass over the units."""
        latent = self.mean + self.residual

        def density(features: np.ndarray, cov: np.ndarray, gradient: bool) -> tuple:
            residual = latent - self.design.mean(features)
            value, precision, slope = self._in_cov(cov, utility_sweeps.scatter(residual), gradient)
            return value, 0.0 if slope is None else self.design.pull(precision @ residual), slope

        return density


class RankedUtilities(Utilities):
    """The utilities behind rankings. ``side`` holds the ranks."""

    def _agreeing(self, sd: float) -> np.ndarray:
        beaten = (self.side[:, None] < self.side).sum(axis=1)
        return sd * (beaten[1:] - beaten[0]) / len(self.mean)

    def draw(self, rng: np.random.Generator) -> None:
        key = rng.bit_generator.random_raw() >> 1
        utility_sweeps.ranked_sweep(self.residual, self.mean, self.side, self.precision, key)
        self.forget()
