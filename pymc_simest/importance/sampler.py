"""The rounds of importance sampling."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_simest.adapter.evaluation import typical_weights, weighted_variables
from pymc_simest.adapter.factors import simulated_variables, under_simulator
from pymc_simest.adapter.flat import FlatModel, check_data, check_start, initial_point
from pymc_simest.adapter.labels import all_labels, as_dataset, names_in, observed_data
from pymc_simest.adapter.results import as_result
from pymc_simest.adapter.wrapped import wrapped_noise
from pymc_simest.annotations import Seed
from pymc_simest.blas import one_blas_thread
from pymc_simest.errors import FitError, Problem, listed, warn
from pymc_simest.frames.design import design_stamp
from pymc_simest.graph.numpy_mode import compile_to_numpy
from pymc_simest.importance.mixture import Mixture
from pymc_simest.importance.modes import at_modes
from pymc_simest.importance.result import ImportanceSample
from pymc_simest.importance.sums import Sums
from pymc_simest.importance.target import Target
from pymc_simest.progress import count_progress
from pymc_simest.simulators.toolbox import require_count

_BATCH = 4000
_MOST_PARAMETERS, _MOST_COMPONENTS = 200, 4
_GOOD_SHARE = 0.4  # of the draws: with more effective ones, no component is added
_LEAST_EFFECTIVE, _HEAVIEST_TAIL = 100, 0.6  # weights have no variance beyond a k of 0.5


class _Run:
    """Draws, weighs, and keeps the record of accuracy."""

    def __init__(
        self, target: Target, rng: np.random.Generator, report: Callable[..., None]
    ) -> None:
        self.target, self.rng, self.report = target, rng, report
        self.n_draws = self.n_undefined = 0
        self.history: list[dict[str, Any]] = []
        self.moments: list[Any] = []

    def batch(self, mixture: Mixture, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        thetas = mixture.draw(size, self.rng)
        logp, values = self.target(thetas)
        undefined = np.isnan(logp) | (logp == np.inf)
        self.n_draws, self.n_undefined = self.n_draws + size, self.n_undefined + undefined.sum()
        self.report(self.n_draws)
        return thetas, np.where(undefined, -np.inf, logp - mixture.log_density(thetas)), values

    def first_batch(self, mixture: Mixture, size: int) -> tuple[Mixture, Any, Any, Any]:
        """Draw a batch that is not all rejected, from a wider or narrower mixture if need be."""
        for factor in (1, 3, 10, 0.1, 100):
            thetas, log_weights, values = self.batch(tried := mixture.widened(factor), size)
            if (log_weights > -np.inf).sum() >= 3:
                return tried, thetas, log_weights, values
        raise FitError(
            "All draws were rejected: they lie outside the region, or have no density. Check the "
            "region, or state its bounds in the priors."
        )

    def record(self, round_: int, mixture: Mixture, sums: Sums) -> None:
        mean, sd, nse = sums.moments()
        self.moments.append((mean, nse))
        log_integral, error = sums.log_mean_weight()
        self.history.append(
            {
                "round": round_,
                "components": len(mixture.shares),
                "draws": sums.n_draws,
                "accepted": sums.n_accepted,
                "effective_draws": sums.effective,
                "worst_nse_over_sd": np.nanmax(nse / np.where(sd > 0, sd, np.inf), initial=0),
                "log_integral": log_integral,
                "log_integral_nse": error,
            }
        )

    def refit(self, round_: int, mixture: Mixture, size: int, components: int | None) -> Mixture:
        """Run a round that only serves to improve the mixture."""
        mixture, thetas, log_weights, values = self.first_batch(mixture, size)
        (sums := Sums(log_weights, values, ())).add(log_weights, values)
        self.record(round_, mixture, sums)
        thetas, log_weights = (x[log_weights > -np.inf] for x in (thetas, log_weights))
        wanted = components or len(mixture.shares)
        if not components and wanted < _MOST_COMPONENTS and round_ > 1:
            wanted += sums.effective < _GOOD_SHARE * size
        logp = log_weights + mixture.log_density(thetas)
        mixture = mixture.fitted(thetas, log_weights)
        while len(mixture.shares) < wanted:
            grown = mixture.grown(thetas, logp - mixture.log_density(thetas))
            mixture = grown.fitted(thetas, log_weights)
        return mixture

    def last(
        self, round_: int, mixture: Mixture, draws: int, pairs: Any, keep: bool
    ) -> tuple[Sums, Any]:
        """Run the round that gives the results; return its sums, and perhaps its draws."""
        self.n_undefined = 0
        mixture, _, log_weights, values = self.first_batch(mixture, min(draws, _BATCH))
        sums, kept = Sums(log_weights, values, pairs), []
        while True:
            tenths = 10 * sums.n_draws // draws
            sums.add(log_weights, values)
            if keep:
                kept.append([x[log_weights > -np.inf] for x in (log_weights, values)])
            if 10 * sums.n_draws // draws > tenths:
                self.record(round_, mixture, sums)
            if sums.n_draws == draws:
                break
            _, log_weights, values = self.batch(mixture, min(draws - sums.n_draws, _BATCH))
        if not keep:
            return sums, None
        log_weights, values = map(np.concatenate, zip(*kept, strict=True))
        weights = np.exp(log_weights - sums.top) / sums.first[0]
        return sums, (weights[weights > 1e-200], values[weights > 1e-200])


def _problems(sums: Sums, k_hat: float, labels: list[str], n_undefined: int) -> list[Problem]:
    faults = []
    # Weights that are all but equal do no harm, whatever the shape of their tail.
    heavy = k_hat > _HEAVIEST_TAIL and sums.effective < 0.9 * sums.n_accepted
    if heavy or sums.effective < _LEAST_EFFECTIVE:
        faults.append(
            f"The importance weights are unsafe: k-hat is {k_hat:.2f}, and {sums.n_draws} draws "
            f"are worth {sums.effective:.0f}. Neither the results nor their errors can be trusted. "
            "Raise rounds, components or draws, lower df, or use ps.sample."
        )
    if n_undefined > 0.01 * sums.n_draws:
        faults.append(
            f"The log-posterior was NaN or infinite at {n_undefined} of {sums.n_draws} draws, "
            "which count as rejected. Bound the priors, or pass region=."
        )
    problems = [Problem("degenerate weights", (), message) for message in faults]
    if not faults and (wild := tuple(np.array(labels)[sums.wild()].tolist())):
        message = (
            f"A few draws make up most of the variance of {listed(wild)}, or these are not "
            "finite. Their moments may not exist; read the intervals and densities instead."
        )
        problems.append(Problem("degenerate weights", wild, message))
    return problems


def _simulation_noise(flat: FlatModel, theta: np.ndarray) -> tuple[float, list[Problem]]:
    """Return the sd of the simulated log-likelihood at ``theta``, and any degenerate weights."""
    model = flat.model
    values = flat.evaluator(model.free_RVs, quick=True)(theta)
    point = as_result(dict(zip((x.name for x in model.free_RVs), values, strict=True)))
    variance, complaints = wrapped_noise(point, model, 1)
    problems = [Problem("degenerate weights", (name,), message) for name, message in complaints]
    for rv in simulated_variables(model):
        if rv in weighted_variables(model):
            weights = typical_weights(point, rv, model, 1)
            variance += np.sum(weights.error**2)
            if message := weights.complaint(names_in(model, rv)):
                problems.append(Problem("degenerate weights", (rv.name,), message))
        else:
            others = [
                under_simulator(model, rv, rv.owner.op.simulator.reseeded(k)) for k in range(4)
            ]
            logs = compile_to_numpy([flat.theta], flat.in_theta(others), rewrite=False)(theta)
            variance += np.var(logs, axis=0, ddof=1).sum()
    return float(np.sqrt(variance)), problems


def _positions(pairs: Any, labels: list[str]) -> list[tuple[int, int]]:
    if bad := [x for x in pairs if isinstance(x, str) or len(x) != 2 or not set(x) <= set(labels)]:
        raise ValueError(
            f"pairs has {bad}. Give pairs of the summary's labels, such as {labels[0]!r}."
        )
    return [(labels.index(a), labels.index(b)) for a, b in pairs]


def importance_sample(
    draws: int = 20_000,
    *,
    df: float = 5.0,
    rounds: int = 4,
    components: int | None = None,
    region: Any = None,
    functions: Mapping[str, Any] | None = None,
    pairs: Sequence[tuple[str, str]] = (),
    keep_draws: bool = True,
    start: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    n_starts: int = 6,
    include: Sequence[str] = (),
    random_seed: Seed = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
) -> ImportanceSample:
    r"""Compute a posterior's moments and densities by importance sampling.

    .. math::

        E[g(\theta) \mid y] \approx \frac{\sum_s w_s \, g(\theta_s)}{\sum_s w_s}, \qquad
        w_s = \frac{p(y \mid \theta_s) \, p(\theta_s)}{q(\theta_s)}, \quad \theta_s \sim q

    The importance function q starts as a Student-t at each mode, on PyMC's unconstrained scale, and
    is fitted again after each round.

    Parameters
    ----------
    draws : int
        The draws of the last round, which alone gives the results. The others have 4,000, or 200
        for each parameter if that is more, but never more than ``draws``.
    df : float
        The Student-t's degrees of freedom. Fewer are safer, and less efficient.
    rounds : int
        With 1, the importance function stays at the mode.
    components : int, optional
        The Student-t's in the mixture. By default each mode has one, and from the second round
        on one is added, up to 4, while under 40% of the draws are effective.
    region : boolean expression of the model's variables, or function of a Dataset of draws
        Restricts the prior; draws outside are rejected.
    functions : dict, optional
        More quantities by name, each an expression or a function like ``region``.
    pairs : list of pairs of labels
        The two-dimensional densities to sum. With kept draws, any pair can be had afterwards.
    keep_draws : bool
        Without them memory does not grow with ``draws``, but there is no ``to_idata``.
    start : dict, or list of dicts, optional
        Where the searches for modes start, on the natural scale.
    n_starts : int
        Search from so many points, the added ones drawn from the prior.
    include : list of str
        Deterministics to report although they are as long as the data.
    random_seed, progressbar, model
        As for ``pm.sample``.

    Returns
    -------
    ImportanceSample
        The moments and the marginal likelihood, each with its numerical error.

    References
    ----------
    [VanDijk1987]_. In the manual: :doc:`/samplers`.

    Examples
    --------
    The posterior is Beta(3, 7), and the marginal likelihood is 1/9:

    >>> with pm.Model():
    ...     heads = pm.Binomial("heads", 8, pm.Uniform("p"), observed=2)
    ...     result = ps.importance_sample(4000, random_seed=0)
    >>> print(result.mean["p"].values.round(1), np.exp(result.log_marginal_likelihood).round(2))
    0.3 0.11
    """
    model, rng = pm.modelcontext(model), np.random.default_rng(random_seed)
    counts = {"draws": (draws, 50), "rounds": (rounds, 1), "n_starts": (n_starts, 1)}
    for name, (count, least) in {
        **counts,
        "components": (1 if components is None else components, 1),
    }.items():
        require_count(name, count, least)
    if not (isinstance(df, Real) and 1 <= df <= 1e6):
        raise ValueError(f"df must be a number from 1 to a million; got {df!r}.")
    if not model.free_RVs or model.discrete_value_vars:
        raise FitError(
            "Importance sampling needs free variables, all continuous; the discrete ones are "
            f"{[x.name for x in model.discrete_value_vars]}. Sum them out, or use pm.sample."
        )
    given = check_start(model, start)
    check_data(model)
    with np.errstate(all="ignore"), one_blas_thread():
        flat = FlatModel(model, given[0])
        if (size := len(flat.start)) > _MOST_PARAMETERS:
            raise FitError(
                f"The model has {size} parameters, and importance weights degenerate long before "
                f"{_MOST_PARAMETERS}. Use ps.sample."
            )
        target = Target(
            flat, functions or {}, region, [include] if isinstance(include, str) else include
        )
        starts = [flat.from_point(initial_point(model, x)) for x in given]
        mixture = at_modes(flat, target.labellings, starts, n_starts, df, rng, progressbar)
        mixture, problems = _with_components(mixture, components, rounds)
        target.prepare(mixture.centres[0], np.linalg.norm(mixture.roots[0], axis=1))
        labels = all_labels(target.axes)
        positions, early = _positions(pairs, labels), min(draws, max(_BATCH, 200 * size))
        with count_progress("Weighing", draws + (rounds - 1) * early, progressbar) as report:
            run = _Run(target, rng, report)
            for round_ in range(1, rounds):
                mixture = run.refit(round_, mixture, early, components)
            sums, kept = run.last(rounds, mixture, draws, positions, keep_draws)
        evidence, note = target.log_marginal_likelihood(*sums.log_mean_weight(), rng)
    mean, sd, nse = (as_dataset(target.axes, x) for x in sums.moments())
    problems += _problems(sums, k_hat := sums.k_hat(), labels, run.n_undefined)
    noise, complaints = _simulation_noise(flat, mixture.centres[0])
    problems += complaints
    for problem in problems:
        warn(problem.message)
    running = {
        k: (("step", "label"), x)
        for k, x in zip(("mean", "nse"), np.swapaxes(run.moments, 0, 1), strict=True)
    }
    return ImportanceSample(
        mean=mean,
        sd=sd,
        nse=nse,
        log_marginal_likelihood=evidence[0],
        log_marginal_likelihood_nse=float(np.hypot(evidence[1], noise)),
        note=note,
        draws=draws,
        accepted=sums.n_accepted,
        effective_draws=sums.effective,
        k_hat=k_hat,
        n_components=len(mixture.shares),
        history=pd.DataFrame(run.history).rename_axis("step"),
        running=xr.Dataset(running, {"label": labels}),
        problems=tuple(problems),
        _axes=target.axes,
        _sums=sums,
        _observed=observed_data(model),
        _kept=kept,
        _stamp=design_stamp(model),
    )


def _with_components(
    mixture: Mixture, wanted: int | None, rounds: int
) -> tuple[Mixture, list[Problem]]:
    """Keep no more modes than the components that were asked for, and say if some are lost."""
    found = len(mixture.shares)
    if wanted and wanted > found and rounds == 1:
        raise ValueError(
            f"{wanted} components for {found} modes must be fitted. Give rounds=2 or more."
        )
    if not wanted or wanted >= found:
        return mixture, []
    shares, centres, roots = (x[:wanted] for x in (mixture.shares, mixture.centres, mixture.roots))
    message = (
        f"The posterior has {found} modes or more, but components is {wanted}, so the results may "
        "miss some. Leave components unstated."
    )
    return Mixture(shares / shares.sum(), centres, roots, mixture.df), [
        Problem("several maxima", (), message)
    ]
