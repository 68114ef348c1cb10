"""Reading any result, a fit or a posterior, and checking that it belongs to a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Literal

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from pymc_simest._compat import Trace, group_of
from pymc_simest.distributions.covariance.structures import internal_variables
from pymc_simest.errors import listed, warn
from pymc_simest.frames.design import (
    DIGEST,
    IDENTITY,
    OUTCOMES,
    design_digest,
    design_of,
    digest_of_outcomes,
    outcomes_in,
)
from pymc_simest.graph.values import containers, is_data, typical_value

_REBUILD = "Build the model as it was fitted, from the same rows, and pass new rows in data=."


@dataclass(frozen=True)
class Result:
    """Values of a model's variables, whatever estimator gave them.

    ``values`` has a posterior's draws along ``chain`` and ``draw``, and else one value of each.
    The other attributes say where they came from, as far as that is known.
    """

    kind: Literal["fit", "posterior", "importance sample", "values"]
    values: Mapping
    resample: Callable[[], Mapping] | None = None
    """Gives draws, if ``values`` are only their means."""
    model: pm.Model | None = None
    identity: int | None = None
    digest: str | None = None
    outcomes: str | None = None
    """A digest of the outcomes that a model from a table held."""
    data: Mapping = field(default_factory=dict)

    def _has_draws(self, name: str) -> bool:
        value = self.values[name]
        return isinstance(value, xr.DataArray) and {"chain", "draw"} <= set(value.dims)

    def mean(self) -> "Result":
        """Return one value of each variable."""
        means = {
            k: x.mean(("chain", "draw")) if self._has_draws(k) else x
            for k, x in self.values.items()
        }
        return Result("values", means)

    def require(self, names: Sequence[str]) -> None:
        """Refuse a result that lacks some variables."""
        if missing := [name for name in names if name not in self.values]:
            raise KeyError(f"result lacks the variables {missing}. Is it from another model?")

    def points(self, names: Sequence[str], most: int) -> tuple[np.ndarray, list[list[np.ndarray]]]:
        """Return positions and the named values: one set, or up to ``most`` over a posterior."""
        if not isinstance(most, Integral) or most < 1:
            raise ValueError(f"max_samples must be an integer, 1 or more; got {most!r}.")
        if self.resample is not None:
            return Result("posterior", self.resample()).points(names, most)
        self.require(names)
        if undefined := [x for x in names if np.isnan(np.asarray(self.values[x], float)).any()]:
            if self._has_draws(undefined[0]):
                raise ValueError(
                    f"Some draws of {undefined} are NaN, as after where(). Drop them: stack chain "
                    "and draw, and call dropna on that dimension."
                )
            raise ValueError(
                f"result has NaN for {undefined}, which the data did not identify. Fit the model "
                "without them, or pass a dict of values."
            )
        if not (names and self._has_draws(names[0])):
            return np.zeros(1, int), [[np.asarray(self.values[name]) for name in names]]
        arrays = [self.values[name].transpose("chain", "draw", ...).values for name in names]
        n_chains, n_draws = arrays[0].shape[:2]
        total = n_chains * n_draws
        picks = np.linspace(0, total - 1, min(most, total)).round().astype(int)
        return picks, [[np.asarray(x[divmod(k, n_draws)]) for x in arrays] for k in picks]

    def _has_same_terms(self, model: pm.Model) -> bool:
        design = design_of(model)
        same = self.digest in (None, design_digest(model)) or self.digest == design_digest(
            model, unpacked=True
        )
        for name in (x.container for x in design.groups) if design else ():
            if design and name in self.data:
                theirs, ours = self.data[name], design.stored[name]
                same = same and theirs.shape == ours.shape and np.allclose(theirs, ours)
        return bool(same)

    def _has_same_outcomes(self, model: pm.Model) -> bool:
        return model is self.model or self.outcomes in (
            None,
            digest_of_outcomes(outcomes_in(model)),
        )

    def require_same_rows(self, model: pm.Model, with_outcomes: bool = False) -> None:
        """Refuse a result from other rows, from which centres, knots and levels were learned."""
        if not self._has_same_terms(model):
            raise ValueError(
                f"result comes from a model with other terms, options or data. {_REBUILD}"
            )
        if with_outcomes and not self._has_same_outcomes(model):
            raise ValueError(
                "result was fitted to other outcomes than this model holds, or to the same in "
                f"other units. {_REBUILD}"
            )

    def warn_of_other_rows(self, model: pm.Model) -> None:
        """Warn before a result is applied to the units of a table that it was not fitted to."""
        if design_of(model) and not (
            self._has_same_terms(model) and self._has_same_outcomes(model)
        ):
            warn(
                "result was fitted to other rows or outcomes than this model holds. The answers "
                "are for the model's, and are right only if its columns have the fitted ones' "
                "units, and no term learns a centre, scale or knots from the rows. Build the model "
                "as it was fitted; or, if other units are meant, pass the values as a dict."
            )

    def _has_other_constants(self, model: pm.Model) -> bool:
        """Say whether a matrix that is not estimated, such as an iid covariance, was another."""
        for variable in (
            x for x in model.deterministics if x.name in self.values and self.kind != "values"
        ):
            if is_data(variable) and not containers([variable]):
                theirs, ours = (
                    np.asarray(self.values[variable.name]),
                    np.asarray(typical_value(variable)),
                )
                if theirs.shape[theirs.ndim - ours.ndim :] != ours.shape or not np.allclose(
                    theirs, ours
                ):
                    return True
        return False

    def require_belonging(self, model: pm.Model) -> None:
        """Refuse a result whose variables mean something else in this model."""
        if model is self.model:
            return
        design, known = design_of(model), False
        if design is not None:
            known = self.identity == design.identity
            dims = {"alternative", *(x.dim for x in design.groups)}
            arrays = [x for x in self.values.values() if isinstance(x, xr.DataArray)]
            labels = {
                dim: x[dim].values.tolist()
                for x in arrays
                for dim in dims & set(x.coords) & set(x.dims)
            }
            relabelled = any(x != list(model.coords.get(dim, ())) for dim, x in labels.items())
            if (
                relabelled
                or self._has_other_constants(model)
                or not (known or self.identity is None)
            ):
                raise ValueError(
                    "result comes from a model with other terms, options or data, such as another "
                    f"family, structure or mixing distribution. {_REBUILD}"
                )
        unused = [
            str(x) for x in self.values if x not in model.named_vars and not str(x).endswith("__")
        ]
        shapes = {str(k): np.shape(x)[2 * self._has_draws(k) :] for k, x in self.values.items()}
        internal = internal_variables(shapes)
        if foreign := [x for x in unused if x in internal]:
            raise ValueError(
                f"result has {listed(foreign)}, so it comes from a model with another structure. "
                "Build the model as it was fitted."
            )
        if unused and not known and self.kind != "importance sample":
            message = (
                f"result has {listed(unused)}, which the model lacks and so ignores. If it comes "
                "from another model, the answers are wrong. Otherwise leave those variables out."
            )
            warn(message)


class Estimates(ABC):
    """One of the package's own results."""

    @abstractmethod
    def _as_result(self) -> Result:
        """Return its values and its origin."""


