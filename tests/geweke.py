"""Geweke's (2004) joint-distribution test, and small models whose data NumPy simulates.

Drawing data given the parameters, and then a step given those data, keeps the parameters at their
prior only if the step leaves the posterior as it is.
"""

from dataclasses import dataclass
from unittest import mock

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

import pymc_simest as ps


@dataclass
class Case:
    model: pm.Model
    simulate: object
    """Takes a dict of the model's variables and Deterministics, and a generator."""
    match: object
    """A number that says how well the data suit the parameters; a step must not ignore them."""


def worst_z(case, make_step, iterations, seed=0):
    """Return the largest z-score between moments of the chain and of independent draws."""
    model, rng, tune = case.model, np.random.default_rng(seed), 100
    variables = model.free_RVs + model.deterministics
    names, n_free = [v.name for v in variables], len(model.free_RVs)

    def summary(values, y):
        free = np.concatenate([np.ravel(values[name]) for name in names[:n_free]])
        return [*free, free[0] * free[-1], case.match(values, y)]

    independent = []
    for row in zip(*pm.draw(variables, 2 * iterations, random_seed=seed), strict=True):
        values = dict(zip(names, row, strict=True))
        independent.append(summary(values, case.simulate(values, rng)))

    with model:
        step = make_step()
    step.set_rng(np.random.default_rng(seed + 1))
    natural = step.flat.evaluator(variables)
    point, chain = step.flat.to_point(step.flat.start), []
    values = dict(zip(names, natural(step.flat.start), strict=True))
    with mock.patch("pymc_simest.steps.step.check_data"):  # it would take most of the time
        for k in range(tune + iterations):
            if k == tune:
                step.stop_tuning()
            model["data"].set_value(y := case.simulate(values, rng))
            point, _ = step.step(point)
            values = dict(zip(names, natural(step.flat.from_point(point)), strict=True))
            chain.append(summary(values, y))

    ranks = stats.rankdata(np.vstack([chain[tune:], independent]), axis=0) / (3 * iterations)
    scores = []
    for x in np.hstack([ranks, (ranks - 0.5) ** 2]).T:
        ours, truth = x[:iterations], x[iterations:]
        ess = max(float(az.ess(ours[None], method="mean")), iterations / 100)
        scores.append(
            (ours.mean() - truth.mean()) / truth.std() / np.hypot(ess**-0.5, len(truth) ** -0.5)
        )
    return np.abs(scores).max()


def _coefficients(prior):
    if prior == "normal":
        return pm.MvNormal("beta", [0.5, -0.3], [[0.5, 0.2], [0.2, 0.4]])
    if prior == "laplace":
        return pm.Laplace("beta", [0.5, -0.3], 0.4)
    if prior == "hierarchical":
        return pm.Normal("beta", pm.Normal("centre", 0.3, 0.4), pm.Gamma("spread", 8, 16), shape=2)
    assert prior == "bounded"
    return pt.stack([pm.Gamma("slope", 4, 6), pm.Normal("other", -0.3, 0.5)])


def choices(prior="normal", structure="full", offset=0.0, shared=False, simulator=None):
    """Five choices among four alternatives, of which some, the base too, are not on offer."""
    X = np.random.default_rng(1).normal(size=(5, 4, 2))
    available = ~np.eye(5, 4, dtype=bool)
    with pm.Model() as model:
        mu = X @ _coefficients(prior) + offset * np.arange(4)
        cov = ps.ProbitCovariance("cov", 4, structure=structure)
        if shared:  # one variable in both the mean and the covariance
            size = pm.Gamma("size", 6, 6)
            mu, cov = mu + size * X[..., 0] ** 2 / 3, cov + size * np.eye(4)
        mu, cov = pm.Deterministic("mu", mu), pm.Deterministic("total", cov)
        y = pm.Data("data", np.array([1, 0, 0, 0, 0]))
        ps.MultinomialProbit("y", mu, cov, available=available, simulator=simulator, observed=y)

    def simulate(v, rng):
        chol = np.linalg.cholesky(v["total"] + 1)  # a common level changes no choice
        utility = v["mu"] + rng.normal(size=(5, 4)) @ chol.T
        return np.where(available, utility, -np.inf).argmax(axis=1).astype(y.dtype)

    return Case(model, simulate, lambda v, y: (v["mu"][range(5), y] - v["mu"].mean(axis=1)).sum())


def binary(prior="normal"):
    X = np.random.default_rng(2).normal(size=(5, 3, 2))
    present = ~np.eye(5, 3, k=-1, dtype=bool)
    with pm.Model() as model:
        mu, cov = pm.Deterministic("mu", X @ _coefficients(prior)), ps.ProbitCorrelation("cov", 3)
        y = pm.Data("data", np.zeros((5, 3)))
        ps.MultivariateProbit("y", mu, cov, present=present, observed=y)

    def simulate(v, rng):
        return 1.0 * (v["mu"] + rng.normal(size=(5, 3)) @ np.linalg.cholesky(v["cov"]).T > 0)

    def match(v, y):
        sign = (2 * y - 1) * present
        return (v["mu"] * sign).sum() + (v["cov"] * (sign.T @ sign)).sum()

    return Case(model, simulate, match)


