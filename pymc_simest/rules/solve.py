"""Maximising a rule's simulated value."""

import math
import warnings
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from scipy import stats

from pymc_simest.adapter.labels import all_labels, as_dataset
from pymc_simest.blas import one_blas_thread
from pymc_simest.errors import FitError, FitWarning, Problem
from pymc_simest.progress import search_progress
from pymc_simest.rules.programme import Programme, finite_array
from pymc_simest.rules.solution import RuleSolution, Sample, explain_infeasible, standard_error
from pymc_simest.simulators.toolbox import require_count

_NEGLIGIBLE_DISCOUNT = 1e-7
_LATE_SHARE, _MOST_DOUBLINGS = 1e-5, 4  # of the reward, in the last tenth of an open horizon
_MOST_CELLS = 2**25
_STEP = 1e-5  # the share by which a difference moves the choice
# Eigenvalues of the Hessian, scaled to a unit diagonal.
_WEAK, _FLAT = 1e-4, 1e-9


class _Newton:
    """Damped Newton steps, which shorten until they are feasible and gain.

    SciPy's methods would difference the gradient at infeasible points, and their tolerances have
    the reward's units. Here the tolerance is a share of a standard error.
    """

    def __init__(self, sample: Sample, psi: np.ndarray, x: np.ndarray) -> None:
        self.sample, self.psi, self.x, self.returns = sample, psi, x, sample.returns(x)
        self.n_iterations, self.blocked, self.left = 0, False, np.inf

    def _paths(self, psi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = self.sample.programme.state_paths(psi, self.sample.z)
        return x, self.sample.returns(x)

    def _scores(self, psi: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sample = self.sample
        scores, scales = sample.programme.scores(psi, x, sample.z, sample.discounts)
        return sample.units(scores), np.where(np.isfinite(scales), scales, 1.0)

    def measure(self) -> None:
        """Take the gradient, and the Hessian by central differences of it."""
        self.scores, self.reach = _, scales = self._scores(self.psi, self.x)
        if not np.isfinite(self.scores).all():
            raise FitError(
                "The value's gradient is not finite, as at the root of 0 or in the branch of a "
                "switch that is not taken. Smooth the rule or the reward, or start elsewhere."
            )
        rows = []
        for move, step in zip(np.diag(_STEP * scales), _STEP * scales, strict=True):
            for shrink in (1, 1e-2, 1e-4):
                ends = [self.psi + sign * shrink * move for sign in (1, -1)]
                on, back = (
                    self._scores(p, self.sample.programme.state_paths(p, self.sample.z))[0]
                    for p in ends
                )
                if np.isfinite(row := (back - on).mean(axis=0) / (2 * shrink * step)).all():
                    break
            rows.append(np.nan_to_num(row, posinf=0, neginf=0))
        hessian = (np.array(rows) + np.transpose(rows)) / 2
        self.scale = np.where(np.diag(hessian) != 0, np.abs(np.diag(hessian)) ** -0.5, 0)
        self.values, self.vectors = np.linalg.eigh(self.scale * hessian * self.scale[:, None])

    def inverse(self, damping: float = 0.0) -> np.ndarray:
        """Return the inverse of the negative Hessian, made definite; flat directions left out."""
        kept = np.abs(self.values) > _FLAT
        root = (
            self.scale[:, None]
            * self.vectors[:, kept]
            / np.sqrt(np.abs(self.values[kept]) + damping)
        )
        return root @ root.T

    def _advance(self, gradient: np.ndarray) -> bool:
        self.blocked = False
        dampings = [0, *np.abs(self.values).min().clip(_FLAT) * 10.0 ** np.arange(0, 12, 2)]
        moves = [self.inverse(x) @ gradient / 2**k for k, x in enumerate(dampings)]
        for move in (
            *moves[:1],
            moves[0] / 2,
            moves[0] / 4,
            *moves[1:],
            *(moves[0] / 4.0**k for k in range(2, 14)),
        ):
            x, returns = self._paths(self.psi + move)
            if not np.isfinite(returns).all():
                self.blocked = True
            elif returns.mean() > self.returns.mean():
                self.psi, self.x, self.returns = self.psi + move, x, returns
                return True
        return False

    def _unbeaten(self) -> bool:
        """Say whether no move of 3% gains, as one may where the value jumps."""
        moves = 0.03 * np.diag(self.reach)
        values = [self._paths(self.psi + move)[1].mean() for move in (*moves, *-moves)]
        return not (
            np.array(values) > self.returns.mean() + 1e-9 * np.abs(self.returns).mean()
        ).any()

    def run(self, budget: int, report: Callable[[int, float], None]) -> bool:
        """Climb; say whether the end is a maximum."""
        while True:
            self.measure()
            gradient, inverse = self.scores.mean(axis=0), self.inverse()
            gain, spread = gradient @ inverse @ gradient / 2, self.scores - gradient
            # What the draws' noise costs in value, were the search exact.
            noise = np.sum(spread @ inverse * spread) / (2 * len(spread) * (len(spread) - 1))
            rounding = 1e-14 * np.abs(self.returns).mean()
            self.left = float(np.sqrt(gain / max(noise, rounding, 1e-300)))
            concave = self.values.min() > -_FLAT
            if concave and gain <= max(1e-5 * noise, rounding):
                return self._unbeaten()
            if self.n_iterations >= budget or not self._advance(gradient):
                return bool(concave and self.left < 0.1)
            self.n_iterations += 1
            report(self.n_iterations, self.returns.mean())


def _diagnose(
    search: _Newton, converged: bool, labels: np.ndarray
) -> tuple[list[Problem], np.ndarray]:
    """Return the problems, and the parameters' covariance (Propositions 3 and 4)."""
    problems, spread = [], (search.scores - search.scores.mean(axis=0)) @ search.inverse()
    cov = spread.T @ spread / (len(spread) * (len(spread) - 1))
    flat = np.abs(search.values) <= _FLAT
    if not converged:
        cause = "Raise max_iterations, start elsewhere, or smooth the rule and the reward"
        if search.blocked:
            cause = "Its steps run into infeasible choices, so build the constraint into the rule"
        message = (
            f"Not converged after {search.n_iterations} iterations: a step of {search.left:.2g} "
            f"standard errors is left, or the point is no maximum. {cause}."
        )
        return [Problem("not converged", tuple(labels.tolist()), message)], cov * np.nan
    if (free := np.linalg.norm(search.vectors[:, flat], axis=1) > 1e-3).any():
        message = (
            f"Not identified: {', '.join(labels[free])} can change without changing the value. "
            "Drop one of them; a parameter that only moves a threshold has no gradient."
        )
        problems.append(Problem("not identified", tuple(labels[free].tolist()), message))
        cov[free], cov[:, free] = np.nan, np.nan
    weak = ~flat & (search.values < _WEAK)
    if (involved := np.linalg.norm(search.vectors[:, weak], axis=1) > 0.1).any():
        message = (
            f"Weakly identified: {', '.join(labels[involved])} can move together at "
            f"{search.values[weak].min():.1g} of the cost of moving one alone. Quite different "
            "values give nearly the same rule, so read its value and decisions, not these."
        )
        problems.append(Problem("weakly identified", tuple(labels[involved].tolist()), message))
    return problems, cov


def _solved(
    sample: Sample, start: np.ndarray, labels: np.ndarray, budget: int, progressbar: bool
) -> tuple[_Newton, list[Problem], np.ndarray]:
    """Return the ended search, its problems, and the parameters' covariance."""
    x = sample.programme.state_paths(start, sample.z)
    if fault := explain_infeasible(sample.programme, x, sample.z):
        raise FitError(
            f"At the start, {fault} Start from a more cautious rule, such as one that stays near "
            "the steady state, or build the constraint into the rule."
        )
    search = _Newton(sample, start, x)
    if not start.size:
        return search, [], np.zeros((0, 0))
    with search_progress("value", progressbar) as report:
        return search, *_diagnose(search, search.run(budget, report), labels)


def solve_rule(
    reward: Callable[..., Any],
    shocks: Callable[..., Any],
    rule: Callable[..., Any],
    start: Mapping[str, Any] | None = None,
    *,
    state: Any,
    shock: Any,
    discount: float,
    innovations: Any = None,
    feasible: Callable[..., Any] | None = None,
    horizon: int | None = None,
    paths: int = 200,
    antithetic: bool = True,
    random_seed: Any = 0,
    max_iterations: int = 100,
    progressbar: bool = True,
) -> RuleSolution:
    """Find the rule of a parametric family with the most discounted reward (Smith 1991).

    The reward is simulated on fixed draws. Write the functions for one period of one path, with
    ``pm.math`` or ``pytensor.tensor``; states and shocks may be vectors.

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

    Raises
    ------
    FitError
        If the start is infeasible, with the first period and state at which it is.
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
    if innovations is None:
        innovations = [stats.norm()] * shock.size if shock.ndim else stats.norm()
    shapes = {name: x.shape for name, x in given.items()}
    axes = {
        name: {f"{name}_dim_{k}": range(n) for k, n in enumerate(x)} for name, x in shapes.items()
    }
    psi = np.concatenate([[], *(x.ravel() for x in given.values())])
    programme = Programme(reward, shocks, rule, feasible, shapes, state, shock, innovations)
    labels = np.array(all_labels(axes))
    with np.errstate(all="ignore"), one_blas_thread():
        for doublings in range(_MOST_DOUBLINGS + 1):
            z = programme.shock_paths(horizon + 1, paths, antithetic, random_seed)
            sample = Sample(
                programme, z, float(discount) ** np.arange(horizon + 1), bool(antithetic)
            )
            search, problems, cov = _solved(sample, psi, labels, max_iterations, progressbar)
            sizes = sample.discounts * np.abs(programme.rewards(search.x, z)).mean(axis=1)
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
    evidence: dict[str, Any] = {"horizon": horizon}
    if psi.size:
        evidence |= {
            "iterations": search.n_iterations,
            "Newton step left, in standard errors": search.left,
            "least eigenvalue of the scaled Hessian": float(search.values.min()),
        }
    for problem in problems:
        warnings.warn(problem.message, FitWarning, stacklevel=2)
    return RuleSolution(
        params=as_dataset(axes, search.psi),
        std_errors=as_dataset(axes, np.sqrt(np.diag(cov))),
        value=float(search.returns.mean()),
        value_error=float(standard_error(search.returns)),
        converged=all(x.kind == "weakly identified" for x in problems),
        problems=tuple(problems),
        evidence=evidence,
        _axes=axes,
        _psi=search.psi,
        _cov=cov,
        _sample=sample,
        _x=search.x,
    )
