"""The standard errors, intervals and simulation errors of any function of predictions."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import arviz as az
import numpy as np
import pandas as pd
from scipy import special

from pymc_simest.classical.fit import Fit
from pymc_simest.classical.results.delta import DeltaMethod
from pymc_simest.errors import warn
from pymc_simest.graph.values import typical_value
from pymc_simest.optimize.differences import Function
from pymc_simest.progress import count_progress
from pymc_simest.reporting.predictor import Point, Prediction, Predictor

COLUMNS = ["estimate", "std_error", "simulation_error", "lower", "upper"]
_STEP, _FORWARD_STEP = 1e-3, 1e-4  # standard errors
_MANY_CELLS, _THINNING = 128, 8
_REPLICATES = 8
_MOST_DRAWS, _MOST_WORK = 2**20, 2**30  # for a cell; and for all rows under all sets together
_LINKS: dict[str, tuple[Function, Function, Function]] = {
    "logit": (special.logit, special.expit, lambda x: x * (1 - x)),
    "log": (np.log, np.exp, lambda x: x),
    "identity": (np.positive, np.positive, np.ones_like),
}
"""Each link, its inverse, and the inverse's derivative as a function of its value."""


def _link_functions(names: str | np.ndarray) -> Sequence[Function]:
    """Return those three, for one link or for one along the values' last axis."""
    if isinstance(names, str):
        return _LINKS[names]

    def each(part: int, x: np.ndarray) -> np.ndarray:
        return np.select([names == k for k in _LINKS], [own[part](x) for own in _LINKS.values()])

    return [partial(each, part) for part in range(3)]


