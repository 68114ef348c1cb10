"""Gibbs sampling of probits, after McCulloch and Rossi."""

import math
from collections.abc import Mapping

import numpy as np

from pymc_simest.adapter.linear import LinearMap
from pymc_simest.distributions.descriptions import TruncatedNormals
from pymc_simest.kernels import conjugate_draws
from pymc_simest.steps.gibbs.augmentation import Augmentation
from pymc_simest.steps.gibbs.conjugate import WishartPrior
from pymc_simest.steps.gibbs.latent_utilities import Utilities


class McCullochRossi(Augmentation):
    """Gibbs sampling with latent utilities, for multinomial and binary multivariate probits.

    It samples the posterior under the model's own priors and the exact likelihood; the
    ``simulator`` plays no part. Coefficients that enter linearly under normal priors, and the
    full ``ProbitCovariance``, are drawn exactly. Anything else gets slice or Hamiltonian
    Metropolis updates; ``updates`` says which. Successive sweeps are strongly correlated.

    Parameters
    ----------
    vars : list of variables, optional
        The default is every continuous variable behind the probits, hyperparameters included.
        Those that enter a mean or a covariance cannot be left to another step.
    sweeps : int, optional
        Sweeps for each stored draw. The default is 1, and up to 20 on small data.
    store_latents : bool
        Keep each draw's latent variables in ``sample_stats``, as ``<name>_latent``.
    model, compile_kwargs, rng
        As for PyMC's steps. ``pm.sample`` replaces ``rng`` by its own.
    """

    name = "mcculloch_rossi"
    kind = TruncatedNormals
    serves = "MultinomialProbit or binary MultivariateProbit"
    cells_per_draw, most_sweeps, cell_work = 15_000, 20, 0.015

    def _plan(self) -> None:
        complete, covariances = self.complete, [part.scales for part in self.parts]
        self._wisharts = [
            WishartPrior.find(complete, covariances, k) for k in range(len(self.parts))
        ]
        exact = [*self.normal.values, *(prior.value for prior in self._wisharts if prior)]
        self._note(exact, "conjugate")
        in_mean = [v for v in complete.in_mean if v not in exact]
        in_cov = [v for v in complete.in_scales if v not in exact]
        self._add_block("mean", [v for v in in_mean if v not in in_cov])
        self._add_block("cov", [v for v in in_cov if v not in in_mean])
        self._add_block("both", [v for v in in_cov if v in in_mean])
        self._bare = self.flat.entries(complete.bare)

    def _load(self) -> None:
        super()._load()
        # A common factor on utilities and coefficients keeps every choice, if nothing else adds
        # to the means.
        self._scalable = not (self.complete.derived or "both" in self._blocks) and all(
            isinstance(x, LinearMap) and not x.offset.any() for x in self._designs
        )

    def _new_latents(self, part: int) -> Utilities:
        return Utilities(self._designs[part], self._outcomes[part])

    def _sweep(self, theta: np.ndarray) -> Mapping[str, float]:
        chain = self.chain
        for latents in chain.latents:
            latents.draw(self.rng)
        if self.normal.values:
            self._draw_coefficients(theta)
        chances = self._update("mean", theta, Utilities.given_cov)
        for prior, latents in zip(self._wisharts, chain.latents, strict=True):
            if prior:
                self._draw_covariance(theta, prior, latents)
        chances += self._update("cov", theta, Utilities.given_mean)
        chances += self._update("both", theta, Utilities.given_neither)
        if self._scalable:
            self._rescale(theta)
        self._update("priors", theta)
        return {"accept": min(chances, default=1.0)}

    def _stretch(self, theta: np.ndarray, factor: float, log_ratio: float) -> bool:
        """Multiply utilities and coefficients by ``factor``, if the prior's ratio lets it pass."""
        if "mean" in self._blocks:
            trial = theta.copy()
            trial[self._bare] *= factor
            log_ratio += self.complete.forward(trial)[0] - self.complete.forward(theta)[0]
        elif self.normal.values:
            log_ratio += self.normal.log_ratio(theta, factor)
        if not log_ratio > -self.rng.standard_exponential():
            return False
        theta[self._bare] = self.chain.features = self.chain.features * factor
        for latents in self.chain.latents:
            latents.stretch(self.chain.features, factor)
        return True

    def _rescale(self, theta: np.ndarray) -> None:
        """Propose a factor from its density under a flat prior, with the covariance as it is."""
        chain = self.chain
        degrees = len(self._bare) + sum(latents.mean.size for latents in chain.latents)
        squares = sum(np.vdot(latents.precision, latents.scatter()) for latents in chain.latents)
        self._stretch(theta, math.sqrt(self.rng.chisquare(degrees) / squares), 0.0)

    def _draw_coefficients(self, theta: np.ndarray) -> None:
        chain, normal = self.chain, self.normal
        information, score = chain.latents[0].regression()
        for latents in chain.latents[1:]:
            more = latents.regression()
            information, score = information + more[0], score + more[1]
        normal.draw(theta, information, score, self.rng)
        chain.features = chain.features.copy()
        chain.features[normal.places] = theta[normal.entries]
        for latents in chain.latents:
            latents.move_to(chain.features, None)

    def _draw_covariance(self, theta: np.ndarray, prior: WishartPrior, latents: Utilities) -> None:
        """Draw the matrix; where the scale may move, divide everything by its new first sd."""
        chol = prior.draw(latents.precision, latents.scatter(), latents.mean.shape[1], self.rng)
        if not (sd := float(chol[0, 0])):
            raise ValueError(
                f"The covariance behind {self._names([prior.value])} has become singular to "
                "rounding. Give pm.sample initvals, or the coefficients tighter priors."
            )
        whole = self._scalable and len(self.parts) == 1
        whole = whole and self._stretch(theta, 1 / sd, -len(self._bare) * math.log(sd))
        theta[prior.entries], cov = conjugate_draws.normalised(chol, whole)
        latents.move_to(None, cov)
