"""Every route and step, MSL and importance sampling, under PyMC's own priors and transforms."""

import warnings
from functools import partial

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import choice_data, run_step
from numpy.testing import assert_allclose

import pymc_simest as ps

X, Y = choice_data(n=80)
x, EYE = X[..., 0], np.eye(3) / 2
ORDERED = pm.distributions.transforms.ordered


def lkj_corr():
    if pm.__version__.startswith("5"):
        return pm.LKJCorr("L", n=3, eta=4, return_matrix=True)
    return (L := pm.LKJCorr("L", n=3, eta=4)) @ L.T


def lkj_cholesky():
    L = pm.LKJCholeskyCov("L", n=3, eta=4, sd_dist=pm.LogNormal.dist(0, 0.2, shape=3))[0]
    return L @ L.T


def named_dims(prior):
    pm.modelcontext(None).add_coords({"unit": range(80), "alt": list("abc"), "term": ["p", "q"]})
    return (pmd.Data("X", X, dims=("unit", "alt", "term")) * prior()).sum("term").values


PRIORS = {
    "zero sum": lambda: (x + pm.ZeroSumNormal("c", shape=3), EYE),
    "bounded by a variable": lambda: (x * pm.Uniform("b", 0, 1 + pm.HalfNormal("top")), EYE),
    "dims": lambda: (named_dims(lambda: pmd.Normal("b", 0, 2, dims="term")), EYE),
    "float32": lambda: (
        X.astype("float32") @ pm.Normal("b", shape=2),
        ps.ProbitCovariance("cov", 3),
    ),
    "LKJCorr": lambda: (x, lkj_corr()),
    "LKJCholeskyCov": lambda: (x, lkj_cholesky()),
    "dims, positive": lambda: (named_dims(lambda: pmd.HalfNormal("b", 2, dims="term")), EYE),
    "dims, zero sum": lambda: (named_dims(lambda: pmd.ZeroSumNormal("b", core_dims="term")), EYE),
    "float32, factor": lambda: (
        x.astype("float32") * pm.HalfNormal("b"),
        ps.ProbitCovariance("cov", 3, structure="factor"),
    ),
    "simplex": lambda: (x, pt.diag(pm.Dirichlet("v", np.full(3, 5.0)))),
    "ordered": lambda: (X @ pm.Normal("b", [-1, 1], 1, transform=ORDERED)[::-1], EYE),
    "truncated": lambda: (x * pm.Truncated("b", pm.Gamma.dist(2, 1), upper=3), EYE),
    "truncated by a variable": lambda: (
        x * pm.TruncatedNormal("b", 1, 1, lower=pm.Normal("low", 0, 0.2)),
        EYE,
    ),
    "multivariate t": lambda: (X @ pm.MvStudentT("b", nu=5, mu=np.zeros(2), scale=np.eye(2)), EYE),
    "mixture": lambda: (x * pm.NormalMixture("b", [0.5, 0.5], [0, 1], [1, 1]), EYE),
    "random walk": lambda: (
        X @ pm.GaussianRandomWalk("b", init_dist=pm.Normal.dist(), steps=1),
        EYE,
    ),
    "circular": lambda: (x * pt.cos(pm.VonMises("angle", 0.5, 8)), EYE),
    "flat": lambda: (x * pm.HalfFlat("b") + X[..., 1] * pm.Flat("c"), EYE),
    "a Potential": lambda: (
        x * (b := pm.Laplace("b", 0, 1)) + 0 * pm.Potential("tilt", -b * b),
        EYE,
    ),
}
QUICK = 4  # the others are studies
QUIET = {"chains": 1, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}


def cases():
    return [pytest.param(x, marks=[pytest.mark.study] * (k >= QUICK)) for k, x in enumerate(PRIORS)]


@pytest.fixture
def model(request):
    name = request.getfixturevalue("prior")
    with pytensor.config.change_flags(floatX="float32" if "float32" in name else "float64"):
        with pm.Model() as model:
            mu, cov = PRIORS[name]()
            ps.MultinomialProbit("y", mu, cov, observed=Y)
            pm.Deterministic(
                "lead", (mu[0, 0] - mu[0, 1]) / pt.sqrt(cov[0, 0] + cov[1, 1] - 2 * cov[0, 1])
            )
        yield model


