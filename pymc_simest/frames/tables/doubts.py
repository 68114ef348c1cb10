"""Columns that can be read, but probably not as the user means them."""

import re
from collections.abc import Collection, Hashable
from dataclasses import dataclass

import pandas as pd

from pymc_simest.errors import listed, warn
from pymc_simest.frames.tables import columns as tables
from pymc_simest.frames.tables import missing_codes, text_numbers

_MANY_LEVELS = 20
# Colour codes, HTML, invisible characters, and marks that are not inside a number.
_LITTER = re.compile(
    r"""\x1b\[[\d;]*m|</?[a-z]+ ?/?>|&nbsp;|[\x00-\x1f\u200b-\u200f\ufeff\xad]"""
    r"""|(?<!\d)[ .,;_*`'"]|[ .,;_*`'"](?!\d)"""
)


def _shown(value: Hashable) -> str:
    return f"{value:.10g}" if isinstance(value, float) else repr(value)


@dataclass(frozen=True)
class Doubts:
    """Warns about any column but those in ``as_is``."""

    as_is: Collection[str]

    def _warn_of_codes(self, column: pd.Series, codes: list[Hashable]) -> None:
        if not codes or column.name in self.as_is or not (rows := column.isin(codes)).any():
            return
        warn(
            f"Column {column.name!r} has {listed(map(_shown, codes))}, first in row "
            f"{tables.first_row(rows)} ({rows.index[rows].nunique()} in all). That looks like a "
            "code for a missing value, but was taken as data. Replace it by NaN, as read_csv's "
            "na_values= does, and pass missing='drop'; or, if it is real, pass "
            f"as_is=[{column.name!r}]."
        )

    def about_values(self, column: pd.Series, ordinal: bool = False) -> None:
        """Warn of misspelt labels, and of codes for missing values."""
        self._warn_of_codes(column, missing_codes.codes_in_column(column, ordinal))
        self._warn_of_twins(column)

    def _warn_of_twins(self, column: pd.Series) -> None:
        """Warn of a rare label that is a common one but for stray marks, or a further line."""
        if column.dtype.kind != "O" or column.name in self.as_is:
            return
        counts = column.value_counts()
        commonest: dict[str, tuple[str, int]] = {}
        for label, count in counts[counts > 0].items():
            if isinstance(label, str) and (bare := _LITTER.sub("", label)):
                first_line = _LITTER.sub("", re.split(r"[\t\r\n]", label)[0])
                twin, most = commonest.get(first_line) or commonest.setdefault(bare, (label, count))
                if 2 * count < most:
                    warn(
                        f"Column {column.name!r} has {label!r} in row "
                        f"{tables.first_row(column == label)}, which was taken as another label "
                        f"than {twin!r}. Make them one; or, if they differ, pass "
                        f"as_is=[{column.name!r}]."
                    )
                    return

    def about_new_rows(self, column: pd.Series, fitted: pd.Series) -> None:
        """Warn of codes in a scenario's numbers that the fitted data did not have."""
        if column.dtype.kind in "iuf" and fitted.dtype.kind in "iuf":
            codes = missing_codes.codes_in_column(pd.concat([column, fitted]))
            self._warn_of_codes(column, [x for x in codes if not (fitted == x).any()])

    def about_identifiers(self, column: pd.Series) -> None:
        """Warn of codes among identifiers, which would merge unrelated rows."""
        codes = missing_codes.codes_in_column(column)
        self._warn_of_codes(column, [x for x in codes if not (isinstance(x, float) and x > -7)])
        last = column.iloc[-1]
        is_total = isinstance(last, str) and tables.tidy(last) in ("total", "totals", "sum")
        if is_total and column.name not in self.as_is and (column == last).sum() == 1:
            warn(
                f"The last row has {last!r} in column {column.name!r}, and was taken as a unit. If "
                "it sums the others, drop it; if not, name the column in as_is=."
            )
        self._warn_of_twins(column)

    def about_categories(self, column: pd.Series) -> None:
        """Refuse, or warn of, numbers and identifiers that would get a term for each value."""
        if column.dtype.kind != "O" or tables.is_numeric(column) or not column.count():
            return
        row, example = next(iter(column.dropna().iloc[:1].items()))
        name, count = column.name, column.nunique()
        share, confirm = count / max(column.count(), 1), f"If they are labels, write C({name})."
        many = count > _MANY_LEVELS and share > 0.1
        labelled = isinstance(column.dtype, pd.CategoricalDtype)
        numbers = text_numbers.numeric_categories(column)
        if numbers.any():
            # What astype("category") makes of whole numbers is meant; read_stata's is ordered.
            plain = numbers.all() and not column.cat.ordered and not many
            if plain and (column.dropna().astype(float) % 1 == 0).all():
                return
            refused, message = (
                False,
                (
                    f"Column {name!r} is a Categorical of numbers, such as {example} "
                    f"in row {row}, so each of its {count} values gets a term. "
                    f"{text_numbers.STATA} For one coefficient, make the column numeric."
                ),
            )
        elif found := text_numbers.find(column):
            refused = not labelled and (found.plain or many or count > 100)
            message = f"{found} As it is, each of its {count} values gets a term."
        elif many or (count > _MANY_LEVELS / 2 and share > 0.5):
            refused, message = (
                many and share > 0.5 and not labelled,
                (
                    f"Column {name!r} has {count} labels in {column.count()} rows, such as "
                    f"{example!r} in row {row}, and each gets a "
                    "term. If they are numbers stored as text, convert them with pd.to_numeric."
                ),
            )
        else:
            return
        if refused:
            raise ValueError(f"{message} {confirm}")
        if name not in self.as_is:
            warn(f"{message} {confirm}")
