"""The logit with random coefficients that stay with a person over their choices."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, cast

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete
from pytensor.graph.basic import Constant, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_simest._compat import draw
from pymc_simest.distributions import checks, choices
from pymc_simest.distributions.choices import ChoiceRV
from pymc_simest.distributions.constructor import Outcome
from pymc_simest.distributions.covariance.singularity import Covariance
from pymc_simest.distributions.descriptions import (
    Expected,
    Integration,
    PersonCoefficients,
)
from pymc_simest.distributions.logit.conditional import by_cell
from pymc_simest.distributions.logit.mixed_kernel import People, mixed_logit_logp, valid_sd
from pymc_simest.distributions.logit.mixed_shares import MixedShares
from pymc_simest.distributions.logit.mixing import Mixing
from pymc_simest.distributions.parameters import Parameter, Parameters
from pymc_simest.distributions.protocol import ByCost, Drawn, Given
from pymc_simest.distributions.weighted import Latents, WeightedRV
from pymc_simest.graph.batch import Batch, shared_matrix
from pymc_simest.graph.values import current_shape, is_data, typical_value, with_stand_ins
from pymc_simest.kernels.logit.mixing import CENSORED, LOGNORMAL, NORMAL
from pymc_simest.simulators.settings import LaplaceImportance, Simulator

_COVARIATES = "Give it the shape (N, T, J, K): people, tasks, alternatives and coefficients."
_EACH = "Give one value for each coefficient, shared or in a row for each person."
require_drawable = CheckAndRaise(
    ValueError,
    "MixedLogit cannot draw: sd must not be negative, corr must be positive definite, every "
    "present task needs an available alternative, and X and mu must be finite there.",
)


def mixed_utilities(
    rng: Variable, batch: Sequence[TensorVariable], given: Given, mixing: Mixing
) -> Drawn:
    """Draw each person's coefficients, and then the (..., T, J) utilities."""
    X = given.X
    rng, z = draw(pt.random.normal, size=(*batch, X.shape[-1]), rng=rng)
    u = (pt.linalg.cholesky(given.corr) * z[..., None, :]).sum(axis=-1)
    coefficients = mixing.coefficients(given.mean, valid_sd(given.sd), u)
    scale, beta = mixing.on_utility(coefficients[..., None, :])
    size = (*batch, X.shape[-3], X.shape[-2])
    rng, errors = draw(pt.random.gumbel, 0.0, 1.0, size=size, rng=rng)
    return rng, scale * given.mu + (X * beta[..., None, :]).sum(axis=-1) + errors


