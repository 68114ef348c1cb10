"""Rough inverses of the negative Hessian, by which a search steers."""

import numpy as np

from pymc_simest.optimize.curvature import measure_steps, one_sided_hessian
from pymc_simest.optimize.objective import Objective


def positive_inverse(hessian: np.ndarray) -> np.ndarray:
    """Invert a negative Hessian with its eigenvalues made positive, so that its steps climb."""
    diagonal = np.abs(np.diag(hessian))
    scale = np.divide(1.0, np.sqrt(diagonal), out=np.zeros(len(diagonal)), where=diagonal > 0)
    values, vectors = np.linalg.eigh(scale[:, None] * hessian * scale)
    root = scale[:, None] * vectors / np.sqrt(np.abs(values) + 1e-6)
    return root @ root.T


def rough_inverse(objective: Objective, theta: np.ndarray) -> np.ndarray:
    """Measure such an inverse at a point, for a search that is to go on from there."""
    steps = measure_steps(
        objective, theta, theta, np.zeros(len(theta)), objective.at(theta, theta)
    )[0]
    return positive_inverse(one_sided_hessian(objective, theta, theta, steps))


def rough_outer(objective: Objective, theta: np.ndarray) -> np.ndarray:
    """Do the same by the scores' outer product, which takes one evaluation."""
    here = objective.at(theta, theta)
    scores = measure_steps(objective, theta, theta, np.zeros(len(theta)), here)[1]
    return outer_product_inverse(scores, 1.0 * objective.space.transformed)


def many_units(n_entries: int, n_terms: int) -> bool:
    """Say whether the scores' outer product can resemble the Hessian."""
    return n_terms > 4 * n_entries


def outer_product_inverse(scores: np.ndarray, springs: np.ndarray) -> np.ndarray:
    """Invert the scores' outer product, which stands in for the Hessian (BHHH)."""
    norms = np.linalg.norm(scores, axis=1)
    scale = np.divide(1.0, norms, out=np.zeros(len(norms)), where=norms > 0)
    ridge = 1e-6 if many_units(*scores.shape) else 1.0
    correlation = scale[:, None] * (scores @ scores.T) * scale + np.diag(ridge + springs * scale**2)
    return scale[:, None] * np.linalg.inv(correlation) * scale
