"""Latent classes, whose labels are arbitrary and whose likelihood has many peaks."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable
from scipy.optimize import linear_sum_assignment

from pymc_simest.adapter.factors import outcome_variables
from pymc_simest.adapter.flat import FlatModel
from pymc_simest.distributions.descriptions import Past
from pymc_simest.distributions.logit.latent_class import CLASS, LATER_CLASS, ClassesRV
from pymc_simest.distributions.protocol import SimulatedRV, given_to
from pymc_simest.frames.design import design_behind
from pymc_simest.graph.numpy_mode import compile_to_numpy
from pymc_simest.graph.values import typical_value
from pymc_simest.optimize.curvature import measure_steps
from pymc_simest.optimize.differences import jacobian
from pymc_simest.optimize.objective import Objective
from pymc_simest.optimize.search import Maximum, Route
from pymc_simest.optimize.steering import outer_product_inverse

# The gains that a search from one of many starts may leave, with the shares held and then free.
_HELD, _FREE = 0.1, 1e-3
ROUGH_ITERATIONS = 200
"""The most steps of such a search."""
_STARTS_FOR_EACH, _MOST_STARTS = 20, 60


def class_variable(model: pm.Model) -> TensorVariable | None:
    """Return the first observed variable that has latent classes."""
    return next((x for x in outcome_variables(model) if isinstance(x.owner.op, ClassesRV)), None)


def relabelled(values: TensorLike, dims: Sequence[Hashable], order: TensorLike) -> TensorLike:
    """Return an array in which the new class c is the old class ``order[c]``."""
    xp = pt if isinstance(values, TensorVariable) else np
    for axis, dim in enumerate(dims):
        before = (slice(None),) * axis
        if dim == CLASS:
            values = values[(*before, order)]
        elif dim == LATER_CLASS:
            whole = xp.concatenate([xp.expand_dims(0 * values[(*before, 0)], axis), values], axis)
            values = whole[(*before, order[1:])] - xp.expand_dims(whole[(*before, order[0])], axis)
    return values


def with_weighted_shares(
    model: pm.Model, variables: Sequence[TensorVariable], weights: TensorVariable
) -> list[TensorVariable]:
    """Return reported variables, with a formula model's ``share`` as a mean under the weights."""
    rv = class_variable(model)
    if rv is None or not design_behind(rv) or (shares := given_to(rv).shares).ndim < 2:
        return list(variables)
    share = (weights @ shares / weights.sum()).copy("share")
    return [share if x.name == share.name else x for x in variables]


