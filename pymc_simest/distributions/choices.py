"""What the distributions of choices over several periods share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_simest.distributions import base, checks
from pymc_simest.distributions.protocol import Finding, Names
from pymc_simest.graph.values import current_shape, typical_value, with_stand_ins

CELLS = "Give it the shape (N, T, J): units, periods and alternatives."


def as_available(available: Any, size: int) -> TensorVariable:
    """Convert the choice sets, and fix the number of alternatives in their type."""
    available = np.ones(size, bool) if available is None else available
    available = checks.as_tensor("available", available, "Give booleans, shaped (N, T, J).")
    shape = current_shape(available)
    if available.ndim == 0 or shape[-1] not in (size, None):
        raise ValueError(f"available has shape {shape}, but there are {size} alternatives. {CELLS}")
    available = pt.shape_padleft(available, max(2 - available.ndim, 0))
    return pt.specify_shape(available, (*[None] * (available.ndim - 1), size))


def offers(available: Any, present: Any) -> Any:
    """Return the alternatives on offer, of which an absent period has none."""
    if isinstance(available, np.ndarray):
        return (available != 0) & (present != 0)[..., None]
    return pt.neq(available, 0) & pt.neq(present, 0)[..., None]


def check_observed(name: str, observed: Any, available: Any, present: Any) -> np.ndarray | None:
    """Check a panel of choices; return the (N, T, J) cells on offer, if they are known."""
    choice = checks.observed_numbers(name, observed, checks.CODES.format("J - 1"))
    if choice is None:
        return None
    if choice.ndim < 2:
        raise ValueError(
            f"observed for {name!r} has shape {choice.shape}, which leaves open what a unit is. "
            f"{base.PANEL} Use y[:, None] if each unit chooses once."
        )
    cells = (*choice.shape, available.type.shape[-1])
    base.check_shape("available", available, cells, f"observed has shape {choice.shape}", CELLS)
    seen, offered = base.present_now(name, present, choice.shape), typical_value(available)
    if seen is None or offered is None:
        return None
    checks.check_panel_choices(name, choice, offered, seen)
    return np.broadcast_to(offers(offered, seen), cells)


def check_utility(name: str, argument: str, x: TensorVariable, offered: np.ndarray) -> None:
    """Require finite data behind ``x`` wherever an alternative is on offer."""
    if (values := typical_value(x)) is None:
        return
    bad = ~np.isfinite(values)
    remedy = "Fill in the value, or rule the cell out with available= or present=."
    checks.check_finite(
        name,
        x,
        (bad.any(axis=-1) if argument == "X" else bad) & offered,
        lambda cell: f"{checks.panel_cell(cell[:-1])}, alternative {cell[-1]}",
        remedy,
        argument,
    )


def never_chosen(names: Names, observed: np.ndarray, offered: np.ndarray) -> list[Finding]:
    """Report the alternatives that were on offer, in the last axis, and that nobody took."""
    size = offered.shape[-1]
    offered = np.broadcast_to(offered != 0, (*observed.shape, size))
    counts = np.bincount(observed[offered.any(axis=-1)].astype(int), minlength=size)
    unused = np.flatnonzero(offered.reshape(-1, size).any(axis=0) & (counts == 0)).tolist()
    if not unused:
        return []
    noun, verb = ("Alternative", "was") if len(unused) == 1 else ("Alternatives", "were")
    message = (
        f"{noun} {names.outcome_list(unused)} of {names.variable!r} {verb} never chosen. Such an "
        "alternative's own constant or variance has no finite estimate. Drop it, or merge it with "
        "another."
    )
    return [Finding("never chosen", message)]


def best(utility: Any, available: Any, present: Any) -> tuple[TensorVariable, TensorVariable]:
    """Return each period's best alternative on offer, and whether all those are well defined."""
    offered = offers(available, present)
    usable = pt.all((pt.abs(utility) < np.inf) | ~offered)
    usable &= pt.all(offered.any(axis=-1) | pt.eq(present, 0))
    return pt.argmax(pt.switch(offered, utility, -np.inf), axis=-1), usable


def made_safe(
    choice: Any, available: Any, present: Any, covariates: Sequence[TensorVariable]
) -> tuple[TensorVariable, TensorVariable, list[TensorVariable]]:
    """Return the choices, the offers, and ``mu`` and any X with stand-ins for missing data.

    A period that is present without an alternative, or whose stand-ins would matter, is given
    an impossible choice.
    """
    if choice.ndim == 0:
        raise ValueError(f"The value is a scalar. {base.PANEL}")
    offered, cleaned = offers(available, present), []
    empty = ~offered.any(axis=-1) & pt.neq(present, 0)
    choice = pt.switch(empty, -1, choice)
    for extra, x in enumerate(covariates):
        clean, intact = with_stand_ins(x, pt.shape_padright(offered, extra))
        if intact is not None:
            choice = pt.switch(intact.all(axis=tuple(range(-1 - extra, 0))), choice, -1)
        cleaned.append(clean)
    return choice, offered | empty[..., None], cleaned
