"""Passing between units and their rows, where each unit's rows follow each other."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.link.c.type import generic
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_simest._compat import PullbackOp, vectorize_dispatch

_MANY_POINTS = 16


class Groups:
    """The rows of some units, which have ``counts`` each."""

    def __init__(self, counts: np.ndarray) -> None:
        self.counts = counts
        self.bounds = np.concatenate([[0], np.cumsum(counts)])

    @cached_property
    def membership(self) -> sparse.csr_array:
        """The matrix that sums each unit's rows."""
        rows = int(self.bounds[-1])
        parts = np.ones(rows), np.arange(rows), self.bounds
        return sparse.csr_array(parts, (len(self.counts), rows))


def groups_placeholder() -> Variable:
    """Return a variable that stands for :class:`Groups`."""
    return generic("groups")


class _Regroup(PullbackOp):
    """Changes the length of one ``axis``: 0, or 1 after an axis over points.

    NumPy is quick only along long runs of memory. So the points are innermost if they are many,
    and otherwise the rows are.
    """

    __props__ = ("axis",)

    def __init__(self, axis: int = 0) -> None:
        self.axis = axis

    def make_node(self, x: TensorVariable, groups: Variable) -> Apply:
        shape = [None if k == self.axis else n for k, n in enumerate(x.type.shape)]
        return Apply(self, [x, groups], [x.type.clone(shape=shape)()])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [False]]

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        opposite = Collect if isinstance(self, Spread) else Spread
        return [opposite(self.axis)(cotangents[0], inputs[1]), DisconnectedType()()]


class Spread(_Regroup):
    """Gives each row its unit's value."""

    def perform(self, node: Apply, inputs: Sequence, outputs: Sequence[list]) -> None:
        x, groups = inputs
        others = range(x.ndim - 1, self.axis, -1)
        many = self.axis and len(x) >= _MANY_POINTS
        order = [*others, *((1, 0) if many else range(self.axis + 1))]
        rows = np.repeat(x.transpose(order), groups.counts, axis=order.index(self.axis))
        outputs[0][0] = rows.transpose(np.argsort(order))


class Collect(_Regroup):
    """Sums each unit's rows."""

    def perform(self, node: Apply, inputs: Sequence, outputs: Sequence[list]) -> None:
        x, groups = inputs
        if x.ndim > self.axis + 1:
            shape = list(x.shape)
            shape[self.axis] = len(groups.counts)
            total = np.empty(shape, x.dtype, order="F")
            for cell in np.ndindex(x.shape[self.axis + 1 :]):
                total[(..., *cell)] = (groups.membership @ x[(..., *cell)].T).T
        else:
            total = (groups.membership @ x.T).T.astype(x.dtype, copy=False)
        outputs[0][0] = total


@vectorize_dispatch.register(_Regroup)
def _over_points(op: _Regroup, node: Apply, x: TensorVariable, groups: Variable) -> Apply:
    return type(op)(op.axis + x.ndim - node.inputs[0].ndim).make_node(x, groups)
