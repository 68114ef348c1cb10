"""One call for the posterior, by the fastest sound route."""

import logging
import os
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import pymc as pm

from pymc_simest._compat import Trace, group_of
from pymc_simest.adapter.flat import check_data
from pymc_simest.annotations import Seed, Values
from pymc_simest.blas import one_blas_thread
from pymc_simest.frames.design import design_stamp
from pymc_simest.steps.gibbs.trial import piloted_gibbs
from pymc_simest.steps.nuts import NUTS_OPTIONS, nuts_arguments, warn_of_weights

_log = logging.getLogger("pymc")
ROUTES = ("auto", "nuts", "gibbs")


def sample(
    draws: int = 1000,
    *,
    tune: int = 500,
    chains: int = 4,
    cores: int | None = None,
    route: str = "auto",
    target_accept: float | None = None,
    initvals: Values | Sequence[Values] | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
    **kwargs: Any,
) -> Trace:
    """Sample the posterior by the fastest sound route, from dispersed starts.

    The log says which route was taken and why, and ``posterior.attrs["route"]`` records it.

    Parameters
    ----------
    draws, tune, chains, cores, random_seed, progressbar, model
        As for ``pm.sample``.
    route : {"auto", "nuts", "gibbs"}
        ``"nuts"`` starts around the mode, with a dense mass matrix from the Hessian there. A
        model without a usable mode goes to ``pm.sample`` as it is. Degenerate importance weights
        give a ``FitWarning``.

        ``"gibbs"`` is :class:`McCullochRossi` or :class:`PoissonAugmentation`, under the exact
        likelihood. A pilot chain sets the sweeps, so that about four draws are worth one
        independent one. Of NUTS's statistics it has only ``diverging``, which is never true.

        ``"auto"`` takes Gibbs where NUTS would be slow and the pilot shows it to be faster. A
        stated simulator, or any option of NUTS, keeps to NUTS.
    target_accept : float, optional
        For NUTS; the default is 0.9.
    initvals : dict, or list of dicts, optional
        Where the search for the mode, or the pilot, starts. A list also starts each chain.
    **kwargs
        Passed on to ``pm.sample``.

    Returns
    -------
    object
        What ``pm.sample`` returns.
    """
    model = pm.modelcontext(model)
    if taken := [key for key in ("step", "init", "nuts_sampler") if key in kwargs]:
        raise TypeError(f"sample chooses {taken} itself. To choose them, call pm.sample.")
    if route not in ROUTES:
        raise ValueError(f"route must be one of {list(ROUTES)}; got {route!r}.")
    if not model.free_RVs:
        raise ValueError("The model has no free variables, so there is nothing to sample.")
    nuts = {} if target_accept is None else {"target_accept": target_accept}
    nuts |= kwargs.pop("nuts", {}) | {key: kwargs.pop(key) for key in NUTS_OPTIONS if key in kwargs}
    if nuts and route == "gibbs":
        raise ValueError(f"{list(nuts)} are for NUTS. Omit them, or pass route='nuts'.")
    check_data(model)
    rng = np.random.default_rng(random_seed)
    # PyMC's default assumes that half of the cores are hyperthreads.
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cores = min(chains, usable or 1) if cores is None else cores
    start = initvals[0] if isinstance(initvals, Sequence) else initvals
    run = model, start, rng, chains, tune, kwargs.get("compile_kwargs")

    arguments: dict[str, Any] | str = "it was asked for"
    if route != "nuts" and not nuts:
        arguments = piloted_gibbs(*run, must_pay=route == "auto")
    if not isinstance(arguments, str):
        route, step = "gibbs", arguments["step"]
        _log.info("Route: Gibbs, by %s(sweeps=%d).", type(step).__name__, step.sweeps)
    elif route == "gibbs":
        raise ValueError(f"route='gibbs' cannot be taken, as {arguments}. Pass route='nuts'.")
    else:
        _log.info("Route: NUTS, as %s.", arguments)
        route, arguments = "nuts", nuts_arguments(*run, bool(progressbar), nuts)

    if isinstance(initvals, Sequence):
        arguments["initvals"] = initvals
    kwargs |= {"tune": tune, "chains": chains, "cores": cores, "progressbar": progressbar}
    with one_blas_thread() if "step" in arguments else nullcontext():
        result = pm.sample(draws, random_seed=rng, model=model, **arguments, **kwargs)
    if group_of(result, "posterior") is not None:
        result.posterior.attrs.update(design_stamp(model), route=route)
    if route == "nuts":
        warn_of_weights(result, model)
    return result
