"""Reading the likelihood around the end of a search, to name what is wrong with it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_simest.adapter.bounds import vanished_shares
from pymc_simest.adapter.classes import class_variable
from pymc_simest.adapter.flat import FlatModel
from pymc_simest.adapter.labels import names_in
from pymc_simest.adapter.log_density import LogDensity
from pymc_simest.classical.singular import singular_problems
from pymc_simest.distributions.descriptions import Finding
from pymc_simest.distributions.protocol import OutcomeRV, SimulatedRV
from pymc_simest.errors import Problem
from pymc_simest.graph.values import typical_value
from pymc_simest.optimize.curvature import Curvature, unit_scores
from pymc_simest.optimize.objective import settles
from pymc_simest.optimize.search import Maximum
from pymc_simest.simulators.settings import Simulator

Simulators = Mapping[str, Simulator]
INVOLVED = 1e-3
"""The share of a unit vector from which an entry counts as part of a direction."""
_FAR = 8.0
_PROBE = 0.01  # standard errors

# Each cause has a kind and a message.
_MESSAGES = {
    "no effect": (
        "not identified",
        "Not identified: the likelihood does not depend on {}. A covariate that is the same for "
        "all alternatives needs a coefficient for each but the base; a variable that only "
        "enters priors cannot be estimated without them.",
    ),
    "collinear": (
        "not identified",
        "Not identified: {} can change together without changing the likelihood. Drop one of "
        "the collinear terms (centre them, if they are only nearly so), or fix the scale and "
        "the base, as ProbitCovariance does.",
    ),
    "open covariance": (
        "not identified",
        "Not identified: the data leave part of {} open, and the table has NaN for it. That "
        "happens if two outcomes are never seen together, or if a standard deviation is 0. Hold "
        "those elements with fixed=, or choose a simpler structure.",
    ),
    "too many": (
        "not identified",
        "Not identified: {} are more parameters than the {:g} distinct shares that the data can "
        "reveal. Add covariates that vary over units, or estimate fewer parameters.",
    ),
    "separation": (
        "separation",
        "Separation: the likelihood keeps rising as {} grow without limit, so no estimate exists. "
        "If some outcomes are predicted perfectly, drop those terms or rows; if the model tends to "
        "a simpler one, as Student's t does to the normal, fit that. Or sample under a prior.",
    ),
    "idle": (
        "boundary",
        "Without effect while those are on the boundary, and so without estimates: {}.",
    ),
    "boundary": (
        "boundary",
        "On the boundary of their range, and so without standard errors: {}. "
        "The other standard errors take them as known.",
    ),
}


@dataclass
class Diagnosis:
    """What is wrong, and which entries of ``theta`` it touches."""

    unidentified: np.ndarray
    """Columns of length 1, in units of ``Curvature.scale``, that leave the likelihood as it is."""
    untrusted: np.ndarray
    """Marks the entries whose standard errors mean nothing."""
    problems: list[Problem] = field(default_factory=list)
    on_bound: np.ndarray | bool = False
    """Marks the entries that ran to a bound."""
    to_bounds: list[np.ndarray] = field(default_factory=list)
    """Moves of several entries that lead to a bound which has been reached."""

    def leave_open(self, directions: np.ndarray) -> None:
        """Add columns to ``unidentified``."""
        self.unidentified = np.hstack([self.unidentified, directions])


def _has_run_far(flat: FlatModel, end: Maximum) -> np.ndarray:
    """Mark the bounded parameters that ended orders of magnitude from their start."""
    return flat.transformed & (np.abs(end.theta - flat.start) > _FAR)


def _runaways(objective: LogDensity, end: Maximum, curvature: Curvature) -> np.ndarray:
    """Mark entries on a plateau: there, a sliver of a standard error is far from quadratic."""
    top, root = objective.value(end.theta, end.anchor), curvature.root
    probe = max(_PROBE, np.sqrt(1e-13 * abs(top)))  # clear of the value's rounding

    def quadratic(unit: np.ndarray) -> bool:
        move = probe * root @ unit / np.linalg.norm(unit)
        ends = [objective.value(end.theta + sign * move, end.anchor) for sign in (1, -1)]
        return bool(0.1 < (2 * top - sum(ends)) / probe**2 < 10)

    if not root.size or quadratic(np.sqrt(np.arange(2.0, root.shape[1] + 2))):
        return np.zeros(len(root), bool)
    return np.array([row.any() and not quadratic(row) for row in root])


def _flat_runaways(objective: LogDensity, end: Maximum, curvature: Curvature) -> np.ndarray:
    """Return the flat direction that the search ran along, if it is flat only ahead; or zeros."""
    basis, scale = curvature.vectors[:, curvature.flat], curvature.scale
    travelled = (end.theta - objective.flat.start) / np.where(scale > 0, scale, 1)
    direction = basis @ (travelled @ basis)
    top, ahead, *behind = (
        objective.value(end.theta + size * scale * direction, end.anchor)
        for size in (0, 0.7, -0.7, -1.0)
    )
    one_sided = top - ahead < 1e-4 and not top - np.min(behind) < 1e-2
    return direction / np.linalg.norm(direction) if one_sided else np.zeros(len(scale))


def _matters_on_the_way(objective: LogDensity, end: Maximum, k: int) -> bool:
    """Say whether an entry that has no effect at the end is worse at its start."""
    back = np.where(np.arange(len(end.theta)) == k, objective.flat.start, end.theta)
    top, there = (objective.value(theta, end.anchor) for theta in (end.theta, back))
    return bool(top - there > 1e-2)


def _nears_bound(flat: FlatModel, end: Maximum, runaway: np.ndarray) -> np.ndarray:
    """Mark the runaway entries whose natural values settle as they run on."""
    bounded = runaway & flat.transformed
    for k in np.flatnonzero(bounded):
        on = np.sign(end.theta - flat.start) * (np.arange(len(bounded)) == k)
        bounded[k] = settles(flat, end.theta, on)
    return bounded


def _record(flat: FlatModel, rv: TensorVariable, finding: Finding, diagnosis: Diagnosis) -> None:
    names: tuple[str, ...] = (rv.name,)
    message = finding.message
    if finding.source is not None:
        involved = flat.behind(finding.source)
        if finding.most is not None:
            others = [x for x in flat.model.observed_RVs + flat.model.potentials if x is not rv]
            shared = np.any([flat.behind(x) for x in others], axis=0)
            if (involved := involved & ~shared).sum() <= finding.most:
                return
            diagnosis.leave_open(np.eye(len(involved))[:, involved])
        diagnosis.untrusted |= involved
        names = flat.labels(involved)
        message += f" Parameters: {flat.describe(names)}."
    diagnosis.problems.append(Problem(finding.kind, names, message))


def _ask_distributions(
    flat: FlatModel, end: Maximum, simulators: Simulators, diagnosis: Diagnosis
) -> float:
    """Add the distributions' own findings; return the most parameters their data identify."""

    @cache
    def value_of(variable: TensorVariable) -> np.ndarray:
        return flat.evaluator([variable], quick=True)(end.theta)[0]

    capacity = np.inf if flat.model.potentials else 0.0
    for rv in flat.model.observed_RVs:
        if not isinstance(op := rv.owner.op, OutcomeRV):
            capacity = np.inf
            continue
        if isinstance(op, SimulatedRV):
            op = op.with_simulator(simulators.get(rv.name, op.simulator))
        parameters = flat.given[rv]
        capacity += op.capacity(parameters, value_of)
        observed = np.asarray(typical_value(flat.model.rvs_to_values[rv]))
        for finding in op.diagnose(names_in(flat.model, rv), observed, parameters, value_of):
            _record(flat, rv, finding, diagnosis)
    return capacity


