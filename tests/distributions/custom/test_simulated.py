"""SimulatedLikelihood against closed forms, quadrature and the Poisson kernel."""

from types import SimpleNamespace

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import as_posterior, central_difference
from numpy.testing import assert_allclose
from panels import count_data, count_model
from scipy import optimize, special, stats

import pymc_simest as ps

X, Y = count_data(n=12, sigma_e=0)
MU = X @ [1.0, 0.5]


def poisson(u):
    return pm.Poisson.dist(pt.exp(MU + u[:, None]))


def half(u):
    """The log-weights of the trapezoid rule, for a symmetric density folded at zero."""
    return np.where(abs(u) < 1e-9, 0.0, np.where(u > 0, np.log(2), -np.inf))


LATENTS = {
    "normal": (lambda a, b: pm.Normal.dist(a / 9, b), lambda a, b: stats.norm(a / 9, b)),
    "student": (lambda a, b: pm.StudentT.dist(a, sigma=b), lambda a, b: stats.t(a, 0, b)),
    "near normal": (
        lambda a, b: pm.StudentT.dist(40 * a, sigma=b),
        lambda a, b: stats.t(40 * a, 0, b),
    ),
    "cauchy": (lambda a, b: pm.StudentT.dist(a / 3, sigma=b), lambda a, b: stats.t(a / 3, 0, b)),
    "gumbel": (lambda a, b: pm.Gumbel.dist(-a / 9, b), lambda a, b: stats.gumbel_r(-a / 9, b)),
    "half student": (
        lambda a, b: pm.HalfStudentT.dist(a, b),
        lambda a, b: SimpleNamespace(logpdf=lambda u: stats.t(a, 0, b).logpdf(u) + half(u)),
    ),
    "gamma": (lambda a, b: pm.Gamma.dist(a, 3 / b), lambda a, b: stats.gamma(a, scale=b / 3)),
    "beta": (lambda a, b: pm.Beta.dist(a, 6 * b), lambda a, b: stats.beta(a, 6 * b)),
}


@pytest.mark.parametrize("family", LATENTS)
def test_any_latent_distribution_matches_quadrature_with_its_gradient(family):
    ours, theirs = LATENTS[family]
    with pm.Model() as model:
        latent = {"u": ours(*pm.Flat("theta", shape=2))}
        y = ps.SimulatedLikelihood("y", latent, dist=poisson, observed=Y)
    function = model.compile_fn([model.logp(y, sum=False)[0], model.dlogp()])

    def exact(theta):
        u, step = np.linspace(-8, 8, 16001, retstep=True)
        terms = stats.poisson.logpmf(Y[..., None], np.exp(MU[..., None] + u)).sum(axis=1)
        return special.logsumexp(terms + theirs(*theta).logpdf(u), axis=1) + np.log(step)

    theta = np.array([3.0, 0.6])
    with np.errstate(all="ignore"):  # the tails overflow
        logp, gradient = function({"theta": theta})
        numeric = central_difference(lambda x: function({"theta": x})[0].sum(), theta)
    assert_allclose(logp, exact(theta), atol=1e-4)
    assert_allclose(gradient, numeric, rtol=1e-5, atol=1e-7, equal_nan=False)
    with np.errstate(all="ignore"):
        assert (function({"theta": -theta})[0] == -np.inf).all()


def test_several_latents_match_a_multivariate_normal():
    # A random intercept and slope, and AR(1) errors built from innovations (Stern's G and H).
    rng, cov = np.random.default_rng(1), np.array([[0.3, 0.1], [0.1, 0.2]])
    z, y = rng.normal(size=(3, 2)), rng.normal(size=(400, 3))[:1].repeat(400, axis=0)
    weights = np.tril(0.5 ** abs(np.arange(3)[:, None] - np.arange(3)))
    latent = {"b": pm.MvNormal.dist([0.1, 0], cov), "shock": pm.Normal.dist(0, 0.4, shape=(1, 3))}
    dist = ps.SimulatedLikelihood.dist(
        latent,
        dist=lambda b, shock: pm.Normal.dist(b @ z.T + shock @ weights.T, 1.0),
        simulator=ps.Plain(64, antithetic=True),
        shape=y.shape,
    )
    total = z @ cov @ z.T + 0.16 * weights @ weights.T + np.eye(3)
    exact = stats.multivariate_normal.logpdf(y[0], 0.1 * z[:, 0], total)
    ratio = np.exp(pm.logp(dist, y).eval() - exact)
    assert abs(ratio.mean() - 1) < 4 * stats.sem(ratio) < 0.02
    draws = pm.draw(dist, 100, random_seed=2).reshape(-1, 3) - 0.1 * z[:, 0]
    products = draws[:, :, None] * draws[:, None]
    assert np.all(abs(products.mean(axis=0) - total) < 4.5 * stats.sem(products))


