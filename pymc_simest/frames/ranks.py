"""Reading rankings of the alternatives, from one column or from a column for each."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from pymc_simest.errors import listed, warn
from pymc_simest.frames.reader import Rows
from pymc_simest.frames.tables import columns as tables
from pymc_simest.kernels.logit.tasks import MOST_TIED

RANK = "__rank__"
"""The column of checked ranks, which count from 1 without gaps."""
PLACES = "places"
"""The container of each case's ranks in rising order."""


class _NoRankColumns(tables.MissingColumn, ValueError):
    """A wide table lacks its columns of ranks, perhaps as its file was read wrongly."""


def ranked_alternatives(formula: str, columns: Sequence[str]) -> pd.Series:
    """Return the labels of wide columns such as rank.bus, under the name on the formula's left."""
    stub = str(formula).partition("~")[0].strip().strip("`")
    name, found = re.escape(stub), list[Hashable]()
    for shape in (rf"{name}[._:\- ](.+)", rf"{name}(\d+)", rf"(.+)[._:\- ]{name}"):
        found = found or [match[1] for x in columns if (match := re.fullmatch(shape, x))]
    if len(found) < 2:
        error = _NoRankColumns(
            f"Wide rankings need a column for each alternative, such as '{stub}.bus' and "
            f"'{stub}.car', but the data have {listed(map(repr, columns))}. For long data, give "
            "case= and alternative=."
        )
        seen = re.search(rf"\b{name}[._]\w+", " ".join(columns))  # as in an unsplit header
        error.wanted = seen[0] if seen else stub
        raise error
    return pd.Series([int(str(x)) if str(x).isdigit() else x for x in found], name=stub)


def checked_ranks(column: pd.Series, cases: np.ndarray, offered: np.ndarray) -> np.ndarray:
    """Return each row's rank within its case. Missing ones share the last place."""
    values = tables.as_numbers(column, "Ranks").to_numpy()
    ranks = pd.Series(np.where(np.isnan(values), np.inf, values)).where(offered)
    ranks = ranks.groupby(cases).rank(method="dense")
    tied = ranks.groupby([cases, ranks.fillna(0)]).transform("size")
    for bad, fault in (
        (
            (values < 1) | np.isinf(values),
            "but 1 is the best rank. Count from 1, and leave unranked alternatives missing",
        ),
        (
            ~offered & ~np.isnan(values),
            "whose alternative is not available. Leave its rank missing",
        ),
        (
            (tied > MOST_TIED) & (ranks < ranks.groupby(cases).transform("max")),
            f"in a tie of over {MOST_TIED} alternatives. Only the last place can hold more",
        ),
    ):
        if (bad := np.asarray(bad)).any():
            k = int(bad.argmax())
            raise ValueError(
                f"Column {column.name!r} is {values[k]:g} in row {column.index[k]}, {fault}."
            )
    n_ranked, unranked = (
        np.bincount(cases, x)[cases] for x in (~np.isnan(values), offered & np.isnan(values))
    )
    if (doubtful := (unranked > 0) & (values > n_ranked)).any():
        k = int(doubtful.argmax())
        warn(
            f"Column {column.name!r} is {values[k]:g} in row {column.index[k]}, but its case ranks "
            f"only {n_ranked[k]:g} alternatives. The missing ones were put below it. If it marks "
            "the worst, give them a rank in between; otherwise count the ranks without gaps."
        )
    if not ranks.max() > 1:
        raise ValueError(
            f"Column {column.name!r} ties all the alternatives of every case. Correct it."
        )
    return ranks.fillna(0).to_numpy(np.int64)


def places_of(ranks: np.ndarray) -> np.ndarray:
    """Sort each case's ranks, with the zeros of empty slots last."""
    order = np.argsort(np.where(ranks > 0, ranks, ranks.shape[1] + 1), axis=1)
    return np.take_along_axis(ranks, order, axis=1)


def first_places(rows: Rows) -> np.ndarray:
    """Return the code of each case's best alternative; in a tie, the first."""
    best = np.flatnonzero(rows.table[RANK].to_numpy() == 1)
    return rows.code[best[np.unique(rows.cell[best], return_index=True)[1]]]
