"""A user's model given its latent variables, and its mean over draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.tensor import TensorLike, TensorVariable

from pymc_simest.graph.draws import DrawPlan
from pymc_simest.graph.quantiles import UnitUniforms
from pymc_simest.graph.values import held, substituted

# The tails' draws may overflow to NaN, and then count as impossible. If more than this share
# does, the conditional density itself is at fault, and the unit's log-probability is NaN.
_MOST_UNDEFINED = 0.005
_NEGLIGIBLE = 200.0  # below the best draw's log-weight


@dataclass(frozen=True, eq=False)
class Conditional:
    """Graphs for all units at one draw, in terms of placeholders alone.

    ``latent`` holds placeholders too; ``quantile`` gives their values from ``uniform`` (N, d),
    and ``log_weight`` what those values weigh. ``terms`` is the user's log-density, and
    ``sample`` a draw of the data with the shape in ``shape``, if there is a way to make one.
    """

    parameters: Sequence[TensorVariable]
    value: TensorVariable
    shape: TensorVariable
    uniform: TensorVariable
    latent: Mapping[str, TensorVariable]
    quantile: Sequence[TensorVariable]
    log_weight: TensorVariable | None
    terms: TensorVariable
    sample: TensorVariable | None

    @property
    def dimension(self) -> int:
        """The latent variables of one unit."""
        return self.uniform.type.shape[1]

    def weigh(
        self,
        value: TensorVariable,
        parameters: Sequence[TensorVariable],
        plan: DrawPlan,
        draws: Sequence[TensorLike],
    ) -> tuple[TensorVariable, TensorVariable, TensorVariable, list[TensorVariable]]:
        """Return each unit's log-probability; and by draw, weights, ratios and latent values.

        ``draws`` are the kernel's points and rule. A weight is a quadrature weight times a
        ratio, which is at most 1.
        """
        # PyTensor would read the number of draws off constant points, and fix it in the graph.
        points, rule = pt.lmatrix(), pt.lvector()
        given = {points: pt.as_tensor(draws[0]), rule: pt.as_tensor(draws[1])}
        shape = [value.shape[0], self.dimension]
        uniform, quadrature = UnitUniforms(plan).apply(shape=shape, points=points, rule=rule)
        extra = pt.zeros(()) if self.log_weight is None else self.log_weight
        terms, extra, *quantile = graph_replace(
            [x.copy() for x in (by_unit(self.terms), extra, *self.quantile)],
            {self.value: value, **dict(zip(self.parameters, parameters, strict=True))},
            strict=False,
        )
        uniform = pt.specify_shape(uniform, (None, None, self.dimension))
        extra, *latents = vectorize_graph([extra, *quantile], {self.uniform: uniform})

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
        faulty = (quadrature * undefined).mean(axis=0) > _MOST_UNDEFINED
        logp = pt.switch(faulty, np.nan, top) + pt.log(weight.mean(axis=0))
        logp, weight, ratio, *latents = substituted([logp, weight, ratio, *latents], given)
        return logp, weight, ratio, latents


def by_unit(terms: TensorVariable) -> TensorVariable:
    """Sum over all axes but the first."""
    return terms.sum(axis=tuple(range(1, terms.ndim)))
