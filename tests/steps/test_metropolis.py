"""Metropolis-Hastings against closed forms, and its pseudo-marginal form against exact ones."""

from dataclasses import replace

import arviz as az
import numpy as np
import pymc as pm
import pytest
from helpers import run_step
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_simest as ps
from pymc_simest.adapter.factors import under_simulator
from pymc_simest.steps import pseudo_marginal


def assert_mean(values, truth):
    values = np.asarray(values, float)
    error = az.mcse(values[None])
    assert abs(values.mean() - truth) < 4 * error < values.std()


def multiply(current, rng):
    factor = rng.lognormal(0, 0.7)
    return {"rate": current["rate"] * factor}, np.log(factor)


def add(current, rng):  # it often leaves the support
    return {"rate": current["rate"] + rng.normal(0, 1.5)}, 0


@pytest.mark.parametrize(
    "proposal", ["random_walk", "independence", "autoregressive", multiply, add]
)
def test_every_proposal_gives_a_known_posterior(proposal):
    with pm.Model():
        pm.Poisson("y", pm.Gamma("rate", 1, 1), observed=[2, 0])
        points, _ = run_step(ps.MetropolisHastings(proposal=proposal), 2000, 200)
    uniform = stats.gamma(3, scale=1 / 3).cdf(np.exp([point["rate_log__"] for point in points]))
    assert_mean(uniform, 1 / 2)
    assert_mean((uniform - 0.5) ** 2, 1 / 12)


def test_a_walk_without_a_mode_finds_its_scales():
    with pm.Model():
        pm.Bernoulli("coin", 0.5)  # it rules out a search for the mode
        pm.Normal("x", 0, [1e-5, 1, 1e4])
        points, _ = run_step(ps.MetropolisHastings(), 3000, 500)
    for x in (np.array([point["x"] for point in points]) / [1e-5, 1, 1e4]).T:
        assert_mean(x**2, 1)


def test_independent_proposals_for_a_block_follow_the_other_variables():
    with pm.Model():
        b = pm.Normal("b", pm.Normal("a", 0, 10), 0.1)
        steps = ps.MetropolisHastings(proposal="independence", df=1e4, blocked=False).methods
        assert [[v.name for v in step.vars] for step in steps] == [["a"], ["b"]]
        step = ps.MetropolisHastings([b], proposal="independence", df=1e4)
    point, [stats] = step.step({"a": np.array(7.0), "b": np.array(7.0)})
    assert point["a"] == 7 and 0 < abs(point["b"] - 7) < 0.5 and stats["accept"] > 0.99


@pytest.mark.study
def test_an_own_proposal_moves_discrete_and_simplex_variables():
    def propose(current, rng):
        new = {"k": current["k"] + rng.choice([-1, 1]), "share": rng.dirichlet(np.ones(3))}
        return new, 0.0

    with pm.Model():
        pm.Poisson("k", 1.5)
        share = pm.Dirichlet("share", [1.0, 2, 1.5])
        step = ps.MetropolisHastings(proposal=propose)
    points, _ = run_step(step, 2500)
    natural = step.flat.evaluator([share])
    assert_mean([point["k"] for point in points], 1.5)
    assert_mean([natural(step.flat.from_point(point))[0][1] for point in points], 2 / 4.5)


@pytest.mark.parametrize(
    ("result", "message"),
    [
        ({"x": 1.0}, "log q"),
        (({"z": 1.0}, 0), "for \\['x'\\]"),
        (({"x": [1.0, 2]}, 0), "shape \\(\\)"),
    ],
)
def test_a_faulty_proposal_is_named(result, message):
    with pm.Model():
        pm.Normal("x")
        step = ps.MetropolisHastings(proposal=lambda current, rng: result)
    with pytest.raises((TypeError, ValueError), match=message):
        run_step(step, 1)


DATA = np.random.default_rng(0).normal(0, 1.5, (30, 1)) + np.random.default_rng(1).normal(
    size=(30, 2)
)


def effects_model(draws, data=DATA, sd=1.0):
    with pm.Model() as model:
        ps.SimulatedLikelihood(
            "y",
            {"u": pm.Normal.dist(0, pm.LogNormal("sd", 0, 0.5))},
            logp=lambda value, u: -0.5 * ((value - u[:, None]) / sd) ** 2,
            simulator=ps.Plain(draws, sequence="random"),
            observed=data,
        )
    return model


@pytest.mark.study
def test_two_draws_give_the_exact_posterior_where_fixed_draws_do_not():
    grid = np.linspace(-2, 2, 401)
    logp = [
        stats.multivariate_normal(cov=np.eye(2) + np.exp(2 * x)).logpdf(DATA).sum() for x in grid
    ]
    truth = special.softmax(logp - 2 * grid**2) @ grid
    with effects_model(2):
        renewed, fixed = (
            np.array([point["sd_log__"] for point in run_step(make(), 2000, 200)[0]])
            for make in (ps.PseudoMarginal, ps.MetropolisHastings)
        )
    assert_mean(renewed, truth)
    assert abs(fixed.mean() - truth) > 2 * renewed.std()


