"""Draws that are fitted to each unit, long format, and discrete and dependent latent variables."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import as_posterior, central_difference
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pytensor.graph.traversal import ancestors
from scipy import special, stats

import pymc_simest as ps
from pymc_simest.graph import integration
from pymc_simest.graph.numpy_mode import compile_to_numpy
from pymc_simest.graph.simulations import simulations

RNG = np.random.default_rng(0)
N, T = 9, 4
X = RNG.normal(size=(N, T))
COUNTS = RNG.poisson(np.exp(1 + RNG.normal(size=(N, 1)) + 0.5 * X))
CODES = RNG.integers(3, size=(N, T))
REAL = RNG.normal(size=(N, 1)) + RNG.normal(size=(N, T))
GRID, STEP = np.linspace(-9, 9, 3601, retstep=True)


def on_grid(terms, log_prior):
    """Integrate (N, T, grid) terms over one latent variable."""
    return special.logsumexp(terms.sum(axis=1) + log_prior, axis=-1) + np.log(STEP)


def compiled(build, data, start, **options):
    """Return the variable, and a function of theta that gives each unit's logp and a gradient."""
    with pm.Model() as model:
        latent, dist = build(pm.Normal("theta", start))
        rv = ps.SimulatedLikelihood("y", latent, dist=dist, observed=data, **options)
    [logp] = model.logp(rv, sum=False)
    weights = pt.arange(1, 1 + logp.shape[0])
    function = model.compile_fn([logp, pytensor.grad(logp @ weights, model.value_vars[0])])

    def evaluate(theta):
        with np.errstate(all="ignore"):
            return function({"theta": np.asarray(theta, float)})

    return rv, logp, evaluate


def assert_exact_gradient(evaluate, theta, rtol=1e-6):
    def total(at):
        return (logp := evaluate(at)[0]) @ np.arange(1, 1 + len(logp))

    numeric = central_difference(total, np.asarray(theta, float))
    assert_allclose(evaluate(theta)[1], numeric, rtol=rtol, atol=1e-6, equal_nan=False)


def slopes(theta):
    cov = pt.stack([[theta[1], theta[2]], [theta[2], theta[3]]])
    latent = {"u": pm.MvNormal.dist(pt.stack([theta[0], 0.5]), cov)}
    return latent, lambda u: pm.Poisson.dist(pt.exp(u[:, :1] + u[:, 1:] * X))


def shared_matrix(theta):
    latent = {"e": pm.Normal.dist(shape=(1, T))}
    lags = np.abs(np.arange(T)[:, None] - np.arange(T))
    return latent, lambda e: pm.Poisson.dist(pt.exp(theta[0] + e @ pt.triu(theta[1] ** lags)))


def categorical(theta):
    def dist(u):
        return pm.Categorical.dist(logit_p=(theta[0] * X + u[:, None])[..., None] * np.arange(3))

    return {"u": pm.Normal.dist(0, theta[1])}, dist


def with_zeros(theta):
    def dist(u):
        return pm.ZeroInflatedNegativeBinomial.dist(theta[0], pt.exp(u[:, None] + X), theta[1])

    return {"u": pm.Gumbel.dist(theta[2], 1.0)}, dist


def classes(theta):
    k = pm.Categorical.dist(pt.stack([theta[0], 1 - theta[0]]))
    latent = {"u": pm.Normal.dist(theta[1:3][k], theta[3]), "k": k}
    return latent, lambda u, k: pm.Poisson.dist(pt.exp(u[:, None] + 0.5 * k[:, None] * X))


CASES = {
    "slopes": (slopes, COUNTS, [0.5, 1.2, 0.3, 0.4], "UnitIntegral"),
    "shared matrix": (shared_matrix, COUNTS, [0.8, 0.6], "WholeIntegral"),
    "categorical": (categorical, CODES, [0.4, 1.5], "UnitIntegral"),
    "zeros": (with_zeros, COUNTS, [0.8, 3.0, 0.2], "UnitIntegral"),
    "classes": (classes, COUNTS, [0.3, 0.0, 2.0, 0.6], "WholeIntegral"),
}


