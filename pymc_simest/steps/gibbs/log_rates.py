"""A count panel's latent log rates, and the densities that they give in two sets of coordinates."""

import math
from typing import Any

import numpy as np

from pymc_simest.adapter.linear import Cells, LinearMap
from pymc_simest.kernels import log_rate_sweeps
from pymc_simest.kernels.log_rate_sweeps import COUNT, PULL, RHO, SEEN, SIGMA_E, SIGMA_FIRST, WEIGHT
from pymc_simest.steps.gibbs.augmentation import NO_DENSITY, Density

_NUDGE = 1e-6


def _valid(scales: np.ndarray) -> bool:
    (least_u, least_rho, *least), (_, most_rho, *_) = scales.min(axis=1), scales.max(axis=1)
    return least_rho > -1 and most_rho < 1 and least_u >= 0 and least[0] >= 0 and least[1] >= 0


class Rates:
    """The errors behind the log rates, as the standard normal ``shock`` of :mod:`kernels.rates`.

    Parameters move in one of two ways. With ``white`` held, the log rates follow them about as
    their conditional distribution does: closely at small counts, hardly at large ones. With
    ``white`` None, the log rates stay.
    """

    table: np.ndarray

    def __init__(
        self, design: LinearMap | Cells, count: np.ndarray, gamma: bool, free: tuple[int, ...]
    ) -> None:
        self.design, self.gamma, self.free = design, gamma, free
        self.cells = np.zeros((4, *count.shape))
        self.cells[COUNT], self.cells[SEEN] = np.maximum(count, 0), count >= 0
        rate = self.cells[COUNT] + 0.5
        self._fit_sites(rate, np.log(rate))
        self._n_tuned, self._n_steps = 0, math.ceil(1.3 * len(count) ** 0.25)

    def _fit_sites(self, rate: np.ndarray, log_rate: np.ndarray) -> None:
        """Match the Poisson terms' mean slope and curvature, given the means of two things."""
        self._rate, self._log_rate, cells = rate, log_rate, self.cells
        cells[WEIGHT] = cells[SEEN] * rate
        cells[PULL] = cells[COUNT] + cells[WEIGHT] * (log_rate - 1)

    def _spread(self, scales: np.ndarray) -> np.ndarray:
        out = np.empty((4, self.cells.shape[2]))
        out[:] = scales
        return out

    def _at(self, mean: np.ndarray, table: np.ndarray, gradient: bool = False) -> Any:
        return log_rate_sweeps.density(mean, self.cells, table, self.gamma, self.white, gradient)

    def begin(self, features: np.ndarray, scales: np.ndarray) -> bool:
        """Start near the conditional mode; say whether the parameters are valid."""
        self.white: Any = np.zeros((self.cells.shape[1] + 1, self.cells.shape[2]))
        self.move_to(features, scales)
        return _valid(scales) and bool(np.isfinite(self.shock).all())

    def move_to(self, features: np.ndarray, scales: np.ndarray) -> None:
        """Take new parameters. If the log rates stay, the mean must too."""
        table = self._spread(scales)
        if self.white is not None:
            self.mean = self.design.mean(features)
            _, self.shock, self._eta = self._at(self.mean, table)
        else:
            u, e = log_rate_sweeps.errors(self.table, self.shock)
            self.shock = log_rate_sweeps.standardise(table, u, e, self.shock)
        self.scales, self.table = np.array(scales), table

    def draw(self, rng: np.random.Generator) -> float:
        """Update every unit's errors, hold ``white``, and return the share of units that moved."""
        arguments = self.mean, self.cells, self.table
        if self.white is None:
            self.white = log_rate_sweeps.whiten(*arguments, self.shock)
        velocity = rng.standard_normal(self.white.shape)
        uniform = rng.random((2, self.mean.shape[1]))
        return log_rate_sweeps.move(
            *arguments, self.gamma, self.white, velocity, uniform, self._n_steps
        )

    def release(self, tune: bool) -> None:
        """Hold the log rates from here on. It must follow ``move_to``."""
        self.white = None
        if tune:
            self._n_tuned += 1
            weight, eta = 4 / (self._n_tuned + 7), self._eta.clip(-50, 50)
            rate = self._rate + weight * (np.exp(eta) - self._rate)
            self._fit_sites(rate, self._log_rate + weight * (eta - self._log_rate))

    def values(self) -> np.ndarray:
        """Return the log rates, (N, T), with NaN in the absent cells."""
        u, e = log_rate_sweeps.errors(self.table, self.shock)
        return np.where(self.cells[SEEN], self.mean + u + e, np.nan).T

    def given_white(self) -> Density:
        """Return the density of the counts and ``white``, which is close to the likelihood."""

        def density(features: np.ndarray, scales: np.ndarray, gradient: bool) -> tuple:
            if not _valid(scales):
                return NO_DENSITY
            mean, table = self.design.mean(features), self._spread(scales)
            logp, _, by_mean = self._at(mean, table, gradient)
            if not gradient:
                return logp.sum(), 0.0, None
            # Any fixed rule for the gradient leaves a Hamiltonian update exact.
            by_scales = np.zeros(scales.shape)
            for row in self.free:
                table[row] += _NUDGE
                change = (self._at(mean, table)[0] - logp) / _NUDGE
                table[row] = scales[row]
                by_scales[row] = change if scales.shape[1] > 1 else change.sum()
            return logp.sum(), self.design.pull(by_mean), by_scales

        return density

    @property
    def has_density(self) -> bool:
        """Whether all units share scales under which the errors have a density."""
        shared = self.scales.shape[1] == 1
        return shared and not self.scales[SIGMA_FIRST, 0] > self.scales[SIGMA_E, 0] == 0

    def given_errors(self) -> Density:
        """Return the density of u and e as a function of the scales, from sufficient statistics."""
        u, e = log_rate_sweeps.errors(self.table, self.shock)
        old, n_units, before = self.scales[:, 0].tolist(), len(u), e[:-1]
        step = old[SIGMA_E] * self.shock[1:-1]
        steps, cross, befores = np.vdot(step, step), np.vdot(step, before), np.vdot(before, before)
        effects, firsts = (np.expm1(u) - u).sum() if self.gamma else u @ u, e[0] @ e[0]

        def density(features: np.ndarray, scales: np.ndarray, gradient: bool) -> tuple:
            sd_u, rho, sd_e, sd_first = new = scales[:, 0].tolist()
            kept = all(
                1e-150 < b < 1e150 if a else b == 0
                for k, (a, b) in enumerate(zip(old, new, strict=True))
                if k != RHO
            )
            if not (kept and abs(rho) < 1):
                return NO_DENSITY
            change, value = rho - old[RHO], 0.0
            normal = [
                (sd_first, n_units, firsts),
                (sd_e, step.size, steps - change * (2 * cross - change * befores)),
            ]
            if self.gamma and sd_u:
                value = (
                    n_units * (log_rate_sweeps.gamma_constant(sd_u) - math.log(sd_u))
                    - effects / sd_u**2
                )
            else:
                normal.append((sd_u, n_units, effects))
            value -= sum(
                n * math.log(sd) + squares / (2 * sd * sd) for sd, n, squares in normal if sd
            )
            return value, 0.0, None

        return density

    def response(self, columns: np.ndarray, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how far ``shock`` falls per unit of some coefficients, if the log rates stay.

        ``columns`` (K, T, N) is their design, and ``level`` (K, N) its value where that is the
        same in all of a unit's periods, else NaN. Also mark the coefficients that can so move.
        """
        least = self.scales.min(axis=1)
        by_effect = ~np.isnan(level[:, 0]) & (least[0] > 0 and not self.gamma)
        by_errors = ~by_effect & (least[SIGMA_E:].min() > 0)
        out = np.zeros((len(columns), *self.shock.shape))
        for k in np.flatnonzero(by_effect | by_errors):
            u = level[k] if by_effect[k] else np.zeros(level.shape[1])
            out[k] = log_rate_sweeps.standardise(self.table, u, columns[k] * by_errors[k], out[k])
        return out.reshape(len(out), -1), by_effect | by_errors | ~columns.any(axis=(1, 2))
