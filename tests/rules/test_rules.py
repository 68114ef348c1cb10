"""Rules of thumb, against Smith's tables and a linear-quadratic programme's exact solution."""

from functools import partial

import growth_rules
import numpy as np
import pymc as pm
import pytest
from helpers import central_difference
from numpy.testing import assert_allclose
from scipy import linalg, stats

import pymc_simest as ps

MOVES = np.array([[0.9, 0.2], [0.0, 0.7]])
DISCOUNT = 0.8


def tracking(x, x_next, z):
    return -((x - z) ** 2).sum() - ((x_next - pm.math.dot(MOVES, x)) ** 2).sum()


def feedback(x, z, on_state, on_shock):
    return pm.math.dot(on_state, x) + on_shock * z


regulator = partial(
    ps.solve_rule,
    tracking,
    lambda z, e: 0.6 * z + e,
    feedback,
    {"on_state": np.zeros((2, 2)), "on_shock": [0, 0]},
    state=[1.0, -1.0],
    shock=0.5,
    discount=DISCOUNT,
    horizon=50,
)


def riccati():
    """Return the best coefficients and value, with (x, z) as the state."""
    A, B = linalg.block_diag(MOVES, 0.6), np.eye(3, 2)
    gap = np.c_[np.eye(2), -np.ones(2)]
    P = linalg.solve_discrete_are(DISCOUNT**0.5 * A, DISCOUNT**0.5 * B, gap.T @ gap, np.eye(2))
    rule = A[:2] - np.linalg.solve(np.eye(2) / DISCOUNT + B.T @ P @ B, B.T @ P @ A)
    start = np.array([1, -1, 0.5])
    value = -start @ P @ start - DISCOUNT / (1 - DISCOUNT) * P[2, 2]
    return np.r_[rule[:, :2].ravel(), rule[:, 2]], value


@pytest.mark.parametrize(("antithetic", "seeds"), [(True, 100), (False, 100)])
@pytest.mark.study
def test_vector_states_meet_the_riccati_solution_within_calibrated_errors(antithetic, seeds):
    (best, value), scores = riccati(), []
    for seed in range(seeds):
        found = regulator(antithetic=antithetic, random_seed=seed)
        table = found.summary()
        assert found.converged and not found.problems
        scores.append(
            [
                *(table["estimate"] - best) / table["std_error"],
                (found.value - value) / found.value_error,
            ]
        )
    print(rms := np.sqrt(np.mean(np.square(scores), axis=0)))
    assert (abs(np.log(rms)) < 3.5 / np.sqrt(2 * seeds) + 0.05).all()
    assert_allclose(found.loss_bound(0.95), 1.645 * found.value_error, rtol=1e-3)
    assert_allclose(found.decide([[1, 0], [0, 1]], 0.0), found.params["on_state"].values.T)


def test_each_paths_gradient_is_exact():
    sample, psi = regulator(paths=4)._sample, np.linspace(-0.3, 0.4, 6)
    programme = sample.programme
    scores = programme.scores(
        psi, programme.state_paths(psi, sample.z), sample.z, sample.discounts
    )[0]
    differences = central_difference(
        lambda x: sample.returns(programme.state_paths(x, sample.z))[0], psi
    )
    assert_allclose(sample.units(scores)[0], differences, rtol=1e-6)


def test_a_solution_states_its_covariance_and_a_bound_on_its_loss():
    found = regulator(paths=20)
    assert_allclose(np.diag(found.cov_params()), found.summary()["std_error"] ** 2)
    assert_allclose(found.loss_bound(0.975), 1.96 * found.value_error, rtol=1e-3)
    with pytest.raises(ValueError, match="between 0 and 1"):
        found.loss_bound(95)


def test_simulated_paths_follow_the_rule_and_any_innovation():
    found = regulator(innovations=stats.expon(), paths=20)
    paths = found.simulate(400, paths=5, random_seed=0)
    z = paths["shock"].values
    assert stats.kstest((z[1:] - 0.6 * z[:-1]).ravel(), "expon").pvalue > 1e-3
    assert_allclose(paths["next_state"], found.decide(paths["state"], z))
    assert_allclose(paths["state"][1:], paths["next_state"][:-1])


short = partial(growth_rules.solve, horizon=60, paths=20)


def test_infeasible_trial_steps_are_survived_and_welfare_has_its_closed_form():
    def saving(k, z, rate):
        return pm.math.sigmoid(5 * rate) * 3 * growth_rules.output(k, z)

    found, best = (
        short(saving, {"rate": -1.5}, horizon=800),
        short(growth_rules.optimal, horizon=800),
    )
    assert found.converged and abs(3 / (1 + np.exp(-5 * found.params["rate"])) - 0.33 * 0.98) < 1e-5
    gain = 1e-3
    assert_allclose(
        best.welfare_loss(best.value + gain).value, np.expm1(150 * 0.02 * gain), rtol=1e-5
    )


