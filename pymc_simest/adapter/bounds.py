"""Putting a parameter on its bound when only simulation noise keeps it off.

The exact likelihood is even in a standard deviation, but a simulated one has a slight slope at
zero. Its maximum can then lie a hair inside the range, or nowhere.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from pymc.logprob.transforms import SimplexTransform

from pymc_simest.adapter.evaluation import weighted_variables
from pymc_simest.adapter.flat import FlatModel, axes_of
from pymc_simest.adapter.labels import all_labels
from pymc_simest.adapter.log_density import LogDensity
from pymc_simest.optimize.objective import FAR, settles
from pymc_simest.optimize.search import Maximum

# A loss of 0.005 is a tenth of a standard error. A search that found no maximum was climbing
# the noise in the value itself, which is larger.
_LOSS = {True: 0.005, False: 0.1}
_WIDE = 10.0  # the standard error of a logarithm whose argument is a tenth of its own from zero
_NARROW = 0.25  # and of one that is four of them away
_VANISHED = 1e-6

Maximiser = Callable[[LogDensity, np.ndarray], Maximum]


def _put(
    theta: np.ndarray, where: np.ndarray | int | np.integer, values: np.ndarray | float
) -> np.ndarray:
    theta = theta.copy()
    theta[where] = values
    return theta


def _value(objective: LogDensity, theta: np.ndarray) -> float:
    return objective.value(theta, theta)


def _bounds(flat: FlatModel) -> list[tuple[int, float]]:
    """List the finite bounds of the parameters of weighted simulators, as entry and value."""
    behind = np.any([flat.behind(rv) for rv in weighted_variables(flat.model)], axis=0)
    return [
        (int(k), sign * FAR)
        for k in np.flatnonzero(flat.transformed & behind)
        for sign in (-1, 1)
        if settles(flat, _put(flat.start, k, 8 * sign), _put(0 * flat.start, k, sign))
    ]


def _idle(objective: LogDensity, theta: np.ndarray, pinned: np.ndarray) -> np.ndarray:
    """Mark the entries that matter only while the pinned ones are off their bounds."""
    start, idle = objective.flat.start, np.zeros(len(theta), bool)

    def effect(at: np.ndarray, k: int) -> float:
        here, there = (objective.terms(_put(at, k, start[k] + by), at) for by in (0, 1))
        return float(np.abs(there - here).max())

    for k in np.flatnonzero(~pinned).tolist():
        idle[k] = effect(theta, k) < 1e-11 and effect(_put(theta, pinned, start[pinned]), k) > 1e-7
    return idle


def _try_bound(
    objective: LogDensity, end: Maximum, top: float, k: int, bound: float, search: Maximiser
) -> Maximum | None:
    """Search again with entry ``k`` on its bound; return the result if it is as good."""
    theta, pinned = _put(end.theta, k, bound), _put(end.pinned, k, True)
    error = np.linalg.norm(end.curvature.root[k]) if end.converged and end.curvature else np.inf
    if 0 < error < _NARROW:
        return None
    there = _value(objective, theta)
    if not np.isfinite(there) or (error < _WIDE and top - there > _LOSS[True]):
        return None
    found = hold(objective, replace(end, theta=theta), pinned, search)
    if found is None or top - _value(objective, found.theta) > _LOSS[end.converged]:
        return None
    return found


def hold(
    objective: LogDensity, end: Maximum, pinned: np.ndarray, search: Maximiser
) -> Maximum | None:
    """Search again with the ``pinned`` entries held where they are; None if that fails."""
    theta, start = end.theta, objective.flat.start
    idle = _idle(objective, theta, pinned)
    # Far out, a bounded parameter is on a plateau that a search would not leave.
    fresh = idle | (~pinned & objective.flat.transformed & (np.abs(theta - start) > 6))
    theta = _put(theta, fresh, start[fresh])
    if not np.isfinite(_value(objective, theta)):
        return None
    found = search(objective.holding(pinned | idle, theta), theta)
    if not found.converged:
        return None
    theta = np.where(pinned | idle, theta, found.theta)
    n_iterations = end.n_iterations + found.n_iterations
    return replace(found, theta=theta, pinned=pinned, idle=idle, n_iterations=n_iterations)


def vanished_shares(flat: FlatModel, theta: np.ndarray) -> dict[str, np.ndarray]:
    """Find the elements of simplexes that are next to 0; give each the move that lowers it further.

    No single entry of ``theta`` belongs to such an element, so none can be held in its place.
    """
    moves = {}
    for rv in flat.model.free_RVs:
        own = flat.owners == rv.name
        if isinstance(flat.model.rvs_to_transforms[rv], SimplexTransform) and rv.ndim == 1:
            [shares] = flat.evaluator([rv], quick=True)(theta)
            labels = all_labels({rv.name: axes_of(flat.model, rv.name, shares.shape)})
            for k in np.flatnonzero((shares < _VANISHED) & (own.sum() == len(shares) - 1 > 1)):
                move = 1 / len(shares) - (np.arange(own.sum()) == k)
                moves[labels[k]] = _put(np.zeros(len(theta)), own, move)
    return moves


def pin_to_bounds(objective: LogDensity, end: Maximum, search: Maximiser) -> Maximum:
    """Hold on its bound each parameter that loses next to nothing there."""
    bounds = _bounds(objective.flat)
    top = _value(objective, end.theta) if bounds else np.nan
    for k, bound in bounds:
        if end.steps[k] > 0 and (found := _try_bound(objective, end, top, k, bound, search)):
            end, top = found, _value(objective, found.theta)
    return end
