"""Looking at the data inside a PyTensor graph, without compiling anything."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.logprob.abstract import MeasurableOp, ValuedRV
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, toposort, walk
from pytensor.scalar.basic import Add, Cast, UnaryScalarOp, as_scalar
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.type import TensorType

from pymc_simest._compat import default_transform
from pymc_simest.graph.straight_line import StraightLine


class Held(UnaryScalarOp):
    """Stops a gradient. PyMC strips PyTensor's ``disconnected_grad`` before it differentiates."""

    nfunc_spec = ("positive", 1, 1)

    def make_node(self, x: TensorVariable) -> Apply:
        return Apply(self, [x := as_scalar(x)], [x.type()])

    def impl(self, x: float) -> float:
        return x

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False]]

    def c_code(
        self,
        node: Apply,
        name: str,
        inputs: Sequence[str],
        outputs: Sequence[str],
        sub: Mapping[str, str],
    ) -> str:
        return f"{outputs[0]} = {inputs[0]};"

    def c_code_cache_version(self) -> tuple[int]:
        return (1,)


held = Elemwise(Held())


def is_random(variable: Variable) -> bool:
    """Say whether a variable is itself a distribution's draw."""
    return variable.owner is not None and isinstance(variable.owner.op, MeasurableOp)


def _is_stored(variable: Variable) -> bool:
    return isinstance(variable, Constant | SharedVariable)


def is_data(variable: TensorVariable) -> bool:
    """Say whether a variable depends on stored values alone."""
    return all(not is_random(v) if v.owner else _is_stored(v) for v in ancestors([variable]))


def before_cast(variable: TensorVariable) -> TensorVariable:
    """Undo PyMC's cast of observed data to integers, which would hide a fractional value."""
    op = variable.owner.op if variable.owner else None
    if isinstance(op, Elemwise) and isinstance(op.scalar_op, Cast):
        return variable.owner.inputs[0]
    return variable


def unwrapped(x: TensorVariable) -> TensorVariable:
    """Look through Deterministics, and through axes that were added and dropped again."""
    while x.owner and isinstance(op := x.owner.op, ViewOp | DimShuffle):
        kept = [k for k in getattr(op, "new_order", ()) if k != "x"]
        if kept != sorted(kept):
            break
        x = x.owner.inputs[0]
    return x


def as_product(
    x: TensorVariable,
) -> tuple[TensorVariable | None, TensorVariable, TensorVariable] | None:
    """Split a matrix that is ``offset + terms @ vector``, where all but the vector are data."""
    offset, node = None, unwrapped(x).owner
    if node and isinstance(getattr(node.op, "scalar_op", None), Add) and len(node.inputs) == 2:
        offset, product = sorted(node.inputs, key=is_data, reverse=True)
        node = unwrapped(product).owner if is_data(offset) else None
    if not (node and isinstance(getattr(node.op, "core_op", None), Dot)):
        return None
    terms, column = node.inputs
    shaped = x.ndim == 2 and terms.type.broadcastable[:-1] == x.type.broadcastable == (False, False)
    if not (shaped and is_data(terms) and column.type.broadcastable[::2] == (True, True)):
        return None
    return offset, terms, column.dimshuffle(1)


def substituted(
    outputs: Sequence[Variable],
    replacements: Mapping[Variable, Variable],
    remake: Callable[[Apply, list[Variable]], Sequence[Variable] | None] = lambda node, inputs: (
        None
    ),
) -> list[Variable]:
    """Replace variables in graphs. PyTensor 2's own way fails if one lies behind another.

    ``remake`` sees each node with its new inputs, and may return outputs to take its place.
    """
    new = dict(replacements)
    for node in toposort(outputs, blockers=replacements):
        inputs = [new.get(x, x) for x in node.inputs]
        results = remake(node, inputs)
        if results is None and any(a is not b for a, b in zip(inputs, node.inputs, strict=True)):
            results = node.clone_with_new_inputs(inputs).outputs
        for old, output in zip(node.outputs, results or (), strict=False):
            new.setdefault(old, output)
    return [new.get(x, x) for x in outputs]


def containers(outputs: Sequence[TensorVariable]) -> list[TensorVariable]:
    """List the data behind some graphs that ``pm.set_data`` may change."""
    stored = (v for v in ancestors(outputs) if isinstance(v, SharedVariable))
    return [v for v in stored if isinstance(v.type, TensorType)]


def is_masked(container: TensorVariable) -> bool:
    """Say whether it holds a masked array, which is what ``pm.set_data`` makes of one with NaN."""
    return isinstance(container.get_value(borrow=True), np.ma.MaskedArray)


def unmasked(container: TensorVariable) -> np.ndarray:
    """Return such a container's values as a plain array, which every Op takes."""
    values = container.get_value(borrow=True)
    return values.filled(np.nan) if values.dtype.kind == "f" else values.data


def _upstream(variable: TensorVariable, stop: Callable[[Variable], bool]) -> list[Variable]:
    """List the variables met on the way up a graph, not passing those where ``stop`` holds."""
    return list(walk([variable], lambda v: v.owner.inputs if v.owner and not stop(v) else ()))


