"""A family's log-probability, draws and predictions must describe one distribution."""

from collections.abc import Callable
from dataclasses import replace
from itertools import permutations, product

import numpy as np
import pytensor.tensor as pt
from scipy import special

from pymc_simest.adapter.flat import FlatModel
from pymc_simest.adapter.log_density import LogDensity
from pymc_simest.adapter.simulation import Simulation
from pymc_simest.conformance.subject import LIMIT, DoesNotApply, Subject, require, require_centred
from pymc_simest.distributions.protocol import SimulatedRV
from pymc_simest.frames.system.design import SystemDesign
from pymc_simest.graph.numpy_mode import compile_to_numpy
from pymc_simest.graph.simulations import simulations
from pymc_simest.optimize.differences import jacobian
from pymc_simest.reporting.effects import marginal_effects, predict, shares

_SETS = 8  # of a simulator's draws
_GRID, _SCORED = 400, 100


class _Measure:
    """Every outcome that a unit could have, each with its probability under several sets of draws.

    Categories are listed over all periods. Other outcomes are listed for the first period alone,
    and ``units`` are those that were seen in it.
    """

    def __init__(self, subject: Subject) -> None:
        design, op, shape = subject.design, subject.op, subject.design.layout.shape
        if design.response.by_equation:
            raise DoesNotApply("its outcomes cannot be listed")
        self.present, changes = design.stored.get("present", np.ones(shape)) != 0, {}
        if subject.ranked:
            # The alternatives that are not on offer count as last, in their own order.
            self.present, shape = design.stored["available"] != 0, design.stored["observed"].shape
            orders = product(
                permutations(range(1, shape[-1] + 1)), repeat=int(np.prod(shape[1:-1]))
            )
            self.outcomes, width = np.reshape(list(orders), (-1, 1, *shape[1:])), np.ones(1)
        elif design.response.categorical:
            codes = product(range(len(design.outcomes)), repeat=int(np.prod(shape[1:])))
            self.outcomes, width = np.reshape(list(codes), (-1, 1, *shape[1:])), np.ones(1)
        elif (presence := op.presence()) is None:
            raise DoesNotApply("it has no mask by which to take one period alone")
        else:
            self.present = self.present & (np.arange(shape[1]) == 0)
            changes[presence] = pt.as_tensor(self.present)
            grid, width = _grid(subject.draws[:, self.present], op.discrete)
            self.outcomes = grid[:, None, None] * (np.arange(shape[1]) == 0)
        value = pt.tensor(dtype=subject.rv.dtype, shape=shape)
        simulation = Simulation(
            subject.at_truth(op.logp(value, subject.rv.owner, **changes), subject.model)
        )
        logp, sets = compile_to_numpy([value], simulation.graph), []
        for replicate in range(_SETS if simulation else 2):
            simulation.reseed(replicate)
            sets.append(
                [logp(np.broadcast_to(x, shape).astype(value.dtype)) for x in self.outcomes]
            )
        # An absent cell is drawn as 0, and its other codes would count the same outcome again.
        self.absent = (
            self.present.sum(axis=-1, keepdims=True) + (~self.present).cumsum(axis=-1)
            if subject.ranked
            else 0
        )
        usual = (self.outcomes == self.absent) | self.present
        distinct = usual.reshape(len(self.outcomes), shape[0], -1).all(axis=-1)
        self.probability = np.exp(sets) * width[:, None] * distinct
        self.units = self.present.reshape(shape[0], -1).any(axis=1)


