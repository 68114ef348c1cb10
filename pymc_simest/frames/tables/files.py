"""Signs that pandas read a file wrongly, each with the argument of ``read_csv`` that mends it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd

from pymc_simest.frames.tables import columns as tables

_TOP = 20  # the rows in which a header is sought


def _sought_elsewhere(data: pd.DataFrame, wanted: str) -> Iterator[str]:
    """Say where the name of a column is, if not in the header."""
    names, name = [str(x) for x in data.columns], tables.tidy(wanted)
    top = data.head(_TOP)
    rows = [
        [*(index if isinstance(index, tuple) else [index]), *row]
        for index, row in zip(top.index, top.to_numpy(object), strict=True)
    ]
    for skipped, cells in enumerate([names, *rows]):
        texts = [x for x in cells if isinstance(x, str)]
        marks = [";", "\t", "|", ",", *[None] * (len(names) == 1)]
        for mark in marks:
            fields = [field for x in texts if len(x.split(mark)) > 1 for field in x.split(mark)]
            if name in (tables.tidy(x).strip("\"'") for x in fields):
                separator = repr(mark) if mark else r"r'\s+'"
                decimals = ", and decimal=',' if its numbers have commas" * (mark == ";")
                yield f"The columns were not split: pass sep={separator} to read_csv{decimals}."
                texts += fields
                break
        if skipped and name in (tables.tidy(x).strip("\"'") for x in texts):
            yield (
                f"The header is in row {skipped - 1} of the data: pass skiprows={skipped} to "
                "read_csv, and more if there are blank lines above it, with the default header=."
            )
            return
    for column in names:
        if column != wanted and column.strip() == wanted:
            yield (
                "The names have stray spaces: pass skipinitialspace=True to read_csv, or use "
                "data.rename(columns=str.strip)."
            )
        elif any(column == _garbled(x) for x in (wanted, "\ufeff" + wanted)):
            yield "The file was decoded wrongly: pass encoding='utf-8-sig' to read_csv."
    numbers = pd.to_numeric(pd.Series(names), errors="coerce").notna()
    if numbers.mean() >= 0.5:
        yield "The file may have no header: pass header=None and names=[...] to read_csv."


def _garbled(text: str) -> str:
    return text.encode().decode("cp1252", errors="replace")


def _stray_rows(data: pd.DataFrame) -> Iterator[str]:
    """Name the rows that hold no data."""
    filled = data.notna()
    counts = filled.sum(axis=1).to_numpy()
    if (empty := counts == 0).any():
        yield (
            f"Row {empty.argmax()} is empty ({empty.sum()} in all). The skip_blank_lines= of "
            "read_csv keeps lines that have separators, so use data.dropna(how='all')."
        )
    last = " ".join(x for x in data.iloc[-1] if isinstance(x, str))
    named = re.search(r"\b(total|sum|mean|average|source|note)s?\b", last, re.IGNORECASE)
    if len(data) > 2 and (named or 0 < counts[-1] <= counts[:-1].max() / 2):
        yield "If the last row is a total or a note, pass skipfooter=1 to read_csv."
    if len(data.columns) > 1:
        first, second = (data.iloc[:, k].astype(object) == str(data.columns[k]) for k in (0, 1))
        if (again := (first & second).fillna(False).to_numpy(bool)).any():
            yield (
                f"Row {again.argmax()} repeats the header: pass skiprows=[{again.argmax() + 1}] "
                "to read_csv."
            )
    unnamed = data.index.names[0] is None and not isinstance(data.index, pd.RangeIndex)
    if unnamed and not filled.iloc[:, -1].any():
        yield (
            "The last column is empty. If the lines end in a separator, the columns have shifted: "
            "pass index_col=False to read_csv."
        )


@contextmanager
def explained(data: object) -> Iterator[None]:
    """Add to an error about a table any sign that its file was read wrongly."""
    try:
        yield
    except (KeyError, ValueError) as error:
        if not isinstance(data, pd.DataFrame) or data.empty or len(error.args) != 1:
            raise
        if isinstance(error, tables.MissingColumn):
            hints = list(_sought_elsewhere(data, error.wanted))
        else:
            hints = list(_stray_rows(data))
        message = str(error.args[0])
        if any("dropna" in hint for hint in hints):  # that explains the missing values better
            message = message.replace(tables.READ_AS_MISSING, "")
        error.args = (" ".join([message, *hints]),)
        raise
