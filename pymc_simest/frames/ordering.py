"""Putting weights, clusters and instruments, given for a table's rows, in the model's order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm

from pymc_simest.distributions.descriptions import Grouping
from pymc_simest.distributions.protocol import grouping_of
from pymc_simest.errors import warn
from pymc_simest.frames.choice_terms import ChoiceReader
from pymc_simest.frames.design import Design, design_of
from pymc_simest.frames.reader import constant_in
from pymc_simest.frames.tables import columns as tables

_WHOLE_UNITS = (
    " A unit's rows share one likelihood, so a cluster must hold whole units. For shocks that are "
    "common to a period, add the periods' dummies to the formula."
)


@dataclass(frozen=True)
class CellInstruments:
    """Instruments whose axes are the outcomes', any alternatives', and then their own."""

    values: np.ndarray


def two_ways(cluster: object, shape: tuple[int, ...]) -> list[object] | None:
    """Split clusters that are given in two ways, for units of some shape; None if they are not."""
    if isinstance(cluster, list | tuple) and len(cluster) == 2:
        # Two rows' own labels are no pair, unless these are names of columns.
        nested = all(isinstance(x, Mapping) or np.ndim(x) for x in cluster)
        if shape[:1] != (2,) or (nested and len(shape) == 1):
            return list(cluster)
    elif not isinstance(cluster, Mapping | str | None):
        table = np.asarray(cluster)
        if table.ndim == 2 and table.shape[1] == 2 and table.shape != shape[:2]:
            return list(table.T)
    return None


def in_model_order(model: pm.Model, argument: str, given: object) -> object:
    """Return ``weights``, ``cluster`` or ``instruments`` in the order of the model's units.

    A model from a table has sorted its rows. What is given for it names columns, or follows the
    rows of that table. Any other model's order is the user's own, and in long format a unit's rows
    become one.
    """
    if given is None:
        return None
    if (design := design_of(model)) is None:
        groupings = {rv.name: grouping_of(rv) for rv in model.observed_RVs}
        if argument == "instruments" or not any(groupings.values()):
            return given
        if argument == "cluster" and (pair := two_ways(given, (0,))):
            return tuple(in_model_order(model, argument, x) for x in pair)
        named = given if isinstance(given, Mapping) else dict.fromkeys(groupings, given)
        found = {k: _one_for_each_unit(groupings.get(k), argument, x) for k, x in named.items()}
        return found if isinstance(given, Mapping) or len(found) > 1 else found.popitem()[1]
    if isinstance(given, Mapping):
        own = design.name, "moments"
        return {k: _ordered(design, argument, x, True) if k in own else x for k, x in given.items()}
    if argument == "cluster" and (pair := two_ways(given, (design.reader.n_given,))):
        return tuple(in_model_order(model, argument, x) for x in pair)
    return _ordered(design, argument, given, argument == "instruments")


def _one_for_each_unit(grouping: Grouping | None, argument: str, given: object) -> object:
    values = np.asarray(given)
    if grouping is None or values.shape != grouping.codes.shape:
        return given
    remedy = _WHOLE_UNITS if argument == "cluster" else ""
    return constant_in(pd.Series(values, name=argument), grouping.codes, argument, "unit", remedy)


def _ordered(design: Design, argument: str, given: object, or_by_unit: bool) -> object:
    table, n_given = design.rows.table, design.reader.n_given
    several = argument == "instruments"
    names = [given] if isinstance(given, str) else given
    if (
        isinstance(names, list | tuple)
        and (isinstance(given, str) or several)
        and all(isinstance(x, str) for x in names)
    ):
        table = table.assign(**_wide_attributes(design, names))
        columns = table[tables.require_columns(table, argument, names)]
        if not several:
            return _by_unit(design, argument, columns.iloc[:, 0])
        return _instruments(
            design, np.column_stack([tables.as_numbers(x, argument) for _, x in columns.items()])
        )
    _warn_of_other_index(design, argument, tables.index_of(given))
    values = np.asarray(given)
    if values.shape[:1] == (n_given,) and (several or values.ndim == 1):
        if several:
            return _instruments(design, values.astype(float)[table.index])
        return _by_unit(
            design, argument, pd.Series(values[table.index], table.index, name=argument)
        )
    if or_by_unit and values.shape[:1] == design.layout.shape[:1]:
        return _by_first_appearance(design, argument, values)
    raise ValueError(
        f"{argument} has shape {values.shape}. For a model made from a data frame, give a "
        f"column's name, or a value for each of its {n_given} rows."
    )


def _wide_attributes(design: Design, names: Sequence[str]) -> dict[str, np.ndarray]:
    """Return, by row, those of ``names`` that stand for wide columns outside the formula."""
    rows, size, reader = design.rows, len(design.alternatives), design.reader
    found = (
        reader.stubs_in(list(rows.table.columns))
        if isinstance(reader, ChoiceReader) and reader.is_wide
        else {}
    )
    return {
        name: rows.table[[found[name][j][0] for j in range(size)]].to_numpy()[
            np.arange(len(rows.slot)), rows.slot
        ]
        for name in names
        if name not in rows.table and len(found.get(name, ())) == size > 0
    }


def _warn_of_other_index(design: Design, argument: str, index: pd.Index | None) -> None:
    own = design.reader.given_index
    if index is None or own is None or len(index) != len(own) or index.equals(own):
        return
    if own.is_unique and index.is_unique and index.isin(own).all():
        warn(
            f"{argument} has the data frame's index in another order, and was read by position. "
            "To match its labels, pass x.loc[data.index]; to keep its order, x.to_numpy()."
        )


def _by_unit(design: Design, argument: str, values: pd.Series) -> np.ndarray:
    remedy = _WHOLE_UNITS if argument == "cluster" else ""
    return constant_in(
        values, design.layout.unit[design.rows.cell], argument, "unit or case", remedy
    )


def _by_first_appearance(design: Design, argument: str, values: np.ndarray) -> np.ndarray:
    """Order values that have a row for each unit, and so do not say which unit is which."""
    first = pd.Series(design.rows.table.index).groupby(design.layout.unit[design.rows.cell]).min()
    ordered = values[np.argsort(np.argsort(first.to_numpy()))]
    if not np.array_equal(ordered, values):
        warn(
            f"{argument} has a row for each of the {len(values)} units, and was read in the order "
            "in which they first appear in the data frame. That is not the sorted order of the "
            "model's containers. To leave no doubt, name columns, or give a row for each row of "
            "the frame."
        )
    return ordered


def _instruments(design: Design, values: np.ndarray) -> np.ndarray | CellInstruments:
    """Arrange instruments that follow the checked rows: by unit if they can be, or else by cell."""
    rows, layout, size = design.rows, design.layout, design.width
    values = values[:, None] if values.ndim == 1 else values
    if (bad := ~np.isfinite(values.reshape(len(values), -1)).all(axis=1)).any():
        raise ValueError(
            f"instruments is not finite in row {rows.table.index[bad].min()}. Fill it in."
        )
    unit = layout.unit[rows.cell]
    by_unit = values[np.unique(unit, return_index=True)[1]]
    # With one row for a unit, any further axes are the residuals' own.
    if np.array_equal(by_unit[unit], values) and (values.ndim == 2 or layout.period is None):
        return by_unit
    by_cell = values[np.unique(rows.cell, return_index=True)[1]]
    if size and values.ndim == 2:
        by_cell = np.zeros((len(rows.index), size, values.shape[1]))
        by_cell[:] = values[np.unique(rows.cell, return_index=True)[1], None]
        by_cell[rows.cell, rows.slot] = values
    elif not np.array_equal(by_cell[rows.cell], values):
        raise ValueError(
            f"instruments has {values.ndim} axes, but the data frame has a row for each "
            "alternative. Give (rows, M): a column for each instrument."
        )
    return CellInstruments(layout.arrange(by_cell))
