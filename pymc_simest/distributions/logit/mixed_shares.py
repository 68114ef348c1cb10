"""The mixed logit's choice probabilities, as means over draws of the coefficients."""

import math

import numpy as np
from scipy import special
from scipy.stats import qmc

from pymc_simest.distributions.choices import ChoiceSets
from pymc_simest.distributions.descriptions import Expected, Integration
from pymc_simest.distributions.parameters import Parameters

# A small scenario cannot average its errors over cells, and can afford many more draws.
_FEWEST_DRAWS, _MOST_DRAWS, _USUAL_WORK = 2**8, 2**14, 2**19
# A tile of so many draws, and of so many utilities in all, stays in the processor's cache.
_TILE_DRAWS, _TILE = 256, 2**16
_BITS = 30


def _by_cell(values: np.ndarray, core: int, sets: ChoiceSets) -> np.ndarray:
    """Give a person's parameter a first axis over the cells, of length 1 if all share it."""
    inner = values.shape[values.ndim - core :]
    if values.size == math.prod(inner):
        return values.reshape(1, *inner)
    return np.broadcast_to(values, (*sets.shape[:-2], *inner))[sets.cells[:-1]]


def mixed_logit_choices(
    values: Parameters[np.ndarray], offered: np.ndarray, integration: Integration
) -> Expected:
    """Return the probabilities, and their derivatives in ``mu`` and ``X``.

    Each block of cells has its own digital shift of Sobol points, so that errors average out.
    """
    sets, n_terms = ChoiceSets(offered), values.X.shape[-1]
    X, mu = sets.pack(values.X, (n_terms,)), np.where(sets.filled, sets.pack(values.mu), -np.inf)
    centre = _by_cell(values.mean, 1, sets)
    cholesky = _by_cell(values.sd[..., None] * np.linalg.cholesky(values.corr), 2, sets)
    lognormal = np.broadcast_to(values.lognormal != 0, n_terms)
    usual = np.clip(_USUAL_WORK // mu.size, _FEWEST_DRAWS, _MOST_DRAWS)
    power = math.ceil(math.log2(integration.draws or usual))
    rng = np.random.default_rng(integration.seed)
    points = (qmc.Sobol(n_terms, bits=_BITS, seed=rng).random_base2(power).T * 2**_BITS).astype(int)

    (n_cells, size), n_draws = mu.shape, 2**power
    mean = np.zeros((n_cells, size))
    jacobian = np.zeros((n_cells * integration.derivatives, size, size, 1 + n_terms))
    block = max(_TILE // (size * _TILE_DRAWS), 1)
    for first in range(0, n_cells, block):
        part, shift = slice(first, first + block), rng.integers(2**_BITS, size=(n_terms, 1))
        own_centre, own_cholesky = (x if len(x) == 1 else x[part] for x in (centre, cholesky))
        width = max(_TILE // mu[part].size, _TILE_DRAWS)
        for start in range(0, n_draws, width):
            normals = special.ndtri(((points[:, start : start + width] ^ shift) + 0.5) / 2**_BITS)
            beta = own_centre[..., None] + own_cholesky @ normals
            beta[:, lognormal] = np.exp(beta[:, lognormal])
            shares = _logit_shares(X[part], mu[part], beta)
            mean[part] += shares.sum(axis=-1)
            if integration.derivatives:
                factors = np.concatenate([np.ones_like(beta[:, :1]), beta], axis=1).swapaxes(1, 2)
                for j in range(size):  # d p_j / d u_k = p_j (1[j = k] - p_k)
                    jacobian[part, j] -= _product(shares[:, j, None] * shares, factors)
                jacobian[part, range(size), range(size)] += _product(shares, factors)
    derivatives = {}
    if integration.derivatives:
        jacobian /= n_draws
        derivatives = {
            "mu": sets.derivative(jacobian[..., 0]),
            "X": sets.derivative(jacobian[..., 1:]),
        }
    return Expected(sets.probabilities(mean / n_draws), derivatives, n_draws)


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Multiply stacks of matrices; by one call of BLAS, if all cells share the second."""
    if len(right) > 1:
        return left @ right
    return (left.reshape(-1, left.shape[-1]) @ right[0]).reshape(*left.shape[:-1], -1)


def _logit_shares(X: np.ndarray, mu: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """Return (cells, alternatives, draws) probabilities given the coefficients."""
    shares = _product(X, beta)
    shares += mu[..., None]
    shares -= shares.max(axis=1, keepdims=True)
    np.exp(shares, out=shares)
    shares *= 1 / shares.sum(axis=1, keepdims=True)
    return shares
