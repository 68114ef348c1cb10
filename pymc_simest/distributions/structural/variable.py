"""The ``Structural`` distribution."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.distribution import Distribution
from pymc.distributions.shape_utils import convert_shape
from pymc.pytensorf import collect_default_updates
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.type import TensorType
from scipy.special import logsumexp

from pymc_simest._compat import logprob_dispatch, support_point_dispatch
from pymc_simest.annotations import Workers
from pymc_simest.distributions import checks
from pymc_simest.distributions.custom.latent_rows import for_each_unit, hidden_draws
from pymc_simest.distributions.custom.simulated_likelihood import (
    checked_numbers,
    observed_array,
    zeros_like_data,
)
from pymc_simest.distributions.custom.tracing import (
    call_traced,
    closed_over,
    data_shaped,
)
from pymc_simest.distributions.structural.bank import Measurement, Reweighting, Structure
from pymc_simest.distributions.structural.blocks import WeightBlocks
from pymc_simest.distributions.structural.latent import Latent, range_depends_on
from pymc_simest.distributions.structural.solving import BlackBox, Solve, check_names
from pymc_simest.distributions.weighted import Latents, WeightedRV, Weights
from pymc_simest.graph.numpy_mode import compile_to_numpy
from pymc_simest.graph.values import held, is_data, substituted, typical_value
from pymc_simest.simulators.settings import Ackerberg, Simulator
from pymc_simest.simulators.textbook import Frequency


class StructuralRV(WeightedRV):
    """Takes the structure's values, and then generators."""

    name = "structural"
    default_output = 0

    def __init__(
        self,
        *args: object,
        structure: Structure,
        blocks: WeightBlocks | None,
        simulator: Simulator,
        **kwargs: object,
    ) -> None:
        self.structure, self.blocks = structure, blocks
        super().__init__(*args, simulator=simulator, **kwargs)

    @property
    def default_simulator(self) -> Simulator:  # type: ignore[override]
        return replace(self.simulator, draws=None)

    def _distinction(self) -> tuple[object, ...]:
        return *super()._distinction(), self.structure

    def definition(self) -> list[object]:
        return [*super().definition(), self.structure.box.job.function]

    def dist_params(self, node: Apply) -> tuple[TensorVariable, ...]:
        return tuple(x for x in node.inputs if isinstance(x, TensorVariable))

    def refined(self, factor: int) -> Simulator:
        return replace(
            self.simulator.reseeded(1), draws=factor * self.structure.n_draws(self.simulator)
        )

    def check_data(self, name: str, observed: object, parameters: Sequence[TensorVariable]) -> None:
        structure = self.structure
        if (data := checked_numbers(name, observed, str(self.output_types[0].dtype))) is None:
            return
        inputs = structure.split(parameters)[1][: structure.n_data]
        for key, x in zip(
            structure.box.job.names[len(structure.latent.names) :], inputs, strict=False
        ):
            rows = np.asarray(typical_value(x))
            if rows.shape[:1] != data.shape[:1]:
                raise ValueError(
                    f"data[{key!r}] has shape {rows.shape}, but {name!r} has {len(data)} units. "
                    "Give a row for each; what all units share goes in parameters."
                )
            if (bad := ~np.isfinite(rows)).any():
                raise ValueError(
                    f"data[{key!r}] is not finite in unit {checks.first_true(bad)[0]}. Fill in the "
                    "value, or drop the unit."
                )
        for x in structure.split(parameters)[0][1:]:
            if x.ndim and (value := typical_value(x)) is not None:
                remedy = "Fill in the value, or drop the unit."
                checks.check_finite(name, x, ~np.isfinite(value), _unit, remedy, "latent")

    def reweighting(self, simulator: Simulator) -> Reweighting:
        """Return a new use of the solved draws, for a likelihood."""
        if self.structure.error is None or not isinstance(simulator, Ackerberg):
            raise NotImplementedError(
                f"{self.structure.name!r} has no likelihood, so only fit_msm can estimate it. For "
                "one, give it both error= and simulator=ps.Ackerberg()."
            )
        return Reweighting(self.structure, simulator)

    def _terms(
        self,
        observed: np.ndarray,
        values: Sequence[np.ndarray],
        simulator: Ackerberg,
        replicate: int,
    ) -> np.ndarray:
        owner, function = _weigher(self, simulator.shared)
        owner.settings, owner.replicate = simulator, replicate
        with np.errstate(all="ignore"):
            return function(observed.astype(self.output_types[0].dtype), *values)

    def latents(
        self, observed: np.ndarray, values: Sequence[np.ndarray], simulator: Simulator
    ) -> Latents:
        # Other draws would need solving.
        simulator = replace(simulator, random_seed=self.simulator.random_seed)
        simulator = self.reweighting(simulator).stated
        terms = self._terms(observed, values, simulator, 0)
        total, bank = logsumexp(terms, axis=0), self.structure.bank(simulator, len(observed))
        with np.errstate(all="ignore"):
            share = np.exp(terms - total)
        mean, variance = {}, {}
        for name, x in zip(self.structure.latent.names, bank.draws, strict=True):
            x = np.broadcast_to(x, (*share.shape, *x.shape[2:]))
            mean[name] = np.einsum("rn,rn...->n...", share, x)
            variance[name] = np.einsum("rn,rn...->n...", share, (x - mean[name]) ** 2)
        return Latents(
            mean, variance, total - np.log(len(share)), 1 / (share**2).sum(0), len(share)
        )

    def weights(
        self, observed: np.ndarray, values: Sequence[np.ndarray], simulator: Simulator
    ) -> Weights:
        own = self.latents(observed, values, simulator)
        effective = np.nan_to_num(own.effective_draws)
        # The draws are independent, so their effective number gives the error.
        error = np.sqrt((1 / effective.clip(1) - 1 / own.draws).clip(0))
        return Weights(effective, error, own.draws, _REMEDY, _TOLERATED_ERROR)


