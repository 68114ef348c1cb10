"""Chintagunta and Prasad's (1998) 2,657 detergent purchases by MSL, beside pybhatlib.

Both programs may use all cores, and compute standard errors. Times run from the data to the result.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from harness import Row, data_file, python_peer, show, timed, unless_missing

import pymc_simest as ps

BRANDS = ["All", "Tide", "Wisk", "EraPlus", "Surf", "Solo"]
# Computed for this project by separate high-accuracy code: the constants, then log price.
LOGLIK = -3447.6
ESTIMATES = np.array([2.63, 1.59, 2.61, 1.59, 1.89, -3.64])
STD_ERRORS = np.array([0.24, 0.15, 0.23, 0.16, 0.20, 0.43])


def load(folder):
    return pd.read_csv(data_file(folder, "detergent.csv"))


def build_model(data, simulator=None):
    log_price = np.log(data[[f"{brand}Price" for brand in BRANDS]].to_numpy())
    X = np.dstack([np.broadcast_to(np.eye(6)[:, 1:], (len(data), 6, 5)), log_price])
    y = data["choice"].map(BRANDS.index)
    with pm.Model() as model:
        mu, cov = X @ pm.Normal("beta", 0, 10, shape=6), ps.ProbitCovariance("cov", 6)
        ps.MultinomialProbit("y", mu, cov, simulator=simulator, observed=y)
    return model


def ours(data, seed):
    fit = ps.fit_msl(build_model(data, ps.GHK(random_seed=seed)), progressbar=False)
    assert fit.converged and not fit.problems
    gap = np.abs(fit.params["beta"].values - ESTIMATES) / STD_ERRORS
    return fit.loglik, gap.max(), np.abs(fit.std_errors["beta"].values / STD_ERRORS - 1).max()


def theirs(data):
    mnp, columns = python_peer("pybhatlib.models.mnp"), {}
    for brand in BRANDS:
        columns[brand] = 1 * (data["choice"] == brand)
        columns[f"log {brand}"] = np.log(data[f"{brand}Price"])
    terms = {own: {x: "uno" if x == own else "sero" for x in BRANDS} for own in BRANDS[1:]}
    terms["price"] = {brand: f"log {brand}" for brand in BRANDS}
    control = mnp.MNPControl(iid=False, verbose=0)
    return mnp.MNPModel(pd.DataFrame(columns), BRANDS, spec=terms, control=control).fit()


def measure(folder: Path | None, seeds: int) -> Iterator[Row]:
    data = load(folder)
    ours(data, 0)  # loads the kernel
    runs = (timed(ours, data, seed) for seed in range(seeds))
    columns = ["seconds", "loglik", "estimates' gap in SE", "SEs' relative gap"]
    show(table := pd.DataFrame([(seconds, *x) for seconds, x in runs], columns=columns), 6)
    print(f"The reference log-likelihood is {LOGLIK}.")
    with unless_missing():
        theirs(data[::25])  # loads its kernels
        seconds, fit = timed(theirs, data)
        print(
            f"pybhatlib: {seconds:.1f} s, converged: {fit.converged}, "
            f"its approximate log-likelihood {fit.loglik * len(data):.1f}"
        )
        yield Row("detergent MSL", "pybhatlib", seconds / table["seconds"].median(), 60)
