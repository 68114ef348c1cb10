"""Numbers that are stored as text or as categories, and so would get a term for each value."""

import re
import unicodedata
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

_DIGITS = r"(?:\d[\d.,'\u2019 \xa0\u202f]*|[.,]\d+)(?:[eE][-+]?\d+)?"
_PLAIN = re.compile(rf"\s*[-+\u2212]?[$€£]?\s*{_DIGITS}\s*([%$€£]|[^\W\d]{{1,7}}\.?)?\s*")
_AFFIXED = re.compile(rf"(\D*?)[-+\u2212]?({_DIGITS})(\D*|/\s*100\s*\D+|[^\d\s-]*[^\W\d]\^?[23])")
_COMPOUND = re.compile(
    r"\d+:\d\d(:\d\d)?([.,]\d+)?( ?[a-z]{1,4})?"  # 0:35
    r"|(pt)?\d+ ?(h|hrs?|hours?|d|days?|m|min|ft|')\.?,? ?\d+ ?([a-z]{1,7}\.?|\")?"  # 1h 20min
    r"|\d+ days? \d+:\d\d:\d\d|(\d+ )?\d+/\d\d?",
    re.IGNORECASE,
)
_CURRENCIES = re.compile(
    "aed|ars|aud|bdt|brl|cad|chf|clp|cny|cop|czk|dkk|dm|egp|eur|s?fr|ft|gbp|ghs|hkd|huf|idr|ils|inr"
    "|isk|jpy|kč|kes|kr|krw|ksh|mxn|myr|ngn|nok|nzd|php|pkr|pln|rm|rmb|ron|rp|rs|rub|sar|sek|sgd"
    "|thb|try|twd|uah|usd|vnd|zar|zł|ca|approx|about|"
)
_SAMPLE = 2000  # the distinct values that are examined
STATA = "If they are Stata's value labels, pass convert_categoricals=False to read_stata."


def _has_affixes(text: str) -> bool:
    """Say whether a text is one number with a currency or a unit, unlike "store 12"."""
    if _COMPOUND.fullmatch(text := text.strip()):
        return True
    if not (match := _AFFIXED.fullmatch(text)):
        return False
    money = any(unicodedata.category(x) == "Sc" for x in match[1])
    bare = _CURRENCIES.fullmatch(match[1].strip(" \xa0.(<>=~≈≤≥'\"-\u2212").lower())
    return bool(money or bare or re.search(r"\d[.,]\d", match[2]))


@dataclass(frozen=True)
class TextNumbers:
    """An example ``value`` and its ``row``, the ``remedy``, and whether the numbers are ``plain``.

    Plain numbers have at most a common symbol or a short unit.
    """

    name: object
    value: object
    row: int
    remedy: str
    plain: bool

    def __str__(self) -> str:
        return (
            f"Column {self.name!r} holds numbers stored as text, such as {self.value!r} in row "
            f"{self.row}. {self.remedy}."
        )


def _remedy(text: pd.Series, numeric: pd.Series) -> tuple[pd.Series, str]:
    """Mark the values that best show the fault, and say how to mend it."""
    if not numeric.all():
        if numeric.sum() == len(text) - 1 and numeric.index[~numeric][0] == 0:
            return ~numeric, (
                "Mend that cell, or read it as missing with na_values=; or, if its row is a second "
                "header, pass skiprows=[1] to read_csv"
            )
        return ~numeric, (
            "Mend such cells, or read them as missing with na_values=, then use pd.to_numeric"
        )
    if (signed := text.str.contains(r"^\s*\(.*\)\s*$|-\s*$|" "[\u2013\u2212]")).any():
        return signed, (
            "Write the negative ones with a leading '-', strip any symbols or units, and convert "
            "it with pd.to_numeric"
        )
    if (clock := text.str.contains(":", regex=False)).any():
        return clock, "Turn them into minutes or hours, as pd.to_timedelta does for h:mm:ss"
    if (commas := text.str.contains(",", regex=False)).any():
        return commas, (
            "Strip any symbols or units, and read the file with decimal=',', or with "
            "thousands=',' if that is what commas mean"
        )
    unread = pd.to_numeric(text, errors="coerce").isna()
    return (
        unread if unread.any() else numeric,
        "Strip any symbols or units, and convert it with pd.to_numeric",
    )


def find(column: pd.Series) -> TextNumbers | None:
    """Describe a column whose distinct values are mostly numbers in text, if it is one."""
    if column.dtype.kind != "O":
        return None
    distinct = column.dropna().drop_duplicates().iloc[:_SAMPLE].astype(object)
    if pd.api.types.infer_dtype(distinct) in ("integer", "boolean", "empty", "interval", "period"):
        return None
    text = distinct.astype(str).str.normalize("NFKC")
    numeric = text.map(lambda x: bool(_PLAIN.fullmatch(x))).astype(bool)
    plain = bool(numeric.mean() > 0.5)
    numeric |= text.map(_has_affixes).astype(bool)
    if numeric.mean() <= 0.5:
        return None
    marked, remedy = _remedy(text, numeric)
    row = marked.index[marked].min()
    return TextNumbers(column.name, distinct[distinct.index == row].iloc[0], row, remedy, plain)


def numeric_categories(column: pd.Series) -> np.ndarray:
    """Mark the categories in use that are numbers; there are none in other kinds of column."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return np.zeros(0, bool)
    used = column.cat.remove_unused_categories().cat.categories
    return np.array([isinstance(x, Real) and not isinstance(x, bool) for x in used], bool)
