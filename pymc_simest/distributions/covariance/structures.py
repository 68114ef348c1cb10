"""How the package's covariance structures are read: as standard deviations and correlations.

A structure is recognised by the documented names and shapes of its variables. That works alike
for a model, a posterior and a fit that was loaded from a file.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeVar

import numpy as np
from pytensor.tensor import TensorVariable

Shapes = Mapping[str, tuple[int, ...]]
Array = TypeVar("Array", np.ndarray, TensorVariable)
Kind = Literal["full", "diagonal", "factor", "one correlation", "loadings", "correlation", "effect"]


@dataclass(frozen=True)
class CovarianceStructure:
    """The matrix ``name``, and the ``internal`` free variables that are its coordinates."""

    name: str
    kind: Kind
    internal: tuple[str, ...]


def _structure(name: str, size: int, shapes: Shapes) -> CovarianceStructure | None:
    """Recognise a square matrix by the variables beside it."""
    pairs = size * (size - 1) // 2
    if shapes.get(f"{name}_chol") == (pairs - 1,):
        return CovarianceStructure(name, "full", (f"{name}_chol",))
    if shapes.get(f"{name}_share") == (size,):
        return CovarianceStructure(name, "diagonal", (f"{name}_share",))
    if len(shapes.get(f"{name}_loadings", ())) == 1 and size > 2:
        return CovarianceStructure(name, "factor", (f"{name}_loadings",))
    if f"{name}_unscaled" in shapes and shapes.get(f"{name}_loadings", ())[:1] == (size,):
        return CovarianceStructure(name, "loadings", (f"{name}_unscaled",))
    if shapes.get(f"{name}_rho_unit") == ():
        return CovarianceStructure(name, "one correlation", (f"{name}_rho_unit",))
    if shapes.get(f"{name}_partial_unit") == (pairs,):
        return CovarianceStructure(name, "correlation", (f"{name}_partial_unit",))
    if name.endswith("_effect") and shapes.get(f"{name}_sd") == (size - 1,):
        own = (f"{name}_sd", f"{name}_partial_unit")
        return CovarianceStructure(name, "effect", tuple(x for x in own if x in shapes))
    return None


def find_structures(shapes: Shapes) -> list[CovarianceStructure]:
    """List the structures among variables with these names and shapes."""
    squares = {name: x[0] for name, x in shapes.items() if len(x) == 2 and x[0] == x[1]}
    return list(filter(None, (_structure(name, size, shapes) for name, size in squares.items())))


def internal_variables(shapes: Shapes) -> dict[str, str]:
    """Map each internal coordinate's name to that of the variable which users read instead."""
    found = {x: own.name for own in find_structures(shapes) for x in own.internal}
    for suffix, meaning in (("_rho_unit", "_rho"), ("_first", ""), ("_gaps", "")):
        for name in (x for x in shapes if x.endswith(suffix)):
            meant = name.removesuffix(suffix) + meaning
            if meant in shapes and (meaning or meant.endswith("cutpoints")):
                found[name] = meant
    if len(shapes.get("rho", ())) == 1 and shapes.get("rho_partial_unit") == shapes["rho"]:
        found["rho_partial_unit"] = "rho"  # a system's correlations
    return found


@dataclass(frozen=True)
class Reading:
    """A standard deviation or a correlation, as a ``formula`` in some ``cells`` of ``source``."""

    label: str
    source: str
    cells: tuple[tuple[int, ...], ...]
    formula: Callable
    is_correlation: bool

    def of(self, values: Array) -> Array:
        """Evaluate it on values of the source, which may have leading axes."""
        leading = (slice(None),) * (values.ndim - len(self.cells[0]))
        return self.formula(*(values[leading + cell] for cell in self.cells))


def _sd(variance: Array) -> Array:
    return variance**0.5


def _correlation(covariance: Array, first: Array, second: Array) -> Array:
    return covariance / (first * second) ** 0.5


def _utility_sd(share: Array, base: Array, second: Array) -> Array:
    """The first difference, whose variance is the sum of two shares, sets the scale."""
    return (share / (base + second)) ** 0.5


def readings(structure: CovarianceStructure, labels: Sequence[object]) -> list[Reading]:
    """List what a structure estimates, given the labels of its matrix's rows."""
    name, size = structure.name, len(labels)
    if structure.kind in ("one correlation", "loadings"):  # a variable of its own says it all
        return []
    if structure.kind == "diagonal":
        return [
            Reading(f"{name}_sd[{label}]", f"{name}_share", ((j,), (0,), (1,)), _utility_sd, False)
            for j, label in enumerate(labels)
        ]
    found, first, prefix = [], 0, name
    if structure.kind != "correlation":  # the matrix describes differences from its first row
        first, prefix = 1, f"{name}_corr"
        labels = [f"{label} - {labels[0]}" for label in labels]
        estimated = range(1 if structure.kind == "effect" else 2, size)
        found = [Reading(f"{name}_sd[{labels[j]}]", name, ((j, j),), _sd, False) for j in estimated]
    for i in range(first, size):
        for j in range(first, i):
            label, cells = f"{prefix}[{labels[i]}, {labels[j]}]", ((i, j), (i, i), (j, j))
            found.append(Reading(label, name, cells, _correlation, True))
    return found
