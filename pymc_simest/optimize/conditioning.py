"""Coordinates in which nearly collinear terms, such as a year and its square, can be told apart.

Their Hessian is too ill-conditioned for differences to measure. So each such entry's axis is
turned until its effect is orthogonal to the earlier entries' effects, as centring would do.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from pymc_simest.optimize.curvature import find_step
from pymc_simest.optimize.differences import derivative

# These are shares of an entry's effect that the earlier entries cannot imitate.
_NEARLY_COLLINEAR = 3e-3
_SETTLED = 0.1
_COLLINEAR = 1e-11  # what is left is rounding


def well_conditioned_basis(
    rows: Callable[[np.ndarray], np.ndarray], theta: np.ndarray, entries: np.ndarray
) -> np.ndarray | None:
    """Return better axes for ``theta`` as columns, or None if its own will do.

    ``rows`` gives numbers through which the marked ``entries`` act. Entries that are exactly
    collinear keep their axes, so that the diagnosis can name them.
    """
    base, basis = rows(theta), np.eye(len(theta))

    effect = partial(derivative, rows, theta)
    found = np.zeros((np.count_nonzero(entries), len(base)))  # orthonormal effects
    axes = np.zeros((len(theta), 0))  # the moves that have those effects
    for k in np.flatnonzero(entries):
        axis = basis[:, k]
        step = find_step(rows, theta, base, axis, 1e-4, 1e9)[0]
        if not step or not 0 < (whole := np.linalg.norm(own := effect(axis, step))) < np.inf:
            continue
        enough = _NEARLY_COLLINEAR
        for _ in range(6):  # each round measures what is left on its own, larger scale
            orthonormal = found[: axes.shape[1]]
            shared = orthonormal @ own
            rest, turned = own - shared @ orthonormal, axis - axes @ shared
            if (size := np.linalg.norm(rest)) > enough * np.linalg.norm(own):
                basis[:, k] = axis
                found[axes.shape[1]] = rest / size
                axes = np.column_stack([axes, turned / size])
                break
            step *= np.linalg.norm(own) / max(size, 1e-4 * np.linalg.norm(own))
            axis, own, enough = turned, effect(turned, step), _SETTLED
            if not _COLLINEAR * whole < np.linalg.norm(own) < np.inf:
                break
    return None if np.array_equal(basis, np.eye(len(theta))) else basis
