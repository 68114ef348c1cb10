"""Each node of a graph as one call of NumPy, without PyTensor's checks and conversions."""

from collections.abc import Callable
from functools import partial, reduce
from operator import itemgetter

import numpy as np
import pytensor
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.link.c.op import COp
from pytensor.scalar import basic, math
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import All, Any, Dot, Sum
from pytensor.tensor.shape import Reshape
from scipy import special

Step = Callable[..., object]
"""Takes a node's inputs, and returns its output, or a list of several."""

# Without C, PyTensor would call Python once for each element of these.
_ON_ARRAYS: dict[type, Callable] = {
    basic.Add: lambda *terms: reduce(np.add, terms),
    basic.Mul: lambda *factors: reduce(np.multiply, factors),
    basic.Cast: np.array,
    basic.Identity: np.array,
    basic.Clip: lambda x, low, high: np.where(x < low, low, np.minimum(x, high)),
    basic.Second: lambda like, x: np.full(np.broadcast(like, x).shape, x),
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


def _array_function(scalar_op: basic.ScalarOp) -> Callable[..., np.ndarray] | None:
    """Return the function that applies a scalar Op to arrays of floats, if one is known."""
    name, n_inputs, n_outputs = getattr(scalar_op, "nfunc_spec", None) or ("", 0, 0)
    plain = n_inputs == scalar_op.nin and n_outputs == 1
    library, name = special if name.startswith("scipy.special.") else np, name.rpartition(".")[2]
    return _ON_ARRAYS.get(type(scalar_op)) or (getattr(library, name, None) if plain else None)


def _over_columns(function: np.ufunc, x: np.ndarray) -> np.ndarray:
    """Reduce the last axis. NumPy is slow to do so where rows are many and short."""
    if 1 < x.shape[-1] < _SHORT_ROW and x.size > _MANY_CELLS:
        return reduce(function, np.moveaxis(x, -1, 0))
    return np.asarray(function.reduce(x, axis=-1))


def _elementwise(node: Apply) -> Step | None:
    if node.nout > 1 or node.op.inplace_pattern or not (own := _array_function(node.op.scalar_op)):
        return None
    if node.nin == 2:
        own = {basic.Add: np.add, basic.Mul: np.multiply}.get(type(node.op.scalar_op), own)
    dtype, function = np.dtype(node.outputs[0].dtype), own
    if isinstance(own, np.ufunc):
        same = all(x.dtype == dtype for x in node.inputs)
        function = own if same or dtype.kind != "f" else partial(own, dtype=dtype)
        if node.outputs[0].ndim and dtype.kind in "bf":
            return function
    elif not isinstance(node.op.scalar_op, basic.Switch | basic.Cast | basic.Second):
        # NumPy would promote the types in its own way.
        return lambda first, *rest: np.asarray(own(first.astype(dtype, copy=False), *rest), dtype)
    return lambda *values: np.asarray(function(*values), dtype)


def _shuffle(op: DimShuffle) -> Step:
    index = (*(None if k == "x" else slice(None) for k in op.new_order), ...)
    if not op.drop and list(op.shuffle) == sorted(op.shuffle):
        return itemgetter(index)
    order, dropped = (*op.shuffle, *op.drop), tuple(range(len(op.shuffle), op.input_ndim))
    return lambda x: x.transpose(order).squeeze(dropped)[index]


def _reduction(node: Apply) -> Step | None:
    [x], axis = node.inputs, node.op.axis
    function = _REDUCTIONS.get((type(node.op), x.dtype))
    if function is None or node.outputs[0].dtype != x.dtype:
        return None
    if x.ndim > 1 and axis == (x.ndim - 1,):
        return partial(_over_columns, function)
    return lambda value: np.asarray(function.reduce(value, axis=axis))


def _batched_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if b.size != b.shape[-2] * b.shape[-1] or not a.size:
        return a @ b
    rows = a.reshape(-1, a.shape[-1]) @ b.reshape(b.shape[-2:])  # one call of BLAS
    return rows.reshape(*a.shape[:-1], b.shape[-1])


def _direct(node: Apply) -> Step | None:
    op = node.op
    if isinstance(op, Elemwise):
        return _elementwise(node)
    if isinstance(op, DimShuffle):
        return _shuffle(op)
    if isinstance(op, CAReduce):
        return _reduction(node)
    if isinstance(getattr(op, "core_op", None), Dot) and node.inputs[0].dtype == "float64":
        return _batched_product
    if isinstance(op, Reshape):
        return lambda x, shape: x.reshape(shape.tolist())
    return None


def _by_perform(node: Apply) -> Step:
    perform, count = node.op.perform, node.nout
    with pytensor.config.change_flags(cxx=""):
        node.op.prepare_node(node, None, None, "py")

    def call(*values: object) -> object:
        cells: list[list] = [[None] for _ in range(count)]
        perform(node, list(values), cells)
        return cells[0][0] if count == 1 else [cell[0] for cell in cells]

    return call


def _by_thunk(node: Apply) -> Step:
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


def step_of(node: Apply) -> Step:
    """Return the quickest function that does a node's work."""
    usual = type(node.op).make_thunk in (Op.make_thunk, COp.make_thunk)
    return _direct(node) or (_by_perform if usual else _by_thunk)(node)