AnyResult = Estimates | Trace | Mapping[str, ArrayLike]
"""A ``Fit``, an ``ImportanceSample``, any slice of a posterior, prior draws, or values by name."""


def _along_chain_and_draw(values: xr.Dataset) -> xr.Dataset:
    """Lay out any slice of a posterior as a whole one is, such as one chain or ``az.extract``'s."""
    stacked = "sample"
    if "draw" in values.coords and values["draw"].dims not in ((), ("draw",)):
        [stacked] = map(str, values["draw"].dims)
    if stacked in values.dims:
        values = values.drop_vars([stacked, "chain", "draw"], errors="ignore")
        values = values.rename_dims({stacked: "draw"})
    if {"chain", "draw"} & set(values.dims):
        return values.expand_dims([x for x in ("chain", "draw") if x not in values.dims])
    return values


def _stamped(kind: Literal["posterior", "values"], values: xr.Dataset) -> Result:
    values = _along_chain_and_draw(values)
    identity = int(values.attrs[IDENTITY]) if IDENTITY in values.attrs else None
    digest, outcomes = values.attrs.get(DIGEST), values.attrs.get(OUTCOMES)
    return Result(kind, values, identity=identity, digest=digest, outcomes=outcomes)


def as_result(result: object, model: pm.Model | None = None, argument: str = "result") -> Result:
    """Read a fit, a posterior, an importance sample or a dict; check that it suits ``model``."""
    if isinstance(result, Result):
        found = result
    elif isinstance(result, Estimates):
        found = result._as_result()
    elif (posterior := group_of(result, "posterior") or group_of(result, "prior")) is not None:
        data = group_of(result, "constant_data") or xr.Dataset()
        found = replace(_stamped("posterior", posterior), data=data)
        if IDENTITY in data:
            found = replace(found, identity=int(data[IDENTITY].values.item()))
            observed = group_of(result, "observed_data") or xr.Dataset()
            for name in {"choice", "outcome"} & set(observed):
                found = replace(found, outcomes=digest_of_outcomes(observed[name].values))
    elif isinstance(result, xr.DataTree | xr.Dataset):
        found = _stamped(
            "values", result.to_dataset() if isinstance(result, xr.DataTree) else result
        )
    elif isinstance(result, xr.DataArray) and result.name is not None:  # as of one variable
        found = _stamped("values", result.to_dataset().assign_attrs(result.attrs))
    elif isinstance(result, Mapping):
        found = Result("values", result)
    else:
        raise TypeError(
            f"{argument} must be a Fit, a posterior, an ImportanceSample, or a dict of parameter "
            f"values; got {type(result).__name__}."
        )
    if model is not None:
        found.require_belonging(model)
    return found
