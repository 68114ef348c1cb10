"""Expressions that make one column of others, such as ``log(wage)`` or ``union == 'yes'``."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from pymc_simest.frames.tables import columns as tables
from pymc_simest.frames.tables import syntax
from pymc_simest.frames.tables.formulas import ALIAS, with_aliases

_WORDS = {"and", "or", "not", "in", "True", "False"}


class Expression:
    """A column's name, or what ``DataFrame.eval`` reads. ``argument`` names it in messages."""

    def __init__(self, text: str, columns: Iterable[str], argument: str) -> None:
        columns, self.text, self.argument = list(columns), text.strip(), argument
        if self.text not in columns and re.search(
            r"(?<![=<>!])=(?!=)", re.sub(rf"`[^`]*`|{syntax.QUOTED}", "", text)
        ):
            raise ValueError(f"{argument} is {self.text!r}. To compare, write == and not =.")
        code = with_aliases(_without_methods(self.text), columns)
        self._aliases = {f"_column{k}_": columns[int(k)] for k in ALIAS.findall(code)}
        self.variables = list(self._aliases.values())
        self.is_column = code in self._aliases
        unquoted = re.sub(syntax.QUOTED, "", code)
        names = re.findall(r"`[^`]*`|(?<![\w.])[^\W\d][\w.]*+(?!\()", unquoted)
        if unknown := [x for x in names if x not in (*self._aliases, *_WORDS)]:
            raise tables.lacks(argument, unknown[0].strip("`"), columns)
        if not self.variables:
            raise ValueError(f"{argument} is {text!r}, which uses no column. Name one.")
        self._negated = set(
            re.findall(r"(?:\bnot\b|~)[\s(]*(_column\d+_)(?!\s*(?:[=<>!]|in\b|not in\b))", unquoted)
        )
        self._negates = bool(re.search(r"\bnot\b|~", unquoted))
        code = re.sub(r"\b(?:notna|notnull)\(\s*_column(\d+)_\s*\)", r"_known\1_", code)
        code = re.sub(r"\b(?:isna|isnull|isnan)\(\s*_column(\d+)_\s*\)", r"(~_known\1_)", code)
        self._needed = {k: name for k, name in self._aliases.items() if k in code}
        self._code = re.sub(rf"({syntax.QUOTED})|\bnp\.|\bI(?=\()|(\^)", _in_python, code)

    def __call__(self, table: pd.DataFrame) -> pd.Series:
        """Return the values. They are missing where a column is whose value is needed."""
        tables.require_columns(table, self.argument, self.variables)
        if self.is_column:
            return table[self.variables[0]]
        known = table[list(self._needed.values())].notna().all(axis=1).to_numpy(bool)
        columns = {k: table[name][known].infer_objects() for k, name in self._needed.items()}
        for alias, column in columns.items():
            tables.refuse_text_numbers(column)
            if self._negates and tables.is_numeric(column) and column.isin([0, 1]).all():
                columns[alias] = column.astype(bool)
            elif alias in self._negated and not tables.is_numeric(column):
                columns[alias] = pd.Series(tables.as_flags(column), column.index)
        for alias, name in self._aliases.items():
            columns[alias.replace("column", "known")] = table[name][known].notna()
        try:
            with np.errstate(all="ignore"):
                found = pd.DataFrame(columns).eval(self._code, engine="python")
        except (SyntaxError, NameError, TypeError, ValueError, NotImplementedError) as error:
            if len(self._needed) == 1 and "ufunc" in str(error):
                tables.as_numbers(table[self.variables[0]], self.argument)  # it names the row
            reason = ALIAS.sub(lambda match: self._aliases[match[0]], str(error))
            raise ValueError(
                f"{self.argument} is {self.text!r}, which cannot be evaluated: {reason}. Make it a "
                "column of the data."
            ) from None
        if not isinstance(found, pd.Series):
            raise ValueError(
                f"{self.argument} is {self.text!r}, which gives no value for each row."
            )
        values = np.full(len(table), np.nan)
        values[known] = found.to_numpy(float)
        return pd.Series(values, table.index, name=self.text)


def _without_methods(text: str) -> str:
    """Write pandas' methods for missing values and for membership as a function and an operator."""
    name = r"(`[^`]*`|[^\W\d][\w.]*?)"
    text = re.sub(rf"{name}\.(notna|notnull|isna|isnull)\(\)", r"\2(\1)", text)
    return re.sub(rf"{name}\.isin\((\[[^\]]*\])\)", r"(\1 in \2)", text)


def _in_python(match: re.Match[str]) -> str:
    """Keep a quoted label, write a power as Python does, and drop ``np.`` and ``I``."""
    return match[1] or "**" * (match[0] == "^")
