"""Poisson counts with an unobserved effect and AR(1) errors."""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement
from typing import ClassVar

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete
from pytensor.graph.basic import Constant, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from scipy import special

from pymc_simest._compat import draw
from pymc_simest.distributions import checks
from pymc_simest.distributions.constructor import Outcome
from pymc_simest.distributions.covariance.singularity import Covariance
from pymc_simest.distributions.descriptions import (
    CountMoments,
    Expected,
    Finding,
    Integration,
    LogRates,
    Names,
)
from pymc_simest.distributions.parameters import Parameter, Parameters
from pymc_simest.distributions.protocol import Array, Drawn, Given, ValueOf
from pymc_simest.distributions.weighted import Latents, WeightedRV
from pymc_simest.graph.batch import Batch
from pymc_simest.graph.draws import DrawPlan
from pymc_simest.graph.kernel_op import DRAWS, LogProbOp
from pymc_simest.graph.values import current_shape, is_data, with_stand_ins
from pymc_simest.interrupts import interruptible
from pymc_simest.kernels.poisson.count_panel import count_kernel
from pymc_simest.kernels.weights import GRADIENT, MOMENTS, VALUE
from pymc_simest.simulators.settings import LaplaceImportance, Simulator, latent_simulator

_EFFECTS = ("normal", "gamma")
_SCALES = ("sigma_u", "rho", "sigma_e", "sigma_first")
_USUAL_PERIODS = 63  # sets the points where the length of a symbolic panel is unknown
_BY_UNIT = "Give a scalar, or one value for each unit; it cannot change over time."
_CELLS = "Give it a row for each unit and a column for each period; x[:, None] repeats x in time."
_require_drawable = CheckAndRaise(
    ValueError,
    "HeterogeneousPoisson cannot draw: it needs |rho| < 1, standard deviations of 0 or more, "
    "and a finite mu in every present cell.",
)


class CountLogProb(LogProbOp):
    """Wraps :func:`~pymc_simest.kernels.poisson.count_panel.count_kernel`."""

    arguments: ClassVar = {
        "count": "float64",
        "present": "bool",
        "mu": "float64",
        "scales": "float64",
        **DRAWS,
    }
    differentiable = ("mu", "scales")
    kernel = staticmethod(count_kernel)
    preferred = LaplaceImportance

    @property
    def flag(self) -> int:
        return GRADIENT if self.gradient else VALUE


