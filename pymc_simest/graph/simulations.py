"""Finding the simulations in a graph, and giving them other draws."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy

from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorLike, TensorVariable

from pymc_simest.graph.draws import DrawPlan
from pymc_simest.graph.kernel_op import DRAWS, KernelOp
from pymc_simest.graph.values import substituted


def is_simulation(node: Apply) -> bool:
    """Say whether a node simulates, as an exact kernel does not."""
    return isinstance(node.op, KernelOp) and node.op.plan is not None


def simulations(*graphs: TensorVariable) -> list[Apply]:
    """List the nodes that simulate, from the outputs up."""
    return list(
        dict.fromkeys(v.owner for v in ancestors(graphs) if v.owner and is_simulation(v.owner))
    )


def is_nested(nodes: Sequence[Apply]) -> bool:
    """Say whether one simulation's result enters another, which leaves the outer one biased.

    Siblings, such as the components of a mixture, are not nested.
    """
    return any(simulations(*node.inputs) for node in nodes)


def with_draws(
    graph: TensorVariable, draws: Mapping[Apply, Sequence[TensorLike]]
) -> TensorVariable:
    """Give some of a graph's simulations other ``points`` and another ``rule``."""

    def remake(node: Apply, inputs: list[TensorVariable]) -> list[TensorVariable] | None:
        if node not in draws:
            return None
        named = dict(zip(node.op.arguments, inputs, strict=True))
        return node.op.apply(**named | dict(zip(DRAWS, draws[node], strict=True)))

    return substituted([graph], {}, remake)[0]


def with_plans(
    graph: TensorVariable, change: Callable[[KernelOp, DrawPlan], DrawPlan]
) -> TensorVariable:
    """Return a graph with each simulation's plan replaced by a function of its Op and plan."""
    nodes = set(simulations(graph))

    def remake(node: Apply, inputs: list[TensorVariable]) -> list[TensorVariable] | None:
        if node not in nodes:
            return None
        op = copy(node.op)
        op.plan = change(node.op, node.op.plan)
        named = zip(op.arguments, inputs, strict=True)
        return op.apply(**{name: x for name, x in named if name not in DRAWS})

    return substituted([graph], {}, remake)[0]
