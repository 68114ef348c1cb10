"""A user's data frame in plain types, and the checks of its columns.

A table's index is each row's position in the user's frame, so that errors can name it.
"""

import difflib
import unicodedata
import warnings
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_simest.errors import FitWarning

_NUMBER = (
    r"\s*[-+\u2212]?[$€£]?\s*(\d[\d.,' \xa0\u202f]*|[.,]\d+)([eE][-+]?\d+)?"
    r"\s*([%$€£]|[^\W\d]{1,7}\.?)?\s*"  # a unit
)
FLAGS = {"yes": 1, "y": 1, "true": 1, "t": 1, "1": 1, "no": 0, "n": 0, "false": 0, "f": 0, "0": 0}


def _plain(column: pd.Series) -> pd.Series:
    """Replace nullable and Arrow types by NumPy's, and blank text by a missing value."""
    if isinstance(column.dtype, pd.CategoricalDtype | pd.PeriodDtype | pd.DatetimeTZDtype):
        return column
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return column
    values = column.astype(object).where(column.notna(), None)
    kind = pd.api.types.infer_dtype(values, skipna=True)
    if kind in ("floating", "decimal", "mixed-integer-float", "empty"):
        return values.astype(float)
    if kind in ("date", "datetime"):
        return pd.to_datetime(values)
    if kind in ("integer", "boolean"):  # with gaps these stay objects, as floats would round ids
        return values.infer_objects() if values.notna().all() else values
    return values.where(values.map(lambda x: not isinstance(x, str) or bool(x.strip())), None)


def as_table(data: Any) -> pd.DataFrame:
    """Return a copy of a pandas or polars frame; named index levels become columns."""
    if type(data).__module__.startswith("polars"):
        data = data.collect() if hasattr(data, "collect") else data
        columns = {}
        for x in data.get_columns():
            order = x.dtype.categories.to_list() if type(x.dtype).__name__ == "Enum" else None
            values = pd.Series(x.to_list(), dtype=object)
            columns[x.name] = pd.Categorical(values, order, ordered=True) if order else values
        data = pd.DataFrame(columns)
    if not isinstance(data, pd.DataFrame):
        raise TypeError(f"data must be a pandas or polars DataFrame; got {type(data).__name__}.")
    if not len(data):
        raise ValueError("data has no rows.")
    levels = [x for x in data.index.names if x is not None and x not in data.columns]
    data = (data.reset_index(levels) if levels else data).reset_index(drop=True)
    data = data.set_axis([str(x) for x in data.columns], axis=1)
    if twice := list(data.columns[data.columns.duplicated()]):
        raise ValueError(
            f"data has several columns named {twice[0]!r}. Rename or drop all but one."
        )
    return pd.DataFrame({name: _plain(data[name]) for name in data.columns})


def index_of(data: object) -> pd.Index | None:
    """Return the index of a pandas object, and None for any other."""
    return data.index if isinstance(data, pd.DataFrame | pd.Series) else None


def lacks(argument: str, name: Hashable, known: Iterable[str]) -> KeyError:
    """Return the error for a column that is not there."""
    known = [x for x in known if not x.startswith("__")]  # those are the readers' own
    close = [x for x in known if tidy(x).strip("\ufeff") == tidy(name)]
    close = close or difflib.get_close_matches(str(name), known, 2)
    hint = f"Did you mean {' or '.join(map(repr, close))}?" if close else f"It has {known[:30]}."
    return KeyError(f"{argument} names {name!r}, which is not a column of data. {hint}")


def require_columns(
    table: pd.DataFrame, argument: str, names: Hashable | Sequence[Hashable]
) -> list[str]:
    """Return one name, several or none as a list of columns."""
    names = [] if names is None else list(names) if isinstance(names, list | tuple) else [names]
    for name in names:
        if not isinstance(name, str | int) or str(name) not in table:
            raise lacks(argument, name if np.isscalar(name) else type(name).__name__, table.columns)
    return [str(x) for x in names]


def tidy(label: Hashable) -> str:
    """Return a label without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", str(label)).split()).casefold()


def first_row(bad: pd.Series) -> Hashable:
    """Return the position in the user's frame of the first marked row."""
    return bad.index[bad.to_numpy(bool)].min()


def levels_of(column: pd.Series) -> list[Hashable]:
    """Return the labels in use, in their categories' order or sorted; refuse near twins."""
    column = column.dropna()
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.remove_unused_categories().cat.categories.tolist()
    else:
        levels = column.drop_duplicates().tolist()
        levels.sort(key=str if len({type(x) for x in levels}) > 1 else None)
    if column.dtype.kind == "f" and len(column) and column.abs().max() >= 2.0**53:
        raise ValueError(
            f"Column {column.name!r} holds labels as floats so large that they were rounded. Read "
            "it as integers or text."
        )
    seen: dict[str, Hashable] = {}
    for label in levels if column.dtype.kind == "O" else ():
        if (twin := seen.setdefault(tidy(label), label)) is not label:
            rows = [first_row(column == x) for x in (twin, label)]
            raise ValueError(
                f"Column {column.name!r} has {twin!r} in row {rows[0]} and {label!r} in row "
                f"{rows[1]}, which differ only by letter case, spaces or type. Make them one, as "
                "with .str.strip().str.lower(), or rename one."
            )
    return levels


