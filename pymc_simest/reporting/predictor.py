"""A designed model's predictions on any rows, at one value of its parameters after another."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_simest.adapter.evaluation import require_shapes
from pymc_simest.adapter.results import AnyResult, Result, as_result
from pymc_simest.classical.fit import Fit
from pymc_simest.classical.results.summaries import critical_value
from pymc_simest.distributions.descriptions import Expected, Integration
from pymc_simest.distributions.parameters import Parameters
from pymc_simest.distributions.protocol import SimulatedRV, given_to
from pymc_simest.errors import listed, warn
from pymc_simest.frames import scenarios
from pymc_simest.frames.builder import build_model
from pymc_simest.frames.design import Cells, Design, design_of
from pymc_simest.frames.layout import Layout
from pymc_simest.frames.reader import constant_in
from pymc_simest.frames.tables import columns as tables
from pymc_simest.graph.draws import replicate_seed
from pymc_simest.graph.numpy_mode import compile_to_numpy, is_tame
from pymc_simest.graph.values import current_shape, substituted, typical_value
from pymc_simest.optimize.differences import derivative
from pymc_simest.reporting.outcomes import Outcomes
from pymc_simest.simulators.toolbox import require_count

Point = Mapping[str, np.ndarray]
"""Values of the model's free variables, by name."""
_STEP = 1e-3  # along a Change


@dataclass(frozen=True, eq=False)
class Scenario:
    """Values for the model's containers, in whole units, and where the cells lie among them."""

    arrays: Mapping[str, np.ndarray]
    layout: Layout

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """Pick the cells' predictions. Those of a cell without exposure are 0."""
        index = self.layout.index
        if "present" not in self.arrays or (present := self.arrays["present"][index]).all():
            return values[index]
        return np.where(present[:, None], values[index], 0.0)


@dataclass(frozen=True, eq=False)
class Change:
    """The containers' derivatives in some variable, divided by each cell's ``pace``.

    So no entry of ``arrays`` exceeds its term's typical spread, and one step suits all cells.
    """

    arrays: Mapping[str, np.ndarray]
    pace: np.ndarray


def designed_model(result: Result, model: pm.Model | None) -> tuple[pm.Model, Design]:
    """Return the model that was given, the result's own or the one in context; and its design."""
    model = model or result.model or pm.Model.get_context(error_if_none=False)
    if model is None:
        raise TypeError("Pass model=, or call this inside the model's with block.")
    if (design := design_of(model)) is None:
        raise ValueError("The model must come from choice_model or panel_model, or system_model.")
    return model, design


