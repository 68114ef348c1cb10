"""The four covariances of an estimate of ``theta``, each as a root R with R R' the matrix."""

from dataclasses import dataclass

import numpy as np

from pymc_simest.classical.units import Units, larger_of
from pymc_simest.errors import warn

KINDS = ("hessian", "opg", "robust", "cluster")
_FEW_CLUSTERS = 10


def check_kind(covariance: str | None, cluster: object) -> None:
    """Require a known kind that agrees with ``cluster``."""
    if covariance not in (None, *KINDS):
        raise ValueError(f"covariance must be one of {list(KINDS)}; got {covariance!r}.")
    if covariance and (covariance == "cluster") != (cluster is not None):
        raise ValueError(
            f"covariance={covariance!r} and cluster= do not go together. Give cluster=, with a "
            "label for each row, if and only if the covariance is 'cluster'."
        )


def default_kind(units: Units, with_noise: bool, cluster: object) -> str:
    """Return the kind to use if none is asked for; ``with_noise`` is as in ``Covariances``."""
    plain = units.weight_type != "sampling" and bool(units.too_few or not with_noise)
    return "cluster" if cluster is not None else "hessian" if plain else "robust"


def _warn_of_few_clusters(count: int, n_free: int) -> None:
    if count <= min(n_free, _FEW_CLUSTERS):
        warn(
            f"There are only {count} clusters for {n_free} parameters, so the standard errors may "
            "be far too small. Cluster at a finer level, or use covariance='robust'."
        )


def compressed(rows: np.ndarray) -> np.ndarray:
    """Return a root, with few columns, of the sum of the rows' outer products."""
    return np.asarray(np.linalg.qr(rows, mode="r")).T


@dataclass(frozen=True)
class Covariances:
    """What the covariances are made from.

    To first order the estimate's error is the weighted sum of the rows of ``influence``, whose
    rank is at most ``n_free``. ``noise`` is a root of the part that is due to the draws.
    """

    units: Units
    influence: np.ndarray
    n_free: int
    noise: np.ndarray
    information: tuple[np.ndarray, np.ndarray] | None = None
    """If the estimator is efficient: a root of the inverse Hessian, and the units' scores."""
    with_noise: bool = True
    """Whether the estimator's variance counts the draws, as it does if it allows for few."""
    common_noise: bool = False
    """Whether all units share their draws, so that the rows do not show that noise."""
    penalty: np.ndarray | None = None
    """A root of the part that a penalty stands for, as if it were more rows of data."""
    least: np.ndarray | None = None
    """If the rows are so heavy-tailed that most samples understate them: the model's own root."""

    def root(self, kind: str, cluster: object = None) -> np.ndarray:
        """Return a root of one kind, or raise an error that says why it does not apply."""
        units, extra = self.units, self.noise[:, : self.noise.shape[1] * self.with_noise]
        penalty = self.noise[:, :0] if self.penalty is None else self.penalty
        if kind != "hessian" and units.too_few:
            raise ValueError(
                f"covariance={kind!r} reads the variance off independent units, and "
                f"{units.too_few} have no more of those than parameters. Use 'hessian', or give a "
                "Potential a term for each unit."
            )
        if kind == "cluster":
            codes = units.clusters(cluster)
            _warn_of_few_clusters(min(len(set(x[units.weights > 0])) for x in codes), self.n_free)
            rows = units.scatter(self.influence, codes, corrected=True)
            n = units.n_rows
            root = compressed(rows) * np.sqrt((n - 1) / max(n - self.n_free, 1))
            return np.hstack([root, penalty, extra[:, : extra.shape[1] * self.common_noise]])
        if kind == "robust":
            # The copies of a row share its draws, whose errors so do not average out.
            weights, root = units.weights, compressed(units.scatter(self.influence))
            if self.least is not None:
                root = larger_of(root.T, self.least.T).T
            shared = (
                1 - weights.sum() / (weights @ weights) if units.weight_type == "frequency" else 0
            )
            return np.hstack([root, penalty, np.sqrt(max(shared, self.common_noise)) * extra])
        if self.information is None or units.weight_type == "sampling":
            why = (
                "these moments are not scores"
                if self.information is None
                else "the weights are sampling weights"
            )
            raise ValueError(
                f"covariance={kind!r} rests on the information equality, which fails as {why}. "
                "Use 'robust' or 'cluster'."
            )
        root, scores = self.information
        if kind == "opg":
            rows = np.vstack([units.scatter(scores @ root), np.linalg.lstsq(root, penalty)[0].T])
            root = root @ np.linalg.inv(compressed(rows)).T
        return np.hstack([root, extra])
