"""Finding a likelihood's maximum: from several starts, in a second way, and under the penalty."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from pymc_simest.adapter.bounds import hold, pin_to_bounds
from pymc_simest.adapter.classes import ROUGH_ITERATIONS, Classes
from pymc_simest.adapter.correlations import Correlations
from pymc_simest.adapter.log_density import LogDensity
from pymc_simest.classical.diagnosis import Diagnosis, diagnose
from pymc_simest.classical.estimator import Estimator, Solution
from pymc_simest.classical.likelihood import Likelihood
from pymc_simest.classical.problems import HARMLESS
from pymc_simest.classical.results.delta import PointEstimate
from pymc_simest.classical.singular import AUTOMATIC_STRENGTH, KIND, is_singular, penalised_problem
from pymc_simest.errors import FitError, Problem
from pymc_simest.graph.draws import Draws
from pymc_simest.optimize.search import Maximum, Route, maximise
from pymc_simest.optimize.steering import rough_inverse

_DISTINCT = 0.05  # in log-likelihood, between two maxima
_ROUGH = 0.1  # the gain that a rough search may leave
_FAR_BELOW, _BRIEF_ITERATIONS = 5.0, 50  # such a peak is only to be reported, and gets few steps
_STRONGER = (30.0, 10.0, 3.0)
_STRAYED = 4.0  # from its start, a logarithm may be on a plateau that a search would not leave


@dataclass
class _Climber:
    """Runs one fit's searches, and counts their steps."""

    estimator: Estimator
    likelihood: Likelihood
    n_iterations: int = 0
    values: list[float] = field(default_factory=list)
    """Of the maxima from several starts; NaN where there was none."""
    retried: bool = False
    classes: Classes | None = None
    correlations: Correlations | None = None
    remark: str = ""
    """On how the second highest maximum differs from the highest."""

    @property
    def may_penalise(self) -> bool:
        likelihood = self.likelihood
        return self.estimator.automatic and bool(likelihood.penalty) and not likelihood.strength

    def singular(self, end: Maximum) -> bool:
        """Say whether a search should be done again under the penalty."""
        penalty, curvature = self.likelihood.penalty, end.curvature
        stalled = not end.converged and end.n_iterations < self.estimator.max_iterations
        if curvature is not None:  # so it has on a ridge that runs through a covariance
            ridges = curvature.vectors[:, curvature.flat]
            stalled |= bool(np.linalg.norm(ridges[penalty.entries]) > 0.1)
        return self.may_penalise and is_singular(penalty, end.theta, stalled)

    def value(self, end: Maximum) -> float:
        return self.likelihood.scale * self.likelihood.objective.value(end.theta, end.theta)

    def search(
        self,
        objective: LogDensity,
        start: np.ndarray,
        route: Route | None = None,
        most: int | None = None,
    ) -> Maximum:
        abandon = partial(is_singular, self.likelihood.penalty) if self.may_penalise else None
        thrifty = any(x.costly for x in self.simulations)
        end = maximise(
            objective,
            start,
            what="log-likelihood",
            max_iterations=min(self.estimator.max_iterations, most or 2**62),
            progressbar=self.estimator.progressbar,
            route=replace(route or Route(), abandon=abandon, thrifty=thrifty),
        )
        self.n_iterations += end.n_iterations
        return end

    @property
    def simulations(self) -> list[Draws]:
        return list(self.likelihood.simulations.values())

    @contextmanager
    def _draws(self, change: Callable[[Draws], AbstractContextManager]) -> Iterator[None]:
        with ExitStack() as stack:
            for simulation in self.simulations:
                stack.enter_context(change(simulation))
            yield

    def _rough(self, start: np.ndarray, strengths: Sequence[float]) -> Maximum | None:
        """Come near the maximum on thinned draws, under each strength of the penalty in turn."""
        likelihood, end, strength = self.likelihood, None, self.likelihood.strength
        with self._draws(lambda x: x.thinned()):
            for each in strengths:
                likelihood.penalise(each)
                if end or np.isfinite(np.hstack(likelihood.objective(start, start))).all():
                    route = Route(inverse=end.inverse if end else None, enough=_ROUGH)
                    end = self.search(likelihood.objective, end.theta if end else start, route)
        likelihood.penalise(strength)
        return end

    def _from_centre(self, route: Route, start: np.ndarray) -> Maximum:
        likelihood, objective = self.likelihood, self.likelihood.objective
        likelihood.check_start(start)
        # A strong penalty leaves one peak, whatever the base. The search follows it as it weakens.
        # Given and random starts are left to find their own peaks.
        default = not self.estimator.has_start and np.array_equal(start, likelihood.flat.start)
        strengths = [x for x in _STRONGER if x > likelihood.strength > 0 and default]
        strengths = strengths or [likelihood.strength] * any(x.costly for x in self.simulations)
        plain = route.inverse is None and not (route.optimizer or route.careful)
        if plain and strengths and (rough := self._rough(start, strengths)):
            if self.may_penalise and is_singular(likelihood.penalty, rough.theta):
                return rough
            others = objective.flat.transformed & ~likelihood.penalty.entries
            if (np.abs(rough.theta - start)[others] < _STRAYED).all():
                return self.search(objective, rough.theta, Route(inverse=rough.inverse))
        return self.search(objective, start, route)

    def singular_on_more_draws(self, end: Maximum) -> Maximum | None:
        """Look again at a maximum near a singular matrix, as the draws' noise can have made it."""
        likelihood, penalty = self.likelihood, self.likelihood.penalty
        suspect = (
            self.may_penalise and end.converged and is_singular(penalty, end.theta, stalled=True)
        )
        if not (suspect and any(x.raisable for x in self.simulations)):
            return None
        objective = likelihood.objective.holding(end.pinned | end.idle, end.theta)
        with self._draws(lambda x: x.multiplied()):
            finer = self.search(objective, end.theta, Route(inverse=end.inverse, enough=1e-6))
        return finer if is_singular(penalty, finer.theta) else None

    def once(self, start: np.ndarray, route: Route) -> Maximum:
        """Search, and put on their bounds the parameters that belong there."""
        likelihood = self.likelihood
        end = likelihood.centring.search(
            partial(self._from_centre, route), start, lambda x: x.theta
        )
        if end.n_iterations >= self.estimator.max_iterations or self.singular(end):
            return end
        return pin_to_bounds(likelihood.objective, end, self.search)

    def _failed(self, end: Maximum) -> bool:
        """Say whether another search might do better; none would where the gradient vanishes."""
        likelihood = self.likelihood
        if end.remaining_gain < 1e-4 and (end.converged or not self._strayed(end)):
            return False
        singular = not likelihood.strength and is_singular(likelihood.penalty, end.theta)
        spent = end.n_iterations >= self.estimator.max_iterations
        return not (singular or self.singular(end) or spent or likelihood.centring.users)

    def _strayed(self, end: Maximum) -> bool:
        flat = self.likelihood.flat
        return bool((np.abs(end.theta - flat.start)[flat.transformed] > _STRAYED).any())

    def climb(self, start: np.ndarray, inverse: np.ndarray | None = None) -> Maximum:
        """Search from ``start``; if that fails, try once more in the careful way."""
        optimizer = self.estimator.optimizer if inverse is None else None
        end = self.once(start, Route(inverse=inverse, optimizer=optimizer))
        if not self._failed(end):
            return end
        other = self.once(start, Route(careful=True))
        if self.value(other) + _DISTINCT * other.converged <= self.value(end):
            return end
        self.retried = True
        return other

    def _random_starts(self, first: Maximum, count: int) -> list[np.ndarray]:
        flat, objective = self.likelihood.flat, self.likelihood.objective
        # A move of this size changes each unit's log-likelihood by about 1.
        n_units = self.likelihood.units.weights.size
        reach = np.where(flat.transformed, 1.0, 1e3 * first.steps * np.sqrt(n_units))
        centre = np.where(flat.transformed, flat.start, first.theta)
        rng, starts = np.random.default_rng(self.estimator.seed), []
        for _ in range(count):
            move = reach * np.where(flat.transformed, 1, 10 ** rng.random())
            move *= rng.standard_normal(len(reach))
            for start in (centre + move / 2**k for k in range(8)):
                if np.isfinite(np.hstack(objective(start, start))).all():
                    starts.append(start)
                    break
        return starts

    def _among_classes(self, classes: Classes) -> Maximum:
        """Climb roughly from many starts, and then to the top of the best, with ordered classes."""
        estimator, objective = self.estimator, self.likelihood.objective
        count = estimator.options["n_starts"] or (1 if estimator.has_start else classes.n_starts)
        self.likelihood.check_start(estimator.starts[0])
        with self._draws(lambda x: x.thinned()):
            climb = partial(self.search, most=ROUGH_ITERATIONS)
            rng = np.random.default_rng(estimator.seed)
            ends = classes.peaks(objective, climb, estimator.starts, count, rng)
            values = [self.value(end) for end in ends]
        best = ends[np.argmax(values)]
        self.values = values if len(ends) > 1 else []
        self.n_iterations = best.n_iterations
        theta, units = best.theta, self.likelihood.units
        if classes.are_exchangeable(lambda x: objective.value(x, x), theta):
            theta = classes.ordered(
                theta, estimator.pivot, units.weights[units.parts[classes.rv.name]]
            )
        return self.climb(theta, rough_inverse(objective, theta))

    def _over_correlations(self, correlations: Correlations) -> Maximum:
        """Climb from the default start, and then from any other peak that a rough look finds."""
        ends = [first := self.climb(self.estimator.starts[0])]
        objective, n_iterations = self.likelihood.objective, self.n_iterations
        with self._draws(lambda x: x.thinned()):
            peaks = correlations.other_peaks(
                objective, partial(self.search, most=ROUGH_ITERATIONS), first
            )
        for peak in peaks:
            if peak is None:
                ends.append(first)
            elif first.converged and self.value(peak) < self.value(first) - _FAR_BELOW:
                route = Route(inverse=rough_inverse(objective, peak.theta))
                ends.append(self.search(objective, peak.theta, route, _BRIEF_ITERATIONS))
            else:
                ends.append(self.climb(peak.theta, peak.inverse))
        known = {id(x): x for x in ends}
        values = {key: self.value(x) for key, x in known.items()}
        own, converged = np.array([(values[id(x)], x.converged) for x in ends]).T
        best = ends[int(np.argmax(own + _DISTINCT * converged + 1e-6 * (np.arange(len(own)) == 0)))]
        converged *= np.isfinite(own)
        self.values = np.where(converged, own, np.nan).tolist() if peaks and converged.any() else []
        self.n_iterations = n_iterations if best is first else self.n_iterations
        if lower := [k for k, x in enumerate(self.values) if x < values[id(best)] - _DISTINCT]:
            there, here = (correlations.at(x.theta) for x in (ends[max(lower, key=own.item)], best))
            k = np.abs(there - here).argmax()
            self.remark = f", where a correlation is {there[k]:.3f} and not {here[k]:.3f}"
        return best

    def best_of_many(self) -> Maximum:
        """Climb from every start, given or random, and return the best end."""
        if self.classes:
            return self._among_classes(self.classes)
        estimator, centring = self.estimator, self.likelihood.centring
        starts = list(estimator.starts)
        if not (estimator.has_start or estimator.options["n_starts"]) and self.correlations:
            return self._over_correlations(self.correlations)
        if max(len(starts), estimator.n_starts) == 1:
            return self.climb(starts[0])
        ends: list[Maximum] = []
        values, centres = [], []
        while len(ends) < len(starts):
            ends.append(self.climb(starts[len(ends)]))
            values.append(self.value(ends[-1]))
            centres.append(centring.theta)
            if len(ends) == len(estimator.starts):
                starts += self._random_starts(ends[0], estimator.n_starts - len(ends))
        converged = np.array([end.converged for end in ends])
        best = int(np.argmax(values + _DISTINCT * converged))
        centring.move(centres[best])
        self.values = np.where(converged, values, np.nan).tolist()
        return ends[best]

    def resume(self, last: Solution) -> Maximum:
        """Climb from the answer on fewer draws."""
        point = last.point
        if (fresh := point.pinned | point.untrusted).any():
            return self.climb(np.where(fresh, self.likelihood.flat.start, point.theta))
        return self.climb(point.theta, last.inverse)

    def under_penalty(self, plain: Maximum) -> Maximum:
        """Search again under the penalty, which stays on unless an interior maximum turns up."""
        likelihood, top = self.likelihood, self.value(plain)
        likelihood.penalise(AUTOMATIC_STRENGTH)
        penalised = self.best_of_many()
        if (penalised.idle | penalised.pinned)[likelihood.penalty.entries].all():
            likelihood.penalise(0.0)  # a variance is on its bound, and the rest does not matter
        elif penalised.converged and not penalised.pinned.any():
            # The plain search may only have strayed, so it gets a second chance from here.
            likelihood.penalise(0.0)
            again = self.once(penalised.theta, Route(inverse=penalised.inverse))
            interior = again.converged and not self.singular(again)
            if (
                interior
                and self.value(again) > top - _DISTINCT
                and not self.singular_on_more_draws(again)
            ):
                self.values = []
                return again
            likelihood.penalise(AUTOMATIC_STRENGTH)
        return penalised


