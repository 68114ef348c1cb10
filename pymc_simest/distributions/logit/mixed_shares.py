"""The mixed logit's predictions, as means over draws of the coefficients."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from pymc_simest.distributions.choices import ChoiceSets, in_money
from pymc_simest.distributions.descriptions import Expected, Integration
from pymc_simest.distributions.logit.mixing import Mixing
from pymc_simest.distributions.parameters import Parameters
from pymc_simest.distributions.protocol import ByCost

# A small scenario cannot average its errors over cells, and can afford many more draws.
_FEWEST_DRAWS, _MOST_DRAWS, _USUAL_WORK = 2**8, 2**14, 2**19
# A tile of so many draws, and of so many utilities in all, stays in the processor's cache.
_TILE_DRAWS, _TILE = 256, 2**16
_HELD_AT_ONCE = 2**21  # numbers in the draws of people whose past is known
_BITS = 30

GivenPast = Callable[[np.ndarray, int, int], tuple[np.ndarray, np.ndarray]]
"""Takes some people's positions, a number of draws and a seed.

It returns (people, draws, K) coefficients given those people's past, and weights that sum to 1.
"""


class _Tile(NamedTuple):
    """Some cells, (1 or cells, 1 + K, draws) factors on mu and X, and the draws' weights."""

    cells: slice
    factors: np.ndarray
    weights: np.ndarray


