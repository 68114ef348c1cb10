"""The NumPy mode's own Ops give what NumPy gives."""

import numpy as np
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pymc_simest.graph.numpy_mode import compile_to_numpy


@pytest.mark.parametrize("rewrite", [False, True])
@pytest.mark.parametrize("shape", [(900, 3), (40, 30, 2), (300, 9), (5, 3), (3000, 1), (4, 0)])
def test_reductions_of_short_rows(shape, rewrite):
    values, x = np.random.default_rng(0).normal(size=shape), pt.tensor(shape=[None] * len(shape))
    outputs = [x.sum(axis=-1), (x > 0).any(axis=-1), (x > 0).all(axis=-1), (x > 0).sum(axis=-1)]
    total, *flags = compile_to_numpy([x], outputs, rewrite)(values)
    assert_allclose(total, values.sum(axis=-1), atol=1e-14)
    for found, reduction in zip(flags, (np.any, np.all, np.sum), strict=True):
        assert_array_equal(found, reduction(values > 0, axis=-1))


@pytest.mark.parametrize("shapes", [((6, 3, 2), (2,)), ((6, 4, 3, 2), (2, 5)), ((6, 3, 0), (0,))])
def test_stacked_products(shapes):
    a, b = (np.random.default_rng(0).normal(size=x) for x in shapes)
    left, right = (pt.tensor(shape=[None] * len(x)) for x in shapes)
    assert_allclose(compile_to_numpy([left, right], left @ right, rewrite=False)(a, b), a @ b)
