"""A frame model's predictions on any rows, and their uncertainty under a fit or a posterior."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.traversal import ancestors
from scipy import special

from pymc_simest.adapter.factors import simulated_variables
from pymc_simest.adapter.results import points_in
from pymc_simest.classical.fit import Fit
from pymc_simest.classical.results.summaries import critical_value
from pymc_simest.distributions.expectations import Expected
from pymc_simest.errors import FitWarning
from pymc_simest.frames.reader import Frame, constant_in
from pymc_simest.frames.tables import columns as tables
from pymc_simest.graph.numpy_mode import compile_to_numpy
from pymc_simest.graph.values import substituted, typical_value
from pymc_simest.progress import count_progress

Point = Mapping[str, np.ndarray]
_STEP = 1e-4  # standard errors
_LINKS = {"logit": (special.logit, special.expit), "log": (np.log, np.exp)}
COLUMNS = ["estimate", "std_error", "simulation_error", "lower", "upper"]


@dataclass
class Predictor:
    """The arguments are those of ``predict``."""

    result: Any
    data: Any
    model: pm.Model | None
    level: float
    max_samples: int
    _anchor: Point | None = None

    def __post_init__(self) -> None:
        result, self.z = self.result, critical_value(self.level)
        if self.model is None and isinstance(result, Fit) and result._inference:
            self.model = result._inference.quantities.flat.model
        if (model := self.model or pm.Model.get_context(error_if_none=False)) is None:
            raise TypeError("Pass model=, or call this inside the model's with block.")
        framed = [rv for rv in simulated_variables(model) if rv.owner.op.frame]
        if len(framed) != 1:
            raise ValueError("The model must come from choice_model or panel_model.")
        [rv], self.model = framed, model
        self.op = rv.owner.op
        self.frame: Frame = self.op.frame
        changed = (
            not np.array_equal(model[k].get_value(), x) for k, x in self.frame.stored.items()
        )
        if self.data is None and any(changed):
            raise ValueError(
                "pm.set_data has changed the model's data. Pass the data frame in data=."
            )
        self._require_own_result()
        self.rows = self.frame.rows if self.data is None else self.frame.read(self.data)
        self.cells, self.in_panel = self.frame.cells(self.rows), "present" in self.frame.stored
        parameters = [x.copy() for x in self.op.dist_params(rv.owner)]
        upstream = set(ancestors(parameters, blockers=model.free_RVs))
        self.free = [x for x in model.free_RVs if x in upstream]
        self.containers = [k for k in self.frame.stored if model[k] in upstream]
        inputs = {x: x.type() for x in (*self.free, *map(model.__getitem__, self.containers))}
        self._values = compile_to_numpy(list(inputs.values()), substituted(parameters, inputs))

    def _require_own_result(self) -> None:
        """Refuse a result of another model, whose coefficients mean something else."""
        result, model, frame = self.result, self.model, self.frame
        assert model is not None
        values = result.mean if hasattr(result, "k_hat") else getattr(result, "params", result)
        values = getattr(result, "posterior", values)
        same = getattr(result, "design_digest", None) in (None, frame.digest)
        for dim in {"term", "random", "alternative"} & set(getattr(values, "coords", ())):
            same &= values[dim].values.tolist() == list(model.coords.get(dim, ()))
        if "X" in (data := getattr(result, "constant_data", {})) and "X" in frame.stored:
            same &= data["X"].shape == frame.stored["X"].shape and np.allclose(
                data["X"], frame.stored["X"]
            )
        if not same:
            raise ValueError(
                "result comes from a model with other terms, options or data. Build the model as "
                "it was fitted, from the same rows, and pass new rows in data=."
            )

    def parameters(self, point: Point, cells: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        """Return the distribution's parameters, with each cell as a unit of its own."""
        cells = {**cells, "present": np.ones(len(next(iter(cells.values()))))}
        assert self.model is not None
        arrays = [cells[k].astype(self.model[k].dtype) for k in self.containers]
        arrays = [x[:, None] for x in arrays] if self.in_panel else arrays
        return self._values(*(np.asarray(point[x.name], x.dtype) for x in self.free), *arrays)

    def expected(self, point: Point, cells: Mapping[str, np.ndarray]) -> Expected:
        """Return the cells' predictions."""
        values = self.parameters(point, cells)
        anchors = values if self._anchor is None else self.parameters(self._anchor, cells)
        return self.op.expected(values, anchors)

    def weights(self, column: str | None) -> np.ndarray:
        """Return the cells' shares in an average."""
        weights = np.ones(len(self.rows.index))
        if column is not None:
            [name] = tables.require_columns(self.rows.table, "weights", column)
            weights = constant_in(
                tables.as_numbers(self.rows.table[name], "weights"),
                self.rows.cell,
                "weights",
                "case",
            )
            if not ((weights >= 0) & (weights < np.inf)).all() or not weights.any():
                raise ValueError(f"weights must be finite and 0 or more; column {name!r} is not.")
        elif getattr(self.result, "weight_type", None) and self.data is None:
            message = "The fit was weighted, but this average is not. Name the column in weights=."
            warnings.warn(message, FitWarning, stacklevel=3)
        return weights / weights.sum()

    def table(
        self, function: Callable[[Point], Any], index: Any, link: str = "", median: bool = False
    ) -> pd.DataFrame:
        """Tabulate a function of the parameters; a fit's intervals are made on the link's scale."""
        with np.errstate(all="ignore"):
            if isinstance(self.result, Fit):
                columns = self._delta(self.result, function, link)
            else:
                columns = self._over_draws(function, median)
        return pd.DataFrame(np.transpose(columns), index, COLUMNS)

    def _each(self, function: Callable[[Point], Any], points: Sequence[Point]) -> np.ndarray:
        values = []
        with count_progress("Predicting", len(points), True) as report:
            for point in points:
                values.append(np.ravel(function(point)))
                report(len(values))
        return np.array(values)

    def _delta(self, fit: Fit, function: Callable[[Point], Any], link: str) -> list[np.ndarray]:
        if not fit.converged or fit._roots is None:
            raise ValueError(
                "The fit did not converge, or has no covariance, so it cannot predict."
            )
        ends = dict(zip(fit.params, np.cumsum([x.size for x in fit.params.values()]), strict=True))
        rows = np.concatenate(
            [ends[x.name] + np.arange(-fit.params[x.name].size, 0) for x in self.free]
        )
        # What is on a bound counts as known, and what has no effect there may have any value.
        root, noise = (np.nan_to_num(x[rows]) for x in fit._roots)
        centre: dict[str, Any] = {x.name: fit.params[x.name].values for x in self.free}
        for x in (x for x in self.free if np.isnan(centre[x.name]).any()):
            centre[x.name] = np.where(
                np.isnan(centre[x.name]), np.asarray(typical_value(x)), centre[x.name]
            )
        self._anchor = centre  # differences around it must not meet a simulator's jumps
        cuts = np.cumsum([x.size for x in centre.values()])[:-1]

        def moved(by: np.ndarray) -> Point:
            return {
                k: x + part.reshape(x.shape)
                for (k, x), part in zip(centre.items(), np.split(by, cuts), strict=True)
            }

        units = np.linalg.norm(root, axis=1).clip(1e-300)[:, None]
        left, sizes, _ = np.linalg.svd(root / units, full_matrices=False)
        axes = (left * sizes)[:, sizes > 1e-7]  # as few as the covariance has dimensions
        values = self._each(
            function, [centre, *(moved(s * _STEP * x) for s in (1, -1) for x in (units * axes).T)]
        )
        estimate, (on, back) = values[0], np.split(values[1:], 2)
        slopes = (on - back).T / (2 * _STEP)
        error = np.linalg.norm(slopes, axis=1)
        simulation = np.linalg.norm(slopes @ np.linalg.lstsq(axes, noise / units)[0], axis=1)
        limits = estimate + self.z * error * [[-1], [1]]
        if link:
            forward, backward = _LINKS[link]
            width = self.z * error / (estimate * (1 - estimate * (link == "logit")))
            linked = backward(forward(estimate) + width * [[-1], [1]])
            limits = np.where(np.isfinite(width), linked, estimate)
        return [estimate, error, simulation, *limits]

    def _over_draws(self, function: Callable[[Point], Any], median: bool) -> list[np.ndarray]:
        names = [x.name for x in self.free]
        result = self.result.to_idata() if hasattr(self.result, "k_hat") else self.result
        _, points = points_in(result, names, self.max_samples)
        values = self._each(function, [dict(zip(names, x, strict=True)) for x in points])
        if len(values) == 1:  # a dict of values has no uncertainty
            return [values[0], *[np.full(values.shape[1], np.nan)] * 4]
        tails = [(1 - self.level) / 2, (1 + self.level) / 2, special.ndtr(-1), special.ndtr(1), 0.5]
        lower, upper, below, above, middle = np.quantile(values, tails, axis=0)
        estimate, error = (
            (middle, (above - below) / 2) if median else (values.mean(0), values.std(0, ddof=1))
        )
        # One effective size serves all: that of the parameter that mixes worst at these draws.
        series = np.array([np.concatenate([np.ravel(x) for x in point]) for point in points]).T
        size = (
            min(np.asarray(az.ess(x[None])).item() for x in series) if len(values) >= 8 else np.nan
        )
        return [
            estimate,
            error,
            error / np.sqrt(min(size, len(values))) * (1.25 if median else 1),
            lower,
            upper,
        ]
