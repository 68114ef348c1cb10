"""Threads change no result, and are started only where they cannot oversubscribe the cores."""

import multiprocessing
import os
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numba
import numpy as np
import pytest
from helpers import choice_data
from numpy.testing import assert_array_equal

import pymc_simest as ps
from pymc_simest.kernels import threads
from pymc_simest.kernels.choice_probability import choice_kernel

pytestmark = pytest.mark.skipif(os.name != "posix", reason="threads need POSIX")


@pytest.fixture(autouse=True)
def _restore():
    before = ps.get_num_threads()
    yield
    ps.set_num_threads(before)


def evaluate(draws=64):
    X, y = choice_data(n=1001, size=5)
    mu, cov = X.sum(axis=-1), np.eye(5)[None]
    simulator = ps.GHK(draws).kernel_arguments(4)
    return choice_kernel()(1.0 * y, np.ones((1, 5), bool), mu, cov, mu, cov, *simulator, True)


@pytest.mark.parametrize("n", [2, 7])
def test_results_do_not_depend_on_the_number_of_threads(n):
    ps.set_num_threads(1)
    serial = evaluate()
    ps.set_num_threads(n)
    with ThreadPoolExecutor(2) as pool:
        others = [pool.submit(evaluate) for _ in range(4)]
        for results in (evaluate(), *(future.result() for future in others)):
            for result, expected in zip(results, serial, strict=True):
                assert_array_equal(result, expected)


def test_only_large_jobs_on_the_owning_thread_get_helpers():
    @numba.cfunc("intp(CPointer(int64))")
    def claim_all(frame):
        return threads.claim(frame, 1000)

    launch = numba.njit(lambda address, steps: threads.launch(address, (np.zeros(1),), 1000, steps))
    ps.set_num_threads(3)
    assert launch(claim_all.address, 1000) == 3
    assert launch(claim_all.address, 1) == 1
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(launch, claim_all.address, 1000).result() == 1


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_worker_process_uses_one_thread(method):
    ps.set_num_threads(2)
    with ProcessPoolExecutor(1, multiprocessing.get_context(method)) as pool:
        assert pool.submit(ps.get_num_threads).result() == 1
    assert ps.get_num_threads() == 2


def test_memory_does_not_grow_with_units_times_draws():
    evaluate(4096)
    tracemalloc.start()  # numba's allocations are traced too
    evaluate(4096)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 1001 * 25 * 8 < peak < 1001 * 4096 * 8 / 20


@pytest.mark.parametrize("n", [0, 1.5, True])
def test_bad_thread_counts(n):
    with pytest.raises(ValueError, match="whole number of threads"):
        ps.set_num_threads(n)


def test_a_frame_refuses_an_array_with_more_axes_than_it_holds():
    with pytest.raises(numba.TypingError, match="has 4 axes"):
        numba.njit(lambda x: threads.launch(0, (x,), 0, 0))(np.zeros((1, 1, 1, 1)))
