"""Predictions for models from ``system_model``."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations, product
from math import prod
from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd
import pymc as pm

from pymc_simest.adapter.results import AnyResult
from pymc_simest.distributions.descriptions import Expected, Integration
from pymc_simest.distributions.parameters import Parameters
from pymc_simest.distributions.system.expectations import Expectations
from pymc_simest.distributions.system.form import CATEGORICAL
from pymc_simest.errors import listed, warn
from pymc_simest.frames.family import refuse_size, require_one_of
from pymc_simest.frames.system.design import KNOWN, SystemDesign
from pymc_simest.frames.tables import columns as tables
from pymc_simest.reporting.outcomes import Outcomes
from pymc_simest.reporting.predictor import Prediction, Predictor, Scenario

Kind = Literal["observed", "latent", "selected", "joint"]
Held = Mapping[str, Hashable] | Sequence[str] | str | None
KINDS = ("observed", "latent", "selected", "joint")
_MOST_COMBINATIONS = 500


@dataclass(frozen=True)
class Question:
    """What to predict of a system. The attributes are the arguments of ``predict``."""

    equation: str | Sequence[str] | None = None
    kind: Kind = "observed"
    do: Held = None


@dataclass(frozen=True, eq=False)
class Intervention(Scenario):
    """A scenario in which some outcomes are ``held``, shifted or ``given``, by equation."""

    held: Mapping[int, np.ndarray | float] = field(default_factory=dict)
    shifts: Mapping[int, float] = field(default_factory=dict)
    given: Mapping[int, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Target:
    """An equation, the regimes of one outcome, or several whose categories are taken jointly.

    ``needs`` has all the equations that are evaluated for it.
    """

    name: str
    equations: tuple[int, ...]
    kind: Kind
    labels: tuple[Hashable, ...]
    is_probability: bool
    needs: tuple[int, ...]


class _SystemOutcomes(Outcomes):
    """Labels by equation and outcome. A row that lacks a term has no prediction that needs it."""

    def __init__(self, targets: Sequence[Target], known: np.ndarray) -> None:
        pairs = [(x, label) for x in targets for label in x.labels]
        self.labels = pd.MultiIndex.from_tuples(
            [(x.name, label) for x, label in pairs], names=["equation", "outcome"]
        )
        self.width = len(pairs)
        self.link = np.array(["logit" if x.is_probability else "identity" for x, _ in pairs])
        shown = np.transpose([known[:, x.needs].all(axis=1) for x, _ in pairs])
        self.position = np.where(shown, np.arange(self.width), -1)

    def average(self, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        shown = (self.position >= 0) & (weights[:, None] > 0)
        return weights @ np.where(shown, values, 0) / (weights @ shown)


class SystemPredictor(Predictor):
    """Answers a ``question`` about a system; the other arguments are those of ``predict``."""

    design: SystemDesign

    def __init__(
        self,
        result: AnyResult,
        data: object,
        model: pm.Model | None,
        level: float,
        max_samples: int,
        draws: int | None,
        simulation_tolerance: float | None,
        question: Question,
    ) -> None:
        require_one_of("kind", question.kind, KINDS)
        self.question = question
        super().__init__(result, data, model, level, max_samples, draws, simulation_tolerance)

    def position_of(self, argument: str, name: object) -> int:
        """Return the place of the equation with some name."""
        if name not in self.design.outcomes:
            raise ValueError(
                f"{argument} has {name!r}. Name an equation, out of {list(self.design.outcomes)}."
            )
        return self.design.outcomes.index(name)

    def own_outcomes(self, k: int) -> np.ndarray:
        """Return the rows' values of an outcome, which they must all have."""
        side, table = self.design.reader.equations[k].side, self.rows.table
        tables.require_columns(table, "This prediction", side.variables)
        tables.refuse_missing(table, "Fill it in, or leave the row out.", side.missing(table))
        return side.values(table)

    def _held(self) -> dict[int, np.ndarray | float]:
        do, held = self.question.do or {}, dict[int, np.ndarray | float]()
        for name in [do] if isinstance(do, str) else do:
            side = self.design.reader.equations[k := self.position_of("do", name)].side
            if side.kind == "interval":
                raise ValueError(f"do has {name!r}, an interval, which acts on no other equation.")
            if not isinstance(do, Mapping):
                held[k] = self.own_outcomes(k)
            elif side.kind == "binary":
                held[k] = 1.0 * tables.as_flags(pd.Series([do[name]], name=name))[0]
            elif side.kind == "ordinal":
                require_one_of(f"do[{name!r}]", do[name], side.labels)  # type: ignore[arg-type]
                held[k] = side.labels.index(do[name])
            elif isinstance(value := do[name], Real) and np.isfinite(float(value)):
                lower, upper = side.limits(self.rows.table)
                if not np.all((lower <= value) & (value <= upper)):
                    raise ValueError(
                        f"do[{name!r}] is {value!r}, which is beyond its censoring limit."
                    )
                held[k] = float(value)
            else:
                raise ValueError(f"do[{name!r}] must be a finite number; got {value!r}.")
        return held

    def target(self, name: str, kind: Kind) -> Target:
        """Describe the prediction for an equation, or for an outcome over all its regimes."""
        reader = self.design.reader
        several = name not in self.design.outcomes and name in reader.regimes
        group = reader.regimes[name] if several else [self.position_of("equation", name)]
        sides = [reader.equations[k].side for k in group]
        if len({x.labels for x in sides}) > 1:
            raise ValueError(f"The regimes of {name!r} have different categories. Name each.")
        for own in (reader.equations[k] for k in group if several):
            if own.selects_by_columns and own.where:
                needed = [x for x in own.where.variables if x not in reader.regimes]
                tables.require_columns(self.rows.table, f"The where= of {own.name!r}", needed)
        kind = "selected" if several and kind == "observed" else kind
        is_probability = sides[0].kind in CATEGORICAL and kind != "latent"
        labels = (1,) if sides[0].kind == "binary" else sides[0].labels
        labels = labels if is_probability else ("latent mean" if kind == "latent" else "mean",)
        needs = self._needs(group, selected=kind == "selected" or several)
        return Target(name, tuple(group), kind, labels, is_probability, needs)

    def _needs(self, equations: Sequence[int], selected: bool) -> tuple[int, ...]:
        form, found = self.design.reader.form, set(equations)
        for k in reversed(form.order):
            if k in found:
                found |= set(form.parents(k, gates=selected)) - set(self.held)
        return tuple(sorted(found))

    def _joint_target(self, names: Sequence[str] | None) -> Target:
        reader = self.design.reader
        categorical = [x.name for x in reader.equations if x.kind in CATEGORICAL]
        names = names or [
            x for x in categorical if self.position_of("equation", x) not in self.held
        ]
        group = [self.position_of("equation", name) for name in names]
        if not names or set(names) - set(categorical) or len(set(names)) < len(names):
            raise ValueError(
                f"kind='joint' takes distinct binary or ordinal equations, out of {categorical}; "
                f"got {list(names)}."
            )
        for j, k in combinations(group, 2):
            if not reader.revealed[j, k]:
                raise ValueError(
                    f"No row has both {self.design.outcomes[j]!r} and {self.design.outcomes[k]!r}, "
                    "so their joint probabilities are not identified. Name others in equation=."
                )
        labels = [reader.equations[k].side.labels for k in group]
        refuse_size(prod(map(len, labels)), _MOST_COMBINATIONS, "combinations", "Name fewer")
        cells = tuple(", ".join(map(str, x)) for x in product(*labels))
        return Target(
            ", ".join(names), tuple(group), "joint", cells, True, self._needs(group, False)
        )

    def _targets(self) -> list[Target]:
        given, kind = self.question.equation, self.question.kind
        names = [given] if isinstance(given, str) else given
        if kind == "joint":
            targets = [self._joint_target(names)]
        else:
            free = [str(x) for k, x in enumerate(self.design.outcomes) if k not in self.held]
            targets = [self.target(name, kind) for name in names or free]
        if not targets or any(k in self.held for x in targets for k in x.equations):
            raise ValueError("do= holds an outcome that is to be predicted. Name another equation.")
        return targets

    def _outcomes(self) -> Outcomes:
        self.held = self._held()
        self.targets = self._targets()
        outcomes = _SystemOutcomes(self.targets, self.cells[KNOWN])
        if (lacking := outcomes.position < 0).any():
            names = outcomes.labels[lacking.any(axis=0)].unique("equation")
            rows = self.rows.index[lacking.any(axis=1)]
            warn(
                f"{len(rows)} of {len(lacking)} rows lack a term that is needed for "
                f"{listed(map(repr, names))}, first row {rows.min()}. They are left out of those "
                "predictions, and of their averages."
            )
        return outcomes

    def reached_by(self, variable: str) -> np.ndarray:
        reader, marks = self.design.reader, []
        for target in self.targets:
            own = [reader.equations[k] for k in target.needs]
            if variable in reader.variables:
                reached = any(variable in x.variables for x in own)
            else:
                gates = target.kind == "selected" and len(target.equations) > 1
                k = self.position_of("variables", variable)
                reached = any(k in reader.form.parents(x.position, gates) for x in own)
                reached &= k not in target.equations
            marks += [reached] * len(target.labels)
        return np.array(marks)

    def causes(self, columns: Sequence[str], with_outcomes: bool) -> list[str]:
        """List those of some columns, and of the outcomes, that act on what is predicted."""
        outcomes = [str(x) for x in self.design.outcomes if with_outcomes and x not in columns]
        outcomes = [
            x for x in outcomes if not self.acts_by_threshold(self.position_of("variables", x))
        ]
        return [x for x in (*columns, *outcomes) if self.reached_by(x).any()]

    def acts_by_threshold(self, k: int) -> bool:
        """Say whether an outcome enters a step, so that a small change in it has no meaning."""
        form = self.design.reader.form
        needed = {j for x in self.targets for j in x.needs}
        return any(
            x.source == k and x.is_step
            for path in form.paths
            if path.target in needed
            for x in path.curves
        )

    def intervention(
        self,
        held: Mapping[int, np.ndarray | float] | None = None,
        shifts: Mapping[int, float] | None = None,
        given: Mapping[int, int] | None = None,
    ) -> Intervention:
        """Return a scenario with more outcomes held than the question has, or some shifted."""
        for k in filter(self.acts_by_threshold, shifts or ()):
            name = self.design.outcomes[k]
            raise ValueError(
                f"{name!r} acts through a threshold, so a small change in it has no single effect. "
                f"Compare shares(fit, do={{{name!r}: value}}) at a value on each side."
            )
        return Intervention(self.base.arrays, self.layout, held or {}, shifts or {}, given or {})

    def expected(
        self,
        at: Prediction,
        scenario: Scenario,
        values: Parameters[np.ndarray],
        integration: Integration,
    ) -> Expected:
        own = scenario if isinstance(scenario, Intervention) else self.intervention()
        held = {**self.held, **own.held}
        system = Expectations(self.op.form, values, integration, held, own.shifts, own.given)
        found = []
        for target in self.targets:
            group, selected = (
                target.equations,
                target.kind == "selected" or len(target.equations) > 1,
            )
            if target.kind == "joint":
                mean = system.joint(group)
            elif target.is_probability:
                mean = system.probabilities(*group, selected=selected)[:, -len(target.labels) :]
            elif (
                target.kind == "latent" or self.design.reader.equations[group[0]].kind == "interval"
            ):
                mean = system.latent(*group, selected=selected)
            else:
                mean = system.mean(*group, selected=selected)
            known = scenario.arrays[KNOWN][:, target.needs].all(axis=1, keepdims=True)
            found.append(np.where(known, mean, np.nan))
        return Expected(np.hstack(found), draws=system.draws)
