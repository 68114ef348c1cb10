"""A model's expressions, and its importance weights, at the parameter values in a result."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_simest._compat import observed_variables
from pymc_simest.adapter.results import Result
from pymc_simest.distributions.parameters import Parameters
from pymc_simest.distributions.protocol import given_to
from pymc_simest.distributions.weighted import WeightedRV, Weights
from pymc_simest.graph.numpy_mode import compile_to_numpy
from pymc_simest.graph.values import current_shape, substituted, typical_value
from pymc_simest.simulators.settings import Simulator


def weighted_variables(model: pm.Model) -> list[TensorVariable]:
    """List the observed variables whose likelihood averages weights over latent draws."""
    return [rv for rv in observed_variables(model) if isinstance(rv.owner.op, WeightedRV)]


def require_shapes(variables: Sequence[TensorVariable], values: Sequence[np.ndarray]) -> None:
    """Refuse values of another shape than their variable's."""
    for x, value in zip(variables, values, strict=True):
        if value.shape != (shape := current_shape(x)) and None not in shape:
            raise ValueError(f"result has shape {value.shape} for {x.name!r}; it must be {shape}.")


class AtPoints:
    """Yields some expressions' values at up to ``most`` points of a result, which ``picks`` index.

    Unless ``every``, the result need only have the free variables that the expressions use.
    """

    def __init__(
        self,
        result: Result,
        outputs: Sequence[TensorVariable],
        model: pm.Model,
        most: int,
        every: bool = False,
    ) -> None:
        outputs = [x.copy() for x in outputs]
        upstream = set(ancestors(outputs, blockers=model.basic_RVs))
        free = [x for x in model.free_RVs if every or x in upstream]
        self._inputs = [x.type(x.name) for x in free]
        known = dict(zip(free, self._inputs, strict=True))
        known |= {x: model.rvs_to_values[x] for x in model.observed_RVs}
        self._evaluate = compile_to_numpy(self._inputs, substituted(outputs, known), rewrite=every)
        self.picks, self._points = result.points([x.name for x in free], most)
        require_shapes(free, self._points[0])

    def __iter__(self) -> Iterator[list[np.ndarray]]:
        for point in self._points:
            arguments = [v.astype(x.dtype) for v, x in zip(point, self._inputs, strict=True)]
            with np.errstate(all="ignore"):
                values = self._evaluate(*arguments)
            yield values


def values_at(
    result: Result, rv: TensorVariable, model: pm.Model, most: int
) -> Iterator[tuple[np.ndarray, Parameters[np.ndarray]]]:
    """Yield a variable's observed data and the values of its parameters, for each point."""
    given, value = given_to(rv), model.rvs_to_values[rv]
    points = AtPoints(result, given, model, most)
    rv.owner.op.check_data(rv.name, value, rv.owner.op.as_given(rv.owner))
    observed = np.asarray(typical_value(value))
    return ((observed, given.with_values(numbers)) for numbers in points)


def require_possible(name: str, possible: np.ndarray) -> None:
    """Refuse parameter values at which some unit's data cannot occur."""
    if not possible.all():
        raise ValueError(
            f"The data of {name!r} have no probability at these parameter values, first in unit "
            f"{np.argmin(possible)}. Check that each value is within its range."
        )


def typical_weights(
    result: Result,
    rv: TensorVariable,
    model: pm.Model,
    most: int,
    simulator: Simulator | None = None,
) -> Weights:
    """Return each unit's medians over the points. The default simulator is the variable's."""
    op = rv.owner.op
    found = [op.weights(*x, simulator or op.simulator) for x in values_at(result, rv, model, most)]
    effective, error = np.median([(x.effective_draws, x.error) for x in found], axis=0)
    require_possible(rv.name, effective > 0)
    return replace(found[0], effective_draws=effective, error=error)
