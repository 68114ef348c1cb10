"""Running independent tasks here, on local processes, or on an executor that a user made."""

import hashlib
import multiprocessing
import os
import platform
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from functools import partial
from itertools import islice
from numbers import Integral
from typing import Any, TypeVar

import cloudpickle
import loky
from threadpoolctl import threadpool_limits

from pymc_simest.annotations import Workers
from pymc_simest.kernels.threads import get_num_threads, set_num_threads

_MOST_PENDING = 1024
_MOST_BREAKS = 3
_IDLE_SECONDS = 60
Task = TypeVar("Task")
Answer = TypeVar("Answer")
_JOBS: dict[bytes, Callable] = {}  # a worker keeps its last jobs, and what they compiled
_in_worker = False


def check_executor(executor: Workers) -> None:
    """Refuse anything that ``run_tasks`` cannot use."""
    counted = (
        isinstance(executor, Integral) and not isinstance(executor, bool) and int(executor) > 0
    )
    if not (executor is None or counted or hasattr(executor, "submit")):
        raise TypeError(
            "executor must be None, a number of local processes (1 runs in this one), a "
            f"concurrent.futures executor or a dask.distributed client; got {executor!r}."
        )


def default_workers() -> int:
    """Return the local processes to use: one for each core, but no more inside a worker."""
    return 1 if _in_worker or multiprocessing.current_process().daemon else get_num_threads()


def _call(key: bytes, payload: bytes, owner: tuple[str, int], task: Any) -> Any:
    global _in_worker
    if not _in_worker and owner != _identity():
        _in_worker = True  # the workers share the cores already
        set_num_threads(1)
        threadpool_limits(1)
    job = _JOBS.get(key) or cloudpickle.loads(payload)
    job = _JOBS.setdefault(key, job)
    for old in list(_JOBS)[:-2]:
        _JOBS.pop(old, None)
    return job(task)


def _identity() -> tuple[str, int]:
    return platform.node(), os.getpid()


def _results(
    executor: futures.Executor, call: Callable[[Task], Answer], left: dict[int, Task]
) -> Iterator[tuple[int, Answer]]:
    """Yield results as they come, and take their tasks out of ``left``."""
    queue = iter(list(left))
    pending: dict[futures.Future, int] = {}
    try:
        while left:
            for k in islice(queue, _MOST_PENDING - len(pending)):
                pending[executor.submit(call, left[k])] = k
            for future in futures.wait(pending, return_when=futures.FIRST_COMPLETED).done:
                result, k = future.result(), pending.pop(future)
                del left[k]
                yield k, result
    finally:
        for future in pending:
            future.cancel()


def run_tasks(
    job: Callable[[Task], Answer], tasks: Iterable[Task], executor: Any
) -> Iterator[tuple[int, Answer]]:
    """Yield each task's position and ``job(task)``, in the order in which they finish."""
    left = dict(enumerate(tasks))
    executor = default_workers() if executor is None else executor
    if isinstance(executor, Integral) and (executor == 1 or len(left) <= 1):
        yield from ((k, job(task)) for k, task in left.items())
        return
    call = job
    if not isinstance(executor, futures.ThreadPoolExecutor):
        try:
            payload = cloudpickle.dumps(job)
        except Exception as error:
            raise TypeError(
                f"The work cannot be sent to other processes: {error}. Pass executor=1."
            ) from error
        call = partial(_call, hashlib.sha256(payload).digest(), payload, _identity())
    if hasattr(executor, "get_executor"):  # Dask, which repeats a lost worker's tasks itself
        executor = executor.get_executor(pure=False)
    if not isinstance(executor, Integral):
        yield from _results(executor, call, left)
        return
    for breaks in range(1, _MOST_BREAKS + 1):
        pool = loky.get_reusable_executor(int(executor), timeout=_IDLE_SECONDS)
        try:
            yield from _results(pool, call, left)
            return
        except loky.process_executor.TerminatedWorkerError:
            if breaks == _MOST_BREAKS:
                raise
        except KeyboardInterrupt:
            pool.shutdown(wait=False, kill_workers=True)
            raise
