"""The part of a fit that still has its model, and so can answer new questions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_simest._compat import Trace
from pymc_simest.adapter.flat import axes_of
from pymc_simest.adapter.labels import as_posterior, observed_data
from pymc_simest.classical.results.covariances import Covariances
from pymc_simest.classical.results.delta import Quantities
from pymc_simest.classical.results.summaries import critical_value, readings_in
from pymc_simest.frames.design import design_stamp
from pymc_simest.graph.values import is_random
from pymc_simest.optimize.differences import Function


@dataclass(frozen=True)
class Recipe:
    """How to fit again: the estimator's class, its options, and the data containers' values."""

    estimator: type
    options: Mapping[str, Any]
    data: Mapping[TensorVariable, np.ndarray]


@dataclass(frozen=True)
class Inference:
    """The reported ``quantities``, and the ``root`` that was chosen among the ``covariances``."""

    quantities: Quantities
    covariances: Covariances | None
    root: np.ndarray | None
    recipe: Recipe

    def require_convergence(self) -> Covariances:
        """Return the covariances, which only a solution has."""
        if self.covariances is None:
            raise ValueError("The fit did not converge, so it has no covariance.")
        return self.covariances

    def limits(self, level: float) -> xr.Dataset:
        """Return the confidence limits of the reported quantities."""
        q = self.quantities
        with np.errstate(all="ignore"):
            limits = q.dataset(q.intervals(self.root, critical_value(level)), ("limit",))
        return limits.assign_coords(limit=["lower", "upper"])

    def results(self) -> dict[str, Any]:
        """Return the attributes of a Fit that follow from the covariance."""
        q, found = self.quantities, self.covariances
        return {
            "params": q.dataset(q.estimate),
            "std_errors": q.dataset(q.errors(self.root)),
            "simulation_errors": q.dataset(q.errors(found.noise if found else None)),
            "intervals": self.limits(0.95),
            "_roots": (q.spread(self.root), q.spread(found.noise if found else None)),
            "_inference": self,
        }

    def _function(self, name: str, expression: object) -> tuple[Function, Mapping]:
        """Return one expression as a function of ``theta``, and its axes."""
        q, model = self.quantities, self.quantities.flat.model
        if isinstance(expression, str) and expression in q.axes:
            rows = q.dataset(np.arange(len(q.estimate)))[expression].values
            return lambda theta: q.at(theta)[rows], q.axes[expression]
        if isinstance(expression, str) and expression in q.labels:
            row = q.labels.index(expression)
            return lambda theta: q.at(theta)[row], {}
        readings = {x.label: x for x in readings_in(q.dataset(q.estimate))}
        if isinstance(expression, str) and (reading := readings.get(expression)):
            return lambda theta: reading.of(q.dataset(q.at(theta))[reading.source].values), {}
        expression = (
            model.named_vars.get(expression, expression)
            if isinstance(expression, str)
            else expression
        )
        if isinstance(expression, TensorVariable):
            upstream = ancestors([expression], blockers=model.basic_RVs)
            if foreign := [v for v in upstream if is_random(v) and v not in model.basic_RVs]:
                raise ValueError(
                    f"The expression holds {foreign}, which are not variables of the fitted model."
                )
            evaluate = q.flat.evaluator([expression], quick=True)
            shape = evaluate(q.point.theta)[0].shape
            return lambda theta: evaluate(theta)[0], axes_of(model, name, shape)
        if not callable(expression):
            raise KeyError(
                f"{expression!r} is not a label of the summary, such as {q.labels[0]!r}, a "
                "PyTensor "
                "expression of the model's variables, or a function of the parameters."
            )
        value = xr.DataArray(expression(q.dataset(q.at(q.point.theta))))
        axes = {str(dim): value[dim].values for dim in value.dims}
        return lambda theta: np.asarray(expression(q.dataset(q.at(theta)))), axes

    def derived(self, expression: object) -> Quantities:
        """Return what ``Fit.delta`` is given as quantities."""
        if not isinstance(expression, Mapping):
            items = expression if isinstance(expression, list | tuple) else [expression]
            names = [x if isinstance(x, str) else getattr(x, "name", None) for x in items]
            expression = {
                name
                if name and names.count(name) == 1
                else f"value{k if len(items) > 1 else ''}": x
                for k, (name, x) in enumerate(zip(names, items, strict=True))
            }
        found = {name: self._function(name, x) for name, x in expression.items()}
        q, axes = self.quantities, {name: x for name, (_, x) in found.items()}
        with np.errstate(all="ignore"):
            return Quantities(
                q.flat, q.point, lambda theta: [f(theta) for f, _ in found.values()], axes
            )

    def to_idata(self, shape: tuple[int, int], rng: np.random.Generator, method: str) -> Trace:
        """Draw from the normal approximation; what has no standard error stays at its estimate."""
        q, model = self.quantities, self.quantities.flat.model
        assert self.root is not None
        root = self.root * ~(q.point.untrusted | q.point.pinned)[:, None]
        thetas = q.point.theta + rng.standard_normal((shape[0] * shape[1], root.shape[1])) @ root.T
        draws = np.reshape([q.at(theta) for theta in thetas], (*shape, -1))
        posterior = q.dataset(draws, ("chain", "draw")).assign_attrs(
            classical_method=method, **design_stamp(model)
        )
        return as_posterior(posterior, observed_data(model))
