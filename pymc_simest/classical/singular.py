"""What a fit does and says when the likelihood peaks at a singular covariance."""

from numbers import Real

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_simest.adapter.penalty import Penalty
from pymc_simest.distributions.covariance.singularity import Covariance
from pymc_simest.errors import Problem

KIND = "singular covariance"
AUTOMATIC_STRENGTH = 1.0
"""Chosen by the coverage of intervals; see the manual's validation page."""
# Simulation noise can stall a search on its way to a singular matrix, at about this distance.
_STALLED = 20.0

_SIMPLER = {
    ("full", "utility differences"): "structure='factor', 'diagonal' or 'iid'",
    ("factor", "utility differences"): "fewer factors, or structure='diagonal' or 'iid'",
    ("diagonal", "utility differences"): "structure='iid'",
    ("diagonal", "utilities"): "structure='iid'",
    ("one correlation", "utility differences"): "structure='iid'",
    ("effect", "lasting effects"): "serial='ar1', or structure='ar1' in MultiperiodCovariance",
    ("correlation", "errors"): "structure='effect+ar1', 'ar1' or 'exchangeable'",
    ("correlation", "variables"): "structure='ar1' or 'exchangeable'",
    ("correlation", "coefficients"): "structure='diagonal' (no corr), or fewer random coefficients",
}


def check_penalty(penalty: float | str) -> None:
    """Require ``"auto"`` or a strength."""
    if isinstance(penalty, str) and penalty == "auto":
        return
    if isinstance(penalty, bool) or not (isinstance(penalty, Real) and 0 <= penalty < np.inf):
        raise ValueError(
            f"penalty must be 'auto' or a number, 0 or more; got {penalty!r}. For none, pass 0."
        )


def is_singular(penalty: Penalty, theta: np.ndarray, stalled: bool = False) -> bool:
    """Say whether a search has ended at a singular covariance, or has ``stalled`` near one."""
    return penalty.distance(theta) < (_STALLED if stalled else 1)


def _described(penalty: Penalty, covariance: Covariance) -> tuple[str, str]:
    """Return a covariance's name for a message, and what to try in its place."""
    flat, upstream = penalty.flat, set(ancestors([covariance.variable]))
    own = [x for x in flat.structures if flat.model.named_vars[x.internal[0]] in upstream]
    simpler = [_SIMPLER[key] for x in own if (key := (x.kind, covariance.what)) in _SIMPLER]
    names = [x.name for x in own] or flat.owners[flat.behind(covariance.variable)]
    name = f"the covariance of the {covariance.what} ({flat.describe(names)})"
    simpler += ["a lasting effect alone, by structure='effect'"] * (
        covariance.what == "AR(1) errors"
    )
    return name, simpler[0] if simpler else "a structure with fewer parameters"


def singular_problems(penalty: Penalty, theta: np.ndarray) -> list[tuple[Problem, np.ndarray]]:
    """Report the covariances that a fit without the penalty left singular, with their entries."""
    found, flat = [], penalty.flat
    reported = np.zeros(len(theta), bool)
    for covariance, distance in zip(penalty.covariances, penalty.distances(theta), strict=True):
        involved = flat.behind(covariance.variable)
        if covariance.hidden or distance >= 1 or reported[involved].all():
            continue
        name, simpler = _described(penalty, covariance)
        message = (
            f"The estimate is at the boundary: {name} is nearly singular, with a least eigenvalue "
            f"of its correlations of {distance * covariance.threshold:.1e}. Pass penalty='auto', "
            f"try {simpler}, or sample under a prior."
        )
        found.append((Problem(KIND, flat.labels(involved), message), involved))
        reported |= involved
    return found


def penalised_problem(penalty: Penalty, singular_at: np.ndarray) -> Problem:
    """Say why a fit was penalised, given the point at which the plain one was given up."""
    covariance = penalty.covariances[int(penalty.distances(singular_at).argmin())]
    name, simpler = _described(penalty, covariance)
    message = (
        f"The data fit best where {name} is singular, where no standard errors exist. So this "
        f"fit has a soft penalty of strength {AUTOMATIC_STRENGTH:g}, which pulls that covariance a "
        "little towards independence. The estimates and their errors can be used, but the data say "
        f"little about the covariance itself. It is worth trying {simpler}. Pass penalty=0 for the "
        "fit without a penalty."
    )
    return Problem(KIND, penalty.flat.labels(penalty.flat.behind(covariance.variable)), message)
