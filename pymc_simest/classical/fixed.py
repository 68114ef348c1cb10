"""Starting parameters at given values, or holding them there, by any name that a fit shows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable
from scipy import linalg

from pymc_simest.adapter.flat import FlatModel, axes_of, check_start, element_labels, initial_point
from pymc_simest.adapter.ties import Tie, solve_equations
from pymc_simest.distributions.covariance.structures import readings
from pymc_simest.errors import listed, warn
from pymc_simest.graph.numpy_mode import compile_to_numpy
from pymc_simest.optimize.differences import jacobian
from pymc_simest.optimize.objective import FAR

Given = Mapping[str, ArrayLike]
Axes = Mapping[str, Sequence[object]]
_ON_BOUND = 15.0  # on the unconstrained scale
_STEP = 1e-4


@dataclass
class _Wanted:
    """Values for ``free`` variables, with a mask of those given; and for functions of them."""

    free: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    labels: list[str] = field(default_factory=list)
    functions: list[TensorVariable] = field(default_factory=list)
    targets: list[float] = field(default_factory=list)

    def add(self, label: str, function: TensorVariable, target: float) -> None:
        self.labels.append(label)
        self.functions.append(function)
        self.targets.append(target)

    def __str__(self) -> str:
        return listed([f"{x} = {y:g}" for x, y in zip(self.labels, self.targets, strict=True)])


def _aligned(argument: str, name: str, value: ArrayLike, axes: Axes) -> ArrayLike:
    """Put labelled values in the variable's order; other labels than its own mean nothing."""
    if not isinstance(value, pd.Series | pd.DataFrame | xr.DataArray) or value.ndim != len(axes):
        return value
    array = xr.DataArray(value)
    if set(array.dims) == set(axes):
        array = array.transpose(*axes)
    for dim, own in zip(array.dims, map(list, axes.values()), strict=True):
        given = list(array.indexes.get(dim, ()))
        if not given or isinstance(array.indexes[dim], pd.RangeIndex):
            continue
        if set(given) <= set(own):
            array = array.reindex({dim: own})
        elif any(x in own and own.index(x) != k for k, x in enumerate(given)):
            raise ValueError(
                f"{argument}[{name!r}] has the labels {listed(given)}, but the variable has "
                f"{listed(own)}. Use its labels, or give plain numbers in its order."
            )
    return array.values


def _numbers(argument: str, name: str, value: ArrayLike, axes: Axes) -> np.ndarray:
    shape, aligned = tuple(map(len, axes.values())), _aligned(argument, name, value, axes)
    try:
        return np.array(np.broadcast_to(np.asarray(aligned, float), shape))
    except (TypeError, ValueError):
        raise ValueError(
            f"{argument}[{name!r}] is {value!r}. Give numbers of shape {shape}, with NaN for "
            "those that stay free."
        ) from None


def _wanted(flat: FlatModel, argument: str, given: Given) -> _Wanted:
    """Sort the given values by what they name: variables, their elements, or readings."""
    model, wanted, left = flat.model, _Wanted(), dict(given)
    now = dict(
        zip(model.free_RVs, flat.evaluator(model.free_RVs, quick=True)(flat.start), strict=True)
    )
    for name, shape in flat.shapes.items():
        if not any(str(key).startswith(name) for key in left):
            continue
        variable, axes = model.named_vars[name], axes_of(model, name, shape)
        values = _numbers(argument, name, left.pop(name, np.nan), axes)
        labels = element_labels(name, list(axes.values()))
        for k, label in enumerate(labels):
            if label in left:
                values.flat[k] = _numbers(argument, label, left.pop(label), {})
        marked = ~np.isnan(values)
        if variable not in now:
            for k in np.flatnonzero(marked).tolist():
                wanted.add(labels[k], variable.ravel()[k], values.flat[k])
        elif marked.any():
            wanted.free[name] = np.where(marked, values, now[variable]), marked
    known = [name for name in flat.shapes if name not in flat.internal]
    for structure in flat.structures:
        rows, _ = axes_of(model, structure.name, flat.shapes[structure.name]).values()
        own = readings(structure, rows)
        known += [x.label for x in own[-1:]]
        for reading in (x for x in own if x.label in left):
            target = float(_numbers(argument, reading.label, left.pop(reading.label), {}))
            wanted.add(reading.label, reading.of(model.named_vars[reading.source]), target)
    if left:
        raise ValueError(
            f"{argument} has {list(left)}. Name a variable, or one of its elements as the printed "
            f"fit labels it. The model has {listed(known, 12)}."
        )
    return wanted


class _Equations:
    """The gaps of the wanted functions from their targets, as a function of ``theta``."""

    def __init__(self, flat: FlatModel, wanted: _Wanted) -> None:
        self.flat, targets = flat, np.array(wanted.targets)
        stacked = flat.model.replace_rvs_by_values([pt.stack(wanted.functions)])
        self.graph = (flat.in_theta(stacked)[0] - targets) / np.maximum(np.abs(targets), 1)
        self.gaps = compile_to_numpy([flat.theta], self.graph, rewrite=False)

    def jacobian(self, theta: np.ndarray) -> np.ndarray:
        return jacobian(self.gaps, theta, _STEP)

    def solve(self, start: np.ndarray, moving: np.ndarray) -> np.ndarray | None:
        return solve_equations(self.gaps, self.jacobian, start, moving, self.flat.transformed)

    def tie(self, rows: np.ndarray, tied: np.ndarray, involved: np.ndarray) -> Tie:
        """Return what keeps some of the equations true. It needs their exact Jacobian."""
        theta = self.flat.theta
        exact = pt.stack([pytensor.grad(self.graph[k], theta) for k in rows])
        gaps, exact_jacobian = (compile_to_numpy([theta], x) for x in (self.graph[rows], exact))
        return Tie(gaps, exact_jacobian, tied, involved, self.flat.transformed)


