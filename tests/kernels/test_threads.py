"""Threads change no result, and are started only where they cannot oversubscribe the cores."""

import ctypes
import multiprocessing
import os
import threading
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numba
import numpy as np
import pytest
from helpers import choice_data, choice_model
from numpy.testing import assert_array_equal

import pymc_simest as ps
from pymc_simest.kernels import threads
from pymc_simest.kernels.choice_probability import choice_kernel


@pytest.fixture(autouse=True)
def _restore():
    before = ps.get_num_threads()
    yield
    ps.set_num_threads(before)


@pytest.fixture(params=["POSIX", "portable"] if os.name == "posix" else ["portable"])
def _each_kind_of_thread(request):
    """Windows has only the portable kind, which is forced here."""
    threads.use_portable_threads(request.param == "portable")
    yield
    threads.use_portable_threads(os.name != "posix")


def evaluate(draws=64):
    X, y = choice_data(n=1001, size=5)
    mu, cov = X.sum(axis=-1), np.eye(5)[None]
    simulator = ps.GHK(draws).kernel_arguments(4)
    return choice_kernel()(1.0 * y, np.ones((1, 5), bool), mu, cov, mu, cov, *simulator, True)


@pytest.mark.usefixtures("_each_kind_of_thread")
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


@pytest.mark.usefixtures("_each_kind_of_thread")
def test_every_helper_runs_on_a_thread_of_its_own_and_is_waited_for():
    seen = []

    @ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.POINTER(ctypes.c_int64))
    def note(frame):
        meeting.wait()
        time.sleep(0.05 * (threading.get_ident() != own))
        seen.append(threading.get_ident())
        frame[0] = 1000
        return 0

    meeting, own = threading.Barrier(3, timeout=60), threading.get_ident()
    launch = numba.njit(nogil=True)(lambda at: threads.launch(at, (np.zeros(1),), 1000, 1000))
    ps.set_num_threads(3)
    assert launch(ctypes.cast(note, ctypes.c_void_p).value) == 3 == len(set(seen))


@pytest.mark.usefixtures("_each_kind_of_thread")
def test_a_fit_is_the_same_on_any_number_of_threads():
    model, fits = choice_model(*choice_data(n=600, size=4)), []
    for n in (1, 3):
        ps.set_num_threads(n)
        fits.append(ps.fit_msl(model, progressbar=False).table())
    assert fits[0].equals(fits[1])


@pytest.mark.usefixtures("_each_kind_of_thread")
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


@pytest.mark.parametrize(
    "method", [x for x in multiprocessing.get_all_start_methods() if x != "forkserver"]
)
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