class Classes:
    """A model's classes, as ``theta`` shows them. They are known by their variables' dimensions."""

    def __init__(self, flat: FlatModel, rv: TensorVariable) -> None:
        self.flat, self.rv, self.given = flat, rv, flat.given[rv]
        self.count: int = self.given.shares.type.shape[-1]

    @classmethod
    def of(cls, flat: FlatModel) -> "Classes | None":
        """Return a model's classes, if it has any."""
        return None if (rv := class_variable(flat.model)) is None else cls(flat, rv)

    @property
    def n_starts(self) -> int:
        """Those of a default search."""
        simulated = isinstance(self.rv.owner.op, SimulatedRV)  # whose searches take far longer
        return min(_STARTS_FOR_EACH * (self.count - 1), _MOST_STARTS) // (1 + simulated)

    @cached_property
    def _relabel(self) -> Callable[..., list[np.ndarray]]:
        flat, model, order, values = self.flat, self.flat.model, pt.lvector(), []
        for rv in model.free_RVs:
            dims, transform = model.named_vars_to_dims.get(rv.name, ()), model.rvs_to_transforms[rv]
            if isinstance(rv, TensorVariable) and {CLASS, LATER_CLASS} & set(dims):
                new = relabelled(rv, dims, order)
                values.append(transform.forward(new, *rv.owner.inputs) if transform else new)
            else:
                values.append(model.rvs_to_values[rv].copy())
        graphs = flat.in_theta(model.replace_rvs_by_values(values))
        return compile_to_numpy([flat.theta, order], graphs, rewrite=False)

    def moved(self, theta: np.ndarray, order: Sequence[int] | np.ndarray) -> np.ndarray:
        """Return the point at which the classes are in another order."""
        model, values = self.flat.model, self._relabel(theta, np.array(order, np.int64))
        names = (model.rvs_to_values[rv].name for rv in model.free_RVs)
        return self.flat.from_point(dict(zip(names, values, strict=True)))

    def are_exchangeable(self, value: Callable[[np.ndarray], float], near: np.ndarray) -> bool:
        """Say whether a function of ``theta`` ignores the labels, as priors and holds may not."""
        theta, codes = near + 0.01 * np.cos(np.arange(len(near))), np.arange(self.count)
        others = [self.moved(theta, x) for x in (np.roll(codes, 1), np.r_[1, 0, codes[2:]])]
        here = value(theta)
        return all(
            np.any(x != theta) and abs(value(x) - here) < 1e-7 * (1 + abs(here)) for x in others
        )

    def _memberships(self, theta: np.ndarray) -> np.ndarray:
        values = self.given.with_values(self.flat.evaluator(self.given, quick=True)(theta))
        past = Past(np.asarray(typical_value(self.flat.model.rvs_to_values[self.rv])), values)
        return self.rv.owner.op.memberships(values, past).reshape(-1, self.count)

    def ordered(
        self, theta: np.ndarray, like: np.ndarray | None = None, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """Put the largest class first; or label the classes as they are at the point ``like``."""
        if like is None:
            [shares] = self.flat.evaluator([self.given.shares], quick=True)(theta)
            shares = shares.reshape(-1, self.count)
            sizes = np.average(shares, axis=0, weights=weights if len(shares) > 1 else None)
            return self.moved(theta, np.argsort(-sizes))
        overlap = self._memberships(like).T @ self._memberships(theta)
        return self.moved(theta, linear_sum_assignment(np.nan_to_num(overlap), maximize=True)[1])

    def _alike(self, theta: np.ndarray) -> np.ndarray:
        """Return the point at which every class is the mean of all."""
        turns = (np.roll(np.arange(self.count), k) for k in range(self.count))
        return np.mean([self.moved(theta, x) for x in turns], axis=0)

    def peaks(
        self,
        objective: Objective,
        search: Callable[[Objective, np.ndarray, Route], Maximum],
        starts: Sequence[np.ndarray],
        count: int,
        rng: np.random.Generator,
    ) -> list[Maximum]:
        """Climb from ``count`` starts: those given, and random ones around the fit of one class."""
        flat, shares = self.flat, self.flat.behind(self.given.shares)
        ends = [search(objective, start, Route(enough=_FREE)) for start in starts]
        if count <= len(ends):
            return ends
        origin, moving = self._alike(starts[0]), ~(shares | flat.transformed)
        if not np.isfinite(np.hstack(objective(origin, origin))).all():
            origin = starts[0]
        steps, scores = measure_steps(
            objective, origin, origin, 0 * origin, objective.at(origin, origin)
        )
        together = np.array(
            [self._alike(origin + x) - self._alike(origin) for x in np.diag(1.0 * moving)]
        ).T
        inverse = together @ outer_product_inverse(together.T @ scores, 0 * origin) @ together.T
        centre = search(objective, origin, Route(inverse=inverse, enough=_HELD)).theta
        # A move of this size changes each unit's log-likelihood by about 1.
        steps, scores = measure_steps(
            objective, centre, centre, steps, objective.at(centre, centre)
        )
        sizes = np.sqrt(np.mean(scores**2, axis=1))
        reach = np.divide(~shares, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
        reach = np.where(flat.transformed, np.minimum(reach, 0.3), reach)
        steps = np.where(shares, 1e-6, steps)

        def climb(start: np.ndarray, moving: np.ndarray, enough: float) -> Maximum:
            here = objective.at(start, start)
            scores = np.nan_to_num(jacobian(here.near, start, steps * moving, value=here.terms))
            inverse = outer_product_inverse(scores.T, 1.0 * flat.transformed)
            return search(objective, start, Route(inverse=inverse, enough=enough))

        for _ in range(count - len(ends)):
            move = reach * rng.standard_normal(len(reach)) * 10 ** rng.uniform(-1.3, -0.3)
            for start in (centre + move / 4**k for k in range(6)):
                if np.isfinite(np.hstack(objective(start, start))).all():
                    # Until it has found its people, a class that is free to shrink would vanish.
                    ends.append(climb(climb(start, ~shares, _HELD).theta, shares | True, _FREE))
                    break
        return ends
