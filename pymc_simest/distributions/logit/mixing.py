"""The distributions of a mixed logit's coefficients, each as a function of a normal variable."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Generic, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import special

from pymc_simest.distributions.protocol import Array
from pymc_simest.kernels.logit import mixing as kinds

NAMES = ("normal", "lognormal", "censored", "uniform", "triangular")
"""In the order of the kernel's codes."""


class Standardised(NamedTuple, Generic[Array]):
    """A coefficient is ``shift + factor * h(centre + spread * u)``, where h is the kernel's."""

    shift: Array
    factor: Array
    centre: Array
    spread: Array


@dataclass(frozen=True)
class Mixing:
    """The kernel's code for each coefficient. In WTP space that of the ``cost`` is the scale."""

    codes: tuple[int, ...]
    cost: int | None = None

    @classmethod
    def of(
        cls, lognormal: np.ndarray, mixing: str | Sequence[str] | None, cost: int | None = None
    ) -> "Mixing":
        """Check and read a distribution's arguments of these names."""
        size, names = len(lognormal), [NAMES[int(x)] for x in lognormal]
        if mixing is not None:
            names = [mixing] * size if isinstance(mixing, str) else list(mixing)
            if len(names) != size or not set(names) <= set(NAMES):
                raise ValueError(
                    f"mixing must be one of {list(NAMES)}, or a list of {size} of them; "
                    f"got {mixing!r}."
                )
            if lognormal.any():
                raise ValueError("Give mixing or lognormal, and not both.")
        if cost is not None:
            if isinstance(cost, bool) or not isinstance(cost, Integral) or not 0 <= cost < size:
                raise ValueError(
                    f"cost must be a position in X's last axis, 0 to {size - 1}; got {cost!r}."
                )
            if not isinstance(mixing, str | None) and names[cost] != "lognormal":
                raise ValueError(
                    f"The scale is log-normal, but mixing[{cost}] is {names[cost]!r}. Correct that."
                )
        return cls(
            tuple(kinds.SCALE if k == cost else NAMES.index(x) for k, x in enumerate(names)), cost
        )

    def marks(self, *codes: int) -> np.ndarray:
        """Mark the coefficients of some kinds."""
        return np.array([x in codes for x in self.codes], bool)

    @property
    def is_plain(self) -> bool:
        """Whether the kernel takes the means, the sds and the covariates as they are."""
        return bool(self.marks(kinds.NORMAL, kinds.LOGNORMAL).all())

    def standardised(self, mean: Array, sd: Array) -> Standardised[Array]:
        """Move into ``shift`` and ``factor`` what the kernel's functions leave out."""
        bounded, censored = (
            1.0 * self.marks(*x) for x in ((kinds.UNIFORM, kinds.TRIANGULAR), [kinds.CENSORED])
        )
        # Any positive unit would do for a censored normal. This one suits the kernel's corner.
        unit = (sd**2 + 0.01 * mean**2 + 1e-100) ** 0.5 * censored + (1 - censored)
        return Standardised(
            shift=mean * bounded,
            factor=sd * bounded + unit * (1 - bounded),
            centre=mean / unit * (1 - bounded),
            spread=sd / unit * (1 - bounded) + bounded,
        )

    def coefficients(self, mean: Array, sd: Array, u: Array) -> Array:
        """Return the coefficients, along the last axis, given standard normal variables ``u``."""
        symbolic = any(isinstance(x, TensorVariable) for x in (mean, sd, u))
        exp, erf, where = (
            (pt.exp, pt.erf, pt.switch) if symbolic else (np.exp, special.erf, np.where)
        )
        values = normal = mean + sd * u
        if (positive := self.marks(kinds.LOGNORMAL, kinds.SCALE)).any():
            values = where(positive, exp(normal * positive), values)
        if (censored := self.marks(kinds.CENSORED)).any():
            values = where(censored & (normal < 0), 0.0, values)
        if (bounded := self.marks(kinds.UNIFORM, kinds.TRIANGULAR)).any():
            uniform = erf(u / np.sqrt(2))
            triangular = uniform / (1 + (1 - abs(uniform)) ** 0.5)
            spread = where(self.marks(kinds.UNIFORM), uniform, triangular)
            values = where(bounded, mean + sd * spread, values)
        return values

    def on_utility(self, coefficients: Array) -> tuple[Array | float, Array]:
        """Return what multiplies ``mu``, and what multiplies ``X``."""
        if self.cost is None:
            return 1.0, coefficients
        scale, is_cost = coefficients[..., self.cost][..., None], 1.0 * self.marks(kinds.SCALE)
        return scale, scale * (coefficients * (1 - is_cost) - is_cost)

    def for_kernel(
        self, X: Array, mu: Array, mean: Array, sd: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Return the four as the kernel is to get them. ``X`` and ``mu`` must be finite."""
        is_cost = 1.0 * self.marks(kinds.SCALE)
        # PyTensor 2 gets the shape of a product with constant zeros wrong, so none is formed.
        if self.marks(kinds.CENSORED, kinds.UNIFORM, kinds.TRIANGULAR).any():
            own = self.standardised(mean, sd)
            if self.marks(kinds.UNIFORM, kinds.TRIANGULAR).any():
                mu = mu + (X * own.shift[..., None, None, :]).sum(axis=-1)
            X, mean, sd = X * own.factor[..., None, None, :], own.centre, own.spread
        if self.cost is not None:  # all that the scale alone multiplies goes in its column
            X, mu = X * (1 - 2 * is_cost) + mu[..., None] * is_cost, np.zeros((1, 1))
        return X, mu, mean, sd
