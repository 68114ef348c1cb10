"""Logits of rankings: the best of all, then the best of the rest, and so on."""

from collections.abc import Sequence
from typing import ClassVar

import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_simest._compat import draw
from pymc_simest.distributions import choices
from pymc_simest.distributions.constructor import Outcome
from pymc_simest.distributions.logit import conditional, mixed
from pymc_simest.distributions.logit.mixing import Mixing
from pymc_simest.distributions.parameters import ALTERNATIVE, Parameter, Parameters
from pymc_simest.distributions.protocol import Drawn
from pymc_simest.distributions.rankings import PLACES, RankingRV, ranked_by


class RankedLogitRV(RankingRV, conditional.ConditionalLogitRV):
    """The order of utilities with independent Gumbel errors."""

    name = "ranked_logit"
    outcome_axes = (ALTERNATIVE,)
    parameters: ClassVar = {
        **conditional.ConditionalLogitRV.parameters,
        "places": Parameter(ALTERNATIVE, None, role="data", hint=PLACES),
    }

    @staticmethod
    def simulate(  # type: ignore[override]
        rng: Variable, batch: Sequence[TensorVariable], **named: TensorVariable
    ) -> Drawn:
        given = Parameters.of(named)
        size = (*batch, given.available.type.shape[-1])
        rng, errors = draw(pt.random.gumbel, 0.0, 1.0, size=size, rng=rng)
        ranks = ranked_by(given.mu + errors, given.available, given.places)
        return rng, conditional.require_drawable(ranks, choices.best(given.mu, given.available)[1])


class RankedMixedLogitRV(RankingRV, mixed.MixedLogitRV):
    """One person's rankings. Absent cells hold 0."""

    name = "ranked_mixed_logit"
    outcome_axes = ("period", ALTERNATIVE)
    parameters: ClassVar = {
        **mixed.MixedLogitRV.parameters,
        "places": Parameter("period? alternative", None, role="data", hint=PLACES),
    }

    @staticmethod
    def simulate(
        rng: Variable, batch: Sequence[TensorVariable], form: Mixing, **named: TensorVariable
    ) -> Drawn:
        given = Parameters.of(named)
        rng, utility = mixed.mixed_utilities(rng, batch, given, form)
        ranks = ranked_by(utility, given.available & given.present[..., None], given.places)
        return rng, mixed.require_drawable(
            ranks, choices.best(utility, given.available, given.present)[1]
        )


class RankedLogit(Outcome, Discrete):
    r"""The rank-ordered logit: each unit ranks the available alternatives by their utility.

    .. math::

        P(a \succ b \succ c) = \frac{e^{\mu_a}}{e^{\mu_a} + e^{\mu_b} + e^{\mu_c}} \,
        \frac{e^{\mu_b}}{e^{\mu_b} + e^{\mu_c}}

    The order within a tie is unknown, and is summed over exactly.

    Parameters
    ----------
    mu, available
        As for :class:`ConditionalLogit`.
    places : tensor_like, shape (J,) or (N, J), optional
        The ranks that draws give the best alternative, the second, and so on; ``[1, 2, 3, 3]``
        reports the top two. The default is the pattern of ``observed``, or else 1 to J.
    observed : array_like, shape (N, J)
        Each alternative's rank, with 1 the best. NaN or -1 is below all the others.

    References
    ----------
    [Croissant]_. In the manual: :doc:`/logits`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> price = rng.normal(size=(400, 3))
    >>> ranks = stats.rankdata(price - rng.gumbel(size=(400, 3)), axis=1)
    >>> with pm.Model():
    ...     slope = pm.Normal("slope", 0, 5)
    ...     rank = ps.RankedLogit("rank", slope * price, observed=ranks)
    ...     fit = ps.fit_msl()
    >>> print(fit.params["slope"].values.round(1))
    -0.9
    """

    rv_type = RankedLogitRV


class RankedMixedLogit(Outcome, Discrete):
    """Rankings under random coefficients, which a person keeps over their T tasks.

    Given a person's coefficients, each ranking has the probability of a :class:`RankedLogit`. The
    coefficients are integrated out as in a :class:`MixedLogit`.

    Parameters
    ----------
    X, mean, sd, corr, lognormal, mixing, cost, mu, available, present, simulator
        As for :class:`MixedLogit`.
    places : tensor_like, optional
        As for :class:`RankedLogit`.
    observed : array_like, shape (N, T, J)
        Each alternative's rank in each task, with 1 the best.

    References
    ----------
    In the manual: :doc:`/logits`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(150, 6, 3))  # people, tasks, alternatives
    >>> utility = rng.normal(1, 0.7, (150, 1, 1)) * x + rng.gumbel(size=x.shape)
    >>> ranks = stats.rankdata(-utility, axis=-1)
    >>> with pm.Model():
    ...     mean, sd = pm.Normal("mean", 0, 5, shape=1), pm.HalfNormal("sd", shape=1)
    ...     rank = ps.RankedMixedLogit("rank", x[..., None], mean, sd, observed=ranks)
    ...     fit = ps.fit_msl()
    >>> print(fit.params["sd"].values.round(1))
    [0.6]
    """

    rv_type = RankedMixedLogitRV
