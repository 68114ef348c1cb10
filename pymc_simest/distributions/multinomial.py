"""The multinomial probit distribution."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pymc_simest._compat import draw
from pymc_simest.distributions import checks, graphs
from pymc_simest.distributions.kernel_op import LogProbOp
from pymc_simest.distributions.protocol import Finding, SimulatedRV, anchor
from pymc_simest.distributions.units import Units
from pymc_simest.kernels.probit import choice_kernel
from pymc_simest.simulators.settings import GHK

# Below this least eigenvalue of a differenced correlation matrix, GHK is nearly a step
# function, and the curvature of the simulated likelihood is mostly noise.
_NEARLY_SINGULAR = 1e-3

_CODES = checks.CODES.format("J - 1")
_require_drawable = CheckAndRaise(
    ValueError,
    "MultinomialProbit cannot draw: every row needs an available alternative, mu must be finite "
    "where available, and cov must be positive definite once differenced.",
)


class ChoiceLogProb(LogProbOp):
    """Wraps :func:`~pymc_simest.kernels.probit.choice_kernel`, with its inputs and outputs."""

    dtypes = ("float64", "bool", "float64", "float64", "float64", "float64", "int64", "int64")
    differentiable = (2, 3)
    kernel = staticmethod(choice_kernel)


class MultinomialProbitRV(SimulatedRV):
    """The index of the largest available utility."""

    name = "multinomial_probit"
    extended_signature = "[rng],[size],(j),(j,j),(j)->[rng],()"
    _print_name = ("MultinomialProbit", "\\operatorname{MultinomialProbit}")

    @classmethod
    def rv_op(
        cls, mu: Any, cov: Any, available: Any, *, simulator: GHK, size: Any = None, rng: Any = None
    ) -> TensorVariable:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(mu, cov, available, ndims_params=cls.ndims_params)
        # Fresh inputs keep the inner graph apart from the model's, and from its constants.
        outer = (rng, size, mu, cov, available)
        rng, size, mu, cov, available = inner = [x.type() for x in outer]
        batch = [size[k] for k in range(size.type.shape[0])]
        chol = pt.linalg.cholesky(checks.difference(cov)[..., 1:, 1:])
        next_rng, noise = draw(pt.random.normal, size=(*batch, mu.shape[-1] - 1), rng=rng)
        errors = (chol * noise[..., None, :]).sum(axis=-1)
        utility = mu + pt.concatenate([pt.zeros((*batch, 1)), errors], axis=-1)
        offered = pt.neq(available, 0)
        usable = pt.all((pt.abs(utility) < np.inf) | ~offered) & pt.all(pt.any(offered, axis=-1))
        choice = _require_drawable(pt.argmax(pt.switch(offered, utility, -np.inf), axis=-1), usable)
        op = cls(inputs=inner, outputs=[next_rng, choice], simulator=simulator)
        return op(*outer)

    def check_data(self, name: str, observed: Any, parameters: Sequence[TensorVariable]) -> None:
        _check_observed(name, observed, *parameters)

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

    def diagnose(
        self,
        name: str,
        observed: np.ndarray,
        parameters: Sequence[TensorVariable],
        value_of: Callable[[TensorVariable], np.ndarray],
    ) -> list[Finding]:
        cov = value_of(parameters[1])
        size, findings = cov.shape[-1], []
        offered = value_of(parameters[2]).reshape(-1, size).any(axis=0)
        counts = np.bincount(observed.ravel().astype(int), minlength=size)
        for j in np.flatnonzero(offered & (counts == 0)):
            message = (
                f"Alternative {j} of {name!r} was never chosen, so a constant or variance of its "
                "own has no finite estimate. Drop the alternative, or merge it with another."
            )
            findings.append(Finding("never chosen", message))
        if size > 2 and not graphs.is_data(parameters[1]):
            least = min(_least_eigenvalue(cov, base) for base in range(size))
            if least < _NEARLY_SINGULAR:
                message = (
                    f"The covariance of {name!r} is at the boundary: the utility differences are "
                    f"nearly singular (least eigenvalue of their correlations {least:.1e}). "
                    "Choose a structure with fewer parameters, or sample under a prior."
                )
                findings.append(Finding("singular covariance", message, parameters[1]))
        return findings


def _least_eigenvalue(cov: np.ndarray, base: int) -> float:
    matrix = np.delete(np.delete(checks.difference(cov, base), base, -1), base, -2)
    sd = np.sqrt(np.diagonal(matrix, axis1=-2, axis2=-1))
    return float(np.linalg.eigvalsh(matrix / sd[..., None] / sd[..., None, :]).min())


def _parameters(mu: Any, cov: Any, available: Any) -> tuple[TensorVariable, ...]:
    """Convert the arguments, check their shapes, and fix the number of alternatives."""
    mu = checks.as_tensor("mu", mu, "Give the mean utilities, shaped (N, J).")
    cov = checks.as_tensor("cov", cov, "Give a (J, J) matrix, such as ProbitCovariance's.")
    mu_shape, cov_shape = graphs.current_shape(mu), graphs.current_shape(cov)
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
    shape = graphs.current_shape(available)
    if available.ndim == 0 or shape[-1] not in (size, None):
        raise ValueError(f"available has shape {shape}, but must match mu's, {mu_shape}.")
    for argument, other in (("available", shape[:-1]), ("cov", cov_shape[:-2])):
        for a, b in zip(mu_shape[-2::-1], other[::-1], strict=False):
            if a != b and not {a, b} & {1, None}:
                raise ValueError(f"{argument} has {b} rows but mu has {a}. Give both one a unit.")
    if graphs.is_data(available):
        checks.check_available(np.asarray(graphs.typical_value(available)))
    return mu, cov, pt.specify_shape(available, (*[None] * (available.ndim - 1), size))


def _check_observed(name: str, observed: Any, mu: Any, cov: Any, available: Any) -> None:
    choice = checks.observed_numbers(name, observed, _CODES)
    if choice is None:
        return
    mean, offered = graphs.typical_value(mu), graphs.typical_value(available)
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
    checks.check_available(offered)
    checks.check_choices(name, choice, offered)
    remedy = "Fill in the value, drop the row, or rule the alternative out there with available=."
    checks.check_mu(name, mu, ~np.isfinite(mean) & (offered != 0), checks.choice_cell, remedy)
    if graphs.is_data(cov):
        checks.check_cov(np.asarray(graphs.typical_value(cov)))


class MultinomialProbit(Discrete):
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
    simulator : GHK, optional
        The draws. The default suits the number of alternatives.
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
        simulator: GHK | None = None,
        observed: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        mu, cov, available = _parameters(mu, cov, available)
        if observed is not None:
            _check_observed(name, observed, mu, cov, available)
            if not isinstance(observed, Variable):
                observed = checks.as_numbers("observed", observed, _CODES).astype(np.int64)
            sized = any(kwargs.get(key) is not None for key in ("shape", "size", "dims"))
            if not sized and mu.ndim == observed.ndim + 1 and 1 not in mu.type.shape:
                # Following mu, not the choices, lets pm.set_data predict for a new N.
                kwargs["shape"] = tuple(mu.shape[k] for k in range(observed.ndim))
        rv = super().__new__(
            cls,
            name,
            mu,
            cov,
            available=available,
            simulator=simulator,
            observed=observed,
            **kwargs,
        )
        if observed is not None:
            rv.owner.op.observed_as = name
        return rv

    @classmethod
    def dist(
        cls,
        mu: Any,
        cov: Any,
        *,
        available: Any = None,
        simulator: GHK | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """Create the distribution outside a model."""
        if not isinstance(simulator, GHK | None):
            raise TypeError(
                f"simulator must be settings such as GHK(draws=512); got {simulator!r}."
            )
        parameters = _parameters(mu, cov, available)
        return super().dist(parameters, simulator=simulator or GHK(), **kwargs)

    def support_point(rv: Any, size: Any, mu: Any, cov: Any, available: Any) -> TensorVariable:
        return pt.full(size, pt.argmax(pt.switch(available, mu, -np.inf), axis=-1))


@_logprob.register(MultinomialProbitRV)
def _choice_logp(
    op: Any, values: Any, rng: Any, size: Any, mu: Any, cov: Any, available: Any, **kwargs: Any
) -> TensorVariable:
    choice = graphs.before_cast(values[0])
    name = op.observed_as
    if name and graphs.is_data(choice) and graphs.is_data(available):
        # pm.set_data may have changed them since the model was built.
        offered = np.asarray(graphs.typical_value(available))
        checks.check_available(offered)
        checks.check_choices(name, np.asarray(graphs.typical_value(choice), float), offered)

    units = Units((choice, 0), (mu, 1), (cov, 2), (available, 1))
    mu, intact = graphs.with_stand_ins(mu, available)
    if intact is not None:
        choice = pt.switch(pt.all(intact, axis=-1), choice, -1)
    mu, cov = units.rows(mu, 1), units.rows(cov, 2, share=True)
    logp = ChoiceLogProb()(
        units.rows(choice, 0),
        units.rows(available, 1, share=True),
        mu,
        cov,
        anchor(mu),
        anchor(cov),
        *op.simulator.kernel_arguments(available.type.shape[-1] - 1),
    )[0]
    return units.restore(logp)
