"""Checking a system's parameters and outcomes against its form."""

import numpy as np

from pymc_simest.distributions import checks
from pymc_simest.distributions.protocol import Given
from pymc_simest.distributions.system.form import CATEGORICAL, Form
from pymc_simest.graph.values import current_shape, is_data, typical_value
from pymc_simest.simulators.normal import check_covariance

COLUMNS = "Give a row for each unit and a column for each equation."


def check_parameters(form: Form, given: Given) -> None:
    """Require a column for each equation, a coefficient for each path, and valid constants."""
    if (size := current_shape(given.mu)[-1]) not in (len(form.kinds), None):
        raise ValueError(f"mu has {size} columns, but kinds has {len(form.kinds)}. {COLUMNS}")
    if form.paths and (size := current_shape(given.effects)[-1]) not in (len(form.paths), None):
        raise ValueError(
            f"effects has {size} coefficients for {len(form.paths)} paths. Give one for each."
        )
    if is_data(given.cov):
        check_covariance(np.asarray(typical_value(given.cov)))
    if is_data(given.cutpoints):
        cuts = np.asarray(typical_value(given.cutpoints))
        if not cuts.size or np.isnan(cuts).any() or (cuts[..., :-1] > cuts[..., 1:]).any():
            raise ValueError(
                f"cutpoints must rise along their last axis; got {cuts.tolist()}. Pad an equation "
                "that has fewer categories with np.inf."
            )


def check_outcomes(form: Form, name: str, observed: object, given: Given) -> None:
    """Name the first outcome that is seen, and cannot have its value."""
    outcomes, present = (
        checks.observed_numbers(name, observed, COLUMNS),
        typical_value(given.present),
    )
    if outcomes is None or present is None:
        return
    lower, upper, present = (
        np.broadcast_to(np.asarray(x), outcomes.shape)
        for x in (typical_value(given.lower), typical_value(given.upper), present != 0)
    )
    cuts = typical_value(given.cutpoints)
    highest = np.broadcast_to(np.inf if cuts is None else (cuts < np.inf).sum(-1), outcomes.shape)
    values, seen = {}, {}
    for k in form.order:
        y, low, high, kind = outcomes[..., k], lower[..., k], upper[..., k], form.kinds[k]
        values[k], seen[k] = y, present[..., k]
        if gate := form.gate(k):
            chosen = np.all([gate.at(values) > 0.5, *(seen[x] for x in gate.sources)], axis=0)
            seen[k] = seen[k] & chosen
        faults = [
            (~seen[x], f"its term, the outcome of equation {x}, is not seen. Mark both as absent")
            for x in form.parents(k, gates=False)
        ]
        faults.append((~np.isfinite(y), "it is seen. Rule it out with selection= or present="))
        if kind in CATEGORICAL:
            most = 1 if kind == "binary" else highest[..., k]
            known = (y >= 0) & (y <= most) & (y == np.floor(y))
            faults.append((~known, f"it is {kind}. Code its categories 0 to {np.max(most):g}"))
        elif kind == "censored":
            faults.append((~(low < high), "its lower limit is not below its upper. Correct them"))
            faults.append(((y < low) | (y > high), "that is beyond its limit. Clip it to that"))
        elif kind == "interval":
            faults.append((~(low <= high), "its lower limit is above its upper. Correct them"))
            known = (
                (low == high) | (y == 0) | (y == -1) & (low > -np.inf) | (y == 1) & (high < np.inf)
            )
            faults.append((~known, "it is seen as an interval. Give 0 for one within its limits"))
        for bad, fault in faults:
            if (bad := bad & seen[k]).any():
                row = checks.first_true(bad)
                raise ValueError(
                    f"observed for {name!r} is {y[row]:.15g} in {checks.row_name(row)}, equation "
                    f"{k} ({bad.sum()} such rows), but {fault}."
                )
