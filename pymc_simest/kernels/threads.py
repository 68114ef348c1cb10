"""Threads over units that are safe under fork and inside other libraries' threads.

numba's own pools are not: OpenMP breaks after a fork, and its work queue breaks when two
threads enter it. Here each call starts POSIX threads and joins them, so none outlives it.
Only one calling thread may do so; samplers' worker threads and processes run serially.

A kernel is a C function of one *frame*: an int64 array with a counter of units and the address
and shape of each array. Compiled graphs call it by symbol, and so never compile it again.
"""

import ctypes
import hashlib
import multiprocessing
import operator
import os
import re
import threading
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.extending import intrinsic

from pymc_simest.kernels.jit import allocating

_FOLDER = Path(__file__).parent
_IMPORT = re.compile(r"^from pymc_simest\.kernels([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_POSIX = os.name == "posix"
MOST_AXES = 3
_FIELDS = 1 + MOST_AXES  # an array's address and its lengths
_WORD = ir.IntType(64)
# Starting a thread costs about as much as this many GHK steps (one draw in one dimension).
_STEPS_PER_THREAD = 20_000

_settings = np.zeros(2, np.uint64)  # the number of threads, and the thread that may start them
_kernels: list[Any] = []  # keeps the machine code behind the symbols alive


def set_num_threads(n: int) -> None:
    """Let simulations called from this thread use up to ``n`` threads. Results do not change.

    The default is ``NUMBA_NUM_THREADS``, or else every core, and 1 in a worker process.
    """
    if isinstance(n, bool) or not hasattr(n, "__index__") or operator.index(n) < 1:
        raise ValueError(f"n must be a whole number of threads, 1 or more; got {n!r}.")
    _settings[:] = (n if _POSIX else 1), threading.get_ident()


def get_num_threads() -> int:
    """Return the number of threads that a simulation called from this thread may use."""
    return int(_settings[0]) if int(_settings[1]) == threading.get_ident() else 1


# A spawned worker has its name, though not yet a parent, while it imports the main module.
_in_worker = multiprocessing.current_process().name != "MainProcess"
set_num_threads(1 if _in_worker else numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
binding.add_symbol("pymc_simest_settings", _settings.ctypes.data)
if _POSIX:
    os.register_at_fork(after_in_child=lambda: set_num_threads(1))
    for _name in ("create", "join", "self"):
        _function = getattr(ctypes.CDLL(None), f"pthread_{_name}")
        binding.add_symbol(f"pymc_simest_{_name}", ctypes.cast(_function, ctypes.c_void_p).value)


@cache
def source_digest() -> str:
    """Return a hash of all kernels' source."""
    return _digest(_FOLDER.rglob("*.py"))


def _digest(files: Iterable[Path]) -> str:
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(files))).hexdigest()[:16]


@cache
def _imported(file: Path) -> frozenset[Path]:
    """Return a file with all the kernels' files that it imports, directly or not."""
    found = {file}
    for module, names in _IMPORT.findall(file.read_text(encoding="utf-8")):
        own = _FOLDER.joinpath(*module.split(".")[1:])
        parts = [own / name for name in re.findall(r"\w+", names)] if own.is_dir() else [own]
        for other in filter(Path.exists, (x.with_suffix(".py") for x in parts)):
            found |= _imported(other)
    return frozenset(found)


def _keyed(function: Callable[..., Any]) -> Callable[..., Any]:
    """Name a function after all the source behind it; numba's cache would watch a single file."""
    digest = _digest(_imported(Path(function.__code__.co_filename)))
    function.__qualname__ = f"{function.__name__}_{digest}"
    return function


def cached(function: Callable[..., Any]) -> Any:
    """Compile or load a function that Python calls."""
    return numba.njit(cache=True, nogil=True, error_model="numpy")(_keyed(function))


def export(symbol: str, kernel: Callable[..., Any], launcher: Callable[..., Any]) -> Any:
    """Compile or load ``kernel`` under ``symbol``, and return the compiled ``launcher``."""
    signature = types.intp(types.CPointer(types.int64))
    _kernels.append(numba.cfunc(signature, cache=True, error_model="numpy")(_keyed(kernel)))
    binding.add_symbol(symbol, _kernels[-1].address)
    return cached(launcher)