def codes_in(column: pd.Series, levels: Sequence[Hashable], what: str = "label") -> np.ndarray:
    """Return each value's position among the levels, which must hold it."""
    codes = pd.Index(levels, dtype=object).get_indexer(
        pd.Index(column.astype(object), dtype=object)
    )
    if (bad := codes < 0).any():
        value, row = column[bad].astype(object).iloc[0], column.index[bad][0]
        twins = [x for x in levels if tidy(x) == tidy(value)]
        hint = (
            f"Did you mean {twins[0]!r}?" if twins else f"The known ones are {list(levels)[:30]}."
        )
        raise ValueError(
            f"Column {column.name!r} has the unknown {what} {value!r} in row {row}. {hint}"
        )
    return codes


def is_numeric(column: pd.Series) -> bool:
    """Say whether a column holds numbers, and not labels or booleans."""
    kind = pd.api.types.infer_dtype(column, skipna=True)
    return column.dtype.kind in "iuf" or (column.dtype == object and kind == "integer")


def refuse_text_numbers(column: pd.Series, otherwise: str = "") -> None:
    """Refuse a column of text that is mostly numbers."""
    text = column.dropna().drop_duplicates()
    labelled = isinstance(column.dtype, pd.CategoricalDtype)
    if labelled or column.dtype.kind != "O" or is_numeric(column) or text.empty:
        return
    numeric = text.astype(str).str.fullmatch(_NUMBER).astype(bool)
    if numeric.mean() <= 0.5:
        return
    commas = numeric & text.astype(str).str.contains(",").astype(bool)
    row = first_row(~numeric if not numeric.all() else commas if commas.any() else numeric)
    remedy = "Strip any symbols or units, and convert it with pd.to_numeric"
    if not numeric.all():
        remedy = "Mend such cells, or read them as missing with na_values=, then use pd.to_numeric"
    elif commas.any():
        remedy = "Read the file with decimal=',', or with thousands=',' if that is what commas mean"
    value = text[text.index == row].iloc[0]
    raise ValueError(
        f"Column {column.name!r} holds numbers stored as text, such as {value!r} in row {row}. "
        f"{remedy}.{otherwise}"
    )


def as_numbers(column: pd.Series, argument: str) -> pd.Series:
    """Return a column that must be numeric."""
    refuse_text_numbers(column)
    if not is_numeric(column):
        raise ValueError(
            f"{argument} must be numbers, but column {column.name!r} is {column.dtype}."
        )
    return column.astype(float)


def as_flags(column: pd.Series, remedy: str = "") -> np.ndarray:
    """Read booleans, 0 and 1, or yes and no in any letter case."""
    values = column.astype(object)
    flags = values.map({x: FLAGS.get(tidy(x).removesuffix(".0")) for x in values.unique()})
    if (bad := flags.isna()).any():
        raise ValueError(
            f"Column {column.name!r} is {values[bad].iloc[0]!r} in row {bad.index[bad][0]}. Use "
            f"True and False, 1 and 0, or yes and no{remedy}."
        )
    return flags.to_numpy(bool)


def refuse_missing(holes: pd.DataFrame, remedy: str) -> None:
    """Name the first of the marked cells."""
    if (rows := holes.any(axis=1)).any():
        row = first_row(rows)
        name = holes[holes.index == row].any().idxmax()
        raise ValueError(
            f"Column {name!r} is missing in row {row} ({rows.index[rows].nunique()} rows have "
            f"missing values). {remedy}"
        )


def without_missing(
    table: pd.DataFrame, holes: pd.DataFrame, groups: np.ndarray, missing: str, what: str
) -> pd.DataFrame:
    """Refuse missing values; or drop every group of rows that has one, and say how many."""
    if missing not in ("error", "drop"):
        raise ValueError(f"missing must be 'error' or 'drop'; got {missing!r}.")
    if missing == "error":
        refuse_missing(holes, f"Fill it in, or pass missing='drop' to leave such {what} out.")
    lost = np.isin(groups, groups[holes.any(axis=1).to_numpy()])
    if lost.all():
        refuse_missing(holes, f"No {what} would be left without them.")
    if lost.any():
        counts = len(np.unique(groups[lost])), len(np.unique(groups))
        warnings.warn(
            f"Dropped {counts[0]} of {counts[1]} {what}, for missing values in "
            f"{list(holes.columns[holes.any()])}.",
            FitWarning,
            stacklevel=5,
        )
    return table[~lost]


def group_codes(table: pd.DataFrame, keys: Sequence[str]) -> np.ndarray:
    """Number the distinct combinations of some columns, in sorted order."""
    refuse_missing(
        table[list(keys)].isna(), "Fill in its identifiers; drop empty rows with dropna(how='all')."
    )
    codes = np.column_stack([codes_in(table[key], levels_of(table[key])) for key in keys])
    return np.unique(codes, axis=0, return_inverse=True)[1].ravel()


def group_labels(table: pd.DataFrame, keys: Sequence[str], codes: np.ndarray) -> pd.Index:
    """Return the identifiers of each group."""
    first = table[list(keys)].iloc[np.unique(codes, return_index=True)[1]]
    return pd.MultiIndex.from_frame(first) if len(keys) > 1 else pd.Index(first[keys[0]])


def within(values: pd.Series, codes: np.ndarray) -> pd.Series:
    """Mark the rows whose value is not the first that their group has."""
    numbered = pd.Series(pd.factorize(values)[0], values.index).where(values.notna().to_numpy())
    return (numbered != numbered.groupby(codes).transform("first")) & numbered.notna()
