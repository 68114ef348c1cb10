"""A structural model's likelihood by blocks of units, so that a unit costs the same at any N."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_simest.distributions.custom.given_latents import by_unit
from pymc_simest.distributions.custom.lifting import at_full_length, example_of, lift
from pymc_simest.distributions.custom.tracing import without_checks
from pymc_simest.distributions.structural.bank import Measurement, Reweighting
from pymc_simest.distributions.structural.latent import Latent
from pymc_simest.graph.integral_op import integral
from pymc_simest.graph.integrand import Integrand
from pymc_simest.graph.vectorizing import vectorized


@dataclass(frozen=True, eq=False)
class WeightBlocks:
    """An ``integrand`` of the latent variables and the outcomes, and graphs of its inputs."""

    integrand: Integrand
    arguments: Sequence[TensorVariable]

    @classmethod
    def of(
        cls, latent: Latent, error: Measurement, inputs: Sequence[TensorVariable], data: np.ndarray
    ) -> "WeightBlocks | None":
        """Build them for the model's expressions in ``inputs``, if the graph can be divided."""
        values = [x for x in map(example_of, inputs) if x is not None]
        if len(values) < len(inputs):
            return None
        try:
            draws = latent.draw(values, (0,))
        except ValueError:  # the typical values are not valid ones
            return None
        sources = dict(zip([*latent.holders, error.outcome], [*draws, data + 0.1], strict=True))
        examples = {
            error.value: data.astype(error.value.dtype),
            **dict(zip(latent.inputs, values, strict=True)),
        }
        graph = without_checks([latent.joint_density + by_unit(error.terms)], sources, -np.inf)
        lifted = lift(
            vectorized(graph, {latent.inputs[0]: error.value.shape}), sources, examples, "unit"
        )
        if not lifted.divisible:
            return None
        [terms] = lifted.outputs
        arguments = [
            x if kind == "shared" else at_full_length(x, error.value.shape[0])
            for x, kind in zip(lifted.arguments, lifted.inputs.values(), strict=True)
        ]
        return cls(
            Integrand(terms.astype("float64"), (), lifted.inputs, {}, codes=list(sources)),
            arguments,
        )

    def logp(
        self, owner: Reweighting, value: TensorVariable, values: Sequence[TensorVariable]
    ) -> TensorVariable:
        """Return each unit's log-probability, for outcomes that no parameter moves."""
        structure = owner.structure
        assert structure.error is not None
        holders = structure.error.value, *structure.latent.inputs
        given = dict(zip(holders, (value, *structure.split(values)[0]), strict=True))
        arguments, draws = vectorized(self.arguments, given), owner.solved_draws(values)
        return integral(
            self.integrand, None, value.shape[0], pt.zeros(0, "int64"), arguments, draws
        )
