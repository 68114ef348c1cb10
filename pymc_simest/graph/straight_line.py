"""Running a small graph as a list of NumPy calls, without PyTensor's checks around each.

A call then costs a few microseconds for each node. Nothing is checked, so the caller must have
tried the graph's shapes in the ordinary way.
"""

from collections.abc import Callable, Sequence
from operator import itemgetter

import numpy as np
import pytensor
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pymc_simest.graph.array_ops import array_function, on_arrays
from pymc_simest.graph.values import substituted


def _by_thunk(node: Apply) -> Callable[..., object]:
    storage: dict[Variable, list] = {x: [None] for x in (*node.inputs, *node.outputs)}
    with pytensor.config.change_flags(cxx=""):
        thunk = node.op.make_thunk(node, storage, {x: [True] for x in storage}, [], impl="py")

    def call(*values: object) -> object:
        for x, value in zip(node.inputs, values, strict=True):
            storage[x][0] = value
        thunk()
        results = [storage[x][0] for x in node.outputs]
        for cell in storage.values():
            cell[0] = None
        return results[0] if len(results) == 1 else results

    return call


def _direct(node: Apply) -> Callable[..., object] | None:
    """Return the NumPy function that does a node's work, if there is one."""
    op = node.op
    if isinstance(op, DimShuffle) and not op.drop and list(op.shuffle) == sorted(op.shuffle):
        return itemgetter((*(None if k == "x" else slice(None) for k in op.new_order), ...))
    # NumPy promotes other types in its own way.
    same = {getattr(x, "dtype", None) for x in (*node.inputs, *node.outputs)} == {"float64"}
    plain = isinstance(op, Elemwise) and same and node.outputs[0].ndim
    return array_function(op.scalar_op) if plain else None


def straight_line(
    inputs: Sequence[Variable], outputs: Sequence[Variable]
) -> Callable[..., list[np.ndarray]]:
    """Return a function of the inputs' values. Its results may be views of those."""

    def remake(node: Apply, own: list[Variable]) -> Sequence[Variable] | None:
        return None if _direct(node) else on_arrays(node, own)

    outputs = substituted(outputs, {}, remake)
    nodes = list(toposort(outputs, blockers=inputs))
    read = [*(x for node in nodes for x in node.inputs), *outputs]
    constants = list(dict.fromkeys(x for x in read if isinstance(x, Constant)))
    place = {
        x: k for k, x in enumerate([*inputs, *constants, *(x for n in nodes for x in n.outputs)])
    }
    last = {x: node for node in nodes for x in node.inputs if x not in outputs}
    steps: list[tuple] = [
        (
            _direct(node) or _by_thunk(node),
            [place[x] for x in node.inputs],
            place[node.outputs[0]]
            if node.nout == 1
            else slice(place[node.outputs[0]], place[node.outputs[-1]] + 1),
            [place[x] for x in node.inputs if last.get(x) is node],
        )
        for node in nodes
    ]
    rest = [x.data for x in constants] + [None] * sum(node.nout for node in nodes)
    results = [place[x] for x in outputs]

    def run(*given: object) -> list[np.ndarray]:
        values: list = [*given, *rest]
        for step, sources, target, spent in steps:
            values[target] = step(*[values[k] for k in sources])
            for k in spent:
                values[k] = None
        return [values[k] for k in results]

    return run
