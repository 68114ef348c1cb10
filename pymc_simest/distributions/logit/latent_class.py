"""Logits in which each person belongs to one of a few classes, with its own coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from scipy import special

from pymc_simest._compat import draw
from pymc_simest.distributions import choices
from pymc_simest.distributions.choices import ChoiceRV
from pymc_simest.distributions.constructor import Outcome
from pymc_simest.distributions.descriptions import Expected, Finding, Integration, Names, Past
from pymc_simest.distributions.logit import mixed
from pymc_simest.distributions.logit.conditional import log_sum, logit_logp
from pymc_simest.distributions.logit.mixed_kernel import mixed_logit_logp
from pymc_simest.distributions.logit.mixing import Mixing
from pymc_simest.distributions.parameters import Parameter, Parameters
from pymc_simest.distributions.protocol import Array, ByCost, Drawn, Given, ValueOf
from pymc_simest.distributions.weighted import Latents
from pymc_simest.graph.values import current_shape, held, typical_value
from pymc_simest.simulators.settings import Simulator

CLASS, LATER_CLASS = "class", "later_class"
"""The dimensions of variables by class, and of differences from the first class."""
_CELLS = "Give it the shape (N, T, J, C): people, tasks, alternatives and classes."
_BY_CLASS = "Give a row for each class, and a column for each coefficient."
_SHARES = Parameter("class", hint="Give the classes' probabilities, shared or by person.")
_FEWEST_MEMBERS = 0.5  # expected, under which a class is empty
_require_drawable = CheckAndRaise(
    ValueError,
    "LatentClassLogit cannot draw: shares must not be negative, every present task needs an "
    "available alternative, and mu must be finite there.",
)


def _draw_class(rng: Variable, batch: Sequence[TensorVariable], shares: TensorVariable) -> Drawn:
    """Mark each person's class along a last axis."""
    size = shares.type.shape[-1]
    rng, noise = draw(pt.random.gumbel, 0.0, 1.0, size=(*batch, size), rng=rng)
    own = pt.eq(pt.argmax(pt.log(shares) + noise, axis=-1)[..., None], np.arange(size))
    return rng, _require_drawable(own, pt.all(shares >= 0))


class ClassesRV(ChoiceRV):
    """One person's choices, whose probability is a mean over classes, weighted by ``shares``."""

    outcome_axes: ClassVar[tuple[str, ...]] = ("period",)
    learns_from_past = True

    @classmethod
    def prepare(cls, given: Given) -> Given:
        if (size := current_shape(given.shares)[-1]) is None or size < 2:
            raise ValueError(
                f"shares has shape {current_shape(given.shares)}, but needs a known number of "
                "classes, two or more, along its last axis."
            )
        if (shares := typical_value(given.shares, off_centre=True)) is not None and not (
            (shares >= 0).all() and np.allclose(shares.sum(axis=-1), 1, atol=1e-5)
        ):
            raise ValueError(
                "shares must be probabilities that add up to 1 over the classes. Use a Dirichlet "
                "prior, or pm.math.softmax(..., axis=-1)."
            )
        shares = pt.specify_shape(given.shares, (*[None] * (given.shares.ndim - 1), size))
        return super().prepare(given.replace(shares=shares))

    def logp_by_class(self, value: TensorVariable, given: Given) -> TensorVariable:
        """Return each person's log-probability in each class, along a last axis."""
        raise NotImplementedError

    def likelihoods(
        self, observed: np.ndarray, values: Parameters[np.ndarray], seed: int
    ) -> np.ndarray:
        """Return the same from arrays, with any draws from a seed."""
        raise NotImplementedError

    def log_probability(self, value: TensorVariable, given: Given) -> TensorVariable:
        logs = self.logp_by_class(value, given)
        top = pt.maximum(held(logs).max(axis=-1, keepdims=True), -1e30)
        logp = top[..., 0] + pt.log((given.shares * pt.exp(logs - top)).sum(axis=-1))
        return pt.switch((given.shares >= 0).all(axis=-1), logp, -np.inf)

    def memberships(
        self, values: Parameters[np.ndarray], past: Past | None, seed: int = 0
    ) -> np.ndarray:
        """Return each person's class probabilities, given any past."""
        if past is None:
            return values.shares
        with np.errstate(divide="ignore"):
            logs = np.log(values.shares) + self.likelihoods(past.observed, past.values, seed)
        return special.softmax(logs, axis=-1)

    def diagnose(
        self, names: Names, observed: np.ndarray, given: Given, value_of: ValueOf
    ) -> list[Finding]:
        values, findings = given.map(value_of), super().diagnose(names, observed, given, value_of)
        size = values.shares.shape[-1]
        logs = self.likelihoods(observed, values, 0).reshape(-1, size)
        own = self.memberships(values, Past(observed, values)).reshape(-1, size)
        members = own.sum(axis=0)
        remedy = f"The data do not support {size} classes: fit fewer"
        for c in np.flatnonzero(members < _FEWEST_MEMBERS):
            message = (
                f"Class {c + 1} of {names.variable!r} is empty, with {members[c]:.2g} expected "
                f"members. {remedy}."
            )
            findings.append(Finding("empty class", message, given.shares))
        alike = np.abs(logs[:, :, None] - logs[:, None]).max(axis=0) < 1e-3
        for a, b in np.argwhere(np.triu(alike, 1))[:1] + 1:
            message = (
                f"Classes {a} and {b} of {names.variable!r} are alike, so their shares are not "
                f"identified. {remedy}, or raise n_starts."
            )
            findings.append(Finding("not identified", message, given.shares))
        return [*findings, *_certain_classes(names, logs, own)]


