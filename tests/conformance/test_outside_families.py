"""Families written with public names alone; and that the suite catches faults planted in them."""

from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special

import pymc_simest as ps
from pymc_simest import extend
from pymc_simest.graph.values import held


class EffectRV(extend.OutcomeRV):
    """Normal outcomes with a normal effect: continuous and exact, with its mask in the middle."""

    discrete = False
    outcome_axes = ("period",)
    parameters: ClassVar = {
        "mu": extend.Parameter("period", by_cell=True),
        "seen": extend.Parameter("period?", role="mask"),
        "effect": extend.Parameter(),
        "noise": extend.Parameter(),
    }

    @staticmethod
    def simulate(rng, batch, mu, seen, effect, noise):
        rng, z = extend.draw(pt.random.normal, size=(*batch, 1 + mu.shape[-1]), rng=rng)
        return rng, pt.switch(seen, mu + effect * z[..., 0, None] + noise * z[..., 1:], 0)

    def log_probability(self, value, given):
        gap = pt.switch(given.seen, value - given.mu, 0)
        n = (given.seen + pt.zeros_like(gap)).sum(axis=-1)
        within, whole = given.noise**2, given.noise**2 + n * given.effect**2
        squares = (gap**2).sum(axis=-1) - given.effect**2 / whole * gap.sum(axis=-1) ** 2
        return (
            -(n * np.log(2 * np.pi) + (n - 1) * pt.log(within) + pt.log(whole) + squares / within)
            / 2
        )

    def residuals(self, given):
        return extend.SimulatedMoments()

    def expected(self, values, integration):
        return extend.Expected(values.mu[..., None])


class Effect(extend.Outcome):
    rv_type = EffectRV


@dataclass(frozen=True, kw_only=True)
class Linear(extend.PanelFamily):
    name = "linear"
    distribution = Effect
    link = "identity"

    def read_response(self, column):
        return extend.read_numbers(column)

    def build(self, builder):
        scales = {name: builder.prior(name, pm.HalfNormal) for name in ("effect", "noise")}
        return {"mu": builder.linear_index(), **scales}


class TwoTypesRV(extend.SimulatedRV):
    """A binary panel from two types of unit: sibling simulations, and a scale as the last input."""

    outcome_axes = ("period",)
    parameters: ClassVar = {
        "present": extend.Parameter("period?", role="mask"),
        "mu": extend.Parameter("period", by_cell=True),
        "shift": extend.Parameter(),
    }
    COV = (np.eye(3) + 1) / 2

    @staticmethod
    def simulate(rng, batch, present, mu, shift):
        rng, z = extend.draw(pt.random.normal, size=(*batch, 4), rng=rng)
        latent = (
            mu + shift * (z[..., 0, None] > 0) + z[..., 1:] @ np.linalg.cholesky(TwoTypesRV.COV).T
        )
        return rng, pt.switch(present, latent > 0, 0).astype("int64")

    def log_probability(self, value, given):
        lower = pt.switch(~given.present | pt.eq(value, 0), -np.inf, 0)
        upper = pt.switch(given.present & pt.eq(value, 0), 0, np.inf)
        means = given.mu, given.mu + given.shift
        types = [ps.mvn_logprob(lower, upper, x, self.COV, simulator=self.simulator) for x in means]
        return pt.logaddexp(*types) - np.log(2)

    def alternatives(self, given):
        return pt.neq(given.present, 0)[..., None] & np.ones(2, bool)

    def expected(self, values, integration):
        one = (special.ndtr(values.mu) + special.ndtr(values.mu + values.shift)) / 2
        return extend.Expected(np.stack([1 - one, one], axis=-1))


class TwoTypes(extend.Outcome):
    rv_type = TwoTypesRV


@dataclass(frozen=True, kw_only=True)
class Types(extend.PanelFamily):
    name = "types"
    distribution = TwoTypes

    def read_response(self, column):
        return extend.read_binary(column)

    def build(self, builder):
        return {
            "mu": builder.linear_index(),
            "shift": builder.prior("shift", partial(pm.HalfNormal, sigma=3)),
        }


@pytest.mark.study
def test_a_continuous_exact_family_conforms_and_matches_statsmodels():
    found = extend.check_family(Linear(), groups=["distribution", "predictions", "classical"])
    assert set(found.values()) == {"passed"}
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"i": np.arange(400) // 4, "t": np.arange(400) % 4, "x": rng.normal(size=400)}
    )
    data = data.assign(y=data["x"] + rng.normal(size=100)[data["i"]] + rng.normal(size=400))
    data = data.sample(350, random_state=0)
    fit = ps.fit_msl(ps.panel_model(data, "y ~ x", unit="i", time="t", family=Linear()))
    peer = smf.mixedlm("y ~ x", data, groups="i").fit(reml=False)
    assert_allclose(fit.loglik, peer.llf, atol=1e-5)
    assert not fit.draws and not fit.simulation_errors["beta"].any()
    assert_allclose(ps.marginal_effects(fit)["estimate"], peer.params["x"], rtol=1e-4)


def test_sibling_simulations_serve_every_estimator():
    truth = {"shift": 2.0, "beta": [-1, 0.8, -0.6]}
    found = extend.check_family(Types(), groups=["distribution", "classical"], truth=truth)
    assert set(found.values()) == {"passed"}


