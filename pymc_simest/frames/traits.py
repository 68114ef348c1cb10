"""Terms that describe a person, and so their class or the means of their coefficients."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from pymc_simest.frames.tables import columns as tables
from pymc_simest.frames.tables.formulas import Formula
from pymc_simest.frames.tables.terms import Terms

TRAITS = "traits"
"""Their container."""


def as_formula(argument: str, given: object) -> str:
    """Return a formula's right side, from that or from a list of columns."""
    if isinstance(given, list | tuple) and given and all(isinstance(x, str) for x in given):
        return " + ".join(f"`{x}`" for x in given)
    if (
        not isinstance(given, str)
        or not (text := given.strip().removeprefix("~").strip())
        or "~" in text
    ):
        raise ValueError(
            f"{argument} must be a formula's right side, such as 'age + income', or a list of "
            f"columns; got {given!r}."
        )
    return text


class Traits:
    """Some formulas' right sides. ``labels`` has each one's terms, without its constant."""

    def __init__(self, texts: Sequence[str], response: str, columns: Sequence[str]) -> None:
        self.formulas = [Formula(f"`{response}` ~ {text}", columns, 1) for text in texts]
        for text, formula in zip(texts, self.formulas, strict=True):
            if formula.offsets or not formula.has_constant[0]:
                raise ValueError(
                    f"The traits {text!r} must keep their constant, and have no offset."
                )
        self.variables = list(
            dict.fromkeys(k for x in self.formulas for k in x.variables(x.parts[0]))
        )
        self.labels: dict[str, list[str]] = {text: [] for text in texts}
        self.levels: dict[str, list[Hashable]] = {}

    def require_steady(self, table: pd.DataFrame, units: np.ndarray) -> None:
        """Refuse a trait that changes within a unit."""
        for name in self.variables:
            if change := tables.first_change(table[name], units):
                raise ValueError(
                    f"The trait {name!r} changes within a unit, {change}. Give each person one "
                    "value, such as their mean; or interact it with a term."
                )

    def learn(self, people: pd.DataFrame) -> None:
        """Learn the terms from a row for each person."""
        self._terms = [Terms(x, x.parts[0], True, people) for x in self.formulas]
        for text, terms in zip(self.labels, self._terms, strict=True):
            self.labels[text] = terms.labels[1:]
            self.levels |= terms.levels
            terms.formula.warn_of_doubts(terms.levels)
            for label, values in zip(terms.labels[1:], terms.matrix(people).T[1:], strict=True):
                if not np.ptp(values):
                    raise ValueError(f"The trait {label!r} is the same for everyone. Drop it.")

    def matrix(self, table: pd.DataFrame) -> np.ndarray:
        """Return all the formulas' terms side by side."""
        return np.hstack([terms.matrix(table)[:, 1:] for terms in self._terms])