class HeterogeneousPoissonRV(WeightedRV):
    """One unit's counts over time. Absent cells hold 0."""

    name = "heterogeneous_poisson"
    outcome_axes = ("period",)
    parameters: ClassVar = {
        "mu": Parameter("period?", by_cell=True, hint=_CELLS),
        "sigma_u": Parameter("", 0, hint=_BY_UNIT),
        "rho": Parameter("", 0, hint=_BY_UNIT),
        "sigma_e": Parameter("", 0, hint=_BY_UNIT),
        "sigma_first": Parameter("", None, hint=_BY_UNIT),
        "present": Parameter("period?", role="mask", hint=_CELLS),
    }
    options: ClassVar = {"effect": "normal"}

    @classmethod
    def fill_in(cls, arguments: Mapping[str, object]) -> Mapping[str, object]:
        """Start the errors from their stationary distribution, by default."""
        if arguments["sigma_first"] is not None:
            return arguments
        rho, first = (checks.as_tensor(x, arguments[x], _BY_UNIT) for x in ("rho", "sigma_e"))
        if not _is_zero(first):
            # The kernel gives -inf for |rho| >= 1; here the gradient must only stay finite.
            room = 1 - rho**2
            first = first / pt.sqrt(pt.switch(room > 0, room, 1))
        return {**arguments, "sigma_first": first}

    @classmethod
    def prepare(cls, given: Given) -> Given:
        for name, x in zip(_SCALES, _scales(given), strict=True):
            if x.ndim >= max(given.mu.ndim, given.present.ndim) > 1:
                raise ValueError(
                    f"{name} has shape {current_shape(x)} but mu has shape "
                    f"{current_shape(given.mu)}. {_BY_UNIT}"
                )
        return given

    @classmethod
    def configure(cls, given: Given, options: Mapping[str, object]) -> dict[str, object]:
        """Add ``has_errors``, which is false if e was fixed at zero."""
        if options["effect"] not in _EFFECTS:
            raise ValueError(f"effect must be one of {list(_EFFECTS)}; got {options['effect']!r}.")
        return {
            **options,
            "has_errors": not (_is_zero(given.sigma_e) and _is_zero(given.sigma_first)),
        }

    @classmethod
    def check_layout(cls, name: str, shape: tuple[int, ...], given: Given) -> None:
        if len(shape) == 1 and not _is_zero(given.sigma_u):
            raise ValueError(
                f"observed for {name!r} has shape {shape}, which leaves open what a unit is. "
                f"{checks.PANEL} Use y[:, None] for units seen once, and y[None, :] for one long "
                "series."
            )
        super().check_layout(name, shape, given)

    @classmethod
    def check_outcomes(
        cls, name: str, outcomes: np.ndarray, present: np.ndarray, given: Given
    ) -> None:
        checks.check_counts(name, outcomes, present)

    @staticmethod
    def simulate(
        rng: Variable,
        batch: Sequence[TensorVariable],
        mu: TensorVariable,
        sigma_u: TensorVariable,
        rho: TensorVariable,
        sigma_e: TensorVariable,
        sigma_first: TensorVariable,
        present: TensorVariable,
        effect: str,
        has_errors: bool,
    ) -> Drawn:
        seen = pt.neq(present, 0)
        usable = pt.all(pt.abs(rho) < 1) & pt.all((pt.abs(mu) < np.inf) | ~seen)
        usable &= pt.all(sigma_u >= 0) & pt.all(sigma_e >= 0) & pt.all(sigma_first >= 0)
        sigma_u = _require_drawable(sigma_u, usable)
        if effect == "gamma":
            variance = pt.maximum(sigma_u.astype("float64") ** 2, 1e-200)
            rng, level = draw(pt.random.gamma, 1 / variance, scale=variance, size=batch, rng=rng)
        else:
            rng, u = draw(pt.random.normal, 0.0, sigma_u, size=batch, rng=rng)
            level = pt.exp(u)
        if has_errors:
            rng, noise = draw(pt.random.normal, size=(mu.shape[-1], *batch), rng=rng)
            mu = mu + _autoregression(noise, rho, sigma_e, sigma_first)
        rate = pt.switch(seen, level[..., None] * pt.exp(mu), 0.0)
        return draw(pt.random.poisson, rate, size=(*batch, mu.shape[-1]), rng=rng)

    def support(self, given: Given) -> TensorVariable:
        return pt.switch(given.present, pt.floor(pt.exp(pt.minimum(given.mu, 30))), 0)

    def _plan(self, simulator: Simulator, n_periods: int) -> DrawPlan:
        dimension = 1 + n_periods if self.settings["has_errors"] else 1
        return DrawPlan(simulator, dimension, (self.settings["effect"] == "gamma",))

    def log_probability(self, value: TensorVariable, given: Given) -> TensorVariable:
        table = _table(_scales(given))
        units = Batch((value, 1), (given.mu, 1), (table, 1), (given.present, 1))
        n_periods = current_shape(given.mu)[-1] or current_shape(value)[-1] or _USUAL_PERIODS
        present = units.rows(given.present, 1, share=True)
        if given.present.type.broadcastable[-1]:
            present = pt.broadcast_to(present, (present.shape[0], value.shape[-1]))
        logp = CountLogProb(self._plan(self.simulator, n_periods)).apply(
            count=units.rows(value, 1),
            present=present,
            mu=units.rows(given.mu, 1),
            scales=units.rows(table, 1, share=True),
        )[0]
        return units.restore(logp)

    def residuals(self, given: Given) -> CountMoments:
        return CountMoments(self.count_moments)

    def expected(self, values: Parameters[np.ndarray], integration: Integration) -> Expected:
        shape = np.broadcast_shapes(values.mu.shape, values.present.shape)
        mean = self.count_moments(shape, values)[0].reshape(*shape, 1)
        return Expected(mean, {"mu": lambda change: mean * change[..., None]})

    def count_moments(
        self, shape: tuple[int, ...], values: Parameters[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and the excess covariances, as :class:`CountMoments` describes."""
        mu, scales, present = values.mu, _scales(values), values.present
        *batch, n_periods = shape
        shared = not any(x.ndim for x in scales)
        sd_u, rho, sd_e, sd_first = (
            np.broadcast_to(x, () if shared else batch).reshape(-1, 1) for x in scales
        )
        time = np.arange(n_periods)
        decay = rho ** (2 * time)
        variance = decay * sd_first**2 + sd_e**2 * (np.cumsum(decay, axis=1) - decay)
        cov = variance[:, np.minimum.outer(time, time)] * rho[..., None] ** np.abs(
            time[:, None] - time
        )
        gamma = self.settings["effect"] == "gamma"
        effect = np.log1p(sd_u**2) if gamma else sd_u**2
        valid = (np.abs(rho) < 1) & (sd_u >= 0) & (sd_e >= 0) & (sd_first >= 0)
        log_mean = np.broadcast_to(np.where(present, mu, np.nan), shape).reshape(-1, n_periods)
        mean = np.exp(log_mean + (variance + (0 if gamma else effect)) / 2)
        return mean, np.where(valid[..., None], np.expm1(cov + effect[..., None]), np.nan)

    def latent_data(self, observed: TensorVariable, given: Given) -> LogRates | str:
        mu, scales, present = given.mu, _scales(given), given.present
        if not is_data(present):
            return "its present depends on parameters"
        count = pt.switch(present, observed, -1)
        mean = pt.switch(count >= 0, with_stand_ins(mu, present)[0], 0)
        units = Batch((count, 1))
        return LogRates(
            units.rows(mean, 1),
            units.rows(_table(scales), 1, share=True).T,
            units.rows(count, 1),
            self.settings["effect"] == "gamma",
            tuple(k for k, x in enumerate(scales) if not is_data(x)),
        )

    def covariance(self, given: Given) -> Covariance | None:
        rho = given.rho
        if rho.ndim or not self.settings["has_errors"]:
            return None
        # The kernel stays exact near a unit root, and large counts can pin rho down there.
        pair = np.eye(2) + rho * (1 - np.eye(2))
        return Covariance(pair, "AR(1) errors", "correlations", threshold=5e-5, hidden=True)

    def diagnose(
        self,
        names: Names,
        observed: np.ndarray,
        given: Given,
        value_of: ValueOf,
    ) -> list[Finding]:
        findings = super().diagnose(names, observed, given, value_of)
        scales, present = _scales(given), given.present
        if self.settings["effect"] == "gamma" or any(x.ndim for x in scales):
            return findings
        # Normal errors show only through their covariances, and stationary ones only by lag.
        _, rho, sigma_e, sigma_first = (float(value_of(x)) for x in scales)
        stationary = np.isclose(sigma_first**2 * (1 - rho**2), sigma_e**2, rtol=1e-9, atol=0)
        seen = np.broadcast_to(value_of(present) != 0, observed.shape)
        pairs = _pairs_seen(seen.reshape(-1, seen.shape[-1]))
        most = len({s - t for t, s in pairs} if stationary else pairs)
        if most < len(_SCALES):
            message = (
                f"Not identified: the units of {names.variable!r} reveal only {most} distinct "
                "variances and covariances over time, fewer than the errors' parameters. Drop the "
                "effect or the autoregression, or add periods."
            )
            findings.append(Finding("not identified", message, pt.stack(scales), most))
        return findings

    def labelled_like(self, name: str, given: Given) -> str:
        return "observed"

    def moment_simulator(self) -> LaplaceImportance:
        return LaplaceImportance(1024, random_seed=self.simulator.random_seed)

    def latents(
        self, observed: np.ndarray, values: Parameters[np.ndarray], simulator: Simulator
    ) -> Latents:
        simulator = latent_simulator(simulator)
        mu, scales, present = values.mu, _scales(values), values.present
        *batch, n_periods = observed.shape
        count, seen, mu = (
            np.array(np.broadcast_to(x, observed.shape), dtype, order="C").reshape(-1, n_periods)
            for x, dtype in ((observed, float), (present, bool), (mu, float))
        )
        table = np.column_stack([np.broadcast_to(x, batch).ravel() for x in scales]).astype(float)
        plan = self._plan(simulator, n_periods)
        logp, _, _, effective, moments = interruptible(count_kernel())(
            count, seen, mu, table, *plan.arrays(), MOMENTS
        )
        if self.settings["effect"] == "gamma":  # given e, exp(u) is gamma with this shape
            with np.errstate(divide="ignore"):
                shape = np.minimum(table[:, 0] ** -2, 1e300) + np.where(seen, count, 0).sum(axis=1)
            moments[:, 0, -2] += special.digamma(shape) - np.log(shape)
            moments[:, 1, -2] += special.polygamma(1, shape)
            moments[:, 1, -1] += (moments[:, 1, -1] + moments[:, 0, -1] ** 2) / shape
        mean, variance = (
            {"u": x[..., -2], "exp_u": x[..., -1], "e": x[..., :-2]}
            for x in np.moveaxis(moments.reshape(*batch, 2, -1), -2, 0)
        )
        draws = plan.count
        return Latents(mean, variance, logp.reshape(batch), effective.reshape(batch), draws)


def _scales(given: Parameters[Array]) -> list[Array]:
    """List the errors' parameters in the kernel's order."""
    return [given.as_dict()[name] for name in _SCALES]


def _is_zero(variable: TensorVariable) -> bool:
    return isinstance(variable, Constant) and not np.any(variable.data)


def _table(scales: Sequence[TensorVariable]) -> TensorVariable:
    return pt.stack(pt.broadcast_arrays(*(x.astype("float64") for x in scales)), axis=-1)


def _pairs_seen(seen: np.ndarray) -> set[tuple[int, int]]:
    """Return pairs of periods in which some unit is present; four periods a unit are enough."""
    periods = (np.flatnonzero(row)[:4].tolist() for row in np.unique(seen, axis=0))
    return {pair for row in periods for pair in combinations_with_replacement(row, 2)}


def _autoregression(
    noise: TensorVariable, rho: TensorVariable, sigma_e: TensorVariable, sigma_first: TensorVariable
) -> TensorVariable:
    """Turn standard normals with time on the first axis into errors with time on the last."""
    shocks = pt.set_subtensor((sigma_e * noise)[0], sigma_first * noise[0])
    errors = pytensor.scan(
        lambda shock, before, rho: (rho * before + shock).astype(shock.dtype),
        sequences=[shocks],
        outputs_info=[pt.zeros_like(shocks[0])],
        non_sequences=[rho],
        return_updates=False,
    )
    return pt.moveaxis(errors, 0, -1)


class HeterogeneousPoisson(Outcome, Discrete):
    r"""Poisson counts for units over time, with unobserved heterogeneity integrated out.

    .. math::

        y_{it} \sim \mathrm{Poisson}(\exp(\mu_{it} + u_i + e_{it})), \qquad
        e_{it} = \rho e_{i,t-1} + \varepsilon_{it}, \quad \varepsilon_{it} \sim N(0, \sigma_e^2)

    A unit's probability is an integral in T + 1 dimensions, simulated on fixed draws. The
    log-probability has one value for each unit, and is -inf if ``|rho| >= 1`` or a standard
    deviation is negative.

    Parameters
    ----------
    mu : tensor_like, shape (N, T)
        Log rates before the errors. Add the logarithm of any exposure.
    sigma_u : tensor_like, scalar or shape (N,)
        The effect's standard deviation: of u if it is normal, of exp(u) if it is gamma.
    rho, sigma_e : tensor_like, scalar or shape (N,)
        The errors' autoregression, and the standard deviation of their innovations.
    sigma_first : tensor_like, scalar or shape (N,), optional
        The standard deviation of e in the first column. The default is the stationary one.
    effect : {"normal", "gamma"}
        Normal u with mean 0, or gamma exp(u) with mean 1. A gamma effect is integrated exactly.
    present : tensor_like of bool, shape (N, T), optional
        The cells that were observed. The errors run on through the others, where ``observed``,
        ``mu`` and the data behind it may be NaN. Drawn counts are 0 there.
    simulator : LaplaceImportance or Plain, optional
        The default is ``LaplaceImportance()``.
    observed : array_like, shape (N, T)
        The counts.

    References
    ----------
    [Stern1999]_, section 1.2. In the manual: :doc:`/mixed-models`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(200, 4))  # units, periods
    >>> index = 0.5 * x + rng.normal(0, 0.7, (200, 1))
    >>> y = rng.poisson(np.exp(index))
    >>> with pm.Model():
    ...     slope, sigma_u = pm.Normal("slope", 0, 5), pm.HalfNormal("sigma_u")
    ...     count = ps.HeterogeneousPoisson("count", slope * x, sigma_u=sigma_u, observed=y)
    ...     fit = ps.fit_msl()
    >>> print(fit.params["sigma_u"].values.round(1))
    0.5
    """

    rv_type = HeterogeneousPoissonRV
