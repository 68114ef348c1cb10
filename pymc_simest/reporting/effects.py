"""Predictions, marginal effects and the like, for models from ``choice_model`` and ``panel_model``.

Each function takes a ``Fit`` or a posterior, and returns a table with the columns ``estimate``,
``std_error``, ``simulation_error``, ``lower`` and ``upper``.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_simest.frames.priors import typical_sizes
from pymc_simest.frames.reader import Frame, Rows
from pymc_simest.reporting.predictor import Point, Predictor

Cells = dict[str, np.ndarray]


def _outcomes(frame: Frame) -> tuple[str, list[Any], slice, str]:
    """Return the name of the outcomes' level, those to show, their columns, and their link."""
    shown = slice(int(not frame.alternatives and frame.outcomes == [0, 1]), None)
    link = "logit" if len(frame.outcomes) > 1 else "log"
    return "alternative" if frame.alternatives else "outcome", frame.outcomes[shown], shown, link


def predict(
    result: Any,
    data: Any = None,
    *,
    level: float = 0.95,
    max_samples: int = 400,
    model: pm.Model | None = None,
) -> pd.DataFrame:
    """Return each case's choice probabilities, or each row's probabilities or expected count.

    They are averages over the unobserved effects, and do not use a unit's own outcomes.

    Parameters
    ----------
    result : Fit, what ``pm.sample`` returns, ImportanceSample, or a dict of parameter values
    data : DataFrame, optional
        New or changed data, shaped like the model's but without need of the outcome.
    level : float
        The intervals' probability. A fit's come from the delta method.
    max_samples : int
        The most posterior draws to use, evenly spaced.
    model : pymc.Model, optional
        The default is the fit's own, or the one in context.
    """
    predictor = Predictor(result, data, model, level, max_samples)
    (name, labels, shown, link), index = _outcomes(predictor.frame), predictor.rows.index
    kept = predictor.cells.get("available", np.ones((len(index), len(labels)), bool))
    cell, column = np.nonzero(kept)
    if index.name == "row":  # the model has its own order
        order = np.argsort(index[cell], kind="stable")
        cell, column = cell[order], column[order]
    keys = index[cell].to_frame(index=False).assign(**{name: pd.Index(labels)[column]})
    return predictor.table(
        lambda point: predictor.expected(point, predictor.cells).mean[:, shown][cell, column],
        pd.MultiIndex.from_frame(keys),
        link,
    )


def shares(
    result: Any,
    data: Any = None,
    *,
    weights: str | None = None,
    level: float = 0.95,
    max_samples: int = 400,
    model: pm.Model | None = None,
) -> pd.DataFrame:
    """Return the mean of :func:`predict` over the cases: shares, or the mean count.

    ``weights`` names a column by which to weigh the cases.
    """
    predictor = Predictor(result, data, model, level, max_samples)
    (name, labels, shown, link), share = _outcomes(predictor.frame), predictor.weights(weights)
    return predictor.table(
        lambda point: share @ predictor.expected(point, predictor.cells).mean[:, shown],
        pd.Index(labels, name=name),
        link,
    )


def _changed(frame: Frame, rows: Rows, name: str, where: np.ndarray, values: Any) -> Cells:
    column = rows.table[name].astype(object if name in frame.levels else float)
    table = rows.table.assign(
        **{name: column.mask(where & column.notna().to_numpy(), values).array}
    )
    return frame.cells(replace(rows, table=table))


