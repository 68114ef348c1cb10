"""Laying new rows out by unit, beside what those units did in the fitted data."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymc_simest.errors import FitWarning, listed, warn
from pymc_simest.frames import scenarios
from pymc_simest.frames.design import Design
from pymc_simest.frames.layout import Layout
from pymc_simest.frames.reader import Rows
from pymc_simest.frames.tables import columns as tables
from pymc_simest.frames.tables import periods


@dataclass(frozen=True, eq=False)
class Histories:
    """New cells in a ``layout`` that has the periods of ``design``, which may have been widened.

    ``fitted`` has each of that layout's units among the design's, or -1.
    """

    design: Design
    layout: Layout
    fitted: np.ndarray

    def past(self, units: np.ndarray, before: np.ndarray | None = None) -> dict[str, np.ndarray]:
        """Return the containers of some of the layout's units, with their fitted cells alone.

        Where time matters, only the cells ``before`` a period for each are present.
        """
        own = self.fitted[units]
        arrays = {name: values[own] for name, values in self.design.stored.items()}
        known = np.broadcast_to((own >= 0)[:, None], arrays["present"].shape)
        if before is not None and self.design.family.spacing != "any":
            known = known & (np.arange(known.shape[1]) < before[:, None])
        return {k: (x.T * known.T).T for k, x in arrays.items()}


def _units(design: Design, rows: Rows) -> tuple[np.ndarray, pd.Index]:
    """Return each cell's unit, and the units' labels."""
    if not design.reader.units:
        return np.arange(len(rows.index)), rows.index
    names = tables.require_columns(rows.table, "The model's unit", design.reader.units)
    tables.refuse_missing(rows.table[names], "Say whose row it is.")
    unit = tables.group_codes(rows.firsts, names)
    if design.reader.traits:
        design.reader.traits.require_steady(rows.firsts, unit)
    return unit, tables.group_labels(rows.firsts, names, unit)


def _in_time(design: Design, rows: Rows, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the periods of the fitted cells and of the new ones, on one grid."""
    own, reader = design.layout, design.reader
    [time] = tables.require_columns(rows.table, "The model's time", reader.time)
    tables.refuse_missing(rows.table[[time]], "Give every row its time.")
    both = pd.concat([design.rows.firsts[time], rows.firsts[time]], ignore_index=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # a forecast may well skip periods
        found = periods.place(both, np.r_[own.unit, unit], design.family.spacing, reader.step)
    old, new = np.split(found.position, [len(own.unit)])
    if np.ptp(old - own.period):
        raise ValueError(
            f"The times in column {time!r} do not lie on the periods of the fitted model, which "
            f"are {listed(own.periods)}. Give times that continue those."
        )
    return old, new


def _fitted_units(design: Design, labels: pd.Index) -> np.ndarray:
    if not design.reader.units or design.layout.period is None:
        raise ValueError(
            "conditional=True needs a model in which a unit's outcomes are related, such as a "
            "mixed logit, latent classes or a probit panel, built with unit=."
        )
    fitted = scenarios.lookup(design.layout.units, labels)
    new = fitted < 0
    example = labels[new].tolist()[:1]
    if new.all():
        raise ValueError(
            f"conditional=True, but none of the units in data, such as {example[0]!r}, was in "
            f"the fit, which has {listed(design.layout.units, 3)}. Spell them alike."
        )
    if new.any():
        warn(
            f"{new.sum()} of the {len(new)} units in data, such as {example[0]!r}, were not in "
            "the fit. They have no past, so theirs are the population's predictions."
        )
    return fitted


def lay_out(design: Design, rows: Rows, with_past: bool, after_past: bool) -> Histories:
    """Place new rows by unit. Where time is moot, they may be put ``after_past`` periods."""
    own = design.layout
    unit, labels = (
        _units(design, rows) if own.period is not None else (np.arange(len(rows.index)), rows.index)
    )
    fitted = _fitted_units(design, labels) if with_past else np.full(len(labels), -1)
    if own.period is None:
        return Histories(design, Layout(unit, labels), fitted)
    if design.family.spacing == "any":
        old, new = own.period, pd.Series(unit).groupby(unit).cumcount().to_numpy()
        new = new + after_past * len(own.periods)
    else:
        known = scenarios.lookup(own.units, labels)
        old, new = _in_time(
            design, rows, np.where(known < 0, len(own.units) + np.arange(len(labels)), known)[unit]
        )
    every = tuple(range(max(old.max(), new.max(), len(own.periods) - 1) + 1))
    layout = Layout(unit, labels, new, every)
    if len(twice := layout.repeats()):
        raise ValueError(
            f"Rows {list(rows.firsts.index[twice])} have the same unit and period. Drop one."
        )
    if len(every) > len(own.periods):
        design = design.with_layout(replace(own, period=old, periods=every))
    return Histories(design, layout, fitted)