def test_trouble_is_named():
    with pytest.raises(
        ps.FitError, match=r"20 of 20 paths .* period 0 of path 0: from state 0.023"
    ):
        short(growth_rules.linear, {"b": [1, 0, 0]})
    with pytest.warns(ps.FitWarning, match="Not identified: a, b can"):
        found = short(lambda k, z, a, b: (a + b) * growth_rules.output(k, z), {"a": 0.1, "b": 0.1})
    assert not found.converged and found.summary()["std_error"].isna().all()
    with pytest.warns(ps.FitWarning, match="run into infeasible"):
        walled = short(
            lambda k, z, a: a + 0 * k, {"a": 0.01}, feasible=lambda k, after, z: after < 0.015
        )
    assert not walled.converged and 0.0149 < walled.params["a"] < 0.015
    with pytest.raises(TypeError, match="boost"):
        regulator(paths=20).welfare_loss(0.0)


@pytest.mark.parametrize(
    ("rule", "options", "error", "message"),
    [
        (lambda k: k, {}, TypeError, r"function of \(state, shock\)"),
        (lambda k, z: k if z > 0 else 0, {}, TypeError, "switch"),
        (lambda k, z: [k, k], {}, ValueError, r"returns shape \(2,\)"),
        (lambda k, z: k + pm.Normal.dist(), {}, ValueError, "random"),
        (lambda k, z: k, {"discount": 1.2}, ValueError, "discount"),
        (lambda k, z: k, {"paths": 21}, ValueError, "even"),
        (lambda k, z: k, {"state": np.nan}, ValueError, "state must be finite"),
    ],
)
def test_bad_input(rule, options, error, message):
    with pytest.raises(error, match=message):
        short(rule, **options)


@pytest.mark.study
def test_the_example_reproduces_smiths_tables(capsys):
    rules, welfare, series, gaps = growth_rules.main([])
    assert "Weakly identified: b[0], b[1]" in capsys.readouterr().out
    assert [name for name, x in rules.items() if x.problems] == ["quadratic"]

    def agree(ours, error, his, his_error):
        assert (abs(ours - np.array(his)) < 3 * np.hypot(error, his_error)).all()

    agree(*rules["adjustment"].summary().values.T, 0.67070, 2e-5)
    agree(*rules["linear"].summary().values.T, [0.01607, 0.3237, 0.02227], [7e-5, 0.0026, 1e-4])
    assert abs(rules["optimal"].value + 1.0052597) < 5e-9
    his = [-1.005259766, -1.005259976, -1.0052938], [5e-9, 5.5e-8, 5.8e-6]
    agree(*welfare.loc[["adjustment", "quadratic", "linear"], ["value", "error"]].values.T, *his)
    assert rules["quadratic"].value > rules["published quadratic"].value
    # In 25,000 periods this persistent, a mean is good to 0.7% and an sd to 2%.
    capital = series.loc["capital"].loc[["optimal", "quadratic", "linear", "adjustment"]]
    agree(capital["mean"], 1.7e-4, [0.023682, 0.023683, 0.023630, 0.023698], 1.7e-4)
    ratios = capital["sd"] / capital["sd"].iloc[0]
    assert_allclose(ratios, np.array([4.3607, 4.3555, 4.0363, 4.3640]) / 4.3607, atol=0.01)
    agree(capital["sd"].iloc[0], 9e-5, 0.0043607, 9e-5)
    gaps = gaps[["published quadratic", "published linear", "adjustment"]]
    assert_allclose(gaps.iloc[0], [0.1006, 1.176, 0.0443], rtol=0.06)
    assert_allclose(
        gaps.iloc[3:6], [[99.7, 51.9, 100], [98.6, 21.8, 99.9], [64.8, 4.1, 86.7]], atol=2.5
    )


def test_the_horizon_grows_with_the_rewards():
    cake = partial(
        ps.solve_rule,
        lambda x, left, z: -((x - left) ** -4),
        lambda z, e: z,
        state=1,
        shock=0,
        discount=0.7,
        paths=4,
    )
    found, kept = cake(lambda x, z, kept: kept * x, {"kept": 0.95}), 0.7 ** (1 / 5)
    assert_allclose([found.params["kept"], found.value], [kept, -((1 - kept) ** -5)], rtol=1e-5)
    with pytest.warns(ps.FitWarning, match="may not be finite"):
        assert not cake(lambda x, z: 0.91 * x).converged


@pytest.mark.study
def test_a_start_at_zero_moves_and_a_jump_is_not_taken_for_a_maximum():
    def solve(cost):
        def reward(x, after, z):
            return -((after - z) ** 2) - (after - x) ** 2 - cost * (abs(after - x) > 0.05)

        rule, start = (lambda x, z, a, b: a * x + b * z), {"a": 0, "b": 0}
        return ps.solve_rule(
            reward, lambda z, e: 0.8 * z + 0.1 * e, rule, start, state=0, shock=0, discount=0.9
        )

    assert abs(solve(0).params["a"] - 0.392) < 0.02
    with pytest.warns(ps.FitWarning, match="no maximum"):
        solve(0.02)
