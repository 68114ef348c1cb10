"""Factors' signs and classes' labels, which are arbitrary, so that the density repeats."""

from itertools import permutations

import numpy as np

from pymc_simest.adapter.classes import Classes
from pymc_simest.adapter.flat import FlatModel
from pymc_simest.adapter.mode import Posterior
from pymc_simest.distributions.covariance.matrix_priors import Fold
from pymc_simest.errors import FitError

_MOST_CLASSES = 5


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


class Labellings:
    """The linear maps of theta that reorder latent classes, if the posterior ignores their order.

    Of the copies of a point, one is nearest to the mode. Those nearest copies make up one region.
    """

    def __init__(self, flat: FlatModel) -> None:
        size, classes = len(flat.start), Classes.of(flat)
        self.maps = np.eye(size)[None]
        if classes is None or not Posterior(flat, None).exchangeable:
            return
        if classes.count > _MOST_CLASSES:
            raise FitError(
                f"Importance sampling takes at most {_MOST_CLASSES} latent classes. Use ps.sample."
            )
        orders = permutations(range(classes.count))
        self.maps = np.array(
            [np.transpose([classes.moved(x, order) for x in np.eye(size)]) for order in orders]
        )

    def nearest(self, thetas: np.ndarray, centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Return the position of the map that takes each point nearest to ``centre``."""
        gaps = (((thetas @ x.T - centre) / scale) ** 2 for x in self.maps)
        return np.argmin([x.sum(axis=-1) for x in gaps], axis=0)

    def log_copies(self, thetas: np.ndarray, centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Return the log of the copies that each point stands for; -inf outside the region."""
        return np.where(self.nearest(thetas, centre, scale) == 0, np.log(len(self.maps)), -np.inf)
