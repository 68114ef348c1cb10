"""Weak priors on the data's own scale, and a user's replacements for them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor import TensorVariable

Prior: TypeAlias = TensorVariable | Callable[..., TensorVariable]
"""A ``.dist()``, or a function like ``pm.Normal`` of a name and ``dims``."""
Dims = str | tuple[str, ...] | None
WIDTH = 2.5  # the prior sd of a term's effect on the index, over a typical difference in the term


def median(values: np.ndarray, n_skipped: int = 0) -> float:
    """Return the median of all but the least ``n_skipped`` values, and leave them in any order.

    NumPy's own selects several places at once, which takes it far longer than one.
    """
    middle, is_odd = divmod(len(values) + n_skipped, 2)
    values.partition(middle)
    return float(values[middle] if is_odd else (values[:middle].max() + values[middle]) / 2)


def typical_size(gaps: np.ndarray) -> float:
    """Return the median size of the values that are not zero, which an outlier does not move."""
    sizes = np.abs(gaps, dtype=float).ravel()
    n_zeros = int(np.count_nonzero(sizes == 0))
    if n_zeros < len(sizes) and np.count_nonzero(sizes <= 1e-12 * sizes.max()) > n_zeros:
        n_zeros = int(np.count_nonzero(sizes <= 1e-12 * median(sizes)))  # zeros but for rounding
    return median(sizes, n_zeros) if n_zeros < len(sizes) else 1.0


def typical_sizes(gaps: np.ndarray) -> np.ndarray:
    """Return each column's :func:`typical_size`."""
    return np.array([typical_size(column) for column in gaps.T])


@dataclass(frozen=True)
class Scales:
    """Each term's typical difference and typical level, and whether it is a constant."""

    sizes: np.ndarray
    levels: np.ndarray
    constants: np.ndarray

    @property
    def offset_sd(self) -> float:
        """The prior sd of a constant, which must be free to offset the other terms' levels."""
        return WIDTH * np.hypot(2, np.linalg.norm((self.levels / self.sizes)[~self.constants]))

    @property
    def sds(self) -> np.ndarray:
        """The prior sds of the coefficients."""
        return np.where(self.constants, self.offset_sd, WIDTH / self.sizes)


class Priors:
    """Adds each named variable to the model in context, as the user gave it or by default."""

    def __init__(self, given: Mapping[str, Prior] | None) -> None:
        if not isinstance(given, Mapping | None):
            raise TypeError(f"priors must be a dict by variable name; got {given!r}.")
        self.given = dict(given or {})
        self.names: list[str] = []

    def __call__(self, name: str, default: Prior, dims: Dims = None) -> TensorVariable:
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
