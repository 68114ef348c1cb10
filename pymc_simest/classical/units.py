"""The independent units behind a fit: their weights and clusters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

WEIGHT_TYPES = ("frequency", "sampling")


class Units:
    """The rows of every factor in turn; ``shapes`` says how each factor's are arranged.

    A Potential, whose name is in ``apart``, has weight 1 and clusters of its own.
    """

    def __init__(
        self,
        shapes: Mapping[str, tuple[int, ...]],
        weights: Any = None,
        weight_type: str | None = None,
        apart: tuple[str, ...] = (),
    ) -> None:
        self.shapes, self._apart = dict(shapes), apart
        self.too_few: list[str] = []
        """The factors with no more rows than parameters, whose scores show no variance."""
        sizes = [int(np.prod(shape)) for shape in shapes.values()]
        ends = np.cumsum(sizes)
        self.parts = {
            name: slice(end - n, end) for name, n, end in zip(shapes, sizes, ends, strict=True)
        }
        self.weights, self.weight_type = np.ones(sum(sizes)), None
        if weight_type not in (None, *WEIGHT_TYPES):
            raise ValueError(
                f"weight_type must be one of {list(WEIGHT_TYPES)}; got {weight_type!r}."
            )
        if weights is None:
            return
        for name, values in self._spread("weights", weights).items():
            numbers = pd.to_numeric(pd.Series(values), errors="coerce").to_numpy(
                float, na_value=np.nan
            )
            if (bad := ~((numbers >= 0) & (numbers < np.inf))).any():
                raise ValueError(
                    f"weights is {values[bad][0]} in row {self._row(name, bad)} of {name!r}. "
                    "Give finite numbers, 0 or more."
                )
            self.weights[self.parts[name]] = numbers
        if not self.weights.any():
            raise ValueError("weights is 0 in every row. Give some units a positive weight.")
        whole = (self.weights == np.round(self.weights)).all()
        self.weight_type = weight_type or WEIGHT_TYPES[not whole]

    def _row(self, name: str, bad: np.ndarray) -> int:
        return int(np.argmax(bad)) // int(np.prod(self.shapes[name][1:]))

    def _spread(self, argument: str, given: Any) -> dict[str, np.ndarray]:
        """Give each of a variable's terms the entry for its row."""
        names = [name for name in self.shapes if name not in self._apart]
        given = given if isinstance(given, Mapping) else dict.fromkeys(names, given)
        if set(given) != set(names):
            raise ValueError(
                f"{argument} has the keys {list(given)}. Give one for each of {names}."
            )
        spread = {}
        for name, values in given.items():
            values, shape = np.asarray(values), self.shapes[name]
            if not values.ndim or values.shape != shape[: values.ndim]:
                raise ValueError(
                    f"{argument} has shape {values.shape}, but the units of {name!r} have shape "
                    f"{shape}. Give an entry for each row; for several variables, a dict by name."
                )
            spread[name] = np.repeat(values.ravel(), int(np.prod(shape[values.ndim :])))
        return spread

    @property
    def count(self) -> int:
        """The observations: each row as often as its frequency says."""
        return (
            round(self.weights.sum())
            if self.weight_type == "frequency"
            else int(np.count_nonzero(self.weights))
        )

    def clusters(self, cluster: Any) -> np.ndarray:
        """Return a code for each row; equal labels in different variables are one cluster."""
        spread = self._spread("cluster", cluster)
        for name, labels in spread.items():
            if (bad := pd.isna(labels)).any():
                raise ValueError(
                    f"cluster is missing in row {self._row(name, bad)} of {name!r}. Label "
                    "every row."
                )
        codes = -1 - np.arange(len(self.weights))
        rows = np.concatenate([np.arange(len(codes))[self.parts[name]] for name in spread])
        codes[rows] = pd.factorize(np.concatenate([x.astype(object) for x in spread.values()]))[0]
        if len(np.unique(codes[self.weights > 0])) < 2:
            raise ValueError(
                "cluster has a single label, which shows no variance. Give two or more."
            )
        return np.unique(codes, return_inverse=True)[1]

    def scatter(self, rows: np.ndarray, clusters: np.ndarray | None = None) -> np.ndarray:
        """Return rows whose outer products add up to the variance of the weighted ``rows``' sum."""
        if clusters is not None:
            sums = np.zeros((clusters.max() + 1, rows.shape[1]))
            np.add.at(sums, clusters, self.weights[:, None] * rows)
            return sums[np.unique(clusters[self.weights > 0])]
        power = 0.5 if self.weight_type == "frequency" else 1.0
        return (self.weights[:, None] ** power * rows)[self.weights > 0]
