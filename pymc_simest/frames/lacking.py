"""Attributes that an alternative does not have, as a car has no waiting time.

The values decide that, and ``none=``. An alternative's label never does.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pymc_simest.frames.tables import columns as tables

# In an alternative that is on offer in fewer of the cases, missing values are merely missing.
_RARELY_OFFERED = 0.1
ByAttribute = Mapping[str, list[int]]
"""The codes of some alternatives, for each attribute."""


@dataclass(frozen=True)
class Lacking:
    """Which alternatives lack which ``attributes``; their terms are 0 there.

    ``blank`` alternatives have no attribute that is not zero or missing. Where those are all zero,
    they are ``zeros``: numbers like any others, unless the terms cannot take them.
    """

    attributes: ByAttribute = field(default_factory=dict)
    blank: Sequence[int] = ()
    zeros: ByAttribute = field(default_factory=dict)

    def marks(self, name: str, codes: np.ndarray) -> np.ndarray:
        """Mark the rows whose alternative lacks an attribute."""
        return np.isin(codes, self.attributes.get(name, []))

    def applied(self, table: pd.DataFrame, codes: np.ndarray) -> pd.DataFrame:
        """Return a table in which a zero that stands for no value is missing."""
        changed = {}
        for name in self.attributes:
            column = table[name]
            if (zero := self.marks(name, codes) & _is_zero(column)).any():
                whole = column.dtype.kind in "iub"  # these must stay so, as labels
                changed[name] = (column.astype(object) if whole else column).mask(zero).array
        return table.assign(**changed)

    def with_zeros(self) -> "Lacking":
        """Return this with the blank alternatives' zeros taken as no value."""
        names = dict.fromkeys([*self.attributes, *self.zeros])
        both = {x: [*self.attributes.get(x, []), *self.zeros.get(x, [])] for x in names}
        return Lacking(both, self.blank)


def _is_zero(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "iufb":
        return (column == 0).to_numpy()
    return column.isin([0]).to_numpy()


def find_lacking(
    table: pd.DataFrame, cases: np.ndarray, codes: np.ndarray, none: int | None, label: object
) -> Lacking:
    """Examine a table of attributes. ``none`` is the code of the ``label`` given in ``none=``."""
    counts = np.bincount(codes)
    alternatives, sizes = np.flatnonzero(counts), counts[counts > 0]

    def everywhere(marks: np.ndarray) -> np.ndarray:
        if marks.all():
            return np.ones(len(alternatives), bool)
        return np.bincount(codes[marks], minlength=len(counts))[alternatives] == sizes

    names, columns = [], []
    for name, column in table.items():
        missing = column.isna().to_numpy()
        absent, empty = everywhere(missing), everywhere(missing | _is_zero(column))
        if not absent.all() and (absent.any() or tables.varies_within(column, cases)):
            flag = (~empty).sum() == 1 and everywhere(column.isin([1]).to_numpy())
            names.append(str(name))
            columns.append([absent, empty, ~everywhere(~missing), flag & ~empty])
    if not names:
        return Lacking()
    absent, empty, holed, flags = np.transpose(columns, (1, 2, 0))
    named = alternatives == none
    # A column that only the named alternative has, such as a flag for opting out, is its own.
    if (kept := ~empty[named] & ((~empty).sum(axis=0) > 1)).any():
        raise ValueError(
            f"none is {label!r}, but its {np.array(names)[kept[0]].tolist()} are not all zero or "
            "missing. Make them so, or omit none=."
        )
    usual = named | (sizes >= _RARELY_OFFERED * np.count_nonzero(np.bincount(cases)))
    blank = named | (usual & (empty | flags).all(axis=1) & empty.any(axis=1))
    without = named | (blank & holed.any(axis=1))
    lacks = (absent & usual[:, None]) | (empty & without[:, None])

    def by_attribute(marks: np.ndarray) -> ByAttribute:
        pairs = zip(names, marks.T, strict=True)
        return {name: alternatives[own].tolist() for name, own in pairs if own.any()}

    zeros = empty & (blank & ~without)[:, None]
    return Lacking(by_attribute(lacks), alternatives[blank].tolist(), by_attribute(zeros))
