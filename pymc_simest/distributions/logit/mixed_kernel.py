"""Calling the mixed logit's kernel: from a graph, and on arrays."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_simest.distributions.logit.conditional import by_cell
from pymc_simest.distributions.logit.mixing import Mixing
from pymc_simest.distributions.parameters import Parameters
from pymc_simest.distributions.protocol import Given
from pymc_simest.distributions.weighted import Latents
from pymc_simest.graph.batch import Batch
from pymc_simest.graph.draws import DrawPlan
from pymc_simest.graph.kernel_op import DRAWS, LogProbOp
from pymc_simest.graph.values import held, is_data
from pymc_simest.interrupts import interruptible
from pymc_simest.kernels.logit.choice_panel import GRADIENT_IN_X, WEIGHTED_DRAWS, logit_kernel
from pymc_simest.kernels.weights import GRADIENT, MOMENTS, VALUE
from pymc_simest.simulators.normal import check_covariance
from pymc_simest.simulators.settings import LaplaceImportance, Simulator, latent_simulator


class LogitLogProb(LogProbOp):
    """Wraps :func:`~pymc_simest.kernels.logit.choice_panel.logit_kernel`, where X is data."""

    arguments: ClassVar = {
        "choice": "float64",
        "offered": "bool",
        **dict.fromkeys(("mu", "mean", "loading", "X"), "float64"),
        **DRAWS,
    }
    differentiable: ClassVar[tuple[str, ...]] = ("mu", "mean", "loading")
    kernel = staticmethod(logit_kernel)
    preferred = LaplaceImportance

    @property
    def flag(self) -> int:
        return GRADIENT if self.gradient else VALUE

    def unit_work(self, cells: float) -> float:
        return super().unit_work(cells) * (1 + cells / 2)


class LogitLogProbInX(LogitLogProb):
    """The same, where X depends on parameters."""

    differentiable = ("mu", "mean", "loading", "X")

    @property
    def flag(self) -> int:
        return GRADIENT_IN_X if self.gradient else VALUE


@dataclass(frozen=True)
class _LogitDraws(DrawPlan):
    """The flags are the coefficients' kinds. Laplace's points each serve two proposals."""

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        simulator = self.simulator
        if not isinstance(simulator, LaplaceImportance):
            return super().arrays()
        # Coefficients that are not normal curve the target, and need more.
        curved = any(self.flags) and self.dimension > 1
        draws = simulator.draws or simulator.draws_for(self.dimension) * (8 if curved else 2)
        step = 1 + simulator.antithetic
        return DrawPlan.arrays(self.with_count(step * math.ceil(draws / (2 * step))))

    @property
    def count(self) -> int:
        return super().count * (2 if isinstance(self.simulator, LaplaceImportance) else 1)


def _plan(simulator: Simulator, mixing: Mixing) -> DrawPlan:
    return _LogitDraws(simulator, len(mixing.codes), mixing.codes)


def valid_sd(sd: TensorVariable) -> TensorVariable:
    """Put NaN in place of negative values."""
    return pt.switch(held(sd) >= 0, sd, np.nan)


def mixed_logit_logp(
    outcomes: TensorVariable,
    offered: TensorVariable,
    given: Given,
    mixing: Mixing,
    simulator: Simulator,
) -> TensorVariable:
    """Return each person's log-probability; ``outcomes`` and ``offered`` are (..., T, any)."""
    X, mu = given.X, given.mu
    if not mixing.is_plain:  # parameters are about to multiply them
        X, mu = pt.switch(offered[..., None], X, 0), pt.switch(offered, mu, 0)
    X, mu, mean, sd = map(pt.as_tensor, mixing.for_kernel(X, mu, given.mean, valid_sd(given.sd)))
    loading = sd[..., None] * pt.linalg.cholesky(given.corr)
    units = Batch((outcomes, 2), (X, 3), (mu, 2), (offered, 2), (mean, 1), (loading, 2))
    kernel, X = LogitLogProb if is_data(X) else LogitLogProbInX, units.rows(X, 3)
    cells = X.shape[0], X.shape[1], X.shape[2]
    logp = kernel(_plan(simulator, mixing)).apply(
        choice=units.rows(outcomes, 2),
        offered=by_cell(units, cells, offered),
        mu=by_cell(units, cells, mu),
        mean=units.rows(mean, 1, share=True),
        loading=units.rows(loading, 2, share=True),
        X=X.reshape((cells[0], cells[1] * cells[2], X.shape[3])),
    )[0]
    return units.restore(logp)


class People:
    """People's data and parameters as arrays, from which the kernel finds their coefficients."""

    def __init__(
        self,
        observed: np.ndarray,
        offered: np.ndarray,
        values: Parameters[np.ndarray],
        mixing: Mixing,
    ) -> None:
        outcomes = observed if observed.shape == offered.shape else observed[..., None]
        self.batch, self.mixing = offered.shape[:-2], mixing
        check_covariance(values.corr)
        X, mu = np.where(offered[..., None], values.X, 0), np.where(offered, values.mu, 0)
        sd, k = np.where(values.sd >= 0, values.sd, np.nan), X.shape[-1]
        own = mixing.standardised(values.mean, sd)
        self.shift, self.factor = (self._rows(x, (k,)) for x in (own.shift, own.factor))
        X, mu, mean, sd = mixing.for_kernel(X, mu, values.mean, sd)
        n_people = len(self.shift)
        self.arrays = (
            self._rows(outcomes, outcomes.shape[-2:]),
            self._rows(offered, offered.shape[-2:], bool).reshape(n_people, -1),
            self._rows(mu, offered.shape[-2:]).reshape(n_people, -1),
            self._rows(mean, (k,)),
            self._rows(sd[..., None] * np.linalg.cholesky(values.corr), (k, k)),
            self._rows(X, X.shape[-3:]).reshape(n_people, -1, k),
        )

    def _rows(self, x: np.ndarray, core: tuple[int, ...], dtype: type = float) -> np.ndarray:
        return np.array(np.broadcast_to(x, (*self.batch, *core)), dtype, order="C").reshape(
            -1, *core
        )

    def latents(self, simulator: Simulator) -> Latents:
        """Return the coefficients' moments given each person's data."""
        plan, batch = _plan(latent_simulator(simulator), self.mixing), self.batch
        logp, *_, effective, moments = interruptible(logit_kernel())(
            *self.arrays, *plan.arrays(), MOMENTS
        )
        found = self.shift + self.factor * moments[:, 0], self.factor**2 * moments[:, 1]
        mean, variance = ({"coefficient": x.reshape(*batch, -1)} for x in found)
        effective = np.minimum(effective, plan.count).reshape(batch)
        return Latents(mean, variance, logp.reshape(batch), effective, plan.count)

    def draws(self, people: np.ndarray, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Return some people's (people, draws, K) coefficients, and weights that sum to 1."""
        plan = _plan(LaplaceImportance(count, random_seed=seed), self.mixing)
        arrays = (x[people] for x in self.arrays)
        logp, *_, drawn = interruptible(logit_kernel())(*arrays, *plan.arrays(), WEIGHTED_DRAWS)
        weights = drawn[:, 0] * np.exp(np.minimum(drawn[:, 1] - logp[:, None], 700))
        coefficients = self.shift[people, None] + self.factor[people, None] * drawn[:, 2:].swapaxes(
            1, 2
        )
        return coefficients, weights / weights.sum(axis=1, keepdims=True)
