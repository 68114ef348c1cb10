"""Units that are simulated together get the answers that each would get alone."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_simest as ps
from pymc_simest.kernels.choice_probability import choice_kernel

N = 45


def problem(seed, size, spread, own_cov, some_absent):
    rng = np.random.default_rng(seed)
    mu, choice = spread * rng.normal(size=(N, size)), rng.integers(size, size=N)
    roots = rng.normal(size=(N if own_cov else 1, size, size + 1))
    offered = (rng.random((N, size)) < 1 - 0.15 * some_absent) | (choice[:, None] == range(size))
    cov = roots @ roots.swapaxes(1, 2)
    return [1.0 * choice, offered, mu, cov, mu + 0.1 * rng.normal(size=mu.shape), 1.1 * cov]


def assert_as_alone(arrays, simulator):
    draws = simulator.kernel_arguments(arrays[2].shape[1] - 1)
    together = choice_kernel()(*arrays, *draws, True)
    for unit in range(N):
        # With no possible choice for the others, this unit fills no pack.
        choice = np.where(np.arange(N) == unit, arrays[0], -1.0)
        for all_, alone in zip(
            together, choice_kernel()(choice, *arrays[1:], *draws, True), strict=True
        ):
            assert_allclose(all_[unit], alone[unit], rtol=1e-8, atol=1e-9)
    assert_allclose(choice_kernel()(*arrays, *draws, False)[0], together[0], rtol=1e-13)
    return together[0]


@given(
    st.integers(0, 2**20), st.integers(2, 8), st.sampled_from([0.5, 3.0, 60.0]), st.booleans(),
    st.booleans(), st.sampled_from([2, 10, 64, 300]),
    st.sampled_from(["lattice", "halton", "random"]), st.booleans(), st.booleans(),
)  # fmt: skip
def test_a_pack_agrees_with_its_units(
    seed, size, spread, own_cov, some_absent, draws, sequence, antithetic, adaptive
):
    simulator = ps.GHK(draws, sequence=sequence, antithetic=antithetic, adaptive=adaptive)
    logp = assert_as_alone(problem(seed, size, spread, own_cov, some_absent), simulator)
    assert np.isfinite(logp).all()


@pytest.mark.parametrize("adaptive", [True, False])
def test_a_bad_unit_spoils_no_other_in_its_pack(adaptive):
    arrays = problem(0, 5, 1.0, True, False)
    arrays[2][3, 0], arrays[3][7], arrays[0][11] = np.nan, 1.0, 9.0
    arrays[4][13], arrays[5][17] = np.nan, -1.0  # a bad anchor only costs precision
    logp = assert_as_alone(arrays, ps.GHK(32, sequence="sobol", adaptive=adaptive))
    assert np.flatnonzero(~np.isfinite(logp)).tolist() == [3, 7, 11]