_REMEDY = "Raise the simulator's draws, or move their centre with recentre"
_MOST_IN_ONE_GRAPH = 2**16  # draws times units
_TOLERATED_ERROR = 0.5  # about 4 effective draws


def _unit(index: tuple[int, ...]) -> str:
    return f"unit {index[0]}"


@lru_cache(maxsize=4)
def _weigher(op: StructuralRV, shared: bool) -> tuple[Reweighting, Callable[..., np.ndarray]]:
    stated = op.simulator
    owner = op.reweighting(
        replace(stated, shared=True) if shared and isinstance(stated, Ackerberg) else stated
    )
    value, *values = (
        x() for x in (op.output_types[0], *op.input_types) if isinstance(x, TensorType)
    )
    return owner, compile_to_numpy([value, *values], owner.log_terms(value, values))


def _named(argument: str, given: Mapping[str, TensorLike] | None) -> dict[str, TensorVariable]:
    if not isinstance(given, Mapping | None):
        raise TypeError(
            f"{argument} must be a dict by the argument's name in solve; got {given!r}."
        )
    tensors = {}
    for key, x in (given or {}).items():
        whole = not isinstance(x, Variable) and np.asarray(x).dtype.kind in "biu"
        x = np.asarray(x, np.int64) if whole else x
        tensors[key] = pt.as_tensor(x) if whole else checks.as_tensor(f"{argument}[{key!r}]", x, "")
        if argument == "data" and not is_data(tensors[key]):
            raise ValueError(
                f"data[{key!r}] depends on the model's parameters. Put it into a latent "
                "distribution, or pass those in parameters= and compute it inside solve."
            )
    return tensors


