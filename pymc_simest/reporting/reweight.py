"""How far a posterior on fixed draws lies from the one under the exact likelihood."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from pymc_simest._compat import Trace, group_of, has_statistic, pareto_smoothed
from pymc_simest.adapter.evaluation import AtPoints
from pymc_simest.adapter.factors import simulated_variables
from pymc_simest.adapter.flat import check_data, element_labels
from pymc_simest.adapter.results import as_result
from pymc_simest.adapter.wrapped import wrapped_terms
from pymc_simest.errors import warn
from pymc_simest.graph.simulations import simulations, with_plans
from pymc_simest.simulators.settings import Simulator
from pymc_simest.simulators.toolbox import require_count

_FEWEST_SMOOTHED = 30  # samples; fewer have no tail to fit
_MOST_SHIFT = 0.1  # posterior standard deviations


@dataclass(frozen=True, repr=False)
class PosteriorShift:
    """A posterior under a far more accurate likelihood.

    Attributes
    ----------
    mean, sd, shift : xarray.Dataset
        The reweighted means and sds, and how far the means moved.
    k_hat : float
        The Pareto index of the weights. Over 0.7 they are unreliable; NaN if all are equal, or
        if there are under 30.
    effective_samples, n_samples : float, int
        What the weighted samples are worth, and their number.

    References
    ----------
    In the manual: :doc:`/simulation-error`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> price = rng.normal(size=(100, 3))
    >>> y = np.argmax(rng.normal(size=(100, 3)) - price, axis=1)
    >>> with pm.Model() as model:
    ...     choice = ps.MultinomialProbit("y", pm.Normal("slope") * price, np.eye(3), observed=y)
    ...     trace = ps.sample(50, tune=50, chains=1, random_seed=0, progressbar=False)
    >>> shift = ps.simulation_error(trace, model)
    >>> list(shift.summary().columns)
    ['mean', 'sd', 'shift', 'relative_shift']
    """

    mean: xr.Dataset
    sd: xr.Dataset
    shift: xr.Dataset
    k_hat: float
    effective_samples: float
    n_samples: int

    def summary(self) -> pd.DataFrame:
        """Return the reweighted posterior as a table.

        Returns
        -------
        pandas.DataFrame
            For each element, ``mean``, ``sd`` and ``shift``, and ``relative_shift``, which is the
            shift as a share of the sd.
        """
        labels = [
            x
            for name, v in self.mean.items()
            for x in element_labels(str(name), [v[d].values for d in v.dims])
        ]
        columns = {
            k: np.hstack([v.values.ravel() for v in getattr(self, k).values()])
            for k in ("mean", "sd", "shift")
        }
        table = pd.DataFrame(columns, labels)
        return table.assign(
            relative_shift=table["shift"]
            / table["sd"].where(table["sd"] > 1e-12 * table["mean"].abs())
        )

    def __repr__(self) -> str:
        worth = f"{self.effective_samples:.0f} effective of {self.n_samples} samples"
        return f"Reweighted posterior: k-hat {self.k_hat:.2f}, {worth}\n{self.summary()!r}"


def _log_ratio(rv: TensorVariable, model: pm.Model, factor: int) -> TensorVariable:
    """Return a variable's accurate log-likelihood less its own, in the model's free variables."""
    op, value = rv.owner.op, model.rvs_to_values[rv]

    def logp(simulator: Simulator) -> TensorVariable:
        return op.with_simulator(simulator).logp(value, rv.owner)

    if (refined := op.refined(factor)) is not None:
        return (logp(refined) - logp(op.simulator)).sum()
    default = replace(op.default_simulator, random_seed=op.simulator.reseeded(1).random_seed)
    own, usual = logp(op.simulator), logp(default)
    most = max((node.op.plan.count for node in simulations(own, usual)), default=1)
    return (logp(replace(default, draws=min(factor * most, 2**22))) - own).sum()


def simulation_error(
    idata: Trace,
    model: pm.Model | None = None,
    *,
    var_names: str | list[str] | None = None,
    factor: int = 16,
    max_samples: int = 500,
) -> PosteriorShift:
    r"""Reweight a posterior to a far more accurate likelihood, with Pareto-smoothed weights.

    A ``FitWarning`` says if a mean moves by over a tenth of its sd, or the weights are unreliable.
    Variables that a Gibbs or pseudo-marginal step sampled exactly need no weights.

    .. math::

        w_s \propto \hat p_{\text{accurate}}(y \mid \theta_s) \,/\, \hat p(y \mid \theta_s)

    Parameters
    ----------
    idata : what ``pm.sample`` returns
        The posterior to check.
    model : pymc.Model, optional
        The model that was sampled, with the same data. The default is the model in context.
    var_names : str or list of str, optional
        The default is every variable in the posterior.
    factor : int
        The accurate likelihood uses the default simulator, with so many times its draws or the
        model's, whichever is more.
    max_samples : int
        The most samples to weigh, spread evenly over the posterior.

    Returns
    -------
    PosteriorShift
        The reweighted means and standard deviations, and how far the means moved.

    References
    ----------
    In the manual: :doc:`/simulation-error`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> price = rng.normal(size=(100, 3))
    >>> y = np.argmax(rng.normal(size=(100, 3)) - price, axis=1)
    >>> with pm.Model() as model:
    ...     choice = ps.MultinomialProbit("y", pm.Normal("slope") * price, np.eye(3), observed=y)
    ...     trace = ps.sample(50, tune=50, chains=1, random_seed=0, progressbar=False)
    >>> shift = ps.simulation_error(trace, model)
    >>> print(abs(shift.summary()["relative_shift"]).max() < 0.01)
    True
    """
    model = pm.modelcontext(model)
    require_count("factor", factor, 1)
    require_count("max_samples", max_samples, 50)
    posterior = group_of(idata, "posterior")
    if posterior is None or "classical_method" in posterior.attrs:
        raise TypeError(
            "idata must be what pm.sample returns. A classical fit has simulation_errors."
        )
    observed, wrapped = simulated_variables(model), wrapped_terms(model)
    if not (observed or wrapped):
        raise ValueError("The model has no observed variable with a simulated likelihood.")
    check_data(model)
    var_names = [var_names] if isinstance(var_names, str) else var_names
    read = as_result(idata, model)
    ratios = [
        _log_ratio(rv, model, factor)
        for rv in observed
        if not has_statistic(idata, f"{rv.name}_exact")
    ]
    for term in wrapped.values():
        ratios.append((with_plans(term, lambda op, _: op.accurate_plan(factor)) - term).sum())
    draws = xr.Dataset({x: read.values[x] for x in var_names or posterior.data_vars}).stack(
        sample=("chain", "draw")
    )
    points = AtPoints(read, [sum(ratios, pt.zeros(()))], model, max_samples, every=True)
    picks, log_weights = points.picks, np.array([float(x[0]) for x in points])
    if not np.isfinite(log_weights).all():
        raise ValueError(
            "The model's likelihood is not finite at some draws. Is idata from this model and "
            "these data?"
        )
    k_hat = np.nan
    if np.ptp(log_weights) > 1e-9 and len(picks) >= _FEWEST_SMOOTHED:
        log_weights, k_hat = pareto_smoothed(log_weights)
    weight = np.exp(log_weights - log_weights.max())
    weight, some = xr.DataArray(weight / weight.sum(), dims="sample"), draws.isel(sample=picks)
    # The change is measured on the weighed samples, and added to the mean of them all.
    centre = (some * weight).sum("sample")
    shift = centre - some.mean("sample")
    stretch = (((some - centre) ** 2 * weight).sum("sample") / some.var("sample")).fillna(1) ** 0.5
    effective = float(1 / (weight**2).sum())
    result = PosteriorShift(
        draws.mean("sample") + shift,
        draws.std("sample") * stretch,
        shift,
        k_hat,
        effective,
        len(picks),
    )
    moved = result.summary()["relative_shift"].abs().fillna(0)
    # Weights that are all but equal do no harm, whatever the shape of their tail.
    if effective < 0.1 * len(picks) or (k_hat > 0.7 and effective < 0.9 * len(picks)):
        fault = (
            f"The weights are unreliable (k-hat {k_hat:.2f}, {effective:.0f} effective "
            "samples), so "
            "the posterior is far from the exact one, and further than the shift shows."
        )
    elif moved.max() > _MOST_SHIFT:
        fault = f"Simulation moves the mean of {moved.idxmax()} by {moved.max():.2f} of its sd."
    else:
        return result
    warn(f"{fault} Sample again with more draws, or by an exact step.")
    return result
