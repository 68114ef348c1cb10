"""All of a probit's sweep but for its latent variables, where every prior is conjugate.

On a few hundred units, a call from Python for each step would take most of the time.
"""

import math

import numpy as np

from pymc_simest.kernels import conjugate_draws, linear_index, utility_sweeps
from pymc_simest.kernels.jit import allocating, integers, zeros
from pymc_simest.kernels.store import cached

MOVED, IMPROPER, SINGULAR = 0, 1, 2
Design = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]
"""The values, targets and features of a design's rows; their inner products; and the offset."""


@allocating
def _score(design: Design, precision: np.ndarray, residual: np.ndarray, out: np.ndarray) -> None:
    """Add the latent variables' score in the features to ``out``."""
    values, target, feature, _, _ = design
    weighted = zeros(residual.shape[1])
    for j in range(len(residual)):
        weighted[:] = 0.0
        for k in range(len(residual)):
            entry, own = precision[j, k], residual[k]
            for n in range(len(own)):
                weighted[n] += entry * own[n]
        for m in range(len(values)):
            if target[m] == j:
                out[feature[m]] += linear_index.dot(values[m], weighted)


@allocating
def _recentre(design: Design, features: np.ndarray, mean: np.ndarray, residual: np.ndarray) -> None:
    """Give the latent variables, which stay as they are, the mean of new features."""
    values, target, feature, _, offset = design
    for j in range(len(mean)):
        own, rest = mean[j], residual[j]
        for n in range(len(own)):
            rest[n], own[n] = rest[n] + own[n], offset[j, n]
        for m in range(len(values)):
            x, weight = values[m], features[feature[m]]
            for n in range(len(own) * (target[m] == j)):
                own[n] += weight * x[n]
        for n in range(len(own)):
            rest[n] -= own[n]


@allocating
def _coefficients(
    design: Design,
    prior: tuple[np.ndarray, np.ndarray],
    features: np.ndarray,
    precision: np.ndarray,
    residual: np.ndarray,
    keep: float,
    normals: np.ndarray,
) -> bool:
    """Move the features in place; say whether their posterior is proper."""
    size, (_, target, feature, products, _) = len(features), design
    information, every = zeros((size, size)), integers(size)
    score, gap, noise = zeros(size), zeros(size), zeros(size)
    linear_index.weigh_products(products, target, feature, precision, information)
    _score(design, precision, residual, score)
    for k in range(size):
        every[k], noise[k] = k, math.sqrt(1 - keep**2) * normals[k]
        score[k], gap[k] = (1 - keep) * score[k], (1 - keep) * (prior[0][k] - features[k])
    change = conjugate_draws.normal_change(information, score, every, every, prior[1], gap, noise)
    for k in range(len(change)):
        features[k] += change[k]
    return len(change) > 0


@cached
def move(
    design: Design,
    prior: tuple[np.ndarray, np.ndarray],
    wishart: tuple[np.ndarray, np.ndarray],
    features: np.ndarray,
    precision: np.ndarray,
    mean: np.ndarray,
    residual: np.ndarray,
    keep: float,
    squares: tuple[float, float, float],
    normals: np.ndarray,
    exponentials: np.ndarray,
) -> tuple[int, np.ndarray, np.ndarray]:
    """Update the features, the covariance and the common scale, and the latents with them.

    ``prior`` has the features' mean and precision. ``wishart`` has the scale and degrees of
    :func:`~pymc_simest.kernels.conjugate_draws.wishart_factor`, which also explains ``keep`` and
    the first two ``squares``; they are empty if the covariance is fixed. The last square is the
    common scale's, or 0 if that may not move. There are d d + K ``normals`` and d + 1
    ``exponentials``.

    Return one of the codes above, the covariance's packed factor, and its inverse.
    """
    d, packed, factor, scalable = len(mean), zeros(0), 1.0, squares[2] > 0
    if not _coefficients(design, prior, features, precision, residual, keep, normals[d * d :]):
        return IMPROPER, packed, precision
    _recentre(design, features, mean, residual)
    scatter = utility_sweeps.scatter(residual)
    if len(wishart[0]):
        chol = conjugate_draws.wishart_factor(
            wishart[0], wishart[1], precision, scatter, keep, squares[:2], normals, exponentials
        )
        sd = chol[0, 0]
        if sd == 0:
            return SINGULAR, packed, precision
        gain = conjugate_draws.normal_ratio(prior[0], prior[1], features, 1 / sd)
        whole = scalable and gain - len(features) * math.log(sd) > -exponentials[0]
        packed, cov = conjugate_draws.normalised(chol, whole)
        factor, precision = 1 / sd if whole else 1.0, conjugate_draws.invert(cov)[0]
    if scalable:
        proposed = math.sqrt(squares[2] / linear_index.dot(precision.ravel(), scatter.ravel()))
        gain = conjugate_draws.normal_ratio(prior[0], prior[1], features, proposed)
        gain -= conjugate_draws.normal_ratio(prior[0], prior[1], features, factor)
        factor = proposed if gain > -exponentials[d] else factor
        utility_sweeps.stretch(residual, mean, factor)
        for k in range(len(features)):
            features[k] *= factor
    return MOVED, packed, precision
