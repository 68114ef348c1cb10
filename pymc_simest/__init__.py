"""Simulation-based estimation for PyMC: one model, Bayesian and classical fits."""

from importlib.metadata import version

from pymc_simest import extend, families
from pymc_simest.adapter.centring import recentre
from pymc_simest.classical.fit import Fit, load_fit
from pymc_simest.classical.hypotheses import HypothesisTest
from pymc_simest.classical.msl import fit_msl
from pymc_simest.classical.msm import fit_msm
from pymc_simest.classical.mss import fit_mss
from pymc_simest.distributions.counts.heterogeneous_poisson import HeterogeneousPoisson
from pymc_simest.distributions.covariance.correlation import (
    MultiperiodCovariance,
    ProbitCorrelation,
)
from pymc_simest.distributions.covariance.probit_covariance import ProbitCovariance
from pymc_simest.distributions.custom.simulated_likelihood import SimulatedLikelihood
from pymc_simest.distributions.logit.conditional import ConditionalLogit
from pymc_simest.distributions.logit.latent_class import LatentClassLogit, LatentClassMixedLogit
from pymc_simest.distributions.logit.mixed import MixedLogit
from pymc_simest.distributions.logit.nested import NestedLogit
from pymc_simest.distributions.logit.ranked import RankedLogit, RankedMixedLogit
from pymc_simest.distributions.mixed.counts import MixedCounts
from pymc_simest.distributions.mixed.ordinal import MixedOrdinal
from pymc_simest.distributions.mixed.tobit import MixedTobit
from pymc_simest.distributions.probit.multinomial import MultinomialProbit
from pymc_simest.distributions.probit.multiperiod import MultiperiodProbit
from pymc_simest.distributions.probit.multivariate import MultivariateProbit
from pymc_simest.distributions.probit.random_effect import RandomEffectProbit
from pymc_simest.distributions.probit.ranked import RankedProbit
from pymc_simest.distributions.probit.rectangles import mvn_logprob
from pymc_simest.distributions.structural.variable import Structural, solve_count
from pymc_simest.distributions.system.variable import NormalSystem
from pymc_simest.errors import FitError, FitWarning, Problem, SolveError
from pymc_simest.experiments.resampling import (
    Bootstrap,
    MonteCarloTest,
    bootstrap,
    monte_carlo_test,
)
from pymc_simest.experiments.study import MonteCarlo, monte_carlo
from pymc_simest.families.system import system_model
from pymc_simest.frames.models import choice_model, panel_model
from pymc_simest.frames.system.equation import Equation
from pymc_simest.importance.result import ImportanceSample
from pymc_simest.importance.sampler import importance_sample
from pymc_simest.kernels.threads import get_num_threads, set_num_threads
from pymc_simest.precompiling import precompile
from pymc_simest.reporting.classes import class_probabilities
from pymc_simest.reporting.compare import compare_fits, plot_fits
from pymc_simest.reporting.effects import (
    diversion,
    elasticities,
    marginal_effects,
    predict,
    shares,
)
from pymc_simest.reporting.evaluation import evaluate
from pymc_simest.reporting.latents import conditional_moments, weight_diagnostics
from pymc_simest.reporting.money import consumer_surplus, willingness_to_pay, wtp_distribution
from pymc_simest.reporting.plots import (
    plot_calibration,
    plot_correlation,
    plot_effects,
    plot_moments,
    plot_simulation_error,
)
from pymc_simest.reporting.reweight import PosteriorShift, simulation_error
from pymc_simest.reporting.treatments import treatment_effect
from pymc_simest.rules.solution import RuleSolution
from pymc_simest.rules.solve import solve_rule
from pymc_simest.simulators.normal import Probability, mvn_probability, truncated_mvn_draws
from pymc_simest.simulators.settings import GHK, Ackerberg, LaplaceImportance, Plain
from pymc_simest.simulators.textbook import Frequency, LogitKernel, Stern, TruncatedImportance
from pymc_simest.simulators.toolbox import (
    Estimate,
    accept_reject_draws,
    expectation,
    inverse_cdf_draws,
)
from pymc_simest.steps.gibbs.logit_augmentation import LogitAugmentation
from pymc_simest.steps.gibbs.mcculloch_rossi import McCullochRossi
from pymc_simest.steps.gibbs.poisson_augmentation import PoissonAugmentation
from pymc_simest.steps.labels import order_classes
from pymc_simest.steps.metropolis import MetropolisHastings
from pymc_simest.steps.pseudo_marginal import PseudoMarginal
from pymc_simest.steps.routes import sample

__version__ = version("pymc_simest")

__all__ = [
    "GHK",
    "Ackerberg",
    "Bootstrap",
    "ConditionalLogit",
    "Equation",
    "Estimate",
    "Fit",
    "FitError",
    "FitWarning",
    "Frequency",
    "HeterogeneousPoisson",
    "HypothesisTest",
    "ImportanceSample",
    "LaplaceImportance",
    "LatentClassLogit",
    "LatentClassMixedLogit",
    "LogitAugmentation",
    "LogitKernel",
    "McCullochRossi",
    "MetropolisHastings",
    "MixedCounts",
    "MixedLogit",
    "MixedOrdinal",
    "MixedTobit",
    "MonteCarlo",
    "MonteCarloTest",
    "MultinomialProbit",
    "MultiperiodCovariance",
    "MultiperiodProbit",
    "MultivariateProbit",
    "NestedLogit",
    "NormalSystem",
    "Plain",
    "PoissonAugmentation",
    "PosteriorShift",
    "Probability",
    "ProbitCorrelation",
    "ProbitCovariance",
    "Problem",
    "PseudoMarginal",
    "RandomEffectProbit",
    "RankedLogit",
    "RankedMixedLogit",
    "RankedProbit",
    "RuleSolution",
    "SimulatedLikelihood",
    "SolveError",
    "Stern",
    "Structural",
    "TruncatedImportance",
    "accept_reject_draws",
    "bootstrap",
    "choice_model",
    "class_probabilities",
    "compare_fits",
    "conditional_moments",
    "consumer_surplus",
    "diversion",
    "elasticities",
    "evaluate",
    "expectation",
    "extend",
    "families",
    "fit_msl",
    "fit_msm",
    "fit_mss",
    "get_num_threads",
    "importance_sample",
    "inverse_cdf_draws",
    "load_fit",
    "marginal_effects",
    "monte_carlo",
    "monte_carlo_test",
    "mvn_logprob",
    "mvn_probability",
    "order_classes",
    "panel_model",
    "plot_calibration",
    "plot_correlation",
    "plot_effects",
    "plot_fits",
    "plot_moments",
    "plot_simulation_error",
    "precompile",
    "predict",
    "recentre",
    "sample",
    "set_num_threads",
    "shares",
    "simulation_error",
    "solve_count",
    "solve_rule",
    "system_model",
    "treatment_effect",
    "truncated_mvn_draws",
    "weight_diagnostics",
    "willingness_to_pay",
    "wtp_distribution",
]
