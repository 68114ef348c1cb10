"""The logit with random coefficients that stay with a person over their choices."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_simest._compat import draw
from pymc_simest.distributions import base, checks, choices
from pymc_simest.distributions.covariance.singularity import Covariance
from pymc_simest.distributions.expectations import Expected, logit_choices
from pymc_simest.distributions.protocol import Finding, Latents, Names, WeightedRV
from pymc_simest.graph.batch import Batch, stretchable
from pymc_simest.graph.kernel_op import LogProbOp
from pymc_simest.graph.values import before_cast, current_shape, held, is_data, typical_value
from pymc_simest.kernels.logit.choice_panel import GRADIENT_IN_X, logit_kernel
from pymc_simest.kernels.uniforms import ADAPTIVE
from pymc_simest.kernels.weights import GRADIENT, MOMENTS, VALUE
from pymc_simest.simulators.normal import check_covariance
from pymc_simest.simulators.settings import LaplaceImportance, Plain, latent_simulator

_ARGUMENTS = ("X", "mean", "sd", "corr", "lognormal", "mu", "available", "present")
_COVARIATES = "Give it the shape (N, T, J, K): people, tasks, alternatives and coefficients."
_require_drawable = CheckAndRaise(
    ValueError,
    "MixedLogit cannot draw: sd must not be negative, corr must be positive definite, every "
    "present task needs an available alternative, and X and mu must be finite there.",
)


class LogitLogProb(LogProbOp):
    """Wraps :func:`~pymc_simest.kernels.logit.choice_panel.logit_kernel`, where X is data."""

    dtypes = ("float64", "bool", "float64", "float64", "float64", "float64", "int64", "int64")
    differentiable: ClassVar[tuple[int, ...]] = (2, 3, 4)
    kernel = staticmethod(logit_kernel)

    @property
    def flag(self) -> int:
        return GRADIENT if self.gradient else VALUE


class LogitLogProbInX(LogitLogProb):
    """The same, where X depends on parameters."""

    differentiable = (2, 3, 4, 5)

    @property
    def flag(self) -> int:
        return GRADIENT_IN_X if self.gradient else VALUE


def _loading(sd: TensorVariable, corr: TensorVariable) -> TensorVariable:
    """Return L with L L' the covariance; NaN if there is none."""
    return pt.switch(held(sd) >= 0, sd, np.nan)[..., None] * pt.linalg.cholesky(corr)


