"""Coverage of 95% intervals in a probit whose likelihood often peaks at a singular covariance.

Each data set is fitted by MSL at the defaults. Where that takes the penalty, it is
fitted under other strengths too. The results are stored in penalty_strength.csv.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from loky import get_reusable_executor

import pymc_simest as ps

STORED = Path(__file__).with_suffix(".csv")
STRENGTHS = (0.25, 1.0, 4.0)
N_CASES, MODES = 300, ["a", "b", "c", "d", "e"]
SPREAD = 0.7  # of the attributes
BETA = np.array([-0.8, 0.5, 0.3, -0.3, 0.2, -0.2])  # price, quality and four constants
COV = 0.8 + 0.2 * np.eye(4)  # of the differences from a, about as correlated as travel mode's
TRUTH = {"beta": BETA, "cov_chol": np.linalg.cholesky(COV)[np.tril_indices(4)][1:]}


def simulate(rng: np.random.Generator) -> pd.DataFrame:
    price, quality = SPREAD * rng.normal(size=(2, N_CASES, len(MODES)))
    utility = BETA[0] * price + BETA[1] * quality
    utility[:, 1:] += BETA[2:] + rng.multivariate_normal(np.zeros(len(COV)), COV, N_CASES)
    columns = {"case": np.repeat(np.arange(N_CASES), len(MODES)), "mode": MODES * N_CASES}
    columns |= {"price": price.ravel(), "quality": quality.ravel()}
    return pd.DataFrame(columns | {"chosen": (utility == utility.max(1, keepdims=True)).ravel()})


def covered(fit: ps.Fit, scenarios: dict, shares: dict) -> pd.Series:
    """Say which intervals hold the truth. A fit without standard errors covers nothing."""
    names = [f"beta[{k}] / beta[0]" for k in range(1, len(BETA))]
    names += [f"share of {mode}, {scenario}" for scenario in scenarios for mode in MODES]
    if not fit.converged:
        return pd.Series(False, names)
    tables = [fit.delta(lambda x: x["beta"][1:] / x["beta"].values[0])]
    tables += [ps.shares(fit, data) for data in scenarios.values()]
    limits = np.vstack([x[["lower", "upper"]] for x in tables])
    truth = np.concatenate([BETA[1:] / BETA[0], *shares.values()])
    return pd.Series((limits[:, 0] <= truth) & (truth <= limits[:, 1]), names)


def replication(seed: int) -> pd.DataFrame:
    data = simulate(np.random.default_rng([15, seed]))
    model = ps.choice_model(data, "chosen ~ price + quality", case="case", alternative="mode")
    dearer = data.assign(price=data["price"] + SPREAD * (data["mode"] == "c"))
    scenarios = {"as observed": data, "c dearer": dearer}
    shares = {k: ps.shares(TRUTH, x, model=model)["estimate"] for k, x in scenarios.items()}

    def judged(**options) -> tuple[ps.Fit, pd.Series]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ps.FitWarning)
            fit = ps.fit_msl(model, progressbar=False, **options)
        return fit, covered(fit, scenarios, shares)

    default, own = judged()
    columns, singular = {"default": own}, False
    if default.penalty:
        plain = judged(penalty=0, simulation_tolerance=None, max_iterations=100)[0]
        singular = any(x.kind == "singular covariance" for x in plain.problems)
    for strength in STRENGTHS:
        same = default.penalty in (0, strength)
        columns[f"{strength:g}"] = (
            own if same else judged(penalty=strength, simulation_tolerance=None)[1]
        )
    table = pd.DataFrame(columns).rename_axis("interval")
    return table.assign(
        penalised=default.penalty > 0, singular=singular, converged=default.converged
    )


def study(replications: int, workers: int | None = None) -> pd.DataFrame:
    """Return shares of all data sets, and of those that took the penalty."""
    run = map if workers == 1 else get_reusable_executor(workers).map
    results = pd.concat(run(replication, range(replications)))
    groups = {"all": results, "penalised": results[results["penalised"]]}
    shares = {name: x.groupby("interval", sort=False).mean() for name, x in groups.items()}
    return pd.concat(shares, names=["data sets"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=300)
    parser.add_argument("--store", action="store_true", help=f"overwrite {STORED.name}")
    options = parser.parse_args()
    found = study(options.replications).round(4)
    print(found.to_string())
    if options.store:
        found.to_csv(STORED)


if __name__ == "__main__":
    main()
