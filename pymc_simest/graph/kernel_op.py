"""What every Op around a kernel shares: its named arguments, its draws, and calling it."""

import importlib
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
import pytensor.tensor as pt
from numba.extending import overload
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedGrad, DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter, node_rewriter
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.rewriting.basic import register_specialize

from pymc_simest._compat import PullbackOp, numba_njit, register_funcify_and_cache_key
from pymc_simest.graph.draws import DrawPlan
from pymc_simest.interrupts import interruptible
from pymc_simest.kernels.store import source_digest
from pymc_simest.kernels.threads import MOST_AXES
from pymc_simest.simulators.settings import Simulator

Launcher = Callable[..., tuple[np.ndarray, ...]]
DRAWS = {"points": "int64", "rule": "int64"}
"""The arguments through which a kernel gets its draws."""


class Anchor(DisconnectedGrad):
    """Marks a value that tunes a simulator, but does not change what it estimates.

    It normally follows the parameters. An estimator that needs a smooth objective computes
    it from a second, fixed copy of them.
    """


anchor = Anchor()


def refuse_second(cotangents: Sequence[Variable]) -> None:
    """Refuse to differentiate the derivatives that follow an Op's first output."""
    if not all(isinstance(c.type, DisconnectedType) for c in cotangents[1:]):
        raise NotImplementedError(
            "A simulated likelihood has no symbolic second derivative. "
            "fit_msl reports the Hessian's standard errors."
        )


class KernelOp(PullbackOp):
    """Calls a compiled launcher with its inputs and ``flag``, and returns its first results.

    An Op with a ``plan`` is a simulation, whose draws are its arguments ``points`` and ``rule``.
    An Op without one is exact.
    """

    __props__: ClassVar[tuple[str, ...]] = ("plan",)
    arguments: ClassVar[Mapping[str, str]]
    """The launcher's arguments in their order, each with its dtype."""
    preferred: ClassVar[type[Simulator] | None] = None
    """The most accurate simulator, if the kernel takes several."""

    def __init__(self, plan: DrawPlan | None = None) -> None:
        self.plan = plan

    @property
    def flag(self) -> int:
        """The launcher's last argument, which says what to compute."""
        return 0

    def kernel(self) -> Launcher:
        """Return the launcher, compiling or loading it on first use."""
        raise NotImplementedError

    def n_units(self, node: Apply) -> TensorVariable:
        """Return the number of units over which the kernel runs."""
        raise NotImplementedError

    def most_draws(self, cells: float) -> float:
        """Return how far a fit may raise the draws, in total over units of so many cells each."""
        return 2**27

    def unit_work(self, cells: float) -> float:
        """Return about the microseconds of a simulated gradient, for a unit of so many cells."""
        assert self.plan is not None
        return len(self.plan.arrays()[0]) * (0.5 + 0.004 * self.plan.count)

    def accurate_plan(self, factor: int) -> DrawPlan:
        """Return new draws of the best simulator: ``factor`` times its default's or the plan's."""
        assert self.plan is not None
        own = self.plan.simulator.reseeded(1)
        best = self.preferred(random_seed=own.random_seed) if self.preferred else own
        plan = replace(self.plan, simulator=replace(best, draws=None))
        return plan.with_count(min(factor * max(plan.count, self.plan.count), 2**22))

    def position(self, name: str) -> int:
        """Return an argument's place among the inputs."""
        return list(self.arguments).index(name)

    def apply(self, **named: TensorLike) -> list[TensorVariable]:
        """Return the outputs for arguments by name. The draws default to the plan's."""
        if self.plan is not None:
            named = dict(zip(DRAWS, self.plan.arrays(), strict=True)) | named
        return self.make_node(*(named[name] for name in self.arguments)).outputs

    def tensors(self, inputs: Sequence[TensorLike]) -> list[TensorVariable]:
        """Convert the inputs to the kernel's types."""
        tensors = []
        for value, (name, dtype) in zip(inputs, self.arguments.items(), strict=True):
            tensors.append(tensor := pt.as_tensor(value).astype(dtype))
            if tensor.ndim > MOST_AXES:
                raise ValueError(
                    f"The argument {name!r} of {type(self).__name__} has {tensor.ndim} axes, but a "
                    f"kernel takes at most {MOST_AXES}. Reshape it, so that some axes are merged."
                )
        return tensors

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Sequence[list]) -> None:
        # Read-only and strided arrays would each compile another version of the launcher.
        arrays = (x if x.flags.carray else np.array(x, order="C") for x in inputs)
        for cell, result in zip(
            outputs, interruptible(self.kernel())(*arrays, self.flag), strict=False
        ):
            cell[0] = result


