"""Making some entries of a vector follow the others, so that equations among them keep holding."""

from collections.abc import Callable, Sequence

import numpy as np
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor import TensorVariable, dmatrix

from pymc_simest._compat import PullbackOp, quiet_object_mode, register_funcify_and_cache_key

Function = Callable[[np.ndarray], np.ndarray]
_LONGEST_BOUNDED_MOVE = 2.0
_TOLERANCE = 1e-8


def solve_equations(
    gaps: Function, jacobian: Function, start: np.ndarray, moving: np.ndarray, bounded: np.ndarray
) -> np.ndarray | None:
    """Bring ``gaps`` to zero by the shortest Newton steps in the ``moving`` entries, or fail.

    ``bounded`` marks the entries, such as logarithms, in which a long step would be reckless.
    """
    point, gap = start, gaps(start)
    for _ in range(100):
        if not (np.isfinite(gap).all() and np.isfinite(matrix := jacobian(point)).all()):
            return None
        step = np.zeros(len(point))
        step[moving] = -np.linalg.lstsq(matrix[:, moving], gap)[0]
        step /= max(np.abs(step[bounded]).max(initial=0) / _LONGEST_BOUNDED_MOVE, 1)
        for size in 0.5 ** np.arange(1 if np.abs(gap).max() < 1e-14 else 12):
            if np.linalg.norm(trial := gaps(point + size * step)) < np.linalg.norm(gap):
                point, gap = point + size * step, trial
                break
        else:
            break
    return point if np.abs(gap).max() < _TOLERANCE else None


class Tie(PullbackOp):
    """Replaces the ``tied`` entries of a vector by those that solve ``gaps``; NaN if none do.

    The second output is their Jacobian in the other entries. ``involved`` marks all that the
    equations read.
    """

    def __init__(
        self,
        gaps: Function,
        jacobian: Function,
        tied: np.ndarray,
        involved: np.ndarray,
        bounded: np.ndarray,
    ) -> None:
        self.gaps, self.jacobian = gaps, jacobian
        self.tied, self.involved, self.bounded = tied, involved, bounded

    def solve(self, vector: np.ndarray) -> np.ndarray:
        """Return the vector with its tied entries solved for, starting from their values in it."""
        with np.errstate(all="ignore"):
            solved = solve_equations(self.gaps, self.jacobian, vector, self.tied, self.bounded)
        return np.where(self.tied, np.nan, vector) if solved is None else solved.copy()

    def make_node(self, vector: TensorVariable) -> Apply:
        return Apply(self, [vector], [vector.type(), dmatrix()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Sequence[list]) -> None:
        outputs[0][0] = solved = self.solve(inputs[0])
        with np.errstate(all="ignore"):
            matrix = self.jacobian(solved)
        if np.isfinite(matrix).all():  # by the implicit function theorem
            outputs[1][0] = -np.linalg.lstsq(matrix[:, self.tied], matrix * ~self.tied)[0]
        else:
            outputs[1][0] = np.full(matrix.shape, np.nan)

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        assert isinstance(cotangents[1].type, DisconnectedType)
        weight = cotangents[0]
        return [weight * ~self.tied + weight[np.flatnonzero(self.tied)] @ outputs[1]]


register_funcify_and_cache_key(Tie)(quiet_object_mode)
