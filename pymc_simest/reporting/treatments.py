"""The effects of one outcome of a system on the others."""

from collections.abc import Callable, Iterator
from typing import Literal

import numpy as np
import pandas as pd
import pymc as pm

from pymc_simest.adapter.results import AnyResult, as_result
from pymc_simest.distributions.system.form import CATEGORICAL
from pymc_simest.frames.family import require_one_of
from pymc_simest.frames.system.design import SystemDesign
from pymc_simest.reporting.predictor import Prediction, designed_model
from pymc_simest.reporting.systems import Question, SystemPredictor
from pymc_simest.reporting.uncertainty import Quantity

Effect = Callable[[Prediction], np.ndarray]
"""Gives (rows, outcomes) changes in the predictions."""
_STEP = 1e-3  # of an outcome's spread


def effects_of_outcome(
    predictor: SystemPredictor, k: int, given: dict[int, int] | None = None
) -> Iterator[tuple[str, Effect]]:
    """Yield by label the changes from an outcome's first category, or the slope in its value."""
    reader = predictor.design.reader
    side = reader.equations[k].side
    if side.kind in CATEGORICAL:
        first = predictor.intervention(held={k: 0}, given=given)
        for code, label in enumerate(side.labels[1:], 1):
            other = predictor.intervention(held={k: code}, given=given)
            name = side.name if side.kind == "binary" else f"{side.name}={label}"
            yield name, lambda at, other=other: at.mean(other) - at.mean(first)  # type: ignore[misc]
        return
    step = _STEP * reader.latent_scale(k)[1]
    if k in predictor.held:
        own = predictor.held[k]
        up, down = (predictor.intervention(held={k: own + by}) for by in (step, -step))
    else:
        up, down = (predictor.intervention(shifts={k: by}) for by in (step, -step))
    yield side.name, lambda at: (at.mean(up) - at.mean(down)) / (2 * step)


def _affected(design: SystemDesign, k: int) -> list[str]:
    """Name the outcomes that an outcome reaches through terms, or by switching their regime."""
    form, names = design.reader.form, []
    reached = {j for j in form.order if k in form.behind([j])}
    for left, group in design.reader.regimes.items():
        own = (form.parents(j, gates=len(group) > 1) for j in group)
        if any(reached.intersection(x) for x in own):
            names.append(left if len(group) > 1 else str(design.outcomes[group[0]]))
    return names


def treatment_effect(
    result: AnyResult,
    treatment: str,
    data: object = None,
    *,
    among: Literal["all", "treated", "untreated"] = "all",
    weights: str | None = None,
    level: float = 0.95,
    max_samples: int = 400,
    draws: int | None = None,
    simulation_tolerance: float | None = 0.05,
    model: pm.Model | None = None,
) -> pd.DataFrame:
    r"""Return the average effect of an endogenous treatment, taken through the whole system.

    .. math::

        \text{ATE} = \frac{1}{N} \sum_i E[y_i(1) - y_i(0) \mid x_i]

    The treatment is set, and every outcome that it reaches responds. That includes any which lie
    between it and the outcome, and the switch between an outcome's regimes. An outcome with one
    equation is taken as if it were always seen.

    Parameters
    ----------
    result, data, weights, level, max_samples, draws, simulation_tolerance, model
        As for :func:`shares`. The model must come from :func:`system_model`.
    treatment : str
        The name of an equation. An ordinal treatment has an effect for each category but the first,
        and a continuous or censored one has the effect of a small rise, for each unit of it.
    among : {"all", "treated", "untreated"}
        For a binary treatment, the rows over which to average. The last two also condition each
        row's errors on its treatment.

    Returns
    -------
    pandas.DataFrame
        The columns of :func:`predict`, by ``treatment``, ``equation`` and ``outcome``.

    References
    ----------
    In the manual: :doc:`/systems`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> offer, ability, luck = rng.normal(size=(3, 1000))
    >>> trained = offer + ability > 0
    >>> pay = 2 * trained + ability + luck
    >>> model = ps.system_model(
    ...     pd.DataFrame({"offer": offer, "trained": trained, "pay": pay}),
    ...     ps.Equation("trained ~ offer", "binary"),
    ...     ps.Equation("pay ~ trained", "continuous"),
    ... )
    >>> print(ps.treatment_effect(ps.fit_msl(model), "trained")["estimate"].values.round(1))
    [1.9]
    """
    require_one_of("among", among, ("all", "treated", "untreated"))
    design = designed_model(as_result(result), model)[1]
    if not isinstance(design, SystemDesign):
        raise ValueError("treatment_effect needs a model from system_model. Use marginal_effects.")
    found = {x: _affected(design, k) for k, x in enumerate(design.outcomes)}
    if not found.get(treatment):
        raise ValueError(
            f"treatment is {treatment!r}. Name an outcome that acts on another, out of "
            f"{[x for x in found if found[x]]}. For any other column, use marginal_effects."
        )
    settings = level, max_samples, draws, simulation_tolerance
    predictor = SystemPredictor(result, data, model, *settings, Question(found[treatment]))
    k, share, given = design.outcomes.index(treatment), predictor.weights(weights), {}
    if among != "all":
        if design.reader.equations[k].kind != "binary":
            raise ValueError(f"among={among!r} needs a binary treatment. Omit it.")
        given = {k: int(among == "treated")}
        if not (share := share * (predictor.own_outcomes(k) == given[k])).any():
            raise ValueError(f"among is {among!r}, but data has no such row. Pass among='all'.")
    effects, outcomes = dict(effects_of_outcome(predictor, k, given)), predictor.outcomes

    def averages(at: Prediction) -> np.ndarray:
        return np.array([outcomes.average(share, effect(at)) for effect in effects.values()])

    keys = [(name, *label) for name in effects for label in outcomes.labels]
    index = pd.MultiIndex.from_tuples(keys, names=["treatment", *outcomes.labels.names])
    return Quantity(predictor, averages, index).table()
