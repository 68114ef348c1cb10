"""The probit of a ranking."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_simest.distributions import choices
from pymc_simest.distributions.constructor import Outcome
from pymc_simest.distributions.descriptions import RankedNormals
from pymc_simest.distributions.parameters import ALTERNATIVE, Parameter, Parameters
from pymc_simest.distributions.probit import multinomial
from pymc_simest.distributions.protocol import Drawn, Given, ValueOf
from pymc_simest.distributions.rankings import PLACES, RankingRV, ranked_by
from pymc_simest.graph.batch import Batch
from pymc_simest.graph.draws import DrawPlan
from pymc_simest.graph.kernel_op import anchor
from pymc_simest.kernels.ranking import ranking_kernel
from pymc_simest.simulators.settings import GHK, Simulator
from pymc_simest.simulators.textbook import only_ghk


class RankingLogProb(multinomial.ChoiceLogProb):
    """Wraps :func:`~pymc_simest.kernels.ranking.ranking_kernel`; ``choice`` holds the ranks."""

    kernel = staticmethod(ranking_kernel)

    def unit_work(self, cells: float) -> float:
        return 2 * super().unit_work(cells)  # ties take several integrals


class RankedProbitRV(RankingRV, multinomial.MultinomialProbitRV):
    """Each alternative's rank. One that is not on offer holds 0."""

    name = "ranked_probit"
    outcome_axes = (ALTERNATIVE,)
    parameters: ClassVar = {
        **multinomial.MultinomialProbitRV.parameters,
        "places": Parameter(ALTERNATIVE, None, role="data", hint=PLACES),
    }

    @classmethod
    def checked_simulator(cls, simulator: Simulator | None) -> GHK:
        return only_ghk(simulator, "RankedProbit")

    @staticmethod
    def simulate(  # type: ignore[override]
        rng: Variable, batch: Sequence[TensorVariable], **named: TensorVariable
    ) -> Drawn:
        given = Parameters.of(named)
        rng, utility = multinomial.probit_utilities(rng, batch, given.mu, given.cov)
        ranks = ranked_by(utility, given.available, given.places)
        return rng, multinomial.require_drawable(ranks, choices.best(utility, given.available)[1])

    def log_probability(self, value: TensorVariable, given: Given) -> TensorVariable:
        units = Batch((value, 1), (given.mu, 1), (given.cov, 2), (given.available, 1))
        mu, cov = units.rows(given.mu, 1), units.rows(given.cov, 2, share=True)
        logp = RankingLogProb(DrawPlan(self.simulator, given.available.type.shape[-1] - 1)).apply(
            choice=units.rows(value, 1),
            available=units.rows(given.available, 1, share=True),
            mu=mu,
            cov=cov,
            anchor_mu=anchor(mu),
            anchor_cov=anchor(cov),
        )[0]
        return units.restore(logp)

    def latent_data(self, observed: TensorVariable, given: Given) -> RankedNormals | str:
        if isinstance(first := super().latent_data(observed[..., 0], given), str):
            return first
        ranks = pt.switch(given.available, pt.switch(observed > 0, observed, np.inf), np.nan)
        return RankedNormals(first.mean, first.scales, Batch((ranks, 1)).rows(ranks, 1))

    def capacity(self, given: Given, value_of: ValueOf) -> float:
        return np.inf


class RankedProbit(Outcome, Discrete):
    r"""Rankings of alternatives by normal utilities, with ties and unranked alternatives.

    .. math::

        P(y_i) = P(\mu_{ij} + u_{ij} > \mu_{ik} + u_{ik} \text{ whenever } y_{ij} < y_{ik}),
        \qquad u_i \sim N(0, \Sigma)

    The order within a tie is unknown, and every order counts. A best-worst choice is a ranking with
    all the others tied in between. The probability is simulated by GHK, in J - 1 dimensions.
    Predictions are of the first place.

    Parameters
    ----------
    mu, cov, available
        As for :class:`MultinomialProbit`.
    places : array_like, shape (J,) or (N, J), optional
        The rank that draws report for the best alternative, for the second, and so on. The default
        gives them the ties of the observed data.
    simulator : GHK, optional
        The default is ``GHK()``.
    observed : array_like, shape (N, J)
        The ranks. 1 is best, equal numbers are ties, and NaN is below all the others.

    References
    ----------
    [Stern1999]_, section 2.2, for the simulator. In the manual: :doc:`/multinomial-probit`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> price = rng.normal(size=(400, 3))
    >>> ranks = stats.rankdata(price - rng.normal(size=(400, 3)), axis=1)
    >>> with pm.Model():
    ...     slope = pm.Normal("slope", 0, 5)
    ...     rank = ps.RankedProbit("rank", slope * price, np.eye(3), observed=ranks)
    ...     fit = ps.fit_msl()
    >>> print(fit.params["slope"].values.round(1))
    -1.0
    """

    rv_type = RankedProbitRV
