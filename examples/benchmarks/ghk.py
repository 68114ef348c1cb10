"""Time the GHK kernel, through PyMC and on one thread, beside bayesm::ghkvec and plain NumPy.

Errors are root mean square errors of a unit's log-probability. The utilities have a one-factor
covariance, so quadrature over the factor and the chosen error gives the truth.
"""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import arithmetic
import numpy as np
import pandas as pd
import pymc as pm
from harness import Row, median_seconds, run_r, show, threads, unless_missing
from scipy import special
from scipy.stats import qmc

import pymc_simest as ps

ALTERNATIVES, DRAWS = 6, 256


def true_logp(mu, sd, loadings, y):
    nodes, weights = special.roots_hermitenorm(96)
    factor, own, weights = nodes[:, None, None], nodes[:, None], np.outer(weights, weights)
    result = np.empty(len(y))
    for unit, j in enumerate(y):
        margin = (mu[unit, j] - mu[unit] + (loadings[j] - loadings) * factor + sd[j] * own) / sd
        result[unit] = np.sum(weights * special.ndtr(np.delete(margin, j, axis=-1)).prod(axis=-1))
    return np.log(result / (2 * np.pi))


def by_choice(mu, cov, y):
    """Yield each alternative's units, Cholesky factor and upper limits: what the peers take."""
    identity = np.eye(len(cov))
    for j in np.unique(y):
        contrast = np.delete(identity, j, axis=0) - identity[j]
        yield y == j, np.linalg.cholesky(contrast @ cov @ contrast.T), -mu[y == j] @ contrast.T


def numpy_ghk(groups, uniforms):
    """Textbook GHK on shared Halton points."""
    result = np.empty(len(groups[0][0]))
    for units, chol, upper in groups:
        z, weight = np.zeros((len(chol), len(upper), len(uniforms))), 1.0
        for k in range(len(chol)):
            p = special.ndtr((upper[:, k, None] - np.tensordot(chol[k, :k], z[:k], 1)) / chol[k, k])
            weight = weight * p
            if k < len(chol) - 1:
                z[k] = special.ndtri(uniforms[:, k] * p)
        result[units] = np.log(weight.mean(axis=1))
    return result


def bayesm_ghk(groups, draws, repeats):
    """Return ghkvec's time, as measured inside R, and its values."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for k, (_, chol, upper) in enumerate(groups, 1):
            np.savetxt(folder / f"chol{k}", chol)
            np.savetxt(folder / f"upper{k}", upper)
        run_r("bayesm", "ghkvec.R", folder, len(groups), draws, repeats)
        result = np.empty(len(groups[0][0]))
        result[np.concatenate([np.flatnonzero(g[0]) for g in groups])] = np.loadtxt(folder / "logp")
        return float(np.loadtxt(folder / "seconds")), result


def our_ghk(mu, cov, y, draws, repeats):
    """Return the time and the values, first with the gradient and then without."""
    with pm.Model() as model:
        free = pm.Flat("mu", shape=mu.shape), pm.Flat("cov", shape=cov.shape)
        choice = ps.MultinomialProbit("y", *free, simulator=ps.GHK(draws), observed=y)
    value = partial(model.compile_logp([choice], sum=False), {"mu": mu, "cov": cov})
    both = model.logp_dlogp_function(ravel_inputs=True)  # the function that NUTS calls
    both.set_extra_values({})
    calls = partial(both, [np.r_[mu.ravel(), cov.ravel()]]), value
    return [(median_seconds(call, repeats), value()[0]) for call in calls]


def compare(n: int, repeats: int) -> pd.DataFrame:
    """Tabulate times and errors. The peer's draws double until it is as accurate as we are."""
    rng = np.random.default_rng(0)
    sd, loadings = rng.uniform(0.6, 1.2, ALTERNATIVES), rng.normal(0, 0.8, ALTERNATIVES)
    cov, mu = np.diag(sd**2) + np.outer(loadings, loadings), rng.normal(size=(n, ALTERNATIVES))
    y = (mu + rng.multivariate_normal(np.zeros(ALTERNATIVES), cov, n)).argmax(axis=1)
    truth, groups, rows = true_logp(mu, sd, loadings, y), list(by_choice(mu, cov, y)), {}

    def record(code, draws, seconds, logp):
        rows[code, draws] = 1e3 * seconds, np.sqrt(np.mean((logp - truth) ** 2))
        return rows[code, draws][1]

    with threads(1):
        both, value = our_ghk(mu, cov, y, DRAWS, repeats)
        error = record("ours, value and gradient", DRAWS, *both)
        record("ours, value", DRAWS, *value)
        for draws in (16, 12):
            record("ours, value and gradient", draws, *our_ghk(mu, cov, y, draws, repeats)[0])
        halton = qmc.Halton(ALTERNATIVES - 1, scramble=False).random(DRAWS + 1)[1:]
        plain = partial(numpy_ghk, groups, halton)
        record("NumPy", DRAWS, median_seconds(plain, repeats), plain())
    with unless_missing():
        for draws in DRAWS * 2 ** np.arange(8):
            found = bayesm_ghk(groups, draws, repeats if draws == DRAWS else 1)
            if record("bayesm", draws, *found) <= error:
                break
    return pd.DataFrame(rows, ["ms", "error"]).T.rename_axis(["code", "draws"])


def measure(n: int = 2000, repeats: int = 21) -> Iterator[Row]:
    show(table := compare(n, repeats))
    ours = table.loc["ours, value and gradient"]
    (ms, error), peak = ours.iloc[0], arithmetic.peak_rate()
    rate = n * DRAWS * arithmetic.operations_per_draw(ALTERNATIVES - 1) / (ms / 1e3)
    print(f"That is {rate / 1e9:.1f} GFLOPS, of this core's peak of {peak / 1e9:.1f}.")
    if "bayesm" in table.index:
        peer, against = table.loc["bayesm"], "bayesm::ghkvec"
        yield Row("GHK value and gradient", against, peer["ms"].iloc[0] / ms, 25)
        quickest = ours["ms"][ours["error"] <= peer["error"].iloc[0]].min()
        yield Row("the same, at the peer's error", against, peer["ms"].iloc[0] / quickest, 150)
        # Its longest run that is still the less accurate gives a lower bound.
        longest = peer["ms"][peer["error"] > error].max()
        yield Row("the same, at our error", against, longest / ms, 100)
