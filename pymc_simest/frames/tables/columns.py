"""A user's data frame in plain types, and the checks of its columns.

A table's index is each row's position in the user's frame, so that errors can name it.
"""

import difflib
import unicodedata
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from pymc_simest.errors import warn
from pymc_simest.frames.tables import missing_codes, text_numbers
from pymc_simest.frames.tables.libraries import as_pandas

READ_AS_MISSING = (
    " If it is a label such as 'None' or 'NA', pass keep_default_na=False and na_values=[''] to "
    "read_csv."
)
_FIRST_LOOK = 2000
FLAGS = {"yes": 1, "y": 1, "true": 1, "t": 1, "1": 1, "no": 0, "n": 0, "false": 0, "f": 0, "0": 0}


def _plain(column: pd.Series) -> pd.Series:
    """Replace nullable and Arrow types by NumPy's, and blank text by a missing value."""
    if isinstance(column.dtype, pd.CategoricalDtype | pd.PeriodDtype | pd.DatetimeTZDtype):
        return column
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return column
    if column.dtype.kind in "iub" and column.notna().all():
        return column.astype(column.dtype.numpy_dtype)
    if column.dtype.kind == "f":
        return column.astype(float)
    values = column.astype(object).where(column.notna(), None)
    kind = pd.api.types.infer_dtype(values, skipna=True)
    if kind in ("floating", "decimal", "mixed-integer-float", "empty"):
        return values.astype(float)
    if kind in ("date", "datetime"):
        return pd.to_datetime(values)
    if kind == "timedelta":
        return pd.to_timedelta(values)
    if kind in ("integer", "boolean"):  # with gaps these stay objects, as floats would round ids
        return values.infer_objects() if values.notna().all() else values
    texts = values.unique() if kind == "string" else values
    blanks = {x for x in texts if isinstance(x, str) and not x.strip()}
    return values.where(~values.isin(blanks), None) if blanks else values


def as_table(given: object) -> pd.DataFrame:
    """Return a copy of a data frame of any library; named index levels become columns."""
    data = as_pandas(given)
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


class MissingColumn(KeyError):
    """A table lacks the column ``wanted``."""

    wanted = ""

    def __str__(self) -> str:
        return str(self.args[0])  # a KeyError would quote it


def lacks(argument: str, name: Hashable, known: Iterable[str]) -> MissingColumn:
    """Return the error for a column that is not there."""
    known = [x for x in known if not x.startswith("__")]  # those are the readers' own
    close = [x for x in known if tidy(x).strip("\ufeff") == tidy(name)]
    close = close or difflib.get_close_matches(str(name), known, 2)
    hint = f"Did you mean {' or '.join(map(repr, close))}?" if close else f"It has {known[:30]}."
    error = MissingColumn(f"{argument} names {name!r}, which is not a column of data. {hint}")
    error.wanted = str(name)
    return error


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
        as_text = (kinds := {type(x) for x in levels}) == {str} or len(kinds) > 1
        # An accent sorts alike whether it is stored with its letter or after it.
        levels.sort(key=(lambda x: unicodedata.normalize("NFC", str(x))) if as_text else None)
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
                f"{rows[1]}, which differ only by letter case, spaces, encoding or type. Make them "
                "one, as with .str.normalize('NFKC').str.strip().str.lower(), or rename one."
            )
    return levels


def codes_in(column: pd.Series, levels: Sequence[Hashable], what: str = "label") -> np.ndarray:
    """Return each value's position among the levels, which must hold it."""
    places, distinct = pd.factorize(column, use_na_sentinel=False)
    codes = pd.Index(levels, dtype=object).get_indexer(distinct.astype(object))[places]
    if (bad := codes < 0).any():
        value, row = column[bad].astype(object).iloc[0], column.index[bad][0]
        twins = [x for x in levels if tidy(x) == tidy(value)]
        hint = (
            f"Did you mean {twins[0]!r}?" if twins else f"The known ones are {list(levels)[:30]}."
        ) + missing_codes.hint(value)
        raise ValueError(
            f"Column {column.name!r} has the unknown {what} {value!r} in row {row}. {hint}"
        )
    return codes


