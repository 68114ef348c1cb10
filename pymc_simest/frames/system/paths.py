"""Finding how a term, or a condition, depends on the outcomes of other equations.

A formula may hold any code, so this is found by evaluation. The term must be a function of the
outcomes, times a function of the other columns. Draws and predictions can then follow it.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial
from scipy import stats

from pymc_simest.distributions.system.form import CATEGORICAL, Curve, Inner, Path
from pymc_simest.frames.system.outcomes import LeftSide

Term = Callable[[pd.DataFrame], np.ndarray]
_NUMBER = re.compile(r"(?<![\w.])\d+\.?\d*(?:e[-+]?\d+)?")
_PROBES, _MOST_CELLS = 15, 10_000
_CHANCE, _FEW = 1e-6, 10  # a pattern that is less likely, in more rows, is no accident


@dataclass(frozen=True, eq=False)
class Source:
    """The outcome of an ``equation``, which is made from one ``column``.

    ``values`` has it for all of the table's rows, with 0 where it is not ``seen``.
    """

    equation: int
    column: str
    side: LeftSide
    values: np.ndarray
    seen: np.ndarray
    marks: Term
    """Gives 1 in the rows of any table in which it is seen."""

    def examples(self, table: pd.DataFrame) -> list[object]:
        """List a value of the column for each category."""
        rows = (np.argmax(self.seen & (self.values == k)) for k in range(len(self.side.labels)))
        return [table[self.column].iloc[row] for row in rows]


@dataclass(frozen=True)
class Dependence:
    """A term is the ``path``, times its own value with the outcomes' columns set to ``anchor``."""

    path: Path
    anchor: Mapping[str, object]


def _with_values(row: pd.DataFrame, values: Mapping[str, Sequence[object]]) -> pd.DataFrame:
    """Repeat a row, with other values in some columns."""
    count = len(next(iter(values.values())))
    return row.iloc[[0] * count].reset_index(drop=True).assign(**values)


def _candidates(source: int, y: np.ndarray, t: np.ndarray, numbers: list[float]) -> Iterator[Curve]:
    """Yield curves that are fitted to the values t at the outcomes y, the simplest first."""
    shapes: list[tuple[Inner, int, float]] = [("identity", k, 0.0) for k in (1, 2, 3)]
    shapes += [(inner, k, 0.0) for k in (1, 2) for inner in ("log", "exp")]  # type: ignore[misc]
    shapes += [(inner, 1, x) for x in numbers for inner in ("above", "from")]  # type: ignore[misc]
    for inner, degree, threshold in shapes:
        x = Curve(source, inner, threshold=threshold).at(y)
        if np.isfinite(x).all() and len(np.unique(x)) > degree:
            [fitted, _] = Polynomial.fit(x, t, degree, full=True)  # `full` spares a warning
            own = fitted.convert().coef
            sizes = np.abs(own) * np.abs(x).max() ** np.arange(len(own))
            if len(own) > 1:
                own = np.where(sizes > 1e-11 * sizes.max(), own, 0.0)
                yield Curve(source, inner, tuple(map(float, own)), threshold)


def _curve(
    term: Term, text: str, row: pd.DataFrame, source: Source, table: pd.DataFrame
) -> Curve | None:
    """Find the term as a function of one outcome, scaled to 1 in the row."""
    assert source.side.left is not None
    numbers = [sign * float(x) for x in _NUMBER.findall(text) for sign in (1, -1)]
    known = np.unique(table[source.column][source.seen].to_numpy(float))
    probes = np.quantile(known, np.linspace(0, 1, _PROBES))
    near = np.outer(numbers, [1, 1, 1]) + 1e-6 * np.ptp(known) * np.array([-1, 0, 1])
    raw = np.r_[row[source.column].to_numpy(float), probes, near.ravel()]
    raw = raw[(raw >= known[0]) & (raw <= known[-1])]
    varied = _with_values(row, {source.column: raw.tolist()})
    y, t = source.side.left(varied).to_numpy(float), term(varied)
    finite = np.isfinite(y + t)
    y, t = y[finite], t[finite] / t[0]
    fitting = _candidates(source.equation, y, t, numbers)
    return next((x for x in fitting if np.allclose(x.at(y), t, 1e-9, 1e-9 * abs(t).max())), None)


