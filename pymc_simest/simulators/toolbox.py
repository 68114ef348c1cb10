"""Simulating E h(U), and drawing U, for SciPy's frozen distributions (Stern 1999, section 2)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from pymc_simest.annotations import Seed
from pymc_simest.errors import warn

_LEAST_ACCEPTANCE = 1e-5
_MOST_AT_ONCE = 2**20
_LEAST_EFFECTIVE = 30
_HEAVIEST_TAIL = 0.5  # a Pareto tail with a larger index has no variance

Frozen: TypeAlias = Any
"""A frozen SciPy distribution, or a list of them. SciPy exports no common class for those."""


@dataclass(frozen=True)
class Estimate:
    """A simulated expectation.

    Attributes
    ----------
    value, error : float or numpy.ndarray
        The estimate and its standard error, each shaped as one value of the function.
    draws : int
        The number of draws.
    effective_draws : float
        What they are worth, if they are weighted.

    References
    ----------
    In the manual: :doc:`/simulator`.

    Examples
    --------
    >>> mean = ps.expectation(np.exp, stats.uniform(), antithetic=True, random_seed=0)
    >>> print(abs(mean.value - (np.e - 1)) < 3 * mean.error)
    True
    """

    value: np.ndarray | float
    error: np.ndarray | float
    draws: int
    effective_draws: float
    """The squared sum of the importance weights over their sum of squares."""


def require_count(argument: str, value: object, least: int) -> None:
    """Refuse anything but a whole number of at least ``least``."""
    if not isinstance(value, Integral) or isinstance(value, bool) or value < least:
        raise ValueError(f"{argument} must be a whole number, {least} or more; got {value!r}.")


def _uniforms(size: int, width: int, antithetic: bool, random_seed: Seed) -> np.ndarray:
    """Return uniforms inside (0, 1); with ``antithetic``, the second half mirrors the first."""
    if antithetic and size % 2:
        raise ValueError(f"The number of draws must be even to form antithetic pairs; got {size}.")
    shape = (size // 2 if antithetic else size, width)
    u = (np.random.default_rng(random_seed).integers(2**52, size=shape) + 0.5) / 2**52
    return np.concatenate([u, 1 - u]) if antithetic else u


def _is_mvn(dist: Frozen) -> bool:
    return isinstance(dist, type(stats.multivariate_normal()))


def _margins(argument: str, dist: Frozen) -> list[Frozen]:
    margins = list(dist) if isinstance(dist, Sequence) else [dist]
    if not margins or not all(hasattr(x, "ppf") and np.ndim(x.ppf(0.5)) == 0 for x in margins):
        raise TypeError(
            f"{argument} must be a frozen scipy.stats distribution with scalar parameters, such "
            f"as stats.norm(0, 2), a list of independent ones, or a multivariate normal; "
            f"got {dist!r}."
        )
    if any(np.isnan(x.ppf(0.5)) for x in margins):
        raise ValueError(f"{argument} has a parameter that is NaN or out of range. Correct it.")
    return margins


def draw_from(
    argument: str, dist: Frozen, size: int, antithetic: bool, random_seed: Seed
) -> np.ndarray:
    """Return draws by inversion; with ``antithetic``, the second half mirrors the first."""
    if _is_mvn(dist):
        z = special.ndtri(_uniforms(size, dist.dim, antithetic, random_seed))
        try:
            return dist.mean + z @ np.linalg.cholesky(dist.cov).T
        except np.linalg.LinAlgError:
            raise ValueError(
                f"{argument} has a singular covariance. Drop the variables that the others "
                "determine, and compute them in h."
            ) from None
    margins = _margins(argument, dist)
    u = _uniforms(size, len(margins), antithetic, random_seed)
    x = np.column_stack([margin.ppf(column) for margin, column in zip(margins, u.T, strict=True)])
    return x if isinstance(dist, Sequence) else x[:, 0]


def _log_density(argument: str, dist: Frozen, x: np.ndarray) -> np.ndarray:
    margins = [] if _is_mvn(dist) else _margins(argument, dist)
    columns = x.reshape(len(x), -1)
    if columns.shape[1] != (len(margins) or dist.dim):
        raise ValueError("dist and proposal differ in their number of variables. Make them equal.")
    if not margins:
        return dist.logpdf(columns).reshape(len(x))
    densities = (x.logpdf if hasattr(x, "logpdf") else x.logpmf for x in margins)
    return np.sum([f(column) for f, column in zip(densities, columns.T, strict=True)], axis=0)


def _values(argument: str, function: Callable[..., ArrayLike], x: np.ndarray) -> np.ndarray:
    values = np.array(function(x.copy()), float)  # the function may work in place
    if values.shape[:1] != x.shape[:1]:
        raise ValueError(
            f"{argument} returned shape {values.shape} for draws of shape {x.shape}. "
            "It must take all draws at once, and return a row for each."
        )
    return values


def _weighted(
    argument: str, function: Callable[..., ArrayLike], x: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """Return weight times the function, which may be undefined where the weight is zero."""
    values = _values(argument, function, x)
    weight = weight.reshape(-1, *[1] * (values.ndim - 1))
    values = weight * np.where(weight > 0, values, 0.0)
    if (bad := ~np.isfinite(values)).any():
        at = x[np.argwhere(bad)[0, 0]]
        raise ValueError(f"{argument} is {values[bad][0]} at the draw {at}. It must be finite.")
    return values


def expectation(
    h: Callable[[np.ndarray], ArrayLike],
    dist: Frozen,
    draws: int = 10_000,
    *,
    proposal: Frozen | None = None,
    antithetic: bool = False,
    control: Callable[[np.ndarray], ArrayLike] | None = None,
    control_mean: ArrayLike | None = None,
    random_seed: Seed = None,
) -> Estimate:
    r"""Simulate E h(U) for U ~ ``dist``. The options for lowering the variance can be combined.

    .. math::

        E\, h(U) \approx \frac1R \sum_r h(u_r)

    Parameters
    ----------
    h : callable
        Takes all draws, shaped (draws,) or (draws, d), and returns a row for each.
    dist : frozen ``scipy.stats`` distribution
        A univariate one, a list of independent ones, or a multivariate normal.
    proposal : like ``dist``, optional
        Draw from this, and weigh by the ratio of densities (eq. 2.5). It must cover all points
        where h times the density is not zero.
    antithetic : bool
        Pair each uniform u with 1 - u (eq. 2.14).
    control, control_mean : callable and array_like, optional
        Functions of U with known means (eq. 2.16). Their coefficients are fitted by least
        squares, which adds a bias of order 1 / draws.
    draws : int
        Their number, R.
    random_seed : int or numpy.random.Generator, optional
        Fixes the draws.

    Returns
    -------
    Estimate
        The mean and its standard error.

    References
    ----------
    [Stern1999]_, sections 2.1 and 2.4. The numbers of equations are his. In the manual:
    :doc:`/simulator`.

    Examples
    --------
    >>> mean = ps.expectation(np.exp, stats.uniform(), antithetic=True, random_seed=0)
    >>> print(np.round(mean.value, 2))
    1.72
    """
    require_count("draws", draws, 4)
    if (control is None) != (control_mean is None):
        raise TypeError("Give control and control_mean together: a function, and its known mean.")
    if proposal is None:
        x, weight = draw_from("dist", dist, draws, antithetic, random_seed), np.ones(draws)
    else:
        x = draw_from("proposal", proposal, draws, antithetic, random_seed)
        weight = np.exp(_log_density("dist", dist, x) - _log_density("proposal", proposal, x))
    values = _weighted("h", h, x, weight)
    columns, n_outputs = values.reshape(draws, -1), values[0].size
    if control is not None:
        known = _weighted("control", control, x, weight).reshape(draws, -1)
        means = np.asarray(control_mean, float).ravel()
        if len(means) != known.shape[1]:
            raise ValueError(
                f"control_mean must hold {known.shape[1]} means; got {control_mean!r}."
            )
        columns = np.hstack([columns, known - means])
    if antithetic:  # a pair is one independent draw
        columns = (columns[: draws // 2] + columns[draws // 2 :]) / 2
    terms, controls, rank = columns[:, :n_outputs], columns[:, n_outputs:], 0
    if control is not None:
        centred = controls - controls.mean(axis=0)
        # Antithetic pairs can cancel a control, and leave only its rounding errors.
        used = np.abs(centred).max(axis=0) > 1e-12 * np.abs(known).max(axis=0)
        spread = np.abs(centred[:, used]).max(axis=0)
        slopes, _, rank, _ = np.linalg.lstsq(centred[:, used] / spread, terms)
        terms = terms - controls[:, used] / spread @ slopes
    largest = np.maximum(np.abs(terms).max(axis=0), 1e-300)  # the squares may underflow
    error = largest * (terms / largest).std(axis=0, ddof=1 + rank) / np.sqrt(len(terms))
    # Departures from the median count too: a near-certain event is a rare one, upside down.
    outputs = values.reshape(draws, -1)
    sizes = np.abs(np.hstack([outputs, outputs - np.median(outputs, axis=0)]))
    if (few := _effective(sizes).min()) < min(_LEAST_EFFECTIVE, draws / 10):
        warn(
            f"About {few:.0f} of the {draws} draws carry the estimate or its spread, so its "
            "standard error cannot be trusted. Use more draws, or a proposal that goes where h "
            "matters."
        )
    elif proposal is not None and (tail := _tail_index(sizes[:, :n_outputs])) > _HEAVIEST_TAIL:
        warn(
            f"The weighted values have so heavy a tail (Pareto index {tail:.2f}) that their "
            "variance is infinite, and the standard error cannot be trusted. Widen the proposal."
        )
    shape = values.shape[1:]
    value, error = (v.reshape(shape) if shape else float(v[0]) for v in (terms.mean(axis=0), error))
    return Estimate(value, error, draws, float(_effective(weight)))


def _effective(sizes: np.ndarray) -> np.ndarray:
    scaled = sizes / np.maximum(sizes.max(axis=0), 1e-300)
    return scaled.sum(axis=0) ** 2 / np.maximum((scaled**2).sum(axis=0), 1e-300)


def _tail_index(sizes: np.ndarray) -> float:
    """Return Hill's estimate of the heaviest Pareto index among the columns, less one error."""
    count = int(np.sqrt(len(sizes)))
    top = np.sort(sizes, axis=0)[-count - 1 :]
    top = top[:, top[0] > 0]
    return float(np.log(top[1:] / top[0]).mean(axis=0).max(initial=0) * (1 - count**-0.5))


