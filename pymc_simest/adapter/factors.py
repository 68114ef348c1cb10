"""A model's log-density factor by factor, and what each factor depends on."""

from collections.abc import Iterable, Sequence

import pymc as pm
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_simest._compat import observed_variables
from pymc_simest.distributions.protocol import SimulatedRV
from pymc_simest.graph.kernel_op import KernelOp
from pymc_simest.simulators.settings import Simulator


def simulated_variables(model: pm.Model) -> list[TensorVariable]:
    """List the observed variables whose likelihood is simulated."""
    return [rv for rv in observed_variables(model) if isinstance(rv.owner.op, SimulatedRV)]


def simulations(term: TensorVariable) -> list[Apply]:
    """List the nodes of a graph that draw for a simulation."""
    nodes = (v.owner for v in ancestors([term]) if v.owner and isinstance(v.owner.op, KernelOp))
    return list(dict.fromkeys(nodes))


def log_densities(model: pm.Model) -> dict[TensorVariable, TensorVariable]:
    """Map each variable and Potential to its terms, in the value variables, Jacobians included."""
    factors = model.basic_RVs + model.potentials
    return dict(zip(factors, model.logp(factors, sum=False), strict=True))


def under_simulator(model: pm.Model, rv: TensorVariable, simulator: Simulator) -> TensorVariable:
    """Return an observed variable's log-probabilities as another simulator gives them."""
    logp = rv.owner.op.with_simulator(simulator).logp(model.rvs_to_values[rv], rv.owner.inputs)
    return model.replace_rvs_by_values([logp])[0]


def behind(
    graphs: Iterable[TensorVariable], values: Sequence[TensorVariable]
) -> list[TensorVariable]:
    """Return those of ``values`` on which any of the graphs depends."""
    upstream = set(ancestors(list(graphs)))
    return [value for value in values if value in upstream]
