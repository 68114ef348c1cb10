"""Compiling graphs with numba so that fresh code and its stored copy give the same numbers.

By default PyTensor lets LLVM reorder and approximate arithmetic, which numba calls fast math.
Code that was just compiled calls each Op as it was optimised alone. Its stored copy holds the Ops
as they were optimised again together. With fast math the two round differently, so a seed would
give other draws on a model's first run than on its second.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from pytensor import config
from pytensor.compile.mode import Mode, get_mode

from pymc_simest._compat import NumbaLinker


class StrictNumbaLinker(NumbaLinker):
    """Turns fast math off whenever it links, as it does again in a spawned worker."""

    def make_all(self, *args: object, **kwargs: object) -> tuple:
        with config.change_flags(numba__fastmath=False):
            return super().make_all(*args, **kwargs)


def strict_mode(mode: object = None) -> object:
    """Return this mode, or the default one; if its backend is numba, then without fast math."""
    mode = config.mode if mode is None else mode
    resolved = get_mode(mode)
    if type(resolved.linker) is not NumbaLinker:
        return mode
    return Mode(StrictNumbaLinker(), resolved.provided_optimizer, resolved.optdb)


def strict_options(compile_kwargs: Mapping[str, object] | None) -> dict[str, object]:
    """Return a copy of some options for PyTensor, in which a stated mode is strict."""
    stated = compile_kwargs or {}
    return {key: strict_mode(x) if key == "mode" else x for key, x in stated.items()}


@contextmanager
def strict_arithmetic() -> Iterator[None]:
    """Make strict what is compiled under the default mode, and what nutpie compiles."""
    with config.change_flags(mode=strict_mode(), numba__fastmath=False):
        yield