def _nearby(theta: np.ndarray) -> np.ndarray:
    """Return a point without symmetries, at which no derivative is zero by chance."""
    return theta + 0.1 * np.cos(np.arange(len(theta)))


def _with_free(flat: FlatModel, wanted: _Wanted) -> np.ndarray:
    values = {name: x for name, (x, _) in wanted.free.items()}
    theta = flat.from_point(initial_point(flat.model, values))
    # A value on its bound is infinite on the unconstrained scale.
    return np.where(np.isinf(theta) & flat.transformed, np.sign(theta) * FAR, theta)


def start_at(flat: FlatModel, start: Given | None) -> np.ndarray:
    """Return ``theta`` for natural values; what they leave open stays near PyMC's initial point."""
    if not isinstance(start, Mapping | None):
        raise TypeError(
            f"start must be a dict of values by name, or a list of dicts; got {start!r}."
        )
    if not start:
        return flat.start
    if any(isinstance(x, str | TensorVariable) for x in start.values()):  # as PyMC's initvals
        return flat.from_point(initial_point(flat.model, check_start(flat.model, start)[0]))
    wanted = _wanted(flat, "start", start)
    theta = _with_free(flat, wanted)
    if not wanted.functions:
        return theta
    moving = ~np.isin(flat.owners, list(wanted.free))
    if not any(flat.behind(x)[moving].any() for x in wanted.functions):
        return theta  # the free variables say it all, as in another fit's params
    solved = _Equations(flat, wanted).solve(theta, moving)
    if solved is None:
        raise ValueError(
            f"start has {wanted}, which the model cannot reach. Give values within their ranges."
        )
    return solved


def _hold_free(flat: FlatModel, wanted: _Wanted) -> tuple[np.ndarray, np.ndarray]:
    """Return ``theta`` with the free variables' values in it, and a mask of their entries."""
    theta = _with_free(flat, wanted)
    held = np.zeros(len(theta), bool)
    for name, (values, marked) in wanted.free.items():
        own = flat.owners == name
        held[own] = marked.ravel() if own.sum() == marked.size else True
        # Moving all that stays free shows whether the fixed values depend on any of it.
        natural = flat.evaluator([flat.model.named_vars[name]], quick=True)
        [moved] = natural(np.where(held, theta, _nearby(theta)))
        whole = marked.all() or own.sum() == marked.size
        if not (whole and np.allclose(moved[marked], values[marked], rtol=1e-6, atol=1e-12)):
            raise ValueError(
                f"{name!r} cannot be held at {values[marked].tolist()}: that is outside its range, "
                "or its transform ties it to elements or bounds that stay free. Fix those too."
            )
        if name.endswith("_unit") and name in flat.internal:
            warn(
                f"fixed holds {name}, which is an internal coordinate and not a correlation. To "
                f"hold the correlation, name {flat.internal[name]}."
            )
    return np.where(held, theta, flat.start), held


def _independent_columns(matrix: np.ndarray) -> np.ndarray:
    """Return the positions of as many columns as the rank, the most telling first."""
    triangle, order = linalg.qr(matrix, mode="r", pivoting=True)
    sizes = np.abs(np.diag(triangle))
    return order[: np.sum(sizes > 1e-6 * sizes.max())]


def _hold_functions(
    flat: FlatModel, wanted: _Wanted, theta: np.ndarray, held: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Tie | None]:
    """Solve the equations. Entries that they determine are held, and others follow a tie."""
    equations = _Equations(flat, wanted)
    reads = np.abs(equations.jacobian(_nearby(flat.start))) > 1e-11
    solved = equations.solve(theta, ~held)
    if solved is None:
        raise ValueError(
            f"fixed has {wanted}, which the model cannot reach: a value is outside its range, or "
            "the values contradict one another or the model's structure. Correct or drop some."
        )
    held = held.copy()
    while (single := (reads & ~held).sum(axis=1) == 1).any():
        held |= reads[single].any(axis=0)
    on_bound = held & flat.transformed & (np.abs(solved - theta) > _ON_BOUND)
    solved = np.where(on_bound, np.sign(solved) * FAR, solved)
    if not (involved := reads.any(axis=0) & ~held).any():
        return solved, held, None
    jacobian = equations.jacobian(solved) * involved
    tied = np.isin(np.arange(len(theta)), _independent_columns(jacobian))
    if np.array_equal(tied, involved):
        return solved, held | tied, None
    if not tied.any():
        raise ValueError(
            f"fixed has {wanted}, which is on the edge of what the model can reach. Hold the "
            "variables behind it, or give a value inside the range."
        )
    return solved, held | tied, equations.tie(_independent_columns(jacobian.T), tied, involved)


def with_fixed(
    flat: FlatModel, fixed: Given, starts: Sequence[np.ndarray]
) -> tuple[FlatModel, list[np.ndarray]]:
    """Take what is ``fixed`` out of ``theta``; return the smaller model, and the starts in it."""
    wanted, tie = _wanted(flat, "fixed", fixed), None
    theta, held = _hold_free(flat, wanted)
    if wanted.functions:
        theta, held, tie = _hold_functions(flat, wanted, theta, held)
    if held.all():
        raise ValueError("fixed holds every parameter, so there is nothing to estimate.")
    smaller = flat.without(held, theta, tie)
    return smaller, [smaller.start, *(x[~held] for x in starts[1:])]