class Predictor:
    """Reads a result, its model and a table. The arguments are those of ``predict``."""

    reads_outcomes = conditional = False

    def __init__(
        self,
        result: AnyResult | Result,
        data: object,
        model: pm.Model | None,
        level: float = 0.95,
        max_samples: int = 400,
        draws: int | None = None,
        simulation_tolerance: float | None = 0.05,
    ) -> None:
        self.z, self.level, self.max_samples = critical_value(level), level, max_samples
        if draws is not None:
            require_count("draws", draws, 1)
        tolerance = simulation_tolerance
        if not (tolerance is None or (isinstance(tolerance, Real) and tolerance > 0)):
            raise ValueError(
                f"simulation_tolerance must be a positive number, or None; got {tolerance!r}."
            )
        self.draws, self.tolerance, self.own_rows = draws, tolerance, data is None
        self.result, self.fit = as_result(result), result if isinstance(result, Fit) else None
        model, design = designed_model(self.result, model)
        if data is None and any(not _holds(model[k], x) for k, x in design.stored.items()):
            raise ValueError(
                "pm.set_data has changed the model's data. Pass the data frame in data=."
            )
        self.result.require_belonging(model)
        self.result.require_same_rows(model, with_outcomes=self.reads_outcomes or self.conditional)

        self.design, self.rows = design, design.rows
        if data is not None:
            self.design, self.rows = scenarios.read_scenario(design, data, self.reads_outcomes)
        self.design = self._widened()
        # Its shapes are then frozen too.
        frozen = (data is not None or type(self) is not Predictor) and isinstance(
            model["observed"], Constant
        )
        self.model = (
            model
            if self.design is design and not frozen
            else _extended(model, build_model(self.design))
        )
        self.rv = rv = _linked(model, self.model, design.name)
        self.op, self._given = rv.owner.op, given_to(rv)
        upstream = set(ancestors(self._given, blockers=self.model.free_RVs))
        self.free = [x for x in self.model.free_RVs if x in upstream]
        self._containers = {k: self.model[k] for k in design.stored if self.model[k] in upstream}
        self._parameters = self.compile(self._given, self._containers)

        self.cells = self.design.cells(self.rows)
        self._undated: int | None = None
        self.layout = self._place()
        self.base = self.scenario(self.cells)
        self.outcomes = self._outcomes()

    def _outcomes(self) -> Outcomes:
        return Outcomes(self.design, self.cells, len(self.rows.index))

    def _widened(self) -> Design:
        """Return the design with all the periods that the rows need."""
        return self.design

    def _place(self) -> Layout:
        if self.own_rows:
            return self.design.layout
        placed = scenarios.place(self.design, self.rows, self.differs_by_unit())
        self._undated = placed.undated
        return placed.layout

    def require_choices(self, what: str) -> None:
        """Refuse a model of other outcomes."""
        if not self.design.alternatives:
            raise ValueError(f"{what} needs a model from choice_model.")

    def expected(
        self,
        at: "Prediction",
        scenario: Scenario,
        values: Parameters[np.ndarray],
        integration: Integration,
    ) -> Expected:
        """Return the distribution's prediction for whole units."""
        return self.op.expected(values, integration)

    def reached_by(self, variable: str) -> np.ndarray:
        """Mark the outcomes' labels on which a variable can have an effect."""
        return np.ones(len(self.outcomes.labels), bool)

    def differs_by_unit(self) -> bool:
        """Say whether anything but the design's containers gives each unit a value of its own."""
        n_units, model = self.design.layout.shape[0], self.model
        own, dims = set(self._containers.values()), model.named_vars_to_dims
        upstream = set(ancestors(self._given, blockers=model.free_RVs))
        others = [x for x in (*model.free_RVs, *model.data_vars) if x in upstream - own]
        if any(self.design.dims[0] in dims.get(x.name, ()) for x in others):
            return True
        return any(
            x.ndim > len(declared.names)
            and not own & set(ancestors([x], blockers=model.free_RVs))
            and current_shape(x)[0] == n_units > 1
            for x, declared in zip(self._given, self.op.parameters.values(), strict=True)
        )

    def compile(
        self, outputs: Sequence[TensorVariable], containers: Mapping[str, TensorVariable]
    ) -> Callable[[Point, Mapping[str, np.ndarray]], list[np.ndarray]]:
        """Make a function of a point and of some containers' values."""
        variables = [*self.free, *containers.values()]
        inputs = {x: x.type() for x in variables}
        graphs = substituted([x.copy() for x in outputs], inputs)
        rewrite = not is_tame(graphs, list(inputs.values())[: len(self.free)])
        function = compile_to_numpy(list(inputs.values()), graphs, rewrite)

        def evaluate(point: Point, arrays: Mapping[str, np.ndarray]) -> list[np.ndarray]:
            values = [*(point[x.name] for x in self.free), *(arrays[k] for k in containers)]
            return function(
                *(np.asarray(v, x.dtype) for v, x in zip(values, variables, strict=True))
            )

        return evaluate

    def points(self) -> list[Point]:
        """Return the result's one point, or up to ``max_samples`` of a posterior."""
        if self.fit and not self.fit.converged:
            raise ValueError("The fit did not converge, so it cannot predict.")
        names = [x.name for x in self.free]
        return [
            dict(zip(names, x, strict=True)) for x in self.result.points(names, self.max_samples)[1]
        ]

    def scenario(self, cells: Cells) -> Scenario:
        """Arrange cells in whole units."""
        return Scenario(self.design.arranged(cells, self.layout), self.layout)

    def parameters(self, point: Point, arrays: Mapping[str, np.ndarray]) -> Parameters[np.ndarray]:
        """Return the distribution's parameters."""
        return self._given.with_values(self._parameters(point, arrays))

    def check(self, point: Point) -> None:
        """Refuse values of the wrong shape, and rows without a period where the period matters."""
        require_shapes(self.free, [np.asarray(point[x.name]) for x in self.free])
        if self._undated is None:
            return
        layout, means = self.layout, []
        cell = np.flatnonzero(self.rows.firsts.index == self._undated)[:1]
        cells = {k: x[cell] for k, x in self.cells.items() if k != "present"}
        units = layout.units if self.differs_by_unit() else layout.units[:1]
        for period in range(len(layout.periods)):
            alone = Layout(
                layout.unit[cell] % len(units), units, np.array([period]), layout.periods
            )
            arrays = self.design.arranged(cells, alone)
            means.append(Prediction(self, point, draws=256).mean(Scenario(arrays, alone)))
        if not np.allclose(means, means[0], rtol=1e-4, atol=1e-7, equal_nan=True):
            time = self.design.reader.time
            raise ValueError(
                f"Row {self._undated} has no {time or 'time'!r} that the model knows, but its "
                f"predictions differ by period. Give each row one of {listed(layout.periods)}."
            )

    def weights(self, column: str | None) -> np.ndarray:
        """Return the cells' shares in an average."""
        weights = np.ones(len(self.rows.index))
        if column is not None:
            [name] = tables.require_columns(self.rows.table, "weights", column)
            numbers = tables.as_numbers(self.rows.table[name], "weights")
            weights = constant_in(numbers, self.rows.cell, "weights", "case")
            if not ((weights >= 0) & (weights < np.inf)).all() or not weights.any():
                raise ValueError(
                    f"weights must be finite, 0 or more, and not all 0; column {name!r} is not so."
                )
        elif self.fit and self.fit.weight_type and self.own_rows:
            message = "The fit was weighted, but this average is not. Name the column in weights=."
            warn(message)
        return weights / weights.sum()