def _kernel_arguments(simulator: Any, lognormal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size = len(lognormal)
    if isinstance(simulator, LaplaceImportance):
        # The points serve two proposals. Log-normal coefficients curve the target, and need more.
        default = simulator.draws_for(size) * (8 if lognormal.any() and size > 1 else 2)
        step = 1 + simulator.antithetic
        half = step * math.ceil((simulator.draws or default) / (2 * step))
        simulator = replace(simulator, draws=half)
    points, rule = simulator.kernel_arguments(size)
    return points, np.append(rule, lognormal)


class MixedLogitRV(WeightedRV):
    """One person's choices. Absent tasks hold 0."""

    name = "mixed_logit"
    extended_signature = "[rng],[size],(t,j,k),(k),(s),(k,k),(k),(m,n),(a,j),(p)->[rng],(t)"
    _print_name = ("MixedLogit", "\\operatorname{MixedLogit}")

    @staticmethod
    def simulate(rng: Any, batch: Sequence[Any], *parameters: Any, **settings: Any) -> Any:
        X, mean, sd, corr, lognormal, mu, available, present = parameters
        rng, z = draw(pt.random.normal, size=(*batch, X.shape[-1]), rng=rng)
        normal = mean + (_loading(sd, corr) * z[..., None, :]).sum(axis=-1)
        beta = pt.switch(lognormal, pt.exp(normal * lognormal), normal)
        rng, errors = draw(
            pt.random.gumbel, 0.0, 1.0, size=(*batch, X.shape[-3], X.shape[-2]), rng=rng
        )
        utility = mu + (X * beta[..., None, None, :]).sum(axis=-1) + errors
        choice, usable = choices.best(utility, available, present)
        return rng, _require_drawable(choice, usable)

    def check_data(self, name: str, observed: Any, parameters: Sequence[TensorVariable]) -> None:
        _check_observed(name, observed, parameters)

    def alternatives(self, parameters: Sequence[TensorVariable]) -> TensorVariable:
        return choices.offers(*parameters[-2:])

    def expected(self, values: Sequence[np.ndarray], anchors: Sequence[np.ndarray]) -> Expected:
        X, mean, sd, corr, lognormal, mu, available, _ = values
        size, k = X.shape[-2:]
        loading = sd.reshape(-1, 1) * np.linalg.cholesky(corr.reshape(k, k))

        def cells(x: np.ndarray) -> np.ndarray:
            return np.broadcast_to(x, X.shape[:-1]).reshape(-1, size)

        def coefficients(z: np.ndarray) -> np.ndarray:
            normal = mean.ravel() + z @ loading.T
            return np.where(lognormal.ravel(), np.exp(normal * lognormal.ravel()), normal)

        given = X.reshape(-1, size, k), cells(mu), cells(available) != 0
        shares, slopes = logit_choices(*given, coefficients, self.simulator.random_seed)

        def slope(change: Sequence[np.ndarray]) -> np.ndarray:
            both = np.dstack([cells(change[5]), change[0].reshape(-1, size, k)])
            return np.einsum("njlk,nlk->nj", slopes, both)

        return Expected(shares, slope)

    def observations(
        self, observed: np.ndarray, parameters: Sequence[TensorVariable]
    ) -> np.ndarray:
        return base.present_cells(parameters[-1], observed.shape)

    def covariance(self, parameters: Sequence[TensorVariable]) -> Covariance:
        return Covariance(parameters[3], "coefficients", "correlations")

    def diagnose(
        self,
        names: Names,
        observed: np.ndarray,
        parameters: Sequence[TensorVariable],
        value_of: Callable[[TensorVariable], np.ndarray],
    ) -> list[Finding]:
        offered = choices.offers(*(value_of(x) for x in parameters[-2:]))
        # The fit reports a singular correlation itself, and the weights need its Cholesky factor.
        singular = self.covariance(parameters).least_eigenvalue(value_of(parameters[3])) < 1e-12
        return [
            *choices.never_chosen(names, observed, offered),
            *([] if singular else super().diagnose(names, observed, parameters, value_of)),
        ]

    def draws_in(self, points: np.ndarray, rule: np.ndarray) -> int:
        return super().draws_in(points, rule) * int(1 + rule[ADAPTIVE])

    def moment_simulator(self) -> LaplaceImportance:
        return LaplaceImportance(1024, random_seed=self.simulator.random_seed)

    def latents(
        self, observed: np.ndarray, values: Sequence[np.ndarray], simulator: Any
    ) -> Latents:
        X, mean, sd, corr, lognormal, mu, available, present = values
        *batch, n_tasks = observed.shape
        cells, k = (n_tasks, *X.shape[-2:-1]), X.shape[-1]

        def rows(x: np.ndarray, core: tuple[int, ...], flat: Any, dtype: Any = float) -> np.ndarray:
            return np.array(np.broadcast_to(x, (*batch, *core)), dtype, order="C").reshape(
                -1, *flat
            )

        check_covariance(corr)
        loading = np.where(sd >= 0, sd, np.nan)[..., None] * np.linalg.cholesky(corr)
        n_cells = cells[0] * cells[1]
        points, rule = _kernel_arguments(latent_simulator(simulator), lognormal)
        logp, *_, effective, moments = logit_kernel()(
            rows(observed, (n_tasks,), [n_tasks]),
            rows(choices.offers(available, present), cells, [n_cells], bool),
            rows(mu, cells, [n_cells]),
            rows(mean, (k,), [k]),
            rows(loading, (k, k), [k, k]),
            rows(X, (*cells, k), [n_cells, k]),
            points,
            rule,
            MOMENTS,
        )
        first, second = ({"coefficient": moments[:, m].reshape(*batch, k)} for m in (0, 1))
        draws = self.draws_in(points, rule)
        effective = np.minimum(effective, draws)
        return Latents(first, second, logp.reshape(batch), effective.reshape(batch), draws)

    def labelled_like(self, name: str, parameters: Sequence[TensorVariable]) -> Any:
        return parameters[1]


def _parameters(*given: Any) -> list[TensorVariable]:
    """Convert the arguments, in the order of ``_ARGUMENTS``, and check their shapes."""
    X, mean, sd, corr, lognormal, mu, available, present = given
    X = checks.as_tensor("X", X, _COVARIATES)
    shape = current_shape(X)
    if X.ndim < 3 or None in shape[-2:] or shape[-2] in (0, 1) or 0 in shape:
        raise ValueError(
            f"X has shape {shape}, but needs known numbers of coefficients and of two or more "
            f"alternatives. {_COVARIATES}"
        )
    size, k, owner = shape[-2], shape[-1], f"X has shape {shape}"
    assert size is not None and k is not None
    each = f"Give one value for each of the {k} coefficients, shared or in a row for each person."
    mean = pt.atleast_1d(checks.as_tensor("mean", mean, each))
    sd = pt.atleast_1d(checks.as_tensor("sd", sd, each)).astype("float64")
    corr = checks.as_tensor("corr", np.eye(k) if corr is None else corr, "Give a matrix.")
    for argument, own in (
        ("mean", current_shape(mean)[-1:]),
        ("corr", current_shape(corr)[-2:]),
    ):
        if len(own) != 1 + (argument == "corr") or not set(own) <= {k, None}:
            raise ValueError(f"{argument} ends in the shape {own} but {owner}, so it needs {k}.")
    if (matrix := typical_value(corr)) is not None:
        diagonal = np.diagonal(matrix, axis1=-2, axis2=-1)
        if not np.allclose(diagonal, 1) or not np.allclose(matrix, matrix.swapaxes(-1, -2)):
            raise ValueError(
                f"corr must be symmetric with a diagonal of 1; its diagonal is {diagonal}. Give "
                "the correlations, as ProbitCorrelation does, and put the scales in sd."
            )
        if is_data(corr):
            check_covariance(matrix)
    flags = np.asarray(
        getattr(lognormal, "data", lognormal)
        if isinstance(lognormal, TensorVariable)
        else lognormal
    )
    if flags.dtype != bool or flags.shape not in ((), (k,)):
        raise ValueError(
            f"lognormal must be True or False, or a list of {k} of them; got {lognormal!r}."
        )
    mu = checks.as_tensor("mu", mu, choices.CELLS)
    mu = pt.shape_padleft(mu, max(2 - mu.ndim, 0))
    available, present = choices.as_available(available, size), base.as_present(present)
    people = [None if n == 1 else n for n in (*[None] * 4, *shape[:-3])]
    for argument, x, core, remedy in (
        ("mean", mean, [k], each),
        ("sd", sd, [k], each),
        ("mu", mu, shape[-3:-1], choices.CELLS),
        ("available", available, shape[-3:-1], choices.CELLS),
        ("present", present, shape[-3:-2], base.PANEL),
    ):
        base.check_shape(argument, x, (*people, *core), owner, remedy)
    flags = pt.as_tensor(np.array(np.broadcast_to(flags, k)))
    return [
        X,
        mean,
        stretchable(sd, [k]),
        corr,
        flags,
        stretchable(mu, shape[:-1]),
        available,
        present,
    ]


def _check_observed(name: str, observed: Any, parameters: Sequence[TensorVariable]) -> None:
    X, *_, mu, available, present = parameters
    offered = choices.check_observed(name, observed, available, present)
    if offered is None:
        return
    shape = current_shape(X)
    tasks = shape[-3] in (offered.shape[-2], None)
    if (
        X.ndim != offered.ndim + 1
        or not tasks
        or not checks.broadcasts_to(shape[:-1], offered.shape)
    ):
        raise ValueError(
            f"X has shape {shape} but observed for {name!r} has shape {offered.shape[:-1]}. "
            f"{_COVARIATES}"
        )
    base.check_shape("mu", mu, offered.shape, f"X has shape {shape}", choices.CELLS)
    choices.check_utility(name, "X", X, offered)
    choices.check_utility(name, "mu", mu, offered)


class MixedLogit(base.SimulatedDiscrete):
    r"""Logit choices under random coefficients, which a person keeps over their T tasks.

    .. math::

        y_{it} = \arg\max_j (\mu_{itj} + X_{itj} \beta_i + \text{Gumbel}), \qquad
        \beta_i \sim N(\text{mean}, \text{sd} \cdot \text{corr} \cdot \text{sd})

    This is Stern's (1999) eq. 2.11 as the true model. The coefficients are integrated out on
    fixed draws; the log-probability has one value for each person.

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
    """

    rv_type = MixedLogitRV
    rv_op = MixedLogitRV.rv_op

    def __new__(
        cls,
        name: str,
        X: Any,
        mean: Any,
        sd: Any,
        *,
        corr: Any = None,
        lognormal: Any = False,
        mu: Any = 0,
        available: Any = None,
        present: Any = None,
        simulator: LaplaceImportance | Plain | None = None,
        observed: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        parameters = _parameters(X, mean, sd, corr, lognormal, mu, available, present)
        arguments = dict(zip(_ARGUMENTS, parameters, strict=True))
        if observed is not None:
            _check_observed(name, observed, parameters)
            shape = base.observed_shape(observed)
            for key, core in (("X", 2), ("available", 1), ("present", 0)):
                arguments[key] = stretchable(arguments[key], (*shape, *[1] * core))
        leader, present = (arguments["X"], 2), arguments["present"]
        return cls._add(
            name, arguments | {"simulator": simulator}, observed, leader, present, kwargs
        )

    @classmethod
    def dist(
        cls,
        X: Any,
        mean: Any,
        sd: Any,
        *,
        corr: Any = None,
        lognormal: Any = False,
        mu: Any = 0,
        available: Any = None,
        present: Any = None,
        simulator: LaplaceImportance | Plain | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """Create the distribution outside a model."""
        parameters = _parameters(X, mean, sd, corr, lognormal, mu, available, present)
        return super().dist(parameters, simulator=latent_simulator(simulator), **kwargs)

    def support_point(rv: Any, size: Any, X: Any, *others: Any) -> TensorVariable:
        first = choices.best(pt.zeros(()), *others[-2:])[0]
        return pt.full((*(size[k] for k in range(rv.ndim - 1)), X.shape[-3]), first)


@_logprob.register(MixedLogitRV)
def _tasks_logp(op: Any, values: Any, rng: Any, size: Any, *parameters: Any, **kwargs: Any) -> Any:
    X, mean, sd, corr, lognormal, mu, available, present = parameters
    choice = before_cast(values[0])
    base.recheck(op, checks.check_panel_choices, choice, available, present)
    kernel = LogitLogProb() if is_data(X) else LogitLogProbInX()
    choice, offered, (mu, X) = choices.made_safe(choice, available, present, [mu, X])
    loading = _loading(sd, corr)
    units = Batch((choice, 1), (X, 3), (mu, 2), (offered, 2), (mean, 1), (loading, 2))
    X = units.rows(X, 3)
    n_units, n_cells = X.shape[0], X.shape[1] * X.shape[2]
    offered, mu = (
        pt.broadcast_to(units.rows(x, 2, share=True), (n_units, X.shape[1], X.shape[2])).reshape(
            (n_units, n_cells)
        )
        for x in (offered, mu)
    )
    logp = kernel(
        units.rows(choice, 1),
        offered,
        mu,
        units.rows(mean, 1, share=True),
        units.rows(loading, 2, share=True),
        X.reshape((n_units, n_cells, X.shape[3])),
        *_kernel_arguments(op.simulator, np.asarray(typical_value(lognormal))),
    )[0]
    return units.restore(logp)
