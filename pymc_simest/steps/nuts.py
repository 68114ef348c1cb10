"""NUTS started near the posterior mode, with a dense mass matrix."""

import logging
import os
import warnings
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.hmc.quadpotential import QuadPotentialFullAdapt
from threadpoolctl import threadpool_limits

from pymc_simest.adapter.flat import check_data
from pymc_simest.adapter.mode import find_mode
from pymc_simest.adapter.objective import Objective
from pymc_simest.adapter.results import typical_weights, weighted_variables
from pymc_simest.adapter.search import Maximum
from pymc_simest.errors import FitWarning

_log = logging.getLogger("pymc")

# Starts are drawn this many posterior standard deviations wide, so that R-hat can see chains
# that fail to meet.
_DISPERSION = 2.0
_CHECKED_DRAWS = 5
_NUTS_OPTIONS = ("max_treedepth", "early_max_treedepth", "Emax")


def _dispersed_start(objective: Objective, mode: Maximum, root: np.ndarray, rng: Any) -> np.ndarray:
    """Draw from a widened normal at the mode, coming closer if it lands off the posterior."""
    top, noise = objective(mode.theta, mode.theta)[0], _DISPERSION * rng.normal(size=root.shape[1])
    for _ in range(30):
        theta = mode.theta + root @ noise
        value, gradient = objective(theta, theta)
        if top - value < 10 + 5 * noise @ noise and np.isfinite(gradient).all():
            break
        noise *= 0.7
    return theta


def sample(
    draws: int = 1000,
    *,
    tune: int = 500,
    chains: int = 4,
    cores: int | None = None,
    target_accept: float = 0.9,
    initvals: dict[str, Any] | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
    **kwargs: Any,
) -> Any:
    """Sample the posterior by NUTS, from dispersed points around its mode.

    Probit posteriors are narrow ridges, on which a diagonal mass matrix crawls. The matrix
    here starts from the Hessian at the mode and is refined while tuning. A model that has no
    usable mode goes to ``pm.sample`` as it is, and the log says why. Degenerate importance
    weights give a ``FitWarning``.

    Parameters
    ----------
    draws, tune, chains, cores, target_accept, random_seed, progressbar, model
        As for ``pm.sample``.
    initvals : dict, optional
        Where the search for the mode starts.
    **kwargs
        Passed on to ``pm.sample``.

    Returns
    -------
    What ``pm.sample`` returns.
    """
    model = pm.modelcontext(model)
    if taken := [key for key in ("step", "init", "nuts_sampler") if key in kwargs]:
        raise TypeError(f"sample chooses {taken} itself. To choose them, call pm.sample.")
    if not model.free_RVs:
        raise ValueError("The model has no free variables, so there is nothing to sample.")
    check_data(model)
    rng = np.random.default_rng(random_seed)
    # PyMC's default assumes that half of the cores are hyperthreads.
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cores = min(chains, usable or 1) if cores is None else cores
    nuts = {"target_accept": target_accept, **kwargs.pop("nuts", {})}
    nuts |= {key: kwargs.pop(key) for key in _NUTS_OPTIONS if key in kwargs}
    kwargs |= {"tune": tune, "chains": chains, "cores": cores, "progressbar": progressbar}

    found = find_mode(model, initvals, bool(progressbar))
    if isinstance(found, str):
        _log.warning("Using PyMC's own start and mass matrix, as %s.", found)
        if model.continuous_value_vars:
            kwargs["nuts"] = nuts
        result = pm.sample(draws, initvals=initvals, random_seed=rng, model=model, **kwargs)
    else:
        nuts["compile_kwargs"] = kwargs.get("compile_kwargs")
        step, starts = guided_nuts(*found, rng, chains, tune, **nuts)
        # Forked chains inherit this limit; without it BLAS threads spin on every core.
        with threadpool_limits(1, "blas"):
            result = pm.sample(
                draws, step=step, initvals=starts, random_seed=rng, model=model, **kwargs
            )
    # A trace without the free variables, or with no draws after Ctrl-C, cannot be checked.
    stored = getattr(result, "posterior", {})
    if all(rv.name in stored and stored[rv.name].size for rv in model.free_RVs):
        for rv in weighted_variables(model):
            if message := typical_weights(result, rv, model, _CHECKED_DRAWS).complaint(rv.name):
                warnings.warn(message, FitWarning, stacklevel=2)
    return result


def guided_nuts(
    objective: Objective, mode: Maximum, rng: Any, chains: int, tune: int, **options: Any
) -> tuple[Any, list[dict[str, np.ndarray]]]:
    """Return a step whose mass matrix starts from the mode's Hessian, and dispersed starts."""
    assert mode.curvature is not None
    model, root, size = objective.flat.model, mode.curvature.root, len(mode.theta)
    starts = [
        objective.flat.to_point(_dispersed_start(objective, mode, root, rng)) for _ in range(chains)
    ]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "QuadPotentialFullAdapt is an experimental")
        # One window that never closes keeps the Hessian in the estimate, and so keeps it regular.
        potential = QuadPotentialFullAdapt(
            size, mode.theta, root @ root.T, max(50, 3 * size), adaptation_window=tune + 1
        )
    options |= {"potential": potential, "model": model, "initial_point": starts[0]}
    return pm.NUTS(model.value_vars, **options), starts
