"""``ps.sample`` beside other samplers: the least effective draws a second, all on one core.

Every time includes the warm-up. Ours is that of the whole call, once its kernels are on disk; the
peers' leave out starting R and compiling.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import arviz as az
import counts
import detergent
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from harness import Row, data_file, python_peer, run_r, show, threads, timed, unless_missing

import pymc_simest as ps

THIN = 10


def speed(draws, seconds):
    """Summarise draws that are shaped (chains, draws, parameters)."""
    ess = min(float(az.ess(x)) for x in np.moveaxis(draws, -1, 0) if x.std() > 1e-12)
    return {"seconds": seconds, "least ESS": ess, "a second": ess / seconds}


def stacked(idata, names):
    arrays = [idata.posterior[name].values for name in names]
    return np.dstack([x.reshape(*x.shape[:2], -1) for x in arrays])


def ours(model, names, draws):
    options = {"cores": 1, "progressbar": False, "random_seed": 0, "model": model}
    with threads(1):
        ps.sample(2, tune=2, chains=1, compute_convergence_checks=False, **options)
        seconds, idata = timed(ps.sample, draws, tune=draws // 2, **options)
    return {f"ps.sample: {idata.posterior.attrs['route']}": speed(stacked(idata, names), seconds)}


def summary(work, rows, goal):
    show(table := pd.DataFrame(rows).T)
    own, peers = table["a second"].iloc[0], table["a second"].iloc[1:]
    if len(peers):
        yield Row(work, peers.idxmax(), own / peers.max(), goal)


def probit(folder: Path | None, draws: int) -> Iterator[Row]:
    """All three report the coefficients and the covariance with Var(Tide - All) = 1."""
    rows = ours(detergent.build_model(detergent.load(folder)), ["beta", "cov"], draws)
    for peer, sweeps in (("MNP", 100 * draws), ("bayesm", 40 * draws)):
        with unless_missing(), tempfile.TemporaryDirectory() as scratch:
            arguments = peer, data_file(folder, "detergent.csv"), "draws", sweeps, THIN, 0
            seconds = float(run_r(peer, "gibbs.R", scratch, *arguments))
            chain = pd.read_csv(f"{scratch}/draws").to_numpy()
            rows[peer] = speed(chain[None, len(chain) // 10 :], seconds)
    return summary("detergent posterior", rows, 35)


def latent_model(X, y, centred):
    """The AR(1) model in plain PyMC, with every log rate or every innovation as a variable."""
    lag = np.subtract.outer(*[np.arange(y.shape[1])] * 2)
    with pm.Model() as model:
        mu = X @ pm.Normal("beta", 0, 10, shape=X.shape[-1])
        rho, sigma = pm.Uniform("rho", -1, 1), pm.HalfNormal("sigma_e")
        sd = pt.concatenate([[sigma / pt.sqrt(1 - rho**2)], pt.full(y.shape[1] - 1, sigma)])
        if centred:
            e = (eta := pm.Flat("eta", initval=np.log(y + 0.5), shape=y.shape)) - mu
            steps = pt.concatenate([e[:, :1], e[:, 1:] - rho * e[:, :-1]], axis=1)
            pm.Potential("errors", pm.logp(pm.Normal.dist(0, sd), steps))
        else:
            powers = pt.concatenate([[1.0], pt.cumprod(pt.full(y.shape[1] - 1, rho))])
            eta = mu + (pm.Normal("z", shape=y.shape) * sd) @ (powers[abs(lag)] * (lag >= 0)).T
        pm.Poisson("y", pt.exp(eta), observed=y)
    return model


def panel(folder: Path | None, draws: int) -> Iterator[Row]:
    data_file(folder, "patents.csv")
    (X, y), names = counts.load(folder)["patents"], ["beta", "rho", "sigma_e"]
    rows = ours(counts.build(X, y, "AR"), names, draws)
    with unless_missing(), threads(1):
        nutpie = python_peer("nutpie")
        for name, centred in (("nutpie, log rates", True), ("nutpie, innovations", False)):
            compiled = nutpie.compile_pymc_model(latent_model(X, y, centred), var_names=names)
            options = {"tune": draws // 2, "chains": 4, "cores": 1, "progress_bar": False}
            seconds, idata = timed(nutpie.sample, compiled, draws=draws, seed=1, **options)
            rows[name] = speed(stacked(idata, names), seconds)
    return summary("patents posterior", rows, 3)
