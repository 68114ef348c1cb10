"""The logit with random coefficients that stay with a person over their choices."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete
from pytensor.graph.basic import Constant, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_simest._compat import draw
from pymc_simest.distributions import checks, choices
from pymc_simest.distributions.choices import ChoiceRV
from pymc_simest.distributions.constructor import Outcome
from pymc_simest.distributions.covariance.singularity import Covariance
from pymc_simest.distributions.descriptions import (
    Expected,
    Integration,
)
from pymc_simest.distributions.logit.mixed_shares import mixed_logit_choices
from pymc_simest.distributions.parameters import Parameter, Parameters
from pymc_simest.distributions.protocol import Drawn, Given
from pymc_simest.distributions.weighted import Latents, WeightedRV
from pymc_simest.graph.batch import Batch
from pymc_simest.graph.draws import DrawPlan
from pymc_simest.graph.kernel_op import DRAWS, LogProbOp
from pymc_simest.graph.values import current_shape, held, is_data, typical_value
from pymc_simest.interrupts import interruptible
from pymc_simest.kernels.logit.choice_panel import GRADIENT_IN_X, logit_kernel
from pymc_simest.kernels.weights import GRADIENT, MOMENTS, VALUE
from pymc_simest.simulators.normal import check_covariance
from pymc_simest.simulators.settings import LaplaceImportance, Simulator, latent_simulator

_COVARIATES = "Give it the shape (N, T, J, K): people, tasks, alternatives and coefficients."
_EACH = "Give one value for each coefficient, shared or in a row for each person."
_require_drawable = CheckAndRaise(
    ValueError,
    "MixedLogit cannot draw: sd must not be negative, corr must be positive definite, every "
    "present task needs an available alternative, and X and mu must be finite there.",
)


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


class LogitLogProbInX(LogitLogProb):
    """The same, where X depends on parameters."""

    differentiable = ("mu", "mean", "loading", "X")

    @property
    def flag(self) -> int:
        return GRADIENT_IN_X if self.gradient else VALUE


def _loading(sd: TensorVariable, corr: TensorVariable) -> TensorVariable:
    """Return L with L L' the covariance; NaN if there is none."""
    return pt.switch(held(sd) >= 0, sd, np.nan)[..., None] * pt.linalg.cholesky(corr)


@dataclass(frozen=True)
class _LogitDraws(DrawPlan):
    """The flags mark log-normal coefficients. Laplace's points each serve two proposals."""

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        simulator = self.simulator
        if not isinstance(simulator, LaplaceImportance):
            return super().arrays()
        # Log-normal coefficients curve the target, and need more.
        curved = any(self.flags) and self.dimension > 1
        draws = simulator.draws or simulator.draws_for(self.dimension) * (8 if curved else 2)
        step = 1 + simulator.antithetic
        return DrawPlan.arrays(self.with_count(step * math.ceil(draws / (2 * step))))

    @property
    def count(self) -> int:
        return super().count * (2 if isinstance(self.simulator, LaplaceImportance) else 1)


def _plan(simulator: Simulator, lognormal: np.ndarray) -> DrawPlan:
    return _LogitDraws(simulator, len(lognormal), tuple(lognormal.astype(int).tolist()))


