"""Time the GHK kernel, through PyMC and on one thread, beside bayesm::ghkvec and plain NumPy.

Errors are root mean square errors of a unit's log-probability. The utilities have a one-factor
covariance, so quadrature over the factor and the chosen error gives the truth.
"""

import argparse
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special
from scipy.stats import qmc
from threadpoolctl import threadpool_limits

import pymc_simest as ps


def median_seconds(function, repeats):
    function()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return float(np.median(times))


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
    """Return ghkvec's time, as measured inside R, and its values; None without R or bayesm."""
    probe = ["Rscript", "-e", "library(bayesm)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        return None
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for k, (_, chol, upper) in enumerate(groups, 1):
            np.savetxt(folder / f"chol{k}", chol)
            np.savetxt(folder / f"upper{k}", upper)
        script = Path(__file__).with_name("ghkvec.R").resolve()
        command = ["Rscript", script, *map(str, (len(groups), draws, repeats))]
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        result = np.empty(len(groups[0][0]))
        result[np.concatenate([np.flatnonzero(g[0]) for g in groups])] = np.loadtxt(folder / "logp")
        return float(np.loadtxt(folder / "seconds")), result


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("units", 2000), ("alternatives", 6), ("draws", 256), ("repeats", 21)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args(arguments)
    n, size, draws, repeats = vars(options).values()

    rng = np.random.default_rng(0)
    sd, loadings = rng.uniform(0.6, 1.2, size), rng.normal(0, 0.8, size)
    cov, mu = np.diag(sd**2) + np.outer(loadings, loadings), rng.normal(size=(n, size))
    y = (mu + rng.multivariate_normal(np.zeros(size), cov, n)).argmax(axis=1)
    truth, groups = true_logp(mu, sd, loadings, y), list(by_choice(mu, cov, y))

    with pm.Model() as model:
        free = pm.Flat("mu", shape=mu.shape), pm.Flat("cov", shape=cov.shape)
        choice = ps.MultinomialProbit("y", *free, simulator=ps.GHK(draws), observed=y)
    point, flat = {"mu": mu, "cov": cov}, np.r_[mu.ravel(), cov.ravel()]
    value = model.compile_logp([choice], sum=False)
    both = model.logp_dlogp_function(ravel_inputs=True)  # the function that NUTS calls
    both.set_extra_values({})
    halton = qmc.Halton(size - 1, scramble=False).random(draws + 1)[1:]

    threads = ps.get_num_threads()
    ps.set_num_threads(1)
    with threadpool_limits(1):
        ours = value(point)[0]
        rows = {
            "pymc_simest, value and gradient": (
                median_seconds(lambda: both([flat]), repeats),
                ours,
            ),
            "pymc_simest, value": (median_seconds(lambda: value(point), repeats), ours),
            "NumPy, Halton, value": (
                median_seconds(lambda: numpy_ghk(groups, halton), repeats),
                numpy_ghk(groups, halton),
            ),
        }
    ps.set_num_threads(threads)
    if peer := bayesm_ghk(groups, draws, repeats):
        rows["bayesm::ghkvec, Halton, value"] = peer
    else:
        print("Skipped bayesm::ghkvec: it needs R and the package bayesm.")

    table = pd.DataFrame(
        [(1e3 * seconds, np.sqrt(np.mean((logp - truth) ** 2))) for seconds, logp in rows.values()],
        index=list(rows),
        columns=["ms", "error"],
    )
    table[["time ratio", "error ratio"]] = table / table.iloc[0]
    print(f"{n} units, {size} alternatives, {draws} draws, one thread, PyMC {pm.__version__}")
    print(table.to_string(float_format="{:.3g}".format))
    return table


if __name__ == "__main__":
    main()
