"""A solved rule: its parameters, its value, and its behaviour."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import optimize, special

from pymc_simest.adapter.labels import Axes, all_labels
from pymc_simest.annotations import Seed
from pymc_simest.errors import FitError, Problem
from pymc_simest.rules.programme import Programme, finite_array
from pymc_simest.simulators.toolbox import Estimate, require_count


@dataclass(frozen=True)
class Sample:
    """Fixed paths of the shock, on which a rule's value is a smooth function of its parameters."""

    programme: Programme
    z: np.ndarray
    discounts: np.ndarray
    antithetic: bool

    def units(self, rows: np.ndarray) -> np.ndarray:
        """Return a row for each independent path, or the mean of each antithetic pair."""
        return rows.reshape(1 + self.antithetic, -1, *rows.shape[1:]).mean(axis=0)

    def returns(self, x: np.ndarray, boost: float = 1.0) -> np.ndarray:
        """Return each unit's discounted reward."""
        return self.units(self.discounts @ self.programme.rewards(x, self.z, boost))


def standard_error(rows: np.ndarray) -> np.ndarray:
    """Return the standard error of the mean of independent rows."""
    return rows.std(axis=0, ddof=1) / np.sqrt(len(rows))


def explain_infeasible(programme: Programme, x: np.ndarray, z: np.ndarray) -> str | None:
    """Describe the first infeasible choice on these paths, if there is one."""
    rewards = programme.rewards(x, z)
    if not (bad := ~np.isfinite(rewards)).any():
        return None
    t, path = np.argwhere(bad)[0]
    return (
        f"{bad.any(axis=0).sum()} of {bad.shape[1]} paths meet an infeasible choice. The first is "
        f"in period {t} of path {path}: from state {x[t, path].tolist()} and shock "
        f"{z[t, path].tolist()} the rule chooses {x[t + 1, path].tolist()}, whose reward is "
        f"{rewards[t, path]}."
    )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RuleSolution:
    """The best rule of its family. Its errors are all from simulation, and fall with the paths.

    Attributes
    ----------
    params, std_errors : xarray.Dataset
        The rule's parameters by name (Smith 1991, Propositions 1, 3 and 4).
    value, value_error : float
        The expected discounted reward under them (Propositions 2 to 4).
    converged : bool
        Whether they are a verified maximum; ``evidence`` has the figures.
    problems : tuple of Problem
        All trouble found; each was also given as a warning.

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
    >>> print(best.decide(state=1.0, shock=0.0).round(2))
    0.27
    """

    params: xr.Dataset
    std_errors: xr.Dataset
    value: float
    value_error: float
    converged: bool
    problems: tuple[Problem, ...]
    evidence: dict[str, object]
    _axes: Axes
    _psi: np.ndarray
    _cov: np.ndarray
    _sample: Sample
    _x: np.ndarray

    def summary(self) -> pd.DataFrame:
        """Return the parameters and their standard errors.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter.
        """
        columns = {"estimate": self._psi, "std_error": np.sqrt(np.diag(self._cov))}
        return pd.DataFrame(columns, all_labels(self._axes))

    def cov_params(self) -> pd.DataFrame:
        """Return the parameters' covariance matrix.

        Returns
        -------
        pandas.DataFrame
            Their covariance over new sets of paths.
        """
        return pd.DataFrame(self._cov, *[all_labels(self._axes)] * 2)

    def loss_bound(self, level: float = 0.95) -> float:
        """Return the most, with this confidence, that the family's best value exceeds ``value``.

        This is Smith's eq. 10. ``welfare_loss(value + loss_bound())`` states it in consumption.

        Parameters
        ----------
        level : float
            The confidence.

        Returns
        -------
        float
            The bound, in units of the reward.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level!r}.")
        return float(special.ndtri(level) * self.value_error)

    def welfare_loss(self, benchmark: "RuleSolution | float") -> Estimate:
        """Return the share by which consumption must rise in all periods to reach a benchmark.

        The reward needs an argument ``boost=1`` that multiplies consumption.

        Parameters
        ----------
        benchmark : RuleSolution or float
            Another rule's solution, or a value.

        Returns
        -------
        Estimate
            The share and its simulation error.
        """
        sample, own = self._sample, self._sample.returns(self._x)
        if not sample.programme.boostable:
            raise TypeError(
                "welfare_loss must know what consumption is. Give reward an argument boost=1 that "
                "multiplies it, as in log(boost * (output - next_state))."
            )
        if isinstance(benchmark, RuleSolution):
            target, other = benchmark.value, benchmark._sample
            if not np.array_equal(other.discounts, sample.discounts):
                raise ValueError(
                    "The two solutions differ in discount or horizon. Give both the same."
                )
            error = np.hypot(self.value_error, benchmark.value_error)
            if np.array_equal(other.z, sample.z):  # common draws cancel
                error = standard_error(other.returns(benchmark._x) - own)
        else:
            target, error = float(finite_array("benchmark", benchmark)), self.value_error

        def gap(log_boost: float) -> float:
            return float(sample.returns(self._x, np.exp(log_boost)).mean() - target)

        with np.errstate(all="ignore"):
            reach = next((x for x in 10.0 ** np.arange(-3, 2) if gap(-x) < 0 < gap(x)), None)
            if reach is None:
                raise ValueError(
                    f"No change in consumption takes the value from {self.value:.6g} to "
                    f"{target:.6g}. Check that the reward rises with boost."
                )
            root = optimize.brentq(gap, -reach, reach, xtol=1e-15) if gap(0) else 0.0
            slope = (gap(root + 1e-5) - gap(root - 1e-5)) / 2e-5
        paths = sample.z.shape[1]
        return Estimate(float(np.expm1(root)), float(np.exp(root) * error / slope), paths, paths)

    def decide(self, state: ArrayLike, shock: ArrayLike) -> np.ndarray:
        """Apply the rule.

        Parameters
        ----------
        state, shock : array_like
            Their current values. Both may have the same axes in front, for many cases at once.

        Returns
        -------
        numpy.ndarray
            The next state.
        """
        programme, arrays = self._sample.programme, []
        for name, given, one in (
            ("state", state, programme.state),
            ("shock", shock, programme.shock),
        ):
            array = finite_array(name, given)
            if array.shape[array.ndim - one.ndim :] != one.shape:
                raise ValueError(f"{name} has shape {array.shape}; it must end in {one.shape}.")
            arrays.append((array, one.shape))
        lead = np.broadcast_shapes(*(x.shape[: x.ndim - len(core)] for x, core in arrays))
        rows = [np.broadcast_to(x, lead + core).reshape(-1, *core) for x, core in arrays]
        return programme.decide(self._psi, *rows).reshape(lead + programme.state.shape)

    def simulate(self, periods: int, *, paths: int = 1, random_seed: Seed = None) -> xr.Dataset:
        """Simulate new paths under the rule.

        An infeasible choice is a ``FitError``.

        Parameters
        ----------
        periods : int
            The length of each path.
        paths : int
            Their number.
        random_seed : int or numpy.random.Generator, optional
            A seed gives the same shocks under every rule.

        Returns
        -------
        xarray.Dataset
            The ``state``, ``shock``, ``next_state`` and ``reward``.
        """
        require_count("periods", periods, 1)
        require_count("paths", paths, 1)
        programme = self._sample.programme
        with np.errstate(all="ignore"):
            x = programme.state_paths(
                self._psi, z := programme.shock_paths(periods, paths, False, random_seed)
            )
            if fault := explain_infeasible(programme, x, z):
                raise FitError(f"On these new shocks, {fault} Build the constraint into the rule.")
        arrays = {
            "state": x[:-1],
            "shock": z,
            "next_state": x[1:],
            "reward": programme.rewards(x, z),
        }
        return xr.Dataset(
            {
                name: (
                    [
                        "period",
                        "path",
                        *(f"{name.removeprefix('next_')}_dim_{k}" for k in range(a.ndim - 2)),
                    ],
                    a,
                )
                for name, a in arrays.items()
            },
            {"period": range(periods)},
        )

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT CONVERGED"
        lines = [
            f"Rule, {state}: value {self.value:.10g} (standard error {self.value_error:.2g})",
            *(x.message for x in self.problems),
        ]
        if self._axes:
            lines.append(self.summary().to_string(float_format="%.6g"))
        return "\n".join(lines)
