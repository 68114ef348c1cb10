"""The bootstrap, and Monte Carlo tests."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.compile import SharedVariable

from pymc_simest.adapter.labels import observed_data
from pymc_simest.annotations import ByRow, FilePath, Seed, Workers
from pymc_simest.classical.fit import Fit
from pymc_simest.classical.results.summaries import critical_value, readings_in
from pymc_simest.errors import listed, warn
from pymc_simest.experiments.fitters import Fitter, Truth, table_of
from pymc_simest.experiments.replications import (
    Record,
    failures_in,
    heavy_tailed,
    replicate,
    warn_of_fed_outcomes,
)
from pymc_simest.frames.ordering import in_model_order

KINDS = ("parametric", "unit", "cluster")
_TIE = 1e-6  # of the largest value: closer ones are equal but for the searches' tolerance


@dataclass(frozen=True)
class _Plan:
    """How a fit was made, and its estimates."""

    model: pm.Model
    estimator: type
    options: dict[str, Any]
    values: dict[str, np.ndarray]

    @classmethod
    def of(cls, argument: str, fit: Fit) -> "_Plan":
        if not isinstance(fit, Fit):
            raise TypeError(f"{argument} must be a Fit; got {type(fit).__name__}.")
        if not fit.converged:
            raise ValueError(f"{argument} did not converge, so there is nothing to repeat.")
        recipe, quantities = fit._live.recipe, fit._live.quantities
        if not all(
            np.array_equal(x.get_value(borrow=True), then, equal_nan=True)
            for x, then in recipe.data.items()
        ):
            raise ValueError(
                f"pm.set_data has changed the data since {argument} was made. Set them back, or "
                "fit again."
            )
        flat, options = quantities.flat, dict(recipe.options, progressbar=False)
        if isinstance(options["random_seed"], np.random.Generator):
            raise ValueError(
                f"{argument} was seeded by a Generator, which has moved on. Seed it with a number."
            )
        values = flat.evaluator(flat.model.free_RVs, quick=True)(quantities.point.theta)
        return cls(
            flat.model,
            recipe.estimator,
            options,
            dict(zip((v.name for v in flat.model.free_RVs), values, strict=True)),
        )

    def fitter(
        self, ready: dict[pm.Model, dict[str, SharedVariable]], brief: bool, **changes: Any
    ) -> Fitter:
        fitter = Fitter(partial(self.estimator, **self.options | changes), self.model, ready, brief)
        fitter.label_like(self.values)
        return fitter

    def require_simulable(self, weight_type: str | None) -> None:
        if weight_type == "frequency":
            raise ValueError(
                "Under frequency weights, a simulated row would stand for many. Repeat the rows, "
                "or bootstrap by unit."
            )
        if self.options["include_potentials"] and self.model.potentials:
            raise ValueError("The likelihood has Potentials, which cannot be simulated.")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Bootstrap:
    """The results of :func:`bootstrap`.

    Attributes
    ----------
    kind : str
        ``"unit"``, ``"cluster"`` or ``"parametric"``.
    estimate : pandas.Series
        The estimates of the fit itself.
    estimates : pandas.DataFrame
        A row for each replication; NaN where its fit failed.
    failures : pandas.DataFrame
        The replications that failed, and why.

    References
    ----------
    In the manual: :doc:`/experiments`.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(1, 1, size=100)
    >>> with pm.Model() as model:
    ...     outcome = pm.Normal("y", pm.Normal("mean"), 1, observed=y)
    >>> replicated = ps.bootstrap(ps.fit_msl(model), 30, executor=1)
    >>> replicated.kind, replicated.estimates.shape
    ('unit', (30, 1))
    """

    kind: str
    estimate: pd.Series
    estimates: pd.DataFrame
    failures: pd.DataFrame
    _printed: "Bootstrap | None" = None
    """The same for the rows of the printed fit."""

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return standard errors and their Monte Carlo errors, bias, and percentile intervals.

        Parameters
        ----------
        level : float
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter.
        """
        critical_value(level)
        x, n = self.estimates, self.estimates.count()
        lower, upper = (x.quantile(q) for q in ((1 - level) / 2, (1 + level) / 2))
        columns = {
            "estimate": self.estimate,
            "std_error": x.std(),
            "std_error_error": (((x - x.mean()) ** 2).std() / (2 * x.std() * n**0.5)).where(
                x.std() > 0, x.std()
            ),
            "bias": x.mean() - self.estimate,
            "lower": lower,
            "upper": upper,
            "n": n,
        }
        return pd.DataFrame(columns)

    def __repr__(self) -> str:
        counts = f"{len(self.estimates)} replications, {len(self.failures)} failed"
        title = f"Bootstrap, {self.kind}: {counts}"
        table = (self._printed or self).summary()
        return f"{title}\n{table.to_string(float_format='%.4g', max_rows=100)}"


