"""The manual's code, the benchmarks and the layering."""

import re
from pathlib import Path

import counts
import ghk
import pytest
import scale

import pymc_simest as ps

ROOT = Path(__file__).parent.parent
PAGES = [
    p for p in (ROOT / "README.md", *ROOT.glob("docs/*.md")) if "```python" in p.read_text("utf-8")
]
LAYERS = [
    {"kernels"},
    {"simulators"},
    {"distributions"},
    {"adapter"},
    {"classical", "steps", "importance", "rules"},
    {"frames"},
    {"reporting"},
    {"experiments"},
]


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_the_manual_runs(page):
    namespace = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(block, namespace)
    assert namespace["ps"] is ps


def test_the_benchmark_compares_like_with_like():
    errors = ghk.main(["--units", "40", "--repeats", "1"])["error"]
    assert errors.max() < 0.05
    assert errors.iloc[0] < errors["NumPy, Halton, value"] / 5


def test_the_scale_benchmark_gives_one_value_on_any_number_of_threads(capsys):
    scale.main(["--units", "300"])
    assert len(set(re.findall(r"logp (\S+)", capsys.readouterr().out))) == 1


def test_the_count_benchmark_runs_without_its_files_or_its_peer():
    table = counts.compare(counts.load(None), seeds=1, peer=False)
    assert len(table) == 2 and table["ours", "loglik gap"].max() < 0.05
    X = counts.load(None)["epilepsy"][0][:10, :, :2]
    assert counts.scaling(X, repeats=1, factors=(1,)).index.tolist() == [(10, 4)]


def test_imports_run_one_way():
    folders = set().union(*LAYERS)
    for file in Path(ps.__file__).parent.glob("*/**/*.py"):
        folder = file.relative_to(Path(ps.__file__).parent).parts[0]
        level = next(k for k, layer in enumerate(LAYERS) if folder in layer)
        allowed = {folder}.union(*LAYERS[:level])
        imported = re.findall(r"(?:from|import) pymc_simest\.(\w+)", file.read_text("utf-8"))
        assert folders.intersection(imported) <= allowed, file