class Structural(Distribution):
    r"""Outcomes that a black-box ``solve`` computes from latent variables.

    .. math::

        y_i = \text{solve}(u_i, \text{data}_i, \text{parameters}), \qquad u_i \sim G_i(\theta)

    :func:`fit_msm` estimates it. With ``error`` and ``simulator=Ackerberg()`` it has a likelihood
    too.

    Parameters
    ----------
    latent : distribution, or dict of them
        Made with ``.dist()`` from the model's variables. With no batch shape, each unit gets one
        draw of it; otherwise the first axis is the unit. One may be built from the others.
    solve : callable
        Python or numba code that gets one unit's latent variables, and returns its row of the
        data. A single distribution is its first argument; a dict gives arguments by name.
    data : dict, optional
        More arguments by name, from arrays with a row for each unit.
    parameters : dict, optional
        More arguments by name, which all units share. They may be the model's variables, and
        then every draw is solved again whenever they change.
    error : callable, optional
        ``error(outcome)`` gives the data's ``.dist()``, from the outcomes of all units.
    simulator : Frequency or Ackerberg, optional
        The default, ``Frequency()``, solves again at every value of the parameters.
    vectorized : bool
        Whether ``solve`` takes many solves' latent variables and data at once, along a first axis.
    executor : int, concurrent.futures.Executor or dask.distributed.Client, optional
        Where the solves run; a number means so many local processes. By default they run here,
        or on all cores if a round would take over 15 seconds.
    progressbar : bool
        Show a round of solves once it has run for two seconds.
    observed : array_like, shape (N, ...)
        The data, with a row for each unit.
    shape, dtype : optional
        Those of the outcome. They are needed only where there are no observed data to show them.

    References
    ----------
    [Ackerberg2001]_. In the manual: :doc:`/structural`.

    Examples
    --------
    >>> def enters(profit):
    ...     return float(profit > 0)
    >>> size = np.linspace(-2, 2, 200)
    >>> y = size + np.random.default_rng(0).normal(size=200) > 0
    >>> with pm.Model() as model:
    ...     profit = pm.Normal.dist(pm.Normal("slope", 0.5) * size, 1)
    ...     entry = ps.Structural("entry", profit, enters, simulator=ps.Ackerberg(16), observed=y)
    >>> fit = ps.fit_msm(model, simulation_tolerance=None)
    >>> print(fit.params["slope"].values.round(1))
    0.9
    """

    rv_type = StructuralRV

    def __new__(
        cls,
        name: str,
        latent: TensorVariable | Mapping[str, TensorVariable],
        solve: Callable[..., ArrayLike],
        *,
        observed: object = None,
        **kwargs: object,
    ) -> TensorVariable:
        kwargs["_observed"] = name, None
        if observed is not None:
            observed, dtype = observed_array(name, observed)
            kwargs |= {"dtype": dtype, "_observed": (name, observed)}
        return super().__new__(cls, name, latent, solve, observed=observed, **kwargs)

    @classmethod
    def dist(
        cls,
        latent: TensorVariable | Mapping[str, TensorVariable],
        solve: Callable[..., ArrayLike],
        *,
        data: Mapping[str, TensorLike] | None = None,
        parameters: Mapping[str, TensorLike] | None = None,
        error: Callable[..., TensorVariable] | None = None,
        simulator: Frequency | Ackerberg | None = None,
        vectorized: bool = False,
        executor: Workers = None,
        progressbar: bool = True,
        shape: object = None,
        dtype: str | None = None,
        _observed: tuple[str, object] = ("The model", None),
    ) -> TensorVariable:
        """Create the distribution outside a model, for data of ``shape``."""
        simulator = Frequency() if simulator is None else simulator
        if not isinstance(simulator, Frequency | Ackerberg):
            raise TypeError(f"simulator must be Ackerberg() or Frequency(); got {simulator!r}.")
        if not (shape := convert_shape(shape)):
            raise ValueError("Give observed=, dims= or shape=, with the unit as the first axis.")
        lengths = pt.cast(pt.stack(list(shape)), "int64")
        n_units, *row = np.asarray(typical_value(lengths)).tolist()
        latent = dict(latent) if isinstance(latent, Mapping) and latent else {None: latent}
        data, parameters = _named("data", data), _named("parameters", parameters)
        names = check_names(latent, data, parameters)
        box = BlackBox(solve, names, tuple(row), vectorized, executor, progressbar)
        dtype = "float64" if error else dtype or pytensor.config.floatX
        traced, measurement, used = _trace(latent, error, n_units, len(shape), simulator)
        structure = Structure(_observed[0], traced, box, len(data), dtype, measurement)

        given = [*data.values(), *parameters.values()]
        inputs = [*traced.inputs, *(own := [x.type() for x in given])]
        sample = Solve(box, len(latent) + len(data), dtype)(*traced.draws, *own)
        if measurement:
            [sample] = substituted([measurement.sample], {measurement.outcome: sample})
        updates = collect_default_updates(inputs=inputs, outputs=(sample,))
        blocks = None
        if _observed[1] is not None:
            own_data = checked_numbers(*_observed, None)
            many = n_units * structure.n_draws(simulator) > _MOST_IN_ONE_GRAPH
            if measurement and many and own_data is not None and isinstance(simulator, Ackerberg):
                blocks = WeightBlocks.of(traced, measurement, [lengths, *used], own_data)
        op = StructuralRV(
            inputs=[*inputs, *updates],
            outputs=[sample, *updates.values()],
            ndim_supp=len(row),
            simulator=simulator,
            structure=structure,
            blocks=blocks,
        )
        if _observed[1] is not None:
            op.check_data(*_observed, [lengths, *used, *given])
        return op(lengths, *used, *given, *updates)


