"""Solved draws, kept while the parameters move, and the graphs that reweight them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_simest.distributions.custom.given_latents import by_unit
from pymc_simest.distributions.protocol import Array
from pymc_simest.distributions.structural.latent import Latent
from pymc_simest.distributions.structural.solving import BlackBox, PythonOp
from pymc_simest.errors import FitError
from pymc_simest.graph.draws import Draws
from pymc_simest.graph.values import substituted
from pymc_simest.optimize.differences import derivative
from pymc_simest.simulators.settings import Ackerberg, Simulator

_MOST_CELLS, _MOST_SHARED_CELLS = 2**21, 2**24  # draws times units, when a fit raises the draws
_STEP = 1e-5  # in a parameter of solve, relative to 1 + its size


def _same(a: Sequence[np.ndarray], b: Sequence[np.ndarray]) -> bool:
    return all(np.array_equal(x, y) for x, y in zip(a, b, strict=True))


def effective_share(log_weights: np.ndarray) -> float:
    """Return the weights' effective size, over all units together, as a share of their number."""
    with np.errstate(all="ignore"):
        weights = np.exp(log_weights - log_weights.max()).ravel()
        return float(np.nan_to_num(weights.mean() * weights.sum() / (weights @ weights)))


@dataclass
class Bank:
    """Draws at one centre, and their outcomes under the last few inputs of ``solve``."""

    draws: list[np.ndarray]
    log_proposal: np.ndarray
    effective: float
    """The effective share at the centre."""
    solved: list[tuple[Sequence[np.ndarray], np.ndarray]] = field(default_factory=list)


@dataclass(frozen=True)
class Measurement:
    """Graphs of the data given a placeholder ``outcome``: a draw, and the density of ``value``."""

    outcome: TensorVariable
    value: TensorVariable
    sample: TensorVariable
    terms: TensorVariable


@dataclass(eq=False)
class Structure:
    """All of a structural variable that estimators use.

    Its *values* are those of ``latent.inputs`` (the data's shape first), then of ``n_data`` arrays
    with a row for each unit, then of the parameters of ``solve``.
    """

    name: str
    latent: Latent
    box: BlackBox
    n_data: int
    dtype: str
    error: Measurement | None
    centre: Sequence[np.ndarray] | None = None
    n_centres: int = 0
    _banks: dict[Ackerberg, Bank] = field(default_factory=dict)

    def split(self, values: Sequence[Array]) -> tuple[Sequence[Array], Sequence[Array]]:
        """Return the inputs of the distributions, and those of ``solve``."""
        return values[: len(self.latent.inputs)], values[len(self.latent.inputs) :]

    def move(self, values: Sequence[np.ndarray]) -> None:
        """Put the centre at these values; the next use draws and solves."""
        centre = [np.array(x) for x in self.split(values)[0]]
        used = set(ancestors(self.latent.priors))
        own = [k for k, x in enumerate(self.latent.inputs) if x in used or not k]
        if self.centre is None or not _same(*([x[k] for k in own] for x in (centre, self.centre))):
            self.centre, self._banks, self.n_centres = centre, {}, self.n_centres + 1

    def n_draws(self, settings: Simulator) -> int:
        """Return the draws for each unit."""
        return settings.draws or (
            2048
            if isinstance(settings, Ackerberg) and settings.shared
            else 256
            if self.error
            else 32
        )

    def bank(self, settings: Ackerberg, n_units: int) -> Bank:
        """Return the draws at the centre."""
        if self.centre is None or self.centre[0][0] != n_units:
            raise FitError(
                f"The draws of {self.name!r} have no centre for these data. Use ps.sample or "
                "fit_msl, which find one and leave it in place, or call ps.recentre first."
            )
        if settings not in self._banks:
            latent, factor = self.latent, settings.stretch(self.latent.dimension)
            draws, log_proposal = latent.propose(
                self.centre,
                self.n_draws(settings),
                settings.shared,
                factor,
                settings.seed,
            )
            log_weights = latent.evaluate("density", self.centre, draws)[0] - log_proposal
            if not (effective := effective_share(log_weights)):
                raise FitError(
                    f"The latent variables of {self.name!r} have no density at these parameter "
                    "values. Pass a start= at which each spread is positive."
                )
            self._banks = dict(list(self._banks.items())[-1:])
            self._banks[settings] = Bank(draws, log_proposal, effective)
        return self._banks[settings]

    def outcomes(self, bank: Bank, inputs: Sequence[np.ndarray]) -> np.ndarray:
        """Return the draws' outcomes, (R, N or 1, ...); solve only if ``inputs`` are new."""
        for k, (known, outcomes) in enumerate(bank.solved):
            if _same(known, inputs):
                bank.solved.append(bank.solved.pop(k))
                return outcomes
        data, parameters = inputs[: self.n_data], inputs[self.n_data :]
        n_draws, width = bank.log_proposal.shape
        groups: slice | np.ndarray = slice(None)
        if width == 1 and data:  # units with the same data have the same outcomes
            table = np.hstack([x.reshape(len(x), -1) for x in data])
            _, first, groups = np.unique(table, axis=0, return_index=True, return_inverse=True)
            data, width = [x[first] for x in data], len(first)
        rows = [
            np.broadcast_to(x, (n_draws, width, *x.shape[2:])).reshape(-1, *x.shape[2:])
            for x in (*bank.draws, *(x[None] for x in data))
        ]
        outcomes = self.box(rows, parameters, self.dtype)
        outcomes = outcomes.reshape(n_draws, width, *outcomes.shape[1:])[:, groups]
        bank.solved.append(([np.array(x) for x in inputs], outcomes))
        del bank.solved[: -1 - 4 * sum(np.size(x) for x in parameters)]
        return outcomes