@pytest.mark.parametrize("case", CASES)
def test_the_gradient_is_that_of_the_value_on_three_draws_and_blocks_are_moot(case, monkeypatch):
    # With so few draws, the motion of the mode and the curvature is a large part of the gradient.
    build, data, theta, kind = CASES[case]
    few = ps.LaplaceImportance(3, sequence="random")
    rv, logp, evaluate = compiled(build, data, theta, simulator=few)
    assert rv.owner.op.default_simulator == ps.LaplaceImportance()
    assert type(simulations(logp)[0].op).__name__ == kind
    assert rv.owner.op.blocks.integrand.divisible
    assert_exact_gradient(evaluate, theta, rtol=2e-5)
    whole = evaluate(theta)
    monkeypatch.setattr(integration, "_CELLS", 30)
    for split, at_once in zip(evaluate(theta), whole, strict=True):
        assert_allclose(split, at_once, rtol=1e-8)


def test_it_is_unbiased_on_two_draws_where_the_posterior_is_far_from_normal():
    y = np.zeros((20000, 1), int)
    dist = ps.SimulatedLikelihood.dist(
        {"u": pm.Normal.dist(0, 3)},
        dist=lambda u: pm.Poisson.dist(pt.exp(u[:, None])),
        simulator=ps.LaplaceImportance(2, sequence="random"),
        shape=y.shape,
    )
    exact = on_grid(-np.exp(3 * GRID)[None, None], stats.norm.logpdf(GRID))
    ratio = np.exp(pm.logp(dist, y).eval() - exact)
    assert abs(ratio.mean() - 1) < 4 * stats.sem(ratio) < 0.02
    assert ratio.max() < 10  # the tails are defended


@pytest.fixture(scope="module")
def normal_effect():
    mean, sd, noise, data = pt.dscalar(), pt.dscalar(), pt.dscalar(), pt.dmatrix()
    dist = ps.SimulatedLikelihood.dist(
        {"u": pm.Normal.dist(mean, sd)},
        dist=lambda u: pm.Normal.dist(u[:, None], noise),
        shape=(N, T),
    )
    return pytensor.function([mean, sd, noise, data], pm.logp(dist, data))


@settings(max_examples=25)
@given(st.floats(-1e3, 1e3), st.floats(-3, 3), st.floats(-3, 3))
@pytest.mark.study
def test_any_scale_and_distance_gives_the_closed_form(normal_effect, mean, log_sd, log_noise):
    sd, noise = 10**log_sd, 10**log_noise
    centre, total = REAL.mean(axis=1), np.sqrt(sd**2 + noise**2 / T)
    within = stats.norm.logpdf(REAL, centre[:, None], noise).sum(axis=1)
    exact = within + stats.norm.logpdf(centre, mean, total) + np.log(2 * np.pi * noise**2 / T) / 2
    assert_allclose(normal_effect(mean, sd, noise, REAL), exact, rtol=1e-9, atol=1e-5)


def test_classes_with_their_own_effects_match_quadrature():
    evaluate = compiled(classes, COUNTS, [0.5] * 4)[2]
    parts = [
        np.log(share)
        + on_grid(
            stats.poisson.logpmf(COUNTS[..., None], np.exp(GRID + 0.5 * k * X[..., None])),
            stats.norm.logpdf(GRID, 2 * k, 0.6),
        )
        for k, share in enumerate([0.3, 0.7])
    ]
    theta = [0.3, 0.0, 2.0, 0.6]
    assert_allclose(evaluate(theta)[0], np.logaddexp(*parts), atol=1e-5)
    with pm.Model():
        latent, dist = classes(pm.Flat("theta", shape=4))
        ps.SimulatedLikelihood("y", latent, dist=dist, observed=COUNTS)
        moments = ps.conditional_moments({"theta": theta})
    assert_allclose(moments["k_mean"], special.expit(parts[1] - parts[0]), atol=1e-6)


