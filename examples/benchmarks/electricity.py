"""Fit Huber and Train's (2000) electricity suppliers by mixed logit, beside xlogit if installed.

The data are not shipped: electricity.csv is xlogit's example file electricity_long.csv.
Each program is run under several sets of draws, on all cores. xlogit's Halton points have no
seed, so its runs start at different places in the sequence; the first is its default.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_simest as ps

TERMS = ["pf", "cl", "loc", "wk", "tod", "seas"]


def build(data, simulator):
    wide = data.assign(task=data.groupby(["id", "alt"]).cumcount())
    wide = wide.set_index(["id", "task", "alt"]).to_xarray()
    X = np.stack([wide[term] for term in TERMS], axis=-1)
    y, present = wide["choice"].fillna(0).values.argmax(axis=-1), ~np.isnan(X[..., 0, 0])
    with pm.Model(coords={"term": TERMS}) as model:
        mean, sd = pm.Normal("mean", 0, 10, dims="term"), pm.HalfNormal("sd", dims="term")
        ps.MixedLogit("choice", X, mean, sd, present=present, simulator=simulator, observed=y)
    return model


def ours(data, seed):
    fit = ps.fit_msl(build(data, ps.LaplaceImportance(random_seed=seed)), progressbar=False)
    assert fit.converged and not fit.problems
    return fit.loglik, *fit.summary()["estimate"]


def theirs(data, seed):
    from xlogit import MixedLogit

    model = MixedLogit()
    model.fit(
        data[TERMS], data["choice"], TERMS, data["alt"], data["chid"], dict.fromkeys(TERMS, "n"),
        panels=data["id"], n_draws=600, halton_opts={"drop": 100 + 10_007 * seed}, verbose=0,
    )  # fmt: skip
    return model.loglikelihood, *model.coeff_[:6], *np.abs(model.coeff_[6:])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder that holds electricity.csv")
    parser.add_argument("--seeds", type=int, default=8)
    options = parser.parse_args()
    data, rows = pd.read_csv(options.folder / "electricity.csv"), {}
    ours(data, 0)  # loads the kernel
    for who, run in (("pymc_simest", ours), ("xlogit", theirs)):
        for seed in range(options.seeds):
            began = time.perf_counter()
            try:
                result = run(data, seed)
            except ModuleNotFoundError:
                print("Skipped xlogit: pip install xlogit")
                break
            rows[who, seed] = time.perf_counter() - began, *result
    names = ["seconds", "loglik", *TERMS, *(f"sd {term}" for term in TERMS)]
    table = pd.DataFrame(rows, index=names).T.groupby(level=0).agg(["median", "std", "min"])
    print(table.T.unstack().round(3).to_string())
    accurate = build(data, ps.LaplaceImportance(2**15))
    at_fit = dict(zip(("mean", "sd"), np.reshape(rows["pymc_simest", 0][2:], (2, 6)), strict=True))
    print(f"With 32,768 draws at our estimates: {pm.do(accurate, at_fit).compile_logp()({}):.2f}")


if __name__ == "__main__":
    main()
