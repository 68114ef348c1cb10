"""Predictions, marginal effects and the like, for models from ``choice_model`` and ``panel_model``.

Each function takes a ``Fit`` or a posterior, and returns a table with the columns ``estimate``,
``std_error``, ``simulation_error``, ``lower`` and ``upper``.
"""

from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm

from pymc_simest.adapter.results import AnyResult
from pymc_simest.frames.design import Design
from pymc_simest.frames.reader import BY_ROW
from pymc_simest.reporting.changes import changed, derivatives
from pymc_simest.reporting.panels import ConditionalPredictor
from pymc_simest.reporting.predictor import Change, Prediction, Predictor, Scenario
from pymc_simest.reporting.uncertainty import Quantity


def predict(
    result: AnyResult,
    data: object = None,
    *,
    conditional: bool = False,
    level: float = 0.95,
    max_samples: int = 400,
    draws: int | None = None,
    simulation_tolerance: float | None = 0.05,
    model: pm.Model | None = None,
) -> pd.DataFrame:
    """Return each case's choice probabilities, or each row's probabilities or expected count.

    They are averages over the unobserved effects. By default they ignore a unit's own outcomes.

    Parameters
    ----------
    result : Fit, what ``pm.sample`` returns, ImportanceSample, or a dict of parameter values
    data : DataFrame, optional
        New or changed data, shaped like the model's but without need of the outcome. They may add
        an alternative, if the model has no parameter that belongs to a single one.
    conditional : bool
        Whether to predict each row given its unit's outcomes in the fitted data. Where time matters
        those are the earlier ones. Elsewhere they are all of them, and the row is a new occasion.
    level : float
        The intervals' probability. A fit's come from the delta method.
    max_samples : int
        The most posterior draws to use, evenly spaced.
    draws : int, optional
        For each case, if the prediction is simulated. By default they are raised as needed.
    simulation_tolerance : float or None
        The most that the prediction's own simulation error may be, as a share of its standard
        error. If that cannot be met, there is a warning.
    model : pymc.Model, optional
        The default is the fit's own, or the one in context.

    Returns
    -------
    pandas.DataFrame
        ``estimate``, ``std_error``, ``simulation_error``, ``lower`` and ``upper``. The simulation
        error covers both the noise in the result and that of the prediction itself.
    """
    kind = ConditionalPredictor if conditional else Predictor
    return predictions(kind(result, data, model, level, max_samples, draws, simulation_tolerance))


def predictions(predictor: Predictor) -> pd.DataFrame:
    """Return the table of :func:`predict`."""
    labels, position = predictor.outcomes.labels, predictor.outcomes.position
    index = predictor.rows.index
    cell, column = np.nonzero(position >= 0)
    if index.name == BY_ROW:  # the model has its own order
        order = np.argsort(index[cell], kind="stable")
        cell, column = cell[order], column[order]
    keys = index[cell].to_frame(index=False).assign(**{labels.name: labels[position[cell, column]]})

    def each(at: Prediction) -> np.ndarray:
        return at.mean(predictor.base)[cell, column]

    return Quantity(
        predictor, each, pd.MultiIndex.from_frame(keys), predictor.design.family.link
    ).table()


def shares(
    result: AnyResult,
    data: object = None,
    *,
    weights: str | None = None,
    conditional: bool = False,
    level: float = 0.95,
    max_samples: int = 400,
    draws: int | None = None,
    simulation_tolerance: float | None = 0.05,
    model: pm.Model | None = None,
) -> pd.DataFrame:
    """Return the mean of :func:`predict` over the cases: shares, or the mean count.

    ``weights`` names a column by which to weigh the cases. The other arguments, and the columns of
    the result, are those of :func:`predict`.
    """
    kind = ConditionalPredictor if conditional else Predictor
    predictor = kind(result, data, model, level, max_samples, draws, simulation_tolerance)
    outcomes, share = predictor.outcomes, predictor.weights(weights)

    def average(at: Prediction) -> np.ndarray:
        return outcomes.average(share, at.mean(predictor.base))

    return Quantity(predictor, average, outcomes.labels, predictor.design.family.link).table()


def _variables(design: Design, given: str | Sequence[str] | None, numeric: bool) -> list[str]:
    reader = design.reader
    known = [
        x
        for x in reader.variables
        if x != reader.alternative and not (numeric and x in reader.levels)
    ]
    names = known if given is None else [given] if isinstance(given, str) else list(given)
    if not names or not set(names) <= set(known):
        kind = "numeric columns" if numeric else "columns"
        raise ValueError(f"variables must be {kind} of the formula, out of {known}; got {given!r}.")
    return names


