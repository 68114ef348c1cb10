"""The multivariate probit, for binary and ordinal outcomes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_simest._compat import draw
from pymc_simest.distributions import base, checks, choices
from pymc_simest.distributions.covariance.singularity import Covariance
from pymc_simest.distributions.expectations import Expected, ordered_categories
from pymc_simest.distributions.probit.rectangles import as_covariance, rectangle_logp
from pymc_simest.distributions.protocol import Finding, Names, SimulatedRV, TruncatedNormals
from pymc_simest.errors import listed
from pymc_simest.graph.batch import Batch, shared_matrix, stretchable
from pymc_simest.graph.values import (
    before_cast,
    current_shape,
    held,
    is_data,
    typical_value,
    with_stand_ins,
)
from pymc_simest.simulators.normal import check_covariance
from pymc_simest.simulators.settings import Simulator
from pymc_simest.simulators.textbook import normal_simulator

_CODES = "Give codes from 0, with a row for each unit and a column for each outcome."
_require_drawable = CheckAndRaise(
    ValueError,
    "MultivariateProbit cannot draw: cov must be positive definite, the cutpoints must not "
    "decrease, and mu must be finite in every present cell.",
)


class MultivariateProbitRV(SimulatedRV):
    """For each outcome, the number of cutpoints below its latent normal. Absent cells hold 0."""

    name = "multivariate_probit"
    extended_signature = "[rng],[size],(m),(t,t),(s,c),(p)->[rng],(t)"
    _print_name = ("MultivariateProbit", "\\operatorname{MultivariateProbit}")

    @staticmethod
    def simulate(rng: Any, batch: Sequence[Any], *parameters: Any, **settings: Any) -> Any:
        mu, cov, cutpoints, present = parameters
        rng, noise = draw(pt.random.normal, size=(*batch, cov.shape[-1]), rng=rng)
        latent = mu + (pt.linalg.cholesky(cov) * noise[..., None, :]).sum(axis=-1)
        seen = pt.neq(present, 0)
        usable = pt.all((pt.abs(latent) < np.inf) | ~seen) & pt.all(_in_order(cutpoints))
        outcome = pt.switch(seen, (latent[..., None] > cutpoints).sum(axis=-1), 0)
        return rng, _require_drawable(outcome, usable)

    def check_data(self, name: str, observed: Any, parameters: Sequence[TensorVariable]) -> None:
        _check_observed(name, observed, *parameters)

    def alternatives(self, parameters: Sequence[TensorVariable]) -> TensorVariable:
        _, _, cutpoints, present = parameters
        exists = pt.arange(cutpoints.shape[-1] + 1) <= (cutpoints < np.inf).sum(
            axis=-1, keepdims=True
        )
        return choices.offers(exists, present)

    def expected(self, values: Sequence[np.ndarray], anchors: Sequence[np.ndarray]) -> Expected:
        mu, cov, cutpoints, _ = values
        sd = np.broadcast_to(np.diagonal(cov, 0, -2, -1)[..., : mu.shape[-1]] ** 0.5, mu.shape)
        cuts = np.broadcast_to(cutpoints, (*mu.shape, cutpoints.shape[-1])).reshape(mu.size, -1)
        return ordered_categories(mu.ravel(), sd.ravel(), cuts)

    def latent_data(
        self, observed: TensorVariable, parameters: Sequence[TensorVariable]
    ) -> TruncatedNormals | str:
        mu, cov, cutpoints, present = parameters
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

    def observations(
        self, observed: np.ndarray, parameters: Sequence[TensorVariable]
    ) -> np.ndarray:
        return base.present_cells(parameters[-1], observed.shape)

    def covariance(self, parameters: Sequence[TensorVariable]) -> Covariance:
        return Covariance(parameters[1], "errors", "correlations")

    def diagnose(
        self,
        names: Names,
        observed: np.ndarray,
        parameters: Sequence[TensorVariable],
        value_of: Callable[[TensorVariable], np.ndarray],
    ) -> list[Finding]:
        cutpoints, present = parameters[2:]
        findings = super().diagnose(names, observed, parameters, value_of)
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


def _in_order(cutpoints: TensorVariable) -> TensorVariable:
    cutpoints = held(cutpoints)
    rising = (cutpoints[..., :-1] <= cutpoints[..., 1:]).all(axis=(-2, -1))
    return rising & ~pt.isnan(cutpoints).any(axis=(-2, -1))


def _parameters(mu: Any, cov: Any, cutpoints: Any, present: Any) -> list[TensorVariable]:
    """Convert the arguments, and check them against the number of outcomes."""
    mu = pt.atleast_1d(checks.as_tensor("mu", mu, "Give the latent means, shaped (N, T)."))
    cov, shape = as_covariance(cov, "Give a (T, T) matrix, such as ProbitCorrelation's.")
    cutpoints = checks.as_tensor(
        "cutpoints", [0.0] if cutpoints is None else cutpoints, "Give numbers."
    )
    cutpoints = pt.shape_padleft(cutpoints, max(2 - cutpoints.ndim, 0)).astype("float64")
    if is_data(cutpoints):
        values = np.asarray(typical_value(cutpoints))
        if not values.size or np.isnan(values).any() or (values[..., :-1] > values[..., 1:]).any():
            raise ValueError(
                f"cutpoints must rise along their last axis; got {values.tolist()}. Pad an "
                "outcome that has fewer categories with np.inf."
            )
    present, size, owner = base.as_present(present), shape[-1], f"cov has shape {shape}"
    for argument, x, last, remedy in (
        ("mu", mu, (size,), "Give a column for each outcome."),
        ("present", present, (size,), "Give a column for each outcome."),
        ("cutpoints", cutpoints, (size, None), "Give one row for all outcomes, or one for each."),
    ):
        base.check_shape(argument, x, (*[None] * (x.ndim - len(last)), *last), owner, remedy)
    return [
        stretchable(mu, [size]),
        cov,
        stretchable(cutpoints, [size, 1]),
        stretchable(present, [size]),
    ]


def _check_outcomes(name: str, outcome: np.ndarray, present: np.ndarray, most: Any) -> None:
    remedy = f"Code the categories as 0 to {np.max(most)}, the number of cutpoints (1 by default)."
    checks.check_codes(name, outcome, present, most, remedy)


def _check_observed(
    name: str, observed: Any, mu: Any, cov: Any, cutpoints: Any, present: Any
) -> None:
    outcome = checks.observed_numbers(name, observed, _CODES)
    if outcome is None:
        return
    shape, cov_shape = outcome.shape, current_shape(cov)
    owner = f"observed for {name!r} has shape {shape}"
    if not shape or cov_shape[-1] not in (shape[-1], None):
        raise ValueError(f"cov has shape {cov_shape} but {owner}. {_CODES}")
    base.check_shape("mu", mu, shape, owner, base.PANEL)
    base.check_shape("cov", cov, (*shape, shape[-1]), owner, "Give one for all units, or one each.")
    base.check_shape(
        "cutpoints", cutpoints, (*shape, None), owner, "The last axis is the cutpoint."
    )
    if is_data(cov):
        check_covariance(np.asarray(typical_value(cov)))
    seen, mean = base.present_now(name, present, shape), typical_value(mu)
    if seen is None:
        return
    cuts = typical_value(cutpoints)
    _check_outcomes(name, outcome, seen, np.inf if cuts is None else (cuts != np.inf).sum(axis=-1))
    if mean is not None:
        remedy = "Fill in the value, or mark the cell absent with present=."
        checks.check_finite(name, mu, ~np.isfinite(mean) & seen, checks.panel_cell, remedy)


class MultivariateProbit(base.SimulatedDiscrete):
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
    rv_op = MultivariateProbitRV.rv_op

    def __new__(
        cls,
        name: str,
        mu: Any,
        cov: Any,
        *,
        cutpoints: Any = None,
        present: Any = None,
        simulator: Simulator | None = None,
        observed: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        mu, cov, cutpoints, present = parameters = _parameters(mu, cov, cutpoints, present)
        if observed is not None:
            _check_observed(name, observed, *parameters)
            mu, present = (stretchable(x, base.observed_shape(observed)) for x in (mu, present))
        arguments = {"mu": mu, "cov": cov, "cutpoints": cutpoints, "present": present}
        return cls._add(
            name, arguments | {"simulator": simulator}, observed, (mu, 0), present, kwargs
        )

    @classmethod
    def dist(
        cls,
        mu: Any,
        cov: Any,
        *,
        cutpoints: Any = None,
        present: Any = None,
        simulator: Simulator | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """Create the distribution outside a model."""
        parameters = _parameters(mu, cov, cutpoints, present)
        return super().dist(parameters, simulator=normal_simulator(simulator), **kwargs)

    def support_point(rv: Any, size: Any, mu: Any, cov: Any, cutpoints: Any, present: Any) -> Any:
        outcome = pt.switch(present, (mu[..., None] > cutpoints).sum(axis=-1), 0)
        return pt.full((*(size[k] for k in range(rv.ndim - 1)), cov.shape[-1]), outcome)


@_logprob.register(MultivariateProbitRV)
def _outcome_logp(
    op: Any, values: Any, rng: Any, size: Any, *parameters: Any, **kwargs: Any
) -> Any:
    outcome, (mu, cov, cutpoints, present) = before_cast(values[0]), parameters
    if outcome.ndim == 0:
        raise ValueError(f"The value is a scalar. {_CODES}")
    most = current_shape(cutpoints)[-1] or np.inf
    base.recheck(op, partial(_check_outcomes, most=most), outcome, present)
    n_outcomes = current_shape(cov)[-1] or current_shape(outcome)[-1]

    mu, intact = with_stand_ins(mu, present)
    seen, usable = pt.neq(present, 0), _in_order(cutpoints)[..., None]
    code, mean = outcome[..., None], pt.switch(seen, mu, 0)
    rank = pt.arange(cutpoints.shape[-1])
    below, above = (pt.switch(pt.eq(code, rank + k), cutpoints, 0).sum(axis=-1) for k in (1, 0))
    known = (outcome >= 0) & (outcome <= rank.shape[0]) & pt.eq(outcome, pt.floor(outcome))
    usable &= (known if intact is None else known & intact) | ~seen
    lower = pt.switch(seen & (outcome > 0), below - mean, -np.inf)
    upper = pt.switch(seen & (outcome < rank.shape[0]), above - mean, np.inf)
    upper = pt.switch(usable, upper, -np.inf)
    return rectangle_logp(lower, upper, cov, op.simulator, n_outcomes)
