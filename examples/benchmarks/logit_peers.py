"""The logits beside their peers: hierarchical Bayes, a million rows, and latent classes."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import posteriors
from catalogue import STUDIES
from electricity import TERMS
from harness import HERE, Missing, Row, data_file, median_seconds, python_peer, run_r, timed

import pymc_simest as ps

THIN = 5


def hierarchical(draws: int) -> Iterator[Row]:
    """The least ESS a second over the means and sds of bayesm's camera data, on one core."""
    [study] = (x for x in STUDIES if x.source == "bayesm/camera")
    data = study.data()
    rows = posteriors.ours(study.build(data, structure="full"), ["mean", "sd"], draws)
    with tempfile.TemporaryDirectory() as scratch:
        seconds = float(run_r("bayesm", "hierarchical.R", scratch, "draws", 20 * draws, THIN))
        chain = pd.read_csv(f"{scratch}/draws").to_numpy()
    rows["rhierMnlRwMixture"] = posteriors.speed(chain[None, len(chain) // 5 :], seconds)

    model = study.build(data.query("task <= 14"), structure="full")
    trace = ps.sample(draws // 4, tune=200, chains=2, random_seed=0, progressbar=False, model=model)
    print("Tasks 15 and 16, held out:")
    print(
        ps.evaluate(trace, data.query("task > 14"), conditional=True, max_samples=40, model=model)
    )
    return posteriors.summary("camera posterior", rows, 20)


def large(n_rows: int) -> Iterator[Row]:
    """A conditional logit with four alternatives and six terms, from a frame to standard errors."""
    rng, names = np.random.default_rng(0), list("abcdef")
    X = rng.normal(size=(n_rows // 4, 4, 6))
    y = (X @ np.linspace(-1, 1, 6) + rng.gumbel(size=X.shape[:2])).argmax(axis=1)
    case, option = np.divmod(np.arange(n_rows), 4)
    data = pd.DataFrame(X.reshape(-1, 6), columns=names).assign(
        case=case, option=option, y=y[case] == option
    )
    found = {}

    def build():
        formula = f"y ~ {' + '.join(names)} | 0"
        return ps.choice_model(data, formula, case="case", alternative="option", family="logit")

    def ours(model):
        found["ours"] = ps.fit_msl(model, progressbar=False).loglik

    def theirs():
        model = python_peer("xlogit").MultinomialLogit()
        model.fit(data[names], data["y"], names, data["option"], data["case"], verbose=0)
        found["xlogit"] = model.loglikelihood

    reading, model = median_seconds(build, 5), build()
    fitting, peer = median_seconds(lambda: ours(model), 5), median_seconds(theirs, 5)
    print(f"Reading {reading:.2f} s, fitting {fitting:.2f} s; xlogit {peer:.2f} s. {found}")
    yield Row("logit on many rows, the fit", "xlogit", peer / fitting, 3)
    yield Row("the same, with reading the frame", "xlogit", peer / (reading + fitting), 3)


def classes(folder: Path | None) -> Iterator[Row]:
    """Two classes of electricity customers: our default search, against one start of Biogeme's."""
    path = data_file(folder, "electricity.csv")
    data, keys = pd.read_csv(path), {"case": "chid", "alternative": "alt", "unit": "id"}

    def ours(**options):
        family = ps.families.LatentClassLogit(2)
        model = ps.choice_model(data, f"choice ~ {' + '.join(TERMS)} | 0", family=family, **keys)
        return ps.fit_msl(model, progressbar=False, **options)

    ours(n_starts=2)
    seconds, fit = timed(ours)
    print(f"Ours: {seconds:.2f} s, {fit.loglik:.3f}, by", fit.evidence["starts at the maximum"])
    command = [os.environ.get("BIOGEME_PYTHON", sys.executable), HERE / "biogeme_classes.py", path]
    with tempfile.TemporaryDirectory() as scratch:
        done = subprocess.run(command, cwd=scratch, capture_output=True, text=True)
    if "No module named 'biogeme'" in done.stderr:
        raise Missing("biogeme is not installed; BIOGEME_PYTHON may name a Python that has it")
    if done.returncode:
        raise RuntimeError(done.stderr[-2000:])
    peer, loglik = map(float, done.stdout.split()[-2:])
    print(f"Biogeme: {peer:.2f} s, {loglik:.3f}")
    yield Row("latent classes, all our starts", "Biogeme, one start", peer / seconds, 3)
