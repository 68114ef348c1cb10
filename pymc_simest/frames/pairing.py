"""Pairing the cases of a changed table with the fitted cases that they came from."""

import numpy as np
import pandas as pd

from pymc_simest.errors import listed
from pymc_simest.frames.design import Design
from pymc_simest.frames.reader import BY_ROW, Rows
from pymc_simest.frames.scenarios import lookup


def _shuffled_columns(before: pd.DataFrame, after: pd.DataFrame) -> list[str]:
    """List the columns whose values have only changed places, if they show another row order.

    One such column among others that stay in place is a change that the user made.
    """
    shuffled, steady = [], False
    for name in before.columns.intersection(after.columns):
        old, new = (
            pd.util.hash_pandas_object(x[name], index=False, categorize=False).to_numpy()
            for x in (before, after)
        )
        if np.array_equal(old, new):
            steady |= bool((old != old[0]).any())
        elif np.array_equal(np.sort(old), np.sort(new)):
            shuffled.append(name)
    return [] if steady and len(shuffled) == 1 else shuffled


def _pairings_by_row(design: Design, rows: Rows, index: pd.Index | None) -> list[np.ndarray]:
    """Return the pairings that cover all cases: by the frames' own index, then by position."""
    fitted, own = design.rows.index, design.reader.given_index
    if rows.index.name != BY_ROW or len(rows.index) != len(fitted):
        return []
    found = [lookup(fitted, rows.index)]
    if own is not None and index is not None and own.is_unique and index.is_unique:
        found.insert(0, lookup(own[fitted], index[rows.index]))
    return [x for x in found if (x >= 0).all()]


def fitted_cases(design: Design, rows: Rows, index: pd.Index | None) -> np.ndarray:
    """Return each new case's place among the fitted ones; ``index`` is the new frame's own."""
    fitted, shuffled = design.rows.index, []
    if fitted.name == BY_ROW:
        for same in _pairings_by_row(design, rows, index):
            if not (shuffled := _shuffled_columns(design.rows.firsts.iloc[same], rows.firsts)):
                return same
    elif fitted.names == rows.index.names and ((same := lookup(fitted, rows.index)) >= 0).all():
        return same
    if shuffled:
        raise ValueError(
            f"data seems to have the model's rows in another order, as the values of "
            f"{listed(shuffled, 3)} have changed places. Keep the rows' order or their index, or "
            "build the model with case=, a column that identifies them."
        )
    raise ValueError(
        "data must be the model's own cases after a change. Keep their identifiers; or, if "
        "they have none, all the rows with their index or in their order."
    )
