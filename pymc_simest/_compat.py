"""What differs between releases of PyMC and PyTensor, and all that is used of their private API.

A difference is found by testing for the feature itself, and never by a version number.
"""

import inspect
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any, ClassVar, Protocol
from uuid import UUID, uuid4
from weakref import WeakValueDictionary

import arviz
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray
from pymc.distributions.distribution import _support_point as support_point_dispatch
from pymc.distributions.transforms import _default_transform as default_transform
from pymc.logprob.abstract import _logprob as logprob_dispatch
from pymc.step_methods.compound import BlockedStep
from pytensor.compile.mode import Mode, get_mode, predefined_modes
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node as vectorize_dispatch
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.link.numba.dispatch.basic import (
    generate_fallback_impl,
    numba_njit,
    register_funcify_and_cache_key,
)
from pytensor.link.numba.linker import NumbaLinker
from pytensor.scan.op import Scan
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.elemwise import Elemwise

__all__ = [
    "NumbaLinker",
    "default_transform",
    "logprob_dispatch",
    "numba_njit",
    "register_funcify_and_cache_key",
    "support_point_dispatch",
    "vectorize_dispatch",
]

check_runtime_broadcast = Elemwise._check_runtime_broadcast
_RETURNS_NEXT_RNG = (
    "return_next_rng" in inspect.signature(pt.random.op.RandomVariable.__call__).parameters
)
# ArviZ 1 has an InferenceData too, but only as a deprecated name that it makes on request.
_HAS_INFERENCE_DATA = "InferenceData" in vars(arviz)


class PullbackOp(Op):
    """An Op that defines ``pullback``, which PyTensor 2 calls ``L_op``."""

    if not hasattr(Op, "pullback"):

        def L_op(
            self,
            inputs: Sequence[Variable],
            outputs: Sequence[Variable],
            cotangents: Sequence[Variable],
        ) -> list[Variable]:
            return self.pullback(inputs, outputs, cotangents)


class _LiveNode:
    """Stands for a node and its Op in object mode, and is pickled as a mere reference.

    numba pickles whatever such code uses, and copies those bytes at every call. A node would bring
    along all the data above it, and a structural model's Op all its draws.
    """

    alive: ClassVar = WeakValueDictionary[UUID, "_LiveNode"]()

    def __init__(self, node: Apply) -> None:
        self.node, self.outputs, self.dprint, self.key = node, node.outputs, node.dprint, uuid4()
        self.alive[self.key] = self

    def perform(self, _: object, inputs: Sequence[np.ndarray], outputs: list[list]) -> None:
        self.node.op.perform(self.node, inputs, outputs)

    def __reduce__(self) -> tuple[Callable[[UUID], "_LiveNode"], tuple[UUID]]:
        return _live_node, (self.key,)


def _live_node(key: UUID) -> _LiveNode:
    return _LiveNode.alive[key]


def quiet_object_mode(op: Op, node: Apply, **kwargs: object) -> tuple[Callable, None]:
    """Let numba call an Op's Python code, without PyTensor's warning that it does."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")
        return generate_fallback_impl(live := _LiveNode(node), live), None


def advancing_in_place(op: Scan) -> Scan:
    """Return a scan that advances the generators which it is given, so pass it copies.

    PyTensor 2 would copy them at every step, which takes a hundred times as long as the draw.
    """
    if not isinstance(op.fgraph, FunctionGraph):  # it is frozen, and PyTensor sees to this
        return op
    graph = (op := op.clone()).fgraph
    MergeOptimizer().rewrite(graph)  # a draw and its next generator may come from two equal nodes
    for carried in op.inner_untraced_sit_sot(graph.inputs):
        readers = [node for node, _ in graph.clients[carried]]
        if len(readers) == 1 and isinstance(readers[0].op, pt.random.op.RandomVariable):
            [node] = readers
            own = type(node.op)(**node.op._props_dict() | {"inplace": True})
            graph.replace_all(zip(node.outputs, own.make_node(*node.inputs).outputs, strict=True))
    return op


def draw(op: Op, *parameters: TensorLike, **options: object) -> tuple[Variable, TensorVariable]:
    """Apply a PyTensor random variable, in the same way under both generations of PyMC.

    Parameters
    ----------
    op : RandomVariable
        Such as ``pt.random.normal``.
    *parameters
        Those of its distribution.
    **options
        Passed on, such as ``size`` and ``rng``.

    Returns
    -------
    rng : Variable
        The generator for the next draw.
    draw : TensorVariable
        The random variable.

    References
    ----------
    In the manual: :doc:`/extending`.

    Examples
    --------
    >>> import pytensor
    >>> rng = pytensor.shared(np.random.default_rng(0))
    >>> rng, errors = ps.extend.draw(pt.random.normal, 0, 1, size=(5, 3), rng=rng)
    >>> errors.type.shape
    (5, 3)
    """
    if _RETURNS_NEXT_RNG:
        return op(*parameters, **options, return_next_rng=True)
    next_rng, value = op(*parameters, **options).owner.outputs
    return next_rng, value


def begin_chain(
    step: BlockedStep, state: object, rng: np.random.Generator, tune: int, draws: int
) -> None:
    """Put a step method back in its first ``state``, as ``pm.sample`` does for each chain."""
    step.sampling_state, step.tune = state, True
    if hasattr(BlockedStep, "setup_chain"):
        step.setup_chain(rng, tune, draws)
    else:
        step.set_rng(rng)
    if hasattr(step, "reset_tuning"):
        step.reset_tuning()


def inlined(op: Op, inputs: list[TensorVariable]) -> list[TensorVariable]:
    """Return the outputs of an OpFromGraph's inner graph on these inputs."""
    if hasattr(op.fgraph, "bind"):
        return list(op.fgraph.bind(inputs))
    return graph_replace(
        op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)), strict=False
    )


