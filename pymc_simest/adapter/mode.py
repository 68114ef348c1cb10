"""The posterior mode, as a guide for samplers."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_simest.adapter.centring import Centring
from pymc_simest.adapter.flat import FlatModel
from pymc_simest.adapter.log_density import LogDensity
from pymc_simest.annotations import Values
from pymc_simest.optimize.search import Maximum, maximise

# Beyond this many parameters a dense matrix costs more than it saves.
MOST_DENSE = 500


class Posterior:
    """A model's log-posterior on the unconstrained scale, as an ``objective`` to climb."""

    def __init__(self, flat: FlatModel, log_densities: Sequence[TensorVariable] | None) -> None:
        terms = pt.concatenate([x.ravel() for x in log_densities or flat.model.logp(sum=False)])
        self.objective, self.centring = LogDensity(flat, [terms]), Centring.of(flat, terms)

    def climb(self, start: np.ndarray, max_iterations: int, progressbar: bool) -> Maximum:
        """Search from ``start``; solved draws are left centred near the end."""
        options: dict[str, Any] = {"max_iterations": max_iterations, "progressbar": progressbar}
        search = partial(maximise, self.objective, what="log-posterior", **options)
        return self.centring.search(search, start, lambda end: end.theta)


def is_isolated(end: Maximum) -> bool:
    """Say whether a search ended at a peak that curves in every direction."""
    return bool(end.converged and end.curvature and end.curvature.root.shape[1] == len(end.theta))


def find_mode(
    model: pm.Model,
    start: Values | None,
    progressbar: bool,
    log_densities: Sequence[TensorVariable] | None = None,
) -> tuple[LogDensity, Maximum] | str:
    """Return the mode on the sampler's scale, or the reason why it cannot guide the sampler."""
    if model.discrete_value_vars:
        return "the model has discrete free variables"
    flat = FlatModel(model, start)
    if len(flat.start) > MOST_DENSE:
        return f"the model has over {MOST_DENSE} parameters"
    posterior = Posterior(flat, log_densities)
    objective, mode = posterior.objective, posterior.climb(flat.start, 1000, progressbar)
    return (objective, mode) if is_isolated(mode) else "the posterior has no isolated mode"
