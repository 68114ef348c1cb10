"""Simulation-based estimation for PyMC: one model, Bayesian and classical fits."""

from importlib.metadata import version

from pymc_simest.classical.fit import Fit, Problem
from pymc_simest.classical.msl import fit_msl
from pymc_simest.distributions.covariance import ProbitCovariance
from pymc_simest.distributions.multinomial import MultinomialProbit
from pymc_simest.distributions.poisson import HeterogeneousPoisson
from pymc_simest.distributions.simulated import SimulatedLikelihood
from pymc_simest.errors import FitError, FitWarning
from pymc_simest.kernels.threads import get_num_threads, set_num_threads
from pymc_simest.reporting.latents import conditional_moments, weight_diagnostics
from pymc_simest.simulators.settings import GHK, LaplaceImportance, Plain
from pymc_simest.steps.nuts import sample

__version__ = version("pymc_simest")

__all__ = [
    "GHK",
    "Fit",
    "FitError",
    "FitWarning",
    "HeterogeneousPoisson",
    "LaplaceImportance",
    "MultinomialProbit",
    "Plain",
    "ProbitCovariance",
    "Problem",
    "SimulatedLikelihood",
    "conditional_moments",
    "fit_msl",
    "get_num_threads",
    "sample",
    "set_num_threads",
    "weight_diagnostics",
]
