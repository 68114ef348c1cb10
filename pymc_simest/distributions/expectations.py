"""What a distribution predicts for a cell, without regard to its unit's other outcomes.

Each function is smooth in its parameters, so that it can be differenced.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.stats import qmc

from pymc_simest.kernels.choice_probability import choice_kernel
from pymc_simest.simulators.settings import GHK

_TINY = np.finfo(float).tiny
_LOGIT_DRAWS, _LOGIT_CELLS = 512, 2**20


@dataclass(frozen=True)
class Expected:
    """``mean`` is (cells, outcomes): probabilities, or in one column a count's expectation."""

    mean: np.ndarray
    slope: Callable[[Sequence[np.ndarray]], np.ndarray]
    """Its derivative, given a change in each of the distribution's parameters."""


def probit_choices(
    utilities: tuple[np.ndarray, np.ndarray],
    anchor: tuple[np.ndarray, np.ndarray],
    available: np.ndarray,
    seed: int,
) -> Expected:
    """Return choice probabilities for utilities with (cells, J) means and one (J, J) covariance.

    The order of integration is the best one at ``anchor``; near a singular matrix it matters much.
    """
    mu = utilities[0]
    size, offered = mu.shape[-1], np.array(np.broadcast_to(available != 0, mu.shape), order="C")
    simulator, given = GHK(2 * GHK().draws_for(size - 1), random_seed=seed), [offered]
    for mean, cov in (utilities, anchor):
        given += [np.where(offered, mean, 0.0), np.array(cov[None], float, order="C")]
    given += simulator.kernel_arguments(size - 1)
    logs, slopes = np.empty(mu.shape), np.empty((*mu.shape, size))
    for j in range(size):
        choice = np.where(offered[:, j], j, offered.argmax(axis=1)).astype(float)
        logs[:, j], slopes[:, j], _ = choice_kernel()(choice, *given, True)
    mean = special.softmax(np.where(offered, logs, -np.inf), axis=1)
    slopes = mean[..., None] * (slopes - mean[:, None] @ slopes)
    return Expected(
        np.maximum(mean, _TINY * offered),
        lambda change: (slopes @ change[0].reshape(mu.shape)[..., None])[..., 0],
    )


def logit_choices(
    X: np.ndarray, mu: np.ndarray, available: np.ndarray, draw: Callable[..., np.ndarray], seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return (cells, J) probabilities, and their (cells, J, J, 1 + K) slopes in mu and X.

    ``draw`` turns standard normals into coefficients.
    """
    n_cells, size, k = X.shape
    mean, slopes = np.empty((n_cells, size)), np.empty((n_cells, size, size, 1 + k))
    points = qmc.Sobol(k, seed=np.random.default_rng(seed)).random(_LOGIT_DRAWS)
    rng, step = np.random.default_rng([seed, 1]), max(_LOGIT_CELLS // (size**2 * _LOGIT_DRAWS), 1)
    for first in range(0, n_cells, step):
        part = slice(first, first + step)
        beta = draw(special.ndtri(((points + rng.random(k)) % 1).clip(1e-12, 1 - 1e-12)))
        utility = np.where(available[part, :, None], mu[part, :, None] + X[part] @ beta.T, -np.inf)
        shares = special.softmax(utility, axis=1)
        mean[part], factors = shares.mean(axis=-1), np.c_[np.ones(len(beta)), beta] / len(beta)
        slopes[part] = shares[:, :, None] * (np.eye(size)[..., None] - shares[:, None]) @ factors
    return np.maximum(mean, _TINY * available), slopes


def ordered_categories(mu: np.ndarray, sd: np.ndarray, cutpoints: np.ndarray) -> Expected:
    """Return a normal's probabilities between (cells, K - 1) cutpoints."""
    ends = np.full((len(mu), 1), np.inf)
    z = (np.hstack([-ends, cutpoints, ends]) - mu[:, None]) / sd[:, None]
    lower, upper = z[:, :-1], z[:, 1:]
    side = np.where(lower > 0, -1, 1)  # the upper tail keeps its precision by symmetry
    mean = side * (special.ndtr(side * upper) - special.ndtr(side * lower))
    slopes = -np.diff(np.exp(-z * z / 2), axis=1) / (np.sqrt(2 * np.pi) * sd[:, None])
    return Expected(np.maximum(mean, _TINY), lambda change: slopes * change[0].reshape(-1, 1))
