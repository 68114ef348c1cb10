"""Turning a user's functions of latent variables into graphs that stand apart from the model."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import MakeVector, ScalarFromTensor
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All
from pytensor.tensor.type import TensorType

from pymc_simest.distributions.custom.discrete import all_classes, checked_range
from pymc_simest.distributions.custom.given_latents import Conditional, by_unit
from pymc_simest.distributions.custom.latent_rows import LatentRows, for_each_unit, jointly, resized
from pymc_simest.distributions.custom.smoothness import has_kinks
from pymc_simest.graph.purity import numbers_differ
from pymc_simest.graph.quantiles import from_normals, is_student, normal_cdf
from pymc_simest.graph.values import is_random, substituted, typical_value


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
    if numbers_differ(result, function(*leading, **latent), [*leading, *latent.values()]):
        raise ValueError(
            f"{argument} draws a random number of its own, which would be frozen in. Make it a "
            "latent variable, or draw it once outside the function."
        )
    return result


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


@dataclass(frozen=True)
class _Priors:
    """The latent variables as functions of standard normals and of codes, as in ``Conditional``."""

    normals: list[TensorVariable] = field(default_factory=list)
    uniforms: list[TensorVariable] = field(default_factory=list)
    codes: list[TensorVariable] = field(default_factory=list)
    values: list[TensorVariable] = field(default_factory=list)
    log_weights: list[TensorVariable] = field(default_factory=list)

    def add(self, name: str, holder: TensorVariable, prior: TensorVariable) -> None:
        source = holder.type(name)
        if holder.dtype == "float64":
            self.normals.append(source)
            self.uniforms.append(normal_cdf(source))
            value, log_weight = from_normals(name, prior, source, self.uniforms[-1])
        else:
            self.codes.append(source)
            value, log_weight = source, pm.logp(prior, source, warn_rvs=False)
        self.values.append(value)
        self.log_weights.extend([] if log_weight is None else [by_unit(log_weight)])


def trace(
    latent: Mapping[str, TensorVariable],
    logp: Callable[..., TensorVariable] | None,
    dist: Callable[..., TensorVariable] | None,
    shape: tuple[int | None, ...],
    dtype: str,
    unit: TensorVariable | None = None,
) -> tuple[Conditional, list[TensorVariable]]:
    """Trace a user's functions for data that now have ``shape``; also return what they use.

    ``dtype`` is that of the data, unless ``dist`` says otherwise. ``unit`` has each row's unit.
    """
    model = pm.Model.get_context(error_if_none=False)
    model_rvs = set(model.basic_RVs) if model else set()
    lengths, index = pt.lvector("shape", shape=(len(shape),)), pt.lvector("unit")
    n_units, n_now = lengths[0], shape[0]
    if unit is not None:
        n_units, n_now = index.max() + 1, int(np.asarray(typical_value(unit)).max()) + 1
    rows = for_each_unit(latent, n_units, n_now, model_rvs)
    holders = {name: x.type(name) for name, x in rows.holders.items()}
    given = {}
    if dist is not None:
        given["dist"] = data_shaped(call_traced("dist", dist, (), holders), lengths, model_rvs)
        dtype = given["dist"].dtype
    value = pt.tensor("value", dtype=dtype, shape=(None,) * len(shape))
    if logp is not None:
        given["logp"] = call_traced("logp", logp, (value,), holders)
    _require_use(given, holders, rows)
    discrete = {k: checked_range(k, latent[k]) for k, x in holders.items() if x.dtype != "float64"}
    sizes = {name: math.prod(x.type.shape[1:]) for name, x in holders.items()}
    classes = all_classes({name: x[0] for name, x in discrete.items()}, sizes)

    own = list(rows.holders.values())
    outputs = [*given.values(), *rows.priors.values()]
    outputs += [own[0].shape[0] * zero for _, zero in discrete.values()]
    used = closed_over(outputs, [lengths, index, value, *holders.values(), *own], model_rvs)
    parameters = [x.type(x.name) for x in used]
    outputs = substituted(outputs, dict(zip(used, parameters, strict=True)))
    given, outputs = dict(zip(given, outputs, strict=False)), outputs[len(given) :]
    priors, checks, made = outputs[: len(own)], outputs[len(own) :], _Priors()
    for name, holder, prior in zip(latent, own, priors, strict=True):
        made.add(name, holder, prior)
    terms = given["logp"] if logp is not None else pm.logp(given["dist"], value)
    if any(is_random(x) for x in ancestors([terms, *made.values, *made.log_weights])):
        raise ValueError(
            "logp or a latent distribution depends on a random .dist() of its own. "
            "List every latent variable in latent=."
        )
    continuous = [x for x in (*holders.values(), *own) if x.dtype == "float64"]
    shaped = [x for x, prior in zip(made.values, priors, strict=True) if not is_student(prior)]
    smooth = bool(continuous) and not has_kinks([terms, *shaped], [*continuous, *made.uniforms])

    log_weights = [pt.add(*made.log_weights, *checks)] if made.log_weights else []
    terms, *log_weights = without_checks([terms, *log_weights], {*holders.values(), *own}, -np.inf)
    values = without_checks(made.values, own, np.nan)
    terms, *rest = substituted([terms, *values, *log_weights], {lengths: value.shape})
    values = jointly(own, rest[: len(own)])
    log_weights = substituted(rest[len(own) :], dict(zip(own, values, strict=True)))
    if (sample := given.get("dist")) is not None:
        draws = [x if unit is None else x[index] for x in jointly(own, priors)]
        [sample] = substituted([sample], dict(zip(holders.values(), draws, strict=True)))
    conditional = Conditional(
        parameters=parameters + [index] * (unit is not None),
        value=value,
        shape=lengths,
        unit=None if unit is None else index,
        normals=made.normals,
        uniforms=made.uniforms,
        codes=made.codes,
        classes=classes,
        quantile=dict(zip(latent, values, strict=True)),
        log_weight=log_weights[0] if log_weights else None,
        latent=holders,
        terms=terms,
        sample=sample,
        smooth=smooth,
    )
    return conditional, used + ([] if unit is None else [unit])


def _require_use(
    given: Mapping[str, TensorVariable], holders: Mapping[str, TensorVariable], rows: LatentRows
) -> None:
    """Refuse a latent variable that enters neither a function nor another's distribution."""
    parents = set(ancestors(rows.priors.values()))
    for argument, result in given.items():
        read = set(ancestors([result]))
        if unused := [
            k for k, x in holders.items() if x not in read and rows.holders[k] not in parents
        ]:
            raise ValueError(
                f"{argument} does not use the latent variables {unused}. Use or drop them."
            )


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
            return resized(x, [lengths[k] for k in range(ndim - x.owner.op.ndim_supp)])
        if isinstance(x.owner.op, DimShuffle) and x.owner.op.is_left_expand_dims:
            return stretched(x.owner.inputs[0])
        # In mu + noise, each cell has noise of its own, as the density assumes.
        return x.owner.op(*map(stretched, x.owner.inputs)) if isinstance(op, Elemwise) else x

    return stretched(sample)


def _conditions(flag: Variable) -> list[Variable]:
    """Take apart the single flag into which PyMC folds all of a check's conditions."""
    op = flag.owner.op if flag.owner else None
    if isinstance(op, ScalarFromTensor | MakeVector) or (isinstance(op, All) and not flag.ndim):
        return [part for x in flag.owner.inputs for part in _conditions(x)]
    return [flag]


def without_checks(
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
