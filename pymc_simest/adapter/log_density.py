"""A log-density as a function of ``theta``: its terms, its gradient, and each unit's slopes."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable

from pymc_simest._compat import PullbackOp
from pymc_simest.adapter.flat import FlatModel
from pymc_simest.adapter.linear_scores import LinearScores, moving_inputs
from pymc_simest.adapter.penalty import Penalty
from pymc_simest.graph.hoisting import Hoisted, shared_behind
from pymc_simest.graph.kernel_op import Anchor, KernelOp, LogProbOp
from pymc_simest.graph.numpy_mode import Rewrite, is_tame
from pymc_simest.graph.straight_line import needs_no_rewrites
from pymc_simest.graph.values import substituted, typical_value
from pymc_simest.optimize.objective import Evaluation, Objective


def hold_anchors(flat: FlatModel, graph: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    """Return a second ``theta``, and the graph with its simulators tuned at that one."""
    anchor = flat.theta.type("anchor")
    if marks := [v for v in ancestors([graph]) if v.owner and isinstance(v.owner.op, Anchor)]:
        still = graph_replace(marks, {flat.theta: anchor}, strict=False)
        graph = graph_replace(graph, dict(zip(marks, still, strict=True)))
    return anchor, graph


def _stabilised(terms: TensorVariable) -> TensorVariable:
    with pytensor.config.change_flags(cxx=""):
        return rewrite_pregrad(terms)


def _as_matrix(x: TensorVariable) -> TensorVariable:
    return x[:, None] if x.ndim == 1 else x.flatten(2)


def _expanded(
    terms: TensorVariable, theta: TensorVariable
) -> tuple[TensorVariable, list[TensorVariable], list[TensorVariable]]:
    """Replace each kernel by its first-order expansion around an earlier call.

    Return the new graph, the values that it needs of that call, and its inputs for them. Those are
    a kernel's log-probabilities, and then each moving input and the derivative in it.
    """
    needed: list[TensorVariable] = []
    given: list[TensorVariable] = []

    def earlier(variable: TensorVariable) -> TensorVariable:
        needed.append(variable)
        given.append(variable.type())
        return given[-1]

    def remake(node: Apply, inputs: list[TensorVariable]) -> list[TensorVariable] | None:
        if not isinstance(node.op, LogProbOp):
            return None
        logp = earlier(node.outputs[0])
        for k in moving_inputs(node, theta):
            derivative = node.outputs[1 + node.op.differentiable_inputs.index(k)]
            then, slope = earlier(node.inputs[k]), _as_matrix(earlier(derivative))
            # An unused cell may be NaN or infinite.
            move = _as_matrix(pt.switch(pt.abs(then) < np.inf, inputs[k] - then, 0))
            shared = inputs[k].type.shape[0] == 1
            change = pt.dot(slope, move[0]) if shared else (slope * move).sum(axis=1)
            if (units := node.op.row_units(k)) is not None:
                change = pt.zeros_like(logp)[inputs[units]].inc(change)
            logp = logp + change
        return [node.outputs[0].type.filter_variable(logp)]

    return substituted([terms], {}, remake)[0], needed, given


@dataclass(eq=False)
class _Call:
    """What the whole graph gave, and the data and draws that it read."""

    stored: list[object]
    outputs: list[np.ndarray]
    scores: np.ndarray | None = None
    """Those in the linear entries, once they are needed."""


class _Recalled:
    """A function that does not run again where its results are still in use, or are its last.

    A fit asks several times about its start and its estimate.
    """

    def __init__(
        self, function: Callable[..., list[np.ndarray]], graph: TensorVariable, reads_anchor: bool
    ) -> None:
        self._function, self._shared = function, shared_behind([graph])
        self._calls = WeakValueDictionary[bytes, _Call]()
        self._last: _Call | None = None
        kept = (x.op for x in toposort([graph]) if isinstance(x.op, PullbackOp))
        self._has_state = not all(isinstance(op, KernelOp) for op in kept)
        self._reads_anchor = reads_anchor

    def __call__(self, theta: np.ndarray, anchor: np.ndarray) -> _Call:
        stored = [x.get_value(borrow=True) for x in self._shared]  # new values are new objects
        key = theta.tobytes() + anchor.tobytes() * self._reads_anchor
        call = None if self._has_state else self._calls.get(key)
        if call is None or not all(map(operator.is_, call.stored, stored)):
            call = self._calls[key] = _Call(stored, self._function(theta, anchor))
        self._last = call
        return call


class LogDensity(Objective):
    """A sum of log-densities as a function of ``theta``."""

    penalty: Penalty | None = None

    def __init__(self, flat: FlatModel, log_densities: Sequence[TensorVariable]) -> None:
        super().__init__(flat)
        self.flat = flat
        [terms] = flat.in_theta([pt.concatenate([term.ravel() for term in log_densities])])
        self._hoisted = Hoisted(terms)
        theta, (anchor, terms) = flat.theta, hold_anchors(flat, self._hoisted.graph)
        plain = any(isinstance(x.op, LogProbOp) for x in toposort([terms]))
        self._as_written = (anchor, terms) if plain and is_tame([terms], [theta]) else None
        terms = terms if self._as_written else _stabilised(terms)
        self._linear = LinearScores.of(terms, theta)
        gradient = pytensor.grad(terms.sum(), theta, disconnected_inputs="ignore")
        expanded, needed, given = _expanded(terms, theta)
        self.has_kernel, self.has_anchor = bool(needed), anchor in ancestors([terms])
        outputs = [terms, gradient, *needed]
        rewrite: Rewrite = False if self._as_written else "lightly" if needed else True
        whole = flat.compile([theta, anchor], outputs, rewrite)
        self._whole = _Recalled(whole, terms, self.has_anchor)
        self._graphs = terms, gradient
        self._careful: list[Callable[..., np.ndarray]] = []
        """The gradient of the rewritten graph, once it is needed; copies share it."""
        self._expanded = flat.compile([theta, anchor, *given], expanded, rewrite=not needed)

    @property
    def penalised(self) -> np.ndarray:
        return self.penalty.entries if self.penalty and self.strength else super().penalised

    @property
    def work_in_numpy(self) -> float:
        """About the microseconds that a gradient takes longer than if it were compiled."""
        nodes = list(toposort(self._graphs))
        # A rewrite will inline such Ops as logsumexp, but nothing makes a scan quick.
        if not needs_no_rewrites(x for x in nodes if not isinstance(x.op, OpFromGraph)):
            return np.inf
        stored = (x for x in ancestors(self._graphs) if isinstance(x, Constant | SharedVariable))
        values = (typical_value(x) for x in stored if isinstance(x, TensorVariable))
        sizes = [x.size for x in values if x is not None]
        return len(nodes) * (1.5 + 5e-5 * max(sizes, default=0))

    @property
    def work_to_compile(self) -> float:
        """About the microseconds that PyTensor takes to compile the gradient."""
        return max(8e6, 5e4 * len(list(toposort(self._graphs))))

    def at(self, theta: np.ndarray, anchor: np.ndarray) -> Evaluation:
        """Run the kernels once, and return all that this gives."""
        call = self._call(self._whole, theta, anchor)
        terms, gradient = call.outputs[:2]
        if self._as_written and not np.isfinite(gradient).all() and np.isfinite(terms).all():
            gradient = self._call(self._careful_gradient(*self._as_written), theta, anchor)
        with np.errstate(all="ignore"):
            extra, extra_gradient = self._penalty_at(theta)
            total, gradient = float(terms.sum(dtype=float)) + extra, gradient + extra_gradient

        near = partial(self._near, call, np.where(self._held, self._held_at, theta), anchor)
        return Evaluation(total, np.where(self._held, 0.0, gradient), terms, near)

    def _careful_gradient(self, anchor: TensorVariable, terms: TensorVariable) -> Callable:
        """PyTensor's rewrites keep 0 times infinity, as in a branch not taken, from giving NaN."""
        if not self._careful:
            theta = self.flat.theta
            gradient = pytensor.grad(_stabilised(terms).sum(), theta, disconnected_inputs="ignore")
            self._careful.append(self.flat.compile([theta, anchor], gradient, "lightly"))
        return self._careful[0]

    def _near(
        self, call: _Call, theta: np.ndarray, anchor: np.ndarray, other: np.ndarray
    ) -> np.ndarray:
        """Return the terms at another point, to first order in the kernels' inputs."""
        terms, move = call.outputs[0], np.where(self._held, 0.0, other - theta)
        if linear := self._linear:
            with np.errstate(all="ignore"):
                if call.scores is None:
                    self._hoisted.refresh()
                    linear.prepare(self.flat.start, len(terms))
                if linear.linear.any() and not move[~linear.linear].any():
                    if call.scores is None:
                        call.scores = linear.scores(call.outputs[4::2])
                    moved = np.flatnonzero(move)
                    return terms + move[moved] @ call.scores[moved]
        return self._call(self._expanded, other, anchor, *call.outputs[2:])

    def value(self, theta: np.ndarray, anchor: np.ndarray) -> float:
        """Return the total."""
        return float(self.terms(theta, anchor).sum()) + self._penalty_at(theta)[0]

    def _penalty_at(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        if not (self.penalty and self.strength):
            return 0.0, np.zeros(len(theta))
        value, gradient = self.penalty(np.where(self._held, self._held_at, theta))
        return self.strength * value, self.strength * gradient

    def terms(self, theta: np.ndarray, anchor: np.ndarray) -> np.ndarray:
        """Return the log-density of each independent unit."""
        if self.has_kernel:
            return self.at(theta, anchor).terms
        return self._call(self._expanded, theta, anchor)

    def _call(
        self,
        function: Callable[..., Any],
        theta: np.ndarray,
        anchor: np.ndarray,
        *known: np.ndarray,
    ) -> Any:
        theta, anchor = (np.where(self._held, self._held_at, x) for x in (theta, anchor))
        with np.errstate(all="ignore"):  # a trial step may overflow; the search then backs off
            self._hoisted.refresh()
            return function(theta, anchor, *known)
