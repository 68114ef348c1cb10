"""Handing an objective to an optimiser that is called as SciPy's ``minimize`` is."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
from scipy import optimize

Optimizer = Callable[..., object]
# The methods of scipy.optimize.minimize that need no Hessian, and whether they read a gradient.
_METHODS = dict.fromkeys(
    ("BFGS", "L-BFGS-B", "CG", "Newton-CG", "TNC", "SLSQP", "trust-constr"), True
)
_METHODS |= dict.fromkeys(("Nelder-Mead", "Powell", "COBYLA"), False)


def _without_gradient(method: str, fun: Callable, x0: np.ndarray, jac: Callable) -> object:
    return optimize.minimize(fun, x0, method=method)


def as_optimizer(optimizer: str | Optimizer | None) -> Optimizer | None:
    """Return the function that a user's ``optimizer=`` stands for."""
    if optimizer is None or callable(optimizer):
        return optimizer
    for method, reads_gradient in _METHODS.items():
        if isinstance(optimizer, str) and optimizer.lower() == method.lower():
            if reads_gradient:
                return partial(optimize.minimize, method=method)
            return partial(_without_gradient, method)
    raise ValueError(
        f"optimizer must be one of {list(_METHODS)}, or a function that is called like "
        f"scipy.optimize.minimize(fun, x0, jac=gradient); got {optimizer!r}."
    )


def maximise_with(
    optimizer: Optimizer,
    function: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: np.ndarray,
    axes: np.ndarray,
) -> tuple[np.ndarray, int]:
    """Return the optimiser's end, and its count of iterations if it keeps one.

    ``function`` gives a value and a gradient. The optimiser minimises the loss against the start,
    in coordinates along the columns of ``axes``, in which it starts at zero.
    """
    first = function(start)[0]

    @lru_cache(maxsize=1)
    def loss(coordinates: bytes) -> tuple[float, np.ndarray]:
        value, gradient = function(start + axes @ np.frombuffer(coordinates))
        if not np.isfinite(value):  # line searches back off from a wall, but not from infinity
            return 1e3 * (1 + abs(first)), np.zeros(axes.shape[1])
        return first - value, -gradient @ axes

    def part(k: int, x: np.ndarray) -> float | np.ndarray:
        return loss(np.asarray(x, float).tobytes())[k]

    result = optimizer(partial(part, 0), np.zeros(axes.shape[1]), jac=partial(part, 1))
    end = getattr(result, "x", result)
    if not isinstance(end, np.ndarray | list) or np.shape(end) != axes.shape[1:]:
        raise TypeError(
            f"optimizer must return the best point, as {axes.shape[1]} numbers or in an attribute "
            f"x; got {result!r}."
        )
    return start + axes @ np.asarray(end, float), max(int(getattr(result, "nit", 1)), 1)
