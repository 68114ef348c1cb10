"""A fit in a NetCDF file: a table with a row for each element, and the rest as JSON."""

import datetime
import hashlib
import json
import os
import uuid
from collections.abc import Callable
from dataclasses import asdict, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_simest.adapter.labels import all_labels, as_dataset
from pymc_simest.classical.hypotheses import HypothesisTest
from pymc_simest.classical.results.moment_table import COLUMNS, MomentTable
from pymc_simest.errors import Problem

if TYPE_CHECKING:
    from pymc_simest.classical.fit import Fit

FORMAT, VERSION = "pymc_simest.Fit", 1
_COLUMNS = {
    "params": "estimate",
    "std_errors": "std_error",
    "simulation_errors": "simulation_error",
}
_ROOTS = ("covariance_root", "simulation_root")
_TYPES: dict[str, tuple[type, Callable, Callable]] = {
    "timestamp": (datetime.datetime, lambda x: x.isoformat(), pd.Timestamp),
    "date": (datetime.date, lambda x: x.isoformat(), datetime.date.fromisoformat),
    "timedelta": (datetime.timedelta, lambda x: pd.Timedelta(x).value, pd.Timedelta),
    "period": (pd.Period, lambda x: [str(x.start_time), x.freqstr], lambda x: pd.Period(*x)),
    "interval": (pd.Interval, lambda x: [x.left, x.right, x.closed], lambda x: pd.Interval(*x)),
}


def _encoded(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    for name, (kind, encode, _) in _TYPES.items():
        if isinstance(value, kind):
            return {"__type__": name, "value": encode(value)}
    raise TypeError(
        f"The coordinate {value!r} cannot be saved. Use strings, numbers or dates in coords."
    )


def _decoded(entry: dict) -> object:
    return _TYPES[entry["__type__"]][2](entry["value"]) if "__type__" in entry else entry


def _checksum(table: xr.Dataset) -> str:
    digest = hashlib.sha256(table.attrs["fit"].encode())
    for name in sorted(map(str, table.data_vars)):
        values = table[name].values
        digest.update(np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes())
    return digest.hexdigest()


def save(fit: "Fit", path: str | os.PathLike[str]) -> None:
    """Write beside ``path``, then move into place."""
    path = Path(path).expanduser()
    if not path.parent.is_dir() or path.is_dir():
        raise FileNotFoundError(
            f"path must name a file in a folder that exists; got {str(path)!r}."
        )
    axes: dict = {k: {d: x[d].to_index().tolist() for d in x.dims} for k, x in fit.params.items()}
    summary = fit.summary()
    columns = {
        name: ("element", summary[name].values) for name in [*_COLUMNS.values(), "lower", "upper"]
    }
    for name, root in zip(_ROOTS, fit._roots or (), strict=False):
        columns[name] = ("element", f"{name}_axis"), root  # type: ignore[assignment]
    if moments := fit._moments:
        columns |= {f"moment_{name}": ("moment", getattr(moments, name)) for name in COLUMNS}
        columns["sensitivity"] = ("element", "moment"), moments.sensitivity  # type: ignore[assignment]
    stored = {*_COLUMNS, "intervals", "_roots", "_inference", "_fingerprints", "_moments"}
    facts = {x.name: getattr(fit, x.name) for x in fields(fit) if x.name not in stored}
    facts |= {"problems": [asdict(x) for x in fit.problems], "axes": axes}
    facts["j_test"] = fit.j_test and asdict(fit.j_test)
    attributes = {
        "format": FORMAT,
        "format_version": VERSION,
        "fit": json.dumps(facts, default=_encoded),
        "fingerprints": json.dumps(fit._fingerprints),
        "moments": json.dumps(moments.names if moments else []),
    }
    table = xr.Dataset(columns, {"element": all_labels(axes)}, attributes)
    table.attrs["sha256"] = _checksum(table)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        with draft.open("xb") as file:
            file.write(table.to_netcdf(engine="scipy"))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the attributes of the Fit in a file."""
    with Path(path).expanduser().open("rb") as file:
        try:
            table = xr.load_dataset(file, engine="scipy", decode_cf=False)
        except Exception as error:  # the reader fails in many ways on bytes that are not its own
            raise ValueError(
                f"{path} is damaged, or was not written by Fit.save. Restore it, or fit again."
            ) from error
    if table.attrs.get("format") != FORMAT:
        raise ValueError(f"{path} is a NetCDF file, but not one that Fit.save wrote.")
    if (
        isinstance(version := table.attrs.get("format_version"), int | np.integer)
        and version > VERSION
    ):
        raise ValueError(
            f"{path} has format version {version}, and this pymc_simest reads up to {VERSION}. "
            "Upgrade pymc_simest."
        )
    table = table.drop_vars("element", errors="ignore")
    try:
        fingerprints = json.loads(
            table.attrs.get("fingerprints", "{}")
        )  # the first release has none
        names = tuple(json.loads(table.attrs.get("moments", "[]")))
        intact = version == VERSION and _checksum(table) == table.attrs["sha256"]
    except (KeyError, TypeError, AttributeError, ValueError):
        intact = False
    if not intact:
        raise ValueError(
            f"{path} is damaged: its checksum does not match. Restore it, or fit again."
        )
    facts = json.loads(table.attrs["fit"], object_hook=_decoded)
    axes, numbers = facts.pop("axes"), {k: x.values.astype(float) for k, x in table.items()}
    limits = as_dataset(axes, np.array([numbers["lower"], numbers["upper"]]), ("limit",))
    if names:
        own = (numbers[f"moment_{name}"] for name in COLUMNS)
        facts["_moments"] = MomentTable(names, *own, sensitivity=numbers["sensitivity"])  # type: ignore[misc]
    return facts | {
        **{name: as_dataset(axes, numbers[column]) for name, column in _COLUMNS.items()},
        "intervals": limits.assign_coords(limit=["lower", "upper"]),
        "problems": tuple(
            Problem(x["kind"], tuple(x["parameters"]), x["message"]) for x in facts["problems"]
        ),
        "_fingerprints": fingerprints,
        "j_test": facts["j_test"] and HypothesisTest(**facts["j_test"]),
        "_roots": tuple(numbers[name] for name in _ROOTS if name in numbers) or None,
    }
