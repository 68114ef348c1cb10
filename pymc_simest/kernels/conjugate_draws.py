"""The small matrix work of a Gibbs sweep, where a NumPy call for each line would take longer."""

import math

import numpy as np

from pymc_simest.kernels.choice_probability import SYMMETRY_TOLERANCE
from pymc_simest.kernels.jit import allocating, routine, zeros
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


@allocating
def _to_bartlett(triangle: np.ndarray, root: np.ndarray, precision: np.ndarray) -> bool:
    """Write the lower B with B'B = root' precision root; say whether rounding allowed that."""
    d, row = len(root), zeros(len(root))
    for k in range(d - 1, -1, -1):
        for a in range(d):
            row[a] = 0.0
            for b in range(k, d):
                row[a] += precision[a, b] * root[b, k]
        for j in range(k, -1, -1):
            rest = 0.0
            for a in range(j, d):
                rest += row[a] * root[a, j]
            for a in range(k + 1, d):
                rest -= triangle[a, k] * triangle[a, j]
            if j == k and not rest > 0:
                return False
            triangle[k, j] = math.sqrt(rest) if j == k else rest / triangle[k, k]
    return True


@routine
def _moved_chi(chi: float, degrees: float, keep: float, noise: float, exponential: float) -> float:
    """Give a chi variable a Metropolis update, on the scale where it is nearly normal.

    That is the cube root of its square (Wilson and Hilferty), less ``centre``, over ``sd``.
    """
    centre, sd = 1 - 2 / (9 * degrees), math.sqrt(2 / (9 * degrees))
    old = math.exp(math.log(chi * chi / degrees) / 3)
    new = centre + keep * (old - centre) + sd * noise
    if not new > 0:
        return chi
    gain = (1.5 * degrees - 1) * math.log(new / old) - degrees * (new**3 - old**3) / 2
    gain += ((new - centre) ** 2 - (old - centre) ** 2) / (2 * sd * sd)
    return math.sqrt(degrees * new**3) if gain > -exponential else chi


@cached
def wishart_factor(
    scale: np.ndarray,
    degrees: np.ndarray,
    precision: np.ndarray,
    scatter: np.ndarray,
    keep: float,
    squares: tuple[float, float],
    normals: np.ndarray,
    exponentials: np.ndarray,
) -> np.ndarray:
    """Return the Cholesky factor of an updated inverse Wishart, or zeros if rounding forbids one.

    The scale matrix is ``scatter + scale / w``, with w = trace(scale precision) / squares[0].
    The factor is the scale matrix's own times the inverse of Bartlett's lower triangle B, whose
    entries are independent: normals, and on the diagonal chi variables with ``degrees``.

    B[0, 0] is the root of ``squares[1]``. Only it touches the draw's first entry, so dividing the
    factor's first column by its top gives a draw given that this entry is 1. The other entries
    ``keep`` a share of their distance from their means, so that a negative share overrelaxes them.
    """
    d, trace, fresh = len(scale), dot(scale.ravel(), precision.ravel()), math.sqrt(1 - keep**2)
    root, triangle, chol = zeros((d, d)), zeros((d, d)), zeros((d, d))
    for i in range(d):
        for j in range(i + 1):
            root[i, j] = scatter[i, j] + scale[i, j] * squares[0] / trace
    if not (cholesky(root, d) and _to_bartlett(triangle, root, precision)):
        return chol
    triangle[0, 0] = math.sqrt(squares[1])
    for i in range(1, d):
        for j in range(i):
            triangle[i, j] = keep * triangle[i, j] + fresh * normals[i * d + j]
        noise = fresh * normals[i * d + i]
        triangle[i, i] = _moved_chi(triangle[i, i], degrees[i], keep, noise, exponentials[i])
    for i in range(d):
        for j in range(i, -1, -1):
            rest = root[i, j]
            for k in range(j + 1, i + 1):
                rest -= chol[i, k] * triangle[k, j]
            chol[i, j] = rest / triangle[j, j]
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
