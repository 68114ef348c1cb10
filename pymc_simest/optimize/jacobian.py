"""The Jacobian of simulated estimating equations, smooth or not, and their flat directions.

It is taken along *axes*: directions in ``theta`` that keep being rescaled, so that each is one
standard error long. Steps and tolerances then have no units.
"""

from functools import partial

import numpy as np

from pymc_simest.errors import FitError
from pymc_simest.optimize.differences import derivative

_SMALL = 1e-4  # the step of a smooth derivative
_SINGULAR = 1e-11
# Singular values of the slopes in each entry, once those are scaled to length 1.
_SUSPECT, _FLAT = 3e-3, 1e-6
_MOST_NOISE = 0.6  # the share of a slope that may change with the draws


class Equations:
    """Moments whose expected sum is zero at the true ``theta``."""

    smooth: bool | None
    """Whether ``guide`` can be differenced over a small step; None if that is not known."""
    n_units: int

    @property
    def n_sets(self) -> int:
        """The sets of draws to average a wide difference over."""
        return 1

    def total(self, theta: np.ndarray) -> np.ndarray:
        """Return the weighted sum of the moments."""
        raise NotImplementedError

    def guide(self, theta: np.ndarray, replicate: int) -> np.ndarray:
        """Return a function with the slopes of the total's expectation."""
        raise NotImplementedError

    def scatter(self, theta: np.ndarray) -> np.ndarray:
        """Return rows whose outer products add up to the total's covariance."""
        raise NotImplementedError

    def jacobian(self, theta: np.ndarray, replicate: int, widths: np.ndarray) -> np.ndarray | None:
        """Return the total's slope in each entry, if there is a better way than differences.

        ``widths`` suit a difference over jumps, and are 0 for the entries that are held.
        """
        return None

    def strayed(self, theta: np.ndarray) -> bool:
        """Say whether the draws have stopped suiting ``theta``, so that the search must end."""
        return False


def whitener(scatter: np.ndarray, strict: bool = False) -> np.ndarray:
    """Return U with U' U the inverse of the moments' covariance, redundant moments left out."""
    sd = np.linalg.norm(scatter, axis=0)
    scale = np.divide(1, sd, out=np.zeros(len(sd)), where=sd > 0)
    values, vectors = np.linalg.eigh((scatter * scale).T @ (scatter * scale))
    if strict and (null := values < _SINGULAR).any():
        involved = np.flatnonzero(np.abs(vectors[:, null]).max(axis=1) > 0.01).tolist()
        cause = f"the moments {involved} are constant or collinear. Drop some"
        if len(scatter) <= len(sd):
            cause = f"{len(scatter)} units or clusters are too few for {len(sd)} moments. Use fewer"
        raise FitError(f"The weight matrix is singular: {cause}, or pass weighting='diagonal'.")
    kept = values >= _SINGULAR
    return (vectors[:, kept] / np.sqrt(values[kept])).T * scale


