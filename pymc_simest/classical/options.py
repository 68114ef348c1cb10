"""The options that all classical estimators share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Literal

import numpy as np

from pymc_simest.annotations import ByRow, Seed, Values
from pymc_simest.classical import singular
from pymc_simest.classical.results.covariances import check_kind
from pymc_simest.optimize.optimizers import Optimizer
from pymc_simest.simulators.toolbox import require_count


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """They are described at :func:`~pymc_simest.fit_msl`."""

    start: Values | Sequence[Values] | None = None
    n_starts: int | None = None
    fixed: Values | None = None
    weights: ByRow | None = None
    weight_type: str | None = None
    covariance: str | None = None
    cluster: ByRow | None = None
    draws: int | None = None
    simulation_tolerance: float | None = 0.05
    random_seed: Seed = None
    include: Sequence[str] = ()
    include_potentials: bool | None = None
    penalty: float | Literal["auto"] = "auto"
    optimizer: str | Optimizer | None = None
    max_iterations: int = 2000
    progressbar: bool = True
    compile_kwargs: Mapping[str, object] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.max_iterations, int | np.integer) or self.max_iterations < 1:
            raise ValueError(
                f"max_iterations must be an integer, 1 or more; got {self.max_iterations!r}."
            )
        if self.n_starts is not None:
            require_count("n_starts", self.n_starts, 1)
        if self.draws is not None:
            require_count("draws", self.draws, 1)
        if not (
            self.simulation_tolerance is None
            or (isinstance(self.simulation_tolerance, Real) and self.simulation_tolerance > 0)
        ):
            raise ValueError(
                "simulation_tolerance must be a positive number, or None; got "
                f"{self.simulation_tolerance!r}."
            )
        if not isinstance(self.start, Mapping | list | tuple | None):
            raise TypeError(
                f"start must be a dict of values by name, or a list of dicts; got {self.start!r}."
            )
        check_kind(self.covariance, self.cluster)
        singular.check_penalty(self.penalty)
