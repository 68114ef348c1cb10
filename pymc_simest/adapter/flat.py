"""A model's free variables as one unconstrained vector, and functions of that vector."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from copy import copy
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pymc.pytensorf import compile as pymc_compile
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from scipy.linalg import solve_triangular

from pymc_simest.adapter.factors import outcome_variables
from pymc_simest.adapter.ties import Tie
from pymc_simest.annotations import Values
from pymc_simest.distributions.covariance.structures import (
    CovarianceStructure,
    find_structures,
    internal_variables,
)
from pymc_simest.distributions.protocol import Given, OutcomeRV, given_to
from pymc_simest.errors import listed
from pymc_simest.graph.numpy_mode import Rewrite, compile_to_numpy, is_numpy_mode
from pymc_simest.graph.strict_mode import strict_arithmetic, strict_options
from pymc_simest.graph.values import containers, held, is_masked, unmasked


def check_data(model: pm.Model) -> None:
    """Check the data as they stand now; ``pm.set_data`` may have changed them."""
    for container in filter(is_masked, containers(outcome_variables(model))):
        container.set_value(unmasked(container))
    for rv in outcome_variables(model):
        rv.owner.op.check_data(rv.name, model.rvs_to_values[rv], rv.owner.op.as_given(rv.owner))


def check_start(model: pm.Model, start: Values | Sequence[Values] | None) -> list[Values | None]:
    """Return one start or several as a list, and require names of free variables."""
    starts: list = list(start) if isinstance(start, Sequence) and start else [start or None]
    free = [rv.name for rv in model.free_RVs]
    if unknown := [name for one in starts for name in one or () if name not in free]:
        raise ValueError(f"start has {unknown}; the model's free variables are {free}.")
    return starts


def element_labels(name: str, coordinates: Sequence[Iterable[Hashable]]) -> list[str]:
    """Label each element of an array as ArviZ does."""
    if not coordinates:
        return [name]
    return [f"{name}[{', '.join(map(str, index))}]" for index in product(*coordinates)]


def joined(function: Callable[..., list[np.ndarray]]) -> Callable[[np.ndarray], np.ndarray]:
    """Make a function return all its results in one vector."""
    return lambda theta: np.concatenate([np.ravel(x) for x in function(theta)], dtype=float)


def axes_of(model: pm.Model, name: str, shape: Sequence) -> dict[str, Sequence[Hashable]]:
    """Return a variable's dimension names and coordinates, with ArviZ's defaults."""
    dims = [*(model.named_vars_to_dims.get(name) or ()), *[None] * len(shape)]
    axes: dict[str, Sequence[Hashable]] = {}
    for k, (dim, length) in enumerate(zip(dims, shape, strict=False)):
        coordinates = model.coords.get(dim) or range(length)
        if len(coordinates) != length:
            raise ValueError(
                f"{name!r} has length {length} along {dim!r}, which has {len(coordinates)} "
                "coordinates. Correct its dims or the model's coords."
            )
        axes[dim if dim and dim not in axes else f"{name}_dim_{k}"] = coordinates
    return axes


def initial_point(model: pm.Model, start: Values | None) -> dict[str, np.ndarray]:
    """Return PyMC's initial point, with natural values from ``start``, without compiling."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""), np.errstate(all="ignore"):
        return make_initial_point_fn(model=model, overrides=start, return_transformed=True)(0)


