"""Ctrl-C inside a kernel keeps a sampler's draws, and stops a study so that it can resume."""

import os
import signal
import threading
from contextlib import suppress

import numpy as np
import pymc as pm
import pytest
from helpers import choice_data, choice_model

import pymc_simest as ps

pytestmark = pytest.mark.skipif(os.name != "posix", reason="it sends a POSIX signal")
QUIET = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}


@pytest.fixture(autouse=True)
def _usual_handler():
    """A process in the background starts with the signal ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def ctrl_c(seconds):
    timer = threading.Timer(seconds, os.kill, (os.getpid(), signal.SIGINT))
    timer.start()
    return timer


@pytest.fixture(scope="module")
def slow():
    """Nearly all of this model's time is in its kernel."""
    model = choice_model(*choice_data(n=1500, size=4), simulator=ps.GHK(1024))
    model.compile_logp(mode="FAST_COMPILE")(model.initial_point())
    return model


def test_a_kernel_raises_keyboard_interrupt(slow):
    logp, point = slow.compile_logp(), slow.initial_point()
    for delay in (0.02, 0.035, 0.05):
        with pytest.raises(KeyboardInterrupt):  # noqa: PT012
            ctrl_c(delay)
            for _ in range(10**4):
                logp(point)


@pytest.mark.parametrize("kind", [pm.NUTS, ps.McCullochRossi])
def test_sampling_keeps_its_draws(slow, kind):
    def callback(trace, draw):
        if draw.draw_idx == 2:
            ctrl_c(0.03)

    step = kind(model=slow, **{"max_treedepth": 2} if kind is pm.NUTS else {})
    trace = pm.sample(10**4, tune=0, step=step, model=slow, callback=callback, **QUIET)
    assert 2 <= trace.posterior.sizes["draw"] < 10**4


@pytest.mark.parametrize("swallowed", [False, True])
def test_a_study_stops_and_resumes(swallowed, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "calls_to_go", [3], raising=False)

    def estimator(data):
        os.calls_to_go[0] -= 1
        if os.calls_to_go[0] == 0:
            with suppress(KeyboardInterrupt):  # as pm.sample does
                signal.raise_signal(signal.SIGINT)
            if not swallowed:  # as numba does
                raise SystemError("returned a result with an exception set")
        return {"beta[x0]": np.mean(data["y"])}

    def study():
        model, file = choice_model(*choice_data(n=20)), tmp_path / "run.jsonl"
        options = {"executor": 1, "checkpoint": file, "random_seed": 0, "progressbar": False}
        return ps.monte_carlo({"beta": [1, -0.5]}, {"mean": estimator}, 5, model=model, **options)

    with pytest.raises(KeyboardInterrupt):
        study()
    assert study().failures.empty and os.calls_to_go == [-3]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
