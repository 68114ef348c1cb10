"""The result of a classical fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

from pymc_simest.adapter.flat import element_labels


@dataclass(frozen=True)
class Problem:
    """Trouble in a fit: its ``kind``, the ``parameters`` involved, and a message with a remedy.

    The kinds are ``"not identified"``, ``"separation"``, ``"boundary"``,
    ``"singular covariance"``, ``"never chosen"``, ``"degenerate weights"`` and
    ``"not converged"``.
    """

    kind: str
    parameters: tuple[str, ...]
    message: str


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit:
    """Estimates and standard errors, on the natural scale and with the model's coordinates.

    Attributes
    ----------
    params, std_errors : xarray.Dataset
        Free variables and Deterministics by name. What the data do not identify is NaN in
        both; a standard error that has no meaning is NaN; a normalised constant's is 0.
    loglik : float
        The simulated log-likelihood at the estimates.
    converged : bool
        Whether the estimates are a verified, isolated maximum.
    problems : tuple of Problem
        All trouble found; each was also given as a warning.
    n_obs, n_params, n_iterations : int
        Independent units, free parameters, and steps of the search.
    """

    method: str
    params: xr.Dataset
    std_errors: xr.Dataset
    loglik: float
    converged: bool
    problems: tuple[Problem, ...]
    n_obs: int
    n_params: int
    n_iterations: int

    def summary(self, var_names: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Return estimates, standard errors and tests of zero, labelled as by ``az.summary``."""
        known = [str(name) for name in self.params]
        names = [var_names] if isinstance(var_names, str) else list(var_names or known)
        if unknown := [name for name in names if name not in known]:
            raise KeyError(f"var_names has {unknown}, which the fit lacks. Choose from {known}.")
        labels = []
        for name in names:
            array = self.params[name]
            labels += element_labels(name, [array[dim].values for dim in array.dims])
        estimate, error = (
            np.concatenate([dataset[name].values.ravel() for name in names])
            for dataset in (self.params, self.std_errors)
        )
        z = estimate / np.where(error > 0, error, np.nan)
        columns = {"estimate": estimate, "std_error": error, "z": z, "p_value": 2 * ndtr(-abs(z))}
        return pd.DataFrame(columns, index=labels)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT CONVERGED"
        head = (
            f"{self.method} fit, {state}: log-likelihood {self.loglik:.4f}, "
            f"{self.n_obs} units, {self.n_params} parameters"
        )
        return "\n".join([head, *(p.message for p in self.problems), repr(self.summary())])