def _parametric(plan: _Plan) -> Callable[[np.random.Generator], Fitter]:
    truth, fitter = Truth(plan.model, plan.values), plan.fitter({}, True)

    def prepare(rng: np.random.Generator) -> Fitter:
        fitter.load(truth.draw(rng))
        return fitter

    return prepare


def _resampled(
    plan: _Plan, weights: Any, weight_type: str | None, codes: Any
) -> Callable[..., Fitter]:
    """Resample by changing the weights, which keeps every shape and graph as it is."""
    given = plan.options["weights"]
    fitter = plan.fitter(
        {},
        True,
        weights=weights if given is None else given,
        weight_type=weight_type or "frequency",
    )
    holders = fitter.classical.weighted()  # type: ignore[union-attr]
    units = holders[0].units
    own, strata = units.weights.copy(), list(units.parts.values())

    def prepare(rng: np.random.Generator) -> Fitter:
        new = own.copy()
        if codes is not None:
            present = np.unique(codes[own > 0])
            new *= np.bincount(rng.choice(present, len(present)), minlength=codes.max() + 1)[codes]
        for part in strata if codes is None else ():
            # A row of frequency w is w observations, each of which may be drawn.
            copies = own[part] if weight_type == "frequency" else 1.0 * (own[part] > 0)
            counts = rng.multinomial(round(copies.sum()), copies / copies.sum())
            new[part] = counts if weight_type == "frequency" else counts * own[part]
        for holder in holders:
            holder.units.weights = new
            holder.reweigh()
        return fitter

    return prepare


def _bootstrap(
    prepare: Callable[..., Callable[[np.random.Generator], Fitter]], *arguments: Any
) -> Callable[[np.random.Generator], Record]:
    prepared = prepare(*arguments)

    def run(rng: np.random.Generator) -> Record:
        _, record, reason = prepared(rng)(int(rng.integers(2**62)), 0.95)
        return record | {"failures": {"the fit": reason} if reason else {}}

    return run


