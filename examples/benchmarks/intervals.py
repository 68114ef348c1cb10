"""Refit simulated data many times: coverage of 95% intervals, and the size of the J test.

The results of 500 replications are stored in intervals.csv, beside this script.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_simest as ps
from pymc_simest.classical.msl import MSL
from pymc_simest.classical.msm import MSM
from pymc_simest.classical.mss import MSS

STORED = Path(__file__).with_suffix(".csv")
CHOICES = np.random.default_rng(1).normal(size=(1000, 3, 2))
PANEL = np.dstack([np.ones((200, 5)), np.random.default_rng(2).normal(size=(200, 5))])
COV = np.array([[0, 0, 0], [0, 1, 0.5], [0, 0.5, 1.5]])
TRUTH = {
    "probit": {"beta[0]": 1.0, "beta[1]": -0.5, "cov[2, 1]": 0.5, "cov[2, 2]": 1.5},
    "counts": {"beta[0]": 1.0, "beta[1]": 0.5, "sigma_u": 0.6, "rho": 0.3, "sigma_e": 0.4},
}


def simulate(replication):
    rng = np.random.default_rng([7, replication])
    utility = CHOICES @ [1.0, -0.5] + rng.multivariate_normal(np.zeros(3), COV, len(CHOICES))
    e = rng.normal(0, 0.4, PANEL.shape[:2])
    e[:, 0] /= np.sqrt(1 - 0.3**2)
    for t in range(1, e.shape[1]):
        e[:, t] += 0.3 * e[:, t - 1]
    counts = rng.poisson(np.exp(PANEL @ [1.0, 0.5] + rng.normal(0, 0.6, (len(e), 1)) + e))
    return {"probit": utility.argmax(axis=1), "counts": counts}


@cache
def estimators():
    """Build each estimator once. Its ``run`` is what fit_msl and the others call."""
    first = simulate(0)
    with pm.Model() as probit:
        mu, y = CHOICES @ pm.Normal("beta", shape=2), pm.Data("data", first["probit"])
        ps.MultinomialProbit("y", mu, ps.ProbitCovariance("cov", 3), observed=y)
    with pm.Model() as counts:
        scales = {name: pm.HalfNormal(name) for name in ("sigma_u", "sigma_e")}
        mu, y = PANEL @ pm.Normal("beta", shape=2), pm.Data("data", first["counts"])
        ps.HeterogeneousPoisson("y", mu, rho=pm.Uniform("rho", -1, 1), **scales, observed=y)
    gaps = (CHOICES[:, 1:] - CHOICES[:, :1]).reshape(len(CHOICES), -1)
    quiet, few = {"progressbar": False}, {"simulation_tolerance": None, "draws": 2}
    return {
        ("probit", "MSL"): MSL(probit, **quiet),
        ("probit", "MSM"): MSM(probit, **quiet),
        ("probit", "MSS"): MSS(probit, **quiet),
        ("probit", "MSM, 10 moments, 2 draws"): MSM(
            probit, instruments=np.column_stack([np.ones(len(gaps)), gaps]), **quiet, **few
        ),
        ("counts", "MSL"): MSL(counts, **quiet),
        ("counts", "MSM"): MSM(counts, **quiet),
    }


def replicate(replication):
    data, rows = simulate(replication), []
    for (model, name), estimator in estimators().items():
        estimator.model["data"].set_value(data[model].astype(estimator.model["data"].dtype))
        truth = pd.Series(TRUTH[model])
        rows.append(row := {"model": model, "estimator": name, "converged": False})
        try:
            with warnings.catch_warnings(action="ignore", category=ps.FitWarning):
                fit = estimator.run()
        except ps.FitError:
            continue
        table = fit.summary().loc[truth.index]
        # A parameter on its bound has no interval, and counts as not covered.
        covered = (table["lower"] < truth) & (truth < table["upper"])
        row |= {"converged": fit.converged, **covered}
        if fit.j_test and fit.j_test.df:
            row["J test at 5%"] = fit.j_test.p_value < 0.05
    return rows


def study(replications, workers=None):
    """Return, in long form, the share of all replications in which each thing happened."""
    with ProcessPoolExecutor(workers) as pool:
        rows = pd.DataFrame([x for some in pool.map(replicate, range(replications)) for x in some])
    long = rows.melt(["model", "estimator"], var_name="event").dropna()
    shares = long.astype({"value": float}).groupby(["model", "estimator", "event"], sort=False)
    return (shares["value"].sum() / replications).sort_index().rename("share")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--store", action="store_true", help=f"overwrite {STORED.name}")
    options = parser.parse_args()
    shares = study(options.replications)
    print(shares.to_string())
    if options.store:
        shares.to_csv(STORED)


if __name__ == "__main__":
    main()
