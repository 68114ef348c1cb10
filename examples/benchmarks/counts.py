"""Count panels on one thread: reference values, glmmTMB, and time against the periods."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from harness import Row, data_file, median_seconds, run_r, show, threads, timed, unless_missing
from scale import gradient_of

import pymc_simest as ps

# The log-likelihood, then the coefficients, sigma_u, rho and sigma_e. The first row is lme4's
# with 25 nodes; the others were computed for this project by separate high-accuracy code.
REFERENCES = {
    ("epilepsy", "u"): [-665.4066, 1.83276, 0.8834, -0.33425, 0.48058, -0.15978, 0.3388, 0.50239],
    ("epilepsy", "u + AR"): [
        -624.304, 1.7711, 0.8809, -0.3346, 0.4971, -0.0962, 0.3517, 0.4345, 0.215, 0.378
    ],
    ("patents", "u"): [-5554.017, 1.41425, 0.29299, 1.64027],
    ("patents", "gamma u"): [-5553.179, 2.31271, 0.34878, np.exp(0.54547 / 2)],
    ("patents", "AR"): [-4954.87, 0.769, 0.803, 0.9745, 0.229],
    ("polio", "AR"): [-248.26, 0.238, -3.75, 0.162, -0.48, 0.414, -0.011, 0.66, 0.523],
}  # fmt: skip


def load(folder):
    import epilepsy

    panels = {"epilepsy": epilepsy.load()}
    with unless_missing():
        patents = pd.read_csv(data_file(folder, "patents.csv")).pivot(index="obsno", columns="year")
        y, logr = patents["pat"].to_numpy(), patents["logr"].to_numpy()
        panels["patents"] = np.dstack([np.ones(y.shape), logr]), y
    with unless_missing():
        polio = pd.read_csv(data_file(folder, "polio.csv")).sort_values("t")
        X = polio.drop(columns=["t", "cases"]).to_numpy()
        panels["polio"] = X[None], polio["cases"].to_numpy()[None]
    return panels


def build(X, y, errors, simulator=None):
    with pm.Model() as model:
        mu, options = X @ pm.Normal("beta", 0, 10, shape=X.shape[-1]), {}
        if "u" in errors:
            options["sigma_u"] = pm.HalfNormal("sigma_u")
            options["effect"] = "gamma" if "gamma" in errors else "normal"
        if "AR" in errors:
            options |= {"rho": pm.Uniform("rho", -1, 1), "sigma_e": pm.HalfNormal("sigma_e")}
        ps.HeterogeneousPoisson("y", mu, simulator=simulator, observed=y, **options)
    return model


def timed_fit(*arguments):
    return timed(lambda: ps.fit_msl(build(*arguments), progressbar=False))


def glmmtmb(X, y, errors, repeats):
    """Return the seconds measured inside R, the log-likelihood and the estimates."""
    unit, period = np.indices(y.shape).reshape(2, -1)
    panel = pd.DataFrame(X.reshape(y.size, -1)).add_prefix("x")
    with tempfile.TemporaryDirectory() as folder:
        panel.assign(y=y.ravel(), unit=unit, period=period).to_csv(f"{folder}/panel.csv")
        run_r("glmmTMB", "glmmtmb.R", folder, int("u" in errors), int("AR" in errors), repeats)
        return np.loadtxt(f"{folder}/fit")


def compare(panels, seeds, peer=True):
    """Tabulate the median time, and the worst gaps from the references, over simulator seeds."""
    rows = {}
    for (data, errors), (loglik, *estimates) in REFERENCES.items():
        if data not in panels:
            continue
        simulators = [ps.LaplaceImportance(random_seed=seed) for seed in range(seeds)]
        runs = [timed_fit(*panels[data], errors, simulator) for simulator in simulators]
        assert all(fit.converged for _, fit in runs)
        found = {"ours": np.array([[t, f.loglik, *f.summary()["estimate"]] for t, f in runs])}
        if peer and "gamma" not in errors:
            with unless_missing():
                found["glmmTMB"] = glmmtmb(*panels[data], errors, seeds)[None]
        std_errors, row = runs[0][1].summary()["std_error"].to_numpy(), {}
        for who, results in found.items():
            row[who, "seconds"] = np.median(results[:, 0])
            row[who, "loglik gap"] = np.abs(results[:, 1] - loglik).max()
            row[who, "gap in SE"] = np.abs((results[:, 2:] - estimates) / std_errors).max()
        plain = build(*panels[data], errors, ps.Plain(1000, sequence="random", antithetic=True))
        at_fit = {name: x.values for name, x in runs[0][1].params.items()}
        row["plain", "loglik gap"] = abs(pm.do(plain, at_fit).compile_logp()({}) - loglik)
        rows[data, errors] = row
    return pd.concat({key: pd.Series(row) for key, row in rows.items()}, axis=1, sort=False).T


def scaling(X, repeats, factors=(1, 3, 10)):
    """Time panels drawn from the patents fit, with its covariates repeated over the periods."""
    *beta, rho, sigma_e = REFERENCES["patents", "AR"][1:]
    table = {}
    for factor in factors:
        big = np.tile(X, (1, factor, 1))
        dist = ps.HeterogeneousPoisson.dist(big @ beta, rho=rho, sigma_e=sigma_e)
        y = pm.draw(dist, random_seed=0)
        gradient = median_seconds(gradient_of(build(big, y, "AR")), repeats)
        table[y.shape] = 1e3 * gradient, timed_fit(big, y, "AR")[0]
    return pd.DataFrame(table, ["gradient ms", "fit seconds"]).T


def measure(folder: Path | None, seeds: int) -> list[Row]:
    panels = load(folder)
    with threads(1), warnings.catch_warnings():
        warnings.simplefilter("error", ps.FitWarning)
        timed_fit(*panels["epilepsy"], "u")  # loads the kernel
        show(table := compare(panels, seeds))
        if "patents" in panels:
            show(scaling(panels["patents"][0], 21))
    if "glmmTMB" not in table:
        return []
    ratios = (table["glmmTMB", "seconds"] / table["ours", "seconds"]).dropna()
    return [Row(f"count panel: {', '.join(k)}", "glmmTMB", x, 1.5) for k, x in ratios.items()]
