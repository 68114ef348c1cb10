"""Metropolis-Hastings on the parameters and the simulation draws together."""

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.stats.convergence import SamplerWarning, WarningType
from pytensor.tensor import TensorVariable

from pymc_simest.adapter import factors
from pymc_simest.annotations import Seed
from pymc_simest.distributions.structural.variable import StructuralRV
from pymc_simest.graph.draws import keyed, keys_in, sibling_keys
from pymc_simest.graph.simulations import is_nested, simulations, with_draws
from pymc_simest.kernels.uniforms import SEED
from pymc_simest.steps.metropolis import MetropolisHastings
from pymc_simest.steps.step import StartError

_WANTED_ACCEPTANCE = 0.3
_SETTLING, _MOST_TRIES = 8, 2000
_STUCK = 1000  # sweeps for which some draws have not changed


class KeyedDraws:
    """One variable's draws, as a ``rule`` that ends in a key for each unit and coordinate."""

    def __init__(
        self, rule: np.ndarray, n_units: int, width: int, renewed: float, rng: np.random.Generator
    ) -> None:
        self.rule = keyed(rule, rng.integers(2**63, size=(n_units, width)))
        self.shape, self.renewed, self.n_tuned = (n_units, width), renewed, 0
        self.age = np.zeros(self.shape, np.int64)

    def keys(self, rule: np.ndarray) -> np.ndarray:
        """Return a view of a rule's keys, with a row for each unit."""
        return keys_in(rule, self.shape)

    def propose(self, rng: np.random.Generator, renewed: float) -> np.ndarray:
        """Return a rule in which each key is new with probability ``renewed``."""
        rule = self.rule.copy()
        chosen = True if renewed == 1 else rng.random(self.shape) < renewed
        np.copyto(self.keys(rule), rng.integers(2**63, size=self.shape), where=chosen)
        return rule

    def take(self, rule: np.ndarray, units: np.ndarray) -> None:
        """Let the marked units have their keys from ``rule``."""
        changed = units[:, None] & (self.keys(rule) != self.keys(self.rule))
        np.copyto(self.keys(self.rule), self.keys(rule), where=changed)
        self.age = np.where(changed, 0, self.age + 1)

    def adapt(self, accepted: float) -> None:
        """Renew fewer keys at a time if too few proposals pass."""
        self.n_tuned += 1
        wanted = self.renewed * math.exp((accepted - _WANTED_ACCEPTANCE) * self.n_tuned**-0.6)
        self.renewed = min(max(wanted, 1 / self.shape[1]), 1.0)


