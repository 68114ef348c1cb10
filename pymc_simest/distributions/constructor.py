"""The PyMC distribution that follows from a declaration, and how it enters a model."""

import inspect
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution
from pymc.distributions.shape_utils import convert_shape
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor import TensorVariable

from pymc_simest.distributions import checks, shapes
from pymc_simest.distributions.parameters import REQUIRED
from pymc_simest.distributions.protocol import Given, Origin, OutcomeRV, SimulatedRV
from pymc_simest.graph.batch import stretchable
from pymc_simest.graph.values import current_shape, is_data, typical_value

_Argument = inspect.Parameter


def _signature(rv_type: type[OutcomeRV], first: str, *last: str) -> inspect.Signature:
    """Required parameters may be given by position; all else goes by keyword."""
    defaults = {name: x.default for name, x in rv_type.parameters.items()} | dict(rv_type.options)
    defaults |= {"simulator": None} if issubclass(rv_type, SimulatedRV) else {}
    required = [first, *(name for name, x in defaults.items() if x is REQUIRED)]
    optional = {name: x for name, x in defaults.items() if x is not REQUIRED} | dict.fromkeys(last)
    return inspect.Signature(
        [
            *(_Argument(name, _Argument.POSITIONAL_OR_KEYWORD) for name in required),
            *(_Argument(name, _Argument.KEYWORD_ONLY, default=x) for name, x in optional.items()),
            _Argument("kwargs", _Argument.VAR_KEYWORD),
        ]
    )


class Outcome(Distribution):
    """The distribution of the :class:`OutcomeRV` in its attribute ``rv_type``.

    A subclass needs nothing else: its arguments, those of ``dist``, and their checks follow from
    that declaration. Observed data are checked before PyMC casts or imputes them.

    References
    ----------
    In the manual: :doc:`/extending`.

    Examples
    --------
    The page :doc:`/extending` uses it in a whole new family, whose code runs in the tests.
    """

    rv_type: ClassVar[type[OutcomeRV]]
    __signature__: ClassVar[inspect.Signature]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.rv_type is None:
            return
        if not cls.rv_type.parameters:
            raise TypeError(f"{cls.rv_type.__name__} must declare its parameters.")

        def dist(cls: type[Outcome], *args: object, **kwargs: object) -> TensorVariable:
            """Create the distribution outside a model."""
            arguments = cls._bind(cls, *args, **kwargs)
            return cls._variable(cls._parameters(arguments), arguments)

        dist.__signature__ = _signature(cls.rv_type, "cls")  # type: ignore[attr-defined]
        cls.__signature__ = _signature(cls.rv_type, "name", "observed")
        cls.rv_op, cls.dist = cls.rv_type.rv_op, classmethod(dist)

    @classmethod
    def _bind(cls, *args: object, **kwargs: object) -> dict:
        """Return the arguments by name, with their defaults."""
        try:
            bound = cls.__signature__.bind(*args, **kwargs)
        except TypeError as error:
            raise TypeError(f"{cls.__name__}: {error}.") from None
        bound.apply_defaults()
        return dict(bound.arguments)

    @classmethod
    def _parameters(cls, arguments: Mapping[str, object]) -> Given:
        if isinstance(extra := arguments["kwargs"], dict) and "_given" in extra:
            return extra.pop("_given")
        given = shapes.convert(cls.rv_type.parameters, cls.rv_type.fill_in(arguments))
        if (key := cls.rv_type.presence()) and is_data(present := given.as_dict()[key]):
            checks.check_present(key, np.asarray(typical_value(present)))
        for name, tensor in given.as_dict().items():
            if cls.rv_type.parameters[name].symmetric:
                checks.refuse_factor(name, tensor)
        return cls.rv_type.prepare(given)

    @classmethod
    def _variable(cls, given: Given, arguments: dict) -> TensorVariable:
        rv_type, extra = cls.rv_type, arguments["kwargs"]
        known = {"shape", "size", "rng", "origin", "return_next_rng", "initval", "dims"}
        if unknown := [name for name in extra if name not in known]:
            raise TypeError(
                f"{cls.__name__} takes no arguments {unknown}. It takes {cls.__signature__}."
            )
        settings = rv_type.configure(given, {name: arguments[name] for name in rv_type.options})
        if issubclass(rv_type, SimulatedRV):
            settings["simulator"] = rv_type.checked_simulator(arguments["simulator"])
        given = _spanning(rv_type, given, convert_shape(extra.get("shape")))
        return super().dist(list(given), **settings, **extra)

    def __new__(cls, *args: object, design: object = None, **kwargs: object) -> TensorVariable:
        arguments = cls._bind(*args, **kwargs)
        rv_type, given = cls.rv_type, cls._parameters(arguments)
        name, observed, extra = (arguments.pop(key) for key in ("name", "observed", "kwargs"))
        if extra.get("transform") and rv_type.discrete:
            raise ValueError(f"{cls.__name__} is discrete, and so takes no transform.")
        if observed is not None:
            rv_type.check_observed(name, observed, given)
            if not isinstance(observed, Variable):
                observed = _stored(rv_type, name, observed, given)
            shape = current_shape(observed) if isinstance(observed, Variable) else observed.shape
            given = _stretchable(rv_type, given, shape)
            if all(extra.get(key) is None for key in ("shape", "size", "dims")):
                extra["shape"] = _following_leader(rv_type, given, observed)
            extra["origin"] = Origin(name, design)
        return Distribution.__new__(
            cls, name, observed=observed, _given=given, **arguments, **extra
        )


