"""Kernels are compiled once, say so, and are kept wherever that is possible."""

import logging
import math
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

import numba
import pytest

import pymc_simest as ps
from pymc_simest.kernels import compiler, store


def triple(x):
    return 3.0 * x


@pytest.fixture
def compilations(monkeypatch, tmp_path):
    """Give the store empty folders, and list what it compiles."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(store, "_BESIDE_SOURCE", tmp_path / "package")
    monkeypatch.setattr(store.platformdirs, "user_cache_path", lambda *_, **__: tmp_path / "user")
    monkeypatch.setattr(store, "_last_notice", -math.inf)
    made, original = [], compiler.Lean.compile_extra
    monkeypatch.setattr(
        compiler.Lean, "compile_extra", lambda *x: made.append(x[1].__name__) or original(*x)
    )
    return made


def make_read_only(monkeypatch, *folders):
    """Permissions would not stop a superuser."""
    original = tempfile.TemporaryFile

    def refusing(dir):
        if dir in folders:
            raise PermissionError(dir)
        return original(dir=dir)

    monkeypatch.setattr(tempfile, "TemporaryFile", refusing)


def test_a_function_is_compiled_once_for_its_types_and_that_is_said(compilations, caplog):
    with caplog.at_level(logging.INFO, "pymc"):
        assert [store.cached(triple)(x) for x in (2.0, 2.0, 2, 2)] == [6.0] * 4
    assert compilations == ["triple"] * 2
    assert len(caplog.messages) == 1 and "It happens once" in caplog.text


def test_a_read_only_installation_is_read_and_new_code_goes_to_the_user(
    compilations, monkeypatch, tmp_path
):
    store.cached(triple)(2.0)
    make_read_only(monkeypatch, tmp_path / "package")
    assert [store.cached(triple)(x) for x in (2.0, 2, 2)] == [6.0] * 3
    assert len(compilations) == 2
    assert [len(list((tmp_path / x).glob("*.kernel"))) for x in ("package", "user")] == [1, 1]


def test_with_nowhere_to_write_it_still_runs_and_names_the_remedy(
    compilations, monkeypatch, tmp_path, caplog
):
    make_read_only(monkeypatch, tmp_path / "package", tmp_path / "user")
    with caplog.at_level(logging.INFO, "pymc"):
        assert store.cached(triple)(2.0) == 6.0
    assert "set NUMBA_CACHE_DIR" in caplog.text
    with pytest.raises(OSError, match="Set NUMBA_CACHE_DIR"):
        ps.precompile("logit")


@pytest.mark.parametrize(
    "damage", [lambda x: x[:0], lambda x: x[:-900], lambda x: x[:900] + bytes(64) + x[964:]]
)
def test_a_damaged_file_is_made_again(compilations, tmp_path, damage):
    store.cached(triple)(2.0)
    [file] = (tmp_path / "package").glob("*.kernel")
    file.write_bytes(damage(file.read_bytes()))
    assert [store.cached(triple)(2.0) for _ in range(2)] == [6.0] * 2
    assert len(compilations) == 2


def test_a_kernel_is_keyed_on_the_files_behind_it_alone():
    names = {x.stem for x in store._imported(store._SOURCE / "choice_probability.py")}
    assert {"ghk", "special", "coefficients", "compiler"} <= names
    assert not {"count_panel", "system", "mixing"} & names


WORKER = """
import logging, pathlib, sys, time
import numpy as np
from pymc_simest.kernels import compiler, linear_index
original, folder = compiler.Lean.compile_extra, pathlib.Path(sys.argv[1])
def slowly(self, function):
    time.sleep(0.5)
    print("compiled", function.__name__)
    return original(self, function)
compiler.Lean.compile_extra = slowly
(folder / f"ready {sys.argv[2]}").touch()
while len(list(folder.glob("ready*"))) < 2:
    time.sleep(0.01)
out, first = np.zeros((1, 1)), np.zeros(1, np.int64)
linear_index.push(np.full((1, 1), 0.1), first, first, np.full(1, 3.0), out)
print(out.item().hex())
"""


@pytest.mark.study
def test_of_workers_that_start_together_one_compiles(tmp_path):
    def work(number):
        command = [sys.executable, "-c", WORKER, tmp_path, str(number)]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        options = {"capture_output": True, "text": True, "check": True, "timeout": 120}
        return subprocess.run(command, env=environment, **options).stdout

    with ThreadPoolExecutor(2) as pool:
        printed = "".join(pool.map(work, range(2)))
    assert printed.count("compiled push") == 1 and printed.count((0.1 * 3).hex()) == 2


def test_precompile_names_what_it_knows():
    with pytest.raises(ValueError, match=r"families has \['probbit'\]. Choose from .*'system'"):
        ps.precompile("probbit")
    with pytest.raises(ValueError, match=r"families has \[Logit.*the names"):
        ps.precompile(ps.families.Logit())


LEFT_OVER = """
import importlib, pkgutil, numba, pymc_simest as ps
from pymc_simest import kernels
from pymc_simest.kernels import threads
exported, export = [], threads.export
threads.export = lambda symbol, *x, **k: exported.append(symbol) or export(symbol, *x, **k)
ps.precompile(progressbar=False)
for info in pkgutil.walk_packages(kernels.__path__, "pymc_simest.kernels."):
    module = importlib.import_module(info.name)
    for name, x in vars(module).items():
        if isinstance(x, numba.core.dispatcher.Dispatcher) and not x.signatures:
            print(name)
    for line in open(module.__file__).read().replace("export(\\n", "export(").splitlines():
        if "threads.export(" in line and line.split('"')[1] not in exported:
            print(line)
"""


@pytest.mark.study
def test_precompile_leaves_no_kernel_out(tmp_path):
    """The folder starts empty, since loading a kernel does not load those that it calls."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", LEFT_OVER]
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr
