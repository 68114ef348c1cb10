"""The Gibbs steps beside their peers, on one core and in one run.

FOLDER holds detergent.csv and patents.csv, as detergent.py and counts.py describe them. The
probit's peers need R with the packages MNP and bayesm; the counts' peer needs nutpie.
"""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path

import arviz as az
import counts
import detergent
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from threadpoolctl import threadpool_limits

import pymc_simest as ps

ALONE = {"chains": 1, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
THIN = 10


def row(draws, seconds, sweeps):
    """Summarise one chain, less its first tenth, with a column for each parameter."""
    draws = draws[len(draws) // 10 :]
    ess = min(float(az.ess(x[None])) for x in draws.T if x.std() > 1e-12)
    return {"ms a sweep": 1e3 * seconds / sweeps, "least ESS": ess, "a second": ess / seconds}


def sample(model, make_step, sweeps, thin, seed):
    """Return the draws, tuning included, and the seconds that pm.sample spent on them."""
    with model:
        tune, step = sweeps // thin // 10, make_step(sweeps=thin)
        options = {"tune": tune, "discard_tuned_samples": False, "random_seed": seed, **ALONE}
        idata = pm.sample(sweeps // thin - tune, step=step, **options)
    return joined(idata), idata.posterior.attrs["sampling_time"]


def joined(idata):
    groups = idata.warmup_posterior, idata.posterior
    return {name: np.concatenate([x[name][0] for x in groups]) for name in groups[1].data_vars}


def probit(folder, sweeps, seed):
    """All three report the coefficients and the covariance with Var(Tide - All) = 1."""
    rows, model = {}, detergent.build_model(folder)
    for thin in (THIN, 1):
        draws, seconds = sample(model, ps.McCullochRossi, sweeps, thin, seed)
        columns = np.hstack([draws["beta"], draws["cov"].reshape(-1, 36)])
        rows[f"McCullochRossi(sweeps={thin})"] = row(columns, seconds, sweeps)
    for peer in ("MNP", "bayesm"):
        with tempfile.TemporaryDirectory() as scratch:
            files = (
                Path(__file__).with_name("gibbs.R"),
                folder / "detergent.csv",
                f"{scratch}/draws",
            )
            command = ["Rscript", files[0], peer, *files[1:], *map(str, (sweeps, THIN, seed))]
            seconds = subprocess.run(command, check=True, capture_output=True, text=True).stdout
            rows[peer] = row(pd.read_csv(files[2]).to_numpy(), float(seconds), sweeps)
    return rows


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


def panel(X, y, sweeps, seed):
    import nutpie

    def columns(draws):
        return np.column_stack([draws[name] for name in ("beta", "rho", "sigma_e")])

    draws, seconds = sample(counts.build(X, y, "AR"), ps.PoissonAugmentation, sweeps, 1, seed)
    rows = {"PoissonAugmentation": row(columns(draws), seconds, sweeps)}
    for name, centred in (("nutpie, log rates", True), ("nutpie, innovations", False)):
        compiled = nutpie.compile_pymc_model(
            latent_model(X, y, centred), var_names=["beta", "rho", "sigma_e"]
        )
        options = {"tune": sweeps // 10, "chains": 1, "cores": 1, "progress_bar": False}
        began = time.perf_counter()
        idata = nutpie.sample(compiled, draws=sweeps - sweeps // 10, seed=seed + 1, **options)
        rows[name] = row(columns(joined(idata)), time.perf_counter() - began, sweeps)
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", choices=["detergent", "patents"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sweeps", type=int, help="by default 40,000 and 5,000")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    ps.set_num_threads(1)
    with threadpool_limits(1):
        if options.data == "detergent":
            rows = probit(options.folder, options.sweeps or 40_000, options.seed)
        else:
            rows = panel(
                *counts.load(options.folder)["patents"], options.sweeps or 5000, options.seed
            )
    print(pd.DataFrame(rows).T.round(3).to_string())


if __name__ == "__main__":
    main()
