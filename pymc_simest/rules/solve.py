"""Maximising a rule's simulated value."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike
from pytensor.tensor import TensorLike
from scipy import stats

from pymc_simest.adapter.labels import all_labels, as_dataset
from pymc_simest.annotations import Seed, Values
from pymc_simest.blas import one_blas_thread
from pymc_simest.errors import FitError, Problem, warn
from pymc_simest.optimize.curvature import Curvature
from pymc_simest.optimize.search import Maximum
from pymc_simest.rules.programme import Programme, finite_array
from pymc_simest.rules.solution import RuleSolution, Sample, explain_infeasible, standard_error
from pymc_simest.rules.value import RuleParameters, Value
from pymc_simest.simulators.toolbox import Frozen, require_count

_NEGLIGIBLE_DISCOUNT = 1e-7
_LATE_SHARE, _MOST_DOUBLINGS = 1e-5, 4  # of the reward, in the last tenth of an open horizon
_MOST_CELLS = 2**25
_WEAK = 1e-4  # an eigenvalue of the Hessian, scaled to a unit diagonal


@dataclass
class _Solved:
    """A rule's parameters with their covariance, and what the search has to say of them."""

    psi: np.ndarray
    cov: np.ndarray
    problems: list[Problem]
    evidence: dict[str, float]


def _identification(
    end: Maximum, curvature: Curvature, solved: _Solved, labels: np.ndarray
) -> None:
    """Add the problems of flat and of nearly flat directions."""
    free = (np.linalg.norm(curvature.vectors[:, curvature.flat], axis=1) > 1e-3) | (end.steps == 0)
    if free.any():
        message = (
            f"Not identified: {', '.join(labels[free])} can change without changing the value. "
            "Drop one of them; a parameter that only moves a threshold has no gradient."
        )
        solved.problems.append(Problem("not identified", tuple(labels[free].tolist()), message))
        solved.cov[free] = solved.cov[:, free] = np.nan
    weak = ~curvature.flat & (curvature.values < _WEAK)
    if (involved := np.linalg.norm(curvature.vectors[:, weak], axis=1) > 0.1).any():
        names = labels[involved].tolist()
        message = (
            f"Weakly identified: {', '.join(names)} can move together at "
            f"{curvature.values[weak].min():.1g} of the cost of moving one alone. Quite different "
            "values give nearly the same rule, so read its value and decisions, not these."
        )
        solved.problems.append(Problem("weakly identified", tuple(names), message))


def _judged(value: Value, end: Maximum, labels: np.ndarray) -> _Solved:
    """Return the end of a search, with its covariance (Propositions 3 and 4) and its problems."""
    psi, curvature = end.theta, end.curvature
    inverse = value.scale * (curvature.inverse if curvature else end.inverse)
    scores = value.scores(psi, value.paths(psi))[0]
    gradient = scores.mean(axis=0)
    moves = (scores - gradient) @ inverse / np.sqrt(len(scores) * (len(scores) - 1))
    # Both are losses of value: that of stopping here, and that which the draws' noise costs.
    gain = gradient @ inverse @ gradient
    noise = np.sum(moves * (scores - gradient)) / np.sqrt(len(scores) * (len(scores) - 1))
    left = float(np.sqrt(abs(gain) / max(noise, 1e-8 / value.scale)))
    evidence = {
        "iterations": end.n_iterations,
        "Newton step left, in standard errors": left,
        "least eigenvalue of the scaled Hessian": (
            float(curvature.values.min(initial=1)) if curvature else np.nan
        ),
    }
    solved = _Solved(psi, moves.T @ moves, [], evidence)
    at_peak = curvature and (end.converged or (curvature.concave and left < 0.1))
    # Where the value jumps, a move of 3% can gain although the gradient is zero.
    if curvature and at_peak and not (value.changes_around(psi, 0.03) > 1e-9).any():
        _identification(end, curvature, solved, labels)
        return solved
    cause = "Raise max_iterations, start elsewhere, or smooth the rule and the reward"
    if np.isinf(value.changes_around(psi, 1e-3)).any():
        cause = "Its steps run into infeasible choices, so build the constraint into the rule"
    message = (
        f"Not converged after {end.n_iterations} iterations: a step of {left:.2g} "
        f"standard errors is left, or the point is no maximum. {cause}."
    )
    problem = Problem("not converged", tuple(labels.tolist()), message)
    return _Solved(psi, solved.cov * np.nan, [problem], evidence)


