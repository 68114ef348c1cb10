"""Slips that would make solve_rule solve another problem, and answers that only look wrong."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_simest as ps

OPTIONS = {"state": 0.0, "discount": 0.9, "progressbar": False}


def test_a_pole_beyond_the_answer_is_no_gain():
    best = ps.solve_rule(
        lambda x, n, z: -1 / (x - n),
        lambda z, e: z,
        lambda x, z, k: k * x,
        {"k": 0.97},
        **OPTIONS | {"state": 1.0, "shock": 0.0, "discount": 0.95},
    )
    assert best.converged
    assert_allclose(best.params["k"], 0.95**0.5, rtol=1e-4)


@pytest.mark.parametrize("where", ["shocks", "rule", "reward"])
def test_a_frozen_random_number_is_refused(where):
    rng = np.random.default_rng(0)

    def noise(name):
        return rng.normal() if name == where else 0.0

    with pytest.raises(ValueError, match=f"{where} draws a random number of its own"):
        ps.solve_rule(
            lambda x, n, z: -((n - z + noise("reward")) ** 2),
            lambda z, e: 0.5 * z + e + noise("shocks"),
            lambda x, z: z + noise("rule"),
            shock=0.0,
            **OPTIONS,
        )


def test_a_likelihood_refuses_one_too():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="dist draws a random number of its own"):
        ps.SimulatedLikelihood.dist(
            {"u": pm.Normal.dist()}, dist=lambda u: pm.Normal.dist(u + rng.normal(size=3)), shape=3
        )


def value(shocks, innovations):
    return ps.solve_rule(
        lambda x, n, z: -((z[0] - z[1]) ** 2),
        shocks,
        lambda x, z: x,
        innovations=innovations,
        shock=[0.0, 0.0],
        **OPTIONS,
    )


def test_a_shared_or_an_idle_innovation_is_named():
    with pytest.warns(ps.FitWarning, match="one draw moves several elements"):
        value(lambda z, e: 0 * z + e, stats.norm())
    with pytest.warns(ps.FitWarning, match="does not use its second argument"):
        value(lambda z, e: z, stats.norm())
    assert value(lambda z, e: 0 * z + e[0], [stats.norm()]).value == 0
    companion = value(lambda z, e: pt.stack([e, z[0]]), stats.norm())
    assert abs(companion.value + 17.1) < 4 * companion.value_error


def test_a_search_does_not_leap_over_the_pole_to_negative_consumption():
    best = ps.solve_rule(
        lambda x, n, z: (1.03 * x + 0.6 + 0.8 * z - n) ** -1 / -1,
        lambda z, e: pt.switch(e < 0.6, z, 1 - z),
        lambda x, z, a, b, c: pt.maximum(0, a + b * x + c * z),
        {"a": -0.3, "b": 0.9, "c": 0.5},
        innovations=stats.uniform(),
        shock=0.0,
        paths=40,
        **OPTIONS,
    )
    # Saving beats living from hand to mouth, and no rule beats the best income in every period.
    assert best.converged and -10 / 0.6 < best.value < -10 / 1.4