def test_it_gives_the_fit_and_moments_of_the_poisson_kernel():
    with pm.Model():
        mu = X @ pm.Normal("beta", shape=2)
        latent = {"u": pm.Normal.dist(0, pm.HalfNormal("sigma_u"))}
        ps.SimulatedLikelihood(
            "y", latent, dist=lambda u: pm.Poisson.dist(pt.exp(mu + u[:, None])), observed=Y
        )
        fit = ps.fit_msl()
        moments = ps.conditional_moments(fit)
    with count_model(X, Y, errors=False):
        twin = ps.fit_msl()
        expected = ps.conditional_moments(twin)
    assert fit.converged and fit.n_obs == 12
    assert_allclose(fit.summary(), twin.summary(), atol=1e-3)
    for name in moments:
        assert_allclose(moments[name], expected[name], atol=1e-4)


def test_a_random_effects_tobit_matches_quadrature():
    rng = np.random.default_rng(2)
    x = rng.normal(size=(40, 3))
    y = np.maximum(0, 0.3 + x + rng.normal(size=(40, 1)) + 0.7 * rng.normal(size=x.shape))
    with pm.Model():
        beta, sigma_u, sigma = (
            pm.Flat("beta", shape=2),
            pm.HalfNormal("sigma_u"),
            pm.HalfNormal("s"),
        )

        def tobit(u):
            wage = pm.Normal.dist(beta[0] + beta[1] * x + u[:, None], sigma)
            return pm.Censored.dist(wage, lower=0, upper=None)

        ps.SimulatedLikelihood("y", {"u": pm.Normal.dist(0, sigma_u)}, dist=tobit, observed=y)
        fit = ps.fit_msl()
    nodes, weights = special.roots_hermitenorm(120)

    def loss(p):
        mean = (p[0] + p[1] * x)[..., None] + p[2] * nodes
        cut, seen = special.log_ndtr(-mean / p[3]), stats.norm.logpdf(y[..., None], mean, p[3])
        terms = np.where(y[..., None] > 0, seen, cut).sum(axis=1)
        return -special.logsumexp(terms, b=weights / weights.sum(), axis=1).sum()

    best = optimize.minimize(loss, [0, 1, 1, 1])
    assert fit.converged and abs(fit.loglik + best.fun) < 1e-3
    assert_allclose(fit.summary()["estimate"], best.x, atol=1e-3)


def test_a_parameter_check_that_depends_on_the_draw_gives_it_no_weight():
    y = np.array([0.3, -1.0])
    dist = ps.SimulatedLikelihood.dist(
        {"s": pm.Uniform.dist(0.5, 2)}, dist=lambda s: pm.Normal.dist(0, s), shape=2
    )
    s, step = np.linspace(0.5, 2, 20001, retstep=True)
    exact = np.trapezoid(stats.norm.pdf(y[:, None], 0, s), dx=step) / 1.5
    assert_allclose(pm.logp(dist, y).eval(), np.log(exact), atol=1e-6)
    half = ps.SimulatedLikelihood.dist(
        {"s": pm.Normal.dist()}, dist=lambda s: pm.Normal.dist(0, s), shape=2
    )
    s, step = np.linspace(1e-3, 9, 20001, retstep=True)
    exact = np.trapezoid(stats.norm.pdf(y[:, None], 0, s) * stats.norm.pdf(s), dx=step)
    with np.errstate(all="ignore"):
        assert_allclose(pm.logp(half, y).eval(), np.log(exact), atol=2e-3)


def test_a_density_that_is_nan_on_many_draws_is_not_averaged_over_the_rest():
    dist = ps.SimulatedLikelihood.dist(
        {"u": pm.Normal.dist()}, logp=lambda y, u: -((y - pt.log(u)) ** 2), shape=2
    )
    with np.errstate(all="ignore"):
        assert np.isnan(pm.logp(dist, np.zeros(2)).eval()).all()


