"""The Ops that integrate latent variables out of an :class:`Integrand`."""

import threading
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor import TensorLike, TensorVariable

from pymc_simest._compat import quiet_object_mode, register_funcify_and_cache_key
from pymc_simest.graph.draws import DrawPlan
from pymc_simest.graph.integrand import Integrand
from pymc_simest.graph.integration import GivenDraws, Integration
from pymc_simest.graph.kernel_op import DRAWS, KernelOp, Launcher, LogProbOp, refuse_second
from pymc_simest.graph.values import is_data

_FIRST_INPUT = 2  # among an Op's arguments, after each unit's scale and each row's unit
# Compiled graphs keep values between their steps, and nutpie and JAX call from several threads.
_ONE_AT_A_TIME = threading.RLock()


class Integral(KernelOp):
    """Gives each unit's log-probability; under ``gradient``, then derivatives in ``moving`` inputs.

    They are those of the sum of the log-probabilities, each times its ``scale``.
    """

    __props__: ClassVar[tuple[str, ...]] = ("plan", "gradient", "integrand", "moving")

    def __init__(
        self, plan: DrawPlan | None, gradient: bool, integrand: Integrand, moving: tuple[int, ...]
    ) -> None:
        self.plan, self.gradient, self.integrand, self.moving = plan, gradient, integrand, moving

    def __str__(self) -> str:
        return type(self).__name__

    @property
    def arguments(self) -> dict[str, str]:  # type: ignore[override]
        own = {f"input_{k}": x.dtype for k, x in enumerate(self.integrand.inputs)}
        if self.plan:
            own |= DRAWS
        elif self.integrand.is_given_draws:
            own |= {f"draws_{k}": x.dtype for k, x in enumerate(self.integrand.codes)}
            own["log_proposal"] = "float64"
        return {"scale": "float64", "unit": "int64", **own}

    @property
    def flag(self) -> int:
        return self.gradient

    @property
    def differentiable_inputs(self) -> list[int]:
        """The places of the moving inputs among the arguments."""
        return [_FIRST_INPUT + k for k in self.moving]

    def kernel(self) -> Launcher:
        def integrate(scale: np.ndarray, unit: np.ndarray, *rest: np.ndarray) -> tuple:
            size, (*rest, gradient) = len(self.integrand.inputs), rest  # type: ignore[assignment]
            with _ONE_AT_A_TIME, np.errstate(all="ignore"):
                kind = GivenDraws if self.integrand.is_given_draws else Integration
                work = kind(self.integrand, len(scale), unit, rest[:size], rest[size:], self.moving)
                if gradient:
                    return tuple(work.with_derivatives(scale))
                return work.log_probabilities(), *(np.zeros((0, *x[1:])) for x in work.shapes)

        return integrate

    def n_units(self, node: Apply) -> TensorVariable:
        return node.inputs[0].shape[0]

    def most_draws(self, cells: float) -> float:
        return 2**27 / max(cells / 4, 1) if self.integrand.divisible else min(2**21, 2**23 / cells)

    def make_node(self, *inputs: TensorLike) -> Apply:
        dtypes = self.arguments.values()
        tensors = [pt.as_tensor(x).astype(dtype) for x, dtype in zip(inputs, dtypes, strict=True)]
        wrt = self.differentiable_inputs if self.gradient or isinstance(self, LogProbOp) else []
        shapes = [tensors[0].type.shape, *((None,) * tensors[k].ndim for k in wrt)]
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=x) for x in shapes])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        places = self.differentiable_inputs
        return [[k in places] * len(node.outputs) for k in range(len(node.inputs))]


class WholeIntegral(Integral):
    """For moving inputs that the units share. A gradient takes a second call."""

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        refuse_second(cotangents)
        other = WholeIntegral(self.plan, True, self.integrand, self.moving)
        result = [DisconnectedType()() for _ in inputs]
        derivatives = other.make_node(cotangents[0], *inputs[1:]).outputs[1:]
        for k, x in zip(self.differentiable_inputs, derivatives, strict=True):
            result[k] = pt.specify_shape(x, inputs[k].type.shape).astype(inputs[k].dtype)
        return result


class UnitIntegral(Integral, LogProbOp):
    """For moving inputs with a row for each unit or for each of its rows, under a scale of 1."""

    leading_input = 0

    def row_units(self, place: int) -> int | None:
        kind = list(self.integrand.inputs.values())[place - _FIRST_INPUT]
        return 1 if kind == "row" and not self.integrand.by_cell else None


register_funcify_and_cache_key(Integral)(quiet_object_mode)


def integral(
    integrand: Integrand,
    plan: DrawPlan | None,
    n_units: TensorLike,
    unit: TensorLike,
    values: Sequence[TensorVariable],
    draws: Sequence[TensorVariable] = (),
) -> TensorVariable:
    """Return each unit's log-probability, for these values of the integrand's inputs.

    ``draws`` are as for :class:`GivenDraws`, if the integrand takes those.
    """
    kinds = list(integrand.inputs.values())
    moving = tuple(k for k, x in enumerate(values) if x.dtype[:5] == "float" and not is_data(x))
    by_unit = bool(moving) and all(kinds[k] != "shared" for k in moving)
    op = (UnitIntegral if by_unit else WholeIntegral)(plan, by_unit, integrand, moving)
    given = [pt.ones((n_units,), "float64"), unit, *values, *draws]
    return op.apply(**dict(zip(op.arguments, given, strict=False)))[0]
