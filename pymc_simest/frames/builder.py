"""Turning a design into a PyMC model."""

from collections.abc import Hashable, Iterable
from functools import cached_property, partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_simest.distributions.choices import ChoiceRV
from pymc_simest.frames.design import IDENTITY, Design
from pymc_simest.frames.priors import Dims, Prior, Priors, Scales, typical_sizes
from pymc_simest.frames.ranks import PLACES
from pymc_simest.frames.traits import TRAITS
from pymc_simest.graph.values import is_data, typical_value

_MOST_RECORDED = 400  # elements of a constant that stands in for a prior


def _coordinates(labels: Iterable[Hashable]) -> list[Hashable]:
    """Return labels that ArviZ can store."""
    index = labels if isinstance(labels, pd.Index) else pd.Index(list(labels))
    if isinstance(index, pd.MultiIndex):
        return [", ".join(map(str, x)) for x in index]
    values = index.tolist()
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iuf":
        return values
    numbers = len({type(x) for x in values}) == 1 and isinstance(values[0], int | float)
    return values if numbers else index.astype(str).tolist()


class Builder:
    """What a family's ``build`` works with, inside the model's context.

    Attributes
    ----------
    design : Design
    data : dict
        The model's containers by name, such as ``data["X"]``. Their first axes are the outcome's.

    References
    ----------
    In the manual: :doc:`/extending`.

    Examples
    --------
    The page :doc:`/extending` uses it in a whole new family, whose code runs in the tests.
    """

    def __init__(self, design: Design, model: pm.Model) -> None:
        self.design, self.model, self._priors = design, model, Priors(design.priors)
        layout, own = design.layout, design.inner_dims
        model.add_coords(
            dict(zip(design.dims, (_coordinates(layout.units), layout.periods), strict=False))
        )
        model.add_coords({dim: _coordinates(x) for dim, x in design.coords.items()})
        model.add_coords({x.dim: x.labels for x in design.groups})
        self.data = {}
        for name, values in design.stored.items():
            dims = design.dims + own.get(name, ())
            self.data[name] = pm.Data(name, values, dims=dims if len(dims) == values.ndim else None)
        pm.Data(IDENTITY, np.array(design.identity, np.uint32))

    @cached_property
    def scales(self) -> Scales:
        """Each term's ``sizes`` and default prior ``sds``, in the order of ``design.terms``."""
        return self.design.reader.scales()

    def prior(self, name: str, default: Prior, dims: Dims = None) -> TensorVariable:
        """Add a variable: the user's from ``priors=``, or else ``default(name, dims=dims)``."""
        variable = self._priors(name, default, dims)
        if name in self.design.priors and name not in self.model.named_vars:
            variable = pt.as_tensor(variable)
            if is_data(variable) and np.size(np.asarray(typical_value(variable))) <= _MOST_RECORDED:
                return pm.Deterministic(name, variable)  # results then show what they assumed
        return variable

    def coefficients(
        self, name: str, default: Prior, dims: str | tuple[str, ...]
    ) -> TensorVariable:
        """Add a variable like :meth:`prior`, and see that the model has it under that name."""
        variable = self.prior(name, default, dims)
        return (
            variable
            if name in self.model.named_vars
            else pm.Deterministic(
                name, variable, dims=dims if variable.ndim == np.size(dims) else None
            )
        )

    def pair(self, dim: str) -> tuple[str, str]:
        """Return the dims of a square matrix over one dimension."""
        self.model.add_coord(f"other_{dim}", self.model.coords[dim])
        return dim, f"other_{dim}"

    def traits(self) -> tuple[TensorVariable, Scales]:
        """Return each person's traits, (N, M), and their scales."""
        present = self.data["present"].astype("float64")[..., None]
        own = (self.data[TRAITS] * present).sum(axis=1) / pt.maximum(present.sum(axis=1), 1)
        values = np.asarray(typical_value(own))
        levels = np.median(values, axis=0)
        return own, Scales(typical_sizes(values - levels), levels, np.zeros(len(levels), bool))

    def linear_index(self, constant: float = 0.0, unit: float = 1.0) -> TensorVariable | int:
        """Return ``X @ beta`` plus any offset.

        A constant's prior is centred on ``constant``, and all priors are ``unit`` times as wide.
        """
        if "X" not in self.data:
            zeros = (
                0 if self.design.alternatives else pt.zeros_like(self.data["present"], "float64")
            )
            return self.data.get("offset", zeros)
        own = np.isin(self.design.terms, self.model.coords["term"])
        centre = (constant * self.scales.constants)[own] if constant else 0
        default = partial(pm.Normal, mu=centre, sigma=unit * self.scales.sds[own])
        index = self.data["X"] @ self.coefficients("beta", default, "term")
        return index + self.data["offset"] if "offset" in self.data else index

    def observe(self) -> None:
        """Add the family's priors, and then its observed variable."""
        design, distribution = self.design, self.design.family.distribution_for(self.design)
        arguments, rv_type = dict(design.family.build(self)), distribution.rv_type
        if issubclass(rv_type, ChoiceRV):
            arguments[rv_type.availability()] = self.data["available"]
        if ranked := design.reader.ranked:
            arguments[PLACES] = self.data[PLACES]
        if "present" in self.data:
            if (presence := "present" if ranked else rv_type.presence()) is not None:
                arguments[presence] = self.data["present"]
            elif not design.stored["present"].all():
                raise ValueError(
                    f"Some units lack some periods, but {distribution.__name__} has no mask of the "
                    "observed ones. Declare one, as in present=Parameter('period?', role='mask')."
                )
        if design.simulator is not None:
            arguments["simulator"] = design.simulator
        distribution(
            design.name,
            **arguments,
            observed=self.data["observed"],
            dims=design.dims + design.inner_dims.get("observed", ()),
            design=design,
        )
        self._priors.finish()


def build_model(design: Design) -> pm.Model:
    """Return the model of a design."""
    with pm.Model(model=None) as model:
        Builder(design, model).observe()
    return model
