import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

from pymc_simest.graph.hoisting import Hoisted, shared_behind
from pymc_simest.graph.numpy_mode import compile_to_numpy

X = np.asfortranarray(np.random.default_rng(0).normal(size=(400, 3, 2)))
BETA = np.array([0.5, -2.0])


def hoisted_product(data):
    beta = pt.dvector()
    hoisted = Hoisted(data @ beta)
    hoisted.refresh()
    return hoisted, compile_to_numpy([beta], [hoisted.graph], rewrite=False)


@pytest.mark.parametrize("store", [pt.constant, pytensor.shared])
def test_a_product_reads_scattered_data_in_c_order(store):
    hoisted, product = hoisted_product(store(X))
    [kept] = shared_behind([hoisted.graph])
    assert kept.get_value(borrow=True).flags.c_contiguous
    assert_allclose(product(BETA)[0], X @ BETA)


def test_the_copy_follows_new_data():
    hoisted, product = hoisted_product(data := pytensor.shared(X))
    data.set_value(2 * X[:7])
    hoisted.refresh()
    assert_allclose(product(BETA)[0], 2 * X[:7] @ BETA)


def test_data_in_c_order_are_not_copied():
    hoisted, _ = hoisted_product(pt.constant(np.ascontiguousarray(X)))
    assert not shared_behind([hoisted.graph])
