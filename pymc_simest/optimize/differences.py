"""Derivatives by finite differences. All numerical derivatives of arrays are taken here."""

from collections.abc import Callable

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]


def derivative(
    function: Function,
    point: np.ndarray,
    direction: np.ndarray,
    step: float,
    *,
    value: np.ndarray | None = None,
    attempts: int = 1,
) -> np.ndarray:
    """Return a function's derivative along a direction.

    The difference is central, or forward if the function's ``value`` at the point is given.
    While the result is not finite, each further attempt takes a third of the step.
    """
    for width in step / 3.0 ** np.arange(attempts):
        ahead = function(point + width * direction)
        if value is None:
            slope = (ahead - function(point - width * direction)) / (2 * width)
        else:
            slope = (ahead - value) / width
        if attempts == 1 or np.isfinite(slope).all():
            break
    return slope


def jacobian(
    function: Function,
    point: np.ndarray,
    steps: np.ndarray | float,
    *,
    value: np.ndarray | None = None,
    attempts: int = 1,
) -> np.ndarray:
    """Return the derivatives in each element of a vector, along a new last axis.

    An element whose step is 0 gets zeros. The options are those of :func:`derivative`.
    """
    steps, result = np.broadcast_to(steps, point.shape), None
    for k in np.flatnonzero(steps):
        axis = 1.0 * (np.arange(len(point)) == k)
        column = derivative(function, point, axis, steps[k], value=value, attempts=attempts)
        if result is None:
            result = np.zeros((len(point), *np.shape(column)))
        result[k] = column
    if result is None:
        return np.zeros((*np.shape(function(point) if value is None else value), len(point)))
    return np.moveaxis(result, 0, -1)