class FlatModel:
    """The free variables of a model, on PyMC's unconstrained scale, as the vector ``theta``."""

    _free: slice | np.ndarray = slice(None)
    _tie: Tie | None = None
    _basis: np.ndarray | None = None

    def __init__(
        self,
        model: pm.Model,
        start: Values | None = None,
        compile_kwargs: Mapping[str, object] | None = None,
    ) -> None:
        self.model = model
        self._compile_kwargs: dict = strict_options(compile_kwargs)
        self._evaluators: dict[tuple, Callable[..., list[np.ndarray]]] = {}
        point = initial_point(model, start)
        self._values = [model.rvs_to_values[rv] for rv in model.free_RVs]
        self._shapes = [np.shape(point[value.name]) for value in self._values]
        self.start = self._all = self.from_point(point)
        sizes = [int(np.prod(shape)) for shape in self._shapes]
        self._slices = [slice(end - n, end) for n, end in zip(sizes, np.cumsum(sizes), strict=True)]
        self.owners = self._all_owners = np.repeat([rv.name for rv in model.free_RVs], sizes)
        transformed = [model.rvs_to_transforms[rv] is not None for rv in model.free_RVs]
        self.transformed = np.repeat(transformed, sizes)
        self.theta = pt.dvector("theta", shape=self.start.shape)

    def _with_start(self, start: np.ndarray) -> "FlatModel":
        other = copy(self)
        other.start, other.theta = start, pt.dvector("theta", shape=start.shape)
        other._evaluators = {}
        return other

    def starting_at(self, start: np.ndarray) -> "FlatModel":
        """Return this model with another start."""
        other = copy(self)
        other.start = start
        return other

    def without(self, fixed: np.ndarray, values: np.ndarray, tie: Tie | None = None) -> "FlatModel":
        """Return this model at ``values``, with the marked entries out of ``theta``.

        They keep those values, unless ``tie`` makes them follow the others.
        """
        other = self._with_start(values[~fixed])
        other._free, other._all, other._tie = np.flatnonzero(~fixed), values.copy(), tie
        other.owners, other.transformed = self.owners[~fixed], self.transformed[~fixed]
        return other

    @property
    def is_tied(self) -> bool:
        """Whether some entries follow the others, to keep a function of them fixed."""
        return self._tie is not None

    def rebased(self, basis: np.ndarray) -> "FlatModel":
        """Return this model with the columns of an upper triangular matrix as its axes."""
        other = self._with_start(self.start)
        other._basis = basis
        return other

    def to_point(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """Return a vector as PyMC's dictionary of value variables."""
        if self._basis is not None:
            theta = self.start + self._basis @ (theta - self.start)
        theta, given = self._all.copy(), theta
        theta[self._free] = given
        if self._tie is not None:
            theta = self._tie.solve(theta)
        return {
            value.name: theta[part].reshape(shape).astype(value.dtype)
            for value, part, shape in zip(self._values, self._slices, self._shapes, strict=True)
        }

    def from_point(self, point: Values) -> np.ndarray:
        """Return PyMC's dictionary of value variables as a vector."""
        whole = np.concatenate([np.ravel(point[v.name]) for v in self._values], dtype=float)
        return self.in_basis(whole[self._free])

    def in_basis(self, entries: np.ndarray) -> np.ndarray:
        """Return the ``theta`` under which the free entries have these values."""
        if self._basis is None:
            return entries
        return self.start + solve_triangular(self._basis, entries - self.start)

    def entries(self, values: Iterable[TensorVariable]) -> np.ndarray:
        """Return the positions in ``theta`` of some value variables, in their order."""
        parts = [self._slices[self._values.index(value)] for value in values]
        return np.array([k for part in parts for k in range(part.start, part.stop)], np.int64)

    def labels(self, chosen: np.ndarray) -> tuple[str, ...]:
        """Name the entries of ``theta`` that a mask picks."""
        labels = []
        for rv, shape in zip(self.model.free_RVs, self._shapes, strict=True):
            try:
                labels += element_labels(
                    rv.name, list(axes_of(self.model, rv.name, shape).values())
                )
            except ValueError:  # a transform that changes the shape has no matching elements
                labels += [rv.name] * int(np.prod(shape))
        return tuple(dict.fromkeys(np.array(labels)[self._free][chosen].tolist()))

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shapes of the free variables and the Deterministics, by name."""
        variables = self.model.free_RVs + self.model.deterministics
        with np.errstate(all="ignore"):
            values = self.evaluator(variables, quick=True)(self.start)
        return {v.name: np.shape(x) for v, x in zip(variables, values, strict=True)}

    @property
    def structures(self) -> list[CovarianceStructure]:
        """The package's covariance structures in the model."""
        return find_structures(self.shapes)

    @property
    def internal(self) -> dict[str, str]:
        """The internal coordinates' names, each with that of the variable which it serves."""
        return internal_variables(self.shapes)

    def describe(self, labels: Iterable[str]) -> str:
        """Name some elements for a message: a few of them, and none by an internal coordinate."""
        internal = self.internal
        return listed(dict.fromkeys(internal.get(x.partition("[")[0], x) for x in labels))

    def behind(self, variable: TensorVariable) -> np.ndarray:
        """Mark the entries of ``theta`` on which a model expression depends."""
        upstream = set(ancestors([variable], blockers=self.model.free_RVs))
        marked = np.isin(self._all_owners, [x.name for x in self.model.free_RVs if x in upstream])
        if self._tie is not None and marked[self._tie.tied].any():
            marked |= self._tie.involved
        marked = marked[self._free]
        return marked if self._basis is None else np.asarray(self._basis[marked].any(axis=0))

    def in_theta(self, graphs: Sequence[TensorVariable]) -> list[TensorVariable]:
        """Rewrite expressions of the value variables in terms of ``theta``."""
        pieces, whole = {}, self.theta
        if self._basis is not None:
            whole = self.start + pt.as_tensor(self._basis) @ (whole - self.start)
        if len(self._all) > len(self.start):
            whole = pt.as_tensor(self._all)[self._free].set(whole)
        if self._tie is not None:
            whole = self._tie(whole)[0]
        for value, part, shape in zip(self._values, self._slices, self._shapes, strict=True):
            piece = whole[part].reshape(shape)
            piece = piece if value.dtype.startswith("float") else held(piece)
            pieces[value] = value.type.filter_variable(piece.astype(value.dtype))
        return graph_replace([graph.copy() for graph in graphs], pieces, strict=False)

    def compile(
        self,
        inputs: Sequence[TensorVariable],
        outputs: TensorVariable | Sequence[TensorVariable],
        rewrite: Rewrite = True,
    ) -> Callable[..., Any]:
        """Compile to NumPy calls unless a mode was asked for.

        The time goes into the kernels, and a search needs too few evaluations to repay
        the many seconds that C or numba would take over the rest of the graph.
        """
        with self.model:
            if "mode" not in self._compile_kwargs:
                return compile_to_numpy(inputs, outputs, rewrite, **self._compile_kwargs)
            options = {"on_unused_input": "ignore", **self._compile_kwargs}
            return pymc_compile(list(inputs), outputs, **options)

    def compile_for_sampling(
        self, inputs: Sequence[TensorVariable], outputs: TensorVariable | Sequence[TensorVariable]
    ) -> Callable[..., Any]:
        """Compile as PyMC's samplers would, for a function that is called very often."""
        if pytensor.config.mode == "FAST_COMPILE" or is_numpy_mode(pytensor.config.mode):
            return self.compile(inputs, outputs)
        options = {"on_unused_input": "ignore", "trust_input": True, **self._compile_kwargs}
        with self.model, strict_arithmetic():
            return pymc_compile(list(inputs), outputs, **options)

    @cached_property
    def given(self) -> dict[TensorVariable, Given]:
        """The parameters of the package's observed variables, kept so that evaluators are too."""
        own = (rv for rv in self.model.observed_RVs if isinstance(rv.owner.op, OutcomeRV))
        return {rv: given_to(rv) for rv in own}

    def evaluator(
        self, variables: Sequence[TensorVariable], quick: bool = False
    ) -> Callable[..., list[np.ndarray]]:
        """Compile model expressions, on their natural scale, as a function of ``theta``.

        ``quick`` skips the rewrites, which take longer than many calls.
        """
        if (key := (quick, *variables)) not in self._evaluators:
            graphs = self.in_theta(self.model.replace_rvs_by_values([v.copy() for v in variables]))
            make = partial(compile_to_numpy, rewrite=False) if quick else self.compile
            self._evaluators[key] = make([self.theta], graphs)
        return self._evaluators[key]

    def as_initvals(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """Return the free variables by name, on their natural scale, as ``pm.sample`` takes them.

        It cannot take every transformed one, such as a zero-sum vector. A transformed variable from
        ``pymc.dims`` it cannot take at all, so that one is left out.
        """
        transforms = self.model.rvs_to_transforms
        variables = [
            x for x in self.model.free_RVs if isinstance(x, TensorVariable) or not transforms[x]
        ]
        values = self.evaluator(variables, quick=True)(theta)
        return {rv.name: np.array(x, rv.dtype) for rv, x in zip(variables, values, strict=True)}

    def natural(self, theta: np.ndarray) -> np.ndarray:
        """Return the free variables on their natural scale, as one vector."""
        return joined(self.evaluator(self.model.free_RVs, quick=True))(theta)
