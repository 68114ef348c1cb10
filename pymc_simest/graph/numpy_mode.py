"""Running a graph as NumPy calls, which needs neither C nor numba and so starts at once."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
import pytensor
from pymc.pytensorf import compile as pymc_compile
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import ancestors
from pytensor.link.vm import VMLinker
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.random.type import RandomType

from pymc_simest.graph.array_ops import on_arrays
from pymc_simest.graph.values import substituted


@node_rewriter([Elemwise, CAReduce])
def _use_arrays(fgraph: FunctionGraph, node: Apply) -> list[TensorVariable] | None:
    return on_arrays(node, node.inputs)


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


def numpy_mode(rewrite: Rewrite = True, on_arrays: bool = True) -> Mode:
    """Return the PyTensor mode that runs a graph as NumPy calls, or else its rewrites alone."""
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
    mode = Mode(VMLinker(use_cloop=False, c_thunks=False), rewrites)
    return mode.register((in2out(_use_arrays), 200)) if on_arrays else mode


def compile_to_numpy(
    inputs: Sequence[TensorVariable],
    outputs: TensorVariable | Sequence[TensorVariable],
    rewrite: Rewrite = True,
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