def _several_maxima(values: list[float], expected: bool, remark: str) -> tuple[str, list[Problem]]:
    """Say how many starts reached the best maximum, and whether any found a lower one.

    Where lower ones are ``expected``, they are no trouble if the best was reached again.
    """
    top = np.fmax.reduce(values)
    count = f"{(n_best := np.sum(values > top - _DISTINCT))} of {len(values)}"
    if not (lower := np.array(values)[values < top - _DISTINCT]).size or (expected and n_best > 1):
        return count, []
    message = (
        f"Several maxima: some starts ended up to {top - lower.min():.3g} below the best "
        f"log-likelihood, which is the one reported. The next highest is "
        f"{lower.max():.3f}{remark}. Raise n_starts to look for a better."
    )
    return count, [Problem("several maxima", (), message)]


def _diagnosed(climber: _Climber, end: Maximum) -> tuple[Maximum, Diagnosis]:
    """Diagnose a search. Parameters that ran to a bound are held, lest they blur the others."""
    objective, in_use = climber.likelihood.objective, climber.likelihood.simulators_in_use()

    def examine(end: Maximum) -> Diagnosis:
        return diagnose(objective.holding(end.pinned | end.idle, end.theta), end, in_use)

    diagnosis = examine(end)
    pinned = end.pinned | diagnosis.on_bound
    if (
        (pinned > end.pinned).any()
        and not diagnosis.to_bounds
        and (held := hold(objective, end, pinned, climber.search))
    ):
        return held, examine(held)
    return end, diagnosis


