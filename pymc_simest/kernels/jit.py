"""The ways kernels are compiled, and the few LLVM operations that numba does not offer.

No decorator sets ``nnan`` or ``ninf``: infinite limits and NaN checks must keep working.
"""

from functools import partial
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

# `_nrt=False` drops reference counting, whose atomic calls would sit between the short vector
# loops. The price is that these functions can neither allocate nor return an array. Inlining
# lets loops vectorise across calls, and saves passing the scratch arrays word by word.
_inlined: Any = partial(
    njit,
    error_model="numpy",
    forceinline=True,
    _nrt=False,
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
)

routine = _inlined(fastmath={"contract"})
"""A step of a kernel, callable from compiled code only."""

reduction = _inlined(fastmath={"contract", "reassoc", "nsz"})
"""A loop whose sum may be split over vector lanes."""

allocating: Any = njit(
    error_model="numpy", fastmath=False, _nrt=True, no_cpython_wrapper=True, no_cfunc_wrapper=True
)
"""A step that allocates or returns arrays."""


@intrinsic
def float_bits(typing_context: Any, x: Any) -> Any:
    """Reinterpret a float64 as an int64."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], ir.IntType(64))

    return types.int64(types.float64), generate


@intrinsic
def bits_float(typing_context: Any, bits: Any) -> Any:
    """Reinterpret an int64 as a float64."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], ir.DoubleType())

    return types.float64(types.int64), generate


@intrinsic
def select(typing_context: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    """Choose between two floats without a branch."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(*args)

    return types.float64(types.boolean, types.float64, types.float64), generate


@intrinsic
def polynomial(typing_context: Any, x: Any, coefficients: Any) -> Any:
    """Evaluate a tuple of coefficients by Estrin's scheme, whose dependency chains are short."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        power, flags = args[0], ("contract",)
        terms = [builder.extract_value(args[1], k) for k in range(len(coefficients))]
        while len(terms) > 1:
            pairs = [
                builder.fadd(builder.fmul(high, power, flags=flags), low, flags=flags)
                for low, high in zip(terms[::2], terms[1::2], strict=False)
            ]
            terms = pairs + terms[2 * len(pairs) :]
            power = builder.fmul(power, power)
        return terms[0]

    return types.float64(types.float64, coefficients), generate
