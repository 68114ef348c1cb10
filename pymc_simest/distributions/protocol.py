"""What a distribution offers to estimators, which never ask which distribution it is."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import ClassVar, Self, TypeVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pymc_simest._compat import logprob_dispatch, support_point_dispatch
from pymc_simest.distributions import checks, shapes
from pymc_simest.distributions.covariance.singularity import Covariance
from pymc_simest.distributions.descriptions import (
    Categories,
    Expected,
    Finding,
    Grouping,
    Integration,
    LatentData,
    Names,
    ResidualKind,
    Score,
    SimulatedMoments,
)
from pymc_simest.distributions.parameters import Parameter, Parameters
from pymc_simest.graph.values import (
    before_cast,
    is_data,
    random_inputs,
    substituted,
    typical_value,
    with_stand_ins,
)
from pymc_simest.simulators.settings import GHK, Simulator
from pymc_simest.simulators.textbook import normal_simulator

Array = TypeVar("Array", np.ndarray, TensorVariable)
_FIRST_PARAMETER = 2  # among a declared variable's inputs, after the generator and the size
Given = Parameters[TensorVariable]
ValueOf = Callable[[TensorVariable], np.ndarray]
ByCost = Mapping[str, np.ndarray]
"""The parameters' derivatives in a cost, by name. They are alike for a choice's alternatives."""
Drawn = tuple[Variable, TensorVariable]
"""The next state of a generator, and what was drawn from it."""


def _as_flags(mask: Array) -> Array:
    if mask.dtype == "bool":
        return mask
    return pt.neq(mask, 0) if isinstance(mask, Variable) else mask != 0


@dataclass(frozen=True, eq=False)
class Origin:
    """The ``name`` of an observed variable, and the ``design`` if a table gave its data."""

    name: str
    design: object = None


class OutcomeRV(SymbolicRandomVariable):
    """The random variable of a family. Its likelihood is exact, unless it is a ``SimulatedRV``.

    A subclass declares its ``parameters`` and ``outcome_axes``, and writes ``simulate`` and
    ``log_probability``. Each other method has a default, and adds a feature if it is overridden.

    Attributes
    ----------
    parameters : dict of Parameter
        The distribution's arguments, by name.
    outcome_axes : tuple of str
        The axes of one unit's outcome: none, or ``("period",)`` in a panel.
    options : dict
        Arguments that are not arrays, with their defaults. An Op has its own in ``settings``.
    discrete : bool
        Whether the outcomes are whole numbers.
    learns_from_past : bool
        Whether ``expected`` heeds ``Integration.past``. If not, a prediction that is given a unit's
        past is a ratio of log-probabilities, which takes longer.
    is_one_row : bool
        Whether all of a unit's cells count as one observation, as in the correction for clusters.

    References
    ----------
    In the manual: :doc:`/extending`.

    Examples
    --------
    Exponential waiting times, whose estimated mean is the sample's:

    >>> class WaitRV(ps.extend.OutcomeRV):
    ...     discrete = False
    ...     parameters = {"mean": ps.extend.Parameter(by_cell=True)}
    ...
    ...     @staticmethod
    ...     def simulate(rng, batch, mean):
    ...         return ps.extend.draw(pt.random.exponential, mean, size=batch, rng=rng)
    ...
    ...     def log_probability(self, value, given):
    ...         return -pt.log(given.mean) - value / given.mean
    >>> class Wait(ps.extend.Outcome):
    ...     rv_type = WaitRV
    >>> with pm.Model():
    ...     wait = Wait("wait", pm.HalfNormal("mean"), observed=[1.0, 2.0, 6.0])
    ...     print(ps.fit_msl().summary()["estimate"].round(3).to_dict())
    {'mean': 3.0}
    """

    parameters: ClassVar[Mapping[str, Parameter]] = {}
    outcome_axes: ClassVar[tuple[str, ...]] = ()
    options: ClassVar[Mapping[str, object]] = {}
    discrete: ClassVar[bool] = True
    learns_from_past: ClassVar[bool] = False
    is_one_row: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "_print_name" not in vars(cls):
            title = cls.__name__.removesuffix("RV")
            cls._print_name = (title, f"\\operatorname{{{title}}}")
        if cls.parameters:
            cores = [
                ",".join(
                    f"{name}_{axis}" if stretches else axis
                    for axis, stretches in zip(x.names, x.stretches, strict=True)
                )
                for name, x in cls.parameters.items()
            ]
            inputs = ",".join(f"({core})" for core in cores)
            cls.extended_signature = f"[rng],[size],{inputs}->[rng],({','.join(cls.outcome_axes)})"

    def __init__(
        self,
        *args: object,
        settings: Mapping[str, object] | None = None,
        origin: Origin | None = None,
        **kwargs: object,
    ) -> None:
        self.settings = dict(settings or {})
        self.origin = origin
        super().__init__(*args, **kwargs)

    @property
    def title(self) -> str:
        """The distribution's name."""
        return self._print_name[0]

    def _distinction(self) -> tuple[object, ...]:
        """Return what tells two Ops apart although they draw alike."""
        return self.settings, self.origin

    def __eq__(self, other: object) -> bool:
        # PyTensor 3 compares inner graphs alone, and would merge two simulators.
        same = super().__eq__(other) is True and isinstance(other, OutcomeRV)
        return same and self._distinction() == other._distinction()  # type: ignore[attr-defined]

    def __hash__(self) -> int:
        return super().__hash__()

    def definition(self) -> list[object]:
        """List what defines the likelihood beside the graph that draws, for a fingerprint."""
        return [self.settings]

    # Building the variable.

    @classmethod
    def fill_in(cls, arguments: Mapping[str, object]) -> Mapping[str, object]:
        """Return a user's arguments, with values for those whose default depends on the others."""
        return arguments

    @classmethod
    def prepare(cls, given: Given) -> Given:
        """Check and complete the parameters, once their shapes agree with the declaration."""
        return given

    @classmethod
    def configure(cls, given: Given, options: Mapping[str, object]) -> dict[str, object]:
        """Check the options, and return the ``settings``."""
        return dict(options)

    simulate: Callable[..., Drawn]
    """``simulate(rng, batch, **parameters, **settings)`` draws outcomes for a batch of units.

    It is a static method, and returns the next generator and the outcomes.
    """

    @classmethod
    def _stated(cls, settings: dict[str, object]) -> dict:
        """Take out of ``settings`` those that are the Op's own arguments."""
        return {"origin": settings.pop("origin", None)}

    @classmethod
    def rv_op(
        cls,
        *parameters: TensorVariable,
        size: object = None,
        rng: object = None,
        **settings: object,
    ) -> TensorVariable:
        rng, size, stated = (
            normalize_rng_param(rng),
            normalize_size_param(size),
            cls._stated(settings),
        )
        if rv_size_is_none(size):
            size = implicit_size_from_params(*parameters, ndims_params=cls.ndims_params)
        # Fresh inputs keep the inner graph apart from the model's, and from its constants.
        outer: list[Variable] = [rng, size, *parameters]
        inner_rng, lengths, *fresh = inner = [x.type() for x in outer]
        batch = [lengths[k] for k in range(lengths.type.shape[0])]
        named = cls.with_flags(Parameters(fresh, cls.parameters)).as_dict()
        undeclared = fresh[len(named) :]
        outputs = cls.simulate(inner_rng, batch, *undeclared, **named, **settings)
        return cls(inputs=inner, outputs=list(outputs), settings=settings, **stated)(*outer)

    def rebuild_rv(self, *args: TensorVariable, **kwargs: object) -> TensorVariable:
        return self.rv_op(*args, **self.settings, **kwargs)

    def given(self, node: Apply) -> Given:
        """Return the parameters among the inputs of this Op's node, with masks as booleans."""
        return self.with_flags(self.as_given(node))

    def as_given(self, node: Apply) -> Given:
        """Return them as the user gave them, for their checks."""
        return Parameters(self.dist_params(node), self.parameters)

    @classmethod
    def with_flags(cls, given: Given) -> Given:
        """Turn the masks into booleans."""
        masks = cls._masks(given)
        return given.replace(**{k: _as_flags(x) for k, x in masks.items()}) if masks else given

    @classmethod
    def _masks(cls, given: Given) -> dict[str, TensorVariable]:
        return {k: x for k, x in given.as_dict().items() if cls.parameters[k].role == "mask"}

    @classmethod
    def leader(cls) -> str:
        """Name the parameter whose shape the outcomes follow."""
        by_cell = (name for name, x in cls.parameters.items() if x.by_cell)
        return next(by_cell, next(iter(cls.parameters)))

    def support(self, given: Given) -> TensorVariable:
        """Return an outcome that is possible. It may lack axes along which it is constant."""
        return pt.zeros(())

    # Masks.

    @classmethod
    def presence(cls) -> str | None:
        """Name the mask that marks the observed cells, if there is one."""
        masks = ((name, x) for name, x in cls.parameters.items() if x.role == "mask")
        return next((name for name, x in masks if x.names == cls.outcome_axes), None)

    @classmethod
    def masked(cls, given: Parameters[Array], axes: tuple[str, ...]) -> Array | np.bool_:
        """Mark the cells of an array with these axes that no mask rules out."""
        used: Array | np.bool_ = np.True_
        for name, value in given.as_dict().items():
            own: tuple[str, ...] = cls.parameters[name].names
            if cls.parameters[name].role == "mask" and own == axes[: len(own)]:
                flags = _as_flags(value)
                flags = flags[(..., *[None] * (len(axes) - len(own)))]
                used = flags if used is np.True_ else used & flags
        return used

    def observations(self, observed: np.ndarray, node: Apply) -> np.ndarray:
        """Mark the cells of the data that were observed; each would be a row of a long table."""
        name = self.presence()
        present = typical_value(self.as_given(node).as_dict()[name]) if name else None
        return np.broadcast_to(True if present is None else present != 0, observed.shape)

    def grouping(self, node: Apply) -> Grouping | None:
        """If a unit's outcomes take several rows of the data, say which."""
        return None

    # Checking data.

    @classmethod
    def outcome_hint(cls) -> str:
        """Say in a sentence what the observed data should be."""
        return checks.PANEL if cls.outcome_axes else "Give a number for each row."

    @classmethod
    def check_outcomes(
        cls, name: str, outcomes: np.ndarray, present: np.ndarray, given: Given
    ) -> None:
        """Raise an error that names the row of the first ``present`` outcome that is impossible."""
        checks.check_numbers(name, outcomes, present, cls.discrete)

    @classmethod
    def check_observed(cls, name: str, observed: object, given: Given) -> None:
        """Check the outcomes, the shapes and the covariates, as the data now stand."""
        remedy = cls.outcome_hint()
        if (outcomes := checks.observed_numbers(name, observed, remedy)) is None:
            return
        if outcomes.ndim < len(cls.outcome_axes):
            raise ValueError(f"observed for {name!r} has shape {outcomes.shape}. {remedy}")
        cls.check_layout(name, outcomes.shape, given)
        masks = cls._masks(given)
        if (values := cls._checked_masks(name, outcomes, given, masks)) is None:
            return
        for key, tensor in given.as_dict().items():
            if cls.parameters[key].by_cell:
                axes = cls.parameters[key].names
                checks.check_covariates(
                    name, key, tensor, axes, cls.masked(values, axes), list(masks)
                )

    @classmethod
    def check_layout(cls, name: str, shape: tuple[int, ...], given: Given) -> None:
        """Require that the parameters suit observed data of some shape."""
        shapes.check_against_data(cls.parameters, given, cls.outcome_axes, name, shape)

    @classmethod
    def _checked_masks(
        cls, name: str, outcomes: np.ndarray, given: Given, masks: Mapping[str, TensorVariable]
    ) -> Parameters[np.ndarray] | None:
        """Check the outcomes against the masks; return those, unless they are symbolic."""
        values = {key: x for key, mask in masks.items() if (x := typical_value(mask)) is not None}
        if len(values) < len(masks):
            return None
        present = np.ones(outcomes.shape, bool)
        if key := cls.presence():
            present = checks.present_cells(name, key, values[key], outcomes.shape)
        cls.check_outcomes(name, outcomes, present, given)
        return Parameters.of(values)

    def check_data(self, name: str, observed: object, parameters: Given) -> None:
        """Raise an error that names the argument and row, if today's data cannot be fitted."""
        if self.parameters:
            self.check_observed(name, observed, parameters)

    # The likelihood.

    def log_probability(self, value: TensorVariable, given: Given) -> TensorVariable:
        """Return each unit's log-probability, or log-density. Absent cells must not count."""
        raise NotImplementedError(f"{type(self).__name__} has no log_probability.")

    def _guarded_logp(self, value: TensorVariable, given: Given) -> TensorVariable:
        """Keep missing covariates out of the gradient, and give -inf where they would matter."""
        value, intact = before_cast(value), None
        if value.ndim < len(self.outcome_axes):
            raise ValueError(f"The value is a scalar. {checks.PANEL}")
        masks = self._masks(given)
        if self.origin and all(map(is_data, (value, *masks.values()))):  # pm.set_data may have run
            self._checked_masks(
                self.origin.name, np.asarray(typical_value(value), float), given, masks
            )
        given = self.with_flags(given)
        if not self.discrete and self.presence():
            value = pt.switch(self.masked(given, self.outcome_axes), value, 0)
        for name, declared in self.parameters.items():
            if declared.by_cell:
                used = pt.as_tensor(self.masked(given, declared.names))
                clean, same = with_stand_ins(given.as_dict()[name], used)
                if same is not None:
                    same = same.all(axis=tuple(range(-len(declared.names), 0)))
                    given, intact = (
                        given.replace(**{name: clean}),
                        same if intact is None else intact & same,
                    )
        logp = self.log_probability(value, given)
        return logp if intact is None else pt.switch(intact, logp, -np.inf)

    def logp(self, value: TensorVariable, node: Apply, **changes: TensorVariable) -> TensorVariable:
        """Return each unit's log-probability under a node's parameters, but for some changes."""
        # PyMC may copy the random variables in a graph that it derives, and they could then not be
        # replaced by their values. So stand-ins take their place meanwhile, as in ``model.logp``.
        stand_ins = {x: x.type() for x in random_inputs([*node.inputs, *changes.values()])}
        inputs = substituted(node.inputs, stand_ins)
        if changes:
            changed = zip(changes, substituted(list(changes.values()), stand_ins), strict=True)
            given = Parameters(inputs[_FIRST_PARAMETER:], self.parameters)
            logp = self._guarded_logp(value, given.replace(**dict(changed)))
        else:
            logp = logprob_dispatch(self, [value], *inputs)
        return substituted([logp], {new: old for old, new in stand_ins.items()})[0]

    # What estimators and reports ask.

    def alternatives(self, given: Given) -> TensorVariable | None:
        """If outcomes are codes, mark those that are possible: the data's shape, then the code."""
        return None

    def category_logp(
        self, value: TensorVariable, periods: TensorVariable, node: Apply
    ) -> TensorVariable:
        """Return each unit's log-probability of ``value`` in the marked periods alone."""
        if not (self.outcome_axes and (name := self.presence())):
            return self.logp(value, node)
        return self.logp(
            value, node, **{name: self.masked(self.given(node), self.outcome_axes) & periods}
        )

    def residuals(self, given: Given) -> ResidualKind:
        """Say what the method of simulated moments matches by default."""
        offered = self.alternatives(given)
        # A panel's residuals are given the earlier outcomes, which takes a mask of periods.
        if offered is not None and (
            self.ndim_supp == 0 or (self.ndim_supp == 1 and self.presence())
        ):
            return Categories(offered)
        return Score()

    def expected(self, values: Parameters[np.ndarray], integration: Integration) -> Expected:
        """Return the prediction for every cell of whole units."""
        raise NotImplementedError(f"{type(self).__name__} makes no predictions. Give it expected.")

    def surplus(
        self, values: Parameters[np.ndarray], by_cost: ByCost, integration: Integration
    ) -> Expected:
        """Return each choice's expected maximum utility in money, with a last axis of length 1.

        It is NaN where utility does not fall with cost.
        """
        raise NotImplementedError(f"{type(self).__name__} has no consumer surplus.")

    def latent_data(self, observed: TensorVariable, given: Given) -> LatentData | str:
        """Return the data that a Gibbs step would add, or the reason why there are none."""
        return f"it is a {self.title}"

    def covariance(self, given: Given) -> Covariance | None:
        """Return the covariance among the parameters, which a fit must keep from being singular."""
        return None

    def rugged_pairs(self) -> np.ndarray | None:
        """Mark that covariance's correlations in which the likelihood may have local maxima."""
        return None

    def capacity(self, given: Given, value_of: ValueOf) -> float:
        """Return the most parameters that such data could identify, however many units it had."""
        return np.inf

    def diagnose(
        self, names: Names, observed: np.ndarray, given: Given, value_of: ValueOf
    ) -> list[Finding]:
        """Describe trouble at an estimate; ``value_of`` evaluates a parameter there."""
        return []


