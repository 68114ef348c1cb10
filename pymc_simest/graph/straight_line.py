"""Running a graph as a list of NumPy calls, which is made in a tenth of PyTensor's time.

Nothing is rewritten, but equal nodes run once, and those on constants alone beforehand.
"""

from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple, TypeVar, cast

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.graph.utils import MissingInputError
from pytensor.scalar.basic import Identity
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape

from pymc_simest._compat import check_runtime_broadcast, has_named_dimensions
from pymc_simest.graph.node_steps import Step, step_of

_SMALL = 64  # elements; larger constants are not compared
_MOST_SHAPES = 256


def needs_no_rewrites(nodes: Iterable[Apply]) -> bool:
    """Say whether some nodes can run as they stand, and draw from no stored generator."""
    for node in nodes:
        op = getattr(node.op, "core_op", node.op)
        if isinstance(op, HasInnerGraph) or type(op).__name__ == "IfElse" or op.destroy_map:
            return False
        for x in (*node.inputs, *node.outputs):
            if isinstance(x.type, RandomType) or has_named_dimensions(x):
                return False
    return True


Value = TypeVar("Value")


def _copy(value: Value) -> Value:
    return cast(Value, np.array(value)) if isinstance(value, np.ndarray) else value


class _Line(NamedTuple):
    """A step, with the places of the values that it reads, writes, and is the last to need."""

    step: Step
    sources: tuple[int, ...]
    target: int | slice
    spent: list[int]
    node: Apply


class StraightLine:
    """A function of the inputs' values, which returns a list of new arrays.

    If a node advances a generator in place, ``order`` must list all nodes, with that generator's
    other readers before it.
    """

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], order: Sequence[Apply] = ()
    ) -> None:
        self._inputs, self._outputs, self._order = list(inputs), list(outputs), list(order)
        self._place = {x: k for k, x in enumerate(inputs)}
        self._start: list = [None] * len(inputs)
        self._constant: set[int] = set()
        self._known: dict[Hashable, Sequence[int]] = {}
        self._stored: dict[int, SharedVariable] = {}
        self._base: dict[int, int] = {}
        """For each computed value, the one whose memory it may share, if only itself."""
        self._checked: set[tuple] = set()
        found: list[tuple[Apply, tuple[int, ...], Sequence[int]]] = []
        for node in order or toposort(outputs, blockers=inputs):
            sources = tuple(map(self._place_of, node.inputs))
            if (targets := self._without_a_step(node, sources)) is None:
                targets = self._known[node.op, sources] = self._add([None] * node.nout)
                for k, place in enumerate(targets):
                    viewed = sources[node.op.view_map[k][0]] if k in node.op.view_map else place
                    self._base[place] = self._base.get(viewed, viewed)
                found.append((node, sources, targets))
            for x, place in zip(node.outputs, targets, strict=True):
                self._place.setdefault(x, place)
        results = [self._place_of(x) for x in outputs]
        bases = [self._base.get(k, k) for k in results]
        self._results = [
            (k, base not in self._base or base in bases[:j])
            for j, (k, base) in enumerate(zip(results, bases, strict=True))
        ]
        """Their places, and whether they must be copied."""
        self._lines: list[_Line] = []
        needed = set(results)
        for node, sources, targets in reversed(found):
            if needed.intersection(targets):
                target = targets[0] if node.nout == 1 else slice(targets[0], targets[-1] + 1)
                spent = list(set(sources) - needed)
                self._lines.append(_Line(step_of(node), sources, target, spent, node))
                needed.update(sources)
        self._lines.reverse()
        self._start = [x if k in needed else None for k, x in enumerate(self._start)]

    def __reduce__(self) -> tuple:
        return type(self), (self._inputs, self._outputs, self._order)

    def _add(self, values: Sequence[object], constant: bool = False) -> range:
        places = range(len(self._start), len(self._start) + len(values))
        self._start += values
        self._constant.update(places if constant else ())
        return places

    def _constant_at(self, value: object) -> int:
        key: tuple = (id(value),)
        if isinstance(value, np.ndarray | np.generic) and value.size <= _SMALL:
            key = type(value), value.dtype, value.shape, value.tobytes()
        if key not in self._known:
            self._known[key] = self._add([value], constant=True)
        return self._known[key][0]

    def _place_of(self, x: Variable) -> int:
        if x not in self._place:
            if isinstance(x, Constant):
                self._place[x] = self._constant_at(x.data)
            elif isinstance(x, SharedVariable):
                [self._place[x]] = self._add([None])
                self._stored[self._place[x]] = x
            else:
                raise MissingInputError(f"The graph needs {x}, which is not among its inputs.")
        return self._place[x]

    def _without_a_step(self, node: Apply, sources: tuple[int, ...]) -> Sequence[int] | None:
        """Return the places of a node's outputs, if those are at hand before the graph runs."""
        op = node.op
        if isinstance(op, ViewOp) or isinstance(getattr(op, "scalar_op", None), Identity):
            return sources
        if isinstance(op, Shape) and None not in (shape := node.inputs[0].type.shape):
            return [self._constant_at(np.array(shape, np.int64))]
        pure = type(op).__module__.startswith(("pytensor.tensor", "pytensor.scalar"))
        pure &= not op.destroy_map
        if (op, sources) not in self._known and pure and self._constant.issuperset(sources):
            with suppress(Exception), np.errstate(all="ignore"):  # it then fails when it runs
                result = step_of(node)(*(self._start[k] for k in sources))
                values = result if isinstance(result, list) else [result]
                self._known[op, sources] = [self._constant_at(x) for x in values]
        return self._known.get((op, sources))

    def __call__(self, *given: object) -> list[np.ndarray]:
        pairs = zip(self._inputs, given, strict=True)
        return self.run(*(x.type.filter(value, allow_downcast=None) for x, value in pairs))

    @np.errstate(all="ignore")  # compiled code does not warn either
    def run(self, *given: object) -> list[np.ndarray]:
        """Do the same, for values that are known to be of the inputs' types."""
        values = self._start.copy()
        values[: len(given)] = given
        for k, x in self._stored.items():
            values[k] = x.container.storage[0]
        shapes = tuple(
            getattr(values[k], "shape", None) for k in (*range(len(given)), *self._stored)
        )
        check = shapes not in self._checked
        for step, sources, target, spent, node in self._lines:
            # NumPy would stretch an axis of length 1, which PyTensor takes for a mistake.
            if check and isinstance(node.op, Elemwise) and len(sources) > 1:
                check_runtime_broadcast(node, [values[k] for k in sources])
            values[target] = step(*[values[k] for k in sources])  # type: ignore[index]
            for k in spent:
                values[k] = None
        if check and len(self._checked) < _MOST_SHAPES:
            self._checked.add(shapes)
        return [_copy(values[k]) if copied else values[k] for k, copied in self._results]
