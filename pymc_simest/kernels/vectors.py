"""A type for ``WIDTH`` numbers at once, with Python's operators. A scalar stands for all its lanes.

LLVM maps it to whatever vector registers the processor has. Unlike a loop that LLVM vectorises by
itself, it needs no checks for overlap and no remainder, which cost most where draws are few.
"""

import math
import operator
from collections.abc import Callable, Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils, imputils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    register_model,
    type_callable,
)

WIDTH = 16
_LANE = ir.IntType(32)

Generate = Callable[[BaseContext, ir.IRBuilder, Signature, Sequence[ir.Value]], ir.Value]
Intrinsic = tuple[Signature, Generate]
"""What defines an intrinsic for some types: its signature, and what writes its LLVM code."""


class Vector(types.Type):
    """Lanes of floats, of 64 bits that count as an unsigned integer, or of truth values."""

    def __init__(self, lane: types.Type, element: ir.Type) -> None:
        self.lane, self.in_llvm = lane, ir.VectorType(element, WIDTH)
        super().__init__(f"Vector({lane})")

    def unify(self, typing_context: Context, other: types.Type) -> "Vector | None":
        """Let a variable start as a scalar, and go on as a vector."""
        return self if types.unliteral(other) == self.lane else None


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: object, kind: Vector) -> None:
        super().__init__(manager, kind, kind.in_llvm)


FLOATS, WORDS = Vector(types.float64, ir.DoubleType()), Vector(types.int64, ir.IntType(64))
MASK = Vector(types.boolean, ir.IntType(1))


def _shuffled(builder: ir.IRBuilder, vector: ir.Value, lanes: Sequence[int]) -> ir.Value:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_LANE, len(lanes))(list(lanes)))


def in_lanes(builder: ir.IRBuilder, scalar: ir.Value) -> ir.Value:
    """Repeat an LLVM value in all lanes."""
    empty = ir.VectorType(scalar.type, WIDTH)(ir.Undefined)
    return _shuffled(builder, builder.insert_element(empty, scalar, _LANE(0)), [0] * WIDTH)


@lower_cast(types.Number, Vector)
@lower_cast(types.Boolean, Vector)
def _widen(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Type, to: Vector, value: ir.Value
) -> ir.Value:
    return in_lanes(builder, context.cast(builder, value, kind, to.lane))


def _binary(functions: Sequence[Callable], instructions: dict[Vector, str]) -> None:
    """Define operators by the name of an LLVM instruction, or by a comparison's symbol."""

    def shared(*kinds: types.Type) -> Vector | None:
        vectors = {x for x in kinds if isinstance(x, Vector)}
        return vectors.pop() if len(vectors) == 1 and vectors <= set(instructions) else None

    def typer(a: types.Type, b: types.Type) -> Vector | None:
        kind = shared(a, b)
        return kind and (kind if instructions[kind].isidentifier() else MASK)

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        kind = shared(*signature.args)
        assert kind is not None
        a, b = (context.cast(builder, *x, kind) for x in zip(args, signature.args, strict=True))
        name = instructions[kind]
        return (
            getattr(builder, name)(a, b)
            if name.isidentifier()
            else builder.fcmp_ordered(name, a, b)
        )

    for function in functions:
        type_callable(function)(lambda context: typer)
        for scalar in (types.Number, types.Boolean):
            lower_builtin(function, Vector, scalar)(
                lower_builtin(function, scalar, Vector)(generate)
            )
        lower_builtin(function, Vector, Vector)(generate)


def _unary(function: Callable, name: str) -> None:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        if name == "fneg":
            return builder.fneg(*args)
        kind = ir.FunctionType(FLOATS.in_llvm, [FLOATS.in_llvm])
        symbol = f"llvm.{name}.v{WIDTH}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), args)

    type_callable(function)(lambda context: lambda x: FLOATS if x == FLOATS else None)
    lower_builtin(function, Vector)(generate)


