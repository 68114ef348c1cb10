"""The probit with one normal effect for each unit, whose likelihood is a single integral."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_simest._compat import draw
from pymc_simest.distributions.constructor import Outcome
from pymc_simest.distributions.descriptions import Expected, Integration, ResidualKind, Score
from pymc_simest.distributions.parameters import Parameter, Parameters
from pymc_simest.distributions.probit import ordinal
from pymc_simest.distributions.probit.probabilities import ordered_categories
from pymc_simest.distributions.protocol import Drawn, Given
from pymc_simest.graph.batch import Batch
from pymc_simest.graph.kernel_op import LogProbOp
from pymc_simest.graph.values import held, is_data, typical_value
from pymc_simest.kernels.effect_quadrature import effect_kernel

_require_drawable = CheckAndRaise(
    ValueError,
    "RandomEffectProbit cannot draw: rho must be from 0 to 1, the cutpoints must not decrease, "
    "and mu must be finite in every present cell.",
)


class EffectLogProb(LogProbOp):
    """Wraps :func:`~pymc_simest.kernels.effect_quadrature.effect_kernel`."""

    differentiable = ("lower", "upper", "variance")
    arguments: ClassVar = dict.fromkeys(differentiable, "float64")
    kernel = staticmethod(effect_kernel)


def _scaled(limits: TensorVariable, factor: TensorVariable) -> TensorVariable:
    """Multiply the finite limits, and keep the others out of the gradient."""
    fixed = held(limits)
    return pt.switch(pt.isinf(fixed), fixed, pt.clip(limits, -1e30, 1e30) * factor)


class RandomEffectProbitRV(ordinal.OrdinalRV):
    """Binary or ordinal outcomes whose errors share one effect."""

    name = "random_effect_probit"
    parameters: ClassVar = {
        "mu": Parameter("period", by_cell=True, hint=ordinal.COLUMNS),
        "rho": Parameter(hint="Give a number, or one for each unit."),
        "cutpoints": ordinal.CUTPOINTS,
        "present": ordinal.PRESENT,
    }

    @classmethod
    def prepare(cls, given: Given) -> Given:
        if is_data(given.rho):
            rho = np.asarray(typical_value(given.rho))
            if not ((rho >= 0) & (rho < 1)).all():
                raise ValueError(
                    f"rho is the effect's share of the variance, from 0 to below 1; got {rho}. For "
                    "an effect with sd s beside errors of sd 1, give s**2 / (1 + s**2)."
                )
        return super().prepare(given.replace(rho=given.rho.astype("float64")))

    @staticmethod
    def simulate(
        rng: Variable,
        batch: Sequence[TensorVariable],
        mu: TensorVariable,
        rho: TensorVariable,
        cutpoints: TensorVariable,
        present: TensorVariable,
    ) -> Drawn:
        rng, noise = draw(pt.random.normal, size=(*batch, 1 + mu.shape[-1]), rng=rng)
        share = rho[..., None]
        latent = (
            mu + pt.sqrt(share) * noise[..., 0][..., None] + pt.sqrt(1 - share) * noise[..., 1:]
        )
        return rng, _require_drawable(*ordinal.categories(latent, cutpoints, present))

    def log_probability(self, value: TensorVariable, given: Given) -> TensorVariable:
        rho = given.rho[..., None]
        lower, upper = (_scaled(x, (1 - rho) ** -0.5) for x in ordinal.limits(value, given))
        units = Batch((lower, 1), (upper, 1), (rho, 1))
        logp = EffectLogProb().apply(
            lower=units.rows(lower, 1),
            upper=units.rows(upper, 1),
            variance=units.rows(rho / (1 - rho), 1, share=True),
        )[0]
        return units.restore(logp)

    def residuals(self, given: Given) -> ResidualKind:
        return Score()

    def expected(self, values: Parameters[np.ndarray], integration: Integration) -> Expected:
        return ordered_categories(values.mu, np.ones(()), values.cutpoints)


class RandomEffectProbit(Outcome, Discrete):
    r"""Binary or ordinal outcomes that share one normal effect within a unit.

    .. math::

        y_{it} = \#\{k : \mu_{it} + \sqrt{\rho} \, u_i + \sqrt{1 - \rho} \, e_{it} > c_k\}

    This is :class:`MultivariateProbit` with one correlation. The integral over u is taken by
    quadrature, so there is no simulation error, and the cost is in proportion to a unit's rows.

    Parameters
    ----------
    mu : tensor_like, shape (N, T)
        The latent means.
    rho : tensor_like, shape () or (N,)
        The effect's share of the latent variance, which is 1.
    cutpoints, present, observed
        As for :class:`MultivariateProbit`.

    References
    ----------
    In the manual: :doc:`/multivariate-probit`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(200, 4))  # units, periods
    >>> index = 0.5 * x + rng.normal(0, 0.7, (200, 1))
    >>> y = index + rng.normal(0, 0.7, x.shape) > 0
    >>> with pm.Model():
    ...     slope, rho = pm.Normal("slope", 0, 5), pm.Beta("rho", 2, 2)
    ...     outcome = ps.RandomEffectProbit("outcome", slope * x, rho, observed=y)
    ...     fit = ps.fit_msl()
    >>> print(fit.params["rho"].values.round(1))
    0.4
    """

    rv_type = RandomEffectProbitRV
