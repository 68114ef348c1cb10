"""Moving the centre of solved draws along with a search (Ackerberg 2001, section 4.0.4)."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_simest.adapter.evaluation import AtPoints
from pymc_simest.adapter.factors import simulated_variables
from pymc_simest.adapter.flat import FlatModel, check_data, element_labels
from pymc_simest.adapter.results import AnyResult, as_result
from pymc_simest.distributions.structural.bank import (
    Bank,
    Reweighting,
    effective_share,
    reweightings,
)
from pymc_simest.distributions.structural.variable import StructuralRV
from pymc_simest.errors import Problem
from pymc_simest.optimize.differences import jacobian

_MOST_CENTRES = 25
_VANISHED = 1e-3  # of the widest spread at any centre
End = TypeVar("End")


def solved_variables(model: pm.Model) -> list[TensorVariable]:
    """List the observed variables whose outcomes come from a black box."""
    return [rv for rv in simulated_variables(model) if isinstance(rv.owner.op, StructuralRV)]


class Centring:
    """The centres of the ``users`` of solved draws. Without any, it only runs the search."""

    def __init__(self, flat: FlatModel, users: Mapping[TensorVariable, Reweighting]) -> None:
        self.users, self.theta, self.spreads = users, flat.start, []  # type: ignore[var-annotated]
        self.values = {
            rv: flat.evaluator(rv.owner.op.dist_params(rv.owner), quick=True) for rv in users
        }

    @classmethod
    def of(cls, flat: FlatModel, graph: TensorVariable) -> "Centring":
        """Return the centring of the solved draws in a log-density."""
        owners = {rv.owner.op.structure: rv for rv in solved_variables(flat.model)}
        return cls(
            flat, {owners[x.structure]: x for x in reweightings(graph) if x.structure in owners}
        )

    def move(self, theta: np.ndarray) -> None:
        """Put every centre at ``theta``."""
        self.theta = theta
        for rv, user in self.users.items():
            user.structure.move(self.values[rv](theta))

    def _log_weights(
        self, rv: TensorVariable, theta: np.ndarray
    ) -> tuple[Bank, Sequence[np.ndarray], np.ndarray]:
        user = self.users[rv]
        own = user.structure.split(self.values[rv](theta))[0]
        bank = user.bank(own[0][0])
        [density] = user.structure.latent.evaluate("density", own, bank.draws)
        return bank, own, density - bank.log_proposal

    def settled(self, theta: np.ndarray) -> bool:
        """Say whether every variable's weights have kept the effective size that it asks for."""
        found = ((user, self._log_weights(rv, theta)) for rv, user in self.users.items())
        return all(
            effective_share(log_weights) >= user.stated.min_effective * bank.effective
            for user, (bank, _, log_weights) in found
        )

    def _spreads(self, theta: np.ndarray) -> dict[str, float]:
        """Return each continuous latent variable's sd within units, on the unconstrained scale."""
        spreads = {}
        for rv, user in self.users.items():
            latent, (bank, own, log_weights) = user.structure.latent, self._log_weights(rv, theta)
            weights = np.exp(log_weights - log_weights.max())
            mass, free = weights.sum(axis=0).clip(1e-300), latent.evaluate("free", own, bank.draws)
            for name, x, continuous in zip(latent.names, free, latent.continuous, strict=True):
                labels = element_labels(name, [range(n) for n in x.shape[2:]]) * continuous
                for label, column in zip(
                    labels, np.moveaxis(x.reshape(*x.shape[:2], -1), 2, 0), strict=False
                ):
                    gap = column - (weights * column).sum(axis=0) / mass
                    spreads[label] = float(np.sqrt((weights * gap**2).sum() / mass.sum()))
        return spreads

    def _shrinkage(self) -> dict[str, float]:
        """Return each spread at this centre, as a share of its widest at any."""
        return {k: v / max(x[k] for x in self.spreads) for k, v in self.spreads[-1].items() if v}

    def search(
        self,
        run: Callable[[np.ndarray], End],
        start: np.ndarray,
        end_of: Callable[[End], np.ndarray],
    ) -> End:
        """Search from ``start``, and again from each end at which the weights have decayed."""
        self.spreads = []
        for _ in range(_MOST_CENTRES):
            self.move(start)
            self.spreads.append(self._spreads(start))
            start = end_of(end := run(start))
            if self.settled(start) or min(self._shrinkage().values(), default=1) < _VANISHED:
                break
        return end

    def problems(self, theta: np.ndarray, root: np.ndarray | None) -> list[Problem]:
        """Describe the draws at an end; ``root`` is that of its covariance, if it has one."""
        if not self.users:
            return []
        problems, names = [], tuple(rv.name for rv in self.users)
        if not self.settled(theta):
            message = (
                f"The weights of {', '.join(names)} kept decaying: after {len(self.spreads)} "
                "centres the search still ended far from the last. Raise the draws, or pass start=."
            )
            problems.append(Problem("not converged", names, message))
        for rv in self.users:
            bank, _, log_weights = self._log_weights(rv, theta)
            if (
                self.settled(theta)
                and (share := effective_share(log_weights)) < 0.1 * bank.effective
            ):
                message = (
                    f"The weights of {rv.name!r} keep {share:.2g} of their effective size, so far "
                    "from their centre, and the errors cannot be trusted. Raise min_effective, or "
                    "start nearer."
                )
                problems.append(Problem("degenerate weights", (rv.name,), message))
        if root is None or not self.settled(theta):
            fading = [k for k, share in self._shrinkage().items() if share < 0.2]
        else:  # a spread within two standard errors of zero
            here = self._spreads(theta)

            def spreads(move: np.ndarray) -> np.ndarray:
                return np.array(list(self._spreads(theta + root @ move).values()))

            values = np.array(list(here.values()))
            slopes = jacobian(spreads, np.zeros(root.shape[1]), 0.01, value=values)
            errors = np.linalg.norm(slopes, axis=1)
            fading = [
                k for (k, v), error in zip(here.items(), errors, strict=True) if v < 2 * error
            ]
        if fading:
            message = (
                f"The variance of the latent {', '.join(fading)} is heading for zero, or cannot be "
                "told from it, and reweighting cannot follow it there. Hold it with fixed=, or "
                "drop the heterogeneity and pass the value to solve in parameters=."
            )
            problems.append(Problem("vanishing heterogeneity", tuple(fading), message))
        return problems