_binary([operator.add, operator.iadd], {FLOATS: "fadd", WORDS: "add"})
_binary([operator.sub, operator.isub], {FLOATS: "fsub"})
_binary([operator.mul, operator.imul], {FLOATS: "fmul", WORDS: "mul"})
_binary([operator.truediv, operator.itruediv], {FLOATS: "fdiv"})
_binary([operator.and_, operator.iand], {WORDS: "and_", MASK: "and_"})
_binary([operator.or_], {WORDS: "or_"})
_binary([operator.xor], {WORDS: "xor"})
_binary([operator.lshift], {WORDS: "shl"})
_binary([operator.rshift], {WORDS: "lshr"})
_binary([operator.lt], {FLOATS: "<"})
_binary([operator.gt], {FLOATS: ">"})
_unary(operator.neg, "fneg")
_unary(abs, "fabs")
_unary(math.sqrt, "sqrt")


def _address(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Array, array: ir.Value, at: Sequence
) -> ir.Value:
    """Point to an entry of a C-contiguous array, whose indices are not negative."""
    fields = context.make_array(kind)(context, builder, array)
    return cgutils.get_item_pointer(context, builder, kind, fields, at)


def _load(array: types.Array, *at: types.Type) -> Intrinsic:
    kind = FLOATS if array.dtype == types.float64 else WORDS

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        first = _address(context, builder, array, args[0], args[1:])
        return builder.load(builder.bitcast(first, kind.in_llvm.as_pointer()), align=8)

    assert array.layout == "C" and array.ndim == len(at)
    return kind(array, *[types.intp] * len(at)), generate


@intrinsic
def load(typing_context: Context, array: types.Array, row: types.Type, at: types.Type) -> Intrinsic:
    """Read ``array[row, at:at + WIDTH]``, all of which must exist."""
    return _load(array, row, at)


@intrinsic
def load_from(typing_context: Context, array: types.Array, at: types.Type) -> Intrinsic:
    """Read ``array[at:at + WIDTH]``, all of which must exist."""
    return _load(array, at)


def _store(array: types.Array, *at: types.Type, value: types.Type) -> Intrinsic:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        first = _address(context, builder, array, args[0], args[1:-1])
        lanes = context.cast(builder, args[-1], value, FLOATS)
        builder.store(lanes, builder.bitcast(first, FLOATS.in_llvm.as_pointer()), align=8)
        return context.get_dummy_value()

    assert array.layout == "C" and array.ndim == len(at) and array.dtype == types.float64
    return types.none(array, *[types.intp] * len(at), value), generate


@intrinsic
def store(
    typing_context: Context, array: types.Array, row: types.Type, at: types.Type, value: types.Type
) -> Intrinsic:
    """Overwrite ``array[row, at:at + WIDTH]``, all of which must exist."""
    return _store(array, row, at, value=value)


@intrinsic
def store_in(
    typing_context: Context, array: types.Array, at: types.Type, value: types.Type
) -> Intrinsic:
    """Overwrite ``array[at:at + WIDTH]``, all of which must exist."""
    return _store(array, at, value=value)


@intrinsic
def as_vectors(typing_context: Context, array: types.Array) -> Intrinsic:
    """See an array from ``jit.zeros``, whose last axis is ``WIDTH`` long, as one of vectors."""
    kind = types.Array(FLOATS, array.ndim - 1, "C")

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        old = context.make_array(array)(context, builder, args[0])
        new = context.make_array(kind)(context, builder)
        shape, strides = (cgutils.unpack_tuple(builder, x)[:-1] for x in (old.shape, old.strides))
        data = builder.bitcast(old.data, new.data.type)
        context.populate_array(
            new, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=old.meminfo
        )
        return imputils.impl_ret_borrowed(context, builder, kind, new._getvalue())

    return kind(array), generate


@intrinsic
def repeated(typing_context: Context, x: types.Type) -> Intrinsic:
    """Return a float in all lanes."""
    return FLOATS(types.float64), lambda context, builder, _, args: in_lanes(builder, args[0])


@intrinsic
def counting(typing_context: Context) -> Intrinsic:
    """Return the lanes' numbers, from 0."""
    return WORDS(), lambda *_: WORDS.in_llvm(list(range(WIDTH)))


@intrinsic
def lane_sum(typing_context: Context, x: Vector) -> Intrinsic:
    """Add up the lanes, by halves."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        total = args[0]
        while half := total.type.count // 2:
            parts = (_shuffled(builder, total, range(k, k + half)) for k in (0, half))
            total = builder.fadd(*parts)
        return builder.extract_element(total, _LANE(0))

    return types.float64(FLOATS), generate
