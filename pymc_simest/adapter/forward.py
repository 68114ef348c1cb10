"""Data simulated from a model on draws that stay fixed as the parameters move."""

# NumPy overloads its samplers for scalars; these always give arrays.
# mypy: disable-error-code="override"

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy, deepcopy

import numpy as np
import pytensor
from numpy.typing import ArrayLike
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.scan.op import Scan
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from scipy import special, stats

from pymc_simest._compat import advancing_in_place, inlined
from pymc_simest.adapter.flat import FlatModel
from pymc_simest.graph.numpy_mode import compile_draws, numpy_mode
from pymc_simest.graph.strict_mode import strict_mode
from pymc_simest.graph.values import substituted

# Without it, seed 0 would repeat the very noise in data that a user made with default_rng(0).
_SALT = 0x51A7E57
_LONG_SCAN = 25  # steps, which repay compiling over a fit's thousands of data sets


def _poisson_quantile(u: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """Step from a normal approximation, which takes a tenth of the time of SciPy's search."""
    if not np.all((rate >= 0) & (rate < 1e15)):
        raise ValueError("A Poisson rate is negative, NaN or too large.")
    z = special.ndtri(u)
    k = np.floor(rate + np.sqrt(rate) * z + (z * z + 2) / 6).clip(0)
    for step in (1, -1):
        moving = np.arange(len(k))
        while len(moving):
            at, own = k[moving], rate[moving]
            low = special.pdtr(at if step > 0 else at - 1, own)  # NaN below 0
            moving = moving[low < u[moving] if step > 0 else low >= u[moving]]
            k[moving] += step
    return k.astype(np.int64)


Size = int | tuple[int, ...] | None


class _Inverting(np.random.Generator):
    """Inverts a CDF wherever NumPy would reject draws.

    One more rejection would shift every later draw, and so renew them all.
    """

    def _invert(
        self, quantile: Callable[..., np.ndarray], size: Size, *parameters: ArrayLike
    ) -> np.ndarray:
        shape = np.broadcast_shapes(*map(np.shape, parameters)) if size is None else size
        u = np.clip(self.random(shape), 1e-16, None)
        columns = (np.broadcast_to(x, u.shape).ravel() for x in (u, *parameters))
        return np.reshape(quantile(*columns), u.shape)[()]

    def poisson(self, lam: ArrayLike = 1.0, size: Size = None) -> np.ndarray:
        return self._invert(_poisson_quantile, size, lam)

    def binomial(self, n: ArrayLike, p: ArrayLike, size: Size = None) -> np.ndarray:
        return self._invert(stats.binom.ppf, size, n, p).astype(np.int64)

    def negative_binomial(self, n: ArrayLike, p: ArrayLike, size: Size = None) -> np.ndarray:
        return self._invert(stats.nbinom.ppf, size, n, p).astype(np.int64)

    def geometric(self, p: ArrayLike, size: Size = None) -> np.ndarray:
        return self._invert(stats.geom.ppf, size, p).astype(np.int64)

    def beta(self, a: ArrayLike, b: ArrayLike, size: Size = None) -> np.ndarray:
        return self._invert(stats.beta.ppf, size, a, b)

    def standard_t(self, df: ArrayLike, size: Size = None) -> np.ndarray:
        return self._invert(stats.t.ppf, size, df)

    def gamma(self, shape: ArrayLike, scale: ArrayLike = 1.0, size: Size = None) -> np.ndarray:
        return self._invert(lambda u, a, b: b * special.gammaincinv(a, u), size, shape, scale)

    def standard_gamma(self, shape: ArrayLike, size: Size = None) -> np.ndarray:
        return self.gamma(shape, 1.0, size)

    def chisquare(self, df: ArrayLike, size: Size = None) -> np.ndarray:
        return self.gamma(np.divide(df, 2), 2.0, size)


class _FixedDraw(Op):
    """Does the work of a random variable, through :class:`_Inverting`."""

    def __init__(self, op: RandomVariable) -> None:
        self.op = op

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, list(inputs), [x.type() for x in self.op.make_node(*inputs).outputs])

    def perform(self, node: Apply, inputs: Sequence, outputs: Sequence[list]) -> None:
        rng, size, *parameters = inputs
        own = _Inverting(copy(rng.bit_generator))
        value = self.op.rng_fn(own, *parameters, None if size is None else tuple(size))
        outputs[0][0] = np.random.Generator(own.bit_generator)
        outputs[1][0] = np.asarray(value, node.outputs[1].dtype)


class _QuickScan(Op):
    """Does the work of a scan, compiled if it is long. In Python a step takes 30 microseconds."""

    def __init__(self, node: Apply) -> None:
        self._scan, self._inputs = node.op, [x.type() for x in node.inputs]
        self._types = [x.type for x in node.outputs]
        self._functions: dict[bool, Callable[..., list]] = {}

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [make() for make in self._types])

    def _compiled(self, long: bool) -> Callable[..., list]:
        with warnings.catch_warnings(), pytensor.config.change_flags(cxx=""):
            warnings.filterwarnings("ignore", "Numba will use object mode")
            mode = strict_mode("NUMBA") if long else numpy_mode()
            scan = advancing_in_place(self._scan) if long else self._scan
            outputs = scan.make_node(*self._inputs).outputs
            return pytensor.function(self._inputs, outputs, mode, on_unused_input="ignore")

    def perform(self, node: Apply, inputs: Sequence, outputs: Sequence[list]) -> None:
        if (long := bool(inputs[0] >= _LONG_SCAN)) not in self._functions:
            self._functions[long] = self._compiled(long)
        if long:  # it advances its generators in place
            inputs = [deepcopy(x) if isinstance(x, np.random.Generator) else x for x in inputs]
        for cell, value in zip(outputs, self._functions[long](*inputs), strict=True):
            cell[0] = value


def _fixed(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    if isinstance(node.op, RandomVariable):
        return _FixedDraw(node.op).make_node(*inputs).outputs
    if isinstance(node.op, Scan):
        return _QuickScan(node).make_node(*inputs).outputs
    if isinstance(node.op, OpFromGraph) and any(isinstance(x.type, RandomType) for x in inputs):
        fresh = [x.type() for x in inputs]  # keeps the search for draws out of the outer graph
        inner = substituted(inlined(node.op, fresh), {}, _fixed)
        return substituted(inner, dict(zip(fresh, inputs, strict=True)))
    return None


def on_fixed_draws(
    inputs: Sequence[TensorVariable],
    outputs: Sequence[TensorVariable],
    replacements: Mapping[TensorVariable, TensorVariable],
) -> Callable[[Sequence[np.ndarray], Sequence[int]], list[np.ndarray]]:
    """Compile random graphs as a function of the inputs' values and a seed."""
    draw = compile_draws(inputs, substituted(outputs, replacements, _fixed))
    return lambda values, seed: draw(values, (_SALT, *seed))


class Forward:
    """Simulates some of a model's observed variables as a function of ``theta``."""

    def __init__(self, flat: FlatModel, observed: Sequence[TensorVariable]) -> None:
        model = flat.model
        others = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs if rv not in observed}
        given = {rv: rv.type() for rv in model.free_RVs}
        self._draw = on_fixed_draws(list(given.values()), observed, given | others)
        self._natural = flat.evaluator(model.free_RVs, quick=True)

    def __call__(self, theta: np.ndarray, seed: int, count: int) -> Iterator[list[np.ndarray]]:
        """Yield ``count`` data sets, each a list of arrays. A seed always gives the same draws."""
        values = self._natural(theta)
        for k in range(count):
            yield self._draw(values, (seed, k))
