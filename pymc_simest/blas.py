"""Keeping BLAS to one thread. Its idle threads spin, and would take the kernels' cores."""

from contextlib import AbstractContextManager
from functools import cache

import scipy.linalg  # noqa: F401  # it has a BLAS of its own, which must be loaded to be found
from threadpoolctl import ThreadpoolController

_libraries = cache(ThreadpoolController)  # finding them takes as long as a small fit's search


def one_blas_thread() -> AbstractContextManager:
    """Return a context in which BLAS uses one thread; processes forked inside inherit that."""
    return _libraries().limit(limits=1, user_api="blas")
