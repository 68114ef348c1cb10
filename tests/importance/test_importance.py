"""Importance sampling, against conjugate posteriors, quadrature and NUTS."""

import pickle
import tracemalloc

import arviz as az
import klein
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import travel_mode
import xarray as xr
from helpers import choice_data, choice_model
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pytensor.compile.ops import wrap_py
from scipy import special, stats

import pymc_simest as ps
from pymc_simest._compat import pareto_smoothed
from pymc_simest.importance.sums import Sums

RNG = np.random.default_rng(0)
X = RNG.normal(size=(12, 2)) + 1
Y = X @ [1.0, -1.0] + RNG.normal(size=12)
QUICK = {"n_starts": 1, "random_seed": 0}


def regression():
    """Return a normal-inverse-gamma model, and its exact posterior."""
    with pm.Model() as model:
        variance = pm.InverseGamma("variance", 3, 2)
        pm.Normal("y", X @ pm.Normal("b", 0, 2 * variance**0.5, shape=2), variance**0.5, observed=Y)
    spread = np.linalg.inv(X.T @ X + np.eye(2) / 4)
    mean = spread @ X.T @ Y
    variance = stats.invgamma(9, scale=2 + (Y @ Y - mean @ X.T @ Y) / 2)
    evidence = stats.multivariate_t(shape=2 / 3 * (np.eye(12) + 4 * X @ X.T), df=6).logpdf(Y)
    return model, variance, mean, variance.mean() * spread, evidence


def z_scores(result, variance, mean, cov, evidence):
    table = result.summary()
    return np.r_[
        (table["mean"] - [variance.mean(), *mean]) / table["nse"],
        ((result.cov_params("b") - cov) / result.cov_params("b", nse=True)).values[
            [0, 0, 1], [0, 1, 1]
        ],
        (result.log_marginal_likelihood - evidence) / result.log_marginal_likelihood_nse,
    ]


@pytest.fixture(scope="module")
def conjugate():
    model, *exact = regression()
    functions = {"precision": 1 / model["variance"], "positive": lambda p: p["b"][:, 0] > 1}
    pairs = [("b[0]", "b[1]")]
    return ps.importance_sample(functions=functions, pairs=pairs, model=model, **QUICK), exact


def test_a_conjugate_posterior_matches_its_closed_form(conjugate):
    result, (variance, mean, cov, evidence) = conjugate
    b0 = stats.t(18, mean[0], np.sqrt(cov[0, 0] * 16 / 18))
    exact = [variance.mean(), *mean, variance.expect(lambda x: 1 / x), b0.sf(1)]
    table = result.summary()
    assert (abs(table["mean"] - exact) < 4 * table["nse"]).all() and not result.problems
    assert (abs(result.cov_params("b") - cov) < 4 * result.cov_params("b", nse=True)).all(axis=None)
    assert (
        abs(result.log_marginal_likelihood - evidence)
        < 4 * result.log_marginal_likelihood_nse
        < 0.02
    )
    assert_allclose(table.loc["b[0]", ["lower", "upper"]], b0.interval(0.95), atol=0.02)
    later = result.expectation(lambda p: 1 / p["variance"])
    assert_allclose([later.value, later.error], table.loc["precision", ["mean", "nse"]])
    assert (
        list(result.history["round"][:4]) == [1, 2, 3, 4]
        and result.history["draws"].iloc[-1] == 20_000
    )
    assert_allclose(result.running["nse"][-1], table["nse"])


def test_marginal_densities_match_their_closed_forms(conjugate):
    result, (variance, mean, cov, _) = conjugate
    one, two = result.density("variance"), result.density("b[1]", "b[0]")
    z = (one["density"] - variance.pdf(one["variance"])) / one["nse"]
    assert 0.6 < z.where(one["density"] > 0.05).std() < 1.5 and one.attrs["outside"] < 0.01
    grid = np.dstack(np.meshgrid(two["b[0]"], two["b[1]"]))
    exact = stats.multivariate_t(mean, cov * 16 / 18, 18).pdf(grid)
    assert 0.8 < ((two["density"] - exact) / two["nse"]).where(exact > 0.5).std() < 1.3
    assert_allclose(result.weights.sum(), 1)
    assert_allclose(result.weights.index @ result.weights["draws"], 1, rtol=0.01)
    figures = [
        result.plot_density("b[0]"),
        result.plot_density("b[0]", "variance"),
        result.plot_weights(),
    ]
    assert [len(x.axes) for x in figures] == [1, 2, 1] and figures[1].axes[
        0
    ].get_ylabel() == "variance"
    plt.close("all")