def ordinal():
    """Five units have three outcomes in four categories; the cutpoints are free."""
    X = np.random.default_rng(2).normal(0.5, 1, size=(5, 3, 2))
    present = ~np.eye(5, 3, k=-1, dtype=bool)
    with pm.Model() as model:
        mu = pm.Deterministic("mu", X @ _coefficients("normal"))
        cov = ps.ProbitCorrelation("cov", 3, structure="ar1")
        steps = pt.concatenate(
            [pm.Normal("first", -0.7, 0.4, shape=1), pm.Gamma("gaps", 4, 5, shape=2)]
        )
        cuts, y = pm.Deterministic("cuts", pt.cumsum(steps)), pm.Data("data", np.zeros((5, 3)))
        ps.MultivariateProbit("y", mu, cov, cutpoints=cuts, present=present, observed=y)

    def simulate(v, rng):
        latent = v["mu"] + rng.normal(size=(5, 3)) @ np.linalg.cholesky(v["cov"]).T
        return 1.0 * np.digitize(latent, v["cuts"])

    def match(v, y):
        return (v["mu"] * y)[present].mean() + np.isin(y[present], [1, 2]).mean() * np.ptp(
            v["cuts"]
        )

    return Case(model, simulate, match)


def rankings():
    """Five people rank four alternatives: fully, by best and worst, in two ties, or in part."""
    X = np.random.default_rng(1).normal(size=(5, 4, 2))
    places = np.array([[1, 2, 3, 4], [1, 2, 2, 4], [1, 1, 3, 3], [1, 2, 3, 3], [1, 2, 3, 4]])
    available = ~np.eye(5, 4, k=-4, dtype=bool)
    with pm.Model() as model:
        mu = pm.Deterministic("mu", X @ _coefficients("normal"))
        cov, y = ps.ProbitCovariance("cov", 4), pm.Data("data", places)
        ps.RankedProbit("y", mu, cov, available=available, observed=y)

    def simulate(v, rng):
        utility = v["mu"] + rng.normal(size=(5, 4)) @ np.linalg.cholesky(v["cov"] + 1).T
        position = np.where(available, -utility, np.inf).argsort(axis=1).argsort(axis=1)
        return np.take_along_axis(places, position, axis=1).astype(y.dtype)

    def match(v, y):
        return -((v["mu"] - v["mu"].mean(axis=1, keepdims=True)) * (y - 2.5))[available].sum()

    return Case(model, simulate, match)


def system():
    """Five units have an outcome of each kind. The first selects the last, and enters another."""
    X = np.random.default_rng(2).normal(0.5, 1, size=(5, 5, 2))
    lower, upper = np.array([0, 0, 0, 0, -0.5]), np.array([0, 0, 0, 1.5, 0.5])
    with pm.Model() as model:
        mu = pm.Deterministic("mu", X @ _coefficients("normal"))
        sd = pt.concatenate([np.ones(2), pm.Gamma("sd", 8, 8) * np.ones(3)])
        corr = ps.ProbitCorrelation("corr", 5, structure="ar1")
        cov = pm.Deterministic("cov", corr * sd * sd[:, None])
        cuts = pm.Normal("first", -0.3, 0.4) + pm.Gamma("gap", 4, 5) * np.arange(2)
        ps.NormalSystem(
            "y",
            mu,
            cov,
            kinds=["binary", "ordinal", "continuous", "censored", "interval"],
            cutpoints=cuts,
            lower=lower,
            upper=upper,
            paths=[(0, 2)],
            effects=[pm.Normal("effect", 0.5, 0.5)],
            selection={4: (0, 1)},
            observed=pm.Data("data", np.zeros((5, 5))),
        )

    def simulate(v, rng):
        a, b, c, d, e = (v["mu"] + rng.normal(size=(5, 5)) @ np.linalg.cholesky(v["cov"]).T).T
        ordinal, side = np.digitize(b, v["first"] + [0, v["gap"]]), np.digitize(e, [-0.5, 0.5]) - 1
        return np.column_stack(
            [a > 0, ordinal, c + v["effect"] * (a > 0), d.clip(0, 1.5), side * (a > 0)]
        )

    def match(v, y):
        gaps = y - v["mu"] - v["effect"] * y[:, :1] * (np.arange(5) == 2)
        return (gaps**2).mean() / v["sd"] ** 2 - 2 * v["corr_rho"] * (
            gaps[:, 2] * gaps[:, 3]
        ).mean()

    return Case(model, simulate, match)


