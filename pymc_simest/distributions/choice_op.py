"""The one Op behind the multinomial probit: log-probabilities and their derivatives."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor.rewriting.basic import register_specialize

from pymc_simest._compat import PullbackOp
from pymc_simest.kernels.probit import choice_kernel
from pymc_simest.kernels.threads import source_digest

_DTYPES = ("float64", "bool", "float64", "float64", "float64", "float64", "int64", "int64")
_MU, _COV = 2, 3


class ChoiceLogProb(PullbackOp):
    """Wraps :func:`~pymc_simest.kernels.probit.choice_kernel`, with its inputs and outputs."""

    __props__ = ("gradient",)

    def __init__(self, gradient: bool = True) -> None:
        self.gradient = gradient

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(x).astype(dtype) for x, dtype in zip(inputs, _DTYPES, strict=True)]
        logp = pt.tensor(dtype="float64", shape=tensors[_MU].type.shape[:1])
        return Apply(self, tensors, [logp, pt.dmatrix(), pt.dtensor3()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        # Read-only and strided arrays would each compile another version of the launcher.
        arrays = (x if x.flags.carray else np.array(x, order="C") for x in inputs)
        for cell, result in zip(outputs, choice_kernel()(*arrays, self.gradient), strict=True):
            cell[0] = result

    def infer_shape(self, *context: Any) -> list[tuple[Any, ...]]:
        n_units, size = context[-1][_MU]
        rows = n_units if self.gradient else pt.constant(0, dtype="int64")
        return [(n_units,), (rows, size), (rows, size, size)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[k in (_MU, _COV)] * 3 for k in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if not all(isinstance(c.type, DisconnectedType) for c in cotangents[1:]):
            raise NotImplementedError(
                "MultinomialProbit has no symbolic second derivative. "
                "fit_msl reports the Hessian's standard errors."
            )
        _, d_mu, d_cov = outputs if self.gradient else ChoiceLogProb()(*inputs)
        weight, cov = cotangents[0], inputs[_COV]
        result = [DisconnectedType()() for _ in inputs]
        result[_MU] = weight[:, None] * d_mu
        if cov.type.shape[0] == 1:
            flat = d_cov.reshape((d_cov.shape[0], d_cov.shape[1] * d_cov.shape[2]))
            result[_COV] = pt.dot(weight, flat).reshape(cov.shape)
        else:
            result[_COV] = weight[:, None, None] * d_cov
        return result


@register_specialize
@node_rewriter([ChoiceLogProb])
def skip_unused_gradient(fgraph: Any, node: Apply) -> dict[Any, Any] | None:
    """Compute the value alone when nothing reads the derivatives."""
    if not node.op.gradient or any(fgraph.clients[out] for out in node.outputs[1:]):
        return None
    return {node.outputs[0]: ChoiceLogProb(gradient=False)(*node.inputs)[0]}


@register_funcify_and_cache_key(ChoiceLogProb)
def _numba_choice_logprob(op: ChoiceLogProb, node: Apply, **kwargs: Any) -> tuple[Any, str]:
    kernel, gradient, packed = choice_kernel(), op.gradient, np.ascontiguousarray

    @numba_njit
    def choice_logprob(*x: Any) -> Any:
        return kernel(
            packed(x[0]), packed(x[1]), packed(x[2]), packed(x[3]),
            packed(x[4]), packed(x[5]), packed(x[6]), packed(x[7]), gradient,
        )  # fmt: skip

    return choice_logprob, f"pymc_simest_choice_{gradient:d}_{source_digest()}"