class MixedLogitRV(ChoiceRV, WeightedRV):
    """One person's choices. Absent tasks hold 0."""

    name = "mixed_logit"
    outcome_axes: ClassVar[tuple[str, ...]] = ("period",)
    parameters: ClassVar = {
        "X": Parameter("period alternative coefficient", by_cell=True, hint=_COVARIATES),
        "mean": Parameter("coefficient", hint=_EACH),
        "sd": Parameter("coefficient?", hint=_EACH),
        "corr": Parameter(
            "coefficient coefficient", None, symmetric=True, hint="Give a (K, K) matrix."
        ),
        "lognormal": Parameter(
            "coefficient?",
            False,
            role="data",
            hint="Give True or False, or one for each coefficient.",
        ),
        "mu": Parameter("period? alternative?", 0, by_cell=True, hint=choices.CELLS),
        "available": choices.AVAILABLE_BY_PERIOD,
        "present": choices.PRESENT,
    }
    options: ClassVar = {"mixing": None, "cost": None}
    learns_from_past = True

    @classmethod
    def fill_in(cls, arguments: Mapping[str, object]) -> Mapping[str, object]:
        X = checks.as_tensor("X", arguments["X"], _COVARIATES)
        shape, lognormal = current_shape(X), arguments["lognormal"]
        if X.ndim < 3 or shape[-1] is None or 0 in shape:
            raise ValueError(
                f"X has shape {shape}, but needs a known number of coefficients. {_COVARIATES}"
            )
        flags = np.asarray(lognormal.data if isinstance(lognormal, Constant) else lognormal)
        if flags.dtype != bool or flags.shape not in ((), shape[-1:]):
            raise ValueError(
                f"lognormal must be True or False, or a list of {shape[-1]} of them; "
                f"got {lognormal!r}."
            )
        corr = np.eye(shape[-1]) if arguments["corr"] is None else arguments["corr"]
        return {**arguments, "X": X, "corr": corr, "lognormal": np.broadcast_to(flags, shape[-1])}

    @classmethod
    def prepare(cls, given: Given) -> Given:
        checks.require_correlations(given.corr)
        return given.replace(sd=given.sd.astype("float64"))

    @classmethod
    def configure(cls, given: Given, options: Mapping) -> dict[str, object]:
        lognormal = np.asarray(typical_value(given.lognormal))
        return {"form": Mixing.of(lognormal, options["mixing"], options["cost"])}

    @classmethod
    def check_layout(cls, name: str, shape: tuple[int, ...], given: Given) -> None:
        if len(shape) > 1 and given.X.ndim != len(shape) + 3 - len(cls.outcome_axes):
            raise ValueError(
                f"X has shape {current_shape(given.X)} but observed for {name!r} has shape "
                f"{shape}. {_COVARIATES}"
            )
        super().check_layout(name, shape, given)

    @property
    def mixing(self) -> Mixing:
        """The coefficients' distributions."""
        return cast(Mixing, self.settings["form"])

    @staticmethod
    def simulate(
        rng: Variable, batch: Sequence[TensorVariable], form: Mixing, **named: TensorVariable
    ) -> Drawn:
        given = Parameters.of(named)
        rng, utility = mixed_utilities(rng, batch, given, form)
        return rng, require_drawable(*choices.best(utility, given.available, given.present))

    def log_probability(self, value: TensorVariable, given: Given) -> TensorVariable:
        return mixed_logit_logp(*self.as_tasks(value, given), given, self.mixing, self.simulator)

    def people(self, observed: np.ndarray, values: Parameters[np.ndarray]) -> People:
        """Return what the kernel needs to find people's coefficients from their outcomes."""
        tasks = observed.shape[: observed.ndim + 1 - len(self.outcome_axes)]
        return People(
            observed, self.offered(values, (*tasks, values.X.shape[-2])), values, self.mixing
        )

    def _shares(
        self, values: Parameters[np.ndarray], integration: Integration, any_offers: bool = False
    ) -> MixedShares:
        past, offered = integration.past, self.offered(values, values.X.shape[:-1])
        given_past = self.people(past.observed, past.values).draws if past else None
        return MixedShares(values, offered, self.mixing, integration, given_past, any_offers)

    def expected(self, values: Parameters[np.ndarray], integration: Integration) -> Expected:
        return self._shares(values, integration).probabilities()

    def surplus(
        self, values: Parameters[np.ndarray], by_cost: ByCost, integration: Integration
    ) -> Expected:
        return self._shares(values, integration, any_offers=True).surplus(by_cost)

    def latent_data(self, observed: TensorVariable, given: Given) -> PersonCoefficients | str:
        (outcomes, offered), codes = self.as_tasks(observed, given), self.mixing.codes
        corr, size = shared_matrix(given.corr), given.available.type.shape[-1]
        if not (self.mixing.marks(NORMAL, LOGNORMAL, CENSORED).all() and is_data(given.X)):
            return "it has bounded coefficients, or is in WTP space, or its X depends on parameters"
        if corr is None or not all(given.sd.type.broadcastable[:-1]):
            return "its sd or corr differs by person"
        if not is_data(offered):
            return "its choice sets depend on parameters"
        mu = with_stand_ins(given.mu, offered)[0]
        units = Batch((outcomes, 2), (given.X, 3), (mu, 2), (offered, 2), (given.mean, 1))
        X = units.rows(pt.switch(offered[..., None], given.X, 0), 3)
        cells = X.shape[0], X.shape[1], X.shape[2]
        offered, mu = (by_cell(units, cells, x) for x in (offered, pt.switch(offered, mu, 0)))
        mean = pt.broadcast_to(units.rows(given.mean, 1, share=True), (cells[0], len(codes)))
        varying = None if is_data(given.mu) else mu
        offset = mu if varying is None else pt.zeros_like(offered)
        data = units.rows(outcomes, 2).flatten(2), offered, offset, X.flatten(2)
        return PersonCoefficients(
            mean=mean if varying is None else pt.concatenate([mean, varying], axis=1),
            scales=pt.concatenate([given.sd.reshape((1, -1)) * np.ones((1, len(codes))), corr]),
            outcome=pt.concatenate([x.astype("float64") for x in data], axis=1),
            kinds=codes,
            n_alternatives=size,
            width=size if len(self.outcome_axes) > 1 else 1,
            utilities=None if varying is None else given.mu,
        )

    def covariance(self, given: Given) -> Covariance:
        return Covariance(given.corr, "coefficients", "correlations")

    def moment_simulator(self) -> LaplaceImportance:
        return LaplaceImportance(1024, random_seed=self.simulator.random_seed)

    def latents(
        self, observed: np.ndarray, values: Parameters[np.ndarray], simulator: Simulator
    ) -> Latents:
        return self.people(observed, values).latents(simulator)

    def labelled_like(self, name: str, given: Given) -> TensorVariable:
        # Traits give the means a row for each person, and so no name.
        return next((x for x in (given.mean, given.X, given.sd) if x.name), given.mean)


