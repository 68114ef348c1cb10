"""The entries for formulas of the binary and the ordinal probit panel."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.special import ndtri

from pymc_simest.distributions.covariance.correlation import (
    ProbitCorrelation,
)
from pymc_simest.distributions.probit.multivariate import MultivariateProbit
from pymc_simest.families.limits import MOST_DIMENSIONS, MOST_FULL, SERIAL
from pymc_simest.frames.builder import Builder
from pymc_simest.frames.family import (
    PanelFamily,
    refuse_size,
    register,
    require_one_of,
)
from pymc_simest.frames.layout import Spacing
from pymc_simest.frames.responses import Response, read_binary, read_ordinal


@register
@dataclass(frozen=True, kw_only=True)
class PanelProbit(PanelFamily):
    """Binary outcomes over time, ``family="probit"`` in ``panel_model``.

    Parameters
    ----------
    structure : {"effect", "ar1", "effect+ar1", "exchangeable", "full"}
        How a unit's errors are correlated.
    """

    name = "probit"
    distribution = MultivariateProbit
    structure: str = "effect"

    def __post_init__(self) -> None:
        require_one_of("structure", self.structure, (*SERIAL, "exchangeable", "full"))

    @property
    def spacing(self) -> Spacing:
        if self.structure == "full":
            return "distinct"
        return "grid" if "ar1" in self.structure else "any"

    @classmethod
    def examples(cls) -> list[Self]:
        return [cls(), cls(structure="full")]

    def read_response(self, column: pd.Series) -> Response:
        return read_binary(column)

    def build(self, builder: Builder) -> Mapping[str, object]:
        size = len(builder.design.layout.periods)
        if self.structure == "full":
            refuse_size(
                size, MOST_FULL, "periods under a full correlation", "Use structure='effect+ar1'"
            )
        refuse_size(
            size, MOST_DIMENSIONS, "periods in each integral", "Use fewer or longer periods"
        )
        default = partial(ProbitCorrelation, n=size, structure=self.structure)
        return {
            "mu": builder.linear_index(),
            "cov": builder.prior("corr", default, builder.pair("period")),
        }


@register
@dataclass(frozen=True, kw_only=True)
class Ordinal(PanelProbit):
    """Ordered categories over time, ``family="ordinal"``. Its option is :class:`PanelProbit`'s."""

    name = "ordinal"
    keeps_constant = False

    def read_response(self, column: pd.Series) -> Response:
        return read_ordinal(column)

    def build(self, builder: Builder) -> Mapping[str, object]:
        arguments, response = super().build(builder), builder.design.response
        builder.model.add_coord("cut", [f"{a} | {b}" for a, b in pairwise(response.labels)])
        default = partial(_cutpoints, response.values, builder.scales.offset_sd)
        return {**arguments, "cutpoints": builder.prior("cutpoints", default, "cut")}


def _cutpoints(outcome: np.ndarray, sd: float, name: str, dims: str) -> TensorVariable:
    """Add rising cutpoints, near those that the categories' shares alone would give."""
    guess = ndtri(np.cumsum(np.bincount(outcome))[:-1] / len(outcome))
    parts = [pm.Normal(f"{name}_first", guess[0], sd)[None]]
    if len(guess) > 1:
        parts.append(pm.LogNormal(f"{name}_gaps", np.log(np.diff(guess)), 1.0))
    return pm.Deterministic(name, pt.cumsum(pt.concatenate(parts)), dims=dims)
