"""Telling whether a user's density is smooth in its latent variables."""

from collections.abc import Collection, Sequence

import numpy as np
import pytensor
from pymc.logprob.utils import CheckParameterValue
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, toposort, walk
from pytensor.tensor import TensorVariable

_KINKS = {
    *("Abs", "Sign", "Clip", "ScalarMaximum", "ScalarMinimum", "Maximum", "Minimum", "Max", "Min"),
    *("Floor", "Ceil", "Trunc", "RoundHalfToEven", "RoundHalfAwayFromZero", "Mod", "IntDiv"),
    *("Argmax", "SortOp", "ArgSortOp", "SearchsortedOp", "LT", "GT", "LE", "GE"),
}


def _kind(node: Apply) -> str:
    op = getattr(node.op, "core_op", node.op)
    return type(getattr(op, "scalar_op", op) if type(op).__name__ == "Elemwise" else op).__name__


def _is_nan(x: Variable) -> bool:
    while x.owner and _kind(x.owner) in ("DimShuffle", "Cast"):
        x = x.owner.inputs[0]
    return isinstance(x, Constant) and bool(np.isnan(x.data).all())


def _shapes_the_value(x: Variable) -> Sequence[Variable]:
    """List a variable's inputs, less the conditions that only guard it or pick a formula."""
    node = x.owner
    # PyMC's normal CDF changes its formula in the tail, and there takes erfcx of a size.
    if node is None or _kind(node) in ("Shape", "Erfcx"):
        return ()
    if isinstance(node.op, CheckParameterValue):
        return node.inputs[:1]
    if _kind(node) == "Switch":
        condition, *branches = node.inputs
        shared = set(ancestors([condition]))
        own = toposort(branches, blockers=shared)
        if any(map(_is_nan, branches)) or any(_kind(step) == "Erfcx" for step in own):
            return branches
    return node.inputs


def has_kinks(outputs: Sequence[TensorVariable], latent: Collection[TensorVariable]) -> bool:
    """Say whether some graphs may jump or bend sharply as ``latent`` moves, or lack a gradient."""
    sources, moved = set(latent), set(latent)
    for node in toposort(outputs):
        if moved.intersection(node.inputs) and _kind(node) != "Shape":
            moved.update(node.outputs)
    if any(
        x in moved - sources and x.owner and _kind(x.owner) in _KINKS
        for x in walk(outputs, lambda x: () if x in sources else _shapes_the_value(x))
    ):
        return True
    try:
        pytensor.grad(sum(x.sum() for x in outputs), list(latent), disconnected_inputs="ignore")
    except (NullTypeGradError, NotImplementedError):
        return True
    return False
