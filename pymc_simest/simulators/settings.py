"""Frozen settings that say how a likelihood is simulated."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Integral, Real
from typing import ClassVar, Literal, Self

import numpy as np

from pymc_simest.simulators.sequences import SEQUENCES, point_set

_MOST_DRAWS = 2**22
# Longer integrals use these coordinates again, each time under a new shift.
_MOST_COORDINATES = 256


@dataclass(frozen=True)
class Simulator:
    """What all simulators share. Draws are the same at every evaluation, and differ by unit.

    Parameters
    ----------
    draws : int, optional
        Draws for each unit, antithetic partners included. The default depends on the
        dimension of the integral: see :meth:`draws_for`.
    sequence : {"lattice", "sobol", "halton", "random"}
        The points: a shifted rank-1 lattice, digitally shifted Sobol points (``draws`` must
        be a power of two), shifted Halton points, or pseudo-random numbers.
    antithetic : bool
        Pair each point u with 1 - u. The lattice is balanced already and gains nothing.
    random_seed : int, numpy.random.Generator or None
        Fixes the draws. A generator or None is turned into an integer once, here.

    References
    ----------
    [Stern1999]_, section 2.4, for antithetic draws. In the manual: :doc:`/simulator`.

    Examples
    --------
    >>> ps.GHK().draws_for(3), ps.GHK(100).draws_for(3)
    (64, 100)
    """

    unbiased: ClassVar[bool] = True
    draws: int | None = None
    _: KW_ONLY
    sequence: Literal["lattice", "sobol", "halton", "random"] = "lattice"
    antithetic: bool = False
    random_seed: int | np.random.Generator | None = 0

    def __post_init__(self) -> None:
        if self.sequence not in SEQUENCES:
            raise ValueError(f"sequence must be one of {list(SEQUENCES)}; got {self.sequence!r}.")
        for flag in ("antithetic", "adaptive", "shared"):
            if not isinstance(value := getattr(self, flag, False), bool | np.bool_):
                raise TypeError(f"{flag} must be True or False; got {value!r}.")
        seed = self.random_seed
        if seed is None or isinstance(seed, np.random.Generator):
            seed = int(np.random.default_rng(seed).integers(2**63))
        if not isinstance(seed, Integral) or not 0 <= int(seed) < 2**63:
            raise ValueError(
                f"random_seed must be an integer in [0, 2**63), a Generator or None; got {seed!r}."
            )
        object.__setattr__(self, "random_seed", int(seed))
        if self.draws is not None:
            self._check_draws(self.draws)

    def _check_draws(self, draws: int) -> None:
        whole = isinstance(draws, Integral) and not isinstance(draws, bool)
        if not whole or not 1 <= draws <= _MOST_DRAWS:
            raise ValueError(
                f"draws must be a whole number from 1 to {_MOST_DRAWS}, or None; got {draws!r}."
            )
        if self.antithetic and draws % 2:
            raise ValueError(f"draws must be even to form antithetic pairs; got {draws}.")
        if self.sequence == "sobol" and draws & (draws - 1):
            raise ValueError(
                f"draws must be a power of two for Sobol points to be balanced; got {draws}. "
                f"Use {1 << int(draws).bit_length()}, or sequence='lattice'."
            )

    @property
    def seed(self) -> int:
        """The integer that ``random_seed`` became."""
        assert isinstance(self.random_seed, int)
        return self.random_seed

    def reseeded(self, step: int) -> Self:
        """Return these settings with independent draws; ``step`` numbers the sets, from 0."""
        return replace(self, random_seed=(self.seed + step) % 2**63)

    def complaint(self, covariances: Sequence[np.ndarray]) -> str | None:
        """Say why this simulator cannot be trusted under these covariances, if it cannot."""
        return None

    def _lattice_draws(self, dimension: int) -> int:
        raise NotImplementedError

    def draws_for(self, dimension: int) -> int:
        """Return the draws used for an integral of this dimension.

        Parameters
        ----------
        dimension : int
            That of the integral.

        Returns
        -------
        int
            The stated draws, or else the default.
        """
        if self.draws is not None:
            return int(self.draws)
        if self.sequence != "lattice" or self.antithetic:
            return 1024
        return self._lattice_draws(dimension)

    def kernel_arguments(self, dimension: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the ``points`` and ``rule`` arrays that the kernels read."""
        return self._arguments(dimension, min(dimension, _MOST_COORDINATES), adaptive=False)

    def _arguments(
        self, dimension: int, coordinates: int, adaptive: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        n = self.draws_for(dimension) // (2 if self.antithetic else 1)
        rule = [self.random_seed, SEQUENCES[self.sequence], self.antithetic, adaptive]
        return point_set(self.sequence, n, coordinates).copy(), np.array(rule, dtype=np.int64)


@dataclass(frozen=True)
class GHK(Simulator):
    r"""The Geweke-Hajivassiliou-Keane simulator of normal probabilities.

    The dimension of a choice's integral is the number of alternatives less one.

    With :math:`L` the Cholesky factor of the covariance, the dimensions are taken in turn. Each
    :math:`\eta_k` is drawn from a standard normal that is truncated to its limit, given the earlier
    ones.

    .. math::

        \hat P(X < b) = \frac1R \sum_r \prod_k
        \Phi\Big(\frac{b_k - \sum_{j<k} L_{kj} \eta_{jr}}{L_{kk}}\Big)

    Parameters
    ----------
    draws, sequence, antithetic, random_seed
        As for :class:`~pymc_simest.simulators.settings.Simulator`.
    adaptive : bool
        Integrate the tightest limit first, and tilt the draws towards rare events. Without
        it this is the textbook simulator: less accurate, but free of the tiny jumps that
        occur where the order changes.

    References
    ----------
    [Stern1999]_, section 2.2. [Botev2017]_, for the tilting. In the manual: :doc:`/simulator`.

    Examples
    --------
    Of four equally good alternatives, each is chosen a quarter of the time:

    >>> choice = ps.MultinomialProbit.dist(np.zeros(4), np.eye(4), simulator=ps.GHK(64))
    >>> print(np.exp(pm.logp(choice, 0).eval()).round(3))
    0.25
    """

    _: KW_ONLY
    adaptive: bool = True

    def _lattice_draws(self, dimension: int) -> int:
        return {1: 2, 2: 32, 3: 64, 4: 128}.get(dimension, 256 if dimension <= 8 else 512)

    def kernel_arguments(self, dimension: int) -> tuple[np.ndarray, np.ndarray]:
        # The last step of GHK draws nothing.
        return self._arguments(dimension, max(dimension - 1, 1), self.adaptive)


@dataclass(frozen=True)
class LaplaceImportance(Simulator):
    r"""Importance sampling from Laplace's approximation to each unit.

    .. math::

        \hat p(y_i) = \frac1R \sum_r p(y_i \mid u_{ir}) \frac{g(u_{ir})}{q_i(u_{ir})},
        \qquad u_{ir} \sim q_i

    Here g is the density of the latent variables u. The proposal q is centred on their mode given
    the unit's data, and has the curvature there. It is corrected for skewness in a count panel, and
    mixed with a wider normal in a mixed logit. It follows the parameters smoothly, and gradients
    include its motion.

    Parameters
    ----------
    draws, sequence, antithetic, random_seed
        As for :class:`~pymc_simest.simulators.settings.Simulator`.

    References
    ----------
    [Stern1999]_, section 2.1, for importance sampling. In the manual: :doc:`/simulator`.

    Examples
    --------
    >>> simulator = ps.LaplaceImportance()
    >>> count = ps.HeterogeneousPoisson.dist([[0.0, 0.0]], sigma_u=1, simulator=simulator)
    >>> print(pm.logp(count, [[3, 5]]).eval().round(2))
    [-5.36]
    """

    def _lattice_draws(self, dimension: int) -> int:
        return 32 if dimension == 1 else 128 if dimension <= 128 else 512

    def kernel_arguments(self, dimension: int) -> tuple[np.ndarray, np.ndarray]:
        return self._arguments(dimension, min(dimension, _MOST_COORDINATES), adaptive=True)


@dataclass(frozen=True)
class Plain(Simulator):
    r"""The mean of the conditional likelihood over draws from the errors' own distribution.

    .. math::

        \hat p(y_i) = \frac1R \sum_r p(y_i \mid u_{ir}), \qquad u_{ir} \sim G

    Where a unit's data pin its errors down, few draws carry the weight, and the log-likelihood is
    too low.

    Parameters
    ----------
    draws, sequence, antithetic, random_seed
        As for :class:`~pymc_simest.simulators.settings.Simulator`.

    References
    ----------
    [Stern1999]_, eq. 1.15. In the manual: :doc:`/simulator`.

    Examples
    --------
    >>> count = ps.HeterogeneousPoisson.dist([[0.0, 0.0]], sigma_u=1, simulator=ps.Plain())
    >>> print(pm.logp(count, [[3, 5]]).eval().round(2))
    [-5.36]
    """

    def _lattice_draws(self, dimension: int) -> int:
        return 256 if dimension == 1 else 1024


@dataclass(frozen=True)
class Ackerberg(Simulator):
    r"""Solve a ``Structural`` model once for each draw, and reweight the draws as parameters move.

    .. math::

        \hat E_\theta f(u) = \frac1R \sum_r f(u_r) \frac{p(u_r \mid \theta)}{q(u_r)},
        \qquad u_r \sim q

    Here f needs a solve, and does not depend on the parameters. The proposal q is the latent
    variables' distribution at a value of the parameters, the *centre*, made somewhat wider. The
    draws are pseudo-random.

    Parameters
    ----------
    draws : int, optional
        The default is 32 for each unit, 256 if the model has a measurement error, or 2,048 if
        they are shared.
    shared : bool
        Let all units use the same draws, from the mixture of their distributions. That takes the
        fewest solves, but its noise does not average out over the units.
    widen : float, optional
        Stretch the draws' spread by this factor, on the unconstrained scale. The default is the
        one that costs a normal 30% of its effective draws, and at most 1.5.
    min_effective : float
        Draw and solve again, at the current parameters, once the weights' effective size is
        under this share of what it was at the centre. With 0 the centre stays at the start.
    random_seed
        As for :class:`Simulator`.

    References
    ----------
    [Ackerberg2001]_, section 3. In the manual: :doc:`/structural`.

    Examples
    --------
    >>> def enters(profit):
    ...     return float(profit > 0)
    >>> size = np.linspace(-2, 2, 200)
    >>> y = size + np.random.default_rng(0).normal(size=200) > 0
    >>> with pm.Model() as model:
    ...     profit = pm.Normal.dist(pm.Normal("slope", 0.5) * size, 1)
    ...     entry = ps.Structural("entry", profit, enters, simulator=ps.Ackerberg(16), observed=y)
    >>> fit = ps.fit_msm(model, simulation_tolerance=None)
    >>> fit.evidence["solves"] == 16 * 200 * fit.evidence["centres"]
    True
    """

    _: KW_ONLY
    sequence: Literal["random"] = field(default="random", init=False)
    antithetic: bool = field(default=False, init=False)
    shared: bool = False
    widen: float | None = None
    min_effective: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.draws == 1:
            raise ValueError("draws must be 2 or more, to show their own noise; got 1.")
        if not (self.widen is None or (isinstance(self.widen, Real) and 1 <= self.widen <= 10)):
            raise ValueError(f"widen must be from 1 to 10, or None; got {self.widen!r}.")
        if not (isinstance(self.min_effective, Real) and 0 <= self.min_effective <= 0.9):
            raise ValueError(f"min_effective must be from 0 to 0.9; got {self.min_effective!r}.")

    def stretch(self, dimension: int) -> float:
        """Return the widening for so many continuous latent variables."""
        # Stretching a normal by s keeps the share sqrt(2 s^2 - 1) / s^2.
        kept = 0.7 ** (2 / max(dimension, 1))
        return self.widen or min(math.sqrt((1 + math.sqrt(1 - kept)) / kept), 1.5)


def latent_simulator(simulator: Simulator | None) -> LaplaceImportance | Plain:
    """Return settings for a kernel with latent draws, fitted ones for None; refuse any others."""
    if not isinstance(simulator, LaplaceImportance | Plain | None):
        raise TypeError(
            "simulator must be settings such as LaplaceImportance(draws=512) or Plain(); "
            f"got {simulator!r}."
        )
    return LaplaceImportance() if simulator is None else simulator