def probits(simulator, name="y"):
    return ps.MultinomialProbit(
        name, pm.Normal("b") * np.arange(3), np.eye(3), simulator=simulator, observed=[0, 2, 1]
    )


def panels(kind, simulator):
    b, y = pm.Normal("b"), np.array([[0, 1], [1, 1], [1, 0]])
    if kind is ps.HeterogeneousPoisson:
        return kind("y", b, sigma_u=1, sigma_e=0.5, simulator=simulator, observed=y)
    if kind is ps.MixedLogit:
        X = np.arange(12.0).reshape(3, 2, 2, 1) ** 2 / 20
        return kind("y", X, b[None], [1.0], simulator=simulator, observed=y)
    return kind("y", b + np.zeros((3, 2)), (np.eye(2) + 3) / 4, simulator=simulator, observed=y)


@pytest.mark.parametrize(
    "build",
    [
        lambda: probits(ps.GHK(1)),
        lambda: probits(ps.Stern(2, sequence="sobol")),
        lambda: probits(ps.Frequency(2)),
        lambda: panels(ps.MultivariateProbit, ps.GHK(2, antithetic=True)),
        lambda: panels(ps.HeterogeneousPoisson, ps.LaplaceImportance(1)),
        lambda: panels(ps.MixedLogit, ps.LaplaceImportance(2, sequence="halton")),
    ],
)
def test_renewed_draws_are_unbiased_and_belong_to_one_unit(build):
    with pm.Model():
        build()
        step = ps.PseudoMarginal()
    run_step(step, 1)
    [draws], theta, rng = step.chain.draws, np.array([0.3]), np.random.default_rng(0)
    model, default = step.flat.model, step.observed[0].owner.op.default_simulator
    exact = under_simulator(model, model["y"], replace(default, draws=2**15))
    [exact] = step.flat.compile([step.flat.theta], step.flat.in_theta([exact]))(theta)
    rules = [draws.propose(rng, 1.0) for _ in range(1000)]
    ratio = np.exp([step._evaluate(theta, rule)[1] - exact for rule in rules])
    assert (abs(ratio.mean(axis=0) - 1) < 4 * stats.sem(ratio)).all()
    for rule in rules[:20]:
        before = step._evaluate(theta, draws.rule)[1]
        draws.take(rule, first := np.array([True, False, False]))
        assert_allclose(
            step._evaluate(theta, draws.rule)[1],
            np.where(first, step._evaluate(theta, rule)[1], before),
        )


def test_a_long_series_renews_part_of_its_draws():
    with pm.Model():
        y = np.random.default_rng(0).poisson(3, (1, 40))
        ps.HeterogeneousPoisson("y", pm.Normal("b"), sigma_e=0.5, simulator=ps.Plain(1), observed=y)
        tuned, whole = (
            np.mean(
                [x["draws_accept"] for x in run_step(ps.PseudoMarginal(correlation=c), 400, 300)[1]]
            )
            for c in (None, 0)
        )
    assert whole < 0.1 and 0.2 < tuned < 0.45


def test_draws_that_stick_are_reported_once(monkeypatch):
    monkeypatch.setattr(pseudo_marginal, "_STUCK", 100)
    with effects_model(1, sd=1e-3):
        warnings = [x["warning"] for x in run_step(ps.PseudoMarginal(), 150)[1] if x["warning"]]
    assert len(warnings) == 1 and "kept some draws of 'y', unit" in warnings[0].message


def test_an_own_proposal_passes_through_wide_and_dependent_bounds():
    def nudge(current, rng):
        return {name: x + 1e-3 * rng.normal() for name, x in current.items()}, 0

    with pm.Model():
        b = pm.Normal("b", h := pm.Normal("h"))
        block = [h, pm.Uniform("c", b - 2, b + 2), pm.Uniform("wide", -1e9, 1e9)]
        assert (
            min(x["accept"] for x in run_step(ps.MetropolisHastings(block, proposal=nudge), 50)[1])
            > 0.9
        )


def test_a_new_chain_finds_the_mode_of_new_data():
    with pm.Model():
        pm.Normal("y", pm.Flat("mean"), 0.1, observed=pm.Data("data", [0.0]))
        step = ps.MetropolisHastings(proposal="independence")
        pm.set_data({"data": [30.0]})
    assert_mean([point["mean"] for point in run_step(step, 300, 10)[0]], 30)


def test_a_mode_at_a_kink_does_not_shrink_the_proposal():
    with pm.Model():
        pm.Normal("y", pm.Laplace("x", 0.3, 1, shape=2), 10, observed=[0.3, 0.3])
        _, stats = run_step(ps.MetropolisHastings(proposal="independence"), 300)
    assert np.mean([x["accept"] for x in stats]) > 0.5
