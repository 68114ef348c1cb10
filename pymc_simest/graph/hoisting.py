"""Computing the parts of a graph that depend on data alone once, and not in every call."""

import operator
from collections.abc import Sequence

import numpy as np
import pytensor
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.math import Dot
from pytensor.tensor.type import TensorType

from pymc_simest.graph.numpy_mode import compile_to_numpy
from pymc_simest.graph.values import substituted, typical_value

_BULKY = 2000  # elements; smaller data do not repay the extra function
_VIEWS = {"DimShuffle", "SpecifyShape", "ViewOp", "Shape", "Shape_i"}
_PLAIN = {
    *_VIEWS,
    *("Elemwise", "Sum", "Any", "All", "Reshape", "Alloc", "Join", "MakeVector"),
    *("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "ScalarFromTensor"),
}


class StoredValues:
    """Tells when some shared variables have been given new values, which are new objects."""

    def __init__(self, shared: Sequence[SharedVariable]) -> None:
        self._shared = list(shared)
        self._known: list[object] | None = None

    def changed(self) -> bool:
        """Say whether any has since this was last asked, and always yes the first time."""
        then, self._known = self._known, [x.get_value(borrow=True) for x in self._shared]
        return then is None or not all(map(operator.is_, then, self._known))


def shared_behind(graphs: Sequence[Variable]) -> list[SharedVariable]:
    """List the shared variables that some graphs read."""
    return [x for x in ancestors(graphs) if isinstance(x, SharedVariable)]


def _is_scattered(x: Variable) -> bool:
    """Say whether it is a bulky stack of matrices that every product would copy into C order."""
    if not (isinstance(x, Constant | SharedVariable) and isinstance(x.type, TensorType)):
        return False
    value = np.asarray(typical_value(x))
    return value.ndim > 2 and value.size >= _BULKY and not value.flags.c_contiguous


def _costly_data(graph: TensorVariable) -> list[TensorVariable]:
    """List the largest parts that are computed from bulky shared data alone, and scattered data."""
    stored = [x for x in ancestors([graph]) if isinstance(x, Constant | SharedVariable)]
    arrays = (x for x in stored if isinstance(x, SharedVariable) and isinstance(x.type, TensorType))
    bulky = {x for x in arrays if x.get_value(borrow=True).size >= _BULKY}
    data, costly, found = set(stored), set[Variable](), dict[Variable, None]()
    for node in toposort([graph]):
        kind = type(node.op).__name__
        if not (kind in _PLAIN and data.issuperset(node.inputs)):
            product = isinstance(getattr(node.op, "core_op", None), Dot)
            found |= {x: None for x in node.inputs if x in costly or (product and _is_scattered(x))}
            continue
        data.update(node.outputs)
        if not kind.startswith("Shape") and bulky.intersection(node.inputs):
            bulky.update(node.outputs)
            if kind not in _VIEWS or costly.intersection(node.inputs):
                costly.update(x for x in node.outputs if isinstance(x.type, TensorType))
    return list(found)


class Hoisted:
    """``graph`` reads those parts from shared variables. Call ``refresh`` before it is run."""

    def __init__(self, graph: TensorVariable) -> None:
        parts = _costly_data(graph)
        self._sources = StoredValues(shared_behind(parts))
        self._kept = [
            pytensor.shared(np.zeros([n or 0 for n in x.type.shape], x.dtype), shape=x.type.shape)
            for x in parts
        ]
        self._compute = compile_to_numpy([], parts, rewrite=False) if parts else list
        [self.graph] = substituted([graph], dict(zip(parts, self._kept, strict=True)))

    def refresh(self) -> None:
        """Follow the data, if they have changed."""
        if self._sources.changed():
            for kept, value in zip(self._kept, self._compute(), strict=True):
                kept.set_value(np.array(value, order="C", copy=None), borrow=True)
