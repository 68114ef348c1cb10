"""The columns of numbers that a formula's terms make of a table."""

import math
import re
from collections.abc import Hashable, Sequence

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from pymc_simest.frames.tables import columns as tables
from pymc_simest.frames.tables.formulas import FUNCTIONS, Formula

CONSTANT = "constant"
_PROBES = 8  # the rows on which a function is tried alone


def count_columns(formula: Formula, terms: Sequence[Term], table: pd.DataFrame) -> int:
    """Estimate how many columns some terms will make, without making them."""
    total = 0
    for term in terms:
        labels = [x for x in formula.bare([term]) if not tables.is_numeric(table[x])]
        sizes = (table[name].nunique() - 1 for name in {*labels, *formula.marked([term])})
        total += math.prod(max(size, 1) for size in sizes)
    return total


def _numbers(column: pd.Series) -> np.ndarray:
    return (column if column.dtype == float else tables.as_numbers(column, "This term")).to_numpy()


def _side_by_side(columns: Sequence[np.ndarray], n_rows: int) -> np.ndarray:
    return np.array(columns, float).reshape(len(columns), n_rows).T


def _alone(factor: Factor, state: dict) -> formulaic.ModelSpec:
    return formulaic.ModelSpec(formulaic.SimpleFormula([Term([factor])]), transform_state=state)


def _may_read_other_rows(factor: Factor) -> bool:
    """Say whether it calls any function of NumPy that need not work element by element."""
    names = re.findall(r"\bnp\.([\w.]+)\(", str(factor))
    return not all(isinstance(getattr(np, x, None), np.ufunc) for x in names)


def _depends_on_other_rows(label: str) -> ValueError:
    return ValueError(
        f"The term {label!r} depends on other rows, so would change with new data. Use center() "
        "or scale(), or make it a column."
    )


