"""The posterior mode, as a guide for samplers."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import permutations
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from pymc_simest._compat import as_plain_tensor
from pymc_simest.adapter.centring import Centring
from pymc_simest.adapter.classes import ROUGH_ITERATIONS, Classes
from pymc_simest.adapter.correlations import Correlations
from pymc_simest.adapter.factors import log_terms
from pymc_simest.adapter.flat import FlatModel
from pymc_simest.adapter.linear import is_product
from pymc_simest.adapter.log_density import LogDensity
from pymc_simest.annotations import Values
from pymc_simest.errors import FitError
from pymc_simest.graph.values import current_shape
from pymc_simest.optimize.objective import Objective
from pymc_simest.optimize.search import Maximum, Route, maximise
from pymc_simest.optimize.steering import rough_inverse

# Beyond this many parameters a dense matrix costs more than it saves.
MOST_DENSE = 500
NO_GRADIENT = "the density has no gradient"
_PROBES = 12


class Posterior:
    """A model's log-posterior on the unconstrained scale, as an ``objective`` to climb."""

    def __init__(self, flat: FlatModel, log_densities: Sequence[TensorVariable] | None) -> None:
        terms = pt.concatenate([x.ravel() for x in log_densities or log_terms(flat.model)])
        self.objective, self.centring = LogDensity(flat, [terms]), Centring.of(flat, terms)
        self.classes = Classes.of(flat)

    @property
    def exchangeable(self) -> bool:
        """Whether there are latent classes, whose labels the posterior ignores."""
        objective, start = self.objective, self.objective.flat.start
        return bool(
            self.classes and self.classes.are_exchangeable(lambda x: objective.value(x, x), start)
        )

    def climb(self, start: np.ndarray, max_iterations: int, progressbar: bool) -> Maximum:
        """Search from ``start``; solved draws are left centred near the end."""
        options: dict[str, Any] = {"max_iterations": max_iterations, "progressbar": progressbar}
        search = partial(maximise, self.objective, what="log-posterior", **options)
        return self.centring.search(search, start, lambda end: end.theta)

    def highest(self, start: np.ndarray, progressbar: bool) -> Maximum:
        """Search from ``start``; where there may be several peaks, from other points too."""
        objective, classes = self.objective, self.classes
        search = partial(maximise, what="log-posterior", progressbar=progressbar)

        def rough(objective: Objective, start: np.ndarray, route: Route) -> Maximum:
            return search(objective, start, max_iterations=ROUGH_ITERATIONS, route=route)

        if classes is None:
            best = self.climb(start, 1000, progressbar)
            correlations = Correlations(objective.flat)
            others = correlations.other_peaks(objective, rough, best) if correlations else []
            ends = [best, *(self.climb(x.theta, 1000, progressbar) for x in others if x)]
            return max(ends, key=lambda x: objective.value(x.theta, x.theta)) if others else best
        ends = classes.peaks(objective, rough, [start], classes.n_starts, np.random.default_rng(0))
        theta = max((end.theta for end in ends), key=lambda x: objective.value(x, x))
        theta = classes.ordered(theta) if self.exchangeable else theta
        route = Route(inverse=rough_inverse(objective, theta))
        return search(objective, theta, max_iterations=1000, route=route)


def is_isolated(end: Maximum) -> bool:
    """Say whether a search ended at a peak that curves in every direction."""
    return bool(end.converged and end.curvature and end.curvature.root.shape[1] == len(end.theta))


def find_mode(
    model: pm.Model,
    start: Values | None,
    progressbar: bool,
    log_densities: Sequence[TensorVariable] | None = None,
) -> tuple[LogDensity, Maximum] | str:
    """Return the mode on the sampler's scale, or the reason why it cannot guide the sampler."""
    if model.discrete_value_vars:
        return "the model has discrete free variables"
    flat = FlatModel(model, start)
    if len(flat.start) > MOST_DENSE:
        return f"the model has over {MOST_DENSE} parameters"
    terms = log_densities or log_terms(model)
    if any(isinstance(v.type, RandomType) for v in ancestors(terms)):
        return "the density is random"
    try:
        posterior = Posterior(flat, terms)
    except (NotImplementedError, NullTypeGradError):
        return NO_GRADIENT
    try:
        mode = posterior.highest(flat.start, progressbar)
    except FitError:  # a sampler's own jittered starts may yet do
        return "the density is not finite at the start"
    return (
        (posterior.objective, mode) if is_isolated(mode) else "the posterior has no isolated mode"
    )


def distance_of_bulk(objective: LogDensity, mode: Maximum) -> float:
    """Return about how far the posterior's mean is from its mode, in the mode's own sds.

    That is the length of the mean gradient under the normal approximation. Mirrored pairs of points
    cancel its linear part, and products of different pairs cancel their noise.
    """
    assert mode.curvature is not None
    root, rng = mode.curvature.root, np.random.default_rng(0)
    moves = rng.standard_normal((_PROBES, len(root))) @ root.T
    with np.errstate(all="ignore"):
        ends = [[objective(mode.theta + k * x, mode.theta)[1] for k in (1, -1)] for x in moves]
        means = np.mean(ends, axis=1) @ root
        products = np.nan_to_num(means @ means.T, nan=np.inf)[np.triu_indices(_PROBES, 1)]
    return float(np.sqrt(max(np.median(products), 0)))


def is_hierarchy(model: pm.Model, size: int) -> bool:
    """Say whether a free variable has ``size`` elements or more, and others set their spread.

    In the centred form those enter its prior, and in the non-centred form they multiply it.
    """
    free = set(model.free_RVs)

    def behind(variables: Sequence[Variable]) -> set[Variable]:
        return free & set(ancestors(variables, blockers=free))

    large = {
        x for x in free if math.prod(n or 1 for n in current_shape(as_plain_tensor(x))) >= size
    }
    if any(behind(rv.owner.inputs) for rv in large):
        return True
    nodes = toposort([*model.observed_RVs, *model.potentials]) if large else []
    factors = ([behind([x]) for x in node.inputs] for node in nodes if is_product(node))
    return any(a <= large and b - large for own in factors for a, b in permutations(own, 2) if a)
