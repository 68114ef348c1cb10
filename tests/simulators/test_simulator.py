"""Simulator settings, and how their draws behave."""

import dataclasses

import numpy as np
import pymc as pm
import pytest
from helpers import independent_logp

import pymc_simest as ps

MU, SD = np.array([0.3, -0.2, 0.5, 0.0, 0.9, -0.4]), np.array([1, 0.6, 1.4, 1, 0.8, 1.2])


def errors(simulator, size=6):
    """Log-probability errors of 400 identical units."""
    dist = ps.MultinomialProbit.dist(MU[:size], np.diag(SD[:size] ** 2), simulator=simulator)
    return pm.logp(dist, np.zeros(400, int)).eval() - independent_logp(MU[:size], SD[:size], 0)


def test_draws_are_fixed_by_the_seed_and_independent_between_units_and_seeds():
    first = errors(ps.GHK(32, random_seed=1))
    assert np.array_equal(first, errors(ps.GHK(32, random_seed=1)))
    other = errors(ps.GHK(32, random_seed=2))
    for a, b in ((first[1:], first[:-1]), (first, other), (first[1:], other[:-1])):
        assert abs(np.corrcoef(a, b)[0, 1]) < 4 / np.sqrt(400)


def test_better_points_and_order_lower_the_error():
    def spread(**settings):
        return errors(ps.GHK(256, **{"adaptive": False, **settings})).std()

    random, halton = spread(sequence="random"), spread(sequence="halton")
    assert spread(sequence="random", antithetic=True) < 0.7 * random
    assert spread(sequence="sobol") < halton < 0.5 * random
    assert spread(adaptive=True) < min(spread(), halton / 5)


@pytest.mark.parametrize(
    ("size", "bound"), [(2, 1e-12), (3, 1e-5), (4, 1e-4), (5, 1e-3), (6, 2e-3)]
)
def test_default_draws_suit_the_dimension(size, bound):
    assert np.sqrt(np.mean(errors(None, size) ** 2)) < bound


def test_a_generator_is_read_once_and_settings_are_frozen():
    simulator = ps.GHK(random_seed=np.random.default_rng(3))
    assert simulator == ps.GHK(random_seed=np.random.default_rng(3)) != ps.GHK(random_seed=None)
    with pytest.raises(dataclasses.FrozenInstanceError):
        simulator.draws = 3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"draws": 0}, "draws must be a whole number"),
        ({"draws": 2.5}, "got 2.5"),
        ({"draws": 7, "antithetic": True}, "even"),
        ({"draws": 100, "sequence": "sobol"}, "Use 128"),
        ({"sequence": "sobel"}, "sequence must be one of"),
        ({"random_seed": -1}, "random_seed"),
        ({"antithetic": "no"}, "antithetic must be True or False"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ps.GHK(**settings)