class Terms:
    """Some terms of a formula. They learn their categories, centres and knots from the first table.

    Where a value is missing, the terms that use it are 0. ``fitted`` has the rows that the model
    reads, if they are not those of ``table``.

    Attributes
    ----------
    labels : list of str
        The columns' labels. With ``constant``, the first is that one's.
    uses : list of list of str
        For each column, the table's columns that it is made from.
    levels : dict
        The categories of the table's columns that have any.
    """

    def __init__(
        self,
        formula: Formula,
        terms: Sequence[Term],
        constant: bool,
        table: pd.DataFrame,
        fitted: pd.DataFrame | None = None,
    ) -> None:
        self.formula, self.variables = formula, formula.variables(terms)
        marked, unmarked = formula.marked(terms), formula.unmarked(terms)
        self.levels: dict[str, list[Hashable]] = {}
        for name in self.variables:
            column = table[name]
            dated = column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype)
            if dated and name not in marked:
                raise ValueError(
                    f"Column {name!r} holds dates or durations. Turn them into numbers, such as "
                    f"years or minutes, or write C({name}) for a term each."
                )
            if name in marked or not tables.is_numeric(column):
                self.levels[name] = tables.levels_of(column)
        dtypes = {name: table[name].dtype for name in self.levels}
        self._ordered = {
            k for k, x in dtypes.items() if isinstance(x, pd.CategoricalDtype) and x.ordered
        }
        # In year + C(year):group, the first year is still a number.
        self._numbers = [x for x in unmarked if tables.is_numeric(table[x])]
        self._stand_ins = {x: table[x].iloc[table[x].notna().argmax()] for x in self.variables}
        # Only a function learns anything from the values, so other terms need no more than a row.
        has_functions = "(" in str(terms)
        matrix = self._learn(terms, constant, table if has_functions else table.iloc[:1])
        self._plain = self._plain_columns(list(matrix))
        self.labels = [CONSTANT if x == "Intercept" else self._label(x) for x in matrix]
        self.uses = [formula.variables([label]) for label in matrix]
        functions = (x for term in terms for x in term.factors if _may_read_other_rows(x))
        self._doubtful = {x: formula.variables([str(x)]) for x in functions}
        fitted = table if fitted is None else fitted
        self._fitted = fitted[self.variables if self._doubtful else []]
        self._tried_on_fitted: set[Factor] = set()
        if has_functions:
            self._refuse_other_rows(table, matrix.to_numpy(float))
        if idle := [x for x in self.variables if not any(x in own for own in self.uses)]:
            raise ValueError(
                f"Column {idle[0]!r} has a single label, so no effect. Drop that term."
            )

    def _learn(self, terms: Sequence[Term], constant: bool, table: pd.DataFrame) -> pd.DataFrame:
        """Set ``spec``. Each term learns its centre or knots from the rows that have its values."""
        state: dict = {}
        for term in (x for x in terms if "(" in str(x)):
            for factor in term.factors:
                known = table[self.formula.variables([str(factor)])].notna().all(axis=1)
                if known.any() and not known.all():
                    alone = self._evaluate(table[known.to_numpy()], _alone(factor, {}))
                    state |= alone.model_spec.transform_state
        every = formulaic.SimpleFormula([*formulaic.Formula("1" if constant else "0"), *terms])
        self.spec = formulaic.ModelSpec(every, transform_state=state)
        self.spec = (matrix := self._evaluate(table)).model_spec
        return matrix

    def _plain_columns(self, labels: Sequence[str]) -> list[str | None] | None:
        """Return each term's column, or None for the constant, if all are numbers as they stand."""
        known: dict[str, str | None] = {"Intercept": None}
        known |= {self.formula.alias(x): x for x in self.variables if x not in self.levels}
        return [known[x] for x in labels] if set(labels) <= set(known) else None

    def _label(self, text: str) -> str:
        """Write a category as ``name=label``, since the summary puts brackets around terms."""
        own = [str(x) for name in self.formula.variables([text]) for x in self.levels.get(name, ())]
        # Labels that could be taken for formulaic's own marks are matched whole.
        odd = sorted((x for x in own if "]" in x or x.startswith("T.")), key=len, reverse=True)
        level = "|".join([*map(re.escape, odd), r"[^\]]*"])
        pattern = rf"(?:C\(([^,()]*)(?:[^()]|\([^()]*\))*\))?\[(?:T\.)?({level})\](?=:|$)"
        return self.formula.restored(re.sub(pattern, r"\1=\2", self.formula.as_written(text)))

    def _refuse_other_rows(self, table: pd.DataFrame, whole: np.ndarray) -> None:
        some = np.r_[0, len(table) // 2]
        alone = np.array(self._evaluate(table.iloc[some]), float)
        if not (same := np.isclose(alone, whole[some], equal_nan=True)).all():
            raise _depends_on_other_rows(self.labels[same.all(axis=0).argmin()])

    def _differs_alone(self, factor: Factor, table: pd.DataFrame) -> bool:
        """Say whether a function gives a row alone another value than among a table's rows.

        It is tried where its variables and its values are extreme, which shows any split.
        """
        whole = self._evaluate(table, _alone(factor, dict(self.spec.transform_state)))
        values, names = np.array(whole, float), self._doubtful[factor]
        columns = [*(self._values(table[x]) for x in names if x not in self.levels), *values.T]
        rows = list(dict.fromkeys(k for x in columns for k in (np.argmax(x), np.argmin(x))))
        alone = [self._evaluate(table.iloc[[k]], whole.model_spec) for k in rows[:_PROBES]]
        rounding = 1e-12 * np.abs(values[np.isfinite(values)]).max(initial=0)
        return not np.allclose(np.vstack(alone), values[rows[:_PROBES]], 0, rounding, True)

    def _refuse_moving_functions(self, table: pd.DataFrame) -> None:
        """Refuse other values for a term such as a median split, which the first check can miss.

        The fit itself is right all the same, so only other data pay for this check.
        """
        for factor, names in self._doubtful.items():
            if table.empty or table[names].equals(self._fitted[names]):
                continue
            untried = [table] if factor in self._tried_on_fitted else [self._fitted, table]
            if any(self._differs_alone(factor, x) for x in untried):
                raise _depends_on_other_rows(self._label(str(factor)))
            self._tried_on_fitted.add(factor)

    def _values(self, column: pd.Series) -> np.ndarray | pd.Categorical:
        name, known = str(column.name), column.notna().to_numpy()
        if (levels := self.levels.get(name)) is None:
            return np.where(known, _numbers(column), self._stand_ins[name])
        codes = np.zeros(len(column), np.int64)
        codes[known] = tables.codes_in(column[known], levels)
        if name in self._numbers:
            return np.array(levels)[codes]
        if levels == [False, True] and isinstance(levels[0], bool):
            return codes.astype(float)
        return pd.Categorical.from_codes(codes, levels, ordered=name in self._ordered)

    def _evaluate(
        self, table: pd.DataFrame, spec: formulaic.ModelSpec | None = None
    ) -> formulaic.ModelMatrix:
        columns = {self.formula.alias(x): self._values(table[x]) for x in self.variables}
        try:
            with np.errstate(all="ignore"):
                data = pd.DataFrame(columns, index=range(len(table)))
                return (spec or self.spec).get_model_matrix(
                    data, na_action="ignore", context=FUNCTIONS
                )
        except FormulaicError as error:
            raise self.formula.failure("evaluated", error) from None

    def _unchecked(self, table: pd.DataFrame, for_missing: float) -> list[np.ndarray]:
        """Return each term's values, which may be views of the table."""
        if self._plain is None:
            self._refuse_moving_functions(table)
            columns = [x.to_numpy(float) for _, x in self._evaluate(table).items()]
        else:
            ones = np.broadcast_to(1.0, len(table))
            columns = [ones if x is None else _numbers(table[x]) for x in self._plain]
        for name in self.variables:
            if (absent := table[name].isna().to_numpy()).any():
                columns = [
                    np.where(absent, for_missing, x) if name in own else x
                    for x, own in zip(columns, self.uses, strict=True)
                ]
        return columns

    def where_known(self, table: pd.DataFrame) -> np.ndarray:
        """Return a row of terms for each row, with NaN where one is missing or has no value."""
        if not self.variables:
            return self.matrix(table)
        table = table[self.variables]
        new = {k: table[k].notna() & ~table[k].isin(x) for k, x in self.levels.items()}
        table = table.assign(
            **{k: table[k].astype(object).mask(x) for k, x in new.items() if x.any()}
        )
        values = _side_by_side(self._unchecked(table, np.nan), len(table))
        values[np.isinf(values)] = np.nan
        return values

    def columns(self, table: pd.DataFrame, minus_infinity: bool = False) -> list[np.ndarray]:
        """Return each term's values, for reading only; all are finite, or ``minus_infinity``."""

        def usable(x: np.ndarray) -> np.ndarray:
            return x < np.inf if minus_infinity else np.isfinite(x)

        columns = self._unchecked(table, 0.0)
        if not all(usable(x).all() for x in columns):
            bad = ~usable(values := _side_by_side(columns, len(table)))
            k, column = np.argwhere(bad)[0]
            raise ValueError(
                f"The term {self.labels[column]!r} is {values[k, column]} in row {table.index[k]} "
                f"({bad.any(axis=1).sum()} such rows). Mend the data, or the term."
            )
        return columns

    def matrix(self, table: pd.DataFrame, minus_infinity: bool = False) -> np.ndarray:
        """Return those values with a row of terms for each row."""
        return _side_by_side(self.columns(table, minus_infinity), len(table))
