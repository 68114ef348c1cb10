"""Refit simulated data many times: coverage of 95% intervals, and the size of the J test.

The results of 500 replications are stored in intervals.csv, beside this script.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_simest as ps

STORED = Path(__file__).with_suffix(".csv")
CHOICES = np.random.default_rng(1).normal(size=(1000, 3, 2))
PANEL = np.dstack([np.ones((200, 5)), np.random.default_rng(2).normal(size=(200, 5))])
COV = np.array([[0, 0, 0], [0, 1, 0.5], [0, 0.5, 1.5]])
OVERIDENTIFIED = "MSM, 10 moments, 2 draws"


def probit(**options):
    gaps = (CHOICES[:, 1:] - CHOICES[:, :1]).reshape(len(CHOICES), -1)
    few = {"instruments": np.column_stack([np.ones(len(gaps)), gaps]), "draws": 2}
    estimators = {"MSL": ps.fit_msl, "MSM": ps.fit_msm, "MSS": ps.fit_mss}
    estimators[OVERIDENTIFIED] = partial(ps.fit_msm, simulation_tolerance=None, **few)
    rejects = {"J test at 5%": lambda fits: fits[OVERIDENTIFIED].j_test.p_value < 0.05}
    with pm.Model():
        mu, cov = CHOICES @ pm.Normal("beta", shape=2), ps.ProbitCovariance("cov", 3)
        ps.MultinomialProbit("y", mu, cov, observed=np.arange(len(CHOICES)) % 3)
        truth = {"beta": [1.0, -0.5], "cov": COV}
        result = ps.monte_carlo(truth, estimators, statistics=rejects, **options)
    found = shares(result, ["beta[0]", "beta[1]", "cov[2, 1]", "cov[2, 2]"])
    found[OVERIDENTIFIED, "J test at 5%"] = result.statistics["J test at 5%"].mean()
    return found


def counts(**options):
    truth = {"beta": [1.0, 0.5], "sigma_u": 0.6, "rho": 0.3, "sigma_e": 0.4}
    with pm.Model():
        scales = {name: pm.HalfNormal(name) for name in ("sigma_u", "sigma_e")}
        mu, y = PANEL @ pm.Normal("beta", shape=2), np.ones(PANEL.shape[:2])
        ps.HeterogeneousPoisson("y", mu, rho=pm.Uniform("rho", -1, 1), **scales, observed=y)
        result = ps.monte_carlo(truth, {"MSL": ps.fit_msl, "MSM": ps.fit_msm}, **options)
    return shares(result, result.truth.index)


def shares(result, labels):
    """Return shares of all replications: a failed fit, or one on a bound, covers nothing."""
    table, n = result.summary(), result.fits.sizes["replication"]
    covered = (table["coverage"] * table["n"] / n).unstack()[labels]
    return covered.assign(converged=1 - result.estimators()["failed"] / n).stack()


def study(replications, executor=None):
    options = {"replications": replications, "executor": executor, "random_seed": 7}
    found = {run.__name__: run(**options) for run in (probit, counts)}
    return pd.concat(found, names=["model", "estimator", "event"]).sort_index().rename("share")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--store", action="store_true", help=f"overwrite {STORED.name}")
    options = parser.parse_args()
    found = study(options.replications).round(6)
    print(found.to_string())
    if options.store:
        found.to_csv(STORED)


if __name__ == "__main__":
    main()
