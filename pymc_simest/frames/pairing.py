"""Pairing the cases of a changed table with the fitted cases that they came from."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_simest.errors import listed
from pymc_simest.frames.design import Design
from pymc_simest.frames.reader import BY_ROW, Rows
from pymc_simest.frames.scenarios import lookup

_IDENTIFY = "build the model with case=, a column that identifies the rows."


@dataclass(frozen=True)
class _Pairing:
    """Each new case's place among the fitted ones, and what the columns say of that."""

    places: np.ndarray
    confirmed: bool
    """Whether some column varies, and is as it was."""
    moved: list[str]
    """The columns whose values have changed places, if they show that these are other rows."""


def _pairing(design: Design, rows: Rows, places: np.ndarray) -> _Pairing:
    before, after = design.rows.firsts.iloc[places], rows.firsts
    shuffled, resampled, confirmed = [], [], False
    for name in before.columns.intersection(after.columns):
        old, new = (
            pd.util.hash_pandas_object(x[name], index=False, categorize=False).to_numpy()
            for x in (before, after)
        )
        varies = bool((new != new[0]).any())
        if np.array_equal(old, new):
            confirmed |= varies
        elif np.array_equal(np.sort(old), np.sort(new)):
            shuffled.append(name)
        elif varies and np.isin(new, old).all():
            resampled.append(name)
    # A user's own change may shuffle one column, or give several some of their old values.
    if confirmed:
        moved = shuffled if len(shuffled) > 1 else []
    else:
        moved = shuffled + (resampled if len(resampled) > 1 else [])
    return _Pairing(places, confirmed, moved)


def _places_by_index(design: Design, rows: Rows, index: pd.Index | None) -> np.ndarray | None:
    """Pair the cases by the two frames' own indexes, if those label the same rows."""
    own = design.reader.given_index
    if own is None or index is None or not own.is_unique:
        return None
    places = lookup(own[design.rows.index], index[rows.index])
    if (places < 0).any():
        return None
    if index.is_unique:
        return places
    if index.names != own.names:  # some column has become the index
        return None
    raise ValueError(
        f"Row {index.duplicated().argmax()} of data repeats the index of an earlier one, so other "
        f"fitted rows are lacking. Give each once, or {_IDENTIFY}"
    )


def _by_row(design: Design, rows: Rows, index: pd.Index | None) -> np.ndarray:
    """Pair cases without identifiers: by the frames' index, or else by position."""
    fitted = design.rows.index
    if len(rows.index) != len(fitted):
        raise ValueError(
            f"data has {len(rows.index)} cases, and the model was fitted to {len(fitted)}. Give "
            f"all the rows that were fitted and no others, or {_IDENTIFY}"
        )
    candidates = _places_by_index(design, rows, index), np.argsort(fitted)[rows.index]
    pairings = [_pairing(design, rows, x) for x in candidates if x is not None]
    if not (possible := [x for x in pairings if not x.moved]):
        raise ValueError(
            f"data seems to have other rows than the model, or its rows in another order, as the "
            f"values of {listed(pairings[-1].moved, 3)} have changed places. Keep the rows' order "
            f"or their index, or {_IDENTIFY}"
        )
    best = max(possible, key=lambda x: x.confirmed)
    maybe_reset = index is not None and index.equals(pd.RangeIndex(len(index)))
    if maybe_reset and not best.confirmed and (best.places != possible[-1].places).any():
        raise ValueError(
            "data's index and its order pair it differently with the fitted rows, and no column "
            f"tells which is meant. Keep one of the columns unchanged, or {_IDENTIFY}"
        )
    return best.places


def fitted_cases(design: Design, rows: Rows, index: pd.Index | None) -> np.ndarray:
    """Return each new case's place among the fitted ones; ``index`` is the new frame's own."""
    fitted = design.rows.index
    if fitted.name == BY_ROW:
        return _by_row(design, rows, index)
    if fitted.names != rows.index.names:
        raise ValueError(
            f"data needs the identifiers {list(fitted.names)}, by which the model's own cases are "
            "found. Put them back."
        )
    if (unknown := (places := lookup(fitted, rows.index)) < 0).any():
        raise ValueError(
            f"data must be the model's own cases after a change, but row "
            f"{rows.firsts.index[unknown][0]} has {rows.index[unknown].tolist()[0]!r} in "
            f"{list(fitted.names)}, which was not fitted. Drop it, or write it as the fitted ones "
            f"are, such as {fitted[:1].tolist()[0]!r}."
        )
    return places
