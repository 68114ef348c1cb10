"""ProbitCovariance: normalisation, identification and priors."""

import numpy as np
import pymc as pm
import pytest
from helpers import central_difference, choice_data, choice_model
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pymc_simest as ps
from pymc_simest.adapter.flat import FlatModel

PARAMETERS_OF_FIVE = {"full": 9, "iid": 0, "diagonal": 4, "exchangeable": 1, "ar1": 1, "factor": 4}


def build(size, **options):
    with pm.Model() as model:
        ps.ProbitCovariance("cov", size, **options)
    return model


def normalise(utilities):
    contrast = np.eye(len(utilities)) - np.eye(len(utilities))[0]
    matrix = contrast @ utilities @ contrast.T
    return matrix / matrix[1, 1]


@pytest.mark.parametrize("size", [2, 3, 5])
@pytest.mark.parametrize("structure", PARAMETERS_OF_FIVE)
def test_prior_draws_are_normalised_and_clear_of_singular(structure, size):
    draws = pm.draw(build(size, structure=structure)["cov"], 300, random_seed=0)
    assert not draws[:, 0].any() and not draws[:, :, 0].any()
    assert (draws[:, 1, 1] == 1).all()
    assert_allclose(draws, draws.swapaxes(1, 2))
    values = np.linalg.eigvalsh(draws[:, 1:, 1:])
    assert np.quantile(values[:, 0] / values[:, -1], 0.05) > 2e-3


@pytest.mark.parametrize(
    ("options", "count"),
    [({"structure": name}, n) for name, n in PARAMETERS_OF_FIVE.items() if n]
    + [({"structure": "factor", "n_factors": r}, n) for r, n in ((2, 7), (3, 9))],
)
def test_every_parameter_moves_the_normalised_matrix_its_own_way(options, count):
    model = build(5, **options)
    flat = FlatModel(model)
    cov = flat.evaluator([model["cov"]])
    theta = np.random.default_rng(0).normal(0, 0.7, len(flat.start))
    jacobian = [
        (cov(theta + m)[0] - cov(theta - m)[0]).ravel() / 2e-6 for m in 1e-6 * np.eye(count)
    ]
    assert np.linalg.matrix_rank(jacobian, tol=1e-5) == count


def test_structures_mean_what_they_say():
    def draw(structure, name):
        model = build(4, structure=structure)
        return pm.draw([model["cov"], model[name]], random_seed=1)

    assert_allclose(draw("iid", "cov")[0], normalise(np.eye(4)))
    cov, share = draw("diagonal", "cov_share")
    assert_allclose(cov, normalise(np.diag(share)))
    cov, rho = draw("ar1", "cov_rho")
    assert_allclose(cov, normalise(rho ** np.abs(np.subtract.outer(range(4), range(4)))))
    cov, rho = draw("exchangeable", "cov_rho")
    assert_allclose(cov[1:, 1:], np.where(np.eye(3), 1, rho))
    cov, loadings = draw("factor", "cov_loadings")
    assert_allclose(cov, normalise(np.eye(4) / 2 + np.outer([0, *loadings], [0, *loadings])))


SCALE = np.array([[2.0, 0.5, -0.3], [0.5, 1.0, 0.2], [-0.3, 0.2, 1.5]])


def test_full_prior_draws_are_a_normalised_inverse_wishart():
    ours = pm.draw(build(4, df=5.5, scale=SCALE)["cov"], 3000, random_seed=2)[:, 1:, 1:]
    theirs = stats.invwishart(5.5, SCALE).rvs(20_000, random_state=3)
    theirs /= theirs[:, :1, :1]
    for i, j in list(zip(*np.tril_indices(3), strict=True))[1:]:
        assert stats.ks_2samp(ours[:, i, j], theirs[:, i, j]).pvalue > 1e-4


def test_full_prior_density_is_the_inverse_wishart_with_its_scale_integrated_out():
    model = build(4, df=5.5, scale=SCALE)
    cov = FlatModel(model).evaluator([model["cov"]])
    theta, wishart = np.array([0.4, -0.3, -0.2, 0.5, 0.1]), stats.invwishart(5.5, SCALE)
    matrix = cov(theta)[0][1:, 1:]
    density = integrate.quad(lambda s: s**5 * wishart.pdf(s * matrix), 1e-6, np.inf, epsabs=0)[0]
    jacobian = [
        central_difference(lambda x, i=i, j=j: cov(x)[0][i + 1, j + 1], theta)
        for i, j in list(zip(*np.tril_indices(3), strict=True))[1:]
    ]
    value = model.compile_logp()({model.value_vars[0].name: theta})
    assert_allclose(value, np.log(density * abs(np.linalg.det(jacobian))), atol=1e-6)


def test_loadings_are_normal_whichever_sign_the_sampler_holds():
    model = build(4, structure="factor")
    for theta in (np.array([0.4, -1.0, 0.2]), np.array([-0.4, 1.0, -0.2])):
        value = model.compile_logp()({model.value_vars[0].name: theta})
        assert_allclose(value, stats.norm.logpdf(theta).sum())
        assert_allclose(FlatModel(model).evaluator(model.free_RVs)(theta)[0], [0.4, -1.0, 0.2])


@pytest.mark.parametrize(
    ("structure", "utilities"),
    [
        ("full", [[1, 0.5, 0, 0], [0.5, 1, -0.3, 0], [0, -0.3, 1, 0.4], [0, 0, 0.4, 1.5]]),
        ("diagonal", np.diag([0.5, 1, 2, 1])),
        ("exchangeable", np.diag([0.2, 1, 1, 1])),
        ("ar1", 0.6 ** np.abs(np.subtract.outer(range(4), range(4)))),
        ("factor", np.eye(4) / 2 + np.outer([0, 0.4, -1.2, -1], [0, 0.4, -1.2, -1])),
    ],
)
def test_msl_recovers_each_structure(structure, utilities):
    truth = normalise(np.array(utilities))
    fit = ps.fit_msl(
        choice_model(*choice_data(n=3000, size=4, cov=truth), structure), progressbar=False
    )
    assert fit.converged
    for name, value in (("beta", [1, -0.5]), ("cov", truth)):
        assert (abs(fit.params[name] - value) <= 4 * fit.std_errors[name] + 1e-12).all()
    assert 0 < fit.std_errors["cov"].max() < 0.5


@pytest.mark.parametrize(
    ("size", "options", "message"),
    [
        (1, {}, "n_alternatives"),
        (3.0, {}, "n_alternatives"),
        (4, {"structure": "banded"}, "structure must be one of"),
        (4, {"df": 2}, "df must be a number above 2"),
        (4, {"scale": np.eye(4)}, r"must be \(3, 3\)"),
        (4, {"scale": -1}, "positive definite"),
        (4, {"structure": "iid", "df": 5}, "df applies to structure='full'"),
        (4, {"structure": "factor", "n_factors": 3}, "from 1 to 2"),
    ],
)
def test_bad_arguments(size, options, message):
    with pytest.raises(ValueError, match=message):
        build(size, **options)
