"""Stern's (1999, section 3.5) comparison of estimators and simulators, repeated.

Six choices, five regressors, and a covariance that is known, as in his study. He does not state
his coefficients, regressors or variances; those here are ours, so compare orderings, not values.
"""

import argparse
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_simest as ps

BETA = np.array([1.0, -1.0, 0.5, -0.5, 2.0])
LAGS = np.abs(np.arange(6)[:, None] - np.arange(6))
DESIGNS = {
    "diagonal, 500": (np.diag(np.linspace(1, 3, 6)), 500),
    "diagonal, 1000": (np.diag(np.linspace(1, 3, 6)), 1000),
    "AR(1), 1000": (0.9**LAGS / (1 - 0.9**2), 1000),
}
TEXTBOOK = {"GHK": partial(ps.GHK, adaptive=False), "Stern": ps.Stern}
FEW = {"draws": 10, "sequence": "random"}  # with antithetics, 5 pairs


def regressors(n: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    return {"X": rng.random((n, 6, 5))}


def build_model(cov: np.ndarray, n: int, simulator=None) -> pm.Model:
    with pm.Model() as model:
        X = pm.Data("X", regressors(n, np.random.default_rng(0))["X"])
        mu = X @ pm.Normal("beta", 0, 10, shape=5)
        ps.MultinomialProbit("y", mu, cov, simulator=simulator, observed=np.arange(n) % 6)
    return model


def estimators(cov: np.ndarray, n: int, sweeps: int) -> dict[str, partial]:
    chosen = {}
    for method, fit in (("MSM", ps.fit_msm), ("MSL", ps.fit_msl)):
        for name, simulator in TEXTBOOK.items():
            for antithetic in (True, False):
                model = build_model(cov, n, simulator(antithetic=antithetic, **FEW))
                label = f"{method}-{name}{', antithetic' * antithetic}"
                chosen[label] = partial(fit, model=model, simulation_tolerance=None)
    chosen["MSL, default"] = partial(ps.fit_msl, simulation_tolerance=None)
    step = partial(ps.McCullochRossi, sweeps=5)
    chosen["Gibbs"] = partial(pm.sample, draws=sweeps // 5, tune=sweeps // 25, chains=1, step=step)
    return chosen


def table_1(design: str, replications: int, shrink: int = 1, **options) -> pd.DataFrame:
    """Return the RMSE averaged over the coefficients, its Monte Carlo error, coverage and time."""
    cov, n = DESIGNS[design][0], DESIGNS[design][1] // shrink
    result = ps.monte_carlo(
        {"beta": BETA},
        estimators(cov, n, 1500),
        replications,
        data=partial(regressors, n),
        model=build_model(cov, n),
        **options,
    )
    errors = (result.fits["estimate"] - BETA).where(~result.fits["failed"])
    rmse = (errors**2).mean("replication") ** 0.5
    # Each replication's part in the average RMSE. All estimators see the same data, so their
    # differences are far more precise than their levels.
    parts = (errors**2 / (2 * rmse)).mean("label", skipna=False).to_pandas()
    table = result.estimators()
    return pd.DataFrame(
        {
            "rmse": rmse.mean("label").to_pandas(),
            "rmse_error": parts.sem(),
            "error_of_gap": parts.sub(parts["MSL, default"], axis=0).sem(),
            "coverage": result.summary()["coverage"].groupby("estimator").mean(),
            "seconds": table["seconds"],
            "failed": table["failed"],
        }
    ).loc[table.index]


def table_2(n: int) -> pd.DataFrame:
    """Return the mean and sd of the error in n simulated choice probabilities."""
    rng, cov, rows = np.random.default_rng(1), DESIGNS["diagonal, 500"][0], {}
    mu, choice = regressors(n, rng)["X"] @ BETA, rng.integers(6, size=n)

    def probabilities(simulator):
        logp = pm.logp(ps.MultinomialProbit.dist(mu, cov, simulator=simulator), choice)
        return np.exp(logp.eval(mode="FAST_COMPILE"))

    exact = probabilities(ps.GHK(8192, random_seed=1))
    for name, simulator in {**TEXTBOOK, "logit kernel": ps.LogitKernel}.items():
        for antithetic in (False, True):
            errors = probabilities(simulator(antithetic=antithetic, **FEW)) - exact
            rows[f"{name}{', antithetic' * antithetic}"] = errors.mean(), errors.std()
    for name, simulator in (
        ("GHK, lattice and adaptive, 10 draws", ps.GHK(10)),
        ("default", ps.GHK()),
    ):
        errors = probabilities(simulator) - exact
        rows[name] = errors.mean(), errors.std()
    return pd.DataFrame(rows, ["mean", "sd"]).T


def main(arguments: list[str] | None = None) -> tuple[pd.DataFrame, pd.DataFrame]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small design, 3 replications")
    parser.add_argument("--workers", type=int, help="local processes; by default one for each core")
    parser.add_argument(
        "--checkpoints", type=Path, help="a folder, from which a stopped run resumes"
    )
    options, began, tables = parser.parse_args(arguments), time.perf_counter(), {}
    for k, design in enumerate(list(DESIGNS)[-1:] if options.quick else DESIGNS):
        checkpoint = options.checkpoints and options.checkpoints / f"design-{k}.jsonl"
        size = (3, 5) if options.quick else (200, 1)
        tables[design] = table_1(design, *size, executor=options.workers, checkpoint=checkpoint)
        print(f"\nTable 1, {design}\n{tables[design].to_string(float_format='%.3g')}", flush=True)
    second = table_2(300 if options.quick else 3000)
    print(f"\nTable 2\n{second.to_string(float_format='%.2g')}")
    print(f"\nThis took {(time.perf_counter() - began) / 60:.1f} minutes.")
    return pd.concat(tables), second


if __name__ == "__main__":
    main()
