"""The conditional logit, whose likelihood is exact."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from scipy import special

from pymc_simest._compat import draw
from pymc_simest.distributions import choices
from pymc_simest.distributions.choices import ChoiceRV
from pymc_simest.distributions.constructor import Outcome
from pymc_simest.distributions.descriptions import (
    Expected,
    Integration,
)
from pymc_simest.distributions.parameters import Parameters
from pymc_simest.distributions.protocol import Drawn, Given
from pymc_simest.graph.values import held

_require_drawable = CheckAndRaise(
    ValueError,
    "ConditionalLogit cannot draw: every row needs an available alternative, and mu must be "
    "finite where available.",
)


class ConditionalLogitRV(ChoiceRV):
    """The index of the largest available utility, under independent Gumbel errors."""

    name = "conditional_logit"
    parameters: ClassVar = {"mu": choices.UTILITIES, "available": choices.AVAILABLE}

    @staticmethod
    def simulate(
        rng: Variable,
        batch: Sequence[TensorVariable],
        mu: TensorVariable,
        available: TensorVariable,
    ) -> Drawn:
        size = (*batch, available.type.shape[-1])
        rng, errors = draw(pt.random.gumbel, 0.0, 1.0, size=size, rng=rng)
        return rng, _require_drawable(*choices.best(mu + errors, available))

    def support(self, given: Given) -> TensorVariable:
        return choices.best(given.mu, given.available)[0]

    def log_probability(self, value: TensorVariable, given: Given) -> TensorVariable:
        offered = self.alternatives(given)
        utility = pt.switch(offered, given.mu, -np.inf)
        utility -= held(utility).max(axis=-1, keepdims=True)
        chosen = offered & pt.eq(value[..., None], np.arange(given.available.type.shape[-1]))
        logp = pt.switch(chosen, utility, 0).sum(axis=-1) - pt.log(pt.exp(utility).sum(axis=-1))
        return pt.switch(chosen.any(axis=-1) & ~pt.isnan(logp), logp, -np.inf)

    def expected(self, values: Parameters[np.ndarray], integration: Integration) -> Expected:
        offered = self.offered(values, np.broadcast_shapes(values.mu.shape, values.available.shape))
        mean = special.softmax(np.where(offered, values.mu, -np.inf), axis=-1)

        def by_mu(change: np.ndarray) -> np.ndarray:
            change = np.where(offered, change, 0.0)
            return mean * (change - (mean * change).sum(axis=-1, keepdims=True))

        return Expected(np.maximum(mean, choices.TINY * offered), {"mu": by_mu})


class ConditionalLogit(Outcome, Discrete):
    r"""Conditional logit: each unit picks the available alternative of largest utility.

    .. math::

        P(y_i = j) = \frac{\exp \mu_{ij}}{\sum_k \exp \mu_{ik}}

    The utilities' errors are independent and Gumbel, so the probability needs no simulation
    (Stern 1999, eq. 1.5).

    Parameters
    ----------
    mu : tensor_like, shape (N, J)
        Mean utilities. Only differences within a row matter.
    available : tensor_like of bool, shape (N, J), optional
        Each unit's choice set. ``mu``, and the data behind it, may be NaN outside it.
    observed : array_like, shape (N,)
        The choices, coded 0 to J - 1.
    """

    rv_type = ConditionalLogitRV
