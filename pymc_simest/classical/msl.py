"""Maximum simulated likelihood."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_simest.adapter.draws import Simulation
from pymc_simest.adapter.search import Maximum
from pymc_simest.classical.covariances import Covariances, compressed
from pymc_simest.classical.delta import Point
from pymc_simest.classical.diagnosis import diagnose
from pymc_simest.classical.estimator import Estimator, Solution
from pymc_simest.classical.fit import Fit
from pymc_simest.classical.likelihood import Likelihood
from pymc_simest.errors import FitError, Problem

REPLICATES = 24  # sets of draws behind a simulation error, which so is good to about 15%
# Fewer will do once the units' own variances add up to so many degrees of freedom.
_LEAST_REPLICATES, _ENOUGH_DEGREES = 6, 40
_DISTINCT = 0.05  # in log-likelihood, between two maxima


def _best_of_many(estimator: Estimator, likelihood: Likelihood) -> tuple[Maximum, list[float]]:
    """Climb from every start, given or random; return the best end, and the maxima's values."""
    flat, objective = likelihood.flat, likelihood.objective
    ends, values, centres = [], [], []

    def climb(start: np.ndarray) -> None:
        ends.append(end := likelihood.climb(start, estimator.max_iterations, estimator.progressbar))
        values.append(likelihood.scale * float(objective.terms(end.theta, end.theta).sum()))
        centres.append(likelihood.centring.theta)

    for start in estimator.starts:
        climb(start)
    # A move of this size changes each unit's log-likelihood by about 1.
    reach = np.where(
        flat.transformed, 1.0, 1e3 * ends[0].steps * np.sqrt(likelihood.units.weights.size)
    )
    rng = np.random.default_rng(estimator.seed)
    centre = np.where(flat.transformed, flat.start, ends[0].theta)
    for _ in range(estimator.n_starts - len(ends)):
        move = (
            reach
            * np.where(flat.transformed, 1, 10 ** rng.random())
            * rng.standard_normal(len(reach))
        )
        for start in (centre + move / 2**k for k in range(8)):
            if np.isfinite(np.hstack(objective(start, start))).all():
                climb(start)
                break
    if len(ends) == 1:
        return ends[0], []
    best = int(
        np.argmax([x + _DISTINCT * end.converged for end, x in zip(ends, values, strict=True)])
    )
    likelihood.centring.move(centres[best])
    return ends[best], [
        value if end.converged else np.nan for end, value in zip(ends, values, strict=True)
    ]


def maximum(
    estimator: Estimator, likelihood: Likelihood, last: Solution | None = None
) -> tuple[Maximum, Solution]:
    """Maximise and diagnose. The solution lacks its covariances."""
    flat, values = likelihood.flat, []  # type: ignore[var-annotated]
    if last is None:
        end, values = _best_of_many(estimator, likelihood)
    else:
        start = np.where(last.point.pinned | last.point.untrusted, flat.start, last.point.theta)
        end = likelihood.climb(start, estimator.max_iterations, estimator.progressbar)
    diagnosis = diagnose(likelihood.objective.holding(end.pinned | end.idle, end.theta), end)
    problems, evidence = diagnosis.problems, dict(last.evidence) if last else {}
    if not (end.steps.any() or end.pinned.any()) or not (end.n_iterations or end.converged):
        raise FitError(
            " ".join(["The search could not leave its start.", *(p.message for p in problems)])
        )
    root = (
        end.curvature.root / np.sqrt(likelihood.scale) if end.converged and end.curvature else None
    )
    problems += likelihood.centring.problems(end.theta, root)
    if values:
        top = np.fmax.reduce(values)
        evidence["starts at the maximum"] = f"{np.sum(values > top - _DISTINCT)} of {len(values)}"
        if (lower := np.array(values)[values < top - _DISTINCT]).size:
            message = (
                f"Several maxima: some starts ended up to {top - lower.min():.3g} below the best "
                "log-likelihood, which is the one reported. Raise n_starts to look for a better."
            )
            problems.append(Problem("several maxima", (), message))
    problems += [x for x in last.problems if x.kind == "several maxima"] if last else []
    evidence["Newton step left, in standard errors"] = float(
        np.sqrt(2 * end.remaining_gain * likelihood.scale)
    )
    scale = 1e4 * np.where(end.steps > 0, 0.1 * end.steps, 1e-6)
    if end.curvature is not None:
        scale = np.where(end.steps > 0, end.curvature.scale, scale)
        evidence["least eigenvalue of the scaled Hessian"] = float(
            end.curvature.values.min(initial=1)
        )
    point = Point(
        end.theta, end.steps, scale, end.pinned, diagnosis.untrusted, diagnosis.unidentified
    )
    n_iterations = end.n_iterations + (last.n_iterations if last else 0)
    return end, Solution(point, None, problems, n_iterations, evidence)


def likelihood_facts(
    likelihood: Likelihood, theta: np.ndarray, brief: bool, logs: Sequence[np.ndarray] = ()
) -> dict[str, Any]:
    """Return the attributes of a Fit that describe its likelihood and its units."""
    loglik, bias, error = likelihood.value(theta, brief, logs)
    return {
        "loglik": loglik,
        "loglik_bias": bias,
        "loglik_error": error,
        "n_obs": likelihood.units.count,
        "weight_type": likelihood.units.weight_type,
    }


