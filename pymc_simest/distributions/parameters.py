"""A distribution's parameters: declared once, and then known by name."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Generic, Literal, Self, TypeVar

Value = TypeVar("Value")
Other = TypeVar("Other")
REQUIRED = inspect.Parameter.empty
ALTERNATIVE = "alternative"
"""The axis along which a choice is made."""


@dataclass(frozen=True)
class Parameter:
    """One argument of a distribution.

    Parameters
    ----------
    axes : str
        The names of its axes for one unit, such as ``"period alternative"``. Axes of the same
        name must have the same length. A name that ends in ``?`` may also have length 1.
        Any axes before these are the units'.
    default : optional
        Without one the argument is required. A mask needs none, as it defaults to all true.
    role : {"parameter", "data", "mask"}
        Data may not depend on the model's variables. A mask with the outcome's axes marks the
        cells that were observed; one that ends in ``"alternative"`` marks those on offer.
    by_cell : bool
        Whether it is made from covariates. Those must be finite, except where a mask is false.
    symmetric : bool
        Whether it is a covariance or a correlation matrix, so that a Cholesky factor is refused.
    hint : str
        The remedy that an error about its shape gives.

    References
    ----------
    In the manual: :doc:`/extending`.

    Examples
    --------
    >>> ps.extend.Parameter("period alternative", by_cell=True).role
    'parameter'
    """

    axes: str = ""
    default: object = REQUIRED
    _: KW_ONLY
    role: Literal["parameter", "data", "mask"] = "parameter"
    by_cell: bool = False
    symmetric: bool = False
    hint: str = ""

    def __post_init__(self) -> None:
        if self.role not in ("parameter", "data", "mask"):
            raise ValueError(f"role must be 'parameter', 'data' or 'mask'; got {self.role!r}.")
        if self.role == "mask":
            object.__setattr__(self, "default", None)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of its axes."""
        return tuple(axis.removesuffix("?") for axis in self.axes.split())

    @property
    def stretches(self) -> tuple[bool, ...]:
        """Marks the axes that may have length 1."""
        return tuple(axis.endswith("?") for axis in self.axes.split())

    @property
    def remedy(self) -> str:
        """What an error about its shape advises."""
        return self.hint or f"Give it the axes ({', '.join(('unit', *self.names))})."


class Parameters(tuple[Value, ...], Generic[Value]):
    """The values of a distribution's parameters, as attributes: ``given.mu``.

    Parameters
    ----------
    values : iterable
        Arrays, or PyTensor variables.
    names : iterable of str
        Their names, in the same order.

    References
    ----------
    In the manual: :doc:`/extending`.

    Examples
    --------
    >>> ps.extend.Parameters([1.0, 2.0], ["mu", "sigma"]).sigma
    2.0
    """

    _names: tuple[str, ...]

    def __new__(cls, values: Iterable[Value] = (), names: Iterable[str] = ()) -> Self:
        self = super().__new__(cls, values)
        self._names = tuple(names)
        return self

    @classmethod
    def of(cls, named: Mapping[str, Value]) -> "Parameters[Value]":
        """Gather values by name."""
        return cls(named.values(), named)

    def __getattr__(self, name: str) -> Value:
        if name.startswith("_") or name not in self._names:
            raise AttributeError(f"The distribution has no parameter {name!r}.")
        return self[self._names.index(name)]

    def as_dict(self) -> dict[str, Value]:
        """Return the values by name."""
        return dict(zip(self._names, self, strict=False))

    def replace(self, **changes: Value) -> "Parameters[Value]":
        """Return these values with some changed."""
        if unknown := [name for name in changes if name not in self._names]:
            raise TypeError(f"The distribution has no parameters {unknown}.")
        return Parameters.of(self.as_dict() | changes)

    def with_values(self, values: Iterable[Other]) -> "Parameters[Other]":
        """Return other values, in the same order, under the same names."""
        return Parameters(values, self._names)

    def map(self, function: Callable[[Value], Other]) -> "Parameters[Other]":
        """Apply a function to each value."""
        return self.with_values(function(value) for value in self)