def inverse_cdf_draws(
    dist: Frozen,
    size: int = 1,
    *,
    lower: float | None = None,
    upper: float | None = None,
    antithetic: bool = False,
    random_seed: Seed = None,
) -> np.ndarray:
    r"""Draw from a univariate distribution within limits, by inverting its CDF.

    .. math::

        X = F^{-1}\big(F(a) + U \, (F(b) - F(a))\big), \qquad U \sim \text{Uniform}(0, 1)

    With the seed fixed, the draws move smoothly with a continuous distribution's parameters.

    Parameters
    ----------
    dist : frozen ``scipy.stats`` distribution
        The distribution F before truncation.
    size : int
        The number of draws.
    random_seed : int or numpy.random.Generator, optional
        Fixes the draws.
    lower, upper : float, optional
        The limits a and b. A draw is above the first, and at most the second.
    antithetic : bool
        Whether the second half of the draws mirrors the first, with 1 - U for U.

    Returns
    -------
    numpy.ndarray, shape (size,)
        The draws.

    References
    ----------
    [Stern1999]_, eq. 2.2. In the manual: :doc:`/simulator`.

    Examples
    --------
    >>> draws = ps.inverse_cdf_draws(stats.norm(), 10_000, lower=0, random_seed=0)
    >>> print(draws.mean().round(1))
    0.8
    """
    require_count("size", size, 1)
    lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
    if np.ndim(lower) or np.ndim(upper):
        raise ValueError(f"lower and upper must be single numbers; got {lower} and {upper}.")
    [dist], u = _margins("dist", [dist]), _uniforms(size, 1, antithetic, random_seed)[:, 0]
    # The upper tail is inverted through the survival function, which keeps its precision.
    forward, inverse = (dist.sf, dist.isf) if dist.cdf(lower) > 0.5 else (dist.cdf, dist.ppf)
    start, end = forward(lower), forward(upper)
    if not (lower < upper and start != end):
        raise ValueError(
            f"dist has no probability between lower={lower} and upper={upper}, or too little for "
            "a float. For a normal's far tail, use truncated_mvn_draws."
        )
    wanted = start + u * (end - start)
    x = np.clip(inverse(wanted), lower, upper)
    # Many of SciPy's families invert their upper tail through 1 - q, and so lose it.
    gap = np.where(np.isfinite(x), 4 * np.spacing(np.abs(x)), 0)
    ends = forward(np.array([x - (1 if hasattr(dist, "pmf") else gap), x + gap]))
    slack = 1e-6 * abs(end - start)
    inside = (ends.min(axis=0) - slack <= wanted) & (wanted <= ends.max(axis=0) + slack)
    if not (inside & np.isfinite(x)).all():
        raise ValueError(
            f"SciPy cannot invert this distribution accurately between lower={lower} and "
            f"upper={upper}, where the probability is {abs(end - start):.1e}. "
            "Use accept_reject_draws."
        )
    return x


