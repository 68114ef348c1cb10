"""Wide choice data, with a row for each case, turned into long data."""

import re
from collections.abc import Collection, Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

ALTERNATIVE = "__alternative__"
_SEPARATOR = r"[._:\- ]?"


Stubs = dict[str, dict[int, tuple[str, ...]]]


def stubs(columns: Collection[str], alternatives: Sequence[Hashable]) -> Stubs:
    """Find names like price.bus or bus_price; return their columns by stub and alternative."""
    found: Stubs = {}
    order = sorted(range(len(alternatives)), key=lambda j: -len(str(alternatives[j])))
    for column in columns:
        for shape in ("(.+?){1}{0}", "{0}{1}(.+)"):
            for j in order:  # "price_minibus" belongs to minibus, and not to bus
                words = re.sub(r"\.0$", "", str(alternatives[j])).split()
                label = _SEPARATOR.join(map(re.escape, words))
                if match := re.fullmatch(
                    shape.format(label, _SEPARATOR), column.strip(), re.IGNORECASE
                ):
                    own = found.setdefault(match[1], {})
                    own[j] = own.get(j, ()) + (column,) * (column not in own.get(j, ()))
                    break
    return found


def strays(columns: Collection[str], used: Stubs) -> list[str]:
    """List the labels of other alternatives for which every stub has a column."""
    rests = []
    for stub, own in used.items():
        name, taken = re.escape(stub), [x for columns in own.values() for x in columns]
        joined = "[._:\\- ]?" if stub[0].isupper() else "[._:\\- ]"  # as in TidePrice
        shape = rf"{name}(?:[._:\- ](.+)|(\d+))|(.+?){joined}{name}"
        matches = (re.fullmatch(shape, x) for x in columns if x not in taken)
        rests.append({match[match.lastindex or 0] for match in matches if match})
    return sorted(set.intersection(*rests)) if rests else []


def siblings(columns: Collection[str], stub: str, own: Mapping[int, tuple[str, ...]]) -> set[str]:
    """Return the other labels for which a stub has a column, named just as its ``own`` are."""
    taken, name = [x for names in own.values() for x in names], re.escape(stub)
    shapes = set()
    for column in taken:
        if match := re.match(rf"{name}({_SEPARATOR})", column):
            shapes.add(rf"{name}{re.escape(match[1])}([^\W_].*)")
        elif match := re.search(rf"({_SEPARATOR}){name}$", column):
            shapes.add(rf"(.*[^\W_]){re.escape(match[1])}{name}")
    matches = (re.fullmatch(shape, x) for shape in shapes for x in columns if x not in taken)
    return {match[1] for match in matches if match}


def lengthened(table: pd.DataFrame, used: Stubs, alternatives: Sequence[Hashable]) -> pd.DataFrame:
    """Repeat each row for every alternative. A stub without a column for one is missing there."""
    if both := [stub for stub in used if stub in table]:
        raise ValueError(
            f"{both[0]!r} is a column, and so are {list(used[both[0]].values())}. Rename the first."
        )
    if twice := [x for own in used.values() for x in own.values() if len(x) > 1]:
        raise ValueError(f"The columns {list(twice[0])} say the same thing. Keep one.")
    owned = [x for own in used.values() for (x,) in own.values()]
    long = pd.concat([table.drop(columns=owned)] * len(alternatives))
    for stub, own in used.items():
        blank = pd.Series(np.nan, table.index)
        parts = [table[own[j][0]] if j in own else blank for j in range(len(alternatives))]
        long[stub] = pd.concat(parts).array
        orders = [table[x].cat.categories for (x,) in own.values() if table[x].dtype == "category"]
        if len(orders) == len(own):  # the longest list of categories leads
            order = pd.unique(np.concatenate(sorted(orders, key=len, reverse=True)))
            long[stub] = pd.Categorical(long[stub].astype(object), order)
    long[ALTERNATIVE] = np.repeat(np.array(alternatives, object), len(table))
    return long
