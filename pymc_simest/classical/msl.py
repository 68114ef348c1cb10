"""Maximum simulated likelihood."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from pymc_simest.adapter.bounds import pin_to_bounds
from pymc_simest.adapter.flat import FlatModel, Objective, check_data
from pymc_simest.adapter.search import maximise
from pymc_simest.classical.delta import natural_estimates, reported_variables
from pymc_simest.classical.diagnosis import diagnose
from pymc_simest.classical.fit import Fit
from pymc_simest.errors import FitError, FitWarning

# With only these problems the estimates are still a maximum.
_HARMLESS = {"boundary", "degenerate weights", "never chosen"}


def _likelihood_factors(model: pm.Model, include_potentials: bool | None) -> list[TensorVariable]:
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
            stacklevel=3,
        )
    return factors


def _check_start(flat: FlatModel, objective: Objective, factors: list[TensorVariable]) -> None:
    """Name the variable and row behind a likelihood that is not finite at the start."""
    if np.isfinite(objective.terms(flat.start, flat.start)).all():
        return
    logps = flat.in_theta(flat.model.logp(factors, jacobian=False, sum=False))
    for factor, logp in zip(factors, flat.compile([flat.theta], logps)(flat.start), strict=True):
        if (bad := np.argwhere(~np.isfinite(np.atleast_1d(logp)))).size:
            raise FitError(
                f"The log-likelihood of {factor.name!r} is not finite at the start, first in row "
                f"{bad[0, 0]}. Check that row's data, or pass start= with other values of "
                f"{', '.join(dict.fromkeys(flat.owners[flat.behind(factor)]))}."
            )


def fit_msl(
    model: pm.Model | None = None,
    *,
    start: Mapping[str, Any] | None = None,
    include: Sequence[str] = (),
    include_potentials: bool | None = None,
    max_iterations: int = 2000,
    progressbar: bool = True,
    compile_kwargs: Mapping[str, Any] | None = None,
) -> Fit:
    """Maximise the likelihood of a model's observed variables (Stern 1999, section 3.2).

    Priors and Jacobians play no part: a prior only lends its range and a starting point.
    Without a simulated distribution this is ordinary maximum likelihood. Standard errors come
    from the Hessian, and by the delta method for transformed variables and Deterministics.

    Parameters
    ----------
    model : pymc.Model, optional
        The default is the model in context.
    start : dict, optional
        Starting values by variable name, on the natural scale.
    include : list of str
        Deterministics to report although they are as long as the data.
    include_potentials : bool, optional
        Whether Potentials belong to the likelihood. Unstated, they are left out with a warning.
    max_iterations : int
        The most quasi-Newton steps to take.
    progressbar : bool
        Show progress once the search has run for two seconds.
    compile_kwargs : dict, optional
        For PyTensor. ``{"mode": "NUMBA"}`` pays when the graph itself is slow, as with a scan.

    Returns
    -------
    Fit
        Any trouble is in ``Fit.problems``, and is given as a ``FitWarning`` too.

    Raises
    ------
    FitError
        If the search cannot begin, or cannot leave its start.
    """
    model = pm.modelcontext(model)
    if not isinstance(max_iterations, Integral) or max_iterations < 1:
        raise ValueError(f"max_iterations must be an integer, 1 or more; got {max_iterations!r}.")
    factors = _likelihood_factors(model, include_potentials)
    free = [rv.name for rv in model.free_RVs]
    if unknown := [name for name in start or () if name not in free]:
        raise ValueError(f"start has {unknown}; the model's free variables are {free}.")
    check_data(model)
    logps = model.logp(factors, jacobian=False, sum=False)
    if any(isinstance(v.type, RandomType) for v in ancestors(logps)):
        raise FitError("The likelihood is random, as with a Minibatch. Fit all the data at once.")

    with np.errstate(all="ignore"):
        flat = FlatModel(model, start, compile_kwargs)
        variables = reported_variables(flat, [include] if isinstance(include, str) else include)
        objective = Objective(flat, logps)
        _check_start(flat, objective, factors)
        search = partial(
            maximise, what="log-likelihood", max_iterations=max_iterations, progressbar=progressbar
        )
        end = search(objective, flat.start)
        if end.n_iterations < max_iterations:
            end = pin_to_bounds(objective, end, search)
        objective = objective.holding(end.pinned | end.idle, end.theta)
        diagnosis = diagnose(objective, end)
        problems = tuple(diagnosis.problems)
        if not (end.steps.any() or end.pinned.any()) or not (end.n_iterations or end.converged):
            raise FitError(
                " ".join(["The search could not leave its start.", *(p.message for p in problems)])
            )
        params, std_errors = natural_estimates(flat, variables, end, diagnosis)
    for problem in problems:
        warnings.warn(problem.message, FitWarning, stacklevel=2)
    terms = objective.terms(end.theta, end.theta)
    return Fit(
        method="MSL",
        params=params,
        std_errors=std_errors,
        loglik=float(terms.sum()),
        converged=all(problem.kind in _HARMLESS for problem in problems),
        problems=problems,
        n_obs=len(terms),
        n_params=len(end.theta),
        n_iterations=end.n_iterations,
    )