def accept_until(
    propose: Callable[[int, np.random.Generator], tuple[np.ndarray, np.ndarray]],
    size: int,
    rng: np.random.Generator,
    most_at_once: int = _MOST_AT_ONCE,
) -> np.ndarray:
    """Keep proposals, each with the log-probability that comes with it, until there are enough."""
    kept, n_kept, n_tried = [], 0, 0
    while n_kept < size:
        n = int(min(1.2 * (size - n_kept) * (n_tried + 1) / (n_kept + 1) + 16, most_at_once))
        x, log_accept = propose(n, rng)
        if (bad := ~(log_accept <= 1e-6)).any():
            raise ValueError(
                f"At the draw {x[bad][0]} the density is {np.exp(log_accept[bad][0]):.6g} times "
                "its bound, so draws would be wrong. Raise the bound, or widen the proposal."
            )
        kept.append(x[rng.random(n) < np.exp(log_accept)])
        n_kept, n_tried = n_kept + len(kept[-1]), n_tried + n
        if n_kept < size and (n_kept + 10) / n_tried < _LEAST_ACCEPTANCE:
            raise ValueError(
                f"Only {n_kept} of {n_tried} proposals were accepted. The proposal is too far "
                "from the target, or the bound too high."
            )
    return np.concatenate(kept)[:size]


