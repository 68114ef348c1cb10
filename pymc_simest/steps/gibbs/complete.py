"""A model as its latent data see it: a prior, features that give their means, and their scales."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.tensor import TensorVariable

from pymc_simest.adapter.factors import behind
from pymc_simest.adapter.flat import FlatModel
from pymc_simest.adapter.linear import Cells, LinearMap, features_of
from pymc_simest.distributions.protocol import LatentData
from pymc_simest.graph.numpy_mode import compile_to_numpy
from pymc_simest.graph.values import substituted

# Past these sizes, a design matrix costs more than it saves.
_MOST_FEATURES = 300
_MOST_DESIGN_CELLS = 10**8


class CompleteData:
    """Functions of ``theta`` for several sets of latent data, and ``terms``, all other factors."""

    def __init__(
        self,
        flat: FlatModel,
        parts: Sequence[LatentData],
        terms: Mapping[TensorVariable, TensorVariable],
        owned: Sequence[TensorVariable],
    ) -> None:
        self.flat, self.terms = flat, terms
        stated = [x for part in parts for x in (part.mean.T, part.scales, part.outcome.T)]
        valued = flat.model.replace_rvs_by_values([x.astype("float64").copy() for x in stated])
        means, self.scales = valued[::3], valued[1::3]
        self._outcomes = self._quick(valued[2::3])

        # The free variables that are features themselves come first, and so have fixed places.
        found = sorted(features_of(means, owned), key=lambda x: x not in owned)
        self._at_start = self._quick([*found, *means])
        sizes = [x.size for x in self._at_start(flat.start)]
        n_features, n_cells = sum(sizes[: len(found)]), sum(sizes[len(found) :])
        self.linear = n_features <= _MOST_FEATURES and n_features * n_cells <= _MOST_DESIGN_CELLS
        self._features = found if self.linear else means
        self.bare = [x for x in self._features if x in owned]
        self.derived = [x for x in self._features if x not in owned]
        self.in_mean, self.in_scales = behind(self._features, owned), behind(self.scales, owned)
        stand_ins = [x.type() for x in found]
        affine = substituted(means, dict(zip(found, stand_ins, strict=True)))
        self._means = [self._quick([x], stand_ins) for x in affine]

        prior = sum((x.sum() for x in terms.values()), pt.zeros((), "float64"))
        vector = pt.concatenate([pt.zeros(0, "float64"), *(x.ravel() for x in self._features)])
        self._outputs = flat.in_theta([prior, vector, *self.scales])
        self.evaluate: Callable[..., Any] = self._quick([vector, *self.scales])
        """Gives the features and each part's scales; it is slow, and needs no compiling."""

    def _quick(self, outputs: Sequence[Any], inputs: Sequence[Any] = ()) -> Callable[..., Any]:
        return compile_to_numpy(
            [self.flat.theta, *inputs], self.flat.in_theta(outputs), rewrite=False
        )

    @cached_property
    def forward(self) -> Callable[..., Any]:
        """Gives the log-prior, the features and each part's scales."""
        return self.flat.compile_for_sampling([self.flat.theta], self._outputs)

    @cached_property
    def backward(self) -> Callable[..., Any] | None:
        """Gives the gradient in ``theta`` from those in the features and scales, if it exists."""
        prior, *others = self._outputs
        slopes = [pt.tensor(dtype="float64", shape=x.type.shape) for x in others]
        total = prior + sum((x * slope).sum() for x, slope in zip(others, slopes, strict=True))
        try:
            with pytensor.config.change_flags(cxx=""):
                total = rewrite_pregrad(total)
            gradient = pytensor.grad(total, self.flat.theta, disconnected_inputs="ignore")
        except (NotImplementedError, NullTypeGradError):
            return None
        return self.flat.compile_for_sampling([self.flat.theta, *slopes], gradient)

    def places(self, values: Sequence[TensorVariable]) -> np.ndarray:
        """Return the positions among the features of some of the ``bare`` variables."""
        bare = self.flat.entries(self.bare).tolist()
        return np.array([bare.index(k) for k in self.flat.entries(values)], np.int64)

    def only_in_own_prior(self, value: TensorVariable) -> bool:
        """Say whether none of ``terms`` but its own depends on a variable."""
        own = self.flat.model.values_to_rvs[value]
        return not behind((x for factor, x in self.terms.items() if factor is not own), [value])

    def load(self) -> tuple[list[LinearMap | Cells], list[np.ndarray]]:
        """Return each part's design and its outcomes, with units last, as the data now stand."""
        start, n_parts = self.flat.start, len(self._means)
        outcomes = [np.array(x, order="C") for x in self._outcomes(start)]
        now = self._at_start(start)
        if not self.linear:
            ends = np.cumsum([x.size for x in now[-n_parts:]])
            shapes = zip(now[-n_parts:], ends, strict=True)
            return [Cells(x.shape, end - x.size, ends[-1]) for x, end in shapes], outcomes
        found = now[:-n_parts]
        ends = np.cumsum([0, *(x.size for x in found)])

        def design(mean: Callable[..., Any]) -> LinearMap:
            def at(f: np.ndarray) -> np.ndarray:
                parts = zip(found, ends, ends[1:], strict=False)
                return mean(start, *(f[a:b].reshape(x.shape).astype(x.dtype) for x, a, b in parts))[
                    0
                ]

            return LinearMap(at, int(ends[-1]))

        return [design(mean) for mean in self._means], outcomes