class MixedShares:
    """Each block of cells has its own digital shift of Sobol points, so that errors average out.

    With ``any_offers`` the draws are the same whichever alternatives the cells offer.
    """

    def __init__(
        self,
        values: Parameters[np.ndarray],
        offered: np.ndarray,
        mixing: Mixing,
        integration: Integration,
        given_past: GivenPast | None = None,
        any_offers: bool = False,
    ) -> None:
        self.values, self.mixing, self.integration = values, mixing, integration
        self.sets, self.given_past = ChoiceSets(offered), given_past
        self.terms = self._terms(values.mu, values.X)
        size = offered.shape[-1] if any_offers else self.terms.shape[1]
        usual = np.clip(_USUAL_WORK // (len(self.terms) * size), _FEWEST_DRAWS, _MOST_DRAWS)
        self.n_draws = 2 ** math.ceil(math.log2(max(integration.count(int(usual)), 2)))
        self.block = max(_TILE // (size * _TILE_DRAWS), 1)

    def _terms(self, mu: np.ndarray | float, X: np.ndarray | float) -> np.ndarray:
        """Return (cells, slots, 1 + K), with mu before X."""
        inner = (len(self.mixing.codes),)
        packed = self.sets.pack(np.asarray(mu))[..., None], self.sets.pack(np.asarray(X), inner)
        return np.concatenate(packed, axis=-1)

    def _by_cell(self, values: np.ndarray, core: int) -> np.ndarray:
        """Give a person's parameter a first axis over the cells, of length 1 if all share it."""
        inner = values.shape[values.ndim - core :]
        if values.size == math.prod(inner):
            return values.reshape(1, *inner)
        return np.broadcast_to(values, (*self.sets.shape[:-2], *inner))[self.sets.cells[:-1]]

    def _factors(self, coefficients: np.ndarray) -> np.ndarray:
        factors = np.empty((len(coefficients), 1 + coefficients.shape[2], coefficients.shape[1]))
        view = factors.swapaxes(1, 2)
        view[..., :1], view[..., 1:] = self.mixing.on_utility(coefficients)
        return factors

    def _population_tiles(self, rng: np.random.Generator) -> Iterator[_Tile]:
        n_terms, values = len(self.mixing.codes), self.values
        sobol = qmc.Sobol(n_terms, bits=_BITS, seed=rng).random_base2(int(math.log2(self.n_draws)))
        points = (sobol * 2**_BITS).astype(int)
        root = self._by_cell(np.linalg.cholesky(values.corr), 2).swapaxes(1, 2)
        given = self._by_cell(values.mean, 1)[:, None], self._by_cell(values.sd, 1)[:, None], root
        for first in range(0, len(self.terms), self.block):
            part, shift = slice(first, first + self.block), rng.integers(2**_BITS, size=n_terms)
            mean, sd, root = (x if len(x) == 1 else x[part] for x in given)
            width = max(_TILE // self.sets.filled[part].size, _TILE_DRAWS)
            for start in range(0, self.n_draws, width):
                normals = special.ndtri(((points[start : start + width] ^ shift) + 0.5) / 2**_BITS)
                factors = self._factors(self.mixing.coefficients(mean, sd, normals @ root))
                yield _Tile(part, factors, np.full((1, 1, len(normals)), 1 / self.n_draws))

    def _own_tiles(self, given_past: GivenPast, rng: np.random.Generator) -> Iterator[_Tile]:
        people, owner = np.unique(self.sets.cells[0], return_inverse=True)
        count = max(_HELD_AT_ONCE // (self.n_draws * self.terms.shape[-1]), 1)
        step = max(self.block * _TILE_DRAWS // self.n_draws, 1)
        for first in range(0, len(people), count):
            seed = int(rng.integers(2**62))
            coefficients, weights = given_past(people[first : first + count], self.n_draws, seed)
            factors, (low, high) = (
                self._factors(coefficients),
                np.searchsorted(owner, [first, first + count]),
            )
            for start in range(low, high, step):
                own = owner[part := slice(start, min(start + step, high))] - first
                yield _Tile(part, factors[own], weights[own, None])

    def _utilities(self) -> Iterator[tuple[_Tile, np.ndarray]]:
        """Yield each tile with its (cells, slots, draws) utilities."""
        rng, void = (
            np.random.default_rng(self.integration.seed),
            np.where(self.sets.filled, 0, -np.inf),
        )
        tiles = (
            self._own_tiles(self.given_past, rng)
            if self.given_past
            else self._population_tiles(rng)
        )
        for tile in tiles:
            utility = _product(self.terms[tile.cells], tile.factors)
            utility += void[tile.cells, :, None]
            yield tile, utility

    def probabilities(self) -> Expected:
        """Return them, with their derivatives in ``mu`` and ``X`` if those are wanted."""
        (n_cells, size, n_terms), wanted = self.terms.shape, self.integration.derivatives
        mean, jacobian = (
            np.zeros((n_cells, size)),
            np.zeros((n_cells * wanted, size, size, n_terms)),
        )
        for (part, factors, weights), shares in self._utilities():
            shares -= shares.max(axis=1, keepdims=True)
            np.exp(shares, out=shares)
            shares *= 1 / shares.sum(axis=1, keepdims=True)
            mean[part] += _product(shares, weights.swapaxes(1, 2))[..., 0]
            if wanted:
                factors = (factors * weights).swapaxes(1, 2)
                for j in range(size):  # d p_j / d u_k = p_j (1[j = k] - p_k)
                    jacobian[part, j] -= _product(shares[:, j, None] * shares, factors)
                jacobian[part, range(size), range(size)] += _product(shares, factors)
        parts = {"mu": jacobian[..., 0], "X": jacobian[..., 1:]} if wanted else {}
        derivatives = {name: self.sets.derivative(x) for name, x in parts.items()}
        return Expected(self.sets.probabilities(mean), derivatives, self.n_draws)

    def surplus(self, by_cost: ByCost) -> Expected:
        """Return the mean of the log-sum over each draw's own marginal utility of money."""
        slopes = self._terms(by_cost.get("mu", 0.0), by_cost.get("X", 0.0))[:, :1]
        total = np.zeros((*self.sets.shape[:-1], 1))
        packed = np.zeros((len(slopes), 1))
        for (part, factors, weights), utility in self._utilities():
            best = special.logsumexp(utility, axis=1, keepdims=True)
            packed[part] += (in_money(best, _product(slopes[part], factors)) * weights).sum(axis=-1)
        total[self.sets.cells] = packed
        return Expected(total, draws=self.n_draws)


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Multiply stacks of matrices; by one call of BLAS, if all cells share the second."""
    if len(right) > 1:
        return left @ right
    return (left.reshape(-1, left.shape[-1]) @ right[0]).reshape(*left.shape[:-1], -1)
