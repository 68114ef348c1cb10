"""The multinomial probit's entries for formulas: one choice, or several over time."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Self

from pymc_simest.distributions.covariance.correlation import MultiperiodCovariance
from pymc_simest.distributions.covariance.probit_covariance import ProbitCovariance
from pymc_simest.distributions.probit.multinomial import MultinomialProbit
from pymc_simest.distributions.probit.multiperiod import MultiperiodProbit
from pymc_simest.families.limits import MOST_DIMENSIONS, MOST_FULL, SERIAL
from pymc_simest.frames.builder import Builder
from pymc_simest.frames.family import ChoiceFamily, refuse_size, register, require_one_of
from pymc_simest.frames.layout import Spacing
from pymc_simest.frames.priors import Prior


def _refuse_large(size: int, n_periods: int, structure: str) -> None:
    other = "or fit a logit, or a mixed logit with random="
    if structure == "full":
        remedy = f"Use structure='factor' or 'iid', merge alternatives, {other}"
        refuse_size(size, MOST_FULL, "alternatives under a full covariance", remedy)
    dimensions = n_periods * (size - 1)
    remedy = f"Use fewer periods or alternatives, {other}"
    refuse_size(dimensions, MOST_DIMENSIONS, "dimensions in each integral", remedy)


@register
@dataclass(frozen=True, kw_only=True)
class Probit(ChoiceFamily):
    """The multinomial probit, ``family="probit"`` in ``choice_model``.

    Parameters
    ----------
    structure : str
        That of :func:`~pymc_simest.ProbitCovariance`.
    n_factors : int, optional
        Under ``structure="factor"``; the default is 1.
    """

    name = "probit"
    distribution = MultinomialProbit
    packs = True
    structure: str = "full"
    n_factors: int | None = None

    @classmethod
    def examples(cls) -> list[Self]:
        return [cls(), cls(structure="iid")]

    def check_size(self, n_alternatives: int, n_periods: int) -> None:
        _refuse_large(n_alternatives, n_periods, self.structure)

    def build(self, builder: Builder) -> Mapping[str, object]:
        default = partial(
            ProbitCovariance,
            n_alternatives=builder.design.width,
            structure=self.structure,
            n_factors=self.n_factors,
        )
        return {
            "mu": builder.linear_index(),
            "cov": builder.prior("cov", default, builder.pair(builder.design.choice_dim)),
        }

    def interchangeable(self, priors: Mapping[str, Prior]) -> bool:
        return self.structure == "iid" and "cov" not in priors


@register
@dataclass(frozen=True, kw_only=True)
class Multiperiod(ChoiceFamily):
    """The multiperiod probit, ``family="multiperiod"``.

    Parameters
    ----------
    structure : str
        That of :func:`~pymc_simest.ProbitCovariance`, within a period.
    serial : {"effect+ar1", "effect", "ar1"}
        How the errors last.
    """

    name = "multiperiod"
    distribution = MultiperiodProbit
    needs_unit = True
    structure: str = "full"
    serial: str = "effect+ar1"

    def __post_init__(self) -> None:
        require_one_of("serial", self.serial, SERIAL)

    @property
    def spacing(self) -> Spacing:
        return "grid" if "ar1" in self.serial else "any"

    @classmethod
    def examples(cls) -> list[Self]:
        return [cls(structure="iid", serial="ar1"), cls()]

    def check_size(self, n_alternatives: int, n_periods: int) -> None:
        _refuse_large(n_alternatives, n_periods, self.structure)

    def build(self, builder: Builder) -> Mapping[str, object]:
        design = builder.design
        default = partial(
            MultiperiodCovariance,
            n_alternatives=len(design.alternatives),
            n_periods=len(design.layout.periods),
            structure=self.serial,
            within=self.structure,
        )
        return {
            "mu": builder.linear_index(),
            "cov": builder.prior("cov", default, builder.pair("alternative")),
        }

    def interchangeable(self, priors: Mapping[str, Prior]) -> bool:
        return (self.structure, self.serial) == ("iid", "ar1") and "cov" not in priors
