"""The method of simulated moments."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, cast

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_simest.adapter.centring import Centring, solved_variables
from pymc_simest.adapter.penalty import Penalty
from pymc_simest.annotations import ByRow, Seed, Values
from pymc_simest.classical import singular
from pymc_simest.classical.diagnosis import named_problem
from pymc_simest.classical.estimator import Solution, Weighted
from pymc_simest.classical.fit import Fit
from pymc_simest.classical.moments.conditions import Moments, default_residuals
from pymc_simest.classical.moments.gmm import GMM, WEIGHTINGS
from pymc_simest.classical.moments.own import (
    MomentFunction,
    OwnResiduals,
    in_order,
    observed_moments,
)
from pymc_simest.classical.moments.own_conditions import NAME, OwnMoments
from pymc_simest.classical.moments.residuals import (
    CountResiduals,
    Residuals,
    Scores,
    observed_values,
)
from pymc_simest.classical.moments.reweighted import (
    DefaultMoments,
    ReweightedMoments,
    ReweightedResiduals,
)
from pymc_simest.classical.moments.simulated_data import DATA_SETS, DataSets
from pymc_simest.classical.msl import REPLICATES, likelihood_facts
from pymc_simest.classical.pilot import Piloted
from pymc_simest.classical.results.covariances import Covariances, compressed
from pymc_simest.classical.results.moment_table import MomentTable
from pymc_simest.classical.units import Units
from pymc_simest.errors import FitError, Problem
from pymc_simest.frames.ordering import in_model_order
from pymc_simest.graph.draws import Draws
from pymc_simest.optimize.optimizers import Optimizer
from pymc_simest.progress import search_progress
from pymc_simest.simulators.settings import Ackerberg

# Units are independent, so with many of them a few sets of draws show the noise in their sum.
_UNIT_REPLICATES, _MANY_UNITS = 4, 50
# With more units than this for each parameter, it hardly matters where the instruments are made.
_SMALL_SAMPLE = 50
_SIMULATED_UNITS = 20_000
_SEVERAL = (
    "Several solutions: the starts ended far apart. The one with the least J statistic is "
    "reported, or else the first. Raise n_starts to look for a better, or add moments."
)
_FAR_APART = 3
_APART = (
    "The moments and the likelihood disagree on {}, by over {} standard errors. Either the model "
    "is wrong, or a few very large outcomes rule the moments, whose intervals are then too short. "
    "Compare with fit_msl."
)
_LOST = (
    "Not converged: the moments led {} to a bound, although the likelihood clearly puts it inside "
    "its range. A few very large counts can do that. The values are not estimates; use fit_msl or "
    "fit_mss."
)


class MSM(Piloted):
    """The method of simulated moments, ready to run."""

    method = "MSM"

    def __init__(
        self,
        model: pm.Model | None,
        *,
        moments: MomentFunction | None = None,
        moments_cov: ArrayLike | None = None,
        instruments: object = None,
        weighting: str | ArrayLike = "two-step",
        **options: Any,
    ) -> None:
        super().__init__(model, **options)
        self.options |= {"moments": moments, "instruments": instruments, "weighting": weighting}
        if moments_cov is not None:
            self.options["moments_cov"] = moments_cov
            moments = observed_moments(self.model) if moments is None else moments
        if isinstance(weighting, str) and weighting not in WEIGHTINGS:
            raise ValueError(
                f"weighting must be a matrix or one of {list(WEIGHTINGS)}; got {weighting!r}."
            )
        instruments = in_model_order(self.model, "instruments", instruments)
        if not (solved := solved_variables(self.model)) and moments is None:
            self.build_accurate()
        self.scheme, flat, self.defaults = weighting, self.flat, None
        self.penalty = Penalty(flat, self.factors)
        if solved and moments is None:
            self._require_alone(solved, "The default moments")
            moments = self.defaults = DefaultMoments(flat, solved[0])
        self.own, self.default_instruments = moments is not None, instruments is None
        with np.errstate(all="ignore"):
            if moments is None:
                sources = {
                    x.name: default_residuals(flat, x, self.simulators.get(x), self.adjusted)
                    for x in self.factors
                }
                units = self.accurate.units
                takers = [name for name, x in sources.items() if not isinstance(x, Scores)]
            else:
                sources, units = self._own_moments(
                    moments, instruments, solved, moments_cov is not None
                )
                takers = list(sources)
        if not (instruments is None or isinstance(instruments, Mapping)):
            instruments = {takers[0] if len(takers) == 1 else "": instruments}
        if not set(instruments or ()) <= set(takers):
            raise ValueError(
                f"instruments serve the variables {takers}; for several, give a dict by "
                "name. An ordinary PyMC variable needs moments= too, and so does a family whose "
                "residuals are its Score."
            )
        reaches = {} if self.own else {x.name: flat.behind(x) for x in self.factors}
        clusters = None if self.cluster is None else units.clusters(self.cluster)
        own, given, centring = sources.get(NAME), instruments or {}, Centring(flat, {})
        self.moments: Moments
        if isinstance(own, ReweightedResiduals):
            self.moments = ReweightedMoments(own, given, units, clusters)
        elif isinstance(own, OwnResiduals):
            self.moments = OwnMoments(own, given, units, clusters, centring, moments_cov)
        else:
            self.moments = Moments(sources, given, reaches, units, clusters, centring)
        if isinstance(own, OwnResiduals) and not (given or self.defaults):
            self.scheme = cast("str | ArrayLike", in_order("weighting", weighting, own.names))
        if few := [name for name in units.too_few if not isinstance(sources[name], Scores)]:
            raise FitError(
                f"MSM needs more independent units of {few} than parameters. Use fit_msl or "
                "fit_mss, or give moments= of the whole sample."
            )

    def _require_alone(self, solved: list[TensorVariable], what: str) -> None:
        if len(self.factors) > 1:
            raise FitError(
                f"{what} of {solved[0].name!r} need it to be the only observed variable. Let "
                "solve return all the outcomes, or give moments= and simulator=ps.Frequency()."
            )

    def _own_moments(
        self,
        function: MomentFunction,
        instruments: object,
        solved: list[TensorVariable],
        published: bool,
    ) -> tuple[dict[str, Residuals], Units]:
        if not callable(function):
            raise TypeError(f"moments must be a function of the data; got {function!r}.")
        if len(self.factors) > len(self.model.observed_RVs):
            raise ValueError("Potentials cannot be simulated, so moments= cannot include them.")
        own: OwnResiduals
        for_rows = not (instruments is self.cluster is self.weighting[0] is None)
        pooled = published or (False if for_rows or self.defaults else None)
        settings = [self.simulators[rv] for rv in solved]
        if reweighted := [x for x in settings if isinstance(x, Ackerberg)]:
            self._require_alone(solved, "The reweighted draws")
            if published:
                raise ValueError(
                    "moments_cov describes moments of the whole sample, but Ackerberg weighs each "
                    "unit's draws. Use simulator=ps.Frequency()."
                )
            own = ReweightedResiduals(self.flat, solved[0], function, reweighted[0])
        elif solved:  # solving is dear, so these draws are never raised unasked
            sets = DataSets(settings[0].draws or DATA_SETS, settings[0].seed)
            own = OwnResiduals(self.flat, function, sets, pooled)
        else:
            own = OwnResiduals(self.flat, function, DataSets(self.draws, self.seed), pooled)
        if own.pooled and for_rows:
            raise ValueError(
                "instruments, weights and cluster need moments with a row for each unit."
            )
        return {"moments": own}, Units({"moments": own.data.shape[:1]}, *self.weighting)

    def simulations(self) -> Mapping[str, Draws]:
        solved = ", ".join(rv.name for rv in solved_variables(self.model))
        return {solved or name: x.draws for name, x in self.moments.sources.items() if x.draws}

    def weighted(self) -> list[Weighted]:
        return [self.moments if self.own else self.accurate]

    def _helpers(self) -> list[Draws]:
        return [x.helper for x in self.moments.sources.values() if x.helper]

    def _starts(
        self, last: Solution | None
    ) -> tuple[list[np.ndarray], np.ndarray, np.ndarray | None, list[Problem]]:
        """Return starts, small steps, any root of the covariance, and the pilot's findings."""
        needed, flat = bool(self.moments.score_like), self.flat
        wanted = needed or not (self.has_start or solved_variables(self.model))
        pilot, root = self.pilot(last, needed) if wanted else (None, None)
        starts, steps, problems = list(self.starts), np.ones(len(flat.start)), []
        if pilot is not None:
            # The moments may have a root inside the range although the likelihood has no peak.
            held = (pilot.point.steps == 0) | pilot.point.untrusted
            starts = [np.where(held, flat.start, pilot.point.theta)]
            root = None if held.any() else root
            steps = np.where(held, 1e-4, pilot.point.steps)
            kept = "never chosen", "several maxima", singular.KIND
            problems = [x for x in pilot.problems if x.kind in kept]
        # Near a singular matrix, few draws can lead the moments far from where they belong.
        if last is not None and not (last.strength and pilot):
            return (
                [np.where(last.point.steps > 0, last.point.theta, flat.start)],
                steps,
                root,
                problems,
            )
        reach = np.where(flat.transformed, 1, 1 + 2 * np.abs(starts[0]))
        noise = np.random.default_rng(self.seed).normal(
            size=(max(self.n_starts - len(starts), 0), len(reach))
        )
        # The default instruments belong to the pilot's maximum, which had the starts.
        return starts + list(starts[0] + reach * noise) * (not needed), steps, root, problems

    def _best(
        self, starts: list[np.ndarray], steps: np.ndarray, root: np.ndarray | None, strength: float
    ) -> tuple[GMM, bool]:
        """Return the solution that fits best, and whether another lies elsewhere."""
        self.moments.penalty, self.moments.strength = self.penalty, strength
        searches, fits = [], {}
        with search_progress("squared moments", self.progressbar) as report:
            for k, theta in enumerate(starts):
                search = GMM(self.moments, self.flat, self.scheme, self.max_iterations, report)
                try:
                    searches.append(search.run(theta, steps, None if k else root))
                    if search.solved and len(starts) > 1:
                        fits[search] = np.nan_to_num(search.j_test().statistic)
                except FitError:
                    if k < len(self.starts):  # only a random start may be absurd
                        raise
        best = min(fits, key=fits.__getitem__, default=searches[0])
        self.moments.centring.move(best.centre)
        return best, any(best.solver.distance(x.solver.theta) > 1 for x in fits)

    def _solve(self, last: Solution | None) -> Solution:
        if self.defaults:
            self.defaults.load()
            if self.default_instruments:
                self.moments.given["moments"] = self.defaults.instruments
        for source in self.moments.sources.values():
            source.load()
        if last is None and isinstance(self.moments, OwnMoments):
            self.moments.dependent = False  # a fit owes nothing to the one before it
        starts, steps, root, problems = self._starts(last)
        if last:  # the reason for a penalty stays what it was
            problems = [x for x in problems if x.kind != singular.KIND]
            problems += [x for x in last.problems if x.kind == singular.KIND]
        strength = last.strength if last else self.strength * bool(self.penalty)
        if any(x.kind == singular.KIND for x in problems):
            strength = singular.AUTOMATIC_STRENGTH
        search, several = self._best(starts, steps, root, strength)
        # A solver's units are independent by construction, and more data sets would be dear.
        if (
            search.solved
            and not solved_variables(self.model)
            and self.moments.finds_dependence(
                search.solver.theta, search.solver.influence_matrix(search.weight)
            )
        ):
            search, several = self._best([search.solver.theta, *starts[1:]], steps, None, strength)
        plain = search.solver.theta
        if (
            self.automatic
            and not strength
            and singular.is_singular(self.penalty, plain, not search.solved)
        ):
            strength = singular.AUTOMATIC_STRENGTH
            search, several = self._best(starts, steps, root, strength)
            problems += [singular.penalised_problem(self.penalty, plain)] * search.solved
        if several or (last and any(x.message == _SEVERAL for x in last.problems)):
            problems.append(Problem("several maxima", (), _SEVERAL))
        for cause, marked in (("boundary", search.pinned), ("idle", search.idle)):
            problems += [named_problem(cause, self.flat, marked)] * int(marked.any())
        for rv, simulator in self.simulators.items():
            if not (simulator.unbiased or self.own):
                message = (
                    f"{type(simulator).__name__} is biased at any number of draws, and so are "
                    "these estimates. Use GHK, or a small bandwidth."
                )
                problems.append(Problem("simulation error", (rv.name,), message))
        for name, source in self.moments.sources.items():
            if isinstance(source, Scores) and source.draws:
                message = (
                    f"{name!r} holds a simulation but offers no residuals, so its moments are "
                    "simulated scores. With few draws those are biased, as fit_msl is. Give "
                    "moments=, or use fit_msl, which measures its bias."
                )
                problems.append(Problem("simulation error", (name,), message))
        solver = search.solver
        evidence: dict[str, float | str] = {
            "moments": len(solver.value),
            "weighting": search.scheme,
            "slopes": "exact" if solver.jacobian.smooth else "by wide steps",
            "Gauss-Newton step left, in standard errors": solver.remaining,
        }
        if isinstance(self.moments, OwnMoments) and not self.moments.by_rows:
            origin = (
                "simulated, as the rows are dependent" if self.moments.dependent else "simulated"
            )
            evidence["moments' covariance"] = origin if self.moments.stated is None else "given"
        solution = Solution(
            search.point(), None, problems, search.n_iterations, evidence, self._facts(solver.theta)
        )
        solution.strength = strength
        if search.solved:
            solution.facts["j_test"] = search.j_test()
            solution.covariances = self._covariances(search)
            solution.moments = None if self.brief else self._table(search)
        elif not self.moments.strayed(solver.theta):
            problems.append(solver.problem())
        problems += self._against_pilot(search, solution)
        root = solver.jacobian.axes if search.solved else None
        problems += self.moments.centring.problems(solver.theta, root)
        return solution

    def _table(self, search: GMM) -> MomentTable:
        """Describe the moments as means; their sensitivity is still that of ``theta``."""
        moments, solver = self.moments, search.solver
        scatter, count = moments.scatter(solver.theta), moments.units.weights.sum()
        influence_matrix = solver.influence_matrix(search.weight)
        moves = np.linalg.lstsq(solver.jacobian.axes, influence_matrix)[0]
        left = scatter + scatter @ (solver.jacobian.values @ moves).T
        names = (
            self.defaults.names if self.defaults and self.default_instruments else moments.names()
        )
        return MomentTable(
            names=tuple(names),
            data=np.broadcast_to(moments.observed(), len(names)) / count,
            gap=solver.value / count,
            std_error=np.linalg.norm(scatter, axis=0) / count,
            gap_error=np.linalg.norm(left, axis=0) / count,
            sensitivity=influence_matrix * count,
        )

    def _against_pilot(self, search: GMM, solution: Solution) -> list[Problem]:
        """Report default moments that contradict the likelihood, as wild counts can make them."""
        if not self.moments.score_like or solution.covariances is None:
            return []
        (pilot, root), flat, found = self._pilot, self.flat, solution.covariances
        assert pilot is not None and root is not None
        # A logarithm with a small standard error in the pilot is far from its bound.
        errors = np.linalg.norm(root, axis=1)
        if names := flat.labels(search.pinned & (errors > 0) & (errors < 0.2)):
            return [Problem("not converged", names, _LOST.format(flat.describe(names)))]
        if all(x.efficient for x in self.moments.sources.values()):
            return []
        own = np.linalg.norm(found.units.scatter(found.influence), axis=0)
        far = np.abs(search.solver.theta - pilot.point.theta) > _FAR_APART * np.maximum(own, errors)
        if names := flat.labels(far & (own > 0) & (errors > 0) & ~pilot.point.untrusted):
            return [Problem("disagreement", names, _APART.format(flat.describe(names), _FAR_APART))]
        return []

    def _facts(self, theta: np.ndarray) -> dict[str, Any]:
        if not self.own:
            return likelihood_facts(self.accurate, theta, self.brief)
        units, rows = self.moments.units, np.atleast_1d(observed_values(self.flat, self.factors[0]))
        n_obs = len(rows) if len(units.weights) == 1 else units.count
        return {"loglik": np.nan, "n_obs": n_obs, "weight_type": units.weight_type}

    def _noise(self, search: GMM, influence_matrix: np.ndarray) -> np.ndarray:
        """Return a root of the estimate's covariance over new draws, the instruments' included."""
        moments, rows, anchor = self.moments, [], self.moments.anchor
        if not self.simulations():
            return np.zeros((len(influence_matrix), 1))
        if isinstance(moments, ReweightedMoments):
            return compressed(moments.noise(search.solver.theta) @ influence_matrix.T)
        count = (
            _UNIT_REPLICATES if moments.n_units >= _MANY_UNITS and moments.by_rows else REPLICATES
        )
        for replicate in reversed(range(count)):
            moments.reseed(replicate, instruments=True)
            moments.update(anchor, search.steps)
            weighted = moments.units.weights[:, None] * moments.rows(search.solver.theta)
            own = weighted if moments.by_rows else weighted.sum(axis=0, keepdims=True)
            rows.append(own @ influence_matrix.T)
        gaps = (rows - np.mean(rows, axis=0)).reshape(-1, len(influence_matrix))
        root = compressed(gaps) / np.sqrt(count - 1)
        if moments.score_like and moments.n_units < _SMALL_SAMPLE * len(influence_matrix):
            root = root + self._instrument_noise(search, influence_matrix, root)
        return root

    def _instrument_noise(
        self, search: GMM, influence_matrix: np.ndarray, root: np.ndarray
    ) -> np.ndarray:
        """Return the noise that comes from making the instruments at a noisy first estimate."""
        moments, theta, anchor = self.moments, search.solver.theta, self.moments.anchor
        base, moves = moments.total(theta), []
        for column in root.T:
            moments.update(anchor + column, search.steps)
            moves.append(influence_matrix @ (moments.total(theta) - base))
        moments.update(anchor, search.steps)
        return np.nan_to_num(np.transpose(moves), posinf=0, neginf=0)

    def _root_under_the_model(
        self, theta: np.ndarray, influence_matrix: np.ndarray
    ) -> np.ndarray | None:
        """Return a root of the covariance from counts' residuals, over simulated data.

        Most of the variance of a squared count comes from rare large ones, which a sample of a few
        hundred units usually lacks.
        """
        moments, parts = self.moments, []
        count = _SIMULATED_UNITS // moments.n_units
        counts = {k: x for k, x in moments.sources.items() if isinstance(x, CountResiduals)}
        if count < 2 or len(counts) != 1 or len(moments.sources) > 1:
            return None
        [(name, source)] = counts.items()
        for residuals in source.simulated(theta, self.seed, count):
            rows = moments.units.scatter(moments.block(name, residuals) @ influence_matrix.T)
            parts.append(rows)
        return compressed(np.vstack(parts)) / np.sqrt(count)

    def _covariances(self, search: GMM) -> Covariances:
        moments, solver = self.moments, search.solver
        rows, influence_matrix = (
            moments.spread(solver.theta),
            solver.influence_matrix(search.weight),
        )
        units = moments.units if moments.by_rows else Units({"simulated samples": rows.shape[:1]})
        efficient = not moments.given and all(x.efficient for x in moments.sources.values())
        # The sandwich holds the noise already, unless rows share their draws.
        spare = self.brief and self.kind(units, True) in ("robust", "cluster")
        information = None
        if efficient and not spare:
            self.accurate.penalise(moments.strength)
            information = self.information(search.point())
        influence, noise = rows @ influence_matrix.T, np.zeros((len(influence_matrix), 1))
        if not spare or moments.common_noise or units.weight_type == "frequency":
            noise = self._noise(search, influence_matrix)
        penalty = None
        if moments.loading is not None:
            root = self.penalty.curvature_root(solver.theta, search.point().steps)
            penalty = np.sqrt(moments.strength) * influence_matrix @ moments.loading @ root
        return Covariances(
            units,
            influence,
            int(solver.free.sum()),
            noise,
            information,
            common_noise=moments.common_noise,
            penalty=penalty,
            least=self._root_under_the_model(solver.theta, influence_matrix),
        )


