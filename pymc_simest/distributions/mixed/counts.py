"""Poisson and negative binomial counts with random slopes, and perhaps with extra zeros."""

from collections.abc import Mapping
from functools import cache
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable
from scipy import special

from pymc_simest._compat import draw
from pymc_simest.distributions import checks
from pymc_simest.distributions.constructor import Outcome
from pymc_simest.distributions.descriptions import CountMoments, ResidualKind, Score
from pymc_simest.distributions.mixed.effects import (
    CELLS,
    PRESENT,
    RANDOM_TERMS,
    MixedRV,
    RowDensity,
    Rows,
)
from pymc_simest.distributions.parameters import Parameter, Parameters
from pymc_simest.distributions.protocol import Drawn, Given
from pymc_simest.graph.values import is_data, typical_value

_NO_ZEROS = -1e300  # a logit must be finite
_LARGE = 50.0  # a dispersion beyond which log-gamma functions would cancel


@cache
def _density(overdispersed: bool, inflated: bool) -> RowDensity:
    def density(
        part: TensorVariable, count: TensorVariable, mu: TensorVariable, *rest: TensorVariable
    ) -> TensorVariable:
        index = mu + part
        if overdispersed:
            terms = count * index - (count + rest[0]) * pt.log1p(pt.exp(index) / rest[0])
        else:
            terms = count * index - pt.exp(index)
        if not inflated:
            return terms
        return pt.switch(count > 0, terms, rest[-1] + pt.softplus(terms - rest[-1]))

    return density


def _log_rising(count: TensorVariable, a: TensorVariable) -> TensorVariable:
    """Return log(Gamma(a + count) / (Gamma(a) a^count)), by Stirling's series where a is large."""
    small, large = pt.minimum(a, _LARGE), pt.maximum(a, _LARGE)

    def remainder(x: TensorVariable) -> TensorVariable:
        return (1 / 12 - (1 / 360 - 1 / (1260 * x**2)) / x**2) / x

    series = (count + large - 0.5) * pt.log1p(count / large) - count
    return pt.switch(
        a < _LARGE,
        pt.gammaln(count + small) - pt.gammaln(small) - count * pt.log(small),
        series + remainder(count + large) - remainder(large),
    )


def _is_infinite(x: TensorVariable) -> bool:
    return is_data(x) and bool(np.isinf(np.asarray(typical_value(x))).all())