def test_an_n_mixture_is_summed_exactly():
    rng = np.random.default_rng(1)
    y = rng.binomial(rng.poisson(6, (80, 1)), 0.5, (80, 3))
    with pm.Model():
        animals = pm.Truncated.dist(pm.Poisson.dist(pm.Gamma("rate", 6, 1)), upper=40)
        seen = pm.Uniform("p")
        ps.SimulatedLikelihood(
            "y", {"n": animals}, dist=lambda n: pm.Binomial.dist(n[:, None], seen), observed=y
        )
        fit = ps.fit_msl(progressbar=False)
    n, rate = np.arange(41), fit.params["rate"].item()
    terms = stats.binom.logpmf(y[..., None], n, fit.params["p"].item()).sum(axis=1)
    prior = stats.poisson.logpmf(n, rate) - stats.poisson.logcdf(40, rate)
    assert fit.converged and not fit.draws and fit.loglik_error == 0
    assert_allclose(fit.loglik, special.logsumexp(terms + prior, axis=1).sum())
    assert abs(rate - 6) < 4 * fit.std_errors["rate"]


def test_a_range_that_the_data_widen_is_not_cut_short():
    with pm.Model() as model:
        latent = {"k": pm.Binomial.dist(pm.Data("n", np.full(N, 3)), 0.5)}
        ps.SimulatedLikelihood(
            "y", latent, dist=lambda k: pm.Normal.dist(k[:, None]), observed=REAL
        )
        logp = model.compile_logp()
        assert np.isfinite(logp({}))
        pm.set_data({"n": np.full(N, 4)})
    with pytest.raises(ValueError, match="more values than when"):
        logp({})


@pytest.mark.parametrize("simulator", [ps.Plain(), ps.LaplaceImportance(512)])
def test_a_latent_variable_may_be_built_from_another(simulator):
    z = pm.Normal.dist(0.5, 0.8)
    latent = {"w": pm.Normal.dist(2 * z + X[:, 0], 0.5), "z": z}
    dist = ps.SimulatedLikelihood.dist(
        latent,
        dist=lambda w, z: pm.Normal.dist(pt.stack([z, w], axis=1), 2),
        shape=(N, 2),
        simulator=simulator,
    )
    cov, mean = np.array([[4.64, 1.28], [1.28, 6.81]]), np.c_[np.full(N, 0.5), 1 + X[:, 0]]
    exact = stats.multivariate_normal.logpdf(REAL[:, :2] - mean, cov=cov)
    assert_allclose(pm.logp(dist, REAL[:, :2]).eval(), exact, atol=1e-4)
    gaps = (pm.draw(dist, 1000, random_seed=0) - mean).reshape(-1, 2)
    products = gaps[:, :, None] * gaps[:, None]
    assert np.all(abs(products.mean(axis=0) - cov) < 4 * stats.sem(products))


@pytest.mark.parametrize(
    ("latent", "dist", "fitted"),
    [
        (pm.Normal.dist, lambda u: pm.Censored.dist(pm.Normal.dist(u[:, None]), -9, None), True),
        (pm.Normal.dist, lambda u: pm.StudentT.dist(4, u[:, None]), True),
        (pm.HalfNormal.dist, lambda u: pm.Normal.dist(0, u[:, None]), True),
        (pm.Normal.dist, lambda u: pm.Laplace.dist(u[:, None], 1), False),
        (pm.Normal.dist, lambda u: pm.Normal.dist(pt.maximum(u, 0)[:, None]), False),
        (pm.Normal.dist, lambda u: pm.Uniform.dist(u[:, None] - 30, u[:, None] + 30), False),
        (pm.Normal.dist, lambda u: pm.Normal.dist(0, u[:, None]), False),
        (lambda: pm.Laplace.dist(0, 1), lambda u: pm.Normal.dist(u[:, None]), False),
    ],
)
def test_draws_are_fitted_by_default_only_to_a_smooth_density(latent, dist, fitted):
    with pm.Model():
        rv = ps.SimulatedLikelihood("y", {"u": latent()}, dist=dist, observed=REAL)
    assert isinstance(rv.owner.op.simulator, ps.LaplaceImportance if fitted else ps.Plain)


