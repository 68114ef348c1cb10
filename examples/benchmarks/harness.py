"""What the benchmarks share: their result, their clocks, and the way to their peers."""

import importlib
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import pymc_simest as ps

HERE = Path(__file__).resolve().parent
sys.path.append(str(HERE.parent))  # the examples' models are measured too


class Row(NamedTuple):
    """One line of the summary. ``goal`` is the least that will do, or with ``at_most`` the most."""

    work: str
    against: str
    measured: float
    goal: float
    at_most: bool = False

    @property
    def reached(self) -> bool:
        return bool(self.measured <= self.goal if self.at_most else self.measured >= self.goal)


class Missing(Exception):
    """A peer or a data file is not on this machine."""


@contextmanager
def unless_missing() -> Iterator[None]:
    """Skip the rest of a block, with a notice, if it lacks a peer or a file."""
    try:
        yield
    except Missing as reason:
        print(f"Skipped: {reason}.")


def data_file(folder: Path | None, name: str) -> Path:
    if folder is None or not (folder / name).is_file():
        raise Missing(f"{name} is not in the data folder")
    return (folder / name).resolve()


def python_peer(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise Missing(f"{module.partition('.')[0]} is not installed") from None


def run_r(package: str, script: str, folder: Path | str, *arguments: Any) -> str:
    """Run one of the R scripts here in ``folder``, and return what it prints."""
    probe = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        raise Missing(f"R with the package {package} is not installed")
    command = ["Rscript", str(HERE / script), *map(str, arguments)]
    return subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout


@contextmanager
def threads(n: int) -> Iterator[None]:
    """Give the kernels so many threads, and BLAS one."""
    before = ps.get_num_threads()
    ps.set_num_threads(n)
    try:
        with threadpool_limits(1):
            yield
    finally:
        ps.set_num_threads(before)


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - began, result


def median_seconds(function: Callable[[], Any], repeats: int) -> float:
    function()
    return float(np.median([timed(function)[0] for _ in range(repeats)]))


def show(table: pd.DataFrame, digits: int = 3) -> None:
    print(table.to_string(float_format=f"{{:.{digits}g}}".format), flush=True)
