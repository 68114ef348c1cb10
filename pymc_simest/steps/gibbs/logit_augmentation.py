"""Hierarchical Bayes for the mixed logit, with each person's coefficients as latent data."""

from collections.abc import Mapping
from typing import cast

import numpy as np

from pymc_simest.adapter.factors import behind
from pymc_simest.distributions.descriptions import PersonCoefficients
from pymc_simest.steps.gibbs.augmentation import Augmentation
from pymc_simest.steps.gibbs.person_coefficients import Rivals, Tastes
from pymc_simest.steps.gibbs.updates import Overrelaxed


class LogitAugmentation(Augmentation):
    """Metropolis within Gibbs on each person's coefficients, for ``MixedLogit``.

    It samples the posterior under the model's own priors and the exact likelihood; the
    ``simulator`` plays no part. Each sweep gives every person a Hamiltonian update, and then moves
    the parameters twice: first with the coefficients following them, and then with the coefficients
    held. That interweaving lets both small and large sds mix.

    It serves fixed, normal, log-normal and censored coefficients, correlations, traits in the
    means, and rankings whose ties are all for the last place.

    Parameters
    ----------
    vars : list of variables, optional
        The default is every continuous variable behind the choices, hyperparameters included.
    sweeps : int, optional
        Sweeps for each stored draw. The default is 1.
    store_latents : bool
        Keep each draw's (N, K) coefficients in ``sample_stats``, as ``<name>_latent``.
    model, compile_kwargs, rng
        As for PyMC's steps. ``pm.sample`` replaces ``rng`` by its own.

    References
    ----------
    In the manual: :doc:`/samplers`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(50, 8, 3, 1))  # people, tasks, alternatives, terms
    >>> utility = rng.normal(1, 0.5, (50, 1, 1)) * x[..., 0] + rng.gumbel(size=(50, 8, 3))
    >>> with pm.Model():
    ...     mean, sd = pm.Normal("mean", shape=1), pm.HalfNormal("sd", shape=1)
    ...     choice = ps.MixedLogit("y", x, mean, sd, observed=utility.argmax(axis=-1))
    ...     step = ps.LogitAugmentation()
    ...     trace = pm.sample(100, tune=50, chains=1, step=step, random_seed=0, progressbar=False)
    >>> print(trace.posterior["mean"].mean().values.round())
    1.0
    """

    name = "logit_augmentation"
    kind = PersonCoefficients
    serves = "MixedLogit"
    cells_per_draw, most_sweeps, cell_work = 1, 1, 0.004

    @property
    def _stated(self) -> list[PersonCoefficients]:
        return cast(list[PersonCoefficients], self.parts)

    def _plan(self) -> None:
        direct = [
            v for v in self.vars if v in self.complete.in_mean or v in self.complete.in_scales
        ]
        utilities = [x.utilities.copy() for x in self._stated if x.utilities is not None]
        fixed = behind(self.flat.model.replace_rvs_by_values(utilities), direct)
        self._add_stat("latent_accept")
        self._add_block("all", direct)
        self._add_block("population", [v for v in direct if v not in fixed], Overrelaxed)

    def _load(self) -> None:
        super()._load()
        self._rivals = [Rivals(*x) for x in zip(self._stated, self._outcomes, strict=True)]

    def _latent_shapes(self) -> list[tuple[int, ...]]:
        return [
            (y.shape[1], len(x.kinds)) for x, y in zip(self._stated, self._outcomes, strict=True)
        ]

    def latent_dims(self) -> dict[str, tuple[str, ...]]:
        model, found = self.flat.model, dict[str, tuple[str, ...]]()
        for name in self.observed:
            dims, rv = model.named_vars_to_dims, model[name]
            like = rv.owner.op.labelled_like("coefficient", self.flat.given[rv])
            if name in dims and like.name in dims:
                found[f"{name}_latent"] = dims[name][0], dims[like.name][-1]
        return found

    def _new_latents(self, part: int) -> Tastes:
        return Tastes(self._designs[part], self._rivals[part])

    def _sweep(self, theta: np.ndarray) -> Mapping[str, float]:
        every = self.chain.latents
        moved = min(latents.draw(self.rng, self.tune) for latents in every)
        chances = self._update("all", theta, Tastes.given_white)
        if all(latents.sd.min() > 1e-150 for latents in every):
            chances += self._update("population", theta, Tastes.given_coefficients)
        self._update("priors", theta)
        return {"accept": min(chances, default=1.0), "latent_accept": moved}
