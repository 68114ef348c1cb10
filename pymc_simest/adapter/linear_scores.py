"""The units' scores in the parameters that enter a kernel linearly, all in one pass.

A kernel gives each unit's derivatives in its inputs. Where those inputs are data times parameters,
the chain rule needs only those data.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pytensor
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable

from pymc_simest.adapter.linear import features_of
from pymc_simest.graph.hoisting import StoredValues, shared_behind
from pymc_simest.graph.kernel_op import LogProbOp
from pymc_simest.graph.numpy_mode import compile_to_numpy
from pymc_simest.graph.values import substituted

_FEWEST_UNITS = 1000  # for fewer, the graph is as quick
_MOST_CELLS = 2 * 10**8
_FAR = 2.0**40  # so long a move leaves no rounding from the other parameters' part
_BY_UNIT = {"Elemwise", "DimShuffle", "Reshape", "SpecifyShape", "ViewOp"}
Columns = list[tuple[int, int, np.ndarray, np.ndarray]]
"""An entry of ``theta``, an input, the cells that it moves, and how far, as (cells, units)."""


class LinearScores:
    """For ``terms`` that are those of one kernel ``node``, each times a weight."""

    def __init__(self, terms: TensorVariable, theta: TensorVariable, node: Apply) -> None:
        self._terms, self._theta, self._node = terms, theta, node
        self._inputs = [node.inputs[k] for k in moving_inputs(node, theta)]
        self._read = StoredValues(shared_behind(self._inputs))
        self._columns: Columns | None = None
        self.linear = np.zeros(theta.type.shape[0], bool)
        """Marks the entries that are served, once ``prepare`` has run."""

    @classmethod
    def of(cls, terms: TensorVariable, theta: TensorVariable) -> "LinearScores | None":
        """Return the scores of some terms, if those have that form."""
        kernels = [x for x in toposort([terms]) if isinstance(x.op, LogProbOp)]
        if len(kernels) != 1 or theta in ancestors([terms], blockers=kernels[0].outputs):
            return None
        if any(map(kernels[0].op.row_units, kernels[0].op.differentiable_inputs)):
            return None
        logp = kernels[0].outputs[0]
        later = (
            x for x in toposort([terms], blockers=[logp]) if logp in ancestors(x.inputs, [logp])
        )
        plain = all(type(x.op).__name__ in _BY_UNIT for x in later)
        affine = plain and features_of([terms], [logp]) == [logp]
        return cls(terms, theta, kernels[0]) if affine else None

    @cached_property
    def _evaluate(self) -> pytensor.compile.Function:
        """Gives the inputs, and then all that is not linear on the way to them."""
        curved = [x for x in features_of(self._inputs, [self._theta]) if x is not self._theta]
        return compile_to_numpy([self._theta], [*self._inputs, *curved], rewrite=False)

    @cached_property
    def _weigh(self) -> pytensor.compile.Function:
        logp = self._node.outputs[0].type()
        [terms] = substituted([self._terms], {self._node.outputs[0]: logp})
        return compile_to_numpy([logp], terms, rewrite=False)

    def prepare(self, start: np.ndarray, n_units: int) -> None:
        """Find the linear entries and their data, unless that was done on the same data."""
        if n_units < _FEWEST_UNITS or not (self._read.changed() or self._columns is None):
            return
        n_inputs, point = len(self._inputs), start + 0.1 * np.cos(1.0 + np.arange(len(start)))
        here, self._columns, size = self._evaluate(point), [], 0
        self.linear[:] = False
        for k in range(len(start)):
            there = self._evaluate(point + _FAR * (np.arange(len(start)) == k))
            curved = zip(here[n_inputs:], there[n_inputs:], strict=True)
            if size > _MOST_CELLS or not all(np.array_equal(*x, equal_nan=True) for x in curved):
                continue
            self.linear[k] = True
            for j in range(n_inputs):
                moves = (there[j] - here[j]).reshape(len(here[j]), -1).T / _FAR
                moves = np.where(np.isfinite(moves), moves, 0.0)  # an unused cell may be infinite
                cells = np.flatnonzero(moves.any(axis=1))
                self._columns.append((k, j, cells, np.ascontiguousarray(moves[cells])))
                size += moves[cells].size

    def scores(self, slopes: Sequence[np.ndarray]) -> np.ndarray:
        """Return (entries, units) scores, given the kernel's derivatives in the inputs."""
        n_units = len(slopes[0])
        by_cell = [np.ascontiguousarray(x.reshape(n_units, -1).T) for x in slopes]
        scores = np.zeros((len(self.linear), n_units))
        for k, j, cells, moves in self._columns or ():
            for cell, move in zip(cells, moves, strict=True):
                scores[k] += by_cell[j][cell] * move
        weights = self._weigh(np.ones(n_units)) - self._weigh(np.zeros(n_units))
        return scores * np.nan_to_num(weights)


def moving_inputs(node: Apply, theta: TensorVariable) -> list[int]:
    """List the places of a kernel's differentiable inputs that depend on ``theta``."""
    return [k for k in node.op.differentiable_inputs if theta in ancestors([node.inputs[k]])]
