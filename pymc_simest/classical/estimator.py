"""What the classical estimators share: options, the rule for raising draws, and the result."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from pytensor.compile import SharedVariable
from pytensor.tensor import TensorVariable

from pymc_simest.adapter.centring import solved_variables
from pymc_simest.adapter.classes import with_weighted_shares
from pymc_simest.adapter.factors import simulated_variables
from pymc_simest.adapter.flat import FlatModel, check_data
from pymc_simest.adapter.labels import reported_variables
from pymc_simest.blas import one_blas_thread
from pymc_simest.classical import requirements, singular
from pymc_simest.classical.fit import Fit
from pymc_simest.classical.fixed import start_at, with_fixed
from pymc_simest.classical.likelihood import Likelihood
from pymc_simest.classical.options import FitOptions
from pymc_simest.classical.problems import HARMLESS
from pymc_simest.classical.random_effects import refuse_random_effects
from pymc_simest.classical.results.covariances import Covariances, default_kind
from pymc_simest.classical.results.delta import PointEstimate, Reported
from pymc_simest.classical.results.fingerprints import fingerprints
from pymc_simest.classical.results.inference import Inference, Recipe
from pymc_simest.classical.results.moment_table import MomentTable
from pymc_simest.classical.results.report import PENALTY
from pymc_simest.classical.units import Units
from pymc_simest.distributions.structural.bank import Structure
from pymc_simest.errors import Problem, warn
from pymc_simest.frames.design import design_digest, design_notes
from pymc_simest.frames.ordering import in_model_order
from pymc_simest.graph.draws import Draws
from pymc_simest.graph.numpy_mode import quick_graphs
from pymc_simest.optimize.optimizers import as_optimizer
from pymc_simest.simulators.settings import Simulator

_MOST_RAISES = 3
_USUAL_TOLERANCE = 0.05
LEAST_BEND = 0.02
"""A smaller change in a standard error is not told from the error of its differences."""
_SLIGHT_NOISE = 0.2  # of a standard error, which adds 2% to the total error
_SLIGHT_BEND = 0.1  # the share by which the draws may change a standard error, if more are dear
_MOST_WORK = 2**27  # units times draws times parameters; such a round takes about half a minute


class Weighted(Protocol):
    """Something that sums over weighted units."""

    units: Units

    def reweigh(self) -> None:
        """Follow the units' weights as they now stand."""


@dataclass
class Solution:
    """An estimator's answer on the scale of ``theta``; ``facts`` are attributes of the Fit."""

    point: PointEstimate
    covariances: Covariances | None
    """None if the search did not converge."""
    problems: list[Problem]
    n_iterations: int
    evidence: dict[str, float | str]
    facts: dict[str, Any] = field(default_factory=dict)
    strength: float = 0.0
    """That of the penalty under which it was found."""
    inverse: np.ndarray | None = None
    """Of the negative Hessian, for a search that goes on from here."""
    moments: MomentTable | None = None
    other_roots: Sequence[np.ndarray] = ()
    """If the draws seem to bend the Hessian: a root of its inverse, and then those on others."""

    @property
    def faults(self) -> list[Problem]:
        """The problems under which the estimates are no solution."""
        harmless = HARMLESS | ({singular.KIND} if self.strength else set())
        return [x for x in self.problems if x.kind not in harmless]


def _work(structures: Sequence[Structure]) -> dict[str, int]:
    """Return the running counts of black-box solves, and of centres for their draws."""
    counts = [(x.box.count, x.n_centres) for x in structures]
    return {"solves": sum(x[0] for x in counts), "centres": sum(x[1] for x in counts)}