def fit_msm(
    model: pm.Model | None = None,
    *,
    moments: MomentFunction | None = None,
    moments_cov: ArrayLike | None = None,
    instruments: ByRow | None = None,
    weighting: str | ArrayLike = "two-step",
    start: Values | Sequence[Values] | None = None,
    n_starts: int | None = None,
    fixed: Values | None = None,
    weights: ByRow | None = None,
    weight_type: str | None = None,
    covariance: str | None = None,
    cluster: ByRow | None = None,
    draws: int | None = None,
    simulation_tolerance: float | None = 0.05,
    random_seed: Seed = None,
    include: Sequence[str] = (),
    include_potentials: bool | None = None,
    penalty: float | Literal["auto"] = "auto",
    optimizer: str | Optimizer | None = None,
    max_iterations: int = 2000,
    progressbar: bool = True,
    compile_kwargs: Mapping[str, object] | None = None,
) -> Fit:
    r"""Fit a model by the method of simulated moments.

    .. math::

        \hat\theta = \arg\min_\theta \hat g(\theta)' W \hat g(\theta), \qquad
        \hat g(\theta) = \sum_i Z_i' \big(m(y_i) - \hat E_\theta\, m(y_i)\big)

    Here m are statistics of a unit's outcome, Z its instruments, and W the weight matrix. The
    estimator is consistent at a fixed number of draws, under any unbiased simulator.

    By default, choices are matched to their probabilities, and counts to their means and
    covariances, with instruments that imitate the score. Ordinary PyMC variables add their exact
    scores. The default covariance is the robust one, and includes the draws' noise.

    Parameters
    ----------
    model : pymc.Model, optional
        The default is the model in context.
    moments : callable, optional
        Statistics of the data, to be matched to their means over data simulated on fixed draws;
        any model that can be simulated will do. It gets the observed array, or a dict of them
        by name, and returns (M,) for the whole sample, or (N, M) with a row for each unit or
        period. A dict, a Series or a DataFrame names them.
    moments_cov : array_like or DataFrame, optional
        The (M, M) covariance of the data's moments, as published with them. By default the moments
        are then the observed array itself, and the model must simulate them.
    instruments : array_like, or dict of them by observed variable, optional
        (N, M), to multiply every residual; or the residuals' shape and then M, to sum over them.
        For a model from a data frame: columns' names, or a row for each row of the frame.
    weighting : {"two-step", "iterated", "diagonal", "identity"} or matrix
        It matters only with more moments than parameters.
    start, n_starts, fixed, weights, weight_type, covariance, cluster, draws, simulation_tolerance
        As for :func:`fit_msl`. ``draws`` is also the number of simulated data sets. The search
        begins at an MSL fit under the default simulators; with your own moments or instruments,
        it begins at ``start`` if that is given.
    random_seed, include, include_potentials, penalty, optimizer, max_iterations, progressbar
        As for :func:`fit_msl`.
    compile_kwargs : dict, optional
        As for :func:`fit_msl`.

    Returns
    -------
    Fit
        With ``j_test``, :meth:`~Fit.moment_table` and :meth:`~Fit.sensitivity`.

    Raises
    ------
    FitError
        If there are fewer moments than parameters, the weight matrix is singular, or the default
        instruments have no MSL fit to start from.

    References
    ----------
    [Stern1999]_, section 3.1. In the manual: :doc:`/fitting`.

    Examples
    --------
    A normal distribution, from three quantiles:

    >>> y = np.random.default_rng(0).normal(5, 2, size=500)
    >>> def quartiles(y):
    ...     return np.quantile(y, [0.25, 0.5, 0.75])
    >>> with pm.Model():
    ...     outcome = pm.Normal("y", pm.Normal("mean"), pm.HalfNormal("sd"), observed=y)
    ...     fit = ps.fit_msm(moments=quartiles, simulation_tolerance=None)
    >>> print(fit.table()["estimate"].round().to_dict(), fit.j_test.df)
    {'mean': 5.0, 'sd': 2.0} 1
    """
    return MSM(
        model,
        moments=moments,
        moments_cov=moments_cov,
        instruments=instruments,
        weighting=weighting,
        start=start,
        n_starts=n_starts,
        fixed=fixed,
        weights=weights,
        weight_type=weight_type,
        covariance=covariance,
        cluster=cluster,
        draws=draws,
        simulation_tolerance=simulation_tolerance,
        random_seed=random_seed,
        include=include,
        include_potentials=include_potentials,
        penalty=penalty,
        optimizer=optimizer,
        max_iterations=max_iterations,
        progressbar=progressbar,
        compile_kwargs=compile_kwargs,
    ).run()