def _stored(
    rv_type: type[OutcomeRV], name: str, observed: object, given: Given
) -> np.ndarray | Constant:
    """Return checked outcomes in a form that PyMC will not try to impute."""
    outcomes = checks.as_numbers("observed", observed, "")
    if not rv_type.discrete:
        return pt.as_tensor(outcomes.astype(pytensor.config.floatX))
    if (key := rv_type.presence()) and isinstance(present := given.as_dict()[key], Constant):
        outcomes = np.where(present.data, outcomes, 0)
    # pm.set_data may mark a cell present, and must then meet an error and not a 0.
    whole = (np.abs(outcomes) < 2.0**53) & (outcomes == np.floor(outcomes))
    return checks.kept_whole(
        f"observed for {name!r}", np.where(whole, outcomes, -1).astype(np.int64)
    )


def _stretchable(rv_type: type[OutcomeRV], given: Given, shape: shapes.Shape) -> Given:
    """Let a panel's covariates and masks stretch over the units and periods that they lack."""
    changes = {}
    for name, tensor in given.as_dict().items():
        declared = rv_type.parameters[name]
        if rv_type.outcome_axes and (declared.by_cell or declared.role == "mask"):
            inner = len(declared.names) - len(rv_type.outcome_axes)
            changes[name] = stretchable(tensor, (*shape, *[1] * inner)[: len(shape) + inner])
    return given.replace(**changes)


def _following_leader(
    rv_type: type[OutcomeRV], given: Given, observed: np.ndarray | TensorVariable
) -> tuple | None:
    """Take the shape from the leading parameter, so that ``pm.set_data`` can change N."""
    leader, axes = given.as_dict()[rv_type.leader()], rv_type.parameters[rv_type.leader()].names
    inner = len(axes) - len(rv_type.outcome_axes)
    if leader.ndim != observed.ndim + inner or axes[: len(axes) - inner] != rv_type.outcome_axes:
        return None
    return tuple(
        (observed if leader.type.broadcastable[k] else leader).shape[k]
        for k in range(observed.ndim)
    )


def _spanning(rv_type: type[OutcomeRV], given: Given, shape: tuple | None) -> Given:
    """If every parameter may lack the periods, stretch the leader over them: draws follow it."""
    name, tensors = rv_type.leader(), given.as_dict()
    if len(rv_type.outcome_axes) != 1 or rv_type.parameters[name].names != rv_type.outcome_axes:
        return given
    lengths = []
    for key, declared in rv_type.parameters.items():
        if declared.names[:1] == rv_type.outcome_axes:
            if not declared.stretches[0]:
                return given
            if not tensors[key].type.broadcastable[-len(declared.names)]:
                lengths.append(tensors[key].shape[-len(declared.names)])
    leader = tensors[name]
    if not leader.type.broadcastable[-1] or not (shape or lengths):
        return given
    units = (leader.shape[k] for k in range(leader.ndim - 1))
    return given.replace(**{name: pt.broadcast_to(leader, (*units, (shape or lengths)[-1]))})
