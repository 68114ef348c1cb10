"""Threads over units that are safe under fork and inside other libraries' threads.

numba's own pools are not: OpenMP breaks after a fork, and its work queue breaks when two
threads enter it. Here each call starts threads and joins them, so none outlives it. They are POSIX
threads, or on Windows those of Python's C API, which need no interpreter.
Only one calling thread may do so; samplers' worker threads and processes run serially.

A kernel is a C function of one *frame*: an int64 array with a counter of units and the address
and shape of each array. Compiled graphs call it by symbol, and so never compile it again.
"""

import ctypes
import multiprocessing
import operator
import os
import threading
from collections.abc import Callable, Sequence
from functools import cache

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.errors import TypingError
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from pymc_simest.kernels.compiler import Function
from pymc_simest.kernels.jit import allocating, integers, routine, strides_of
from pymc_simest.kernels.store import cached, callback
from pymc_simest.kernels.vectors import Intrinsic

_POSIX = os.name == "posix"
MOST_AXES = 3
_FIELDS = 1 + MOST_AXES  # an array's address and its lengths
_WORD = ir.IntType(64)
_LONG_BITS = -1 if ctypes.sizeof(ctypes.c_long) == 8 else 2**32 - 1
# Starting a thread costs about as much as this many GHK steps (one draw in one dimension).
_STEPS_PER_THREAD = 20_000

# The number of threads; the thread that may start them; and what Python's threads run, or 0.
_settings = np.zeros(3, np.uint64)


def set_num_threads(n: int) -> None:
    """Let simulations called from this thread use up to ``n`` threads. Results do not change.

    The default is ``NUMBA_NUM_THREADS``, or else every core, and 1 in a worker process.

    Parameters
    ----------
    n : int
        The most threads to use.

    References
    ----------
    In the manual: :doc:`/compiling`.

    Examples
    --------
    >>> before = ps.get_num_threads()
    >>> ps.set_num_threads(1)
    >>> ps.get_num_threads()
    1
    >>> ps.set_num_threads(before)
    """
    if isinstance(n, bool) or not hasattr(n, "__index__") or operator.index(n) < 1:
        raise ValueError(f"n must be a whole number of threads, 1 or more; got {n!r}.")
    _settings[:2] = n, threading.get_ident()


def get_num_threads() -> int:
    """Return the number of threads that a simulation called from this thread may use.

    Returns
    -------
    int
        What :func:`set_num_threads` set, or else its default.

    References
    ----------
    In the manual: :doc:`/compiling`.

    Examples
    --------
    >>> ps.get_num_threads() >= 1
    True
    """
    return int(_settings[0]) if int(_settings[1]) == threading.get_ident() else 1


# A spawned worker has its name, though not yet a parent, while it imports the main module.
_in_worker = multiprocessing.current_process().name != "MainProcess"
set_num_threads(1 if _in_worker else numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
binding.add_symbol("pymc_simest_settings", _settings.ctypes.data)


def _offer(symbol: str, function: object) -> None:
    address = ctypes.cast(function, ctypes.c_void_p).value  # type: ignore[arg-type]
    binding.add_symbol(f"pymc_simest_{symbol}", address)


for _name in ("get_thread_ident", "start_new_thread"):
    _offer(_name, getattr(ctypes.pythonapi, f"PyThread_{_name}"))
for _name in ("allocate", "acquire", "release", "free"):
    _offer(_name, getattr(ctypes.pythonapi, f"PyThread_{_name}_lock"))
if _POSIX:
    os.register_at_fork(after_in_child=lambda: set_num_threads(1))
    for _name in ("create", "join"):
        _offer(_name, getattr(ctypes.CDLL(None), f"pthread_{_name}"))


def _run_job(job: types.CPointer) -> int:
    """Run a kernel on its frame, and then release the lock on which its starter waits."""
    _call(job[1], (job[2],))
    return _call(address_of("pymc_simest_release"), (job[0],))


@cache
def _job_runner() -> int:
    return callback(_run_job)


def use_portable_threads(portable: bool) -> None:
    """Start threads through Python's C API, or else through POSIX."""
    _settings[2] = _job_runner() if portable else 0


def export(
    symbol: str,
    kernel: Callable[[types.CPointer], int],
    launcher: Function,
    has_vectors: bool = False,
) -> Function:
    """Compile or load ``kernel`` under ``symbol``, and return the compiled ``launcher``."""
    if not _POSIX:
        use_portable_threads(True)
    binding.add_symbol(symbol, callback(kernel, has_vectors))
    return cached(launcher)


def _declare(builder: ir.IRBuilder, symbol: str, n_arguments: int) -> ir.Function:
    kind = ir.FunctionType(_WORD, [_WORD] * n_arguments)
    return cgutils.get_or_insert_function(builder.module, kind, symbol)


@intrinsic(prefer_literal=True)
def address_of(typing_context: Context, symbol: types.StringLiteral) -> Intrinsic:
    """Return the address behind a symbol, which is looked up when the code is loaded."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.ptrtoint(_declare(builder, symbol.literal_value, 1), _WORD)

    return types.int64(symbol), generate


@intrinsic
def _call(typing_context: Context, address: types.Type, arguments: types.UniTuple) -> Intrinsic:
    """Call the C function at an address with a tuple of machine words."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        words = cgutils.unpack_tuple(builder, args[1])
        kind = ir.FunctionType(_WORD, [_WORD] * len(words))
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), words)

    return types.int64(types.int64, types.UniTuple(types.int64, len(arguments))), generate


