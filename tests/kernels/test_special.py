"""The hand-written elementary functions against NumPy and SciPy."""

import numba
import numpy as np
from numpy.testing import assert_allclose
from scipy import special as sp

from pymc_simest.kernels import special


def each(function, x):
    compiled = numba.njit(lambda value: function(value))
    return np.array([compiled(value) for value in x])


def test_exp_log_and_sine():
    x = np.linspace(-700, 700, 20001)
    assert_allclose(each(special.exp, x), np.exp(x), rtol=2e-15)
    assert_allclose(each(special.log, np.exp(x)), np.log(np.exp(x)), rtol=2e-15)
    assert_allclose(each(special.sin_pi, x / 1400), np.sin(np.pi * x / 1400), rtol=2e-15)


def test_cdf_keeps_relative_accuracy_in_the_tail():
    x = np.linspace(-35, 35, 20001)
    cdf = numba.njit(lambda x: special.normal_cdf(x, special.normal_pdf(x)))
    assert_allclose(each(cdf, x), sp.ndtr(x), rtol=5e-13)


def test_quantile():
    p = np.r_[np.geomspace(1e-299, 0.5, 5000), np.linspace(0.001, 1 - 1e-12, 5000)]
    quantile = numba.njit(lambda p: special.normal_quantile(p, special.tail_log(p)))
    assert_allclose(each(quantile, p), sp.ndtri(p), rtol=0, atol=1e-13)


def test_log_space_functions_at_any_depth():
    x = np.r_[-np.geomspace(1e-3, 1e7, 2000), np.linspace(0, 6, 100)]
    value, slope = each(special.log_normal_cdf, x).T
    assert_allclose(value, sp.log_ndtr(x), rtol=1e-13)
    assert_allclose(slope, np.sqrt(2 / np.pi) / sp.erfcx(-x / np.sqrt(2)), rtol=1e-13)
    assert_allclose(each(special.log_normal_quantile, value[:2000]), x[:2000], 1e-12, 1e-13)