@logprob_dispatch.register(OutcomeRV)
def _declared_logp(
    op: OutcomeRV,
    values: Sequence[TensorVariable],
    rng: Variable,
    size: Variable,
    *given: TensorVariable,
    **kwargs: object,
) -> TensorVariable:
    return op._guarded_logp(values[0], Parameters(given, op.parameters))


@support_point_dispatch.register(OutcomeRV)
def _declared_support(
    op: OutcomeRV, rv: TensorVariable, rng: Variable, size: TensorVariable, *tensors: TensorVariable
) -> TensorVariable:
    if not op.parameters:
        raise NotImplementedError(f"{type(op).__name__} has no support point.")
    given = op.with_flags(Parameters(tensors, op.parameters))
    lengths: dict[str, TensorVariable] = {}
    for tensor, declared in zip(given, op.parameters.values(), strict=True):
        for k, axis in enumerate(declared.names, tensor.ndim - len(declared.names)):
            if not tensor.type.broadcastable[k]:
                lengths.setdefault(axis, tensor.shape[k])
    batch = (size[k] for k in range(rv.ndim - len(op.outcome_axes)))
    shape = (*batch, *(lengths.get(axis, 1) for axis in op.outcome_axes))
    return pt.full(shape, op.support(given).astype(rv.dtype))


