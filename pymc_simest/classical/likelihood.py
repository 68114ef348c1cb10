"""A model's weighted log-likelihood, on draws that can be renewed and raised."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType
from scipy.special import logsumexp

from pymc_simest.adapter.centring import Centring
from pymc_simest.adapter.factors import (
    has_simulated_parameter,
    log_terms,
    outcome_variables,
    under_simulator,
)
from pymc_simest.adapter.flat import FlatModel, joined
from pymc_simest.adapter.labels import names_in
from pymc_simest.adapter.log_density import LogDensity
from pymc_simest.adapter.penalty import Penalty
from pymc_simest.adapter.simulation import Simulation
from pymc_simest.adapter.wrapped import kernel_units, multiplier, noise_complaint
from pymc_simest.classical.units import Units
from pymc_simest.distributions.protocol import OutcomeRV, SimulatedRV, given_to, grouping_of
from pymc_simest.distributions.structural.bank import reweightings
from pymc_simest.distributions.structural.variable import StructuralRV
from pymc_simest.errors import FitError, Problem
from pymc_simest.graph.draws import Draws, replicate_seed
from pymc_simest.graph.numpy_mode import compile_to_numpy
from pymc_simest.graph.simulations import simulations, with_plans
from pymc_simest.graph.values import is_data, random_inputs, typical_value
from pymc_simest.optimize.conditioning import well_conditioned_basis
from pymc_simest.optimize.curvature import unit_scores
from pymc_simest.optimize.differences import jacobian
from pymc_simest.optimize.search import Maximum
from pymc_simest.simulators.settings import Simulator

_VALUE_REPLICATES = 8
_UNKNOWN_CELLS = 32  # taken for a unit of a Potential, to bound the memory of its draws


def accurate_simulator(rv: TensorVariable, own: Simulator) -> Simulator:
    """Return a variable's default simulator, on draws that are independent of ``own``'s."""
    return replace(rv.owner.op.default_simulator, random_seed=replicate_seed(own.seed, -1))


class Likelihood:
    """``objective`` has the weights scaled to a mean of 1; all else here is on their own scale.

    ``simulators`` gives settings for the simulated variables; draws that they leave open may be
    raised. ``weighting`` holds the weights and their type. ``adjust`` changes the settings of the
    simulations inside other factors.
    """

    def __init__(
        self,
        flat: FlatModel,
        factors: Sequence[TensorVariable],
        simulators: Mapping[TensorVariable, Simulator],
        weighting: tuple[object, str | None] = (None, None),
        adjust: Callable[[Simulator], Simulator] = lambda simulator: simulator,
    ) -> None:
        self.flat, self.factors, self.strength, model = flat, factors, 0.0, flat.model
        stated = _log_likelihoods(model, factors, simulators)
        if any(isinstance(v.type, RandomType) for v in ancestors(stated.values())):
            raise FitError(
                "The likelihood is random, as with a Minibatch. Fit all the data at once."
            )
        shapes = {x.name: _term_shape(flat, x, term) for x, term in stated.items()}
        self.units = Units(shapes, *weighting, potentials=tuple(x.name for x in model.potentials))
        self.units.rows = partial(observed_rows, model, factors, self.units.parts)
        rows = {x: np.count_nonzero(self.units.weights[self.units.parts[x.name]]) for x in stated}
        self.units.too_few = [x.name for x, n in rows.items() if 0 < n <= flat.behind(x).sum()]
        self.simulations: dict[str, Draws] = {}
        self.kernels: dict[str, Simulation] = {}
        """Those of the draws that are a kernel's."""
        self.simulators, parts = simulators, []
        self._multipliers: dict[str, float] = {}
        for factor, term in stated.items():
            if isinstance(factor.owner.op, StructuralRV):
                [self.simulations[factor.name]] = reweightings(term)
            else:
                simulation = self._simulation(factor, term, adjust)
                self.simulations[factor.name] = self.kernels[factor.name] = simulation
                term = simulation.graph
            parts.append(term.ravel())
        terms = pt.concatenate(parts)
        self._shared_weights = weights = pytensor.shared(self.units.weights)
        if self.units.weight_type:
            terms = pt.switch(weights > 0, terms, 0) * weights
        self.objective, self.centring = LogDensity(flat, [terms]), Centring.of(flat, terms)
        self.penalty = self.objective.penalty = Penalty(flat, factors)
        self.reweigh()

    def _simulation(
        self, factor: TensorVariable, term: TensorVariable, adjust: Callable[[Simulator], Simulator]
    ) -> Simulation:
        """Return the draws of any kernels in a factor's term."""
        if not simulations(term):
            return Simulation(term)
        flat, n_units = self.flat, int(np.prod(self.units.shapes[factor.name]))
        cells: float = _UNKNOWN_CELLS
        if factor in flat.model.observed_RVs:
            cells = np.asarray(typical_value(flat.model.rvs_to_values[factor])).size / n_units
        if factor in self.simulators:
            return Simulation(term, n_units, cells, by_unit=not has_simulated_parameter(factor))
        term = with_plans(term, lambda _, plan: replace(plan, simulator=adjust(plan.simulator)))
        measure = flat.in_theta([kernel_units(term), multiplier(term)])
        n_units, self._multipliers[factor.name] = compile_to_numpy(
            [flat.theta], measure, rewrite=False
        )(flat.start)
        return Simulation(term, int(n_units), cells)

    def simulators_in_use(self) -> dict[str, Simulator]:
        """Return the simulated variables' settings by name, with their draws as they now stand."""
        found = {rv.name: own for rv, own in self.simulators.items() if rv.name in self.kernels}
        return {
            name: replace(own, draws=self.kernels[name].count) if self.kernels[name].raised else own
            for name, own in found.items()
        }

    def wrapped_problems(self, logs: Sequence[np.ndarray]) -> list[Problem]:
        """Report noisy simulations inside other factors, given the terms under several draws."""
        own, problems = {rv.name for rv in self.simulators}, []
        for name, simulation in self.kernels.items():
            if simulation and name not in own and len(logs) > 1:
                errors = np.std(np.array(logs)[:, self.units.parts[name]], axis=0, ddof=1)
                if message := noise_complaint(
                    name, errors, simulation.n_units, self._multipliers[name], simulation.count
                ):
                    problems.append(Problem("degenerate weights", (name,), message))
        return problems

    def reweigh(self) -> None:
        """Follow the units' weights as they stand; they must have been given some at first."""
        self.scale = float(self.units.weights.mean())
        self._weights = self.units.weights / self.scale
        self._shared_weights.set_value(self._weights)
        self.penalise(self.strength)

    def penalise(self, strength: float) -> None:
        """Add the penalty to the objective. It weighs against rows, not against a population."""
        self.strength = strength if self.penalty else 0.0
        repeats = 1.0 if self.units.weight_type == "sampling" else self.scale
        self.objective.strength = self.strength / repeats

    def penalty_root(self, theta: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return a root of what the penalty adds to the variance of the summed scores.

        A sandwich without it would take the estimates that the penalty holds for precise ones.
        """
        if not self.strength:
            return np.zeros((len(theta), 0))
        per_row = self.scale if self.units.weight_type == "sampling" else 1.0
        return per_row * np.sqrt(self.strength) * self.penalty.curvature_root(theta, steps)

    def off_plateaus(self, start: np.ndarray, default: np.ndarray) -> np.ndarray:
        """Give their default start to the entries that are too near a bound to feel any slope."""
        start = start.copy()
        if self.centring.users:
            return start
        for k in np.flatnonzero(self.flat.transformed & (np.abs(start - default) > 4)):
            inwards = start + np.sign(default - start) * (np.arange(len(start)) == k)
            here, there = (self.objective.terms(theta, start) for theta in (start, inwards))
            if np.linalg.norm(there - here) < 0.05:
                start[k] = default[k]
        return start

    def better_basis(self) -> np.ndarray | None:
        """Return other axes for ``theta``, if some of its entries are nearly collinear."""
        flat, start = self.flat, self.flat.start
        if np.sum(~flat.transformed) < 2 or self.centring.users:
            return None
        rows: Callable[[np.ndarray], np.ndarray] = partial(self.objective.terms, anchor=start)
        if self.units.too_few:  # then the distributions' parameters show more than the units do
            inputs = [x for rv in flat.model.observed_RVs for x in rv.owner.inputs]
            moving = [x for x in inputs if isinstance(x, TensorVariable) and not is_data(x)]
            rows = joined(flat.evaluator(moving, quick=True)) if moving else rows
        elif self.objective.has_kernel:
            rows = self.objective.at(start, start).near
        return well_conditioned_basis(lambda x: np.nan_to_num(rows(x)), start, ~flat.transformed)

    @property
    def simulated(self) -> bool:
        """Whether any factor has draws."""
        return any(self.simulations.values())

    def reseed(self, replicate: int) -> None:
        """Use another set of draws in every factor; 0 is the stated one."""
        for simulation in self.simulations.values():
            simulation.reseed(replicate)

    def terms(self, theta: np.ndarray, anchor: np.ndarray) -> np.ndarray:
        """Return each unit's own log-likelihood; 0 if it has no weight."""
        return self._own(self.objective.terms(theta, anchor))

    def _own(self, weighted: np.ndarray) -> np.ndarray:
        return weighted / np.where(self._weights > 0, self._weights, 1)

    def scores(self, theta: np.ndarray, anchor: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return each unit's own score, (units, parameters); 0 where ``steps`` is."""
        return self._own(unit_scores(self.objective, theta, anchor, steps).T).T

    def replicates(self, end: Maximum) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the units' log-likelihoods under each set of draws in turn, and the gradient.

        The gradient is split into rows whose simulation errors are independent.
        """
        drawn = [x for x in self.simulations.values() if x]
        by_unit = self.objective.has_kernel and len(drawn) == 1 and drawn[0].by_unit
        for replicate in count():
            self.reseed(replicate)
            here = self.objective.at(end.theta, end.anchor)
            self.reseed(0)
            rows = here.gradient[None]
            if by_unit:
                rows = jacobian(here.near, end.theta, end.steps, value=here.terms)
            yield self._own(here.terms), self.scale * rows

    def value(
        self, theta: np.ndarray, brief: bool = False, logs: Sequence[np.ndarray] = ()
    ) -> tuple[float, float, float]:
        """Return the log-likelihood, its bias from simulation, and its sd over new draws.

        ``logs`` are the units' log-likelihoods under several sets of draws, if those are at hand.
        """
        weights, own = self.units.weights, self.terms(theta, theta)
        if not self.simulated:
            return float(weights @ own), 0.0, 0.0
        if brief:
            return float(weights @ own), np.nan, np.nan
        if not logs:
            logs = [own]
            for replicate in range(1, _VALUE_REPLICATES):
                self.reseed(replicate)
                logs.append(self.terms(theta, theta))
            self.reseed(0)
        # The mean of n sets of draws has 1 / n of one set's bias.
        table, n = np.array(logs), len(logs)
        gap, factors = table - table.mean(axis=0), np.ones(len(own))
        for name, factor in self._multipliers.items():
            if not 0 <= factor <= 1:  # the term is a multiple of a log-probability
                factors[self.units.parts[name]] = np.nan_to_num(factor, nan=1.0)
        bias = np.minimum(np.log(n) - logsumexp(gap / factors, axis=0), 0) * factors * n / (n - 1)
        spread = np.sqrt(weights**2 @ table.var(axis=0, ddof=1))
        if any(x.shared for x in self.centring.users.values()):
            spread = np.std(table @ weights, ddof=1)
        return float(weights @ own), float(weights @ bias), float(spread)

    def check_start(self, start: np.ndarray) -> None:
        """Name the variable and row behind a likelihood that is not finite at the start."""
        flat, terms = self.flat, self.objective.terms(start, start)
        if not np.isfinite(terms).all():
            _refuse_singular(flat, self.factors, start)
        for name, part in self.units.parts.items():
            if (
                bad := np.argwhere(
                    ~np.isfinite(np.atleast_1d(terms[part].reshape(self.units.shapes[name])))
                )
            ).size:
                variable, where = flat.model.named_vars[name], f"row {bad[0, 0]}"
                if isinstance(variable.owner.op, OutcomeRV):
                    names = names_in(flat.model, variable)
                    where = names.unit(bad[0, 0]) if names.units else where
                raise FitError(
                    f"The log-likelihood of {name!r} is not finite at the start, first in {where}. "
                    "Check the data there, or pass start= with other values of "
                    f"{flat.describe(flat.owners[flat.behind(variable)])}."
                )


def _log_likelihoods(
    model: pm.Model,
    factors: Sequence[TensorVariable],
    simulators: Mapping[TensorVariable, Simulator],
) -> dict[TensorVariable, TensorVariable]:
    exact = (x for x in outcome_variables(model) if not isinstance(x.owner.op, SimulatedRV))
    stated = {**dict.fromkeys(exact), **simulators}
    terms = {x: under_simulator(model, x, own) for x, own in stated.items() if x in factors}
    # PyMC's own derivation is slow, but knows more, such as variables that are not the model's.
    others = [x for x in factors if x not in terms or random_inputs([terms[x]])]
    try:
        derived = log_terms(model, others, jacobian=False) if others else []
        terms = dict(zip(others, derived, strict=True)) | terms
        return {x: terms[x] for x in factors}
    except (RuntimeError, ValueError) as error:
        if not any(x in str(error) for x in ("could not be derived", "Random variables detected")):
            raise
        raise FitError(
            f"PyMC cannot derive a likelihood for {[x.name for x in factors]}. Use fit_msm with "
            "moments=, which only simulates; or write the likelihood with SimulatedLikelihood."
        ) from error


def _refuse_singular(flat: FlatModel, factors: Sequence[TensorVariable], start: np.ndarray) -> None:
    """Blame a singular covariance, which only fixed= or start= can have made, before the data."""
    for rv in (x for x in factors if isinstance(x.owner.op, OutcomeRV)):
        if covariance := rv.owner.op.covariance(given_to(rv)):
            [value] = flat.evaluator([covariance.variable], quick=True)(start)
            if covariance.least_eigenvalue(value) < 1e-12:
                raise FitError(
                    f"The covariance of the {covariance.what} of {rv.name!r} is singular at the "
                    "start, so the log-likelihood is not finite. In fixed= and start=, keep "
                    "correlations inside their range, and variances above zero."
                )


def observed_rows(
    model: pm.Model, factors: Sequence[TensorVariable], parts: Mapping[str, slice]
) -> np.ndarray:
    """Count each unit's observations, as the data now stand: its rows in a long table."""
    counts = []
    for factor in factors:
        n_units = parts[factor.name].stop - parts[factor.name].start
        seen = np.ones(n_units)
        if isinstance(op := factor.owner.op, OutcomeRV) and not op.is_one_row:
            observed = np.asarray(typical_value(model.rvs_to_values[factor]))
            seen = op.observations(observed, factor.owner)
            if grouping := grouping_of(factor):
                seen = np.bincount(grouping.codes, seen.reshape(len(seen), -1).sum(axis=1))
        counts.append(seen.reshape(n_units, -1).sum(axis=1))
    return np.concatenate(counts)


def _term_shape(flat: FlatModel, factor: TensorVariable, term: TensorVariable) -> tuple[int, ...]:
    """Return a factor's shape of units, without simulating it if that can be helped."""
    if grouping := grouping_of(factor):
        return (len(grouping.labels),)
    if isinstance(factor.owner.op, OutcomeRV):
        term = flat.model.rvs_to_values[factor][(..., *[0] * (factor.ndim - term.ndim))]
    quick = compile_to_numpy([flat.theta], flat.in_theta([term]), rewrite=False)
    return np.shape(quick(flat.start)[0])