def _effects(
    predictor: Predictor, variables: str | Sequence[str] | None, share: np.ndarray, relative: bool
) -> pd.DataFrame:
    design, reader, base = predictor.design, predictor.design.reader, predictor.base
    changes: dict[tuple[str, Hashable], Change | tuple[Scenario, Scenario]] = {}
    for name in _variables(design, variables, relative):
        for label, where in reader.moves(name, predictor.rows).items():
            if (levels := reader.levels.get(name)) is None:
                changes[name, label] = predictor.change(
                    *derivatives(predictor, name, where, relative)
                )
                continue
            first, *others = (
                predictor.scenario(changed(predictor, name, where, x)) for x in levels
            )
            for level, scenario in zip(levels[1:], others, strict=True):
                changes[f"{name}={level}", label] = first, scenario
    labels, average = predictor.outcomes.labels, partial(predictor.outcomes.average, share)

    def averages(at: Prediction) -> np.ndarray:
        found = [
            average(
                at.derivative(base, x) if isinstance(x, Change) else at.mean(x[1]) - at.mean(x[0])
            )
            for x in changes.values()
        ]
        return np.array(found) / (average(at.mean(base)) if relative else 1)

    keys = [(*key, label) for key in changes for label in labels]
    index = pd.MultiIndex.from_tuples(keys, names=["variable", "changed", labels.name])
    return Quantity(
        predictor, averages, index if design.alternatives else index.droplevel("changed")
    ).table()


def marginal_effects(
    result: AnyResult,
    variables: str | Sequence[str] | None = None,
    data: object = None,
    *,
    weights: str | None = None,
    level: float = 0.95,
    max_samples: int = 400,
    draws: int | None = None,
    simulation_tolerance: float | None = 0.05,
    model: pm.Model | None = None,
) -> pd.DataFrame:
    """Return the slope of :func:`shares` in each column, through all the terms that use it.

    An attribute is ``changed`` for one alternative at a time. For a category or a boolean, the
    effect is the change from its first level.

    Parameters
    ----------
    result, data, weights, level, max_samples, draws, simulation_tolerance, model
        As for :func:`shares`.
    variables : str or list of str, optional
        Columns of the formula; by default all.

    Returns
    -------
    pandas.DataFrame
        The columns of :func:`predict`, by ``variable``, ``changed`` and ``alternative``. A panel
        has ``variable`` and ``outcome``.
    """
    predictor = Predictor(result, data, model, level, max_samples, draws, simulation_tolerance)
    return _effects(predictor, variables, predictor.weights(weights), relative=False)


def elasticities(
    result: AnyResult,
    variables: str | Sequence[str] | None = None,
    data: object = None,
    *,
    weights: str | None = None,
    level: float = 0.95,
    max_samples: int = 400,
    draws: int | None = None,
    simulation_tolerance: float | None = 0.05,
    model: pm.Model | None = None,
) -> pd.DataFrame:
    r"""Return the per cent by which :func:`shares` change if a column rises by 1% in every case.

    .. math::

        E_{jk} = \frac{\sum_i w_i x_{ik} \, \partial P_{ij} / \partial x_{ik}}{\sum_i w_i P_{ij}}

    Here k is the ``changed`` alternative, and j the ``alternative`` whose share responds. Where
    they are the same it is an own elasticity, and elsewhere a cross one. The arguments and the
    result are those of :func:`marginal_effects`, for numeric columns.
    """
    predictor = Predictor(result, data, model, level, max_samples, draws, simulation_tolerance)
    return _effects(predictor, variables, predictor.weights(weights), relative=True)


def diversion(
    result: AnyResult,
    removed: Hashable,
    data: object = None,
    *,
    weights: str | None = None,
    level: float = 0.95,
    max_samples: int = 400,
    draws: int | None = None,
    simulation_tolerance: float | None = 0.05,
    model: pm.Model | None = None,
) -> pd.DataFrame:
    """Return where the share of the ``removed`` alternative goes; the rows add up to 1.

    Cases that have no other alternative are left out. The other arguments are those of
    :func:`shares`.
    """
    predictor = Predictor(result, data, model, level, max_samples, draws, simulation_tolerance)
    predictor.require_choices("diversion")
    outcomes, offered = predictor.outcomes, predictor.cells["available"]
    if removed not in (labels := outcomes.labels.tolist()):
        raise ValueError(f"removed must be one of the alternatives {labels[:30]}; got {removed!r}.")
    others = np.array([x != removed for x in labels])
    gone = outcomes.position == labels.index(removed)
    moving = gone.any(axis=1) & (offered & ~gone).any(axis=1)
    if not (share := predictor.weights(weights) * moving).any():
        raise ValueError(f"No case has both {removed!r} and another alternative on offer.")
    without = predictor.scenario(
        predictor.cells | {"available": offered & ~(gone & moving[:, None])}
    )

    def ratios(at: Prediction) -> np.ndarray:
        before, after = (outcomes.average(share, at.mean(x)) for x in (predictor.base, without))
        return (after - before)[others] / before[~others]

    return Quantity(predictor, ratios, outcomes.labels[others]).table()
