"""Finished replications in a file of JSON lines, under a fingerprint of their experiment."""

import dataclasses
import dis
import hashlib
import json
import os
import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.type import TensorType

from pymc_simest.annotations import FilePath
from pymc_simest.distributions.protocol import OutcomeRV
from pymc_simest.errors import warn

FORMAT, VERSION = "pymc_simest.checkpoint", 1
# Fingerprints describe graphs and options, which change between releases. A header names the
# edition of its own; the first release's headers name none.
EDITION = 3
_VERIFIED, _AGREEMENT = 3, 2e-3
# In standard errors, what other draws can change in a classical fit and in a posterior.
_SIMULATION_NOISE, _SAMPLING_NOISE = 0.15, 0.75
SAMPLED = "sampled"
"""Marks the record of a posterior."""
_INSTALLED = "pymc_simest", "pymc", "pytensor", "numpy", "scipy", "pandas", "xarray", "arviz"
_EARLIER_PRIOR = (
    " If it sampled a mixed logit's posterior under the first release's default prior, state that "
    "half-normal prior for 'sd' in priors=."
)


def _graph(outputs: list[TensorVariable]) -> list[str]:
    """Digest each variable from its Op and its inputs, so that merged copies change nothing."""
    known: dict[Variable, str] = {}

    def of(v: Variable) -> str:
        if v not in known:
            stored = isinstance(v.type, TensorType) and isinstance(v, Constant | SharedVariable)
            value = stored and np.asarray(v.data if isinstance(v, Constant) else v.get_value())
            known[v] = fingerprint([str(v.type), value])
        return known[v]

    for node in toposort(outputs):
        op = node.op
        own = fingerprint(
            [
                str(op),
                [of(x) for x in node.inputs],
                isinstance(op, HasInnerGraph) and _graph(list(op.fgraph.outputs)),
                isinstance(op, OutcomeRV) and op.definition(),
            ]
        )
        known |= {x: f"{own} {k}" for k, x in enumerate(node.outputs)}
    return [of(x) for x in outputs]


def _globals(code: CodeType) -> list[str]:
    """List the global names that some code reads, in its nested functions too."""
    own = [x.argval for x in dis.get_instructions(code) if x.opname == "LOAD_GLOBAL"]
    return own + [name for x in code.co_consts if isinstance(x, CodeType) for name in _globals(x)]


def _parts(x: Any) -> Any:
    """Return what an object consists of, or None if its repr says all."""
    if isinstance(x, pm.Model):
        variables = [*x.basic_RVs, *x.deterministics, *x.potentials]
        observed = [x.rvs_to_values[rv] for rv in x.observed_RVs]
        starts = [(x.rvs_to_values[rv].name, x.rvs_to_initial_values[rv]) for rv in x.free_RVs]
        return [[v.name for v in variables], _graph(variables + observed), dict(x.coords), starts]
    if isinstance(x, Variable):
        return _graph([x])
    if isinstance(x, partial):
        return [x.func, x.args, x.keywords]
    if isinstance(x, MethodType):
        return [x.__func__, x.__self__]
    if isinstance(x, CodeType):
        return [x.co_code, x.co_consts, x.co_names]
    if isinstance(x, ModuleType | type):
        return x.__name__
    if isinstance(function := getattr(x, "py_func", x), FunctionType):
        if str(function.__module__).split(".")[0] in _INSTALLED:
            return function.__qualname__
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        used = [function.__globals__.get(name) for name in _globals(function.__code__)]
        return [function.__code__, function.__defaults__, function.__kwdefaults__, cells, used]
    if isinstance(x, Mapping):
        return [[key, x[key]] for key in sorted(x, key=str)]
    if isinstance(x, set | frozenset):
        return sorted(x, key=str)
    if isinstance(x, pd.DataFrame | pd.Series | pd.Index):
        return [list(getattr(x, "columns", ())), pd.util.hash_pandas_object(x).to_numpy()]
    if dataclasses.is_dataclass(x):
        return [type(x), [getattr(x, field.name) for field in dataclasses.fields(x)]]
    if hasattr(x, "__array__") and not isinstance(x, np.generic):
        return np.asarray(x)
    if type(x).__repr__ is object.__repr__:  # it shows no more than an address
        return [type(x), getattr(x, "__dict__", None), callable(x) and type(x).__call__]
    return None


def _pieces(x: object, path: tuple[int, ...]) -> Iterator[bytes]:
    if id(x) in path:  # a function that calls itself
        return
    if isinstance(x, np.ndarray) and x.dtype != object:
        yield f"{x.dtype}{x.shape}".encode() + x.tobytes()
    elif isinstance(x, list | tuple | np.ndarray):
        for part in ("[", *(x.ravel() if isinstance(x, np.ndarray) else x), "]"):
            yield from _pieces(part, (*path, id(x)))
    elif (parts := _parts(x)) is not None:
        yield from _pieces(parts, (*path, id(x)))
    else:
        yield re.sub(r"0x[0-9a-fA-F]+", "", repr(x)).encode() + b","


def fingerprint(x: object) -> str:
    """Return a digest of models, functions and data that is the same in every process."""
    digest = hashlib.sha256()
    for piece in _pieces(x, ()):
        digest.update(piece)
    return digest.hexdigest()


