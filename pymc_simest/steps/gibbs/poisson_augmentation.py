"""Gibbs sampling of count panels, with latent log rates."""

from collections.abc import Mapping

import numpy as np

from pymc_simest.adapter.linear import LinearMap
from pymc_simest.distributions.descriptions import LogRates
from pymc_simest.steps.gibbs.augmentation import Augmentation
from pymc_simest.steps.gibbs.log_rates import Rates
from pymc_simest.steps.gibbs.updates import Slice

_MOST_CONJUGATE = 50  # the draw costs their square for each cell


class PoissonAugmentation(Augmentation):
    """Gibbs sampling with latent log rates, for ``HeterogeneousPoisson``.

    It samples the posterior under the model's own priors and the exact likelihood; the
    ``simulator`` plays no part. Each sweep updates the log rates under their true conditional
    density, and then the parameters twice. First the log rates follow them, as far as each
    count allows. Then the log rates stay, and coefficients with normal priors are drawn exactly.

    Parameters
    ----------
    vars : list of variables, optional
        The default is every continuous variable behind the counts, hyperparameters included.
        Those that enter ``mu`` or the errors' parameters cannot be left to another step.
    sweeps : int, optional
        Sweeps for each stored draw. The default is 1.
    store_latents : bool
        Keep each draw's log rates in ``sample_stats``, as ``<name>_latent``.
    model, compile_kwargs, rng
        As for PyMC's steps. ``pm.sample`` replaces ``rng`` by its own.

    References
    ----------
    [Stern1999]_, sections 1.2 and 3.4. In the manual: :doc:`/samplers`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> y = rng.poisson(np.exp(rng.normal(2, 0.5, (50, 1))), (50, 4))
    >>> with pm.Model():
    ...     mean, sd = pm.Normal("mean", 0, 5), pm.HalfNormal("sd")
    ...     count = ps.HeterogeneousPoisson("y", mean, sigma_u=sd, observed=y)
    ...     step = ps.PoissonAugmentation()
    ...     trace = pm.sample(100, tune=50, chains=1, step=step, random_seed=0, progressbar=False)
    >>> print(trace.posterior["mean"].mean().values.round())
    2.0
    """

    name = "poisson_augmentation"
    kind = LogRates
    serves = "HeterogeneousPoisson"
    cells_per_draw, most_sweeps, cell_work = 1, 1, 0.3

    def _plan(self) -> None:
        in_mean, in_scales = self.complete.in_mean, self.complete.in_scales
        self._add_stat("latent_accept")
        self._add_block("all", [v for v in self.vars if v in in_mean or v in in_scales])
        self._add_block("scales", [v for v in in_scales if v not in in_mean], Slice)
        self._conjugate = 0 < len(self.normal.entries) <= _MOST_CONJUGATE
        self._note(self.normal.values if self._conjugate else [], "conjugate")

    def _load(self) -> None:
        super()._load()
        self._columns = []
        for design, count in zip(self._designs, self._outcomes, strict=True):
            if self._conjugate and isinstance(design, LinearMap):
                columns, seen = design.columns(self.normal.places), count >= 0
                level = (columns * seen).sum(axis=1) / np.maximum(seen.sum(axis=0), 1)
                steady = np.isclose(columns, level[:, None] * seen, rtol=1e-12, atol=0).all(
                    axis=(1, 2)
                )
                self._columns.append((columns, np.where(steady[:, None], level, np.nan)))

    def _new_latents(self, part: int) -> Rates:
        stated = self.parts[part]
        assert isinstance(stated, LogRates)
        return Rates(self._designs[part], self._outcomes[part], stated.gamma, stated.free)

    def _sweep(self, theta: np.ndarray) -> Mapping[str, float]:
        every = self.chain.latents
        moved = min(latents.draw(self.rng) for latents in every)
        [chance] = self._update("all", theta, Rates.given_white)
        for latents in every:
            latents.release(self.tune)
        if self._conjugate:
            self._draw_coefficients(theta)
        if all(latents.has_density for latents in every):
            self._update("scales", theta, Rates.given_errors)
        self._update("priors", theta)
        return {"accept": chance, "latent_accept": moved}

    def _draw_coefficients(self, theta: np.ndarray) -> None:
        chain, normal = self.chain, self.normal
        found = [
            x.response(*columns) for x, columns in zip(chain.latents, self._columns, strict=True)
        ]
        which = np.flatnonzero(np.all([movable for _, movable in found], axis=0))
        if not len(which):
            return
        pairs = [
            (x, response[which]) for x, (response, _) in zip(chain.latents, found, strict=True)
        ]
        information = np.sum([response @ response.T for _, response in pairs], axis=0)
        score = np.sum([response @ latents.shock.ravel() for latents, response in pairs], axis=0)
        change = normal.draw(theta, information, score, self.rng, which)
        chain.features[normal.places] = theta[normal.entries]
        for latents, response in pairs:
            latents.shock -= (change @ response).reshape(latents.shock.shape)
            latents.mean = latents.design.mean(chain.features)