def _grid(draws: np.ndarray, discrete: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return outcomes that cover the draws, and the width that each stands for.

    A value that recurs among continuous draws is an atom, whose density is a probability.
    """
    if discrete:
        # Far out, a count stands for the odd number of counts around it.
        starts = [least := int(draws.min())]
        while starts[-1] <= draws.max():
            starts.append(starts[-1] + 1 + 2 * ((starts[-1] - least) // 24))
        return np.array(starts[:-1]) + np.diff(starts) // 2, np.diff(starts) * 1.0
    values, counts = np.unique(draws, return_counts=True)
    atoms = values[counts > 1e-3 * draws.size]
    edges = np.quantile(draws[~np.isin(draws, atoms)], special.expit(np.linspace(-12, 12, _GRID)))
    return np.r_[atoms, (edges[1:] + edges[:-1]) / 2], np.r_[np.ones(len(atoms)), np.diff(edges)]


def probabilities_sum_to_one(subject: Subject) -> None:
    """Over all outcomes of a unit, within the simulator's error."""
    measure = subject.shared(_Measure)
    totals = measure.probability.sum(axis=1)[:, measure.units]
    gaps = totals.mean(axis=0) - 1
    error = totals.std(axis=0, ddof=1)
    # A grid leaves out a little of the tails, and more for a unit with extreme covariates.
    each, overall = (1e-6, 1e-6) if subject.design.response.categorical else (0.05, 3e-3)
    require(
        np.abs(gaps) < each + LIMIT * error,
        f"A unit's probabilities add up to {1 + gaps[np.argmax(np.abs(gaps))]:.6f}.",
    )
    require(
        abs(gaps.mean()) < overall + LIMIT * np.sqrt(np.mean(error**2) / len(gaps)),
        f"The units' probabilities add up to {1 + gaps.mean():.6f} on average.",
    )


def draws_match_the_log_probability(subject: Subject) -> None:
    """In the frequency of each sequence of categories, or in smooth functions of an outcome."""
    measure, draws = subject.shared(_Measure), subject.draws
    draws = np.where(measure.present, draws, measure.absent).reshape(*draws.shape[:2], -1)[
        :, measure.units
    ]
    outcomes = measure.outcomes.reshape(len(measure.outcomes), -1)
    statistics: Callable[[np.ndarray], np.ndarray]
    if subject.design.response.categorical:

        def statistics(y: np.ndarray) -> np.ndarray:
            return (y[..., None, :] == outcomes).all(axis=-1) * 1.0

    else:
        centres, spread = np.quantile(draws[..., 0], [0.2, 0.5, 0.8]), draws[..., 0].std()

        def statistics(y: np.ndarray) -> np.ndarray:
            return np.tanh(2 * (y[..., :1] - centres) / spread)

    expected = measure.probability.mean(axis=0)[:, measure.units].T @ statistics(outcomes)
    gaps = statistics(draws) - expected
    # Errors that cancel over the units show once they are weighed by the expectation.
    sums = np.hstack([gaps.sum(axis=1), (gaps * (expected - expected.mean(axis=0))).sum(axis=1)])
    common = np.tile(np.abs(expected).sum(axis=0) > 0.5, 2)
    require_centred(sums[:, common], "The draws differ from the log-probability")


def scores_of_the_draws_have_mean_zero(subject: Subject) -> None:
    """As they do only if the draws follow the log-probability. This serves any kind of outcome."""
    model = subject.build(subject.table)
    flat, scores = FlatModel(model, subject.truth), []
    density = LogDensity(flat, model.logp(model.observed_RVs, sum=False))
    for outcomes in subject.draws[:_SCORED]:
        model["observed"].set_value(outcomes.astype(model["observed"].dtype))
        scores.append(density(flat.start, flat.start)[1])
    require_centred(np.array(scores), "The draws' mean score differs from 0")


def gradients_match_differences(subject: Subject) -> None:
    """At the truth, with the simulator's tuning held still."""
    flat = FlatModel(subject.model, subject.truth)
    density, theta = LogDensity(flat, subject.model.logp(subject.rv, sum=False)), flat.start
    gradient = density(theta, theta)[1]
    differences = jacobian(lambda x: np.array(density.value(x, theta)), theta, 1e-5)
    worst = np.max(np.abs(gradient - differences)) / np.abs(differences).max()
    require(
        worst < 1e-5, f"The gradient differs from finite differences by {worst:.2g} of its size."
    )


def simulations_follow_the_simulator(subject: Subject) -> None:
    """Every simulation in the likelihood takes the variable's settings; an exact one has none."""
    op, value = subject.op, subject.model.rvs_to_values[subject.rv]
    if not isinstance(op, SimulatedRV):
        hidden = simulations(op.logp(value, subject.rv.owner))
        require(not hidden, "The likelihood is simulated, so its variable must be a SimulatedRV.")
        return
    logp = op.with_simulator(replace(op.simulator, draws=6)).logp(value, subject.rv.owner)
    require(
        [node.op.plan.simulator.draws == 6 for node in simulations(logp)],
        "A simulation ignores the variable's settings. Pass self.simulator on to it.",
    )


def _predictions_match_a_system(subject: Subject, design: SystemDesign) -> None:
    """Compare each outcome with its prediction given that it is seen, in the draws where it is."""
    shuffled = subject.table.sample(frac=1, random_state=subject.rng("rows"))
    table = predict(subject.truth, shuffled, kind="selected", model=subject.model)["estimate"]
    table = table.unstack("row").set_axis(shuffled.index, axis=1)[design.rows.index]
    form, outcomes = design.reader.form, dict(enumerate(np.moveaxis(subject.draws, -1, 0)))
    for (name, label), expected in table.iterrows():
        side = design.reader.equations[k := design.outcomes.index(name)].side
        if side.kind != "interval":  # whose latent values the draws do not show
            y = outcomes[k] == side.labels.index(label) if side.labels else outcomes[k]
            gaps = (y - expected.to_numpy()) * (gate.at(outcomes) if (gate := form.gate(k)) else 1)
            sums = gaps @ np.transpose([expected**0, expected - expected.mean()])
            require_centred(sums, f"The predictions of {name!r} differ from the draws")


def predictions_match_draws(subject: Subject) -> None:
    """In every period; for the model's own rows, and for those rows given anew in another order."""
    design, layout = subject.design, subject.design.layout
    if isinstance(design, SystemDesign):
        return _predictions_match_a_system(subject, design)
    labels = list(design.outcomes[design.response.hidden :])
    draws = np.array([x[layout.index] for x in subject.draws])[..., None]
    if subject.ranked:
        draws = draws[..., 0] == 1
    elif design.response.categorical:
        draws = draws == np.arange(design.response.hidden, len(design.outcomes))
    shuffled = subject.table.sample(frac=1, random_state=subject.rng("rows")).drop(columns="y")
    period = np.zeros(len(layout.unit)) if layout.period is None else layout.period
    for data in (None, shuffled):
        table = predict(subject.truth, data, draws=1024, model=subject.model)["estimate"].unstack(
            fill_value=0.0
        )
        expected = table.loc[design.rows.index, labels].to_numpy()
        for own in (period == t for t in np.unique(period)):
            gaps, centred = (
                draws[:, own] - expected[own],
                expected[own] - expected[own].mean(axis=0),
            )
            sums = np.hstack([gaps.sum(axis=1), (gaps * centred).sum(axis=1)])
            require_centred(
                sums, f"The predictions differ from the draws in period {period[own][0]:.0f}"
            )


def effects_match_differences(subject: Subject) -> None:
    """A marginal effect is the derivative of the shares."""
    table, design, step = subject.table, subject.design, 1e-3
    changed = table["mode"] == design.alternatives[1] if design.alternatives else True
    ahead, behind = (
        shares(subject.truth, table.assign(x=table["x"] + by * changed), model=subject.model)
        for by in (step, -step)
    )
    effects = marginal_effects(subject.truth, "x", model=subject.model)
    if design.alternatives:
        effects = effects.xs(design.alternatives[1], level="changed")
    differences = (ahead["estimate"] - behind["estimate"]).to_numpy() / (2 * step)
    # A simulator's order of integration may change within the step.
    slack = 1e-4 * np.abs(differences).max() + LIMIT * effects["simulation_error"].to_numpy()
    slack += 0.1 * ahead["simulation_error"].to_numpy() / step
    require(
        np.abs(effects["estimate"].to_numpy() - differences) <= slack,
        f"The marginal effects are {effects['estimate'].tolist()}, but the shares "
        f"change by {differences.tolist()}.",
    )
