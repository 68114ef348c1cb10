"""Any batch of units as the single leading axis that the kernels read."""

from collections.abc import Sequence

import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_simest.graph.values import current_shape


class Batch:
    """The batch shape of some tensors, each given with its number of core axes."""

    def __init__(self, *parts: tuple[TensorVariable, int]) -> None:
        ndim = max(x.ndim - core for x, core in parts)
        self.shape: list[int | TensorVariable] = [1] * ndim
        for x, core in reversed(parts):
            for k in range(x.ndim - core):
                if not x.type.broadcastable[k]:
                    self.shape[ndim - x.ndim + core + k] = x.shape[k]

    def rows(self, x: TensorVariable, core: int, share: bool = False) -> TensorVariable:
        """Give ``x`` one axis over units; with ``share``, of length 1 if it has no units."""
        if share and all(x.type.broadcastable[: x.ndim - core]):
            return x.dimshuffle("x", *range(x.ndim - core, x.ndim))
        if len(self.shape) == 1 == x.ndim - core and not x.type.broadcastable[0]:
            return x  # the kernel compares the lengths
        tail = [x.shape[k] for k in range(x.ndim - core, x.ndim)]
        return pt.broadcast_to(x, (*self.shape, *tail)).reshape((-1, *tail))

    def restore(self, logp: TensorVariable) -> TensorVariable:
        """Give a kernel's log-probabilities the batch's shape."""
        ndim = len(self.shape)
        logp = logp if ndim == 1 else logp.reshape(self.shape, ndim=ndim)
        return logp.astype(pytensor.config.floatX)


def shared_matrix(x: TensorVariable) -> TensorVariable | None:
    """Return the one matrix that all units share, or None if each has its own."""
    return x.dimshuffle(x.ndim - 2, x.ndim - 1) if all(x.type.broadcastable[:-2]) else None


def stretchable(x: TensorVariable, shape: Sequence[int | None]) -> TensorVariable:
    """Declare the axes of length 1 that must stretch to ``shape``, as PyTensor requires."""
    pairs = zip(range(x.ndim)[::-1], current_shape(x)[::-1], shape[::-1], strict=False)
    axes = [k for k, own, full in pairs if own == 1 != full and not x.type.broadcastable[k]]
    return pt.specify_broadcastable(x, *axes) if axes else x
