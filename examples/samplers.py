"""One model under every sampler: the same posterior, at different speeds."""

import argparse
from functools import partial

import arviz as az
import epilepsy
import numpy as np
import pandas as pd
import pymc as pm
import travel_mode

import pymc_simest as ps

# Laplace priors that are narrower than the likelihood, and centred away from its peak.
TIGHT = {
    "travel": partial(
        pm.Laplace,
        mu=[-0.004, -0.02, -0.015, -0.003, 0.005, 0.0, 0.0, -1.0],
        b=[0.001, 0.003, 0.003, 0.003, 0.003, 0.1, 0.1, 0.2],
    ),
    "epilepsy": partial(pm.Laplace, mu=[1.6, 0.7, 0, 0, 0, 0], b=0.05),
}
MODELS = {
    "travel": (travel_mode.build_model, ps.McCullochRossi, ps.GHK(4)),
    "epilepsy": (epilepsy.build_model, ps.PoissonAugmentation, ps.LaplaceImportance(4)),
}


def run(data: str, tight: bool, draws: int, count=None, **options) -> dict[str, pd.DataFrame]:
    """Return each sampler's ArviZ summary, with its ESS for each second of tuning and sampling."""
    build, gibbs, few_draws = MODELS[data]
    walk = partial(ps.MetropolisHastings, sweeps=10)
    samplers = {
        "ps.sample": (None, None),
        gibbs.__name__: (None, gibbs if data == "travel" else partial(gibbs, sweeps=4)),
        "PseudoMarginal, 4 draws": (few_draws, partial(ps.PseudoMarginal, sweeps=10)),
        "MetropolisHastings, random_walk": (None, walk),
        "MetropolisHastings, independence": (None, partial(walk, proposal="independence")),
        "MetropolisHastings, autoregressive": (None, partial(walk, proposal="autoregressive")),
    }
    options = {"chains": 2, "tune": draws // 4, "progressbar": False, "random_seed": 1} | options
    tables = {}
    for name, (simulator, step) in list(samplers.items())[:count]:
        with build(simulator=simulator, prior=TIGHT[data] if tight else None) as model:
            if step is None:
                idata = ps.sample(draws, **options)
            else:
                idata = pm.sample(draws, step=step(), **options)
        table = az.summary(idata, var_names=[rv.name for rv in model.free_RVs], round_to="none")
        tables[name] = table.assign(
            speed=table["ess_bulk"] / idata.posterior.attrs["sampling_time"]
        )
    return tables


def gap(a: pd.DataFrame, b: pd.DataFrame, moment: str) -> float:
    """Return the largest difference in a moment, in Monte Carlo standard errors."""
    return (abs(a[moment] - b[moment]) / np.hypot(a[f"mcse_{moment}"], b[f"mcse_{moment}"])).max()


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", choices=MODELS, default="travel")
    parser.add_argument("--tight", action="store_true", help="use a tight Laplace prior")
    parser.add_argument("--draws", type=int, default=2000, help="draws in each of two chains")
    parser.add_argument("--samplers", type=int, help="run only so many of the samplers")
    parser.add_argument("--cores", type=int, default=2)
    options = parser.parse_args(arguments)
    tables = run(options.data, options.tight, options.draws, options.samplers, cores=options.cores)
    rows = {
        name: {
            "least ESS": table["ess_bulk"].min(),
            "a second": table["speed"].min(),
            "R-hat": table["r_hat"].max(),
            **{f"{x} gap": gap(table, tables["ps.sample"], x) for x in ("mean", "sd")},
        }
        for name, table in tables.items()
    }
    print(pd.DataFrame({name: table["mean"] for name, table in tables.items()}).T.round(3).T)
    print((result := pd.DataFrame(rows).T).round(3).to_string())
    print("A gap is the largest difference from ps.sample, in Monte Carlo standard errors.")
    return result


if __name__ == "__main__":
    main()
