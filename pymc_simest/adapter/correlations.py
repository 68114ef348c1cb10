"""Looking for other peaks of a likelihood that has local maxima in its correlations."""

from collections.abc import Callable, Iterator

import numpy as np

from pymc_simest.adapter.factors import outcome_variables
from pymc_simest.adapter.flat import FlatModel
from pymc_simest.distributions.protocol import given_to
from pymc_simest.optimize.objective import Objective
from pymc_simest.optimize.search import Maximum, Route

_STRONG = 0.9
_MOVES = (0.5, 0.95, 1.5, 3.0, 4.5)  # tried in turn, until a correlation is so strong
_HELD, _FREE = 0.3, 0.02  # the gains that a search may leave, with it held and then free
_NEAR = 2.0  # standard errors from the first peak, within which a search has come back to it
_MOST_ENTRIES = 15
Search = Callable[[Objective, np.ndarray, Route], Maximum]


class Correlations:
    """The correlations in which a model's distributions say that there may be several peaks."""

    def __init__(self, flat: FlatModel) -> None:
        rugged = (x for x in outcome_variables(flat.model) if x.owner.op.has_local_maxima)
        found = (x.owner.op.covariance(given_to(x)) for x in rugged)
        self.flat = flat
        self._matrices = [x.variable for x in found if x and flat.behind(x.variable).any()]

    def __bool__(self) -> bool:
        return bool(self._matrices)

    def at(self, theta: np.ndarray) -> np.ndarray:
        """Return them as one vector; where a matrix differs by unit, the first unit's."""
        values = []
        for cov in self.flat.evaluator(self._matrices, quick=True)(theta):
            cov = cov.reshape(-1, *cov.shape[-2:])[0]
            sd = np.sqrt(np.diag(cov))
            values.append((cov / sd / sd[:, None])[np.tril_indices(len(cov), -1)])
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

        def is_back(theta: np.ndarray) -> bool:
            gap = (theta - first.theta) / scale
            return first.converged and bool(gap @ precision @ gap < _NEAR**2)

        for k, value in list(self._strong_values())[: 2 * _MOST_ENTRIES]:
            held = np.arange(len(origin)) == k
            start = np.where(held, value, origin)
            if not np.isfinite(np.hstack(objective(start, start))).all():
                continue
            theta = search(objective.holding(held, start), start, Route(enough=_HELD)).theta
            end = search(objective, theta, Route(enough=_FREE))
            ends.append(None if is_back(end.theta) else end)
        return ends
