"""A probit's sweep in two calls, between which the model is evaluated once, at a proposal.

The proposal is a Langevin step on the complete-data density. Its gradient in the features and the
covariance is exact; a fixed linear ``guide`` takes that to the parameters. Any such rule leaves the
Metropolis update exact. For each parameter, a row of the guide has the derivatives of the features
and of the covariance; the centre, slope and curvature of its log-prior; and a row of R, where R R'
is about the parameters' covariance given the latent variables.
"""

import math

import numpy as np

from pymc_simest.kernels import special, utility_sweeps
from pymc_simest.kernels.conjugate_draws import invert
from pymc_simest.kernels.jit import allocating, zeros
from pymc_simest.kernels.linear_index import dot, pull, push
from pymc_simest.kernels.store import cached
from pymc_simest.kernels.uniforms import mix, open_uniform

Design = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The rows of :mod:`~pymc_simest.kernels.linear_index`, with their targets and features."""


@allocating
def _drift(
    residual: np.ndarray,
    precision: np.ndarray,
    design: Design,
    guide: np.ndarray,
    theta: np.ndarray,
    entries: np.ndarray,
) -> tuple[float, np.ndarray]:
    """Return the residuals' weighted sum of squares, and R' times the guided gradient."""
    (d, n_units), size = residual.shape, len(entries)
    n_outputs = guide.shape[1] - 3 - size
    weighted, by_output, squares = zeros((d, n_units)), zeros(n_outputs), 0.0
    for j in range(d):
        row = weighted[j]
        for k in range(d):
            other, entry = residual[k], precision[j, k]
            for n in range(n_units):
                row[n] += entry * other[n]
        squares += dot(row, residual[j])
        for k in range(j + 1):
            slope = (dot(row, weighted[k]) - n_units * precision[j, k]) / 2
            by_output[n_outputs - d * d + j * d + k] = slope
            by_output[n_outputs - d * d + k * d + j] = slope
    pull(design[0], design[1], design[2], weighted, by_output)
    drift = zeros(size)
    for i in range(size):
        centre, slope, curvature = (
            guide[i, n_outputs],
            guide[i, n_outputs + 1],
            guide[i, n_outputs + 2],
        )
        slope += dot(by_output, guide[i]) - curvature * (theta[entries[i]] - centre)
        for k in range(size):
            drift[k] += guide[i, n_outputs + 3 + k] * slope
    return squares, drift


@cached
def propose(
    residual: np.ndarray,
    mean: np.ndarray,
    side: np.ndarray,
    precision: np.ndarray,
    design: Design,
    guide: np.ndarray,
    trial: np.ndarray,
    entries: np.ndarray,
    stride: float,
    key: int,
    move: np.ndarray,
) -> tuple[float, float]:
    """Draw the latent variables, and move ``trial`` by R times a ``move``, which is written too.

    A ``stride`` of 1 would be an independent draw from a normal density; up to 2 it overshoots.
    Return this state's part of the log of the acceptance ratio, and the weighted sum of squares.
    """
    utility_sweeps.sweep(residual, mean, side, precision, mix(key, 0) >> 1)
    squares, drift = _drift(residual, precision, design, guide, trial, entries)
    size, own = len(entries), mix(key, 1)
    part = (squares - residual.shape[1] * invert(precision)[1]) / 2
    for k in range(size):
        u = open_uniform(own, k)
        noise = special.normal_quantile(u, special.tail_log(u))
        move[k] = stride * drift[k] + math.sqrt(stride * (2 - stride)) * noise
        part += noise * noise / 2
    for i in range(size):
        trial[entries[i]] += dot(move, guide[i, guide.shape[1] - size :])
    return part, squares


@cached
def decide(
    residual: np.ndarray,
    mean: np.ndarray,
    features: np.ndarray,
    precision: np.ndarray,
    design: Design,
    guide: np.ndarray,
    trial: np.ndarray,
    entries: np.ndarray,
    stride: float,
    key: int,
    move: np.ndarray,
    new_features: np.ndarray,
    new_cov: np.ndarray,
    log_ratio: float,
) -> tuple[float, float]:
    """Complete ``log_ratio``, and if the proposal passes overwrite the first four arguments.

    Return the chance of that; and the new weighted sum of squares, or 0 if it did not pass.
    """
    (d, n_units), (new_precision, log_det) = residual.shape, invert(new_cov)
    change, new_residual = zeros(len(features)), residual.copy()
    for k in range(len(features)):
        change[k] = features[k] - new_features[k]
    push(design[0], design[1], design[2], change, new_residual)
    squares, drift = _drift(new_residual, new_precision, design, guide, trial, entries)
    log_ratio -= (squares + n_units * log_det) / 2
    for k in range(len(move)):
        log_ratio -= (move[k] + stride * drift[k]) ** 2 / (2 * stride * (2 - stride))
    chance = 1.0 if log_ratio >= 0 else math.exp(log_ratio) if log_ratio < 0 else 0.0
    if not open_uniform(key, 2) < chance:
        return chance, 0.0
    for k in range(len(features)):
        features[k] = new_features[k]
    for j in range(d):
        for k in range(d):
            precision[j, k] = new_precision[j, k]
        for n in range(n_units):
            mean[j, n] += residual[j, n] - new_residual[j, n]
            residual[j, n] = new_residual[j, n]
    return chance, squares
