"""A user's model as an integral that is taken block by block."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import Function
from pytensor.tensor import TensorVariable

from pymc_simest.distributions.custom.given_latents import Conditional, by_unit
from pymc_simest.distributions.custom.lifting import Values, at_full_length, lift
from pymc_simest.graph.draws import DrawPlan
from pymc_simest.graph.grouping import Collect, Spread, groups_placeholder
from pymc_simest.graph.integral_op import integral
from pymc_simest.graph.integrand import Integrand
from pymc_simest.graph.integration import Integration
from pymc_simest.graph.numpy_mode import compile_to_numpy
from pymc_simest.graph.vectorizing import vectorized


@dataclass(frozen=True, eq=False)
class Blocks:
    """An ``integrand``, with graphs of its ``arguments``: the units, each row's unit, its inputs.

    ``bounded`` says that a trial met latent values under which the data are impossible.
    """

    conditional: Conditional
    integrand: Integrand
    arguments: Sequence[TensorVariable]
    bounded: bool

    def __getstate__(self) -> dict[str, object]:
        return {name: vars(self)[name] for name in self.__dataclass_fields__}

    def logp(
        self, value: TensorVariable, parameters: Sequence[TensorVariable], plan: DrawPlan | None
    ) -> TensorVariable:
        """Return each unit's log-probability."""
        own = self.conditional.value, *self.conditional.parameters
        given = dict(zip(own, (value, *parameters), strict=True))
        n_units, unit, *values = vectorized(self.arguments, given)
        return integral(self.integrand, plan, n_units, unit, values)

    @cached_property
    def _evaluate(self) -> Function:
        inputs = [self.conditional.value, *self.conditional.parameters]
        return compile_to_numpy(inputs, [x.copy() for x in self.arguments], rewrite=False)

    def integration(
        self, observed: np.ndarray, values: Sequence[np.ndarray], plan: DrawPlan | None
    ) -> Integration:
        """Return the integrals at some values of the parameters."""
        n_units, unit, *own = self._evaluate(observed.astype(self.conditional.value.dtype), *values)
        return Integration(self.integrand, int(n_units), unit, own, plan.arrays() if plan else ())


def _scattered(
    conditional: Conditional, examples: Sequence[np.ndarray]
) -> tuple[Values, Values, bool]:
    """Return values of the sources and of the latent variables, and whether a bound was met."""
    n_units = len(examples[0]) if conditional.unit is None else examples[-1].max() + 1
    rng = np.random.default_rng(0)
    normals = rng.uniform(-1, 1, (n_units, conditional.dimension))
    codes = rng.choice(conditional.classes, n_units)
    latents = [conditional.latents_at(examples, x * normals, codes) for x in (1.0, 2.5, -2.5)]
    finite = [np.isfinite(conditional.density_at(examples, x)) for x in latents]
    bounded = bool((np.any(finite, axis=0) != np.all(finite, axis=0)).any())
    holders = dict(zip(conditional.latent.values(), latents[0], strict=True))
    return conditional.sources(normals, codes), holders, bounded


def in_blocks(name: str, conditional: Conditional, examples: Sequence[np.ndarray] | None) -> Blocks:
    """Build the integrand. ``examples`` are values of the data and then of the parameters."""
    c, long = conditional, conditional.unit is not None
    priors = [*c.quantile.values(), *([] if c.log_weight is None else [c.log_weight])]
    sources: Values = dict.fromkeys([*c.normals, *c.codes], np.zeros(0))
    holders: Values = dict.fromkeys(c.latent.values(), np.zeros(0))
    known, bounded = None, False
    if examples is not None:
        known = dict(zip((c.value, *c.parameters), examples, strict=True))
        sources, holders, bounded = _scattered(c, examples)
    prior = lift(priors, sources, known, "unit")
    data = lift([by_unit(c.terms)], holders, known, "row" if long else "unit")
    if long and not data.divisible:
        raise ValueError(
            f"With unit=, the density of a row of {name!r} may use only that row's latent "
            "variables, and arrays whose first axis runs over the rows. Otherwise give the data a "
            "row for each unit."
        )

    groups, draws = groups_placeholder(), prior.outputs[: len(c.latent)]
    by_row = [Spread()(x, groups) for x in draws] if long else draws
    [terms] = vectorized(data.outputs, dict(zip(c.latent.values(), by_row, strict=True)))
    terms = Collect()(terms, groups) if long else terms
    # NaN in a latent variable means an invalid parameter.
    possible = ~pt.isnan(pt.add(*map(by_unit, draws)))
    if c.log_weight is not None:
        terms, possible = terms + prior.outputs[-1], possible & (prior.outputs[-1] > -np.inf)
    inputs = prior.inputs | data.inputs
    integrand = Integrand(
        pt.switch(possible, terms, -np.inf).astype("float64"),
        c.normals,
        inputs,
        dict(zip(c.latent, draws, strict=True)),
        groups,
        c.codes,
        c.classes,
        prior.divisible and data.divisible,
    )
    unit = pt.zeros(0, "int64") if c.unit is None else c.unit
    lengths = {"unit": unit.max() + 1 if long else c.value.shape[0], "row": c.value.shape[0]}
    arguments = [
        x if kind == "shared" else at_full_length(x, lengths[kind])
        for x, kind in zip(prior.arguments + data.arguments, inputs.values(), strict=True)
    ]
    return Blocks(c, integrand, [lengths["unit"], unit, *arguments], bounded)
