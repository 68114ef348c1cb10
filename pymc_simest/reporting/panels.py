"""Predictions and likelihoods of new rows, by unit and beside each unit's past."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from pytensor.graph.traversal import ancestors
from scipy import special

from pymc_simest.adapter.simulation import Simulation
from pymc_simest.distributions.descriptions import Expected, Integration, Past
from pymc_simest.distributions.parameters import Parameters
from pymc_simest.distributions.protocol import SimulatedRV
from pymc_simest.frames import histories
from pymc_simest.frames.design import Cells, Design
from pymc_simest.frames.layout import Layout
from pymc_simest.graph.kernel_op import Anchor
from pymc_simest.graph.numpy_mode import compile_to_numpy
from pymc_simest.graph.values import substituted
from pymc_simest.reporting.predictor import Point, Prediction, Predictor, Scenario

Arrays = Mapping[str, np.ndarray]


class UnitLikelihood:
    """Each unit's log-probability of ``observed``, for any values of a predictor's containers."""

    def __init__(self, predictor: Predictor, draws: int | None) -> None:
        model, op, self.free = predictor.model, predictor.op, predictor.free
        if isinstance(op, SimulatedRV):
            op = op.with_simulator(
                replace(op.default_simulator, draws=draws, random_seed=op.simulator.seed)
            )
        self.containers = {name: model[name] for name in predictor.design.stored}
        inputs = {x: x.type() for x in (*self.free, *self.containers.values())}
        tuning = {x: x.type() for x in self.free}
        logp = op.logp(inputs[model["observed"]], predictor.rv.owner)
        self.simulation = Simulation(logp)
        marks = [
            x
            for x in ancestors([self.simulation.graph], self.free)
            if x.owner and isinstance(x.owner.op, Anchor)
        ]
        still = dict(zip(marks, substituted(marks, inputs | tuning), strict=True))
        [graph] = substituted([self.simulation.graph], inputs | still)
        self._inputs = [*inputs.values(), *tuning.values()]
        self._function: Callable[..., np.ndarray] = compile_to_numpy(self._inputs, graph)

    def __call__(self, at: Prediction, arrays: Arrays) -> np.ndarray:
        point, anchor = (
            [x[rv.name] for rv in self.free] for x in (at.point, (at.anchor or at).point)
        )
        values = [*point, *(arrays[name] for name in self.containers), *anchor]
        self.simulation.reseed(at.replicate)
        return self._function(
            *(np.asarray(x, own.dtype) for x, own in zip(values, self._inputs, strict=True))
        )


def _joined(past: Arrays, cells: Cells, layout: Layout) -> dict[str, np.ndarray]:
    """Put new cells in the containers of their units' past."""
    arrays = {name: values.copy() for name, values in past.items()}
    for name, values in {"present": np.True_, **cells}.items():
        arrays[name][layout.index] = values
    return arrays


class PanelPredictor(Predictor):
    """Keeps each unit's rows together, in as many periods as they need."""

    def _widened(self) -> Design:
        design = self.design
        ratios = (
            self.reads_outcomes
            or not design.family.distribution_for(design).rv_type.learns_from_past
        )
        self.histories = histories.lay_out(
            design, self.rows, self.conditional, self.conditional and ratios
        )
        self._likelihoods: dict[int | None, UnitLikelihood] = {}
        return self._with_room()

    def _with_room(self) -> Design:
        """Return the design with room for the new cells, or for each of them after a past."""
        if self.reads_outcomes or self.design.family.spacing != "any":
            return self.histories.design
        own = self.design.layout
        if self.design.family.distribution_for(self.design).rv_type.learns_from_past:
            design = self.design
        else:
            design = self.design.with_layout(
                replace(own, periods=tuple(range(len(own.periods) + 1)))
            )
        self.histories = replace(self.histories, design=design)
        return design

    def _place(self) -> Layout:
        if self.differs_by_unit():
            raise ValueError(
                "The model has variables with a value for each unit, so new rows cannot be laid "
                "out beside its own. Use predict without conditional=."
            )
        return self.histories.layout

    def likelihood(self, draws: int | None) -> UnitLikelihood:
        """Return the log-probability under so many draws of the default simulator."""
        if draws not in self._likelihoods:
            self._likelihoods[draws] = UnitLikelihood(self, draws)
        return self._likelihoods[draws]

    @cached_property
    def past(self) -> Arrays:
        """The containers of the units' fitted cells; where time matters, of the earlier ones."""
        layout = self.layout
        first = np.full(len(layout.units), len(layout.periods))
        np.minimum.at(first, layout.unit, 0 if layout.period is None else layout.period)
        return self.histories.past(np.arange(len(first)), first)

    def with_past(self, cells: Cells) -> Arrays:
        """Return the containers of those and of the new cells."""
        return _joined(self.past, cells, self.layout)


class ConditionalPredictor(PanelPredictor):
    """Predicts each cell given its unit's fitted outcomes."""

    conditional = True

    def _place(self) -> Layout:
        if not (self.design.response.categorical or self.op.learns_from_past):
            raise ValueError(
                "conditional=True does not serve this family. For a Poisson panel without slopes, "
                "conditional_moments gives each unit's effect."
            )
        return super()._place()

    @cached_property
    def _one_by_one(self) -> tuple[Arrays, Layout]:
        """The containers with a unit for each new cell, which has that cell and its past."""
        layout, own = self.layout, self.design.layout
        assert layout.period is not None
        period = layout.period
        if self.design.family.spacing == "any":
            period = np.full(len(period), len(own.periods) - 1)
        alone = Layout(np.arange(len(period)), self.rows.index, period, own.periods)
        return _joined(self.histories.past(layout.unit, period), self.cells, alone), alone

    def parameters(self, point: Point, arrays: Arrays) -> Parameters[np.ndarray]:
        """Where predictions are ratios, the design only has room for one new cell in a unit."""
        return super().parameters(
            point, arrays if self.op.learns_from_past else self._one_by_one[0]
        )

    def expected(
        self,
        at: Prediction,
        scenario: Scenario,
        values: Parameters[np.ndarray],
        integration: Integration,
    ) -> Expected:
        if self.op.learns_from_past:
            # What describes the person, such as their class shares, is as the new rows have it.
            then = self.parameters(at.point, self.past).as_dict()
            own = {
                k: then[k]
                for k, x in self.op.parameters.items()
                if x.by_cell or x.role != "parameter"
            }
            past = Past(self.past["observed"], values.replace(**own))
            return self.op.expected(values, replace(integration, past=past))
        (arrays, alone), likelihood, logs = self._one_by_one, self.likelihood(at.draws), []
        for code in range(self.design.width or len(self.design.outcomes)):
            observed = arrays["observed"].copy()
            observed[alone.index] = code
            logs.append(likelihood(at, {**arrays, "observed": observed}))
        shares = special.softmax(np.transpose(logs), axis=1)
        return Expected(self.layout.arrange(shares), draws=likelihood.simulation.count)
