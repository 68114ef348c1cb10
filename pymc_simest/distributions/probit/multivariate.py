"""The multivariate probit, for binary and ordinal outcomes."""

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
from pymc_simest.distributions.covariance.singularity import Covariance
from pymc_simest.distributions.descriptions import (
    Expected,
    Integration,
    OrderedNormals,
    TruncatedNormals,
)
from pymc_simest.distributions.parameters import Parameter, Parameters
from pymc_simest.distributions.probit import ordinal
from pymc_simest.distributions.probit.probabilities import ordered_categories
from pymc_simest.distributions.probit.rectangles import rectangle_logp
from pymc_simest.distributions.protocol import Drawn, Given, SimulatedRV
from pymc_simest.graph.batch import Batch, shared_matrix
from pymc_simest.graph.values import current_shape, is_data, typical_value, with_stand_ins
from pymc_simest.simulators.normal import check_covariance

_require_drawable = CheckAndRaise(
    ValueError,
    "MultivariateProbit cannot draw: cov must be positive definite, the cutpoints must not "
    "decrease, and mu must be finite in every present cell.",
)


def _check_fixed(cov: TensorVariable) -> None:
    if is_data(cov):
        check_covariance(np.asarray(typical_value(cov)))


class MultivariateProbitRV(ordinal.OrdinalRV, SimulatedRV):
    """Binary or ordinal outcomes whose errors have any covariance."""

    name = "multivariate_probit"
    parameters: ClassVar = {
        "mu": Parameter("period?", by_cell=True, hint=ordinal.COLUMNS),
        "cov": Parameter(
            "period period",
            symmetric=True,
            hint="Give a (T, T) matrix, such as ProbitCorrelation's, or one for each unit.",
        ),
        "cutpoints": ordinal.CUTPOINTS,
        "present": ordinal.PRESENT,
    }

    @classmethod
    def prepare(cls, given: Given) -> Given:
        _check_fixed(given.cov)
        return super().prepare(given)

    @classmethod
    def check_observed(cls, name: str, observed: object, given: Given) -> None:
        super().check_observed(name, observed, given)
        _check_fixed(given.cov)

    @staticmethod
    def simulate(
        rng: Variable,
        batch: Sequence[TensorVariable],
        mu: TensorVariable,
        cov: TensorVariable,
        cutpoints: TensorVariable,
        present: TensorVariable,
    ) -> Drawn:
        rng, noise = draw(pt.random.normal, size=(*batch, cov.shape[-1]), rng=rng)
        latent = mu + (pt.linalg.cholesky(cov) * noise[..., None, :]).sum(axis=-1)
        return rng, _require_drawable(*ordinal.categories(latent, cutpoints, present))

    def log_probability(self, value: TensorVariable, given: Given) -> TensorVariable:
        n_outcomes = current_shape(given.cov)[-1] or current_shape(value)[-1]
        return rectangle_logp(*ordinal.limits(value, given), given.cov, self.simulator, n_outcomes)

    def expected(self, values: Parameters[np.ndarray], integration: Integration) -> Expected:
        sd = np.diagonal(values.cov, axis1=-2, axis2=-1) ** 0.5
        return ordered_categories(values.mu, sd, values.cutpoints)

    def latent_data(self, observed: TensorVariable, given: Given) -> TruncatedNormals | str:
        mu, cov, cutpoints, present = given.mu, given.cov, given.cutpoints, given.present
        if (shared := shared_matrix(cov)) is None:
            return "its cov differs by unit"
        if not is_data(present):
            return "its present depends on parameters"
        if current_shape(cutpoints)[-1] != 1:
            if (cuts := shared_matrix(cutpoints)) is None:
                return "its cutpoints differ by unit"
            units = Batch((code := pt.switch(present, 1.0 * observed, -1), 1))
            mean = pt.switch(code < 0, 0, with_stand_ins(mu, present)[0])
            beside = pt.broadcast_to(cuts, (shared.shape[0], cuts.shape[1]))
            scales = pt.concatenate([shared, beside], axis=1)
            return OrderedNormals(units.rows(mean, 1), scales, units.rows(code, 1), shared, cuts)
        side = pt.switch(present, 2.0 * observed - 1, 0)
        mean = pt.switch(side, with_stand_ins(mu, present)[0] - cutpoints[..., 0], 0)
        units = Batch((side, 1))
        return TruncatedNormals(units.rows(mean, 1), shared, units.rows(side, 1))

    def covariance(self, given: Given) -> Covariance:
        return Covariance(given.cov, "errors", "correlations")


class MultivariateProbit(Outcome, Discrete):
    r"""Correlated binary or ordinal outcomes, from a latent multivariate normal.

    .. math::

        y_{it} = \#\{k : \mu_{it} + e_{it} > c_k\}, \qquad e_i \sim N(0, \Sigma)

    With periods as outcomes this is the panel probit. A unit's probability is that of a normal
    rectangle, simulated on fixed draws; the log-probability has one value for each unit.

    Parameters
    ----------
    mu : tensor_like, shape (N, T)
        The latent means.
    cov : tensor_like, shape (T, T) or (N, T, T)
        The errors' covariance. :func:`ProbitCorrelation` gives an identified one.
    cutpoints : tensor_like, shape (K - 1,) or (T, K - 1), optional
        Rising thresholds for K categories, shared or by outcome; pad with ``np.inf`` where an
        outcome has fewer. The default, a single 0, gives binary outcomes.
    present : tensor_like of bool, shape (N, T), optional
        The cells that were observed. The others are integrated out; there ``observed``, ``mu``
        and the data behind it may be NaN, and draws are 0.
    simulator : GHK, Stern, TruncatedImportance or Frequency, optional
        The default is ``GHK()``.
    observed : array_like, shape (N, T)
        The outcomes, coded 0 to K - 1.

    References
    ----------
    [Stern1999]_, section 2.2, for the simulator. In the manual: :doc:`/multivariate-probit`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(200, 4))  # units, periods
    >>> index = 0.5 * x + rng.normal(0, 0.7, (200, 1))
    >>> y = index + rng.normal(0, 0.7, x.shape) > 0
    >>> with pm.Model():
    ...     slope = pm.Normal("slope", 0, 5)
    ...     corr = ps.ProbitCorrelation("corr", 4, structure="exchangeable")
    ...     outcome = ps.MultivariateProbit("outcome", slope * x, corr, observed=y)
    ...     fit = ps.fit_msl()
    >>> print(fit.params["slope"].values.round(1))
    0.5
    """

    rv_type = MultivariateProbitRV
