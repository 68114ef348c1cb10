"""Estimates on the natural scale, with standard errors by the delta method."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from pytensor.tensor import TensorVariable

from pymc_simest.adapter.flat import FlatModel, axes_of, joined
from pymc_simest.adapter.labels import all_labels, as_dataset
from pymc_simest.classical.diagnosis import INVOLVED
from pymc_simest.graph.numpy_mode import Rewrite, compile_to_numpy, is_tame
from pymc_simest.graph.values import containers, substituted
from pymc_simest.optimize.differences import jacobian


@dataclass(frozen=True)
class PointEstimate:
    """An estimate of ``theta``, and what is known of each entry there."""

    theta: np.ndarray
    steps: np.ndarray
    """About a thousandth of a standard error; 0 for an entry without effect."""
    scale: np.ndarray
    """About a standard error, were the other entries known."""
    pinned: np.ndarray
    untrusted: np.ndarray
    unidentified: np.ndarray
    to_bounds: Sequence[np.ndarray] = ()
    """These three are as in ``Diagnosis``."""


class Reported:
    """A model's variables as a function of ``theta``, for one fit after another."""

    def __init__(self, flat: FlatModel, variables: Sequence[TensorVariable]) -> None:
        self.flat, self.names = flat, [v.name for v in variables]
        outputs = flat.in_theta(flat.model.replace_rvs_by_values([v.copy() for v in variables]))
        self._data = containers(outputs)
        given = {x: x.type() for x in self._data}
        plain = all(v in flat.model.free_RVs for v in variables) or is_tame(outputs, [flat.theta])
        rewrite: Rewrite = False if plain else "lightly"
        self._function = compile_to_numpy(
            [flat.theta, *given.values()], substituted(outputs, given), rewrite
        )

    def at(self, point: PointEstimate) -> "Quantities":
        """Return the variables on the data as they stand now, which they then keep."""
        data, compiled = [x.get_value() for x in self._data], self._function

        def function(theta: np.ndarray) -> list[np.ndarray]:
            return compiled(theta, *data)

        pairs = zip(self.names, function(point.theta), strict=True)
        return Quantities(
            self.flat, point, function, {k: axes_of(self.flat.model, k, x.shape) for k, x in pairs}
        )


class DeltaMethod:
    """A function's ``estimate`` at an estimated point, and its ``jacobian`` there."""

    def __init__(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        point: np.ndarray,
        steps: np.ndarray,
        central: bool = True,
    ) -> None:
        self.estimate = function(point)
        self.jacobian = jacobian(function, point, steps, value=None if central else self.estimate)
        # A difference at the level of rounding is no dependence.
        rounding = 2 * np.spacing(np.abs(self.estimate))[:, None]
        self.jacobian[np.abs(self.jacobian) * steps <= rounding] = 0.0

    def spread(self, root: np.ndarray) -> np.ndarray:
        """Turn a square root of the point's covariance into one of the estimate's."""
        return self.jacobian @ root

    def errors(self, root: np.ndarray) -> np.ndarray:
        """Return the standard deviations that a square root of the point's covariance implies."""
        return np.linalg.norm(self.spread(root), axis=1)


