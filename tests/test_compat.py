"""What the package needs of PyMC, PyTensor, ArviZ and numba, beyond their documented API.

If a new release of one of them breaks the package, these tests should say where.
"""

import ast
import tracemalloc
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from helpers import choice_data, choice_model
from pytensor.compile.builders import OpFromGraph

import pymc_simest as ps
from pymc_simest import _compat
from pymc_simest.distributions.structural.solving import PythonOp
from pymc_simest.graph.values import typical_value

X, Y = choice_data(n=30)


def dispatchers():
    rv = pm.HalfNormal.dist()
    assert _compat.default_transform(rv.owner.op, rv).name == "log"
    for dispatch in (_compat.logprob_dispatch, _compat.support_point_dispatch):
        assert ps.extend.OutcomeRV in dispatch.registry


def drawing():
    rng, value = _compat.draw(
        pt.random.normal, size=2, rng=pytensor.shared(np.random.default_rng(0))
    )
    assert rng.owner is value.owner and value.type.shape == (2,)


def inlining():
    x = pt.dscalar()
    assert (
        typical_value(_compat.inlined(OpFromGraph([x], [2 * x]), [pt.as_tensor(np.float64(3))])[0])
        == 6
    )


def gradients():
    model = choice_model(X, Y)
    assert model.compile_dlogp()(model.initial_point())[0] > 0


def broadcasting():
    node = (pt.dvector() + pt.dvector()).owner
    with pytest.raises(ValueError, match="broadcast"):
        _compat.check_runtime_broadcast(node, [np.ones(1), np.ones(2)])


def numba_backend():
    model = choice_model(X, Y)
    values = [model.compile_logp(mode=x)(model.initial_point()) for x in ("NUMBA", "FAST_COMPILE")]
    assert np.isclose(*values)


def beginning_a_chain():
    with pm.Model() as model:
        pm.Normal("x")
        step, ends = pm.NUTS(), []
    state = step.sampling_state
    for _ in range(2):
        _compat.begin_chain(step, state, np.random.default_rng(0), 5, 5)
        ends.append(step.step(model.initial_point())[0]["x"])
    assert ends[0] == ends[1] != 0


def traces():
    options = {"tune": 2, "chains": 1, "progressbar": False, "compute_convergence_checks": False}
    for route in ("nuts", "gibbs"):
        trace = ps.sample(3, route=route, model=choice_model(X, Y), **options)
        assert isinstance(posterior := _compat.group_of(trace, "posterior"), xr.Dataset)
        assert type(_compat.as_idata({"posterior": posterior})) is type(trace)
        assert _compat.has_statistic(trace, "y_exact") == (route == "gibbs")


def pareto_smoothing():
    logs = -0.8 * np.log(np.linspace(0, 1, 2001)[1:])  # the quantiles of a tail with k = 0.8
    smoothed, k_hat = _compat.pareto_smoothed(logs)
    assert abs(k_hat - 0.8) < 0.1 and np.argmax(smoothed) == 0


@pytest.mark.parametrize(
    "need",
    [
        dispatchers,
        drawing,
        inlining,
        gradients,
        broadcasting,
        numba_backend,
        beginning_a_chain,
        traces,
        pareto_smoothing,
    ],
)
def test_the_installed_libraries_still_offer(need):
    need()


def test_object_mode_copies_nothing_of_an_op_and_sees_its_changes():
    class Last(PythonOp):
        itypes = otypes = (pt.dscalar,)

        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.asarray(inputs[0] + self.stored[-1])

    op, x = Last(), pt.dscalar()
    op.stored = np.zeros(10**6)
    function = pytensor.function([x], op(x), mode="NUMBA")
    assert function(1.0) == 1
    op.stored[-1] = 2
    tracemalloc.start()
    value, peak = function(1.0), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert value == 3
    assert peak < op.stored.nbytes / 100


def test_private_api_stays_in_compat_or_the_kernels():
    package = Path(ps.__file__).parent
    for file in package.rglob("*.py"):
        if file.name == "_compat.py" or "kernels" in file.relative_to(package).parts:
            continue
        tree, imported = ast.parse(file.read_text("utf-8")), set()
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for name in node.names:
                    path = [*(getattr(node, "module", "") or name.name).split("."), name.name]
                    if path[0] in ("pymc", "pytensor", "numba"):
                        assert not any(x.startswith("_") for x in path), (file, path)
                        assert path[:3] != ["pytensor", "link", "numba"], (file, path)
                        imported.add(name.asname or name.name)
        for node in (x for x in ast.walk(tree) if isinstance(x, ast.Attribute)):
            private = node.attr.startswith("_") and not node.attr.endswith("__")
            assert not (private and ast.unparse(node).split(".")[0] in imported), (file, node.attr)
