"""A progress line that appears only once a search has run for a while."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

QUIET_SECONDS = 2.0


@contextmanager
def search_progress(what: str, enabled: bool) -> Iterator[Callable[[int, float], None]]:
    """Yield a function that takes the iteration and the objective's value."""
    columns = SpinnerColumn(), TextColumn("{task.description}"), TimeElapsedColumn()
    progress, began = Progress(*columns, console=Console(stderr=True)), time.monotonic()
    task = progress.add_task("", total=None)

    def report(iteration: int, value: float) -> None:
        if enabled and time.monotonic() - began >= QUIET_SECONDS:
            progress.update(task, description=f"Iteration {iteration}: {what} {value:.4f}")
            progress.start()

    try:
        yield report
    finally:
        if progress.live.is_started:
            progress.stop()
