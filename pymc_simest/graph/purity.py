"""Catching a traced function that draws random numbers of its own."""

from collections.abc import Collection

import numpy as np
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable


def numbers_differ(first: Variable, second: Variable, inputs: Collection[Variable]) -> bool:
    """Say whether two traces of a function hold different numbers.

    A draw from NumPy is frozen into the graph, and so shows as another constant the second time.
    """
    ours, theirs = (
        [
            v.data
            for v in ancestors([x], inputs)
            if isinstance(v, Constant) and isinstance(v, TensorVariable)
        ]
        for x in (first, second)
    )
    return len(ours) == len(theirs) and not all(
        np.array_equal(a, b, equal_nan=True) for a, b in zip(ours, theirs, strict=True)
    )
