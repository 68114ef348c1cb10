"""Trying a user's density at a few draws. A slip in broadcasting would give a wrong number."""

from collections.abc import Sequence

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_simest.distributions import checks
from pymc_simest.distributions.custom.given_latents import Conditional
from pymc_simest.graph.values import non_finite_data

_AXES = "Latent variables have the unit as their first axis: add u[:, None] to an (N, T) array."
_ROWS = "With unit=, your function gets each latent variable with a value for each row."


def check_unit(name: str, unit: np.ndarray, n_rows: int | None) -> None:
    """Require a unit for each row, and a row for each unit."""
    if n_rows not in (None, len(unit)):
        raise ValueError(
            f"unit has {len(unit)} entries, but {name!r} has {n_rows} rows. Give one for each."
        )
    if unit.min() < 0 or not (counts := np.bincount(unit)).all():
        fault = (
            f"is {unit.min()} in row {unit.argmin()}"
            if unit.min() < 0
            else f"has no row with the code {counts.argmin()}"
        )
        raise ValueError(
            f"unit {fault}. Give codes from 0 without gaps, as pandas.factorize makes them."
        )


def check_density(
    name: str,
    conditional: Conditional,
    data: np.ndarray,
    parameters: Sequence[TensorVariable],
    values: Sequence[np.ndarray],
) -> None:
    """Require a term for each unit or cell, which no other unit's latent variables move."""
    unit, advice, noun = np.arange(len(data)), _AXES, "unit"
    if conditional.unit is not None:
        unit, advice, noun = values[-1], _ROWS, "row"
        check_unit(name, unit, len(data))
    given, index = (data.astype(conditional.value.dtype), *values), np.arange(unit.max() + 1)

    def terms(moved: np.ndarray) -> np.ndarray:
        normals = np.where(
            moved[:, None], 0.52, np.full((len(index), conditional.dimension), -0.13)
        )
        codes = conditional.classes[np.where(moved, -1, 0)]
        try:
            return conditional.density_at(given, conditional.latents_at(given, normals, codes))
        except (ValueError, IndexError, AssertionError) as error:
            reason = str(error).splitlines()[0]
            raise ValueError(
                f"The density of {name!r} fails on observed data of shape {data.shape}: "
                f"{reason} {advice}"
            ) from error

    base = terms(index < 0)
    if base.ndim == 0 or base.shape != data.shape[: base.ndim]:
        raise ValueError(
            f"The density of {name!r} has shape {base.shape} but observed has shape {data.shape}. "
            f"Return a term for each {noun}, or for each cell. {advice}"
        )
    for moved in (index % 2 == 0, index < len(index) // 2):
        same = np.isclose(terms(moved), base, rtol=1e-10, atol=0, equal_nan=True)
        if (tied := ~moved[unit] & ~same.reshape(len(data), -1).all(axis=1)).any():
            raise ValueError(
                f"The density of {name!r} in {noun} {np.argmax(tied)} depends on other units' "
                f"latent variables. Put all outcomes that share one into the same unit. {advice}"
            )
    if np.isnan(base).any():
        graph = (*parameters, conditional.terms)
        if any(not all(hole.broadcastable) for x in graph for hole in non_finite_data(x)):
            raise ValueError(
                f"The density of {name!r} is NaN in {noun} {checks.first_true(np.isnan(base))[0]}, "
                f"and the data behind it are not all finite. Fill in the value, or drop the {noun}."
            )
