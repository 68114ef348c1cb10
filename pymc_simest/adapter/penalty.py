"""A model's estimated covariances as functions of ``theta``, and their penalty."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pytensor
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_simest.adapter.factors import outcome_variables
from pymc_simest.adapter.flat import FlatModel
from pymc_simest.distributions.covariance.singularity import Covariance
from pymc_simest.distributions.covariance.structures import CovarianceStructure
from pymc_simest.distributions.protocol import given_to
from pymc_simest.frames.design import design_behind
from pymc_simest.graph.numpy_mode import compile_to_numpy
from pymc_simest.graph.values import typical_value, unwrapped
from pymc_simest.optimize.differences import jacobian


def _own_covariance(flat: FlatModel, structure: CovarianceStructure) -> Covariance:
    matrix = flat.model.named_vars[structure.name]
    if structure.kind == "diagonal":
        shares = flat.model.named_vars[structure.internal[0]]
        return Covariance(shares, "utilities", "variances", hidden=True)
    if structure.kind == "effect":
        return Covariance(matrix, "lasting effects", "utilities", hidden=True)
    if np.asarray(typical_value(matrix))[0, 0] == 0:
        return Covariance(matrix, "utility differences", "utilities")
    return Covariance(matrix, "variables", "correlations")


def _has_tastes(flat: FlatModel, rv: TensorVariable) -> bool:
    """Say whether random coefficients enter a variable's covariance, and would hide its parts."""
    covariance, terms = rv.owner.op.covariance(given_to(rv)), flat.model.named_vars.get("X_random")
    return design_behind(rv) is not None and terms in set(ancestors([covariance.variable]))


def _estimated(flat: FlatModel, factors: Sequence[TensorVariable]) -> list[Covariance]:
    """List the distributions' covariances, and the structures that those do not show."""
    given = {}
    for rv in outcome_variables(flat.model):
        if (covariance := rv.owner.op.covariance(given_to(rv))) and not _has_tastes(flat, rv):
            given[unwrapped(covariance.variable)] = covariance
    found, shown, used = list(given.values()), set(ancestors(given)), set(ancestors(factors))
    for structure in flat.structures:
        matrix = flat.model.named_vars[structure.name]
        # One variance of the utilities, or of the effects, can vanish inside a regular matrix.
        hidden = structure.kind in ("diagonal", "effect") or unwrapped(matrix) not in shown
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
        hessian = -jacobian(lambda x: self(x, theta)[1], theta, steps) * (steps > 0)[:, None]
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
