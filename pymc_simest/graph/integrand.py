"""Units' log-densities as a function of their latent variables, a block of units at a time."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.tensor import TensorVariable

from pymc_simest.graph.grouping import Groups, groups_placeholder
from pymc_simest.graph.numpy_mode import numpy_mode
from pymc_simest.graph.straight_line import StraightLine
from pymc_simest.graph.values import held, substituted
from pymc_simest.graph.vectorizing import vectorized

Function = Callable[..., list[np.ndarray]]
Kind = Literal["unit", "row", "shared"]
Points = np.ndarray | list[np.ndarray]
"""Standard normals; or, for an integrand without any, each code's values as (S, units, ...)."""
_NEGLIGIBLE = 200.0  # below the best point's log-weight


@dataclass(frozen=True, eq=False)
class Integrand:
    """A graph of placeholders, for any number of units at one point each.

    Attributes
    ----------
    terms : TensorVariable
        Each unit's log-density, beside that of the standard normals.
    normals : list of TensorVariable
        The standard normals behind each continuous latent variable, with a row for each unit.
    codes, classes : list of TensorVariable, and ndarray
        The discrete latent variables, and a row for each combination of their elements' values.
    inputs : dict
        All else that the graph reads, by what its first axis runs over.
    latents : dict
        The latent variables on their own scale, by name.
    groups : Variable
        What the graph passes to ``Spread`` and ``Collect``.
    divisible : bool
        False if the graph must be given all units at once.
    by_cell : bool
        Whether callers give the rows as the marked cells of a table by unit and period.
    """

    terms: TensorVariable
    normals: Sequence[TensorVariable]
    inputs: Mapping[TensorVariable, Kind]
    latents: Mapping[str, TensorVariable]
    groups: Variable = field(default_factory=groups_placeholder)
    codes: Sequence[TensorVariable] = ()
    classes: np.ndarray = field(default_factory=lambda: np.zeros((1, 0), np.int64))
    divisible: bool = True
    by_cell: bool = False

    def __getstate__(self) -> dict[str, object]:
        return {name: vars(self)[name] for name in self.__dataclass_fields__}

    @property
    def dimension(self) -> int:
        """The standard normals of one unit."""
        return sum(math.prod(x.type.shape[1:]) for x in self.normals)

    @property
    def is_given_draws(self) -> bool:
        """Whether the ``codes`` stand for draws that a caller brings, as no class lists them."""
        return bool(self.codes) and not self.classes.size

    @cached_property
    def _functions(self) -> dict[tuple[int, ...], "_Functions"]:
        return {}

    def functions(self, moving: tuple[int, ...]) -> "_Functions":
        """Return the compiled graphs, with derivatives in the inputs at the places ``moving``."""
        if moving not in self._functions:
            self._functions[moving] = _Functions(self, moving)
        return self._functions[moving]


