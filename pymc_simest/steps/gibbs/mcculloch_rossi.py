"""Gibbs sampling of probits, after McCulloch and Rossi."""

import math
from collections.abc import Mapping, Sequence
from operator import methodcaller

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_simest.adapter.factors import behind
from pymc_simest.adapter.linear import LinearMap
from pymc_simest.distributions.descriptions import (
    OrderedNormals,
    RankedNormals,
    SystemNormals,
    TruncatedNormals,
)
from pymc_simest.kernels import conjugate_draws, conjugate_sweeps
from pymc_simest.steps.gibbs.augmentation import Augmentation
from pymc_simest.steps.gibbs.conjugate import WishartPrior
from pymc_simest.steps.gibbs.langevin import FULL_EVERY, Langevin
from pymc_simest.steps.gibbs.latent_categories import OrderedLatents, SystemLatents
from pymc_simest.steps.gibbs.latent_utilities import RankedUtilities, Utilities

_MOST_GUIDED, _MOST_CHEAP_CELLS = 40, 10_000
_OVERRELAXATION, _PLAIN_FIRST, _PLAIN_EVERY = -0.8, 30, 11
_CONJUGATE_WORK = 20.0
_NO_WISHART = np.zeros((0, 0)), np.zeros(0)
_LATENTS: dict[type, type[Utilities]] = {
    TruncatedNormals: Utilities,
    OrderedNormals: OrderedLatents,
    RankedNormals: RankedUtilities,
    SystemNormals: SystemLatents,
}


