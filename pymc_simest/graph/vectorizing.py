"""Giving a graph's variables further axes in front."""

from collections.abc import Mapping, Sequence

import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.basic import ScalarFromTensor
from pytensor.tensor.shape import SpecifyShape

from pymc_simest._compat import inlined, vectorize_dispatch
from pymc_simest.graph.values import substituted


def _looks_up(node: Apply) -> bool:
    """Say whether a node is ``table[index]``."""
    kind, entries = type(node.op).__name__, getattr(node.op, "idx_list", (0,))
    plain = len(node.inputs) == 2 and len(entries) == 1 and not isinstance(entries[0], slice)
    indexes = kind in ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
    return indexes and plain and getattr(node.inputs[1], "dtype", "bool") != "bool"


def vectorized_node(node: Apply, inputs: Sequence[Variable]) -> list[Variable]:
    """Return a node's outputs for inputs that may have more axes in front, or other lengths."""
    grown = [
        getattr(x, "ndim", 0) - getattr(old, "ndim", 0)
        for x, old in zip(inputs, node.inputs, strict=True)
    ]
    if isinstance(node.op, SpecifyShape):  # a stated length must not outlive the data it describes
        ones = [k + grown[0] for k, n in enumerate(node.outputs[0].type.shape) if n == 1]
        return [pt.specify_broadcastable(inputs[0], *ones)]
    if not any(grown) and isinstance(node.op, OpFromGraph):  # its inner graph has fixed lengths
        if hasattr(node.op, "build_inner_graph"):
            return node.op(*inputs, return_list=True)
        fresh = [x.type() for x in node.inputs]
        return vectorized(inlined(node.op, fresh), dict(zip(fresh, inputs, strict=True)))
    if not any(grown):
        return node.op.make_node(*inputs).outputs
    if isinstance(node.op, ScalarFromTensor):
        return [inputs[0]]
    if _looks_up(node) and not grown[0]:  # PyTensor would loop in Python
        return [inputs[0][inputs[1]]]
    result = vectorize_dispatch(node.op, node, *inputs)
    return list(result.outputs if isinstance(result, Apply) else result)


def vectorized(
    outputs: Sequence[Variable], replacements: Mapping[Variable, Variable]
) -> list[Variable]:
    """Replace variables by ones with more axes in front, or with other lengths.

    The result shares no node with the original, so it may be rewritten in place.
    """

    def remake(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        same = all(x is old for x, old in zip(inputs, node.inputs, strict=True))
        return node.clone().outputs if same else vectorized_node(node, inputs)

    return substituted(outputs, replacements, remake)
