"""Seconds from starting Python to the travel-mode MSL fit, with empty caches and then full ones."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from harness import HERE, Row, timed

PROGRAM = """
import pymc_simest as ps, travel_mode
assert abs(ps.fit_msl(travel_mode.build_model()).loglik + 190.0925) < 0.01
"""


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as caches:
        environment = os.environ | {
            "NUMBA_CACHE_DIR": f"{caches}/numba",
            "PYTENSOR_FLAGS": f"base_compiledir={caches}/pytensor",
            "PYTHONPYCACHEPREFIX": f"{caches}/python",
        }
        environment.pop("PYTHONDONTWRITEBYTECODE", None)
        for state, goal in (("empty", 60), ("warm", 15)):
            command = [sys.executable, "-c", PROGRAM]
            seconds, _ = timed(
                subprocess.run, command, cwd=HERE.parent, env=environment, check=True
            )
            print(f"With {state} caches: {seconds:.1f} s")
            yield Row(
                f"travel-mode MSL, new process, {state} caches", "seconds", seconds, goal, True
            )