class SimulatedRV(OutcomeRV):
    """A random variable whose likelihood is simulated under ``simulator``.

    The simulated probability must be unbiased, if the simulator is: it may add up simulations, or
    multiply independent ones, but not divide them.

    References
    ----------
    In the manual: :doc:`/extending`.

    Examples
    --------
    The outcome is 1 if three correlated scores are all positive. At means of 0, that has the
    probability 1/4.

    >>> cov = (np.eye(3) + 1) / 2
    >>> class PassRV(ps.extend.SimulatedRV):
    ...     parameters = {"mu": ps.extend.Parameter("score")}
    ...
    ...     @staticmethod
    ...     def simulate(rng, batch, mu):
    ...         rng, z = ps.extend.draw(pt.random.normal, size=(*batch, 3), rng=rng)
    ...         scores = mu + z @ np.linalg.cholesky(cov).T
    ...         return rng, (scores > 0).all(axis=-1).astype("int64")
    ...
    ...     def log_probability(self, value, given):
    ...         passes = ps.mvn_logprob(0, np.inf, given.mu, cov, simulator=self.simulator)
    ...         return pt.switch(value, passes, pt.log1mexp(passes))
    >>> class Pass(ps.extend.Outcome):
    ...     rv_type = PassRV
    >>> print(np.exp(pm.logp(Pass.dist(np.zeros(3), simulator=ps.GHK(64)), 1).eval()).round(2))
    0.25
    """

    simulator: Simulator
    default_simulator: Simulator = GHK()

    def __init__(self, *args: object, simulator: Simulator, **kwargs: object) -> None:
        self.simulator = simulator
        super().__init__(*args, **kwargs)  # type: ignore[arg-type]

    def _distinction(self) -> tuple[object, ...]:
        return *super()._distinction(), self.simulator

    def definition(self) -> list[object]:
        return [*super().definition(), self.simulator]

    @classmethod
    def checked_simulator(cls, simulator: Simulator | None) -> Simulator:
        """Return the settings that a user gave, or the default; refuse any that cannot serve."""
        return normal_simulator(simulator or cls.default_simulator)

    @classmethod
    def _stated(cls, settings: dict[str, object]) -> dict[str, object]:
        return super()._stated(settings) | {"simulator": settings.pop("simulator")}

    def rebuild_rv(self, *args: TensorVariable, **kwargs: object) -> TensorVariable:
        return super().rebuild_rv(*args, simulator=self.simulator, **kwargs)

    def with_simulator(self, simulator: Simulator) -> Self:
        """Return this Op under other settings, for its log-probability."""
        other = copy(self)
        other.simulator = simulator
        return other

    def refined(self, factor: int) -> Simulator | None:
        """Return settings with ``factor`` times the draws, if not the default simulator's."""
        return None

    def residuals(self, given: Given) -> ResidualKind:
        kind = super().residuals(given)
        return SimulatedMoments() if isinstance(kind, Score) else kind

    def diagnose(
        self, names: Names, observed: np.ndarray, given: Given, value_of: ValueOf
    ) -> list[Finding]:
        covariance = self.covariance(given)
        views = covariance.views(value_of(covariance.variable)) if covariance else []
        complaint = self.simulator.complaint(views) if views else None
        return [Finding("degenerate weights", complaint)] if complaint else []


def grouping_of(variable: TensorVariable) -> Grouping | None:
    """Return the units of any variable's rows, if it is in long format."""
    op = variable.owner.op
    return op.grouping(variable.owner) if isinstance(op, OutcomeRV) else None


def given_to(rv: TensorVariable) -> Given:
    """Return the parameters of one of the package's random variables."""
    return rv.owner.op.given(rv.owner)
