"""Ctrl-C as a ``KeyboardInterrupt``, wherever it arrives.

numba turns one that arrives during a kernel into a ``SystemError``, and ``pm.sample`` swallows it.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def raise_any_interrupt(error: BaseException) -> None:
    """Raise ``KeyboardInterrupt`` if an error is only numba's report of one."""
    cause: BaseException | None = error
    while isinstance(cause, SystemError):
        cause = cause.__cause__ or cause.__context__
    if isinstance(cause, KeyboardInterrupt):
        raise KeyboardInterrupt from None


def interruptible(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Make Ctrl-C during a function that runs kernels a ``KeyboardInterrupt``."""

    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        try:
            return function(*args, **kwargs)
        except SystemError as error:
            raise_any_interrupt(error)
            raise

    call.__doc__ = function.__doc__
    return call


@contextmanager
def insisting_on_interrupts() -> Iterator[None]:
    """Raise ``KeyboardInterrupt`` at the end of a block, if Ctrl-C was swallowed inside it."""
    previous, heard = signal.getsignal(signal.SIGINT), []
    if not callable(previous) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def note(number: int, frame: FrameType | None) -> None:
        try:
            previous(number, frame)
        except KeyboardInterrupt:
            heard.append(number)
            raise

    signal.signal(signal.SIGINT, note)
    try:
        yield
    except Exception:
        if not heard:
            raise
    finally:
        signal.signal(signal.SIGINT, previous)
    if heard:
        raise KeyboardInterrupt
