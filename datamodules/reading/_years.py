"""Years written with two digits. They follow one fixed rule, so that a file reads the same on any day."""

from __future__ import annotations

import re

import pandas as pd

from cifair_reg.diagnostics import notify

_PIVOT = 30  # as in Excel
_SHORT_YEAR = re.compile(r"^(\d\d?[-/.]\d\d?[-/.]|\d\d?[- ][a-z]+\.?[- ,]+)(\d\d)(?![\d:])")


def full_year(short: int) -> int:
    return short + (2000 if short < _PIVOT else 1900)


def with_full_years(dates: pd.Series) -> pd.Series:
    """Expands two-digit years to four digits, in dates that are lower-case text with the year last."""
    found = [one for one in map(_SHORT_YEAR.match, dates) if one]
    if not found:
        return dates
    earlier = [one for one in found if int(one[2]) >= _PIVOT]
    if earlier:
        notify(
            "two-digit-years", first=_PIVOT, last=_PIVOT - 1, example=earlier[0][0], year=full_year(int(earlier[0][2]))
        )
    expanded = dates.map(lambda text: _SHORT_YEAR.sub(lambda one: f"{one[1]}{full_year(int(one[2]))}", text))
    return expanded.astype(dates.dtype)