def _nudged(predictor: Predictor, name: str, where: np.ndarray, relative: bool) -> Cells:
    """Return the cells moved by their slope in a variable, or in its logarithm."""
    frame, rows, base = predictor.frame, predictor.rows, predictor.cells
    x = rows.table[name].to_numpy(float)
    size = typical_sizes(np.nan_to_num(x - np.nanmedian(x))[:, None])[0]
    known, where = frame.rows.table[name].astype(float), where & ((x != 0) | (not relative))

    def slopes(share: float) -> Cells:
        # A step that is a share of each value stays inside a logarithm's domain, and one that
        # stops at the data's range inside a spline's.
        step = share * np.where(x == 0, size, np.minimum(abs(x), size))
        up = np.minimum(x + step, np.where(x <= known.max(), known.max(), np.inf))
        down = np.maximum(x - step, np.where(x >= known.min(), known.min(), -np.inf))
        on, back = (_changed(frame, rows, name, where, end) for end in (up, down))
        factor = np.zeros(len(rows.index))
        factor[rows.cell[where]] = (
            (x if relative else 1) / np.where(up > down, up - down, np.inf)
        )[where]
        return {k: ((on[k] - back[k]).T * factor).T for k, v in base.items() if v.dtype != bool}

    fine, coarse = slopes(1e-5), slopes(4e-5)
    for k, slope in fine.items():
        if (bad := np.abs(slope - coarse[k]) > 0.01 * np.abs(slope).max(axis=0)).any():
            row = rows.table.index[where & (rows.cell == np.argwhere(bad)[0, 0])][0]
            raise ValueError(
                f"A term jumps, or has no slope, at the value of {name!r} in row {row}. Make a "
                "threshold a boolean column, compare shares on changed data, or name other "
                "variables."
            )
    return base | {k: base[k] + slope for k, slope in fine.items()}


def _variables(frame: Frame, given: Any, numeric: bool) -> list[str]:
    known = [x for x in frame.variables if not (numeric and x in frame.levels)]
    known = [x for x in known if x != getattr(frame, "alternative", None)]
    names = known if given is None else [given] if isinstance(given, str) else list(given)
    if not names or not set(names) <= set(known):
        kind = "numeric columns" if numeric else "columns"
        raise ValueError(f"variables must be {kind} of the formula, out of {known}; got {given!r}.")
    return names


def _effects(
    predictor: Predictor, variables: Any, share: np.ndarray, relative: bool
) -> pd.DataFrame:
    frame, rows, changes = predictor.frame, predictor.rows, {}
    for name in _variables(frame, variables, relative):
        for label, where in frame.moves(name, rows).items():
            if name not in frame.levels:
                changes[name, label] = [_nudged(predictor, name, where, relative)]
                continue
            first, *others = (_changed(frame, rows, name, where, x) for x in frame.levels[name])
            for level, cells in zip(frame.levels[name][1:], others, strict=True):
                changes[f"{name}={level}", label] = [cells, first]
    outcome, labels, shown, _ = _outcomes(frame)

    def averages(point: Point) -> np.ndarray:
        values, found = predictor.parameters(point, predictor.cells), []
        expected = predictor.expected(point, predictor.cells)
        for cells in changes.values():
            if len(cells) == 2:
                found.append(np.subtract(*(predictor.expected(point, x).mean for x in cells)))
            else:
                moved = zip(predictor.parameters(point, cells[0]), values, strict=True)
                found.append(expected.slope([1.0 * a - b for a, b in moved]))
        return (share @ np.array(found) / (share @ expected.mean if relative else 1))[:, shown]

    keys = [(*key, label) for key in changes for label in labels]
    index = pd.MultiIndex.from_tuples(keys, names=["variable", "changed", outcome])
    return predictor.table(averages, index if frame.alternatives else index.droplevel("changed"))


def marginal_effects(
    result: Any,
    variables: str | Sequence[str] | None = None,
    data: Any = None,
    *,
    weights: str | None = None,
    level: float = 0.95,
    max_samples: int = 400,
    model: pm.Model | None = None,
) -> pd.DataFrame:
    """Return the slope of :func:`shares` in each column, through all the terms that use it.

    An attribute is ``changed`` for one alternative at a time. For a category or a boolean, the
    effect is the change from its first level. The other arguments are those of :func:`shares`.
    """
    predictor = Predictor(result, data, model, level, max_samples)
    return _effects(predictor, variables, predictor.weights(weights), relative=False)