def _certain_classes(names: Names, logs: np.ndarray, memberships: np.ndarray) -> list[Finding]:
    """Report the classes that explain their members' choices with certainty."""
    loss = -(memberships * np.maximum(logs, -1e3)).sum(axis=0)
    return [
        Finding(
            "separation",
            f"Class {c + 1} of {names.variable!r} predicts all the choices of its "
            f"{memberships[:, c].sum():.1f} members perfectly, so its coefficients have no finite "
            "estimate. Fit fewer classes, let fewer terms vary, or sample under a prior.",
        )
        for c in np.flatnonzero((loss < 1e-3) & (memberships.sum(axis=0) >= _FEWEST_MEMBERS))
    ]


class LatentClassLogitRV(ClassesRV):
    """One person's choices, with a conditional logit in each class. Absent tasks hold 0."""

    name = "latent_class_logit"
    parameters: ClassVar = {
        "mu": Parameter("period alternative class", by_cell=True, hint=_CELLS),
        "shares": _SHARES,
        "available": choices.AVAILABLE_BY_PERIOD,
        "present": choices.PRESENT,
    }

    @staticmethod
    def simulate(rng: Variable, batch: Sequence[TensorVariable], **named: TensorVariable) -> Drawn:
        given = Parameters.of(named)
        rng, own = _draw_class(rng, batch, given.shares)
        size = (*batch, given.mu.shape[-3], given.mu.shape[-2])
        rng, errors = draw(pt.random.gumbel, 0.0, 1.0, size=size, rng=rng)
        utility = (given.mu * own[..., None, None, :]).sum(axis=-1) + errors
        return rng, _require_drawable(*choices.best(utility, given.available, given.present))

    def logp_by_class(self, value: TensorVariable, given: Given) -> TensorVariable:
        outcomes, offered = (x[..., None, :, :] for x in self.as_tasks(value, given))
        logs = logit_logp(outcomes, offered, pt.moveaxis(given.mu, -1, -3))
        return pt.specify_shape(logs, (*[None] * (logs.ndim - 1), given.shares.type.shape[-1]))

    def _log_sums(self, values: Parameters[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return utilities with the classes first, -inf where not on offer; and their log-sums."""
        offered, mu = self.offered(values, values.mu.shape[:-1]), np.moveaxis(values.mu, -1, 0)
        offered = offered | ~offered.any(axis=-1, keepdims=True)
        mu = np.where(offered, np.nan_to_num(mu), -np.inf)
        return mu, log_sum(mu, offered)

    def likelihoods(
        self, observed: np.ndarray, values: Parameters[np.ndarray], seed: int
    ) -> np.ndarray:
        mu, total = self._log_sums(values)
        chosen = self.offered(values, mu.shape[1:]) & (
            observed[..., None] == np.arange(mu.shape[-1])
        )
        return np.moveaxis(np.where(chosen, mu - total, 0).sum(axis=(-2, -1)), 0, -1)

    def _mean(
        self, by_class: np.ndarray, values: Parameters[np.ndarray], integration: Integration
    ) -> Expected:
        weights = self.memberships(values, integration.past)[..., None, None, :]
        return Expected((np.moveaxis(by_class, 0, -1) * weights).sum(axis=-1))

    def expected(self, values: Parameters[np.ndarray], integration: Integration) -> Expected:
        mu, total = self._log_sums(values)
        return self._mean(
            np.maximum(np.exp(mu - total), choices.TINY * (mu > -np.inf)), values, integration
        )

    def surplus(
        self, values: Parameters[np.ndarray], by_cost: ByCost, integration: Integration
    ) -> Expected:
        slope = np.moveaxis(by_cost["mu"], -1, 0)[..., :1]
        return self._mean(choices.in_money(self._log_sums(values)[1], slope), values, integration)


def _class(given: Parameters[Array], c: int) -> Parameters[Array]:
    """Return one class's mixed logit. An axis of length 1 serves all classes."""

    def pick(x: Array) -> Array:
        own = 0 if (x.type if isinstance(x, TensorVariable) else x).shape[-1] == 1 else c
        return x[..., own : own + 1].sum(axis=-1)  # a plain index trips a rewrite in PyTensor 3

    mean, sd = (pick(x.swapaxes(-1, -2)) for x in (given.mean, given.sd))
    return given.replace(mu=pick(given.mu), mean=mean, sd=sd)


class LatentClassMixedLogitRV(ClassesRV, mixed.MixedLogitRV):
    """One person's choices, with a mixed logit in each class. Absent tasks hold 0."""

    name = "latent_class_mixed_logit"
    parameters: ClassVar = {
        **mixed.MixedLogitRV.parameters,
        "mean": Parameter("class coefficient", hint=_BY_CLASS),
        "sd": Parameter("class? coefficient?", hint=_BY_CLASS),
        "mu": Parameter("period? alternative? class?", 0, by_cell=True, hint=_CELLS),
        "shares": _SHARES,
    }
    options: ClassVar = {"mixing": None}

    @classmethod
    def configure(cls, given: Given, options: Mapping) -> dict[str, object]:
        return super().configure(given, {**options, "cost": None})

    @staticmethod
    def simulate(
        rng: Variable, batch: Sequence[TensorVariable], form: Mixing, **named: TensorVariable
    ) -> Drawn:
        given = Parameters.of(named)
        rng, own = _draw_class(rng, batch, given.shares)
        mean, sd = ((x * own[..., None]).sum(axis=-2) for x in (given.mean, given.sd))
        mu = (given.mu * own[..., None, None, :]).sum(axis=-1)
        named = given.replace(mu=mu, mean=mean, sd=sd).as_dict()
        return mixed.MixedLogitRV.simulate(rng, batch, form, **named)

    def logp_by_class(self, value: TensorVariable, given: Given) -> TensorVariable:
        tasks = self.as_tasks(value, given)
        each = (_class(given, c) for c in range(given.shares.type.shape[-1]))
        return pt.stack(
            [mixed_logit_logp(*tasks, x, self.mixing, self.simulator) for x in each], axis=-1
        )

    def _each(
        self, observed: np.ndarray, values: Parameters[np.ndarray], simulator: Simulator
    ) -> list[Latents]:
        classes = range(values.shares.shape[-1])
        return [self.people(observed, _class(values, c)).latents(simulator) for c in classes]

    def likelihoods(
        self, observed: np.ndarray, values: Parameters[np.ndarray], seed: int
    ) -> np.ndarray:
        each = self._each(observed, values, self.moment_simulator().reseeded(seed))
        return np.stack([x.logp for x in each], axis=-1)

    def latents(
        self, observed: np.ndarray, values: Parameters[np.ndarray], simulator: Simulator
    ) -> Latents:
        each = self._each(observed, values, simulator)
        logs = np.moveaxis(np.stack([x.logp for x in each], axis=-1) + np.log(values.shares), -1, 0)
        weights = special.softmax(logs, axis=0)
        means = np.array([x.mean["coefficient"] for x in each])
        mean = (weights[..., None] * means).sum(axis=0)
        squares = np.array([x.variance["coefficient"] for x in each]) + (means - mean) ** 2
        return Latents(
            {"coefficient": mean},
            {"coefficient": (weights[..., None] * squares).sum(axis=0)},
            special.logsumexp(logs, axis=0),
            (weights * [x.effective_draws for x in each]).sum(axis=0),
            each[0].draws,
        )

    def _mean(
        self, values: Parameters[np.ndarray], integration: Integration, by_cost: ByCost | None
    ) -> Expected:
        weights, past = (
            self.memberships(values, integration.past, integration.seed),
            integration.past,
        )
        each = []
        for c in range(weights.shape[-1]):
            own_past = past and Past(past.observed, _class(past.values, c))
            shares = self._shares(
                _class(values, c),
                replace(integration, past=own_past, derivatives=False),
                by_cost is not None,
            )
            if by_cost is None:
                each.append(shares.probabilities())
            else:
                own = {k: x[..., c % x.shape[-1]] if k == "mu" else x for k, x in by_cost.items()}
                each.append(shares.surplus(own))
        means = np.stack([x.mean for x in each], axis=-1)
        return Expected((means * weights[..., None, None, :]).sum(axis=-1), draws=each[0].draws)

    def expected(self, values: Parameters[np.ndarray], integration: Integration) -> Expected:
        return self._mean(values, integration, None)

    def surplus(
        self, values: Parameters[np.ndarray], by_cost: ByCost, integration: Integration
    ) -> Expected:
        return self._mean(values, integration, by_cost)

    def latent_data(self, observed: TensorVariable, given: Given) -> str:
        return "it has latent classes"


class LatentClassLogit(Outcome, Discrete):
    r"""Logit choices of people who each belong to one of C classes, over all their T tasks.

    .. math::

        P(y_i) = \sum_c \text{shares}_{ic} \prod_t
        \frac{\exp \mu_{i t y_{it} c}}{\sum_j \exp \mu_{itjc}}

    The likelihood is exact, and has one value for each person . Fits order the classes, if the
    variables that differ by class have the dimension ``class``.

    Parameters
    ----------
    mu : tensor_like, shape (N, T, J, C)
        The utilities in each class, such as ``X @ beta.T``.
    shares : tensor_like, shape (C,) or (N, C)
        The classes' probabilities.
    available, present, observed
        As for :class:`MixedLogit`.

    References
    ----------
    In the manual: :doc:`/logits`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(150, 6, 3))  # people, tasks, alternatives
    >>> taste = rng.choice([2.0, -1.0], (150, 1, 1), p=[0.7, 0.3])
    >>> y = np.argmax(taste * x + rng.gumbel(size=x.shape), axis=-1)
    >>> with pm.Model(coords={"class": [1, 2]}):
    ...     slope = pm.Normal("slope", 0, 5, dims="class")
    ...     shares = pm.Dirichlet("shares", np.ones(2), dims="class")
    ...     choice = ps.LatentClassLogit("choice", x[..., None] * slope, shares, observed=y)
    ...     fit = ps.fit_msl()
    >>> print(fit.params["shares"].values.round(1))
    [0.6 0.4]
    """

    rv_type = LatentClassLogitRV


class LatentClassMixedLogit(Outcome, Discrete):
    r"""Latent classes with a mixed logit in each, so that coefficients follow a mixture of normals.

    .. math::

        P(y_i) = \sum_c \text{shares}_{ic} \, P_{\text{mixed logit}}(y_i \mid \text{class } c)

    Parameters
    ----------
    X, corr, lognormal, mixing, available, present, simulator, observed
        As for :class:`MixedLogit`.
    mean, sd : tensor_like, shape (C, K)
        A row for each class.
    shares : tensor_like, shape (C,) or (N, C)
        The classes' probabilities.
    mu : tensor_like, shape (N, T, J, C)
        The rest of the utility, in each class.

    References
    ----------
    In the manual: :doc:`/logits`.

    Examples
    --------
    Two equal classes with opposite tastes choose each of two alternatives half of the time:

    >>> X = np.reshape([0.0, 1.0], (1, 1, 2, 1))  # people, tasks, alternatives, terms
    >>> choice = ps.LatentClassMixedLogit.dist(X, [[2.0], [-2.0]], [[1.0], [1.0]], [0.5, 0.5])
    >>> print(np.exp(pm.logp(choice, [[0]]).eval()).round(2))
    [0.5]
    """

    rv_type = LatentClassMixedLogitRV