class Quantities(DeltaMethod):
    """Functions of ``theta`` at an estimate, as one vector, with NaN where they mean nothing.

    ``function`` gives a list of arrays, and ``axes`` has their names and coordinates.
    """

    def __init__(
        self,
        flat: FlatModel,
        point: PointEstimate,
        function: Callable[[np.ndarray], list[np.ndarray]],
        axes: Mapping[str, Mapping[str, Sequence[Hashable]]],
    ) -> None:
        self.flat, self.point, self.at, self.axes = flat, point, joined(function), axes
        super().__init__(self.at, point.theta, np.where(point.steps > 0, 0.1 * point.steps, 1e-6))
        jacobian, scale = self.jacobian, point.scale

        # Being stationary here is not being constant: think of a step, or a parameter on its bound.
        constant = self._is_constant()
        if flat.is_tied:  # what a tie holds still varies by rounding
            jacobian[constant & (np.linalg.norm(jacobian * scale, axis=1) < 1e-9)] = 0.0
        stationary = ~jacobian.any(axis=1)
        self._constant = stationary & constant
        outward = np.column_stack(
            [jacobian[:, point.pinned], *(jacobian @ x for x in point.to_bounds)]
        )
        on_bound = np.abs(outward).sum(axis=1) > INVOLVED * np.abs(self.estimate)
        jacobian[:, point.pinned & ~point.unidentified.any(axis=1)] = 0.0
        # A large dependence on entries that are identified must not hide one on those that are not.
        involved = jacobian * scale * (np.linalg.norm(point.unidentified, axis=1) > INVOLVED)
        drifts = (
            np.linalg.norm(x @ point.unidentified, axis=1) for x in (involved, jacobian * scale)
        )
        arbitrary = np.minimum(*drifts) > INVOLVED * np.linalg.norm(involved, axis=1)
        arbitrary |= jacobian[:, point.steps == 0].any(axis=1)
        self.estimate[arbitrary] = np.nan
        # On a plateau so flat that it is left out of the covariance, an error would come out as 0.
        lost = np.linalg.norm((jacobian * scale)[:, point.untrusted], axis=1)
        lost = lost > 0.5 * np.linalg.norm(jacobian * scale, axis=1)
        self._without_error = (stationary & ~self._constant) | on_bound | arbitrary | lost

    def _is_constant(self) -> np.ndarray:
        """Mark the values that are the same at the start and far to each side of the estimate."""
        flat, theta, estimate = self.flat, self.point.theta, self.estimate
        reach = np.where(flat.transformed, 2.0, 100 * self.point.scale + 2 * np.abs(theta))
        uneven = np.cos(np.arange(len(reach)) + 0.5)
        probes = [flat.start, *(theta + sign * reach * x for sign in (1, -1) for x in (1, uneven))]
        tolerance = 1e-9 * np.abs(estimate) + 1e-13 * flat.is_tied
        return ~np.any([np.abs(self.at(x) - estimate) > tolerance for x in probes], axis=0)

    @property
    def labels(self) -> list[str]:
        """ArviZ's label for each entry."""
        return all_labels(self.axes)

    def spread(self, root: np.ndarray | None) -> np.ndarray:
        """Carry a root of the covariance of ``theta`` over; rows of NaN have no standard error."""
        if root is None:
            return np.where(self._constant, 0.0, np.nan)[:, None]
        root = root if root.size else np.zeros((len(root), 1))  # all directions may be flat
        spread, untrusted = super().spread(root), self.point.untrusted
        borrowed = np.linalg.norm(self.jacobian[:, untrusted] @ root[untrusted], axis=1)
        spread[self._without_error | (borrowed > 0.05 * np.linalg.norm(spread, axis=1))] = np.nan
        return spread

    def errors(self, root: np.ndarray | None) -> np.ndarray:
        return np.linalg.norm(self.spread(root), axis=1)

    def intervals(self, root: np.ndarray | None, z: float) -> np.ndarray:
        """Return (2, entries) limits. Those of bounded parameters are found on the free scale."""
        spread = self.spread(root)
        errors, signs = np.linalg.norm(spread, axis=1), np.array([-z, z])
        limits = self.estimate + signs[:, None] * errors
        for k in np.flatnonzero((errors > 0) & self.jacobian[:, self.flat.transformed].any(axis=1)):
            # This move changes the entry most for its distance from the estimate.
            move = root @ spread[k] / errors[k]
            low, high = (self.at(self.point.theta + sign * move)[k] for sign in signs)
            if not low < self.estimate[k] < high:  # the path turns back
                path = [self.at(self.point.theta + x * move)[k] for x in np.linspace(-z, z, 41)]
                low, high = np.min(path), np.max(path)
            limits[:, k] = low, high
        return limits

    def dataset(self, numbers: np.ndarray, leading: tuple[str, ...] = ()) -> xr.Dataset:
        """Split the last axis of ``numbers`` into labelled variables."""
        return as_dataset(self.axes, numbers, leading)
