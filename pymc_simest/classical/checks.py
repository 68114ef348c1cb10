"""What a model must be for a classical fit, and which of its parameters that fit moves."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scalar.basic import Mul
from pytensor.tensor import TensorVariable

from pymc_simest.adapter.bounds import FAR
from pymc_simest.adapter.flat import FlatModel, axes_of, element_labels, initial_point
from pymc_simest.distributions import graphs
from pymc_simest.errors import FitError, FitWarning

_LARGEST_FACTOR = 10  # the longest axis of a scale, such as a Cholesky factor


def likelihood_factors(model: pm.Model, include_potentials: bool | None) -> list[TensorVariable]:
    """Return the observed variables, and the Potentials if they are wanted."""
    if not model.free_RVs:
        raise FitError("The model has no free variables, so there is nothing to estimate.")
    if discrete := [value.name for value in model.discrete_value_vars]:
        raise FitError(
            f"The free variables {discrete} are discrete, and the search needs gradients. "
            "Sum them out or fix them; missing observations count as free variables too."
        )
    factors = model.observed_RVs + (model.potentials if include_potentials else [])
    if not factors:
        raise FitError(
            "The model has no observed variables. Pass observed= to a distribution, or "
            "include_potentials=True if a Potential holds the likelihood."
        )
    if model.potentials and include_potentials is None:
        warnings.warn(
            f"The Potentials {[p.name for p in model.potentials]} are taken as priors and left "
            "out. Pass include_potentials=True if they are likelihood terms, False if not.",
            FitWarning,
            stacklevel=4,
        )
    return factors


def check_start(model: pm.Model, start: Mapping[str, Any] | None) -> None:
    """Require names of free variables."""
    free = [rv.name for rv in model.free_RVs]
    if unknown := [name for name in start or () if name not in free]:
        raise ValueError(f"start has {unknown}; the model's free variables are {free}.")


def _wanted(flat: FlatModel, fixed: Mapping[str, Any]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return, for each variable that has fixed elements, its values and a mask of those."""
    model, wanted, left = flat.model, {}, dict(fixed)
    for rv, now in zip(
        model.free_RVs, flat.evaluator(model.free_RVs, quick=True)(flat.start), strict=True
    ):
        values = np.full(now.shape, np.nan)
        if rv.name in left:
            try:
                values[...] = left.pop(rv.name)
            except (TypeError, ValueError):
                raise ValueError(
                    f"fixed[{rv.name!r}] is {fixed[rv.name]!r}. Give numbers of shape {now.shape}, "
                    "with NaN for those that stay free."
                ) from None
        axes = axes_of(model, rv.name, now.shape).values()
        for k, label in enumerate(element_labels(rv.name, list(axes)) if left else ()):
            values.flat[k] = left.pop(label, values.flat[k])
        if (marked := ~np.isnan(values)).any():
            wanted[rv.name] = np.where(marked, values, now), marked
    if left:
        raise ValueError(
            f"fixed has {list(left)}. Name a free variable, or one of its elements as the summary "
            f"labels it; the free variables are {[rv.name for rv in model.free_RVs]}."
        )
    return wanted


def with_fixed(flat: FlatModel, fixed: Mapping[str, Any]) -> FlatModel:
    """Take the ``fixed`` parameters, given on their natural scale, out of ``theta``."""
    model, wanted = flat.model, _wanted(flat, fixed)
    theta = flat.from_point(initial_point(model, {name: x for name, (x, _) in wanted.items()}))
    # A value on its bound is infinite on the unconstrained scale.
    theta = np.where(np.isinf(theta) & flat.transformed, np.sign(theta) * FAR, theta)
    held = np.zeros(len(theta), bool)
    for name, (values, marked) in wanted.items():
        own = flat.owners == name
        held[own] = marked.ravel() if own.sum() == marked.size else True
        # Moving all that stays free shows whether the fixed values depend on any of it.
        natural = flat.evaluator([model[name]], quick=True)
        [moved] = natural(theta + 0.1 * np.cos(np.arange(len(theta))) * ~held)
        whole = marked.all() or own.sum() == marked.size
        if not (whole and np.allclose(moved[marked], values[marked], rtol=1e-6, atol=1e-12)):
            raise ValueError(
                f"{name!r} cannot be held at {values[marked].tolist()}: that is outside its range, "
                "or its transform ties it to elements or bounds that stay free. Fix those too."
            )
    if held.all():
        raise ValueError("fixed holds every parameter, so there is nothing to estimate.")
    return flat.without(held, theta)


def _scale_of(rv: TensorVariable, parameters: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    """Return the free variables that set the spread of ``rv``, in its prior or as a factor."""

    def among(graph: Sequence[Any]) -> list[Any]:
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
            plain = [
                x for x in rest if all((n or 0) <= _LARGEST_FACTOR for n in graphs.current_shape(x))
            ]
            found += among(plain)
            copies.update(() if among(rest) else node.outputs)
    return found


def refuse_random_effects(flat: FlatModel) -> None:
    """Refuse a variable whose spread is estimated, and each of whose elements serves few units."""
    model = flat.model
    parameters = [
        x for rv in model.observed_RVs for x in rv.owner.inputs if isinstance(x, TensorVariable)
    ]
    free = [rv for rv in model.free_RVs if rv.name in flat.owners]
    for rv in free:
        own = np.flatnonzero(flat.owners == rv.name)
        if len(own) < 3 or not (
            scales := _scale_of(rv, parameters, [x for x in free if x is not rv])
        ):
            continue
        at, base = flat.evaluator(parameters, quick=True), flat.start + 0.1
        shares = []
        for k in own[[0, len(own) // 2, -1]]:
            pairs = zip(at(base), at(base + (np.arange(len(base)) == k)), strict=True)
            # A transform that keeps a sum fixed moves the other elements a little too.
            gaps = [
                np.nan_to_num(abs(a - b * 1.0)).reshape(len(a), -1).max(axis=1)
                for a, b in pairs
                if a.ndim and a.size
            ]
            shares += [_share(gap) for gap in gaps if gap.any()]
        if shares and np.median(shares) < 0.5:
            raise FitError(
                f"{rv.name!r} is a random effect: each element serves few units, and "
                f"{[x.name for x in dict.fromkeys(scales)]} set its spread. Maximising over it "
                "would ignore its distribution, and leave that spread without an estimate. "
                "Integrate it out with SimulatedLikelihood, HeterogeneousPoisson or "
                "MixedLogit; or, "
                "for fixed effects, give it a prior with constant parameters."
            )


def _share(gap: np.ndarray) -> float:
    """Return the share of rows that changed otherwise than most did."""
    return float(
        1.0
        if gap.min() == gap.max()
        else np.mean(~np.isclose(gap, np.median(gap), rtol=1e-9, atol=0))
    )
