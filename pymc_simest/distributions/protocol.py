"""What a distribution offers to estimators, which never ask which distribution it is."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.gradient import DisconnectedGrad
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pymc_simest.distributions.covariance.singularity import Covariance
from pymc_simest.distributions.expectations import Expected
from pymc_simest.errors import listed
from pymc_simest.kernels.uniforms import ANTITHETIC
from pymc_simest.simulators.settings import GHK, LaplaceImportance, Simulator


class Anchor(DisconnectedGrad):
    """Marks a value that tunes a simulator, but does not change what it estimates.

    It normally follows the parameters. An estimator that needs a smooth objective computes
    it from a second, fixed copy of them.
    """


anchor = Anchor()

_REPEATS = 8  # sets of draws behind an estimate of the simulation error
# Uneven weights alone are no fault: in one dimension a lattice needs only a few to be exact.
_EVEN, _TOLERATED_ERROR = 0.25, 0.1


@dataclass(frozen=True)
class Finding:
    """Trouble that a distribution sees in its data or at an estimate."""

    kind: str
    message: str
    source: TensorVariable | None = None
    """The input whose free parameters cannot be trusted, if any."""
    most: int | None = None
    """If set, these data identify so many of those parameters, and only more are trouble."""


@dataclass(frozen=True)
class Names:
    """What messages call an observed ``variable``, its ``units`` and the codes of its outcomes."""

    variable: str
    units: Sequence[object] | None = None
    outcomes: Sequence[object] | None = None

    def unit(self, position: int) -> str:
        """Name a unit by its label, or else by its position."""
        return f"unit {position if self.units is None else self.units[position]}"

    def outcome_list(self, codes: Sequence[int]) -> str:
        """Name some outcomes by their labels, or else by their codes."""
        return listed(codes if self.outcomes is None else (self.outcomes[k] for k in codes))


@dataclass(frozen=True)
class LatentData:
    """Normal variables that would make the likelihood simple, were they observed."""

    mean: TensorVariable
    """(N, d), and finite also in the cells that were not observed."""
    scales: TensorVariable
    outcome: TensorVariable
    """A row for each unit, from data alone."""


@dataclass(frozen=True)
class TruncatedNormals(LatentData):
    """A probit's latent variables; ``scales`` is their (d, d) covariance.

    ``outcome`` is 1 for a variable above its bound, -1 below it, and 0 if it has none. With d
    columns the bound is zero. With d + 1, the first is a base of utility zero, and the bound is
    the best rival that has one itself.
    """


@dataclass(frozen=True)
class LogRates(LatentData):
    """A count panel's log rates. ``outcome`` holds the counts, and -1 in absent cells.

    ``scales`` is (4, N or 1): sigma_u, rho, sigma_e and the first period's sd.
    """

    gamma: bool
    free: tuple[int, ...]
    """The rows of ``scales`` that depend on parameters."""


@dataclass(frozen=True)
class Latents:
    """Each unit's latent variables given its data, and the importance weights behind them."""

    mean: dict[str, np.ndarray]
    variance: dict[str, np.ndarray]
    logp: np.ndarray
    effective_draws: np.ndarray
    """The squared sum of a unit's weights over their sum of squares."""
    draws: int


@dataclass(frozen=True)
class Weights:
    """How well each unit's likelihood is simulated."""

    effective_draws: np.ndarray
    error: np.ndarray
    """The sd of the unit's log-probability over new draws."""
    draws: int
    remedy: str = "Raise the simulator's draws, or try the other of LaplaceImportance and Plain"
    tolerated: float = _TOLERATED_ERROR

    @property
    def degenerate(self) -> np.ndarray:
        """Mark the units whose weights are so uneven that their log-probability is noisy."""
        return (self.effective_draws < self.draws * _EVEN) & ~(self.error <= self.tolerated)

    def complaint(self, names: Names) -> str | None:
        """Describe degenerate weights, if there are any."""
        if not (bad := self.degenerate).any():
            return None
        worst = int(np.argmax(np.where(bad, self.error, 0)))
        return (
            f"The importance weights of {names.variable!r} are degenerate in {bad.sum()} of "
            f"{bad.size} units: {names.unit(worst)} has {self.effective_draws.flat[worst]:.1f} "
            f"effective draws of {self.draws}, and a simulation error of "
            f"{self.error.flat[worst]:.2f} in its log-probability. Estimates may be biased. "
            f"{self.remedy}; weight_diagnostics lists the units."
        )