def _declare(builder: Any, symbol: str, n_arguments: int) -> Any:
    kind = ir.FunctionType(_WORD, [_WORD] * n_arguments)
    return cgutils.get_or_insert_function(builder.module, kind, symbol)


@intrinsic(prefer_literal=True)
def address_of(typing_context: Any, symbol: Any) -> Any:
    """Return the address behind a symbol, which is looked up when the code is loaded."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ptrtoint(_declare(builder, symbol.literal_value, 1), _WORD)

    return types.int64(symbol), generate


@intrinsic
def _call(typing_context: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at an address with a tuple of machine words."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = cgutils.unpack_tuple(builder, args[1])
        kind = ir.FunctionType(_WORD, [_WORD] * len(words))
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), words)

    return types.int64(types.int64, types.UniTuple(types.int64, len(arguments))), generate


@intrinsic
def _read(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(builder.inttoptr(args[0], _WORD.as_pointer()))

    return types.int64(types.int64), generate


@intrinsic
def claim(typing_context: Any, frame: Any, count: Any) -> Any:
    """Reserve the next ``count`` units for this thread, and return the first."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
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
def _describe(typing_context: Any, frame: Any, arrays: Any) -> Any:
    """Write a tuple of C-contiguous arrays into a frame."""
    if any(kind.layout != "C" for kind in arrays):
        return None
    _require_room(max(kind.ndim for kind in arrays))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = context.make_array(frame)(context, builder, args[0]).data
        for slot, kind in enumerate(arrays):
            array = context.make_array(kind)(context, builder, builder.extract_value(args[1], slot))
            shape = cgutils.unpack_tuple(builder, array.shape)
            for k, field in enumerate([builder.ptrtoint(array.data, _WORD), *shape]):
                builder.store(field, builder.gep(words, [_WORD(1 + slot * _FIELDS + k)]))
        return context.get_dummy_value()

    return types.none(frame, arrays), generate


@intrinsic(prefer_literal=True)
def view(typing_context: Any, frame: Any, slot: Any, dtype: Any, ndim: Any) -> Any:
    """Return array number ``slot`` of a frame."""
    _require_room(ndim.literal_value)
    kind = types.Array(dtype.dtype, ndim.literal_value, "C")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, *shape = (
            builder.load(builder.gep(args[0], [_WORD(1 + slot.literal_value * _FIELDS + k)]))
            for k in range(1 + kind.ndim)
        )
        strides = [_WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))]
        for length in shape[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        array = context.make_array(kind)(context, builder)
        data = builder.inttoptr(address, array.data.type)
        context.populate_array(
            array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None
        )
        return array._getvalue()

    return kind(frame, slot, dtype, ndim), generate


@allocating
def launch(kernel: int, arrays: tuple[np.ndarray, ...], n_units: int, steps_per_unit: int) -> int:
    """Run a kernel on as many threads as the work repays, and return their number."""
    frame = np.zeros(1 + _FIELDS * len(arrays), np.int64)
    _describe(frame, arrays)
    address, helpers = np.int64(frame.ctypes.data), 0
    settings = address_of("pymc_simest_settings")
    wanted = min(_read(settings), n_units, n_units * steps_per_unit // _STEPS_PER_THREAD)
    handles = np.zeros(max(wanted, 1), np.int64)
    if _POSIX and _call(address_of("pymc_simest_self"), (0,)) == _read(settings + 8):
        for _ in range(wanted - 1):
            handle = np.int64(handles.ctypes.data) + 8 * helpers
            # If the system refuses a thread, the others claim its units.
            if np.int32(_call(address_of("pymc_simest_create"), (handle, 0, kernel, address))) == 0:
                helpers += 1
    _call(kernel, (address,))
    if _POSIX:
        for k in range(helpers):
            _call(address_of("pymc_simest_join"), (handles[k], 0))
    # Reading the counter keeps the frame alive until here.
    if frame[0] < n_units:
        raise MemoryError("The simulation kernel could not allocate its scratch space.")
    return 1 + helpers
