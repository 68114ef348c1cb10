"""The Poisson panel's entry for formulas."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, Self

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import logsumexp

from pymc_simest.distributions.counts.heterogeneous_poisson import HeterogeneousPoisson
from pymc_simest.errors import FitWarning
from pymc_simest.families.limits import SERIAL
from pymc_simest.frames.builder import Builder
from pymc_simest.frames.family import (
    PanelFamily,
    register,
    require_one_of,
)
from pymc_simest.frames.layout import Spacing
from pymc_simest.frames.reader import Rows
from pymc_simest.frames.responses import Response, read_counts
from pymc_simest.frames.tables import columns as tables
from pymc_simest.frames.tables import missing_codes


@register
@dataclass(frozen=True, kw_only=True)
class Poisson(PanelFamily):
    """Counts with unobserved heterogeneity, ``family="poisson"``.

    Parameters
    ----------
    structure : {"effect", "ar1", "effect+ar1"}
        How a unit's errors are correlated.
    effect : {"normal", "gamma"}
        The distribution of the effect.
    exposure : str, optional
        A column by which the rate is multiplied. Where it is 0, so must the count be.
    """

    name = "poisson"
    distribution = HeterogeneousPoisson
    link = "log"
    structure: str = "effect"
    effect: Literal["normal", "gamma"] = "normal"
    exposure: str | None = None

    def __post_init__(self) -> None:
        require_one_of("structure", self.structure, SERIAL)
        require_one_of("effect", self.effect, ("normal", "gamma"))

    @classmethod
    def examples(cls) -> list[Self]:
        return [cls(), cls(structure="ar1", exposure="weight")]

    def resolved(self, terms: Sequence[str]) -> Self:
        if self.effect != "normal" and "effect" not in self.structure:
            message = (
                f"effect={self.effect!r} changes nothing, as structure={self.structure!r} has no "
                "unit effect. Omit it, or pass structure='effect+ar1'."
            )
            warnings.warn(message, FitWarning, stacklevel=4)
        return self

    @property
    def spacing(self) -> Spacing:
        return "grid" if "ar1" in self.structure else "any"

    def read_response(self, column: pd.Series) -> Response:
        return read_counts(column)

    def columns(self) -> dict[str, str]:
        return {} if self.exposure is None else {"exposure": self.exposure}

    def extra_data(self, rows: Rows) -> dict[str, np.ndarray]:
        if self.exposure is None:
            return {}
        values = tables.as_numbers(rows.table[str(self.exposure)], "exposure")
        if (bad := ~((values >= 0) & (values < np.inf))).any():
            raise ValueError(
                f"exposure is {values[bad].iloc[0]} in row {bad.index[bad][0]}. It must be 0 or "
                "more; give the exposure itself, and not its logarithm."
                + missing_codes.hint(values[bad].iloc[0])
            )
        with np.errstate(divide="ignore"):
            return {"log_exposure": np.log(values.to_numpy())}

    def build(self, builder: Builder) -> Mapping[str, object]:
        design, counts = builder.design, builder.design.response.values
        offsets = sum(design.stored.get(name, 0.0) for name in ("log_exposure", "offset"))
        log_total = logsumexp(np.where(design.stored["present"], offsets, -np.inf))
        mu = builder.linear_index(constant=np.log(counts.sum() + 0.5) - log_total)
        defaults = {"sigma_u": pm.HalfNormal} if "effect" in self.structure else {}
        if "ar1" in self.structure:
            defaults |= {"rho": partial(pm.Uniform, lower=-1, upper=1), "sigma_e": pm.HalfNormal}
        return {
            "mu": mu if self.exposure is None else mu + builder.data["log_exposure"],
            "effect": self.effect,
            **{name: builder.prior(name, default) for name, default in defaults.items()},
        }