@intrinsic
def _read(typing_context: Context, address: types.Type) -> Intrinsic:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.load(builder.inttoptr(args[0], _WORD.as_pointer()))

    return types.int64(types.int64), generate


@intrinsic
def _start_of(typing_context: Context, array: types.Type) -> Intrinsic:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.ptrtoint(context.make_array(array)(context, builder, args[0]).data, _WORD)

    return types.int64(array), generate


@intrinsic
def claim(typing_context: Context, frame: types.Type, count: types.Type) -> Intrinsic:
    """Reserve the next ``count`` units for this thread, and return the first."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.atomic_rmw("add", args[0], args[1], "monotonic")

    return types.int64(frame, types.int64), generate


def _require_room(ndim: int) -> None:
    """Refuse an array whose lengths would overwrite the next array's address."""
    if ndim > MOST_AXES:
        raise TypingError(
            f"A kernel's argument has {ndim} axes, but a frame holds at most {MOST_AXES}. "
            "Reshape it, so that some axes are merged."
        )


@intrinsic
def _describe(
    typing_context: Context, frame: types.Type, arrays: types.BaseTuple
) -> Intrinsic | None:
    """Write a tuple of C-contiguous arrays into a frame."""
    if any(kind.layout != "C" for kind in arrays):
        return None
    _require_room(max(kind.ndim for kind in arrays))

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        words = context.make_array(frame)(context, builder, args[0]).data
        for slot, kind in enumerate(arrays):
            array = context.make_array(kind)(context, builder, builder.extract_value(args[1], slot))
            shape = cgutils.unpack_tuple(builder, array.shape)
            for k, field in enumerate([builder.ptrtoint(array.data, _WORD), *shape]):
                builder.store(field, builder.gep(words, [_WORD(1 + slot * _FIELDS + k)]))
        return context.get_dummy_value()

    return types.none(frame, arrays), generate


@intrinsic(prefer_literal=True)
def view(
    typing_context: Context,
    frame: types.Type,
    slot: types.IntegerLiteral,
    dtype: types.NumberClass,
    ndim: types.IntegerLiteral,
) -> Intrinsic:
    """Return array number ``slot`` of a frame."""
    _require_room(ndim.literal_value)
    kind = types.Array(dtype.dtype, ndim.literal_value, "C")

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        address, *shape = (
            builder.load(builder.gep(args[0], [_WORD(1 + slot.literal_value * _FIELDS + k)]))
            for k in range(1 + kind.ndim)
        )
        strides = strides_of(context, builder, kind, shape)
        array = context.make_array(kind)(context, builder)
        data = builder.inttoptr(address, array.data.type)
        context.populate_array(
            array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None
        )
        return array._getvalue()

    return kind(frame, slot, dtype, ndim), generate


@routine
def _start(job: np.ndarray, address: int, runner: int) -> bool:
    """Start a thread on a job: its handle, which is filled in, its kernel and its frame."""
    if _POSIX and not runner:
        return np.int32(_call(address_of("pymc_simest_create"), (address, 0, job[1], job[2]))) == 0
    job[0] = _call(address_of("pymc_simest_allocate"), (0,))
    if not job[0]:
        return False
    _call(address_of("pymc_simest_acquire"), (job[0], 1))
    if np.int32(_call(address_of("pymc_simest_start_new_thread"), (runner, address))) != -1:
        return True
    _free(job[0])
    return False


@routine
def _free(lock: int) -> None:
    _call(address_of("pymc_simest_release"), (lock,))
    _call(address_of("pymc_simest_free"), (lock,))


@routine
def _join(handle: int, runner: int) -> None:
    if _POSIX and not runner:
        _call(address_of("pymc_simest_join"), (handle, 0))
    else:
        _call(address_of("pymc_simest_acquire"), (handle, 1))
        _free(handle)


@allocating
def _run(kernel: int, frame: np.ndarray, n_units: int, steps_per_unit: int) -> int:
    settings, address, helpers = address_of("pymc_simest_settings"), _start_of(frame), 0
    wanted = min(_read(settings), n_units, n_units * steps_per_unit // _STEPS_PER_THREAD)
    caller, runner = _call(address_of("pymc_simest_get_thread_ident"), (0,)), _read(settings + 16)
    wanted = 1 if (caller ^ _read(settings + 8)) & _LONG_BITS or wanted < 1 else wanted
    jobs = integers((wanted, 3))
    for _ in range(wanted - 1):
        jobs[helpers, 1], jobs[helpers, 2] = kernel, address
        # If the system refuses a thread, the others claim its units.
        helpers += _start(jobs[helpers], _start_of(jobs[helpers]), runner)
    _call(kernel, (address,))
    for k in range(helpers):
        _join(jobs[k, 0], runner)
    # Reading the counter keeps the frame alive until here.
    if frame[0] < n_units:
        raise MemoryError("The simulation kernel could not allocate its scratch space.")
    return 1 + helpers


@allocating
def launch(kernel: int, arrays: tuple[np.ndarray, ...], n_units: int, steps_per_unit: int) -> int:
    """Run a kernel on as many threads as the work repays, and return their number."""
    frame = integers(1 + _FIELDS * len(arrays))
    _describe(frame, arrays)
    return _run(kernel, frame, n_units, steps_per_unit)
