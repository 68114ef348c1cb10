"""Holding parameters at given values."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_simest.adapter.bounds import FAR
from pymc_simest.adapter.flat import FlatModel, axes_of, element_labels, initial_point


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
