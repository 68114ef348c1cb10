"""Running a graph as NumPy calls, which needs neither C nor numba and so starts at once."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Literal

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc import Model
from pymc.logprob.utils import CheckParameterValue
from pymc.pytensorf import compile as pymc_compile
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from pymc_simest.garbage import rare_collections
from pymc_simest.graph.linker import NumpyLinker
from pymc_simest.graph.straight_line import StraightLine, needs_no_rewrites
from pymc_simest.graph.values import substituted

# Functions, each with the kinds of argument for which PyTensor knows a form that rounds less.
_DELICATE = {"Log": {"Add", "Sub", "Sum", "Sigmoid"}, "Log1p": {"Exp", "Neg", "Mul"}}
_ALWAYS_DELICATE = {"Erf", "Erfc", "Erfcx", "Softmax"}
Rewrite = bool | Literal["lightly"]
# These take over half of the time to rewrite, and gain little beside a kernel.
_REFINEMENTS = [
    "specialize",
    "uncanonicalize",
    "dot_diag_to_elemwise",
    "useless_symmetric_transpose",
    "selection_dot_to_indexing",
    "local_extract_diag_lift",
]


def numpy_mode(rewrite: Rewrite = True) -> Mode:
    """Return the PyTensor mode that runs a graph as NumPy calls."""
    rewrites = RewriteDatabaseQuery(
        include=["fast_run" if rewrite else "minimum_compile"],
        exclude=[
            "fusion",
            "inplace",
            "BlasOpt",
            "cxx_only",
            *_REFINEMENTS * (rewrite == "lightly"),
        ],
    )
    return Mode(NumpyLinker(use_cloop=False, c_thunks=False), rewrites)


def is_numpy_mode(mode: object) -> bool:
    """Say whether a mode is one from :func:`numpy_mode`."""
    return isinstance(getattr(mode, "linker", None), NumpyLinker)


def _kind(node: Apply | None) -> str:
    return type(getattr(node.op, "scalar_op", node.op)).__name__ if node else ""


def _is_delicate(node: Apply) -> bool:
    argument = node.inputs[0].owner
    while argument and (
        argument.op.view_map or _kind(argument).endswith(("Subtensor", "Identity"))
    ):
        argument = argument.inputs[0].owner
    return _kind(node) in _ALWAYS_DELICATE or _kind(argument) in _DELICATE.get(_kind(node), ())


def is_tame(outputs: Sequence[Variable], parameters: Sequence[Variable]) -> bool:
    """Say whether some graphs can run as they stand, and rewrites would not refine them."""
    nodes, moving = list(toposort(outputs)), set(parameters)
    for node in nodes:
        if moving.intersection(node.inputs):
            moving.update(node.outputs)
            if _is_delicate(node):
                return False
    return needs_no_rewrites(nodes)


@contextmanager
def quick_graphs() -> Iterator[None]:
    """Make graphs without noting each variable's line of source, and with few collections."""
    with rare_collections(), pytensor.config.change_flags(traceback__limit=0):
        yield


def _without_check(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """Do as PyMC does when it compiles: a parameter out of its range gives -inf."""
    if not (isinstance(node.op, CheckParameterValue) and node.op.can_be_replaced_by_ninf):
        return None
    value, *conditions = inputs
    if (model := Model.get_context(error_if_none=False)) and not model.check_bounds:
        return [value]
    return [pt.switch(pt.all(conditions), value, -np.inf).astype(value.dtype)]


def _only(function: StraightLine, *values: object) -> np.ndarray:
    return function(*values)[0]


def compile_to_numpy(
    inputs: Sequence[TensorVariable],
    outputs: TensorVariable | Sequence[TensorVariable],
    rewrite: Rewrite = True,
    **options: Any,
) -> Callable[..., Any]:
    """Make a function of NumPy calls. Without ``rewrite`` it is made faster, and runs slower."""
    listed = [outputs] if isinstance(outputs, Variable) else list(outputs)
    if not (rewrite or options) and needs_no_rewrites(toposort(listed, blockers=inputs)):
        line = StraightLine(inputs, substituted(listed, {x: x for x in inputs}, _without_check))
        return partial(_only, line) if isinstance(outputs, Variable) else line
    options = {"on_unused_input": "ignore", "mode": numpy_mode(rewrite), **options}
    with quick_graphs(), pytensor.config.change_flags(cxx=""):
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
