"""The multinomial probit over several periods, with errors correlated across them."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorLike, TensorVariable

from pymc_simest._compat import draw
from pymc_simest.distributions import choices
from pymc_simest.distributions.choices import ChoiceRV
from pymc_simest.distributions.constructor import Outcome
from pymc_simest.distributions.covariance.singularity import Covariance
from pymc_simest.distributions.descriptions import Expected, Integration, TruncatedNormals
from pymc_simest.distributions.parameters import Parameter, Parameters
from pymc_simest.distributions.probit.probabilities import probit_choices, probit_surplus
from pymc_simest.distributions.probit.rectangles import (
    choice_rectangle,
    latent_utilities,
    rectangle_logp,
)
from pymc_simest.distributions.protocol import ByCost, Drawn, Given, SimulatedRV
from pymc_simest.graph.batch import Batch, shared_matrix
from pymc_simest.graph.values import current_shape, is_data, typical_value, with_stand_ins
from pymc_simest.simulators.normal import check_covariance, check_symmetric

_require_drawable = CheckAndRaise(
    ValueError,
    "MultiperiodProbit cannot draw: every present period needs an available alternative, mu must "
    "be finite where available, and cov must be positive definite once differenced.",
)


def _differenced(cov: TensorLike, size: int) -> TensorLike:
    """Return the covariance of the utilities' differences from alternative 0."""
    others = np.arange(cov.shape[-1]) if isinstance(cov, np.ndarray) else pt.arange(cov.shape[-1])
    others = others.reshape((-1, size))[:, 1:].flatten()
    first = others - others % size
    rows = cov[..., others, :] - cov[..., first, :]
    return rows[..., others] - rows[..., first]


def _within_periods(cov: np.ndarray, size: int) -> np.ndarray:
    """Return each period's own block of a covariance, as (..., T, J, J)."""
    n_periods = cov.shape[-1] // size
    return np.einsum("...tjtk->...tjk", cov.reshape(*cov.shape[:-2], *[n_periods, size] * 2))


def _check_fixed(given: Given) -> None:
    if is_data(given.cov):
        values = np.asarray(typical_value(given.cov))
        check_symmetric(values)
        check_covariance(_differenced(values, given.available.type.shape[-1]))


