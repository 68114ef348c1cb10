"""A multivariate normal inside a rectangle: its probability, and exact draws from it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from pymc_simest.annotations import Seed
from pymc_simest.errors import warn
from pymc_simest.interrupts import interruptible
from pymc_simest.kernels.choice_probability import SYMMETRY_TOLERANCE
from pymc_simest.kernels.mvn import rectangle_kernel, saddle_kernel
from pymc_simest.kernels.uniforms import SEED
from pymc_simest.simulators.settings import GHK, Simulator
from pymc_simest.simulators.textbook import Frequency, correlation_eigenvalues, normal_simulator
from pymc_simest.simulators.toolbox import accept_until, require_count

# Each of the kernel's CDFs is this accurate, and so no product of them is more so.
_ROUNDING = 2e-14
_CELLS_AT_ONCE = 2**22
_FEWEST_MISSES = 200  # draws expected outside the rectangle, for their spread to be an error
_NO_BOUND = (
    "No tight bound on the weights was found, so no exact draw can be made. cov may be nearly "
    "singular, or the rectangle very thin or hundreds of standard deviations out."
)


@dataclass(frozen=True)
class Probability:
    """A simulated probability. Each field is a float, or an array over a batch.

    Attributes
    ----------
    value, log_value : float or numpy.ndarray
        The probability and its logarithm. The latter stays accurate where the former underflows.
    error, relative_error : float or numpy.ndarray
        The standard error of ``value``, and that error as a share of it.

    References
    ----------
    In the manual: :doc:`/simulator`.

    Examples
    --------
    >>> tail = ps.mvn_probability(40, None, 0, np.eye(2))
    >>> print(tail.value, np.round(tail.log_value, 1))
    0.0 -1609.2
    """

    value: np.ndarray | float
    log_value: np.ndarray | float
    """Accurate also where ``value`` underflows."""
    error: np.ndarray | float
    """The standard error of ``value``."""
    relative_error: np.ndarray | float
    """The error over the value: to first order, the standard error of ``log_value``."""


def _where(bad: np.ndarray) -> list[int]:
    return np.argwhere(bad)[0].tolist()


def check_symmetric(cov: np.ndarray) -> None:
    """Require finite and symmetric matrices."""
    if cov.ndim < 2 or cov.shape[-1] != cov.shape[-2] or not cov.size:
        raise ValueError(f"cov has shape {cov.shape}, but must be a square matrix, or a stack.")
    if (bad := ~np.isfinite(cov)).any():
        raise ValueError(f"cov is {cov[bad][0]} at {_where(bad)}. Every entry must be finite.")
    variance = np.diagonal(cov, axis1=-2, axis2=-1)
    size = np.abs(variance[..., None] + variance[..., None, :])
    if (bad := np.abs(cov - cov.swapaxes(-1, -2)) > SYMMETRY_TOLERANCE * size).any():
        raise ValueError(
            f"cov is not symmetric at {_where(bad)}. "
            "Pass the covariance matrix itself, not its Cholesky factor."
        )


def check_covariance(cov: np.ndarray) -> None:
    """Require finite, symmetric and positive definite matrices."""
    check_symmetric(cov)
    least = correlation_eigenvalues(cov)[..., 0]
    if (bad := least <= 1e-14).any():
        raise ValueError(
            f"cov{f' at {_where(bad)}' if bad.ndim else ''} is not positive definite: the least "
            f"eigenvalue of its correlations is {least[bad][0]:.3g}. Correct it, or drop a "
            "variable that the others determine."
        )


def _centred(
    lower: ArrayLike | None, upper: ArrayLike | None, mu: ArrayLike, cov: ArrayLike
) -> tuple[np.ndarray, ...]:
    """Check a batch of rectangles; return their limits less the mean, and the covariance."""
    cov = np.asarray(cov, float)
    check_covariance(cov)
    lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
    arrays = {k: np.asarray(x, float) for k, x in (("lower", lower), ("upper", upper), ("mu", mu))}
    shape = cov.shape[:-1]
    for argument, x in arrays.items():
        try:
            shape = np.broadcast_shapes(shape, x.shape)
        except ValueError:
            shape = (0,)
        if shape[-1] != cov.shape[-1]:
            raise ValueError(
                f"{argument} has shape {x.shape}, which does not match cov's {cov.shape} or the "
                "other arguments. The last axis is the variable."
            )
        if (bad := ~np.isfinite(x) if argument == "mu" else np.isnan(x)).any():
            raise ValueError(
                f"{argument} is {x[bad][0]} at {_where(bad)}. Give numbers, with -np.inf or "
                "np.inf for no limit."
            )
    lower, upper, mu = (np.broadcast_to(x, shape) for x in arrays.values())
    if (bad := lower > upper).any():
        raise ValueError(
            f"lower is {lower[bad][0]} and upper {upper[bad][0]} at {_where(bad)}. "
            "The order is lower, upper, mu, cov."
        )
    return lower - mu, upper - mu, cov


def _replicated(
    lower: np.ndarray, upper: np.ndarray, covs: np.ndarray, simulator: Simulator, replicates: int
) -> np.ndarray:
    """Return (rectangles, replicates) independent log-probabilities; one ``cov`` may serve all."""
    (n, d), kernel = lower.shape, interruptible(rectangle_kernel(isinstance(simulator, GHK)))
    logs, (points, rule) = np.empty((n, replicates)), simulator.kernel_arguments(d)
    step = 1 + _CELLS_AT_ONCE // (replicates * d * d)
    for chunk, first in enumerate(range(0, n, step)):
        rows = slice(first, first + step)
        cov = np.array(covs, order="C") if len(covs) == 1 else covs[rows].repeat(replicates, 0)
        event = (lower[rows].repeat(replicates, 0), upper[rows].repeat(replicates, 0), cov)
        rule[SEED] = simulator.reseeded(chunk).random_seed
        logs[rows] = kernel(*event, *event, points, rule, False)[0].reshape(-1, replicates)
    return logs


def _by_complement(
    lower: np.ndarray, upper: np.ndarray, cov: np.ndarray, simulator: Simulator, replicates: int
) -> np.ndarray:
    """Simulate a near-certain event from the ways to miss it, which direct draws seldom meet.

    They are disjoint: variable k is the first to leave its limits, below or above.
    """
    d = len(lower)
    earlier, own = np.tile(np.tri(d, k=-1, dtype=bool), (2, 1)), np.eye(d, dtype=bool)
    low, high = np.where(earlier, lower, -np.inf), np.where(earlier, upper, np.inf)
    high[:d][own], low[d:][own] = lower, upper
    possible = np.isfinite(np.concatenate([lower, upper]))
    misses = _replicated(low[possible], high[possible], cov[None], simulator, replicates)
    return np.log1p(-np.exp(misses).sum(axis=0))


def mvn_probability(
    lower: ArrayLike | None,
    upper: ArrayLike | None,
    mu: ArrayLike,
    cov: ArrayLike,
    *,
    simulator: Simulator | None = None,
    replicates: int = 64,
) -> Probability:
    """Return P(lower < X < upper) for X ~ N(mu, cov), with its standard error.

    Parameters
    ----------
    lower, upper : array_like, shape (..., d), or None
        The limits, which may be infinite. None is no limit.
    mu : array_like, shape (..., d)
        The mean.
    cov : array_like, shape (..., d, d)
        The covariance. The leading axes of all four arguments broadcast, and give a batch of
        results.
    simulator : GHK, Stern, TruncatedImportance or Frequency, optional
        The default is ``GHK(1024)``, which tilts rare events.
    replicates : int
        Independent sets of the simulator's draws. Their spread gives the standard error.

    Returns
    -------
    Probability
        The value and its logarithm, with their errors.

    References
    ----------
    [Stern1999]_, section 2.2. [Botev2017]_. In the manual: :doc:`/simulator`.

    Examples
    --------
    Under correlations of 1/2, an orthant in d dimensions has the probability 1 / (d + 1):

    >>> orthant = ps.mvn_probability(0, None, 0, (np.eye(4) + 1) / 2)
    >>> print(np.round(orthant.value, 4))
    0.2
    """
    simulator = normal_simulator(simulator)
    require_count("replicates", replicates, 2)
    lower, upper, cov = _centred(lower, upper, mu, cov)
    *batch, d = lower.shape
    if message := simulator.complaint([cov]):
        warn(message)
    with np.errstate(all="ignore"):  # a thin interval is the difference of two close CDFs
        sd = np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))
        cancelled = np.nansum(np.where(upper > lower, sd / (upper - lower), 0), axis=-1).ravel()
    simulator = replace(simulator, draws=simulator.draws or 1024)
    lower, upper = lower.reshape(-1, d), upper.reshape(-1, d)
    covs = cov[None] if cov.ndim == 2 else np.broadcast_to(cov, (*batch, d, d)).reshape(-1, d, d)
    logs = _replicated(lower, upper, covs, simulator, replicates)
    if isinstance(simulator, GHK) and d > 1:
        sd = np.broadcast_to(sd, (*batch, d)).reshape(-1, d)
        outside = (special.ndtr(lower / sd) + special.ndtr(-upper / sd)).sum(axis=1)
        rare = min(_FEWEST_MISSES / (replicates * simulator.draws_for(d)), 0.01)
        for row in np.flatnonzero((outside < rare) & (outside > 0)):
            event = lower[row], upper[row], covs[row % len(covs)]
            logs[row] = _by_complement(*event, simulator, replicates)

    with np.errstate(all="ignore"):
        log_value = special.logsumexp(logs, axis=1) - np.log(replicates)
        near_one = np.minimum(np.log1p(np.expm1(logs).mean(axis=1)), 0.0)
        log_value = np.where(log_value > -0.1, near_one, log_value)
        spread = np.exp(logs - log_value[:, None]).std(axis=1, ddof=1) / np.sqrt(replicates)
        relative = np.hypot(spread, _ROUNDING * (d - log_value + cancelled / 8))
        error = np.where(log_value > -np.inf, relative * np.exp(log_value), 0.0)
        if isinstance(simulator, Frequency):  # no hit, or no miss, does not mean no error
            error = np.maximum(error, 1 / (replicates * simulator.draws_for(d)))
        relative = np.where(
            log_value > -np.inf, np.fmax(relative, error / np.exp(log_value)), np.nan
        )
    fields = (np.exp(log_value), log_value, error, relative)
    return Probability(*(x.reshape(batch) if batch else float(x[0]) for x in fields))


def truncated_mvn_draws(
    lower: ArrayLike | None,
    upper: ArrayLike | None,
    mu: ArrayLike,
    cov: ArrayLike,
    size: int = 1,
    *,
    random_seed: Seed = None,
) -> np.ndarray:
    """Draw exactly and independently from a multivariate normal inside one rectangle.

    GHK's own draws are weighted. Here they are tilted by Botev's minimax method, which bounds the
    weights, and then accepted or rejected. That works however rare the event.

    Parameters
    ----------
    lower, upper : array_like, shape (d,), or None
        The limits, which may be infinite. None is no limit.
    mu : array_like, shape (d,)
        The mean before truncation.
    cov : array_like, shape (d, d)
        The covariance before truncation.
    size : int
        The number of draws.
    random_seed : int or numpy.random.Generator, optional
        Fixes the draws.

    Returns
    -------
    numpy.ndarray, shape (size, d)
        The draws.

    References
    ----------
    [Botev2017]_. In the manual: :doc:`/simulator`.

    Examples
    --------
    >>> draws = ps.truncated_mvn_draws(10, None, 0, np.eye(2), size=1000, random_seed=0)
    >>> print(draws.mean(axis=0).round(1))
    [10.1 10.1]
    """
    require_count("size", size, 1)
    low, high, cov = _centred(lower, upper, mu, cov)
    if low.ndim > 1:
        raise ValueError(f"The arguments describe {low.shape[:-1]} rectangles. Give one at a time.")
    if (bad := low == high).any():
        raise ValueError(f"lower equals upper at {_where(bad)}. Condition on that variable first.")
    found, order, scale, factor, tilt, mean = interruptible(saddle_kernel())(
        low, high, (cov + cov.T) / 2
    )
    if not found:
        raise ValueError(_NO_BOUND)
    low, high, strict = low[order] / scale, high[order] / scale, np.tril(factor, -1)

    def log_weight(z: np.ndarray) -> np.ndarray:
        shift = z @ strict.T + tilt
        proposal = stats.truncnorm.logpdf(z - tilt, low - shift, high - shift)
        return (stats.norm.logpdf(z) - proposal).sum(axis=-1)

    bound = log_weight(tilt + mean)

    def propose(n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        z = np.zeros((n, len(low)))
        for k in range(len(low)):
            shift = z @ strict[k] + tilt[k]
            z[:, k] = tilt[k] + stats.truncnorm.ppf(rng.random(n), low[k] - shift, high[k] - shift)
        return z, log_weight(z) - bound

    rng = np.random.default_rng(random_seed)
    try:
        z = accept_until(propose, size, rng, _CELLS_AT_ONCE // len(low))
    except ValueError as error:  # its advice is for those who chose the proposal
        raise ValueError(_NO_BOUND) from error
    return np.asarray(mu, float) + ((z + z @ strict.T) * scale)[:, np.argsort(order)]
