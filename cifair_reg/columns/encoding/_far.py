"""Numbers that lie far from the rest of their column, and would flatten it if they set its scale."""

from __future__ import annotations

import re

import numpy as np

_USUAL_CODE = re.compile(r"9+[6-9]?(\.9+)?|7{2,}|8{2,}")
_MIN_ROWS, _MIN_SHARE = 3, 0.005
_FAR_FOR_A_USUAL_CODE, _FAR = 4, 10  # in widths of the other numbers' range
_MIN_DISTINCT = 8


def far_codes(known: np.ndarray) -> list[float]:
    """The repeated values that stand for something else, such as 9999 for "unknown".

    A value must be parted from the rest by a wide, empty stretch, which a long tail is not. Less is asked of the
    values that people choose as codes. In a column that is mostly zero, zero is a real amount.
    """
    distinct, counts = np.unique(known, return_counts=True)
    usual = counts >= _MIN_ROWS
    usual[usual] = [_USUAL_CODE.fullmatch(f"{abs(value):.15g}") is not None for value in distinct[usual]]
    is_code, rest = np.zeros(len(distinct), bool), distinct[~usual]
    if len(rest) > 1:
        low, high = np.quantile(rest, [0.01, 0.99], method="nearest")
        for index in np.flatnonzero(usual):
            value = distinct[index]
            distance = max(low - value, value - high)
            company = counts[~usual][np.abs(rest - value) < distance / 2].sum()
            is_far = distance > _FAR_FOR_A_USUAL_CODE * (high - low) and company < counts[index]
            is_code[index] = is_far or value < 0 <= rest[0]
    low, high = bulk_of(known[~np.isin(known, distinct[is_code])])
    repeated = counts >= max(_MIN_ROWS, _MIN_SHARE * len(known))
    return distinct[is_code | (repeated & ((distinct < low) | (distinct > high)))].tolist()


def bulk_of(known: np.ndarray) -> tuple[float, float]:
    """The range that is left without the numbers beyond a very wide, empty stretch."""
    distinct, ends = np.unique(known), []
    if len(distinct) < _MIN_DISTINCT:
        return -np.inf, np.inf
    for values in (-distinct[::-1], distinct):
        outer = values[3 * len(values) // 4 - 1 :]
        stretches = np.diff(outer) > _FAR * (outer[:-1] - values[len(values) // 4])
        end = outer[stretches.argmax()] if stretches.any() else np.inf
        ends.append(np.inf if end < 0 and (known == 0).mean() > 0.5 else float(end))
    return -ends[0], ends[1]
