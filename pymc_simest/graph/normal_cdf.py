"""The logarithm of the normal CDF, for graphs that run as NumPy calls."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor import TensorVariable
from scipy import special

from pymc_simest._compat import PullbackOp, vectorize_dispatch


class _LogNormalCdf(PullbackOp):
    """One call of SciPy's function, where PyMC's formula takes four special functions."""

    __props__ = ()

    def make_node(self, x: TensorVariable) -> Apply:
        return Apply(self, [x], [x.type()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Sequence[list]) -> None:
        outputs[0][0] = special.log_ndtr(inputs[0])

    def infer_shape(self, *context: Sequence[tuple]) -> Sequence[tuple]:
        return context[-1]

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        [x], [log_cdf] = inputs, outputs
        return [cotangents[0] * pt.exp(-0.5 * x * x - log_cdf - np.log(2 * np.pi) / 2)]


log_normal_cdf = _LogNormalCdf()


@vectorize_dispatch.register(_LogNormalCdf)
def _over_points(op: _LogNormalCdf, node: Apply, x: TensorVariable) -> Apply:
    return op.make_node(x)