class MixedCountsRV(MixedRV):
    """One unit's counts."""

    name = "mixed_counts"
    parameters: ClassVar = {
        **RANDOM_TERMS,
        "dispersion": Parameter("period?", None, hint=CELLS),
        "zero_logit": Parameter("period?", None, by_cell=True, hint=CELLS),
        "present": PRESENT,
    }

    @classmethod
    def fill_in(cls, arguments: Mapping[str, object]) -> Mapping[str, object]:
        absent = {"dispersion": np.inf, "zero_logit": _NO_ZEROS}
        return {
            **super().fill_in(arguments),
            **{k: x for k, x in absent.items() if arguments[k] is None},
        }

    @classmethod
    def configure(cls, given: Given, options: Mapping[str, object]) -> dict[str, object]:
        zeros = given.zero_logit
        plain = is_data(zeros) and bool((np.asarray(typical_value(zeros)) == _NO_ZEROS).all())
        own = {"overdispersed": not _is_infinite(given.dispersion), "inflated": not plain}
        return super().configure(given, options) | own

    @classmethod
    def check_outcomes(
        cls, name: str, outcomes: np.ndarray, present: np.ndarray, given: Given
    ) -> None:
        checks.check_counts(name, outcomes, present)

    @staticmethod
    def draw_given(rng: Variable, index: TensorVariable, given: Given, **settings: object) -> Drawn:
        rate = pt.exp(index)
        if settings["overdispersed"]:
            shape = given.dispersion
            rng, rate = draw(pt.random.gamma, shape, scale=rate / shape, rng=rng)
        if settings["inflated"]:
            rng, noise = draw(pt.random.logistic, pt.zeros_like(rate), 1.0, rng=rng)
            rate = pt.switch(noise < given.zero_logit, 0.0, rate)
        return draw(pt.random.poisson, rate, rng=rng)

    def support(self, given: Given) -> TensorVariable:
        return pt.switch(given.present, pt.floor(pt.exp(pt.minimum(given.mu, 30))), 0)

    def rows(self, value: TensorVariable, given: Given) -> Rows:
        overdispersed, inflated = self.settings["overdispersed"], self.settings["inflated"]
        possible = (value >= 0) & pt.eq(value, pt.floor(value))
        inputs, constant = [value, given.mu], -pt.gammaln(value + 1)
        if overdispersed:
            inputs.append(given.dispersion)
            possible &= given.dispersion > 0
            constant += _log_rising(value, given.dispersion)
        if inflated:
            inputs.append(given.zero_logit)
            constant -= pt.softplus(given.zero_logit)
        return Rows(
            _density(overdispersed, inflated), inputs, pt.switch(possible, constant, -np.inf)
        )

    def means(self, index: np.ndarray, variance: np.ndarray, values: Parameters) -> np.ndarray:
        return (special.expit(-values.zero_logit) * np.exp(index + variance / 2))[..., None]

    def residuals(self, given: Given) -> ResidualKind:
        if self.settings["overdispersed"] and self.settings["inflated"]:
            return Score()  # two moments cannot tell those two apart
        return CountMoments(self.count_moments)

    def count_moments(
        self, shape: tuple[int, ...], values: Parameters[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and the excess covariances, as :class:`CountMoments` describes."""
        present = np.broadcast_to(values.present != 0, shape)
        Z = np.where(present[..., None], values.Z, 0.0)
        cov = self.covariances(values.replace(Z=Z))
        mean = self.means(values.mu, np.diagonal(cov, axis1=-2, axis2=-1), values)[..., 0]
        own = np.log1p(1 / values.dispersion) + np.logaddexp(0, values.zero_logit)
        excess = np.expm1(cov + np.where(present, own, 0.0)[..., None] * np.eye(shape[-1]))
        mean = np.where(present, mean, np.nan).reshape(-1, shape[-1])
        return mean, excess.reshape(len(mean), *cov.shape[-2:])


class MixedCounts(Outcome, Discrete):
    r"""Poisson or negative binomial counts, with random effects and slopes integrated out.

    .. math::

        \lambda_{it} = \exp(\mu_{it} + z_{it}' u_i + e_{it}), \qquad
        \operatorname{Var}(y_{it} \mid \lambda_{it}) = \lambda_{it} + \lambda_{it}^2 / \theta

    u and e are normal with mean 0. The log-probability has one value for each unit.

    Parameters
    ----------
    mu : tensor_like, shape (N, T)
        Log rates before the random terms. Add the logarithm of any exposure.
    sigma_u : tensor_like, shape () or (K,)
        The standard deviations of u.
    Z : tensor_like, shape (N, T, K), optional
        The terms whose coefficients vary by unit. The default is a constant: a single effect.
    corr : tensor_like, shape (K, K), optional
        The correlations of u. The default is none.
    errors : tensor_like, shape (T, T), optional
        The covariance of normal errors e, such as AR(1) ones. The default is none.
    dispersion : tensor_like, optional
        The negative binomial's theta, which PyMC calls alpha. Without it the counts are Poisson.
    zero_logit : tensor_like, shape () or (N, T), optional
        The log-odds that a cell is 0 whatever its rate. The default is no such zeros.
    present : tensor_like of bool, shape (N, T), optional
        The cells that were observed. In the others ``observed``, ``mu`` and ``Z`` may be NaN.
    simulator : LaplaceImportance or Plain, optional
        The default is ``LaplaceImportance()``.
    observed : array_like, shape (N, T)
        The counts.

    References
    ----------
    In the manual: :doc:`/mixed-models`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(200, 4))  # units, periods
    >>> index = 0.5 * x + rng.normal(0, 0.7, (200, 1))
    >>> y = rng.poisson(np.exp(index) * rng.gamma(3, 1 / 3, x.shape))
    >>> with pm.Model():
    ...     slope, sigma_u = pm.Normal("slope", 0, 5), pm.HalfNormal("sigma_u")
    ...     theta = pm.Gamma("theta", 2, 0.5)
    ...     count = ps.MixedCounts("count", slope * x, sigma_u, dispersion=theta, observed=y)
    ...     fit = ps.fit_msl()
    >>> print(fit.params["slope"].values.round(1))
    0.6
    """

    rv_type = MixedCountsRV