@pytest.mark.study
@pytest.mark.parametrize("family", [Linear(), Types()])
def test_outside_families_pass_the_whole_suite(family):
    found = extend.check_family(family, truth={"shift": 2.0} if family.name == "types" else {})
    assert list(found.values()).count("passed") >= len(found) - 2


def test_the_pseudo_marginal_step_renews_all_siblings():
    y = np.random.default_rng(0).integers(2, size=(5, 3))
    with pm.Model():
        TwoTypes("y", np.zeros((5, 3)), pm.Normal("shift"), observed=y, simulator=ps.GHK(1))
        step = ps.PseudoMarginal()
    step.step(step.flat.to_point(step.flat.start))
    [draws], rng = step.chain.draws, np.random.default_rng(0)
    estimates = np.exp([step._evaluate(np.ones(1), draws.propose(rng, 1))[1] for _ in range(1500)])
    exact = np.exp(pm.logp(TwoTypes.dist(np.zeros((5, 3)), 1.0), y).eval())
    assert (abs(estimates.mean(axis=0) - exact) < 4 * estimates.std(axis=0) / 1500**0.5).all()


def test_arguments_and_their_checks_follow_the_declaration():
    with pm.Model():
        with pytest.raises(ValueError, match=r"seen has shape \(2,\) but mu has shape \(4, 3\)"):
            Effect("y", np.zeros((4, 3)), 1, 1, seen=[1, 1])
        with pytest.raises(ValueError, match=r"is nan in unit 1, period 2, which is missing"):
            Effect("y", np.zeros((2, 3)), 1, 1, observed=[[0, 0, 0], [0, 0, np.nan]])
        with pytest.raises(TypeError, match="missing a required argument: 'noise'"):
            Effect("y", np.zeros(3), effect=1)
        with pytest.raises(TypeError, match=r"takes no arguments \['simulator'\]"):
            Effect("y", np.zeros(3), 1, 1, simulator=ps.GHK())
    with pm.Model() as model:
        Effect("y", [[0, np.nan]], 0.6, 0.8, seen=[[1, 0]], observed=[[1.0, np.nan]])
    assert not model.free_RVs and np.isclose(model.logp().eval(), -(1 + np.log(2 * np.pi)) / 2)


def altered(method, change):
    original = getattr(EffectRV, method)
    return method, lambda *args, **kwargs: change(original(*args, **kwargs))


FAULTS = {
    "probabilities_sum_to_one": altered("log_probability", lambda x: x + 0.02),
    "draws_match": altered("simulate", lambda x: (x[0], 1.05 * x[1])),
    "gradients_match": altered("log_probability", lambda x: (x + held(x)) / 2),
    "predictions_match_draws.*period 2": altered(
        "expected", lambda x: extend.Expected(x.mean + 0.03 * (np.arange(3) == 2)[:, None])
    ),
    "effects_match": altered(
        "expected", lambda x: extend.Expected(x.mean, {"mu": lambda by: 1.01 * by[..., None]})
    ),
}


@pytest.mark.parametrize("check", FAULTS)
def test_a_planted_fault_is_caught(check, monkeypatch):
    monkeypatch.setattr(EffectRV, *FAULTS[check])
    group = "predictions" if check.startswith(("predictions", "effects")) else "distribution"
    with pytest.raises(AssertionError, match=check):
        extend.check_family(Linear(), groups=[group])


def test_a_name_is_not_taken_twice():
    with pytest.raises(ValueError, match="belongs to Poisson"):
        extend.register(type("Mine", (Linear,), {"name": "poisson"}))


def test_an_ignored_simulator_is_caught(monkeypatch):
    original = ps.mvn_logprob
    monkeypatch.setattr(ps, "mvn_logprob", lambda *args, simulator: original(*args))
    with pytest.raises(AssertionError, match="ignores the variable's settings"):
        extend.check_family(Types(), groups=["distribution"])


@pytest.mark.parametrize("excess", [0, 0.1])
@pytest.mark.parametrize("censored", [False, True])
@pytest.mark.study
def test_skewed_and_censored_outcomes_are_judged_rightly(censored, excess, monkeypatch):
    def simulate(rng, batch, mu, seen, effect, noise):
        rng, y = extend.draw(pt.random.normal, mu, noise[..., None], size=(*batch, 3), rng=rng)
        return rng, pt.switch(seen, pt.maximum(y, 0) if censored else pt.exp(2 * y), 0)

    def log_probability(self, value, given):
        normal, skewed = (
            pm.Normal.dist(given.mu, given.noise),
            pm.LogNormal.dist(2 * given.mu, 2 * given.noise),
        )
        dist = pm.Censored.dist(normal, lower=0, upper=None) if censored else skewed
        cells = pm.logp(dist, pt.switch(given.seen, value, 1), warn_rvs=False)
        return pt.switch(given.seen, cells + excess, 0).sum(axis=-1)

    monkeypatch.setattr(EffectRV, "simulate", simulate)
    monkeypatch.setattr(EffectRV, "log_probability", log_probability)
    with pytest.raises(AssertionError, match="sum_to_one") if excess else nullcontext():
        assert set(extend.check_family(Linear(), groups=["distribution"]).values()) == {"passed"}
