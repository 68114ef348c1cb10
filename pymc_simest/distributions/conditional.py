"""A user's model given its latent variables: traced once, and averaged over draws."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.type import TensorType

from pymc_simest.distributions import graphs
from pymc_simest.distributions.quantiles import UnitUniforms, from_uniforms, held

# The tails' draws may overflow to NaN, and then count as impossible. If more than this share
# does, the conditional density itself is at fault, and the unit's log-probability is NaN.
_MOST_UNDEFINED = 0.005
_NEGLIGIBLE = 200.0  # below the best draw's log-weight


@dataclass(frozen=True, eq=False)
class Conditional:
    """Graphs for all units at one draw, in terms of placeholders alone.

    ``latent`` holds placeholders too; ``quantile`` gives their values from ``uniform`` (N, d),
    and ``log_weight`` what those values weigh. ``terms`` is the user's log-density, and
    ``sample`` a draw of the data with the shape in ``shape``, if there is a way to make one.
    """

    parameters: Sequence[TensorVariable]
    value: TensorVariable
    shape: TensorVariable
    uniform: TensorVariable
    latent: Mapping[str, TensorVariable]
    quantile: Sequence[TensorVariable]
    log_weight: TensorVariable | None
    terms: TensorVariable
    sample: TensorVariable | None

    @property
    def dimension(self) -> int:
        """The latent variables of one unit."""
        return self.uniform.type.shape[1]

    def weigh(
        self, value: Any, parameters: Sequence[Any], points: Any, rule: Any
    ) -> tuple[TensorVariable, TensorVariable, TensorVariable, list[TensorVariable]]:
        """Return each unit's log-probability; and by draw, weights, ratios and latent values.

        A weight is a quadrature weight times a ratio, which is at most 1.
        """
        uniform, quadrature = UnitUniforms()([value.shape[0], self.dimension], points, rule)
        extra = pt.zeros(()) if self.log_weight is None else self.log_weight
        terms, extra, *quantile = graph_replace(
            [x.copy() for x in (_by_unit(self.terms), extra, *self.quantile)],
            {self.value: value, **dict(zip(self.parameters, parameters, strict=True))},
            strict=False,
        )
        uniform = pt.specify_shape(uniform, (None, None, self.dimension))
        extra, *latents = vectorize_graph([extra, *quantile], {self.uniform: uniform})

        def log_weights(draws: Sequence[TensorVariable]) -> TensorVariable:
            return extra + vectorize_graph(
                terms, dict(zip(self.latent.values(), draws, strict=True))
            )

        # A draw that has overflowed weighs nothing, but 0 * inf would spoil the gradient. So a
        # first pass finds such draws, and the second puts the best draw in their place.
        first = held(log_weights(latents))
        undefined = pt.isnan(first)
        first = pt.switch(undefined, -np.inf, first)
        top, best = first.max(axis=0), pt.argmax(first, axis=0)
        kept = first > top - _NEGLIGIBLE
        latents = [
            pt.switch(
                pt.shape_padright(kept, x.ndim - 2),
                x,
                held(x)[best, pt.arange(x.shape[1])],
            )
            for x in latents
        ]
        ratio = pt.exp(pt.switch(kept, log_weights(latents) - top, -np.inf))
        weight = quadrature * ratio
        faulty = (quadrature * undefined).mean(axis=0) > _MOST_UNDEFINED
        logp = pt.switch(faulty, np.nan, top) + pt.log(weight.mean(axis=0))
        return logp, weight, ratio, latents


def _by_unit(terms: TensorVariable) -> TensorVariable:
    return terms.sum(axis=tuple(range(1, terms.ndim)))


def _call(argument: str, function: Any, leading: Sequence[Any], latent: Mapping[str, Any]) -> Any:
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


def _for_each_unit(
    name: str, rv: Any, n_units: Any, n_now: int | None, model_rvs: Collection[Any]
) -> tuple[TensorVariable, tuple[int, ...]]:
    """Return a latent distribution with a row for each unit, and the shape of a row."""
    if not (isinstance(rv, TensorVariable) and graphs.is_random(rv)) or rv in model_rvs:
        raise TypeError(
            f"latent[{name!r}] must be a distribution made with .dist(), such as "
            f"pm.Normal.dist(0, sigma), and not a variable of the model; got {rv!r}."
        )
    shape, n_batch = graphs.current_shape(rv), rv.ndim - rv.owner.op.ndim_supp
    row = shape[min(n_batch, 1) :]
    if None in row or 0 in row or (n_batch and n_now and shape[0] not in (1, n_now, None)):
        raise ValueError(
            f"latent[{name!r}] has shape {shape}, but there are {n_now} units. Its first axis is "
            "the unit: give no shape for one value a unit, or shape=(1, k) for k values."
        )
    return change_dist_size(rv, (n_units, *row[: max(n_batch - 1, 0)])), row  # type: ignore[return-value]


def _closed_over(
    outputs: Sequence[TensorVariable], placeholders: Collection[Any], model_rvs: Collection[Any]
) -> list[TensorVariable]:
    """Find the largest expressions of the model's variables and data that the graphs use."""
    inside, fixed, found = set(placeholders), set(), {}
    for node in toposort(outputs, blockers=model_rvs):
        if all(isinstance(x, Constant) or x in fixed for x in node.inputs):
            fixed.update(node.outputs)
        elif (
            graphs.is_random(node.outputs[0])
            or not inside.isdisjoint(node.inputs)
            or not all(isinstance(x.type, TensorType) for x in node.outputs)
        ):
            inside.update(node.outputs)
            for x in node.inputs:
                if isinstance(x.type, TensorType) and not isinstance(x, Constant):
                    found[x] = None
    return [x for x in found if x not in inside and x not in fixed]


