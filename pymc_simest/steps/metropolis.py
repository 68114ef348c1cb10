"""Metropolis-Hastings on one block of variables (Stern 1999, eq. 3.24)."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.tensor import TensorVariable

from pymc_simest.adapter.factors import log_terms
from pymc_simest.adapter.mode import find_mode
from pymc_simest.annotations import Seed
from pymc_simest.errors import FitError
from pymc_simest.simulators.toolbox import require_count
from pymc_simest.steps import proposals
from pymc_simest.steps.gibbs.updates import Metric
from pymc_simest.steps.step import StartError, Step, acceptance

_PROPOSALS = ("random_walk", "independence", "autoregressive")
_FIRST_JUMPS = 10  # tuning steps that draw around the mode, which a walk would be slow to reach


@dataclass
class MetropolisChain:
    """A chain's tuned proposal, and its density as a list whose sums add up to the total."""

    proposal: Any = None
    n_tuned: int = 0
    theta: Any = None
    terms: list[np.ndarray] = field(default_factory=list)
    draws: list[Any] = field(default_factory=list)
    warned: bool = False


def total(terms: Sequence[np.ndarray]) -> float:
    """Add up a log-density; anything that is not finite counts as no density."""
    value = sum(float(x.sum()) for x in terms)
    return value if math.isfinite(value) else -math.inf


