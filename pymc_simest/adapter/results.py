"""A model's simulated variables at the parameter values in a fit or a posterior."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_simest._compat import observed_variables
from pymc_simest.distributions.protocol import WeightedRV, Weights
from pymc_simest.graph.numpy_mode import compile_to_numpy
from pymc_simest.graph.values import current_shape, substituted, typical_value


def weighted_variables(model: pm.Model) -> list[TensorVariable]:
    """List the observed variables whose likelihood averages weights over latent draws."""
    return [rv for rv in observed_variables(model) if isinstance(rv.owner.op, WeightedRV)]


def points_in(result: Any, names: list[str], most: int) -> tuple[Any, list[list[np.ndarray]]]:
    """Return positions and the named values: one set, or up to ``most`` over a posterior."""
    if not isinstance(most, Integral) or most < 1:
        raise ValueError(f"max_samples must be an integer, 1 or more; got {most!r}.")
    source = getattr(result, "posterior", getattr(result, "params", result))
    if not isinstance(source, Mapping):
        raise TypeError(
            "result must be a Fit, a posterior, or a dict of parameter values; "
            f"got {type(result).__name__}."
        )
    if missing := [name for name in names if name not in source]:
        raise KeyError(f"result lacks the variables {missing}. Is it from another model?")
    if undefined := [name for name in names if np.isnan(np.asarray(source[name], float)).any()]:
        raise ValueError(
            f"result has NaN for {undefined}, which the data did not identify. Fit the model "
            "without them, or pass a dict of values."
        )
    if not (names and {"chain", "draw"} <= set(getattr(source[names[0]], "dims", ()))):
        return [0], [[np.asarray(source[name]) for name in names]]
    arrays = [source[name].transpose("chain", "draw", ...).values for name in names]
    n_chains, n_draws = arrays[0].shape[:2]
    picks = (
        np.linspace(0, n_chains * n_draws - 1, min(most, n_chains * n_draws)).round().astype(int)
    )
    return picks, [[np.asarray(x[divmod(k, n_draws)]) for x in arrays] for k in picks]


def function_of_draws(
    result: Any, outputs: Sequence[TensorVariable], model: pm.Model, most: int, every: bool = False
) -> tuple[Any, Iterator[list[np.ndarray]]]:
    """Return the positions of some points in a result, and expressions' values at each.

    Unless ``every``, the result need only have the free variables that the expressions use.
    """
    outputs = [x.copy() for x in outputs]
    upstream = set(ancestors(outputs, blockers=model.basic_RVs))
    free = [x for x in model.free_RVs if every or x in upstream]
    inputs = [x.type(x.name) for x in free]
    known = dict(zip(free, inputs, strict=True)) | {
        x: model.rvs_to_values[x] for x in model.observed_RVs
    }
    evaluate = compile_to_numpy(inputs, substituted(outputs, known), rewrite=every)
    picks, points = points_in(result, [x.name for x in free], most)
    for x, value in zip(free, points[0], strict=True):
        if value.shape != (shape := current_shape(x)) and None not in shape:
            raise ValueError(f"result has shape {value.shape} for {x.name!r}; it must be {shape}.")

    def at(point: list[np.ndarray]) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            return evaluate(*(v.astype(x.dtype) for v, x in zip(point, inputs, strict=True)))

    return picks, map(at, points)


def values_at(
    result: Any, rv: TensorVariable, model: pm.Model, most: int
) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
    """Yield a variable's observed data and the values of its parameters, for each point."""
    op, value = rv.owner.op, model.rvs_to_values[rv]
    _, points = function_of_draws(result, op.dist_params(rv.owner), model, most)
    op.check_data(rv.name, value, op.dist_params(rv.owner))
    observed = np.asarray(typical_value(value))
    return ((observed, numbers) for numbers in points)


def require_possible(name: str, possible: np.ndarray) -> None:
    """Refuse parameter values at which some unit's data cannot occur."""
    if not possible.all():
        raise ValueError(
            f"The data of {name!r} have no probability at these parameter values, first in unit "
            f"{np.argmin(possible)}. Check that each value is within its range."
        )


def typical_weights(
    result: Any, rv: TensorVariable, model: pm.Model, most: int, simulator: Any = None
) -> Weights:
    """Return each unit's medians over the points. The default simulator is the variable's."""
    op = rv.owner.op
    found = [op.weights(*x, simulator or op.simulator) for x in values_at(result, rv, model, most)]
    effective, error = np.median([(x.effective_draws, x.error) for x in found], axis=0)
    require_possible(rv.name, effective > 0)
    return replace(found[0], effective_draws=effective, error=error)
