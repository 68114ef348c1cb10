"""A model's log-density factor by factor, and what each factor depends on."""

from collections.abc import Iterable, Sequence

import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_simest._compat import as_plain_tensor, observed_variables, without_named_dimensions
from pymc_simest.distributions.protocol import OutcomeRV, SimulatedRV, given_to
from pymc_simest.graph.simulations import is_simulation
from pymc_simest.graph.values import random_inputs
from pymc_simest.simulators.settings import Simulator


def outcome_variables(model: pm.Model) -> list[TensorVariable]:
    """List the observed variables that follow the package's protocol, exact or simulated."""
    return [rv for rv in observed_variables(model) if isinstance(rv.owner.op, OutcomeRV)]


def simulated_variables(model: pm.Model) -> list[TensorVariable]:
    """List those of them whose likelihood is simulated."""
    return [rv for rv in observed_variables(model) if isinstance(rv.owner.op, SimulatedRV)]


def has_simulated_parameter(rv: TensorVariable) -> bool:
    """Say whether a simulation enters a variable's parameters, which biases its likelihood."""
    given = given_to(rv)
    upstream = ancestors(given, blockers=random_inputs(given))
    return any(x.owner and is_simulation(x.owner) for x in upstream)


def log_terms(
    model: pm.Model, factors: Sequence[TensorVariable] | None = None, jacobian: bool = True
) -> list[TensorVariable]:
    """Return the log-densities of some factors, or of all, as plain tensors that are not summed."""
    chosen = None if factors is None else list(factors)
    return [as_plain_tensor(x) for x in model.logp(chosen, jacobian=jacobian, sum=False)]


def log_densities(model: pm.Model) -> dict[TensorVariable, TensorVariable]:
    """Map each variable and Potential to its terms, in the value variables, Jacobians included."""
    factors = model.basic_RVs + model.potentials
    return dict(zip(factors, log_terms(model, factors), strict=True))


def under_simulator(
    model: pm.Model, rv: TensorVariable, simulator: Simulator | None
) -> TensorVariable:
    """Return an observed variable's log-probabilities under a simulator; None if they are exact."""
    op = rv.owner.op if simulator is None else rv.owner.op.with_simulator(simulator)
    logp = op.logp(model.rvs_to_values[rv], rv.owner)
    return without_named_dimensions(model.replace_rvs_by_values([logp])[0])


def behind(
    graphs: Iterable[TensorVariable], values: Sequence[TensorVariable]
) -> list[TensorVariable]:
    """Return those of ``values`` on which any of the graphs depends."""
    upstream = set(ancestors(list(graphs)))
    return [value for value in values if value in upstream]
