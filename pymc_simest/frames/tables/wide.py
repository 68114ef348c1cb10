"""Wide choice data, with a row for each case, turned into long data."""

import difflib
import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from itertools import takewhile

import numpy as np
import pandas as pd

ALTERNATIVE = "__alternative__"
_SEPARATOR = r"[._:\- ]?"


Stubs = dict[str, dict[int, tuple[str, ...]]]


def suffixes(alternatives: Sequence[Hashable], prefix: str = "") -> list[str]:
    """Return each alternative as a column's name has it, which is without the ``prefix``."""
    return [re.sub(r"\.0$", "", str(x)).removeprefix(prefix) for x in alternatives]


def stubs(columns: Collection[str], labels: Sequence[str]) -> Stubs:
    """Find names like price.bus or bus_price; return their columns by stub and alternative."""
    found: Stubs = {}
    order = sorted(range(len(labels)), key=lambda j: -len(labels[j]))
    words = [label.lower().split() or [""] for label in labels]
    for column in columns:
        lower = column.lower()
        near = [j for j in order if words[j][0] in lower]
        for shape in ("(.+?){1}{0}", "{0}{1}(.+)"):
            for j in near:  # "price_minibus" belongs to minibus, and not to bus
                label = _SEPARATOR.join(map(re.escape, labels[j].split()))
                if match := re.fullmatch(
                    shape.format(label, _SEPARATOR), column.strip(), re.IGNORECASE
                ):
                    own = found.setdefault(match[1], {})
                    own[j] = own.get(j, ()) + (column,) * (column not in own.get(j, ()))
                    break
    return found


def shared_prefix(columns: Collection[str], alternatives: Sequence[Hashable]) -> str:
    """Return the word that the labels start with and the columns leave out, as in choice1."""
    labels = suffixes(alternatives)
    shared = takewhile(lambda letters: len(set(letters)) == 1, zip(*labels, strict=False))
    prefix = "".join(letters[0] for letters in shared).rstrip("0123456789")
    if not prefix or any(len(own) > 1 for own in stubs(columns, labels).values()):
        return ""
    if not all(x[len(prefix)].isdigit() or x[len(prefix)].isupper() for x in labels if x != prefix):
        prefix = re.sub(r"[^\W_]*$", "", prefix)  # "mode_bus" and "mode_bike" keep their b
    return "" if prefix in labels else prefix


def plain(name: str) -> str:
    """Return a name without its capitals and punctuation."""
    return re.sub(r"[\W_]", "", name).lower()


def extended_label(label: str, known: Sequence[Hashable]) -> Hashable:
    """Return the known label to which this one adds a word, as bus_x does to bus; or None."""
    return next((x for x in known if re.match(rf"{re.escape(str(x))}[._:\- ]", label)), None)


def near_misses(columns: Collection[str], found: Stubs, stub: str, label: str) -> list[str]:
    """List the columns that may be a stub's for some alternative, under a misspelt name."""
    taken = {x for own in found.values() if len(own) > 1 for names in own.values() for x in names}
    free = [x for x in columns if x not in taken]
    others = [
        x for x in free if siblings([x], stub, found[stub]) and (x,) not in found[stub].values()
    ]
    bare = {plain(x): x for x in free if (x,) not in found[stub].values()}
    for name in (stub + label, label + stub):
        others += [bare[x] for x in difflib.get_close_matches(name.lower(), bare, cutoff=0.8)]
    return list(dict.fromkeys(others))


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
