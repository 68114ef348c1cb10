"""Settings for Stern's (1999) simulators of normal probabilities other than GHK."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import ClassVar, Literal

import numpy as np

from pymc_simest.kernels import textbook_rectangle
from pymc_simest.simulators.settings import GHK, Simulator


def correlation_eigenvalues(cov: np.ndarray) -> np.ndarray:
    """Return the rising eigenvalues of a stack of covariances, once scaled to correlations."""
    variance = np.diagonal(cov, axis1=-2, axis2=-1)
    sd = np.sqrt(np.where(variance > 0, variance, 1))
    return np.linalg.eigvalsh(cov / sd[..., None] / sd[..., None, :])


@dataclass(frozen=True)
class Textbook(Simulator):
    """A simulator that takes the dimensions as they come. The default is 1,024 draws."""

    method: ClassVar[int]

    def _lattice_draws(self, dimension: int) -> int:
        return 1024

    def kernel_arguments(self, dimension: int) -> tuple[np.ndarray, np.ndarray]:
        points, rule = super().kernel_arguments(dimension)
        bandwidth = np.float64(getattr(self, "bandwidth", 0.0)).view(np.int64)
        return points, np.append(rule, [self.method, bandwidth])


@dataclass(frozen=True)
class Frequency(Textbook):
    """The share of normal draws that land in the event (eq. 1.10).

    It is unbiased, but it can be zero, and is a step function of the parameters: NUTS and
    ``fit_msl`` refuse it. The arguments are those of :class:`Simulator`, but the default
    sequence is pseudo-random.
    """

    method = textbook_rectangle.FREQUENCY
    _: KW_ONLY
    sequence: Literal["lattice", "sobol", "halton", "random"] = "random"


@dataclass(frozen=True)
class TruncatedImportance(Textbook):
    """Importance sampling from independent truncated normals (section 2.1).

    It is unbiased and smooth, but under strong correlations its weights have no bound, or even
    no variance. The arguments are those of :class:`Simulator`.
    """

    method = textbook_rectangle.TRUNCATED

    def complaint(self, covariances: Sequence[np.ndarray]) -> str | None:
        # The squared weight is integrable in every direction only if all eigenvalues are below 2.
        largest = max(correlation_eigenvalues(x).max() for x in covariances)
        message = (
            "TruncatedImportance ignores the correlations, and these are so strong (largest "
            f"eigenvalue {largest:.2f}, over 2) that its weights may have no variance. Results "
            "may be too low, and their errors too small. Use GHK."
        )
        return message if largest > 2 + 1e-9 else None


@dataclass(frozen=True)
class Stern(Textbook):
    """Stern's decomposition (eq. 2.10): an independent part of the errors is integrated exactly.

    That part's variance is just under the least eigenvalue of the correlation matrix. It is
    unbiased and smooth. The arguments are those of :class:`Simulator`.
    """

    method = textbook_rectangle.STERN


@dataclass(frozen=True)
class LogitKernel(Textbook):
    """McFadden's logit kernel (eq. 2.13), for the multinomial probit.

    It is smooth, and biased: it is the probability of a model whose utilities also hold
    extreme-value errors of scale ``bandwidth``. The other arguments are :class:`Simulator`'s.
    """

    method = textbook_rectangle.LOGIT
    unbiased = False
    _: KW_ONLY
    bandwidth: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.bandwidth, Real) or not 0 < self.bandwidth < np.inf:
            raise ValueError(f"bandwidth must be a positive number; got {self.bandwidth!r}.")


def normal_simulator(simulator: Simulator | None, single_choice: bool = False) -> Simulator:
    """Return settings for a normal probability, with GHK for None; refuse any others."""
    if not isinstance(simulator, GHK | Textbook | None):
        raise TypeError(f"simulator must be settings such as GHK(draws=512); got {simulator!r}.")
    if isinstance(simulator, LogitKernel) and not single_choice:
        raise ValueError(
            "LogitKernel smooths a single choice among alternatives, and so serves only "
            "MultinomialProbit. Use GHK or Stern here."
        )
    return GHK() if simulator is None else simulator


def only_ghk(simulator: Simulator | None, distribution: str) -> GHK:
    """Return the settings of a distribution that no other simulator serves."""
    if not isinstance(simulator, GHK | None):
        raise TypeError(
            f"{distribution} takes a simulator such as GHK(draws=512); got {simulator!r}."
        )
    return simulator or GHK()