def bootstrap(
    fit: Fit,
    replications: int = 499,
    *,
    kind: str | None = None,
    cluster: ByRow | None = None,
    random_seed: Seed = 0,
    executor: Workers = None,
    checkpoint: FilePath | None = None,
    progressbar: bool = True,
) -> Bootstrap:
    """Repeat a fit, with its options, on simulated or resampled data and new simulation draws.

    Parameters
    ----------
    fit : Fit
        The fit to repeat. It must still have its model, so it cannot be a loaded one.
    replications : int
        The number of data sets.
    kind : {"unit", "cluster", "parametric"}, optional
        Draw units or clusters with replacement, or simulate outcomes at the estimates. The default
        is by cluster if the fit or this call has ``cluster``, and otherwise by unit.
    cluster : array_like or str, optional
        As for :func:`fit_msl`.
    random_seed, executor, checkpoint, progressbar
        As for :func:`monte_carlo`.

    Returns
    -------
    Bootstrap
        The estimates of every replication, with a summary.

    References
    ----------
    In the manual: :doc:`/experiments`.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(1, 1, size=100)
    >>> with pm.Model() as model:
    ...     outcome = pm.Normal("y", pm.Normal("mean"), 1, observed=y)
    >>> replicated = ps.bootstrap(ps.fit_msl(model), 30, executor=1)
    >>> print(replicated.summary()["std_error"].round(1).to_dict())
    {'mean': 0.1}
    """
    plan = _Plan.of("fit", fit)
    own = fit._live.recipe.options["cluster"]
    kind = kind or ("unit" if cluster is None and own is None else "cluster")
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {list(KINDS)}; got {kind!r}.")
    if (cluster is None and own is None) if kind == "cluster" else cluster is not None:
        raise ValueError("kind='cluster' and cluster= go together. Give both, or neither.")
    units, arguments = fit._live.require_convergence().units, [plan]
    if kind == "parametric":
        plan.require_simulable(fit.weight_type)
        warn_of_fed_outcomes(plan.model)
    else:
        shapes = {
            k: x
            for k, x in units.shapes.items()
            if k not in (p.name for p in plan.model.potentials)
        }
        if units.too_few or "simulated samples" in shapes or len(shapes) < len(units.shapes):
            raise ValueError(
                "The fit has too few independent units to resample, or Potentials. Use "
                "kind='parametric'."
            )
        labels = in_model_order(plan.model, "cluster", own if cluster is None else cluster)
        codes, *other = units.clusters(labels) if kind == "cluster" else [None]
        if other:
            raise ValueError(
                "The bootstrap draws clusters in one way, but cluster has two. Pass one of them "
                "in cluster=, or use kind='parametric'."
            )
        arguments += [{k: np.ones(x) for k, x in shapes.items()}, fit.weight_type, codes]  # type: ignore[list-item]
    build = partial(_bootstrap, _parametric if kind == "parametric" else _resampled, *arguments)
    parts = {"fit": plan, "kind": (kind, arguments[1:])}
    records = replicate(build, parts, replications, random_seed, executor, checkpoint, progressbar)
    estimate = fit.summary()["estimate"]
    rows = [table_of({} if x["failures"] else x, estimate.index)[:, 0] for x in records]
    estimates = pd.DataFrame(rows, columns=estimate.index).rename_axis("replication")
    failures = failures_in(records, "The summary leaves those out, so its errors may be too small")
    result = Bootstrap(kind=kind, estimate=estimate, estimates=estimates, failures=failures)
    shown = fit.table()["estimate"]
    values = fit._live.quantities.dataset(estimates.to_numpy(), ("replication",))
    readings = {x.label: x.of(values[x.source].values) for x in readings_in(fit.params)}
    printed = replace(result, estimate=shown, estimates=estimates.assign(**readings)[shown.index])
    if wild := listed(heavy_tailed(printed.estimates)):
        message = f"Heavy tails: a few replications make the errors of {wild}. Read the intervals."
        warn(message)
    return replace(result, _printed=printed)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MonteCarloTest:
    """The result of :func:`monte_carlo_test`.

    Attributes
    ----------
    statistic : float
        Its value on the observed data.
    simulated : numpy.ndarray
        Its values under the hypothesis; NaN where a fit failed.
    failures : pandas.DataFrame
        The replications that failed, and why.

    References
    ----------
    In the manual: :doc:`/experiments`.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(1, 1, size=100)
    >>> with pm.Model() as model:
    ...     outcome = pm.Normal("y", pm.Normal("mean"), pm.HalfNormal("sd"), observed=y)
    >>> null, alternative = ps.fit_msl(model, fixed={"mean": 0}), ps.fit_msl(model)
    >>> test = ps.monte_carlo_test(null, alternative, 19, executor=1)
    >>> print(test.simulated.shape, test.statistic > test.simulated.max())
    (19,) True
    """

    statistic: float
    simulated: np.ndarray
    failures: pd.DataFrame

    @property
    def p_value(self) -> float:
        """The share of all the values, the observed included, that are at least as large as it.

        A replication that failed counts as large.
        """
        sizes = np.abs(self.simulated)
        smaller = self.simulated < self.statistic - _TIE * sizes[np.isfinite(sizes)].max(initial=0)
        return float((1 + np.sum(~smaller)) / (1 + len(self.simulated)))

    def __repr__(self) -> str:
        return (
            f"Monte Carlo test: statistic {self.statistic:.3f}, p = {self.p_value:.4f} from "
            f"{len(self.simulated)} replications, {np.isnan(self.simulated).sum()} failed."
        )


def _likelihood_ratio(null: Fit, alternative: Fit) -> float:
    gain = 2 * (alternative.loglik - null.loglik)
    return gain if gain > _TIE else 0.0


