"""Every estimator that serves a family must find the same answer."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import pymc as pm

from pymc_simest._compat import Trace
from pymc_simest.classical.fit import Fit
from pymc_simest.classical.msm import fit_msm
from pymc_simest.classical.mss import fit_mss
from pymc_simest.conformance.subject import LIMIT, DoesNotApply, Subject, require
from pymc_simest.distributions.protocol import given_to
from pymc_simest.graph.numpy_mode import numpy_mode
from pymc_simest.graph.simulations import simulations
from pymc_simest.importance.sampler import importance_sample
from pymc_simest.reporting.compare import posterior_table
from pymc_simest.steps.gibbs.augmentation import Augmentation
from pymc_simest.steps.pseudo_marginal import PseudoMarginal
from pymc_simest.steps.routes import sample


def _free(subject: Subject, fit: Fit) -> pd.DataFrame:
    """Return the rows of a converged fit's free variables."""
    reasons = " ".join(x.message for x in fit.problems)
    require(fit.converged, f"{fit.method} did not converge. {reasons}")
    return fit.summary(list(subject.truth))


def _require_near(
    ours: pd.Series, theirs: np.ndarray | pd.Series, error: pd.Series, what: str
) -> None:
    gaps = ((ours - theirs) / error).abs().dropna()
    require(len(gaps), f"{what}: there is no standard error to judge by.")
    require(gaps < LIMIT, f"{what} by {gaps.max():.1f} standard errors, in {gaps.idxmax()}.")


def msl_finds_the_truth(subject: Subject) -> None:
    """Within its standard errors."""
    table = _free(subject, subject.fit)
    truth = np.concatenate([np.ravel(x) for x in subject.truth.values()])
    _require_near(table["estimate"], truth, table["std_error"], "MSL misses the truth")


def _agrees_with_msl(subject: Subject, estimator: Callable[..., Fit]) -> None:
    ours, fit = (
        _free(subject, subject.fit),
        estimator(subject.model, simulation_tolerance=None, progressbar=False),
    )
    theirs = _free(subject, fit)
    # MSL is efficient, so the gap's variance is the difference of the two. That is itself noisy.
    variance = (theirs["std_error"] ** 2 - ours["std_error"] ** 2).clip(
        0.05 * ours["std_error"] ** 2
    )
    _require_near(ours["estimate"], theirs["estimate"], variance**0.5, f"{fit.method} misses MSL")


def msm_agrees(subject: Subject) -> None:
    """With MSL, on the default moments."""
    _agrees_with_msl(subject, fit_msm)


def mss_agrees(subject: Subject) -> None:
    """With MSL."""
    _agrees_with_msl(subject, fit_mss)


def _reference(subject: Subject) -> pd.DataFrame:
    """Return the posterior by importance sampling, against which the chains are judged."""
    found = importance_sample(
        1000,
        rounds=3,
        n_starts=1,
        model=subject.model,
        random_seed=subject.rng("importance"),
        progressbar=False,
    )
    return found.summary(list(subject.truth))


def importance_sampling_agrees(subject: Subject) -> None:
    """With MSL: under weak priors, within a posterior standard deviation or so."""
    table, fit = subject.shared(_reference), _free(subject, subject.fit)
    _require_near(table["mean"], fit["estimate"], table["sd"] / 3, "The posterior misses MSL")


_COARSEST = 0.5  # the Monte Carlo error, in posterior sds, under which a chain can be judged


def _errors(subject: Subject, trace: Trace) -> tuple[pd.Series, pd.Series]:
    """Return a chain's means, and the Monte Carlo errors of their gaps from the reference."""
    ours = posterior_table(trace.posterior, list(subject.truth), 0.95)
    return ours["estimate"], np.hypot(ours["simulation_error"], subject.shared(_reference)["nse"])


def _agrees_with_reference(subject: Subject, trace: Trace, name: str) -> None:
    (means, error), theirs = _errors(subject, trace), subject.shared(_reference)
    require(error < _COARSEST * theirs["sd"], f"{name} mixes too slowly to be judged.")
    _require_near(means, theirs["mean"], error, f"{name} misses importance sampling")


def _options(subject: Subject) -> dict:
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    return {"chains": 1, "model": subject.model, "random_seed": subject.rng("chain"), **quiet}


def gibbs_step(subject: Subject) -> type[Augmentation]:
    """Return the step that the family's latent data name."""
    found = subject.op.latent_data(subject.model.rvs_to_values[subject.rv], given_to(subject.rv))
    if isinstance(found, str):
        raise DoesNotApply(found)
    if (step := Augmentation.serving(found)) is None:
        raise DoesNotApply(f"no step serves {type(found).__name__}")
    return step


def pseudo_marginal_step(subject: Subject) -> PseudoMarginal:
    """Return that step, which serves any simulated likelihood."""
    if not simulations(*subject.model.logp(subject.rv, sum=False)):
        raise DoesNotApply("its likelihood is exact")
    return PseudoMarginal(sweeps=2, model=subject.model, compile_kwargs={"mode": numpy_mode()})


def nuts_agrees(subject: Subject) -> None:
    """With importance sampling, within their Monte Carlo errors."""
    trace = sample(
        200, tune=100, route="nuts", compile_kwargs={"mode": numpy_mode()}, **_options(subject)
    )
    _agrees_with_reference(subject, trace, "NUTS")


def gibbs_agrees(subject: Subject) -> None:
    """With importance sampling, within their Monte Carlo errors."""
    step = gibbs_step(subject)(model=subject.model, compile_kwargs={"mode": numpy_mode()})
    trace = pm.sample(400, tune=100, step=step, **_options(subject))
    if (_errors(subject, trace)[1] > _COARSEST * subject.shared(_reference)["sd"]).any():
        step.sweeps *= 10  # as where an outcome is a term, and no excluded one identifies it
        trace = pm.sample(400, tune=100, step=step, **_options(subject))
    _agrees_with_reference(subject, trace, "Gibbs")


def pseudo_marginal_agrees(subject: Subject) -> None:
    """With importance sampling, within their Monte Carlo errors."""
    trace = pm.sample(400, tune=100, step=pseudo_marginal_step(subject), **_options(subject))
    _agrees_with_reference(subject, trace, "PseudoMarginal")