def test_arviz_and_compare_fits_take_it(conjugate):
    result = pickle.loads(pickle.dumps(conjugate[0]))
    table, ours = (
        az.summary(result.to_idata(), var_names=["b"], round_to="none"),
        result.summary("b"),
    )
    assert (abs(table["mean"] - ours["mean"]) < 4 * table["mcse_mean"]).all()
    assert_allclose(ps.compare_fits({"IS": result}, "b")["IS"], ours)


@pytest.mark.study
def test_the_errors_are_calibrated_over_seeds():
    seeds = 300
    model, *exact = regression()
    results = (
        ps.importance_sample(2000, rounds=2, n_starts=1, random_seed=k, model=model)
        for k in range(seeds)
    )
    scores = np.array([z_scores(x, *exact) for x in results])
    print(rms := np.sqrt(np.mean(scores**2, axis=0)), np.mean(abs(scores) < 1.96, axis=0))
    assert (abs(np.log(rms)) < 3.5 / np.sqrt(2 * seeds)).all()


@given(st.integers(0, 10**6), st.integers(1, 59), st.floats(-500, 500))
def test_sums_do_not_depend_on_the_batches_or_the_weights_level(seed, cut, level):
    rng = np.random.default_rng(seed)
    logs, values = 2 * rng.normal(size=60), rng.normal(size=(60, 2)) + 1e4
    sums = Sums(logs[:cut] + level, values[:cut], ())
    for part in (slice(cut), slice(cut, None)):
        sums.add(logs[part] + level, values[part])
    w = special.softmax(logs)
    gap = values - w @ values
    products = gap[:, :, None] * gap[:, None]
    cov = np.tensordot(w, products, 1)
    assert_allclose(
        sums.moments(), [w @ values, np.diag(cov) ** 0.5, np.sqrt(w**2 @ gap**2)], rtol=1e-6
    )
    assert_allclose(
        sums.covariances(),
        [cov, np.tensordot(w**2, (products - cov) ** 2, 1) ** 0.5],
        rtol=1e-5,
        atol=1e-9,
    )
    assert_allclose(
        sums.log_mean_weight()[0], special.logsumexp(logs) + level - np.log(60), atol=1e-9
    )


def two_modes():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a", 0.5, 2) ** 2, 0.3, observed=9.0)
    grid, step = np.linspace(-4, 4, 40001, retstep=True)
    mass = stats.norm.pdf(grid, 0.5, 2) * stats.norm.pdf(9, grid**2, 0.3) * step
    return model, mass @ grid / mass.sum(), np.log(mass.sum())


def test_separate_modes_are_found_and_weighed():
    model, mean, evidence = two_modes()
    result = ps.importance_sample(5000, random_seed=0, model=model)
    assert result.n_components == 2 and abs(result.mean["a"] - mean) < 4 * result.nse["a"] < 0.2
    assert abs(result.log_marginal_likelihood - evidence) < 4 * result.log_marginal_likelihood_nse
    with pytest.warns(ps.FitWarning, match="2 modes"):
        ps.importance_sample(500, components=1, random_seed=0, model=model)


def test_a_mixture_follows_a_curved_posterior_that_one_student_cannot():
    with pm.Model():
        pm.Normal("b", pm.Normal("a") ** 2, 1)
        mixed = ps.importance_sample(components=4, rounds=6, **QUICK)
        with pytest.warns(ps.FitWarning, match="unsafe"):
            single = ps.importance_sample(rounds=1, df=30, **QUICK)
    assert mixed.effective_draws > 10_000 > 5 * single.effective_draws and single.k_hat > 0.7
    assert abs(mixed.mean["b"] - 1) < 4 * mixed.nse["b"]


