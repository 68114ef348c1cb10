"""Simulated variables whose likelihood is a mean of importance weights over latent draws."""

from dataclasses import dataclass

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_simest.distributions.descriptions import Finding, Names
from pymc_simest.distributions.parameters import Parameters
from pymc_simest.distributions.protocol import SimulatedRV, ValueOf
from pymc_simest.graph.integration import Integration
from pymc_simest.simulators.settings import LaplaceImportance, Simulator, latent_simulator

REPEATS = 8  # sets of draws behind an estimate of the simulation error
TOLERATED_ERROR = 0.1  # in a unit's log-probability
# Uneven weights alone are no fault: in one dimension a lattice needs only a few to be exact.
_EVEN = 0.25


@dataclass(frozen=True)
class Latents:
    """Each unit's latent variables given its data, and the importance weights behind them."""

    mean: dict[str, np.ndarray]
    variance: dict[str, np.ndarray]
    logp: np.ndarray
    effective_draws: np.ndarray
    """The squared sum of a unit's weights over their sum of squares."""
    draws: int

    @classmethod
    def of(cls, integration: Integration) -> "Latents":
        """Return those of an integrand's latent variables."""
        logp, effective, *moments = integration.moments()
        names = integration.integrand.latents
        mean, variance = (dict(zip(names, x, strict=True)) for x in moments)
        return cls(mean, variance, logp, effective, integration.count)


@dataclass(frozen=True)
class Weights:
    """How well each unit's likelihood is simulated."""

    effective_draws: np.ndarray
    error: np.ndarray
    """The sd of the unit's log-probability over new draws."""
    draws: int
    remedy: str = "Raise the simulator's draws, or try the other of LaplaceImportance and Plain"
    tolerated: float = TOLERATED_ERROR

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


class WeightedRV(SimulatedRV):
    """A simulated variable whose likelihood is a mean of weights over latent draws."""

    default_simulator: Simulator = LaplaceImportance()

    @classmethod
    def checked_simulator(cls, simulator: Simulator | None) -> Simulator:
        return latent_simulator(simulator)

    def latents(
        self, observed: np.ndarray, values: Parameters[np.ndarray], simulator: Simulator
    ) -> Latents:
        """Simulate the latent variables given the data, at these values of the parameters."""
        raise NotImplementedError

    def weights(
        self, observed: np.ndarray, values: Parameters[np.ndarray], simulator: Simulator
    ) -> Weights:
        """Judge the weights under ``simulator``, at these values of the parameters."""
        own = self.latents(observed, values, simulator)
        others = [self.latents(observed, values, simulator.reseeded(k)) for k in range(1, REPEATS)]
        with np.errstate(invalid="ignore"):
            error = np.std([x.logp for x in (own, *others)], axis=0, ddof=1)
        # Uneven quadrature weights can take the ratio below 1; 0 marks an impossible unit.
        effective = np.where(np.isfinite(own.logp), np.maximum(own.effective_draws, 1), 0)
        return Weights(effective, error, own.draws)

    def labelled_like(
        self, name: str, given: Parameters[TensorVariable]
    ) -> TensorVariable | str | None:
        """Say what labels a latent variable's axis after the unit.

        That is a parameter's last dimension, or ``"observed"`` for the data's, or None.
        """
        return None

    def moment_simulator(self) -> Simulator:
        """Return settings that suit conditional moments, which need more than a likelihood."""
        return self.simulator

    def diagnose(
        self,
        names: Names,
        observed: np.ndarray,
        given: Parameters[TensorVariable],
        value_of: ValueOf,
    ) -> list[Finding]:
        covariance = self.covariance(given)
        if covariance and covariance.least_eigenvalue(value_of(covariance.variable)) < 1e-12:
            return []  # the fit reports that itself, and the weights need a Cholesky factor
        values = given.map(value_of)
        own = self.latents(observed, values, self.simulator)
        if (own.effective_draws >= own.draws * _EVEN).all():  # spares the repeats
            return []
        message = self.weights(observed, values, self.simulator).complaint(names)
        return [Finding("degenerate weights", message)] if message else []
