"""A system of equations on a small table that was simulated from it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm

from pymc_simest.conformance.subject import Subject
from pymc_simest.families.system import System, system_model
from pymc_simest.frames.design import Design
from pymc_simest.frames.family import Family
from pymc_simest.frames.system.equation import Equation

_BRACKETS = np.array([-np.inf, -1, 0, 1.5, np.inf])


class SystemSubject(Subject):
    """Each left side is a plain name, and an interval's ends are plain names too."""

    def __init__(
        self, equations: Sequence[Equation], truth: Mapping[str, object], random_seed: int
    ) -> None:
        self.equations = equations
        super().__init__(System(), truth, random_seed)

    def _filled(self, table: pd.DataFrame, outcomes: np.ndarray) -> pd.DataFrame:
        """Add (N, E) outcomes to a table. Regimes add up, as each is 0 outside its own rows."""
        columns: dict[str, np.ndarray] = {}
        for equation, y in zip(self.equations, outcomes.T, strict=True):
            columns[equation.left] = columns.get(equation.left, 0) + y
        for equation in (x for x in self.equations if x.kind == "interval"):
            for k, name in enumerate((equation.lower, equation.upper)):
                columns[str(name)] = _BRACKETS[columns[equation.left].astype(int) + k]
        return table.assign(**columns)

    def _with_placeholders(self, table: pd.DataFrame) -> pd.DataFrame:
        rng, sizes, by_left = (
            self.rng("placeholders"),
            {"binary": 2, "ordinal": 3, "interval": 4},
            {},
        )
        for equation in self.equations:
            if equation.kind in sizes:
                by_left[equation.left] = rng.integers(sizes[equation.kind], size=len(table))
            else:
                limits = (
                    (equation.lower or 0, equation.upper)
                    if equation.kind == "censored"
                    else (-9, 9)
                )
                by_left[equation.left] = rng.normal(size=len(table)).clip(*limits)  # type: ignore[arg-type]
        outcomes = [by_left.pop(x.left, np.zeros(len(table))) for x in self.equations]
        return self._filled(table, np.transpose(outcomes))

    def _with_outcomes(
        self, table: pd.DataFrame, design: Design, drawn: np.ndarray
    ) -> pd.DataFrame:
        return self._filled(table, drawn[np.argsort(design.rows.index)])

    def build(
        self, table: pd.DataFrame, terms: str | None = None, family: Family | None = None
    ) -> pm.Model:
        if family is not None:
            raise ValueError("No family reads a system's table.")
        first, *others = self.equations
        first = replace(first, formula=f"{first.formula} + {terms}") if terms else first
        return system_model(table, first, *others)
