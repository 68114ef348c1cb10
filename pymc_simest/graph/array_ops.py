"""Ops on whole arrays, for graphs that run without C."""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.scalar import basic, math
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.math import All, Any, Dot, Sum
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
    math.Softplus: lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    math.Sigmoid: lambda x: 1 / (1 + np.exp(-x)),
    math.Log1mexp: lambda x: np.where(x < -0.7, np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    math.TriGamma: lambda x: special.polygamma(1, x),
}
_REDUCTIONS = {
    (Any, "bool"): np.logical_or,
    (All, "bool"): np.logical_and,
    (Sum, "float64"): np.add,
}
_SHORT_ROW, _MANY_CELLS = 8, 2000  # NumPy adds such a row in the same order


def array_function(scalar_op: basic.ScalarOp) -> Callable[..., np.ndarray] | None:
    """Return the function that applies a scalar Op to arrays of floats, if one is known."""
    name, n_inputs, n_outputs = getattr(scalar_op, "nfunc_spec", None) or ("", 0, 0)
    plain = n_inputs == scalar_op.nin and n_outputs == 1
    return _ON_ARRAYS.get(type(scalar_op)) or (getattr(np, name, None) if plain else None)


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


class _OverColumns(Op):
    """Reduces the last axis. NumPy is slow to do so where rows are many and short."""

    __props__ = ("reduction",)

    def __init__(self, reduction: CAReduce) -> None:
        self.reduction = reduction

    def make_node(self, x: TensorVariable) -> Apply:
        return Apply(self, [x], [self.reduction(x).type()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Sequence[list]) -> None:
        [x], function = inputs, _REDUCTIONS[type(self.reduction), node.inputs[0].dtype]
        if 1 < x.shape[-1] < _SHORT_ROW and x.size > _MANY_CELLS:
            outputs[0][0] = reduce(function, np.moveaxis(x, -1, 0))
        else:
            outputs[0][0] = np.asarray(function.reduce(x, axis=-1))


def on_arrays(node: Apply, inputs: Sequence[Variable]) -> list[TensorVariable] | None:
    """Return a node's outputs by whole arrays, if it would otherwise go piece by piece."""
    if isinstance(getattr(node.op, "core_op", None), Dot) and all(inputs[1].broadcastable[:-2]):
        x, matrix = inputs[0], inputs[1].squeeze(range(inputs[1].ndim - 2))
        rows = x.reshape((x.shape[:-1].prod(), x.shape[-1])).dot(matrix)  # one call of BLAS
        shape = [*(x.shape[k] for k in range(x.ndim - 1)), matrix.shape[1]]
        return [node.outputs[0].type.filter_variable(rows.reshape(shape))]
    if isinstance(node.op, CAReduce) and (type(node.op), (x := inputs[0]).dtype) in _REDUCTIONS:
        plain = node.op.axis == (x.ndim - 1,) and node.outputs[0].dtype == x.dtype
        return [_OverColumns(node.op)(x)] if plain and x.ndim > 1 else None
    kind = type(node.op.scalar_op) if isinstance(node.op, Elemwise) else None
    if kind not in _ON_ARRAYS or (kind in (basic.Add, basic.Mul) and len(inputs) <= 2):
        return None
    return [_OnArrays(node.op)(*inputs)]
