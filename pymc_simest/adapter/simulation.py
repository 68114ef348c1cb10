"""Changing a graph's simulation draws, in seed or in number, without compiling it again."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from pymc_simest.adapter.factors import simulations
from pymc_simest.graph.values import substituted
from pymc_simest.kernels.uniforms import SEED
from pymc_simest.simulators.settings import Simulator

_MOST_DRAWS = 2**14
# A search begins on fewer draws once all units together have this many.
_COSTLY = 2**20
_THINNED_DRAWS = 128
_SPACING = 0x9E3779B97F4A7C15  # keeps replicates away from the seeds that users pick


def with_draws(graph: TensorVariable, draws: Mapping[Apply, tuple[Any, Any]]) -> TensorVariable:
    """Give some of a graph's simulations other ``points`` and another ``rule``."""

    def remake(node: Apply, inputs: list[Any]) -> list[Any] | None:
        return node.op.make_node(*inputs[:-2], *draws[node]).outputs if node in draws else None

    return substituted([graph], {}, remake)[0]


def keyed(rule: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Return a rule under which each unit's draws come from its row of ``keys``."""
    rule = np.concatenate([rule, keys[::-1].ravel()])
    rule[SEED] = -keys.shape[1]
    return rule


def keys_in(rule: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Return a view of the keys that :func:`keyed` put in a rule."""
    return rule[len(rule) - shape[0] * shape[1] :].reshape(shape)[::-1]


def replicate_seed(seed: Any, replicate: int) -> int:
    """Return the seed of an independent set of draws; replicate 0 is ``seed`` itself."""
    return (int(seed) + replicate * _SPACING) % 2**63


@dataclass
class Simulation:
    """One graph's draws. ``build`` makes that graph under any settings, and ``op`` is its RV's."""

    build: Callable[[Any], TensorVariable]
    stated: Simulator | None
    op: Any
    n_units: int
    adjustable: bool
    cells: float = 1.0
    """Of the data, for each unit."""
    offset: int = 0

    def __post_init__(self) -> None:
        graph = self.build(self.stated)
        self._first = self._read(graph)
        self._shared = [tuple(pytensor.shared(x.copy()) for x in pair) for pair in self._first]
        self.graph = with_draws(graph, dict(zip(simulations(graph), self._shared, strict=True)))
        self.reset()

    @staticmethod
    def _read(graph: TensorVariable) -> list[list[np.ndarray]]:
        return [[np.array(x.data) for x in node.inputs[-2:]] for node in simulations(graph)]

    def __bool__(self) -> bool:
        return bool(self._shared)

    @property
    def nested(self) -> bool:
        """Whether the graph holds more than one simulation."""
        return len(self._shared) > 1

    @property
    def by_unit(self) -> bool:
        """Whether each of the graph's terms has draws of its own."""
        return self.simulator is not None and not self.nested

    @property
    def draws(self) -> int:
        """The draws for each unit; 0 if the graph is not an observed variable's."""
        return self.op.draws_in(*self._now[0]) if self.simulator else 0

    @property
    def seed(self) -> int:
        """The seed of replicate 0."""
        return (int(self._now[0][1][SEED]) + self.offset) % 2**63

    def reset(self, offset: int = 0) -> None:
        """Go back to the stated settings, with ``offset`` added to their seed."""
        self.simulator, self._now, self.offset = self.stated, self._first, offset
        self.reseed(0)

    def reseed(self, replicate: int) -> None:
        """Use another, independent set of draws; 0 is the stated one."""
        for (points, rule), (own_points, own_rule) in zip(self._shared, self._now, strict=True):
            new = own_rule.copy()
            new[SEED] = replicate_seed(int(own_rule[SEED]) + self.offset, replicate)
            points.set_value(own_points, borrow=True)
            rule.set_value(new, borrow=True)

    def use_keys(self, keys: np.ndarray) -> None:
        """Let each unit take its draws from its own key."""
        self._shared[0][1].set_value(keyed(self._now[0][1], keys[:, None]), borrow=True)

    def multiply(self, factor: int) -> bool:
        """Use up to ``factor`` times the draws, if they may be changed; say whether they were."""
        if not (self and self.adjustable and self.simulator):
            return False
        most = min(_MOST_DRAWS, self.op.most_draws(self.cells) / self.n_units)
        while factor > 1 and factor * self.draws > most:
            factor //= 2
        if factor > 1:
            self._use(replace(self.simulator, draws=factor * self.draws))
        return factor > 1

    def _use(self, simulator: Simulator) -> None:
        self.simulator, self._now = simulator, self._read(self.build(simulator))
        self.reseed(0)

    @property
    def costly(self) -> bool:
        """Whether a search would save much by beginning on fewer draws."""
        enough = bool(self) and self.by_unit and self.draws >= 4 * _THINNED_DRAWS
        return enough and self.draws * self.n_units >= _COSTLY

    @contextmanager
    def _restored(self) -> Iterator[None]:
        simulator, now = self.simulator, self._now
        try:
            yield
        finally:
            self.simulator, self._now = simulator, now
            self.reseed(0)

    @contextmanager
    def thinned(self) -> Iterator[None]:
        """Use a fraction of the draws for a while, if they are costly."""
        with self._restored():
            if self.costly and self.simulator:
                self._use(replace(self.simulator, draws=max(_THINNED_DRAWS, self.draws // 32 * 2)))
            yield

    @contextmanager
    def multiplied(self) -> Iterator[None]:
        """Use many more draws for a while, if they may be changed."""
        with self._restored():
            self.multiply(4 if self.costly else 16)
            yield
