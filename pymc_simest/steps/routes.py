"""One call for the posterior, by the fastest sound route."""

import logging
import os
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor import config

from pymc_simest._compat import Trace, group_of, with_backend
from pymc_simest.adapter.flat import check_data
from pymc_simest.annotations import Seed, Values
from pymc_simest.blas import one_blas_thread
from pymc_simest.frames.design import design_stamp
from pymc_simest.graph.numpy_mode import is_numpy_mode
from pymc_simest.graph.strict_mode import strict_arithmetic, strict_options
from pymc_simest.steps.gibbs.augmentation import Augmentation
from pymc_simest.steps.gibbs.trial import piloted_gibbs
from pymc_simest.steps.labels import replace_draws, with_ordered_classes
from pymc_simest.steps.nuts import (
    NUTS_OPTIONS,
    announce_compiling,
    nuts_arguments,
    own_arguments,
    warn_of_weights,
)

_log = logging.getLogger("pymc")
ROUTES = ("auto", "nuts", "gibbs")


def label_latents(trace: Trace, step: Augmentation) -> None:
    """Give the stored latent data the model's dimensions, where it has any."""
    model = step.flat.model
    for name, dims in step.latent_dims().items():
        if name in trace.sample_stats and all(x in model.coords for x in dims):
            stored = trace.sample_stats[name]
            trace.sample_stats[name] = xr.DataArray(
                stored.values,
                dims=["chain", "draw", *dims],
                coords={x: list(model.coords[x]) for x in dims if model.coords[x] is not None},
            )


