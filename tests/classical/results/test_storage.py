"""Saved and pickled fits."""

import pickle
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from frames_data import epilepsy, travel
from numpy.testing import assert_allclose

import pymc_simest as ps
from pymc_simest.classical.results import storage

FORMULA = "choice ~ log(gcost) + wait + wait:income | income"
FIXTURE = Path(__file__).parents[2] / "data" / "fit-version-1.nc"


@pytest.fixture(scope="module")
def fit():
    return ps.fit_msl(travel(formula=FORMULA))


def assert_same_fit(a, b):
    for name in (x.name for x in fields(a) if x.name != "_inference"):
        x, y = getattr(a, name), getattr(b, name)
        if name == "_moments" and x:
            x, y = vars(x), vars(y)
        (xr.testing.assert_identical if isinstance(x, xr.Dataset) else np.testing.assert_equal)(
            x, y
        )
    assert repr(a) == repr(b)


def test_a_saved_fit_opens_whole_and_predicts(fit, tmp_path):
    fit.save(path := tmp_path / "é.nc")
    assert_same_fit(loaded := ps.load_fit(path), fit)
    pd.testing.assert_frame_equal(
        loaded.cov_params("beta"), pickle.loads(pickle.dumps(fit)).cov_params("beta")
    )
    model = fit._inference.quantities.flat.model
    pd.testing.assert_frame_equal(ps.shares(loaded, model=model), ps.shares(fit))
    assert_allclose(
        xr.load_dataset(path)["estimate"].sel(element="beta[wait]"), fit.params["beta"][1]
    )


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2020", periods=2),
        pd.period_range("2020Q1", periods=2, freq="Q"),
        [2**62, 1],
        ["ß/1", ""],
        pd.interval_range(0, 2),
    ],
)
def test_coordinates_problems_and_tests_survive(labels, tmp_path):
    y = np.random.default_rng(0).normal(size=(50, 2))
    with pm.Model(coords={"k": labels}):
        pm.Normal("y", pm.Normal("a", dims="k"), observed=y)
        with pytest.warns(ps.FitWarning, match="Simulation error"):
            fit = ps.fit_msm(moments=lambda y: np.c_[y, y**2], draws=2)
    fit.save(tmp_path / "fit.nc")
    assert_same_fit(ps.load_fit(tmp_path / "fit.nc"), fit)


def test_the_stored_file_of_version_1_opens():
    fit = ps.load_fit(FIXTURE)
    assert fit.converged and abs(fit.loglik + 665.4066) < 1e-3 and fit.draws == {"outcome": 32}
    assert_allclose(
        fit.summary().loc["beta[trt=progabide]", ["estimate", "std_error"]],
        [-0.33425, 0.14795],
        atol=1e-4,
    )
    assert_allclose(np.diag(fit.cov_params()), fit.summary()["std_error"] ** 2)
    assert ps.shares(fit, model=epilepsy())["std_error"].item() > 0


def test_damaged_foreign_and_newer_files_get_clear_errors(tmp_path, monkeypatch):
    whole, path, fit = FIXTURE.read_bytes(), tmp_path / "fit.nc", ps.load_fit(FIXTURE)
    number = fit.params["sigma_u"].values.astype(">f8").tobytes()
    for content in (
        b"",
        b"a,b\n1,2\n",
        whole[:200],
        whole[:-40],
        whole.replace(number, bytes(8)),
        whole.replace(b"665.4", b"664.4"),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            ps.load_fit(path)
    xr.Dataset({"a": 1.0}).to_netcdf(path, engine="scipy")
    with pytest.raises(ValueError, match=r"not one that Fit\.save wrote"):
        ps.load_fit(path)
    with monkeypatch.context() as patch:
        patch.setattr(storage, "VERSION", 2)
        fit.save(path)
    with pytest.raises(ValueError, match=r"format version 2.* Upgrade"):
        ps.load_fit(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError("disk full")

    (path := tmp_path / "fit.nc").write_bytes(b"old")
    monkeypatch.setattr(storage.os, "fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        ps.load_fit(FIXTURE).save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == b"old"