class MSL(Estimator):
    """Maximum simulated likelihood, ready to run."""

    method = "MSL"

    def __init__(self, model: pm.Model | None, **options: Any) -> None:
        super().__init__(model, **options)
        with np.errstate(all="ignore"):
            self.likelihood = Likelihood(self.flat, self.factors, self.simulators, self.weighting)
        if self.cluster is not None:
            self.likelihood.units.clusters(self.cluster)

    def simulations(self) -> Mapping[str, Simulation]:
        return self.likelihood.simulations

    def weighted(self) -> list[Any]:
        return [self.likelihood]

    def _noise(self, end: Maximum, inverse: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return a root of the estimate's covariance over draws, from a Newton step under each set.

        Also return the units' log-likelihoods under those sets.
        """
        if not self.likelihood.simulated:
            return np.zeros((len(inverse), 1)), []
        replicates = self.likelihood.replicates(end)
        first, mean = next(replicates)
        logs, root, squares = [first], np.zeros((len(inverse), 0)), 0.0
        for n, (terms, rows) in zip(range(1, REPLICATES), replicates, strict=False):
            # Draws under which a unit is impossible would send the estimate anywhere.
            gap = np.nan_to_num(rows - mean, nan=1e60, posinf=1e60, neginf=1e60)
            # Welford's update: these moves' squares add up to those around the final mean.
            mean, moves = mean + gap / (n + 1), np.sqrt(n / (n + 1)) * gap @ inverse
            root, squares = compressed(np.vstack([root.T, moves])), squares + moves**2
            logs.append(terms)
            shares = squares / np.sum(squares, axis=0).clip(1e-300)
            if n + 1 >= _LEAST_REPLICATES and n > _ENOUGH_DEGREES * (shares**2).sum(axis=0).max():
                break
        return root / np.sqrt(len(logs) - 1), logs

    def _solve(self, last: Solution | None) -> Solution:
        likelihood, logs = self.likelihood, []  # type: ignore[var-annotated]
        end, solution = maximum(self, likelihood, last)
        if end.converged and end.curvature is not None:
            root = end.curvature.root / np.sqrt(likelihood.scale)
            inverse, scores = root @ root.T, np.zeros((0, len(root)))
            if not (self.brief and self.kind(likelihood.units, False) == "hessian"):
                scores = likelihood.scores(end.theta, end.anchor, end.steps)
            noise = np.full((len(root), 1), np.nan)
            if not self.brief:
                noise, logs = self._noise(end, inverse)
            solution.covariances = Covariances(
                likelihood.units, scores @ inverse, root.shape[1], noise, (root, scores), False
            )
        solution.facts = likelihood_facts(likelihood, end.theta, self.brief, logs)
        return solution


def fit_msl(
    model: pm.Model | None = None,
    *,
    start: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    n_starts: int = 1,
    fixed: Mapping[str, Any] | None = None,
    weights: Any = None,
    weight_type: str | None = None,
    covariance: str | None = None,
    cluster: Any = None,
    draws: int | None = None,
    simulation_tolerance: float | None = 0.05,
    random_seed: Any = None,
    include: Sequence[str] = (),
    include_potentials: bool | None = None,
    max_iterations: int = 2000,
    progressbar: bool = True,
    compile_kwargs: Mapping[str, Any] | None = None,
) -> Fit:
    """Maximise the likelihood of a model's observed variables (Stern 1999, section 3.2).

    Priors and Jacobians play no part: a prior only lends its range and a starting point.
    Without a simulated distribution this is ordinary maximum likelihood.

    Parameters
    ----------
    model : pymc.Model, optional
        The default is the model in context.
    start : dict, or list of dicts, optional
        Starting values by variable name, on the natural scale.
    n_starts : int
        Search from so many points, the added ones random, and keep the best maximum.
    fixed : dict, optional
        Values to hold, by variable name (NaN leaves an element free) or by the summary's label.
    weights : array_like, or dict of them by observed variable, optional
        A weight for each row.
    weight_type : {"frequency", "sampling"}, optional
        By default whole numbers count repeated rows, and others are sampling weights.
    covariance : {"hessian", "opg", "robust", "cluster"}, optional
        The default is the Hessian's; under sampling weights robust; with ``cluster``, that.
    cluster : array_like, or dict of them by observed variable, optional
        A label for each row.
    draws : int, optional
        Replaces the draws of every simulator.
    simulation_tolerance : float or None
        The most that a simulation error may be, as a share of its standard error. Draws that
        were left at their default are raised to meet it; otherwise there is a warning.
    random_seed : optional
        Gives every simulator new draws, and fixes the random starts.
    include : list of str
        Deterministics to report although they are as long as the data.
    include_potentials : bool, optional
        Whether Potentials belong to the likelihood. Unstated, they are left out with a warning.
    max_iterations : int
        The most steps of one search.
    progressbar : bool
        Show progress once a search has run for two seconds.
    compile_kwargs : dict, optional
        For PyTensor. ``{"mode": "NUMBA"}`` pays when the graph itself is slow, as with a scan.

    Returns
    -------
    Fit
        Any trouble is in ``Fit.problems``, and is given as a ``FitWarning`` too.

    Raises
    ------
    FitError
        If the search cannot begin, or cannot leave its start.
    """
    return MSL(**locals()).run()
