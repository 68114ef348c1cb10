"""The package's own exceptions and warning, and the trouble that a result keeps."""

import inspect
import warnings
from collections.abc import Iterable
from dataclasses import dataclass


def listed(items: Iterable[object], most: int = 6) -> str:
    """Join names for a message. Of more than ``most``, the last ones are only counted."""
    names = [str(x) for x in items]
    if len(names) > most:
        return f"{', '.join(names[: most - 1])} and {len(names) - most + 1} more"
    return ", ".join(names)


class FitError(ValueError):
    """No estimate can be given at all."""


class FitWarning(UserWarning):
    """An estimate comes with trouble. A ``Fit`` keeps it in ``problems``."""


def warn(message: str) -> None:
    """Give a ``FitWarning`` at the line that called the package, however deep this call is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


class SolveError(RuntimeError):
    """The ``solve`` of a ``Structural`` model failed."""

    given: dict[str, object] | None = None

    @property
    def inputs(self) -> dict[str, object] | None:
        """What it was called with, by argument."""
        # PyTensor raises a copy, with the original as its context.
        return self.given or getattr(self.__context__, "inputs", None)


@dataclass(frozen=True)
class Problem:
    """Trouble in a fit: its ``kind``, the ``parameters`` involved, and a message with a remedy.

    The kinds are ``"not identified"``, ``"separation"``, ``"boundary"``,
    ``"singular covariance"``, ``"never chosen"``, ``"degenerate weights"``,
    ``"simulation error"``, ``"several maxima"``, ``"vanishing heterogeneity"``,
    ``"disagreement"``, ``"weakly identified"``, ``"empty class"``, ``"dissimilarity over 1"``
    and ``"not converged"``.
    """

    kind: str
    parameters: tuple[str, ...]
    message: str