@pytest.mark.parametrize("symbolic", [True, False])
def test_a_region_truncates_the_prior(symbolic):
    with pm.Model():
        a = pm.Normal("a")
        pm.Normal("y", a, observed=0.0)
        result = ps.importance_sample(region=a > 1 if symbolic else lambda p: p["a"] > 1, **QUICK)
    exact = stats.truncnorm(2**0.5, np.inf, scale=0.5**0.5)
    evidence = stats.norm.logpdf(0, 0, 2**0.5) + stats.norm.logsf(2**0.5) - stats.norm.logsf(1)
    assert (
        abs(result.mean["a"] - exact.mean()) < 4 * result.nse["a"]
        and result.accepted < result.draws
    )
    assert abs(result.log_marginal_likelihood - evidence) < 4 * result.log_marginal_likelihood_nse


def test_without_kept_draws_memory_is_flat_and_results_are_the_same():
    def run(draws, keep):
        tracemalloc.start()
        result = ps.importance_sample(draws, rounds=1, keep_draws=keep, model=model, **QUICK)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return result, peak

    with pm.Model() as model:
        pm.Normal("a", shape=20)
    (kept, _), (summed, small), (_, large) = run(8000, True), run(8000, False), run(400_000, False)
    assert large - small < 400_000 * 2 * 8  # two numbers a draw; the draws themselves have 20
    xr.testing.assert_equal(kept.mean, summed.mean)
    assert_allclose(kept.summary(), summed.summary(), atol=0.02)
    with pytest.raises(ValueError, match="keep_draws=True"):
        summed.to_idata()


@pytest.mark.parametrize("n", [3000, 50_001, 999_999])
def test_k_hat_from_the_stored_tail_is_that_of_all_the_weights(n):
    log_weights = np.random.default_rng(0).exponential(0.4, n)  # of a Pareto with the index 0.4
    batches = [(x, np.zeros((len(x), 1))) for x in np.array_split(log_weights, 10)]
    sums = Sums(*batches[0], ())
    for batch in batches:
        sums.add(*batch)
    assert_allclose(sums.k_hat(), pareto_smoothed(log_weights)[1])
    assert abs(sums.k_hat() - 0.4) < 4 * 1.4 / (3 * n**0.5) ** 0.5  # (1 + k) / sqrt(the tail)


def test_what_has_no_meaning_is_said():
    with pm.Model():
        a = pm.Flat("a")
        pm.Normal("y", a, observed=0.0)
        with pytest.warns(ps.FitWarning, match="variance of ratio"):
            result = ps.importance_sample(functions={"ratio": 1 / a}, **QUICK)
        assert np.isnan(result.log_marginal_likelihood) and "improper" in repr(result)
        for options, error, message in (
            ({"region": a > 1e9}, ps.FitError, "All draws were rejected"),
            ({"region": a}, TypeError, "true or false"),
            ({"functions": {"g": lambda p: p["a"].mean()}}, ValueError, "for each draw"),
            ({"pairs": [("a", "b")]}, ValueError, "pairs has"),
            ({"df": 0}, ValueError, "df must"),
        ):
            with pytest.raises(error, match=message):
                ps.importance_sample(100, **options, **QUICK)
        pm.Poisson("count", 1)
        with pytest.raises(ps.FitError, match="discrete"):
            ps.importance_sample()


@pytest.mark.study
def test_kleins_prior_matches_direct_simulation(tmp_path):
    results = klein.main(["--draws", "20000", "--plot", str(tmp_path / "klein.png")])
    u = np.random.default_rng(0).random((4, 10**6))
    jacobian = 1 - (u[0] + u[1]) * (1 - u[2]) - u[3] * u[2]
    prior, posterior = (x.summary().loc["spending"] for x in results.values())
    assert abs(prior["mean"] - np.mean(1 / jacobian[jacobian > 0.1])) < 4 * prior["nse"]
    assert posterior["sd"] < prior["sd"] / 5


