"""What turns a distribution of one choice into that of a ranking of the alternatives."""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor import TensorVariable

from pymc_simest.distributions import checks, shapes
from pymc_simest.distributions.choices import ChoiceRV
from pymc_simest.distributions.descriptions import ResidualKind, Score, SimulatedMoments
from pymc_simest.distributions.protocol import Given, SimulatedRV
from pymc_simest.graph.values import typical_value
from pymc_simest.kernels.logit.tasks import MOST_TIED

RANKS = (
    "Give each alternative's rank: 1 for the best, equal numbers for ties, and NaN for the rest."
)
PLACES = "Give the rank that is reported for the best alternative, for the second, and so on."
_UNRANKED = -1  # what NaN becomes among integers


def ranked_by(
    utility: TensorVariable, offered: TensorVariable, places: TensorVariable
) -> TensorVariable:
    """Return each alternative's entry of ``places``, by its utility; 0 if it is not on offer."""
    ahead = (utility[..., None, :] > utility[..., None]) & offered[..., None, :]
    own = pt.eq(ahead.sum(axis=-1)[..., None], pt.arange(utility.shape[-1]))
    return ((own * places[..., None, :]).sum(axis=-1) * offered).astype("int64")


def _last_if_unranked(ranks: np.ndarray, offered: np.ndarray) -> np.ndarray:
    return np.where(offered & (ranks > 0), ranks, np.inf)


def largest_ties(ranks: np.ndarray, offered: np.ndarray) -> np.ndarray:
    """Return the size of each ranking's largest tie, but for one in the last place."""
    levels = _last_if_unranked(ranks, offered)
    last = np.where(offered, levels, 0).max(axis=-1, keepdims=True)
    levels = np.sort(np.where(levels < last, levels, np.nan), axis=-1)
    run = longest = np.ones(levels.shape[:-1], int)
    for same in np.moveaxis(np.diff(levels) == 0, -1, 0):
        run = run * same + 1
        longest = np.maximum(longest, run)
    return longest


class RankingRV(ChoiceRV):
    """An outcome with a rank for each alternative. Its last outcome axis is ``"alternative"``.

    The order within a tie is unknown. The parameter ``places`` says how draws are reported, and so
    gives them the data's ties. The likelihood ignores it. Predictions are of the first place.
    """

    @classmethod
    def fill_in(cls, arguments: Mapping[str, object]) -> Mapping[str, object]:
        arguments = super().fill_in(arguments)
        if arguments["places"] is not None:
            return arguments
        declared = {k: x for k, x in cls.parameters.items() if k != "places"}
        given = cls.with_flags(shapes.convert(declared, arguments))
        if (observed := arguments.get("observed")) is None:
            return {**arguments, "places": np.arange(1, given.available.type.shape[-1] + 1)}
        cls.check_observed(str(arguments["name"]), observed, given)
        ranks = checks.as_tensor("observed", observed, RANKS)
        offered = cls.masked(given, cls.choice_axes())
        places = pt.sort(pt.switch(offered & (ranks > 0), ranks, np.inf), axis=-1)
        places = pt.switch(pt.isinf(places), _UNRANKED, places)
        if not isinstance(observed, Variable) and (known := typical_value(places)) is not None:
            rows = known.reshape(-1, known.shape[-1])
            places = rows[0] if (rows == rows[0]).all() else known  # then N may change
        return {**arguments, "places": places}

    @classmethod
    def outcome_hint(cls) -> str:
        return RANKS

    @classmethod
    def check_layout(cls, name: str, shape: tuple[int, ...], given: Given) -> None:
        if len(shape) <= len(cls.outcome_axes):
            axes = ", ".join(("unit", *cls.outcome_axes))
            raise ValueError(
                f"observed for {name!r} has shape {shape}, but needs the axes ({axes}). {RANKS}"
            )
        shapes.check_against_data(cls.parameters, given, cls.outcome_axes, name, shape)

    @classmethod
    def check_outcomes(
        cls, name: str, outcomes: np.ndarray, present: np.ndarray, given: Given
    ) -> None:
        offered = np.broadcast_to(cls._offers(given), outcomes.shape)
        stated = offered & ~np.isnan(outcomes) & (outcomes != _UNRANKED)
        whole = np.isfinite(outcomes) & (outcomes == np.floor(outcomes))
        too_many = (largest_ties(outcomes, offered) > MOST_TIED)[..., None] & stated
        for bad, fault in (
            (stated & ~whole, "not a whole number"),
            (stated & (outcomes < 1), "less than 1"),
            (
                too_many,
                f"in a ranking with over {MOST_TIED} tied alternatives above the last place",
            ),
        ):
            if bad.any():
                cell = checks.first_true(bad)
                raise ValueError(
                    f"observed for {name!r} is {outcomes[cell]:g} in {checks.choice_cell(cell)}, "
                    f"which is {fault}. {RANKS}"
                )

    @classmethod
    def _offers(cls, given: Given) -> np.ndarray:
        return np.asarray(typical_value(pt.as_tensor(cls.masked(given, cls.choice_axes()))))

    def observations(self, observed: np.ndarray, node: Apply) -> np.ndarray:
        return np.broadcast_to(self._offers(self.given(node)), observed.shape)

    def support(self, given: Given) -> TensorVariable:
        offered = self.alternatives(given)
        return ranked_by(-pt.arange(offered.shape[-1]), offered, given.places)

    def as_tasks(
        self, value: TensorVariable, given: Given
    ) -> tuple[TensorVariable, TensorVariable]:
        tasks = value, self.alternatives(given)
        return (
            tasks if len(self.outcome_axes) > 1 else (value[..., None, :], tasks[1][..., None, :])
        )

    def residuals(self, given: Given) -> ResidualKind:
        return SimulatedMoments() if isinstance(self, SimulatedRV) else Score()
