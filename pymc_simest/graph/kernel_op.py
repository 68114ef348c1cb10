"""What every Op around a kernel shares: calling it from Python and from numba."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from numba.extending import overload
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor.rewriting.basic import register_specialize

from pymc_simest._compat import PullbackOp
from pymc_simest.kernels.threads import source_digest


class KernelOp(PullbackOp):
    """Calls a compiled launcher with its inputs and ``flag``, and returns its first results."""

    dtypes: ClassVar[tuple[str, ...]]
    flag: Any

    def kernel(self) -> Any:
        """Return the launcher, compiling or loading it on first use."""
        raise NotImplementedError

    def tensors(self, inputs: Sequence[Any]) -> list[Any]:
        """Convert the inputs to the kernel's types."""
        return [pt.as_tensor(x).astype(dtype) for x, dtype in zip(inputs, self.dtypes, strict=True)]

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        # Read-only and strided arrays would each compile another version of the launcher.
        arrays = (x if x.flags.carray else np.array(x, order="C") for x in inputs)
        for cell, result in zip(outputs, self.kernel()(*arrays, self.flag), strict=False):
            cell[0] = result


class LogProbOp(KernelOp):
    """Gives each unit's log-probability, then its derivative in each ``differentiable`` input.

    Such an input has one row for each unit, or one that all share.
    """

    __props__ = ("gradient",)
    differentiable: ClassVar[tuple[int, ...]]
    """The first has a row for each unit."""

    def __init__(self, gradient: bool = True) -> None:
        self.gradient = gradient

    @property
    def flag(self) -> Any:
        return self.gradient

    def make_node(self, *inputs: Any) -> Apply:
        tensors = self.tensors(inputs)
        wrt = [tensors[k] for k in self.differentiable]
        shapes = [wrt[0].type.shape[:1], *((None,) * x.ndim for x in wrt)]
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=s) for s in shapes])

    def infer_shape(self, *context: Any) -> list[tuple[Any, ...]]:
        shapes = [context[-1][k] for k in self.differentiable]
        rows = shapes[0][0] if self.gradient else pt.constant(0, dtype="int64")
        return [(shapes[0][0],), *((rows, *shape[1:]) for shape in shapes)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[k in self.differentiable] * len(node.outputs) for k in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if not all(isinstance(c.type, DisconnectedType) for c in cotangents[1:]):
            raise NotImplementedError(
                "A simulated likelihood has no symbolic second derivative. "
                "fit_msl reports the Hessian's standard errors."
            )
        _, *derivatives = outputs if self.gradient else type(self)()(*inputs)
        weight, result = cotangents[0], [DisconnectedType()() for _ in inputs]
        for k, derivative in zip(self.differentiable, derivatives, strict=True):
            if inputs[k].type.shape[0] == 1:
                result[k] = pt.dot(weight, derivative.flatten(2)).reshape(inputs[k].shape)
            else:
                result[k] = pt.shape_padright(weight, derivative.ndim - 1) * derivative
        return result


@register_specialize
@node_rewriter([LogProbOp])
def skip_unused_gradient(fgraph: Any, node: Apply) -> dict[Any, Any] | None:
    """Compute the value alone when nothing reads the derivatives."""
    if not node.op.gradient or any(fgraph.clients[out] for out in node.outputs[1:]):
        return None
    return {node.outputs[0]: type(node.op)(gradient=False)(*node.inputs)[0]}


def _packed(arrays: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
    return tuple(np.ascontiguousarray(array) for array in arrays)


@overload(_packed)
def _compiled_packed(arrays):  # type: ignore[no-untyped-def]  # numba compares the signatures
    if len(arrays) == 1:
        return lambda arrays: (np.ascontiguousarray(arrays[0]),)
    return lambda arrays: (np.ascontiguousarray(arrays[0]),) + _packed(arrays[1:])  # noqa: RUF005


@register_funcify_and_cache_key(KernelOp)
def _numba_kernel_op(op: KernelOp, node: Apply, **kwargs: Any) -> tuple[Any, str]:
    kernel, flag, n_outputs = op.kernel(), op.flag, len(node.outputs)

    @numba_njit
    def call_kernel(*inputs: Any) -> Any:
        return kernel(*_packed(inputs), flag)[:n_outputs]

    return call_kernel, f"pymc_simest_{type(op).__name__}_{flag:d}_{source_digest()}"