class LogProbOp(KernelOp):
    """Gives each unit's log-probability, then its derivative in each ``differentiable`` argument.

    Such an argument has one row for each unit, or one that all share.
    """

    __props__: ClassVar[tuple[str, ...]] = ("plan", "gradient")
    differentiable: ClassVar[tuple[str, ...]]

    @property
    def leading_input(self) -> int:
        """The place of an argument that has a row for each unit."""
        return self.differentiable_inputs[0]

    def __init__(self, plan: DrawPlan | None = None, gradient: bool = True) -> None:
        super().__init__(plan)
        self.gradient = gradient

    @property
    def flag(self) -> int:
        return self.gradient

    @property
    def differentiable_inputs(self) -> list[int]:
        """The places of the differentiable arguments."""
        return [self.position(name) for name in self.differentiable]

    def n_units(self, node: Apply) -> TensorVariable:
        return node.inputs[self.leading_input].shape[0]

    def row_units(self, place: int) -> int | None:
        """If an argument has several rows for a unit, return the place of each row's unit."""
        return None

    def with_gradient(self, gradient: bool) -> Self:
        """Return this Op with or without its derivatives."""
        other = copy(self)
        other.gradient = gradient
        return other

    def derivative_shapes(self, shapes: Sequence[tuple]) -> list[tuple]:
        """Return the derivatives' shapes, given those of the arguments."""
        leaders = {k: self.row_units(k) or self.leading_input for k in self.differentiable_inputs}
        return [(shapes[j][0] * int(self.gradient), *shapes[k][1:]) for k, j in leaders.items()]

    def make_node(self, *inputs: TensorLike) -> Apply:
        tensors = self.tensors(inputs)
        wrt = [tensors[k] for k in self.differentiable_inputs]
        shapes = [tensors[self.leading_input].type.shape[:1], *((None,) * x.ndim for x in wrt)]
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=s) for s in shapes])

    def infer_shape(self, *context: Sequence[tuple]) -> list[tuple]:
        return [context[-1][self.leading_input][:1], *self.derivative_shapes(context[-1])]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[name in self.differentiable] * len(node.outputs) for name in self.arguments]

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        refuse_second(cotangents)
        _, *derivatives = outputs if self.gradient else self.with_gradient(True)(*inputs)
        weight, result = cotangents[0], [DisconnectedType()() for _ in inputs]
        for k, derivative in zip(self.differentiable_inputs, derivatives, strict=True):
            if (units := self.row_units(k)) is not None:
                own = weight[inputs[units]]
                result[k] = pt.shape_padright(own, derivative.ndim - 1) * derivative
            elif inputs[k].type.shape[0] == 1:
                result[k] = pt.dot(weight, derivative.flatten(2)).reshape(inputs[k].shape)
            else:
                result[k] = pt.shape_padright(weight, derivative.ndim - 1) * derivative
        return result


@register_specialize
@node_rewriter([LogProbOp])
def skip_unused_gradient(fgraph: FunctionGraph, node: Apply) -> dict[Variable, Variable] | None:
    """Compute the value alone when nothing reads the derivatives."""
    if not node.op.gradient or any(fgraph.clients[out] for out in node.outputs[1:]):
        return None
    return {node.outputs[0]: node.op.with_gradient(False)(*node.inputs)[0]}


class _LoadJaxRules(GraphRewriter):
    """Registers the Ops with JAX when a graph is made for it, so that no one else imports JAX."""

    def apply(self, fgraph: FunctionGraph) -> None:
        importlib.import_module("pymc_simest.graph.jax_rules")


optdb.register("pymc_simest_jax_rules", _LoadJaxRules(), "jax", position=100)


def _packed(arrays: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
    return tuple(np.ascontiguousarray(array) for array in arrays)


@overload(_packed)
def _compiled_packed(arrays):  # type: ignore[no-untyped-def]  # numba compares the signatures
    if len(arrays) == 1:
        return lambda arrays: (np.ascontiguousarray(arrays[0]),)
    return lambda arrays: (np.ascontiguousarray(arrays[0]),) + _packed(arrays[1:])  # noqa: RUF005


@register_funcify_and_cache_key(KernelOp)
def _numba_kernel_op(op: KernelOp, node: Apply, **kwargs: object) -> tuple[Launcher, str]:
    kernel, flag, n_outputs = op.kernel(), op.flag, len(node.outputs)

    @numba_njit
    def call_kernel(*inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        return kernel(*_packed(inputs), flag)[:n_outputs]

    return call_kernel, f"pymc_simest_{type(op).__name__}_{flag:d}_{source_digest()}"
