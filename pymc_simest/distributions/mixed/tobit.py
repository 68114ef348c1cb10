"""Normal outcomes with random slopes, which may be censored."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable
from scipy import special

from pymc_simest._compat import draw
from pymc_simest.distributions import checks
from pymc_simest.distributions.constructor import Outcome
from pymc_simest.distributions.mixed.effects import CELLS, PRESENT, RANDOM_TERMS, MixedRV, Rows
from pymc_simest.distributions.parameters import Parameter, Parameters
from pymc_simest.distributions.protocol import Drawn, Given
from pymc_simest.graph.normal_cdf import log_normal_cdf
from pymc_simest.graph.values import containers, typical_value


def _density(
    part: TensorVariable, gap: TensorVariable, inverse_sd: TensorVariable, *side: TensorVariable
) -> TensorVariable:
    """``side`` is 1 at the lower limit, -1 at the upper one, and 0 between them."""
    error = gap - inverse_sd * part
    exact = -0.5 * error * error
    return pt.switch(pt.eq(side[0], 0), exact, log_normal_cdf(side[0] * error)) if side else exact


def _excess(gap: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Return the mean of max(gap + sd e, 0) for standard normal e."""
    z = np.maximum(gap / sd, -40)
    return sd * (z * special.ndtr(z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi))


class MixedTobitRV(MixedRV):
    """One unit's continuous outcomes."""

    name = "mixed_tobit"
    discrete = False
    parameters: ClassVar = {
        "mu": RANDOM_TERMS["mu"],
        "sigma": Parameter("period?", hint=CELLS),
        **RANDOM_TERMS,
        "lower": Parameter("period?", -np.inf, role="data", hint=CELLS),
        "upper": Parameter("period?", np.inf, role="data", hint=CELLS),
        "present": PRESENT,
    }

    @classmethod
    def configure(cls, given: Given, options: Mapping[str, object]) -> dict[str, object]:
        limits = [given.lower, given.upper]
        finite = any(np.isfinite(np.asarray(typical_value(x))).any() for x in limits)
        return super().configure(given, options) | {"censored": finite or bool(containers(limits))}

    @classmethod
    def check_outcomes(
        cls, name: str, outcomes: np.ndarray, present: np.ndarray, given: Given
    ) -> None:
        super().check_outcomes(name, outcomes, present, given)
        lower, upper = (np.asarray(typical_value(x)) for x in (given.lower, given.upper))
        for bad, fault, remedy in (
            (
                ~(lower < upper),
                "in a cell whose lower is not below its upper",
                "Correct the limits.",
            ),
            (
                (outcomes < lower) | (outcomes > upper),
                "beyond its limit",
                "Correct lower or upper, or clip the data to them.",
            ),
        ):
            checks.refuse_outcomes(name, outcomes, present & bad, fault, remedy)

    @staticmethod
    def draw_given(rng: Variable, index: TensorVariable, given: Given, **settings: object) -> Drawn:
        rng, latent = draw(pt.random.normal, index, given.sigma, rng=rng)
        return rng, pt.clip(latent, given.lower, given.upper)

    def support(self, given: Given) -> TensorVariable:
        return pt.switch(given.present, pt.clip(given.mu, given.lower, given.upper), 0)

    def rows(self, value: TensorVariable, given: Given) -> Rows:
        inputs = [(value - given.mu) / given.sigma, 1 / given.sigma]
        constant = -pt.log(given.sigma) - np.log(2 * np.pi) / 2
        if self.settings["censored"]:
            inputs.append(side := 1.0 * (value <= given.lower) - 1.0 * (value >= given.upper))
            constant = pt.switch(pt.eq(side, 0), constant, 0.0)
        possible = (given.sigma > 0) & (value >= given.lower) & (value <= given.upper)
        return Rows(_density, inputs, pt.switch(possible, constant, -np.inf))

    def means(self, index: np.ndarray, variance: np.ndarray, values: Parameters) -> np.ndarray:
        sd = np.sqrt(variance + values.sigma**2)
        mean = index + _excess(values.lower - index, sd) - _excess(index - values.upper, sd)
        return mean[..., None]


class MixedTobit(Outcome, Continuous):
    r"""Normal outcomes, perhaps censored, with random effects and slopes integrated out.

    .. math::

        y_{it} = \min(\max(\mu_{it} + z_{it}' u_i + e_{it} + \sigma \varepsilon_{it}, l), h)

    u, e and the last error are normal with mean 0. Without limits this is the linear mixed model.
    The log-probability has one value for each unit.

    Parameters
    ----------
    mu : tensor_like, shape (N, T)
        The latent means.
    sigma : tensor_like, shape () or (N, T)
        The standard deviation of the last error.
    sigma_u : tensor_like, shape () or (K,)
        The standard deviations of u.
    Z : tensor_like, shape (N, T, K), optional
        The terms whose coefficients vary by unit. The default is a constant: a single effect.
    corr : tensor_like, shape (K, K), optional
        The correlations of u. The default is none.
    errors : tensor_like, shape (T, T), optional
        The covariance of normal errors e, such as AR(1) ones. The default is none.
    lower, upper : tensor_like, shape () or (N, T), optional
        The limits l and h. By default there are none.
    present : tensor_like of bool, shape (N, T), optional
        The cells that were observed. In the others ``observed``, ``mu`` and ``Z`` may be NaN.
    simulator : LaplaceImportance or Plain, optional
        The default is ``LaplaceImportance()``.
    observed : array_like, shape (N, T)
        The outcomes.

    References
    ----------
    In the manual: :doc:`/mixed-models`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(200, 4))  # units, periods
    >>> index = 0.5 * x + rng.normal(0, 0.7, (200, 1))
    >>> y = np.maximum(index + rng.normal(size=x.shape), 0)
    >>> with pm.Model():
    ...     slope, sigma_u = pm.Normal("slope", 0, 5), pm.HalfNormal("sigma_u")
    ...     sigma = pm.HalfNormal("sigma")
    ...     outcome = ps.MixedTobit("outcome", slope * x, sigma, sigma_u, lower=0, observed=y)
    ...     fit = ps.fit_msl()
    >>> print(fit.params["slope"].values.round(1))
    0.5
    """

    rv_type = MixedTobitRV
