"""What the panel families with random effects and slopes share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_simest.distributions.covariance.correlation import ProbitCorrelation
from pymc_simest.distributions.covariance.probit_covariance import powers_by_lag
from pymc_simest.errors import warn
from pymc_simest.families.limits import SERIAL
from pymc_simest.families.random_terms import Random, kinds_by_term, stated_kinds
from pymc_simest.frames.builder import Builder
from pymc_simest.frames.design import Design
from pymc_simest.frames.family import PanelFamily, refuse_size, require_one_of
from pymc_simest.frames.layout import Spacing
from pymc_simest.frames.tables.terms import CONSTANT

_MOST_ERRORS = 50  # periods of AR(1) errors, each of which is a dimension of a dense integral
RANDOM = "random"
"""The dimension of the random terms."""


def _spans_a_constant(design: Design, places: Sequence[int]) -> bool:
    """Say whether some terms add up to a constant, as all of a column's categories do."""
    Z = design.stored["X"][design.stored["present"] != 0][:, places]
    return np.allclose(Z @ np.linalg.lstsq(Z, np.ones(len(Z)))[0], 1, rtol=0, atol=1e-9)


@dataclass(frozen=True, kw_only=True)
class MixedPanel(PanelFamily):
    """A panel family whose units differ by a normal effect, normal slopes and AR(1) errors."""

    structure: str = "effect"
    random: Random = ()
    correlated: bool = True

    def __post_init__(self) -> None:
        require_one_of("structure", self.structure, self.structures())
        if set(stated_kinds(self.random).values()) - {"normal"}:
            raise ValueError(
                f"A panel's slopes are normal, so give random as a list; got {self.random!r}."
            )

    @classmethod
    def structures(cls) -> Sequence[str]:
        """List the values that ``structure`` may have."""
        return *SERIAL, "none"

    @property
    def spacing(self) -> Spacing:
        return "grid" if "ar1" in self.structure else "any"

    @property
    def has_effect(self) -> bool:
        """Whether each unit has a constant of its own."""
        return "effect" in self.structure

    @property
    def by_slopes(self) -> bool:
        """Whether the distribution is one of those in ``distributions.mixed``."""
        return True

    def resolved(self, terms: Sequence[str]) -> Self:
        stated = stated_kinds(self.random)
        if self.has_effect:
            stated = {k: x for k, x in stated.items() if k not in ("1", CONSTANT)}
        slopes = tuple(kinds_by_term(stated, terms))
        if self.structure == "none" and not slopes:
            raise ValueError(
                "structure='none' leaves the units nothing of their own. Give random=."
            )
        if not self.correlated and len(slopes) + self.has_effect < 2:
            warn(
                "correlated=False has no effect without two random terms. Omit it, or add random=."
            )
        return replace(self, random=slopes)

    def check_size(self, n_alternatives: int, n_periods: int) -> None:
        if self.by_slopes and "ar1" in self.structure:
            remedy = "Use fewer or longer periods, or structure='effect'"
            refuse_size(n_periods, _MOST_ERRORS, "periods of AR(1) errors in this family", remedy)

    def check_design(self, design: Design) -> None:
        if not self.random:
            return
        present = design.stored["present"] != 0
        for term in self.random:
            values = design.stored["X"][..., design.terms.index(term)]
            highest, lowest = (np.where(present, x * values, -np.inf).max(axis=1) for x in (1, -1))
            if self.has_effect and not (highest > -lowest).any():
                warn(
                    f"random has {term!r}, which never changes within a unit. Its slope then only "
                    "makes the effect's variance depend on it, and may not be identified."
                )

    def random_terms(self, builder: Builder, unit: float = 1.0) -> dict[str, TensorVariable]:
        """Add the priors of the effect and the slopes; return ``sigma_u``, ``Z`` and ``corr``.

        ``unit`` is a typical change in the index.
        """
        if not self.random:
            default = partial(pm.HalfNormal, sigma=unit)
            return {"sigma_u": builder.prior("sigma_u", default) if self.has_effect else 0.0}
        places = [builder.design.terms.index(x) for x in self.random]
        Z, scales = builder.data["X"][..., places], builder.scales
        labels, sds = list(self.random), list(unit / scales.sizes[places])
        if self.has_effect and not _spans_a_constant(builder.design, places):
            # Where a term is far from 0, the effect must offset its slope there.
            offset = np.linalg.norm((scales.levels / scales.sizes)[places])
            Z = pt.concatenate([pt.ones_like(Z[..., 0])[..., None], Z], axis=-1)
            labels, sds = [CONSTANT, *labels], [unit * np.hypot(1, offset), *sds]
        builder.model.add_coord(RANDOM, labels)
        default = partial(pm.HalfNormal, sigma=np.array(sds))
        found = {
            "Z": pt.specify_shape(Z, (None, None, len(labels))),
            "sigma_u": builder.prior("sigma_u", default, RANDOM),
        }
        if self.correlated and len(labels) > 1:
            default = partial(ProbitCorrelation, n=len(labels))
            found["corr"] = builder.prior("corr_u", default, builder.pair(RANDOM))
        return found

    def serial_priors(self, builder: Builder, unit: float = 1.0) -> dict[str, TensorVariable]:
        """Add and return ``rho`` and ``sigma_e``, if there are AR(1) errors."""
        defaults = {
            "rho": partial(pm.Uniform, lower=-1, upper=1),
            "sigma_e": partial(pm.HalfNormal, sigma=unit),
        }
        return {k: builder.prior(k, x) for k, x in defaults.items() if "ar1" in self.structure}

    def heterogeneity(self, builder: Builder, unit: float = 1.0) -> dict[str, object]:
        """Add all those priors, and return a mixed distribution's arguments for them."""
        found = self.random_terms(builder, unit)
        if serial := self.serial_priors(builder, unit):
            rho, size = serial["rho"], len(builder.design.layout.periods)
            found["errors"] = serial["sigma_e"] ** 2 / (1 - rho**2) * powers_by_lag(rho, size)
        return found
