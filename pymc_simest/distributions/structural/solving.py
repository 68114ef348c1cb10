"""Calling a user's solver for many inputs: counted, checked, and in parallel if that pays."""

import inspect
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable
from pytensor.tensor.type import TensorType

from pymc_simest._compat import PullbackOp, quiet_object_mode, register_funcify_and_cache_key
from pymc_simest.annotations import Workers
from pymc_simest.errors import SolveError
from pymc_simest.executors import check_executor, default_workers, run_tasks
from pymc_simest.interrupts import raise_any_interrupt
from pymc_simest.progress import count_progress

_WORTH_PROCESSES = 15.0  # seconds of solving, which repay starting them
_TRIAL, _CHUNKS = 4, 64

Chunk = tuple[Sequence[np.ndarray], Sequence[np.ndarray]]
"""Arrays with a row for each solve, and the values that all share."""


@dataclass(frozen=True)
class _Job:
    """Solves a chunk; it returns the first failure as its row and its error."""

    function: Callable[..., ArrayLike]
    names: Sequence
    shape: tuple[int, ...]
    vectorized: bool

    def _call(self, values: Sequence[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
        leading = int(self.names[0] is None)
        named = dict(zip(self.names[leading:], values[leading:], strict=True))
        result = np.asarray(self.function(*values[:leading], **named), dtype=float)
        if result.shape != shape:
            raise ValueError(f"it returned shape {result.shape}, where the data need {shape}")
        return result

    def __call__(self, chunk: Chunk) -> np.ndarray | tuple[int, Exception]:
        rows, shared = chunk
        outcomes = np.empty((len(rows[0]), *self.shape))
        if self.vectorized:
            try:
                return self._call([np.array(x)[()] for x in (*rows, *shared)], outcomes.shape)
            except Exception as error:
                raise_any_interrupt(error)
                if len(outcomes) == 1:
                    return 0, error
                alone = (self(([x[k : k + 1] for x in rows], shared)) for k in range(len(outcomes)))
                return next(
                    ((k, x[1]) for k, x in enumerate(alone) if type(x) is tuple), (0, error)
                )
        # Copies keep a solver that writes to its arguments from changing the draws.
        for k, row in enumerate(zip(*(np.array(x, order="C") for x in rows), strict=True)):
            try:
                outcomes[k] = self._call([*row, *(np.array(x)[()] for x in shared)], self.shape)
            except Exception as error:
                raise_any_interrupt(error)
                return k, error
        return outcomes


class BlackBox:
    """A solver. ``names`` are its arguments, those with a row each first; None is positional."""

    def __init__(
        self,
        function: Callable[..., ArrayLike],
        names: Sequence[str | None],
        shape: tuple[int, ...],
        vectorized: bool,
        executor: Workers,
        progressbar: bool,
    ) -> None:
        check_executor(executor)
        wanted = ", ".join(x or "u" for x in names)
        if not callable(function):
            raise TypeError(f"solve must be a function of ({wanted}); got {function!r}.")
        try:
            signature = inspect.signature(getattr(function, "py_func", function))
            signature.bind(*[0] * (names[0] is None), **{x: 0 for x in names if x})
        except TypeError as error:
            raise TypeError(f"solve must be a function of ({wanted}): {error}.") from None
        except ValueError:  # compiled code may not tell its signature
            pass
        self.job, self.count = _Job(function, names, shape, vectorized), 0
        self.executor, self.progressbar = executor, progressbar

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"executor": 1, "progressbar": False}  # a copy runs in a worker

    def _fail(self, chunk: Chunk, row: int, fault: str, cause: Exception | None = None) -> NoReturn:
        values = [*(x[row] for x in chunk[0]), *chunk[1]]
        inputs = {name or "u": x for name, x in zip(self.job.names, values, strict=True)}
        shown = ", ".join(f"{name}={np.asarray(x).tolist()}" for name, x in inputs.items())
        error = SolveError(
            f"solve {fault} at {shown}. It must give a finite outcome wherever the latent "
            "variables can fall: mend it, or give them a bounded distribution."
        )
        error.given = inputs
        raise error from cause

    def _checked(
        self, chunk: Chunk, result: np.ndarray | tuple[int, Exception], whole: bool
    ) -> np.ndarray:
        self.count += len(chunk[0][0])
        if isinstance(result, tuple):
            row, cause = result
            self._fail(chunk, row, f"raised {type(cause).__name__} ({cause})", cause)
        flat = result.reshape(len(result), -1)
        if (bad := ~np.isfinite(flat).all(axis=1)).any():
            self._fail(chunk, int(bad.argmax()), f"returned {result[bad][0].tolist()}")
        if whole and (bad := (flat != np.round(flat)).any(axis=1)).any():
            fault = f"returned {result[bad][0].tolist()}, but the data are integers (if they need "
            self._fail(chunk, int(bad.argmax()), fault + "not be, give them as floats),")
        return result

    def __call__(
        self, rows: Sequence[np.ndarray], shared: Sequence[np.ndarray], dtype: str
    ) -> np.ndarray:
        """Return the outcome for each row."""
        if not all(np.isfinite(x).all() for x in (*rows, *shared)):
            raise ValueError("The inputs of solve are not finite. Check the parameters' values.")
        total, whole = len(rows[0]), not dtype.startswith("float")
        outcomes, done, executor = np.empty((total, *self.job.shape), dtype), 0, self.executor

        def run(starts: range, executor: Workers) -> None:
            nonlocal done
            parts = [slice(k, min(k + starts.step, total)) for k in starts if k < total]
            chunks = [([x[part] for x in rows], shared) for part in parts]
            for k, result in run_tasks(self.job, chunks, executor):
                outcomes[parts[k]] = self._checked(chunks[k], result, whole)
                report(done := done + len(result))

        with count_progress("Solving", total, self.progressbar) as report:
            if executor is None and not self.job.vectorized:
                run(range(1), 1)  # the first call may compile
                began = time.perf_counter()
                run(range(1, 1 + _TRIAL, _TRIAL), 1)
                slow = (time.perf_counter() - began) * total / _TRIAL > _WORTH_PROCESSES
                executor = default_workers() if slow else 1
            least = 4096 if self.job.vectorized and executor in (None, 1) else 1
            run(range(done, total, max(total // _CHUNKS, least)), executor or 1)
        return outcomes


class PythonOp(PullbackOp):
    """An Op with state in Python, which must be neither folded nor compiled."""

    def do_constant_folding(self, *context: object) -> bool:
        return False


register_funcify_and_cache_key(PythonOp)(quiet_object_mode)


class Solve(PythonOp):
    """Solves for each unit: the first ``n_rows`` inputs have a row each."""

    def __init__(self, box: BlackBox, n_rows: int, dtype: str) -> None:
        self.box, self.n_rows, self.dtype = box, n_rows, dtype

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, list(inputs), [TensorType(self.dtype, (None, *self.box.job.shape))()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Sequence[list]) -> None:
        outputs[0][0] = self.box(inputs[: self.n_rows], inputs[self.n_rows :], self.dtype)


def check_names(*groups: Mapping) -> list[str | None]:
    """Return the names of a solver's arguments, which must differ."""
    names = [name for group in groups for name in group]
    if twice := [x for x in set(names) if names.count(x) > 1]:
        raise ValueError(f"{twice} stand in more than one of latent, data and parameters. Rename.")
    return names