def maximum(
    estimator: Estimator, likelihood: Likelihood, last: Solution | None = None
) -> tuple[Maximum, Solution]:
    """Maximise and diagnose. The solution lacks its covariances; the penalty is left in place."""
    climber = _Climber(
        estimator,
        likelihood,
        classes=Classes.of(likelihood.flat),
        correlations=Correlations(likelihood.flat),
    )
    likelihood.penalise(last.strength if last else estimator.strength)
    end = plain = climber.resume(last) if last else climber.best_of_many()
    problems = [x for x in last.problems if x.kind in (KIND, "several maxima")] if last else []
    if singular := plain if climber.singular(plain) else climber.singular_on_more_draws(plain):
        end = climber.under_penalty(plain)
    end = replace(end, n_iterations=climber.n_iterations + (last.n_iterations if last else 0))
    end, diagnosis = _diagnosed(climber, end)
    if singular and likelihood.strength and all(x.kind in HARMLESS for x in diagnosis.problems):
        problems.append(penalised_problem(likelihood.penalty, singular.theta))
    problems, evidence = diagnosis.problems + problems, dict(last.evidence) if last else {}
    if not (end.steps.any() or end.pinned.any()) or not (end.n_iterations or end.converged):
        raise FitError(
            " ".join(["The search could not leave its start.", *(p.message for p in problems)])
        )
    root = (
        end.curvature.root / np.sqrt(likelihood.scale) if end.converged and end.curvature else None
    )
    problems += likelihood.centring.problems(end.theta, root)
    if climber.values:
        evidence["starts at the maximum"], several = _several_maxima(
            climber.values, bool(climber.classes), climber.remark
        )
        problems += several
    if climber.retried:
        evidence["search"] = "a second one, after the first failed"
    evidence["Newton step left, in standard errors"] = float(
        np.sqrt(2 * end.remaining_gain * likelihood.scale)
    )
    scale = 1e4 * np.where(end.steps > 0, 0.1 * end.steps, 1e-6)
    if end.curvature is not None:
        scale = np.where(end.steps > 0, end.curvature.scale, scale)
        evidence["least eigenvalue of the scaled Hessian"] = float(
            end.curvature.values.min(initial=1)
        )
    point = PointEstimate(
        end.theta,
        end.steps,
        scale,
        end.pinned,
        diagnosis.untrusted,
        diagnosis.unidentified,
        diagnosis.to_bounds,
    )
    solution = Solution(point, None, problems, end.n_iterations, evidence)
    return end, replace(solution, strength=likelihood.strength, inverse=end.inverse)
