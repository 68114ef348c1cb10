"""Fit two latent classes to the electricity data with Biogeme, from one start.

Usage: python biogeme_classes.py DATA.csv. It prints the seconds and the log-likelihood of a second
fit. Biogeme wants its own version of PyMC, so this script imports nothing of ours.
"""

import sys
import time

import pandas as pd
from biogeme.biogeme import BIOGEME
from biogeme.database import Database
from biogeme.expressions import Beta, PanelLikelihoodTrajectory, Variable, exp, log
from biogeme.models import logit
from biogeme.parameters import Parameters

TERMS = ["pf", "cl", "loc", "wk", "tod", "seas"]


def fit(long: pd.DataFrame) -> float:
    wide = long.pivot(index=["id", "chid"], columns="alt", values=TERMS)
    wide = wide.set_axis([f"{term}{j}" for term, j in wide], axis=1).reset_index()
    database = Database("electricity", wide.assign(y=long["alt"][long["choice"] == 1].to_numpy()))
    database.panel("id")
    classes = []
    for c in (1, 2):
        beta = {x: Beta(f"{x}_{c}", -0.1 * c, None, None, 0) for x in TERMS}
        utility = {j: sum(beta[x] * Variable(f"{x}{j}") for x in TERMS) for j in (1, 2, 3, 4)}
        classes.append(PanelLikelihoodTrajectory(logit(utility, None, Variable("y"))))
    share = 1 / (1 + exp(Beta("odds", 0, None, None, 0)))
    quiet = {"generate_html": False, "generate_yaml": False, "save_iterations": False}
    model = BIOGEME(
        database,
        log(share * classes[0] + (1 - share) * classes[1]),
        parameters=Parameters(),
        **quiet,
    )
    model.model_name = "classes"
    return model.estimate().final_log_likelihood


if __name__ == "__main__":
    data = pd.read_csv(sys.argv[1])
    fit(data)
    began = time.perf_counter()
    loglik = fit(data)
    print(time.perf_counter() - began, loglik)
