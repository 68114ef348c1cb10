"""NUTS started near the posterior mode, with a dense mass matrix.

Probit posteriors are narrow ridges, on which a diagonal mass matrix crawls.
"""

import logging
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.step_methods.hmc.quadpotential import QuadPotentialFullAdapt

from pymc_simest._compat import Trace, group_of
from pymc_simest.adapter.evaluation import typical_weights, weighted_variables
from pymc_simest.adapter.labels import names_in
from pymc_simest.adapter.log_density import LogDensity
from pymc_simest.adapter.mode import NO_GRADIENT, distance_of_bulk, find_mode, is_hierarchy
from pymc_simest.adapter.results import as_result
from pymc_simest.adapter.wrapped import wrapped_noise
from pymc_simest.annotations import Values
from pymc_simest.errors import warn
from pymc_simest.graph.numpy_mode import is_numpy_mode, numpy_mode
from pymc_simest.interrupts import interruptible
from pymc_simest.optimize.search import Maximum

_log = logging.getLogger("pymc")

# Starts are drawn this many posterior standard deviations wide, so that R-hat can see chains
# that fail to meet.
DISPERSION = 2.0
_CHECKED_DRAWS = 5
# A mode whose posterior mean is this many of its sds away does not describe the posterior. Tuning
# can then learn a dense matrix for only so many parameters.
_FAR, _MOST_LEARNED = 4.0, 25
_GRADIENTS = 10  # for a draw
_CORES = 2  # all wait while the graph is compiled
_DEFAULTS = {"target_accept": 0.9}
NUTS_OPTIONS = ("max_treedepth", "early_max_treedepth", "Emax")


def _dispersed_start(
    objective: LogDensity, mode: Maximum, root: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw from a widened normal at the mode, coming closer if it lands off the posterior."""
    top, noise = objective(mode.theta, mode.theta)[0], DISPERSION * rng.normal(size=root.shape[1])
    for _ in range(30):
        theta = mode.theta + root @ noise
        value, gradient = objective(theta, theta)
        if top - value < 10 + 5 * np.sum(noise**2) and np.isfinite(gradient).all():
            break
        noise *= 0.7
    return theta


class NUTS(pm.NUTS):
    """PyMC's step, in which Ctrl-C during a kernel stays a ``KeyboardInterrupt``."""

    step = interruptible(pm.NUTS.step)


def own_arguments(model: pm.Model, options: Mapping[str, object]) -> dict[str, object]:
    """Return the arguments that give ``pm.sample``'s own NUTS these options."""
    if not model.continuous_value_vars:
        return {}
    rest = dict(options) if is_hierarchy(model, _MOST_LEARNED) else {**_DEFAULTS, **options}
    # PyMC 5 passes this one on to other samplers only if it stands by itself.
    alone = {"target_accept": rest.pop("target_accept")} if "target_accept" in rest else {}
    return alone | ({"nuts": rest} if rest else {})


def _too_short_to_compile(objective: LogDensity, iterations: int) -> bool:
    """Say whether a run would lose less time in NumPy's calls than it takes to compile them.

    Work is counted, and no cache is consulted, so that a seed always gives the same draws.
    """
    return iterations * _GRADIENTS * objective.work_in_numpy < _CORES * objective.work_to_compile


def announce_compiling(compile_kwargs: Mapping[str, object]) -> None:
    """Say that PyTensor is about to compile a graph, unless it is not."""
    mode = compile_kwargs.get("mode") or pytensor.config.mode
    if mode != "FAST_COMPILE" and not is_numpy_mode(mode):
        _log.info("Compiling or loading the model's graph. A new form of model can take a minute.")


def nuts_arguments(
    model: pm.Model,
    initvals: Values | None,
    rng: np.random.Generator,
    chains: int,
    tune: int,
    compile_kwargs: Mapping[str, object],
    draws: int,
    progressbar: bool,
    options: Mapping[str, Any],
) -> dict[str, Any]:
    """Return arguments of ``pm.sample``: a guided step and its starts, if a mode can guide it."""
    # The search would be in vain, and in a funnel long.
    hierarchy = is_hierarchy(model, _MOST_LEARNED)
    found = (
        "a hierarchy's mode is no guide" if hierarchy else find_mode(model, initvals, progressbar)
    )
    if not isinstance(found, str):
        objective, mode = found
        if len(mode.theta) <= _MOST_LEARNED or distance_of_bulk(objective, mode) < _FAR:
            if "mode" not in compile_kwargs and _too_short_to_compile(
                objective, chains * (tune + draws)
            ):
                compile_kwargs = {**compile_kwargs, "mode": numpy_mode()}
            announce_compiling(compile_kwargs)
            options = {**options, "compile_kwargs": compile_kwargs}
            step, starts = guided_nuts(objective, mode, rng, chains, tune, **options)
            own = {"compile_kwargs": compile_kwargs} if compile_kwargs else {}
            return {"step": step, "initvals": list(map(objective.flat.as_initvals, starts)), **own}
        found = "the mode is far from the bulk of the posterior"
    announce_compiling(compile_kwargs)
    _log.warning("Using PyMC's own start and mass matrix, as %s.", found)
    return {"initvals": initvals, **({} if found == NO_GRADIENT else own_arguments(model, options))}


def warn_of_weights(trace: Trace, model: pm.Model) -> None:
    """Warn if importance weights are degenerate over a posterior."""
    # A trace without the free variables, or with no draws after Ctrl-C, cannot be checked.
    stored = group_of(trace, "posterior") or xr.Dataset()
    if not all(rv.name in stored and stored[rv.name].size for rv in model.free_RVs):
        return
    result = as_result(trace)
    messages = [
        typical_weights(result, rv, model, _CHECKED_DRAWS).complaint(names_in(model, rv))
        for rv in weighted_variables(model)
    ]
    messages += [message for _, message in wrapped_noise(result, model, _CHECKED_DRAWS)[1]]
    for message in filter(None, messages):
        warn(message)


def guided_nuts(
    objective: LogDensity,
    mode: Maximum,
    rng: np.random.Generator,
    chains: int,
    tune: int,
    **options: Any,
) -> tuple[NUTS, list[np.ndarray]]:
    """Return a step whose mass matrix starts from the mode's Hessian, and dispersed starts."""
    assert mode.curvature is not None
    model, root, size = objective.flat.model, mode.curvature.root, len(mode.theta)
    starts = [_dispersed_start(objective, mode, root, rng) for _ in range(chains)]
    weight = max(50, 3 * size) if distance_of_bulk(objective, mode) < _FAR else 3  # in draws
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "QuadPotentialFullAdapt is an experimental")
        # One window that never closes keeps the Hessian in the estimate, and so keeps it regular.
        potential = QuadPotentialFullAdapt(
            size, mode.theta, root @ root.T, weight, adaptation_window=tune + 1
        )
    options |= {
        "potential": potential,
        "model": model,
        "initial_point": objective.flat.to_point(starts[0]),
    }
    return NUTS(model.value_vars, **_DEFAULTS | options), starts