def accept_reject_draws(
    density: Callable[[np.ndarray], ArrayLike],
    proposal: Frozen,
    bound: float,
    size: int = 1,
    *,
    random_seed: Seed = None,
) -> np.ndarray:
    """Draw exactly from a density, by accepting or rejecting draws from another.

    A proposed x is accepted with the probability ``density(x) / (bound * proposal.pdf(x))``.

    Parameters
    ----------
    density : callable
        It takes all draws at once, and need not integrate to 1.
    proposal : frozen ``scipy.stats`` distribution
        As for :func:`expectation`.
    bound : float
        The most that ``density`` is, in multiples of the proposal's density. A draw that breaks
        this bound is an error.
    size : int
        The number of draws.
    random_seed : int or numpy.random.Generator, optional
        Fixes the draws.

    Returns
    -------
    numpy.ndarray
        The draws, along the first axis.

    References
    ----------
    In the manual: :doc:`/simulator`.

    Examples
    --------
    >>> draws = ps.accept_reject_draws(lambda x: x**3, stats.uniform(), 1, 10_000, random_seed=0)
    >>> print(draws.mean().round(1))
    0.8
    """
    require_count("size", size, 1)
    if not 0 < bound < np.inf:
        raise ValueError(f"bound must be a positive number; got {bound!r}.")

    def propose(n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        x = draw_from("proposal", proposal, n, False, rng)
        height = _values("density", density, x).reshape(n)
        if (bad := ~(height >= 0)).any():
            raise ValueError(f"density is {height[bad][0]} at {x[bad][0]}. Give it, not its log.")
        with np.errstate(divide="ignore"):
            return x, np.log(height / bound) - _log_density("proposal", proposal, x)

    return accept_until(propose, size, np.random.default_rng(random_seed))