class MultiperiodProbitRV(ChoiceRV, SimulatedRV):
    """Each period's index of the largest available utility. Absent periods hold 0."""

    name = "multiperiod_probit"
    outcome_axes = ("period",)
    parameters: ClassVar = {
        "mu": Parameter("period alternative", by_cell=True, hint=choices.CELLS),
        "cov": Parameter(
            "utility utility",
            symmetric=True,
            hint="Give one matrix, such as MultiperiodCovariance's, or one for each unit.",
        ),
        "available": choices.AVAILABLE_BY_PERIOD,
        "present": choices.PRESENT,
    }

    @classmethod
    def prepare(cls, given: Given) -> Given:
        shape, cov_shape = current_shape(given.mu), current_shape(given.cov)
        n_periods, size = shape[-2:]
        if n_periods is None or size is None:
            raise ValueError(
                f"mu has shape {shape}, but needs known numbers of periods and alternatives. "
                f"{choices.CELLS}"
            )
        if cov_shape[-1] not in (n_periods * size, None):
            raise ValueError(
                f"cov has shape {cov_shape}, but mu has shape {shape}, so cov must have "
                f"{n_periods * size} rows and columns: all alternatives of one period, then the "
                "next's."
            )
        _check_fixed(given)
        return given

    @classmethod
    def check_observed(cls, name: str, observed: object, given: Given) -> None:
        super().check_observed(name, observed, given)
        _check_fixed(given)

    @staticmethod
    def simulate(
        rng: Variable,
        batch: Sequence[TensorVariable],
        mu: TensorVariable,
        cov: TensorVariable,
        available: TensorVariable,
        present: TensorVariable,
    ) -> Drawn:
        n_periods, size = mu.shape[-2], available.type.shape[-1]
        chol = pt.linalg.cholesky(_differenced(cov, size))
        rng, noise = draw(pt.random.normal, size=(*batch, n_periods * (size - 1)), rng=rng)
        errors = (chol @ noise[..., None]).reshape((*batch, n_periods, size - 1))
        utility = mu + pt.concatenate([pt.zeros((*batch, n_periods, 1)), errors], axis=-1)
        choice, usable = choices.best(utility, available, present)
        return rng, _require_drawable(choice, usable)

    def support(self, given: Given) -> TensorVariable:
        return choices.best(given.mu, given.available, given.present)[0]

    def log_probability(self, value: TensorVariable, given: Given) -> TensorVariable:
        n_periods = given.mu.type.shape[-2] or current_shape(value)[-1] or 0
        size = given.available.type.shape[-1]
        choice, offered = self.with_empty_sets(value, given)
        units = Batch((choice, 1), (given.mu, 2), (given.cov, 2), (offered, 2))
        event = choice_rectangle(
            units.rows(choice, 1),
            units.rows(given.mu, 2),
            units.rows(given.cov, 2, share=True),
            units.rows(offered, 2, share=True),
            size,
        )
        return units.restore(rectangle_logp(*event, self.simulator, n_periods * (size - 1)))

    def expected(self, values: Parameters[np.ndarray], integration: Integration) -> Expected:
        size = values.mu.shape[-1]
        own, tuning = ((x.mu, _within_periods(x.cov, size)) for x in (values, integration.anchors))
        return probit_choices(own, tuning, self.offered(values, values.mu.shape), integration)

    def surplus(
        self, values: Parameters[np.ndarray], by_cost: ByCost, integration: Integration
    ) -> Expected:
        cov, offered = (
            _within_periods(values.cov, values.mu.shape[-1]),
            self.offered(values, values.mu.shape),
        )
        return probit_surplus(values.mu, cov, offered, by_cost["mu"], integration)

    def latent_data(self, observed: TensorVariable, given: Given) -> TruncatedNormals | str:
        offered, size = self.alternatives(given), given.available.type.shape[-1]
        if (shared := shared_matrix(given.cov)) is None:
            return "its cov differs by unit"
        if not is_data(offered):
            return "its choice sets depend on parameters"
        mu = with_stand_ins(given.mu, offered)[0]
        units = Batch((observed, 1), (mu, 2), (offered, 2))
        choice = units.rows(observed, 1)
        offered = pt.broadcast_to(units.rows(offered, 2), (*choice.shape, size))
        mean, side = latent_utilities(choice, units.rows(mu, 2), offered, size)
        flat = (choice.shape[0], -1)
        return TruncatedNormals(mean.reshape(flat), _differenced(shared, size), side.reshape(flat))

    def covariance(self, given: Given) -> Covariance:
        n_periods = given.mu.type.shape[-2] or current_shape(given.mu)[-2] or 1
        return Covariance(given.cov, "utility differences", "utilities", n_periods)


class MultiperiodProbit(Outcome, Discrete):
    r"""Multinomial probit choices over T periods, with errors correlated across time.

    .. math::

        y_{it} = \arg\max_j (\mu_{itj} + u_{itj}), \qquad u_i \sim N(0, \Sigma)

    The probability of a unit's whole sequence is a normal integral in T (J - 1) dimensions,
    simulated on fixed draws.

    Parameters
    ----------
    mu : tensor_like, shape (N, T, J)
        Mean utilities. Only differences within a period matter.
    cov : tensor_like, shape (T J, T J) or (N, T J, T J)
        Covariance of the utilities, where row t J + j is alternative j in period t. It must be
        positive definite once differenced. :func:`MultiperiodCovariance` gives an identified one.
    available : tensor_like of bool, shape (N, T, J), optional
        The choice sets. ``mu``, and the data behind it, may be NaN outside them.
    present : tensor_like of bool, shape (N, T), optional
        The periods that were observed. In the others ``observed`` may be NaN, and draws are 0.
    simulator : GHK, Stern, TruncatedImportance or Frequency, optional
        The default is ``GHK()``.
    observed : array_like, shape (N, T)
        The choices, coded 0 to J - 1.

    References
    ----------
    [Stern1999]_, section 3.5. In the manual: :doc:`/multinomial-probit`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> price = rng.normal(size=(200, 3, 2))  # units, periods, alternatives
    >>> taste = rng.normal(size=(200, 1, 2))
    >>> y = np.argmax(taste - price + rng.normal(0, 0.5**0.5, price.shape), axis=-1)
    >>> with pm.Model():
    ...     slope = pm.Normal("slope", 0, 5)
    ...     cov = ps.MultiperiodCovariance("cov", 2, n_periods=3, structure="effect")
    ...     choice = ps.MultiperiodProbit("choice", slope * price, cov, observed=y)
    ...     fit = ps.fit_msl()
    >>> print(fit.params["slope"].values.round(1))
    -0.9
    """

    rv_type = MultiperiodProbitRV
