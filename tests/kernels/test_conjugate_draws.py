"""Overrelaxed updates keep the distributions that exact draws would give."""

import numpy as np
import pytest
from helpers import random_cov
from scipy import stats

from pymc_simest.kernels import conjugate_draws, conjugate_sweeps

LEAST_P = 1e-4  # for the least of a test's nine or fewer p-values


@pytest.mark.parametrize("keep", [0.0, -0.8])
@pytest.mark.parametrize("df", [3.5, 400])
def test_an_inverse_wishart_stays_one(df, keep):
    """Each of SciPy's draws gets one update. Few degrees put the Metropolis correction to work."""
    rng, d, n = np.random.default_rng(0), 3, 4000
    scatter, degrees = random_cov(rng, d), df - d + 1.0 + np.arange(d)
    before, others = stats.invwishart(df, scatter).rvs(2 * n, rng).reshape(2, n, d, d)

    def updated(cov):
        squares = 0.0, rng.chisquare(degrees[0])  # the 0 leaves the prior's scale out
        noise = squares, rng.standard_normal(d * d), rng.standard_exponential(d)
        precision = np.linalg.inv(cov)
        return conjugate_draws.wishart_factor(np.eye(d), degrees, precision, scatter, keep, *noise)

    after = np.array([updated(cov) for cov in before])
    before, others = np.linalg.cholesky(before), np.linalg.cholesky(others)
    for i, j in zip(*np.tril_indices(d), strict=True):
        assert stats.ks_2samp(after[:, i, j], others[:, i, j]).pvalue > LEAST_P
    assert stats.spearmanr(before[:, 2, 2], after[:, 2, 2])[0] == pytest.approx(keep, abs=0.08)


def test_coefficients_keep_their_normal_posterior_and_leave_the_latents_alone():
    rng, n_units, n = np.random.default_rng(0), 6, 4000
    values, target, feature = rng.normal(size=(3, n_units)), np.r_[0, 1, 1], np.r_[0, 0, 1]
    offset, latent = rng.normal(size=(2, 2, n_units))
    X = np.zeros((2, n_units, 2))
    X[target, :, feature] = values
    precision, prior = np.linalg.inv(random_cov(rng, 2)), (np.r_[1.0, -2], random_cov(rng, 2))
    cov = np.linalg.inv(prior[1] + np.einsum("ink,ij,jnl->kl", X, precision, X))
    centre = cov @ (prior[1] @ prior[0] + np.einsum("ink,ij,jn->k", X, precision, latent - offset))

    design, fixed = (values, target, feature, values @ values.T, offset), (np.eye(0), np.zeros(0))
    before = rng.multivariate_normal(centre, cov, n)
    for features in (after := before.copy()):
        residual = latent - (mean := offset + X @ features)
        noise = (0.0, 0.0, 0.0), rng.standard_normal(6), rng.standard_exponential(3)
        state = features, precision, mean, residual
        assert conjugate_sweeps.move(design, prior, fixed, *state, -0.8, *noise)[0] == 0
    np.testing.assert_allclose([mean, mean + residual], [offset + X @ features, latent])
    for x in np.linalg.solve(np.linalg.cholesky(cov), (after - centre).T):
        assert stats.kstest(x, "norm").pvalue > LEAST_P
    assert np.corrcoef(before[:, 0], after[:, 0])[0, 1] == pytest.approx(-0.8, abs=0.03)