def random_inputs(variables: Sequence[Variable]) -> list[Variable]:
    """List the nearest random variables behind some graphs."""
    met = (v for variable in variables for v in _upstream(variable, is_random))
    return list(dict.fromkeys(filter(is_random, met)))


def _off_centre(rv: TensorVariable) -> TensorVariable:
    """Return a valid value near the support point, but without its zeros and its symmetry."""
    centre, transform = support_point(rv), default_transform(rv.owner.op, rv)
    if not (isinstance(rv, TensorVariable) and rv.dtype.startswith("float")):
        return centre
    free = transform.forward(centre, *rv.owner.inputs) if transform else centre
    # The sum of the indices keeps a symmetric matrix so.
    turns = sum(
        pt.shape_padright(pt.arange(free.shape[k]), free.ndim - 1 - k) for k in range(free.ndim)
    )
    free = (free + 0.1 * pt.cos(1.0 + turns)).astype(free.dtype)
    return (transform.backward(free, *rv.owner.inputs) if transform else free).astype(rv.dtype)


def _at_points(
    variable: TensorVariable,
    point: Callable[[TensorVariable], TensorVariable],
    keep: Variable | None = None,
) -> TensorVariable:
    # A support point may mention its own variable, for the shape; `keep` ends that recursion.
    def replaced(v: Variable) -> bool:
        return is_random(v) and v is not keep

    random = filter(replaced, _upstream(variable, replaced))
    points = {v: v.type.filter_variable(_at_points(point(v), point, v)) for v in random}
    return substituted([variable], points)[0]


def _without_values(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """Drop the marks that PyMC puts on random variables while it derives a log-density."""
    return inputs[:1] if isinstance(node.op, ValuedRV) else None


def typical_value(variable: TensorVariable, off_centre: bool = False) -> np.ndarray | None:
    """Evaluate a variable with each random variable at its support point, or ``off_centre``.

    Return None if it has symbolic inputs, or a random variable without a support point.
    """
    if isinstance(variable, Constant):
        return np.asarray(variable.data)
    if isinstance(variable, SharedVariable):
        view = np.asarray(variable.get_value(borrow=True)).view()
        view.setflags(write=False)
        return view
    if not all(v.owner or _is_stored(v) for v in ancestors([variable])):
        return None
    try:
        [variable] = substituted([variable], {}, _without_values)
        graph = _at_points(variable, _off_centre if off_centre else support_point)
        masked = {
            x: pytensor.shared(unmasked(x), shape=x.type.shape)
            for x in containers([graph])
            if is_masked(x)
        }
        [graph] = substituted([graph], masked)
        with np.errstate(all="ignore"):
            if not any(node.op.destroy_map for node in toposort([graph])):
                return np.asarray(StraightLine([], [graph])()[0])
            function = pytensor.function([], graph, mode=Mode("py", None), accept_inplace=True)
            return np.asarray(function())
    except NotImplementedError:
        return None


def current_shape(variable: TensorVariable) -> tuple[int | None, ...]:
    """Return a variable's shape as the data now stand, with None for what cannot be known."""
    if None not in variable.type.shape:
        return variable.type.shape
    value = typical_value(variable)
    return variable.type.shape if value is None else value.shape


def non_finite_data(variable: TensorVariable) -> list[TensorVariable]:
    """Find the largest data-only parts of an expression that hold NaN or an infinity."""
    parts = _upstream(variable, lambda v: is_random(v) or is_data(v))
    floats = [v for v in parts if isinstance(v.type, TensorType) and v.dtype.startswith("float")]
    values = {v: np.asarray(typical_value(v)) for v in floats if is_data(v)}
    # A lone infinity is a bound, as in an interval's transform or a clip, and not a covariate.
    bounds = {v for v, x in values.items() if x.size == 1 and np.isinf(x) and not containers([v])}
    return [v for v, x in values.items() if v not in bounds and not np.isfinite(x).all()]


def with_stand_ins(
    variable: TensorVariable, used: TensorVariable
) -> tuple[TensorVariable, TensorVariable | None]:
    """Put ones in place of data that are not finite, which 0 * NaN would spread into gradients.

    If any were replaced, also return a mask that is false where a ``used`` cell has changed.
    The caller must give those units -inf.
    """
    holes = [] if is_data(variable) else non_finite_data(variable)
    if not holes:
        return variable, None
    # Other data, such as a mask made by isnan, must go on seeing the holes.
    kept = {x: x for x in _upstream(variable, lambda v: is_random(v) or is_data(v)) if is_data(x)}

    def filled(value: float) -> TensorVariable:
        new = {x: pt.switch(pt.isnan(x) | pt.isinf(x), np.array(value, x.dtype), x) for x in holes}
        return substituted([variable], kept | new)[0]

    # An infinity that a used cell takes in its stride, as exp(-distance) does, is no hole.
    meant = typical_value(
        (pt.isnan(filled(np.nan)) & (pt.abs(variable) < np.inf) & pt.neq(used, 0)).any()
    )
    if meant:
        return variable, None
    clean = filled(1.0)
    same = pt.abs(held(clean) - held(variable)) <= 1e-5 * (1 + pt.abs(held(clean)))
    return clean, same | pt.eq(used, 0)
