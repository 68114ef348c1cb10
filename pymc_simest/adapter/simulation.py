"""Changing a graph's simulation draws, in seed or in number, without compiling it again."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pytensor
from pytensor.tensor import TensorVariable

from pymc_simest.graph.draws import DrawPlan, Draws, keyed, replicate_seed, sibling_keys
from pymc_simest.graph.simulations import is_nested, simulations, with_draws
from pymc_simest.kernels.uniforms import SEED

_MOST_DRAWS = 2**14
_COSTLY = 10_000  # microseconds for a gradient, from which a search begins on fewer draws
_FEWEST_THINNED, _AMPLE_THINNED = 32, 128
_HUGE = 2**20  # draws of all units together


def _thinned(count: int) -> int:
    """Return about an eighth of some draws, or a sixteenth of many; an even number."""
    return max(_FEWEST_THINNED, min(count // 16 * 2, _AMPLE_THINNED), count // 32 * 2)


class Simulation(Draws):
    """The draws of all simulations in a graph; ``graph`` is that graph on these draws.

    Parameters
    ----------
    n_units, cells : int, float
        The units over which the kernels run, and the data's cells for each.
    by_unit : bool
        Whether the graph has one term for each of those units, on draws of its own.
    adjustable : bool
        Whether the draws may be raised even if their number was stated.
    """

    def __init__(
        self,
        graph: TensorVariable,
        n_units: int = 1,
        cells: float = 1.0,
        *,
        by_unit: bool = False,
        adjustable: bool = False,
    ) -> None:
        nodes, self.n_units = simulations(graph), n_units
        self.by_unit = by_unit and not is_nested(nodes)
        self._stated: list[DrawPlan] = [node.op.plan for node in nodes]
        self._adjustable = [adjustable or plan.simulator.draws is None for plan in self._stated]
        self._most = min([_MOST_DRAWS, *(node.op.most_draws(cells) / n_units for node in nodes)])
        self._work = n_units * sum(node.op.unit_work(cells) for node in nodes)
        self._shared = [[pytensor.shared(x) for x in plan.arrays()] for plan in self._stated]
        self.graph = with_draws(graph, dict(zip(nodes, self._shared, strict=True)))
        self.reset()

    def __bool__(self) -> bool:
        return bool(self._stated)

    @property
    def count(self) -> int:
        return max(self._counts, default=0)

    @property
    def raised(self) -> bool:
        """Whether the draws are no longer the stated ones."""
        return self._plans != self._stated

    @property
    def seed(self) -> int:
        """The seed of replicate 0."""
        return (int(self._arrays[0][1][SEED]) + self._offset) % 2**63

    def _use(self, plans: Sequence[DrawPlan]) -> None:
        self._plans = list(plans)
        self._arrays = [plan.arrays() for plan in plans]
        self._counts = [plan.count for plan in plans]
        self.reseed(0)

    def reset(self, offset: int = 0) -> None:
        self._offset = offset
        self._use(self._stated)

    def reseed(self, replicate: int) -> None:
        for (points, rule), (own_points, own_rule) in zip(self._shared, self._arrays, strict=True):
            new = own_rule.copy()
            new[SEED] = replicate_seed(int(own_rule[SEED]) + self._offset, replicate)
            points.set_value(own_points, borrow=True)
            rule.set_value(new, borrow=True)

    def use_keys(self, keys: np.ndarray) -> None:
        """Let each unit take its draws from its own key."""
        for k, ((_, rule), (_, own)) in enumerate(zip(self._shared, self._arrays, strict=True)):
            rule.set_value(keyed(own, sibling_keys(keys[:, None], k)), borrow=True)

    def multiply(self, factor: int) -> bool:
        while factor > 1 and factor * self.count > self._most:
            factor //= 2
        if factor <= 1 or not any(self._adjustable):
            return False
        each = zip(self._plans, self._counts, self._adjustable, strict=True)
        self._use([plan.with_count(factor * n) if open_ else plan for plan, n, open_ in each])
        return True

    @property
    def raisable(self) -> int:
        return self.n_units * int(np.dot(self._counts, self._adjustable))

    @property
    def costly(self) -> bool:
        enough = self.by_unit and self.count >= 4 * _FEWEST_THINNED
        return enough and self._work * self.count >= _COSTLY * max(x.count for x in self._stated)

    @contextmanager
    def _restored(self) -> Iterator[None]:
        plans = self._plans
        try:
            yield
        finally:
            self._use(plans)

    @contextmanager
    def thinned(self) -> Iterator[None]:
        with self._restored():
            if self.costly:
                self._use([x.with_count(_thinned(x.count)) for x in self._plans])
            yield

    @contextmanager
    def multiplied(self) -> Iterator[None]:
        with self._restored():
            self.multiply(4 if self.costly and self.count * self.n_units >= _HUGE else 16)
            yield
