"""What a new family is written with. The page "Adding a family" of the manual shows how."""

from pymc_simest._compat import draw
from pymc_simest.conformance.suite import check_family
from pymc_simest.distributions.checks import refuse_outcomes
from pymc_simest.distributions.choices import ChoiceRV
from pymc_simest.distributions.constructor import Outcome
from pymc_simest.distributions.covariance.singularity import Covariance
from pymc_simest.distributions.descriptions import (
    Categories,
    CountMoments,
    Expected,
    Finding,
    Integration,
    Score,
    SimulatedMoments,
)
from pymc_simest.distributions.parameters import Parameter, Parameters
from pymc_simest.distributions.protocol import OutcomeRV, SimulatedRV
from pymc_simest.frames.builder import Builder
from pymc_simest.frames.design import Design, design_of
from pymc_simest.frames.family import (
    ChoiceFamily,
    Coefficients,
    Family,
    PanelFamily,
    TermGroup,
    register,
    registered,
)
from pymc_simest.frames.responses import (
    Response,
    read_binary,
    read_counts,
    read_numbers,
    read_ordinal,
)

__all__ = [
    "Builder",
    "Categories",
    "ChoiceFamily",
    "ChoiceRV",
    "Coefficients",
    "CountMoments",
    "Covariance",
    "Design",
    "Expected",
    "Family",
    "Finding",
    "Integration",
    "Outcome",
    "OutcomeRV",
    "PanelFamily",
    "Parameter",
    "Parameters",
    "Response",
    "Score",
    "SimulatedMoments",
    "SimulatedRV",
    "TermGroup",
    "check_family",
    "design_of",
    "draw",
    "read_binary",
    "read_counts",
    "read_numbers",
    "read_ordinal",
    "refuse_outcomes",
    "register",
    "registered",
]
