"""Looking for other peaks of a likelihood that has local maxima in its correlations."""

from collections.abc import Callable, Iterator

import numpy as np

from pymc_simest.adapter.factors import outcome_variables
from pymc_simest.adapter.flat import FlatModel
from pymc_simest.distributions.protocol import given_to
from pymc_simest.optimize.objective import Objective
from pymc_simest.optimize.search import Maximum, Route
from pymc_simest.optimize.steering import rough_outer

_STRONG = 0.9
_MOVES = (0.5, 0.95, 1.5, 3.0, 4.5)  # tried in turn, until a correlation is so strong
# The gains that a search may leave, with a correlation held and then free. On large data the first
# is a share of what holding it has cost.
_HELD, _HELD_SHARE, _FREE = 0.3, 0.01, (1.0, 0.02)
_NEAR = 2.0  # standard errors from the first peak, within which a search has come back to it
_MOST_ENTRIES = 15
Search = Callable[[Objective, np.ndarray, Route], Maximum]


class Correlations:
    """The correlations in which a model's distributions say that there may be several peaks."""

    def __init__(self, flat: FlatModel) -> None:
        self.flat, self._matrices, self._pairs = flat, [], []
        for rv in outcome_variables(flat.model):
            pairs = rv.owner.op.rugged_pairs()
            if pairs is not None and np.tril(pairs, -1).any():
                matrix = rv.owner.op.covariance(given_to(rv)).variable
                if flat.behind(matrix).any():
                    self._matrices.append(matrix)
                    self._pairs.append(np.tril(pairs, -1))

    def __bool__(self) -> bool:
        return bool(self._matrices)

    def at(self, theta: np.ndarray) -> np.ndarray:
        """Return them as one vector; where a matrix differs by unit, the first unit's."""
        values = []
        matrices = self.flat.evaluator(self._matrices, quick=True)(theta)
        for cov, pairs in zip(matrices, self._pairs, strict=True):
            cov = cov.reshape(-1, *cov.shape[-2:])[0]
            sd = np.sqrt(np.diag(cov))
            values.append((cov / sd / sd[:, None])[pairs])
        return np.concatenate(values)

    def _strong_values(self) -> Iterator[tuple[int, float]]:
        """Yield entries of ``theta``, each with a value that makes some correlation strong."""
        start, here = self.flat.start, self.at(self.flat.start)
        behind = np.flatnonzero(np.any([self.flat.behind(x) for x in self._matrices], axis=0))
        for k in behind:
            for sign in (1, -1):
                for move in _MOVES:
                    there = self.at(start + sign * move * (np.arange(len(start)) == k))
                    if _STRONG <= np.abs(there[np.abs(there - here) > 0.1]).max(initial=0) < 1:
                        yield int(k), start[k] + sign * move
                        break

    def other_peaks(
        self, objective: Objective, search: Search, first: Maximum
    ) -> list[Maximum | None]:
        """Climb roughly from each strong correlation. None stands for a return to ``first``.

        The other parameters adjust first, or they would pull the correlation straight back.
        """
        origin, ends = first.theta if first.converged else self.flat.start, list[Maximum | None]()
        scale = np.sqrt(np.abs(np.diag(first.inverse))).clip(1e-150)
        precision = np.linalg.pinv(np.nan_to_num(first.inverse / scale / scale[:, None]))

        top = objective(origin, origin)[0]

        def is_back(theta: np.ndarray) -> bool:
            gap = (theta - first.theta) / scale
            return first.converged and bool(gap @ precision @ gap < _NEAR**2)

        for k, value in list(self._strong_values())[: 2 * _MOST_ENTRIES]:
            held = np.arange(len(origin)) == k
            start = np.where(held, value, origin)
            if not np.isfinite(np.hstack(objective(start, start))).all():
                continue
            inverse, others = None, objective.holding(held, start)
            if first.converged and first.inverse[k, k] > 0:
                inverse = first.inverse - np.outer(*first.inverse[[k, k]]) / first.inverse[k, k]
                along = origin + (value - origin[k]) * first.inverse[k] / first.inverse[k, k]
                start = along if others(along, along)[0] > others(start, start)[0] else start
            enough = max(_HELD, _HELD_SHARE * min(top - others(start, start)[0], abs(top) / 100))
            end = search(others, start, Route(inverse=inverse, enough=enough))
            theta = np.where(held, value, end.theta)
            inverse = rough_outer(objective, theta)
            for enough in _FREE:
                end = search(objective, theta, Route(inverse=inverse, enough=enough))
                theta, inverse = end.theta, end.inverse
                if is_back(theta):
                    break
            ends.append(None if is_back(theta) else end)
        return ends
