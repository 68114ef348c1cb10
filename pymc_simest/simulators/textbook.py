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
    r"""The share of normal draws that land in the event.

    .. math::

        \hat P = \frac1R \sum_r 1(X_r \in A)

    It is unbiased, but it can be zero, and is a step function of the parameters. So NUTS and
    ``fit_msl`` refuse it. In a :class:`Structural` model it solves every draw again at each value
    of the parameters.

    Parameters
    ----------
    draws, sequence, antithetic, random_seed
        As for :class:`~pymc_simest.simulators.settings.Simulator`. The default sequence is
        pseudo-random here.

    References
    ----------
    [Stern1999]_, eq. 1.10. In the manual: :doc:`/simulator`.

    Examples
    --------
    Of four equally good alternatives, each is chosen a quarter of the time:

    >>> choice = ps.MultinomialProbit.dist(np.zeros(4), np.eye(4), simulator=ps.Frequency(10**5))
    >>> print(np.exp(pm.logp(choice, 0).eval()).round(2))
    0.25
    """

    method = textbook_rectangle.FREQUENCY
    _: KW_ONLY
    sequence: Literal["lattice", "sobol", "halton", "random"] = "random"


@dataclass(frozen=True)
class TruncatedImportance(Textbook):
    """Importance sampling from independent truncated normals.

    It is unbiased and smooth. But under strong correlations its weights have no bound, or even no
    variance.

    Parameters
    ----------
    draws, sequence, antithetic, random_seed
        As for :class:`~pymc_simest.simulators.settings.Simulator`.

    References
    ----------
    [Stern1999]_, section 2.1. In the manual: :doc:`/simulator`.

    Examples
    --------
    Of four equally good alternatives, each is chosen a quarter of the time:

    >>> simulator = ps.TruncatedImportance()
    >>> choice = ps.MultinomialProbit.dist(np.zeros(4), np.eye(4), simulator=simulator)
    >>> print(np.exp(pm.logp(choice, 0).eval()).round(2))
    0.25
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
    """Stern's decomposition: an independent part of the errors is integrated exactly.

    That part's variance is just under the least eigenvalue of the correlation matrix. The rest of
    the errors is drawn. The simulator is unbiased and smooth.

    Parameters
    ----------
    draws, sequence, antithetic, random_seed
        As for :class:`~pymc_simest.simulators.settings.Simulator`.

    References
    ----------
    [Stern1999]_, section 2.3. In the manual: :doc:`/simulator`.

    Examples
    --------
    Of four equally good alternatives, each is chosen a quarter of the time:

    >>> choice = ps.MultinomialProbit.dist(np.zeros(4), np.eye(4), simulator=ps.Stern())
    >>> print(np.exp(pm.logp(choice, 0).eval()).round(2))
    0.25
    """

    method = textbook_rectangle.STERN


@dataclass(frozen=True)
class LogitKernel(Textbook):
    r"""A smoothed frequency simulator for the multinomial probit, with a logit as its kernel.

    .. math::

        \hat P_j = \frac1R \sum_r \frac{\exp(U_{jr} / h)}{\sum_k \exp(U_{kr} / h)}

    It is smooth, but biased. It gives the probability under a model whose utilities U also hold
    extreme-value errors of scale h.

    Parameters
    ----------
    draws, sequence, antithetic, random_seed
        As for :class:`~pymc_simest.simulators.settings.Simulator`.
    bandwidth : float
        The scale h. A smaller one has less bias and more noise.

    References
    ----------
    [Stern1999]_, eq. 2.13. In the manual: :doc:`/simulator`.

    Examples
    --------
    Of four equally good alternatives, each is chosen a quarter of the time:

    >>> choice = ps.MultinomialProbit.dist(np.zeros(4), np.eye(4), simulator=ps.LogitKernel())
    >>> print(np.exp(pm.logp(choice, 0).eval()).round(2))
    0.25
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
