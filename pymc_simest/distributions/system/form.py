"""The form of a system: how each outcome is seen, and how it enters the other equations."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from itertools import product
from numbers import Integral
from typing import Literal, TypeVar

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_simest.kernels import system

Array = TypeVar("Array", np.ndarray, TensorVariable)
KINDS = {
    "binary": system.BINARY,
    "ordinal": system.ORDINAL,
    "continuous": system.CONTINUOUS,
    "censored": system.CENSORED,
    "interval": system.INTERVAL,
}
CATEGORICAL = ("binary", "ordinal")
Inner = Literal["identity", "log", "exp", "above", "from"]


@dataclass(frozen=True)
class Curve:
    """A polynomial in an ``inner`` function of the outcome ``source``.

    ``"above"`` and ``"from"`` are steps from 0 to 1 at ``threshold``; the second includes it.
    """

    source: int
    inner: Inner = "identity"
    coefficients: tuple[float, ...] = (0.0, 1.0)
    threshold: float = 0.0

    @property
    def is_step(self) -> bool:
        """Whether it takes two values only."""
        return self.inner in ("above", "from")

    @property
    def is_linear(self) -> bool:
        """Whether it keeps a normal outcome normal."""
        return self.inner == "identity" and len(self.coefficients) == 2

    def at(self, y: Array) -> Array:
        """Return its values at some outcomes."""
        xp = pt if isinstance(y, TensorVariable) else np
        if self.is_step:
            y = 1.0 * (y > self.threshold if self.inner == "above" else y >= self.threshold)
        elif self.inner != "identity":
            y = getattr(xp, self.inner)(y)
        total = y * self.coefficients[-1]
        for coefficient in self.coefficients[-2:0:-1]:
            total = y * (total + coefficient)
        return total + self.coefficients[0]


@dataclass(frozen=True)
class Path:
    """A function of some outcomes, which acts on the equation ``target``.

    It is the product of the ``curves``, and of an entry of ``table``. That has an axis of some
    ``shape`` for each of the ``categorical`` outcomes, and is stored flat.
    """

    target: int
    curves: tuple[Curve, ...] = ()
    categorical: tuple[int, ...] = ()
    shape: tuple[int, ...] = ()
    table: tuple[float, ...] = (1.0,)

    @property
    def sources(self) -> tuple[int, ...]:
        """The outcomes that it uses."""
        return (*self.categorical, *(x.source for x in self.curves))

    def at(self, outcomes: Mapping[int, Array]) -> Array:
        """Return its values, given the outcomes by equation."""
        xp = pt if isinstance(outcomes[self.sources[0]], TensorVariable) else np
        place = 0
        for source, size in zip(self.categorical, self.shape, strict=True):
            code = xp.where(outcomes[source] > 0, xp.minimum(outcomes[source], size - 1), 0)
            place = place * size + code.astype("int64")
        table = np.array(self.table, float)
        value = (pt.constant(table) if xp is pt else table)[place]
        for curve in self.curves:
            value = value * curve.at(outcomes[curve.source])
        return value


@dataclass(frozen=True)
class Form:
    """Each equation's kind; the ``paths`` that add to means; and the ``gates`` of selection.

    An equation with a gate is seen only where that is 1.
    """

    kinds: tuple[str, ...]
    paths: tuple[Path, ...] = ()
    gates: tuple[Path, ...] = ()

    @classmethod
    def of(cls, kinds: object, paths: object, selection: object) -> "Form":
        """Check the options of a ``NormalSystem``."""
        if not isinstance(kinds, list | tuple) or not kinds or set(kinds) - set(KINDS):
            raise ValueError(
                f"kinds must be a list with one of {list(KINDS)} for each equation; got {kinds!r}."
            )
        if not isinstance(paths, list | tuple) or not isinstance(selection, Mapping):
            raise TypeError("paths must be a list of pairs, and selection a dict of pairs.")
        form = cls(tuple(kinds))
        form = replace(
            form,
            paths=tuple(map(form._path, paths)),
            gates=tuple(form._gate(*x) for x in selection.items()),
        )
        if circle := form.circle():
            raise ValueError(
                f"paths and selection lead in a circle, through the equations {circle}. The system "
                "must be recursive: leave one of them out."
            )
        return form

    def _require_equations(self, argument: str, source: object, target: object) -> None:
        for position in (source, target):
            if not (isinstance(position, Integral) and 0 <= int(position) < len(self.kinds)):
                raise ValueError(
                    f"{argument} has {position!r}. Number the equations 0 to {len(self.kinds) - 1}."
                )

    def _path(self, given: Path | Sequence[int]) -> Path:
        if isinstance(given, Path):
            return given
        if np.shape(given) != (2,):
            raise ValueError(f"paths has {given!r}. Give pairs of equations, (source, target).")
        source, target = given
        self._require_equations("paths", source, target)
        if self.kinds[source] == "interval":
            raise ValueError(f"paths leads from equation {source}, whose value is not known.")
        return Path(int(target), (Curve(int(source)),))

    def _gate(self, target: int, given: Path | Sequence) -> Path:
        if isinstance(given, Path):
            return given
        if not (isinstance(given, tuple | list) and len(given) == 2):
            raise ValueError(f"selection has {given!r}. Give a pair, (equation, its codes).")
        source, codes = given[0], np.atleast_1d(given[1]).astype(int)
        self._require_equations("selection", source, target)
        binary = self.kinds[source] == "binary"
        if self.kinds[source] not in CATEGORICAL or codes.min() < 0 or (binary and codes.max() > 1):
            raise ValueError(
                f"selection has {given!r}. Name a binary or ordinal equation, and its codes."
            )
        table = 1.0 * np.isin(np.arange(codes.max() + 2), codes)
        return Path(int(target), (), (int(source),), table.shape, tuple(table.tolist()))

    def gate(self, equation: int) -> Path | None:
        """Return what selects the rows in which an equation is seen, if an outcome does."""
        return next((x for x in self.gates if x.target == equation), None)

    def parents(self, equation: int, gates: bool = True) -> list[int]:
        """List the outcomes that enter an equation's mean, or with ``gates`` select its rows."""
        own = (x for x in self.paths + self.gates * gates if x.target == equation)
        return sorted({source for x in own for source in x.sources})

    def _sorter(self) -> TopologicalSorter[int]:
        return TopologicalSorter({k: self.parents(k) for k in range(len(self.kinds))})

    def circle(self) -> list[int]:
        """List some equations each of which acts on the next, ending with the first; or none."""
        try:
            self._sorter().prepare()
        except CycleError as error:
            return list(error.args[1])
        return []

    @cached_property
    def order(self) -> tuple[int, ...]:
        """The equations, each after those that act on it."""
        return tuple(self._sorter().static_order())

    def behind(self, equations: Iterable[int], held: Iterable[int] = ()) -> list[int]:
        """List in order some equations, and all whose outcomes reach their means.

        Nothing passes through the ``held`` ones.
        """
        found, held = set(equations), set(held)
        for k in reversed(self.order):
            if k in found:
                found |= set(self.parents(k, gates=False)) - held
        return [k for k in self.order if k in found]

    @cached_property
    def dimension(self) -> int:
        """The most outcomes that a unit can have within limits, and not exactly."""
        bounded = [k for k, kind in enumerate(self.kinds) if kind != "continuous"]
        gates = [x for x in self.gates if x.target in bounded and not x.curves]
        sizes = {k: n for x in gates for k, n in zip(x.categorical, x.shape, strict=True)}
        codes = np.array(list(product(*(range(n + 1) for n in sizes.values()))), float)
        outcomes = dict(zip(sizes, codes.T, strict=True))
        return len(bounded) - int(np.min(sum(x.at(outcomes) < 0.5 for x in gates)))
