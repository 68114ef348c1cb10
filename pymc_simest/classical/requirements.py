"""What a model must be for a classical fit."""

import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_simest._compat import observed_variables
from pymc_simest.errors import FitError, warn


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
        warn(
            f"The Potentials {[p.name for p in model.potentials]} are taken as priors and left "
            "out. Pass include_potentials=True if they are likelihood terms, False if not."
        )
    return factors


def warn_of_unweighted(potentials: list[str], weight_type: str | None) -> None:
    """Warn if the rows have weights that some Potentials in the likelihood cannot share."""
    if potentials and weight_type:
        warn(
            f"The weights do not reach the Potentials {potentials}, which lack a term for each "
            "row. If they are part of each row's likelihood, as a truncation is, the estimates "
            "are wrong unless you have weighted them yourself. Give them one term a row."
        )


def warn_of_whole_weights(weight_type: str | None, stated: str | None) -> None:
    """Warn if weights were taken as frequencies only because they are whole numbers."""
    if weight_type == "frequency" and stated is None:
        warn(
            "The weights are whole numbers, so each was read as a count of repeated rows. If they "
            "are survey weights, the standard errors are far too small. State which they are, "
            "with weight_type='frequency' or weight_type='sampling'."
        )
