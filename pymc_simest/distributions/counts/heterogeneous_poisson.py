"""Poisson counts with an unobserved effect and AR(1) errors."""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from typing import Any, Literal

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_shape
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from scipy import special

from pymc_simest._compat import draw
from pymc_simest.distributions import base, checks
from pymc_simest.distributions.covariance.singularity import Covariance
from pymc_simest.distributions.expectations import Expected
from pymc_simest.distributions.protocol import Finding, Latents, LogRates, Names, WeightedRV
from pymc_simest.graph.batch import Batch, stretchable
from pymc_simest.graph.kernel_op import LogProbOp
from pymc_simest.graph.values import (
    before_cast,
    current_shape,
    is_data,
    typical_value,
    with_stand_ins,
)
from pymc_simest.kernels.poisson.count_panel import count_kernel
from pymc_simest.kernels.weights import GRADIENT, MOMENTS, VALUE
from pymc_simest.simulators.settings import LaplaceImportance, Plain, latent_simulator

_EFFECTS = ("normal", "gamma")
_SCALES = ("sigma_u", "rho", "sigma_e", "sigma_first")
_USUAL_PERIODS = 63  # sets the points where the length of a symbolic panel is unknown
_COUNTS = "Give counts, with a row for each unit and a column for each period."
_require_drawable = CheckAndRaise(
    ValueError,
    "HeterogeneousPoisson cannot draw: it needs |rho| < 1, standard deviations of 0 or more, "
    "and a finite mu in every present cell.",
)


class CountLogProb(LogProbOp):
    """Wraps :func:`~pymc_simest.kernels.poisson.count_panel.count_kernel`."""

    dtypes = ("float64", "bool", "float64", "float64", "int64", "int64")
    differentiable = (2, 3)
    kernel = staticmethod(count_kernel)

    @property
    def flag(self) -> int:
        return GRADIENT if self.gradient else VALUE


