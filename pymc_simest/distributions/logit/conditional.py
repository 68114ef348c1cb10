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
from pymc_simest.distributions.protocol import ByCost, Drawn, Given
from pymc_simest.graph.batch import Batch
from pymc_simest.graph.kernel_op import LogProbOp
from pymc_simest.graph.values import as_product
from pymc_simest.kernels.logit.exact import exact_kernel
from pymc_simest.kernels.logit.linear import linear_kernel

require_drawable = CheckAndRaise(
    ValueError,
    "The logit cannot draw: every row needs an available alternative, and mu must be "
    "finite where available.",
)


class ExactLogitLogProb(LogProbOp):
    """Wraps :func:`~pymc_simest.kernels.logit.exact.exact_kernel`."""

    arguments: ClassVar = {"outcomes": "float64", "offered": "bool", "mu": "float64"}
    differentiable = ("mu",)
    kernel = staticmethod(exact_kernel)


class LinearLogitLogProb(LogProbOp):
    """Wraps :func:`~pymc_simest.kernels.logit.linear.linear_kernel`."""

    arguments: ClassVar = {
        "choice": "float64",
        "offered": "bool",
        "offset": "float64",
        "x": "float64",
        "beta": "float64",
    }
    differentiable = ("beta",)
    kernel = staticmethod(linear_kernel)

    @property
    def leading_input(self) -> int:
        return self.position("x")


def by_cell(units: Batch, cells: Sequence[TensorVariable], x: TensorVariable) -> TensorVariable:
    """Stretch (..., T, J) values to the shape ``cells``, and give them a row for each unit."""
    stretched = pt.broadcast_to(units.rows(x, 2, share=True), cells)
    return stretched.reshape((cells[0], cells[1] * cells[2]))


def logit_logp(
    outcomes: TensorVariable, offered: TensorVariable, mu: TensorVariable
) -> TensorVariable:
    """Return each unit's log-probability of all its tasks; the arguments are (..., T, any)."""
    units = Batch((outcomes, 2), (mu, 2), (offered, 2))
    outcomes = units.rows(outcomes, 2)
    cells = outcomes.shape[0], outcomes.shape[1], offered.shape[-1]
    offered, mu = (by_cell(units, cells, x) for x in (offered, mu))
    return units.restore(ExactLogitLogProb().apply(outcomes=outcomes, offered=offered, mu=mu)[0])


def log_sum(mu: np.ndarray, offered: np.ndarray) -> np.ndarray:
    """Return the expected maximum of utilities with Gumbel errors, less Euler's constant."""
    return special.logsumexp(np.where(offered, mu, -np.inf), axis=-1, keepdims=True)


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
        return rng, require_drawable(*choices.best(mu + errors, available))

    def support(self, given: Given) -> TensorVariable:
        return choices.best(given.mu, given.available)[0]

    def log_probability(self, value: TensorVariable, given: Given) -> TensorVariable:
        outcomes, offered = self.as_tasks(value, given)
        plain = not self.outcome_axes and outcomes.ndim == 3 >= offered.ndim
        if plain and (linear := as_product(given.mu)):
            offset, x, beta = linear
            units = Batch((x, 2))
            if offset is None:
                offset = np.zeros((0, 0))
            else:
                offset = pt.broadcast_to(offset, (x.shape[0], x.shape[1]))
            logp, _ = LinearLogitLogProb().apply(
                choice=units.rows(outcomes.squeeze((1, 2)), 0),
                offered=units.rows(offered.squeeze(-2), 1),
                offset=offset,
                x=x,
                beta=beta[None],
            )
            return units.restore(logp)
        logp = logit_logp(outcomes, offered, given.mu[..., None, :])
        return pt.switch(offered.any(axis=(-2, -1)), logp, -np.inf)

    def expected(self, values: Parameters[np.ndarray], integration: Integration) -> Expected:
        offered = self.offered(values, np.broadcast_shapes(values.mu.shape, values.available.shape))
        mean = special.softmax(np.where(offered, values.mu, -np.inf), axis=-1)

        def by_mu(change: np.ndarray) -> np.ndarray:
            change = np.where(offered, change, 0.0)
            return mean * (change - (mean * change).sum(axis=-1, keepdims=True))

        return Expected(np.maximum(mean, choices.TINY * offered), {"mu": by_mu})

    def surplus(
        self, values: Parameters[np.ndarray], by_cost: ByCost, integration: Integration
    ) -> Expected:
        return Expected(
            choices.in_money(log_sum(values.mu, values.available), by_cost["mu"][..., :1])
        )


class ConditionalLogit(Outcome, Discrete):
    r"""Conditional logit: each unit picks the available alternative of largest utility.

    .. math::

        P(y_i = j) = \frac{\exp \mu_{ij}}{\sum_k \exp \mu_{ik}}

    The utilities' errors are independent and Gumbel, so the probability needs no simulation.

    Parameters
    ----------
    mu : tensor_like, shape (N, J)
        Mean utilities. Only differences within a row matter.
    available : tensor_like of bool, shape (N, J), optional
        Each unit's choice set. ``mu``, and the data behind it, may be NaN outside it.
    observed : array_like, shape (N,)
        The choices, coded 0 to J - 1.

    References
    ----------
    [Stern1999]_, eq. 1.5. [Croissant]_. In the manual: :doc:`/logits`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> price = rng.normal(size=(400, 3))
    >>> y = np.argmax(rng.gumbel(size=(400, 3)) - price, axis=1)
    >>> with pm.Model():
    ...     slope = pm.Normal("slope", 0, 5)
    ...     choice = ps.ConditionalLogit("choice", slope * price, observed=y)
    ...     fit = ps.fit_msl()
    >>> print(fit.params["slope"].values.round(1))
    -1.0
    """

    rv_type = ConditionalLogitRV