class MixedLogitRV(ChoiceRV, WeightedRV):
    """One person's choices. Absent tasks hold 0."""

    name = "mixed_logit"
    outcome_axes = ("period",)
    parameters: ClassVar = {
        "X": Parameter("period alternative coefficient", by_cell=True, hint=_COVARIATES),
        "mean": Parameter("coefficient", hint=_EACH),
        "sd": Parameter("coefficient?", hint=_EACH),
        "corr": Parameter(
            "coefficient coefficient", None, symmetric=True, hint="Give a (K, K) matrix."
        ),
        "lognormal": Parameter(
            "coefficient?",
            False,
            role="data",
            hint="Give True or False, or one for each coefficient.",
        ),
        "mu": Parameter("period? alternative?", 0, by_cell=True, hint=choices.CELLS),
        "available": choices.AVAILABLE_BY_PERIOD,
        "present": choices.PRESENT,
    }

    @classmethod
    def fill_in(cls, arguments: Mapping[str, object]) -> Mapping[str, object]:
        X = checks.as_tensor("X", arguments["X"], _COVARIATES)
        shape, lognormal = current_shape(X), arguments["lognormal"]
        if X.ndim < 3 or shape[-1] is None or 0 in shape:
            raise ValueError(
                f"X has shape {shape}, but needs a known number of coefficients. {_COVARIATES}"
            )
        flags = np.asarray(lognormal.data if isinstance(lognormal, Constant) else lognormal)
        if flags.dtype != bool or flags.shape not in ((), shape[-1:]):
            raise ValueError(
                f"lognormal must be True or False, or a list of {shape[-1]} of them; "
                f"got {lognormal!r}."
            )
        corr = np.eye(shape[-1]) if arguments["corr"] is None else arguments["corr"]
        return {**arguments, "X": X, "corr": corr, "lognormal": np.broadcast_to(flags, shape[-1])}

    @classmethod
    def prepare(cls, given: Given) -> Given:
        if (matrix := typical_value(given.corr, off_centre=True)) is not None:
            diagonal = np.diagonal(matrix, axis1=-2, axis2=-1)
            if not np.allclose(diagonal, 1) or not np.allclose(matrix, matrix.swapaxes(-1, -2)):
                raise ValueError(
                    f"corr must be symmetric with a diagonal of 1; its diagonal is {diagonal}. "
                    "Give the correlations, as ProbitCorrelation does, and put the scales in sd. "
                    "For a Cholesky factor L, give L @ L.T."
                )
            if is_data(given.corr):
                check_covariance(matrix)
        return given.replace(sd=given.sd.astype("float64"))

    @classmethod
    def check_layout(cls, name: str, shape: tuple[int, ...], given: Given) -> None:
        if len(shape) > 1 and given.X.ndim != len(shape) + 2:
            raise ValueError(
                f"X has shape {current_shape(given.X)} but observed for {name!r} has shape "
                f"{shape}. {_COVARIATES}"
            )
        super().check_layout(name, shape, given)

    @staticmethod
    def simulate(
        rng: Variable,
        batch: Sequence[TensorVariable],
        X: TensorVariable,
        mean: TensorVariable,
        sd: TensorVariable,
        corr: TensorVariable,
        lognormal: TensorVariable,
        mu: TensorVariable,
        available: TensorVariable,
        present: TensorVariable,
    ) -> Drawn:
        rng, z = draw(pt.random.normal, size=(*batch, X.shape[-1]), rng=rng)
        normal = mean + (_loading(sd, corr) * z[..., None, :]).sum(axis=-1)
        beta = pt.switch(lognormal, pt.exp(normal * lognormal), normal)
        rng, errors = draw(
            pt.random.gumbel, 0.0, 1.0, size=(*batch, X.shape[-3], X.shape[-2]), rng=rng
        )
        utility = mu + (X * beta[..., None, None, :]).sum(axis=-1) + errors
        choice, usable = choices.best(utility, available, present)
        return rng, _require_drawable(choice, usable)

    def log_probability(self, value: TensorVariable, given: Given) -> TensorVariable:
        choice, offered = self.with_empty_sets(value, given)
        loading = _loading(given.sd, given.corr)
        units = Batch(
            (choice, 1), (given.X, 3), (given.mu, 2), (offered, 2), (given.mean, 1), (loading, 2)
        )
        X = units.rows(given.X, 3)
        cells, flat = (X.shape[0], X.shape[1], X.shape[2]), (X.shape[0], X.shape[1] * X.shape[2])
        offered, mu = (
            pt.broadcast_to(units.rows(x, 2, share=True), cells).reshape(flat)
            for x in (offered, given.mu)
        )
        kernel = LogitLogProb if is_data(given.X) else LogitLogProbInX
        logp = kernel(_plan(self.simulator, np.asarray(typical_value(given.lognormal)))).apply(
            choice=units.rows(choice, 1),
            offered=offered,
            mu=mu,
            mean=units.rows(given.mean, 1, share=True),
            loading=units.rows(loading, 2, share=True),
            X=X.reshape((*flat, X.shape[3])),
        )[0]
        return units.restore(logp)

    def expected(self, values: Parameters[np.ndarray], integration: Integration) -> Expected:
        return mixed_logit_choices(values, self.offered(values, values.X.shape[:-1]), integration)

    def covariance(self, given: Given) -> Covariance:
        return Covariance(given.corr, "coefficients", "correlations")

    def moment_simulator(self) -> LaplaceImportance:
        return LaplaceImportance(1024, random_seed=self.simulator.random_seed)

    def latents(
        self, observed: np.ndarray, values: Parameters[np.ndarray], simulator: Simulator
    ) -> Latents:
        X, sd, corr = values.X, values.sd, values.corr
        *batch, n_tasks = observed.shape
        cells, k = (n_tasks, *X.shape[-2:-1]), X.shape[-1]

        def rows(
            x: np.ndarray, core: tuple[int, ...], flat: list[int], dtype: type = float
        ) -> np.ndarray:
            return np.array(np.broadcast_to(x, (*batch, *core)), dtype, order="C").reshape(
                -1, *flat
            )

        check_covariance(corr)
        loading = np.where(sd >= 0, sd, np.nan)[..., None] * np.linalg.cholesky(corr)
        n_cells = cells[0] * cells[1]
        plan = _plan(latent_simulator(simulator), values.lognormal)
        logp, *_, effective, moments = interruptible(logit_kernel())(
            rows(observed, (n_tasks,), [n_tasks]),
            rows(self.offered(values, (*batch, *cells)), cells, [n_cells], bool),
            rows(values.mu, cells, [n_cells]),
            rows(values.mean, (k,), [k]),
            rows(loading, (k, k), [k, k]),
            rows(X, (*cells, k), [n_cells, k]),
            *plan.arrays(),
            MOMENTS,
        )
        first, second = ({"coefficient": moments[:, m].reshape(*batch, k)} for m in (0, 1))
        draws = plan.count
        effective = np.minimum(effective, draws)
        return Latents(first, second, logp.reshape(batch), effective.reshape(batch), draws)

    def labelled_like(self, name: str, given: Given) -> TensorVariable:
        return given.mean


