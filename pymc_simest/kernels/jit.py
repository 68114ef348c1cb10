"""The ways kernels' parts are compiled, and the few LLVM operations that numba does not offer.

No decorator sets ``nnan`` or ``ninf``: infinite limits and NaN checks must keep working.
"""

from collections.abc import Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from pymc_simest.kernels.compiler import part
from pymc_simest.kernels.vectors import FLOATS, WIDTH, WORDS, Intrinsic, Vector, in_lanes

# `_nrt=False` drops reference counting, whose atomic calls would sit between the short vector
# loops. The price is that these functions can neither allocate nor return an array. Inlining
# lets loops vectorise across calls, and saves passing the scratch arrays word by word.
routine = part(fastmath={"contract"}, forceinline=True, _nrt=False)
"""A step of a kernel, callable from compiled code only."""

stage = part(apart=True, fastmath={"contract"}, forceinline=False, _nrt=False)
"""A routine that is too long, or too rarely run, to be copied into each caller."""

reduction = part(fastmath={"contract", "reassoc", "nsz"}, forceinline=True, _nrt=False)
"""A loop whose sum may be split over vector lanes."""

allocating = part(fastmath=False, forceinline=False, _nrt=True)
"""A step that allocates or returns arrays."""

_ALIGNMENT = 8 * WIDTH  # bytes; a vector that straddles cache lines takes twice as long to read


def _cleared(shape: types.Type, dtype: types.Type) -> Intrinsic:
    axes = types.UniTuple(types.intp, len(shape)) if isinstance(shape, types.BaseTuple) else None
    kind = types.Array(dtype, len(axes) if axes else 1, "C")

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        lengths = cgutils.unpack_tuple(builder, args[0]) if axes else args
        size, *strides = strides_of(context, builder, kind, [cgutils.intp_t(1), *lengths])
        memory = context.nrt.meminfo_alloc_aligned(builder, size, _ALIGNMENT)
        data = context.nrt.meminfo_data(builder, memory)
        cgutils.memset(builder, data, size, 0)
        array = context.make_array(kind)(context, builder)
        data = builder.bitcast(data, array.data.type)
        context.populate_array(
            array, data=data, shape=lengths, strides=strides, itemsize=strides[-1], meminfo=memory
        )
        return array._getvalue()

    return kind(axes or types.intp), generate


def strides_of(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Array, shape: Sequence[ir.Value]
) -> list[ir.Value]:
    """Return the strides of a C-contiguous array, in LLVM code."""
    strides = [cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    return strides


@intrinsic
def zeros(typing_context: Context, shape: types.Type) -> Intrinsic:
    """Do as ``np.zeros``, which is slow to compile, and does not start at a cache line."""
    return _cleared(shape, types.float64)


@intrinsic
def integers(typing_context: Context, shape: types.Type) -> Intrinsic:
    """Do as :func:`zeros`, for int64."""
    return _cleared(shape, types.int64)


def _reinterpreted(source: types.Type, target: types.Type) -> Intrinsic:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.bitcast(args[0], context.get_value_type(target))

    return target(source), generate


@intrinsic
def float_bits(typing_context: Context, x: types.Type) -> Intrinsic:
    """Reinterpret a float64 as an int64, or a vector of them."""
    return _reinterpreted(*(FLOATS, WORDS) if x == FLOATS else (types.float64, types.int64))


@intrinsic
def bits_float(typing_context: Context, bits: types.Type) -> Intrinsic:
    """Reinterpret an int64 as a float64, or a vector of them."""
    return _reinterpreted(*(WORDS, FLOATS) if bits == WORDS else (types.int64, types.float64))


@intrinsic
def select(
    typing_context: Context, condition: types.Type, if_true: types.Type, if_false: types.Type
) -> Intrinsic:
    """Choose between two floats without a branch; lane by lane, if there is a vector."""
    kinds = [condition if isinstance(condition, Vector) else types.boolean, if_true, if_false]
    result = FLOATS if any(isinstance(x, Vector) for x in kinds) else types.float64

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        options = (context.cast(builder, args[k], kinds[k], result) for k in (1, 2))
        return builder.select(args[0], *options)

    return result(*kinds), generate


@intrinsic
def polynomial(typing_context: Context, x: types.Type, coefficients: types.UniTuple) -> Intrinsic:
    """Evaluate a tuple of coefficients by Estrin's scheme, whose dependency chains are short."""
    kind = FLOATS if x == FLOATS else types.float64

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        power, flags = args[0], ("contract",)
        terms = cgutils.unpack_tuple(builder, args[1])
        terms = [in_lanes(builder, term) for term in terms] if kind == FLOATS else terms
        while len(terms) > 1:
            pairs = [
                builder.fadd(builder.fmul(high, power, flags=flags), low, flags=flags)
                for low, high in zip(terms[::2], terms[1::2], strict=False)
            ]
            terms = pairs + terms[2 * len(pairs) :]
            power = builder.fmul(power, power)
        return terms[0]

    return kind(kind, coefficients), generate