def elasticities(
    result: Any,
    variables: str | Sequence[str] | None = None,
    data: Any = None,
    *,
    weights: str | None = None,
    level: float = 0.95,
    max_samples: int = 400,
    model: pm.Model | None = None,
) -> pd.DataFrame:
    """Return the per cent by which :func:`shares` change if a column rises by 1% in every case.

    Where ``changed`` is the ``alternative`` it is an own elasticity, and elsewhere a cross one.
    """
    predictor = Predictor(result, data, model, level, max_samples)
    return _effects(predictor, variables, predictor.weights(weights), relative=True)


def _require_choices(predictor: Predictor, what: str) -> None:
    if not predictor.frame.alternatives:
        raise ValueError(f"{what} needs a model from choice_model.")


def diversion(
    result: Any,
    removed: Any,
    data: Any = None,
    *,
    weights: str | None = None,
    level: float = 0.95,
    max_samples: int = 400,
    model: pm.Model | None = None,
) -> pd.DataFrame:
    """Return where the share of the ``removed`` alternative goes; the rows add up to 1.

    Cases that have no other alternative are left out.
    """
    predictor = Predictor(result, data, model, level, max_samples)
    _require_choices(predictor, "diversion")
    labels, offered = list(predictor.frame.alternatives), predictor.cells["available"]
    if removed not in labels:
        raise ValueError(f"removed must be one of the alternatives {labels}; got {removed!r}.")
    others = np.array([x != removed for x in labels])
    moving = offered[:, ~others][:, 0] & (offered & others).any(axis=1)
    if not (share := predictor.weights(weights) * moving).any():
        raise ValueError(f"No case has both {removed!r} and another alternative on offer.")
    without = predictor.cells | {"available": offered & (others | ~moving[:, None])}

    def ratios(point: Point) -> np.ndarray:
        before, after = (
            share @ predictor.expected(point, x).mean for x in (predictor.cells, without)
        )
        return (after - before)[others] / before[~others]

    return predictor.table(ratios, pd.Index(labels, name="alternative")[others])


def willingness_to_pay(
    result: Any,
    cost: str,
    *,
    level: float = 0.95,
    max_samples: int = 4000,
    model: pm.Model | None = None,
) -> pd.DataFrame:
    """Return what a unit more of each term is worth, in units of the column ``cost``.

    It is minus the term's coefficient over the mean slope of utility in cost. Random coefficients
    are taken at their medians. A ratio has no posterior mean, so a posterior gives its median, and
    half its 68% interval as ``std_error``.
    """
    predictor = Predictor(result, None, model, level, max_samples)
    _require_choices(predictor, "willingness_to_pay")
    frame, rows, cells = predictor.frame, predictor.rows, predictor.cells
    if (
        cost not in frame.variables
        or cost in frame.levels
        or "all" in (moves := frame.moves(cost, rows))
    ):
        raise ValueError(f"cost must be a numeric attribute of the alternatives; got {cost!r}.")
    names = [k for k in ("X", "X_random") if k in cells]
    total = np.zeros(len(frame.labels))
    count = 0
    for where in moves.values():
        moved, own = _nudged(predictor, cost, where, False), (rows.cell[where], rows.slot[where])
        total += np.concatenate([(moved[k] - cells[k])[own].sum(axis=0) for k in names])
        count += where.sum()
    labels = pd.Index(
        [*(x for x in frame.labels if x not in frame.random), *frame.random], name="term"
    )
    slopes = total / count
    if spread := [x for x in labels[slopes != 0] if frame.random.get(x) == "normal"]:
        raise ValueError(
            f"The coefficient of {spread[0]!r} is normal, so some people's is near 0 and their "
            "willingness to pay has no bound. Make it fixed, or log-normal on minus the cost."
        )
    lognormal = np.array([frame.random.get(x) == "lognormal" for x in labels])

    def ratios(point: Point) -> np.ndarray:
        beta = np.concatenate([point[k] for k in ("beta", "mean") if k in point])
        beta = np.where(lognormal, np.exp(beta), beta)
        return -beta[slopes == 0] / (slopes @ beta)

    return predictor.table(ratios, labels[slopes == 0], median=True)