def test_fitted_draws_are_still_right_at_a_kink():
    dist = ps.SimulatedLikelihood.dist(
        {"u": pm.Normal.dist()},
        dist=lambda u: pm.Laplace.dist(u[:, None], 1),
        simulator=ps.LaplaceImportance(1024),
        shape=REAL.shape,
    )
    exact = on_grid(stats.laplace.logpdf(REAL[..., None], GRID), stats.norm.logpdf(GRID))
    assert_allclose(pm.logp(dist, REAL).eval(), exact, atol=1e-3)


def test_a_graph_that_counts_its_units_is_not_cut_into_blocks(monkeypatch):
    def build(theta):
        return {"u": pm.Normal.dist(0, theta[0])}, lambda u: pm.Normal.dist(
            u[:, None] * u.shape[0] / N
        )

    monkeypatch.setattr(integration, "_CELLS", 30)
    rv, _, evaluate = compiled(build, REAL, [1.0])
    assert not rv.owner.op.blocks.integrand.divisible
    exact = stats.multivariate_normal.logpdf(REAL, cov=np.eye(T) + 4)
    assert_allclose(evaluate([2.0])[0], exact, atol=1e-5)
    assert_exact_gradient(evaluate, [2.0])


@pytest.mark.parametrize("simulator", [ps.Plain(), ps.LaplaceImportance(256)])
def test_memory_does_not_grow_with_draws_times_units(simulator):
    y = np.resize(COUNTS, (8000, T))

    def build(theta):
        return {"u": pm.Normal.dist(*theta)}, lambda u: pm.Poisson.dist(pt.exp(u[:, None]))

    evaluate = compiled(build, y, [1.0, 1.0], simulator=simulator)[2]
    exact = on_grid(
        stats.poisson.logpmf(COUNTS[..., None], np.exp(GRID)), stats.norm.logpdf(GRID, 1)
    )
    assert_allclose(evaluate([1.0, 1.0])[0], np.resize(exact, 8000), atol=1e-3)
    tracemalloc.start()
    evaluate([1.0, 1.1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 256 * y.size * 8 / 4  # a quarter of one array over all draws and cells


def long_model(order, unit=None, **options):
    """The kept cells of the counts, in some order, with units that sort as their rows do."""
    labels = np.array([f"u{k}" for k in range(N)])[order // T]
    with pm.Model(coords={"row": order}) as model:
        mu = pm.Normal("slope") * X.ravel()[order]
        ps.SimulatedLikelihood(
            "y",
            {"u": pm.Normal.dist(pm.Normal("mean"), pm.HalfNormal("sd"))},
            dist=lambda u: pm.Poisson.dist(pt.exp(mu + u)),
            unit=labels if unit is None else unit(order // T),
            observed=COUNTS.ravel()[order],
            dims="row",
            **options,
        )
    return model, labels


ORDER = np.random.default_rng(2).permutation(N * T)[:30]


def test_long_data_in_any_order_give_the_fit_of_the_masked_table():
    (model, labels), present = long_model(ORDER), np.isin(range(N * T), ORDER).reshape(N, T)
    with pm.Model() as wide:
        mu = pm.Normal("slope") * X + pm.Normal("mean")
        ps.HeterogeneousPoisson(
            "y", mu, sigma_u=pm.HalfNormal("sd"), present=present, observed=COUNTS
        )
    weights = np.linspace(0.5, 1.5, N)
    options = {"weight_type": "sampling", "progressbar": False}
    fit = ps.fit_msl(model, weights=weights[ORDER // T], cluster=labels, **options)
    twin = ps.fit_msl(wide, weights=weights, cluster=np.arange(N), **options)
    assert fit.converged and fit.n_obs == N
    assert_allclose(fit.summary().iloc[:, :2], twin.summary().iloc[:, :2], atol=1e-4)
    moments = ps.conditional_moments(fit)["u_mean"]
    assert list(moments["unit"].values) == sorted(set(labels))
    assert_allclose(moments - fit.params["mean"], ps.conditional_moments(twin)["u_mean"], atol=1e-4)
    with pytest.raises(ValueError, match="weights changes within a unit"):
        ps.fit_msl(model, weights=np.arange(30.0))


def test_long_data_are_drawn_by_unit_and_left_out_by_unit():
    model, labels = long_model(ORDER, unit=lambda codes: pm.Data("unit", codes))
    y = pm.draw(pm.do(model, {"slope": 0.0, "mean": 12.0, "sd": 1.0})["y"], random_seed=0)
    assert (
        np.abs(np.log(y[:, None] / y))[labels[:, None] == labels] < 0.05
    ).all() and y.std() > 1e4
    with model:
        idata = as_posterior(pm.sample_prior_predictive(50, random_seed=1))
        pm.compute_log_likelihood(idata, progressbar=False)
    assert idata.log_likelihood["y"].shape == (1, 50, N)


@pytest.mark.parametrize("fit", [ps.fit_msm, ps.fit_mss])
def test_the_other_estimators_take_long_data(fit):
    rng = np.random.default_rng(3)
    unit = rng.permutation(np.repeat(range(150), rng.integers(1, 5, 150)))
    y = 1 + rng.normal(size=150)[unit] + rng.normal(size=len(unit))
    with pm.Model():
        latent = {"u": pm.Normal.dist(pm.Normal("mean"), pm.HalfNormal("sd"))}
        ps.SimulatedLikelihood("y", latent, dist=lambda u: pm.Normal.dist(u), unit=unit, observed=y)
        found, msl = (x(simulation_tolerance=None, progressbar=False) for x in (fit, ps.fit_msl))
    assert found.converged and found.n_obs == 150
    assert (abs(found.summary().estimate - msl.summary().estimate) < msl.summary().std_error).all()
    assert_allclose(found.summary().std_error, msl.summary().std_error, rtol=0.3)


@pytest.mark.parametrize(
    ("unit", "dist", "message"),
    [
        (lambda: [1, 2], pm.Normal.dist, "unit has 2 entries, but 'y' has 4 rows"),
        (lambda: [1, None, 2, 2], pm.Normal.dist, "unit is missing in row 1"),
        (lambda: pm.Data("unit", [0, 0, 2, 2]), pm.Normal.dist, "no row with the code 1"),
        (lambda: pm.Data("unit", [0.5, 0, 1, 1]), pm.Normal.dist, "integer code"),
        (lambda: [1, 1, 2, 2], lambda u: pm.Normal.dist(u[::-1]), "other units' latent"),
        (
            lambda: [1, 1, 2, 2],
            lambda u: pm.Normal.dist(u[[1, 0, 3, 2]] * u.size),
            "only that row's",
        ),
    ],
)
def test_slips_in_long_format_are_refused(unit, dist, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        ps.SimulatedLikelihood(
            "y", {"u": pm.Normal.dist()}, dist=lambda u: dist(u), unit=unit(), observed=REAL[0]
        )


def test_threads_may_share_an_integral():
    logp = compiled(slopes, COUNTS, [0.5, 1.2, 0.3, 0.4])[1]
    [node] = simulations(logp)
    theta = next(x for x in ancestors([logp]) if x.name == "theta")
    inputs = compile_to_numpy([theta], node.inputs)
    points = [inputs(np.array([mean, 1.2, 0.3, 0.4])) for mean in np.linspace(-1, 1, 40)]

    def integrate(values):
        return node.op.kernel()(*values, True)[0]

    with ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(integrate, points)), list(map(integrate, points)), rtol=0)