class Estimator:
    """Builds a model's graphs once; ``run`` then fits the data as they stand at that time."""

    method: str
    brief = False
    """Whether to leave out what only a fit's report needs, such as its simulation errors."""
    pivot: np.ndarray | None = None
    """A point whose labels any latent classes take. Without one they are in order of size."""

    def __init__(self, model: pm.Model | None, **given: Any) -> None:
        options = FitOptions(**given)
        self.options = dict(vars(options))
        self.model = model = pm.modelcontext(model)
        self.automatic = options.penalty == "auto"
        self.strength = 0.0 if self.automatic else float(options.penalty)
        self.optimizer = as_optimizer(options.optimizer)
        self.factors = requirements.likelihood_factors(model, options.include_potentials)
        with quick_graphs():
            check_data(model)
        self.weighting = in_model_order(model, "weights", options.weights), options.weight_type
        self.cluster = in_model_order(model, "cluster", options.cluster)
        self.covariance = options.covariance
        self.has_start = options.start is not None and len(options.start) > 0
        self.n_starts = options.n_starts or 1
        self.draws = options.draws
        self.tolerance = options.simulation_tolerance
        self.max_iterations = options.max_iterations
        self.progressbar = options.progressbar
        self.seed = 0
        if options.random_seed is not None:
            self.seed = int(np.random.default_rng(options.random_seed).integers(2**63))
        self.simulators = {
            rv: self.adjusted(rv.owner.op.simulator) for rv in simulated_variables(model)
        }
        with np.errstate(all="ignore"), quick_graphs():
            flat, start = FlatModel(model, None, options.compile_kwargs), options.start
            stated = (start or [{}]) if isinstance(start, Sequence) else [start or {}]
            starts = [*(start_at(flat, x) for x in stated), flat.start]
            self.flat = flat.starting_at(starts[0])
            if options.fixed:
                self.flat, starts = with_fixed(self.flat, options.fixed, starts)
            *self.starts, self._default_start = starts
            refuse_random_effects(self.flat)
            include = [options.include] if isinstance(options.include, str) else options.include
            self._variables = reported_variables(self.flat, include)
        self._loaded, self._weights = False, pytensor.shared(np.ones(2))

    def adjusted(self, simulator: Simulator) -> Simulator:
        """Return a model's simulator under this fit's seed and draws."""
        own = simulator.reseeded(self.seed)
        return own if self.draws is None else replace(own, draws=self.draws)

    @cached_property
    def reported(self) -> Reported:
        """The variables that a fit shows."""
        variables = self._variables
        if len(self.factors) == 1 and self.weighted()[0].units.weight_type:
            variables = with_weighted_shares(self.model, variables, self._weights)
        return Reported(self.flat, variables)

    def first_likelihood(self, simulators: Mapping[TensorVariable, Simulator]) -> Likelihood:
        """Build a likelihood. That may give ``flat`` new axes, so no other graph may precede it."""
        build = partial(
            Likelihood,
            factors=self.factors,
            simulators=simulators,
            weighting=self.weighting,
            adjust=self.adjusted,
        )
        with np.errstate(all="ignore"), quick_graphs(), one_blas_thread():
            likelihood = build(self.flat)
            if self.has_start:
                self.starts = [likelihood.off_plateaus(x, self._default_start) for x in self.starts]
                self.flat.start = self.starts[0]
            if (basis := likelihood.better_basis()) is None:
                return likelihood
            self.flat = self.flat.rebased(basis)
            self.starts = [self.flat.in_basis(x) for x in self.starts]
            return build(self.flat)

    def simulations(self) -> Mapping[str, Draws]:
        """Return, by variable, the draws that the estimates depend on."""
        raise NotImplementedError

    def weighted(self) -> list[Weighted]:
        """Return all that must follow the units' weights when those change."""
        raise NotImplementedError

    def kind(self, units: Units, with_noise: bool) -> str:
        """Return the covariance that the fit will report."""
        return self.covariance or default_kind(units, with_noise, self.cluster)

    def _helpers(self) -> list[Draws]:
        """Return other draws, which are raised in step with those."""
        return []

    def _solve(self, last: Solution | None) -> Solution:
        """Estimate; ``last`` is the answer on fewer draws."""
        raise NotImplementedError

    def _fit(self, solution: Solution) -> Fit:
        found = solution.covariances
        self._weights.set_value(self.weighted()[0].units.weights)
        kind = self.kind(found.units, found.with_noise) if found else self.covariance or "none"
        data = {
            x: x.get_value(borrow=True)
            for x in self.model.data_vars
            if isinstance(x, SharedVariable)
        }
        inference = Inference(
            self.reported.at(solution.point),
            found,
            found.root(kind, self.cluster) if found else None,
            Recipe(type(self), self.options, data),
        )
        if moments := solution.moments:
            moments = replace(moments, sensitivity=inference.quantities.spread(moments.sensitivity))
        penalty = {PENALTY: solution.strength} if solution.strength else {}
        return Fit(
            method=self.method,
            converged=found is not None and not solution.faults,
            problems=tuple(solution.problems),
            n_params=len(solution.point.theta),
            n_iterations=solution.n_iterations,
            covariance_type=kind,
            draws={name: x.count for name, x in self.simulations().items() if x},
            evidence=solution.evidence | penalty | design_notes(self.model),
            design_digest=design_digest(self.model),
            _moments=moments,
            **inference.results(),
            **solution.facts,
        )

    def run(self, offset: int = 0) -> Fit:
        """Check the data if they may have changed, fit, and give each problem as a warning."""
        if self._loaded:
            check_data(self.model)
        self._loaded, fit = True, self.refit(offset)
        units = self.weighted()[0].units
        fit = replace(fit, _fingerprints=fingerprints(self.model, self.factors, units))
        requirements.warn_of_unweighted(units.apart, fit.weight_type)
        requirements.warn_of_whole_weights(fit.weight_type, stated=self.weighting[1])
        for problem in fit.problems:
            warn(problem.message)
        return fit

    def refit(self, offset: int = 0) -> Fit:
        """Fit, with more draws until their noise is small; ``offset`` is added to their seed."""
        structures = [rv.owner.op.structure for rv in solved_variables(self.model)]
        for structure in structures:
            structure.centre = None  # a fit owes nothing to the one before it
        before = _work(structures)
        for simulation in (*self.simulations().values(), *self._helpers()):
            simulation.reset(offset)
        with np.errstate(all="ignore"), one_blas_thread():
            fit = self._with_enough_draws()
        work = {k: count - before[k] for k, count in _work(structures).items() if count > before[k]}
        return replace(fit, evidence={**fit.evidence, **work})

    def _worth_raising(self, share: float, factor: int) -> bool:
        """Say no to a long round against noise that adds next to nothing to the total error."""
        work = factor * sum(x.raisable for x in self.simulations().values()) * len(self.flat.start)
        strict = self.tolerance is not None and self.tolerance < _USUAL_TOLERANCE
        return strict or share > _SLIGHT_NOISE or work <= _MOST_WORK

    def _with_enough_draws(self) -> Fit:
        fit = self._fit(solution := self._solve(None))
        needed = np.inf  # the share under which the last raise has been worth its time
        for raises in range(_MOST_RAISES + 1):
            if self.tolerance is None or not fit.converged:
                break
            table = fit.table()
            share = (table["simulation_error"] / table["std_error"]).fillna(0)
            bent = self._bent(fit, solution).reindex(share.index).fillna(0)
            describe = partial(self._too_noisy, share, bent, fit)
            share = np.maximum(share, bent)
            if not share.max() > self.tolerance:
                break
            # Pseudo-random errors fall with the root of the draws, and a lattice's no slower.
            factor = 2 ** math.ceil(math.log2(min(1.3 * (share.max() / self.tolerance) ** 2, 16)))
            if not (bent.max() > _SLIGHT_BEND or self._worth_raising(share.max(), factor)):
                remark = (
                    f" That adds {np.hypot(1, share.max()) - 1:.1%} to its total error, and "
                    f"{factor} times the draws would take long, so they were not raised."
                )
                return describe(remark)
            hopeful = raises < _MOST_RAISES and share.max() < needed
            if not (hopeful and any([x.multiply(factor) for x in self.simulations().values()])):
                return describe()
            for simulation in self._helpers():
                simulation.multiply(factor)
            # An error estimate is only good to 15%, so a small raise cannot be judged.
            needed = share.max() * factor**-0.2 if factor >= 8 else np.inf
            solution = self._solve(solution)
            if {x.kind for x in solution.faults} == {"not converged"}:
                return describe(" A search on more draws did not converge.")
            fit = self._fit(solution)
        return fit

    @staticmethod
    def _bent(fit: Fit, solution: Solution) -> pd.Series:
        """Return the share by which the draws seem to have changed each standard error."""
        if not solution.other_roots:
            return pd.Series(dtype=float)
        own, *others = (fit._under(x).table()["std_error"] for x in solution.other_roots)
        shares = (own / pd.concat(others, axis=1).median(axis=1) - 1).abs()
        return shares.where(shares > LEAST_BEND, 0.0)

    def _too_noisy(self, share: pd.Series, bent: pd.Series, fit: Fit, remark: str = "") -> Fit:
        draws = " and ".join(map(str, fit.draws.values())) or "the stated"
        if bent.max() > share.max():
            message = (
                f"Simulation noise has bent the standard errors: with {draws} draws, that of "
                f"{bent.idxmax()} changes by {bent.max():.0%} from one set to others.{remark} Pass "
                "a larger draws=, use a better simulator, or pass simulation_tolerance=None to "
                "accept it."
            )
            problem = Problem("simulation error", tuple(bent.index[bent > self.tolerance]), message)
            return replace(fit, problems=(*fit.problems, problem))
        counted = "The standard errors leave this noise out, and the estimates may be biased"
        if self.method != "MSL":
            counted = "The standard errors include this noise"
        message = (
            f"Simulation error is {share.max():.0%} of the standard error of {share.idxmax()}, "
            f"with {draws} draws.{remark} {counted}. Pass a larger draws=, or "
            "simulation_tolerance=None to accept it."
        )
        problem = Problem("simulation error", tuple(share.index[share > self.tolerance]), message)
        return replace(fit, problems=(*fit.problems, problem))