class MixedLogit(Outcome, Discrete):
    r"""Logit choices under random coefficients, which a person keeps over their T tasks.

    .. math::

        y_{it} = \arg\max_j (\mu_{itj} + X_{itj} \beta_i + \text{Gumbel}), \qquad
        \beta_i \sim N(\text{mean}, \text{sd} \cdot \text{corr} \cdot \text{sd})

    This is Stern's (1999) eq. 2.11 as the true model. The coefficients are integrated out on
    fixed draws; the log-probability has one value for each person.

    Parameters
    ----------
    X : tensor_like, shape (N, T, J, K)
        The covariates whose coefficients are random. Use ``X[:, None]`` for one task each.
    mean, sd : tensor_like, shape (K,) or (N, K)
        The coefficients' means and standard deviations; for a log-normal one, those of its
        logarithm. An sd of 0 gives a fixed coefficient, and a negative one gives -inf.
    corr : tensor_like, shape (K, K), optional
        Their correlations, such as :func:`ProbitCorrelation` gives. The default is none.
    lognormal : bool or list of K bools
        The coefficients that are log-normal, and so positive. Negate a cost's covariate.
    mu : tensor_like, shape (N, T, J)
        The rest of the utility: constants, and terms with fixed coefficients.
    available : tensor_like of bool, shape (N, T, J), optional
        The choice sets. ``X`` and ``mu`` may be NaN outside them.
    present : tensor_like of bool, shape (N, T), optional
        The tasks that each person did. In the others ``observed`` may be NaN, and draws are 0.
    simulator : LaplaceImportance or Plain, optional
        The default is ``LaplaceImportance()``.
    observed : array_like, shape (N, T)
        The choices, coded 0 to J - 1.
    """

    rv_type = MixedLogitRV
