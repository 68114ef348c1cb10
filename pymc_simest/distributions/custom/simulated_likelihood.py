"""A likelihood that a user writes given latent variables, which are integrated out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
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
from pymc_simest.distributions.custom.blocks import Blocks, in_blocks
from pymc_simest.distributions.custom.given_latents import Conditional
from pymc_simest.distributions.custom.lifting import example_of
from pymc_simest.distributions.custom.tracing import trace
from pymc_simest.distributions.custom.trial import check_density, check_unit
from pymc_simest.distributions.descriptions import Grouping, ResidualKind, Score
from pymc_simest.distributions.protocol import Given, SimulatedRV
from pymc_simest.distributions.weighted import Latents, WeightedRV
from pymc_simest.graph.draws import DrawPlan
from pymc_simest.graph.integration import LatentPlan
from pymc_simest.graph.simulations import simulations
from pymc_simest.graph.values import is_data, typical_value
from pymc_simest.simulators.settings import LaplaceImportance, Plain, Simulator, latent_simulator

_DATA = "Give numbers, with a row for each unit."
_MOST_FITTED = 100  # latent variables; each unit's Hessian takes their cube in time
_MOST_IN_ONE_GRAPH = 2**20  # draws times cells
_cannot_draw = CheckAndRaise(
    NotImplementedError,
    "This SimulatedLikelihood cannot draw, as it was given logp= alone. Give it dist= too.",
)


class SimulatedLikelihoodRV(WeightedRV):
    """Takes the data's shape, the expressions that the user's functions use, and generators."""

    name = "simulated_likelihood"
    default_output = 0

    def __init__(
        self,
        *args: object,
        blocks: Blocks,
        unit_labels: Sequence[object] | None,
        simulator: Simulator,
        **kwargs: object,
    ) -> None:
        self.blocks, self.conditional, self.unit_labels = blocks, blocks.conditional, unit_labels
        super().__init__(*args, simulator=simulator, **kwargs)

    @property
    def default_simulator(self) -> Simulator:  # type: ignore[override]
        return _default_simulator(self.blocks)

    def _distinction(self) -> tuple[object, ...]:
        return *super()._distinction(), self.conditional

    def definition(self) -> list[object]:
        return [*super().definition(), self.conditional.terms]

    def dist_params(self, node: Apply) -> tuple[TensorVariable, ...]:
        return tuple(node.inputs[1 : 1 + len(self.conditional.parameters)])

    def grouping(self, node: Apply) -> Grouping | None:
        if self.conditional.unit is None:
            return None
        codes = np.asarray(typical_value(self.dist_params(node)[-1]))
        return Grouping(codes, self.unit_labels or range(codes.max() + 1))

    def residuals(self, given: Given) -> ResidualKind:
        return super().residuals(given) if self.conditional.dimension else Score()

    def check_data(self, name: str, observed: object, parameters: Sequence[TensorVariable]) -> None:
        data = checked_numbers(name, observed, self.conditional.value.dtype)
        values = [x for x in map(typical_value, parameters) if x is not None]
        if data is not None and len(values) == len(parameters):
            check_density(name, self.conditional, data, parameters, values)

    def plan(self, simulator: Simulator) -> DrawPlan | None:
        """Return the draws under some settings; a sum over discrete values needs none."""
        dimension = self.conditional.dimension
        return LatentPlan(latent_simulator(simulator), dimension) if dimension else None

    def moment_simulator(self) -> Simulator:
        fitted = isinstance(self.simulator, LaplaceImportance) and self.simulator.draws is None
        return replace(self.simulator, draws=1024) if fitted else self.simulator

    def latents(
        self, observed: np.ndarray, values: Sequence[np.ndarray], simulator: Simulator
    ) -> Latents:
        with np.errstate(all="ignore"):
            return Latents.of(self.blocks.integration(observed, values, self.plan(simulator)))


def _default_simulator(blocks: Blocks) -> LaplaceImportance | Plain:
    conditional = blocks.conditional
    fits = conditional.smooth and not blocks.bounded and not simulations(conditional.terms)
    return LaplaceImportance() if fits and conditional.dimension <= _MOST_FITTED else Plain()


def _in_one_graph(conditional: Conditional, simulator: Simulator) -> bool:
    """Say whether ``Conditional.plain_logp`` can serve."""
    return isinstance(simulator, Plain) and conditional.unit is None and not conditional.codes


def _unit_codes(unit: object) -> tuple[TensorVariable | None, list[object] | None]:
    """Return each row's unit as a code, and the units' labels if it was given by those."""
    if unit is None:
        return None, None
    if isinstance(unit, TensorVariable):
        if unit.ndim != 1 or unit.dtype[:3] not in ("int", "uin") or not is_data(unit):
            raise ValueError(
                "As a tensor, unit must be data with an integer code for each row, from 0. "
                "pandas.factorize makes such codes."
            )
        return unit.astype("int64"), None
    if np.ndim(unit) != 1:  # type: ignore[arg-type]
        raise ValueError(f"unit must have a label for each row of observed; got {unit!r}.")
    column = pd.Series(unit)
    # If every unit has one row, an array by unit and one by row must mean the same.
    codes, labels = pd.factorize(column, sort=not column.is_unique)
    if (codes < 0).any():
        raise ValueError(f"unit is missing in row {codes.argmin()}. Give every row its unit.")
    return pt.constant(codes.astype(np.int64)), labels.tolist()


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


class SimulatedLikelihood(Distribution):
    r"""Any model in which units are independent given latent variables of their own.

    .. math::

        p(y_i) = \int p(y_i \mid u_i)\, dG(u_i) \approx \frac1R \sum_r p(y_i \mid G^{-1}(z_{ir}))

    The uniforms z are fixed, so the log-probability is a smooth function with one value for each
    unit. By default the draws are moved to where each unit's data put its latent variables, and
    weighted so that the mean stays unbiased.

    Write ``logp`` or ``dist`` for all units at one draw, as if the latent variables were in the
    model; they may use any of the model's variables and data.

    Parameters
    ----------
    latent : dict
        Each latent variable's name and its ``.dist()``, which may be built from the others. A
        continuous one needs an inverse CDF, or must be ``MvNormal``. A discrete one is summed
        over. With no batch shape, each unit gets one draw of it; otherwise the first axis is the
        unit, of length N or 1.
    logp : callable, optional
        ``logp(value, **latent)`` gives the conditional log-density: a term for each unit, or
        for each cell of ``value``. The default is that of ``dist``.
    dist : callable, optional
        ``dist(**latent)`` gives the data's conditional ``.dist()``. Predictive draws need it.
    unit : array_like, optional
        For data in long format: each row's unit, as a label, or as ``pm.Data`` with codes from 0.
        The functions then get the latent variables by row. The units are in their labels' order.
    simulator : LaplaceImportance or Plain, optional
        The default is ``LaplaceImportance()`` if the density is smooth, and ``Plain()`` if not.
    observed : array_like, shape (N, ...)
        The data, with a row for each unit, or under ``unit`` any number of rows.
    shape, dtype : optional
        Those of the outcome. They are needed only where there are no observed data to show them.

    References
    ----------
    [Stern1999]_, eq. 1.15. In the manual: :doc:`/own-likelihoods`.

    Examples
    --------
    Poisson counts with a normal effect for each unit:

    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(200, 4))  # units, periods
    >>> index = 0.5 * x + rng.normal(0, 0.7, (200, 1))
    >>> y = rng.poisson(np.exp(index))
    >>> with pm.Model():
    ...     slope, sigma_u = pm.Normal("slope", 0, 5), pm.HalfNormal("sigma_u")
    ...     count = ps.SimulatedLikelihood(
    ...         "count",
    ...         latent={"u": pm.Normal.dist(0, sigma_u)},
    ...         dist=lambda u: pm.Poisson.dist(pt.exp(slope * x + u[:, None])),
    ...         observed=y,
    ...     )
    ...     fit = ps.fit_msl()
    >>> print(fit.params["sigma_u"].values.round(1))
    0.5
    """

    rv_type = SimulatedLikelihoodRV

    def __new__(
        cls,
        name: str,
        latent: Mapping[str, TensorVariable],
        *,
        logp: Callable[..., TensorVariable] | None = None,
        dist: Callable[..., TensorVariable] | None = None,
        unit: object = None,
        simulator: LaplaceImportance | Plain | None = None,
        observed: object = None,
        **kwargs: object,
    ) -> TensorVariable:
        options = {"logp": logp, "dist": dist, "unit": unit, "simulator": simulator, **kwargs}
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
        unit: object = None,
        simulator: LaplaceImportance | Plain | None = None,
        shape: object = None,
        dtype: str | None = None,
        _observed: tuple[str, object] | None = None,
    ) -> TensorVariable:
        """Create the distribution outside a model, for data of ``shape``."""
        latent_simulator(simulator)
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
        name, observed = _observed or ("The variable", None)
        codes, labels = _unit_codes(unit)
        if codes is not None:
            check_unit(name, np.asarray(typical_value(codes)), known[0])
        dtype = dtype or pytensor.config.floatX
        conditional, used = trace(latent, logp, dist, known, dtype, codes)
        data, examples = (
            checked_numbers(name, observed, conditional.value.dtype) if _observed else None,
            None,
        )
        values = [x for x in map(example_of, used) if x is not None]
        if now is not None and len(values) == len(used):
            if data is not None:
                check_density(name, conditional, data, used, values)
            example = np.ones(now) if data is None else data
            examples = [example.astype(conditional.value.dtype), *values]
        blocks = in_blocks(name, conditional, examples)
        simulator = simulator or _default_simulator(blocks)
        if simulations(conditional.terms) and not _in_one_graph(conditional, simulator):
            raise ValueError(
                f"The density of {name!r} holds a simulation of its own. That needs "
                "simulator=ps.Plain(), continuous latent variables, and a row for each unit."
            )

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
            blocks=blocks,
            unit_labels=labels,
        )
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
    plan, shape = op.plan(op.simulator), typical_value(lengths)
    if plan and _in_one_graph(conditional, op.simulator):
        small = shape is None or plan.count * shape.prod() <= _MOST_IN_ONE_GRAPH
        if small or simulations(conditional.terms):
            return conditional.plain_logp(values[0], parameters, plan).astype(
                pytensor.config.floatX
            )
    return op.blocks.logp(values[0], parameters, plan).astype(pytensor.config.floatX)
