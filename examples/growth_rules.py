"""Rules of thumb in the Brock-Mirman growth model: Tables 1 to 4 of Smith (1991).

Output is A k^alpha exp(z), capital lasts one period, and utility is the log of consumption.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm

import pymc_simest as ps

A, BETA, ALPHA, RHO, SIGMA = 0.25, 0.98, 0.33, 0.95, 0.04
SCALE = 150  # Smith divides utility by this
STEADY = (A * ALPHA * BETA) ** (1 / (1 - ALPHA))


def output(k, z, exp=pm.math.exp):
    return A * k**ALPHA * exp(z)


def reward(k, k_next, z, boost=1):
    return pm.math.log(boost * (output(k, z) - k_next)) / SCALE


def optimal(k, z):
    return ALPHA * BETA * output(k, z)


def quadratic(k, z, b):
    return b[0] + b[1] * k + b[2] * z + b[3] * k**2 + b[4] * z**2 + b[5] * k * z


def linear(k, z, b):
    return b[0] + b[1] * k + b[2] * z


def adjustment(k, z, speed):
    return k + speed * (STEADY * pm.math.exp(z / (1 - ALPHA)) - k)


solve = partial(
    ps.solve_rule,
    reward,
    lambda z, innovation: RHO * z + SIGMA * innovation,
    state=STEADY,
    shock=0.0,
    discount=BETA,
    horizon=800,
)
PUBLISHED = {
    quadratic: [0.01566, 0.3325, 0.02056, -0.03874, 0.01266, 0.1315],
    linear: [0.01607, 0.3237, 0.02227],
}


def solve_all(seed: int) -> dict[str, ps.RuleSolution]:
    """Solve the three families, and value the optimal rule and Smith's own coefficients."""
    rules = {"optimal": solve(optimal, random_seed=seed)}
    rules["linear"] = solve(linear, {"b": [STEADY, 0, 0.01]}, random_seed=seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Weakly identified")  # it is printed with the table
        start = {"b": [*rules["linear"].params["b"].values, 0, 0, 0]}
        rules["quadratic"] = solve(quadratic, start, random_seed=seed)
    rules["adjustment"] = solve(adjustment, {"speed": 0.5}, random_seed=seed)
    for rule, values in PUBLISHED.items():
        rules[f"published {rule.__name__}"] = solve(partial(rule, b=values), random_seed=seed)
    return rules


def welfare(rules: dict[str, ps.RuleSolution]) -> pd.DataFrame:
    """Return Table 2, with eq. 10's bound. Losses are in per cent of consumption."""
    rows = {}
    for name, rule in rules.items():
        loss, bound = (
            rule.welfare_loss(x) for x in (rules["optimal"], rule.value + rule.loss_bound())
        )
        rows[name] = [
            rule.value,
            rule.value_error,
            100 * loss.value,
            100 * loss.error,
            100 * bound.value,
        ]
    return pd.DataFrame(rows, ["value", "error", "loss", "its error", "95% bound"]).T


def behaviour(rules: dict[str, ps.RuleSolution], seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return Tables 3 and 4. Each 25,000 periods are 25 paths of 1,000, after 200 to settle."""
    series, gaps = {}, {}
    for name, rule in rules.items():
        paths = rule.simulate(1200, paths=25, random_seed=seed).isel(period=slice(200, None))
        y = output(paths["state"], paths["shock"], np.exp)
        for what, x in (
            ("output", y),
            ("consumption", y - paths["next_state"]),
            ("capital", paths["state"]),
        ):
            series[what, name] = {"mean": x.values.mean(), "sd": x.values.std()}
    paths = (
        rules["optimal"].simulate(1200, paths=100, random_seed=seed).isel(period=slice(200, None))
    )
    for name in list(rules)[1:]:
        choice = rules[name].decide(paths["state"], paths["shock"])
        gap = 100 * np.abs(choice / paths["next_state"].values - 1)
        below = {f"under {x}%": 100 * np.mean(gap < x) for x in (10, 5, 1, 0.5, 0.1, 0.01)}
        gaps[name] = {"mean deviation": gap.mean(), **below}
    table = pd.DataFrame(series).T.sort_index(level=0, sort_remaining=False)
    return table.assign(**{"sd / mean": table["sd"] / table["mean"]}), pd.DataFrame(gaps)


def main(arguments: list[str] | None = None) -> tuple:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args(arguments).seed
    rules = solve_all(seed)
    print("Table 1: the rules' parameters")
    for name in ("quadratic", "linear", "adjustment"):
        print(f"\n{name}: {rules[name]}")
    losses, (series, gaps) = welfare(rules), behaviour(rules, seed + 1)
    formats = {"value": "{:.9f}".format}
    print(f"\nTable 2: welfare\n{losses.to_string(formatters=formats, float_format='%.2g')}")
    print(f"\nTable 3: time series\n{series.to_string(float_format='%.5g')}")
    print(f"\nTable 4: deviations from the optimal rule, in per cent\n{gaps.round(3).to_string()}")
    return rules, losses, series, gaps


if __name__ == "__main__":
    main()
