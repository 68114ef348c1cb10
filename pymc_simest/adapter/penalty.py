"""A model's estimated covariances as functions of ``theta``, and their penalty."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pytensor
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_simest.adapter.factors import simulated_variables
from pymc_simest.adapter.flat import FlatModel
from pymc_simest.distributions import graphs
from pymc_simest.distributions.numpy_mode import compile_to_numpy
from pymc_simest.distributions.singularity import Covariance
from pymc_simest.distributions.structures import Structure


def _own_covariance(flat: FlatModel, structure: Structure) -> Covariance:
    matrix = flat.model.named_vars[structure.name]
    if structure.kind == "diagonal":
        shares = flat.model.named_vars[structure.internal[0]]
        return Covariance(shares, "utilities", "variances", hidden=True)
    if structure.kind == "effect":
        return Covariance(matrix, "lasting effects", "utilities", hidden=True)
    if np.asarray(graphs.typical_value(matrix))[0, 0] == 0:
        return Covariance(matrix, "utility differences", "utilities")
    return Covariance(matrix, "variables", "correlations")


def _estimated(flat: FlatModel, factors: Sequence[TensorVariable]) -> list[Covariance]:
    """List the distributions' covariances, and the structures that those do not show."""
    given = {}
    for rv in simulated_variables(flat.model):
        if covariance := rv.owner.op.covariance(rv.owner.op.dist_params(rv.owner)):
            given[graphs.unwrapped(covariance.variable)] = covariance
    found, shown, used = list(given.values()), set(ancestors(given)), set(ancestors(factors))
    for structure in flat.structures:
        matrix = flat.model.named_vars[structure.name]
        # One variance of the utilities, or of the effects, can vanish inside a regular matrix.
        hidden = structure.kind in ("diagonal", "effect") or graphs.unwrapped(matrix) not in shown
        if hidden and matrix in used:
            found.append(_own_covariance(flat, structure))
    return [x for x in found if flat.behind(x.variable).any()]


class Penalty:
    """The soft penalty of strength 1 on all the covariances that some factors estimate."""

    def __init__(self, flat: FlatModel, factors: Sequence[TensorVariable]) -> None:
        self.flat, self.covariances = flat, _estimated(flat, factors)
        self.entries = np.zeros(len(flat.start), bool)
        """Marks the entries of ``theta`` behind them."""
        for covariance in self.covariances:
            self.entries |= flat.behind(covariance.variable)

    def __bool__(self) -> bool:
        return bool(self.covariances)

    def _values(self, theta: np.ndarray) -> list[np.ndarray]:
        variables = [x.variable for x in self.covariances]
        values = self.flat.evaluator(variables, quick=True)(theta) if variables else []
        return [np.asarray(x, float) for x in values]

    def distances(self, theta: np.ndarray) -> np.ndarray:
        """Return each covariance's least eigenvalue, as a multiple of that which is singular."""
        pairs = zip(self.covariances, self._values(theta), strict=True)
        return np.array([x.least_eigenvalue(value) / x.threshold for x, value in pairs])

    def distance(self, theta: np.ndarray) -> float:
        """Return that of the nearest to singular."""
        return float(self.distances(theta).min(initial=np.inf))

    @cached_property
    def _pull_back(self) -> Callable[..., np.ndarray]:
        flat, variables = self.flat, [x.variable.copy() for x in self.covariances]
        values = flat.in_theta(flat.model.replace_rvs_by_values(variables))
        weights = [x.astype("float64").type() for x in values]
        total = sum((x * weight).sum() for x, weight in zip(values, weights, strict=True))
        gradient = pytensor.grad(total, flat.theta, disconnected_inputs="ignore")
        return compile_to_numpy([flat.theta, *weights], gradient, rewrite=False)

    def curvature_root(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return a root of the information that the penalty adds: its curvature in the matrices."""
        steps = np.minimum(steps, 1e-3) * self.entries
        hessian = np.zeros((len(theta), len(theta)))
        for k in np.flatnonzero(steps):
            move = steps * (np.arange(len(theta)) == k)
            back, on = (self(theta + sign * move, theta)[1] for sign in (-1, 1))
            hessian[k] = (back - on) * (steps > 0) / (2 * steps[k])
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        return vectors * np.sqrt(values.clip(0))

    def __call__(
        self, theta: np.ndarray, anchor: np.ndarray | None = None
    ) -> tuple[float, np.ndarray]:
        """Return the penalty and its gradient.

        With ``anchor``, the matrices' Jacobian is taken there, as that in MSM's instruments is.
        """
        with np.errstate(all="ignore"):
            pairs = zip(self.covariances, self._values(theta), strict=True)
            values, gradients = zip(*(x.penalty(value) for x, value in pairs), strict=True)
            return sum(values), self._pull_back(theta if anchor is None else anchor, *gradients)
