"""Progress lines that appear only once some work has run for a while."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich import progress as columns
from rich.console import Console
from rich.progress import Progress, ProgressColumn

QUIET_SECONDS = 2.0


@contextmanager
def _line(
    enabled: bool, total: int | None, *parts: str | ProgressColumn
) -> Iterator[Callable[..., None]]:
    progress, began = Progress(*parts, console=Console(stderr=True)), time.monotonic()
    task = progress.add_task("", total=total)

    def update(**fields: Any) -> None:
        if enabled and time.monotonic() - began >= QUIET_SECONDS:
            progress.update(task, **fields)
            progress.start()

    try:
        yield update
    finally:
        if progress.live.is_started:
            progress.stop()


@contextmanager
def search_progress(what: str, enabled: bool) -> Iterator[Callable[[int, float], None]]:
    """Yield a function that takes the iteration and the objective's value."""
    parts = columns.SpinnerColumn(), "{task.description}", columns.TimeElapsedColumn()
    with _line(enabled, None, *parts) as update:
        yield lambda k, value: update(description=f"Iteration {k}: {what} {value:.4f}")


@contextmanager
def count_progress(what: str, total: int, enabled: bool) -> Iterator[Callable[..., None]]:
    """Yield a function that takes the count so far, and perhaps a remark."""
    parts = what, columns.BarColumn(), columns.MofNCompleteColumn(), columns.TimeRemainingColumn()
    with _line(enabled, total, *parts, "{task.description}") as update:
        yield lambda done, remark="": update(completed=done, description=remark)
