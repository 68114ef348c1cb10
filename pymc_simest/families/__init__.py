"""The families that ``choice_model`` and ``panel_model`` take in ``family=``."""

from pymc_simest.families.choice_probit import Multiperiod, Probit
from pymc_simest.families.logit import Logit
from pymc_simest.families.mixed_logit import MixedLogit
from pymc_simest.families.panel_probit import Ordinal, PanelProbit
from pymc_simest.families.poisson import Poisson

__all__ = ["Logit", "MixedLogit", "Multiperiod", "Ordinal", "PanelProbit", "Poisson", "Probit"]