def sample(
    draws: int = 1000,
    *,
    tune: int | None = 500,
    chains: int | None = 4,
    cores: int | None = None,
    route: str = "auto",
    target_accept: float | None = None,
    store_latents: bool = False,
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
        As for ``pm.sample``. None means the default here.
    route : {"auto", "nuts", "gibbs"}
        ``"nuts"`` starts around the mode, with a dense mass matrix from the Hessian there. A
        model without a mode that describes it goes to ``pm.sample`` as it is. Degenerate
        importance weights give a ``FitWarning``.

        ``"gibbs"`` is :class:`McCullochRossi`, :class:`LogitAugmentation` or
        :class:`PoissonAugmentation`, under the exact likelihood. A pilot chain sets the sweeps, so
        that about four draws are worth one independent one, or fewer if sweeps are cheap.
        Of NUTS's statistics it has only ``diverging``, which is never true.

        ``"auto"`` takes Gibbs where NUTS would be slow and the pilot shows it to be faster. A
        stated simulator, or any option of NUTS, keeps to NUTS.
    target_accept : float, optional
        For NUTS; the default is 0.9, or for a large hierarchy PyMC's own.
    store_latents : bool
        Take Gibbs, and keep its latent data, such as each person's coefficients, in
        ``sample_stats``.
    initvals : dict, or list of dicts, optional
        Where the search for the mode, or the pilot, starts. A list also starts each chain.
    **kwargs
        Passed on to ``pm.sample``, except ``step``. With ``init``, or a ``nuts_sampler`` other
        than PyMC's, that sampler finds its own starts and mass matrix.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        What ``pm.sample`` returns, which is the first under PyMC 5 and the second under PyMC 6.

    References
    ----------
    [Stern1999]_, section 3.4. In the manual: :doc:`/samplers`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> price = rng.normal(size=(100, 3))
    >>> y = np.argmax(rng.normal(size=(100, 3)) - price, axis=1)
    >>> with pm.Model() as model:
    ...     choice = ps.MultinomialProbit("y", pm.Normal("slope") * price, np.eye(3), observed=y)
    ...     trace = ps.sample(100, tune=100, chains=1, random_seed=0, progressbar=False)
    >>> print(trace.posterior.attrs["route"], trace.posterior["slope"].mean().values.round())
    nuts -1.0
    """
    model = pm.modelcontext(model)
    if kwargs.pop("step", None) is not None:
        raise TypeError("sample chooses the step itself. To choose it, call pm.sample.")
    tune, chains = 500 if tune is None else tune, 4 if chains is None else chains
    compile_kwargs = with_backend(kwargs.pop("backend", None), kwargs.pop("compile_kwargs", None))
    compile_kwargs = strict_options(compile_kwargs)
    kwargs |= {"compile_kwargs": compile_kwargs} if compile_kwargs else {}
    # These say how NUTS is to run; all but PyMC's own sampler then start without our help.
    chosen = {
        k: x for k in ("init", "nuts_sampler") if (x := kwargs.pop(k, None)) not in (None, "auto")
    }
    if route not in ROUTES:
        raise ValueError(f"route must be one of {list(ROUTES)}; got {route!r}.")
    if store_latents and route == "nuts":
        raise ValueError("Only Gibbs has latent data to store. Omit route, or store_latents.")
    route = "gibbs" if store_latents else route
    if not model.free_RVs:
        raise ValueError("The model has no free variables, so there is nothing to sample.")
    nuts = {} if target_accept is None else {"target_accept": target_accept}
    nuts |= kwargs.pop("nuts", {}) | {key: kwargs.pop(key) for key in NUTS_OPTIONS if key in kwargs}
    if (nuts or chosen) and route == "gibbs":
        raise ValueError(f"{list(nuts | chosen)} are for NUTS. Omit them, or pass route='nuts'.")
    check_data(model)
    rng = np.random.default_rng(random_seed)
    # PyMC's default assumes that half of the cores are hyperthreads.
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cores = min(chains, usable or 1) if cores is None else cores
    start = initvals[0] if isinstance(initvals, Sequence) else initvals
    run = model, start, rng, chains, tune, compile_kwargs

    quiet = kwargs.get("quiet", False)
    report, progressbar = _log.debug if quiet else _log.info, False if quiet else progressbar
    arguments: dict[str, Any] | str = "it was asked for"
    if route != "nuts" and not (nuts or chosen):
        arguments = piloted_gibbs(*run, must_pay=route == "auto", store_latents=store_latents)
    if not isinstance(arguments, str):
        route, step = "gibbs", arguments["step"]
        report("Route: Gibbs, by %s(sweeps=%d).", type(step).__name__, step.sweeps)
    elif store_latents:
        raise ValueError(
            f"store_latents needs Gibbs, which cannot be taken, as {arguments}. Omit it."
        )
    elif route == "gibbs":
        raise ValueError(f"route='gibbs' cannot be taken, as {arguments}. Pass route='nuts'.")
    else:
        report("Route: NUTS, as %s.", arguments)
        if chosen in ({}, {"nuts_sampler": "pymc"}):
            with strict_arithmetic():
                arguments = nuts_arguments(*run, draws, bool(progressbar), nuts)
        else:
            announce_compiling(compile_kwargs)
            arguments = {"initvals": initvals, **own_arguments(model, nuts)}
        route, arguments = "nuts", arguments | chosen

    if isinstance(initvals, Sequence):
        arguments["initvals"] = initvals
    kwargs |= {"tune": tune, "chains": chains, "cores": cores, "progressbar": progressbar}
    kwargs |= arguments
    # PyMC would compile what it stores of each draw under the default mode.
    mode = kwargs.get("compile_kwargs", {}).get("mode")
    flags = {"mode": mode, "cxx": ""} if is_numpy_mode(mode) else {}
    threads = one_blas_thread() if "step" in arguments else nullcontext()
    with threads, strict_arithmetic(), config.change_flags(**flags):
        result = pm.sample(draws, random_seed=rng, model=model, **kwargs)
    if (posterior := group_of(result, "posterior")) is not None:
        if (ordered := with_ordered_classes(posterior, model)) is not posterior:
            replace_draws(result, ordered)
        result.posterior.attrs.update(design_stamp(model), route=route)
    if store_latents and group_of(result, "sample_stats") is not None:
        label_latents(result, step)
    if route == "nuts":
        warn_of_weights(result, model)
    return result