def _test(
    plans: list[_Plan], statistic: Callable[..., float]
) -> Callable[[np.random.Generator], Record]:
    truth, ready = Truth(plans[0].model, plans[0].values), {}  # type: ignore[var-annotated]
    fitters = [plan.fitter(ready, statistic is _likelihood_ratio) for plan in plans]

    def run(rng: np.random.Generator) -> Record:
        outcomes, fits = truth.draw(rng), []
        for name, fitter in zip(("null", "alternative"), fitters, strict=False):
            fitter.load(outcomes)
            # On the observed fits' own draws, the statistic is the same function of all data sets.
            result, _, reason = fitter(0, 0.95)
            if reason:
                return {"failures": {name: reason}}
            fits.append(result)
        value = float(statistic(*fits))
        return {
            "statistic": value,
            "failures": {"statistic": "It is NaN."} if np.isnan(value) else {},
        }

    return run


def monte_carlo_test(
    null: Fit,
    alternative: Fit | None = None,
    replications: int = 199,
    *,
    statistic: Callable[..., float] | None = None,
    random_seed: Seed = 0,
    executor: Workers = None,
    checkpoint: FilePath | None = None,
    progressbar: bool = True,
) -> MonteCarloTest:
    r"""Rank a statistic among its values on data simulated at the ``null`` fit.

    The p-value is exact, at any number of replications, if the statistic's distribution does not
    depend on what the null fit estimated; otherwise it is the parametric bootstrap's. It needs no
    chi-square limit, and so serves a variance at zero.

    .. math::

        p = \frac{1 + \#\{b : T_b \ge T\}}{1 + B}

    Parameters
    ----------
    null, alternative : Fit
        Fits to the same outcomes, under the hypothesis and without it.
    replications : int
        A 5% test has exactly that size with 19, 39, ... of them.
    statistic : callable, optional
        A function of the fits given, large against the hypothesis. The default is twice the gain
        in log-likelihood.
    random_seed, executor, checkpoint, progressbar
        As for :func:`monte_carlo`.

    Returns
    -------
    MonteCarloTest
        The observed statistic T, the B simulated ones, and the p-value.

    References
    ----------
    [Stern1999]_, section 1.3. In the manual: :doc:`/experiments`.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(1, 1, size=100)
    >>> with pm.Model() as model:
    ...     outcome = pm.Normal("y", pm.Normal("mean"), pm.HalfNormal("sd"), observed=y)
    >>> null, alternative = ps.fit_msl(model, fixed={"mean": 0}), ps.fit_msl(model)
    >>> test = ps.monte_carlo_test(null, alternative, 19, executor=1)
    >>> print(test.p_value)
    0.05
    """
    fits = {"null": null} | ({} if alternative is None else {"alternative": alternative})
    plans = [_Plan.of(*item) for item in fits.items()]
    plans[0].require_simulable(null.weight_type)
    if statistic is None and (alternative is None or np.isnan(null.loglik + alternative.loglik)):
        raise ValueError(
            "The likelihood ratio needs two fits with likelihoods. Give them, or statistic=."
        )
    if statistic is None and alternative.n_params < null.n_params:  # type: ignore[union-attr]
        raise ValueError(
            "null has more parameters than alternative. Swap them, or give statistic=."
        )
    if (
        alternative
        and (null.weight_type, null.n_obs) != (alternative.weight_type, alternative.n_obs)
        and (null.weight_type or alternative.weight_type)
    ):
        raise ValueError("null and alternative must be fitted with the same weights.")
    warn_of_fed_outcomes(plans[0].model)
    outcomes = [observed_data(plan.model) for plan in plans]
    if any(
        k not in outcomes[0] or not np.array_equal(x, outcomes[0][k])
        for k, x in outcomes[-1].items()
    ):
        raise ValueError(
            "null and alternative must be fits to the same outcomes, under the same names."
        )
    statistic = statistic or _likelihood_ratio
    if np.isnan(observed := float(statistic(*fits.values()))):
        raise ValueError("statistic is NaN for the fits themselves.")
    parts = {"fits": plans, "statistic": statistic}
    records = replicate(
        partial(_test, plans, statistic),
        parts,
        replications,
        random_seed,
        executor,
        checkpoint,
        progressbar,
    )
    return MonteCarloTest(
        statistic=observed,
        simulated=np.array([x.get("statistic", np.nan) for x in records]),
        failures=failures_in(records, "They count as large, which raises the p-value"),
    )