def _holds(container: TensorVariable, stored: np.ndarray) -> bool:
    return np.array_equal(np.asarray(typical_value(container)), stored.astype(container.dtype))


def _extended(fitted: pm.Model, extended: pm.Model) -> pm.Model:
    """Return a model with more alternatives or periods, if it has the fitted one's parameters."""
    ours, theirs = ({x.name: current_shape(x) for x in m.free_RVs} for m in (fitted, extended))
    if changed := [name for name, shape in theirs.items() if ours.get(name) != shape]:
        raise ValueError(
            f"data has a new alternative or period, which would need more of {listed(changed)} "
            "than were estimated. Leave it out, or fit a model that treats all of them alike."
        )
    return extended


def _reads_data(variable: TensorVariable, model: pm.Model) -> bool:
    return bool(set(ancestors([variable], blockers=model.free_RVs)) & set(model.data_vars))


def _linked(fitted: pm.Model, extended: pm.Model, name: str) -> TensorVariable:
    """Return the observed variable, with the Deterministics that keep their shape as fitted.

    An internal coordinate may mean another correlation once there are more periods.
    """
    if extended is fitted:
        return fitted[name]
    kept = [
        x
        for x in fitted.deterministics
        if x.name in extended.named_vars
        and not _reads_data(x, fitted)
        and current_shape(x) == current_shape(extended[x.name])
    ]
    then = substituted(kept, {x: extended[x.name] for x in fitted.free_RVs})
    return substituted(
        [extended[name]], {extended[x.name]: y for x, y in zip(kept, then, strict=True)}
    )[0]


