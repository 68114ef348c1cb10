"""The small matrix work of a Gibbs sweep, where a NumPy call for each line would take longer."""

import math

import numpy as np

from pymc_simest.kernels.choice_probability import SYMMETRY_TOLERANCE
from pymc_simest.kernels.jit import zeros
from pymc_simest.kernels.linear_index import dot
from pymc_simest.kernels.rectangle import cholesky, solve
from pymc_simest.kernels.store import cached


@cached
def invert(cov: np.ndarray) -> tuple[np.ndarray, float]:
    """Return a covariance's inverse and log-determinant; the latter is NaN if it is not valid."""
    d, chol, log_det = len(cov), zeros(cov.shape), 0.0
    precision = zeros((d, d))
    for i in range(d):
        for j in range(i + 1):
            chol[i, j] = cov[i, j]
            if not abs(cov[i, j] - cov[j, i]) <= SYMMETRY_TOLERANCE * (cov[i, i] + cov[j, j]):
                return precision, math.nan
    if not cholesky(chol, d):
        return precision, math.nan
    for i in range(d):
        precision[i, i] = 1.0
        solve(chol, precision[i], d)
        log_det += 2 * math.log(chol[i, i])
    return precision, log_det


@cached
def normal_change(
    information: np.ndarray,
    score: np.ndarray,
    places: np.ndarray,
    which: np.ndarray,
    precision: np.ndarray,
    gap: np.ndarray,
    normals: np.ndarray,
) -> np.ndarray:
    """Draw a change x in ``which`` of some variables, whose prior mean is ``gap`` away.

    The likelihood adds score' x - x' information x / 2, with the variables at ``places``.
    The result is empty if the posterior is improper.
    """
    chol, change = zeros((len(which), len(which))), zeros(len(which))
    for i in range(len(which)):
        change[i] = score[places[i]] + dot(precision[which[i]], gap)
        for j in range(i + 1):
            chol[i, j] = information[places[i], places[j]] + precision[which[i], which[j]]
    if not cholesky(chol, len(which)):
        return change[:0]
    for i in range(len(which)):
        change[i] += dot(chol[i, : i + 1], normals[: i + 1])
    solve(chol, change, len(which))
    return change


@cached
def normal_ratio(mean: np.ndarray, precision: np.ndarray, x: np.ndarray, factor: float) -> float:
    """Return a normal log-density at ``factor`` times x, less that at x."""
    total = 0.0
    for i in range(len(x)):
        total += dot(precision[i], x) * (mean[i] - 0.5 * (factor + 1) * x[i])
    return (factor - 1) * total


@cached
def wishart_factor(
    scale: np.ndarray,
    precision: np.ndarray,
    scatter: np.ndarray,
    squares: np.ndarray,
    normals: np.ndarray,
) -> np.ndarray:
    """Return the Cholesky factor of an inverse Wishart draw, or zeros if rounding forbids one.

    The scale matrix is ``scatter + scale / w``, with w = trace(scale precision) / squares[0].
    The other ``squares`` and ``normals`` make Bartlett's lower triangle B, and the factor is the
    scale matrix's own times the inverse of B. Only B[0, 0] touches the draw's first entry, so
    dividing the factor's first column by its top gives a draw given that this entry is 1.
    """
    d, trace = len(scale), dot(scale.ravel(), precision.ravel())
    root, chol = zeros((d, d)), zeros((d, d))
    for i in range(d):
        for j in range(i + 1):
            root[i, j] = scatter[i, j] + scale[i, j] * squares[0] / trace
    if cholesky(root, d):
        for i in range(d):
            for j in range(i, -1, -1):
                rest = root[i, j]
                for k in range(j + 1, i + 1):
                    rest -= chol[i, k] * normals[k, j]
                chol[i, j] = rest / math.sqrt(squares[j + 1])
    return chol


@cached
def normalised(chol: np.ndarray, whole: bool) -> tuple[np.ndarray, np.ndarray]:
    """Divide a factor, or only its first column, by its first entry.

    Return its rows from the second on, with logarithms on the diagonal; and the covariance.
    """
    d, top, at = len(chol), chol[0, 0], 0
    packed, cov = zeros(d * (d + 1) // 2 - 1), zeros((d, d))
    for i in range(d):
        for j in range(i + 1):
            if whole or j == 0:
                chol[i, j] /= top
            if i:
                packed[at], at = math.log(chol[i, j]) if i == j else chol[i, j], at + 1
        for j in range(i + 1):
            cov[i, j] = cov[j, i] = dot(chol[i], chol[j])
    return packed, cov
