"""Running replications anywhere, each on a seed of its own."""

import logging
import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import walk
from pytensor.tensor.shape import Shape, Shape_i

from pymc_simest._compat import observed_variables
from pymc_simest.annotations import FilePath, Seed, Workers
from pymc_simest.blas import one_blas_thread
from pymc_simest.errors import warn
from pymc_simest.executors import check_executor, run_tasks
from pymc_simest.experiments.checkpoint import Checkpoint
from pymc_simest.graph.strict_mode import strict_arithmetic
from pymc_simest.graph.values import containers, is_data, typical_value
from pymc_simest.interrupts import insisting_on_interrupts
from pymc_simest.progress import count_progress
from pymc_simest.simulators.toolbox import require_count

Record = dict[str, Any]
"""Plain numbers and text. ``failures`` in it maps what failed to the reason."""

_SALT = 0xE59E
_HEAVY = 2.0  # an sd over that which the outer deciles imply; a Cauchy's is about 6 in 200 draws
_ONE_AT_A_TIME = threading.RLock()  # PyTensor's settings and the warnings' filters are global


def with_own_data(model: pm.Model) -> dict[str, SharedVariable]:
    """Give a private copy of a model containers for its outcomes, and return them by name."""
    by_name = {}
    for rv in observed_variables(model):
        old = model.rvs_to_values[rv]
        if not is_data(old):
            raise ValueError(
                f"The data of {rv.name!r} are random, as in a Minibatch. Use them all."
            )
        new = pytensor.shared(np.array(typical_value(old)), old.name, shape=old.type.shape)
        model.rvs_to_values[rv], model.values_to_rvs[new] = new, model.values_to_rvs.pop(old, rv)
        by_name[rv.name] = rv.tag.observations = new
    return by_name


def warn_of_fed_outcomes(model: pm.Model) -> None:
    """Warn if a container of outcomes is also a covariate, which simulation leaves as it is."""

    def inputs(v: Variable) -> list[Variable]:
        stop = not v.owner or v in model.basic_RVs or isinstance(v.owner.op, Shape | Shape_i)
        return [] if stop else v.owner.inputs

    outcomes = containers([model.rvs_to_values[rv] for rv in model.observed_RVs])
    used = set(walk([x for rv in model.observed_RVs for x in rv.owner.inputs], inputs))
    if fed := [x.name for x in outcomes if x in used]:
        warn(
            f"The containers {fed} hold outcomes, and also enter a distribution. There they keep "
            "their observed values. To pass simulated outcomes on, use the observed variable "
            "itself."
        )


class _Experiment:
    """Unpacks its own copy of an experiment once, and then runs any replication of it."""

    def __init__(self, build: Callable[[], Callable[..., Record]], seed: int) -> None:
        try:
            self.packed = cloudpickle.dumps(build)
        except Exception as error:
            raise TypeError(f"The model and the functions must be picklable: {error}.") from error
        self.seed, self.replicate = seed, None
        self.flags = {name: getattr(pytensor.config, name) for name in ("mode", "cxx")}

    def __call__(self, replication: int) -> Record:
        log = logging.getLogger("pymc")
        with (
            _ONE_AT_A_TIME,
            pytensor.config.change_flags(**self.flags),
            strict_arithmetic(),
            one_blas_thread(),
            insisting_on_interrupts(),
            warnings.catch_warnings(action="ignore"),  # trouble goes into the record
        ):
            level = log.level
            log.setLevel(logging.ERROR)
            try:
                self.replicate = self.replicate or cloudpickle.loads(self.packed)()
                return self.replicate(np.random.default_rng([_SALT, self.seed, replication]))  # type: ignore[misc]
            finally:
                log.setLevel(level)


def replicate(
    build: Callable[[], Callable[[np.random.Generator], Record]],
    parts: Mapping[str, object],
    replications: int,
    random_seed: Seed,
    executor: Workers,
    checkpoint: FilePath | None,
    progressbar: bool,
) -> list[Record]:
    """Return every replication's record. ``parts`` are all that the records depend on."""
    require_count("replications", replications, 2)
    check_executor(executor)
    seed = int(np.random.default_rng(random_seed).integers(2**63))
    job, parts = _Experiment(build, seed), {**parts, "random_seed": seed}
    # A copy does any verifying, so that the job itself can still be sent to workers.
    store = None if checkpoint is None else Checkpoint(checkpoint, parts, copy(job))
    records = {k: x for k, x in (store.records if store else {}).items() if k < replications}
    left = [k for k in range(replications) if k not in records]
    failed = sum(bool(x["failures"]) for x in records.values())
    with count_progress("Replications", replications, progressbar) as report:
        for position, record in run_tasks(job, left, executor):
            records[left[position]], failed = record, failed + bool(record["failures"])
            if store:
                store.add(left[position], record)
            report(len(records), f"{failed} with failures" if failed else "")
    return [records[k] for k in range(replications)]


def failures_in(records: Sequence[Record], consequence: str) -> pd.DataFrame:
    """Tabulate what failed and why, and warn of it."""
    rows = [(k, *item) for k, x in enumerate(records) for item in x["failures"].items()]
    table = pd.DataFrame(rows, columns=["replication", "name", "reason"])
    if rows:
        counts = ", ".join(f"{name} in {n}" for name, n in table["name"].value_counts().items())
        warn(
            f"Of {len(records)} replications, some failed: {counts}. {consequence}; see failures. "
            f"The first reason: {rows[0][2]}"
        )
    return table


def heavy_tailed(values: pd.DataFrame) -> list:
    """List the columns whose spread comes from a few wild values (Stern 1999, section 1.3)."""
    values = values.loc[:, values.count() >= 20]
    middle = (values.quantile(0.9) - values.quantile(0.1)) / 2.563
    return values.columns[
        (values.std() > _HEAVY * middle) & (middle > 1e-3 * values.std())
    ].tolist()
