"""The multinomial probit distribution."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_simest._compat import draw
from pymc_simest.distributions import base, checks, choices
from pymc_simest.distributions.covariance.probit_covariance import differences
from pymc_simest.distributions.covariance.singularity import Covariance
from pymc_simest.distributions.expectations import Expected, probit_choices
from pymc_simest.distributions.probit.rectangles import choice_rectangle, rectangle_logp
from pymc_simest.distributions.protocol import Finding, Names, SimulatedRV, TruncatedNormals, anchor
from pymc_simest.graph.batch import Batch, shared_matrix
from pymc_simest.graph.kernel_op import LogProbOp
from pymc_simest.graph.quantiles import UnitUniforms, normal_quantile
from pymc_simest.graph.values import (
    before_cast,
    current_shape,
    is_data,
    typical_value,
    with_stand_ins,
)
from pymc_simest.kernels.choice_probability import choice_kernel
from pymc_simest.simulators.settings import GHK, Simulator
from pymc_simest.simulators.textbook import Frequency, normal_simulator

_CODES = checks.CODES.format("J - 1")
_require_drawable = CheckAndRaise(
    ValueError,
    "MultinomialProbit cannot draw: every row needs an available alternative, mu must be finite "
    "where available, and cov must be positive definite once differenced.",
)


class ChoiceLogProb(LogProbOp):
    """Wraps :func:`~pymc_simest.kernels.choice_probability.choice_kernel`, with its inputs and outputs."""

    dtypes = ("float64", "bool", "float64", "float64", "float64", "float64", "int64", "int64")
    differentiable = (2, 3)
    kernel = staticmethod(choice_kernel)


class MultinomialProbitRV(SimulatedRV):
    """The index of the largest available utility."""

    name = "multinomial_probit"
    extended_signature = "[rng],[size],(j),(j,j),(j)->[rng],()"
    _print_name = ("MultinomialProbit", "\\operatorname{MultinomialProbit}")

    @staticmethod
    def simulate(rng: Any, batch: Sequence[Any], *parameters: Any, **settings: Any) -> Any:
        mu, cov, available = parameters
        chol = pt.linalg.cholesky(checks.difference(cov)[..., 1:, 1:])
        next_rng, noise = draw(pt.random.normal, size=(*batch, mu.shape[-1] - 1), rng=rng)
        errors = (chol * noise[..., None, :]).sum(axis=-1)
        utility = mu + pt.concatenate([pt.zeros((*batch, 1)), errors], axis=-1)
        choice, usable = choices.best(utility, available, pt.ones(()))
        return next_rng, _require_drawable(choice, usable)

    def check_data(self, name: str, observed: Any, parameters: Sequence[TensorVariable]) -> None:
        _check_observed(name, observed, *parameters)

    def alternatives(self, parameters: Sequence[TensorVariable]) -> TensorVariable:
        return pt.neq(parameters[2], 0)

    def choice_logp(
        self, value: TensorVariable, periods: TensorVariable, inputs: Sequence[Any]
    ) -> TensorVariable:
        if not isinstance(self.simulator, Frequency):
            return self.logp(value, inputs)
        # The shares must come from the same utilities to add up to 1, as eq. 1.10's do.
        mu, cov, available = inputs[2:]
        units = Batch((value, 0), (mu, 1), (cov, 2), (available, 1))
        d = available.type.shape[-1] - 1
        choice = units.rows(value, 0)
        chol = pt.linalg.cholesky(differences(units.rows(cov, 2, share=True)))
        uniform, weight = UnitUniforms()([choice.shape[0], d], *self.simulator.kernel_arguments(d))
        errors = (chol @ normal_quantile(uniform)[..., None])[..., 0]
        utility = units.rows(mu, 1) + pt.concatenate([0 * errors[..., :1], errors], axis=-1)
        best = choices.best(utility, units.rows(available, 1), pt.ones(()))[0]
        return units.restore(pt.log((weight * pt.eq(best, choice)).mean(axis=0) + 0 * chol.sum()))

    def expected(self, values: Sequence[np.ndarray], anchors: Sequence[np.ndarray]) -> Expected:
        own, anchor = ((mu, cov.reshape(cov.shape[-2:])) for mu, cov, _ in (values, anchors))
        return probit_choices(own, anchor, values[2], self.simulator.random_seed)

    def latent_data(
        self, observed: TensorVariable, parameters: Sequence[TensorVariable]
    ) -> TruncatedNormals | str:
        mu, cov, available = parameters
        if (shared := shared_matrix(cov)) is None:
            return "its cov differs by unit"
        if not is_data(available):
            return "its choice sets depend on parameters"
        units = Batch((observed, 0), (mu, 1), (available, 1))
        offered = pt.neq(units.rows(available, 1), 0)
        chosen = pt.eq(units.rows(observed, 0)[:, None], np.arange(available.type.shape[-1]))
        mu = pt.switch(offered, units.rows(with_stand_ins(mu, available)[0], 1), 0)
        # Any mean will do for what is not on offer; these add the least to the complete data.
        average = mu.sum(axis=1, keepdims=True) / offered.sum(axis=1, keepdims=True)
        level = pt.switch(offered[:, :1], mu[:, :1], average)
        mean = pt.switch(offered, mu - level, 0)[:, 1:]
        return TruncatedNormals(mean, differences(shared), offered * (2.0 * chosen - 1))

    def capacity(
        self, parameters: Sequence[TensorVariable], value_of: Callable[[TensorVariable], np.ndarray]
    ) -> float:
        # Units that face the same utilities reveal one set of shares between them.
        mu, cov, available = (value_of(x) for x in parameters)
        if cov.ndim > 2:
            return np.inf
        rows = np.where(available != 0, mu, np.inf).reshape(-1, mu.shape[-1])
        sample = np.unique(rows[:2000], axis=0)
        if len(sample) > 1000:
            return np.inf
        distinct = sample if len(rows) <= 2000 else np.unique(rows, axis=0)
        return float(np.isfinite(distinct).sum() - len(distinct))

    def covariance(self, parameters: Sequence[TensorVariable]) -> Covariance:
        return Covariance(parameters[1], "utility differences", "utilities")

    def diagnose(
        self,
        names: Names,
        observed: np.ndarray,
        parameters: Sequence[TensorVariable],
        value_of: Callable[[TensorVariable], np.ndarray],
    ) -> list[Finding]:
        return [
            *choices.never_chosen(names, observed, value_of(parameters[2])),
            *super().diagnose(names, observed, parameters, value_of),
        ]


def _parameters(mu: Any, cov: Any, available: Any) -> tuple[TensorVariable, ...]:
    """Convert the arguments, check their shapes, and fix the number of alternatives."""
    mu = checks.as_tensor("mu", mu, "Give the mean utilities, shaped (N, J).")
    cov = checks.as_tensor("cov", cov, "Give a (J, J) matrix, such as ProbitCovariance's.")
    mu_shape, cov_shape = current_shape(mu), current_shape(cov)
    if mu.ndim == 0 or mu_shape[-1] in (0, 1):
        raise ValueError(
            f"mu has shape {mu_shape}, but needs a column for each of two or more alternatives, "
            "the base included: (N, J)."
        )
    size = mu_shape[-1] or (cov_shape[-1] if cov.ndim else None)
    if size is None:
        raise ValueError(
            "The number of alternatives cannot be read from mu or cov. "
            "State it, as in pt.specify_shape(mu, (None, 4))."
        )
    if cov.ndim < 2 or not set(cov_shape[-2:]) <= {size, None}:
        raise ValueError(
            f"cov has shape {cov_shape}, but mu has shape {mu_shape}, so cov must be "
            f"({size}, {size}): a row and a column for every alternative, the base included."
        )
    if available is None:
        available = np.ones(size, bool)
    available = checks.as_tensor("available", available, "Give booleans, shaped like mu.")
    shape = current_shape(available)
    if available.ndim == 0 or shape[-1] not in (size, None):
        raise ValueError(f"available has shape {shape}, but must match mu's, {mu_shape}.")
    for argument, other in (("available", shape[:-1]), ("cov", cov_shape[:-2])):
        for a, b in zip(mu_shape[-2::-1], other[::-1], strict=False):
            if a != b and not {a, b} & {1, None}:
                raise ValueError(f"{argument} has {b} rows but mu has {a}. Give both one a unit.")
    if is_data(available):
        checks.check_available(np.asarray(typical_value(available)))
    return mu, cov, pt.specify_shape(available, (*[None] * (available.ndim - 1), size))


def _check_choices(name: str, choice: np.ndarray, available: np.ndarray) -> None:
    checks.check_available(available)
    checks.check_choices(name, choice, available)


def _check_observed(name: str, observed: Any, mu: Any, cov: Any, available: Any) -> None:
    choice = checks.observed_numbers(name, observed, _CODES)
    if choice is None:
        return
    mean, offered = typical_value(mu), typical_value(available)
    if offered is None:
        return
    if mean is None:  # all that is known of mu is that it has a row for each choice
        mean = np.zeros(offered.shape[-1])
    units = mean.shape[:-1]
    fits = checks.broadcasts_to(units, choice.shape)
    if not fits or (choice.ndim > len(units) > 0 and choice.shape[-1] != units[-1] == 1):
        raise ValueError(
            f"observed for {name!r} has shape {choice.shape} but mu has shape {mean.shape}. "
            f"Give one code for each row of mu, shaped {units}, and not a one-hot matrix."
        )
    _check_choices(name, choice, offered)
    remedy = "Fill in the value, drop the row, or rule the alternative out there with available=."
    checks.check_finite(name, mu, ~np.isfinite(mean) & (offered != 0), checks.choice_cell, remedy)
    if is_data(cov):
        checks.check_cov(np.asarray(typical_value(cov)))


class MultinomialProbit(base.SimulatedDiscrete):
    r"""Multinomial probit: each unit picks the available alternative of largest utility.

    .. math::

        y_i = \arg\max_j (\mu_{ij} + u_{ij}), \qquad u_i \sim N(0, \Sigma)

    The probability of a choice among J alternatives is a normal integral in J - 1 dimensions,
    simulated by GHK on fixed draws (Stern 1999, sections 1.1 and 2.2). It is exact for J = 2.

    Parameters
    ----------
    mu : tensor_like, shape (N, J)
        Mean utilities. Only differences within a row matter.
    cov : tensor_like, shape (J, J) or (N, J, J)
        Covariance of the utilities, positive definite once they are differenced.
        :func:`ProbitCovariance` gives an identified one.
    available : tensor_like of bool, shape (N, J), optional
        Each unit's choice set. ``mu``, and the data behind it, may be NaN outside it.
    simulator : GHK, Stern, TruncatedImportance, LogitKernel or Frequency, optional
        The default is ``GHK()``, whose draws suit the number of alternatives.
    observed : array_like, shape (N,)
        The choices, coded 0 to J - 1.
    """

    rv_type = MultinomialProbitRV
    rv_op = MultinomialProbitRV.rv_op

    def __new__(
        cls,
        name: str,
        mu: Any,
        cov: Any,
        *,
        available: Any = None,
        simulator: Simulator | None = None,
        observed: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        mu, cov, available = _parameters(mu, cov, available)
        if observed is not None:
            _check_observed(name, observed, mu, cov, available)
        arguments = {"mu": mu, "cov": cov, "available": available, "simulator": simulator}
        return cls._add(name, arguments, observed, (mu, 1), None, kwargs)

    @classmethod
    def dist(
        cls,
        mu: Any,
        cov: Any,
        *,
        available: Any = None,
        simulator: Simulator | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """Create the distribution outside a model."""
        simulator = normal_simulator(simulator, single_choice=True)
        parameters = _parameters(mu, cov, available)
        return super().dist(parameters, simulator=simulator, **kwargs)

    def support_point(rv: Any, size: Any, mu: Any, cov: Any, available: Any) -> TensorVariable:
        return pt.full(size, pt.argmax(pt.switch(available, mu, -np.inf), axis=-1))


@_logprob.register(MultinomialProbitRV)
def _choice_logp(
    op: Any, values: Any, rng: Any, size: Any, mu: Any, cov: Any, available: Any, **kwargs: Any
) -> TensorVariable:
    choice = before_cast(values[0])
    base.recheck(op, _check_choices, choice, available)
    units = Batch((choice, 0), (mu, 1), (cov, 2), (available, 1))
    mu, intact = with_stand_ins(mu, available)
    if intact is not None:
        choice = pt.switch(pt.all(intact, axis=-1), choice, -1)
    mu, cov = units.rows(mu, 1), units.rows(cov, 2, share=True)
    choice, n_alternatives = units.rows(choice, 0), available.type.shape[-1]
    available = units.rows(available, 1, share=True)
    if isinstance(op.simulator, GHK):  # its kernel does the differencing, which is faster
        arguments = op.simulator.kernel_arguments(n_alternatives - 1)
        logp = ChoiceLogProb()(choice, available, mu, cov, anchor(mu), anchor(cov), *arguments)[0]
    else:
        event = choice_rectangle(
            choice[:, None], mu[:, None], cov, available[:, None], n_alternatives
        )
        logp = rectangle_logp(*event, op.simulator, n_alternatives - 1)
    return units.restore(logp)
