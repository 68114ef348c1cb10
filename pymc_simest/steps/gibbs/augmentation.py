"""What the steps that keep latent data share (Stern 1999, section 3.4)."""

import math
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_simest.adapter.factors import simulated_variables
from pymc_simest.annotations import Seed
from pymc_simest.distributions.descriptions import LatentData
from pymc_simest.distributions.protocol import SimulatedRV, given_to
from pymc_simest.graph.simulations import simulations
from pymc_simest.simulators.toolbox import require_count
from pymc_simest.steps.gibbs.complete import CompleteData
from pymc_simest.steps.gibbs.conjugate import NormalPrior
from pymc_simest.steps.gibbs.updates import Hamiltonian, Slice
from pymc_simest.steps.step import StartError, Step

if TYPE_CHECKING:
    from pymc_simest.steps.gibbs.langevin import Langevin

Density = Callable[[np.ndarray, np.ndarray, bool], tuple[float, Any, Any]]
"""Takes features and scales; returns a log-density and, if asked, its gradient in each."""
NO_DENSITY = (-np.inf, 0.0, None)

_SETTLING_SWEEPS = 40


@dataclass
class GibbsChain:
    """A chain's latent data, and how its updates are tuned."""

    updaters: dict[str, Slice | Hamiltonian]
    latents: list[Any] = field(default_factory=list)
    theta: Any = None
    features: Any = None
    langevin: "Langevin | None" = None
    n_sweeps: int = 0