class _Functions:
    """An integrand's graphs with a first axis over points. Each is compiled when it is needed."""

    def __init__(self, integrand: Integrand, moving: tuple[int, ...]) -> None:
        own = [*integrand.normals, *integrand.codes]
        points = [x.type.clone(shape=(None, *x.type.shape))() for x in own]
        self._inputs = [*points, *integrand.inputs, integrand.groups]
        self._normals = points[: len(integrand.normals)]
        self._moving = [list(integrand.inputs)[k] for k in moving]
        terms, *self._latents = vectorized(
            [x.copy() for x in (integrand.terms, *integrand.latents.values())],
            dict(zip(own, points, strict=True)),
        )
        with pytensor.config.change_flags(cxx=""):
            self._terms = rewrite_pregrad(terms)
        self._weighing = pt.dmatrix(), pt.dvector(), pt.scalar(dtype="bool")

    def _compiled(self, outputs: Sequence[TensorVariable], *more: TensorVariable) -> Function:
        return StraightLine([*self._inputs, *more], outputs).run

    def _rewritten(self, outputs: Sequence[TensorVariable]) -> list[TensorVariable]:
        graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False)
        with pytensor.config.change_flags(cxx=""):
            numpy_mode().optimizer.rewrite(graph)
        return graph.outputs

    @cached_property
    def _backwards(self) -> tuple[TensorVariable, list[TensorVariable]]:
        """The points' weights, and the terms with their weighted gradients."""
        weights = self._terms.type()
        gradients = pytensor.grad(
            None,
            [*self._normals, *self._moving],
            known_grads={self._terms: weights},
            disconnected_inputs="ignore",
        )
        return weights, self._rewritten([self._terms, *gradients])

    @cached_property
    def value(self) -> Function:
        """Gives the terms."""
        return self._compiled(self._rewritten([self._terms]))

    @cached_property
    def latents(self) -> Function:
        """Gives the latent variables."""
        return self._compiled(self._latents)

    @cached_property
    def slopes(self) -> Function:
        """Takes weights too; gives the terms and their weighted gradients in the normals."""
        weights, outputs = self._backwards
        return self._compiled(outputs[: 1 + len(self._normals)], weights)

    @cached_property
    def gradients(self) -> Function:
        """Takes offsets, a scale and a flag; gives the terms, weights and weighted gradients.

        The weights are the offsets, or under the flag the scaled softmax of those plus the terms.
        """
        (weights, outputs), (offsets, scale, flag) = self._backwards, self._weighing
        logs = held(outputs[0]) + offsets
        ratios = pt.exp(logs - logs.max(axis=0))
        shares = pt.switch(flag, ratios * (scale / ratios.sum(axis=0)), offsets)
        outputs = substituted([outputs[0], weights, *outputs[1:]], {weights: shares})
        return self._compiled(outputs, *self._weighing)