class Reweighting(Draws):
    """One graph's use of a structure's solved draws."""

    def __init__(self, structure: Structure, stated: Ackerberg) -> None:
        self.structure, self.stated, self.shared = structure, stated, stated.shared
        self.reset()

    def reset(self, offset: int = 0) -> None:
        self.settings, self.replicate = self.stated.reseeded(offset), 0

    @property
    def count(self) -> int:
        return self.structure.n_draws(self.settings)

    def reseed(self, replicate: int) -> None:
        """Imitate other draws by a Bayesian bootstrap of these, which needs no solve."""
        self.replicate = replicate

    def multiply(self, factor: int) -> bool:
        assert self.structure.centre is not None
        most = (_MOST_SHARED_CELLS if self.shared else _MOST_CELLS) // self.structure.centre[0][0]
        if self.stated.draws is not None or most < 2 * self.count:
            return False
        self.settings = replace(self.settings, draws=int(min(factor * self.count, most, 2**14)))
        return True

    def bank(self, n_units: int) -> Bank:
        """Return the draws at the centre."""
        return self.structure.bank(self.settings, n_units)

    def log_proposal(self, bank: Bank) -> np.ndarray:
        """Return what the draws' log-densities are compared with."""
        if not self.replicate:
            return bank.log_proposal
        rng = np.random.default_rng(np.array([self.settings.random_seed, self.replicate]))
        counts = rng.standard_exponential(bank.log_proposal.shape)
        return bank.log_proposal - np.log(counts / counts.mean(axis=0))

    def solved_draws(self, values: Sequence[TensorVariable]) -> list[TensorVariable]:
        """Return the draws, their outcomes and their log-proposal, for an Op that only reads."""
        own, inputs = self.structure.split(values)
        *draws, log_proposal = _Latents(self, np.asarray)(own[0])
        return [*draws, _Outcomes(self, np.asarray)(own[0], *inputs), log_proposal]

    def log_terms(self, value: TensorVariable, values: Sequence[TensorVariable]) -> TensorVariable:
        """Return, by draw and unit, the log of the weight times the data's density."""
        structure, error = self.structure, self.structure.error
        assert error is not None
        own, inputs = structure.split(values)
        *draws, log_proposal = _Latents(self)(own[0])
        given = dict(zip((error.value, *structure.latent.inputs), (value, *own), strict=True))
        [terms] = substituted([by_unit(error.terms)], given)
        terms = vectorize_graph(terms, {error.outcome: _Outcomes(self)(own[0], *inputs)})
        return terms + structure.latent.log_density(own, draws) - log_proposal


def reweightings(graph: TensorVariable) -> list[Reweighting]:
    """List the uses of solved draws in a graph."""
    ops = (v.owner.op for v in ancestors([graph]) if v.owner)
    return list(dict.fromkeys(op.owner for op in ops if isinstance(op, _Latents)))


class _Banked(PythonOp):
    """Takes the data's shape first. By default its outputs are copies, which may be overwritten."""

    def __init__(self, owner: Reweighting, handed: Callable[..., np.ndarray] = np.array) -> None:
        self.owner, self.handed = owner, handed


class _Latents(_Banked):
    def make_node(self, shape: TensorVariable) -> Apply:
        shared = self.owner.shared
        log_proposal = pt.tensor(dtype="float64", shape=(None, 1 if shared else None))
        return Apply(
            self, [shape], [*self.owner.structure.latent.placeholders(shared), log_proposal]
        )

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Sequence[list]) -> None:
        bank = self.owner.bank(inputs[0][0])
        for cell, x in zip(outputs, (*bank.draws, self.owner.log_proposal(bank)), strict=True):
            cell[0] = self.handed(x, order="C")

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False] * len(node.outputs)]


class _Outcomes(_Banked):
    def make_node(self, *inputs: TensorVariable) -> Apply:
        structure = self.owner.structure
        width = 1 if self.owner.shared and not structure.n_data else None
        shape = (None, width, *structure.box.job.shape)
        return Apply(self, list(inputs), [pt.tensor(dtype=structure.dtype, shape=shape)])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Sequence[list]) -> None:
        bank = self.owner.bank(inputs[0][0])
        outputs[0][0] = self.handed(self.owner.structure.outcomes(bank, inputs[1:]), order="C")

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[k > self.owner.structure.n_data] for k in range(len(node.inputs))]

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        first = 1 + self.owner.structure.n_data
        slopes = [_Slopes(self.owner, k)(cotangents[0], *inputs) for k in range(first, len(inputs))]
        return [*(DisconnectedType()() for _ in range(first)), *slopes]


class _Slopes(_Banked):
    """The gradient in one parameter of ``solve``, by differences."""

    def __init__(self, owner: Reweighting, position: int) -> None:
        self.owner, self.position = owner, position

    def make_node(self, cotangent: TensorVariable, *inputs: TensorVariable) -> Apply:
        return Apply(self, [cotangent, *inputs], [inputs[self.position].type()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Sequence[list]) -> None:
        cotangent, shape, *given = inputs
        bank, own = self.owner.bank(shape[0]), given[self.position - 1]

        def outcomes(flat: np.ndarray) -> np.ndarray:
            given[self.position - 1] = flat.reshape(own.shape).astype(own.dtype)
            return self.owner.structure.outcomes(bank, given)

        point, gradient = own.ravel(), np.zeros(own.size, own.dtype)
        for k, axis in enumerate(np.eye(own.size)):
            slope = derivative(outcomes, point, axis, _STEP * (1 + abs(point[k])))
            gradient[k] = np.sum(cotangent * slope)
        outputs[0][0] = gradient.reshape(own.shape)
