"""How near an estimated covariance is to singular, and the soft penalty that keeps it away.

With S the (d, d) matrix and M = inverse(S0) S, the penalty of strength 1 is
(log det M - d log(trace M / d)) / 2. It is 0 where S is a multiple of S0, and negative elsewhere.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_simest.simulators.textbook import correlation_eigenvalues

# Below this least eigenvalue of a correlation matrix, GHK is nearly a step function, and the
# curvature of the simulated likelihood is mostly noise.
NEARLY_SINGULAR = 1e-3


@dataclass(frozen=True)
class Covariance:
    """A covariance that a model may estimate; ``what`` names the things that it describes.

    The ``form`` says what of it the data reveal, and so what S and S0 are:

    - ``"utilities"``: S is the covariance of their differences within each period, and S0 that of
      iid utilities. Neither the base nor the scale then matters.
    - ``"correlations"``: S is the correlation matrix, and S0 the identity.
    - ``"variances"``: ``variable`` is the diagonal of S, and S0 the identity.

    References
    ----------
    In the manual: :doc:`/extending`.

    Examples
    --------
    >>> errors = ps.extend.Covariance(pt.eye(3), "the errors", form="correlations")
    """

    variable: TensorVariable
    what: str
    form: Literal["utilities", "correlations", "variances"]
    n_periods: int = 1
    """The penalty is that of an average period."""
    threshold: float = NEARLY_SINGULAR
    """The least eigenvalue under which it counts as singular."""
    hidden: bool = False
    """Whether the likelihood stays regular where this matrix is singular."""

    def _differencing(self, size: int, base: int) -> np.ndarray:
        identity = np.eye(size // self.n_periods)
        return np.kron(np.eye(self.n_periods), np.delete(identity - identity[base], base, axis=0))

    def views(self, value: np.ndarray) -> list[np.ndarray]:
        """Return the matrix as it enters the probability of each outcome."""
        if self.form != "utilities":
            return [value]
        size = value.shape[-1]
        contrasts = (self._differencing(size, base) for base in range(size // self.n_periods))
        return [x @ value @ x.T for x in contrasts]

    def least_eigenvalue(self, value: np.ndarray) -> float:
        """Return the least eigenvalue of its correlations, under any base; 1 is independence."""
        if not np.isfinite(value).all():
            return 0.0
        if self.form == "variances":
            return float(value.min() / value.mean())
        return float(min(correlation_eigenvalues(x).min() for x in self.views(value)))

    def penalty(self, value: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the penalty of strength 1, averaged over any units, and its gradient."""
        if self.form == "variances":
            return np.log(value / value.mean()).sum() / 2, (1 / value - 1 / value.mean()) / 2
        size = value.shape[-1]
        if self.form == "correlations":
            variance = np.diagonal(value, axis1=-2, axis2=-1)
            log_det, inverse = _log_det_and_inverse(value)
            total = log_det - np.log(variance).sum(axis=-1)
            gradient = inverse - np.eye(size) / variance[..., None]
        else:  # M is the covariance of orthonormal contrasts, up to scale and rotation
            contrasts = np.linalg.qr(self._differencing(size, 0).T)[0]
            matrix, d = contrasts.T @ value @ contrasts, contrasts.shape[1]
            mean = np.trace(matrix, axis1=-2, axis2=-1) / d
            log_det, inverse = _log_det_and_inverse(matrix)
            total = log_det - d * np.log(mean)
            gradient = contrasts @ (inverse - np.eye(d) / mean[..., None, None]) @ contrasts.T
        divisor = 2 * self.n_periods * np.size(total)
        return float(np.sum(total)) / divisor, gradient / divisor


def _log_det_and_inverse(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give NaN for a matrix that is not positive definite, as a trial step may make one."""
    try:
        diagonal = np.diagonal(np.linalg.cholesky(matrix), axis1=-2, axis2=-1)
        return 2 * np.log(diagonal).sum(axis=-1), np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.full(matrix.shape[:-2], np.nan), np.full(matrix.shape, np.nan)
