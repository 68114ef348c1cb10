"""Factors whose sign is arbitrary, so that the density repeats on the unconstrained scale."""

import numpy as np

from pymc_simest.adapter.flat import FlatModel
from pymc_simest.distributions.covariance.matrix_priors import Fold


class Mirrors:
    """The entries of theta that may change their sign together, for each factor.

    Any plane through 0 halves such a density. The one that faces a mode cuts it the least.
    """

    def __init__(self, flat: FlatModel) -> None:
        self.groups: list[np.ndarray] = []
        for rv in flat.model.free_RVs:
            if isinstance(fold := flat.model.rvs_to_transforms[rv], Fold):
                entries = flat.entries([flat.model.rvs_to_values[rv]])
                for row in entries.reshape(-1, len(fold.leaders)):
                    self.groups += [row[fold.leaders == k] for k in np.unique(fold.leaders)]

    def signs(self, thetas: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Return the factors, 1 or -1, that would put some points on the side of ``centre``."""
        signs = np.ones(thetas.shape)
        for group in self.groups:
            normal = centre[group] if centre[group].any() else np.eye(len(group))[0]
            signs[..., group] = np.where(thetas[..., group] @ normal < 0, -1, 1)[..., None]
        return signs

    def log_copies(self, thetas: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Return the log of the copies that each point stands for; -inf on the far side."""
        near = (self.signs(thetas, centre) > 0).all(axis=-1)
        return np.where(near, len(self.groups) * np.log(2), -np.inf)
