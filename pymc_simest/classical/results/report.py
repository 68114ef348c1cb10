"""A fit as text and as HTML, from one list of facts."""

from html import escape
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from pymc_simest.classical.fit import Fit

PENALTY = "penalty"
"""The key under which a fit's evidence has the penalty's strength."""
_COLUMNS = ["estimate", "std_error", "simulation_error", "z", "p_value", "lower", "upper"]


def _title(fit: "Fit") -> str:
    state = "converged" if fit.converged else "NOT CONVERGED"
    loglik = "" if np.isnan(fit.loglik) else f"log-likelihood {fit.loglik:.4f}, "
    return f"{fit.method} fit, {state}: {loglik}{fit.n_obs} units, {fit.n_params} parameters"


def _facts(fit: "Fit") -> dict[str, str]:
    facts = {
        "covariance": fit.covariance_type
        + (f", {fit.weight_type} weights" if fit.weight_type else "")
    }
    if not np.isnan(fit.bic):
        facts["AIC, BIC"] = f"{fit.aic:.2f}, {fit.bic:.2f}"
    elif not np.isnan(fit.aic):
        facts["AIC"] = f"{fit.aic:.2f}"
    if fit.penalty:
        facts[PENALTY] = f"strength {fit.penalty:g} on the covariance; not in the log-likelihood"
    if fit.draws:
        facts["draws"] = ", ".join(f"{count} for {name}" for name, count in fit.draws.items())
    if fit.loglik_error > 0:
        facts["log-likelihood's simulation"] = (
            f"bias {fit.loglik_bias:.2g}, sd {fit.loglik_error:.2g}"
        )
    if fit.j_test is not None:
        facts["J test"] = repr(fit.j_test).removeprefix("J test: ")
    facts["iterations"] = str(fit.n_iterations)
    evidence = {k: v for k, v in fit.evidence.items() if k != PENALTY}
    return facts | {k: f"{v:.2g}" if isinstance(v, float) else str(v) for k, v in evidence.items()}


def _table(fit: "Fit") -> pd.DataFrame:
    return fit.table()[_COLUMNS].rename(columns={"lower": "2.5%", "upper": "97.5%"})


def _number(x: float) -> str:
    return f"{x:.4g}"


def text(fit: "Fit") -> str:
    """Return the report for a terminal."""
    facts = _facts(fit)
    width = max(map(len, facts))
    lines = [f"  {name:<{width}}  {value}" for name, value in facts.items()]
    table = _table(fit).to_string(float_format=_number, max_rows=100)
    return "\n".join([_title(fit), *(x.message for x in fit.problems), *lines, table])


def html(fit: "Fit") -> str:
    """Return the report for a notebook."""
    problems = "".join(f"<p><em>{escape(x.message)}</em></p>" for x in fit.problems)
    facts = pd.Series(_facts(fit)).to_frame().to_html(header=False, border=0)
    table = _table(fit).to_html(float_format=_number, border=0, max_rows=100)
    return f"<div><p><strong>{escape(_title(fit))}</strong></p>{problems}{facts}{table}</div>"
