"""Numbers that lie far from the rest of their column, and would flatten it if they set its scale."""

from __future__ import annotations

import re

import numpy as np

_USUAL_CODE = re.compile(r"9+[6-9]?(\.9+)?|7{2,}|8{2,}")  # as people choose them: 99, 998, 999.9, 77, 888
_MIN_ROWS = 3  # that hold a code
_MIN_SHARE = 0.005  # of the rows; asked only of a code that is not a usual one
_OUTLIER_GAP = 10  # the gap that sets outliers apart, as a multiple of the other numbers' range
_USUAL_CODE_GAP = 4  # the smaller multiple that is enough for a usual code
_MIN_DISTINCT = 8  # a column with fewer distinct numbers has no outliers


def sentinel_values(known: np.ndarray) -> list[float]:
    """The codes in a column of numbers: repeated values that stand for something else, such as 9999 for "unknown".

    A value must be set apart from the rest by a wide gap, which a long tail is not. Less is asked of the
    values that people choose as codes. In a column that is mostly zero, zero is a real amount.
    """
    distinct, counts = np.unique(known, return_counts=True)
    usual = counts >= _MIN_ROWS
    usual[usual] = [_USUAL_CODE.fullmatch(f"{abs(value):.15g}") is not None for value in distinct[usual]]
    is_code = np.zeros(len(distinct), bool)
    rest = distinct[~usual]
    if len(rest) > 1:
        low, high = np.quantile(rest, [0.01, 0.99], method="nearest")
        for index in np.flatnonzero(usual):
            value = distinct[index]
            distance = max(low - value, value - high)
            rows_nearby = counts[~usual][np.abs(rest - value) < distance / 2].sum()
            is_far = distance > _USUAL_CODE_GAP * (high - low) and rows_nearby < counts[index]
            is_lone_negative = value < 0 <= rest[0]
            is_code[index] = is_far or is_lone_negative
    low, high = inlier_range(known[~np.isin(known, distinct[is_code])])
    repeated = counts >= max(_MIN_ROWS, _MIN_SHARE * len(known))
    return distinct[is_code | (repeated & ((distinct < low) | (distinct > high)))].tolist()


def inlier_range(known: np.ndarray) -> tuple[float, float]:
    """The lowest and highest value that is no outlier. An end without a very wide gap is infinite."""
    distinct = np.unique(known)
    if len(distinct) < _MIN_DISTINCT:
        return -np.inf, np.inf
    ends = []
    for values in (-distinct[::-1], distinct):
        tail = values[3 * len(values) // 4 - 1 :]
        is_gap = np.diff(tail) > _OUTLIER_GAP * (tail[:-1] - values[len(values) // 4])
        end = tail[is_gap.argmax()] if is_gap.any() else np.inf
        ends.append(np.inf if end < 0 and (known == 0).mean() > 0.5 else float(end))
    return -ends[0], ends[1]
