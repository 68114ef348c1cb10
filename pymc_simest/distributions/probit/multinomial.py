"""The multinomial probit distribution."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_simest._compat import draw
from pymc_simest.distributions import checks, choices
from pymc_simest.distributions.choices import ChoiceRV
from pymc_simest.distributions.constructor import Outcome
from pymc_simest.distributions.covariance.probit_covariance import differences
from pymc_simest.distributions.covariance.singularity import Covariance
from pymc_simest.distributions.descriptions import Expected, Integration, TruncatedNormals
from pymc_simest.distributions.parameters import Parameter, Parameters
from pymc_simest.distributions.probit.probabilities import probit_choices, probit_surplus
from pymc_simest.distributions.probit.rectangles import (
    choice_rectangle,
    latent_utilities,
    rectangle_logp,
)
from pymc_simest.distributions.protocol import ByCost, Drawn, Given, SimulatedRV, ValueOf
from pymc_simest.graph.batch import Batch, shared_matrix
from pymc_simest.graph.draws import DrawPlan
from pymc_simest.graph.kernel_op import DRAWS, LogProbOp, anchor
from pymc_simest.graph.quantiles import UnitUniforms, normal_quantile
from pymc_simest.graph.values import is_data, typical_value, with_stand_ins
from pymc_simest.kernels.choice_probability import choice_kernel
from pymc_simest.simulators.settings import GHK, Simulator
from pymc_simest.simulators.textbook import Frequency, normal_simulator

require_drawable = CheckAndRaise(
    ValueError,
    "The probit cannot draw: every row needs an available alternative, mu must be finite "
    "where available, and cov must be positive definite once differenced.",
)


def probit_utilities(
    rng: Variable, batch: Sequence[TensorVariable], mu: TensorVariable, cov: TensorVariable
) -> Drawn:
    """Draw utilities, less the first alternative's error."""
    chol = pt.linalg.cholesky(checks.difference(cov)[..., 1:, 1:])
    rng, noise = draw(pt.random.normal, size=(*batch, mu.shape[-1] - 1), rng=rng)
    errors = (chol * noise[..., None, :]).sum(axis=-1)
    return rng, mu + pt.concatenate([pt.zeros((*batch, 1)), errors], axis=-1)


class ChoiceLogProb(LogProbOp):
    """Wraps :func:`~pymc_simest.kernels.choice_probability.choice_kernel`."""

    arguments: ClassVar = {
        "choice": "float64",
        "available": "bool",
        **dict.fromkeys(("mu", "cov", "anchor_mu", "anchor_cov"), "float64"),
        **DRAWS,
    }
    differentiable = ("mu", "cov")
    kernel = staticmethod(choice_kernel)