class Jacobian:
    """``values`` (moments, axes) are the total's slopes along the columns of ``axes``.

    The columns of ``flat_directions`` are those that the moments do not identify. They are unit
    vectors in units of ``scale``: each parameter's standard error, were the others known.
    """

    def __init__(
        self,
        equations: Equations,
        bounded: np.ndarray,
        free: np.ndarray,
        theta: np.ndarray,
        root: np.ndarray | None,
    ) -> None:
        self.equations, self.bounded, self.free = equations, bounded, free
        self.given = False
        """Whether the equations give their own slopes."""
        self.white, self.smooth = whitener(equations.scatter(theta)), bool(equations.smooth)
        self.axes = self._first_axes(theta) if root is None else root

    def _first_axes(self, theta: np.ndarray) -> np.ndarray:
        """Find for each entry a move that shifts the moments by about one standard error."""
        guide, axes = self.equations.guide, np.eye(len(theta))[:, self.free]
        base = guide(theta, 0)
        for axis, bounded in zip(axes.T, self.bounded[self.free], strict=True):
            low, high, size = 0.0, np.inf, 0.01
            for _ in range(20):
                change = np.linalg.norm(self.white @ (guide(theta + size * axis, 0) - base))
                short = change < 0.5
                if 0.5 <= change <= 2 or (short and bounded and size >= 1) or high < 1.5 * low:
                    break
                low, high = (size, high) if short else (low, size)
                size = (
                    np.sqrt(low * high)
                    if low and high < np.inf
                    else size * 10.0 ** (1 if short else -1)
                )
            axis *= size
        return axes

    def reach(self, move: np.ndarray) -> float:
        """Return the largest change that a move in ``theta`` makes in a bounded entry."""
        return float(np.abs(move[self.bounded]).max(initial=1e-9))

    def _central(
        self, theta: np.ndarray, axis: np.ndarray, width: float, sets: range
    ) -> np.ndarray:
        def mean(at: np.ndarray) -> np.ndarray:
            return np.mean([self.equations.guide(at, k) for k in sets], axis=0)

        return derivative(mean, theta, axis, min(width, 0.5 / self.reach(axis)), attempts=6)

    def _near(self, theta: np.ndarray, replicate: int) -> np.ndarray:
        guide = partial(self.equations.guide, replicate=replicate)
        along = partial(derivative, guide, theta, value=guide(theta))
        # Along a nearly flat axis, a standard error is far beyond the linear range.
        return np.transpose([along(x, _SMALL / max(self.reach(x), 1)) for x in self.axes.T])

    def _wide(self, theta: np.ndarray, first: int) -> np.ndarray:
        # A step function needs a step that shrinks more slowly than the standard errors.
        width, count = max(self.equations.n_units**0.25 / 3, 1.0), self.equations.n_sets
        sets = range(first * count, (first + 1) * count)
        return np.transpose([self._central(theta, x, width, sets) for x in self.axes.T])

    def _own(self, theta: np.ndarray, replicate: int) -> np.ndarray | None:
        widths = np.minimum(np.linalg.norm(self.axes, axis=1), np.where(self.bounded, 0.5, np.inf))
        jacobian = self.equations.jacobian(theta, replicate, widths)
        self.given = jacobian is not None
        return None if jacobian is None else jacobian @ self.axes

    def _differentiate(self, theta: np.ndarray) -> np.ndarray:
        if (own := self._own(theta, 0)) is not None:
            return own
        if self.equations.smooth is False:
            return self._wide(theta, 0)
        near = self._near(theta, 0)
        if self.equations.smooth is None:  # jumps show as a gap from the slope over a long step
            far = np.transpose([self._central(theta, x, 0.3, range(1)) for x in self.axes.T])
            gap, size = (np.linalg.norm(self.white @ x, axis=0) for x in (near - far, far))
            self.smooth = bool((gap <= 0.03 * size).all())
        return near if self.smooth else self._wide(theta, 0)

    def _singular(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a singular value for every column, and the directions as rows."""
        padded = np.vstack([slopes, np.zeros((slopes.shape[1],) * 2)])
        _, sizes, directions = np.linalg.svd(padded, full_matrices=False)
        return sizes, directions

    def measure(self, theta: np.ndarray) -> None:
        """Take the slopes at ``theta``, and make the axes standard errors again."""
        self.white = whitener(self.equations.scatter(theta))
        for _ in range(4):
            values = self._differentiate(theta)
            if not np.isfinite(values).all():
                raise FitError(
                    "The moments are not finite around the last point. Pass start=, or bound the "
                    "parameters."
                )
            values = self._without_flat(theta, values)
            sizes, turn = self._singular(self.white @ values)
            sizes[len(sizes) - self.flat_directions.shape[1] :] = 1.0
            change = turn.T / sizes.clip(1e-2)
            self.axes, self.values = self.axes @ change, values @ change
            if sizes.min() > 0.1 and sizes.max() < 10:
                return

    def _without_flat(self, theta: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Set ``scale`` and ``flat_directions``; return ``values`` without the latter's noise."""
        own = np.linalg.inv(self.axes[self.free])  # moves of one entry each
        norms = np.linalg.norm(self.white @ values @ own, axis=0)
        self.scale, flat = np.full(len(theta), 0.01), []
        self.scale[self.free] = np.divide(1, norms, out=np.ones(len(norms)), where=norms > 0)
        own *= self.scale[self.free]
        for size, direction in zip(*self._singular(self.white @ values @ own), strict=True):
            if self.smooth and _FLAT < size < _SUSPECT:  # a one-sided difference is too rough
                axis = self.axes @ own @ direction
                width = _SMALL / max(self.reach(axis), 1)
                again = self._central(theta, axis, width, range(1))
                # The other directions' errors leak into this one; what they cannot explain counts.
                others = (
                    self.white @ values @ own @ (np.eye(len(own)) - np.outer(direction, direction))
                )
                rest = self.white @ again
                size = np.linalg.norm(rest - others @ np.linalg.lstsq(others, rest, rcond=1e-9)[0])
            if size <= _FLAT:
                flat.append(direction)
        self.flat_directions = np.zeros((len(theta), len(flat)))
        self.flat_directions[self.free] = np.reshape(flat, (-1, len(own))).T
        along = np.linalg.qr(own @ self.flat_directions[self.free])[0]
        return values - values @ along @ along.T

    def drop_noise(self, theta: np.ndarray) -> None:
        """Count as flat a direction whose slope other draws do not repeat."""
        if (other := self._own(theta, 1)) is None:
            other = self._near(theta, 1) if self.smooth else self._wide(theta, 1)
        sizes, turn = self._singular(np.nan_to_num(self.white @ (other - self.values)))
        if not self.flat_directions.size:
            noisy = self.axes @ turn[sizes > _MOST_NOISE].T / self.scale[:, None]
            self.flat_directions = noisy / np.linalg.norm(noisy, axis=0)
