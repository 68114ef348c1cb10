"""A trial chain, which finds how well a Gibbs step mixes and whether it would outrun NUTS.

Work is counted and not timed, so that a seed always gives the same route and the same draws.
Its unit is about a microsecond.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import arviz as az
import numpy as np
import pymc as pm

from pymc_simest.adapter import factors
from pymc_simest.adapter.correlations import Correlations
from pymc_simest.adapter.flat import FlatModel, initial_point
from pymc_simest.adapter.mode import MOST_DENSE, find_mode
from pymc_simest.annotations import Values
from pymc_simest.blas import one_blas_thread
from pymc_simest.distributions.protocol import given_to
from pymc_simest.graph.simulations import simulations
from pymc_simest.graph.values import typical_value
from pymc_simest.steps.gibbs.augmentation import Augmentation
from pymc_simest.steps.nuts import DISPERSION, announce_compiling
from pymc_simest.steps.step import StartError

# Below this much for a gradient NUTS is done within about a minute, and its diagnostics are better.
_SLOW_GRADIENT = 1000.0
_LONGEST_MEMORY = 20_000.0  # sweeps to an effective draw, beyond which no pilot goes
_ROUND, _ENOUGH = 400, 40  # draws in a round of the pilot, and the effective ones that end it
_NO_STEP = "no Gibbs step serves the whole model"
_DRAWS_PER_MEMORY, _BURN_IN = 4, 10
_WORK_PER_DRAW = 1000.0  # below this, storing a draw would take much of the time


def _gradient_work(model: pm.Model) -> float | str:
    """Return the work in the default simulators' gradient, or why NUTS must stay."""
    work = 0.0
    for rv in factors.simulated_variables(model):
        op, value = rv.owner.op, model.rvs_to_values[rv]
        if replace(op.simulator, random_seed=0) != op.default_simulator:
            return f"the simulator of {rv.name!r} was stated"
        n_units = np.prod(np.asarray(typical_value(value)).shape[: rv.ndim - op.ndim_supp])
        cells = op.observations(np.asarray(typical_value(value)), rv.owner).sum() / n_units
        for node in simulations(model.logp(rv, sum=False)[0]):
            work += n_units * node.op.unit_work(cells)
    return work if work > _SLOW_GRADIENT else "it is quick on this model"


def _gibbs_step(
    model: pm.Model, compile_kwargs: Mapping[str, object] | None, store_latents: bool = False
) -> Augmentation | str:
    """Return the step that serves the whole model, or why there is none."""
    kinds = []
    for rv in factors.simulated_variables(model):
        data = rv.owner.op.latent_data(model.rvs_to_values[rv], given_to(rv))
        if isinstance(data, str) or (kind := Augmentation.serving(data)) is None:
            why = data if isinstance(data, str) else "no step takes its latent data"
            return f"{_NO_STEP}: {rv.name!r} cannot be augmented, as {why}"
        kinds.append(kind)
    if not kinds:
        return f"{_NO_STEP}: it has no observed variable with a simulated likelihood"
    if len(FlatModel(model).start) > MOST_DENSE:
        return f"the model has over {MOST_DENSE} parameters"
    try:
        step = kinds[0](model=model, compile_kwargs=compile_kwargs, store_latents=store_latents)
    except ValueError as error:
        return f"{_NO_STEP}: {str(error).rstrip('.')}"
    if left := [model.values_to_rvs[x].name for x in model.value_vars if x not in step.vars]:
        return f"{_NO_STEP}: {kinds[0].__name__} would not move {left}"
    return step


def _trial(
    step: Augmentation, point: Mapping[str, np.ndarray], longest: float
) -> tuple[np.ndarray, float] | None:
    """Return tuning draws, and the sweeps to an effective draw; None if those are too many.

    Each round has twice the sweeps of the last, which serves as its burn-in.
    """
    step.sweeps = 1
    while True:
        rows = []
        for _ in range(_ROUND):
            point = step.step(point)[0]
            rows.append(step.flat.from_point(point))
        draws = np.array(rows)
        ess = min(np.asarray(az.ess(x[None])).item() if np.ptp(x) else 1.0 for x in draws.T)
        if ess >= _ENOUGH:
            memory = step.sweeps * _ROUND / ess
            return (draws, memory) if memory <= longest else None
        if step.sweeps * _ROUND / _ENOUGH > longest:
            return None
        step.sweeps *= 2


def _dispersed_start(step: Augmentation, draw: np.ndarray, mean: np.ndarray) -> dict[str, Any]:
    """Move a draw away from the mean, unless that leaves the posterior."""
    theta = mean + DISPERSION * (draw - mean)
    step.sweeps, step.chain = 1, None  # one sweep of a new chain shows whether it can start
    try:
        step.step(step.flat.to_point(theta))
    except StartError:
        theta = draw
    return step.flat.as_initvals(theta)


def piloted_gibbs(
    model: pm.Model,
    initvals: Values | None,
    rng: np.random.Generator,
    chains: int,
    tune: int,
    compile_kwargs: Mapping[str, object] | None,
    must_pay: bool,
    store_latents: bool = False,
) -> dict[str, Any] | str:
    """Return a Gibbs step and starts, as arguments of ``pm.sample``; or why there are none."""
    work = _gradient_work(model) if must_pay else math.inf
    if isinstance(work, str):
        return work
    if isinstance(step := _gibbs_step(model, compile_kwargs, store_latents), str):
        return step
    announce_compiling(compile_kwargs or {})
    # On the examples' data NUTS takes at least this many for an effective draw, tuning included.
    gradients = np.clip(2.5 * len(step.flat.start), 10, 50)
    longest = min(gradients * work / step.sweep_work(), _LONGEST_MEMORY)
    step.set_rng(np.random.default_rng(rng.integers(2**63)))
    start = initial_point(model, initvals)
    # A chain would stay at a lower peak.
    if Correlations(step.flat) and not isinstance(mode := find_mode(model, initvals, False), str):
        start = step.flat.to_point(mode[1].theta)
    with one_blas_thread():
        try:
            found = _trial(step, start, longest)
        except ValueError as error:
            return f"the Gibbs pilot failed ({error})"
        if found is None:
            return f"the Gibbs pilot needed over {longest:.0f} sweeps for an effective draw"
        draws, memory = found
        step.keep_tuning()
        picks = np.linspace(len(draws) - 1, 0, chains, endpoint=False).astype(int)
        starts = [_dispersed_start(step, draws[k], draws.mean(axis=0)) for k in picks]
    step.set_rng(rng)
    cheap = min(memory, _WORK_PER_DRAW / step.sweep_work())
    step.sweeps = math.ceil(max(memory / _DRAWS_PER_MEMORY, cheap))
    step.tuning_sweeps = min(math.ceil(_BURN_IN * memory / max(tune, 1)), step.sweeps)
    step.mark("diverging", False)
    return {"step": step, "initvals": starts}
