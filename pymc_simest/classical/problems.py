"""Named trouble in a fit."""

from dataclasses import dataclass

HARMLESS = {"boundary", "degenerate weights", "never chosen", "simulation error", "several maxima"}
"""With only these problems the estimates still solve their equations."""


@dataclass(frozen=True)
class Problem:
    """Trouble in a fit: its ``kind``, the ``parameters`` involved, and a message with a remedy.

    The kinds are ``"not identified"``, ``"separation"``, ``"boundary"``,
    ``"singular covariance"``, ``"never chosen"``, ``"degenerate weights"``,
    ``"simulation error"``, ``"several maxima"`` and ``"not converged"``.
    """

    kind: str
    parameters: tuple[str, ...]
    message: str
