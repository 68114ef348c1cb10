"""Laplace's approximation to many small integrals at once, from a log-density's gradient alone.

Each integral is E exp(f(z)) for standard normal z. The last axis of every array runs over the
integrals. Points are (d, S, B), and their values (S, B).

Draws are ``mode + root @ x``. Both follow the parameters, so a gradient on fixed x has terms for
their motion. Those hold second and third derivatives of f, but only along a few directions. So they
are differences of f's first derivatives, and their error is a millionth of the simulation error.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Density = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Gives f and its gradient at some points."""
Weighted = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Adds the weighted sum of f over some points to a result; returns that sum's gradient in z."""

# Steps and tolerances are in standard deviations of the approximation.
_NEWTON_STEP, _CURVATURE_STEP, _MOTION_STEP = 1e-4, 1e-3, 3e-3
_CONVERGED, _NEAR, _STUCK = 1e-4, 1e-2, 1e-7
_MOST_ITERATIONS = 200
_FIRST_RADIUS = 2.0  # in z
_LEAST_PIVOT = 1e-2
_PRIOR_SHARE = 0.1  # of the draws' precision, which so stays positive where a peak is flat


def tail_stretch(dimension: int) -> float:
    """Return a, for draws e sqrt(1 + a e^2).

    Their tails are exponential, which bounds the weights. These values gave the least errors
    on Poisson and logit panels.
    """
    return {1: 0.25, 2: 0.07, 3: 0.04, 4: 0.03}.get(dimension, 0.15 / dimension**0.5)


