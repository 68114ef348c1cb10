"""Recognising random effects that were left as free variables."""

from collections.abc import Callable, Sequence

import numpy as np
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scalar.basic import Mul
from pytensor.tensor import TensorVariable

from pymc_simest.adapter.flat import FlatModel, joined
from pymc_simest.errors import FitError
from pymc_simest.graph.values import current_shape

_LARGEST_FACTOR = 10  # the longest axis of a scale, such as a Cholesky factor


def _scale_of(
    rv: TensorVariable, parameters: Sequence[TensorVariable], others: Sequence[TensorVariable]
) -> list[TensorVariable]:
    """Return the free variables that set the spread of ``rv``, in its prior or as a factor."""

    def among(graph: Sequence[TensorVariable]) -> list[TensorVariable]:
        upstream = set(ancestors(graph, blockers=[rv, *others]))
        return [x for x in others if x in upstream]

    found, copies = among(rv.owner.inputs), {rv}
    for node in toposort(parameters, blockers=[rv, *others]):
        if not copies.intersection(node.inputs):
            continue
        op = getattr(node.op, "scalar_op", getattr(node.op, "core_op", node.op))
        name, rest = type(op).__name__, [x for x in node.inputs if x not in copies]
        if name.endswith(("Subtensor", "Subtensor1", "DimShuffle", "Reshape", "ViewOp")):
            copies.update(node.outputs)
        elif isinstance(op, Mul) or name == "Dot":
            # A factor that holds covariates is a regression, and not a standard deviation.
            plain = [x for x in rest if all((n or 0) <= _LARGEST_FACTOR for n in current_shape(x))]
            found += among(plain)
            copies.update(() if among(rest) else node.outputs)
    return found


def _serves_few(flat: FlatModel, rv: TensorVariable, at: Callable[..., list[np.ndarray]]) -> bool:
    """Say whether an element of ``rv`` moves the parameters of under half of the units."""
    own, base, shares = np.flatnonzero(flat.owners == rv.name), flat.start + 0.1, []
    rows = {
        n for x in flat.model.observed_RVs for n in current_shape(flat.model.rvs_to_values[x])[:1]
    }
    # A transform that keeps a sum fixed moves the other elements a little too.
    little = 0.5 if flat.transformed[own[0]] else 0.0
    for k in own[[0, len(own) // 2, -1]]:
        for a, b in zip(at(base), at(base + (np.arange(len(base)) == k)), strict=True):
            if a.ndim and len(a) in rows and (gap := np.nan_to_num(abs(a - 1.0 * b))).any():
                shares.append(np.mean(gap.reshape(len(a), -1).max(axis=1) > little * gap.max()))
    return bool(shares) and bool(np.median(shares) < 0.5)


def refuse_random_effects(flat: FlatModel) -> None:
    """Refuse a variable that serves few units an element, if another only sets its spread."""
    model = flat.model
    parameters = [
        x for rv in model.observed_RVs for x in rv.owner.inputs if isinstance(x, TensorVariable)
    ]
    free = [rv for rv in model.free_RVs if rv.name in flat.owners]
    for rv in free:
        own = flat.owners == rv.name
        if own.sum() < 3 or not (
            scales := _scale_of(rv, parameters, [x for x in free if x is not rv])
        ):
            continue
        at, zero = flat.evaluator(parameters, quick=True), np.where(own, 0, flat.start + 0.1)
        base, names = joined(at)(zero), []
        for name in dict.fromkeys(x.name for x in scales):
            moved = joined(at)(zero + 0.3 * (flat.owners == name))
            names += [name] * np.array_equal(base, moved, equal_nan=True)
        if names and _serves_few(flat, rv, at):
            raise FitError(
                f"{rv.name!r} is a random effect: each element serves few units, and {names} set "
                "its spread. Maximising over it would ignore its distribution, and leave that "
                "spread without an estimate. Integrate it out with SimulatedLikelihood, "
                "HeterogeneousPoisson or MixedLogit; or, for fixed effects, give it a prior with "
                "constant parameters."
            )
