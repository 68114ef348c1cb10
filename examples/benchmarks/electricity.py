"""Huber and Train's (2000) electricity suppliers by mixed logit, beside xlogit and jaxlogit.

Each program is run under several sets of draws, on all cores. The peers' Halton points have no
seed, so their runs start at different places in the sequence; the first is their default.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from harness import Row, data_file, python_peer, show, timed, unless_missing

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


def xlogit(data, seed):
    model = python_peer("xlogit").MixedLogit()
    model.fit(
        data[TERMS], data["choice"], TERMS, data["alt"], data["chid"], dict.fromkeys(TERMS, "n"),
        panels=data["id"], n_draws=600, halton_opts={"drop": 100 + 10_007 * seed}, verbose=0,
    )  # fmt: skip
    return model.loglikelihood, *model.coeff_[:6], *np.abs(model.coeff_[6:])


def jaxlogit(data, seed):
    peer = python_peer("jaxlogit.mixed_logit")
    python_peer("jax").config.update("jax_enable_x64", True)
    model, drop = peer.MixedLogit(), {"drop": 100 + 10_007 * seed}
    config = peer.ConfigData(panels=data["id"], n_draws=600, halton_opts=drop)
    model.fit(
        data[TERMS], data["choice"], TERMS, data["alt"], data["chid"], dict.fromkeys(TERMS, "n"),
        config, verbose=0,
    )  # fmt: skip
    return float(model.loglikelihood), *model.coeff_[:6], *np.logaddexp(0, model.coeff_[6:])


def measure(folder: Path | None, seeds: int) -> Iterator[Row]:
    data, rows = pd.read_csv(data_file(folder, "electricity.csv")), {}
    estimates = np.reshape(ours(data, 0)[1:], (2, 6))  # this also loads the kernel
    for run in (ours, xlogit, jaxlogit):
        with unless_missing():
            for seed in range(1 if run is jaxlogit else seeds):  # jaxlogit takes minutes
                seconds, result = timed(run, data, seed)
                rows[run.__name__, seed] = seconds, *map(float, result)
    names = ["seconds", "loglik", *TERMS, *(f"sd {term}" for term in TERMS)]
    table = pd.DataFrame(rows, index=names).T.groupby(level=0).agg(["median", "std"])
    show(table.T.unstack(), 6)
    accurate = build(data, ps.LaplaceImportance(2**15))
    at_fit = dict(zip(("mean", "sd"), estimates, strict=True))
    print(f"With 32,768 draws at our estimates: {pm.do(accurate, at_fit).compile_logp()({}):.2f}")
    if len(peers := (median := table["seconds", "median"]).drop("ours")):
        yield Row("electricity mixed logit", peers.idxmin(), peers.min() / median["ours"], 20)
