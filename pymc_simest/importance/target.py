"""A posterior's log-density and reported quantities, for a batch of draws at once."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from pymc_simest._compat import (
    PullbackOp,
    as_plain_tensor,
    default_transform,
)
from pymc_simest.adapter.factors import log_terms
from pymc_simest.adapter.flat import FlatModel, axes_of
from pymc_simest.adapter.labels import as_dataset, reported_variables
from pymc_simest.errors import FitError
from pymc_simest.graph.numpy_mode import compile_draws, compile_to_numpy
from pymc_simest.importance.mirrors import Labellings, Mirrors

_CELLS = 2**18  # draws times terms in one call
_PRIOR_DRAWS = 10_000
_UNNORMALISED = pm.Flat, pm.HalfFlat, pm.CAR, pm.ICAR


def _at_once(flat: FlatModel, outputs: Sequence[Any], checked: Any, one: Any) -> Any:
    """Compile for a matrix of draws; return None unless that agrees with ``one`` at a time."""
    if any(v.owner and isinstance(v.owner.op, PullbackOp) for v in ancestors(outputs)):
        return None  # a kernel spends its time on the units already
    graph = FunctionGraph(outputs=[x.copy() for x in outputs], clone=True, copy_inputs=False)
    in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
    thetas = pt.tensor(dtype="float64", shape=(None, len(flat.start)))
    try:
        batched = vectorize_graph(graph.outputs, {flat.theta: thetas})
        function = flat.compile([thetas], batched)
        pairs = zip(function(checked), zip(*map(one, checked), strict=True), strict=True)
        return function if all(np.allclose(a, b, equal_nan=True) for a, b in pairs) else None
    except Exception:  # any Op may lack a batched form, and the loop is always right
        return None


class Target:
    """``functions`` and ``region`` are expressions of the model, or functions of a Dataset."""

    def __init__(
        self, flat: FlatModel, functions: Mapping[str, Any], region: Any, include: Sequence[str]
    ) -> None:
        self.flat, self.region, model = flat, region, flat.model
        variables = {v.name: v for v in reported_variables(flat, include)}
        for name, x in {**functions, "region": region}.items():
            if not (isinstance(x, TensorVariable) or callable(x) or x is region is None):
                raise TypeError(
                    f"{name} must be a PyTensor expression of the model's variables, or a function "
                    f"of a Dataset of draws; got {x!r}."
                )
        if taken := [name for name in functions if name in variables]:
            raise ValueError(
                f"functions has the names {taken} of the model's variables. Rename them."
            )
        variables |= {k: x for k, x in functions.items() if isinstance(x, TensorVariable)}
        self.callables = {k: x for k, x in functions.items() if k not in variables}
        inside = region if isinstance(region, TensorVariable) else pt.as_tensor(np.array(True))
        if inside.dtype != "bool":
            raise TypeError("region must be true or false, as (a > 0) & (a < b) is.")
        self._graphs = [inside.all(), *(as_plain_tensor(x).copy() for x in variables.values())]
        terms = pt.concatenate([x.ravel() for x in log_terms(model)])
        terms, inside, *values = flat.in_theta([terms, *model.replace_rvs_by_values(self._graphs)])
        if any(isinstance(v.type, RandomType) for v in ancestors([terms, inside, *values])):
            raise FitError(
                "The posterior, region or functions are random, as with a Minibatch or a .dist() "
                "of their own. Write them in the model's free variables."
            )
        row = pt.concatenate([x.ravel().astype("float64") for x in values])
        self._outputs = [terms.sum(), inside, row]
        self._one = flat.compile([flat.theta], self._outputs)
        self._sizes = compile_to_numpy([flat.theta], [terms.size, *(x.shape for x in values)])
        self._names, self._mirrors = list(variables), Mirrors(flat)
        self.labellings = Labellings(flat)

    def prepare(self, theta: np.ndarray, scale: np.ndarray) -> None:
        """Learn the shapes at a mode, around which the posterior's sds are about ``scale``."""
        self._scale = scale
        n_terms, *shapes = self._sizes(theta)
        transforms = self.flat.model.rvs_to_transforms.items()
        angles = [rv.name for rv, x in transforms if getattr(x, "name", None) == "circular"]
        self._centre, self._angles = theta, np.isin(self.flat.owners, angles)
        self.axes = {
            k: axes_of(self.flat.model, k, x) for k, x in zip(self._names, shapes, strict=True)
        }
        self._own_axes, self._step = dict(self.axes), max(_CELLS // int(n_terms), 1)
        checked = theta + 1e-3 * np.cos(np.arange(3 * len(theta))).reshape(3, -1)
        self._many = _at_once(self.flat, self._outputs, checked, self._one)
        draws = as_dataset(self.axes, np.array([self._one(x)[2] for x in checked]), ("draw",))
        for name, function in self.callables.items():
            value = by_draw(name, function, draws)
            self.axes[name] = {str(dim): list(value[dim].values) for dim in value.dims[1:]}

    def _complete(self, inside: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Add what the functions of a Dataset say."""
        if self.callables or (
            self.region is not None and not isinstance(self.region, TensorVariable)
        ):
            draws = as_dataset(self._own_axes, values, ("draw",))
            more = [by_draw(*item, draws).values for item in self.callables.items()]
            values = np.hstack([values, *(x.reshape(len(values), -1) for x in more)])
            if self.region is not None and not isinstance(self.region, TensorVariable):
                if (own := by_draw("region", self.region, draws).values).dtype != bool:
                    raise TypeError("region must be true or false, as (a > 0) & (a < b) is.")
                inside = np.asarray(own.reshape(len(values), -1).all(axis=1))
        return inside, values

    def __call__(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-densities, -inf outside the region; and a row of quantities for each."""
        with np.errstate(all="ignore"):
            if self._many:
                blocks = [thetas[k : k + self._step] for k in range(0, len(thetas), self._step)]
                parts = [
                    [
                        np.broadcast_to(x, (len(block), *x.shape[x.ndim - core :]))
                        for x, core in zip(self._many(block), (0, 0, 1), strict=True)
                    ]
                    for block in blocks
                ]
                logp, inside, values = map(np.concatenate, zip(*parts, strict=True))
            else:
                logp, inside, values = map(np.array, zip(*map(self._one, thetas), strict=True))
            inside, values = self._complete(inside, values)
        # An angle's density repeats along the unconstrained scale, and must count once.
        inside = inside & (np.abs(thetas - self._centre)[:, self._angles] <= np.pi).all(axis=1)
        logp = logp + self._mirrors.log_copies(thetas, self._centre)
        logp = logp + self.labellings.log_copies(thetas, self._centre, self._scale)
        return np.where(inside, logp, -np.inf), values

    def _unnormalised(self) -> str | None:
        """Say why the prior's constant is unknown, if it is."""
        model = self.flat.model
        for rv in model.free_RVs:
            parts = ancestors([rv], blockers=[x for x in model.free_RVs if x is not rv])
            if any(x.owner and isinstance(x.owner.op, _UNNORMALISED) for x in parts):
                return f"the prior of {rv.name!r} is improper, or PyMC leaves out its constant"
            op = rv.owner.op if isinstance(rv, TensorVariable) else rv.owner.op.core_op
            own, usual = model.rvs_to_transforms[rv], default_transform(op, rv)
            if own is not None and getattr(own, "name", "") != getattr(usual, "name", None):
                return f"the transform of {rv.name!r} may restrict its prior"
        return None

    def log_marginal_likelihood(
        self, log_integral: float, error: float, rng: np.random.Generator
    ) -> tuple[tuple[float, float], str]:
        """Return it and its error, under a prior that is normalised over the region; or why not."""
        if (reason := self._unnormalised()) is None:
            log_share, share_error = self._prior_share(rng)
            if np.isfinite(log_share):
                return (log_integral - log_share, float(np.hypot(error, share_error))), ""
            reason = "too few draws from the prior fall in the region to measure it"
        return (np.nan, np.nan), f"none, as {reason}"

    def _prior_share(self, rng: np.random.Generator) -> tuple[float, float]:
        """Return the log of the region's prior probability and its error, by direct simulation."""
        if self.region is None:
            return 0.0, 0.0
        inside, *values = self._graphs
        row = pt.concatenate([x.ravel().astype("float64") for x in values])
        outputs = [inside] if isinstance(self.region, TensorVariable) else [inside, row]
        draw, seed = compile_draws([], outputs), int(rng.integers(2**63))
        with np.errstate(all="ignore"):
            draws = (draw([], (seed, k)) for k in range(_PRIOR_DRAWS))
            inside, *rows = map(np.array, zip(*draws, strict=True))
            share = (self._complete(inside, *rows)[0] if rows else inside).mean()
        if share * _PRIOR_DRAWS < 10:
            return np.nan, np.nan
        return float(np.log(share)), float(np.sqrt((1 - share) / (share * _PRIOR_DRAWS)))


def by_draw(name: str, function: Any, draws: xr.Dataset) -> xr.DataArray:
    """Return a user's function of a Dataset, with the draws as its first axis."""
    value = function(draws)
    if not isinstance(value, xr.DataArray) and np.shape(value)[:1] == (draws.sizes["draw"],):
        extra = [f"{name}_dim_{k}" for k in range(np.ndim(value) - 1)]
        value = xr.DataArray(value, dims=["draw", *extra])
    if "draw" not in getattr(value, "dims", ()):
        raise ValueError(
            f"{name} must return a value for each draw, and so keep the dimension 'draw'."
        )
    return value.transpose("draw", ...)
