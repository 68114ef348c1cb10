"""What the classical estimators share: options, the rule for raising draws, and the result."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_simest.adapter.centring import solved_variables
from pymc_simest.adapter.factors import simulated_variables
from pymc_simest.adapter.flat import FlatModel, check_data
from pymc_simest.adapter.labels import reported_variables
from pymc_simest.adapter.simulation import Simulation
from pymc_simest.blas import one_blas_thread
from pymc_simest.classical import requirements, singular
from pymc_simest.classical.fit import Fit
from pymc_simest.classical.fixed import start_at, with_fixed
from pymc_simest.classical.likelihood import Likelihood
from pymc_simest.classical.problems import HARMLESS
from pymc_simest.classical.random_effects import refuse_random_effects
from pymc_simest.classical.results.covariances import Covariances, check_kind, default_kind
from pymc_simest.classical.results.delta import PointEstimate, Reported
from pymc_simest.classical.results.inference import Inference, Recipe
from pymc_simest.classical.results.report import PENALTY
from pymc_simest.errors import FitWarning, Problem
from pymc_simest.optimize.optimizers import Optimizer, as_optimizer
from pymc_simest.simulators.settings import Simulator
from pymc_simest.simulators.toolbox import require_count

_MOST_RAISES = 3
_USUAL_TOLERANCE = 0.05
_SLIGHT_NOISE = 0.2  # of a standard error, which adds 2% to the total error
_MOST_WORK = 2**27  # units times draws times parameters; such a round takes about half a minute


@dataclass
class Solution:
    """An estimator's answer on the scale of ``theta``; ``facts`` are attributes of the Fit."""

    point: PointEstimate
    covariances: Covariances | None
    """None if the search did not converge."""
    problems: list[Problem]
    n_iterations: int
    evidence: dict[str, Any]
    facts: dict[str, Any] = field(default_factory=dict)
    strength: float = 0.0
    """That of the penalty under which it was found."""
    inverse: np.ndarray | None = None
    """Of the negative Hessian, for a search that goes on from here."""

    @property
    def faults(self) -> list[Problem]:
        """The problems under which the estimates are no solution."""
        harmless = HARMLESS | ({singular.KIND} if self.strength else set())
        return [x for x in self.problems if x.kind not in harmless]


def _work(structures: Sequence[Any]) -> dict[str, int]:
    """Return the running counts of black-box solves, and of centres for their draws."""
    counts = [(x.box.count, x.n_centres) for x in structures]
    return {"solves": sum(x[0] for x in counts), "centres": sum(x[1] for x in counts)}


