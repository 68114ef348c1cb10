"""Chains that choose how many stores to open (Ackerberg 2001, section 3.0.1), on simulated data.

Chain j earns (demand - total stores - cost_j - crowding_j q) q from q stores. Only each market's
total is seen. The same moments are fitted by reweighting, and by solving again at every step.
"""

import argparse
import time
from typing import Any

import numba
import numpy as np
import pandas as pd
import pymc as pm

import pymc_simest as ps

CHAINS, MOST_STORES = 3, 12
TRUTH = {"base": 10.0, "income": 2.0, "distance": 1.0, "scale": -0.5, "sigma": 1.5}
START = {"base": 8.0, "income": 1.0, "distance": 0.5, "scale": 0.0, "sigma": 2.0}


@numba.njit
def total_stores(demand, cost, crowding):
    """Let the chains respond in turn until none gains. The game has a potential, so this ends."""
    stores, moved = np.zeros(len(cost), np.int64), True
    while moved:
        moved = False
        for j in range(len(cost)):
            margin = demand - cost[j] - (stores.sum() - stores[j])
            best = min(max(round(margin / (2 + 2 * crowding[j])), 0), MOST_STORES)
            moved, stores[j] = moved or best != stores[j], best
    return stores.sum()


def markets(n: int, seed: int) -> dict[str, np.ndarray]:
    """Return each market's income, and each chain's distance from it and size there."""
    rng = np.random.default_rng(seed)
    shapes = {"income": n, "distance": (n, CHAINS), "size": (n, CHAINS)}
    return {name: rng.normal(size=shape) for name, shape in shapes.items()}


def latent(x: dict[str, np.ndarray], p: dict[str, Any]) -> dict[str, Any]:
    """Return the three quantities that decide a market."""
    return {
        "demand": pm.Normal.dist(p["base"] + p["income"] * x["income"], p["sigma"]),
        "cost": pm.Normal.dist(p["distance"] * x["distance"], 1.0),
        "crowding": pm.LogNormal.dist(p["scale"] * x["size"] - 1, 0.5),
    }


def estimate(n: int, seed: int, simulator: Any) -> ps.Fit:
    """Simulate n markets at the truth, and fit them from a start that is well off."""
    x = markets(n, seed)
    truth = ps.Structural.dist(latent(x, TRUTH), total_stores, shape=n, dtype="int64")
    stores = pm.draw(truth, random_seed=seed + 1)
    with pm.Model():
        p = {k: (pm.HalfFlat if k == "sigma" else pm.Flat)(k) for k in TRUTH}
        ps.Structural("stores", latent(x, p), total_stores, simulator=simulator, observed=stores)
        return ps.fit_msm(start=START, simulation_tolerance=None)


def compare(estimate: Any, truth: dict[str, float], units: int, draws: int) -> pd.DataFrame:
    """Print and return both simulators' estimates, with the solves that they took."""
    tables = {}
    for simulator in (ps.Ackerberg(draws), ps.Frequency(draws)):
        began, name = time.perf_counter(), type(simulator).__name__
        fit = estimate(units, 0, simulator)
        table = fit.summary()[["estimate", "std_error"]]
        tables[name] = table.assign(z=(table["estimate"] - pd.Series(truth)) / table["std_error"])
        tables[name]["solves"] = fit.evidence["solves"]
        print(f"{name}: {fit.evidence['solves']:,} solves in {time.perf_counter() - began:.0f} s")
        print(f"  {fit.j_test}")
    table = pd.concat(tables, axis=1)
    shown = table.drop(columns="solves", level=1).round(3)
    print(shown.rename(lambda name: f"{name} = {truth[name]:g}").to_string())
    ratio = table["Frequency", "solves"].iloc[0] / table["Ackerberg", "solves"].iloc[0]
    print(f"Reweighting took {ratio:.0f} times fewer solves.")
    return table


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=2000, help="markets")
    parser.add_argument("--draws", type=int, default=16, help="draws for each")
    options = parser.parse_args(arguments)
    return compare(estimate, TRUTH, options.units, options.draws)


if __name__ == "__main__":
    main()
