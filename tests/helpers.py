"""Truth that owes nothing to the package, and data for the tests."""

import arviz as az
import numpy as np
import pymc as pm
from scipy import optimize, special, stats

import pymc_simest as ps


def log_integral(log_integrand, reach=200.0):
    """Integrate a log-concave function of one variable around its peak, in logs."""
    grid = np.linspace(-reach, reach, 4001)
    peak = optimize.minimize_scalar(
        lambda x: -log_integrand(np.array([x]))[0],
        bracket=grid[np.argmax(log_integrand(grid))] + np.array([0, 0.01]),
    ).x
    x, step = np.linspace(peak - 9, peak + 9, 6001, retstep=True)
    return special.logsumexp(log_integrand(x)) + np.log(step)


def independent_logp(mu, sd, chosen):
    """Choice log-probability under independent utilities: one integral over the chosen error."""
    mu, sd = np.asarray(mu, float), np.asarray(sd, float)
    rivals = np.arange(len(mu)) != chosen

    def log_integrand(x):
        margin = (mu[chosen] + sd[chosen] * x[:, None] - mu[rivals]) / sd[rivals]
        return stats.norm.logpdf(x) + special.log_ndtr(margin).sum(axis=1)

    return log_integral(log_integrand)


def central_difference(function, x, step=1e-6):
    x = np.asarray(x, float)
    moves = step * np.eye(x.size).reshape(-1, *x.shape)
    return np.reshape([(function(x + m) - function(x - m)) / (2 * step) for m in moves], x.shape)


def as_posterior(prior):
    """Relabel draws from the prior, to test what reads a posterior without sampling one."""
    idata = az.from_dict({"posterior": {}}) if hasattr(prior, "children") else az.InferenceData()
    idata["posterior"] = prior["prior"]
    return idata


def random_cov(rng, size):
    root = rng.normal(size=(size, size + 3))
    return root @ root.T / (size + 3)


def choose(rng, mu, cov, available=True):
    errors = rng.multivariate_normal(np.zeros(mu.shape[-1]), cov, size=len(mu))
    return np.where(available, mu + errors, -np.inf).argmax(axis=1)


def choice_data(seed=0, n=400, size=3, beta=(1.0, -0.5), cov=None):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, size, len(beta)))
    return X, choose(rng, X @ beta, np.eye(size) / 2 if cov is None else cov)


def choice_model(X, y, structure="iid", **options):
    with pm.Model(coords={"term": [f"x{k}" for k in range(X.shape[-1])]}) as model:
        beta = pm.Normal("beta", 0, 5, dims="term")
        cov = ps.ProbitCovariance("cov", X.shape[1], structure=structure)
        ps.MultinomialProbit("y", X @ beta, cov, observed=y, **options)
    return model


def run_step(step, draws, tune=0, seed=0):
    """Drive a step as pm.sample would; return the points and statistics after tuning."""
    step.set_rng(np.random.default_rng(seed))
    point, kept = step.flat.to_point(step.flat.start), []
    for k in range(tune + draws):
        if k == tune:
            step.stop_tuning()
        point, [stats] = step.step(point)
        kept.append((point, stats))
    return tuple(zip(*kept[tune:], strict=True))
