"""Estimators and simulators that are built once, and then serve one data set after another."""

import inspect
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from pymc.step_methods.compound import BlockedStep
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_simest._compat import Trace, begin_chain, group_of, observed_variables
from pymc_simest.adapter.classes import class_variable
from pymc_simest.adapter.flat import FlatModel, axes_of, joined
from pymc_simest.adapter.labels import (
    all_labels,
    as_dataset,
    as_posterior,
    observed_data,
    reported_variables,
)
from pymc_simest.adapter.mode import Posterior, is_isolated
from pymc_simest.annotations import Values
from pymc_simest.classical.fit import Fit
from pymc_simest.classical.fixed import start_at
from pymc_simest.classical.msl import MSL, fit_msl
from pymc_simest.classical.msm import MSM, fit_msm
from pymc_simest.classical.mss import MSS, fit_mss
from pymc_simest.errors import FitError
from pymc_simest.experiments.checkpoint import SAMPLED
from pymc_simest.experiments.replications import Record, with_own_data
from pymc_simest.graph.numpy_mode import compile_draws, compile_to_numpy
from pymc_simest.graph.strict_mode import strict_options
from pymc_simest.graph.values import containers, current_shape, substituted
from pymc_simest.importance.result import ImportanceSample
from pymc_simest.interrupts import insisting_on_interrupts
from pymc_simest.reporting.compare import posterior_table
from pymc_simest.steps.nuts import guided_nuts
from pymc_simest.steps.routes import sample

COLUMNS = ["estimate", "std_error", "lower", "upper"]
_CLASSES: dict[Callable, Callable] = {fit_msl: MSL, fit_msm: MSM, fit_mss: MSS}
_MOST_R_HAT = 1.1


