"""Fewer garbage collections while graphs and kernels are made, which is many small objects."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_NEW_OBJECTS = 200_000  # between two collections; Python's default is under 1% of it


@contextmanager
def rare_collections() -> Iterator[None]:
    """Collect seldom within a block, as each full collection walks through all of PyMC."""
    first, *others = gc.get_threshold()
    if not 0 < first < _NEW_OBJECTS:  # as within another such block, in any thread
        yield
        return
    gc.set_threshold(_NEW_OBJECTS, *others)
    try:
        yield
    finally:
        gc.set_threshold(first, *others)
