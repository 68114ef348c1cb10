"""The manual's code, the benchmarks and the layering."""

import ast
import re
import shutil
from pathlib import Path

import counts
import ghk
import pytest
import run

import pymc_simest as ps
from pymc_simest.frames import family

ROOT = Path(__file__).parent.parent
PAGES = [
    p for p in (ROOT / "README.md", *ROOT.glob("docs/*.md")) if "```python" in p.read_text("utf-8")
]
LAYERS = [
    {"garbage"},
    {"kernels"},
    {"_compat", "annotations", "blas", "errors", "figures", "interrupts", "progress"},
    {"executors", "optimize"},
    {"simulators"},
    {"graph"},
    {"distributions"},
    {"frames"},
    {"families"},
    {"adapter"},
    {"classical", "steps", "importance", "rules"},
    {"reporting"},
    {"experiments"},
    {"conformance"},
    {"extend", "precompiling"},
]
WITHOUT_PYMC = {"kernels", "optimize", "simulators"}


def page_case(page):
    """The worked studies take minutes."""
    long = page.stem.startswith("study-")
    return pytest.param(page, id=page.name, marks=[pytest.mark.study] * long)


@pytest.mark.parametrize("page", [page_case(x) for x in sorted(PAGES)])
def test_the_manual_runs(page, monkeypatch):
    monkeypatch.setattr(family, "_REGISTERED", dict(family._REGISTERED))
    namespace = {"__name__": __name__}
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(block, namespace)
    assert namespace["ps"] is ps


def test_the_api_reference_has_every_public_name():
    listed = re.findall(
        r"^\.\. auto\w+:: (?:pymc_simest\.)?(\w+)(?:\(\))?$",
        (ROOT / "docs/api.rst").read_text("utf-8"),
        re.MULTILINE,
    )
    assert sorted(listed) == sorted(ps.__all__)


def test_the_benchmark_compares_like_with_like_and_skips_a_missing_peer(monkeypatch, capsys):
    monkeypatch.setattr(shutil, "which", lambda name: None)
    errors = ghk.compare(40, 1)["error"]
    assert errors.max() < 0.05 and errors.iloc[0] < errors["NumPy"].item() / 5
    assert "Skipped: R with the package bayesm" in capsys.readouterr().out


def test_the_benchmark_command_skips_missing_files_and_reports_the_rest(capsys):
    only = ["detergent", "probit-posterior", "count-posterior", "electricity", "threads"]
    table = run.main(["--quick", "--only", *only])
    assert capsys.readouterr().out.count("is not in the data folder") == 4
    assert table["against"].tolist() == ["one thread"] * (ps.get_num_threads() > 1)


def test_the_count_benchmark_runs_without_its_files_or_its_peer():
    table = counts.compare(counts.load(None), seeds=1, peer=False)
    assert len(table) == 2 and table["ours", "loglik gap"].max() < 0.05
    X = counts.load(None)["epilepsy"][0][:10, :, :2]
    assert counts.scaling(X, repeats=1, factors=(1,)).index.tolist() == [(10, 4)]


def imports_of(file):
    """Yield the full name of everything that a file imports, inside functions too."""
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{file} has a relative import"
            source = [node.module] if isinstance(node, ast.ImportFrom) else []
            yield from (".".join([*source, x.name]).split(".") for x in node.names)


def test_imports_run_one_way():
    package = Path(ps.__file__).parent
    for file in package.rglob("*.py"):
        folder = file.relative_to(package).parts[0].removesuffix(".py")
        if folder == "__init__":
            continue
        [level] = [k for k, layer in enumerate(LAYERS) if folder in layer]
        allowed = {folder}.union(*LAYERS[:level])
        for library, *inside in imports_of(file):
            assert library != "pymc_simest" or inside[0] in allowed, (file, inside)
            assert library not in ("pymc", "pytensor") or folder not in WITHOUT_PYMC, (
                file,
                library,
            )
