"""The families that ``choice_model`` and ``panel_model`` take in ``family=``."""

from pymc_simest.families.choice_probit import Multiperiod, Probit
from pymc_simest.families.latent_class_logit import LatentClassLogit
from pymc_simest.families.logit import Logit
from pymc_simest.families.mixed_logit import MixedLogit
from pymc_simest.families.nested_logit import NestedLogit
from pymc_simest.families.panel_probit import Ordinal, PanelProbit
from pymc_simest.families.poisson import Poisson

__all__ = [
    "LatentClassLogit",
    "Logit",
    "MixedLogit",
    "Multiperiod",
    "NestedLogit",
    "Ordinal",
    "PanelProbit",
    "Poisson",
    "Probit",
]