def periods():
    """Four units choose among three alternatives in three periods, with gaps and choice sets."""
    X = np.random.default_rng(4).normal(size=(4, 3, 3, 2))
    present, available = ~np.eye(4, 3, k=-1, dtype=bool), np.arange(36).reshape(4, 3, 3) % 7 > 0
    with pm.Model() as model:
        mu = pm.Deterministic("mu", X @ _coefficients("normal"))
        cov = pm.Deterministic("total", ps.MultiperiodCovariance("cov", 3, 3, structure="ar1"))
        y = pm.Data("data", available.argmax(axis=-1))
        ps.MultiperiodProbit("y", mu, cov, available=available, present=present, observed=y)

    def simulate(v, rng):
        chol = np.linalg.cholesky(v["total"] + np.kron(np.eye(3), np.ones((3, 3))))
        utility = v["mu"] + (rng.normal(size=(4, 9)) @ chol.T).reshape(4, 3, 3)
        return np.where(available, utility, -np.inf).argmax(axis=-1).astype(y.dtype)

    def match(v, y):
        chosen = np.take_along_axis(v["mu"], y[..., None], -1)[..., 0] - v["mu"].mean(axis=-1)
        return chosen[present].sum() + 3 * v["cov_rho"] * (y[:, 1:] == y[:, :-1]).sum()

    return Case(model, simulate, match)


def tastes(second="lognormal"):
    """Four people choose twice, with a fixed coefficient, two correlated ones and a trait."""
    X, trait = np.random.default_rng(5).normal(size=(4, 2, 3, 3)), np.linspace(-1, 1, 4)[:, None]
    present, available = ~np.eye(4, 2, k=-1, dtype=bool), np.arange(24).reshape(4, 2, 3) % 7 > 0
    with pm.Model() as model:
        mean = pm.Deterministic(
            "mean", _coefficients("normal") + pm.Laplace("shift", 0, 0.3) * trait
        )
        sd, corr = pm.Gamma("sd", 4, 6, shape=2), ps.ProbitCorrelation("corr", 2)
        mu, y = pm.Normal("fixed", 0.5, 0.5) * X[..., 2], pm.Data("data", available.argmax(axis=-1))
        masks = {"available": available, "present": present}
        ps.MixedLogit(
            "y",
            X[..., :2],
            mean,
            sd,
            corr=corr,
            mu=mu,
            mixing=["normal", second],
            **masks,
            observed=y,
        )

    def utility(v, a):
        b = np.exp(a[:, 1]) if second == "lognormal" else np.maximum(a[:, 1], 0)
        return np.einsum("ntjk,nk->ntj", X, np.column_stack([a[:, 0], b, np.full(4, v["fixed"])]))

    def simulate(v, rng):
        a = v["mean"] + v["sd"] * (rng.normal(size=(4, 2)) @ np.linalg.cholesky(v["corr"]).T)
        noisy = utility(v, a) + rng.gumbel(size=(4, 2, 3))
        return np.where(available, noisy, -np.inf).argmax(axis=-1).astype(y.dtype)

    def match(v, y):
        logs = special.log_softmax(utility(v, v["mean"]), axis=-1)
        return np.take_along_axis(logs, y[..., None], -1)[present].sum()

    return Case(model, simulate, match)


def counts(prior="normal", effect="normal", errors=True, first=False, simulator=None):
    """Three units over three periods, with a gap; the first covariate is constant in time."""
    X = np.random.default_rng(3).normal(0.3, 0.6, size=(3, 3, 2))
    X[..., 0] = X[:, :1, 0]
    present = np.array([[1, 1, 1], [1, 0, 1], [0, 1, 1]], bool)
    with pm.Model() as model:
        mu = pm.Deterministic("mu", X @ _coefficients(prior))
        scales = {"sigma_u": pm.Gamma("sigma_u", 6, 9)}
        if errors:
            scales |= {"rho": pm.Uniform("rho", -0.4, 0.8), "sigma_e": pm.Gamma("sigma_e", 6, 12)}
        if first:
            scales["sigma_first"] = pm.Gamma("sigma_first", 6, 8)
        y = pm.Data("data", np.ones((3, 3)))
        ps.HeterogeneousPoisson(
            "y", mu, **scales, effect=effect, present=present, simulator=simulator, observed=y
        )

    def simulate(v, rng):
        sd, rho, step = v["sigma_u"], v.get("rho", 0), v.get("sigma_e", 0)
        level = rng.gamma(sd**-2, sd**2, 3) if effect == "gamma" else rng.lognormal(0, sd, 3)
        e = [rng.normal(0, v.get("sigma_first", step / np.sqrt(1 - rho**2)), 3)]
        for _ in range(2):
            e.append(rho * e[-1] + rng.normal(0, step, 3))
        return 1.0 * present * rng.poisson(level[:, None] * np.exp(v["mu"] + np.transpose(e)))

    def match(v, y):
        return ((np.log(y + 0.5) - v["mu"])[present] ** 2).mean() / (1 + v["sigma_u"] ** 2)

    return Case(model, simulate, match)
