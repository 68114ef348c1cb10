"""Turning a user's functions of latent variables into graphs that stand apart from the model."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import MakeVector, ScalarFromTensor
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All
from pytensor.tensor.type import TensorType

from pymc_simest.distributions.checks import refuse_factor
from pymc_simest.distributions.custom.given_latents import Conditional, by_unit
from pymc_simest.graph.quantiles import from_uniforms
from pymc_simest.graph.values import current_shape, is_random, substituted, typical_value


def call_traced(
    argument: str,
    function: Callable[..., TensorVariable],
    leading: Sequence[TensorVariable],
    latent: Mapping[str, TensorVariable],
) -> TensorVariable:
    """Call a user's function, with the latent variables by name."""
    wanted = ", ".join(["value"] * len(leading) + list(latent))
    try:
        inspect.signature(function).bind(*leading, **latent)
    except TypeError as error:
        raise TypeError(f"{argument} must be a function of ({wanted}): {error}.") from error
    result = function(*leading, **latent)
    if not isinstance(result, TensorVariable):
        raise TypeError(
            f"{argument} must return a PyTensor expression; got {type(result).__name__}. "
            "Write it with pm.logp, .dist() and pytensor.tensor, not NumPy."
        )
    if unused := [name for name, x in latent.items() if x not in set(ancestors([result]))]:
        raise ValueError(
            f"{argument} does not use the latent variables {unused}. Use or drop them."
        )
    return result


def for_each_unit(
    name: str,
    rv: TensorVariable,
    n_units: TensorVariable,
    n_now: int | None,
    model_rvs: Collection[TensorVariable],
) -> tuple[TensorVariable, tuple[int, ...]]:
    """Return a latent distribution with a row for each unit, and the shape of a row."""
    if not (isinstance(rv, TensorVariable) and is_random(rv)) or rv in model_rvs:
        raise TypeError(
            f"latent[{name!r}] must be a distribution made with .dist(), such as "
            f"pm.Normal.dist(0, sigma), and not a variable of the model; got {rv!r}."
        )
    if isinstance(rv.owner.op, pm.MvNormal | pm.MvStudentT):
        refuse_factor(f"The covariance of latent[{name!r}]", rv.owner.op.dist_params(rv.owner)[-1])
    shape, n_batch = current_shape(rv), rv.ndim - rv.owner.op.ndim_supp
    row = shape[min(n_batch, 1) :]
    if None in row or 0 in row or (n_batch and n_now and shape[0] not in (1, n_now, None)):
        raise ValueError(
            f"latent[{name!r}] has shape {shape}, but there are {n_now} units. Its first axis is "
            "the unit: give no shape for one value a unit, or shape=(1, k) for k values."
        )
    return _resized(rv, (n_units, *row[: max(n_batch - 1, 0)])), row  # type: ignore[return-value]


def closed_over(
    outputs: Sequence[TensorVariable],
    placeholders: Collection[TensorVariable],
    model_rvs: Collection[TensorVariable],
) -> list[TensorVariable]:
    """Find the largest expressions of the model's variables and data that the graphs use."""
    inside, fixed = set(placeholders), set()
    found: dict[TensorVariable, None] = {}  # a set that keeps its order
    for node in toposort(outputs, blockers=model_rvs):
        if all(isinstance(x, Constant) or x in fixed for x in node.inputs):
            fixed.update(node.outputs)
        elif (
            is_random(node.outputs[0])
            or not inside.isdisjoint(node.inputs)
            or not all(isinstance(x.type, TensorType) for x in node.outputs)
        ):
            inside.update(node.outputs)
            for x in node.inputs:
                if isinstance(x.type, TensorType) and not isinstance(x, Constant):
                    found[x] = None
    return [x for x in found if x not in inside and x not in fixed]


