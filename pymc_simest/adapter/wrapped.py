"""Simulations inside another distribution, such as ``pm.Mixture``, or inside a Potential.

No random variable of the package describes those, so they are judged by their draws alone.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_simest._compat import observed_variables
from pymc_simest.adapter.evaluation import AtPoints
from pymc_simest.adapter.factors import log_terms
from pymc_simest.adapter.results import Result
from pymc_simest.adapter.simulation import Simulation
from pymc_simest.distributions.protocol import SimulatedRV
from pymc_simest.distributions.weighted import REPEATS, TOLERATED_ERROR
from pymc_simest.graph.kernel_op import LogProbOp
from pymc_simest.graph.simulations import simulations
from pymc_simest.graph.values import substituted


def wrapped_terms(model: pm.Model) -> dict[str, TensorVariable]:
    """Return by name the log-densities that hold such simulations, in the model's variables."""
    observed = [rv for rv in observed_variables(model) if not isinstance(rv.owner.op, SimulatedRV)]
    factors = observed + model.potentials
    terms = zip(factors, log_terms(model, factors) if factors else [], strict=True)
    found = {factor.name: term for factor, term in terms if simulations(term)}
    natural = {}
    for rv in model.free_RVs if found else ():
        value, transform = model.rvs_to_values[rv], model.rvs_to_transforms[rv]
        forward = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
        natural[value] = value.type.filter_variable(forward.astype(value.dtype))
    return dict(zip(found, substituted(list(found.values()), natural), strict=True))


def kernel_units(term: TensorVariable) -> TensorVariable:
    """Return the most units over which a kernel in a graph runs."""
    return pt.stack([node.op.n_units(node) for node in simulations(term)]).max()


def multiplier(term: TensorVariable) -> TensorVariable:
    """Return the largest factor by which a kernel's log-probability enters a term."""
    outputs = [node.outputs[0] for node in simulations(term) if isinstance(node.op, LogProbOp)]
    if not outputs:
        return pt.ones(())
    factors = pt.concatenate(pytensor.grad(term.sum(), outputs, disconnected_inputs="ignore"))
    return factors[pt.argmax(pt.abs(factors))]


def noise_complaint(
    name: str, errors: np.ndarray, n_units: int, factor: float, draws: int
) -> str | None:
    """Describe terms whose sds over new draws, ``errors``, are too large; None if none are."""
    errors = np.nan_to_num(np.ravel(errors), nan=np.inf)
    # A term may have the error of all the units that it sums, times the factor that it gives them.
    # That factor is NaN where a mixture's components all underflow.
    allowed = TOLERATED_ERROR * np.sqrt(max(n_units / errors.size, 1)) * np.fmax(abs(factor), 1)
    if not (bad := errors > allowed).any():
        return None
    return (
        f"The simulation inside {name!r} is too noisy in {bad.sum()} of {bad.size} terms: with "
        f"{draws} draws, term {errors.argmax()} has a simulation error of {errors.max():.2f} in "
        "its log-probability. Its importance weights may be degenerate, and estimates may be "
        "biased. Raise the simulator's draws, or try another simulator."
    )


def wrapped_noise(
    result: Result, model: pm.Model, most: int
) -> tuple[float, Sequence[tuple[str, str]]]:
    """Return those log-densities' variance over new draws, and any complaints by name."""
    variance, complaints = 0.0, []
    for name, term in wrapped_terms(model).items():
        simulation, logs = Simulation(term), []
        points = AtPoints(
            result, [simulation.graph, kernel_units(term), multiplier(term)], model, most
        )
        for replicate in range(REPEATS):
            simulation.reseed(replicate)
            terms, n_units, factors = zip(*points, strict=True)
            logs.append(terms)
        with np.errstate(invalid="ignore"):
            errors = np.median(np.std(logs, axis=0, ddof=1), axis=0)
        variance += float(np.sum(errors**2))
        if message := noise_complaint(
            name, errors, int(n_units[0]), float(factors[0]), simulation.count
        ):
            complaints.append((name, message))
    return variance, complaints
