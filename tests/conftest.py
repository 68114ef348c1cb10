import gc
import os

# One BLAS thread for each test process, set before NumPy loads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytensor
import pytest
from hypothesis import settings
from pytensor.compile.mode import Mode

import pymc_simest as ps
from pymc_simest.graph.linker import NumpyLinker

UNCOMPILED = Mode(NumpyLinker(use_cloop=False, c_thunks=False), "fast_compile")

pytensor.config.traceback__limit = 0  # recording where each variable was made takes 4% of a run

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


def pytest_collection_finish():
    if os.environ.get("PYTEST_XDIST_WORKER"):  # the other workers need the other cores
        ps.set_num_threads(1)
    # Graphs are many small objects, and collecting them often takes much of a long run.
    gc.freeze()
    gc.set_threshold(100_000, 10, 10)


@pytest.fixture(autouse=True)
def _backend(request):
    """Run graphs uncompiled, unless a test is about PyMC's default backend."""
    if request.node.get_closest_marker("compiled"):
        yield
    else:
        with pytensor.config.change_flags(mode=UNCOMPILED, cxx=""):
            yield