class Trace(Protocol):
    """What ``pm.sample`` returns: ArviZ's InferenceData in PyMC 5, and a DataTree in PyMC 6."""

    def __getitem__(self, group: str, /) -> Any: ...

    def __getattr__(self, group: str, /) -> Any: ...


def as_idata(groups: dict[str, xarray.Dataset]) -> Trace:
    """Gather xarray Datasets in what ``pm.sample`` would return."""
    return (
        arviz.InferenceData(**groups) if _HAS_INFERENCE_DATA else xarray.DataTree.from_dict(groups)
    )


def group_of(trace: object, name: str) -> xarray.Dataset | None:
    """Return a group of what ``pm.sample`` returns; None if it is something else, or lacks it."""
    group = None if isinstance(trace, xarray.Dataset) else getattr(trace, name, None)
    return group.to_dataset() if isinstance(group, xarray.DataTree) else group


def has_statistic(trace: object, name: str) -> bool:
    """Say whether a step recorded a statistic. Zarr puts the step's number before its name."""
    statistics = group_of(trace, "sample_stats") or ()
    return any(re.fullmatch(rf"(sampler_\d+__)?{re.escape(name)}", str(x)) for x in statistics)


def with_backend(backend: str | None, options: Mapping[str, object] | None) -> dict[str, object]:
    """Return ``compile_kwargs`` that also say what PyMC 6's ``backend`` does."""
    if backend is None:
        return dict(options or {})
    if "mode" in (options or {}):
        raise ValueError("backend and compile_kwargs['mode'] say the same thing. Give one.")
    name = "cvm" if backend == "c" else backend
    known = name.upper() in predefined_modes
    return {
        **(options or {}),
        "mode": get_mode(name.upper()) if known or name != "cvm" else Mode(name),
    }


def as_plain_tensor(variable: Variable) -> TensorVariable:
    """Drop the named dimensions that a variable from ``pymc.dims`` has."""
    return variable if isinstance(variable, TensorVariable) else variable.values


def has_named_dimensions(variable: Variable) -> bool:
    """Say whether a variable is of the kind that ``pymc.dims`` makes."""
    return "xtensor" in type(variable.type).__module__


def without_named_dimensions(graph: TensorVariable) -> TensorVariable:
    """Rewrite a graph's operations from ``pymc.dims`` as plain ones, which have gradients."""
    if not any(map(has_named_dimensions, ancestors([graph]))):
        return graph
    own = FunctionGraph(outputs=[graph], copy_inputs=False, copy_orphans=False)
    return rewrite_graph(own, include=("lower_xtensor",)).outputs[0]


def pyplot() -> ModuleType:
    """Import matplotlib, which PyMC 6 does not install."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib.") from error
    return plt


def pareto_smoothed(log_weights: np.ndarray, share: float = 1.0) -> tuple[np.ndarray, float]:
    """Return normalised, Pareto-smoothed log-weights and the tail's k-hat.

    If the weights are the largest ``share`` of a sample, the tail is as long as that sample's.
    """
    with np.errstate(all="ignore"):  # ArviZ's fit of a long tail overflows, harmlessly
        if "psislw" not in vars(arviz):
            from arviz_stats.base import array_stats

            smoothed, k_hat = array_stats.psislw(-log_weights, share)  # it takes a log-likelihood
        else:
            from arviz import psislw

            smoothed, k_hat = psislw(log_weights.copy(), share)
    return smoothed, float(k_hat)


def observed_variables(model: pm.Model) -> list[TensorVariable]:
    """Return a model's observed variables, and mend the model's own list of them.

    PyMC 5.28's ``sample_posterior_predictive`` appends each again, which breaks ``model.logp``.
    """
    listed = model.observed_RVs
    for k in reversed(range(len(listed))):
        if listed.index(listed[k]) < k:
            del listed[k]
    return list(listed)
