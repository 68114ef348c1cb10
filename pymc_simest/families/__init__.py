"""The families that ``choice_model`` and ``panel_model`` take in ``family=``."""

from pymc_simest.families.choice_probit import Multiperiod, Probit
from pymc_simest.families.counts import NegativeBinomial, Poisson
from pymc_simest.families.latent_class_logit import LatentClassLogit
from pymc_simest.families.logit import Logit
from pymc_simest.families.mixed_logit import MixedLogit
from pymc_simest.families.nested_logit import NestedLogit
from pymc_simest.families.panel_logit import PanelLogit
from pymc_simest.families.panel_probit import Ordinal, PanelProbit
from pymc_simest.families.tobit import Normal, Tobit

__all__ = [
    "LatentClassLogit",
    "Logit",
    "MixedLogit",
    "Multiperiod",
    "NegativeBinomial",
    "NestedLogit",
    "Normal",
    "Ordinal",
    "PanelLogit",
    "PanelProbit",
    "Poisson",
    "Probit",
    "Tobit",
]
