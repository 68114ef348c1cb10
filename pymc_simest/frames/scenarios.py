"""Placing new rows among a fitted model's units, periods and alternatives."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_simest.errors import listed, warn
from pymc_simest.frames.choice_terms import ChoiceReader
from pymc_simest.frames.design import Design
from pymc_simest.frames.layout import Layout
from pymc_simest.frames.reader import BY_ROW, Rows
from pymc_simest.frames.tables import columns as tables
from pymc_simest.frames.tables import files, wide


def _warn_of_copies(added: Sequence[Hashable], known: Sequence[Hashable]) -> None:
    """Warn of new wide columns that are named like a backup, or like what a merge leaves."""
    for label in added:
        if (origin := wide.extended_label(str(label), known)) is not None:
            warn(
                f"The columns for {label!r} were read as a new alternative. If they are copies of "
                f"those for {origin!r}, as from a merge, drop or rename them. If it is a new "
                f"alternative, a name that does not start with {origin!r} spares this warning."
            )
            return


def _extended(design: Design, data: object) -> Design:
    """Return the design with any alternatives that new data add, if the model can predict them."""
    reader = design.reader
    if not (isinstance(reader, ChoiceReader) and (added := reader.new_alternatives(data))):
        return design
    if design.interchangeable:
        if reader.is_wide:
            _warn_of_copies(added, reader.alternatives)
        return design.with_alternatives(added)
    cause = (
        f"The terms {listed(reader.own_terms, 3)} belong to single alternatives"
        if reader.own_terms
        else f"Under family={design.family.name!r} the alternatives' errors are not interchangeable"
    )
    reason = (
        f"{cause}, so there is no estimate for a new one. To add one, fit a logit, a mixed logit "
        "or an iid probit with generic terms alone, as in 'choice ~ price | 0'."
    )
    if reader.is_wide:  # the columns may be meant as something else
        warn(f"The columns for {added} were left out. {reason}")
        return design
    column = tables.as_table(data)[reader.alternative]
    raise ValueError(
        f"Column {column.name!r} has the unknown alternative {added[0]!r} in row "
        f"{tables.first_row(column.astype(object) == added[0])}. {reason}"
    )


def read_scenario(design: Design, data: object, with_outcome: bool = False) -> tuple[Design, Rows]:
    """Return new rows, and a design that has room for their alternatives."""
    with files.explained(data):
        design = _extended(design, data)
        rows = design.reader.read(data, with_outcome)
    if design.reader.packed and (width := int(rows.slot.max()) + 1) > design.width:
        design = design.with_alternatives([], width)
    return design, rows


@dataclass(frozen=True)
class Placement:
    """A ``layout`` of new rows, and the first row whose period had to be made up, if any."""

    layout: Layout
    undated: int | None = None


def lookup(known: pd.Index, wanted: pd.Index) -> np.ndarray:
    """Return each wanted label's position among distinct known ones, or -1."""
    known, wanted = (
        pd.Index(x.tolist(), dtype=object, tupleize_cols=False) for x in (known, wanted)
    )
    return known.get_indexer(wanted)


def same_cells(design: Design, rows: Rows) -> np.ndarray:
    """Return the fitted cell that has each new cell's identifiers, or -1."""
    if rows.index.name == BY_ROW or rows.index.names != design.rows.index.names:
        return np.full(len(rows.index), -1)
    return lookup(design.rows.index, rows.index)


def _periods(design: Design, rows: Rows) -> np.ndarray:
    """Return each new cell's period in the fitted model, or -1."""
    layout, time = design.layout, design.reader.time
    assert layout.period is not None
    if time is not None and time in rows.table:
        pairs = pd.DataFrame({"time": design.rows.firsts[time].array, "period": layout.period})
        if not (pairs := pairs.drop_duplicates())["time"].duplicated().any():
            wanted = pd.Index(rows.firsts[time])
            found = lookup(pd.Index(pairs["time"]), wanted)
            in_gap = (
                lookup(pd.Index(layout.periods), wanted) if design.family.spacing == "grid" else -1
            )
            return np.where(found < 0, in_gap, pairs["period"].to_numpy()[found])
    same = same_cells(design, rows)
    return np.where(same < 0, -1, layout.period[same])


def _fitted_units(design: Design, rows: Rows) -> np.ndarray:
    """Return each new cell's unit in the fitted model, or -1."""
    layout, names = design.layout, design.reader.units
    if layout.period is not None and names and all(x in rows.table for x in names):
        labels = tables.group_labels(rows.firsts, names, np.arange(len(rows.index)))
        return lookup(layout.units, labels)
    same = same_cells(design, rows)
    return np.where(same < 0, -1, layout.unit[same])


def has_units(design: Design, rows: Rows) -> bool:
    """Say whether every new row names its unit."""
    names = design.reader.units
    return bool(names) and all(x in rows.table and rows.table[x].notna().all() for x in names)


def place(design: Design, rows: Rows, fitted_units: bool) -> Placement:
    """Lay out new rows on the model's periods, keeping each unit's together where they allow.

    With ``fitted_units`` the units are the model's own, for parameters that differ by unit.
    """
    own, cells = design.layout, np.arange(len(rows.index))
    period, undated = None, None
    if own.period is not None:
        period = _periods(design, rows)
        if (unknown := period < 0).any():
            undated = int(rows.firsts.index[unknown].min())
            period = np.where(unknown, cells % len(own.periods), period)
    if fitted_units:
        unit = _fitted_units(design, rows)
        layout = Layout(unit, own.units, period, own.periods)
        if len(bad := np.flatnonzero(unit < 0)) or len(bad := layout.repeats()[1:]):
            raise ValueError(
                f"Row {rows.firsts.index[bad].min()} is not of a fitted unit and period, or "
                "repeats one, but the model's parameters differ by unit. Keep the identifiers."
            )
        return Placement(layout, undated)
    if period is None:
        return Placement(Layout(cells, rows.index))
    # Rows that share a unit must share their traits.
    traits = design.reader.traits.variables if design.reader.traits else []
    if has_units(design, rows):
        unit = tables.group_codes(rows.firsts, [*design.reader.units, *traits])
        layout = Layout(unit, pd.RangeIndex(unit.max() + 1), period, own.periods)
        if not len(layout.repeats()):
            return Placement(layout, undated)
    kind = tables.group_codes(rows.firsts, traits) if traits else np.zeros(len(period), int)
    count = pd.Series(period).groupby([kind, period]).cumcount().to_numpy()
    unit = np.unique(kind * len(count) + count, return_inverse=True)[1]
    return Placement(Layout(unit, pd.RangeIndex(unit.max() + 1), period, own.periods), undated)
