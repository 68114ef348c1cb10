"""Monte Carlo experiments (Stern 1999, sections 1.3 and 3.5)."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_simest.adapter.flat import FlatModel, check_data
from pymc_simest.adapter.results import as_result
from pymc_simest.annotations import FilePath, Seed, Values, Workers
from pymc_simest.classical.fit import Fit
from pymc_simest.classical.results.summaries import critical_value
from pymc_simest.errors import listed, warn
from pymc_simest.experiments.fitters import COLUMNS, Fitter, Truth, table_of
from pymc_simest.experiments.replications import (
    Record,
    failures_in,
    heavy_tailed,
    replicate,
    warn_of_fed_outcomes,
)
from pymc_simest.figures import with_literal_text
from pymc_simest.reporting.plots import panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MonteCarlo:
    """The results of an experiment by :func:`monte_carlo`.

    Attributes
    ----------
    truth : pandas.Series
        By the summary's labels.
    fits : xarray.Dataset
        ``estimate``, ``std_error``, ``lower`` and ``upper`` by replication, estimator and label;
        and each fit's ``seconds`` and whether it ``failed``.
    statistics : pandas.DataFrame
        A row for each replication.
    failures : pandas.DataFrame
        The replication, the estimator or statistic, and the reason.

    References
    ----------
    In the manual: :doc:`/experiments`.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(1, 1, size=100)
    >>> with pm.Model() as model:
    ...     outcome = pm.Normal("y", pm.Normal("mean"), 1, observed=y)
    >>> study = ps.monte_carlo({"mean": 1.0}, {"ML": ps.fit_msl}, 20, executor=1, model=model)
    >>> dict(study.fits["estimate"].sizes)
    {'replication': 20, 'estimator': 1, 'label': 1}
    """

    truth: pd.Series
    fits: xr.Dataset
    statistics: pd.DataFrame
    failures: pd.DataFrame
    _internal: tuple[str, ...] = ()
    """The variables that are internal coordinates, which plots and warnings leave out."""

    def _readable(self) -> list[str]:
        return [x for x in self.truth.index if x.partition("[")[0] not in self._internal]

    def _errors(self, include_failed: bool) -> tuple[xr.Dataset, xr.DataArray]:
        fits = (
            self.fits[COLUMNS] if include_failed else self.fits[COLUMNS].where(~self.fits["failed"])
        )
        return fits, fits["estimate"] - xr.DataArray(self.truth.to_numpy(), dims="label")

    def summary(self, *, include_failed: bool = False) -> pd.DataFrame:
        """Return bias, RMSE and coverage, each with its Monte Carlo error, over ``n`` fits.

        An estimate without an interval, as on a bound, counts as not covered.

        Parameters
        ----------
        include_failed : bool
            Whether fits that did not converge count, with their last values.

        Returns
        -------
        pandas.DataFrame
            A row for each estimator and parameter.
        """
        (fits, error), over = self._errors(include_failed), "replication"
        n, has_intervals = error.count(over), fits["lower"].count(over) > 0
        truth = xr.DataArray(self.truth.to_numpy(), dims="label")
        # All fits may have failed.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            rmse = (error**2).mean(over) ** 0.5
            inside = (fits["lower"] <= truth) & (truth <= fits["upper"])
            covered = inside.sum(over) / n.where(has_intervals)
            columns = {
                "truth": truth.broadcast_like(n),
                "n": n,
                "bias": error.mean(over),
                "bias_error": error.std(over, ddof=1) / n**0.5,
                "rmse": rmse,
                "rmse_error": (error**2).std(over, ddof=1) / (2 * rmse * n**0.5),
                "coverage": covered,
                "coverage_error": (covered * (1 - covered) / n) ** 0.5,
                "sd": error.std(over, ddof=1),
                "mean_std_error": fits["std_error"].mean(over),
                "median_bias": error.median(over),
                "median_abs_error": abs(error).median(over),
            }
        return xr.Dataset(columns).to_dataframe(["estimator", "label"])

    def estimators(self) -> pd.DataFrame:
        """Return each estimator's failures, and its mean seconds a fit with their error.

        Returns
        -------
        pandas.DataFrame
            A row for each estimator.
        """
        seconds, failed = (self.fits[name].to_pandas() for name in ("seconds", "failed"))
        columns = {
            "failed": failed.sum(),
            "seconds": seconds.mean(),
            "seconds_error": seconds.sem(),
        }
        return pd.DataFrame(columns)

    def plot(self, labels: list[str] | None = None) -> "Figure":
        """Draw the estimates' distributions against the truth, and the statistics' histograms.

        Parameters
        ----------
        labels : list of str, optional
            The parameters to draw, as the summary labels them.

        Returns
        -------
        matplotlib.figure.Figure
            The new figure.
        """
        labels = self._readable() if labels is None else labels
        if len(labels) > 40:
            raise ValueError(f"There are {len(labels)} parameters to draw. Choose some in labels.")
        estimates, names = self._errors(False)[0]["estimate"], self.fits["estimator"].values
        figure, axes = panels(
            len(labels) + self.statistics.shape[1], (3.2, 1.4 + 0.25 * len(names))
        )
        for axis, label in zip(axes, labels, strict=False):
            columns = [x[~np.isnan(x)] for x in estimates.sel(label=label).values.T]
            axis.axvline(self.truth[label], color="C1", linewidth=1)
            lines: dict = {"medianprops": {"color": "C0"}, "flierprops": {"markersize": 2}}
            axis.boxplot(
                columns,
                orientation="horizontal",
                whis=(2.5, 97.5),
                tick_labels=list(names),
                **lines,
            )
            axis.set(title=label, ylim=(len(names) + 0.6, 0.4))
        for axis, (name, values) in zip(axes[len(labels) :], self.statistics.items(), strict=False):
            axis.hist(values[np.isfinite(values)], bins=25)
            axis.set_title(name)
        return with_literal_text(figure)

    def __repr__(self) -> str:
        table = self.summary().iloc[:, :8].to_string(float_format="%.3g", max_rows=100)
        costs = self.estimators().to_string(float_format="%.3g")
        return f"{self.fits.sizes['replication']} replications\n{costs}\n{table}"


def _experiment(
    model: pm.Model, values: Any, estimators: Any, statistics: Any, data: Any, level: float
) -> Callable[[np.random.Generator], Record]:
    """Compile everything, and return the function of one replication."""
    truth, ready = Truth(model, values), {}  # type: ignore[var-annotated]
    fitters = {name: Fitter(x, model, ready, not statistics) for name, x in estimators.items()}

    for name, fitter in fitters.items():
        fitter.label_like(values)
        if fitter.classical and fitter.classical.weighted()[0].units.weight_type == "frequency":
            raise ValueError(
                f"{name!r} has frequency weights, under which one simulated row would stand for "
                "many. Repeat the rows, or pass weight_type='sampling'."
            )

    def run(rng: np.random.Generator) -> Record:
        new = data(rng) if data else {}
        for own in dict.fromkeys([model, *ready]):
            pm.set_data(
                {k: x for k, x in new.items() if own is model or k in own.named_vars}, model=own
            )
        outcomes, seed, results = truth.draw(rng), int(rng.integers(2**62)), {}
        record: Record = {"fits": {}, "statistics": {}, "failures": {}}
        for name, fitter in fitters.items():
            fitter.load(outcomes)
            results[name], record["fits"][name], reason = fitter(seed, level)
            record["failures"] |= {name: reason} if reason else {}
        for name, function in statistics.items():
            try:
                record["statistics"][name] = float(function(results))
            except Exception as error:
                record["failures"][name] = f"{type(error).__name__}: {error}"
        return record

    return run


def monte_carlo(
    truth: Values | Fit,
    estimators: Mapping[str, Callable[..., object]],
    replications: int = 200,
    *,
    statistics: Mapping[str, Callable[[dict[str, Any]], float]] | None = None,
    data: Callable[[np.random.Generator], Values] | None = None,
    level: float = 0.95,
    random_seed: Seed = 0,
    executor: Workers = None,
    checkpoint: FilePath | None = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
) -> MonteCarlo:
    """Simulate a model's outcomes at true parameters and fit them, many times.

    Parameters
    ----------
    truth : dict or Fit
        Values by variable name. A Deterministic, such as a covariance, can stand for the free
        variables behind it.
    estimators : dict
        By name: ``fit_msl``, ``fit_msm``, ``fit_mss``, ``sample``, or a ``functools.partial`` of
        one or of ``pm.sample`` with a step's class. These compile once in each worker, and
        ``model=`` in a partial fits another model to the same outcomes. Any other function is
        called afresh, with those of ``model``, ``data`` and ``random_seed`` that it takes.
    replications : int
        The number of data sets.
    statistics : dict, optional
        By name, functions of a dict of one replication's results, each giving a number.
    data : callable, optional
        ``data(rng)`` gives new values of the same shapes for data containers, by name. By default
        the covariates stay as they are.
    level : float
        The intervals' probability.
    random_seed : int or numpy.random.Generator, optional
        It fixes the results, on any executor.
    executor : int, concurrent.futures.Executor or dask.distributed.Client, optional
        A number means so many local processes, and 1 this one. The default is one for each core.
    checkpoint : path, optional
        A file for finished replications. The same call resumes from it, or extends it.
    progressbar : bool
        Whether to show progress.
    model : pymc.Model, optional
        The default is the model in context. It is left unchanged.

    Returns
    -------
    MonteCarlo
        Every replication's estimates, with a summary and a plot.

    References
    ----------
    [Stern1999]_, section 1.3. In the manual: :doc:`/experiments`.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(1, 1, size=100)
    >>> with pm.Model() as model:
    ...     outcome = pm.Normal("y", pm.Normal("mean"), 1, observed=y)
    >>> study = ps.monte_carlo({"mean": 1.0}, {"ML": ps.fit_msl}, 20, executor=1, model=model)
    >>> print(study.summary()[["rmse", "n"]].round(1))
                     rmse   n
    estimator label
    ML        mean    0.1  20
    """
    model, statistics = pm.modelcontext(model), dict(statistics or {})
    critical_value(level)
    for argument, given in (("estimators", estimators), ("statistics", statistics)):
        named = isinstance(given, Mapping) and all(
            isinstance(k, str) and callable(x) for k, x in given.items()
        )
        if not named or not estimators:
            raise TypeError(f"{argument} must be a dict of functions by name; got {given!r}.")
    if both := [name for name in statistics if name in estimators]:
        raise ValueError(f"{both} name an estimator and a statistic. Rename one.")
    if isinstance(truth, Fit):
        (fitted := as_result(truth)).require([rv.name for rv in model.free_RVs])
        truth = {rv.name: fitted.values[rv.name].values for rv in model.free_RVs}
    if not isinstance(truth, Mapping):
        raise TypeError(
            f"truth must be a dict of values by variable name, or a Fit; got {truth!r}."
        )
    check_data(model)
    truth = {name: np.asarray(x, float) for name, x in truth.items()}
    known = Truth(model, truth).values(data is None)
    warn_of_fed_outcomes(model)
    parts = {
        "model": model,
        "truth": truth,
        "estimators": dict(estimators),
        "statistics": statistics,
        "data": data,
        "level": level,
    }
    build = partial(_experiment, *parts.values())
    records = replicate(build, parts, replications, random_seed, executor, checkpoint, progressbar)

    tables = np.array(
        [[table_of(x["fits"][name], known.index) for name in estimators] for x in records]
    )
    for k, name in enumerate(estimators):
        own = tables[[name not in x["failures"] for x in records], k, :, 0]
        if len(own) > 1 and np.array_equal(own[1:], own[:-1], equal_nan=True):
            warn(
                f"{name!r} gave the same estimates of {known.index[:3].tolist()} and so on, or "
                "none, in every replication. It must use those labels, and the model or data that "
                "it is passed."
            )
    # What no fit gave is left out, and so is what all gave as a constant.
    constant = ((tables[..., 1] == 0) | np.isnan(tables[..., 0])).all(axis=(0, 1))
    shown = ~constant | constant.all()
    dims = "replication", "estimator", "label"
    fits = xr.Dataset(
        {name: (dims, tables[:, :, shown, k]) for k, name in enumerate(COLUMNS)},
        {
            "replication": range(replications),
            "estimator": list(estimators),
            "label": known.index[shown].tolist(),
        },
    )
    fits["seconds"] = (
        dims[:2],
        [[x["fits"][name]["seconds"] for name in estimators] for x in records],
    )
    fits["failed"] = dims[:2], [[name in x["failures"] for name in estimators] for x in records]
    result = MonteCarlo(
        truth=known[shown],
        fits=fits,
        statistics=pd.DataFrame(
            [x["statistics"] for x in records], range(replications), list(statistics), float
        ),
        failures=failures_in(records, "The summary leaves those out, which may flatter it"),
        _internal=tuple(FlatModel(model).internal),
    )
    readable = result._errors(False)[0]["estimate"].sel(label=result._readable())
    estimates = readable.to_series().unstack(["estimator", "label"])
    if wild := [
        *map(" of ".join, (x[::-1] for x in heavy_tailed(estimates))),
        *heavy_tailed(result.statistics),
    ]:
        warn(
            f"Heavy tails: a few replications make most of the spread of {listed(wild)}. The "
            "mean and the RMSE may not exist; read medians and quantiles instead."
        )
    return result
