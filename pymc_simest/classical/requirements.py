"""What a model must be for a classical fit."""

import warnings
from typing import Any

import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_simest._compat import observed_variables
from pymc_simest.classical.units import two_ways
from pymc_simest.errors import FitError, FitWarning


def likelihood_factors(model: pm.Model, include_potentials: bool | None) -> list[TensorVariable]:
    """Return the observed variables, and the Potentials if they are wanted."""
    if not model.free_RVs:
        raise FitError("The model has no free variables, so there is nothing to estimate.")
    if discrete := [value.name for value in model.discrete_value_vars]:
        raise FitError(
            f"The free variables {discrete} are discrete, and the search needs gradients. "
            "Sum them out or fix them; missing observations count as free variables too."
        )
    factors = observed_variables(model) + (model.potentials if include_potentials else [])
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


def warn_of_whole_weights(weight_type: str | None, stated: str | None) -> None:
    """Warn if weights were taken as frequencies only because they are whole numbers."""
    if weight_type == "frequency" and stated is None:
        warnings.warn(
            "The weights are whole numbers, so each was read as a count of repeated rows. If they "
            "are survey weights, the standard errors are far too small. State which they are, "
            "with weight_type='frequency' or weight_type='sampling'.",
            FitWarning,
            stacklevel=4,
        )


def frame_of(model: pm.Model) -> Any:
    """Return how a data frame became the model's data; None if none did."""
    return next(
        filter(None, (getattr(rv.owner.op, "frame", None) for rv in model.observed_RVs)), None
    )


def in_model_order(model: pm.Model, argument: str, given: Any) -> Any:
    """Return weights or clusters by unit; a model from a data frame has sorted the user's rows."""
    if not (frame := frame_of(model)):
        return given
    if argument == "cluster" and (pair := two_ways(given, (frame.n_given,))):
        return tuple(frame.by_unit(argument, x) for x in pair)
    return frame.by_unit(argument, given)