@pytest.mark.parametrize("prior", cases())
def test_every_estimator_takes_the_prior_and_they_agree(model, prior):
    with warnings.catch_warnings():
        warnings.simplefilter(
            "ignore", ps.FitWarning
        )  # some of these are not identified by the data
        reference = ps.importance_sample(
            1000, rounds=3, n_starts=1, random_seed=0, progressbar=False, model=model
        )
        fit = ps.fit_msl(model, progressbar=False)
    mean, sd = reference.mean["lead"].item(), reference.sd["lead"].item()
    assert np.isfinite(fit.loglik) and reference.effective_draws > 100
    found = {}
    for route in ("nuts", "gibbs"):
        trace = ps.sample(60, tune=30, route=route, model=model, **QUIET)
        found[route] = trace.posterior["lead"].values
    for kind in (partial(ps.MetropolisHastings, sweeps=3), ps.PseudoMarginal):
        step = kind(model=model)
        lead = step.flat.evaluator([model["lead"]])
        found[kind] = [lead(step.flat.from_point(point))[0] for point in run_step(step, 200, 50)[0]]
    for name, draws in found.items():  # each run is worth about ten independent draws, or more
        assert abs(np.mean(draws) - mean) < 4 * sd / 10**0.5 and np.std(draws) > sd / 4, name


def factor(size):
    return pm.LKJCholeskyCov("L", n=size, eta=2, sd_dist=pm.Exponential.dist(1))[0]


TAKERS = {
    "multinomial": lambda L: ps.MultinomialProbit.dist(x, L(3)),
    "multivariate": lambda L: ps.MultivariateProbit.dist(x, L(3)),
    "multiperiod": lambda L: ps.MultiperiodProbit.dist(X[:, :2], L(4)),
    "mixed logit": lambda L: ps.MixedLogit.dist(X[:, None], np.zeros(2), 1, corr=L(2)),
    "mvn_logprob": lambda L: ps.mvn_logprob(None, x, 0, L(3)),
    "a latent": lambda L: ps.SimulatedLikelihood(
        "y",
        logp=lambda value, u: -((value - u.sum(axis=-1)) ** 2),
        latent={"u": pm.MvNormal.dist(np.zeros(2), cov=L(2), shape=(80, 2))},
        observed=x[:, 0],
    ),
}


@pytest.mark.parametrize("taker", TAKERS)
def test_a_cholesky_factor_is_refused_with_the_remedy(taker):
    with pm.Model(), pytest.raises(ValueError, match=r"L @ L\.T"):
        TAKERS[taker](factor)
    with pm.Model():
        assert TAKERS[taker](lambda size: ps.ProbitCorrelation("corr", size)).ndim >= 1


def test_a_covariate_that_is_itself_observed_gives_no_warning():
    with pm.Model() as model:
        price = pm.Normal("price", pm.Normal("level"), 1, observed=x)
        y = ps.MultinomialProbit("y", pm.Normal("b") * price, EYE, observed=Y)
    point = {"level": 0.0, "b": 1.0}
    expected = pm.logp(ps.MultinomialProbit.dist(x, EYE), Y).sum().eval()
    assert_allclose(model.compile_fn([model.logp(), model.logp(y)])(point)[1], expected)


@pytest.mark.parametrize(
    "bounded", [lambda b: pt.clip(b, -np.inf, 5), lambda b: pt.minimum(b, np.inf)]
)
def test_an_infinite_bound_is_not_taken_for_a_missing_covariate(bounded):
    with pm.Model() as model:
        slope = pm.Uniform("slope", 0, pm.Gamma("top", 3, 3))
        y = ps.MultinomialProbit("y", x * bounded(4 * slope - 1.5), EYE, observed=Y)
    expected = pm.logp(ps.MultinomialProbit.dist(x / 2, EYE), Y).sum().eval()
    assert_allclose(model.compile_logp(y)(model.initial_point()), expected)


def test_a_covariance_in_a_container_gives_the_same_draws():
    with pm.Model():
        stored = ps.MultinomialProbit.dist(x, pm.Data("cov", EYE))
    ours, theirs = (pm.draw(y, random_seed=0) for y in (stored, ps.MultinomialProbit.dist(x, EYE)))
    assert_allclose(ours, theirs)


def test_a_prior_from_pymc_dims_has_a_marginal_likelihood():
    with pm.Model(coords={"term": ["a"]}):
        pm.Poisson("y", pmd.Exponential("rate", 1, dims="term").values, observed=[2])
        found = ps.importance_sample(2000, random_seed=0, progressbar=False)
    assert (
        abs(found.log_marginal_likelihood - np.log(1 / 8)) < 4 * found.log_marginal_likelihood_nse
    )