def trace(
    latent: Mapping[str, Any],
    logp: Callable[..., Any] | None,
    dist: Callable[..., Any] | None,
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
        *(_for_each_unit(k, rv, lengths[0], shape[0], model_rvs) for k, rv in latent.items()),
        strict=True,
    )
    holders = {
        name: pt.tensor(name, dtype="float64", shape=(None, *row))
        for name, row in zip(latent, rows, strict=True)
    }
    given = {}
    if dist is not None:
        given["dist"] = _data_shaped(_call("dist", dist, (), holders), lengths, model_rvs)
        dtype = given["dist"].dtype
    value = pt.tensor("value", dtype=dtype, shape=(None,) * len(shape))
    if logp is not None:
        given["logp"] = _call("logp", logp, (value,), holders)

    outputs = [*given.values(), *priors]
    used = _closed_over(outputs, [lengths, value, *holders.values()], model_rvs)
    parameters = [x.type(x.name) for x in used]
    outputs = graph_replace(outputs, dict(zip(used, parameters, strict=True)))
    given, priors = dict(zip(given, outputs, strict=False)), tuple(outputs[len(given) :])

    ends = np.cumsum([math.prod(row) for row in rows])
    uniform = pt.tensor("uniform", dtype="float64", shape=(None, int(ends[-1])))
    quantile, log_weights = [], []
    for name, prior, row, end in zip(latent, priors, rows, ends, strict=True):
        columns = uniform[:, end - math.prod(row) : end].reshape((uniform.shape[0], *row))
        draws, log_weight = from_uniforms(name, prior, columns)
        quantile.append(draws)
        log_weights += [] if log_weight is None else [_by_unit(log_weight)]
    terms = given["logp"] if logp is not None else pm.logp(given["dist"], value)
    terms, *rest = _as_densities([terms, *quantile, *log_weights], lengths, value)
    quantile, log_weights = rest[: len(quantile)], rest[len(quantile) :]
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


def _data_shaped(sample: TensorVariable, lengths: Any, model_rvs: Collection[Any]) -> Any:
    """Stretch a distribution to the data's shape, as PyMC does with an observed one."""
    ndim = lengths.type.shape[0]
    if sample.ndim > ndim:
        raise ValueError(
            f"dist returns {sample.ndim} axes but the data have {ndim}. "
            "A latent variable already has the unit as its first axis."
        )
    if not graphs.is_random(sample):
        return sample
    return change_dist_size(sample, [lengths[k] for k in range(ndim - sample.owner.op.ndim_supp)])


def _as_densities(outputs: Sequence[Variable], lengths: Any, value: Any) -> list[TensorVariable]:
    """Turn PyMC's parameter checks into -inf, as they cannot raise for one draw alone."""
    outputs = graph_replace([x.copy() for x in outputs], {lengths: value.shape}, strict=False)
    if any(graphs.is_random(x) for x in ancestors(outputs)):
        raise ValueError(
            "logp or a latent distribution depends on a random .dist() of its own. "
            "List every latent variable in latent=, and transform them inside logp and dist."
        )
    checks_off = in2out(local_check_parameter_to_ninf_switch)
    return rewrite_graph(outputs, include=(), custom_rewrite=checks_off)
