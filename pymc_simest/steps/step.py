"""What makes a transition a PyMC step method, on both generations."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType
from rich.progress import TextColumn
from rich.table import Column

from pymc_simest.adapter import factors
from pymc_simest.adapter.flat import FlatModel, check_data
from pymc_simest.annotations import Seed
from pymc_simest.interrupts import interruptible


class StartError(ValueError):
    """The posterior has no density where a chain starts."""


@dataclass_state
class StepState(StepMethodState):
    """What PyMC saves and restores of a step."""

    tune: bool
    chain: Any


class Step(BlockedStep):
    """A step whose model is fixed, and whose every changing number lives in ``chain``.

    A subclass reads the data in ``_load``, makes the state of a chain in ``_new_chain``, and
    moves ``theta`` in place in ``_sweep``.
    """

    _state_class = StepState
    stats_dtypes_shapes: dict[str, Any] = {"accept": (np.float64, [])}  # noqa: RUF012
    sweeps: int
    tuning_sweeps: int | None = None
    """Takes the place of ``sweeps`` while tuning, if it is set."""
    stats_dtypes: list[dict[str, Any]]
    chain: Any
    rng: np.random.Generator

    def __new__(cls, vars: Sequence[TensorVariable] | None = None, **kwargs: object) -> Any:
        if vars is None and kwargs.get("blocked") is False:
            vars = pm.modelcontext(kwargs.get("model")).continuous_value_vars
        return super().__new__(cls, *([] if vars is None else [vars]), **kwargs)

    def __init__(
        self,
        model: pm.Model | None,
        compile_kwargs: Mapping[str, object] | None,
        rng: Seed,
    ) -> None:
        model = pm.modelcontext(model)
        check_data(model)
        self.flat, self.terms = FlatModel(model, None, compile_kwargs), factors.log_densities(model)
        self._shared = [v for v in ancestors(self.terms.values()) if isinstance(v, SharedVariable)]
        if any(isinstance(v.type, RandomType) for v in self._shared):
            raise self._refusal("its density is random, as with a Minibatch. Use all the data")
        self._single = any(v.dtype == "float32" for v in model.value_vars)
        self._marks: dict[str, Any] = {}
        self._loaded: list[Any] | None = None
        self.set_rng(get_random_generator(rng))

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"{type(self).__name__} cannot serve this model: {reason}.")

    def _names(self, values: Sequence[TensorVariable]) -> list[str]:
        return [self.flat.model.values_to_rvs[value].name for value in values]

    def _own(
        self,
        vars: Sequence[TensorVariable] | None,
        likelihoods: Sequence[TensorVariable] = (),
        discrete: bool = False,
    ) -> None:
        """Take ``vars``, or by default all that ``likelihoods`` and their priors depend on.

        Another step would not see this one's latent data or draws, so it may not move any
        variable that enters those likelihoods.
        """
        model = self.flat.model
        needed = factors.behind((self.terms[rv] for rv in likelihoods), model.value_vars)
        usable = model.value_vars if discrete else model.continuous_value_vars
        if vars is not None:
            self.vars = list(dict.fromkeys(get_value_vars_from_user_vars(vars, model)))
        else:
            upstream = set(ancestors(likelihoods or model.free_RVs))
            self.vars = [
                v for v in model.value_vars if v in usable and model.values_to_rvs[v] in upstream
            ]
        if stuck := [v for v in dict.fromkeys(self.vars + needed) if v not in usable]:
            raise self._refusal(
                f"it would have to move the discrete variables {self._names(stuck)}. Sum them "
                "out, or give MetropolisHastings or PseudoMarginal your own proposal"
            )
        if missing := [v for v in needed if v not in self.vars]:
            raise ValueError(
                f"vars lacks {self._names(missing)}, which enter the likelihood of "
                f"{[rv.name for rv in likelihoods]}. Another step could not move them exactly: "
                "add them, or omit vars."
            )
        if not self.vars:
            raise self._refusal("it has no free variable for this step to move")
        self.terms = {k: v for k, v in self.terms.items() if factors.behind([v], self.vars)}

    def _add_stat(self, name: str, shape: tuple[int, ...] = (), dtype: Any = np.float64) -> None:
        self.stats_dtypes_shapes = {**self.stats_dtypes_shapes, name: (dtype, list(shape))}
        # PyMC's default trace reads dtypes alone; one with a shape gives it room for an array.
        self.stats_dtypes = [
            {**self.stats_dtypes[0], name: np.dtype((dtype, shape)) if shape else dtype}
        ]

    def mark(self, name: str, value: bool) -> None:
        """Add a statistic that is the same in every draw."""
        self._marks[name] = value
        self._add_stat(name, dtype=bool)

    def _mark_exact(self, names: Sequence[str]) -> None:
        """Record in the trace that these variables' likelihoods were not on fixed draws."""
        for name in names:
            self.mark(f"{name}_exact", True)

    def _rehearse(self) -> None:
        """Take one step, so that kernels are compiled before any worker process starts."""
        rng = self.rng
        self.set_rng(np.random.default_rng(0))
        with suppress(StartError):  # pm.sample may yet be given a better start
            self.step(self.flat.to_point(self.flat.start))
        self.set_rng(rng)

    def set_rng(self, rng: Seed) -> None:
        """Begin a new chain, as PyMC 5 asks it."""
        self.rng, self.tune, self.chain = get_random_generator(rng, copy=False), True, None

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        """Begin a new chain, as PyMC 6 asks it."""
        self.set_rng(rng)

    def _follow_data(self) -> bool:
        """Read the data if ``pm.set_data`` has changed them, and say whether it had."""
        now = [v.container.data for v in self._shared]
        if self._loaded is not None:
            if all(a is b for a, b in zip(now, self._loaded, strict=True)):
                return False
            check_data(self.flat.model)
        self._load()
        self._loaded = now
        return True

    @interruptible
    def step(self, point: Mapping[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[Any]]:
        """Make ``sweeps`` transitions; report their mean statistics."""
        theta = self.flat.from_point(point)
        if theta.shape != self.flat.start.shape:
            raise ValueError("The model's variables have changed their shapes. Make a new step.")
        totals = dict.fromkeys(self.stats_dtypes_shapes, 0.0)
        sweeps = self.tuning_sweeps if self.tune and self.tuning_sweeps else self.sweeps
        with np.errstate(all="ignore"):  # a proposal may overflow, and is then rejected
            new_data = self._follow_data() or self.chain is None
            self.chain = self.chain or self._new_chain()
            if self._single and not new_data:  # rounding in the point is not another step's move
                theta = np.where(
                    theta == self.chain.theta.astype("float32"), self.chain.theta, theta
                )
            self._enter(theta, new_data)
            for _ in range(sweeps):
                for name, value in self._sweep(theta).items():
                    totals[name] += value
        stats = {name: total / sweeps for name, total in totals.items()}
        moved = self.flat.to_point(theta)
        return {**point, **{v.name: moved[v.name] for v in self.vars}}, [stats | self._leave(theta)]

    def _load(self) -> None:
        """Read what the step keeps of the data."""

    def _new_chain(self) -> Any:
        raise NotImplementedError

    def _enter(self, theta: np.ndarray, new_data: bool) -> None:
        """Bring the chain up to ``theta``, which other steps may have moved."""
        raise NotImplementedError

    def _sweep(self, theta: np.ndarray) -> Mapping[str, float]:
        raise NotImplementedError

    def _leave(self, theta: np.ndarray) -> dict[str, object]:
        """Note where the step ended, and return any statistics of that state."""
        self.chain.theta = theta
        return self._marks

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[Any], dict[str, Any]]:
        column = TextColumn(
            "{task.fields[accepting]:0.2f}", table_column=Column("Accepting", ratio=1)
        )
        return [column], {"accepting": [0.0] * n_chains}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple:
        return (lambda stats: {"accepting": stats["accept"]},)


def acceptance(log_ratio: float) -> float:
    """Return min(1, exp(log_ratio)), and 0 for NaN."""
    return 1.0 if log_ratio >= 0 else float(np.exp(log_ratio)) if log_ratio < 0 else 0.0
