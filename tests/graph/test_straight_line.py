"""A graph that runs as direct calls of NumPy gives what PyTensor's own Python code gives."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pymc.distributions.dist_math import check_parameters
from pytensor.compile.mode import Mode

import pymc_simest as ps
from pymc_simest.graph.linker import NumpyLinker
from pymc_simest.graph.numpy_mode import compile_to_numpy, is_tame
from pymc_simest.graph.straight_line import StraightLine

OPERATIONS = [
    *(pt.add, pt.mul, pt.sub, pt.true_div, pt.maximum, pt.lt, pt.eq, pt.second),
    lambda a, b: pt.add(a, b, a),
    lambda a, b: pt.switch(a > 1, a, b),
    lambda a, b: pt.clip(a, 0.5, b),
    lambda a, b: pt.exp(a) + pt.softplus(b),
    lambda a, b: pt.sigmoid(a) * pt.gammaln(b),
    lambda a, b: (a * b).sum(axis=-1) + (a > b).any(axis=-1),
    lambda a, b: pt.broadcast_arrays(a, b)[0].T.reshape((-1,))[::-1],
    lambda a, b: (a + b)[..., None].dimshuffle(1, "x", 0).astype("float32"),
    lambda a, b: (a + b)[None] @ pt.ones((3, 2)) + a.shape[0],
]
DTYPES = st.sampled_from(["float64", "float32", "int64", "int8"])


@pytest.mark.parametrize("operation", OPERATIONS)
@given(DTYPES, DTYPES, st.sampled_from([(), (3,), (2, 3), (2, 1)]), st.booleans())
def test_values_and_types_are_pytensors(operation, first, second, shape, constant):
    rng = np.random.default_rng(0)
    values = rng.uniform(1, 4, (2, 3)).astype(first), rng.uniform(1, 4, shape).astype(second)
    a, b = pt.tensor(dtype=first, shape=(None, None)), pt.tensor(dtype=second, shape=shape)
    output = operation(a, pt.constant(values[1]) if constant else b)
    options = {"mode": Mode("py", None), "on_unused_input": "ignore"}
    expected = pytensor.function([a, b], output, **options)(*values)
    [found] = StraightLine([a, b], [output])(*values)
    assert found.dtype == output.dtype and found.shape == expected.shape
    assert_allclose(
        found, expected, rtol=1e-13 if {first, second} <= {"float64", "int64"} else 2e-3
    )


def test_results_share_no_memory_with_inputs_data_or_each_other():
    x, data = pt.dvector(), pytensor.shared(np.ones(2))
    function = StraightLine([x], [x[::-1], data.copy(), pt.zeros(2), 2 * x, (2 * x)[:, None]])
    given = np.arange(2.0)
    first, *_ = results = function(given)
    for result in results[:4]:
        result += 100
    assert_array_equal(results[4], [[0], [2]])
    assert_array_equal(np.hstack([given, *function(given)[1:3]]), [0, 1, 1, 1, 0, 0])
    assert_array_equal(first, [101, 100])


def test_a_view_is_broadcast_after_its_base_became_read_only():
    like, x = pt.dvector(), pt.tensor(shape=(1,))
    view = (base := np.array(2.0))[None]
    base.setflags(write=False)  # PyTensor does this to a constant, when another graph uses it
    assert_array_equal(StraightLine([like, x], [pt.second(like, x)])(np.ones(3), view)[0], [2] * 3)


def test_it_follows_new_data_refuses_to_stretch_them_and_pickles():
    x, data = pt.dvector(), pytensor.shared(np.ones(2))
    function = StraightLine([x], [x * data])
    assert_array_equal(function([1.0, 2.0])[0], [1, 2])
    data.set_value(np.array([3.0, 4.0]))
    assert_array_equal(cloudpickle.loads(cloudpickle.dumps(function))([1.0, 2.0])[0], [3, 8])
    data.set_value(np.ones(1))
    with pytest.raises(ValueError, match="broadcast"):
        function([1.0, 2.0])


@pytest.mark.parametrize("rewrite", [False, True])
def test_a_failed_check_gives_minus_infinity_unless_the_model_has_none(rewrite):
    x = pt.dscalar()
    checked = check_parameters(2 * x, x > 0, x < 5)
    assert [compile_to_numpy([x], checked, rewrite)(k) for k in (1.0, 6.0)] == [2, -np.inf]
    with pm.Model(check_bounds=False):
        assert compile_to_numpy([x], checked, rewrite)(6.0) == 12


@pytest.mark.parametrize("rewrite", [False, True])
def test_a_branch_that_is_not_taken_is_not_run(rewrite):
    x, k = pt.dvector(), pt.lscalar()
    function = compile_to_numpy([x, k], pytensor.ifelse(k < x.size, x[k], x.sum()), rewrite)
    assert [function([1.0, 2.0], own) for own in (1, 7)] == [2, 3]


def test_a_graph_that_rewrites_would_refine_is_not_tame():
    x, data = pt.dvector(), pt.dvector()
    assert is_tame([pt.exp(x) * pt.log(data)], [x])
    assert not is_tame([pt.log((1 + pt.exp(x))[::-1])], [x])


@pytest.mark.parametrize("step", [1, -1])
def test_a_generator_is_read_before_it_is_advanced_in_place(step):
    rng = pytensor.shared(np.random.default_rng(0))
    _, read = ps.extend.draw(pt.random.normal, 0, 1, size=3, rng=rng)
    after, advanced = ps.extend.draw(pt.random.normal, 0, 2, size=3, rng=rng)
    mode = Mode(NumpyLinker(use_cloop=False, c_thunks=False), "fast_run")
    function = pytensor.function([], [read, advanced][::step], updates={rng: after}, mode=mode)
    assert any(node.op.destroy_map for node in function.maker.fgraph.apply_nodes)
    read, advanced = function()[::step]
    np.testing.assert_allclose(2 * read, advanced)
