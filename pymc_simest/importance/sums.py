"""Weighted sums that are updated batch by batch, so that no draw need be stored."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_simest._compat import pareto_smoothed

BINS, PAIR_BINS = 1200, 40
WEIGHT_EDGES = np.linspace(-40, 40, 801)  # of log-weights, around those of the first batch
_MOST_COVARIANCES = 500  # quantities; beyond that only variances are summed
_FEWEST_IN_VARIANCE = 12  # effective draws
_MOST_TAIL = 10**6  # draws, of whose tail k-hat is the index
_MOST_PADDED = 20_000  # weights; ArviZ takes at most a fifth of those it is given as the tail


def weighted_range(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return (2, quantities) limits that hold nearly all the weight."""
    low, high = np.quantile(values, [1e-3, 1 - 1e-3], 0, weights=weights, method="inverted_cdf")
    margin = 0.2 * (high - low) + 1e-9 * np.abs(high) + 1e-300
    # A bound of the draws' own range is likely one of the posterior's.
    return np.array(
        [
            np.maximum(low - margin, values.min(axis=0) - margin / 1e3),
            np.minimum(high + margin, values.max(axis=0) + margin / 1e3),
        ]
    )


def cells(values: np.ndarray, limits: np.ndarray, bins: int) -> np.ndarray:
    """Number each value's bin from 1; 0 and bins + 1 take what lies outside (eq. 2.10)."""
    position = np.floor((values - limits[0]) / (limits[1] - limits[0]) * bins)
    return np.nan_to_num(position, nan=bins).clip(-1, bins).astype(np.int64) + 1


def pair_sums(values: np.ndarray, limits: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weight in each cell of a grid over two columns, the outer cells included."""
    index, side = cells(values, limits, PAIR_BINS), PAIR_BINS + 2
    return np.bincount(index @ [side, 1], weights, side * side).reshape(side, side)


class Sums:
    """Sums of w and of w^2, each times powers of the quantities' gaps d from a fixed pivot.

    The first batch sets the pivot and the bins. Weights are relative to the largest so far.
    """

    def __init__(
        self, log_weights: np.ndarray, values: np.ndarray, pairs: Sequence[tuple[int, int]]
    ) -> None:
        kept = log_weights > -np.inf
        weights, values = np.exp(log_weights[kept] - log_weights.max()), np.nan_to_num(values[kept])
        self.pivot = np.quantile(values, 0.5, 0, weights=weights, method="inverted_cdf")
        self.limits, self.pairs = weighted_range(values, weights), pairs
        self.top = self.origin = float(log_weights.max())
        self.n_draws = self.n_accepted = 0
        self.full = values.shape[1] <= _MOST_COVARIANCES
        self.first: dict[Any, Any] = {}
        self.second: dict[Any, Any] = {}
        self.tail, self.weight_counts = np.empty(0), np.zeros(len(WEIGHT_EDGES) - 1, np.int64)

    def add(self, log_weights: np.ndarray, values: np.ndarray) -> None:
        """Take in a batch; a rejected draw has a log-weight of -inf, and still counts."""
        self.n_draws += len(log_weights)
        log_weights, values = (x[log_weights > -np.inf] for x in (log_weights, values))
        self.n_accepted += len(log_weights)
        top = max(self.top, log_weights.max(initial=-np.inf))
        shrink, self.top, w = np.exp(self.top - top), top, np.exp(log_weights - top)
        d = np.where(w[:, None] > 1e-200, values - self.pivot, 0)  # far tails may overflow
        index = (cells(values, self.limits, BINS) + (BINS + 2) * np.arange(d.shape[1])).ravel()

        def products(u: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return (u * a.T) @ b if self.full else u @ (a * b)

        def powers(u: np.ndarray) -> dict[Any, Any]:
            bins = np.bincount(index, np.repeat(u, d.shape[1]), (BINS + 2) * d.shape[1])
            grids = {x: pair_sums(values[:, x], self.limits[:, x], u) for x in self.pairs}
            return {
                0: u.sum(),
                1: u @ d,
                2: products(u, d, d),
                "bins": bins.reshape(-1, BINS + 2),
            } | grids

        with np.errstate(all="ignore"):
            squares = powers(w * w) | {
                3: products(w * w, d * d, d),
                4: products(w * w, d * d, d * d),
            }
            self.first = {k: x + shrink * self.first.get(k, 0) for k, x in powers(w).items()}
            self.second = {k: x + shrink**2 * self.second.get(k, 0) for k, x in squares.items()}
        self.tail = np.sort(np.r_[self.tail, log_weights])[-4 * int(np.sqrt(_MOST_TAIL)) :]
        gaps = (log_weights - self.origin).clip(*WEIGHT_EDGES[[0, -1]])
        self.weight_counts += np.histogram(gaps, WEIGHT_EDGES)[0]

    @property
    def effective(self) -> float:
        """The squared sum of the weights over their sum of squares."""
        return float(self.first[0] ** 2 / self.second[0])

    def log_mean_weight(self) -> tuple[float, float]:
        """Return the log of the kernel's integral, and its numerical error."""
        error = np.sqrt(max(1 / self.effective - 1 / self.n_draws, 0))
        return float(self.top + np.log(self.first[0] / self.n_draws)), float(error)

    def _diagonal(self, x: np.ndarray) -> np.ndarray:
        return np.diagonal(x) if self.full else x

    def moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the means (eq. 2.3), the sds, and the means' numerical errors."""
        total, second = self.first[0], self.second
        with np.errstate(all="ignore"):
            m = self.first[1] / total
            variance = self._diagonal(self.first[2]) / total - m * m
            scatter = self._diagonal(second[2]) - 2 * m * second[1] + m * m * second[0]
            return self.pivot + m, np.sqrt(variance.clip(0)), np.sqrt(scatter.clip(0)) / total

    def wild(self) -> np.ndarray:
        """Mark the quantities whose variance rests on a few draws, as it does if it is infinite."""
        with np.errstate(all="ignore"):
            square, fourth = self._diagonal(self.first[2]), self._diagonal(self.second[4])
            varies = ~(self.moments()[1] <= 1e-9 * np.abs(self.pivot))
            return varies & ~(square**2 > _FEWEST_IN_VARIANCE * fourth)

    def covariances(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the covariance matrix (eq. 2.4) and its numerical errors."""
        if not self.full:
            raise ValueError(
                f"Covariances are summed for up to {_MOST_COVARIANCES} quantities. Take them from "
                "to_idata, or use expectation."
            )
        total, (s0, s1, s2, s3, s4) = self.first[0], (self.second[k] for k in range(5))
        m = self.first[1] / total
        mm, row, column = np.outer(m, m), m[:, None], m[None]
        cov = self.first[2] / total - mm
        # Sums of w^2 times the centred product, and times its square.
        centred = s2 - row * s1[None] - column * s1[:, None] + mm * s0
        half = column**2 * np.diag(s2)[:, None] - 2 * column * s3 - 2 * mm * column * s1[:, None]
        squared = s4 + half + half.T + 4 * mm * s2 + mm * mm * s0
        return cov, np.sqrt((squared - 2 * cov * centred + cov * cov * s0).clip(0)) / total

    def k_hat(self) -> float:
        """Return the Pareto index of the largest weights; NaN if they are too few to have one."""
        if (count := min(self.n_accepted, _MOST_TAIL)) < 50:
            return np.nan
        size = min(count, _MOST_PADDED)
        padded = np.r_[np.full(size - len(self.tail), self.tail[0] - 1), self.tail]
        return pareto_smoothed(padded - self.top, size / count)[1]
