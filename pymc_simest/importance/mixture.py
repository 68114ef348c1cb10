"""The importance function: a mixture of Student-t densities, fitted to weighted draws."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, special

_EM_STEPS = 12
_MARGIN = 1.15  # a fitted scale matrix is widened: too narrow costs far more than too wide
_LEAST_SHARE = 0.02


def effective_size(log_weights: np.ndarray) -> float:
    """Return the weights' squared sum over their sum of squares."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def _tempered(log_weights: np.ndarray, wanted: float) -> np.ndarray:
    """Return normalised weights, flattened if need be until they are worth ``wanted`` draws."""
    wanted, power = min(wanted, len(log_weights) / 2), 1.0
    if effective_size(log_weights) < wanted:
        power = optimize.brentq(lambda x: effective_size(x * log_weights) - wanted, 0, 1)
    return special.softmax(power * log_weights)


@dataclass(frozen=True)
class Mixture:
    """``roots`` are the Cholesky factors of the components' scale matrices."""

    shares: np.ndarray
    centres: np.ndarray
    roots: np.ndarray
    df: float

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Return (size, parameters) independent draws."""
        component = rng.choice(len(self.shares), size, p=self.shares)
        noise = rng.standard_normal((size, self.centres.shape[1]))
        noise /= np.sqrt(rng.chisquare(self.df, (size, 1)) / self.df).clip(1e-100)
        for k, (centre, root) in enumerate(zip(self.centres, self.roots, strict=True)):
            noise[component == k] = centre + noise[component == k] @ root.T
        return noise

    def _parts(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return (components, draws) log shares times densities, and squared distances."""
        df, size = self.df, x.shape[1]
        distances = np.array(
            [
                np.sum(linalg.solve_triangular(root, (x - centre).T, lower=True) ** 2, axis=0)
                for centre, root in zip(self.centres, self.roots, strict=True)
            ]
        )
        constant = (
            special.gammaln((df + size) / 2)
            - special.gammaln(df / 2)
            - size / 2 * np.log(df * np.pi)
        )
        heights = np.log(self.shares) - np.log(np.diagonal(self.roots, 0, 1, 2)).sum(axis=1)
        return (constant + heights)[:, None] - (df + size) / 2 * np.log1p(distances / df), distances

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Return the log-density of each row."""
        return special.logsumexp(self._parts(x)[0], axis=0)

    def widened(self, factor: float) -> "Mixture":
        """Return this mixture with every scale multiplied."""
        return Mixture(self.shares, self.centres, factor * self.roots, self.df)

    def grown(self, x: np.ndarray, log_weights: np.ndarray) -> "Mixture":
        """Add a component where the weights are largest, and so the draws too few."""
        top = np.argsort(log_weights)[-max(len(x) // 20, 1) :]
        own = self._parts(x[top[-1:]])[0].argmax()
        single = Mixture(np.ones(1), x[top[-1:]], self.roots[own : own + 1], self.df)
        new = single.fitted(x[top], log_weights[top])
        centres, roots = np.r_[self.centres, new.centres], np.r_[self.roots, new.roots]
        return Mixture(np.r_[0.8 * self.shares, 0.2], centres, roots, self.df)

    def fitted(self, x: np.ndarray, log_weights: np.ndarray) -> "Mixture":
        """Take EM steps towards the posterior that these draws stand for."""
        size, now = x.shape[1], self
        weights = _tempered(log_weights, 10 * size * len(self.shares))
        # The old fit counts for a few draws, which keeps each scale matrix regular.
        prior, old = (size + 2) * (weights @ weights), self.roots @ self.roots.mT / _MARGIN
        for _ in range(_EM_STEPS):
            logs, distances = now._parts(x)
            own = weights * special.softmax(logs, axis=0)
            pulls, mass = own * (self.df + size) / (self.df + distances), own.sum(axis=1)
            centres = (pulls @ x + 1e-12 * self.centres) / (pulls.sum(axis=1) + 1e-12)[:, None]
            scatter = np.array(
                [(w * (x - c).T) @ (x - c) for w, c in zip(pulls, centres, strict=True)]
            )
            scales = (scatter + prior * old) / (mass + prior)[:, None, None]
            shares = mass.clip(_LEAST_SHARE)
            now = Mixture(shares / shares.sum(), centres, cholesky(scales), self.df)
        return now.widened(np.sqrt(_MARGIN))


def cholesky(matrices: np.ndarray) -> np.ndarray:
    """Factor covariances whose entries may have any scales, and which rounding may spoil."""
    return np.linalg.cholesky(matrices * (1 + 1e-12 * np.eye(matrices.shape[-1])))
