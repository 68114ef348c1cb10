"""The multivariate probit and its correlation structures."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import wheeze
from helpers import as_posterior, central_difference
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_simest as ps

LOADINGS, MU = np.array([0.9, -0.6, 1.2]), np.array([0.3, -0.4, 0.8])
COV = np.eye(3) + np.outer(LOADINGS, LOADINGS)
RAGGED = np.array([[-0.5, 0.4, 1.5], [0, np.inf, np.inf], [-1, 1, np.inf]])
CUTPOINTS = {
    "binary": (None, [2, 2, 2]),
    "shared": ([-0.5, 0.7], [3, 3, 3]),
    "ragged": (RAGGED, [4, 2, 3]),
}


def exact(y, cutpoints, present=True):
    """Integrate over the one factor."""
    cuts = np.zeros((3, 1)) + (0 if cutpoints is None else cutpoints)
    edges = np.pad(cuts, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    x, weights = special.roots_hermitenorm(80)
    lower, upper = (
        special.ndtr(edges[range(3), y + k][:, None] - MU - LOADINGS * x[:, None]) for k in (0, 1)
    )
    return np.where(present, upper - lower, 1).prod(axis=-1) @ weights / weights.sum()


def logp(y, mu=MU, cov=COV, **options):
    return pm.logp(ps.MultivariateProbit.dist(mu, cov, **options), y).eval()


@pytest.mark.parametrize("present", [True, np.array([1, 0, 1]), np.zeros(3)], ids=str)
@pytest.mark.parametrize("case", CUTPOINTS)
def test_every_outcome_matches_quadrature(case, present):
    cutpoints, sizes = CUTPOINTS[case]
    y = np.indices(sizes).reshape(3, -1).T
    found = logp(y, cutpoints=cutpoints, present=present)
    assert_allclose(found, np.log(exact(y, cutpoints, present)), atol=5e-4)


@pytest.mark.parametrize("case", CUTPOINTS)
def test_draws_follow_the_probabilities(case):
    cutpoints, sizes = CUTPOINTS[case]
    y = pm.draw(
        ps.MultivariateProbit.dist(MU, COV, cutpoints=cutpoints, size=30_000), random_seed=1
    )
    p = exact(np.indices(sizes).reshape(3, -1).T, cutpoints)
    counts = np.bincount(np.ravel_multi_index(y.T, sizes), minlength=len(p))
    assert stats.chisquare(counts, 30_000 * p / p.sum()).pvalue > 1e-3


def test_the_gradient_in_means_cutpoints_and_each_units_covariance():
    y, present = np.array([[0, 1, 2], [2, 2, 0]]), np.array([[1, 1, 1], [0, 1, 1]])
    point = [np.array([MU, -MU]), np.array([COV, COV + np.eye(3)]), np.array([-0.5, 0.7])]
    mu, cov, cuts = inputs = [pt.tensor(shape=x.shape) for x in point]
    total = pm.logp(ps.MultivariateProbit.dist(mu, cov, cutpoints=cuts, present=present), y).sum()
    value, gradient = (pytensor.function(inputs, x) for x in (total, pytensor.grad(total, inputs)))
    for k, found in enumerate(gradient(*point)):
        numeric = central_difference(lambda x, k=k: value(*point[:k], x, *point[k + 1 :]), point[k])
        assert_allclose(found, numeric, atol=1e-6)
    assert value(*point[:2], [0.7, -0.5]) == value(point[0], -point[1], point[2]) == -np.inf


def test_impossible_outcomes_spoil_their_own_unit():
    found = logp(np.array([[0, 1, 1], [0, 2, 1], [-1, 0, 0]]))
    assert np.isfinite(found).tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("structure", "loglik", "beta", "correlations"),
    [
        ("full", -794.738, [-1.1218, -0.0782, 0.1586, 0.0373],
         [0.585, 0.524, 0.579, 0.687, 0.559, 0.631]),
        ("exchangeable", -797.667, [-1.1194, -0.0777, 0.1610, 0.0385], 0.5986),
        ("ar1", -803.743, [-1.1306, -0.0810, 0.1585, 0.0436],
         0.6746 ** np.array([1, 2, 3, 1, 2, 1])),
    ],
)  # fmt: skip
def test_six_cities_matches_the_reference(structure, loglik, beta, correlations):
    fit = ps.fit_msl(wheeze.build_model(structure))
    assert fit.converged and abs(fit.loglik - loglik) < 0.05
    assert_allclose(fit.params["beta"], beta, atol=0.005)
    assert_allclose(fit.params["corr"].values[np.triu_indices(4, 1)], correlations, atol=0.005)
    assert not np.diag(fit.std_errors["corr"]).any()


def test_the_example_runs(capsys, monkeypatch):
    monkeypatch.setattr(wheeze, "STRUCTURES", ["effect+ar1"])
    wheeze.main()
    assert "-796.1" in capsys.readouterr().out


def test_an_ordinal_panel_with_missing_cells_gives_back_its_parameters():
    rng, lag = np.random.default_rng(1), abs(np.arange(5)[:, None] - np.arange(5))
    x, present = rng.normal(size=(400, 5)), rng.random((400, 5)) < 0.85
    latent = 0.8 * x + rng.multivariate_normal(np.zeros(5), 0.3 + 0.7 * 0.5**lag, 400)
    y = np.where(present, np.digitize(latent, [-0.6, 0.5]), np.nan)
    with pm.Model():
        cuts = pm.Normal("cuts", [-1, 1], 3, transform=pm.distributions.transforms.ordered)
        corr = ps.ProbitCorrelation("corr", 5, structure="effect+ar1")
        mu = pm.Normal("slope") * np.where(present, x, np.nan)
        ps.MultivariateProbit(
            "y", mu, corr, cutpoints=cuts, present=present, simulator=ps.GHK(64), observed=y
        )
        fit = ps.fit_msl()
    assert fit.converged
    for name, truth in {
        "slope": 0.8,
        "cuts": [-0.6, 0.5],
        "corr_share": 0.3,
        "corr_rho": 0.5,
    }.items():
        assert np.all(abs(fit.params[name] - truth) < 4 * fit.std_errors[name])


def test_outcomes_that_always_agree_are_reported():
    y = np.random.default_rng(0).integers(2, size=(40, 1)).repeat(2, axis=1)
    with pm.Model():
        ps.MultivariateProbit("y", pm.Normal("m"), ps.ProbitCorrelation("corr", 2), observed=y)
        with pytest.warns(ps.FitWarning) as caught:
            assert not ps.fit_msl(penalty=0).converged
    assert "nearly singular" in str(caught[0].message)


@pytest.mark.parametrize("eta", [None, 1.0])
def test_the_full_prior_is_lkj(eta):
    with pm.Model():
        draws = pm.draw(ps.ProbitCorrelation("corr", 4, eta=eta), 2000, random_seed=0)
    shape = (eta or 2) + 1  # every correlation has this beta margin
    for row, column in zip(*np.triu_indices(4, 1), strict=True):
        assert (
            stats.kstest(draws[:, row, column], stats.beta(shape, shape, -1, 2).cdf).pvalue > 1e-3
        )
    assert (np.linalg.eigvalsh(draws) > 0).all() and (np.diagonal(draws, 0, 1, 2) == 1).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": 2, "structure": "effect+ar1"}, "not identified"),
        ({"n": 3, "structure": "ar2"}, "structure must be"),
        ({"n": 3, "structure": "ar1", "eta": 1}, "eta applies"),
        ({"n": 3, "eta": 0}, "positive"),
        ({"n": 2.5}, "whole number"),
    ],
)
def test_bad_structures_are_refused(arguments, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        ps.ProbitCorrelation("corr", **arguments)


def spoiled(value):
    return np.where(np.arange(12).reshape(4, 3) == 7, value, 0.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": spoiled(2)}, "2 in unit 2, period 1, which is out of range"),
        ({"observed": spoiled(2), "cutpoints": RAGGED}, "2 in unit 2, period 1, which is out of"),
        ({"observed": spoiled(0.5)}, "not a whole number"),
        ({"observed": spoiled(np.nan)}, "unit 2, period 1, which is missing.*present="),
        ({"observed": np.zeros((3, 4))}, r"cov has shape \(3, 3\) but observed"),
        ({"mu": spoiled(np.nan)}, "mu for 'y' is NaN or infinite in unit 2, period 1"),
        ({"mu": np.zeros(4)}, "mu has shape"),
        ({"mu": np.zeros((5, 3))}, "mu has shape"),
        ({"cov": np.ones((3, 3))}, "not positive definite"),
        ({"cov": np.array([np.eye(3)] * 2)}, "cov has shape"),
        ({"cutpoints": [1, 0]}, "cutpoints must rise"),
        ({"cutpoints": np.zeros((2, 1))}, "cutpoints has shape"),
        ({"present": np.ones((5, 3))}, "present has shape"),
        ({"simulator": ps.LogitKernel()}, "serves only"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        ps.MultivariateProbit("y", **({"mu": 0, "cov": COV, "observed": spoiled(1)} | options))


def test_prediction_and_loo_with_new_data():
    x = np.random.default_rng(0).normal(size=(30, 3))
    y = (x + np.random.default_rng(1).normal(size=x.shape) > 0).astype(float)
    with pm.Model() as model:
        mu = pm.Normal("slope", 1, 0.05) * pm.Data("x", x)
        corr = ps.ProbitCorrelation("corr", 3, eta=300)
        ps.MultivariateProbit("y", mu, corr, observed=pm.Data("seen", y))
        idata = as_posterior(pm.sample_prior_predictive(300, random_seed=1))
        pm.compute_log_likelihood(idata, progressbar=False)
        assert az.loo(idata, pointwise=True, reff=1.0).pareto_k.shape == (30,)
        pm.set_data({"x": [[50.0, -50, 50]] * 2})
        new = pm.sample_posterior_predictive(idata, predictions=True, progressbar=False)
        assert (new.predictions["y"].values == [[1, 0, 1]] * 2).all()
        pm.set_data({"seen": [[1, 0, 1], [1, 0.5, 1]]})
    with pytest.raises(ValueError, match="unit 1, period 1"):
        model.logp()


def test_an_ordinal_category_that_never_occurs_is_named():
    y = np.random.default_rng(0).choice([0, 1, 3], size=(60, 2))
    with pm.Model():
        ordered = {"transform": pm.distributions.transforms.ordered, "initval": [-1, 0, 1]}
        cuts = pm.Normal("cuts", shape=3, **ordered)
        ps.MultivariateProbit("y", np.zeros((60, 2)), np.eye(2), cutpoints=cuts, observed=y)
        with pytest.warns(ps.FitWarning) as caught:
            ps.fit_msl()
    assert any("Category 2 of 'y' never" in str(x.message) for x in caught)
