"""What a distribution offers to estimators, which never ask which distribution it is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.gradient import DisconnectedGrad
from pytensor.tensor import TensorVariable


class Anchor(DisconnectedGrad):
    """Marks a value that tunes a simulator, but does not change what it estimates.

    It normally follows the parameters. An estimator that needs a smooth objective computes
    it from a second, fixed copy of them.
    """


anchor = Anchor()

_REPEATS = 8  # sets of draws behind an estimate of the simulation error
# Uneven weights alone are no fault: in one dimension a lattice needs only a few to be exact.
_TOLERATED_ERROR = 0.1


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

    @property
    def degenerate(self) -> np.ndarray:
        """Mark the units whose weights are so uneven that their log-probability is noisy."""
        return (self.effective_draws < self.draws / 4) & ~(self.error <= _TOLERATED_ERROR)

    def complaint(self, name: str) -> str | None:
        """Describe degenerate weights, if there are any."""
        if not (bad := self.degenerate).any():
            return None
        worst = int(np.argmax(np.where(bad, self.error, 0)))
        return (
            f"The importance weights of {name!r} are degenerate in {bad.sum()} of {bad.size} "
            f"units: unit {worst} has {self.effective_draws.flat[worst]:.1f} effective draws of "
            f"{self.draws}, and a simulation error of {self.error.flat[worst]:.2f} in its "
            "log-probability. Estimates may be biased. Raise the simulator's draws, or use one "
            "that is fitted to each unit; weight_diagnostics lists the units."
        )


class SimulatedRV(SymbolicRandomVariable):
    """A random variable whose likelihood is simulated under ``simulator``."""

    simulator: Any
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

    def rebuild_rv(self, *args: Any, **kwargs: Any) -> TensorVariable:
        return self.rv_op(*args, simulator=self.simulator, **kwargs)

    def check_data(self, name: str, observed: Any, parameters: Sequence[TensorVariable]) -> None:
        """Raise an error that names the argument and row, if today's data cannot be fitted."""
        raise NotImplementedError

    def capacity(
        self, parameters: Sequence[TensorVariable], value_of: Callable[[TensorVariable], np.ndarray]
    ) -> float:
        """Return the most parameters that such data could identify, however many units it had."""
        return np.inf

    def diagnose(
        self,
        name: str,
        observed: np.ndarray,
        parameters: Sequence[TensorVariable],
        value_of: Callable[[TensorVariable], np.ndarray],
    ) -> list[Finding]:
        """Describe trouble at an estimate; ``value_of`` evaluates a parameter there."""
        return []


class WeightedRV(SimulatedRV):
    """A simulated variable whose likelihood is a mean of weights over latent draws."""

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
        return Weights(own.effective_draws, error, own.draws)

    def moment_simulator(self) -> Any:
        """Return settings that suit conditional moments, which need more than a likelihood."""
        return self.simulator

    def diagnose(
        self,
        name: str,
        observed: np.ndarray,
        parameters: Sequence[TensorVariable],
        value_of: Callable[[TensorVariable], np.ndarray],
    ) -> list[Finding]:
        weights = self.weights(observed, [value_of(x) for x in parameters], self.simulator)
        message = weights.complaint(name)
        return [Finding("degenerate weights", message)] if message else []
