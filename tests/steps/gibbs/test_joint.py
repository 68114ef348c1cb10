"""Every step keeps the joint distribution of parameters and data, and a planted bug does not."""

from functools import partial

import geweke
import numpy as np
import pytest

import pymc_simest as ps
from pymc_simest.kernels import langevin_sweeps, utility_sweeps
from pymc_simest.kernels.logit import person_sweeps
from pymc_simest.steps import proposals, pseudo_marginal
from pymc_simest.steps.gibbs import (
    conjugate,
    latent_categories,
    latent_utilities,
    log_rates,
    person_coefficients,
)

LIMIT = 4.0  # for the largest of up to 30 z-scores
GIBBS = partial(ps.McCullochRossi, sweeps=2)
ONE_DRAW, PLAIN = ps.GHK(1, sequence="random"), ps.Plain(1, sequence="random")


def scaling(current, rng):
    """Shift the coefficients, and multiply the sd by a log-normal factor, which is asymmetric."""
    factor = rng.lognormal(0, 0.5)
    new = {"beta": current["beta"] + rng.normal(0, 0.4, 2), "sigma_u": current["sigma_u"] * factor}
    return new, np.log(factor)


def metropolis(proposal):
    step = partial(ps.MetropolisHastings, proposal=proposal, sweeps=4)
    return partial(geweke.counts, errors=False), step


def without_cheap_sweeps():
    return type("Full", (ps.McCullochRossi,), {"_has_cheap_sweeps": False})(sweeps=2)


CASES = {
    "probit, conjugate": (geweke.choices, GIBBS),
    "probit, general": (partial(geweke.choices, "laplace", "diagonal"), GIBBS),
    "counts, conjugate": (geweke.counts, ps.PoissonAugmentation),
    "counts, general": (
        partial(geweke.counts, "bounded", "gamma", first=True),
        ps.PoissonAugmentation,
    ),
    "independence": metropolis("independence"),
    "pseudo-marginal counts": (
        partial(geweke.counts, errors=False, simulator=PLAIN),
        partial(ps.PseudoMarginal, sweeps=4),
    ),
    "probit, Laplace and Wishart": (partial(geweke.choices, "laplace"), GIBBS),
    "probit, offset": (partial(geweke.choices, offset=0.3), GIBBS),
    "probit, hierarchical": (partial(geweke.choices, "hierarchical"), GIBBS),
    "probit, shared variable": (partial(geweke.choices, "bounded", shared=True), GIBBS),
    "binary": (geweke.binary, GIBBS),
    "probit, full sweeps": (partial(geweke.choices, "laplace", "diagonal"), without_cheap_sweeps),
    "ordinal": (geweke.ordinal, GIBBS),
    "rankings": (geweke.rankings, GIBBS),
    "system": (geweke.system, GIBBS),
    "logit": (geweke.tastes, partial(ps.LogitAugmentation, sweeps=2)),
    "logit, censored": (
        partial(geweke.tastes, "censored"),
        partial(ps.LogitAugmentation, sweeps=2),
    ),
    "multiperiod": (geweke.periods, GIBBS),
    "counts, effect alone": (
        partial(geweke.counts, "hierarchical", errors=False),
        ps.PoissonAugmentation,
    ),
    "counts, gamma": (partial(geweke.counts, effect="gamma"), ps.PoissonAugmentation),
    "random walk": metropolis("random_walk"),
    "autoregressive": metropolis("autoregressive"),
    "own proposal": metropolis(scaling),
    "pseudo-marginal probit": (
        partial(geweke.choices, "laplace", simulator=ONE_DRAW),
        partial(ps.PseudoMarginal, sweeps=6, correlation=0.5),
    ),
}


def runs(names, iterations):
    """Give two cases a short run among the usual tests, and all a long one among the studies."""
    marks = [pytest.mark.study, pytest.mark.compiled]
    long = [pytest.param(name, iterations, marks=marks) for name in names]
    return pytest.mark.parametrize(
        ("name", "iterations"), [("probit, conjugate", 600), ("independence", 400), *long]
    )


@runs(CASES, 8000)
def test_a_step_keeps_the_joint_distribution(name, iterations):
    build, make_step = CASES[name]
    print(z := geweke.worst_z(build(), make_step, iterations))
    assert z < LIMIT


def altered(owner, name, change):
    """Return what monkeypatch needs to pass a function's result through ``change``."""
    original = getattr(owner, name)
    return owner, name, lambda *args, **options: change(original(*args, **options))


def halved(density):
    return lambda *args: tuple(x if x is None else x / 2 for x in density(*args))


BUGS = {
    "probit, conjugate": altered(conjugate, "_degrees", lambda x: x - 2),
    "probit, full sweeps": altered(latent_utilities.Utilities, "given_cov", halved),
    "probit, general": altered(langevin_sweeps, "propose", lambda x: (x[0] + 1, x[1])),
    # Without the Jacobian of the positions.
    "ordinal": altered(
        latent_categories.OrderedLatents, "_widths", lambda x: x if x is None else x**0
    ),
    # As if the periods were independent.
    "multiperiod": (
        utility_sweeps,
        "sweep",
        lambda *x, sweep=utility_sweeps.sweep: sweep(
            *x[:3], x[3] * np.kron(np.eye(3), np.ones((2, 2))), x[4]
        ),
    ),
    # The second and third places are swapped.
    "rankings": (
        utility_sweeps,
        "ranked_sweep",
        lambda *x, sweep=utility_sweeps.ranked_sweep: sweep(
            *x[:2], x[2] + 1.5 * (x[2] == 2), *x[3:]
        ),
    ),
    # The upper limits are too high.
    "system": altered(latent_categories.SystemLatents, "_find_limits", lambda x: (x[0], x[1] + 1)),
    "logit": altered(person_coefficients.Tastes, "given_coefficients", halved),
    # People's coefficients feel half of their prior.
    "logit, censored": (
        person_sweeps,
        "move",
        lambda *x, move=person_sweeps.move: move(*x[:6], x[6] / 2, *x[7:]),
    ),
    "counts, conjugate": altered(log_rates.Rates, "response", lambda x: (x[0] / 2, x[1])),
    "counts, general": altered(log_rates.Rates, "given_errors", halved),
    "independence": altered(proposals.StudentT, "propose", lambda x: (x[0], 0.0)),
    # Draws that never change their distribution are those of plain simulated likelihood.
    "pseudo-marginal counts": (pseudo_marginal.KeyedDraws, "propose", lambda self, *_: self.rule),
}


@runs(BUGS, 8000)
def test_a_planted_bug_breaks_it(name, iterations, monkeypatch):
    monkeypatch.setattr(*BUGS[name])
    build, make_step = CASES[name]
    make_step = without_cheap_sweeps if name == "multiperiod" else make_step  # those are compiled
    print(z := geweke.worst_z(build(), make_step, iterations))
    assert z > LIMIT
