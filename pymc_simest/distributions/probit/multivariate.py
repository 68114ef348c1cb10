"""The multivariate probit, for binary and ordinal outcomes."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_simest._compat import draw
from pymc_simest.distributions import checks
from pymc_simest.distributions.constructor import Outcome
from pymc_simest.distributions.covariance.singularity import Covariance
from pymc_simest.distributions.descriptions import (
    Expected,
    Finding,
    Integration,
    Names,
    TruncatedNormals,
)
from pymc_simest.distributions.parameters import Parameter, Parameters
from pymc_simest.distributions.probit.probabilities import ordered_categories
from pymc_simest.distributions.probit.rectangles import rectangle_logp
from pymc_simest.distributions.protocol import Drawn, Given, SimulatedRV, ValueOf
from pymc_simest.errors import listed
from pymc_simest.graph.batch import Batch, shared_matrix
from pymc_simest.graph.values import current_shape, held, is_data, typical_value, with_stand_ins
from pymc_simest.simulators.normal import check_covariance

_COLUMNS = "Give a row for each unit and a column for each outcome."
_require_drawable = CheckAndRaise(
    ValueError,
    "MultivariateProbit cannot draw: cov must be positive definite, the cutpoints must not "
    "decrease, and mu must be finite in every present cell.",
)


def _in_order(cutpoints: TensorVariable) -> TensorVariable:
    cutpoints = held(cutpoints)
    rising = (cutpoints[..., :-1] <= cutpoints[..., 1:]).all(axis=(-2, -1))
    return rising & ~pt.isnan(cutpoints).any(axis=(-2, -1))


def _check_fixed(cov: TensorVariable) -> None:
    if is_data(cov):
        check_covariance(np.asarray(typical_value(cov)))


class MultivariateProbitRV(SimulatedRV):
    """For each outcome, the number of cutpoints below its latent normal. Absent cells hold 0."""

    name = "multivariate_probit"
    outcome_axes = ("period",)
    parameters: ClassVar = {
        "mu": Parameter("period?", by_cell=True, hint=_COLUMNS),
        "cov": Parameter(
            "period period",
            hint="Give a (T, T) matrix, such as ProbitCorrelation's, or one for each unit.",
        ),
        "cutpoints": Parameter(
            "period? cutpoint", None, hint="Give one row for all outcomes, or one for each."
        ),
        "present": Parameter("period?", role="mask", hint=_COLUMNS),
    }

    @classmethod
    def fill_in(cls, arguments: Mapping[str, object]) -> Mapping[str, object]:
        return {**arguments, "cutpoints": [0.0]} if arguments["cutpoints"] is None else arguments

    @classmethod
    def prepare(cls, given: Given) -> Given:
        _check_fixed(given.cov)
        if is_data(given.cutpoints):
            cuts = np.asarray(typical_value(given.cutpoints))
            if not cuts.size or np.isnan(cuts).any() or (cuts[..., :-1] > cuts[..., 1:]).any():
                raise ValueError(
                    f"cutpoints must rise along their last axis; got {cuts.tolist()}. Pad an "
                    "outcome that has fewer categories with np.inf."
                )
        return given.replace(cutpoints=given.cutpoints.astype("float64"))

    @classmethod
    def check_observed(cls, name: str, observed: object, given: Given) -> None:
        super().check_observed(name, observed, given)
        _check_fixed(given.cov)

    @classmethod
    def check_outcomes(
        cls, name: str, outcomes: np.ndarray, present: np.ndarray, given: Given
    ) -> None:
        cuts = typical_value(given.cutpoints)
        most = (
            given.cutpoints.type.shape[-1] or np.inf
            if cuts is None
            else (cuts != np.inf).sum(axis=-1)
        )
        remedy = (
            f"Code the categories as 0 to {np.max(most)}, the number of cutpoints (1 by default)."
        )
        checks.check_codes(name, outcomes, present, most, remedy)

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
        seen = pt.neq(present, 0)
        usable = pt.all((pt.abs(latent) < np.inf) | ~seen) & pt.all(_in_order(cutpoints))
        outcome = pt.switch(seen, (latent[..., None] > cutpoints).sum(axis=-1), 0)
        return rng, _require_drawable(outcome, usable)

    def support(self, given: Given) -> TensorVariable:
        return pt.switch(given.present, (given.mu[..., None] > given.cutpoints).sum(axis=-1), 0)

    def log_probability(self, value: TensorVariable, given: Given) -> TensorVariable:
        mu, cov, cutpoints, present = given.mu, given.cov, given.cutpoints, given.present
        n_outcomes = current_shape(cov)[-1] or current_shape(value)[-1]
        seen, usable = pt.neq(present, 0), _in_order(cutpoints)[..., None]
        code, mean = value[..., None], pt.switch(seen, mu, 0)
        rank = pt.arange(cutpoints.shape[-1])
        below, above = (pt.switch(pt.eq(code, rank + k), cutpoints, 0).sum(axis=-1) for k in (1, 0))
        known = (value >= 0) & (value <= rank.shape[0]) & pt.eq(value, pt.floor(value))
        usable &= known | ~seen
        lower = pt.switch(seen & (value > 0), below - mean, -np.inf)
        upper = pt.switch(seen & (value < rank.shape[0]), above - mean, np.inf)
        upper = pt.switch(usable, upper, -np.inf)
        return rectangle_logp(lower, upper, cov, self.simulator, n_outcomes)

    def alternatives(self, given: Given) -> TensorVariable:
        highest = (given.cutpoints < np.inf).sum(axis=-1, keepdims=True)
        exists = pt.arange(given.cutpoints.shape[-1] + 1) <= highest
        return exists & pt.neq(given.present, 0)[..., None]

    def expected(self, values: Parameters[np.ndarray], integration: Integration) -> Expected:
        sd = np.diagonal(values.cov, axis1=-2, axis2=-1) ** 0.5
        return ordered_categories(values.mu, sd, values.cutpoints)

    def latent_data(self, observed: TensorVariable, given: Given) -> TruncatedNormals | str:
        mu, cov, cutpoints, present = given.mu, given.cov, given.cutpoints, given.present
        if current_shape(cutpoints)[-1] != 1:
            return "its outcomes are ordinal"
        if (shared := shared_matrix(cov)) is None:
            return "its cov differs by unit"
        if not is_data(present):
            return "its present depends on parameters"
        side = pt.switch(present, 2.0 * observed - 1, 0)
        mean = pt.switch(side, with_stand_ins(mu, present)[0] - cutpoints[..., 0], 0)
        units = Batch((side, 1))
        return TruncatedNormals(units.rows(mean, 1), shared, units.rows(side, 1))

    def covariance(self, given: Given) -> Covariance:
        return Covariance(given.cov, "errors", "correlations")

    def diagnose(
        self,
        names: Names,
        observed: np.ndarray,
        given: Given,
        value_of: ValueOf,
    ) -> list[Finding]:
        cutpoints, present = given.cutpoints, given.present
        findings = super().diagnose(names, observed, given, value_of)
        if is_data(cutpoints):
            return findings
        cuts, seen = value_of(cutpoints), value_of(present) != 0
        codes = np.arange(cuts.shape[-1] + 1)
        taken = (np.where(seen, observed, -1)[..., None] == codes).reshape(
            -1, *observed.shape[-1:], len(codes)
        )
        shared = cuts.shape[-2] == 1
        taken = taken.any(axis=(0, 1))[None] if shared else taken.any(axis=0)
        exists = codes <= (cuts != np.inf).sum(axis=-1).reshape(-1, len(taken)).max(axis=0)[:, None]
        unseen = [
            names.outcome_list([code]) + ("" if shared else f" in column {outcome}")
            for outcome, code in np.argwhere(exists & ~taken)
        ]
        if unseen:
            message = (
                f"Category {listed(unseen)} of {names.variable!r} never occurs, so a cutpoint "
                "beside it has no estimate. Recode without such categories."
            )
            findings.append(Finding("never chosen", message))
        return findings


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
    """

    rv_type = MultivariateProbitRV