def recentre(result: AnyResult, model: pm.Model | None = None) -> None:
    """Put the centre of each ``Structural`` variable's draws at some parameter values.

    Fits and ``ps.sample`` find their own centre, and leave it in place. ``pm.sample`` and
    ``pm.compute_log_likelihood`` use the one that is there.

    Parameters
    ----------
    result : Fit, what ``pm.sample`` returns, or a dict of values by variable name
        The new centre. Of a posterior, the mean is taken.
    model : pymc.Model, optional
        The default is the model in context.

    References
    ----------
    [Ackerberg2001]_, section 3. In the manual: :doc:`/structural`.

    Examples
    --------
    >>> def enters(profit):
    ...     return float(profit > 0)
    >>> size = np.linspace(-2, 2, 200)
    >>> y = size + np.random.default_rng(0).normal(size=200) > 0
    >>> with pm.Model() as model:
    ...     profit = pm.Normal.dist(pm.Normal("slope", 0.5) * size, 1)
    ...     entry = ps.Structural("entry", profit, enters, simulator=ps.Ackerberg(16), observed=y)
    >>> ps.recentre({"slope": 1.0}, model)
    """
    model = pm.modelcontext(model)
    if not (variables := solved_variables(model)):
        raise ValueError("The model has no observed Structural variable.")
    check_data(model)
    point = as_result(result, model).mean()
    for rv in variables:
        structure = rv.owner.op.structure
        inputs = structure.split(rv.owner.op.dist_params(rv.owner))[0]
        structure.move(next(iter(AtPoints(point, inputs, model, 1))))
