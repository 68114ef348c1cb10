"""The posterior mode, as a guide for samplers."""

from collections.abc import Sequence
from typing import Any

import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_simest.adapter.flat import FlatModel, Objective
from pymc_simest.adapter.search import Maximum, maximise

# Beyond this many parameters a dense matrix costs more than it saves.
_MOST_DENSE = 500


def find_mode(
    model: pm.Model,
    start: Any,
    progressbar: bool,
    log_densities: Sequence[TensorVariable] | None = None,
) -> tuple[Objective, Maximum] | str:
    """Return the mode on the sampler's scale, or the reason why it cannot guide the sampler."""
    if model.discrete_value_vars:
        return "the model has discrete free variables"
    flat = FlatModel(model, start)
    if len(flat.start) > _MOST_DENSE:
        return f"the model has over {_MOST_DENSE} parameters"
    objective = Objective(flat, log_densities or model.logp(sum=False))
    mode = maximise(
        objective, flat.start, what="log-posterior", max_iterations=1000, progressbar=progressbar
    )
    if (
        not mode.converged
        or mode.curvature is None
        or mode.curvature.root.shape[1] < len(mode.theta)
    ):
        return "the posterior has no isolated mode"
    return objective, mode