def _times(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("ijb,j...b->i...b", matrix, vectors)


def _transposed(matrix: np.ndarray) -> np.ndarray:
    return matrix.swapaxes(0, 1)


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt((vectors * vectors).sum(axis=0))


def _identity(dimension: int, count: int) -> np.ndarray:
    return np.repeat(np.eye(dimension)[..., None], count, axis=-1)


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    """Return upper triangular U with U U' the inverse. A pivot that is not positive is made so."""
    rest, root = (matrix + _transposed(matrix)) / 2, _identity(*matrix.shape[1:])
    for j in range(len(matrix)):
        pivot = np.fmax(np.abs(rest[j, j]), _LEAST_PIVOT)
        if j + 1 < len(matrix):
            ratios = rest[j, j + 1 :] / pivot
            rest[j + 1 :, j + 1 :] -= ratios[:, None] * rest[j, j + 1 :]
            root[:, j + 1 :] -= root[:, j, None] * ratios
        root[:, j] /= np.sqrt(pivot)
    return root


def _around(
    density: Density, centre: np.ndarray, axes: np.ndarray, steps: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the log-posterior at a centre, and its slopes along the axes there and a step away."""
    points = centre[:, None] + np.concatenate([0 * axes[:, :1], *(x * axes for x in steps)], axis=1)
    value, gradient = density(points)
    value = value[0] - (centre * centre).sum(axis=0) / 2
    return value, _times(_transposed(axes), gradient - points)


def _climb(density: Density, dimension: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Take Newton steps from 0 within a trust region; return the end, and axes that whiten it."""
    mode, step = np.zeros((2, dimension, count))
    axes = _identity(dimension, count)
    best, length, radius = (
        np.full(count, -np.inf),
        np.full(count, np.inf),
        np.full(count, _FIRST_RADIUS),
    )
    active = np.ones(count, bool)
    for iteration in range(_MOST_ITERATIONS):
        value, slopes = _around(density, mode + step, axes, (_NEWTON_STEP,))
        root = _inverse_root((slopes[:, :1] - slopes[:, 1:]) / _NEWTON_STEP)
        new_axes, newton = _times(axes, root), _times(_transposed(root), slopes[:, 0])
        new_step, new_length = _times(new_axes, newton), _length(newton)
        # Near the peak, rounding can hide the gain.
        better = (value >= best) | (new_length < np.minimum(length, _NEAR) / 2) & (length < _NEAR)
        taken = active & better & np.isfinite(value + new_length)
        mode, best = mode + step * taken, np.where(taken, value, best)
        axes = np.where(taken, new_axes, axes)
        if iteration:
            tried = _length(step)
            radius = np.where(taken, np.maximum(radius, 2 * tried), tried / 2)
        share = np.minimum(radius / _length(new_step), 1.0)
        step = np.where(taken, share * new_step, step / 4)
        length = np.where(taken, share * new_length, length / 4)
        arrived = taken & (new_length < _CONVERGED)
        mode = mode + step * arrived
        active &= ~arrived & (length > _STUCK) & (best > -np.inf)
        if not active.any():
            break
    return mode, axes


@dataclass(frozen=True)
class Proposal:
    """The draws' ``mode`` (d, B) and upper triangular ``root`` (d, d, B).

    Where there is no smooth peak, they keep the prior's spread and count as not ``moving``.
    """

    mode: np.ndarray
    root: np.ndarray
    inverse_root: np.ndarray
    """A root of the inverse of the log-posterior's negative Hessian."""
    moving: np.ndarray

    @classmethod
    def fitted(cls, density: Density, dimension: int, count: int) -> "Proposal":
        """Find each integrand's mode and curvature. No earlier call has any part in them."""
        mode, axes = _climb(density, dimension, count)
        slopes = _around(density, mode, axes, (_CURVATURE_STEP, -_CURVATURE_STEP))[1]
        above, below = np.split(slopes[:, 1:], 2, axis=1)
        hessian = (below - above) / (2 * _CURVATURE_STEP)
        root = _inverse_root(hessian)
        newton = _times(_transposed(root), slopes[:, 0])
        identity = _identity(dimension, count)
        # At a kink, the curvature depends on the step, and so differs from the search's.
        steady = np.abs(hessian - identity).max(axis=(0, 1)) < 0.1
        moving = steady & (_length(newton) < _NEAR)
        prior = _times(_transposed(axes), axes)
        wider = _inverse_root((1 - _PRIOR_SHARE) * hessian + _PRIOR_SHARE * prior)
        inverse_root = np.where(moving, _times(axes, root), identity)
        mode = mode + _times(inverse_root, np.where(moving, newton, 0.0))
        return cls(mode, np.where(moving, _times(axes, wider), identity), inverse_root, moving)

    def add_motion(self, weighted: Weighted, by_mode: np.ndarray, by_root: np.ndarray) -> None:
        """Add terms whose derivative in the parameters is that through the mode and the root.

        ``by_mode`` is a result's derivative in the mode. ``by_root`` is that in U, where the root
        becomes ``root @ (I + U)``.
        """
        dimension = len(self.mode)
        # The root's change is that of the Hessian in the root's own axes, times this matrix.
        upper = (
            np.where(self.moving, by_root, 0.0)
            * np.triu(np.ones((dimension, dimension)))[..., None]
        )
        bends = (
            (1 - _PRIOR_SHARE)
            / 2
            * (upper + _transposed(upper) * (1 - np.eye(dimension)[..., None]))
        )
        sizes = _length(bends)
        turned = _times(self.root, np.divide(bends, sizes, out=0 * bends, where=sizes > 0))
        sums, gaps = _MOTION_STEP * (self.root + turned), _MOTION_STEP * (self.root - turned)
        points = self.mode[:, None] + np.concatenate([sums, -sums, gaps, -gaps], axis=1)
        weights = np.concatenate([sizes, sizes, -sizes, -sizes]) / (2 * _MOTION_STEP) ** 2
        by_mode = np.where(self.moving, by_mode + weighted(points, weights), 0.0)
        # The mode moves by the inverse Hessian times the change in the gradient.
        white = _times(_transposed(self.inverse_root), by_mode)
        size = _length(white)
        along = _times(self.inverse_root, np.divide(white, size, out=0 * white, where=size > 0))
        signs = np.array([[1.0], [-1.0]])
        points = self.mode[:, None] + _CURVATURE_STEP * signs * along[:, None]
        weighted(points, signs * size / (2 * _CURVATURE_STEP))
