"""A linker by which PyTensor, and so PyMC, runs a graph as direct calls of NumPy."""

from collections.abc import Callable, Mapping, Sequence

from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.link.vm import VM, VMLinker

from pymc_simest.graph.node_steps import step_of
from pymc_simest.graph.straight_line import StraightLine

Cells = Sequence[list]


class _Line(VM):
    allow_gc = True

    def __init__(
        self, fgraph: FunctionGraph, order: Sequence[Apply], inputs: Cells, outputs: Cells
    ) -> None:
        super().__init__(fgraph, [], [], [])
        self._line = StraightLine(fgraph.inputs, fgraph.outputs, order)
        self._cells = inputs, outputs

    def __call__(self) -> None:
        inputs, outputs = self._cells
        for cell, value in zip(outputs, self._line.run(*[x[0] for x in inputs]), strict=True):
            cell[0] = value


def _thunk(node: Apply, old: Callable, computed: Mapping[Variable, list]) -> Callable:
    step = step_of(node)

    def thunk() -> None:
        result = step(*[cell[0] for cell in vars(old)["inputs"]])
        results = result if isinstance(result, list) and node.nout > 1 else [result]
        for x, cell, value in zip(node.outputs, vars(old)["outputs"], results, strict=True):
            cell[0], computed[x][0] = value, True

    vars(thunk).update(vars(old))
    return thunk


class NumpyLinker(VMLinker):
    """Only a graph with lazy branches, or that overwrites arrays, needs PyTensor's own machine."""

    def make_vm(self, nodes: Sequence[Apply], thunks: list, *storage: object) -> VM:
        inputs, outputs, *_, computed, _ = storage
        lazy = any(thunk.lazy for thunk in thunks)
        in_place = (node.inputs[k] for node in nodes for [k] in node.op.destroy_map.values())
        if not (lazy or any(hasattr(x, "dtype") for x in in_place)):
            return _Line(self.fgraph, nodes, inputs, outputs)  # type: ignore[arg-type]
        for k, (node, thunk) in enumerate(zip(nodes, thunks, strict=True)):
            thunks[k] = thunk if thunk.lazy else _thunk(node, thunk, computed)  # type: ignore[arg-type]
        return super().make_vm(nodes, thunks, *storage)
