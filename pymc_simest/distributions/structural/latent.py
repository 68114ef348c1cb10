"""The latent variables of a structural model: their density, and a wider proposal for them."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.logprob.transforms import Transform
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from scipy.special import logsumexp

from pymc_simest._compat import default_transform
from pymc_simest.distributions.custom.given_latents import by_unit
from pymc_simest.distributions.custom.latent_rows import jointly
from pymc_simest.graph.numpy_mode import compile_draws, compile_to_numpy
from pymc_simest.graph.values import substituted

_SALT = 0xAC3B
_CELLS = 2**15  # draws times units in one call


def in_blocks(n_draws: int, n_units: int) -> list[slice]:
    """Split the draws into blocks that keep a graph's arrays small."""
    step = max(_CELLS // n_units, 1)
    return [slice(k, k + step) for k in range(0, n_draws, step)]


def _transform(prior: TensorVariable) -> Transform | None:
    continuous = prior.dtype.startswith("float")
    return default_transform(prior.owner.op, prior) if continuous else None


def _free(prior: TensorVariable, value: TensorVariable) -> TensorVariable:
    transform = _transform(prior)
    return transform.forward(value, *prior.owner.inputs) if transform else value


def _natural(prior: TensorVariable, free: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    """Return the value, and each unit's log-Jacobian."""
    if not (transform := _transform(prior)):
        return free, 0.0
    inputs = prior.owner.inputs
    return transform.backward(free, *inputs), by_unit(transform.log_jac_det(free, *inputs))


def range_depends_on(prior: TensorVariable) -> set[TensorVariable]:
    """Return all that lies behind the bounds of a distribution."""
    return set(ancestors([_natural(prior, prior.type())[0]]))


class Latent:
    """``priors`` have a row for each unit, and depend on ``inputs`` and on ``holders`` alone.

    Those are placeholders: for the model's expressions, and for the latent variables' values.

    Draws are arrays (R, N, ...), or (R, 1, ...) if the units share them.
    """

    def __init__(
        self,
        names: Sequence[str],
        priors: Sequence[TensorVariable],
        holders: Sequence[TensorVariable],
        inputs: Sequence[TensorVariable],
    ) -> None:
        self.names, self.priors, self.holders, self.inputs = names, priors, holders, inputs
        self.draws = jointly(holders, priors)
        """Graphs that draw all latent variables together."""
        # A range that follows another latent variable would move under that one's stretch.
        tied = any(range_depends_on(x).intersection(holders) for x in priors)
        self.continuous = [x.dtype.startswith("float") and not tied for x in priors]
        sizes = (math.prod(x.type.shape[1:]) for x in holders)
        self.dimension = sum(n for n, own in zip(sizes, self.continuous, strict=True) if own)
        self._compiled: dict[Hashable, Callable] = {}

    def __getstate__(self) -> dict[str, object]:
        return {k: v for k, v in vars(self).items() if k != "draw"} | {"_compiled": {}}

    def placeholders(self, shared: bool) -> list[TensorVariable]:
        """Return new variables that stand for draws."""
        lead = (None, 1 if shared else None)
        return [pt.tensor(dtype=x.dtype, shape=(*lead, *x.type.shape[1:])) for x in self.holders]

    def _batched(
        self,
        outputs: Sequence[TensorVariable],
        inputs: Sequence[TensorVariable],
        draws: Sequence[TensorVariable],
    ) -> list[TensorVariable]:
        given = dict(zip(self.inputs, inputs, strict=True))
        outputs = substituted([x.copy() for x in outputs], given)
        return vectorize_graph(outputs, dict(zip(self.holders, draws, strict=True)))

    def _logp(self, k: int, value: TensorVariable) -> TensorVariable:
        return by_unit(pm.logp(self.priors[k], value, warn_rvs=False))

    @property
    def joint_density(self) -> TensorVariable:
        """Each unit's log-density at the holders."""
        return pt.add(*(self._logp(k, x) for k, x in enumerate(self.holders)))

    def log_density(
        self, inputs: Sequence[TensorVariable], draws: Sequence[TensorVariable]
    ) -> TensorVariable:
        """Return (R, N) log-densities, as a graph of other ``inputs``."""
        return self._batched([self.joint_density], inputs, draws)[0]

    @cached_property
    def _middles(self) -> list[TensorVariable]:
        return jointly(self.holders, [support_point(x) for x in self.priors])

    def _stretched(
        self, k: int, value: TensorVariable, factor: TensorVariable
    ) -> tuple[TensorVariable, TensorVariable]:
        """Move a value away from the middle; also return the map's log-Jacobian."""
        if not self.continuous[k]:
            return value, 0.0
        prior, factor = self.priors[k], factor[k]
        middle, free = _free(prior, self._middles[k]), _free(prior, value)
        moved, jacobian = _natural(prior, middle + factor * (free - middle))
        size = free.size // free.shape[0]
        jacobian += size * pt.log(factor) - _natural(prior, free)[1]
        same = pt.eq(factor, 1)  # rounding must not move a point mass
        return pt.switch(same, value, moved), pt.switch(same, 0, jacobian)

    def _graphs(self, what: str, factor: TensorVariable) -> list[TensorVariable]:
        if what == "stretch":
            return [self._stretched(k, x, factor)[0] for k, x in enumerate(self.holders)]
        if what == "free":
            return [_free(*x) for x in zip(self.priors, self.holders, strict=True)]
        sources = [self._stretched(k, x, 1 / factor) for k, x in enumerate(self.holders)]
        values, jacobians = zip(*sources, strict=True)
        [total] = substituted([self.joint_density], dict(zip(self.holders, values, strict=True)))
        return [total + sum(jacobians)]

    def evaluate(
        self,
        what: str,
        values: Sequence[np.ndarray],
        draws: Sequence[np.ndarray],
        factor: float | np.ndarray = 1.0,
    ) -> list[np.ndarray]:
        """Return draws after a "stretch" or on the "free" scale, or stretched ones' "density"."""
        if what not in self._compiled:
            own, holders = [x.type() for x in self.inputs], self.placeholders(False)
            outputs = self._batched(self._graphs(what, scale := pt.dvector()), own, holders)
            self._compiled[what] = compile_to_numpy([*own, *holders, scale], outputs)
        n_units, factor = int(values[0][0]), factor * np.ones(len(draws))
        draws = [np.broadcast_to(x, (len(x), n_units, *x.shape[2:])) for x in draws]
        with np.errstate(all="ignore"):
            parts = [
                self._compiled[what](*values, *(x[part] for x in draws), factor)
                for part in in_blocks(len(draws[0]), n_units)
            ]
        return [np.concatenate(x) for x in zip(*parts, strict=True)]

    @cached_property
    def draw(self) -> Callable[..., list[np.ndarray]]:
        """A function of the inputs' values and a seed, which draws all latent variables."""
        return compile_draws(self.inputs, self.draws)

    def propose(
        self, values: Sequence[np.ndarray], n_draws: int, shared: bool, factor: float, seed: int
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Return widened draws at these values of the inputs, and their log-densities."""
        n_units = int(values[0][0])
        n_sets = -(-n_draws // n_units) if shared else n_draws
        sets = (self.draw(values, (_SALT, seed, k)) for k in range(n_sets))
        plain = [np.stack(x) for x in zip(*sets, strict=True)]
        # Ties show a point mass, as in a censored variable, which stretching would move.
        factors = np.where([np.unique(x).size < x.size for x in plain], 1.0, factor)
        draws = self.evaluate("stretch", values, plain, factors)
        # A range that PyMC does not know of can leave a widened draw outside, with no weight.
        inside = np.isfinite(self.evaluate("density", values, draws)[0])
        draws = [
            np.where(inside.reshape(*inside.shape, *[1] * (x.ndim - 2)), x, old)
            for x, old in zip(draws, plain, strict=True)
        ]
        if shared:
            picks = np.random.default_rng([_SALT, seed]).permutation(inside.size)[:n_draws]
            *draws, inside = (x.reshape(-1, 1, *x.shape[2:])[picks] for x in (*draws, inside))
        density = np.nan_to_num(self.evaluate("density", values, draws, factors)[0], nan=-np.inf)
        if shared:
            density = logsumexp(density, axis=1, keepdims=True) - np.log(n_units)
        return draws, np.where(inside, density, np.inf)
