"""A user's model given its latent variables, and its mean over draws."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import Function
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor import TensorVariable

from pymc_simest.graph.draws import DrawPlan
from pymc_simest.graph.integration import MOST_UNDEFINED
from pymc_simest.graph.numpy_mode import compile_to_numpy
from pymc_simest.graph.quantiles import UnitUniforms, normal_quantile
from pymc_simest.graph.values import held, substituted
from pymc_simest.graph.vectorizing import vectorized

_NEGLIGIBLE = 200.0  # below the best draw's log-weight


@dataclass(frozen=True, eq=False)
class Conditional:
    """Graphs for all units at one draw, in terms of placeholders alone.

    Attributes
    ----------
    parameters, value, shape
        Stand for the model's expressions, the data, and their shape.
    unit : TensorVariable or None
        In long format, the parameter that has each row's unit.
    normals, uniforms : list
        Stand for the standard normals behind each continuous latent variable; and their CDFs.
    codes, classes
        Stand for the discrete latent variables; and all combinations of their values.
    quantile, log_weight
        Each unit's latent variables by name, made from those; and what they weigh.
    latent : dict
        Stands for the latent variables as the user's functions get them.
    terms : TensorVariable
        The user's log-density.
    sample : TensorVariable or None
        A draw of the data, if there is a way to make one.
    smooth : bool
        False if the density is known to have kinks, jumps or no gradient.
    """

    parameters: Sequence[TensorVariable]
    value: TensorVariable
    shape: TensorVariable
    unit: TensorVariable | None
    normals: Sequence[TensorVariable]
    uniforms: Sequence[TensorVariable]
    codes: Sequence[TensorVariable]
    classes: np.ndarray
    quantile: Mapping[str, TensorVariable]
    log_weight: TensorVariable | None
    latent: Mapping[str, TensorVariable]
    terms: TensorVariable
    sample: TensorVariable | None
    smooth: bool

    @property
    def dimension(self) -> int:
        """The continuous latent variables of one unit."""
        return sum(math.prod(x.type.shape[1:]) for x in self.normals)

    def __getstate__(self) -> dict[str, object]:
        return {name: vars(self)[name] for name in self.__dataclass_fields__}

    def sources(self, normals: np.ndarray, codes: np.ndarray) -> dict[TensorVariable, np.ndarray]:
        """Split tables of standard normals and of codes, with a row for each unit, by variable."""
        found = {}
        for variables, table in ((self.normals, normals), (self.codes, codes)):
            for x in variables:
                own, table = np.split(table, [math.prod(row := x.type.shape[1:])], axis=1)
                found[x] = own.reshape(len(own), *row).astype(x.dtype)
        return found

    @cached_property
    def _functions(self) -> tuple[Function, Function]:
        given = [self.value, *self.parameters]
        latents = [x.copy() if self.unit is None else x[self.unit] for x in self.quantile.values()]
        return (
            compile_to_numpy([*given, *self.normals, *self.codes], latents, rewrite=False),
            compile_to_numpy([*given, *self.latent.values()], self.terms, rewrite=False),
        )

    def latents_at(
        self, given: Sequence[np.ndarray], normals: np.ndarray, codes: np.ndarray
    ) -> list[np.ndarray]:
        """Return what the user's functions get; ``given`` has the data, then the parameters."""
        with np.errstate(all="ignore"):
            return self._functions[0](*given, *self.sources(normals, codes).values())

    def density_at(self, given: Sequence[np.ndarray], latents: Sequence[np.ndarray]) -> np.ndarray:
        """Return the user's terms."""
        with np.errstate(all="ignore"):
            return np.asarray(self._functions[1](*given, *latents))

    def plain_logp(
        self, value: TensorVariable, parameters: Sequence[TensorVariable], plan: DrawPlan
    ) -> TensorVariable:
        """Return each unit's log-probability on draws from the prior, as one graph for all draws.

        That suits small data with a row for each unit, since any backend can compile it whole.
        """
        # PyTensor would read the number of draws off constant points, and fix it in the graph.
        points, rule = pt.lmatrix(), pt.lvector()
        given = dict(zip((points, rule), map(pt.as_tensor, plan.arrays()), strict=True))
        shape = [value.shape[0], self.dimension]
        uniform, quadrature = UnitUniforms(plan).apply(shape=shape, points=points, rule=rule)
        table, columns, end = pt.tensor(dtype="float64", shape=(None, self.dimension)), {}, 0
        for normal, cdf in zip(self.normals, self.uniforms, strict=True):
            start, end = end, end + math.prod(row := normal.type.shape[1:])
            columns[cdf] = table[:, start:end].reshape((table.shape[0], *row))
            columns[normal] = normal_quantile(columns[cdf])
        extra = pt.zeros(()) if self.log_weight is None else self.log_weight
        terms, extra, *quantile = vectorized(
            [by_unit(self.terms), extra, *self.quantile.values()],
            {self.value: value, **dict(zip(self.parameters, parameters, strict=True)), **columns},
        )
        uniform = pt.specify_shape(uniform, (None, None, self.dimension))
        extra, *latents = vectorize_graph([extra.copy(), *quantile], {table: uniform})

        def log_weights(draws: Sequence[TensorVariable]) -> TensorVariable:
            return extra + vectorize_graph(
                terms, dict(zip(self.latent.values(), draws, strict=True))
            )

        # A draw that has overflowed weighs nothing, but 0 * inf would spoil the gradient. So a
        # first pass finds such draws, and the second puts the best draw in their place.
        first = held(log_weights(latents))
        undefined = pt.isnan(first)
        first = pt.switch(undefined, -np.inf, first)
        for x in latents:  # NaN here means an invalid parameter, whose answer is -inf
            undefined &= ~pt.isnan(held(x)).any(axis=tuple(range(2, x.ndim)))
        top, best = first.max(axis=0), pt.argmax(first, axis=0)
        kept = first > top - _NEGLIGIBLE
        latents = [
            pt.switch(
                pt.shape_padright(kept, x.ndim - 2),
                x,
                held(x)[best, pt.arange(x.shape[1])],
            )
            for x in latents
        ]
        ratio = pt.exp(pt.switch(kept, log_weights(latents) - top, -np.inf))
        weight = quadrature * ratio
        faulty = (quadrature * undefined).mean(axis=0) > MOST_UNDEFINED
        logp = pt.switch(faulty, np.nan, top) + pt.log(weight.mean(axis=0))
        return substituted([logp], given)[0]


def by_unit(terms: TensorVariable) -> TensorVariable:
    """Sum over all axes but the first."""
    return terms.sum(axis=tuple(range(1, terms.ndim)))