def find_dependence(
    term: Term, text: str, target: int, sources: Sequence[Source], table: pd.DataFrame
) -> Dependence | None:
    """Split a term, which is written as ``text``; return None if it has no such form."""
    actual = term(table)
    usable = np.isfinite(actual) & np.all([x.seen for x in sources], axis=0)
    if not (usable & (actual != 0)).any():
        return None
    row = table.iloc[[np.argmax(np.where(usable, np.abs(actual), 0))]]
    categorical = [x for x in sources if x.side.kind in CATEGORICAL]
    shape = tuple(len(x.side.labels) for x in categorical)
    if np.prod(shape) > _MOST_CELLS:
        return None
    path = Path(target, (), tuple(x.equation for x in categorical), shape)
    with np.errstate(all="ignore"):
        if categorical:
            cells = zip(*product(*(x.examples(table) for x in categorical)), strict=True)
            values = {x.column: list(own) for x, own in zip(categorical, cells, strict=True)}
            entries = term(_with_values(row, values)) / term(row)
            path = replace(path, table=tuple(np.nan_to_num(entries).tolist()))
        for source in (x for x in sources if x not in categorical):
            if (curve := _curve(term, text, row, source, table)) is None:
                return None
            path = replace(path, curves=(*path.curves, curve))
        anchor = {x.column: row[x.column].iloc[0] for x in sources}
        rebuilt = term(table.assign(**anchor)) * path.at({x.equation: x.values for x in sources})
    rebuilt, actual = rebuilt[usable], actual[usable]
    same = np.allclose(rebuilt, actual, rtol=1e-7, atol=1e-9 * np.abs(actual).max())
    return Dependence(path, anchor) if same else None


def _enclosing_gate(
    marks: np.ndarray, target: int, source: Source, table: pd.DataFrame
) -> Path | None:
    """Return the narrowest gate by an outcome's categories or limit for the marked rows."""
    if source.side.kind in CATEGORICAL:
        entries = 1.0 * np.isin(range(len(source.side.labels)), source.values[marks])
        return Path(target, (), (source.equation,), entries.shape, tuple(entries.tolist()))
    lower = source.side.limits(table[source.seen])[0]
    if source.side.kind != "censored" or not lower.min() == lower.max() > -np.inf:
        return None
    return Path(target, (Curve(source.equation, "above", threshold=float(lower[0])),))


def confining(
    marks: np.ndarray, target: int, source: Source, table: pd.DataFrame
) -> tuple[Path, int] | None:
    """Find a gate by an outcome outside which no row is marked, unless that could be chance.

    Also return the rows inside it that are not marked.
    """
    if (marks & ~source.seen).any() or not marks.any():
        return None
    if (gate := _enclosing_gate(marks, target, source, table)) is None:
        return None
    inside = source.seen & (gate.at({source.equation: source.values}) > 0.5)
    n_seen, n_inside, n_marked = source.seen.sum(), inside.sum(), marks.sum()
    if n_inside == n_seen or (marks & ~inside).any():
        return None
    by_chance = stats.hypergeom.pmf(n_marked, n_seen, n_inside, n_marked) > _CHANCE
    return None if by_chance and n_marked < n_inside else (gate, int(n_inside - n_marked))


def looks_derived(column: np.ndarray, source: Source, table: pd.DataFrame) -> bool:
    """Say whether a column seems to be a product with an outcome, or a threshold of it."""
    known = source.seen & np.isfinite(column)
    marks = known & (column != 0)
    if marks.sum() > _FEW and confining(marks, source.equation, replace(source, seen=known), table):
        return True
    flagged, others = source.values[marks], source.values[known & ~marks]
    if min(len(flagged), len(others)) <= _FEW:
        return False
    return bool(flagged.min() > others.max() or flagged.max() < others.min())