class MetropolisHastings(Step):
    r"""Metropolis-Hastings that moves all of ``vars`` at once; give one step for each block.

    It serves any model, and samples the density as stated: a simulated likelihood keeps its fixed
    draws. :class:`PseudoMarginal` renews them.

    A proposal :math:`\theta'` with the density q is accepted with the probability

    .. math::

        \min\Big(1, \frac{p(\theta' \mid y) \, q(\theta \mid \theta')}
        {p(\theta \mid y) \, q(\theta' \mid \theta)}\Big)

    Parameters
    ----------
    vars : list of variables, optional
        The block. The default is every continuous variable, or all for a function as proposal.
    proposal : str or callable
        ``"random_walk"``: normal steps, shaped by the Hessian at the mode if there is one, and
        adapted while tuning.
        ``"independence"``: Student's t at the mode, scaled by the Hessian.
        ``"autoregressive"``: that t, adapted, and keeping part of the old value.
        A function ``proposal(current, rng)`` gets the block's values by name, on their natural
        scale. It returns such a dict, and log q(current | new) - log q(new | current).
    df : float
        The degrees of freedom of Student's t.
    sweeps : int
        Proposals for each stored draw.
    blocked : bool
        False makes one step for each variable.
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
    ...     step = ps.MetropolisHastings(proposal="independence")
    ...     trace = pm.sample(100, tune=50, chains=1, step=step, random_seed=0, progressbar=False)
    >>> print(trace.posterior["slope"].mean().values.round())
    -1.0
    """

    name = "metropolis_hastings"
    proposal: str | Callable[..., Any]
    df: float
    _block: np.ndarray
    _evaluate: Callable[..., list[np.ndarray]]
    _guide: proposals.Approximation | None
    _own_proposal: proposals.OwnProposal | None

    def __init__(
        self,
        vars: Sequence[TensorVariable] | None = None,
        *,
        proposal: str | Callable[..., Any] | None = "random_walk",
        df: float = 5.0,
        sweeps: int = 1,
        blocked: bool = True,
        model: pm.Model | None = None,
        compile_kwargs: Mapping[str, object] | None = None,
        rng: Seed = None,
    ) -> None:
        if not (proposal is None or callable(proposal) or proposal in _PROPOSALS):
            raise ValueError(
                f"proposal must be a function or one of {list(_PROPOSALS)}; got {proposal!r}."
            )
        if not isinstance(df, Real) or not 0 < df < np.inf:
            raise ValueError(f"df must be a positive number; got {df!r}.")
        require_count("sweeps", sweeps, 1)
        super().__init__(model, compile_kwargs, rng)
        self.df, self.sweeps, self._own_proposal, self._guide = float(df), sweeps, None, None
        likelihoods = self._likelihoods()
        self._own(vars, likelihoods, discrete=callable(proposal))
        self._block = self.flat.entries(self.vars)
        if callable(proposal):
            self._own_proposal = proposals.OwnProposal(proposal, self.flat, self.vars)
            rvs = self._own_proposal.rvs
            self.terms |= zip(rvs, log_terms(self.flat.model, rvs, jacobian=False), strict=True)
        others = [x.sum() for factor, x in self.terms.items() if factor not in likelihoods]
        inputs, units = self._unit_terms(likelihoods)
        outputs = self.flat.in_theta([sum(others, pt.zeros((), "float64")), *units])
        self._evaluate = self.flat.compile_for_sampling([self.flat.theta, *inputs], outputs)
        if not callable(proposal):
            found = self._find_guide()
            self._guide = None if isinstance(found, str) else found
            if isinstance(found, str) and proposal not in (None, "random_walk"):
                raise self._refusal(
                    f"proposal={proposal!r} needs a mode, but {found}. Use 'random_walk'"
                )
        self.proposal = proposal or ("autoregressive" if self._guide else "random_walk")
        if not callable(proposal):  # a user's function may count its calls
            self._rehearse()

    def _likelihoods(self) -> list[TensorVariable]:
        """Return the observed variables whose draws belong to the chain."""
        return []

    def _unit_terms(
        self, likelihoods: Sequence[TensorVariable]
    ) -> tuple[list[TensorVariable], list[TensorVariable]]:
        """Return inputs for their draws, and their log-probabilities by unit."""
        return [], []

    def _guiding_terms(self) -> list[TensorVariable] | None:
        """Return the log-density whose mode guides the proposals, if it is not the model's."""
        return None

    def _find_guide(self) -> proposals.Approximation | str:
        try:
            with np.errstate(all="ignore"):
                found = find_mode(self.flat.model, None, False, self._guiding_terms())
        except (FitError, NotImplementedError, NullTypeGradError, ValueError):
            return "the density has no gradient, or is not finite at the start"
        if isinstance(found, str):
            return found
        objective, mode = found
        assert mode.curvature is not None
        metric = Metric(root := mode.curvature.root)
        probe = partial(
            metric.probe, lambda x, _: objective(x, mode.anchor), mode.theta, self.rng, 1.0
        )
        with np.errstate(all="ignore"):
            if not probe():  # as at a kink, where the Hessian is arbitrarily large
                for _ in range(8):
                    probe()
                root = metric.root
        return proposals.Approximation(mode.theta, root, self._block)

    def _load(self) -> None:
        self._stale = self._loaded is not None

    def _new_chain(self) -> MetropolisChain:
        if self._stale and self._guide:
            self._stale = False
            if not isinstance(found := self._find_guide(), str):
                self._guide = found
            elif self.proposal == "independence":  # the others can adapt from the old mode
                raise self._refusal(f"under its new data, {found}. Use 'random_walk'")
        return MetropolisChain()

    def _terms_at(self, theta: np.ndarray) -> list[np.ndarray]:
        return self._evaluate(theta, *(x.rule for x in self.chain.draws))

    def _enter(self, theta: np.ndarray, new_data: bool) -> None:
        chain = self.chain
        if new_data or not np.array_equal(theta, chain.theta):
            chain.terms = self._terms_at(theta)
        if chain.proposal is not None or self._own_proposal:
            return
        if self._guide and self.proposal != "random_walk":
            chain.proposal = proposals.StudentT(
                self._guide, self.df, self.proposal == "autoregressive"
            )
        elif self._guide:
            chain.proposal = proposals.RandomWalk(self._block, self._guide.root)
        elif total(chain.terms) > -math.inf:
            widths = proposals.widths(lambda x: total(self._terms_at(x)), theta, self._block)
            chain.proposal = proposals.RandomWalk(self._block, np.diag(widths))
        else:
            raise StartError("The posterior has no density at the start. Give pm.sample initvals.")

    def _sweep(self, theta: np.ndarray) -> Mapping[str, float]:
        chain, trial = self.chain, theta.copy()
        proposal: Any = self._own_proposal or chain.proposal
        if self._guide and self.tune and chain.n_tuned < _FIRST_JUMPS:
            proposal = proposals.StudentT(self._guide, self.df, adaptive=False)
        trial[self._block], log_ratio = proposal.propose(theta, self.rng)
        chance = 0.0
        if log_ratio > -math.inf:
            terms = self._terms_at(trial)
            chance = acceptance(total(terms) - total(chain.terms) + log_ratio)
            if self.rng.random() < chance:
                theta[:], chain.terms = trial, terms
        if self.tune and not self._own_proposal:
            chain.n_tuned += 1
            proposal.adapt(theta, chance)
        return {"accept": chance}

    def _leave(self, theta: np.ndarray) -> dict[str, object]:
        if not self.tune and total(self.chain.terms) == -math.inf:
            raise StartError(
                "Tuning ended where the posterior has no density. Give pm.sample initvals."
            )
        return super()._leave(theta)