@dataclass
class Prediction:
    """A predictor at one ``point``, on one set of draws.

    Simulators are tuned at ``anchor``, by default the point. ``used`` counts their draws.
    The usual draws are divided by ``thinning``.
    """

    predictor: Predictor
    point: Point
    replicate: int = 0
    draws: int | None = None
    anchor: "Prediction | None" = None
    used: int = 0
    thinning: int = 1
    _values: dict[Scenario, Parameters[np.ndarray]] = field(default_factory=dict)
    _moves: dict[tuple[Scenario, Change], dict[str, np.ndarray]] = field(default_factory=dict)
    _expected: dict[Scenario, Expected] = field(default_factory=dict)

    def values(self, scenario: Scenario) -> Parameters[np.ndarray]:
        """Return the distribution's parameters."""
        if scenario not in self._values:
            self._values[scenario] = self.predictor.parameters(self.point, scenario.arrays)
        return self._values[scenario]

    def integration(self, scenario: Scenario, derivatives: bool = False) -> Integration:
        """Return the settings under which a distribution is to predict."""
        op = self.predictor.op
        seed = replicate_seed(
            op.simulator.seed if isinstance(op, SimulatedRV) else 0, self.replicate
        )
        anchors = (self.anchor or self).values(scenario)
        return Integration(seed, self.draws, anchors, derivatives, thinning=self.thinning)

    def _compute(
        self, values: Parameters[np.ndarray], scenario: Scenario, derivatives: bool
    ) -> Expected:
        op = self.predictor.op
        expected = self.predictor.expected(
            self, scenario, values, self.integration(scenario, derivatives)
        )
        wanted = (*scenario.layout.shape, self.predictor.outcomes.width)
        if np.shape(expected.mean) != wanted:
            raise ValueError(
                f"{type(op).__name__}.expected gave a mean of shape {np.shape(expected.mean)}. It "
                f"must be {wanted}: the data's shape, and then an axis over the outcomes."
            )
        self.used = max(self.used, expected.draws)
        return expected

    def mean(self, scenario: Scenario) -> np.ndarray:
        """Return (cells, outcomes) predictions."""
        expected = self._expected.get(scenario) or self._compute(
            self.values(scenario), scenario, False
        )
        return scenario.by_cell(expected.mean)

    def _moves_along(self, scenario: Scenario, change: Change) -> dict[str, np.ndarray]:
        """Return the derivatives of those parameters that a change moves."""
        if (scenario, change) in self._moves:
            return self._moves[scenario, change]
        arrays, ends = scenario.arrays, []
        for by in (_STEP, -_STEP):
            moved = {k: arrays[k] + by * x for k, x in change.arrays.items()}
            ends.append(self.predictor.parameters(self.point, {**arrays, **moved}).as_dict())
        moves = {
            k: (x - ends[1][k]) / (2 * _STEP)
            for k, x in ends[0].items()
            if not np.array_equal(x, ends[1][k], equal_nan=True)
        }
        # Other sets of draws need the same; but what is as large as the data is not worth keeping.
        if sum(map(np.size, moves.values())) < sum(map(np.size, change.arrays.values())):
            self._moves[scenario, change] = moves
        return moves

    def derivative(self, scenario: Scenario, change: Change) -> np.ndarray:
        """Return the (cells, outcomes) derivatives of the predictions along a change."""
        values, origin, one = self.values(scenario), np.zeros(()), np.ones(())
        if scenario not in self._expected:
            self._expected[scenario] = self._compute(values, scenario, True)
        expected, moves = self._expected[scenario], self._moves_along(scenario, change)
        total = sum(
            (expected.derivatives[k](x) for k, x in moves.items() if k in expected.derivatives),
            np.zeros(expected.mean.shape),
        )
        if rest := {k: x for k, x in moves.items() if k not in expected.derivatives}:

            def along(by: np.ndarray) -> np.ndarray:
                moved = values.replace(**{k: values.as_dict()[k] + by * x for k, x in rest.items()})
                return self._compute(moved, scenario, False).mean

            total = total + derivative(along, origin, one, _STEP)
        return scenario.by_cell(total) * change.pace[:, None]