@pytest.mark.skipif(not hasattr(pm.TruncatedNormal, "icdf"), reason="PyMC 5 has no such quantile")
def test_a_latent_with_one_infinite_bound():
    sigma = pt.dscalar()
    results = []
    for latent in (pm.TruncatedNormal.dist(0, sigma, lower=0), pm.HalfNormal.dist(sigma)):
        dist = ps.SimulatedLikelihood.dist(
            {"u": latent}, dist=poisson, simulator=ps.Plain(), shape=Y.shape
        )
        logp = pm.logp(dist, Y).sum()
        with np.errstate(all="ignore"):
            results.append(pytensor.function([sigma], [logp, pytensor.grad(logp, sigma)])(0.7))
    assert_allclose(*results, rtol=1e-6, equal_nan=False)


def test_noise_added_to_an_expression_is_drawn_for_each_cell():
    dist = ps.SimulatedLikelihood.dist(
        {"u": pm.Normal.dist()}, dist=lambda u: u[:, None] + 2 * pm.Normal.dist(), shape=(5000, 2)
    )
    y = pm.draw(dist, random_seed=0)
    products = y[:, :, None] * y[:, None]
    assert np.all(abs(products.mean(axis=0) - [[5, 1], [1, 5]]) < 4 * stats.sem(products))


def test_degrees_of_freedom_that_run_to_infinity_are_named():
    y = np.linspace(-2, 2, 20)[:, None] + [-0.7, 0.7]
    with pm.Model():
        latent = {"u": pm.StudentT.dist(pm.Gamma("nu", 2, 0.1), sigma=pm.HalfNormal("sigma"))}
        ps.SimulatedLikelihood("y", latent, logp=normal, simulator=ps.Plain(64), observed=y)
        with pytest.warns(ps.FitWarning, match="nu grow without limit.*tends to a simpler one"):
            fit = ps.fit_msl()
    assert not fit.converged and np.isnan(fit.std_errors["nu"])


def test_prediction_loo_copies_and_new_data():
    with pm.Model(coords={"unit": range(12), "period": range(4)}) as model:
        mu = pm.Data("X", X, dims=("unit", "period", "term")) @ pm.Normal("beta", [1, 0.5], 0.02)
        ps.SimulatedLikelihood(
            "y",
            {"u": pm.Normal.dist(0, 0.5)},
            dist=lambda u: pm.Poisson.dist(pt.exp(mu + u[:, None])),
            simulator=ps.Plain(64),
            observed=pm.Data("n", Y),
            dims=("unit", "period"),
        )
        idata = as_posterior(pm.sample_prior_predictive(200, random_seed=1))
        pm.compute_log_likelihood(idata, progressbar=False)
        assert az.loo(idata, pointwise=True, reff=1.0).pareto_k.dims == ("unit",)
        assert ps.conditional_moments(idata, max_samples=3)["u_sd"].dims == ("unit",)
        point = model.initial_point()
        for copy in (model.copy(), cloudpickle.loads(cloudpickle.dumps(model))):
            assert copy.compile_logp()(point) == model.compile_logp()(point)

        pm.set_data({"X": np.full((2, 4, 2), -50.0)}, coords={"unit": ["a", "b"]})
        drawn = pm.sample_posterior_predictive(idata, predictions=True, progressbar=False)
        assert drawn.predictions["y"].shape == (1, 200, 2, 4) and not drawn.predictions["y"].any()
        pm.set_data({"n": np.zeros((2, 4), int)})
        assert_allclose(model.compile_logp([model["y"]])(point), 0, atol=1e-9)


def test_two_densities_without_draws_stay_apart_and_say_that_they_cannot_draw():
    with pm.Model() as model:
        for name, sd in (("a", 1.0), ("b", 2.0)):
            ps.SimulatedLikelihood(
                name,
                {"u": pm.Normal.dist()},
                logp=lambda y, u, sd=sd: pm.logp(pm.Normal.dist(u, sd), y),
                observed=[0.5, 1.0],
            )
    model = model.copy()
    values = model.compile_logp([model["a"], model["b"]], sum=False)({})
    assert_allclose(values, stats.norm.logpdf([0.5, 1], 0, np.sqrt([[2], [5]])), atol=1e-6)
    with pytest.raises(NotImplementedError, match="dist="):
        pm.draw(model["a"])


