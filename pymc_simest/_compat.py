"""What differs between PyMC 5 (PyTensor 2) and PyMC 6 (PyTensor 3)."""

from typing import Any

import pytensor
from pytensor.graph.op import Op

PYTENSOR_3 = int(pytensor.__version__.split(".")[0]) >= 3


class PullbackOp(Op):
    """An Op that defines ``pullback``, which PyTensor 2 calls ``L_op``."""

    if not PYTENSOR_3:

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
            return self.pullback(inputs, outputs, cotangents)


def draw(op: Any, *parameters: Any, **options: Any) -> tuple[Any, Any]:
    """Apply a PyTensor random variable, and return the next generator and the draw."""
    if PYTENSOR_3:
        return op(*parameters, **options, return_next_rng=True)
    next_rng, value = op(*parameters, **options).owner.outputs
    return next_rng, value
