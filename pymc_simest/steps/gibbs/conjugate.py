"""Exact draws under the two priors that latent normal data update in closed form."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_simest.adapter.factors import behind
from pymc_simest.distributions.covariance import matrix_priors
from pymc_simest.distributions.covariance.probit_covariance import wishart_behind
from pymc_simest.graph.numpy_mode import compile_to_numpy
from pymc_simest.kernels import conjugate_draws
from pymc_simest.steps.gibbs.complete import CompleteData


def _normal_moments(rv: TensorVariable) -> list[TensorVariable] | None:
    """Return a normal prior's mean (blocks, k) and covariance (blocks, k, k); None for others."""
    op = rv.owner.op
    parameters = [x.astype("float64") for x in op.dist_params(rv.owner)]  # an int8 would overflow
    if isinstance(op, pm.MvNormal):
        (mean, cov), k = parameters, rv.shape[-1]
    elif isinstance(op, pm.Normal | pm.Flat):
        mean, sd = parameters or (0.0, np.inf)
        rv, mean, cov, k = rv[..., None], pt.shape_padright(mean), pt.shape_padright(sd, 2) ** 2, 1
    else:
        return None
    zero = pt.zeros_like(rv, "float64")
    return [(zero + mean).reshape((-1, k)), (zero[..., None] + cov).reshape((-1, k, k))]


class NormalPrior:
    """The untransformed variables with normal or flat priors that enter only means, linearly."""

    def __init__(self, complete: CompleteData) -> None:
        self.flat, model, moments = complete.flat, complete.flat.model, []
        elsewhere = behind([*complete.derived, *complete.scales], complete.bare)
        self.values: list[TensorVariable] = []
        self._moving = False
        for value in complete.bare:
            rv = model.values_to_rvs[value]
            alone = value not in elsewhere and complete.only_in_own_prior(value)
            if alone and model.rvs_to_transforms[rv] is None and (own := _normal_moments(rv)):
                self.values.append(value)
                self._moving |= len(behind([complete.terms[rv]], model.value_vars)) > 1
                moments += own
        self.entries, self.places = self.flat.entries(self.values), complete.places(self.values)
        self.names = [model.values_to_rvs[value].name for value in self.values]
        self._all = np.arange(len(self.entries))
        if self.values:
            outputs = self.flat.in_theta(model.replace_rvs_by_values(moments))
            make = self.flat.compile_for_sampling if self._moving else compile_to_numpy
            self._moments = make([self.flat.theta], outputs)
        self._known: tuple[np.ndarray, np.ndarray] | None = None

    def forget(self) -> None:
        """Drop what was computed from data that have since changed."""
        self._known = None

    def at(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the prior's mean and precision, given any hyperparameters."""
        if self._known is None or self._moving:
            moments, size, first = self._moments(theta), len(self.entries), 0
            precision = np.zeros((size, size))
            for mean, cov in zip(moments[::2], moments[1::2], strict=True):
                index = first + np.arange(mean.size).reshape(mean.shape)
                inverse = 1 / cov if mean.shape[1] == 1 else np.linalg.inv(cov)
                precision[index[:, :, None], index[:, None]], first = inverse, first + mean.size
            self._known = np.concatenate([x.ravel() for x in moments[::2]]), precision
        return self._known

    def log_ratio(self, theta: np.ndarray, factor: float) -> float:
        """Return the change in the log-prior, were these variables multiplied by ``factor``."""
        return conjugate_draws.normal_ratio(*self.at(theta), theta[self.entries], factor)

    def draw(
        self,
        theta: np.ndarray,
        information: np.ndarray,
        score: np.ndarray,
        rng: np.random.Generator,
        which: Any = None,
    ) -> np.ndarray:
        """Draw these variables in ``theta`` from their normal posterior, and return the change.

        The latent data's log-density changes by score' x - x' information x / 2, where x is the
        change in all features; or in ``which`` of these variables, if only those are to move.
        """
        (mean, precision), now = self.at(theta), theta[self.entries]
        places, which = (self.places, self._all) if which is None else (self._all, which)
        noise = rng.standard_normal(len(which))
        change = conjugate_draws.normal_change(
            information, score, places, which, precision, mean - now, noise
        )
        if not len(change):
            raise self.improper()
        theta[self.entries[which]] += change
        return change

    def improper(self) -> ValueError:
        """Return the error for a posterior that is flat in some direction."""
        return ValueError(
            f"Neither the data nor the prior pin down {self.names}: some terms are collinear "
            "or have no effect. Drop them, or give them a tighter prior."
        )


@cache
def _degrees(df: float, d: int, n_units: int) -> np.ndarray:
    """Return the degrees of freedom of Bartlett's diagonal."""
    return df + n_units - d + 1 + np.arange(d)


class WishartPrior:
    """The default prior of ``ProbitCovariance``: W / W[0, 0], for an inverse Wishart W."""

    def __init__(self, complete: CompleteData, rv: TensorVariable) -> None:
        self.name, self.value = rv.name, complete.flat.model.rvs_to_values[rv]
        self.entries = complete.flat.entries([self.value])
        df, root = (x.data for x in rv.owner.op.dist_params(rv.owner))
        self.df, self.scale = float(df), root @ root.T

    @classmethod
    def find(
        cls, complete: CompleteData, covariances: Sequence[TensorVariable], part: int
    ) -> "WishartPrior | None":
        """Return the prior of one part's covariance, if nothing else in the model depends on it."""
        model = complete.flat.model
        if (rv := wishart_behind(covariances[part])) not in model.free_RVs:
            return None
        value = model.rvs_to_values[rv]
        others = [*complete.scales[:part], *complete.scales[part + 1 :]]
        alone = value not in complete.in_mean and not behind(others, [value])
        usual = isinstance(model.rvs_to_transforms[rv], matrix_priors.LogDiagonal)
        return cls(complete, rv) if alone and usual and complete.only_in_own_prior(value) else None

    def posterior(self, n_units: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the prior's scale matrix, and the degrees of freedom that so many units give."""
        return self.scale, _degrees(self.df, len(self.scale), n_units)

    def squares(self, n_units: int, rng: np.random.Generator) -> tuple[float, float]:
        """Draw the chi-squares behind W[0, 0] and behind the top of Bartlett's diagonal."""
        return rng.chisquare(self.df * len(self.scale)), rng.chisquare(
            self.posterior(n_units)[1][0]
        )

    def draw(
        self,
        precision: np.ndarray,
        scatter: np.ndarray,
        n_units: int,
        keep: float,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Return a new Cholesky factor, not yet normalised, given the residuals' ``scatter``.

        W[0, 0] is first drawn given the old matrix, which makes the prior conjugate.
        """
        d, squares = len(scatter), self.squares(n_units, rng)
        noise = squares, rng.standard_normal(d * d), rng.standard_exponential(d)
        posterior = self.posterior(n_units)
        chol = conjugate_draws.wishart_factor(*posterior, precision, scatter, keep, *noise)
        if not chol[0, 0]:
            raise self.singular()
        return chol

    def singular(self) -> ValueError:
        """Return the error for a matrix that has no Cholesky factor."""
        return ValueError(
            f"The covariance behind {[self.name]} has become singular to rounding. Drop any "
            "initvals that are far out, or give the coefficients tighter priors."
        )
