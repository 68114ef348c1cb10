"""What a result reports, and how its numbers get their names and coordinates."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_simest._compat import Trace, as_idata
from pymc_simest.adapter.flat import FlatModel, axes_of, element_labels
from pymc_simest.distributions.descriptions import Names
from pymc_simest.distributions.protocol import given_to
from pymc_simest.frames.design import design_behind
from pymc_simest.graph.values import current_shape, typical_value

Axes = Mapping[str, Mapping[str, Sequence[Hashable]]]
"""By variable, the coordinates of each dimension."""

# A Deterministic with fewer elements is reported even if a length matches the data's by chance.
_ALWAYS_REPORTED = 25


def reported_variables(flat: FlatModel, include: Sequence[str]) -> list[TensorVariable]:
    """List the free variables, the Deterministics that are not data-sized, and ``include``."""
    model = flat.model
    known = [v.name for v in model.deterministics]
    if unknown := [name for name in include if name not in known]:
        raise ValueError(f"include has {unknown}; the model's Deterministics are {known}.")
    rows = {n for rv in model.observed_RVs for n in current_shape(model.rvs_to_values[rv])[:1]}

    return model.free_RVs + [
        variable
        for variable in model.deterministics
        if variable.name in include
        or np.prod(flat.shapes[variable.name]) <= _ALWAYS_REPORTED
        or rows.isdisjoint(flat.shapes[variable.name])
    ]


def _coordinates_behind(model: pm.Model, rv: TensorVariable, size: int) -> Sequence[object] | None:
    """Find the alternatives' labels among the dims of what a choice's parameters are made from."""
    found = set()
    for variable in set(ancestors(rv.owner.inputs, blockers=model.free_RVs)) - set(model.free_RVs):
        # Data, utilities and covariances have the alternative after the axes of the choices.
        dims = (model.named_vars_to_dims.get(variable.name) or ())[rv.ndim :]
        if dims and len(labels := model.coords.get(dims[0]) or ()) == size:
            found.add(labels)
    return found.pop() if len(found) == 1 else None


def names_in(model: pm.Model, rv: TensorVariable) -> Names:
    """Return the labels that the model has for an observed variable's units and outcomes."""
    op, dims = rv.owner.op, model.named_vars_to_dims.get(rv.name) or (None,)
    units = model.coords.get(dims[0]) if rv.ndim <= op.ndim_supp + 1 else None
    if grouping := op.grouping(rv.owner):
        units = grouping.labels
    if design := design_behind(rv):
        return Names(rv.name, units, design.outcomes, design.interchangeable)
    offered = op.alternatives(given_to(rv))
    size = None if offered is None else offered.type.shape[-1]  # only choices have it in their type
    return Names(rv.name, units, _coordinates_behind(model, rv, size) if size else None)


def all_labels(axes: Axes) -> list[str]:
    """Return ArviZ's label for each element of each variable."""
    return [x for name, own in axes.items() for x in element_labels(name, list(own.values()))]


def as_dataset(axes: Axes, numbers: np.ndarray, leading: tuple[str, ...] = ()) -> xr.Dataset:
    """Split the last axis of ``numbers`` into labelled variables."""
    arrays, first = {}, 0
    for name, own in axes.items():
        shape = [len(x) for x in own.values()]
        data = numbers[..., first : (first := first + int(np.prod(shape)))]
        coords = {dim: list(x) for dim, x in own.items()}
        arrays[name] = xr.DataArray(
            data.reshape((*data.shape[:-1], *shape)), coords, [*leading, *own]
        )
    return xr.Dataset(arrays)


def observed_data(model: pm.Model) -> xr.Dataset:
    """Return the data as they stand."""
    observed = {}
    for rv in model.observed_RVs:
        values = np.asarray(typical_value(model.rvs_to_values[rv]))
        axes = {dim: list(x) for dim, x in axes_of(model, rv.name, values.shape).items()}
        observed[rv.name] = xr.DataArray(values, axes, list(axes))
    return xr.Dataset(observed)


def as_posterior(draws: xr.Dataset, observed: xr.Dataset) -> Trace:
    """Return draws along ``chain`` and ``draw`` as ``pm.sample`` would."""
    draws = draws.assign_coords({dim: range(draws.sizes[dim]) for dim in ("chain", "draw")})
    return as_idata({"posterior": draws, "observed_data": observed})
