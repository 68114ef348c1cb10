"""A user's latent distributions, with a row for each unit."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable

from pymc_simest.distributions.checks import refuse_factor
from pymc_simest.graph.values import current_shape, is_random, substituted, typical_value
from pymc_simest.graph.vectorizing import vectorized_node


@dataclass(frozen=True)
class LatentRows:
    """Each latent variable's ``priors``, and the ``holders`` that stand for its value.

    A prior that is built from other latent variables reads their holders.
    """

    holders: dict[str, TensorVariable]
    priors: dict[str, TensorVariable]


def resized(rv: TensorVariable, size: Sequence[TensorVariable]) -> TensorVariable:
    """Resize a distribution, and keep its constants: PyMC knows an infinite bound only as one."""
    node = change_dist_size(rv, size).owner

    def folded(x: TensorVariable) -> TensorVariable:
        expands = x.owner and isinstance(x.owner.op, DimShuffle)
        roots = ancestors([x]) if expands else ()
        constant = expands and all(
            not is_random(v) if v.owner else isinstance(v, Constant) for v in roots
        )
        return pt.constant(typical_value(x)) if constant else x

    return node.op.make_node(*map(folded, node.inputs)).outputs[rv.index]


def _row_shape(
    name: str, rv: TensorVariable, n_now: int | None, model_rvs: Collection[TensorVariable]
) -> tuple[int, ...]:
    """Check a latent distribution, and return the shape of one unit's value."""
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
    return row  # type: ignore[return-value]


def _given_parents(
    name: str,
    rv: TensorVariable,
    parents: Mapping[TensorVariable, TensorVariable],
    n_now: int | None,
) -> TensorVariable:
    """Put holders in place of the latent variables from which a resized one is built.

    A parent without a batch shape gains an axis, and so does all that follows from it, until
    it meets something that has the units' axis already.
    """
    error = ValueError(
        f"latent[{name!r}] is built from another latent variable in a way that cannot be laid out "
        "by unit. Give that one shape=N, or combine independent latent variables in your function."
    )

    def merged(x: Variable, old: Variable, n_missing: int = 0) -> Variable:
        if getattr(x, "ndim", 0) == getattr(old, "ndim", 0):
            return x
        if n_missing > 0:
            return pt.expand_dims(x, tuple(range(1, n_missing)))
        if not old.type.broadcastable[0]:
            raise error
        return x.squeeze(1)

    def has_units(x: Variable, old: Variable) -> bool:
        return x.ndim == old.ndim > 0 and (x is not old or current_shape(old)[0] == n_now != 1)

    def remake(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        pairs, op = list(zip(inputs, node.inputs, strict=True)), node.op
        if all(x is old for x, old in pairs):
            return None
        if not is_random(node.outputs[0]):
            if isinstance(op, Elemwise) and any(has_units(*pair) for pair in pairs):
                inputs = [merged(*pair) for pair in pairs]
            return vectorized_node(node, inputs)
        new, draws = {old: x for x, old in pairs}, node.default_output()
        if getattr(op, "ndims_params", None) is None:
            raise error
        n_batch = draws.ndim - op.ndim_supp
        parameters = [
            merged(new[old], old, n_batch - old.ndim + core)
            for old, core in zip(op.dist_params(node), op.ndims_params, strict=True)
        ]
        if isinstance(op, RandomVariable):
            return op.make_node(*node.inputs[:2], *parameters).outputs
        return op.rebuild_rv(*parameters, size=op.size_param(node)).owner.outputs

    return substituted([rv], parents, remake)[0]


def for_each_unit(
    latent: Mapping[str, TensorVariable],
    n_units: TensorVariable,
    n_now: int | None,
    model_rvs: Collection[TensorVariable],
) -> LatentRows:
    """Give some latent distributions a row for each unit."""
    holders, priors = {}, {}
    for name, rv in latent.items():
        row = _row_shape(name, rv, n_now, model_rvs)
        holders[name] = pt.tensor(
            name, dtype=rv.dtype if rv.dtype[:3] == "int" else "float64", shape=(None, *row)
        )
        priors[name] = resized(rv, (n_units, *row[: max(rv.ndim - rv.owner.op.ndim_supp - 1, 0)]))
    parents = {latent[name]: x for name, x in reversed(holders.items())}
    for name, prior in priors.items():
        for x in hidden_draws(prior, [*model_rvs, *parents]):
            if not x.ndim - x.owner.op.ndim_supp or current_shape(x)[0] == 1 != n_now:
                raise ValueError(
                    f"latent[{name!r}] depends on a random .dist() of its own, whose draw all "
                    "units would share. List that one in latent= too."
                )
        own = {rv: x for rv, x in parents.items() if rv is not latent[name]}
        priors[name] = _given_parents(name, prior, own, n_now)
    return LatentRows(holders, priors)


def hidden_draws(prior: TensorVariable, known: Collection[TensorVariable]) -> list[TensorVariable]:
    """List the draws behind a distribution's parameters, other than the ``known`` ones."""
    parts = [
        x
        for x in prior.owner.inputs
        if not (isinstance(prior.owner.op, pm.SymbolicRandomVariable) and is_random(x))
    ]
    nodes = toposort(parts, blockers=known)
    return [node.default_output() for node in nodes if is_random(node.outputs[0])]


def jointly(
    holders: Sequence[TensorVariable], values: Sequence[TensorVariable]
) -> list[TensorVariable]:
    """Put each holder's value in its place, in values that read each other's holders."""
    done: dict[TensorVariable, TensorVariable] = {}
    while len(done) < len(holders):
        for holder, value in zip(holders, values, strict=True):
            if holder not in done and set(ancestors([value])).intersection(holders) <= set(done):
                [new] = substituted([value], done)
                done[holder] = new.astype(holder.dtype)
    return [done[x] for x in holders]
