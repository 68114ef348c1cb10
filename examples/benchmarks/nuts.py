"""Sample the travel-mode posterior by each route; report convergence and agreement."""

import argparse

import arviz as az
import harness  # noqa: F401  # it finds the examples
import numpy as np
import pymc as pm
import travel_mode

import pymc_simest as ps


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    options = {"random_seed": parser.parse_args().seed, "cores": 2, "progressbar": False}
    routes = {
        "ps.sample()": lambda: ps.sample(**options),
        "pm.sample()": lambda: pm.sample(**options),
        "pm.sample(target_accept=0.95)": lambda: pm.sample(target_accept=0.95, **options),
    }
    first = None
    for name, run in routes.items():
        with travel_mode.build_model():
            idata = run()
        table = az.summary(idata, var_names=["beta", "cov_chol"], round_to="none")
        first = table if first is None else first
        gap = abs(table["mean"] - first["mean"]) / np.hypot(table["mcse_mean"], first["mcse_mean"])
        diverging = idata.sample_stats["diverging"]
        print(
            f"PyMC {pm.__version__}, {name}: {int(diverging.sum())} of {diverging.size} diverged, "
            f"R-hat {table['r_hat'].max():.4f}, least ESS {table['ess_bulk'].min():.0f}, "
            f"means within {gap.max():.1f} Monte Carlo errors of ps.sample's"
        )


if __name__ == "__main__":
    main()