class MultinomialProbitRV(ChoiceRV, SimulatedRV):
    """The index of the largest available utility."""

    name = "multinomial_probit"
    parameters: ClassVar = {
        "mu": choices.UTILITIES,
        "cov": Parameter(
            "alternative alternative",
            symmetric=True,
            hint="Give a (J, J) matrix, such as ProbitCovariance's: a row and a column for every "
            "alternative, the base included.",
        ),
        "available": choices.AVAILABLE,
    }

    @classmethod
    def checked_simulator(cls, simulator: Simulator | None) -> Simulator:
        return normal_simulator(simulator, single_choice=True)

    @classmethod
    def check_observed(cls, name: str, observed: object, given: Given) -> None:
        super().check_observed(name, observed, given)
        if is_data(given.cov):
            checks.check_cov(np.asarray(typical_value(given.cov)))

    @staticmethod
    def simulate(
        rng: Variable,
        batch: Sequence[TensorVariable],
        mu: TensorVariable,
        cov: TensorVariable,
        available: TensorVariable,
    ) -> Drawn:
        next_rng, utility = probit_utilities(rng, batch, mu, cov)
        choice, usable = choices.best(utility, available)
        return next_rng, require_drawable(choice, usable)

    def support(self, given: Given) -> TensorVariable:
        return choices.best(given.mu, given.available)[0]

    def log_probability(self, value: TensorVariable, given: Given) -> TensorVariable:
        units = Batch((value, 0), (given.mu, 1), (given.cov, 2), (given.available, 1))
        choice, size = units.rows(value, 0), given.available.type.shape[-1]
        mu, cov = units.rows(given.mu, 1), units.rows(given.cov, 2, share=True)
        available = units.rows(given.available, 1, share=True)
        if isinstance(self.simulator, GHK):  # its kernel does the differencing, which is faster
            logp = ChoiceLogProb(DrawPlan(self.simulator, size - 1)).apply(
                choice=choice,
                available=available,
                mu=mu,
                cov=cov,
                anchor_mu=anchor(mu),
                anchor_cov=anchor(cov),
            )[0]
        else:
            event = choice_rectangle(choice[:, None], mu[:, None], cov, available[:, None], size)
            logp = rectangle_logp(*event, self.simulator, size - 1)
        return units.restore(logp)

    def category_logp(
        self, value: TensorVariable, periods: TensorVariable, node: Apply
    ) -> TensorVariable:
        if not isinstance(self.simulator, Frequency):
            return self.logp(value, node)
        # The shares must come from the same utilities to add up to 1, as eq. 1.10's do.
        given = self.given(node)
        units = Batch((value, 0), (given.mu, 1), (given.cov, 2), (given.available, 1))
        choice, dimension = units.rows(value, 0), given.available.type.shape[-1] - 1
        chol = pt.linalg.cholesky(differences(units.rows(given.cov, 2, share=True)))
        uniforms = UnitUniforms(DrawPlan(self.simulator, dimension))
        uniform, weight = uniforms.apply(shape=[choice.shape[0], dimension])
        errors = (chol @ normal_quantile(uniform)[..., None])[..., 0]
        utility = units.rows(given.mu, 1) + pt.concatenate([0 * errors[..., :1], errors], axis=-1)
        best = choices.best(utility, units.rows(given.available, 1))[0]
        return units.restore(pt.log((weight * pt.eq(best, choice)).mean(axis=0) + 0 * chol.sum()))

    def expected(self, values: Parameters[np.ndarray], integration: Integration) -> Expected:
        own, tuning = ((x.mu, x.cov) for x in (values, integration.anchors))
        offered = self.offered(values, np.broadcast_shapes(values.mu.shape, values.available.shape))
        return probit_choices(own, tuning, offered, integration)

    def surplus(
        self, values: Parameters[np.ndarray], by_cost: ByCost, integration: Integration
    ) -> Expected:
        cov, offered = values.cov, self.offered(values, values.mu.shape)
        return probit_surplus(values.mu, cov, offered, by_cost["mu"], integration)

    def latent_data(self, observed: TensorVariable, given: Given) -> TruncatedNormals | str:
        mu, cov, available = given.mu, given.cov, given.available
        if (shared := shared_matrix(cov)) is None:
            return "its cov differs by unit"
        if not is_data(available):
            return "its choice sets depend on parameters"
        units = Batch((observed, 0), (mu, 1), (available, 1))
        mean, side = latent_utilities(
            units.rows(observed, 0),
            units.rows(with_stand_ins(mu, available)[0], 1),
            pt.neq(units.rows(available, 1), 0),
            available.type.shape[-1],
        )
        return TruncatedNormals(mean, differences(shared), side)

    def capacity(self, given: Given, value_of: ValueOf) -> float:
        # Units that face the same utilities reveal one set of shares between them.
        mu, cov, available = map(value_of, (given.mu, given.cov, given.available))
        if cov.ndim > 2:
            return np.inf
        rows = np.where(available != 0, mu, np.inf).reshape(-1, mu.shape[-1])
        sample = np.unique(rows[:2000], axis=0)
        if len(sample) > 1000:
            return np.inf
        distinct = sample if len(rows) <= 2000 else np.unique(rows, axis=0)
        return float(np.isfinite(distinct).sum() - len(distinct))

    def covariance(self, given: Given) -> Covariance:
        return Covariance(given.cov, "utility differences", "utilities")


class MultinomialProbit(Outcome, Discrete):
    r"""Multinomial probit: each unit picks the available alternative of largest utility.

    .. math::

        y_i = \arg\max_j (\mu_{ij} + u_{ij}), \qquad u_i \sim N(0, \Sigma)

    The probability of a choice among J alternatives is a normal integral in J - 1 dimensions,
    simulated by GHK on fixed draws . It is exact for J = 2.

    Parameters
    ----------
    mu : tensor_like, shape (N, J)
        Mean utilities. Only differences within a row matter.
    cov : tensor_like, shape (J, J) or (N, J, J)
        Covariance of the utilities, positive definite once they are differenced.
        :func:`ProbitCovariance` gives an identified one.
    available : tensor_like of bool, shape (N, J), optional
        Each unit's choice set. ``mu``, and the data behind it, may be NaN outside it.
    simulator : GHK, Stern, TruncatedImportance, LogitKernel or Frequency, optional
        The default is ``GHK()``, whose draws suit the number of alternatives.
    observed : array_like, shape (N,)
        The choices, coded 0 to J - 1.

    References
    ----------
    [Stern1999]_, sections 1.1 and 2.2. In the manual: :doc:`/multinomial-probit`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> price = rng.normal(size=(400, 3))
    >>> y = np.argmax(rng.normal(size=(400, 3)) - price, axis=1)
    >>> with pm.Model():
    ...     slope = pm.Normal("slope", 0, 5)
    ...     choice = ps.MultinomialProbit("choice", slope * price, np.eye(3), observed=y)
    ...     fit = ps.fit_msl()
    >>> print(fit.params["slope"].values.round(1))
    -0.9
    """

    rv_type = MultinomialProbitRV
