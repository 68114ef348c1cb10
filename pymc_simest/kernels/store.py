"""Compiled kernels on disk: each is compiled once, by one process, and the user is told why.

numba's own cache watches a single source file, is not read where it cannot be written, and lets
workers that start together all compile the same function.
"""

import hashlib
import logging
import os
import pickle
import re
import sys
import tempfile
import time
import zlib
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import cast

import llvmlite
import numba
import platformdirs
from filelock import FileLock
from numba import types
from numba.core import compiler, serialize
from numba.core.ccallback import CFunc

from pymc_simest.garbage import rare_collections
from pymc_simest.kernels.compiler import Function, Lean, Program

_log = logging.getLogger("pymc")
_SOURCE = Path(__file__).parent
_BESIDE_SOURCE = _SOURCE / "__pycache__"
_IMPORT = re.compile(r"^from pymc_simest\.kernels([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_ONE_WAIT = 15.0  # seconds of compiling that one notice serves

_last_notice = -_ONE_WAIT
_callbacks: list[CFunc] = []  # keeps the machine code behind the symbols alive


def _digest(files: Iterable[Path]) -> str:
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(files))).hexdigest()[:16]


@cache
def source_digest() -> str:
    """Return a hash of all kernels' source."""
    return _digest(_SOURCE.rglob("*.py"))


@cache
def _imported(file: Path) -> frozenset[Path]:
    """Return a file with all the kernels' files that it imports, directly or not."""
    found = {file}
    for module, names in _IMPORT.findall(file.read_text(encoding="utf-8")):
        own = _SOURCE.joinpath(*module.split(".")[1:])
        parts = [own / name for name in re.findall(r"\w+", names)] if own.is_dir() else [own]
        for other in filter(Path.exists, (x.with_suffix(".py") for x in parts)):
            found |= _imported(other)
    return frozenset(found)


def _folders() -> list[Path]:
    """List the places where compiled code is looked for. The first that allows it is written to."""
    stated = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    if stated:
        return [Path(stated, "pymc_simest")]
    return [_BESIDE_SOURCE, platformdirs.user_cache_path("pymc_simest", appauthor=False)]


def cache_folder() -> Path | None:
    """Return the folder in which compiled kernels are kept, or None if none can be written."""
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def filled_folder() -> Path | None:
    """Return the first folder that holds compiled kernels; it may be one that cannot be written."""
    return next((x for x in _folders() if any(x.glob("*.kernel"))), None)


def _announce(folder: Path | None) -> None:
    global _last_notice
    if time.monotonic() > _last_notice + _ONE_WAIT:
        _last_notice = time.monotonic()
        _log.info(
            "Compiling the kernels for this kind of model, which takes some seconds. %s",
            "It happens once, as they are kept on disk."
            if folder
            else "For it to happen only once, set NUMBA_CACHE_DIR to a folder that can be written.",
        )


def _locked(file: Path) -> AbstractContextManager:
    stack = ExitStack()
    with suppress(OSError, NotImplementedError):  # some network drives have no locks
        stack.enter_context(FileLock(file.with_suffix(".lock")))
    return stack


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4)


def _write(file: Path, code: compiler.CompileResult) -> None:
    partial = file.with_suffix(f".{os.getpid()}")
    with suppress(OSError):  # on a full disk, the next process compiles it again
        content = serialize.dumps(code._reduce())
        partial.write_bytes(_checksum(content) + content)
        partial.replace(file)
        stem = file.stem.rpartition("-")[0]
        # Another folder may serve several installations, whose code is all in use.
        for old in file.parent.glob(f"{stem}-*") if file.parent == _BESIDE_SOURCE else ():
            if old.stem != file.stem:
                old.unlink()


class _Stored(Lean):
    """numba's pipeline for a function that is called from outside, with the disk before it."""

    vectorise = True

    def _file_name(self, function: Function) -> str:
        machine = self.state.targetctx.codegen().magic_tuple()
        versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
        target = hashlib.sha256(repr((self.state.args, machine, versions)).encode()).hexdigest()
        source = _digest(_imported(Path(function.__code__.co_filename)))
        module = function.__module__.rpartition(".")[2]
        return f"{module}.{function.__name__}-{target[:12]}-{source}.kernel"

    def _read(self, name: str) -> compiler.CompileResult | None:
        context = self.state.targetctx
        for folder in _folders():
            stored = b""
            with suppress(OSError):
                stored = (folder / name).read_bytes()
            if stored[:4] == _checksum(stored[4:]):  # damaged machine code would not fail, but run
                code = compiler.CompileResult._rebuild(context, *pickle.loads(stored[4:]))
                context.insert_user_function(code.entry_point, code.fndesc, [code.library])
                return code
        return None

    def _compile(self, function: Function) -> compiler.CompileResult:
        library = self.state.library = Program(self.state.targetctx.codegen(), function.__name__)
        library.vectorise = self.vectorise
        library.enable_object_caching()
        with rare_collections():
            return super().compile_extra(function)

    def compile_extra(self, function: Function) -> compiler.CompileResult:
        if code := self._read(name := self._file_name(function)):
            return code
        _announce(folder := cache_folder())
        if folder is None:
            return self._compile(function)
        with _locked(folder / name):
            if not (code := self._read(name)):  # another process may have made it meanwhile
                _write(folder / name, code := self._compile(function))
        return code


class _StoredWithVectors(_Stored):
    vectorise = False


def cached(function: Function) -> Function:
    """Let Python call a function, which is compiled or loaded at its first call."""
    options: dict = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    return numba.njit(pipeline_class=_Stored, **options)(function)


def callback(kernel: Callable[[types.CPointer], int], has_vectors: bool = False) -> int:
    """Compile or load a C function of a pointer to int64, and return its address.

    If its long loops use :mod:`~pymc_simest.kernels.vectors`, LLVM is told to leave the rest.
    """
    signature = types.intp(types.CPointer(types.int64))
    pipeline = _StoredWithVectors if has_vectors else _Stored
    _callbacks.append(numba.cfunc(signature, error_model="numpy", pipeline_class=pipeline)(kernel))
    return cast(int, _callbacks[-1].address)
