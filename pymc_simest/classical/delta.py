"""Estimates on the natural scale, with standard errors by the delta method."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr
from pytensor.tensor import TensorVariable

from pymc_simest.adapter.flat import FlatModel, axes_of, joined
from pymc_simest.adapter.search import Maximum
from pymc_simest.classical.diagnosis import INVOLVED, Diagnosis
from pymc_simest.distributions import graphs

# A Deterministic with fewer elements is reported even if a length matches the data's by chance.
_ALWAYS_REPORTED = 25


def reported_variables(flat: FlatModel, include: Sequence[str]) -> list[TensorVariable]:
    """List the free variables, the Deterministics that are not data-sized, and ``include``."""
    model = flat.model
    known = [v.name for v in model.deterministics]
    if unknown := [name for name in include if name not in known]:
        raise ValueError(f"include has {unknown}; the model's Deterministics are {known}.")
    rows = {
        n for rv in model.observed_RVs for n in graphs.current_shape(model.rvs_to_values[rv])[:1]
    }
    values = flat.evaluator(model.deterministics, quick=True)(flat.start) if known else []

    return model.free_RVs + [
        variable
        for variable, value in zip(model.deterministics, values, strict=True)
        if variable.name in include
        or value.size <= _ALWAYS_REPORTED
        or rows.isdisjoint(value.shape)
    ]


def _is_constant(
    at: Callable[[np.ndarray], np.ndarray], flat: FlatModel, end: Maximum, scale: np.ndarray
) -> np.ndarray:
    """Mark the values that are the same at the start and far to each side of the estimate."""
    reach = np.where(flat.transformed, 2.0, 100 * scale + 2 * np.abs(end.theta))
    uneven = np.cos(np.arange(len(reach)) + 0.5)
    probes = [flat.start, *(end.theta + sign * reach * x for sign in (1, -1) for x in (1, uneven))]
    estimate = at(end.theta)
    return ~np.any([np.abs(at(x) - estimate) > 1e-9 * np.abs(estimate) for x in probes], axis=0)


def natural_estimates(
    flat: FlatModel, variables: Sequence[TensorVariable], end: Maximum, diagnosis: Diagnosis
) -> tuple[xr.Dataset, xr.Dataset]:
    """Return the variables' estimates and standard errors, with NaN where they mean nothing."""
    function = flat.evaluator(variables, quick=variables == flat.model.free_RVs)
    at = joined(function)
    estimate, steps = at(end.theta), np.where(end.steps > 0, 0.1 * end.steps, 1e-6)
    jacobian = np.column_stack([at(end.theta + m) - at(end.theta - m) for m in np.diag(steps)])
    # A difference at the level of rounding is no dependence.
    jacobian[np.abs(jacobian) <= 4 * np.spacing(np.abs(estimate))[:, None]] = 0.0
    jacobian /= 2 * steps

    error, scale = np.full(len(estimate), np.nan), 1e4 * steps
    if end.curvature is not None:
        scale = np.where(end.steps > 0, end.curvature.scale, scale)
    if end.converged and end.curvature is not None:
        root, untrusted = end.curvature.root, diagnosis.untrusted
        error = np.linalg.norm(jacobian @ root, axis=1)
        borrowed = np.linalg.norm(jacobian[:, untrusted] @ root[untrusted], axis=1)
        error[borrowed > 0.05 * error] = np.nan
    # Being level here is not being constant: think of a step, or a parameter on its bound.
    level = ~jacobian.any(axis=1)
    error[level] = np.where(_is_constant(at, flat, end, scale), 0.0, np.nan)[level]
    error[np.abs(jacobian[:, end.pinned]).sum(axis=1) > INVOLVED * np.abs(estimate)] = np.nan
    jacobian[:, end.pinned & ~diagnosis.unidentified.any(axis=1)] = 0.0
    drift = np.linalg.norm(jacobian * scale @ diagnosis.unidentified, axis=1)
    arbitrary = drift > INVOLVED * np.linalg.norm(jacobian * scale, axis=1)
    arbitrary |= jacobian[:, end.steps == 0].any(axis=1)
    estimate[arbitrary] = error[arbitrary] = np.nan

    params, std_errors, first = xr.Dataset(), xr.Dataset(), 0
    for variable, value in zip(variables, function(end.theta), strict=True):
        axes = {dim: list(c) for dim, c in axes_of(flat.model, variable.name, value.shape).items()}
        for dataset, numbers in ((params, estimate), (std_errors, error)):
            data = numbers[first : first + value.size].reshape(value.shape)
            dataset[variable.name] = xr.DataArray(data, coords=axes, dims=list(axes))
        first += value.size
    return params, std_errors