class Checkpoint:
    """``records`` are those already finished, by replication. ``parts`` define the experiment.

    ``redo`` runs one replication. It verifies a file whose fingerprints are of another edition.
    """

    def __init__(
        self, path: FilePath, parts: Mapping[str, object], redo: Callable[[int], object]
    ) -> None:
        self.path, self.records = Path(path).expanduser(), {}  # type: ignore[var-annotated]
        if not self.path.parent.is_dir() or self.path.is_dir():
            raise FileNotFoundError(
                f"checkpoint must name a file in a folder that exists; got {str(path)!r}."
            )
        prints = {name: fingerprint(x) for name, x in parts.items()}
        fields = {"format": FORMAT, "version": VERSION, "experiment": prints, "edition": EDITION}
        header = json.dumps(fields) + "\n"
        content = self.path.read_bytes() if self.path.exists() else b""
        if header.encode().startswith(content):  # new, or cut off in its first line
            self._write(header, "w")
            return
        first, *lines = content.splitlines(keepends=True)
        changed, comparable = self._changes(first, prints)
        # A kill can cut off the last line, and only that one.
        torn = lines.pop() if lines and not lines[-1].endswith(b"\n") else b""
        for number, line in enumerate(lines, 2):
            try:
                entry = json.loads(line)
                intact = entry["sha256"] == _digest(entry["replication"], entry["record"])
            except (ValueError, KeyError, TypeError):
                intact = False
            if not intact:
                raise ValueError(
                    f"checkpoint {path} is damaged in line {number}. Delete that line, or the file."
                )
            self.records[entry["replication"]] = entry["record"]
        if changed and (comparable or not self._repeats(redo)):
            raise ValueError(
                f"checkpoint {self.path} is from a different experiment, with other "
                f"{', '.join(changed)}. Name another file, or delete it to start again."
                + _EARLIER_PRIOR
                * (not comparable)
            )
        if changed and not self.records:
            self._write(header, "w")
            return
        os.truncate(self.path, len(content) - len(torn))

    def _repeats(self, redo: Callable[[int], object]) -> bool:
        """Say whether a stored replication comes out the same today; those that failed may not."""
        stored = sorted(self.records, key=lambda k: (bool(self.records[k]["failures"]), k))
        near = False
        for k in stored[:_VERIFIED]:
            old, new = self.records[k], json.loads(json.dumps(redo(k)))
            if _agree(old, new):
                return True
            near |= _agree_but_for_noise(old, new)
        if near:
            warn(
                f"checkpoint {self.path} is from an earlier release. Its replications repeat only "
                "to within the noise of their draws, so a slight change in the experiment would go "
                "unnoticed. They are kept, and the rest use today's samplers and default priors."
            )
        return near or not stored

    def _changes(self, line: bytes, prints: dict[str, str]) -> tuple[list[str], bool]:
        """Return the parts whose fingerprints differ, and whether that proves a difference."""
        try:
            header = json.loads(line)
            ours = header["format"] == FORMAT
            newer = header["version"] > VERSION
            theirs = header["experiment"]
        except (ValueError, KeyError, TypeError):
            ours = False
        if not ours or not line.endswith(b"\n"):
            raise ValueError(f"{self.path} exists, and is not a checkpoint. Name another file.")
        if newer:
            raise ValueError(f"checkpoint {self.path} is from a newer pymc_simest. Upgrade.")
        changed = [name for name in prints if prints[name] != theirs.get(name)]
        return changed, header.get("edition") == EDITION or "random_seed" in changed

    def _write(self, text: str, mode: str) -> None:
        with self.path.open(mode, encoding="ascii", newline="\n") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())

    def add(self, replication: int, record: object) -> None:
        """Put a finished replication on the disk."""
        entry = {
            "replication": replication,
            "record": record,
            "sha256": _digest(replication, record),
        }
        self._write(json.dumps(entry) + "\n", "a")


def _agree(old: object, new: object) -> bool:
    """Compare two records, but for their times and for the tolerance of a search."""
    if isinstance(old, dict) and isinstance(new, dict):
        keys = (old.keys() | new.keys()) - {"seconds", SAMPLED}
        return all(key in old and key in new and _agree(old[key], new[key]) for key in keys)
    if isinstance(old, list) and isinstance(new, list):
        if len(old) != len(new):
            return False
        if not all(isinstance(x, float) for x in old + new):
            return all(map(_agree, old, new))
        # This is a row of a table: an estimate, its error and its limits.
        size = np.abs(np.nan_to_num(old)).max(initial=0)
        return not (np.abs(np.subtract(old, new)) > _AGREEMENT * size).any()
    return _agree([old], [new]) if isinstance(old, float) and isinstance(new, float) else old == new


def _agree_but_for_noise(old: Mapping, new: Mapping) -> bool:
    """Compare two records' estimates and standard errors, as other draws would leave them."""
    if "fits" in old:
        fits, today = old["fits"], new["fits"]
        same = fits.keys() == today.keys() and old["statistics"].keys() == new["statistics"].keys()
        return same and all(_agree_but_for_noise(fits[name], today[name]) for name in fits)
    if "table" not in old or old["labels"] != new.get("labels"):
        return False
    then, now = (np.array(x["table"], float)[:, :2] for x in (old, new))
    noise = _SAMPLING_NOISE if new.get(SAMPLED) else _SIMULATION_NOISE
    allowed = noise * np.nan_to_num(then[:, 1:]) + _AGREEMENT * np.abs(then)
    return not (np.abs(then - now) > allowed).any()


def _digest(replication: int, record: object) -> str:
    return hashlib.sha256(json.dumps([replication, record]).encode()).hexdigest()[:16]
