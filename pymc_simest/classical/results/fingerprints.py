"""Digests that tie a fit to its model and to the outcomes that it explains."""

import hashlib
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_simest.classical.units import Units
from pymc_simest.distributions.protocol import OutcomeRV
from pymc_simest.frames.design import (
    OUTCOMES,
    design_behind,
    design_identity,
    digest_of_outcomes,
    outcomes_in,
)
from pymc_simest.frames.reader import BY_ROW
from pymc_simest.graph.values import typical_value


def _digest(*arrays: np.ndarray) -> str:
    parts = sorted(hashlib.sha256((np.asarray(x, "<f8") + 0).tobytes()).digest() for x in arrays)
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


def _comparable(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return outcomes in their order, and without it. Codes lose their labels."""
    distinct, counts = np.unique(values, return_counts=True)
    if np.array_equal(distinct, np.arange(len(distinct))):
        return pd.factorize(values)[0], np.sort(counts)
    return values, np.sort(values)


def fingerprints(
    model: pm.Model, factors: Sequence[TensorVariable], units: Units
) -> dict[str, str]:
    """Digest the design's identity, the weights, and the outcomes with and without their order."""
    found = {}
    if (identity := design_identity(model)) is not None:
        found = {"identity": str(identity), OUTCOMES: digest_of_outcomes(outcomes_in(model))}
    ordered, unordered = [], []
    for rv in (x for x in factors if x in model.observed_RVs):
        values = np.asarray(typical_value(model.rvs_to_values[rv]))
        if isinstance(op := rv.owner.op, OutcomeRV):
            values = values[op.observations(values, rv.owner)]
        if (design := design_behind(rv)) and design.response.categorical:
            values = pd.factorize(values.ravel())[0]  # an alternative may never be chosen
        in_order, in_any = _comparable(values.ravel())
        ordered.append(in_order)
        unordered.append(in_any)
        if design and np.array_equal(model["observed"].get_value(), design.stored["observed"]):
            rows = (
                pd.factorize(design.response.values)[0]
                if design.response.categorical
                else design.response.values
            )
            found["by row"] = _digest(
                _comparable(rows[np.argsort(design.rows.firsts.index)].ravel())[0]
            )
            found["identified"] = str(design.rows.index.name != BY_ROW)
    weights = np.unique(units.weights.round(12))
    return found | {
        "outcomes": _digest(*unordered),
        "in order": _digest(*ordered),
        "weights": _digest(weights),
    }


def compare_outcomes(first: Mapping[str, str], second: Mapping[str, str]) -> str:
    """Say whether two fits' outcomes are the "same", "other", "reordered" or "unknown".

    Outcomes that match only as a set may be the same rows in another order, unless the rows have
    identifiers by which both models sorted them.
    """
    if not (first and second):
        return "unknown"

    def agree(key: str) -> bool:
        return key in first and first[key] == second.get(key)

    if not (agree("outcomes") and agree("weights")):
        return "other"
    if agree("in order") or agree("by row"):
        return "same"
    return "other" if agree("identified") and first["identified"] == "True" else "reordered"
