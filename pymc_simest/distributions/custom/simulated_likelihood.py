"""A likelihood that a user writes given latent variables, which are integrated out."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution
from pymc.distributions.shape_utils import convert_shape
from pymc.pytensorf import collect_default_updates, normalize_rng_param
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_simest._compat import draw, logprob_dispatch, support_point_dispatch
from pymc_simest.distributions import checks
from pymc_simest.distributions.custom.given_latents import Conditional
from pymc_simest.distributions.custom.tracing import trace
from pymc_simest.distributions.protocol import SimulatedRV
from pymc_simest.distributions.weighted import Latents, WeightedRV
from pymc_simest.graph.draws import DrawPlan
from pymc_simest.graph.numpy_mode import compile_to_numpy
from pymc_simest.graph.values import non_finite_data, typical_value
from pymc_simest.simulators.settings import Plain, Simulator

_DATA = "Give numbers, with a row for each unit."
_AXES = "Latent variables have the unit as their first axis: add u[:, None] to an (N, T) array."
_cannot_draw = CheckAndRaise(
    NotImplementedError,
    "This SimulatedLikelihood cannot draw, as it was given logp= alone. Give it dist= too.",
)


class SimulatedLikelihoodRV(WeightedRV):
    """Takes the data's shape, the expressions that the user's functions use, and generators."""

    name = "simulated_likelihood"
    default_output = 0
    default_simulator = Plain()

    def __init__(
        self, *args: object, conditional: Conditional, simulator: Simulator, **kwargs: object
    ) -> None:
        self.conditional = conditional
        super().__init__(*args, simulator=simulator, **kwargs)

    def _distinction(self) -> tuple[object, ...]:
        return *super()._distinction(), self.conditional

    def definition(self) -> list[object]:
        return [*super().definition(), self.conditional.terms]

    def dist_params(self, node: Apply) -> tuple[TensorVariable, ...]:
        return tuple(node.inputs[1 : 1 + len(self.conditional.parameters)])

    def check_data(self, name: str, observed: object, parameters: Sequence[TensorVariable]) -> None:
        data = checked_numbers(name, observed, self.conditional.value.dtype)
        values = [typical_value(x) for x in parameters]
        if data is not None and not any(x is None for x in values):
            graph = (*parameters, self.conditional.terms)
            holes = any(not all(h.broadcastable) for x in graph for h in non_finite_data(x))
            _check_terms(name, self.conditional, data, values, holes)

    def latents(
        self, observed: np.ndarray, values: Sequence[np.ndarray], simulator: Simulator
    ) -> Latents:
        _check_simulator(simulator)
        conditional = self.conditional
        arguments = simulator.kernel_arguments(conditional.dimension)
        with np.errstate(all="ignore"):
            logp, weight, ratio, *draws = _weigher(conditional)(
                observed.astype(conditional.value.dtype), *values, *arguments
            )
            share = weight / np.where(np.isfinite(logp), weight.sum(axis=0), np.nan)
            effective = weight.sum(axis=0) / (share * ratio).sum(axis=0)
        mean, variance = {}, {}
        for name, x in zip(conditional.latent, draws, strict=True):
            mean[name] = np.einsum("rn,rn...->n...", share, x)
            variance[name] = np.einsum("rn,rn...->n...", share, (x - mean[name]) ** 2)
        return Latents(mean, variance, logp, effective, len(weight))


@lru_cache(maxsize=4)
def _weigher(conditional: Conditional) -> Callable[..., list[np.ndarray]]:
    value, *parameters = (x.type() for x in (conditional.value, *conditional.parameters))
    points, rule = pt.lmatrix(), pt.lvector()
    *outputs, latents = conditional.weigh(
        value, parameters, DrawPlan(Plain(), conditional.dimension), (points, rule)
    )
    return compile_to_numpy([value, *parameters, points, rule], [*outputs, *latents])


def _check_simulator(simulator: object) -> None:
    if not isinstance(simulator, Plain):
        raise TypeError(f"simulator must be settings such as Plain(draws=2048); got {simulator!r}.")


def checked_numbers(name: str, observed: object, dtype: str | None) -> np.ndarray | None:
    """Return the observed data, if they are finite and lose nothing as ``dtype``."""
    data = checks.observed_numbers(name, observed, _DATA)
    if data is None:
        return None
    if data.ndim == 0:
        raise ValueError(f"observed for {name!r} is a scalar. {_DATA}")
    whole = dtype is not None and not dtype.startswith("float")
    for bad, fault in (
        (~np.isfinite(data), "Fill it with any valid value, and multiply its term in logp by 0."),
        (whole & (data != np.floor(data)), "The distribution is discrete: give whole numbers."),
    ):
        if bad.any():
            cell = checks.first_true(bad)
            raise ValueError(
                f"observed for {name!r} is {data[cell]:g} in unit {cell[0]}, at {list(cell)} "
                f"({bad.sum()} such cells). {fault}"
            )
    return data


def observed_array(name: str, observed: object) -> tuple[np.ndarray | TensorVariable, str]:
    """Return checked data as PyMC is to get them, and their type: integers stay integers."""
    data = checked_numbers(name, observed, None)
    if isinstance(observed, Variable):
        return observed, observed.dtype
    if np.asarray(observed).dtype.kind in "biu":
        return checks.kept_whole(f"observed for {name!r}", np.asarray(data, "int64")), "int64"
    return np.asarray(data, pytensor.config.floatX), pytensor.config.floatX


def _check_terms(
    name: str,
    conditional: Conditional,
    data: np.ndarray,
    values: Sequence[np.ndarray | None],
    holes: bool,
) -> None:
    """Try the density at a few draws. A slip in broadcasting would give a wrong number."""
    c, n_units = conditional, len(data)
    inputs = [c.value, *c.parameters]
    quantile = compile_to_numpy([*inputs, c.uniform], list(c.quantile), rewrite=False)
    density = compile_to_numpy([*inputs, *c.latent.values()], c.terms, rewrite=False)
    given = (data.astype(c.value.dtype), *values)

    def terms(moved: np.ndarray) -> np.ndarray:
        uniform = np.where(moved[:, None], 0.7, np.full((n_units, c.dimension), 0.45))
        try:
            with np.errstate(all="ignore"):
                return np.asarray(density(*given, *quantile(*given, uniform)))
        except (ValueError, IndexError, AssertionError) as error:
            reason = str(error).splitlines()[0]
            raise ValueError(
                f"The density of {name!r} fails on observed data of shape {data.shape}: "
                f"{reason} {_AXES}"
            ) from error

    index = np.arange(n_units)
    base = terms(index < 0)
    if base.ndim == 0 or base.shape != data.shape[: base.ndim]:
        raise ValueError(
            f"The density of {name!r} has shape {base.shape} but observed has shape {data.shape}. "
            f"Return a term for each unit, or for each cell. {_AXES}"
        )
    for moved in (index % 2 == 0, index < n_units // 2):
        same = np.isclose(terms(moved), base, rtol=1e-10, atol=0, equal_nan=True)
        if (tied := ~moved & ~same.reshape(n_units, -1).all(axis=1)).any():
            raise ValueError(
                f"The density of {name!r} in unit {np.argmax(tied)} depends on other units' latent "
                f"variables. Put all outcomes that share one into the same row. {_AXES}"
            )
    if holes and np.isnan(base).any():
        raise ValueError(
            f"The density of {name!r} is NaN in unit {checks.first_true(np.isnan(base))[0]}, and "
            "the data behind it are not all finite. Fill in the value, or drop the unit."
        )


class SimulatedLikelihood(Distribution):
    r"""Any model in which units are independent given latent variables of their own.

    .. math::

        p(y_i) = \int p(y_i \mid u_i)\, dG(u_i) \approx \frac1R \sum_r p(y_i \mid G^{-1}(z_{ir}))

    The uniforms z are fixed (Stern 1999, eq. 1.15), so the log-probability is a smooth function
    with one value for each unit. Write ``logp`` or ``dist`` for all units at one draw, as if the
    latent variables were in the model; they may use any of the model's variables and data.

    Parameters
    ----------
    latent : dict
        Each latent variable's name and its continuous ``.dist()``, which needs an inverse CDF
        or must be ``MvNormal``. With no batch shape, each unit gets one draw of it; otherwise
        the first axis is the unit, of length N or 1.
    logp : callable, optional
        ``logp(value, **latent)`` gives the conditional log-density: a term for each unit, or
        for each cell of ``value``. The default is that of ``dist``.
    dist : callable, optional
        ``dist(**latent)`` gives the data's conditional ``.dist()``. Predictive draws need it.
    simulator : Plain, optional
        The default is ``Plain()``.
    observed : array_like, shape (N, ...)
        The data, with a row for each unit.
    """

    rv_type = SimulatedLikelihoodRV

    def __new__(
        cls,
        name: str,
        latent: Mapping[str, TensorVariable],
        *,
        logp: Callable[..., TensorVariable] | None = None,
        dist: Callable[..., TensorVariable] | None = None,
        simulator: Plain | None = None,
        observed: object = None,
        **kwargs: object,
    ) -> TensorVariable:
        options = {"logp": logp, "dist": dist, "simulator": simulator, **kwargs}
        if observed is not None:
            observed, dtype = observed_array(name, observed)
            options |= {"dtype": dtype, "_observed": (name, observed)}
        return super().__new__(cls, name, latent, observed=observed, **options)

    @classmethod
    def dist(
        cls,
        latent: Mapping[str, TensorVariable],
        *,
        logp: Callable[..., TensorVariable] | None = None,
        dist: Callable[..., TensorVariable] | None = None,
        simulator: Plain | None = None,
        shape: object = None,
        dtype: str | None = None,
        _observed: tuple[str, object] | None = None,
    ) -> TensorVariable:
        """Create the distribution outside a model, for data of ``shape``."""
        simulator = Plain() if simulator is None else simulator
        _check_simulator(simulator)
        if not isinstance(latent, Mapping) or not latent:
            raise TypeError(
                "latent must be a dict of names and distributions, such as "
                f"{{'u': pm.Normal.dist(0, sigma)}}; got {latent!r}."
            )
        if logp is None and dist is None:
            raise TypeError("Give logp=, dist= or both, to say how the data follow from latent.")
        if not (shape := convert_shape(shape)):
            raise ValueError("Give observed=, dims= or shape=, with the unit as the first axis.")
        lengths = pt.cast(pt.stack(list(shape)), "int64")
        now = typical_value(lengths)
        known = (None,) * len(shape) if now is None else tuple(now.tolist())
        conditional, used = trace(latent, logp, dist, known, dtype or pytensor.config.floatX)

        inputs, sample = [conditional.shape, *conditional.parameters], conditional.sample
        if sample is None:  # a random condition keeps the error from being raised while compiling
            never = draw(pt.random.uniform, rng=normalize_rng_param(None))[1] < 0
            blank = pt.zeros([inputs[0][k] for k in range(len(shape))], conditional.value.dtype)
            sample = _cannot_draw(blank, never)
        updates = collect_default_updates(inputs=inputs, outputs=(sample,))
        op = SimulatedLikelihoodRV(
            inputs=[*inputs, *updates],
            outputs=[sample, *updates.values()],
            ndim_supp=len(shape) - 1,
            simulator=simulator,
            conditional=conditional,
        )
        if _observed is not None:
            op.check_data(*_observed, used)
        return op(lengths, *used, *updates)


@support_point_dispatch.register(SimulatedLikelihoodRV)
def zeros_like_data(
    op: SimulatedRV, rv: TensorVariable, lengths: TensorVariable, *others: TensorVariable
) -> TensorVariable:
    """Return the support point of a variable whose first input is its shape."""
    return pt.zeros([lengths[k] for k in range(rv.ndim)], rv.dtype)


@logprob_dispatch.register(SimulatedLikelihoodRV)
def _simulated_logp(
    op: SimulatedLikelihoodRV,
    values: Sequence[TensorVariable],
    lengths: TensorVariable,
    *inputs: TensorVariable,
    **kwargs: object,
) -> TensorVariable:
    conditional = op.conditional
    parameters = inputs[: len(conditional.parameters)]
    plan = DrawPlan(op.simulator, conditional.dimension)
    return conditional.weigh(values[0], parameters, plan, plan.arrays())[0].astype(
        pytensor.config.floatX
    )
