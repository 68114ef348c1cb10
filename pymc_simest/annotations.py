"""Names for the types of argument that many functions share."""

import os
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

Seed: TypeAlias = int | np.random.Generator | None
Values: TypeAlias = Mapping[str, ArrayLike]
"""Values by a variable's name, or by an element's label."""
ByRow: TypeAlias = ArrayLike | Mapping[str, ArrayLike]
"""Values for the data's rows or a column's name; or a dict of those by observed variable."""
FilePath: TypeAlias = str | os.PathLike[str]


class DaskClient(Protocol):
    """What is used of ``dask.distributed.Client``."""

    def get_executor(self, **options: object) -> Executor: ...


Workers: TypeAlias = int | Executor | DaskClient | None
"""Where tasks run: in so many local processes, on an executor, or by default."""