@dataclass(frozen=True)
class Quantity:
    """A ``function`` of a prediction, and the labels of its values.

    Intervals are made on the scale of ``link``, which may differ by value. A posterior gives the
    ``median`` if asked to.
    """

    predictor: Predictor
    function: Callable[[Prediction], np.ndarray]
    index: pd.Index
    link: str | np.ndarray = "identity"
    median: bool = False
    n_rows: int | None = None
    """Those over which each draw runs, if not the predictor's."""
    is_average: bool = False
    """Whether each value is one over the cells, in which their simulation errors cancel."""

    def table(self) -> pd.DataFrame:
        """Return the estimates with their errors and intervals."""
        fit = self.predictor.fit
        with np.errstate(all="ignore"):
            columns = self._over_points() if fit is None else self._by_delta_method(fit)
        return pd.DataFrame(np.transpose(columns), self.index, COLUMNS)

    def _at(self, prediction: Prediction) -> np.ndarray:
        return np.ravel(self.function(prediction))

    def _each(self, predictions: Sequence[Callable[[], Prediction]]) -> np.ndarray:
        values = []
        with count_progress("Predicting", len(predictions), True) as report:
            for make in predictions:
                values.append(self._at(make()))
                report(len(values))
        return np.array(values)

    def _first(self, point: Point, thinning: int = 1) -> tuple[Prediction, np.ndarray, np.ndarray]:
        """Return the prediction on the usual draws, its values, and those of other sets too."""
        self.predictor.check(point)
        first = Prediction(self.predictor, point, draws=self.predictor.draws, thinning=thinning)
        estimate = self._at(first)
        return first, estimate, self._replicates(first, first.draws, [estimate])

    def _replicates(
        self, first: Prediction, draws: int | None, known: list[np.ndarray]
    ) -> np.ndarray:
        """Return the values under several sets of draws; all alike if nothing is simulated."""
        if not first.used:
            return np.array(known * 2)
        sets = range(len(known), _REPLICATES)
        return np.array(
            [
                *known,
                *(self._at(replace(first, replicate=k, draws=draws, _expected={})) for k in sets),
            ]
        )

    def _excess(self, own: np.ndarray, estimate: np.ndarray, error: np.ndarray) -> np.ndarray:
        """Return the predictions' own simulation errors as multiples of what is tolerated."""
        if self.predictor.tolerance is None:
            return np.zeros(len(own))
        # A tiny standard error counts as a thousandth of the value, or for a probability as 0.001.
        scale = np.maximum(error, 1e-3 * np.where(self.link == "logit", 1.0, np.abs(estimate)))
        return np.nan_to_num(own / (self.predictor.tolerance * scale))

    def _more_draws(self, draws: int, excess: float, n_sets: int) -> int:
        """Return the draws that would remove an excess, as far as the work allows."""
        if self.predictor.draws is not None or excess <= 1:
            return draws
        n_rows = self.n_rows or len(self.predictor.rows.table)
        most = min(_MOST_DRAWS, _MOST_WORK / (n_sets * n_rows))
        # Errors on quasi-random points fall faster than with the root of the draws.
        factor = min(2 ** math.ceil(math.log2(1.2 * min(excess, 16) ** 1.5)), most / draws)
        return draws * 2 ** max(math.floor(math.log2(factor)), 0)

    def _warn(self, excess: np.ndarray, draws: int) -> None:
        if excess.max(initial=0) > 1 and (tolerance := self.predictor.tolerance):
            warn(
                f"With {draws} draws, the prediction's own simulation error is "
                f"{tolerance * excess.max():.0%} of the standard error in the row "
                f"{self.index.tolist()[excess.argmax()]!r}; simulation_error includes it. Pass a "
                "larger draws=, or simulation_tolerance=None to accept it."
            )

    def _within_tolerance(
        self, first: Prediction, sets: np.ndarray, error: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return an estimate and its own error: the first set's, or a mean on enough draws."""
        estimate, own, draws = sets[0], sets.std(axis=0, ddof=1), first.used
        if self._excess(own, estimate, error).max(initial=0) <= 1:
            return estimate, own
        while True:
            estimate, own = sets.mean(axis=0), sets.std(axis=0, ddof=1) / np.sqrt(len(sets))
            excess = self._excess(own, estimate, error)
            if (more := self._more_draws(draws, excess.max(), _REPLICATES)) == draws:
                self._warn(excess, draws)
                return estimate, own
            draws, sets = more, self._replicates(first, more, [])

    def _by_delta_method(self, fit: Fit) -> list[np.ndarray]:
        if not fit.converged or fit._roots is None:
            raise ValueError(
                "The fit did not converge, or has no covariance, so it cannot predict."
            )
        sampling = _SamplingDistribution(self.predictor, fit)
        # Over many cells, an eighth of the draws is enough for the slopes, and to bound the noise.
        shared = self.is_average and len(self.predictor.rows.index) >= _MANY_CELLS
        thinning = _THINNING if shared and self.predictor.draws is None else 1
        first, estimate, sets = self._first(sampling.point(sampling.origin), thinning)

        def moved(by: np.ndarray) -> np.ndarray:
            if not by.any():
                return estimate
            # Differences around the estimate must not meet a simulator's jumps.
            point = sampling.point(by)
            values = self._at(
                Prediction(self.predictor, point, 0, first.draws, first, thinning=thinning)
            )
            report(next(counter))
            return values

        size, central = len(sampling.origin), not (shared and first.used)
        steps, counter = np.full(size, _STEP if central else _FORWARD_STEP), itertools.count(1)
        with count_progress("Predicting", (1 + central) * size, True) as report:
            delta = DeltaMethod(moved, sampling.origin, steps, central)
        error, noise = delta.errors(np.eye(size)), delta.errors(sampling.noise)

        if thinning > 1 and first.used:
            thinned, first = first.used, replace(first, thinning=1, _expected={})
            estimate, own = (
                self._at(first),
                sets.std(axis=0, ddof=1) * np.sqrt(thinned / first.used),
            )
            if self._excess(own, estimate, error).max(initial=0) > 1:
                sets = self._replicates(first, None, [estimate])
                estimate, own = self._within_tolerance(first, sets, error)
        else:
            estimate, own = self._within_tolerance(first, sets, error)
        link, inverse, slope = _link_functions(self.link)
        width = self.predictor.z * error / slope(estimate)
        limits = np.where(
            np.isfinite(width), inverse(link(estimate) + width * [[-1], [1]]), estimate
        )
        return [estimate, error, np.hypot(noise, own), *limits]

    def _over_points(self) -> list[np.ndarray]:
        predictor, points = self.predictor, self.predictor.points()
        first, estimate, sets = self._first(points[0])
        own, blank = sets.std(axis=0, ddof=1), np.full(len(estimate), np.nan)
        if len(points) == 1:  # a dict of values has no standard error
            return [estimate, blank, own, blank, blank]

        # All points share their draws here, which so do not widen the spread.
        values = self._each([partial(Prediction, predictor, x, 0, first.draws) for x in points])
        tails = [(1 - predictor.level) / 2, (1 + predictor.level) / 2]
        limits = np.quantile(values, tails, axis=0)
        estimate, error = values.mean(axis=0), values.std(axis=0, ddof=1)
        if self.median:
            below, estimate, above = np.quantile(values, special.ndtr([-1, 0, 1]), axis=0)
            error = (above - below) / 2
        if (excess := self._excess(own, estimate, error).max(initial=0)) > 1:
            # With draws of its own for each point, the mean's error averages out.
            draws = self._more_draws(first.used, excess / np.sqrt(len(points)), len(points))
            if draws > first.used:
                own = self._replicates(first, draws, []).std(axis=0, ddof=1)
            each = [partial(Prediction, predictor, x, k, draws) for k, x in enumerate(points)]
            link, inverse, _ = _link_functions(self.link)
            better, own = self._each(each).mean(axis=0), own / np.sqrt(len(points))
            limits = inverse(link(limits) + np.nan_to_num(link(better) - link(estimate)))
            estimate = better
            self._warn(self._excess(own, estimate, error), draws)
        noise = error / np.sqrt(_effective_size(points)) * (1.25 if self.median else 1)
        return [estimate, error, np.hypot(noise, own), *limits]


def _effective_size(points: Sequence[Point]) -> float:
    """Return that of the parameter that mixes worst at these draws; it serves all functions."""
    if len(points) < 8:
        return np.nan
    series = np.array([np.concatenate([np.ravel(x) for x in point.values()]) for point in points]).T
    return min(*(np.asarray(az.ess(x[None])).item() for x in series), len(points))


class _SamplingDistribution:
    """A fit's free variables as a function of uncorrelated coordinates with variance 1.

    ``noise`` is a square root of the covariance that the fit's own draws give those coordinates.
    """

    def __init__(self, predictor: Predictor, fit: Fit) -> None:
        assert fit._roots is not None
        predictor.result.require([x.name for x in predictor.free])
        ends = dict(zip(fit.params, np.cumsum([x.size for x in fit.params.values()]), strict=True))
        self.centre: dict[str, np.ndarray] = {}
        rows = []
        for x in predictor.free:
            value = fit.params[x.name].values
            # What has no effect at the estimate may have any value.
            self.centre[x.name] = (
                np.where(np.isnan(value), np.asarray(typical_value(x)), value)
                if np.isnan(value).any()
                else value
            )
            rows.append(ends[x.name] + np.arange(-value.size, 0))
        # What is on a bound counts as known.
        root, noise = (np.nan_to_num(x[np.concatenate(rows)]) for x in fit._roots)
        sds = np.linalg.norm(root, axis=1).clip(1e-300)[:, None]
        left, sizes, _ = np.linalg.svd(root / sds, full_matrices=False)
        axes = (left * sizes)[:, sizes > 1e-7]  # as few as the covariance has dimensions
        self.axes, self.noise = sds * axes, np.linalg.lstsq(axes, noise / sds)[0]
        self.origin = np.zeros(axes.shape[1])

    def point(self, coordinates: np.ndarray) -> Point:
        """Return the variables at some coordinates."""
        cuts = np.cumsum([x.size for x in self.centre.values()])[:-1]
        moves = np.split(self.axes @ coordinates, cuts)
        return {
            k: x + by.reshape(x.shape)
            for (k, x), by in zip(self.centre.items(), moves, strict=True)
        }
