"""Count panels for the tests, and their likelihood on grids, which owes nothing to the package."""

import numpy as np
import pymc as pm
from scipy import signal, special, stats

import pymc_simest as ps


def on_grid(y, mu, sigma_u=0, rho=0, sigma_e=0, sigma_first=None, effect="normal", present=True):
    """Return one unit's log-probability, and the mean and sd of u, exp(u) and each e[t].

    The errors are a Markov chain on a fine grid, for each point of a grid in u.
    """
    present = np.broadcast_to(present, len(y))
    u, log_prior = np.zeros(1), np.zeros(1)
    if sigma_u and effect == "gamma":
        u = np.arange(-30 * sigma_u**2 - 8 * sigma_u, 5 * sigma_u**0.5, 0.08)
        log_prior = stats.gamma.logpdf(np.exp(u), sigma_u**-2, scale=sigma_u**2) + u + np.log(0.08)
    elif sigma_u:
        u, step = np.linspace(-8 * sigma_u, 8 * sigma_u, 241, retstep=True)
        log_prior = stats.norm.logpdf(u, 0, sigma_u) + np.log(step)
    e, first, move = np.zeros(1), np.ones(1), np.ones((1, 1))
    if sigma_e:
        stationary = sigma_e / np.sqrt(1 - rho**2)
        sigma_first = sigma_first or stationary
        e, step = np.linspace(-8, 8, 241, retstep=True)
        e, step = (x * max(stationary, sigma_first) for x in (e, step))
        first = stats.norm.pdf(e, 0, sigma_first) * step
        move = stats.norm.pdf(e, rho * e[:, None], sigma_e) * step
    sites = [
        stats.poisson.pmf(y[t], np.exp(mu[t] + u[:, None] + e)) if present[t] else 1.0
        for t in range(len(y))
    ]
    forward, logp = [], 0.0
    for site in sites:
        state = site * (forward[-1] @ move if forward else np.exp(log_prior)[:, None] * first)
        logp += np.log(state.sum())
        forward.append(state / state.sum())
    backward, margins = np.ones((len(u), len(e))), []
    for state, site in zip(forward[::-1], sites[::-1], strict=True):
        margins.insert(0, (state * backward).sum(axis=0) / (state * backward).sum())
        backward = (backward * site) @ move.T
        backward /= backward.max()

    def moments(p, x):
        return p @ x, np.sqrt(np.maximum(p @ x**2 - (p @ x) ** 2, 0))

    of_u = forward[-1].sum(axis=1)
    found = {"u": moments(of_u, u), "exp_u": moments(of_u, np.exp(u))}
    return logp, found | {"e": moments(np.array(margins), e)}


def negative_multinomial(y, mu, sigma):
    """The closed form under a gamma effect (Hausman, Hall and Griliches)."""
    a, total = sigma**-2, y.sum(axis=-1)
    poisson = (y * mu - special.gammaln(y + 1)).sum(axis=-1)
    mixing = special.gammaln(a + total) - special.gammaln(a) + a * np.log(a)
    return poisson + mixing - (a + total) * np.log(a + np.exp(mu).sum(axis=-1))


def count_logp(y, mu, **options):
    return pm.logp(ps.HeterogeneousPoisson.dist(mu, **options), np.asarray(y)).eval()


def count_data(seed=0, n=60, periods=4, sigma_u=0.5, rho=0.5, sigma_e=0.4):
    rng = np.random.default_rng(seed)
    X = np.dstack([np.ones((n, periods)), rng.normal(size=(n, periods))])
    shocks = sigma_e * rng.normal(size=(n, periods))
    shocks[:, 0] /= np.sqrt(1 - rho**2)
    errors = signal.lfilter([1], [1, -rho], shocks) + sigma_u * rng.normal(size=(n, 1))
    return X, rng.poisson(np.exp(X @ [1.0, 0.5] + errors))


def count_model(X, y, effect_term=True, errors=True, **options):
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 5, shape=X.shape[-1])
        if effect_term:
            options["sigma_u"] = pm.HalfNormal("sigma_u")
        if errors:
            options |= {"rho": pm.Uniform("rho", -1, 1), "sigma_e": pm.HalfNormal("sigma_e")}
        ps.HeterogeneousPoisson("y", X @ beta, observed=y, **options)
    return model
