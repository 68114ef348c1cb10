"""A family on a small table that was simulated from it."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_simest.adapter.flat import FlatModel
from pymc_simest.classical.fit import Fit
from pymc_simest.classical.msl import fit_msl
from pymc_simest.distributions.logit.latent_class import CLASS, LATER_CLASS
from pymc_simest.distributions.protocol import OutcomeRV
from pymc_simest.frames.design import Design, design_of
from pymc_simest.frames.family import ChoiceFamily, Family, PanelFamily
from pymc_simest.frames.models import choice_model, panel_model
from pymc_simest.graph.numpy_mode import compile_draws
from pymc_simest.graph.values import substituted

LIMIT = 4.5
"""The standard errors by which a Monte Carlo estimate may miss: once in 150,000 by chance."""
Made = TypeVar("Made")
_CELLS, _PERIODS = 900, 3
_ALTERNATIVES = ("bus", "car", "rail")


class DoesNotApply(Exception):
    """A check has nothing to say of this family."""


def require(holds: object, message: str) -> None:
    """Fail a check, unless every element of ``holds`` is true."""
    if not np.all(np.asarray(holds)):
        raise AssertionError(message)


def require_centred(samples: np.ndarray, message: str) -> None:
    """Fail a check, unless the independent rows of ``samples`` have mean 0 in every column."""
    mean, error = samples.mean(axis=0), samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    worst = np.max(np.abs(mean) / error.clip(1e-12))
    require(worst < LIMIT, f"{message}, by {worst:.1f} standard errors.")


def _covariates(family: Family, rng: np.random.Generator) -> pd.DataFrame:
    """Return a long table with gaps, whose identifiers do not sort in the order of its rows."""
    n_periods = _PERIODS if "period" in family.distribution.rv_type.outcome_axes else 1
    unit, time = np.divmod(np.arange(_CELLS), n_periods)
    table = pd.DataFrame({"id": [f"u{k}" for k in unit], "time": time + 1, "group": unit % 40})
    table["weight"] = rng.uniform(0.5, 1.5, unit.max() + 1)[unit]
    if n_periods > 1 and family.distribution.rv_type.presence():
        table = table[rng.random(len(table)) < 0.9]
    if isinstance(family, ChoiceFamily):
        table = table.merge(pd.DataFrame({"mode": _ALTERNATIVES}), how="cross")
        table = table[(table["mode"] != "car") | (rng.random(len(table)) < 0.85)]
    x, z = rng.normal(size=(2, len(table)))
    trait = rng.normal(size=_CELLS)[table["id"].str[1:].astype(int)]
    return table.assign(x=x, z=z, trait=trait).reset_index(drop=True)


def _placeholder(family: Family, table: pd.DataFrame, ranked: bool) -> pd.Series:
    """Return outcomes that the family can read, from which its model can first be built."""
    if ranked:
        return table.groupby(["id", "time"]).cumcount() + 1
    if not isinstance(family, PanelFamily):
        return table["mode"] == "bus"
    for levels in ((0, 1, 2), (0, 1), (1, 2, 3)):
        try:
            family.read_response(column := pd.Series(np.resize(levels, len(table)), name="y"))
        except ValueError:
            continue
        return column
    raise TypeError(f"{type(family).__name__} reads neither 0 and 1, nor small whole numbers.")


def _with_distinct_classes(model: pm.Model, rv: TensorVariable, value: np.ndarray) -> np.ndarray:
    """Move any latent classes apart, and make the first the largest."""
    dims = model.named_vars_to_dims.get(rv.name, ())
    if dims[:1] == (CLASS,) and model.rvs_to_transforms[rv] is None:
        return value + np.linspace(2, -2, len(value))[:, None]
    if dims[-1:] == (LATER_CLASS,):
        return np.vstack([-0.8 * np.arange(1, 1 + value.shape[1]), value[1:]])
    return value


class Subject:
    """A family's ``model`` of a ``table``, whose outcomes were drawn at the values ``truth``.

    The terms are the standard normal columns ``x`` and ``z``, and ``trait`` describes a unit.
    """

    def __init__(
        self, family: Family, truth: Mapping[str, object], random_seed: int, ranked: bool = False
    ) -> None:
        self.family, self.seed, self.ranked = family, random_seed, ranked
        self._made: dict = {}
        table = _covariates(family, self.rng("covariates"))
        first = self.build(self._with_placeholders(table))
        flat = FlatModel(first)
        turns = np.cos(2.0 * np.arange(len(flat.start)))
        theta = flat.start + np.where(flat.transformed, 0.2 * turns - 0.4, 0.6 * turns)
        values = flat.evaluator(first.free_RVs, quick=True)(theta)
        self.truth = {
            rv.name: _with_distinct_classes(first, rv, x)
            for rv, x in zip(first.free_RVs, values, strict=True)
        }
        self.truth |= {name: np.asarray(x, float) for name, x in truth.items()}
        self.table = self._with_outcomes(table, self.design_in(first), self.drawer(first)(0))
        self.model = self.build(self.table)
        self.design = self.design_in(self.model)
        self.rv = self.model[self.design.name]
        self.op: OutcomeRV = self.rv.owner.op

    def _with_placeholders(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(y=_placeholder(self.family, table, self.ranked))

    def _with_outcomes(
        self, table: pd.DataFrame, design: Design, drawn: np.ndarray
    ) -> pd.DataFrame:
        outcomes = drawn[design.layout.index][design.rows.cell]
        if self.ranked:
            outcomes = outcomes[np.arange(len(outcomes)), design.rows.slot]
        elif design.alternatives:
            outcomes = outcomes == design.rows.slot
        elif design.response.categorical:
            outcomes = np.array(design.outcomes)[outcomes]
        return table.assign(y=pd.Series(outcomes, design.rows.table.index))

    def rng(self, purpose: str) -> np.random.Generator:
        """Return a generator that is the same whichever checks are run."""
        return np.random.default_rng([self.seed, *purpose.encode()])

    def shared(self, make: Callable[["Subject"], Made]) -> Made:
        """Return what several checks need, made once."""
        if make not in self._made:
            self._made[make] = make(self)
        return self._made[make]

    @staticmethod
    def design_in(model: pm.Model) -> Design:
        """Return the design of a model that ``build`` made."""
        design = design_of(model)
        assert design is not None
        return design

    def build(
        self, table: pd.DataFrame, terms: str = "x + z", family: Family | None = None
    ) -> pm.Model:
        """Return a model of any such table."""
        family, formula = family or self.family, f"y ~ {terms}"
        if isinstance(family, PanelFamily):
            return panel_model(table, formula, unit="id", time="time", family=family)
        assert isinstance(family, ChoiceFamily)
        in_panel = family.distribution.rv_type.outcome_axes
        keys: dict = {"unit": "id", "time": "time"} if in_panel else {"case": "id"}
        keys["response"] = "rank" if self.ranked else "choice"
        return choice_model(table, formula, alternative="mode", family=family, **keys)

    def at_truth(self, graph: TensorVariable, model: pm.Model) -> TensorVariable:
        """Put the true values in place of a model's free variables."""
        known = {
            rv: rv.type.filter_variable(self.truth[rv.name].astype(rv.dtype))
            for rv in model.free_RVs
        }
        return substituted([graph], known)[0]

    def drawer(self, model: pm.Model) -> Callable[[int], np.ndarray]:
        """Return a function from a number to a data set that is drawn at the truth."""
        draw = compile_draws([], [self.at_truth(model.observed_RVs[0], model)])
        return lambda k: draw([], [self.seed, k])[0]

    @cached_property
    def draws(self) -> np.ndarray:
        """Independent data sets at the truth, along the first axis."""
        draw = self.drawer(self.model)
        return np.array([draw(k) for k in range(1, 301)])

    @cached_property
    def fit(self) -> Fit:
        """The model's MSL fit."""
        return fit_msl(self.model, progressbar=False)