def is_numeric(column: pd.Series) -> bool:
    """Say whether a column holds numbers, and not labels or booleans."""
    if column.dtype == object:
        return pd.api.types.infer_dtype(column, skipna=True) == "integer"
    return column.dtype.kind in "iuf"


def refuse_text_numbers(column: pd.Series) -> None:
    """Refuse a column of text that is mostly numbers."""
    if column.dtype == object and (found := text_numbers.find(column)):
        raise ValueError(str(found))


def as_numbers(column: pd.Series, argument: str) -> pd.Series:
    """Return a column that must be numeric. Categories will do, if all in use are numbers."""
    refuse_text_numbers(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.remove_unused_categories()
        if not (numeric := text_numbers.numeric_categories(column)).all():
            label = column.cat.categories[~numeric][0]
            raise ValueError(
                f"{argument} must be numbers, but column {column.name!r} has categories, such as "
                f"{label!r} in row {first_row(column == label)}. {text_numbers.STATA}"
            )
    elif not is_numeric(column):
        example = column.dropna().iloc[:1]
        shown = "".join(f", such as {x!r} in row {row}" for row, x in example.items())
        raise ValueError(
            f"{argument} must be numbers, but column {column.name!r} is {column.dtype}{shown}. "
            "Convert it with pd.to_numeric."
        )
    return column.astype(float)


def finite_numbers(column: pd.Series, argument: str) -> pd.Series:
    """Return a column that must be numeric and finite."""
    values = as_numbers(column, argument)
    if (bad := ~np.isfinite(values)).any():
        raise ValueError(
            f"Column {column.name!r} is {values[bad].iloc[0]} in row {bad.index[bad][0]}. "
            "Correct it, or drop the row."
        )
    return values


def as_flags(column: pd.Series, remedy: str = "") -> np.ndarray:
    """Read booleans, 0 and 1, or yes and no in any letter case."""
    if column.dtype == bool:
        return column.to_numpy(copy=True)
    places, distinct = pd.factorize(column, use_na_sentinel=False)
    values = distinct.tolist()
    flags = np.array([FLAGS.get(tidy(x).removesuffix(".0"), -1) for x in values], np.int8)[places]
    if (bad := flags < 0).any():
        value, labelled = values[places[bad][0]], isinstance(column.dtype, pd.CategoricalDtype)
        raise ValueError(
            f"Column {column.name!r} is {value!r} in row {column.index[bad][0]}. Use True and "
            f"False, 1 and 0, or yes and no{remedy}.{missing_codes.hint(value)}"
            + f" {text_numbers.STATA}"
            * labelled
        )
    return flags == 1


def _label_hint(table: pd.DataFrame, names: Iterable[str]) -> str:
    """Recall what pandas reads as missing, if any of these columns holds text."""
    kinds = (pd.api.types.infer_dtype(table[x], skipna=True) for x in names)
    return READ_AS_MISSING * any(kind == "string" for kind in kinds)


def refuse_missing(table: pd.DataFrame, remedy: str, holes: pd.DataFrame | None = None) -> None:
    """Name the first missing cell, or the first of those marked in ``holes``."""
    holes = table.isna() if holes is None else holes
    if (rows := holes.any(axis=1)).any():
        row = first_row(rows)
        name = holes[holes.index == row].any().idxmax()
        raise ValueError(
            f"Column {name!r} is missing in row {row} ({rows.index[rows].nunique()} rows have "
            f"missing values). {remedy}{_label_hint(table, [name])}"
        )


def without_missing(
    table: pd.DataFrame, holes: pd.DataFrame, groups: np.ndarray, missing: str, what: str
) -> pd.DataFrame:
    """Refuse missing values; or drop every group of rows that has one, and say how many."""
    if missing not in ("error", "drop"):
        raise ValueError(f"missing must be 'error' or 'drop'; got {missing!r}.")
    if not holes.any(axis=None):
        return table
    if missing == "error":
        refuse_missing(
            table, f"Fill it in, or pass missing='drop' to leave such {what} out.", holes
        )
    lost = np.isin(groups, groups[holes.any(axis=1).to_numpy()])
    if lost.all():
        refuse_missing(table, f"No {what} would be left without them.", holes)
    names = list(holes.columns[holes.any()])
    warn(
        f"Dropped {len(np.unique(groups[lost]))} of {len(np.unique(groups))} {what}, for missing "
        f"values in {names}.{_label_hint(table, names)}"
    )
    return table[~lost]


def group_codes(table: pd.DataFrame, keys: Sequence[str]) -> np.ndarray:
    """Number the distinct combinations of some columns, in sorted order."""
    refuse_missing(table[list(keys)], "Fill in its identifiers.")
    codes = np.zeros(len(table), np.int64)
    for column in (table[key] for key in keys):
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
            own = _dense_ranks(column.to_numpy())
        else:
            own = codes_in(column, levels_of(column))
        codes = _dense_ranks(codes * (own.max(initial=0) + 1) + own) if codes.any() else own
    return codes


def _dense_ranks(values: np.ndarray) -> np.ndarray:
    """Number some integers' distinct values from 0, in rising order."""
    if (values[1:] < values[:-1]).any():
        return pd.factorize(values, sort=True)[0]
    ranks = np.zeros(len(values), np.int64)
    np.cumsum(values[1:] != values[:-1], out=ranks[1:])
    return ranks


def first_rows(codes: np.ndarray) -> np.ndarray:
    """Return the position of each group's first row, in the order of the groups' codes."""
    firsts = np.full(codes.max(initial=-1) + 1, len(codes))
    np.minimum.at(firsts, codes, np.arange(len(codes)))
    return firsts[firsts < len(codes)]


def group_labels(table: pd.DataFrame, keys: Sequence[str], codes: np.ndarray) -> pd.Index:
    """Return the identifiers of each group."""
    first = table[list(keys)].iloc[first_rows(codes)]
    return pd.MultiIndex.from_frame(first) if len(keys) > 1 else pd.Index(first[keys[0]])


def within(values: pd.Series, codes: np.ndarray) -> pd.Series:
    """Mark the rows whose value is not the first that their group has."""
    known = values.notna().to_numpy()
    rows = slice(None) if known.all() else np.flatnonzero(known)
    plain = isinstance(values.dtype, np.dtype) and values.dtype.kind in "iufb"
    numbers, groups = (values.to_numpy() if plain else pd.factorize(values)[0])[rows], codes[rows]
    firsts = first_rows(groups)
    leading = np.zeros(groups.max(initial=-1) + 1, numbers.dtype)
    leading[groups[firsts]] = numbers[firsts]
    differs = np.zeros(len(values), bool)
    differs[rows] = numbers != leading[groups]
    return pd.Series(differs, values.index)


def first_change(values: pd.Series, codes: np.ndarray) -> str:
    """Name two rows of one group that differ, and their values; "" if there are none."""
    if not (differs := within(values, codes).to_numpy()).any():
        return ""
    marked = np.flatnonzero(differs)
    place = marked[values.index[marked].argmin()]
    leading = np.argmax((codes == codes[place]) & values.notna().to_numpy())
    here, there = values.iloc[[place, leading]].tolist()
    row, other = values.index[[place, leading]]
    return f"first in row {row} ({here!r}, but {there!r} in row {other})"


def varies_within(values: pd.Series, codes: np.ndarray) -> bool:
    """Say whether any group has several values. Mostly the first rows show that already."""
    return any(within(values.iloc[:n], codes[:n]).any() for n in (_FIRST_LOOK, None))