class Block:
    """Some units, with their part of the inputs' ``values``.

    Points are (d, S, B), where B runs over the classes and within each over the units.
    ``derivatives`` gathers those in the moving inputs.
    """

    def __init__(
        self,
        integrand: Integrand,
        moving: tuple[int, ...],
        values: Sequence[np.ndarray],
        groups: Groups,
        derivatives: Sequence[np.ndarray] = (),
        first: int = 0,
    ) -> None:
        self.integrand, self.moving, self.groups, self.first = integrand, moving, groups, first
        self.values, self.derivatives = values, derivatives
        self.n_units, self.n_classes = len(groups.counts), len(integrand.classes)
        self._functions = integrand.functions(moving)

    def split(self, most: float) -> Iterator[tuple[slice, "Block"]]:
        """Yield smaller blocks of about so many cells, each with its place among these units."""
        kinds, bounds = list(self.integrand.inputs.values()), self.groups.bounds
        widths = {
            kind: max(
                [1, *(x[:1].size for x, k in zip(self.values, kinds, strict=True) if k == kind)]
            )
            for kind in ("unit", "row")
        }
        cells = widths["unit"] * np.arange(len(bounds)) + widths["row"] * bounds
        count = math.ceil(cells[-1] / most) if self.integrand.divisible else 1
        ends = np.unique(np.searchsorted(cells, np.linspace(0, cells[-1], count + 1))).tolist()
        for start, end in pairwise(ends):
            parts: dict[Kind, slice] = {
                "unit": slice(start, end),
                "row": slice(bounds[start], bounds[end]),
            }
            # With the units innermost, NumPy's loops never run along a short axis.
            values = [
                x if kind == "shared" else np.asfortranarray(x[parts[kind]])
                for x, kind in zip(self.values, kinds, strict=True)
            ]
            own = [
                x if kinds[k] == "shared" else x[parts[kinds[k]]]
                for k, x in zip(self.moving, self.derivatives, strict=False)
            ]
            groups = Groups(self.groups.counts[start:end])
            yield (
                slice(start, end),
                Block(self.integrand, self.moving, values, groups, own, self.first + start),
            )

    def _by_unit(self, x: np.ndarray) -> np.ndarray:
        """Move the classes from the last axis to that of the points."""
        return x.reshape(*x.shape[:-2], x.shape[-2] * self.n_classes, self.n_units)

    def _by_class(self, x: np.ndarray) -> np.ndarray:
        return x.reshape(*x.shape[:-2], x.shape[-2] // self.n_classes, -1)

    def _arguments(self, points: Points) -> list[object]:
        if isinstance(points, list):
            return [*points, *self.values, self.groups]
        integrand, arrays = self.integrand, []
        codes = np.tile(integrand.classes.T, points.shape[1])[..., None]
        for own, table in (
            (integrand.normals, self._by_unit(points)),
            (integrand.codes, np.repeat(codes, self.n_units, axis=-1)),
        ):
            for x in own:
                size = math.prod(row := x.type.shape[1:])
                arrays.append(table[:size].transpose(1, 2, 0).reshape(*table.shape[1:], *row))
                table = table[size:]
        return [*arrays, *self.values, self.groups]

    def _joined(self, gradients: Sequence[np.ndarray]) -> np.ndarray:
        """Return gradients in the normals as (d, S, B)."""
        parts = [x.reshape(*x.shape[:2], -1).transpose(2, 0, 1) for x in gradients]
        if not parts:
            return np.zeros(0)
        return self._by_class(parts[0] if len(parts) == 1 else np.concatenate(parts))

    def terms(self, points: Points) -> np.ndarray:
        """Return the log-densities, with the classes among the points: (S K, units)."""
        return self._functions.value(*self._arguments(points))[0]

    def latents(self, points: Points) -> list[np.ndarray]:
        """Return the latent variables, with those two axes first."""
        return self._functions.latents(*self._arguments(points))

    def density(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-densities and their gradients."""
        weights = np.ones((points.shape[1] * self.n_classes, self.n_units))
        terms, *gradients = self._functions.slopes(*self._arguments(points), weights)
        return self._by_class(terms), self._joined(gradients)

    def add_sum(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Add the derivatives of a small weighted sum of terms; return its gradient in z."""
        weighing = self._by_unit(weights), np.ones(self.n_units), np.array(False)
        outputs = self._functions.gradients(*self._arguments(points), *weighing)[2:]
        n_normals = len(self.integrand.normals)
        for total, x in zip(self.derivatives, outputs[n_normals:], strict=True):
            total += np.where(np.isfinite(x), x, 0.0)  # a unit without a peak has weight 0
        return self._joined(outputs[:n_normals]).sum(axis=1)

    def add_log_sum(
        self, points: Points, offsets: np.ndarray, scale: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Add the derivatives of ``scale`` times the log of the sum of exp(terms + offsets).

        Return the terms as :meth:`terms` does, each point's weight, and its weighted gradient.
        """
        arguments, offsets = self._arguments(points), self._by_unit(offsets)
        terms, weights, *outputs = self._functions.gradients(
            *arguments, offsets, scale, np.array(True)
        )
        n_normals = len(self.integrand.normals)
        if not np.isfinite(terms.sum() + sum(x.sum() for x in outputs)):
            # A point that has overflowed weighs nothing, but 0 * inf would spoil the gradient. So
            # the unit's best point takes its place.
            logs = np.nan_to_num(terms + offsets, nan=-np.inf, neginf=-np.inf)
            lost = ~(logs > logs.max(axis=0) - _NEGLIGIBLE)
            rows = np.where(lost, logs.argmax(axis=0), np.arange(len(logs))[:, None])
            for k in range(n_normals + len(self.integrand.codes)):
                arguments[k] = np.asarray(arguments[k])[rows, np.arange(self.n_units)]
            offsets = np.where(lost, -np.inf, offsets)
            _, weights, *outputs = self._functions.gradients(
                *arguments, offsets, scale, np.array(True)
            )
        for total, x in zip(self.derivatives, outputs[n_normals:], strict=True):
            total += x
        return terms, self._by_class(weights), self._joined(outputs[:n_normals])