def _solve(
    sample: Sample, start: np.ndarray, labels: np.ndarray, budget: int, progressbar: bool
) -> _Solved:
    x = sample.programme.state_paths(start, sample.z)
    sample.programme.keep_sides_of_poles(x, sample.z)
    if fault := explain_infeasible(sample.programme, x, sample.z):
        raise FitError(
            f"At the start, {fault} Start from a more cautious rule, such as one that stays near "
            "the steady state, or build the constraint into the rule."
        )
    if not start.size:
        return _Solved(start, np.zeros((0, 0)), [], {})
    value = Value(sample, RuleParameters(start, labels))
    return _judged(value, value.climb(budget, progressbar), labels)


def _warn_of_innovations(programme: Programme, stated: bool) -> None:
    if programme.shares_innovation:
        warn(
            "innovations is a single distribution, so one draw moves several elements of the shock "
            f"together. For a draw each, give a list of {programme.shock.size} distributions. If "
            "one is meant, give a list of that one."
        )
    elif stated and not programme.uses_innovation:
        warn(
            "shocks does not use its second argument, so innovations= has no effect. Use it there."
        )


def solve_rule(
    reward: Callable[..., TensorLike],
    shocks: Callable[..., TensorLike],
    rule: Callable[..., TensorLike],
    start: Values | None = None,
    *,
    state: ArrayLike,
    shock: ArrayLike,
    discount: float,
    innovations: Frozen | None = None,
    feasible: Callable[..., TensorLike] | None = None,
    horizon: int | None = None,
    paths: int = 200,
    antithetic: bool = True,
    random_seed: Seed = 0,
    max_iterations: int = 500,
    progressbar: bool = True,
) -> RuleSolution:
    r"""Find the decision rule of a parametric family with the most discounted reward.

    .. math::

        \max_\psi \frac1N \sum_n \sum_{t=0}^T \beta^t \, r(k_{nt}, k_{n,t+1}, z_{nt}), \qquad
        k_{n,t+1} = \text{rule}(k_{nt}, z_{nt}, \psi)

    The N paths of the shocks z are simulated on fixed draws. Write the functions for one period of
    one path, with ``pm.math`` or ``pytensor.tensor``; the states k and the shocks may be vectors.

    Parameters
    ----------
    reward : callable
        ``reward(state, next_state, shock)``. A value that is not finite marks an infeasible choice.
    shocks : callable
        ``shocks(shock, innovation)`` gives the next shock.
    rule : callable
        ``rule(state, shock, **parameters)`` gives the next state.
    start : dict, optional
        A number or an array for each parameter of the rule. Without any, the rule is only valued.
    state, shock : float or array_like
        Their values in period 0.
    discount : float
        The discount factor.
    innovations : frozen scipy.stats distribution, a list of them, or a multivariate normal
        The default is a standard normal for each element of the shock.
    feasible : callable, optional
        ``feasible(state, next_state, shock)`` is false for other choices that are ruled out.
    horizon : int, optional
        The last period. The default is where the discount reaches 1e-7, or later if
        rewards grow.
    paths : int
        The simulated paths, antithetic partners included.
    antithetic : bool
        Give each path a partner, whose innovations lie at the opposite quantiles.
    random_seed : optional
        Fixes the draws. Rules that share it are compared on the same paths.
    max_iterations : int
        The most steps of the search.
    progressbar : bool
        Whether to show progress.

    Returns
    -------
    RuleSolution
        The best parameters and their value, each with its simulation error.

    Raises
    ------
    FitError
        If the start is infeasible, with the first period and state at which it is.

    References
    ----------
    [Smith1991]_. In the manual: :doc:`/structural`.

    Examples
    --------
    With logarithmic utility and full depreciation, it is best to save 0.3 x 0.9 of output:

    >>> def reward(capital, saved, z):
    ...     return pm.math.log(pm.math.exp(z) * capital**0.3 - saved)
    >>> def rule(capital, z, rate):
    ...     return rate * pm.math.exp(z) * capital**0.3
    >>> def shocks(z, innovation):
    ...     return 0.8 * z + 0.05 * innovation
    >>> best = ps.solve_rule(reward, shocks, rule, {"rate": 0.5}, state=0.2, shock=0, discount=0.9)
    >>> print(best.params["rate"].values.round(3))
    0.27
    """
    if not (isinstance(discount, Real) and 0 < discount <= 1) or (
        discount == 1 and horizon is None
    ):
        raise ValueError(
            f"discount must be between 0 and 1, or 1 with a horizon; got {discount!r}."
        )
    if open_ended := horizon is None:
        horizon = math.ceil(math.log(_NEGLIGIBLE_DISCOUNT) / math.log(discount))
    require_count("horizon", horizon, 0)
    require_count("paths", paths, 4 if antithetic else 2)
    require_count("max_iterations", max_iterations, 1)
    if antithetic and paths % 2:
        raise ValueError(f"paths must be even to form antithetic pairs; got {paths}.")
    if horizon * paths > _MOST_CELLS:
        raise ValueError(
            f"{paths} paths of {horizon} periods are too many to hold. Lower paths or horizon."
        )
    if not isinstance(start, Mapping | None):
        raise TypeError(f"start must be a dict by the rule's argument names; got {start!r}.")
    given = {name: finite_array(f"start[{name!r}]", x) for name, x in (start or {}).items()}
    state, shock = finite_array("state", state), finite_array("shock", shock)
    if not (stated := innovations is not None):
        innovations = [stats.norm()] * shock.size if shock.ndim else stats.norm()
    shapes = {name: x.shape for name, x in given.items()}
    axes = {
        name: {f"{name}_dim_{k}": range(n) for k, n in enumerate(x)} for name, x in shapes.items()
    }
    psi = np.concatenate([[], *(x.ravel() for x in given.values())])
    programme = Programme(reward, shocks, rule, feasible, shapes, state, shock, innovations)
    _warn_of_innovations(programme, stated)
    labels = np.array(all_labels(axes))
    with np.errstate(all="ignore"), one_blas_thread():
        for doublings in range(_MOST_DOUBLINGS + 1):
            z = programme.shock_paths(horizon + 1, paths, antithetic, random_seed)
            sample = Sample(
                programme, z, float(discount) ** np.arange(horizon + 1), bool(antithetic)
            )
            solved = _solve(sample, psi, labels, max_iterations, progressbar)
            problems, x = solved.problems, programme.state_paths(solved.psi, z)
            sizes = sample.discounts * np.abs(programme.rewards(x, z)).mean(axis=1)
            if not (open_ended and sizes[-1 - horizon // 10 :].sum() > _LATE_SHARE * sizes.sum()):
                break
            if doublings == _MOST_DOUBLINGS or 2 * horizon * paths > _MOST_CELLS:
                message = (
                    f"Rewards grow about as fast as they are discounted, and still count in period "
                    f"{horizon}, so the value may not be finite. State a horizon."
                )
                problems.append(Problem("not converged", (), message))
                break
            horizon *= 2
    returns = sample.returns(x)
    for problem in problems:
        warn(problem.message)
    return RuleSolution(
        params=as_dataset(axes, solved.psi),
        std_errors=as_dataset(axes, np.sqrt(np.diag(solved.cov))),
        value=float(returns.mean()),
        value_error=float(standard_error(returns)),
        converged=all(x.kind == "weakly identified" for x in problems),
        problems=tuple(problems),
        evidence={"horizon": horizon, **solved.evidence},
        _axes=axes,
        _psi=solved.psi,
        _cov=solved.cov,
        _sample=sample,
        _x=x,
    )
