"""What differs between PyMC 5 (PyTensor 2) and PyMC 6 (PyTensor 3)."""

import warnings
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, Protocol

import arviz
import numpy as np
import pymc as pm
import pytensor
import xarray
from pymc.step_methods.compound import BlockedStep
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorLike, TensorVariable

PYTENSOR_3 = int(pytensor.__version__.split(".")[0]) >= 3


class PullbackOp(Op):
    """An Op that defines ``pullback``, which PyTensor 2 calls ``L_op``."""

    if not PYTENSOR_3:

        def L_op(
            self,
            inputs: Sequence[Variable],
            outputs: Sequence[Variable],
            cotangents: Sequence[Variable],
        ) -> list[Variable]:
            return self.pullback(inputs, outputs, cotangents)


def quiet_object_mode(op: Op, node: Apply, **kwargs: object) -> tuple[Callable, None]:
    """Let numba call an Op's Python code, without PyTensor's warning that it does."""
    from pytensor.link.numba.dispatch.basic import generate_fallback_impl

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")
        return generate_fallback_impl(op, node), None


def draw(op: Op, *parameters: TensorLike, **options: object) -> tuple[Variable, TensorVariable]:
    """Apply a PyTensor random variable, and return the next generator and the draw."""
    if PYTENSOR_3:
        return op(*parameters, **options, return_next_rng=True)
    next_rng, value = op(*parameters, **options).owner.outputs
    return next_rng, value


def begin_chain(
    step: BlockedStep, state: object, rng: np.random.Generator, tune: int, draws: int
) -> None:
    """Put a step method back in its first ``state``, as ``pm.sample`` does for each chain."""
    step.sampling_state, step.tune = state, True
    if PYTENSOR_3:
        step.setup_chain(rng, tune, draws)
    else:
        step.set_rng(rng)
    if hasattr(step, "reset_tuning"):
        step.reset_tuning()


def inlined(op: Op, inputs: list[TensorVariable]) -> list[TensorVariable]:
    """Return the outputs of an OpFromGraph's inner graph on these inputs."""
    if PYTENSOR_3:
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
    return xarray.DataTree.from_dict(groups) if PYTENSOR_3 else arviz.InferenceData(**groups)


def group_of(trace: object, name: str) -> xarray.Dataset | None:
    """Return a group of what ``pm.sample`` returns; None if it is something else, or lacks it."""
    group = None if isinstance(trace, xarray.Dataset) else getattr(trace, name, None)
    return group.to_dataset() if isinstance(group, xarray.DataTree) else group


def pyplot() -> ModuleType:
    """Import matplotlib, which PyMC 6 does not install."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib.") from error
    return plt


def pareto_smoothed(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Return normalised, Pareto-smoothed log-weights and the tail's k-hat."""
    if PYTENSOR_3:
        from arviz_stats.base import array_stats

        smoothed, k_hat = array_stats.psislw(-log_weights)  # it expects a log-likelihood
    else:
        from arviz import psislw

        smoothed, k_hat = psislw(log_weights.copy())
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
