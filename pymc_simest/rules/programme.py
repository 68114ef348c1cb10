"""A user's programme and rule as functions of many paths at once, with exact derivatives."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors, walk
from pytensor.tensor import TensorLike, TensorVariable

from pymc_simest.annotations import Seed
from pymc_simest.distributions import checks
from pymc_simest.graph.numpy_mode import compile_to_numpy
from pymc_simest.graph.purity import numbers_differ
from pymc_simest.graph.values import is_data, substituted, typical_value
from pymc_simest.simulators.toolbox import Frozen, draw_from

_CELLS = 2**15  # periods times paths in one call


def finite_array(argument: str, value: ArrayLike) -> np.ndarray:
    """Return finite numbers."""
    array = checks.as_numbers(argument, value, "Give a number, or a vector of them.")
    if not array.size or not np.isfinite(array).all():
        raise ValueError(f"{argument} must be finite numbers; got {value!r}.")
    return array


def _traced(
    argument: str,
    function: Callable,
    shape: tuple[int, ...] | None,
    *given: TensorVariable,
    **named: TensorVariable,
) -> TensorVariable:
    """Call a user's function on one path's symbols, and require a result of this shape."""
    try:
        inspect.signature(function).bind(*given, **named)
    except TypeError as error:
        wanted = ", ".join([*(x.name for x in given), *named])
        raise TypeError(f"{argument} must be a function of ({wanted}): {error}.") from None
    try:
        result, again = (
            pt.stack(x) if isinstance(x, list | tuple) else pt.as_tensor(x)
            for x in [function(*given, **named) for _ in range(2)]
        )
    except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
        raise TypeError(
            f"{argument} gets PyTensor symbols, for exact gradients, and failed on them: {error}. "
            "Write it with pm.math or pytensor.tensor, and use switch in place of if."
        ) from error
    if numbers_differ(result, again, given):
        raise ValueError(
            f"{argument} draws a random number of its own, which would be frozen in for all "
            "periods and paths. All randomness must come through the second argument of shocks, "
            "whose distribution is innovations=."
        )
    if shape is None:
        return result
    own = result.type.shape
    if len(own) != len(shape) or any(a not in (None, b) for a, b in zip(own, shape, strict=True)):
        raise ValueError(f"{argument} returns shape {own}; it must be {shape}.")
    return pt.specify_shape(result, shape).astype("float64")


def _over_paths(
    inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable]
) -> Callable[..., list[np.ndarray]]:
    """Compile graphs of one path for arrays with a first axis over paths."""
    batched = [pt.tensor(dtype="float64", shape=(None, *x.type.shape)) for x in inputs]
    results = vectorize_graph([x.copy() for x in outputs], dict(zip(inputs, batched, strict=True)))
    results = [
        x if x.ndim > own.ndim else pt.broadcast_to(x, (batched[0].shape[0], *x.shape))
        for x, own in zip(results, outputs, strict=True)
    ]
    return compile_to_numpy(batched, results, trust_input=True)


def _slopes(value: TensorVariable, wrt: Sequence[TensorVariable]) -> list[TensorVariable]:
    """Return (entries of the value, entries of each variable) Jacobians."""
    options = {"disconnected_inputs": "ignore", "return_disconnected": "zero"}
    rows = [
        pytensor.grad(value[index] if index else value, wrt, **options)
        for index in np.ndindex(value.type.shape)
    ]
    return [pt.stack([row[k].ravel() for row in rows]) for k in range(len(wrt))]


def _poles(reward: TensorVariable, choice: TensorVariable) -> list[TensorVariable]:
    """List what a reward divides by, outside any switch, and the choice moves."""

    def kind(x: Variable) -> str:
        return type(getattr(x.owner.op, "scalar_op", None)).__name__ if x.owner else ""

    found = []
    for x in walk([reward], lambda v: v.owner.inputs if v.owner and kind(v) != "Switch" else ()):
        if kind(x) in ("TrueDiv", "Reciprocal"):
            found.append(x.owner.inputs[-1])
        elif kind(x) == "Pow" and np.all(
            np.nan_to_num(np.asarray(typical_value(x.owner.inputs[1]), float)) < 0
        ):
            found.append(x.owner.inputs[0])
    return [x for x in found if choice in ancestors([x])]


class Programme:
    """Arrays have time as their first axis and the path as their second; ``psi`` is flat."""

    def __init__(
        self,
        reward: Callable[..., TensorLike],
        shocks: Callable[..., TensorLike],
        rule: Callable[..., TensorLike],
        feasible: Callable[..., TensorLike] | None,
        shapes: Mapping[str, tuple[int, ...]],
        state: np.ndarray,
        shock: np.ndarray,
        innovations: Frozen,
    ) -> None:
        self.state, self.shock, self.innovations = state, shock, innovations
        sizes = [math.prod(shape) for shape in shapes.values()]
        self.size = sum(sizes)

        def symbol(name: str, shape: tuple[int, ...]) -> TensorVariable:
            return pt.tensor(name, dtype="float64", shape=shape)

        x = symbol("state", state.shape)
        after = symbol("next_state", state.shape)
        z = symbol("shock", shock.shape)
        noise = symbol("innovation", draw_from("innovations", innovations, 1, False, 0).shape[1:])
        psi, boost = symbol("psi", (max(self.size, 1),)), symbol("boost", ())
        named = {
            name: psi[end - n : end].reshape(shape) if shape else psi[end - 1]
            for (name, shape), n, end in zip(
                shapes.items(), sizes, np.cumsum(sizes).tolist(), strict=True
            )
        }
        choice = _traced("rule", rule, state.shape, x, z, **named)
        self.boostable = callable(reward) and "boost" in inspect.signature(reward).parameters
        gain = _traced(
            "reward", reward, (), x, after, z, **{"boost": boost} if self.boostable else {}
        )
        if feasible is not None:
            allowed = _traced("feasible", feasible, None, x, after, z).all()
        shaped = (
            noise.reshape(shock.shape)
            if noise.type.shape == (shock.size,) and shock.ndim > 1
            else noise
        )
        shaped.name = noise.name
        following = _traced("shocks", shocks, shock.shape, z, shaped)
        own = {v: pt.zeros(v.type.shape) for v in (x, after, z, noise, psi, boost)}
        for name, graph in (("rule", choice), ("reward", gain), ("shocks", following)):
            if not is_data(substituted([graph], own)[0]):
                raise ValueError(
                    f"{name} holds a random or symbolic variable of its own. Use numbers; all "
                    "randomness comes through innovations=."
                )
        if isinstance(innovations, list | tuple) or noise.type.shape:
            self.shares_innovation = False
        else:
            moved = compile_to_numpy([z, noise], following, rewrite=False)
            self.shares_innovation = int(np.sum(moved(shock, 0.3) != moved(shock, 0.7))) > 1
        self.uses_innovation = noise in ancestors([following])
        self._choose = _over_paths([x, z, psi], [choice])
        self._follow = _over_paths([z, noise], [following])
        checked = gain if feasible is None else pt.switch(allowed, gain, -np.inf)
        self._reward = _over_paths([x, after, z, boost], [checked, *_poles(gain, after)])
        self._sides: list[np.ndarray] = []
        if self.size:
            slopes = [*_slopes(choice, [x, psi]), *_slopes(gain, [x, after])]
            self._slopes = _over_paths([x, after, z, boost, psi], slopes)

    def shock_paths(self, periods: int, paths: int, antithetic: bool, seed: Seed) -> np.ndarray:
        """Return z from period 0 on. Antithetic partners are half the paths apart."""
        noise = draw_from("innovations", self.innovations, periods * paths, antithetic, seed)
        noise = np.swapaxes(noise.reshape(paths, periods, *noise.shape[1:]), 0, 1)
        z = np.broadcast_to(self.shock, (periods, paths, *self.shock.shape)).copy()
        with np.errstate(all="ignore"):
            for t in range(1, periods):
                [z[t]] = self._follow(z[t - 1], noise[t - 1])
        if not np.isfinite(z).all():
            period, path = checks.first_true(~np.isfinite(z))[:2]
            raise ValueError(
                f"shocks gives {z[period, path]} in period {period}. Check the process."
            )
        return z

    def _spread(self, psi: np.ndarray, count: int) -> np.ndarray:
        return np.tile(psi if self.size else [0.0], (count, 1))

    def decide(self, psi: np.ndarray, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return the rule's next states, for one row of ``x`` and ``z`` each."""
        return self._choose(x, z, self._spread(psi, len(x)))[0]

    def state_paths(self, psi: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return x for one more period than ``z`` has."""
        x = np.broadcast_to(self.state, (len(z) + 1, z.shape[1], *self.state.shape)).copy()
        spread = self._spread(psi, z.shape[1])
        for t in range(len(z)):
            [x[t + 1]] = self._choose(x[t], z[t], spread)
        return x

    def _by_period(
        self, function: Callable, x: np.ndarray, z: np.ndarray, *fixed: ArrayLike
    ) -> list[np.ndarray]:
        step, parts = max(_CELLS // z.shape[1], 1), []
        for t in range(0, len(z), step):
            rows = [a[t : t + step].reshape(-1, *a.shape[2:]) for a in (x[:-1], x[1:], z)]
            parts.append(
                function(*rows, *(np.broadcast_to(a, (len(rows[0]), *np.shape(a))) for a in fixed))
            )
        return [
            np.concatenate(a).reshape(*z.shape[:2], *a[0].shape[1:])
            for a in zip(*parts, strict=True)
        ]

    def rewards(self, x: np.ndarray, z: np.ndarray, boost: float = 1.0) -> np.ndarray:
        """Return each period's reward; it is not finite where the choice is infeasible."""
        rewards, *poles = self._by_period(self._reward, x, z, boost)
        for pole, side in zip(poles, self._sides, strict=False):
            beyond = (pole * side < 0).reshape(*rewards.shape, -1).any(axis=-1)
            rewards = np.where(beyond, -np.inf, rewards)
        return rewards

    def keep_sides_of_poles(self, x: np.ndarray, z: np.ndarray) -> None:
        """Count as infeasible a choice that turns the sign which a divisor has on all these paths.

        Beyond such a pole the formula has no meaning: under -1 / c, negative consumption is best.
        """
        signs = map(np.sign, self._by_period(self._reward, x, z, 1.0)[1:])
        self._sides = [own[0, 0] * (own == own[0, 0]).all(axis=(0, 1)) for own in signs]

    def scores(
        self, psi: np.ndarray, x: np.ndarray, z: np.ndarray, discounts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each path's gradient (eqs. 4 and 5, run backwards), and each parameter's scale.

        A scale is the change that would move the choice by about its own size.
        """
        by_state, by_psi, now, later = self._by_period(self._slopes, x, z, 1.0, psi)
        now, later = (discounts[:, None, None, None] * a for a in (now, later))
        worth, ahead = np.empty_like(later), 0.0  # the value's slope in each period's choice
        for t in reversed(range(len(z))):
            worth[t] = later[t] + ahead
            ahead = now[t] + np.einsum("nap,npq->naq", worth[t], by_state[t])
        sizes = np.sqrt(np.mean(x.reshape(-1, by_psi.shape[2]) ** 2, axis=0))
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        effects = np.sqrt(np.mean(by_psi**2, axis=(0, 1))) / sizes[:, None]
        return np.einsum("tnp,tnpk->nk", worth[:, :, 0], by_psi), 1 / effects.max(axis=0)
