"""A family's answers must follow its data, and nothing else."""

import pickle
import tempfile
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm

from pymc_simest.adapter.flat import FlatModel
from pymc_simest.classical.fit import Fit, load_fit
from pymc_simest.classical.msl import fit_msl
from pymc_simest.classical.msm import fit_msm
from pymc_simest.conformance.subject import Subject, require
from pymc_simest.distributions.descriptions import Score
from pymc_simest.distributions.protocol import given_to
from pymc_simest.experiments.checkpoint import fingerprint
from pymc_simest.frames.family import ChoiceFamily, PanelFamily, registered
from pymc_simest.graph.numpy_mode import compile_to_numpy
from pymc_simest.reporting.effects import shares


def _fits_with_columns(subject: Subject, table: pd.DataFrame) -> list[Fit]:
    """Fit with weights, clusters and instruments that are arrays in the order of the rows."""
    model = subject.build(table)
    options: dict = {"draws": 16, "simulation_tolerance": None, "progressbar": False}
    options |= {"weights": table["weight"].to_numpy(), "cluster": table["group"].to_numpy()}
    fits = [fit_msl(model, start=subject.truth, **options)]
    if not (subject.ranked or isinstance(subject.op.residuals(given_to(subject.rv)), Score)):
        instruments = table.assign(one=1.0)[["one", "x", "z"]].to_numpy()
        fixed = {name: x for name, x in subject.truth.items() if name != next(iter(subject.truth))}
        start = {name: x for name, x in subject.truth.items() if name not in fixed}
        fits.append(fit_msm(model, instruments=instruments, start=start, fixed=fixed, **options))
    return fits


def row_order_is_moot(subject: Subject) -> None:
    """Also with weights, clusters and instruments."""
    shuffled = subject.table.sample(frac=1, random_state=subject.rng("rows"))
    pairs = zip(*(_fits_with_columns(subject, x) for x in (subject.table, shuffled)), strict=True)
    for first, second in pairs:
        ours, theirs = (
            x.summary(list(subject.truth))[["estimate", "std_error"]] for x in (first, second)
        )
        require(first.converged, f"{first.method} did not converge with weights: {first.problems}")
        require(
            np.isclose(ours, theirs, rtol=1e-6, atol=1e-9, equal_nan=True),
            f"{first.method} changes when the rows are shuffled.",
        )


def foreign_results_are_refused(subject: Subject) -> None:
    """By a model of other terms, of other rows, or of any other family that reads the table."""
    table, own = subject.table, subject.design.family.identity()
    others = {
        "other terms": subject.build(table, "x + z + x:z"),
        "other rows": subject.build(table.assign(x=-table["x"])),
    }
    kind = ChoiceFamily if subject.design.alternatives else PanelFamily
    for family in (x for cls in registered(kind) for x in cls.examples()):
        try:
            model = subject.build(table, family=family)
        except ValueError:
            continue
        if subject.design_in(model).family.identity() != own:
            others[repr(family)] = model
    posterior = subject.fit.to_idata(2, chains=1)
    for name, model in others.items():
        for result in (subject.fit, posterior)[: 1 if name == "other rows" else 2]:
            try:
                shares(result, model=model)
            except ValueError:
                continue
            raise AssertionError(
                f"A model of {name} took a {type(result).__name__} that is not its own."
            )


def _log_likelihoods(subject: Subject, model: pm.Model) -> np.ndarray:
    flat = FlatModel(model, subject.truth)
    terms = flat.in_theta(model.logp(model.observed_RVs, sum=False))
    return compile_to_numpy([flat.theta], terms, rewrite=False)(flat.start)[0]


def set_data_is_followed(subject: Subject) -> None:
    """With fewer units, the likelihood and the draws are those of a model built on them."""
    table, model = subject.table, subject.build(subject.table)
    fewer = subject.build(table[table["group"] >= 10])
    design = subject.design_in(fewer)
    coords = {design.dims[0]: fewer.coords[design.dims[0]]}
    pm.set_data({k: x.copy() for k, x in design.stored.items()}, model=model, coords=coords)
    ours, theirs = (_log_likelihoods(subject, x) for x in (model, fewer))
    require(
        ours.shape == theirs.shape and np.allclose(ours, theirs),
        "The likelihood ignores pm.set_data.",
    )
    drawn = subject.drawer(model)(0)
    require(drawn.shape == design.stored["observed"].shape, "The draws' shape ignores pm.set_data.")


def survives_pickling_and_saving(subject: Subject) -> None:
    """A copy of the model has the same likelihood, and predicts alike from a stored fit."""
    model, fit = cloudpickle.loads(cloudpickle.dumps(subject.model)), subject.fit
    same = np.array_equal(
        _log_likelihoods(subject, model), _log_likelihoods(subject, subject.model)
    )
    require(same, "A pickled model has another likelihood.")
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder) / "fit.nc")
        copies = load_fit(path), pickle.loads(pickle.dumps(fit))
    expected = shares(fit)
    for copy in copies:
        require(
            np.isclose(shares(copy, model=model), expected), "A stored fit predicts differently."
        )


def fitting_leaves_the_model_alone(subject: Subject) -> None:
    """Its variables, data, simulator and starting values are as they were built."""
    shares(subject.fit)
    require(
        fingerprint(subject.model) == fingerprint(subject.build(subject.table)),
        "The model has changed since it was built.",
    )
