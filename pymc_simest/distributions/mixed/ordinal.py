"""Binary and ordinal logits and probits with random slopes."""

import math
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
from pymc_simest.distributions.constructor import Outcome
from pymc_simest.distributions.mixed.effects import RANDOM_TERMS, MixedRV, RowDensity, Rows
from pymc_simest.distributions.parameters import Parameters
from pymc_simest.distributions.probit import ordinal
from pymc_simest.distributions.probit.probabilities import TINY, ordered_categories
from pymc_simest.distributions.protocol import Drawn, Given
from pymc_simest.graph.normal_cdf import log_normal_cdf
from pymc_simest.graph.values import current_shape, held

_LINKS = ("logit", "probit")
_FAR = 1e4  # stands for an infinite limit


@cache
def _density(link: str) -> RowDensity:
    """Return log(F(near) - F(far)), where the limits have been turned so that near is finite."""

    def log_cdf(x: TensorVariable) -> TensorVariable:
        return log_normal_cdf(x) if link == "probit" else -pt.softplus(-x)

    def density(
        part: TensorVariable, side: TensorVariable, near: TensorVariable, *far: TensorVariable
    ) -> TensorVariable:
        high = near - side * part
        if not far:
            return log_cdf(high)
        low = far[0] - side * part
        if link == "logit":  # the third factor of this difference does not depend on u
            return log_cdf(high) + log_cdf(-low)
        above = high + low > 0  # the upper tail keeps its precision by symmetry
        top = log_cdf(pt.switch(above, -low, high))
        return top + pt.log(-pt.expm1(log_cdf(pt.switch(above, -high, low)) - top))

    return density


def _logit_categories(index: np.ndarray, sd: np.ndarray, cutpoints: np.ndarray) -> np.ndarray:
    """Integrate by the trapezoid rule, whose error is about exp(-2 pi^2 / (sd * step))."""
    widest = float(np.max(np.nan_to_num(sd), initial=0))
    step, reach = 0.5 / max(math.ceil(widest / 1.5), 1), (8 + min(widest, 8)) * (widest > 0)
    nodes = step * np.arange(-(count := math.ceil(reach / step)), count + 1)
    gaps = cutpoints - index[..., None]
    ends = np.full((*gaps.shape[:-1], 1), np.inf)
    gaps = np.concatenate([-ends, gaps, ends], axis=-1)
    total = np.zeros(gaps[..., 1:].shape)
    for node, weight in zip(nodes, special.softmax(-(nodes**2) / 2), strict=True):
        moved = gaps - node * sd[..., None]
        total += weight * special.expit(moved[..., 1:]) * special.expit(-moved[..., :-1])
    with np.errstate(invalid="ignore"):
        return np.fmax(total * -np.expm1(-np.diff(gaps)), TINY)


class MixedOrdinalRV(MixedRV, ordinal.OrdinalRV):
    """One unit's binary or ordinal outcomes."""

    name = "mixed_ordinal"
    parameters: ClassVar = {
        **RANDOM_TERMS,
        "cutpoints": ordinal.CUTPOINTS,
        "present": ordinal.PRESENT,
    }
    options: ClassVar = {"link": "logit"}

    @classmethod
    def configure(cls, given: Given, options: Mapping[str, object]) -> dict[str, object]:
        if options["link"] not in _LINKS:
            raise ValueError(f"link must be one of {list(_LINKS)}; got {options['link']!r}.")
        return super().configure(given, options) | {
            "binary": current_shape(given.cutpoints)[-1] == 1
        }

    @staticmethod
    def draw_given(rng: Variable, index: TensorVariable, given: Given, **settings: object) -> Drawn:
        errors = pt.random.logistic if settings["link"] == "logit" else pt.random.normal
        rng, latent = draw(errors, index, 1.0, rng=rng)
        return rng, ordinal.categories(latent, given.cutpoints, given.present)[0]

    def rows(self, value: TensorVariable, given: Given) -> Rows:
        lower, upper = ordinal.limits(value, given)
        possible, top = held(lower) < held(upper), pt.isinf(held(upper))
        side = pt.switch(value >= (given.cutpoints < np.inf).sum(axis=-1), -1.0, 1.0)
        near = pt.clip(pt.switch(top, -lower, upper), -_FAR, _FAR)
        inputs, constant = [side, near], pt.zeros(())
        if not self.settings["binary"]:
            inputs.append(pt.clip(pt.switch(top, -np.inf, lower), -2 * _FAR, _FAR))
            if self.settings["link"] == "logit":
                constant = pt.log(-pt.expm1(inputs[-1] - near))
        return Rows(_density(self.settings["link"]), inputs, pt.switch(possible, constant, -np.inf))

    def means(self, index: np.ndarray, variance: np.ndarray, values: Parameters) -> np.ndarray:
        if self.settings["link"] == "logit":
            return _logit_categories(index, np.sqrt(variance), values.cutpoints)
        return ordered_categories(index, np.sqrt(1 + variance), values.cutpoints).mean


class MixedOrdinal(Outcome, Discrete):
    r"""Binary or ordinal outcomes, with random effects and slopes integrated out.

    .. math::

        y_{it} = \#\{k : \mu_{it} + z_{it}' u_i + e_{it} + \varepsilon_{it} > c_k\}

    u and e are normal with mean 0, and the last error is standard logistic or standard normal.
    The log-probability has one value for each unit.

    Parameters
    ----------
    mu : tensor_like, shape (N, T)
        The latent means.
    sigma_u : tensor_like, shape () or (K,)
        The standard deviations of u.
    Z : tensor_like, shape (N, T, K), optional
        The terms whose coefficients vary by unit. The default is a constant: a single effect.
    corr : tensor_like, shape (K, K), optional
        The correlations of u. The default is none.
    errors : tensor_like, shape (T, T), optional
        The covariance of normal errors e, such as AR(1) ones. The default is none.
    cutpoints : tensor_like, shape (C - 1,) or (T, C - 1), optional
        Rising thresholds for C categories. The default, a single 0, gives binary outcomes.
    link : {"logit", "probit"}
        The distribution of the last error.
    present : tensor_like of bool, shape (N, T), optional
        The cells that were observed. In the others ``observed``, ``mu`` and ``Z`` may be NaN.
    simulator : LaplaceImportance or Plain, optional
        The default is ``LaplaceImportance()``.
    observed : array_like, shape (N, T)
        The outcomes, coded 0 to C - 1.

    References
    ----------
    In the manual: :doc:`/mixed-models`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(200, 4))  # units, periods
    >>> index = 0.5 * x + rng.normal(0, 0.7, (200, 1))
    >>> y = index + rng.logistic(size=x.shape) > 0
    >>> with pm.Model():
    ...     slope, sigma_u = pm.Normal("slope", 0, 5), pm.HalfNormal("sigma_u")
    ...     outcome = ps.MixedOrdinal("outcome", slope * x, sigma_u, observed=y)
    ...     fit = ps.fit_msl()
    >>> print(fit.params["slope"].values.round(1))
    0.6
    """

    rv_type = MixedOrdinalRV