class Truth:
    """A model at known values of its free variables, or of Deterministics that stand for some."""

    def __init__(self, model: pm.Model, values: Values) -> None:
        known = {v.name: v for v in (*model.free_RVs, *model.deterministics)}
        if unknown := [name for name in values if name not in known]:
            raise ValueError(f"truth has {unknown}; the model's variables are {list(known)}.")
        if not (observed := observed_variables(model)):
            raise ValueError(
                "The model has no observed variable, so there are no data to simulate."
            )
        self.model, self.observed, self.given = model, observed, {}
        for name, value in values.items():
            shape, array = current_shape(known[name]), np.asarray(value, float)
            if (array.ndim and array.shape != shape) or not np.isfinite(array).all():
                raise ValueError(
                    f"truth[{name!r}] must be finite, with shape {shape}; got {value!r}."
                )
            constant = np.broadcast_to(array, shape).astype(known[name].dtype)  # type: ignore[arg-type]
            self.given[known[name]] = known[name].type.filter_variable(constant)
        if lacking := self._lacking(observed):
            raise ValueError(
                f"truth lacks {lacking}. Give them, or the Deterministics that they make."
            )
        self._draw = compile_draws([], substituted(observed, self.given))

    def _lacking(self, outputs: list[TensorVariable]) -> list[str]:
        upstream = set(ancestors(outputs, blockers=[*self.given, *self.model.free_RVs]))
        return [v.name for v in self.model.free_RVs if v in upstream and v not in self.given]

    def values(self, fixed_data: bool) -> pd.Series:
        """Return every reported variable that the truth determines, by the summary's labels."""
        variables = [
            v
            for v in reported_variables(FlatModel(self.model), ())
            if not self._lacking([v])
            and (fixed_data or not containers(substituted([v.copy()], self.given)))
        ]
        outputs = substituted([v.copy() for v in variables], self.given)
        arrays = compile_to_numpy([], outputs, rewrite=False)()
        axes = {
            v.name: axes_of(self.model, v.name, x.shape)
            for v, x in zip(variables, arrays, strict=True)
        }
        return pd.Series(np.concatenate([x.ravel() for x in arrays]), all_labels(axes), float)

    def draw(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Return new outcomes by name."""
        arrays = self._draw([], [int(rng.integers(2**63))])
        return {rv.name: x for rv, x in zip(self.observed, arrays, strict=True)}


class _Chains:
    """Drives one step method as ``pm.sample`` would, without building or compiling it again."""

    def __init__(
        self,
        model: pm.Model,
        step: Callable[..., BlockedStep] | None = None,
        draws: int = 1000,
        tune: int = 500,
        chains: int = 2,
        **nuts: Any,
    ) -> None:
        if step is not None and (nuts or not callable(step)):
            raise TypeError(
                "In an experiment, pm.sample takes draws, tune, chains and step, which must be a "
                "class such as ps.McCullochRossi, or a partial of one. For more, pass a function."
            )
        self.flat, self.counts, self.nuts = FlatModel(model), (chains, tune, draws), nuts
        variables = reported_variables(self.flat, ())
        evaluate = self.flat.evaluator(variables)
        self.axes = {
            v.name: axes_of(model, v.name, x.shape)
            for v, x in zip(variables, evaluate(self.flat.start), strict=True)
        }
        self.natural, self.step = joined(evaluate), step and step(model=model)
        if self.step is None:
            self.posterior = Posterior(self.flat, None)
            self.nuts["logp_dlogp_func"] = model.logp_dlogp_function(
                ravel_inputs=True, **strict_options(self.nuts.pop("compile_kwargs", None))
            )
        elif left := [v.name for v in model.value_vars if v not in self.step.vars]:
            raise ValueError(f"step does not move {left}. Pass a function that calls pm.sample.")

    def __call__(self, seed: int) -> Trace:
        (chains, tune, draws), flat, rng = self.counts, self.flat, np.random.default_rng(seed)
        step, starts = self.step, [flat.to_point(flat.start)] * chains
        if step is None:
            if not is_isolated(mode := self.posterior.climb(flat.start, 1000, False)):
                raise FitError(
                    "The posterior has no isolated mode. Pass a function that calls pm.sample."
                )
            objective = self.posterior.objective
            step, thetas = guided_nuts(objective, mode, rng, chains, tune, **self.nuts)
            starts = [flat.to_point(theta) for theta in thetas]
        values = np.empty((chains, draws, len(self.natural(flat.start))))
        fresh = step.sampling_state
        for chain, (point, own) in enumerate(zip(starts, rng.spawn(chains), strict=True)):
            begin_chain(step, fresh, own, tune, draws)
            for k in range(-tune, draws):
                if k == 0:
                    step.stop_tuning()
                point = step.step(point)[0]
                if k >= 0:
                    values[chain, k] = self.natural(flat.from_point(point))
        step.sampling_state = fresh
        return as_posterior(
            as_dataset(self.axes, values, ("chain", "draw")), observed_data(flat.model)
        )


def _split_r_hat(draws: np.ndarray) -> float:
    """Return the worst over a variable's elements that vary. One chain will do."""
    half = draws.shape[1] // 2
    columns = np.moveaxis(draws[:, : 2 * half].reshape(2 * len(draws), half, -1), -1, 0)
    varying = (x for x in columns if np.ptp(x) > 1e-12 * abs(x).max())
    return max((np.asarray(az.rhat(x, method="identity")).item() for x in varying), default=0.0)


def _judged(result: object, names: list[str], level: float) -> tuple[pd.DataFrame, str | None]:
    """Return a result's table, and why it cannot be used, if it cannot."""
    if isinstance(result, Fit):
        reason = " ".join(x.message for x in result.problems) or "It did not converge."
        return result.summary(level=level), None if result.converged else reason
    if isinstance(result, ImportanceSample):
        table = result.summary(level=level).rename(columns={"mean": "estimate", "sd": "std_error"})
        return table, " ".join(x.message for x in result.problems) or None
    if (posterior := group_of(result, "posterior")) is not None:
        names = [x for x in names if x in posterior]
        table = posterior_table(posterior, names, level)
        worst = max(_split_r_hat(posterior[name].values) for name in names)
        reason = f"R-hat is {worst:.2f}." if worst else "The chains did not move."
        return table, None if 0 < worst < _MOST_R_HAT else reason
    if isinstance(result, Mapping | pd.Series):
        estimate = pd.Series(result, dtype=float)
        table = estimate.to_frame("estimate").reindex(columns=COLUMNS)
        return table, None if np.isfinite(estimate).all() else "The estimates are not finite."
    raise TypeError(
        "An estimator must return a Fit, a posterior, an ImportanceSample, or a dict of estimates "
        f"by label; got {type(result).__name__}."
    )


class Fitter:
    """One estimator, on a private model whose outcomes can be replaced."""

    def __init__(
        self,
        estimator: Callable[..., object],
        model: pm.Model,
        ready: dict[pm.Model, dict[str, SharedVariable]],
        brief: bool,
    ) -> None:
        function, options = estimator, {}
        if isinstance(estimator, partial) and not estimator.args:
            function, options = estimator.func, dict(estimator.keywords)
        self.model = model = options.pop("model", model)
        if model not in ready:
            ready[model] = with_own_data(model)
        self.containers, self.classical = ready[model], None
        self.names = [v.name for v in (*model.free_RVs, *model.deterministics)]
        kind = _CLASSES.get(function, function if function in _CLASSES.values() else None)
        by_nuts = (
            function is sample
            and options.get("route", "nuts") == "nuts"
            and not {"nuts_sampler", "init", "backend"} & set(options)
            and class_variable(model) is None
        )
        if kind is not None:
            self.classical = kind(model, **options | {"progressbar": False})
            self.classical.brief = brief and self.classical.tolerance is None
            self.run = self.classical.refit
        elif by_nuts or (function is pm.sample and "step" in options):
            ignored = "progressbar", "cores", "random_seed", "route"
            given = {k: x for k, x in options.items() if k not in ignored and x is not None}
            self.run = _Chains(model, **given)
        else:
            known = inspect.signature(function).parameters
            quiet = {k: x for k, x in {"progressbar": False, "cores": 1}.items() if k in known}
            self.run = partial(self._call, partial(function, **quiet | options), known)

    def _call(self, function: Callable[..., object], known: Mapping[str, Any], seed: int) -> Any:
        seeded = {"random_seed": seed % 2**32} if "random_seed" in known else {}
        data = (
            {"data": {k: x.get_value() for k, x in self.containers.items()}}
            if "data" in known
            else {}
        )
        with self.model:
            return function(**seeded, **data, **({"model": self.model} if "model" in known else {}))

    def label_like(self, values: Values) -> None:
        """Let a classical estimator label any latent classes as some values do."""
        if self.classical is not None and class_variable(self.model) is not None:
            with suppress(ValueError):
                self.classical.pivot = start_at(self.classical.flat, values)

    def load(self, outcomes: Mapping[str, np.ndarray]) -> None:
        """Put new outcomes in the model."""
        for name, container in self.containers.items():
            if (
                name not in outcomes
                or outcomes[name].shape != container.get_value(borrow=True).shape
            ):
                raise ValueError(
                    f"The models must share their observed variables, but differ in {name!r}."
                )
            container.set_value(outcomes[name].astype(container.dtype))

    def __call__(self, seed: int, level: float) -> tuple[Any, Record, str | None]:
        """Return the result or None, its record, and the reason if it failed."""
        began = time.perf_counter()
        try:
            with insisting_on_interrupts():  # a posterior that was cut short is no result
                result = self.run(seed)
        except Exception as error:  # one odd data set must not end the experiment
            return (
                None,
                {"seconds": time.perf_counter() - began},
                f"{type(error).__name__}: {error}",
            )
        seconds = time.perf_counter() - began
        table, reason = _judged(result, self.names, level)
        record = {
            "labels": table.index.tolist(),
            "table": table[COLUMNS].to_numpy().tolist(),
            "seconds": seconds,
            SAMPLED: not isinstance(result, Fit),
        }
        return result, record, reason


def table_of(record: Record, labels: pd.Index) -> np.ndarray:
    """Return (labels, columns) from a fit's record, with NaN for what it lacks."""
    table = pd.DataFrame(record.get("table", []), record.get("labels", []), COLUMNS, float)
    return table.reindex(labels).to_numpy()
