"""How the discrete distributions enter a model, and what those over panels check."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor import TensorVariable

from pymc_simest.distributions import checks
from pymc_simest.graph.values import current_shape, is_data, typical_value

PANEL = "Give a row for each unit and a column for each period."


class SimulatedDiscrete(Discrete):
    """A distribution that checks its observed data before PyMC casts or imputes them."""

    @classmethod
    def _add(
        cls,
        name: str,
        arguments: Mapping[str, Any],
        observed: Any,
        leader: tuple[TensorVariable, int],
        present: TensorVariable | None,
        options: dict[str, Any],
    ) -> TensorVariable:
        """Add the variable. Unless told its shape, it follows the leader less some last axes."""
        if observed is not None:
            if not isinstance(observed, Variable):
                observed = _stored(checks.as_numbers("observed", observed, ""), present)
                observed = checks.kept_whole(f"observed for {name!r}", observed)
            tensor, extra = leader
            sized = any(options.get(key) is not None for key in ("shape", "size", "dims"))
            if not sized and tensor.ndim == observed.ndim + extra:
                # Following a parameter, not the outcomes, lets pm.set_data predict for a new N.
                options["shape"] = tuple(
                    (observed if tensor.type.broadcastable[k] else tensor).shape[k]
                    for k in range(observed.ndim)
                )
        rv = Discrete.__new__(cls, name, **arguments, observed=observed, **options)
        if observed is not None:
            rv.owner.op.observed_as = name
        return rv


def _stored(outcome: np.ndarray, present: TensorVariable | None) -> np.ndarray:
    """Return checked outcomes as integers, which PyMC will not try to impute."""
    if isinstance(present, Constant):
        return np.where(present.data, outcome, 0).astype(np.int64)
    # pm.set_data may mark a cell present, and must then meet an error and not a 0.
    whole = (np.abs(outcome) < 2.0**53) & (outcome == np.floor(outcome))
    return np.where(whole, outcome, -1).astype(np.int64)


def as_present(present: Any) -> TensorVariable:
    """Convert the mask of observed cells; None means all."""
    present = True if present is None else present
    present = pt.atleast_1d(checks.as_tensor("present", present, "Give booleans, shaped (N, T)."))
    if is_data(present):
        checks.check_present(np.asarray(typical_value(present)))
    return present


def present_cells(present: TensorVariable, shape: tuple[int, ...]) -> np.ndarray:
    """Return the mask of a panel's observed cells as the data now stand."""
    return np.broadcast_to(np.asarray(typical_value(present)) != 0, shape)


def observed_shape(observed: Any) -> tuple[int | None, ...]:
    """Return the shape that observed data have now."""
    return current_shape(observed) if isinstance(observed, Variable) else np.shape(observed)


def check_shape(argument: str, x: TensorVariable, target: Any, owner: str, remedy: str) -> None:
    """Require that a parameter broadcasts to ``target``, which ``owner`` describes."""
    if x.ndim and not checks.broadcasts_to(own := current_shape(x), target):
        raise ValueError(f"{argument} has shape {own} but {owner}. {remedy}")


def present_now(name: str, present: TensorVariable, shape: tuple[int, ...]) -> np.ndarray | None:
    """Return the checked mask of an observed panel, or None if it is symbolic."""
    check_shape("present", present, shape, f"observed for {name!r} has shape {shape}", PANEL)
    if (seen := typical_value(present)) is None:
        return None
    checks.check_present(seen)
    if not seen.any():
        raise ValueError(f"present is false in every cell of {name!r}. Mark observed cells True.")
    return np.broadcast_to(seen != 0, shape)


def recheck(op: Any, check: Callable[..., None], *tensors: TensorVariable) -> None:
    """Check an observed variable's data again, which ``pm.set_data`` may have changed."""
    if op.observed_as and all(is_data(x) for x in tensors):
        check(op.observed_as, *(np.asarray(typical_value(x), float) for x in tensors))
