"""Wide choice data, with a row for each case, turned into long data."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

ALTERNATIVE = "__alternative__"
_SEPARATOR = r"[._:\- ]?"


def stubs(columns: Collection[str], alternatives: Sequence[Any]) -> dict[str, dict[int, str]]:
    """Find names like price.bus or bus_price; return their columns by stub and alternative."""
    found: dict[str, dict[int, str]] = {}
    order = sorted(range(len(alternatives)), key=lambda j: -len(str(alternatives[j])))
    for column in columns:
        for shape in ("(.+?){1}{0}", "{0}{1}(.+)"):
            for j in order:  # "price_minibus" belongs to minibus, and not to bus
                label = re.escape(re.sub(r"\.0$", "", str(alternatives[j])))
                if match := re.fullmatch(shape.format(label, _SEPARATOR), column, re.IGNORECASE):
                    found.setdefault(match[1], {})[j] = column
                    break
    return found


def refuse_strays(columns: Collection[str], used: dict[str, dict[int, str]]) -> None:
    """Refuse columns that seem to belong to an alternative that nobody chose."""
    rests = []
    for stub, own in used.items():
        shape = rf"{re.escape(stub)}(?:[._:\- ](.+)|(\d+))|(.+)[._:\- ]{re.escape(stub)}"
        matches = (re.fullmatch(shape, x) for x in columns if x not in own.values())
        rests.append({match[match.lastindex or 0] for match in matches if match})
    if rests and (common := sorted(set.intersection(*rests))):
        raise ValueError(
            f"The columns of {list(used)} also come for {common}, which nobody chose. List the "
            "alternatives to use in alternatives=."
        )


def lengthened(
    table: pd.DataFrame, used: dict[str, dict[int, str]], alternatives: Sequence[Any]
) -> pd.DataFrame:
    """Repeat each row for every alternative. A stub without a column for one is missing there."""
    if both := [stub for stub in used if stub in table]:
        raise ValueError(
            f"{both[0]!r} is a column, and so are {list(used[both[0]].values())}. Rename the first."
        )
    owned = [x for own in used.values() for x in own.values()]
    long = pd.concat([table.drop(columns=owned)] * len(alternatives))
    for stub, own in used.items():
        blank = pd.Series(np.nan, table.index)
        parts = [table[own[j]] if j in own else blank for j in range(len(alternatives))]
        long[stub] = pd.concat(parts).array
    long[ALTERNATIVE] = np.repeat(np.array(alternatives, object), len(table))
    return long
