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


@dataclass(frozen=True)
class Finding:
    """Trouble that a distribution sees in its data or at an estimate."""

    kind: str
    message: str
    source: TensorVariable | None = None
    """The input whose free parameters cannot be trusted, if any."""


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
        raise NotImplementedError
