"""Compiling the kernels ahead of their first use, by running small models that need them."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from pymc_simest.adapter.flat import initial_point
from pymc_simest.classical.msl import fit_msl
from pymc_simest.conformance.estimator_checks import gibbs_step
from pymc_simest.conformance.subject import DoesNotApply, Subject
from pymc_simest.conformance.system_subject import SystemSubject
from pymc_simest.errors import FitWarning
from pymc_simest.frames.family import Family, registered
from pymc_simest.frames.system.equation import Equation
from pymc_simest.graph.numpy_mode import numpy_mode
from pymc_simest.kernels.sheet import uniform_kernel
from pymc_simest.kernels.store import cache_folder, filled_folder
from pymc_simest.progress import count_progress
from pymc_simest.reporting.effects import shares
from pymc_simest.simulators.normal import mvn_probability, truncated_mvn_draws
from pymc_simest.simulators.settings import GHK, Plain
from pymc_simest.simulators.textbook import Stern

_SYSTEMS = (
    [Equation("s ~ x + z", "binary"), Equation("y ~ x", "continuous", where="s")],
    [Equation("s ~ x", "binary"), Equation("o ~ x", "ordinal"), Equation("y ~ x", "censored")],
)


def _use(make: Callable[[], Subject]) -> None:
    """Take a few steps of a fit, a prediction and a Gibbs sampler."""
    subject = make()
    fit_msl(subject.model, n_starts=1, max_iterations=2, progressbar=False)
    shares(subject.truth, model=subject.model, draws=32)
    with suppress(DoesNotApply):
        step = gibbs_step(subject)(model=subject.model, compile_kwargs={"mode": numpy_mode()})
        point = initial_point(subject.model, None)
        for _ in range(2):  # a second sweep starts from latent data, and so needs other kernels
            point, _ = step.step(point)


def _use_toolbox() -> None:
    event = np.zeros(3), None, np.zeros(3), np.eye(3) + 0.5
    for simulator in (GHK(), Stern()):
        mvn_probability(*event, simulator=simulator)
    truncated_mvn_draws(*event, size=2, random_seed=0)
    uniform_kernel()(np.ones(2, np.int64), *Plain(2).kernel_arguments(1), 0)


def _jobs() -> Iterator[tuple[str, Callable[[], None]]]:
    for family in registered(Family):
        examples = [(x, False) for x in family.examples()]
        examples += [(examples[0][0], True)] * bool(getattr(family, "ranked_distribution", None))
        for example, ranked in examples:
            yield family.name, partial(_use, partial(Subject, example, {}, 0, ranked))
    for equations in _SYSTEMS:
        yield "system", partial(_use, partial(SystemSubject, equations, {}, 0))
    yield "toolbox", _use_toolbox


def precompile(families: str | Sequence[str] | None = None, *, progressbar: bool = True) -> Path:
    """Compile the kernels now, so that no later fit waits for them.

    Run it once when a container is built, or before a class. Compiled code belongs to one kind of
    processor, and to the installed versions of Python and numba. It does not cover the graphs
    that PyTensor compiles for long runs of a sampler, since those differ from model to model.

    Parameters
    ----------
    families : str or list of str, optional
        Names as ``family=`` takes them; ``"system"``; or ``"toolbox"``, for normal probabilities
        and your own likelihoods. The default is all, which takes a few minutes.
    progressbar : bool
        Whether to show progress.

    Returns
    -------
    pathlib.Path
        The folder that holds the compiled code. ``NUMBA_CACHE_DIR`` can name another.

    Raises
    ------
    OSError
        If no folder can be written.

    References
    ----------
    In the manual: :doc:`/compiling`.

    Examples
    --------
    >>> ps.precompile("logit").is_dir()
    True
    """
    jobs = list(_jobs())
    known = list(dict.fromkeys(name for name, _ in jobs))
    wanted = known if families is None else families
    if isinstance(wanted, str) or not isinstance(wanted, Iterable):
        wanted = [wanted]
    if unknown := [name for name in wanted if name not in known]:
        raise ValueError(f"families has {unknown}. Choose from the names {known}.")
    if (folder := cache_folder()) is None:
        raise OSError("No folder can be written to keep kernels. Set NUMBA_CACHE_DIR to one.")
    jobs = [x for x in jobs if x[0] in wanted]
    with warnings.catch_warnings(), count_progress("Compiling", len(jobs), progressbar) as report:
        warnings.simplefilter("ignore", FitWarning)
        for done, (name, job) in enumerate(jobs, 1):
            job()
            report(done, name)
    return folder if any(folder.glob("*.kernel")) else filled_folder() or folder
