"""Cheap sweeps for small probits whose priors are not conjugate.

A full sweep evaluates the model about ten times, and on small data that is nearly all its cost.
These evaluate it once or twice, and leave the rest to :mod:`~pymc_simest.kernels.langevin_sweeps`.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pymc_simest.adapter.linear import LinearMap
from pymc_simest.kernels import conjugate_draws, langevin_sweeps
from pymc_simest.steps.gibbs.latent_utilities import Utilities

Forward = Callable[[np.ndarray], Sequence[np.ndarray]]
"""Gives the log-prior, the features and the covariance."""
FULL_EVERY = 40
"""One in so many sweeps is a full one, which does not rely on the guide."""
_WANTED_ACCEPTANCE, _LONGEST_STRIDE, _USELESS_STRIDE = 0.6, 1.5, 0.08


class Langevin:
    """One chain's guide for some ``entries`` of theta, and how it is tuned.

    ``scaled`` are the entries that are the features, if a common factor on them keeps the outcomes.
    """

    def __init__(self, entries: np.ndarray) -> None:
        self.entries = entries
        self.scaled: np.ndarray | None = None
        self.guide: np.ndarray | None = None
        self.stride, self.n_sweeps, self.n_tuned, self.next_guide = 1.0, 0, 0, 0
        self.centre, self.widths = np.zeros(len(entries)), np.full(len(entries), 1e-3)
        self.log_prior: float | None = None
        """That at the chain's point, unless something else has moved it."""
        self._move = np.empty(len(entries))

    def is_due(self) -> bool:
        """Count a sweep, and say whether it is to be a cheap one."""
        self.n_sweeps += 1
        useful = self.guide is not None and self.stride > _USELESS_STRIDE
        return useful and self.n_sweeps % FULL_EVERY > 0

    def follow(self, forward: Forward, latents: Utilities, theta: np.ndarray, tune: bool) -> None:
        """Take note of a full sweep; while tuning, renew the guide at ever longer intervals."""
        self.log_prior = None
        if self.next_guide and not (tune and self.n_sweeps >= self.next_guide):
            return
        at = theta.copy()
        if self.n_tuned:
            at[self.entries] = self.centre
        for _ in range(3 if self.guide is None else 1):
            self._fit_guide(forward, latents, at)
        self.stride, self.next_guide = max(self.stride, 0.3), self.n_sweeps * 3 // 2 + FULL_EVERY

    def _fit_guide(self, forward: Forward, latents: Utilities, at: np.ndarray) -> None:
        """Take secants across about one standard deviation, which a kink does not mislead."""

        def outputs(move: np.ndarray | float) -> np.ndarray:
            moved = at.copy()
            moved[self.entries] += move
            return np.concatenate([np.ravel(x) for x in forward(moved)], dtype=float)

        assert isinstance(latents.design, LinearMap)
        middle, (d, n_units) = outputs(0.0), latents.mean.shape
        up, down = (np.array([outputs(x) for x in np.diag(k * self.widths)]) for k in (1, -1))
        secants = (up - down) / (2 * self.widths[:, None])
        curvature = np.maximum(2 * middle[0] - up[:, 0] - down[:, 0], 0) / self.widths**2
        precision = conjugate_draws.invert(middle[-d * d :].reshape(d, d))[0]
        in_mean, in_cov = secants[:, 1 : -d * d], precision @ secants[:, -d * d :].reshape(-1, d, d)
        information = in_mean @ latents.design.information(precision) @ in_mean.T
        information += n_units / 2 * np.einsum("aij,bji->ab", in_cov, in_cov) + np.diag(curvature)
        cov, log_det = conjugate_draws.invert((information + information.T) / 2)
        if not (math.isfinite(log_det) and np.isfinite(secants).all()):
            self.widths = self.widths / 4  # a secant may have left the support
            return
        self.widths = np.sqrt(np.diag(cov))
        prior = at[self.entries], secants[:, 0], curvature
        self.guide = np.column_stack([secants[:, 1:], *prior, np.linalg.cholesky(cov)])

    def sweep(
        self,
        forward: Forward,
        latents: Utilities,
        theta: np.ndarray,
        rng: np.random.Generator,
        tune: bool,
    ) -> float:
        """Draw the latent variables, move ``theta`` in place, and return the chance that it did."""
        assert isinstance(latents.design, LinearMap)
        if self.log_prior is None:
            self.log_prior = float(forward(theta)[0])
        trial, key = theta.copy(), rng.bit_generator.random_raw() >> 1
        state = latents.residual, latents.mean
        rule = latents.design.rows, self.guide, trial, self.entries, self.stride, key, self._move
        part, squares = langevin_sweeps.propose(*state, latents.side, latents.precision, *rule)
        prior, features, cov = forward(trial)
        log_prior, cov = float(prior), np.ascontiguousarray(cov)
        chance, new_squares = langevin_sweeps.decide(
            *state,
            latents.features,
            latents.precision,
            *rule,
            features,
            cov,
            part + log_prior - self.log_prior,
        )
        latents.forget()
        if new_squares:
            theta[:], self.log_prior, squares = trial, log_prior, new_squares
        if self.scaled is not None:
            factor = math.sqrt(rng.chisquare(len(self.scaled) + latents.mean.size) / squares)
            trial[:] = theta
            trial[self.scaled] = features = latents.features * factor
            log_prior = float(forward(trial)[0])
            if log_prior - self.log_prior > -rng.standard_exponential():
                theta[:], latents.features[:], self.log_prior = trial, features, log_prior
                latents.stretch(latents.features, factor)
        if tune:
            self.n_tuned += 1
            self.centre += (theta[self.entries] - self.centre) * (3 / (self.n_tuned + 2))
            change = (chance - _WANTED_ACCEPTANCE) * (self.n_tuned + 20) ** -0.5
            self.stride = min(self.stride * math.exp(change), _LONGEST_STRIDE)
        return chance
