"""What the distributions of binary and ordinal outcomes share."""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_simest.distributions import checks
from pymc_simest.distributions.descriptions import Finding, Names
from pymc_simest.distributions.parameters import Parameter
from pymc_simest.distributions.protocol import Given, OutcomeRV, ValueOf
from pymc_simest.errors import listed
from pymc_simest.graph.values import held, is_data, typical_value

COLUMNS = "Give a row for each unit and a column for each outcome."
CUTPOINTS = Parameter(
    "period? cutpoint", None, hint="Give one row for all outcomes, or one for each."
)
PRESENT = Parameter("period?", role="mask", hint=COLUMNS)


def _in_order(cutpoints: TensorVariable) -> TensorVariable:
    cutpoints = held(cutpoints)
    rising = (cutpoints[..., :-1] <= cutpoints[..., 1:]).all(axis=(-2, -1))
    return rising & ~pt.isnan(cutpoints).any(axis=(-2, -1))


def categories(
    latent: TensorVariable, cutpoints: TensorVariable, present: TensorVariable
) -> tuple[TensorVariable, TensorVariable]:
    """Return the outcomes of latent values, and whether they are well defined in all cells."""
    seen = pt.neq(present, 0)
    usable = pt.all((pt.abs(latent) < np.inf) | ~seen) & pt.all(_in_order(cutpoints))
    return pt.switch(seen, (latent[..., None] > cutpoints).sum(axis=-1), 0), usable


def limits(value: TensorVariable, given: Given) -> tuple[TensorVariable, TensorVariable]:
    """Return the limits between which the outcomes put their errors."""
    cutpoints, seen = given.cutpoints, pt.neq(given.present, 0)
    code, mean = value[..., None], pt.switch(seen, given.mu, 0)
    rank = pt.arange(cutpoints.shape[-1])
    below, above = (pt.switch(pt.eq(code, rank + k), cutpoints, 0).sum(axis=-1) for k in (1, 0))
    known = (value >= 0) & (value <= rank.shape[0]) & pt.eq(value, pt.floor(value))
    usable = _in_order(cutpoints)[..., None] & (known | ~seen)
    lower = pt.switch(seen & (value > 0), below - mean, -np.inf)
    upper = pt.switch(seen & (value < rank.shape[0]), above - mean, np.inf)
    return lower, pt.switch(usable, upper, -np.inf)


class OrdinalRV(OutcomeRV):
    """For each outcome, the number of cutpoints below its latent normal. Absent cells hold 0.

    A subclass declares ``mu``, ``cutpoints`` and ``present``.
    """

    outcome_axes = ("period",)

    @classmethod
    def fill_in(cls, arguments: Mapping[str, object]) -> Mapping[str, object]:
        return {**arguments, "cutpoints": [0.0]} if arguments["cutpoints"] is None else arguments

    @classmethod
    def prepare(cls, given: Given) -> Given:
        if is_data(given.cutpoints):
            cuts = np.asarray(typical_value(given.cutpoints))
            if not cuts.size or np.isnan(cuts).any() or (cuts[..., :-1] > cuts[..., 1:]).any():
                raise ValueError(
                    f"cutpoints must rise along their last axis; got {cuts.tolist()}. Pad an "
                    "outcome that has fewer categories with np.inf."
                )
        return given.replace(cutpoints=given.cutpoints.astype("float64"))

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

    def support(self, given: Given) -> TensorVariable:
        return pt.switch(given.present, (given.mu[..., None] > given.cutpoints).sum(axis=-1), 0)

    def alternatives(self, given: Given) -> TensorVariable:
        highest = (given.cutpoints < np.inf).sum(axis=-1, keepdims=True)
        exists = pt.arange(given.cutpoints.shape[-1] + 1) <= highest
        return exists & pt.neq(given.present, 0)[..., None]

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
