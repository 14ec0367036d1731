"""Whether a table's first row names its columns, or is one more row of data."""

from __future__ import annotations

import re

from cifair_reg.columns import text_key

from ._cells import MISSING

_NUMBER_OR_DATE = re.compile(r"[-+($\u20ac\u00a3 ]*[.,]?\d[\d.,:/' +-]*(?:[et][\d:+-]+)?[%)\u20ac ]*")


def is_data(first: list[str], below: list[list[str]]) -> bool | None:
    """Whether the row `first` is data, not a header.

    False if a word stands above numbers, True if the row is like those `below`, and None if there is no telling.
    """
    first = [cell.strip().casefold() for cell in first]
    below = [[cell.strip().casefold() for cell in row] for row in below]
    below = [row for row in below if row != first]
    like = unlike = 0
    for place, cell in enumerate(first):
        cells = [row[place] for row in below if place < len(row) and row[place] not in MISSING]
        if cell in MISSING or not cells:
            continue
        if sum(_NUMBER_OR_DATE.fullmatch(one) is not None for one in cells) > 0.9 * len(cells):
            if not _NUMBER_OR_DATE.fullmatch(cell):
                return False
            like += 1
        elif text_key(cell) in map(text_key, cells):
            like += 1
        elif 5 * len(set(map(text_key, cells))) <= len(cells):
            unlike += 1
    numberings = ([str(start + k) for k in range(len(first) - 1)] for start in (0, 1, 2))
    counts_up = len(first) > 2 and first[1:] in numberings  # columns that are named by their positions
    words = sum(cell not in MISSING and not _NUMBER_OR_DATE.fullmatch(cell) for cell in first)
    return True if like > unlike and 2 * unlike <= words and not counts_up else None


def is_units(row: list[str], below: list[list[str]]) -> bool:
    """Whether the row under a header holds units or descriptions: no number, but words or dashes above numbers."""
    cell_is_data = [is_data([cell], [one[place : place + 1] for one in below]) for place, cell in enumerate(row)]
    words = cell_is_data.count(False)
    only_dashes = all(cell.strip() in ("", "-") for cell in row)
    return len(below) > 5 and (words > 1 or only_dashes) and not any(cell_is_data)
