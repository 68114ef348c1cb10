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

# With 10 independent effective draws, a unit's log-likelihood has a standard error near 0.3.
_FEWEST_EFFECTIVE = 10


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
    effective_draws: np.ndarray
    """The squared sum of a unit's weights over their sum of squares; NaN if it is impossible."""
    draws: int

    @property
    def degenerate(self) -> np.ndarray:
        """Mark the units whose weight rests on a handful of draws."""
        return self.effective_draws < min(_FEWEST_EFFECTIVE, self.draws / 4)

    def complaint(self, name: str) -> str | None:
        """Describe degenerate weights, if there are any."""
        if not (bad := self.degenerate).any():
            return None
        worst = int(np.nanargmin(self.effective_draws))
        return (
            f"The importance weights of {name!r} are degenerate in {bad.sum()} of {bad.size} "
            f"units: unit {worst} has {self.effective_draws.flat[worst]:.1f} effective draws of "
            f"{self.draws}. The simulated log-likelihood is noisy and too low there, and "
            "estimates may be biased. Raise the simulator's draws, or use one that is fitted "
            "to each unit; weight_diagnostics lists the units."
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
        latents = self.latents(observed, [value_of(x) for x in parameters], self.simulator)
        message = latents.complaint(name)
        return [Finding("degenerate weights", message)] if message else []
