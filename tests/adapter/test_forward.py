"""Simulated data keep their distribution, and their random numbers as a parameter moves."""

import numpy as np
import pytest
from scipy import stats

from pymc_simest.adapter.forward import _Inverting


@pytest.mark.parametrize(
    ("name", "parameters", "truth"),
    [
        ("geometric", [0.3], stats.geom(0.3)),
        ("beta", [2, 0.5], stats.beta(2, 0.5)),
        ("standard_gamma", [0.7], stats.gamma(0.7)),
        ("chisquare", [3], stats.chi2(3)),
    ],
)
def test_draws_are_quantiles_of_the_same_uniforms(name, parameters, truth):
    draws = getattr(_Inverting(np.random.PCG64(0)), name)(*parameters, size=100)
    uniforms = np.random.Generator(np.random.PCG64(0)).random(100)
    np.testing.assert_allclose(draws, truth.ppf(uniforms))
