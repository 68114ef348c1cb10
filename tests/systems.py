"""Tables for systems of equations, simulated in plain NumPy."""

import numpy as np
import pandas as pd

import pymc_simest as ps

SELECTION = ps.Equation("s ~ x + z", "binary"), ps.Equation("y ~ x", "continuous", where="s")
FIVE = (
    ps.Equation("b ~ x + z", "binary"),
    ps.Equation("o ~ x + b", "ordinal"),
    ps.Equation("c ~ x + w", "censored", lower=0, upper=3),
    ps.Equation("y ~ x + c + b:x", "continuous"),
    ps.Equation("i ~ w", "interval", lower="low", upper="high", where="b"),
)
TRUTH = {
    "beta": [0.3, 0.5, 0.8, -0.4, 0.6, 0.8, 0.5, 0.9, 1.0, -0.5, 0.4, 0.3, 2.0, 0.7],
    "cutpoints": [-0.2, 0.9],
    "sigma": [1.3, 0.8, 1.1],
    "rho": [0.4, -0.3, 0.2, 0.3, 0.1, -0.2, 0.2, 0.35, -0.1, 0.25],
}


def selected(n=600, rho=0.6, seed=0):
    rng = np.random.default_rng(seed)
    x, z, u, v = rng.normal(size=(4, n))
    s, y = 0.2 + 0.5 * x + 0.8 * z + u > 0, 1 + 0.7 * x + 1.5 * (rho * u + np.sqrt(1 - rho**2) * v)
    return pd.DataFrame({"x": x, "z": z, "s": 1 * s, "y": np.where(s, y, np.nan)})


def five_outcomes(table, rng, held=None):
    """Return the system FIVE's outcomes at TRUTH, as if all were seen, with some ``held``."""
    corr, held = np.zeros((5, 5)), held or {}
    corr[np.triu_indices(5, 1)] = TRUTH["rho"]
    errors = rng.multivariate_normal(np.zeros(5), corr + corr.T + np.eye(5), len(table))
    u, a, (x, z, w) = (errors * [1, 1, *TRUTH["sigma"]]).T, TRUTH["beta"], table[[*"xzw"]].values.T
    own = a[0] + a[1] * x + a[2] * z + u[0] > 0
    b, latent = held.get("b", own), a[5] + a[6] * x + a[7] * w + u[2]
    c = held.get("c", latent.clip(0, 3))
    return table.assign(
        b=1 * own,
        o=np.digitize(a[3] * x + a[4] * b + u[1], TRUTH["cutpoints"]),
        c=c,
        latent=latent,
        y=a[8] + a[9] * x + a[10] * c + a[11] * b * x + u[3],
        i=a[12] + a[13] * w + u[4],
    )


def five(n, seed=0):
    rng, edges = np.random.default_rng(seed), np.array([np.nan, 1, 2, 3, np.nan])
    table = five_outcomes(pd.DataFrame(rng.normal(size=(n, 3)), columns=[*"xzw"]), rng)
    bracket = np.digitize(table.pop("i"), edges[1:-1])
    return table.assign(low=edges[bracket], high=edges[bracket + 1])
