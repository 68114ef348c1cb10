"""The independent units behind a fit: their weights and clusters."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from pymc_simest.errors import warn
from pymc_simest.frames.ordering import two_ways

WEIGHT_TYPES = ("frequency", "sampling")


class Units:
    """The rows of every factor in turn; ``shapes`` says how each factor's are arranged.

    One of the ``potentials`` that is shaped like an observed variable's units belongs to those
    units. Without observed variables, Potentials' terms are the units. Any other Potential is
    ``apart``: it has weight 1, and clusters of its own.
    """

    def __init__(
        self,
        shapes: Mapping[str, tuple[int, ...]],
        weights: object = None,
        weight_type: str | None = None,
        potentials: tuple[str, ...] = (),
    ) -> None:
        self.shapes = dict(shapes)
        self.too_few: list[str] = []
        """The factors with no more rows than parameters, whose scores show no variance."""
        sizes = [int(np.prod(shape)) for shape in shapes.values()]
        ends = np.cumsum(sizes)
        self.parts = {
            name: slice(end - n, end) for name, n, end in zip(shapes, sizes, ends, strict=True)
        }
        observed = [name for name in shapes if name not in potentials]
        self._named = observed or [name for name, shape in shapes.items() if shape]
        self._owner = np.arange(sum(sizes))
        """For each term, the term that stands for its unit."""
        self.apart = []
        for name in (x for x in shapes if x not in self._named):
            if alike := [x for x in observed if shapes[x] == shapes[name] != ()]:
                self._owner[self.parts[name]] = self._owner[self.parts[alike[0]]]
            else:
                self.apart.append(name)
        self._leads = self._owner == np.arange(sum(sizes))
        self.weights, self.weight_type = np.ones(sum(sizes)), None
        self.rows: Callable[[], np.ndarray] = lambda: np.ones(sum(sizes))
        """Gives each unit's number of observations, such as its periods in a panel."""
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
        self.weights = self.weights[self._owner]
        if not self.weights.any():
            raise ValueError("weights is 0 in every row. Give some units a positive weight.")
        whole = (self.weights == np.round(self.weights)).all()
        self.weight_type = weight_type or WEIGHT_TYPES[not whole]

    def _row(self, name: str, bad: np.ndarray) -> int:
        return int(np.argmax(bad)) // int(np.prod(self.shapes[name][1:]))

    def _spread(self, argument: str, given: object) -> dict[str, np.ndarray]:
        """Give each of a variable's terms the entry for its row."""
        if not (names := self._named):
            raise ValueError(f"{argument} needs units. Give the Potential a term for each row.")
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
            round(self.weights[self._leads].sum())
            if self.weight_type == "frequency"
            else int(np.count_nonzero(self.weights[self._leads]))
        )

    @property
    def n_rows(self) -> float:
        """The rows that the data would fill in a long table."""
        copies = self.weights if self.weight_type == "frequency" else self.weights > 0
        return float((copies * self._leads) @ self.rows())

    def clusters(self, cluster: object) -> np.ndarray:
        """Return the units' codes, in a row for each of one or two ways to cluster them."""
        shape = next(iter(self.shapes.values()))
        return np.array([self._codes(x) for x in two_ways(cluster, shape) or [cluster]])

    def _codes(self, cluster: object) -> np.ndarray:
        """Return a code for each unit; equal labels in different variables are one cluster."""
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
        return np.unique(codes[self._owner], return_inverse=True)[1]

    def _cluster_sums(self, rows: np.ndarray, codes: np.ndarray, corrected: bool) -> np.ndarray:
        sums = np.zeros((codes.max() + 1, rows.shape[1]))
        np.add.at(sums, codes, self.weights[:, None] * rows)
        sums = sums[np.unique(codes[self.weights > 0])]
        return sums * np.sqrt(len(sums) / max(len(sums) - 1, 1)) if corrected else sums

    def scatter(
        self, rows: np.ndarray, clusters: np.ndarray | None = None, corrected: bool = False
    ) -> np.ndarray:
        """Return rows whose outer products add up to the variance of the weighted ``rows``' sum.

        If ``corrected``, the variance over G clusters is multiplied by G / (G - 1).
        """
        if clusters is None:
            power = 0.5 if self.weight_type == "frequency" else 1.0
            rows = self.weights[:, None] ** power * rows
            np.add.at(rows, self._owner[~self._leads], rows[~self._leads])
            return rows[(self.weights > 0) & self._leads]
        either = np.vstack([self._cluster_sums(rows, codes, corrected) for codes in clusters])
        if len(clusters) == 1:
            return either
        both = np.unique(clusters, axis=1, return_inverse=True)[1].ravel()
        return _difference(either, self._cluster_sums(rows, both, corrected))


def _shares(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split the sum of two sets of rows' outer products into rows, with the first's share in each.

    That is done in the metric of the two together, so the parameters' units do not matter.
    """
    stacked = np.vstack([first, second])
    scale = np.linalg.norm(stacked, axis=0).clip(1e-300)
    left, sizes, right = np.linalg.svd(stacked / scale, full_matrices=False)
    kept = sizes > 1e-13 * sizes.max()
    own = left[: len(first), kept]
    shares, vectors = np.linalg.eigh(own.T @ own)
    return vectors.T @ (sizes[kept, None] * right[kept]) * scale, shares


def larger_of(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return rows that have, in each of those directions, the larger of the two variances."""
    rows, shares = _shares(first, second)
    return np.sqrt(np.maximum(shares, 1 - shares))[:, None] * rows


def _difference(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return a root of first' first - second' second, less any directions of negative variance."""
    rows, shares = _shares(first, second)
    values = 2 * shares - 1
    if values.min(initial=0) < -1e-8:
        warn(
            "The two-way clustered covariance has a direction of negative variance, which was set "
            "to zero. That happens with few clusters, and the errors may then be too small. "
            "Compare them with those under each way alone."
        )
    return np.sqrt(values.clip(0))[:, None] * rows