def _read_curvature(
    objective: LogDensity, end: Maximum, curvature: Curvature
) -> tuple[np.ndarray, np.ndarray]:
    """Return a mask of the entries that ran onto a plateau, and the flat directions."""
    runaway = _runaways(objective, end, curvature)
    # An exponential can pass for a parabola, but not with such a standard error so far out.
    runaway |= _has_run_far(objective.flat, end) & (curvature.scale > _FAR)
    flat_directions = curvature.vectors[:, curvature.flat]
    if flat_directions.size and (direction := _flat_runaways(objective, end, curvature)).any():
        runaway |= np.abs(direction) > INVOLVED
        rest = np.linalg.svd(flat_directions - np.outer(direction, direction @ flat_directions))[0]
        flat_directions = rest[:, : flat_directions.shape[1] - 1]
    if runaway[np.linalg.norm(flat_directions, axis=1) > INVOLVED].all():
        flat_directions = flat_directions[:, :0]  # far out on a plateau, every direction is flat
    return runaway, flat_directions


def _held_by_penalty_alone(objective: LogDensity, end: Maximum, curvature: Curvature) -> np.ndarray:
    """Return the directions that no unit's likelihood depends on, which the penalty would hide."""
    root, scores = curvature.root, unit_scores(objective, end.theta, end.anchor, end.steps).T
    if scores.shape[1] <= 2 * len(scores) or not root.size:
        return np.zeros((len(scores), 0))
    along = root.T @ scores
    information, turn = np.linalg.eigh(along @ along.T)
    # Towards a singular matrix the units have little information too, but they all pull one way.
    unfelt = (information < 1e-4) & (np.abs(turn.T @ along.sum(axis=1)) < 0.01)
    scale = np.where(curvature.scale > 0, curvature.scale, 1)
    directions = root @ turn[:, unfelt] / scale[:, None]
    return directions / np.linalg.norm(directions, axis=0)


