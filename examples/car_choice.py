"""Keeping or replacing a car (Ackerberg 2001, section 3.0.2), on simulated data.

A car gives tastes . features - wear * age a year, and a new one costs thrift * price. Each owner
solves a dynamic programme of their own, and one year's decision is seen.
"""

import argparse
from typing import Any

import numba
import numpy as np
import pandas as pd
import pymc as pm
from store_entry import compare

import pymc_simest as ps

FEATURES = np.array([[0.0, 0.0], [2.0, 0.0], [0.0, 2.0], [2.0, 2.0]])  # room and power
PRICES = np.array([5.0, 8.0, 9.0, 13.0])
OLDEST, DISCOUNT = 15, 0.9
TRUTH = {"room": 0.3, "family": 0.2, "power": 0.4, "income": -0.3, "wear": -0.7, "sigma": 0.4}
START = {"room": 0.1, "family": 0.0, "power": 0.2, "income": 0.0, "wear": -0.4, "sigma": 0.6}


@numba.njit
def decide(tastes, thrift, wear, car, age):
    """Return 0 to keep the car, or 1 + the car to buy, by iterating on the value of buying."""
    flow = FEATURES[:, 0] * tastes[0] + FEATURES[:, 1] * tastes[1]
    value, buying = np.zeros((len(PRICES), OLDEST + 2)), 0.0
    while True:
        for j in range(len(PRICES)):
            value[j, OLDEST + 1] = buying  # a car this old is scrapped
            for a in range(OLDEST, 0, -1):
                value[j, a] = max(buying, flow[j] - wear * a + DISCOUNT * value[j, a + 1])
        offers = flow - thrift * PRICES + DISCOUNT * value[:, 1]
        if abs(offers.max() - buying) < 1e-7:
            return 0 if value[car, age] > buying else 1 + offers.argmax()
        buying = offers.max()


def owners(n: int, seed: int) -> dict[str, np.ndarray]:
    """Return each owner's family size and income, and the car that they have."""
    rng = np.random.default_rng(seed)
    family, income = rng.normal(size=(2, n))
    car, age = rng.integers(len(PRICES), size=n), rng.integers(2, 11, size=n)
    return {"family": family, "income": income, "car": car, "age": age}


def latent(x: dict[str, np.ndarray], p: dict[str, Any]) -> dict[str, Any]:
    """Return each owner's tastes. A median thrift of 1 sets the scale of utility."""
    room = p["room"] + p["family"] * x["family"]
    return {
        "tastes": pm.Normal.dist(pm.math.stack([room, p["power"] + 0 * room], axis=1), p["sigma"]),
        "thrift": pm.LogNormal.dist(p["income"] * x["income"], 0.3),
        "wear": pm.LogNormal.dist(p["wear"], 0.5),
    }


def estimate(n: int, seed: int, simulator: Any) -> ps.Fit:
    """Simulate n owners at the truth, and fit them from a start that is well off."""
    x = owners(n, seed)
    state = {"car": x["car"], "age": x["age"]}
    truth = ps.Structural.dist(latent(x, TRUTH), decide, data=state, shape=n, dtype="int64")
    choice = pm.draw(truth, random_seed=seed + 1)
    with pm.Model():
        p = {k: (pm.HalfFlat if k == "sigma" else pm.Flat)(k) for k in TRUTH}
        ps.Structural(
            "choice", latent(x, p), decide, data=state, simulator=simulator, observed=choice
        )
        return ps.fit_msm(
            moments=lambda y: y[:, None] == np.arange(1, 1 + len(PRICES)),
            instruments=np.c_[np.ones(n), x["family"], x["income"], x["age"], FEATURES[x["car"]]],
            start=START,
            simulation_tolerance=None,
        )


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=2000, help="owners")
    parser.add_argument("--draws", type=int, default=16, help="draws for each")
    options = parser.parse_args(arguments)
    return compare(estimate, TRUTH, options.units, options.draws)


if __name__ == "__main__":
    main()