def _trace(
    latent: Mapping,
    error: Callable[..., TensorVariable] | None,
    n_units: int,
    ndim: int,
    simulator: Simulator,
) -> tuple[Latent, Measurement | None, list[TensorVariable]]:
    """Put placeholders in place of the model's expressions; also return those expressions."""
    model = pm.Model.get_context(error_if_none=False)
    model_rvs, names = set(model.basic_RVs) if model else set(), [x or "u" for x in latent]
    lengths = pt.lvector("shape", shape=(ndim,))
    outcome = pt.tensor(shape=(None,) * ndim, dtype="float64")
    rows = for_each_unit(
        dict(zip(names, latent.values(), strict=True)), lengths[0], n_units, model_rvs
    )
    outputs, own = list(rows.priors.values()), list(rows.holders.values())
    if error is not None:
        outputs.append(data_shaped(call_traced("error", error, (outcome,), {}), lengths, model_rvs))
    used = closed_over(outputs, [lengths, outcome, *own], model_rvs)
    holders = {x: x.type(x.name) for x in used}
    outputs = substituted(outputs, holders)
    moving = {holder for x, holder in holders.items() if not is_data(x)}
    for name, prior in zip(names, outputs, strict=False):
        if isinstance(simulator, Ackerberg) and hidden_draws(prior, own):
            raise ValueError(
                f"latent[{name!r}] depends on a random .dist() of its own, so it has no density to "
                "reweight by. List that one in latent= too, or use Frequency()."
            )
        if isinstance(simulator, Ackerberg) and moving & range_depends_on(prior):
            raise ValueError(
                f"The range of latent[{name!r}] moves with the parameters, so that reweighting "
                "cannot cover it. Give it fixed bounds, and pass the parameter to solve in "
                "parameters=; or use Frequency()."
            )
    measurement = None
    if error is not None:
        value = pt.tensor(dtype=outputs[-1].dtype, shape=(None,) * ndim)
        measurement = Measurement(outcome, value, outputs[-1], pm.logp(outputs[-1], value))
    return (
        Latent(names, outputs[: len(own)], own, [lengths, *holders.values()]),
        measurement,
        used,
    )


def solve_count(variable: TensorVariable) -> int:
    """Return how often a ``Structural`` variable's ``solve`` has run, in fits and draws alike.

    Parameters
    ----------
    variable : TensorVariable
        What :class:`Structural` returned.

    Returns
    -------
    int
        The solves so far, each of one unit at one draw.

    References
    ----------
    In the manual: :doc:`/structural`.

    Examples
    --------
    >>> def enters(profit):
    ...     return float(profit > 0)
    >>> size = np.linspace(-2, 2, 200)
    >>> y = size + np.random.default_rng(0).normal(size=200) > 0
    >>> with pm.Model() as model:
    ...     profit = pm.Normal.dist(pm.Normal("slope", 0.5) * size, 1)
    ...     entry = ps.Structural("entry", profit, enters, simulator=ps.Ackerberg(16), observed=y)
    >>> before = ps.solve_count(entry)
    >>> draw = pm.draw(entry)
    >>> ps.solve_count(entry) - before
    200
    """
    if not isinstance(op := getattr(getattr(variable, "owner", None), "op", None), StructuralRV):
        raise TypeError(f"variable must be what Structural returns; got {variable!r}.")
    return op.structure.box.count


support_point_dispatch.register(StructuralRV)(zeros_like_data)


@logprob_dispatch.register(StructuralRV)
def _structural_logp(
    op: StructuralRV, values: Sequence[TensorVariable], *inputs: TensorVariable, **kwargs: object
) -> TensorVariable:
    tensors = [x for x in inputs if isinstance(x, TensorVariable)]
    owner = op.reweighting(op.simulator)
    # Where a parameter enters solve, the solving takes far longer than the weights.
    if op.blocks and all(map(is_data, op.structure.split(tensors)[1])):
        return op.blocks.logp(owner, values[0], tensors).astype(pytensor.config.floatX)
    terms = owner.log_terms(values[0], tensors)
    top = held(terms.max(axis=0))
    logp = pt.switch(top > -np.inf, top + pt.log(pt.exp(terms - top).mean(axis=0)), -np.inf)
    return logp.astype(pytensor.config.floatX)