def named_problem(cause: str, flat: FlatModel, involved: np.ndarray, *details: object) -> Problem:
    """Return one of the problems that have a standard message."""
    structures = [name for x in flat.structures for name in x.internal]
    if cause in ("no effect", "collinear") and np.isin(flat.owners[involved], structures).all():
        cause = "open covariance"
    (kind, message), names = _MESSAGES[cause], flat.labels(involved)
    if cause == "separation" and class_variable(flat.model) is not None:
        message += " Here a class may be one too many: try fewer classes, or membership terms."
    return Problem(kind, names, message.format(flat.describe(names), *details))


def _explain_by_shares(
    flat: FlatModel, end: Maximum, runaway: np.ndarray, diagnosis: Diagnosis
) -> np.ndarray:
    """Report the elements of simplexes that ran to 0, and mark the entries that ran with them."""
    moves = vanished_shares(flat, end.theta) if runaway.any() else {}
    moves = {name: move for name, move in moves.items() if runaway[move != 0].any()}
    if moves:
        kind, message = _MESSAGES["boundary"]
        diagnosis.problems.append(Problem(kind, tuple(moves), message.format(flat.describe(moves))))
        diagnosis.to_bounds += moves.values()
    return np.any([np.zeros(len(runaway)), *moves.values()], axis=0)


def diagnose(objective: LogDensity, end: Maximum, simulators: Simulators) -> Diagnosis:
    """Name every kind of trouble at the end of a search, under the ``simulators`` that it used."""
    flat, size = objective.flat, len(end.theta)
    inert = (end.steps == 0) & ~end.pinned
    diagnosis = Diagnosis(np.eye(size)[:, inert], np.zeros(size, bool))
    capacity = _ask_distributions(flat, end, simulators, diagnosis)
    if objective.penalty and not objective.strength:
        for problem, involved in singular_problems(objective.penalty, end.theta):
            diagnosis.problems.append(problem)
            diagnosis.untrusted |= involved
    if (~inert).sum() > capacity and end.n_iterations:
        # Only simulation noise tells these parameters apart, so the curvature says nothing.
        problem = named_problem("too many", flat, np.ones(size, bool), capacity)
        return Diagnosis(np.eye(size), diagnosis.untrusted, [problem])
    unexplained = ~diagnosis.untrusted
    # A logarithm that has run far may have lost all effect only there.
    far = inert & _has_run_far(flat, end)
    for k in np.flatnonzero(inert & ~far & ~end.idle & (end.theta != flat.start)):
        far[k] = _matters_on_the_way(objective, end, int(k))
    found = {"no effect": inert & ~end.idle & ~far, "collinear": np.zeros(size, bool)}
    found |= {"boundary": end.pinned, "idle": end.idle, "separation": far}
    # Rounding on a plateau can leave the Hessian indefinite, so a stationary point will do.
    if end.curvature is not None and end.remaining_gain < 1e-4:
        runaway, flat_directions = _read_curvature(objective, end, end.curvature)
        if objective.strength and end.converged:
            hidden = _held_by_penalty_alone(objective, end, end.curvature)
            flat_directions = np.hstack([flat_directions, hidden])
            runaway &= np.linalg.norm(flat_directions, axis=1) <= INVOLVED
        runaway |= far
        runaway &= ~_explain_by_shares(flat, end, runaway & unexplained, diagnosis)
        diagnosis.untrusted |= runaway
        diagnosis.leave_open(flat_directions)
        found["collinear"] = np.linalg.norm(flat_directions, axis=1) > INVOLVED
        found["boundary"] = end.pinned | _nears_bound(flat, end, runaway & unexplained)
        found["separation"] = runaway & ~found["boundary"]
    diagnosis.on_bound = found["boundary"] & unexplained
    for cause, involved in found.items():
        if (involved & unexplained).any():
            shown = involved if cause == "collinear" else involved & unexplained
            diagnosis.problems.append(named_problem(cause, flat, shown))
    if not (end.converged or (found["separation"] & unexplained).any()):
        diagnosis.problems.append(_not_converged(objective, end))
    return diagnosis


def _not_converged(objective: LogDensity, end: Maximum) -> Problem:
    slopes = np.abs(objective(end.theta, end.anchor)[1] * end.steps)
    names = objective.flat.labels(slopes >= 0.3 * slopes.max())
    if end.curvature is None:
        state = "the likelihood is not finite all around the last point"
    elif not end.curvature.concave:
        state = "the Hessian at the last point is not negative definite"
    else:
        state = f"the log-likelihood could still rise by about {end.remaining_gain:.2g}"
    message = (
        f"Not converged after {end.n_iterations} iterations: {state}, and it is steepest in "
        f"{objective.flat.describe(names)}. The values are not estimates. Raise max_iterations, "
        "pass start= or optimizer=, or give bounded parameters priors with those bounds."
    )
    return Problem("not converged", names, message)
