"""Running a graph as NumPy calls, which needs neither C nor numba and so starts at once."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor
from pymc.pytensorf import compile as pymc_compile
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import ancestors
from pytensor.link.vm import VMLinker
from pytensor.scalar import basic, math
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.type import RandomType
from scipy import special

from pymc_simest._compat import check_runtime_broadcast
from pymc_simest.graph.values import substituted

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


@node_rewriter([Elemwise])
def _use_arrays(fgraph: FunctionGraph, node: Apply) -> list[TensorVariable] | None:
    kind = type(node.op.scalar_op)
    if kind not in _ON_ARRAYS or (kind in (basic.Add, basic.Mul) and len(node.inputs) <= 2):
        return None
    return [_OnArrays(node.op)(*node.inputs)]


def numpy_mode(rewrite: bool = True) -> Mode:
    """Return the PyTensor mode that runs a graph as NumPy calls."""
    rewrites = RewriteDatabaseQuery(
        include=["fast_run" if rewrite else "minimum_compile"],
        exclude=["fusion", "inplace", "BlasOpt", "cxx_only"],
    )
    mode = Mode(VMLinker(use_cloop=False, c_thunks=False), rewrites)
    return mode.register((in2out(_use_arrays), 200))


def compile_to_numpy(
    inputs: Sequence[TensorVariable],
    outputs: TensorVariable | Sequence[TensorVariable],
    rewrite: bool = True,
    **options: Any,
) -> Callable[..., Any]:
    """Make a function of NumPy calls. Without ``rewrite`` it is made faster, and runs slower."""
    options = {"on_unused_input": "ignore", "mode": numpy_mode(rewrite), **options}
    with pytensor.config.change_flags(cxx=""):
        return pymc_compile(list(inputs), outputs, **options)


def compile_draws(
    inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable]
) -> Callable[[Sequence[np.ndarray], Sequence[int]], list[np.ndarray]]:
    """Make a function of the inputs' values and a seed; a seed always gives the same draws."""
    rngs = {
        v: v.type() for v in ancestors(outputs) if not v.owner and isinstance(v.type, RandomType)
    }
    draw = compile_to_numpy([*inputs, *rngs.values()], substituted(outputs, rngs))
    return lambda values, seed: draw(
        *values, *(np.random.default_rng([*seed, j]) for j in range(len(rngs)))
    )