class Estimator:
    """Builds a model's graphs once; ``run`` then fits the data as they stand at that time."""

    method: str
    brief = False
    """Whether to leave out what only a fit's report needs, such as its simulation errors."""

    def __init__(
        self,
        model: pm.Model | None,
        *,
        start: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
        n_starts: int = 1,
        fixed: Mapping[str, Any] | None = None,
        weights: Any = None,
        weight_type: str | None = None,
        covariance: str | None = None,
        cluster: Any = None,
        draws: int | None = None,
        simulation_tolerance: float | None = 0.05,
        random_seed: Any = None,
        include: Sequence[str] = (),
        include_potentials: bool | None = None,
        penalty: float | Literal["auto"] = "auto",
        optimizer: str | Optimizer | None = None,
        max_iterations: int = 2000,
        progressbar: bool = True,
        compile_kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        self.options = {k: x for k, x in locals().items() if k not in ("self", "model")}
        self.model = model = pm.modelcontext(model)
        if not isinstance(max_iterations, int | np.integer) or max_iterations < 1:
            raise ValueError(
                f"max_iterations must be an integer, 1 or more; got {max_iterations!r}."
            )
        require_count("n_starts", n_starts, 1)
        if draws is not None:
            require_count("draws", draws, 1)
        if not (
            simulation_tolerance is None
            or (isinstance(simulation_tolerance, Real) and simulation_tolerance > 0)
        ):
            raise ValueError(
                "simulation_tolerance must be a positive number, or None; got "
                f"{simulation_tolerance!r}."
            )
        if not isinstance(start, Mapping | list | tuple | None):
            raise TypeError(
                f"start must be a dict of values by name, or a list of dicts; got {start!r}."
            )
        check_kind(covariance, cluster)
        singular.check_penalty(penalty)
        self.automatic = penalty == "auto"
        self.strength = 0.0 if self.automatic else float(penalty)
        self.optimizer = as_optimizer(optimizer)
        self.factors = requirements.likelihood_factors(model, include_potentials)
        check_data(model)
        weights = requirements.in_model_order(model, "weights", weights)
        cluster = requirements.in_model_order(model, "cluster", cluster)
        self.has_start = start is not None and len(start) > 0
        self.n_starts, self.draws = n_starts, draws
        self.covariance, self.cluster, self.weighting = covariance, cluster, (weights, weight_type)
        self.tolerance = simulation_tolerance
        self.max_iterations = max_iterations
        self.progressbar = progressbar
        self.seed = (
            0 if random_seed is None else int(np.random.default_rng(random_seed).integers(2**63))
        )
        self.simulators = {}
        for rv in simulated_variables(model):
            own = rv.owner.op.simulator.reseeded(self.seed)
            self.simulators[rv] = own if draws is None else replace(own, draws=draws)
        with np.errstate(all="ignore"):
            flat = FlatModel(model, None, compile_kwargs)
            given = (start or [None]) if isinstance(start, Sequence) else [start]
            starts = [*(start_at(flat, x) for x in given), flat.start]
            self.flat = flat.starting_at(starts[0])
            if fixed:
                self.flat, starts = with_fixed(self.flat, fixed, starts)
            *self.starts, self._default_start = starts
            refuse_random_effects(self.flat)
            include = [include] if isinstance(include, str) else include
            self._variables = reported_variables(self.flat, include)
        self._loaded = False

    @cached_property
    def reported(self) -> Reported:
        """The variables that a fit shows."""
        return Reported(self.flat, self._variables)

    def first_likelihood(self, simulators: Mapping[TensorVariable, Simulator]) -> Likelihood:
        """Build a likelihood. That may give ``flat`` new axes, so no other graph may precede it."""
        with np.errstate(all="ignore"):
            likelihood = Likelihood(self.flat, self.factors, simulators, self.weighting)
            if self.has_start:
                self.starts = [likelihood.off_plateaus(x, self._default_start) for x in self.starts]
                self.flat.start = self.starts[0]
            if (basis := likelihood.better_basis()) is None:
                return likelihood
            self.flat = self.flat.rebased(basis)
            self.starts = [self.flat.in_basis(x) for x in self.starts]
            return Likelihood(self.flat, self.factors, simulators, self.weighting)

    def simulations(self) -> Mapping[str, Simulation | Any]:
        """Return, by variable, the draws that the estimates depend on."""
        raise NotImplementedError

    def weighted(self) -> list[Any]:
        """Return what holds ``units``, and must ``reweigh`` when their weights change."""
        raise NotImplementedError

    def kind(self, units: Any, with_noise: bool) -> str:
        """Return the covariance that the fit will report."""
        return self.covariance or default_kind(units, with_noise, self.cluster)

    def _helpers(self) -> list[Any]:
        """Return other draws, which are raised in step with those."""
        return []

    def _solve(self, last: Solution | None) -> Solution:
        """Estimate; ``last`` is the answer on fewer draws."""
        raise NotImplementedError

    def _fit(self, solution: Solution) -> Fit:
        found = solution.covariances
        kind = self.kind(found.units, found.with_noise) if found else self.covariance or "none"
        data = {
            x: x.get_value(borrow=True) for x in self.model.data_vars if hasattr(x, "get_value")
        }
        inference = Inference(
            self.reported.at(solution.point),
            found,
            found.root(kind, self.cluster) if found else None,
            Recipe(type(self), self.options, data),
        )
        penalty = {PENALTY: solution.strength} if solution.strength else {}
        return Fit(
            method=self.method,
            converged=found is not None and not solution.faults,
            problems=tuple(solution.problems),
            n_params=len(solution.point.theta),
            n_iterations=solution.n_iterations,
            covariance_type=kind,
            draws={name: x.draws for name, x in self.simulations().items() if x and x.draws},
            evidence=solution.evidence | penalty,
            design_digest=getattr(requirements.frame_of(self.model), "digest", None),
            **inference.results(),
            **solution.facts,
        )

    def run(self, offset: int = 0) -> Fit:
        """Check the data if they may have changed, fit, and give each problem as a warning."""
        if self._loaded:
            check_data(self.model)
        self._loaded, fit = True, self.refit(offset)
        requirements.warn_of_whole_weights(fit.weight_type, stated=self.weighting[1])
        for problem in fit.problems:
            warnings.warn(problem.message, FitWarning, stacklevel=3)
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
        own = [x for x in self.simulations().values() if isinstance(x, Simulation) and x.adjustable]
        work = factor * sum(x.draws * x.n_units for x in own) * len(self.flat.start)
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
            if not share.max() > self.tolerance:
                break
            # Pseudo-random errors fall with the root of the draws, and a lattice's no slower.
            factor = 2 ** math.ceil(math.log2(min(1.3 * (share.max() / self.tolerance) ** 2, 16)))
            if not self._worth_raising(share.max(), factor):
                remark = (
                    f" That adds {np.hypot(1, share.max()) - 1:.1%} to its total error, and "
                    f"{factor} times the draws would take long, so they were not raised."
                )
                return self._too_noisy(share, fit, remark)
            hopeful = raises < _MOST_RAISES and share.max() < needed
            if not (hopeful and any([x.multiply(factor) for x in self.simulations().values()])):
                return self._too_noisy(share, fit)
            for simulation in self._helpers():
                simulation.multiply(factor)
            # An error estimate is only good to 15%, so a small raise cannot be judged.
            needed = share.max() * factor**-0.2 if factor >= 8 else np.inf
            solution = self._solve(solution)
            if {x.kind for x in solution.faults} == {"not converged"}:
                return self._too_noisy(share, fit, " A search on more draws did not converge.")
            fit = self._fit(solution)
        return fit

    def _too_noisy(self, share: pd.Series, fit: Fit, remark: str = "") -> Fit:
        draws = " and ".join(map(str, fit.draws.values())) or "the stated"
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
