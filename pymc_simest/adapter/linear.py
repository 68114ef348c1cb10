"""Reading a mean off a graph as data times *features*, which may be any functions of parameters."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort, walk
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from pymc_simest.kernels import linear_index

# Affine in all their varying inputs together. Some are in one generation of PyTensor only.
_SUMS = {
    *(
        "Add",
        "Sub",
        "Neg",
        "Identity",
        "Second",
        "Cast",
        "Sum",
        "ViewOp",
        "CheckAndRaise",
        "Assert",
    ),
    *(
        "DimShuffle",
        "Reshape",
        "SpecifyShape",
        "JoinDims",
        "SplitDims",
        "Alloc",
        "Join",
        "MakeVector",
    ),
    *(
        f"{kind}Subtensor{one}"
        for kind in ("", "Inc", "Advanced", "AdvancedInc")
        for one in ("", "1")
    ),
}
_PRODUCTS = {"Mul", "Dot", "Einsum"}  # affine in any one input
_BUT_FOR = {"Switch": 0, "TrueDiv": 1}  # affine if this input is data


def _kind(node: Apply) -> str:
    op = (
        node.op.scalar_op if isinstance(node.op, Elemwise) else getattr(node.op, "core_op", node.op)
    )
    return type(op).__name__ if type(op).__module__.startswith("pytensor.") else ""


def is_product(node: Apply) -> bool:
    """Say whether a node multiplies its inputs, element by element or as matrices."""
    return _kind(node) in _PRODUCTS


def _is_affine(node: Apply, varying: set[Variable]) -> bool:
    kind, moving = _kind(node), [x for x in node.inputs if x in varying]
    if not all(getattr(x, "dtype", "").startswith("float") for x in (*moving, *node.outputs)):
        return False
    if kind in _BUT_FOR:
        return node.inputs[_BUT_FOR[kind]] not in varying
    return kind in _SUMS or (kind in _PRODUCTS and len(moving) == 1)


def features_of(
    means: Sequence[TensorVariable], values: Sequence[TensorVariable]
) -> list[TensorVariable]:
    """Return the expressions nearest to ``values`` in which all the means are affine."""
    varying = set(values)
    for node in toposort(means):
        if _kind(node) not in ("Shape", "Shape_i") and varying.intersection(node.inputs):
            varying.update(node.outputs)

    def passed(v: Variable) -> bool:
        return v in varying and v.owner is not None and _is_affine(v.owner, varying)

    met = walk(means, lambda v: v.owner.inputs if passed(v) else ())
    return [v for v in met if v in varying and not passed(v)]


class LinearMap:
    """A (d, N) mean that is an offset plus data times a vector of features."""

    def __init__(self, mean: Callable[[np.ndarray], np.ndarray], size: int) -> None:
        self.size, self.offset = size, np.array(mean(np.zeros(size)), float, order="C")
        rows, places = [], []
        for k, unit in enumerate(np.eye(size)):
            column = mean(unit) - self.offset
            for j in np.flatnonzero(column.any(axis=1)):
                rows.append(column[j].copy())
                places.append((j, k))
        self.values = np.reshape(rows, (len(rows), self.offset.shape[1]))
        self.target, self.feature = np.array(places, np.int64).reshape(-1, 2).T.copy()
        self.rows = self.values, self.target, self.feature

    def mean(self, features: np.ndarray) -> np.ndarray:
        """Return the mean at these features."""
        out = self.offset.copy()
        linear_index.push(*self.rows, features, out)
        return out

    def pull(self, by_mean: np.ndarray) -> np.ndarray:
        """Turn a gradient in the mean into one in the features."""
        out = np.zeros(self.size)
        linear_index.pull(*self.rows, by_mean, out)
        return out

    @cached_property
    def products(self) -> np.ndarray:
        """The inner products of the design's rows."""
        return self.values @ self.values.T

    def information(self, precision: np.ndarray) -> np.ndarray:
        """Return the features' precision, were variables with this mean and precision observed."""
        out = np.zeros((self.size, self.size))
        linear_index.weigh_products(self.products, self.target, self.feature, precision, out)
        return out

    def columns(self, features: np.ndarray) -> np.ndarray:
        """Return what each of some features multiplies, shaped (features, d, N)."""
        return np.array([self.mean(unit) - self.offset for unit in np.eye(self.size)[features]])


class Cells:
    """A (d, N) mean whose cells are themselves features, from position ``first`` on."""

    def __init__(self, shape: tuple[int, ...], first: int, size: int) -> None:
        self.shape, self.size = shape, size
        self.part = slice(first, first + int(np.prod(shape)))

    def mean(self, features: np.ndarray) -> np.ndarray:
        """Return the mean at these features."""
        return features[self.part].reshape(self.shape).copy()

    def pull(self, by_mean: np.ndarray) -> np.ndarray:
        """Turn a gradient in the mean into one in the features."""
        out = np.zeros(self.size)
        out[self.part] = by_mean.ravel()
        return out
