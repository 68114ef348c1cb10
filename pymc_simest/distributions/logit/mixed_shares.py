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
from pymc_simest.interrupts import interruptible
from pymc_simest.kernels.logit.shares import add_shares
from pymc_simest.kernels.vectors import WIDTH

# A small scenario cannot average its errors over cells, and can afford many more draws.
_FEWEST_DRAWS, _MOST_DRAWS, _USUAL_WORK = 2**8, 2**14, 2**19
_BLOCK_WORK = 2**16  # utilities on the same draws; a surplus keeps so many in the cache
_TILE_DRAWS = 256
_HELD_AT_ONCE = 2**21  # numbers in a tile's draws
_BITS = 30

GivenPast = Callable[[np.ndarray, int, int], tuple[np.ndarray, np.ndarray]]
"""Takes some people's positions, a number of draws and a seed.

It returns (people, draws, K) coefficients given those people's past, and weights that sum to 1.
"""


class _Tile(NamedTuple):
    """Some cells, and each one's group; and by group, factors on mu and X with their weights.

    Those are (groups, 1 + K, draws) and (groups, draws).
    """

    cells: slice
    group: np.ndarray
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
        # On fewer draws the blocks are smaller, so that an average rests on as many points.
        self.block = max(_BLOCK_WORK // size * min(self.n_draws, _TILE_DRAWS) // _TILE_DRAWS**2, 1)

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
        n_cells, width = len(self.terms), min(self.n_draws, _TILE_DRAWS)
        shifts = rng.integers(2**_BITS, size=(-(-n_cells // self.block), 1, n_terms))
        shared = all(len(x) == 1 for x in given)
        step = self.block * max(
            _HELD_AT_ONCE // (8 * width * n_terms * (1 if shared else self.block)), 1
        )
        for first in range(0, n_cells, step):
            part, own = (
                slice(first, first + step),
                shifts[first // self.block :][: step // self.block],
            )
            block = np.arange(min(step, n_cells - first)) // self.block
            mean, sd, root = (x if len(x) == 1 else x[part] for x in given)
            widest = max(_BLOCK_WORK // (len(own) if shared else len(block)) // n_terms, width)
            for chunk in np.split(points, range(widest, self.n_draws, widest)):
                normals = special.ndtri(((chunk ^ own) + 0.5) / 2**_BITS)
                normals = normals if shared else normals[block]
                factors = self._factors(self.mixing.coefficients(mean, sd, normals @ root))
                weights = np.full((len(factors), len(chunk)), 1 / self.n_draws)
                yield _Tile(part, block if shared else np.arange(len(block)), factors, weights)

    def _own_tiles(self, given_past: GivenPast, rng: np.random.Generator) -> Iterator[_Tile]:
        people, owner = np.unique(self.sets.cells[0], return_inverse=True)
        count = max(_HELD_AT_ONCE // (self.n_draws * self.terms.shape[-1]), 1)
        for first in range(0, len(people), count):
            seed = int(rng.integers(2**62))
            coefficients, weights = given_past(people[first : first + count], self.n_draws, seed)
            part = slice(*np.searchsorted(owner, [first, first + count]))
            yield _Tile(part, owner[part] - first, self._factors(coefficients), weights)

    def _tiles(self) -> Iterator[_Tile]:
        rng = np.random.default_rng(self.integration.seed)
        return (
            self._own_tiles(self.given_past, rng)
            if self.given_past
            else self._population_tiles(rng)
        )

    def probabilities(self) -> Expected:
        """Return them, with their derivatives in ``mu`` and ``X`` if those are wanted."""
        (n_cells, size, n_terms), wanted = self.terms.shape, self.integration.derivatives
        mean = np.zeros((n_cells, size))
        jacobian = np.zeros((n_cells * wanted, size, size, n_terms))
        terms, filled = (
            np.ascontiguousarray(self.terms, float),
            np.ascontiguousarray(self.sets.filled),
        )
        for part, group, *draws in self._tiles():
            interruptible(add_shares)(
                terms[part],
                filled[part],
                *map(_in_whole_vectors, draws),
                group,
                mean[part],
                jacobian[part],
            )
        parts = {"mu": jacobian[..., 0], "X": jacobian[..., 1:]} if wanted else {}
        derivatives = {name: self.sets.derivative(x) for name, x in parts.items()}
        return Expected(self.sets.probabilities(mean), derivatives, self.n_draws)

    def surplus(self, by_cost: ByCost) -> Expected:
        """Return the mean of the log-sum over each draw's own marginal utility of money."""
        slopes = self._terms(by_cost.get("mu", 0.0), by_cost.get("X", 0.0))[:, :1]
        total = np.zeros((*self.sets.shape[:-1], 1))
        packed = np.zeros((len(slopes), 1))
        void = np.where(self.sets.filled, 0, -np.inf)[..., None]
        for part, group, factors, weights in self._tiles():
            step = max(_BLOCK_WORK // (self.terms.shape[1] * weights.shape[1]), 1)
            for first in range(0, len(group), step):
                own = group[first : first + step]
                cells = slice(part.start + first, part.start + first + len(own))
                own = own[:1] if own[0] == own[-1] else own
                utility = self.terms[cells] @ factors[own] + void[cells]
                best = special.logsumexp(utility, axis=1, keepdims=True)
                money = in_money(best, slopes[cells] @ factors[own])
                packed[cells] += (money * weights[own, None]).sum(axis=-1)
        total[self.sets.cells] = packed
        return Expected(total, draws=self.n_draws)


def _in_whole_vectors(draws: np.ndarray) -> np.ndarray:
    """Add zeros along the last axis, as many as the kernel needs."""
    whole = np.zeros((*draws.shape[:-1], -(-draws.shape[-1] // WIDTH) * WIDTH))
    whole[..., : draws.shape[-1]] = draws
    return whole