class Augmentation(Step):
    """A Gibbs sampler over latent data of one ``kind`` and the parameters behind them.

    A subclass sorts the parameters into ``_blocks``, and says in ``_sweep`` what each sees of
    the latent data. Those are objects with ``draw``, ``move_to`` and ``values``.
    """

    kind: ClassVar[type[LatentData]]
    serves: ClassVar[str]
    cells_per_draw: ClassVar[int]
    """By default a draw sweeps about this many latent variables, if ``most_sweeps`` allows."""
    most_sweeps: ClassVar[int]
    """Under priors that are not conjugate it is half as many, as each costs more."""
    cell_work: ClassVar[float]
    """About the microseconds that a sweep spends on each latent variable."""
    by_kind: ClassVar[dict[type[LatentData], type["Augmentation"]]] = {}
    """The step for each class of latent data, which is how a family names its Gibbs step."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "kind" in vars(cls):
            cls.by_kind.setdefault(cls.kind, cls)

    @classmethod
    def serving(cls, data: LatentData) -> type["Augmentation"] | None:
        """Return the step for some latent data, if there is one."""
        return next((cls.by_kind[kind] for kind in type(data).__mro__ if kind in cls.by_kind), None)

    def __init__(
        self,
        vars: Sequence[TensorVariable] | None = None,
        *,
        sweeps: int | None = None,
        store_latents: bool = False,
        model: pm.Model | None = None,
        compile_kwargs: Mapping[str, object] | None = None,
        rng: Seed = None,
    ) -> None:
        if sweeps is not None:
            require_count("sweeps", sweeps, 1)
        super().__init__(model, compile_kwargs, rng)
        self._take_latent_data(vars)
        self.complete = CompleteData(self.flat, self.parts, self.terms, self.vars)
        self.normal = NormalPrior(self.complete)
        self.updates: dict[str, str] = {}
        """How each variable is updated."""
        self._blocks: dict[str, tuple[np.ndarray, type[Slice | Hamiltonian]]] = {}
        self._tuned: dict[str, Slice | Hamiltonian] = {}
        self._plan()
        direct = [*self.complete.in_mean, *self.complete.in_scales]
        self._direct = self.flat.entries(direct)
        self._add_block("priors", [v for v in self.vars if v not in direct], Slice)
        self._stored: dict[str, tuple[int, ...]] = {}
        self._follow_data()
        if store_latents:
            for name, shape in zip(self.observed, self._latent_shapes(), strict=True):
                self._stored[f"{name}_latent"] = shape
                self._add_stat(f"{name}_latent", shape)
        self.sweeps = 1
        self._rehearse()
        cells = sum(x.size for x in self._outcomes)
        most = math.ceil(self.most_sweeps / 2) if self._blocks else self.most_sweeps
        self.sweeps = sweeps or min(math.ceil(self.cells_per_draw / cells), most)

    def _take_latent_data(self, vars: Sequence[TensorVariable] | None) -> None:
        model, served, reasons = self.flat.model, {}, {}
        for rv, term in self.terms.items():
            is_simulated = bool(simulations(term))
            if not (is_simulated or rv in simulated_variables(model)):
                continue
            if not (isinstance(op := rv.owner.op, SimulatedRV) and rv in model.observed_RVs):
                reasons[rv] = (
                    "its simulation is in a Potential, a prior, a mixture, or a wrapper "
                    "such as total_size"
                )
                continue
            found = op.latent_data(model.rvs_to_values[rv], given_to(rv))
            if isinstance(found, self.kind):
                served[rv] = found
            elif is_simulated:  # an exact likelihood can stay as it is
                reasons[rv] = found if isinstance(found, str) else f"it is a {op.title}"
        if served:
            self._own(vars, list(served))
            reasons = {rv: reason for rv, reason in reasons.items() if rv in self.terms}
        if reasons or not served:
            faults = [f"; {rv.name!r} cannot be augmented, as {why}" for rv, why in reasons.items()]
            raise self._refusal(
                f"it needs observed variables that are {self.serves}{''.join(faults)}. "
                "Use PseudoMarginal for other simulated variables, or ps.sample"
            )
        self.observed, self.parts = [rv.name for rv in served], list(served.values())
        self._mark_exact(self.observed)
        self.terms = {factor: x for factor, x in self.terms.items() if factor not in served}

    def sweep_work(self) -> float:
        """Return about the microseconds of a sweep, by counting."""
        updates = sum(
            150.0 * len(entries) if kind is Slice else 400.0
            for entries, kind in self._blocks.values()
        )
        return 70.0 + updates + self.cell_work * sum(x.size for x in self._outcomes)

    def _plan(self) -> None:
        """Sort the variables that enter means and scales into blocks."""
        raise NotImplementedError

    def _new_latents(self, part: int) -> Any:
        raise NotImplementedError

    def _latent_shapes(self) -> list[tuple[int, ...]]:
        return [x.T.shape for x in self._outcomes]

    def latent_dims(self) -> dict[str, tuple[str, ...]]:
        """Return the model's dimensions for those of the stored latent data that have any."""
        return {}

    def _note(self, values: Sequence[TensorVariable], how: str) -> None:
        for name in self._names(values):
            self.updates[name] = f"{self.updates[name]}, {how}" if name in self.updates else how

    def _add_block(
        self,
        name: str,
        values: Sequence[TensorVariable],
        updater: type[Slice | Hamiltonian] = Hamiltonian,
    ) -> None:
        if len(entries := self.flat.entries(values)):
            smooth = (
                updater is not Slice and len(entries) > 1 and self.complete.backward is not None
            )
            self._blocks[name] = entries, updater if smooth else Slice
            self._note(values, "Hamiltonian" if smooth else "slice")

    def _load(self) -> None:
        self._designs, self._outcomes = self.complete.load()
        self.normal.forget()
        if self._stored and self._latent_shapes() != list(self._stored.values()):
            raise ValueError("The latent data to store have changed their shape. Make a new step.")

    def _new_chain(self) -> GibbsChain:
        fresh = {name: kind(len(entries)) for name, (entries, kind) in self._blocks.items()}
        return GibbsChain(fresh | deepcopy(self._tuned))

    def keep_tuning(self) -> None:
        """Let new chains begin with the present one's step sizes and metrics."""
        self._tuned = self.chain.updaters

    def _enter(self, theta: np.ndarray, new_data: bool) -> None:
        chain = self.chain
        if not new_data and theta[self._direct].tobytes() == chain.theta[self._direct].tobytes():
            return
        self.chain = None  # if the start fails, the next call must not build on it
        features, *scales = self.complete.evaluate(theta)
        if self._blocks and not np.isfinite(self.complete.forward(theta)[0]):
            raise StartError("The prior has no density at the start. Give pm.sample initvals.")
        chain.features = np.array(features)
        chain.latents = [self._new_latents(k) for k in range(len(self.parts))]
        for name, latents, own in zip(self.observed, chain.latents, scales, strict=True):
            if not (np.isfinite(features).all() and latents.begin(chain.features, own)):
                raise StartError(
                    f"The parameters of {name!r} are not valid at the start: a mean is not "
                    "finite, or a scale or covariance is out of range. Give pm.sample initvals."
                )
            for _ in range(_SETTLING_SWEEPS):
                latents.draw(self.rng)
        self.chain = chain

    def _update(
        self, name: str, theta: np.ndarray, view: Callable[[Any], Density] | None = None
    ) -> list[float]:
        """Update a block, if it exists, under the prior and a ``view`` of each set of latents.

        Return the chance of acceptance in a list, which is empty without the block.
        """
        if name not in self._blocks:
            return []
        entries, complete, trial = self._blocks[name][0], self.complete, theta.copy()
        densities = [view(latents) for latents in self.chain.latents] if view else []

        def target(x: np.ndarray, gradient: bool) -> tuple[float, Any]:
            trial[entries] = x
            prior, features, *scales = complete.forward(trial)
            total, by_features, by_scales = float(prior), 0.0, []
            for density, own in zip(densities, scales, strict=False):
                if not math.isfinite(total):
                    break
                value, slope, by_own = density(features, own, gradient)
                total, by_features = total + value, by_features + slope
                by_scales.append(by_own)
            if not math.isfinite(total):
                return -math.inf, None
            if not gradient or complete.backward is None:
                return total, None
            return total, complete.backward(trial, by_features, *by_scales)[entries]

        x = theta[entries]
        chance = self.chain.updaters[name](target, x, self.rng, self.tune)
        theta[entries] = x
        if densities:
            _, features, *scales = complete.forward(theta)
            self.chain.features = np.array(features)
            for latents, own in zip(self.chain.latents, scales, strict=True):
                latents.move_to(self.chain.features, own)
        return [chance]

    def _leave(self, theta: np.ndarray) -> dict[str, object]:
        stored = zip(self._stored, self.chain.latents, strict=False)
        return super()._leave(theta) | {name: latents.values() for name, latents in stored}