def trace(
    latent: Mapping[str, TensorVariable],
    logp: Callable[..., TensorVariable] | None,
    dist: Callable[..., TensorVariable] | None,
    shape: tuple[int | None, ...],
    dtype: str,
) -> tuple[Conditional, list[TensorVariable]]:
    """Trace a user's functions for data that now have ``shape``; also return what they use.

    ``dtype`` is that of the data, unless ``dist`` says otherwise.
    """
    model = pm.Model.get_context(error_if_none=False)
    model_rvs = set(model.basic_RVs) if model else set()
    lengths = pt.lvector("shape", shape=(len(shape),))
    priors, rows = zip(
        *(for_each_unit(k, rv, lengths[0], shape[0], model_rvs) for k, rv in latent.items()),
        strict=True,
    )
    holders = {
        name: pt.tensor(name, dtype="float64", shape=(None, *row))
        for name, row in zip(latent, rows, strict=True)
    }
    given = {}
    if dist is not None:
        given["dist"] = data_shaped(call_traced("dist", dist, (), holders), lengths, model_rvs)
        dtype = given["dist"].dtype
    value = pt.tensor("value", dtype=dtype, shape=(None,) * len(shape))
    if logp is not None:
        given["logp"] = call_traced("logp", logp, (value,), holders)

    outputs = [*given.values(), *priors]
    used = closed_over(outputs, [lengths, value, *holders.values()], model_rvs)
    parameters = [x.type(x.name) for x in used]
    outputs = substituted(outputs, dict(zip(used, parameters, strict=True)))
    given, priors = dict(zip(given, outputs, strict=False)), tuple(outputs[len(given) :])

    ends = np.cumsum([math.prod(row) for row in rows])
    uniform = pt.tensor("uniform", dtype="float64", shape=(None, int(ends[-1])))
    quantile, log_weights = [], []
    for name, prior, row, end in zip(latent, priors, rows, ends, strict=True):
        columns = uniform[:, end - math.prod(row) : end].reshape((uniform.shape[0], *row))
        draws, log_weight = from_uniforms(name, prior, columns)
        quantile.append(draws)
        log_weights += [] if log_weight is None else [by_unit(log_weight)]
    terms = given["logp"] if logp is not None else pm.logp(given["dist"], value)
    outputs = [x.copy() for x in (terms, *quantile, *log_weights)]
    terms, *rest = graph_replace(outputs, {lengths: value.shape}, strict=False)
    if any(is_random(x) for x in ancestors([terms, *rest])):
        raise ValueError(
            "logp or a latent distribution depends on a random .dist() of its own. "
            "List every latent variable in latent=, and transform them inside logp and dist."
        )
    [terms] = _without_checks([terms], set(holders.values()), -np.inf)
    quantile, log_weights = _without_checks(rest[: len(rows)], (), np.nan), rest[len(rows) :]
    sample = given.get("dist")
    if sample is not None:
        draws = {
            x: prior.astype("float64") for x, prior in zip(holders.values(), priors, strict=True)
        }
        sample = graph_replace(sample, draws)
    log_weight = pt.add(*log_weights) if log_weights else None
    conditional = Conditional(
        parameters, value, lengths, uniform, holders, quantile, log_weight, terms, sample
    )
    return conditional, used


def data_shaped(
    sample: TensorVariable, lengths: TensorVariable, model_rvs: Collection[TensorVariable]
) -> TensorVariable:
    """Stretch a distribution to the data's shape, as PyMC does with an observed one."""
    ndim = lengths.type.shape[0]
    if sample.ndim > ndim:
        raise ValueError(
            f"dist returns {sample.ndim} axes but the data have {ndim}. "
            "A latent variable already has the unit as its first axis."
        )

    @cache
    def stretched(x: TensorVariable) -> TensorVariable:
        op = x.owner.op if x.owner else None
        if not any(is_random(v) and v not in model_rvs for v in ancestors([x], model_rvs)):
            return x
        if is_random(x):
            return _resized(x, [lengths[k] for k in range(ndim - x.owner.op.ndim_supp)])
        if isinstance(x.owner.op, DimShuffle) and x.owner.op.is_left_expand_dims:
            return stretched(x.owner.inputs[0])
        # In mu + noise, each cell has noise of its own, as the density assumes.
        return x.owner.op(*map(stretched, x.owner.inputs)) if isinstance(op, Elemwise) else x

    return stretched(sample)


def _resized(rv: TensorVariable, size: Sequence[TensorVariable]) -> TensorVariable:
    """Resize a distribution, and keep its constants: PyMC knows an infinite bound only as one."""
    node = change_dist_size(rv, size).owner

    def folded(x: TensorVariable) -> TensorVariable:
        expands = x.owner and isinstance(x.owner.op, DimShuffle)
        constant = expands and all(v.owner or isinstance(v, Constant) for v in ancestors([x]))
        return pt.constant(typical_value(x)) if constant else x

    return node.op.make_node(*map(folded, node.inputs)).outputs[rv.index]


def _conditions(flag: Variable) -> list[Variable]:
    """Take apart the single flag into which PyMC folds all of a check's conditions."""
    op = flag.owner.op if flag.owner else None
    if isinstance(op, ScalarFromTensor | MakeVector) or (isinstance(op, All) and not flag.ndim):
        return [part for x in flag.owner.inputs for part in _conditions(x)]
    return [flag]


def _without_checks(
    outputs: Sequence[Variable], latent: Collection[TensorVariable], invalid: float
) -> list[TensorVariable]:
    """Put ``invalid`` where a parameter check fails.

    PyMC fails all cells if one does, and one unit's bad draw must not spoil the others'.
    """

    @node_rewriter([CheckParameterValue])
    def cell_by_cell(fgraph: FunctionGraph, node: Apply) -> list[Variable]:
        checked, *flags = node.inputs
        for condition in (part for flag in flags for part in _conditions(flag)):
            by_draw = any(x in latent for x in ancestors([condition]))
            axes = tuple(range(checked.ndim if by_draw else 0, condition.ndim))
            checked = pt.switch(pt.all(condition, axis=axes), checked, invalid)
        return [checked.astype(node.outputs[0].dtype)]

    graph = FunctionGraph(outputs=[x.copy() for x in outputs], clone=True, copy_inputs=False)
    in2out(cell_by_cell).rewrite(graph)
    return graph.outputs