class PseudoMarginal(MetropolisHastings):
    """Correlated pseudo-marginal Metropolis-Hastings: exact with any number of draws.

    The simulation draws are part of the chain. Each sweep proposes new ones for every unit, and
    each unit accepts or keeps its own by the ratio of its simulated probabilities. Then the
    parameters move with the draws held. Fewer draws slow the mixing, but leave no bias.

    Parameters
    ----------
    vars : list of variables, optional
        The default is every continuous variable behind the simulated likelihoods. Those that
        enter one directly cannot be left to another step.
    proposal : str or callable, optional
        As for :class:`MetropolisHastings`. The default is ``"autoregressive"``, or
        ``"random_walk"`` if the posterior has no mode.
    correlation : float, optional
        The share of a unit's coordinates whose draws a proposal keeps, from 0 to below 1. By
        default it is 0, and rises while tuning if under 30% of the proposals pass.
    df, sweeps, model, compile_kwargs, rng
        As for :class:`MetropolisHastings`.

    References
    ----------
    In the manual: :doc:`/samplers`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> price = rng.normal(size=(100, 3))
    >>> y = np.argmax(rng.normal(size=(100, 3)) - price, axis=1)
    >>> with pm.Model() as model:
    ...     choice = ps.MultinomialProbit("y", pm.Normal("slope") * price, np.eye(3), observed=y)
    ...     step = ps.PseudoMarginal()
    ...     trace = pm.sample(100, tune=50, chains=1, step=step, random_seed=0, progressbar=False)
    >>> print(trace.posterior["slope"].mean().values.round())
    -1.0
    """

    name = "pseudo_marginal"

    def __init__(
        self,
        vars: Sequence[TensorVariable] | None = None,
        *,
        proposal: str | Callable[..., Any] | None = None,
        correlation: float | None = None,
        df: float = 5.0,
        sweeps: int = 1,
        model: pm.Model | None = None,
        compile_kwargs: Mapping[str, object] | None = None,
        rng: Seed = None,
    ) -> None:
        if not (correlation is None or (isinstance(correlation, Real) and 0 <= correlation < 1)):
            raise ValueError(
                f"correlation must be from 0 to below 1, or None; got {correlation!r}."
            )
        self.correlation = correlation
        self._add_stat("draws_accept")
        self._add_stat("draws_age")
        self._add_stat("warning", dtype=SamplerWarning)
        options: dict[str, Any] = {"model": model, "compile_kwargs": compile_kwargs, "rng": rng}
        super().__init__(vars, proposal=proposal, df=df, sweeps=sweeps, **options)

    def _likelihoods(self) -> list[TensorVariable]:
        observed = factors.simulated_variables(self.flat.model)
        if others := [
            x.name for x, term in self.terms.items() if x not in observed and simulations(term)
        ]:
            raise self._refusal(
                f"the densities of {others} hold a simulation, but are not observed variables of "
                "pymc_simest's distributions without total_size, and so need not be unbiased. "
                "MetropolisHastings samples them on fixed draws"
            )
        if not observed:
            raise self._refusal("no observed variable is simulated. Use MetropolisHastings")
        for rv in observed:
            if not (simulator := rv.owner.op.simulator).unbiased:
                raise self._refusal(
                    f"{rv.name!r} uses {type(simulator).__name__}, which is biased. Use GHK"
                )
            if isinstance(rv.owner.op, StructuralRV):
                raise self._refusal(f"new draws of {rv.name!r} would need solving. Use ps.sample")
            if is_nested(simulations(self.terms[rv])) or factors.has_simulated_parameter(rv):
                raise self._refusal(f"a parameter of {rv.name!r} is itself simulated")
        self.observed = observed
        self._mark_exact([rv.name for rv in observed])
        return observed

    def _unit_terms(
        self, likelihoods: Sequence[TensorVariable]
    ) -> tuple[list[TensorVariable], list[TensorVariable]]:
        self._rules, inputs, units = [], [], []
        for rv, term in zip(likelihoods, self.flat.model.logp(likelihoods, sum=False), strict=True):
            nodes = simulations(term)
            arrays = [node.op.plan.arrays() for node in nodes]
            first = arrays[0][1]
            self._rules.append((first, max(len(points) for points, _ in arrays)))
            inputs.append(rule := pt.lvector(f"{rv.name}_draws"))
            draws = {nodes[0]: (arrays[0][0], rule)}
            for k, (node, (points, own)) in enumerate(zip(nodes[1:], arrays[1:], strict=True), 1):
                keys = sibling_keys(
                    rule[len(first) :], k
                )  # a unit's simulations are renewed together
                draws[node] = points, pt.concatenate([own, keys])[SEED].set(rule[SEED])
            units.append(with_draws(term, draws).ravel())
        self._count_units = self.flat.compile(
            [self.flat.theta],
            self.flat.in_theta([x.size for x in self.flat.model.logp(likelihoods, sum=False)]),
        )
        return inputs, units

    def _guiding_terms(self) -> list[TensorVariable]:
        # The exact posterior is the target, and the default simulators come closest to it.
        model = self.flat.model
        exact = {
            rv: factors.under_simulator(model, rv, rv.owner.op.default_simulator)
            for rv in self.observed
        }
        return list((factors.log_densities(model) | exact).values())

    def _enter(self, theta: np.ndarray, new_data: bool) -> None:
        chain = self.chain
        if new_data:
            sizes, renewed = self._count_units(theta), 1 - (self.correlation or 0)
            pairs = zip(self._rules, sizes, strict=True)
            chain.draws = [
                KeyedDraws(rule, int(n), width, renewed, self.rng) for (rule, width), n in pairs
            ]
            chain.terms = self._terms_at(theta)
            self._settle(theta)
        super()._enter(theta, new_data)

    def _settle(self, theta: np.ndarray) -> None:
        """Renew the draws a few times, and then until they give every unit some probability."""
        chain = self.chain
        for count in range(_MOST_TRIES):
            self._renew(theta, whole=True)
            if count >= _SETTLING and all(np.isfinite(x).all() for x in chain.terms[1:]):
                return
        self.chain = None
        for rv, logp in zip(self.observed, chain.terms[1:], strict=True):
            if not (possible := np.isfinite(logp)).all():
                raise StartError(
                    f"Unit {np.argmin(possible)} of {rv.name!r} has no simulated probability at "
                    "the start. Give pm.sample initvals, or raise the simulator's draws."
                )

    def _renew(self, theta: np.ndarray, whole: bool = False) -> list[float]:
        """Offer every unit new draws, and return the share that took them in each variable."""
        chain, shares = self.chain, []
        rules = [x.propose(self.rng, 1.0 if whole else x.renewed) for x in chain.draws]
        offers = self._evaluate(theta, *rules)[1:]
        for k, (draws, rule, new) in enumerate(zip(chain.draws, rules, offers, strict=True), 1):
            taken = new - chain.terms[k] > -self.rng.standard_exponential(len(new))
            draws.take(rule, taken)
            chain.terms[k] = np.where(taken, new, chain.terms[k])
            shares.append(float(taken.mean()))
        return shares

    def _sweep(self, theta: np.ndarray) -> Mapping[str, float]:
        shares = self._renew(theta)
        if self.tune and self.correlation is None:
            for draws, share in zip(self.chain.draws, shares, strict=True):
                draws.adapt(share)
        return {"draws_accept": min(shares), **super()._sweep(theta)}

    def _leave(self, theta: np.ndarray) -> dict[str, object]:
        ages, warning = [int(draws.age.max()) for draws in self.chain.draws], None
        if max(ages) >= _STUCK and not (self.tune or self.chain.warned):
            k, self.chain.warned = int(np.argmax(ages)), True
            message = (
                f"PseudoMarginal has kept some draws of {self.observed[k].name!r}, unit "
                f"{self.chain.draws[k].age.max(axis=1).argmax()}, for {ages[k]} sweeps, so the "
                "posterior may be wrong. Raise the simulator's draws, or use a better simulator."
            )
            warning = SamplerWarning(WarningType.BAD_ACCEPTANCE, message, "warn")
        return super()._leave(theta) | {"draws_age": max(ages), "warning": warning}