class SimulatedRV(SymbolicRandomVariable):
    """A random variable whose likelihood is simulated under ``simulator``."""

    simulator: Any
    default_simulator: Simulator = GHK()
    has_count_moments = False
    structure: Any = None
    """The solver and its solved draws, if outcomes come from a black box."""
    frame: Any = None
    """How a data frame became this variable's data, if one did."""
    settings: dict[str, Any]
    """The keyword arguments of ``simulate``."""
    observed_as: str | None = None
    """The name of an observed variable, whose values are checked and not merely given -inf."""

    def __init__(self, *args: Any, simulator: Any = None, **kwargs: Any) -> None:
        self.simulator = simulator
        super().__init__(*args, **kwargs)

    def __eq__(self, other: Any) -> bool:
        # PyTensor 3 compares inner graphs alone, and would merge two simulators.
        if not super().__eq__(other):
            return False
        return (self.simulator, self.observed_as) == (other.simulator, other.observed_as)

    def __hash__(self) -> int:
        return super().__hash__()

    @staticmethod
    def simulate(rng: Any, batch: Sequence[Any], *parameters: Any, **settings: Any) -> Any:
        """Return the next generator, and outcomes for a batch of units."""
        raise NotImplementedError

    @classmethod
    def rv_op(
        cls, *parameters: Any, simulator: Any, size: Any = None, rng: Any = None, **settings: Any
    ) -> TensorVariable:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(*parameters, ndims_params=cls.ndims_params)
        # Fresh inputs keep the inner graph apart from the model's, and from its constants.
        outer = (rng, size, *parameters)
        rng, size, *fresh = inner = [x.type() for x in outer]
        batch = [size[k] for k in range(size.type.shape[0])]
        outputs = list(cls.simulate(rng, batch, *fresh, **settings))
        op = cls(inputs=inner, outputs=outputs, simulator=simulator)
        op.settings = settings
        return op(*outer)

    def rebuild_rv(self, *args: Any, **kwargs: Any) -> TensorVariable:
        return self.rv_op(*args, simulator=self.simulator, **self.settings, **kwargs)

    def check_data(self, name: str, observed: Any, parameters: Sequence[TensorVariable]) -> None:
        """Raise an error that names the argument and row, if today's data cannot be fitted."""
        raise NotImplementedError

    def with_simulator(self, simulator: Simulator) -> Self:
        """Return this Op under other settings, for its log-probability."""
        other = copy(self)
        other.simulator = simulator
        return other

    def logp(self, value: TensorVariable, inputs: Sequence[Any]) -> TensorVariable:
        """Return each unit's log-probability, given the inputs of this Op's node."""
        return _logprob(self, [value], *inputs)

    def draws_in(self, points: np.ndarray, rule: np.ndarray) -> int:
        """Return the simulator's draws, given what its kernel reads."""
        return int(points.shape[1] * (1 + rule[ANTITHETIC]))

    def most_draws(self, cells: float) -> float:
        """Return how far a fit may raise the draws, in total over units of so many cells each."""
        return 2**27

    def observations(
        self, observed: np.ndarray, parameters: Sequence[TensorVariable]
    ) -> np.ndarray:
        """Mark the cells of the data that were observed; each would be a row of a long table."""
        return np.ones(observed.shape, bool)

    def covariance(self, parameters: Sequence[TensorVariable]) -> Covariance | None:
        """Return the covariance among the parameters, which a fit must keep from being singular."""
        return None

    def refined(self, factor: int) -> Simulator | None:
        """Return settings with ``factor`` times the draws, if not the default simulator's."""
        return None

    def alternatives(self, parameters: Sequence[TensorVariable]) -> TensorVariable | None:
        """If outcomes are codes, mark those that are possible: the data's shape, then the code."""
        return None

    def choice_logp(
        self, value: TensorVariable, periods: TensorVariable, inputs: Sequence[Any]
    ) -> TensorVariable:
        """Return each unit's log-probability of ``value`` in the marked periods alone.

        This serves a panel whose last input is ``present``.
        """
        return self.logp(value, [*inputs[:-1], pt.neq(inputs[-1], 0) & periods])

    def count_moments(
        self, shape: tuple[int, ...], values: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """If ``has_count_moments``, return their means m (N, T), and k (N or 1, T, T).

        Their covariance is diag(m) + k m m'. An absent cell has a mean of NaN.
        """
        raise NotImplementedError

    def expected(self, values: Sequence[np.ndarray], anchors: Sequence[np.ndarray]) -> Expected:
        """Return each cell's own prediction; the units may differ only in their means.

        A simulator is tuned at ``anchors``, which are other values of the parameters. While those
        stay the same, the prediction is smooth in ``values``.
        """
        raise NotImplementedError

    def latent_data(
        self, observed: TensorVariable, parameters: Sequence[TensorVariable]
    ) -> LatentData | str:
        """Return the data that augment this variable, or the reason why there are none."""
        return f"it is a {self._print_name[0]}"

    def capacity(
        self, parameters: Sequence[TensorVariable], value_of: Callable[[TensorVariable], np.ndarray]
    ) -> float:
        """Return the most parameters that such data could identify, however many units it had."""
        return np.inf

    def diagnose(
        self,
        names: Names,
        observed: np.ndarray,
        parameters: Sequence[TensorVariable],
        value_of: Callable[[TensorVariable], np.ndarray],
    ) -> list[Finding]:
        """Describe trouble at an estimate; ``value_of`` evaluates a parameter there."""
        covariance = self.covariance(parameters)
        views = covariance.views(value_of(covariance.variable)) if covariance else []
        complaint = self.simulator.complaint(views) if views else None
        return [Finding("degenerate weights", complaint)] if complaint else []


class WeightedRV(SimulatedRV):
    """A simulated variable whose likelihood is a mean of weights over latent draws."""

    default_simulator: Simulator = LaplaceImportance()

    def latents(
        self, observed: np.ndarray, values: Sequence[np.ndarray], simulator: Any
    ) -> Latents:
        """Simulate the latent variables given the data, at these values of the parameters."""
        raise NotImplementedError

    def weights(
        self, observed: np.ndarray, values: Sequence[np.ndarray], simulator: Any
    ) -> Weights:
        """Judge the weights under ``simulator``, at these values of the parameters."""
        own = self.latents(observed, values, simulator)
        others = [self.latents(observed, values, simulator.reseeded(k)) for k in range(1, _REPEATS)]
        with np.errstate(invalid="ignore"):
            error = np.std([x.logp for x in (own, *others)], axis=0, ddof=1)
        # Uneven quadrature weights can take the ratio below 1; 0 marks an impossible unit.
        effective = np.where(np.isfinite(own.logp), np.maximum(own.effective_draws, 1), 0)
        return Weights(effective, error, own.draws)

    def labelled_like(self, name: str, parameters: Sequence[TensorVariable]) -> Any:
        """Say what labels a latent variable's axis after the unit.

        That is a parameter's last dimension, or ``"observed"`` for the data's, or None.
        """
        return None

    def moment_simulator(self) -> Any:
        """Return settings that suit conditional moments, which need more than a likelihood."""
        return self.simulator

    def diagnose(
        self,
        names: Names,
        observed: np.ndarray,
        parameters: Sequence[TensorVariable],
        value_of: Callable[[TensorVariable], np.ndarray],
    ) -> list[Finding]:
        values = [value_of(x) for x in parameters]
        own = self.latents(observed, values, self.simulator)
        if (own.effective_draws >= own.draws * _EVEN).all():  # spares the repeats
            return []
        message = self.weights(observed, values, self.simulator).complaint(names)
        return [Finding("degenerate weights", message)] if message else []
