"""The conditional logit's entry for formulas."""

from collections.abc import Mapping
from dataclasses import dataclass

from pymc_simest.distributions.logit.conditional import ConditionalLogit
from pymc_simest.frames.builder import Builder
from pymc_simest.frames.design import Design
from pymc_simest.frames.family import ChoiceFamily, register


@register
@dataclass(frozen=True, kw_only=True)
class Logit(ChoiceFamily):
    """The conditional logit, ``family="logit"``. It has no options, and its likelihood is exact."""

    name = "logit"
    distribution = ConditionalLogit

    def build(self, builder: Builder) -> Mapping[str, object]:
        return {"mu": builder.linear_index()}

    def interchangeable(self, design: Design) -> bool:
        return True
