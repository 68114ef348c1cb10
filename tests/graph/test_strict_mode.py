"""What we compile rounds as it is written, so a seed gives the same draws whatever is cached."""

import json
import os
import pickle
import subprocess
import sys
from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.link.basic import PerformLinker
from pytensor.link.numba.linker import NumbaLinker

import pymc_simest as ps
from pymc_simest.graph.numpy_mode import numpy_mode
from pymc_simest.graph.strict_mode import strict_mode

Y = np.array([0.3, -1.2, 0.8, 2.1, 0.5, -0.1])
SHORT = {"draws": 4, "tune": 4, "chains": 1}
QUIET = SHORT | {"progressbar": False, "compute_convergence_checks": False}


def test_a_product_is_rounded_before_a_sum_also_in_a_worker():
    a, b, c = pt.dscalars("a", "b", "c")
    function = pytensor.function([a, b, c], a * b + c, mode=strict_mode("NUMBA"))
    for own in (function, pickle.loads(pickle.dumps(function))):
        assert own(1 + 2.0**-30, 1 - 2.0**-30, -1.0) == 0.0  # fused, it is -2**-60
    assert pytensor.config.numba__fastmath


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "JAX", numpy_mode()])
def test_other_backends_stay_as_they_are(mode):
    assert strict_mode(mode) is mode


def test_the_choice_of_rewrites_is_kept():
    x = pt.dscalar()
    mode = strict_mode(pytensor.compile.get_mode("NUMBA").excluding("local_log1p"))
    assert pytensor.function([x], pt.log(1 + x), mode=mode)(1e-20) == 0.0


def experiment(**options):
    estimators = {"posterior": partial(pm.sample, **SHORT, **options)}
    ps.monte_carlo({"mean": 0.0}, estimators, 2, executor=1, progressbar=False)


NUMBA = {"compile_kwargs": {"mode": "NUMBA"}}
STATED = {
    "sample": lambda: ps.sample(**QUIET, backend="numba"),
    "step": lambda: ps.MetropolisHastings(**NUMBA),
    "fit": lambda: ps.fit_msl(progressbar=False, **NUMBA),
    "experiment": lambda: experiment(**NUMBA),
}
BY_DEFAULT = {
    "sample": lambda: ps.sample(**QUIET),
    "PyMC's own start": lambda: ps.sample(**QUIET, init="adapt_diag"),
    "step": ps.MetropolisHastings,
    "experiment": experiment,
}


@pytest.mark.parametrize(
    ("default", "work"),
    [pytest.param("FAST_COMPILE", x, id=f"stated {k}") for k, x in STATED.items()]
    + [pytest.param("NUMBA", x, id=f"default {k}") for k, x in BY_DEFAULT.items()],
)
@pytest.mark.filterwarnings("ignore::pymc_simest.FitWarning")  # the chains are too short
def test_no_graph_is_linked_with_fast_math(default, work, monkeypatch):
    fast = []

    def link_without_compiling(linker, *args, **kwargs):
        fast.append(pytensor.config.numba__fastmath)
        return PerformLinker.make_all(linker, *args, **kwargs)

    monkeypatch.setattr(NumbaLinker, "make_all", link_without_compiling)
    monkeypatch.setattr("pymc_simest.steps.nuts._too_short_to_compile", lambda *_: False)
    with pytensor.config.change_flags(mode=default), pm.Model():
        pm.Normal("y", pm.Deterministic("twice", 2 * pm.Normal("mean")), observed=Y)
        work()
        assert pytensor.config.mode == default and pytensor.config.numba__fastmath
    assert fast and not any(fast)


POSTERIOR = """
import json, sys
import pymc_simest as ps, travel_mode
trace = ps.sample(
    50, tune=100, chains=1, backend="numba", random_seed=0, progressbar=False,
    model=travel_mode.build_model(), **json.loads(sys.argv[1]),
)
print(json.dumps({name: x.values.tolist() for name, x in trace.posterior.items()}))
"""


@pytest.mark.study
@pytest.mark.parametrize(
    "options", [{"route": "nuts"}, {"route": "gibbs"}, {"nuts_sampler": "nutpie"}], ids=str
)
def test_a_first_run_and_a_second_give_the_same_draws(options, tmp_path, pytestconfig):
    def draws():
        return subprocess.run(
            [sys.executable, "-c", POSTERIOR, json.dumps(options)],
            cwd=pytestconfig.rootpath / "examples",
            env=os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path},mode=NUMBA"},
            capture_output=True,
            check=True,
        ).stdout.splitlines()[-1]

    first = json.loads(draws())
    assert any(tmp_path.glob("numba/*.nbc"))
    assert json.loads(draws()) == first
