"""Weak priors on the data's own scale, and a user's replacements for them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor import TensorVariable

WIDTH = 2.5  # the prior sd of a term's effect on the index, over a typical difference in the term


def typical_sizes(gaps: np.ndarray) -> np.ndarray:
    """Return each column's median size where it is not zero, which an outlier does not move."""
    sizes = [np.abs(x[np.abs(x) > 1e-12 * np.median(np.abs(x))]) for x in gaps.T]
    return np.array([np.median(x) if len(x) else 1.0 for x in sizes])


def coefficient_sds(sizes: np.ndarray, levels: np.ndarray, constants: np.ndarray) -> np.ndarray:
    """Return the prior sds. A constant must be free to offset the other terms' ``levels``."""
    offset = np.linalg.norm((levels / sizes)[~constants])
    return WIDTH * np.where(constants, np.hypot(2, offset), 1 / sizes)


class Priors:
    """Adds each named variable to the model in context, as the user gave it or by default."""

    def __init__(self, given: Mapping[str, Any] | None) -> None:
        if not isinstance(given, Mapping | None):
            raise TypeError(f"priors must be a dict by variable name; got {given!r}.")
        self.given, self.names = dict(given or {}), []  # type: ignore[var-annotated]

    def __call__(self, name: str, default: Callable[..., Any], dims: Any = None) -> TensorVariable:
        model, options = pm.modelcontext(None), {} if dims is None else {"dims": dims}
        self.names.append(name)
        if not isinstance(prior := self.given.get(name, default), TensorVariable):
            if not callable(prior):
                raise TypeError(
                    f"priors[{name!r}] must be a .dist(), or a function like pm.Normal of a name "
                    f"and dims; got {prior!r}. To hold a value, use fixed= when fitting."
                )
            return prior(name, **options)
        shape = [len(model.coords[x]) for x in np.atleast_1d(dims or [])]
        size = shape[: len(shape) - prior.owner.op.ndim_supp]
        return model.register_rv(change_dist_size(prior, size), name, **options)

    def finish(self) -> None:
        """Refuse priors that nothing used."""
        if unknown := [x for x in self.given if x not in self.names]:
            raise ValueError(f"priors has {unknown}; this model takes priors for {self.names}.")
