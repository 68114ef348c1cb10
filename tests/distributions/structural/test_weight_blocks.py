"""A structural likelihood that is taken by blocks of units, against the graph for all of them."""

import warnings

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_simest as ps
from pymc_simest.distributions.structural import variable

RNG = np.random.default_rng(0)
X = RNG.normal(size=400)
Y = np.floor(RNG.normal(0.3 + X / 2)) + RNG.binomial(1, 0.4, 400) + RNG.normal(0, 0.7, 400)


@pytest.mark.parametrize("simulator", [ps.Ackerberg(200), ps.Ackerberg(400, shared=True)])
def test_blocks_change_no_result(simulator, monkeypatch):
    def fit():
        with pm.Model():
            latent = {
                "u": pm.Normal.dist(pm.Normal("a") + pm.Normal("b") * X),
                "k": pm.Bernoulli.dist(0.4),
            }
            sd = pm.HalfNormal("sd")
            rv = ps.Structural(
                "y",
                latent,
                lambda u, k: np.floor(u) + k,
                vectorized=True,
                error=lambda outcome: pm.Normal.dist(outcome, sd),
                simulator=simulator,
                observed=Y,
            )
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ps.FitWarning)  # the draws are few
                options = {"start": {"a": 0.3, "b": 0.5}, "simulation_tolerance": None}
                return rv.owner.op.blocks, ps.fit_msl(**options, progressbar=False)

    blocks, by_blocks = fit()
    monkeypatch.setattr(variable, "_MOST_IN_ONE_GRAPH", np.inf)
    none, whole = fit()
    assert blocks and not none and by_blocks.converged
    assert_allclose(by_blocks.loglik, whole.loglik, rtol=1e-9)
    assert_allclose(by_blocks.summary().iloc[:, :2], whole.summary().iloc[:, :2], rtol=1e-4)
    assert_allclose(
        by_blocks.summary().simulation_error, whole.summary().simulation_error, rtol=1e-3
    )