def agree_with_nuts(model, result, names, **options):
    nuts = ps.sample(2000, chains=2, model=model, random_seed=0, progressbar=False, **options)
    table = ps.compare_fits({"IS": result, "NUTS": nuts}, names)
    a, b = table["IS"], table["NUTS"]
    z = (a["estimate"] - b["estimate"]) / np.hypot(a["simulation_error"], b["simulation_error"])
    print(result, z.abs().max(), (a["std_error"] / b["std_error"]).agg(["min", "max"]))
    assert z.abs().max() < 4
    assert_allclose(a["std_error"], b["std_error"], rtol=0.12)


@pytest.mark.study
@pytest.mark.compiled
def test_the_travel_mode_probit_agrees_with_nuts():
    model = travel_mode.build_model()
    agree_with_nuts(model, ps.importance_sample(model=model, random_seed=0), ["beta", "cov"])


@pytest.mark.study
@pytest.mark.compiled
def test_kleins_posterior_agrees_with_nuts():
    model, region = klein.build_model()
    result = ps.importance_sample(
        200_000, df=3, rounds=8, components=6, region=region, random_seed=0, model=model
    )
    with model:
        pm.Potential("inside", pm.math.switch(region, 0, -np.inf))
    agree_with_nuts(model, result, None, initvals={"slope": np.full(9, 0.2)})


def test_an_angle_counts_once_and_a_simulator_adds_its_noise():
    with pm.Model():
        pm.VonMises("y", pm.VonMises("m", 0, 0.5), 4, observed=3.0)
        result = ps.importance_sample(4000, random_seed=0)
    exact = special.i0(abs(0.5 + 4 * np.exp(3j))) / (2 * np.pi * special.i0(0.5) * special.i0(4))
    assert (
        abs(result.log_marginal_likelihood - np.log(exact)) < 4 * result.log_marginal_likelihood_nse
    )
    data, options = choice_data(n=40), {"rounds": 1, **QUICK}
    rough = choice_model(*data, simulator=ps.GHK(2, sequence="random", adaptive=False))
    a, b = (ps.importance_sample(400, model=x, **options) for x in (rough, choice_model(*data)))
    assert a.log_marginal_likelihood_nse > 10 * b.log_marginal_likelihood_nse


@pytest.mark.filterwarnings("ignore:The importance weights are unsafe")  # their errors are checked
@pytest.mark.parametrize(
    "loadings", [[1.8, -1.5], pytest.param([0.0, 0.0], marks=pytest.mark.study)]
)
@pytest.mark.study
def test_a_factors_two_signs_count_once_each(loadings):
    rng = np.random.default_rng(0)
    x, errors = rng.normal(size=(2, 150, 3))
    errors = errors * 0.5**0.5 + rng.normal(size=(150, 1)) * [0, *loadings]
    found = []
    for by_hand in (False, True):
        with pm.Model():
            if by_hand:
                load = pm.math.stack([pm.HalfNormal("first"), pm.Normal("second")])
                matrix = (np.eye(2) + 1) / 2 + load[:, None] * load
                cov = pm.math.zeros((3, 3))[1:, 1:].set(matrix / matrix[0, 0])
            else:
                cov = ps.ProbitCovariance("cov", 3, structure="factor")
            ps.MultinomialProbit("y", 2 * x, cov, observed=(2 * x + errors).argmax(axis=1))
            found.append(ps.importance_sample(2000, rounds=3, random_seed=1, progressbar=False))
    errors = [x.log_marginal_likelihood_nse for x in found]
    gap = found[0].log_marginal_likelihood - found[1].log_marginal_likelihood
    assert abs(gap) < 4 * np.hypot(*errors) < np.log(2) / 2


def test_a_density_without_a_mode_is_named():
    with pm.Model():
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=4)
        pm.Normal("y", theta, 10, observed=[20.0, 8, -3, 7])
        with pytest.raises(ps.FitError, match=r"no mode.* tau\..*non-centred"):
            ps.importance_sample(random_seed=0, progressbar=False)


def test_a_posterior_without_a_gradient_is_found_by_the_rounds():
    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def black_box(x):
        return np.asarray(-((x - 2) ** 2) / 2)

    with pm.Model():
        pm.Potential("data", black_box(pm.Normal("x")))
        found = ps.importance_sample(2000, random_seed=0).summary().loc["x"]
    assert abs(found["mean"] - 1) < 4 * found["nse"] and abs(found["sd"] - 0.5**0.5) < 0.05
