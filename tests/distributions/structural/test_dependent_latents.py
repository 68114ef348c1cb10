"""Latent variables of a structural model that are built from each other."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_simest as ps

RNG = np.random.default_rng(1)
X = RNG.normal(size=300)
ABILITY = RNG.normal(1, 2, 300)
DATA = np.c_[ABILITY, RNG.normal(ABILITY + X, 1)]


def model_of(second, **options):
    with pm.Model() as model:
        z = pm.Normal.dist(pm.Normal("a", 1), pm.HalfNormal("s", 2))
        latent = {"w": second(z), "z": z}
        ps.Structural(
            "y", latent, lambda z, w: np.c_[z, w], vectorized=True, observed=DATA, **options
        )
    return model


@pytest.mark.parametrize(
    "second",
    [
        lambda z: pm.Normal.dist(z + X, 1),
        lambda z: pm.Normal.dist(z, 1, shape=300),
        lambda z: pm.Laplace.dist(z, 0.5**0.5),
        lambda z: pm.AsymmetricLaplace.dist(b=2**0.5, kappa=1, mu=z),
    ],
)
def test_they_are_drawn_jointly(second):
    y = pm.draw(pm.do(model_of(second), {"a": 1.0, "s": 2.0})["y"], 40, random_seed=0)
    gaps = (y - y.mean(axis=0)).reshape(-1, 2) * (40 / 39) ** 0.5
    products = gaps[:, :, None] * gaps[:, None]
    assert np.all(abs(products.mean(axis=0) - [[4, 4], [4, 5]]) < 4 * stats.sem(products))


def test_reweighting_uses_their_joint_density():
    model = model_of(
        lambda z: pm.Normal.dist(z + X, 1),
        error=lambda outcome: pm.Normal.dist(outcome, 2),
        simulator=ps.Ackerberg(512),
    )
    fit = ps.fit_msl(model, fixed={"s": 1.0}, simulation_tolerance=None, progressbar=False)
    cov = np.array([[5.0, 1], [1, 6]])
    gaps, weights = DATA - np.c_[0 * X, X], np.linalg.solve(cov, [1, 1])
    best = gaps.mean(axis=0) @ weights / weights.sum()
    assert abs(fit.params["a"] - best) < 4 * fit.simulation_errors["a"]
    assert_allclose(fit.std_errors["a"], (300 * weights.sum()) ** -0.5, rtol=0.05)
    exact = stats.multivariate_normal.logpdf(gaps - best, cov=cov).sum()
    assert abs(fit.loglik - fit.loglik_bias - exact) < 4 * fit.loglik_error


@pytest.mark.parametrize(
    ("hidden", "simulator", "message"),
    [({}, ps.Frequency(), "all units would share"), ({"shape": 300}, ps.Ackerberg(), "no density")],
)
def test_a_draw_that_is_not_listed_is_refused(hidden, simulator, message):
    with pytest.raises(ValueError, match=message):
        model_of(lambda z: pm.Normal.dist(pm.Normal.dist(**hidden), 1), simulator=simulator)