class HeterogeneousPoissonRV(WeightedRV):
    """One unit's counts over time. Absent cells hold 0."""

    name = "heterogeneous_poisson"
    extended_signature = "[rng],[size],(t),(),(),(),(),(s)->[rng],(t)"
    has_count_moments = True
    _print_name = ("HeterogeneousPoisson", "\\operatorname{HeterogeneousPoisson}")

    @staticmethod
    def simulate(rng: Any, batch: Sequence[Any], *parameters: Any, **settings: Any) -> Any:
        """The settings are ``effect``, and ``has_errors``: false if e was fixed at zero."""
        mu, sigma_u, rho, sigma_e, sigma_first, present = parameters
        seen = pt.neq(present, 0)
        usable = pt.all(pt.abs(rho) < 1) & pt.all((pt.abs(mu) < np.inf) | ~seen)
        usable &= pt.all(sigma_u >= 0) & pt.all(sigma_e >= 0) & pt.all(sigma_first >= 0)
        sigma_u = _require_drawable(sigma_u, usable)
        if settings["effect"] == "gamma":
            variance = pt.maximum(sigma_u.astype("float64") ** 2, 1e-200)
            rng, level = draw(pt.random.gamma, 1 / variance, scale=variance, size=batch, rng=rng)
        else:
            rng, u = draw(pt.random.normal, 0.0, sigma_u, size=batch, rng=rng)
            level = pt.exp(u)
        if settings["has_errors"]:
            rng, noise = draw(pt.random.normal, size=(mu.shape[-1], *batch), rng=rng)
            mu = mu + _autoregression(noise, rho, sigma_e, sigma_first)
        rate = pt.switch(seen, level[..., None] * pt.exp(mu), 0.0)
        return draw(pt.random.poisson, rate, size=(*batch, mu.shape[-1]), rng=rng)

    def kernel_arguments(self, simulator: Any, n_periods: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the kernel's ``points`` and ``rule``."""
        points, rule = simulator.kernel_arguments(1 + n_periods * self.settings["has_errors"])
        return points, np.append(rule, self.settings["effect"] == "gamma")

    def check_data(self, name: str, observed: Any, parameters: Sequence[TensorVariable]) -> None:
        _check_observed(name, observed, parameters)

    def count_moments(
        self, shape: tuple[int, ...], values: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        (mu, *scales, present), (*batch, n_periods) = values, shape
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

    def expected(self, values: Sequence[np.ndarray], anchors: Sequence[np.ndarray]) -> Expected:
        mean = self.count_moments(values[0].shape, values)[0].reshape(-1, 1)
        return Expected(mean, lambda change: mean * change[0].reshape(-1, 1))

    def latent_data(
        self, observed: TensorVariable, parameters: Sequence[TensorVariable]
    ) -> LogRates | str:
        mu, *scales, present = parameters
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

    def observations(
        self, observed: np.ndarray, parameters: Sequence[TensorVariable]
    ) -> np.ndarray:
        return base.present_cells(parameters[-1], observed.shape)

    def covariance(self, parameters: Sequence[TensorVariable]) -> Covariance | None:
        rho = parameters[2]
        if rho.ndim or not self.settings["has_errors"]:
            return None
        # The kernel stays exact near a unit root, and large counts can pin rho down there.
        pair = np.eye(2) + rho * (1 - np.eye(2))
        return Covariance(pair, "AR(1) errors", "correlations", threshold=5e-5, hidden=True)

    def diagnose(
        self,
        names: Names,
        observed: np.ndarray,
        parameters: Sequence[TensorVariable],
        value_of: Callable[[TensorVariable], np.ndarray],
    ) -> list[Finding]:
        findings = super().diagnose(names, observed, parameters, value_of)
        _, *scales, present = parameters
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

    def labelled_like(self, name: str, parameters: Sequence[TensorVariable]) -> Any:
        return "observed"

    def moment_simulator(self) -> LaplaceImportance:
        return LaplaceImportance(1024, random_seed=self.simulator.random_seed)

    def latents(
        self, observed: np.ndarray, values: Sequence[np.ndarray], simulator: Any
    ) -> Latents:
        simulator = latent_simulator(simulator)
        (mu, *scales, present), (*batch, n_periods) = values, observed.shape
        count, seen, mu = (
            np.array(np.broadcast_to(x, observed.shape), dtype, order="C").reshape(-1, n_periods)
            for x, dtype in ((observed, float), (present, bool), (mu, float))
        )
        table = np.column_stack([np.broadcast_to(x, batch).ravel() for x in scales]).astype(float)
        points, rule = self.kernel_arguments(simulator, n_periods)
        logp, _, _, effective, moments = count_kernel()(
            count, seen, mu, table, points, rule, MOMENTS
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
        draws = self.draws_in(points, rule)
        return Latents(mean, variance, logp.reshape(batch), effective.reshape(batch), draws)


def _is_zero(variable: TensorVariable) -> bool:
    return isinstance(variable, Constant) and not np.any(variable.data)


def _table(scales: Sequence[TensorVariable]) -> TensorVariable:
    return pt.stack(pt.broadcast_arrays(*(x.astype("float64") for x in scales)), axis=-1)


def _pairs_seen(seen: np.ndarray) -> set[tuple[int, int]]:
    """Return pairs of periods in which some unit is present; four periods a unit are enough."""
    periods = (np.flatnonzero(row)[:4].tolist() for row in np.unique(seen, axis=0))
    return {pair for row in periods for pair in combinations_with_replacement(row, 2)}


def _autoregression(noise: Any, rho: Any, sigma_e: Any, sigma_first: Any) -> TensorVariable:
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


def _parameters(
    mu: Any, sigma_u: Any, rho: Any, sigma_e: Any, sigma_first: Any, present: Any
) -> list[TensorVariable]:
    """Convert the arguments, and fill in the stationary start."""
    mu = pt.atleast_1d(checks.as_tensor("mu", mu, "Give the log rates, shaped (N, T)."))
    given = (sigma_u, rho, sigma_e, 0.0 if sigma_first is None else sigma_first)
    scales = [
        checks.as_tensor(argument, value, "Give a scalar, or one value for each unit.")
        for argument, value in zip(_SCALES, given, strict=True)
    ]
    if sigma_first is None and not _is_zero(scales[2]):
        # The kernel gives -inf for |rho| >= 1; here the gradient must only stay finite.
        room = 1 - scales[1] ** 2
        scales[3] = scales[2] / pt.sqrt(pt.switch(room > 0, room, 1))
    return [mu, *scales, base.as_present(present)]


def _check_shapes(what: str, shape: tuple[Any, ...], parameters: Sequence[TensorVariable]) -> None:
    """Require every parameter to broadcast to the panel that ``what`` has."""
    cells = (
        "Give it a row for each unit and a column for each period; x[:, None] repeats x in time."
    )
    units = "Give a scalar, or one value for each unit; it cannot change over time."
    for argument, x in zip(("mu", *_SCALES, "present"), parameters, strict=True):
        target, remedy = (shape[:-1], units) if argument in _SCALES else (shape, cells)
        base.check_shape(argument, x, target, f"{what} has shape {shape}", remedy)


def _check_observed(name: str, observed: Any, parameters: Sequence[TensorVariable]) -> None:
    count = checks.observed_numbers(name, observed, _COUNTS)
    if count is None:
        return
    mu, sigma_u, *_, present = parameters
    if count.ndim == 0 or (count.ndim == 1 and not _is_zero(sigma_u)):
        raise ValueError(
            f"observed for {name!r} has shape {count.shape}, which leaves open what a unit is. "
            f"{_COUNTS} Use y[:, None] for units seen once, and y[None, :] for one long series."
        )
    _check_shapes(f"observed for {name!r}", count.shape, parameters)
    seen, mean = base.present_now(name, present, count.shape), typical_value(mu)
    if seen is None:
        return
    checks.check_counts(name, count, seen)
    if mean is not None:
        remedy = "Fill in the value, or mark the cell absent with present=, as for zero exposure."
        checks.check_finite(name, mu, ~np.isfinite(mean) & seen, checks.panel_cell, remedy)


class HeterogeneousPoisson(base.SimulatedDiscrete):
    r"""Poisson counts for units over time, with unobserved heterogeneity integrated out.

    .. math::

        y_{it} \sim \mathrm{Poisson}(\exp(\mu_{it} + u_i + e_{it})), \qquad
        e_{it} = \rho e_{i,t-1} + \varepsilon_{it}, \quad \varepsilon_{it} \sim N(0, \sigma_e^2)

    A unit's probability is an integral in T + 1 dimensions (Stern 1999, section 1.2), simulated
    on fixed draws. The log-probability has one value for each unit, and is -inf if
    ``|rho| >= 1`` or a standard deviation is negative.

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
    """

    rv_type = HeterogeneousPoissonRV
    rv_op = HeterogeneousPoissonRV.rv_op

    def __new__(
        cls,
        name: str,
        mu: Any,
        *,
        sigma_u: Any = 0,
        rho: Any = 0,
        sigma_e: Any = 0,
        sigma_first: Any = None,
        effect: Literal["normal", "gamma"] = "normal",
        present: Any = None,
        simulator: LaplaceImportance | Plain | None = None,
        observed: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        mu, *scales, present = parameters = _parameters(
            mu, sigma_u, rho, sigma_e, sigma_first, present
        )
        if observed is not None:
            _check_observed(name, observed, parameters)
            mu, present = (stretchable(x, base.observed_shape(observed)) for x in (mu, present))
        arguments = {"mu": mu, "effect": effect, "present": present, "simulator": simulator}
        arguments |= dict(zip(_SCALES, scales, strict=True))
        return cls._add(name, arguments, observed, (mu, 0), present, kwargs)

    @classmethod
    def dist(
        cls,
        mu: Any,
        *,
        sigma_u: Any = 0,
        rho: Any = 0,
        sigma_e: Any = 0,
        sigma_first: Any = None,
        effect: Literal["normal", "gamma"] = "normal",
        present: Any = None,
        simulator: LaplaceImportance | Plain | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """Create the distribution outside a model."""
        if effect not in _EFFECTS:
            raise ValueError(f"effect must be one of {list(_EFFECTS)}; got {effect!r}.")
        simulator = latent_simulator(simulator)
        mu, *scales, present = _parameters(mu, sigma_u, rho, sigma_e, sigma_first, present)
        if mu.type.broadcastable[-1]:
            shape = convert_shape(kwargs.get("shape"))
            n_periods = present.shape[-1] if shape is None else shape[-1]
            mu = pt.broadcast_to(mu, (*(mu.shape[k] for k in range(mu.ndim - 1)), n_periods))
        parameters = [mu, *scales, present]
        ndim = max(mu.ndim, present.ndim, *(x.ndim + 1 for x in scales if mu.ndim == 1))
        known = [None if n == 1 else n for n in current_shape(mu)]
        _check_shapes("mu", (*[None] * (ndim - mu.ndim), *known), parameters)
        has_errors = not (_is_zero(scales[2]) and _is_zero(scales[3]))
        return super().dist(
            parameters, effect=effect, has_errors=has_errors, simulator=simulator, **kwargs
        )

    def support_point(rv: Any, size: Any, mu: Any, *others: Any) -> TensorVariable:
        count = pt.switch(others[-1], pt.floor(pt.exp(pt.minimum(mu, 30))), 0).astype("int64")
        return pt.full((*(size[k] for k in range(rv.ndim - 1)), mu.shape[-1]), count)


@_logprob.register(HeterogeneousPoissonRV)
def _count_logp(
    op: Any, values: Any, rng: Any, size: Any, mu: Any, *others: Any, **kwargs: Any
) -> TensorVariable:
    count, (*scales, present) = before_cast(values[0]), others
    if count.ndim == 0:
        raise ValueError(f"The value is a scalar. {_COUNTS}")
    base.recheck(op, checks.check_counts, count, present)

    table = _table(scales)
    units = Batch((count, 1), (mu, 1), (table, 1), (present, 1))
    n_periods = current_shape(mu)[-1] or current_shape(count)[-1] or _USUAL_PERIODS
    mu, intact = with_stand_ins(mu, present)
    if intact is not None:
        count = pt.switch(intact, count, -1)
    seen = units.rows(present, 1, share=True)
    if present.type.broadcastable[-1]:
        seen = pt.broadcast_to(seen, (seen.shape[0], count.shape[-1]))
    logp = CountLogProb()(
        units.rows(count, 1),
        seen,
        units.rows(mu, 1),
        units.rows(table, 1, share=True),
        *op.kernel_arguments(op.simulator, n_periods),
    )[0]
    return units.restore(logp)
