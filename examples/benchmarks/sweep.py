"""Fit many public data sets at the defaults, and again in forms that should change nothing.

The forms are another base alternative, shuffled rows, and a column in units 1,000 times smaller.
Data sets of R packages are skipped if R lacks them. The results are stored in sweep.csv.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from catalogue import STUDIES, Study
from harness import show, timed, unless_missing

import pymc_simest as ps

STORED = Path(__file__).with_suffix(".csv")


def quiet_fit(study: Study, data: pd.DataFrame, **changes) -> ps.Fit:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ps.FitWarning)  # the table lists the problems
        return ps.fit_msl(study.build(data, **changes), progressbar=False)


def answers(fit: ps.Fit, data: pd.DataFrame) -> pd.DataFrame:
    """Return predictions on a few rows. Unlike coefficients, they have no base or units."""
    return ps.predict(fit, data).sort_index()[["estimate", "std_error"]]


def some_rows(study: Study, data: pd.DataFrame) -> pd.Index:
    """Pick the first 20 cases, or rows of a panel."""
    if (case := study.options.get("case")) is None:
        return data.index[:20]
    return data.index[data.groupby(case, sort=False).ngroup() < 20]


def examine(study: Study) -> dict:
    """Fit one study in every form; a gap is the largest change in a prediction, in its SEs."""
    data = study.data()
    seconds, fit = timed(quiet_fit, study, data)
    table, rows = fit.table(), some_rows(study, data)
    result = {
        "data": study.source,
        "model": study.model,
        "units": fit.n_obs,
        "parameters": fit.n_params,
        "seconds": seconds,
        "loglik": fit.loglik,
        "converged": fit.converged,
        "without errors": int(table["std_error"].isna().sum()),
        "problems": ", ".join(dict.fromkeys(x.kind for x in fit.problems)),
    }
    rescaled = data.assign(**{x: 1000 * data[x] for x in data if x.startswith(study.column)})
    assert not rescaled.equals(data)
    forms = {"rows": (data.sample(frac=1, random_state=0), data, {})}
    forms["units of a column"] = rescaled, rescaled, {}
    if study.other_base is not None:
        forms["base"] = data, data, {"base": study.other_base}
    first = answers(fit, data.loc[rows])
    for name, (fitted, predicted, changes) in forms.items():
        other = quiet_fit(study, fitted, **changes)
        result["converged"] &= other.converged and other.penalty == fit.penalty
        gaps = answers(other, predicted.loc[rows])["estimate"] - first["estimate"]
        result[name] = np.max(np.abs(gaps) / first["std_error"])
    return result


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", metavar="PACKAGE/NAME", help="such as Ecdat/Yogurt")
    parser.add_argument("--store", action="store_true", help=f"overwrite {STORED.name}")
    options, results = parser.parse_args(arguments), []
    for study in STUDIES:
        if not options.only or study.source in options.only:
            with unless_missing():
                results.append(examine(study))
                print(study.source, study.model, flush=True)
    table = pd.DataFrame(results)
    show(table, 6)
    if options.store:
        table.drop(columns="seconds").round(4).to_csv(STORED, index=False)
    return table


if __name__ == "__main__":
    main()
