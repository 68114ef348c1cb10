"""Fit Chintagunta and Prasad's (1998) 2,657 detergent purchases by MSL, over simulator seeds.

The data are not shipped. In R, with the package MNP:
data(detergent, package = "MNP"); write.csv(detergent, "detergent.csv", row.names = FALSE)
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_simest as ps

BRANDS = ["All", "Tide", "Wisk", "EraPlus", "Surf", "Solo"]
# Computed for this project by separate high-accuracy code: the constants, then log price.
LOGLIK = -3447.6
ESTIMATES = np.array([2.63, 1.59, 2.61, 1.59, 1.89, -3.64])
STD_ERRORS = np.array([0.24, 0.15, 0.23, 0.16, 0.20, 0.43])


def build_model(folder, simulator=None):
    data = pd.read_csv(folder / "detergent.csv")
    log_price = np.log(data[[f"{brand}Price" for brand in BRANDS]].to_numpy())
    X = np.dstack([np.broadcast_to(np.eye(6)[:, 1:], (len(data), 6, 5)), log_price])
    y = data["choice"].map(BRANDS.index)
    with pm.Model() as model:
        mu, cov = X @ pm.Normal("beta", 0, 10, shape=6), ps.ProbitCovariance("cov", 6)
        ps.MultinomialProbit("y", mu, cov, simulator=simulator, observed=y)
    return model


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder that holds detergent.csv")
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()

    for seed in range(options.seeds):
        with build_model(options.folder, ps.GHK(random_seed=seed)):
            began = time.perf_counter()
            fit = ps.fit_msl(progressbar=False)
        gap = np.max(abs(fit.params["beta"].values - ESTIMATES) / STD_ERRORS)
        print(
            f"seed {seed}: {time.perf_counter() - began:.1f} s, converged: {fit.converged}, "
            f"log-likelihood {fit.loglik:.2f} (reference {LOGLIK}), "
            f"estimates within {gap:.3f} standard errors"
        )


if __name__ == "__main__":
    main()