class MixedLogit(Outcome, Discrete):
    r"""Logit choices under random coefficients, which a person keeps over their T tasks.

    .. math::

        y_{it} = \arg\max_j (\mu_{itj} + X_{itj} \beta_i + \text{Gumbel}), \qquad
        \beta_i \sim N(\text{mean}, \text{sd} \cdot \text{corr} \cdot \text{sd})

    The coefficients are integrated out on fixed draws; the log-probability has one value for each
    person.

    Parameters
    ----------
    X : tensor_like, shape (N, T, J, K)
        The covariates whose coefficients are random. Use ``X[:, None]`` for one task each.
    mean, sd : tensor_like, shape (K,) or (N, K)
        The coefficients' means and standard deviations; for a log-normal one, those of its
        logarithm. An sd of 0 gives a fixed coefficient, and a negative one gives -inf.
    corr : tensor_like, shape (K, K), optional
        Their correlations, such as :func:`ProbitCorrelation` gives. The default is none.
    lognormal : bool or list of K bools
        The coefficients that are log-normal, and so positive. Negate a cost's covariate.
    mixing : str or list of K str, optional
        In place of ``lognormal``: ``"normal"``, ``"lognormal"``, ``"censored"``, ``"uniform"`` or
        ``"triangular"``. A censored coefficient is the normal one, or 0 if that is negative. The
        last two lie within ``sd`` of ``mean``, and ``corr`` is then that of a normal copula.
    cost : int, optional
        The position of a cost in ``X``, for willingness-to-pay space. Its coefficient is then a
        log-normal scale, and utility is that scale times (``mu`` + the other terms - the cost).
    mu : tensor_like, shape (N, T, J)
        The rest of the utility: constants, and terms with fixed coefficients.
    available : tensor_like of bool, shape (N, T, J), optional
        The choice sets. ``X`` and ``mu`` may be NaN outside them.
    present : tensor_like of bool, shape (N, T), optional
        The tasks that each person did. In the others ``observed`` may be NaN, and draws are 0.
    simulator : LaplaceImportance or Plain, optional
        The default is ``LaplaceImportance()``.
    observed : array_like, shape (N, T)
        The choices, coded 0 to J - 1.

    References
    ----------
    [Stern1999]_, eq. 2.11. [Croissant]_. [Helveston]_, for willingness-to-pay space. In the manual:
    :doc:`/mixed-logit`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(150, 6, 3))  # people, tasks, alternatives
    >>> utility = rng.normal(1, 0.7, (150, 1, 1)) * x + rng.gumbel(size=x.shape)
    >>> with pm.Model():
    ...     mean, sd = pm.Normal("mean", 0, 5, shape=1), pm.HalfNormal("sd", shape=1)
    ...     choice = ps.MixedLogit("choice", x[..., None], mean, sd, observed=utility.argmax(-1))
    ...     fit = ps.fit_msl()
    >>> print(fit.params["sd"].values.round(1))
    [0.6]
    """

    rv_type = MixedLogitRV
