"""What all distributions of a choice among alternatives share."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_simest.distributions import checks
from pymc_simest.distributions.descriptions import Finding, Names
from pymc_simest.distributions.parameters import ALTERNATIVE, Parameter, Parameters
from pymc_simest.distributions.protocol import Given, OutcomeRV, ValueOf
from pymc_simest.graph.values import current_shape, is_data, typical_value

TINY = np.finfo(float).tiny
"""The least probability that is predicted for an alternative on offer."""
CELLS = "Give it the shape (N, T, J): units, periods and alternatives."
UTILITIES = Parameter(ALTERNATIVE, by_cell=True, hint="Give the mean utilities, shaped (N, J).")
AVAILABLE = Parameter(ALTERNATIVE, role="mask", hint="Give booleans, shaped (N, J) like mu.")
AVAILABLE_BY_PERIOD = Parameter("period? alternative", role="mask", hint=CELLS)
PRESENT = Parameter("period?", role="mask", hint=checks.PANEL)

_STRIKING = 20  # choices that an alternative would get if people chose at random


class ChoiceRV(OutcomeRV):
    """An outcome that is the code of an alternative, from 0; in a panel, one for each period.

    It must declare a mask that ends in the axis ``"alternative"``. It gets the checks of choices,
    the residuals for simulated moments, and a warning about alternatives that nobody chose.

    References
    ----------
    In the manual: :doc:`/extending`.

    Examples
    --------
    The page :doc:`/extending` uses it in a whole new family, whose code runs in the tests.
    """

    @classmethod
    def availability(cls) -> str:
        """Name the mask of the alternatives on offer."""
        for name, declared in cls.parameters.items():
            if declared.role == "mask" and declared.names[-1:] == (ALTERNATIVE,):
                return name
        raise TypeError(
            f"{cls.__name__} must declare its choice sets, as in "
            "available=Parameter('alternative', role='mask')."
        )

    @classmethod
    def choice_axes(cls) -> tuple[str, ...]:
        """Name the axes of one unit's alternatives."""
        return (*(x for x in cls.outcome_axes if x != ALTERNATIVE), ALTERNATIVE)

    @classmethod
    def prepare(cls, given: Given) -> Given:
        available = given.as_dict()[cls.availability()]
        if len(cls.choice_axes()) == 1 and is_data(available):
            checks.check_available(np.asarray(typical_value(available)))
        return given

    @classmethod
    def outcome_hint(cls) -> str:
        return checks.CODES.format("J - 1")

    @classmethod
    def check_layout(cls, name: str, shape: tuple[int, ...], given: Given) -> None:
        if cls.outcome_axes and len(shape) < 2:
            raise ValueError(
                f"observed for {name!r} has shape {shape}, which leaves open what a unit is. "
                f"{checks.PANEL} Use y[:, None] if each unit chooses once."
            )
        own = current_shape(given.as_dict()[leader := cls.leader()])
        units = own[: len(own) - len(cls.parameters[leader].names)]
        one_hot = len(shape) > len(units) > 0 and shape[-1] != units[-1] == 1
        if not cls.outcome_axes and (one_hot or not checks.broadcasts_to(units, shape)):
            raise ValueError(
                f"observed for {name!r} has shape {shape} but {leader} has shape {own}. Give one "
                f"code for each row of {leader}, shaped {units}, and not a one-hot matrix."
            )
        super().check_layout(name, shape, given)

    @classmethod
    def check_outcomes(
        cls, name: str, outcomes: np.ndarray, present: np.ndarray, given: Given
    ) -> None:
        available = np.asarray(typical_value(given.as_dict()[cls.availability()]))
        if cls.outcome_axes:
            checks.check_panel_choices(name, outcomes, available, present)
        else:
            checks.check_available(available)
            checks.check_choices(name, outcomes, available)

    def alternatives(self, given: Given) -> TensorVariable:
        return self.masked(given, self.choice_axes())

    def offered(self, values: Parameters[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
        """Mark the alternatives on offer in an array of some shape; an absent period has none."""
        return np.broadcast_to(self.masked(values, self.choice_axes()), shape)

    def support(self, given: Given) -> TensorVariable:
        return pt.argmax(self.alternatives(given), axis=-1)

    def with_empty_sets(
        self, choice: TensorVariable, given: Given
    ) -> tuple[TensorVariable, TensorVariable]:
        """Return a panel's choices and offers; a present period without an offer is impossible."""
        offered = self.alternatives(given)
        empty = ~offered.any(axis=-1) & self.masked(given, self.outcome_axes)
        return pt.switch(empty, -1, choice), offered | empty[..., None]

    def as_tasks(
        self, value: TensorVariable, given: Given
    ) -> tuple[TensorVariable, TensorVariable]:
        """Return the outcomes and the offers as the logit kernels read them, each (..., T, any)."""
        if not self.outcome_axes:
            return value[..., None, None], self.alternatives(given)[..., None, :]
        choice, offered = self.with_empty_sets(value, given)
        return choice[..., None], offered

    def diagnose(
        self, names: Names, observed: np.ndarray, given: Given, value_of: ValueOf
    ) -> list[Finding]:
        findings = super().diagnose(names, observed, given, value_of)
        if ALTERNATIVE in self.outcome_axes:
            return findings
        masks = Parameters.of(self._masks(given)).map(value_of)
        offered = np.asarray(self.masked(masks, self.choice_axes()))
        return [*_never_chosen(names, observed, offered), *findings]


def _never_chosen(names: Names, observed: np.ndarray, offered: np.ndarray) -> list[Finding]:
    """Report the alternatives that were on offer, in the last axis, and that nobody took."""
    size = offered.shape[-1]
    offered = np.broadcast_to(offered != 0, (*observed.shape, size))
    counts = np.bincount(observed[offered.any(axis=-1)].astype(int), minlength=size)
    if counts.all():
        return []
    sets = offered.reshape(-1, size)
    notable = sets.any(axis=0)
    why = (
        "Such an alternative's own constant or variance has no finite estimate. Drop it, or merge "
        "it with another."
    )
    if names.interchangeable:  # the fit can then stand, and only a striking absence is reported
        by_chance = (sets / sets.sum(axis=1, keepdims=True).clip(1)).sum(axis=0)
        are_labels = len(names.outcomes or ()) == size  # and not the slots of packed sets
        notable = (by_chance > _STRIKING) & are_labels
        why = "The model gives it no parameter of its own. Check that it was really on offer."
    if not (unused := np.flatnonzero(notable & (counts == 0)).tolist()):
        return []
    noun, verb = ("Alternative", "was") if len(unused) == 1 else ("Alternatives", "were")
    message = (
        f"{noun} {names.outcome_list(unused)} of {names.variable!r} {verb} never chosen. {why}"
    )
    return [Finding("never chosen", message)]


def best(
    utility: TensorVariable, available: TensorVariable, present: TensorVariable | int = 1
) -> tuple[TensorVariable, TensorVariable]:
    """Return the best alternative on offer, and whether it is well defined in all present cells."""
    present = pt.neq(present, 0)
    offered = pt.neq(available, 0) & present[..., None]
    usable = pt.all((pt.abs(utility) < np.inf) | ~offered) & pt.all(offered.any(axis=-1) | ~present)
    return pt.argmax(pt.switch(offered, utility, -np.inf), axis=-1), usable


def in_money(utility: np.ndarray, by_cost: np.ndarray) -> np.ndarray:
    """Divide utilities by their fall for a unit of cost; NaN if they do not fall."""
    return utility / np.where(by_cost < 0, -by_cost, np.nan)


class ChoiceSets:
    """The alternatives on offer, packed to the left, in the cells that have any.

    A prediction then costs as much as the largest choice set, and not as all the labels.
    """

    def __init__(self, offered: np.ndarray) -> None:
        self.shape = offered.shape
        self.cells = np.nonzero(offered.any(axis=-1))
        rows = offered[self.cells]
        self.slots = np.argsort(~rows, axis=1, kind="stable")[:, : rows.sum(axis=1).max(initial=1)]
        self.complete = bool(offered.all())  # then packing only changes the shape
        self._whole_rows = rows.size > 0 and rows.all()  # then it only drops a panel's padding
        self.filled = np.take_along_axis(rows, self.slots, axis=1)
        self._index = (*(x[:, None] for x in self.cells), self.slots)

    def pack(self, values: np.ndarray, inner: tuple[int, ...] = ()) -> np.ndarray:
        """Return (cells, slots, *inner) values, with zeros in the empty slots."""
        values = np.broadcast_to(values, (*self.shape, *inner))
        if self.complete:
            return values.reshape(*self.slots.shape, *inner).astype(float, copy=False)
        if self._whole_rows:
            return values[self.cells].astype(float, copy=False)
        filled = self.filled.reshape(*self.filled.shape, *[1] * len(inner))
        return np.where(filled, values[self._index], 0.0)

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        """Return (cells, slots) values in the original shape."""
        if self.complete:
            return packed.reshape(self.shape)
        values = np.zeros(self.shape)
        values[self.cells if self._whole_rows else self._index] = np.where(self.filled, packed, 0.0)
        return values

    def probabilities(self, packed: np.ndarray) -> np.ndarray:
        """Unpack probabilities, none of which is to be 0."""
        return self.unpack(np.maximum(packed, TINY))

    def derivative(self, jacobian: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return the map from a change in a parameter to that in the probabilities.

        ``jacobian`` is (cells, slots, slots, *inner), where the parameter has the axes ``inner``.
        """
        matrix = jacobian.reshape(*self.slots.shape, -1)

        def along(change: np.ndarray) -> np.ndarray:
            packed = self.pack(change, jacobian.shape[3:]).reshape(len(matrix), -1, 1)
            return self.unpack((matrix @ packed)[..., 0])

        return along
