"""What a search knows of its parameters, and of the function that it climbs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from copy import copy
from typing import NamedTuple, Protocol, Self

import numpy as np

FAR = 40.0
"""On the unconstrained scale, this is within rounding of a bound."""


class ParameterSpace(Protocol):
    """The parameters as one unconstrained vector, ``theta``."""

    start: np.ndarray
    transformed: np.ndarray
    """Marks the bounded parameters, which ``theta`` holds as logarithms or the like."""

    def natural(self, theta: np.ndarray, /) -> np.ndarray:
        """Return the parameters on their own scale."""

    def labels(self, chosen: np.ndarray, /) -> tuple[str, ...]:
        """Name the parameters that a mask picks."""

    def describe(self, labels: Iterable[str], /) -> str:
        """List some parameters in a message."""


def settles(space: ParameterSpace, theta: np.ndarray, move: np.ndarray) -> bool:
    """Say whether the natural values slow down along a move, as they do towards a bound."""
    behind, here, ahead = (space.natural(theta + sign * move) for sign in (-1, 0, 1))
    return bool(np.abs(ahead - here).max() <= 0.9 * np.abs(here - behind).max())


class Evaluation(NamedTuple):
    """An objective at one point."""

    value: float
    gradient: np.ndarray
    terms: np.ndarray
    near: Callable[[np.ndarray], np.ndarray]
    """Gives the terms at another point, right to first order, and runs no kernel.

    A kernel returns each unit's derivatives in its inputs, so one call serves all parameters.
    """


class Objective(ABC):
    """A sum of terms to be maximised, on the scale of a log-likelihood.

    Simulators tune themselves at ``anchor``. With the anchor held still the function is
    smooth; with the anchor at ``theta`` it is the one that PyMC's samplers see.
    """

    has_kernel = False
    """Whether ``Evaluation.near`` is much cheaper than the terms themselves."""
    has_anchor = False
    strength = 0.0
    """A penalty is added so many times to the value and the gradient, but not to the terms."""

    def __init__(self, space: ParameterSpace) -> None:
        self.space = space
        self._held = np.zeros(len(space.start), bool)
        self._held_at = space.start

    @abstractmethod
    def at(self, theta: np.ndarray, anchor: np.ndarray) -> Evaluation:
        """Return the value, the gradient and the terms."""

    @abstractmethod
    def terms(self, theta: np.ndarray, anchor: np.ndarray) -> np.ndarray:
        """Return the term of each independent unit."""

    @property
    def penalised(self) -> np.ndarray:
        """Marks the parameters on which the penalty acts."""
        return np.zeros(len(self.space.start), bool)

    def __call__(self, theta: np.ndarray, anchor: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and its gradient."""
        return self.at(theta, anchor)[:2]

    def holding(self, fixed: np.ndarray, theta: np.ndarray) -> Self:
        """Return this function with the marked parameters fixed at their values in ``theta``."""
        other = copy(self)
        other._held = fixed
        other._held_at = theta
        return other
