"""Elementwise Ops on whole arrays, for graphs that run without C."""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.scalar import basic, math
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise
from scipy import special

from pymc_simest._compat import check_runtime_broadcast

# Without C, PyTensor would call Python once for each element of these.
_ON_ARRAYS: dict[type, Callable] = {
    basic.Add: lambda *terms: reduce(np.add, terms),
    basic.Mul: lambda *factors: reduce(np.multiply, factors),
    basic.Cast: np.array,
    basic.Identity: np.array,
    basic.Clip: lambda x, low, high: np.where(x < low, low, np.minimum(x, high)),
    basic.Second: lambda like, x: np.array(np.broadcast_arrays(like, x)[1]),
    math.Softplus: lambda x: np.logaddexp(0.0, x),
    math.Log1mexp: lambda x: np.where(x < -0.7, np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    math.TriGamma: lambda x: special.polygamma(1, x),
}


class _OnArrays(Op):
    """Does the work of an elementwise Op with whole arrays."""

    __props__ = ("elemwise",)

    def __init__(self, elemwise: Elemwise) -> None:
        self.elemwise = elemwise

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, list(inputs), [self.elemwise(*inputs).type()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Sequence[list]) -> None:
        check_runtime_broadcast(node, inputs)
        function, dtype = _ON_ARRAYS[type(self.elemwise.scalar_op)], node.outputs[0].dtype
        with np.errstate(all="ignore"):
            first = inputs[0] if len(inputs) == 1 else inputs[0].astype(dtype, copy=False)
            outputs[0][0] = np.asarray(function(first, *inputs[1:]), dtype)


def on_arrays(node: Apply, inputs: Sequence[Variable]) -> list[TensorVariable] | None:
    """Return a node's outputs by whole arrays, if it would otherwise go element by element."""
    kind = type(node.op.scalar_op) if isinstance(node.op, Elemwise) else None
    if kind not in _ON_ARRAYS or (kind in (basic.Add, basic.Mul) and len(inputs) <= 2):
        return None
    return [_OnArrays(node.op)(*inputs)]
