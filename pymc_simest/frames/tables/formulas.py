"""Formulas over columns of any name, and the design matrices that they make."""

import re
from collections.abc import Iterable, Sequence

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError

from pymc_simest.frames.tables import columns as tables

CONSTANT = "constant"
_FUNCTIONS = {"sqrt": np.sqrt, "abs": np.abs}
_ALIAS = re.compile(r"_column(\d+)_")


class Formula:
    """``response ~ part | part``. Formulaic sees only plain aliases of the ``columns``."""

    def __init__(self, text: str, columns: Iterable[str], most_parts: int) -> None:
        if not isinstance(text, str) or text.count("~") != 1:
            raise ValueError(
                f"formula must be a string like 'choice ~ price + time'; got {text!r}."
            )
        self.columns = list(columns)
        bare = sorted((x for x in self.columns if not re.fullmatch(r"[\W\d]*", x)), key=len)[::-1]
        names = "|".join(map(re.escape, bare)) or "(?!)"
        pattern = rf"""`([^`]*)`|"[^"]*"|'[^']*'|(?<![\w.])({names})(?![\w.(]|\s*=(?!=))"""

        def alias(match: re.Match[str]) -> str:
            if (name := match[1] or match[2]) is None:
                return match[0]
            if name not in self.columns:
                raise tables.lacks("formula", name, self.columns)
            return f"_column{self.columns.index(name)}_"

        left, right = (re.sub(pattern, alias, side).strip() for side in text.split("~"))
        if not (response := _ALIAS.fullmatch(left)):
            raise tables.lacks("The left of formula", self.restored(left), self.columns)
        self.response = self.columns[int(response[1])]
        try:
            parsed = formulaic.Formula(right)
        except FormulaicError as error:
            raise ValueError(f"formula cannot be read: {self.restored(str(error))}") from None
        parts = [parsed] if isinstance(parsed, formulaic.SimpleFormula) else list(parsed.root)
        if len(parts) > most_parts:
            raise ValueError(
                f"formula has {len(parts)} parts between |; give at most {most_parts}."
            )
        self.has_constant = ["1" in map(str, part) for part in parts]
        self.parts = [[x for x in part if str(x) != "1"] for part in parts]
        self.parts += [[] for _ in range(most_parts - len(parts))]
        for name in (x for part in parts for x in part.required_variables):
            if (root := name.split(".")[0]) in self.columns:
                raise ValueError(
                    f"formula calls a method of {root!r}. Use a function, such as center({root})."
                )
            if not _ALIAS.match(name) and root not in ("contr", *_FUNCTIONS):
                raise tables.lacks("formula", str(name), self.columns)
        if self.response in (x for part in self.parts for x in self.variables(part)):
            raise ValueError(f"formula has {self.response!r} on both sides. Drop it on the right.")

    def restored(self, text: str) -> str:
        """Put the columns' names back."""
        return _ALIAS.sub(lambda match: self.columns[int(match[1])], text)

    def variables(self, part: Sequence[formulaic.parser.types.Term]) -> list[str]:
        """List the columns that some terms use."""
        return list(dict.fromkeys(self.columns[int(k)] for k in _ALIAS.findall(str(list(part)))))


class Terms:
    """One part of a formula. It learns its categories, centres and knots from the first table."""

    def __init__(self, formula: Formula, part: int, constant: bool, table: pd.DataFrame) -> None:
        self.formula, terms = formula, formula.parts[part]
        self.variables, self.levels = formula.variables(terms), {}
        marked = {
            formula.columns[int(k)] for k in re.findall(r"C\(_column(\d+)_ *[,)]", str(terms))
        }
        for name in self.variables:
            column = table[name]
            if name not in marked:
                tables.refuse_text_numbers(column, f" If they are labels, write C({name}).")
                if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
                    raise ValueError(
                        f"Column {name!r} holds dates. Turn them into numbers, such as years, or "
                        f"write C({name}) for a term each."
                    )
            if name in marked or not tables.is_numeric(column):
                self.levels[name] = tables.levels_of(column)
        self.spec = formulaic.SimpleFormula([*formulaic.Formula("1" if constant else "0"), *terms])
        self.spec = (matrix := self._evaluate(table)).model_spec
        self.labels = [
            CONSTANT if x == "Intercept" else _label(formula.restored(x)) for x in matrix
        ]
        if "(" in str(terms):
            some = np.r_[0, len(table) // 2]
            same = np.isclose(
                np.array(self._evaluate(table.iloc[some]), float),
                np.array(matrix, float)[some],
                equal_nan=True,
            )
            if not same.all():
                raise ValueError(
                    f"The term {self.labels[same.all(axis=0).argmin()]!r} depends on other rows, "
                    "so would change with new data. Use center() or scale(), or make it a column."
                )
        used = {x for label in matrix for x in formula.variables([label])}
        if idle := [x for x in self.variables if x not in used]:
            raise ValueError(
                f"Column {idle[0]!r} has a single label, so no effect. Drop that term."
            )

    def _evaluate(self, table: pd.DataFrame) -> formulaic.ModelMatrix:
        columns = {}
        for name in self.variables:
            if (levels := self.levels.get(name)) is None:
                values = tables.as_numbers(table[name], "This term").to_numpy()
            else:
                values = pd.Categorical.from_codes(tables.codes_in(table[name], levels), levels)
                if levels == [False, True] and isinstance(levels[0], bool):
                    values = values.codes.astype(float)
            columns[f"_column{self.formula.columns.index(name)}_"] = values
        try:
            with np.errstate(all="ignore"):
                data = pd.DataFrame(columns, index=range(len(table)))
                return self.spec.get_model_matrix(data, na_action="ignore", context=_FUNCTIONS)
        except FormulaicError as error:
            raise ValueError(
                f"formula cannot be evaluated: {self.formula.restored(str(error))}"
            ) from None

    def matrix(self, table: pd.DataFrame) -> np.ndarray:
        """Return a row of terms for each row."""
        values = np.array(self._evaluate(table), float).reshape(len(table), len(self.labels))
        if (bad := ~np.isfinite(values)).any():
            k, column = np.argwhere(bad)[0]
            raise ValueError(
                f"The term {self.labels[column]!r} is {values[k, column]} in row {table.index[k]} "
                f"({bad.any(axis=1).sum()} such rows). Mend the data, or the term."
            )
        return values


def _label(text: str) -> str:
    """Write a category as ``name=label``, since the summary puts brackets around terms."""
    text = re.sub(r"C\(([^,()]*)(?:[^()]|\([^()]*\))*\)(?=\[)", r"\1", text)
    return re.sub(r"\[(?:T\.)?([^\]]*)\]", r"=\1", text)
