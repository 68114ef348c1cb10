"""Turning a user's graph for all units into an integrand for any block of them.

What does not depend on the latent variables is computed once, outside. It enters the integrand by
unit or by row if its first axis is that long, and a trial on a few units confirms that.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.shape import Shape, Shape_i

from pymc_simest.graph.integrand import Kind
from pymc_simest.graph.numpy_mode import compile_to_numpy
from pymc_simest.graph.values import is_data, substituted, typical_value
from pymc_simest.graph.vectorizing import vectorized

_TRIALS = (2, 5)  # units in a trial; another axis cannot have both lengths
Values = Mapping[TensorVariable, np.ndarray]


@dataclass(frozen=True)
class Lifted:
    """Some ``outputs`` in terms of ``inputs``, which stand for the expressions in ``arguments``.

    An argument whose first axis has length 1 must be repeated, unless its input is shared.
    """

    outputs: list[TensorVariable]
    inputs: dict[TensorVariable, Kind]
    arguments: list[TensorVariable]
    divisible: bool


def example_of(x: TensorVariable) -> np.ndarray | None:
    """Return a value that is typical of a parameter, without the zeros of a support point."""
    free = [v for v in ancestors([x]) if not v.owner and not is_data(v)]
    if any(not isinstance(v, TensorVariable) or None in v.type.shape for v in free):
        return None
    [x] = substituted([x], {v: pt.constant(np.ones(v.type.shape, v.dtype)) for v in free})
    return typical_value(x, off_centre=True)


def _frontier(
    outputs: Sequence[TensorVariable], sources: Collection[TensorVariable]
) -> list[TensorVariable]:
    """Find the largest expressions that depend neither on the sources nor on an array's length."""
    inside, found = set(sources), dict[Variable, None]()
    for node in toposort(outputs):
        tensors = all(isinstance(x, TensorVariable) for x in node.outputs)
        if isinstance(node.op, Shape | Shape_i) or not tensors or inside.intersection(node.inputs):
            inside.update(node.outputs)
            found |= dict.fromkeys(node.inputs)
    return [x for x in (*found, *outputs) if x not in inside and isinstance(x, TensorVariable)]


def _is_constant(x: TensorVariable) -> bool:
    return all(v.owner or isinstance(v, Constant) for v in ancestors([x]))


def _cut(
    outputs: Sequence[TensorVariable], kinds: Mapping[TensorVariable, Kind], divisible: bool
) -> Lifted:
    inputs = {
        x: x.type() if kind == "shared" else x.type.clone(shape=(None, *x.type.shape[1:]))()
        for x, kind in kinds.items()
    }
    own = vectorized(outputs, inputs)
    return Lifted(
        own, dict(zip(inputs.values(), kinds.values(), strict=True)), list(kinds), divisible
    )


def _divides(lifted: Lifted, sources: Values, values: Sequence[np.ndarray], strict: bool) -> bool:
    """Say whether a few units have the same results alone as among all of them."""
    function = compile_to_numpy([*sources, *lifted.inputs], lifted.outputs, rewrite=False)
    kinds = [*["unit"] * len(sources), *lifted.inputs.values()]
    length = len(next(iter(sources.values())))

    def results(picks: np.ndarray) -> list[np.ndarray]:
        return function(
            *(
                x if kind == "shared" else x[picks % len(x)]
                for x, kind in zip([*sources.values(), *values], kinds, strict=True)
            )
        )

    try:
        whole = results(np.arange(length))
        finite = np.all([np.isfinite(x).reshape(length, -1).all(axis=1) for x in whole], axis=0)
        if not finite.any():  # then only the shapes can be tried
            finite = np.full(length, not strict)
        for count in _TRIALS:
            picks = np.random.default_rng(count).choice(np.flatnonzero(finite), count)
            for x, own in zip(whole, results(picks), strict=True):
                np.testing.assert_allclose(own, x[picks], 1e-9, 1e-12, strict=True)
    except (ValueError, IndexError, AssertionError):
        return False
    return True


def lift(
    outputs: Sequence[TensorVariable], sources: Values, examples: Values | None, kind: Kind
) -> Lifted:
    """Lift what some outputs read beside the ``sources``, which come with example values.

    ``examples`` has values for the graph's other placeholders. Without them, or if the trials fail,
    the result is not divisible.
    """
    frontier = list(dict.fromkeys(_frontier(outputs, sources)))
    shared: dict[TensorVariable, Kind] = {x: "shared" for x in frontier if not _is_constant(x)}
    if examples is not None:
        with np.errstate(all="ignore"):
            found = compile_to_numpy(list(examples), [x.copy() for x in frontier], rewrite=False)(
                *examples.values()
            )
            values, length = (
                dict(zip(frontier, found, strict=True)),
                len(next(iter(sources.values()))),
            )
            own = {
                x: kind
                for x in frontier
                if values[x].shape[:1] == (length,) and x.type.shape[0] != 1
            }
            # Each unit gets its own copy of a parameter, and so its own derivative in it.
            copied = {
                x: kind for x in shared if x.type.shape[:1] == (1,) and x.dtype[:5] == "float"
            }
            for kinds in (shared | own | copied, shared | own)[: 1 + bool(copied)]:
                lifted = _cut(outputs, kinds, True)
                if _divides(lifted, sources, [values[x] for x in kinds], kind == "unit"):
                    return lifted
    return _cut(outputs, shared, False)


def at_full_length(x: TensorVariable, length: TensorVariable) -> TensorVariable:
    """Repeat an argument whose first axis has length 1."""
    return (
        pt.alloc(x, length, *(x.shape[k] for k in range(1, x.ndim))) if x.type.shape[0] == 1 else x
    )
