"""The waits of a new process with empty caches, beside the time to import PyMC, ArviZ and numba."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

import numpy as np
import pandas as pd
from harness import HERE, Row, show, timed

FIRST_RUN = """
import pymc_simest as ps, travel_mode
model = travel_mode.build_model()
assert abs(ps.fit_msl(model).loglik + 190.0925) < 0.01
ps.sample(200, tune=200, chains=2, model=model, random_seed=0, progressbar=False)
"""
# A second fit compiles nothing, so the first takes longer by the time of compiling.
FIRST_FIT = """
import time, pymc_simest as ps
from pymc_simest import Equation as E, families as F
from pymc_simest.conformance.subject import Subject
from pymc_simest.conformance.system_subject import SystemSubject
model, ends = {}.model, [time.perf_counter()]
for _ in range(2):
    ps.fit_msl(model, progressbar=False)
    ends.append(time.perf_counter())
print(2 * ends[1] - ends[0] - ends[2])
"""
KERNELS = {
    "multinomial probit": "Subject(F.Probit(), {}, 0)",
    "ranked probit": "Subject(F.Probit(), {}, 0, ranked=True)",
    "panel probit": "Subject(F.PanelProbit(structure='full'), {}, 0)",
    "conditional logit": "Subject(F.Logit(), {}, 0)",
    "mixed logit": "Subject(F.MixedLogit(random=['x']), {}, 0)",
    "count panel": "Subject(F.Poisson(), {}, 0)",
    "random slopes": "Subject(F.Poisson(random=['x']), {}, 0)",
    "system": "SystemSubject([E(f'{y} ~ x', 'binary') for y in 'abc'], {}, 0)",
}


def run(program: str, caches: str) -> tuple[float, str]:
    """Return the seconds that a new process takes, and what it prints."""
    environment = os.environ | {
        "NUMBA_CACHE_DIR": f"{caches}/numba",
        "PYTENSOR_FLAGS": f"base_compiledir={caches}/pytensor",
    }
    options = {"cwd": HERE.parent, "env": environment, "check": True, "capture_output": True}
    seconds, done = timed(subprocess.run, [sys.executable, "-c", program], text=True, **options)
    return seconds, done.stdout


def measure(quick: bool = False) -> Iterator[Row]:
    imports, seconds = [], {}
    jobs = {"first run": FIRST_RUN} | {k: FIRST_FIT.format(x) for k, x in KERNELS.items()}
    for name, program in list(jobs.items())[: 2 if quick else None]:
        with tempfile.TemporaryDirectory() as caches:
            imports.append(run("import pymc, arviz, numba", caches)[0])
            whole, printed = run(program, caches)
            seconds[name] = whole if name == "first run" else float(printed)
            if name == "first run":
                seconds["the same again"] = run(program, caches)[0]
    table = pd.Series({"import": np.median(imports), **seconds}, name="seconds").to_frame()
    show(table := table.assign(imports=table["seconds"] / np.median(imports)))
    ratios, against = table["imports"], "importing"
    yield Row("empty caches: travel mode, MSL and NUTS", against, ratios["first run"], 7, True)
    yield Row("empty caches: the slowest kernel", against, ratios.iloc[3:].max(), 3, True)