class McCullochRossi(Augmentation):
    """Gibbs sampling with latent utilities, for the probits and for systems of outcomes.

    It samples the posterior under the model's own priors and the exact likelihood; the
    ``simulator`` plays no part. Coefficients that enter linearly under normal priors, and the
    full ``ProbitCovariance``, have conjugate updates. Anything else gets slice or Hamiltonian
    Metropolis updates; ``updates`` says which. Successive sweeps are strongly correlated.

    Parameters
    ----------
    vars : list of variables, optional
        The default is every continuous variable behind the probits, hyperparameters included.
        Those that enter a mean or a covariance cannot be left to another step.
    sweeps : int, optional
        Sweeps for each stored draw. The default is 1, and on small data up to 20, or 10 if any
        prior is not conjugate.
    store_latents : bool
        Keep each draw's latent variables in ``sample_stats``, as ``<name>_latent``.
    model, compile_kwargs, rng
        As for PyMC's steps. ``pm.sample`` replaces ``rng`` by its own.

    References
    ----------
    [Stern1999]_, section 3.4. In the manual: :doc:`/samplers`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> price = rng.normal(size=(100, 3))
    >>> y = np.argmax(rng.normal(size=(100, 3)) - price, axis=1)
    >>> with pm.Model() as model:
    ...     choice = ps.MultinomialProbit("y", pm.Normal("slope") * price, np.eye(3), observed=y)
    ...     step = ps.McCullochRossi()
    ...     trace = pm.sample(100, tune=50, chains=1, step=step, random_seed=0, progressbar=False)
    >>> print(trace.posterior["slope"].mean().values.round())
    -1.0
    >>> step.updates
    {'slope': 'conjugate'}
    """

    name = "mcculloch_rossi"
    kind = TruncatedNormals
    serves = (
        "MultinomialProbit, MultiperiodProbit, MultivariateProbit, RankedProbit or NormalSystem"
    )
    cells_per_draw, most_sweeps, cell_work = 15_000, 20, 0.015

    def _plan(self) -> None:
        complete, covariances = self.complete, [part.scales for part in self.parts]
        self._wisharts = [
            WishartPrior.find(complete, covariances, k) for k in range(len(self.parts))
        ]
        exact = [*self.normal.values, *(prior.value for prior in self._wisharts if prior)]
        self._note(exact, "conjugate")
        ordered = [part for part in self.parts if isinstance(part, OrderedNormals)]
        cuts = self._behind([part.cutpoints for part in ordered])
        in_cov = self._behind(
            [x.cov if isinstance(x, OrderedNormals) else x.scales for x in self.parts]
        )
        in_cov = [v for v in in_cov if v not in exact]
        # Cutpoints are tied to the coefficients, so all those move with them.
        in_mean = [v for v in complete.in_mean if cuts or v not in exact]
        in_mean += [v for v in cuts if v not in in_mean]
        self._is_ordinal = bool(ordered)
        self._add_block("mean", [v for v in in_mean if v not in in_cov])
        self._add_block("cov", [v for v in in_cov if v not in in_mean])
        self._add_block("both", [v for v in in_cov if v in in_mean])
        wisharts = [prior.entries for prior in self._wisharts if prior]
        direct = self.flat.entries([*complete.in_mean, *complete.in_scales])
        self._guided = np.setdiff1d(direct, wisharts[0] if wisharts else [])
        self._bare = self.flat.entries(complete.bare)

    def _behind(self, graphs: Sequence[TensorVariable]) -> list[TensorVariable]:
        valued = self.flat.model.replace_rvs_by_values([x.copy() for x in graphs]) if graphs else []
        return behind(valued, self.vars)

    def _load(self) -> None:
        super()._load()
        # A common factor on utilities and coefficients keeps every choice, if nothing else adds
        # to the means.
        self._scalable = not (
            self.complete.derived or "both" in self._blocks or self._is_ordinal
        ) and all(isinstance(x, LinearMap) and not x.offset.any() for x in self._designs)
        self._all_conjugate = (
            len(self.parts) == 1
            and not self._blocks
            and len(self.normal.entries) == self._designs[0].size > 0
            and isinstance(self._designs[0], LinearMap)
        )

    def _new_latents(self, part: int) -> Utilities:
        kind = next(_LATENTS[x] for x in type(self.parts[part]).__mro__ if x in _LATENTS)
        return kind(self._designs[part], self._outcomes[part])

    def _latent_shapes(self) -> list[tuple[int, ...]]:
        blocks = (3 if isinstance(x, SystemNormals) else 1 for x in self.parts)
        return [(y.shape[1], len(y) // n) for y, n in zip(self._outcomes, blocks, strict=True)]

    @property
    def _has_cheap_sweeps(self) -> bool:
        """Whether full sweeps would spend their time in Python, and one block can hold all."""
        return (
            bool(self._blocks)
            and "priors" not in self._blocks
            and len(self.parts) == 1
            and self.complete.linear
            and not isinstance(self.parts[0], OrderedNormals | RankedNormals)
            and len(self._guided) <= _MOST_GUIDED
            and self._outcomes[0].size <= _MOST_CHEAP_CELLS
        )

    def sweep_work(self) -> float:
        if self._all_conjugate:
            return _CONJUGATE_WORK + self.cell_work * self._outcomes[0].size
        if not self._has_cheap_sweeps:
            return super().sweep_work() * (2 if self._is_ordinal else 1)
        own = 100 if self._wisharts[0] else 30
        return super().sweep_work() / FULL_EVERY + own + 2 * self.cell_work * self._outcomes[0].size

    def _enter(self, theta: np.ndarray, new_data: bool) -> None:
        super()._enter(theta, new_data)
        chain = self.chain
        if not self._has_cheap_sweeps:
            chain.langevin = None
            return
        chain.langevin = chain.langevin or Langevin(self._guided)
        chain.langevin.scaled = self._bare if self._scalable else None
        chain.langevin.log_prior = None

    def _sweep(self, theta: np.ndarray) -> Mapping[str, float]:
        langevin, latents = self.chain.langevin, self.chain.latents[0]
        self.chain.n_sweeps += 1
        if self._all_conjugate:
            self._conjugate_sweep(theta)
            return {"accept": 1.0}
        if langevin and langevin.is_due():
            chance = langevin.sweep(self.complete.forward, latents, theta, self.rng, self.tune)
            if prior := self._wisharts[0]:
                self._draw_covariance(theta, prior, latents)
                langevin.log_prior = None
            return {"accept": chance}
        chance = self._full_sweep(theta)
        if langevin:
            langevin.follow(self.complete.forward, latents, theta, self.tune)
        return {"accept": chance}

    @property
    def _keep(self) -> float:
        """The share of its distance from its conditional mean that a conjugate variable keeps.

        Latent data hold the parameters back, and a move to the far side of the mean carries them
        nearly twice as far as a new draw. Plain draws serve near a start, which may be far out.
        """
        count = self.chain.n_sweeps
        return _OVERRELAXATION if count > _PLAIN_FIRST and count % _PLAIN_EVERY else 0.0

    def _conjugate_sweep(self, theta: np.ndarray) -> None:
        """Do as :meth:`_full_sweep`, with one kernel for all the parameters."""
        [latents], [wishart], rng = self.chain.latents, self._wisharts, self.rng
        design, (d, n_units), features = latents.design, latents.mean.shape, theta[self._bare]
        latents.draw(rng)
        squares = wishart.squares(n_units, rng) if wishart else (0.0, 0.0)
        for_scale = rng.chisquare(len(features) + d * n_units) if self._scalable else 0.0
        outcome, packed, latents.precision = conjugate_sweeps.move(
            (*design.rows, design.products, design.offset),
            self.normal.at(theta),
            wishart.posterior(n_units) if wishart else _NO_WISHART,
            features,
            latents.precision,
            latents.mean,
            latents.residual,
            self._keep,
            (*squares, for_scale),
            rng.standard_normal(d * d + len(features)),
            rng.standard_exponential(d + 1),
        )
        if outcome == conjugate_sweeps.IMPROPER:
            raise self.normal.improper()
        theta[self._bare] = self.chain.features = latents.features = features
        if wishart:
            if outcome == conjugate_sweeps.SINGULAR:
                raise wishart.singular()
            theta[wishart.entries] = packed

    def _full_sweep(self, theta: np.ndarray) -> float:
        chain = self.chain
        for latents in chain.latents:
            latents.draw(self.rng)
        if self.normal.values:
            self._draw_coefficients(theta)
        chances = self._update("mean", theta, methodcaller("given_cov"))
        for prior, latents in zip(self._wisharts, chain.latents, strict=True):
            if prior:
                self._draw_covariance(theta, prior, latents)
        chances += self._update("cov", theta, methodcaller("given_mean"))
        chances += self._update("both", theta, methodcaller("given_neither"))
        if self._scalable:
            self._rescale(theta)
        self._update("priors", theta)
        return min(chances, default=1.0)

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
        n_units = latents.mean.shape[1]
        chol = prior.draw(latents.precision, latents.scatter(), n_units, self._keep, self.rng)
        sd = float(chol[0, 0])
        whole = self._scalable and len(self.parts) == 1
        whole = whole and self._stretch(theta, 1 / sd, -len(self._bare) * math.log(sd))
        theta[prior.entries], cov = conjugate_draws.normalised(chol, whole)
        latents.move_to(None, cov)
