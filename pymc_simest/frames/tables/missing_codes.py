"""Values that surveys and other programs write where nothing is known, such as -99 and "."."""

import re
from collections.abc import Hashable, Iterable
from numbers import Real

import numpy as np
import pandas as pd

_NEGATIVE = r"-([1-9]|66+|77+|88+|9+[0-9]|9+\.9+)"
_POSITIVE = r"[89]|77+|88+|9+[6-9]|9+\.9+"
_TEXT = re.compile(
    r"\.+|\.[a-z]|[-\u2013\u2014?*]+|#?n/?a|n\.a\.|<na>|nan|#?null!?|\\n|#(value|div/0|ref|num)!|"
    r"\(?(missing|blank)\)?|-(9+[7-9]?|77+|88+)(\.0)?|999+(\.0)?",
    re.IGNORECASE,
)
_NO_ANSWER = re.compile(
    r"refus|(don.?t|do not) know|(can.?t|cannot) (choose|say)|no (answer|response)|inapplicable|"
    r"not (applicable|ascertained|asked|answered|stated)|prefer not|missing|unknown|skipped|"
    r"^(dk|iap|proxy)$|^\[-\d+\]|^-\d+\. ",
    re.IGNORECASE,
)
_HUGE = 1e18  # as the fill values of netCDF and Stata are
_RARE = 0.15  # a level of a design, such as a price of 99, has a larger share of the rows


def _is_number_code(value: float) -> bool:
    if abs(value) >= _HUGE:
        return True
    # Stata stores decimals in single precision.
    text = f"{value:.0f}" if value % 1 == 0 else f"{value:.7g}"
    return bool(re.fullmatch(_NEGATIVE if value < 0 else _POSITIVE, text))


def is_code(value: object) -> bool:
    """Say whether a value is written as a code is, however near the column's other values."""
    if isinstance(value, Real):
        return _is_number_code(float(value))
    return isinstance(value, str) and bool(_TEXT.fullmatch(value.strip()))


def _is_no_answer(label: object) -> bool:
    """Say whether a label is one such as "refused", which has no place in an order."""
    return isinstance(label, str) and bool(_NO_ANSWER.search(label))


def _far_above(codes: np.ndarray, rest: np.ndarray, share: float) -> bool:
    """Say whether the highest distinct values are far from the others."""
    gap, spread = codes[0] - rest[-1], rest[-1] - rest[0]
    if gap > 5 * spread or share > _RARE:
        return bool(gap > 5 * spread and abs(codes[0]) >= 7)
    # Where the values end abruptly, as ages and shares do, less will do than in a long tail.
    abrupt = len(rest) >= 10 and gap > max(spread / 4, 2 * (rest[-1] - rest[-6]))
    return bool(abs(codes[0]) >= 7 and (abrupt or min(2 * gap, codes[-1] - rest[-1]) >= spread))


def _of_the_wrong_sign(codes: np.ndarray, rest: np.ndarray) -> bool:
    """Say whether negative values stand apart in a column that has no other."""
    values = np.r_[codes, rest]
    if rest[0] < 0 or values[0] == -values[-1] or np.ptp(np.diff(values)) == 0:
        return False  # contrasts, or evenly spaced levels
    spacing = np.median(np.diff(rest))
    gaps = np.diff(np.r_[codes, rest[0]])
    if codes[0] <= -7 and gaps.max() >= 3:
        return True
    skips_zero = rest[0] > 0 and rest[-1] >= -3 * codes[0]
    return bool(len(rest) > 2 and (skips_zero or gaps[-1] >= 2 * spacing))


def _among_numbers(values: np.ndarray, counts: np.ndarray, ordinal: bool) -> list[float]:
    """Find the codes at either end of distinct, rising numbers."""
    found: list[float] = []
    for sign in (-1, 1):
        own, shares = (sign * values)[::sign], (counts / counts.sum())[::sign]
        while len(own) and own[0] <= -77 and _is_number_code(sign * own[0]):
            own, shares = own[1:], shares[1:]  # a code at the other end is no part of the spread
        codes = np.zeros(0)
        for k in range(len(own) - 1, 1, -1):
            if own[k] < 0 or not _is_number_code(sign * own[k]):
                break
            off_the_scale = ordinal and np.ptp(own[:k]) == k - 1 and own[k] - own[k - 1] > 1
            if (
                off_the_scale
                or _far_above(own[k:], own[:k], shares[k:].sum())
                or (sign < 0 and _of_the_wrong_sign(-own[k:][::-1], -own[:k][::-1]))
            ):
                codes = sign * own[k:]
        found += codes.tolist()
    return found


def among_labels(labels: Iterable[Hashable]) -> list[Hashable]:
    """List the texts that stand for a missing value."""
    texts = [x for x in labels if isinstance(x, str)]
    signs = any("+" in x for x in texts)
    return [x for x in texts if is_code(x) and not (signs and x.startswith("-"))]


def codes_in_column(column: pd.Series, ordinal: bool = False) -> list[Hashable]:
    """List the values of a column that seem to be codes; ``ordinal`` ones lie off its scale."""
    if column.dtype.kind not in "iufO":
        return []
    texts: list[Hashable] = []
    if column.dtype.kind == "O":
        labels = column.dropna().unique().tolist()
        texts = among_labels(labels)
        texts += [x for x in labels if ordinal and x not in texts and _is_no_answer(x)]
        column = column[column.isin([x for x in labels if isinstance(x, Real)])]
    numbers = column.to_numpy(float)
    numbers = numbers[np.isfinite(numbers)]
    if not (len(numbers) and any(map(_is_number_code, (numbers.min(), numbers.max())))):
        return texts
    values, counts = np.unique(numbers, return_counts=True)
    if len(values) < 3:
        return texts
    with np.errstate(over="ignore"):
        return [*_among_numbers(values, counts, ordinal), *texts]


def hint(value: object) -> str:
    """Return a sentence for an error about a value, if that may be a code."""
    if not is_code(value) or (isinstance(value, Real) and abs(float(value)) < 7):
        return ""
    return " If it means a missing value, pass it in read_csv's na_values=, or replace it by NaN."