def normal(y, u):
    return pm.logp(pm.Normal.dist(u[:, None]), y)


SQUARE = np.ones((4, 4))
HOLE = np.where(np.arange(4)[:, None] == 2, np.nan, SQUARE)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"logp": None}, TypeError, "Give logp=, dist= or both"),
        ({"latent": lambda: pm.Normal.dist()}, TypeError, "latent must be a dict"),
        ({"latent": lambda: {"u": pm.Normal("u")}}, TypeError, "not a variable of the model"),
        ({"latent": lambda: {"u": pm.Poisson.dist(1)}}, ValueError, "discrete"),
        ({"latent": lambda: {"u": pm.VonMises.dist()}}, ValueError, "no inverse CDF"),
        ({"latent": lambda: {"u": pm.Normal.dist(shape=3)}}, ValueError, r"shape=\(1, k\)"),
        ({"latent": lambda: {"v": pm.Normal.dist()}}, TypeError, r"function of \(value, v\)"),
        ({"latent": lambda: {"u": pm.Normal.dist(pm.Normal.dist())}}, ValueError, "of its own"),
        ({"logp": lambda y, u: -(y**2)}, ValueError, "does not use"),
        ({"logp": lambda y, u: 0.0}, TypeError, "PyTensor expression"),
        ({"logp": lambda y, u: normal(y, u).sum()}, ValueError, r"has shape \(\)"),
        ({"logp": lambda y, u: -((y - u) ** 2)}, ValueError, "other units' latent"),
        (
            {"logp": lambda y, u: -((y - u) ** 2), "observed": Y},
            ValueError,
            r"fails on.*u\[:, None",
        ),
        ({"observed": np.ones(4)}, ValueError, r"has shape \(4, 4\) but observed"),
        ({"observed": HOLE}, ValueError, r"is nan in unit 2, at \[2, 0\]"),
        ({"logp": lambda y, u: normal(y - HOLE, u)}, ValueError, "NaN in unit 2"),
        ({"dist": poisson, "observed": Y + 0.5}, ValueError, "give whole numbers"),
        ({"observed": None}, ValueError, "Give observed=, dims= or shape="),
        ({"simulator": ps.GHK()}, TypeError, "Plain"),
    ],
)
def test_slips_are_refused(options, error, message):
    options = {
        "latent": lambda: {"u": pm.Normal.dist()},
        "logp": normal,
        "observed": SQUARE,
    } | options
    with pm.Model(), pytest.raises(error, match=message):
        ps.SimulatedLikelihood("y", options.pop("latent")(), **options)


@pytest.mark.compiled
@pytest.mark.study
def test_nuts_matches_the_closed_form_posterior():
    # Given the sds, the mean of normal data with a normal effect has a normal posterior.
    y = np.random.default_rng(3).normal(1, 1, size=(10, 2))
    with pm.Model():
        latent = {"u": pm.Normal.dist(pm.Normal("m", 0, 2), 0.8)}
        ps.SimulatedLikelihood("y", latent, logp=normal, simulator=ps.Plain(64), observed=y)
        idata = pm.sample(tune=300, chains=2, cores=1, random_seed=1, progressbar=False)
    precision = 1 / 4 + 10 / 1.14
    row = az.summary(idata, round_to="none").loc["m"]
    assert abs(row["mean"] - 10 / 1.14 * y.mean() / precision) < 4 * row["mcse_mean"]
    assert abs(row["sd"] - precision**-0.5) < 4 * row["mcse_sd"]


@pytest.mark.compiled
@pytest.mark.skipif(pm.__version__ < "6", reason="slow to compile, and not the default there")
@pytest.mark.study
def test_student_effects_have_the_same_gradient_on_the_numba_backend():
    with pm.Model() as model:
        latent = {"u": pm.StudentT.dist(pm.Gamma("nu", 2, 1), sigma=pm.HalfNormal("sigma"))}
        ps.SimulatedLikelihood("y", latent, dist=poisson, observed=Y)
    point = model.initial_point()
    with np.errstate(all="ignore"), pytensor.config.change_flags(cxx=""):
        found, expected = (model.compile_dlogp(mode=m)(point) for m in ("NUMBA", "FAST_COMPILE"))
    assert_allclose(found, expected, rtol=1e-8, equal_nan=False)
