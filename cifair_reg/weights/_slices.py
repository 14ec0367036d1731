"""Sizeable parts of the admissible columns' range. A pooled gap can cancel between them, so each is checked too."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..columns import as_numbers, is_numeric, level_keys

_MIN_SHARE = 0.1  # of the rows, both inside a slice and outside it
_MAX_SLICES = 36  # over all columns
_MAX_LEVELS = 50  # the commonest levels of a column are considered


class SliceRule(NamedTuple):
    """Selects the rows whose column has this `level`, or is above the lower and up to the upper of these `bounds`.

    With neither, it selects those in which the column is missing.
    """

    column: Any
    level: str | None = None
    bounds: tuple[float, float] | None = None

    def holds(self, cells: pd.Series) -> np.ndarray:
        if self.bounds is not None:
            values = as_numbers(cells)
            return (self.bounds[0] < values) & (values <= self.bounds[1])
        if self.level is None:
            return cells.isna().to_numpy()
        codes, keys = level_keys(cells)
        return np.equal(keys, self.level)[codes] & cells.notna().to_numpy()


def slices_of(frame: pd.DataFrame, admissible: Sequence[Any], rows: np.ndarray) -> dict[str, SliceRule]:
    """The slices by name: a number's thirds, and the common levels."""
    found: dict[str, SliceRule] = {}
    for name in admissible:
        column = frame[name].iloc[rows]
        for words, rule in _parts(column, _is_amount(column)):
            if _MIN_SHARE <= rule.holds(column).mean() <= 1 - _MIN_SHARE and len(found) < _MAX_SLICES:
                found[words] = rule
    return found


def distinguishing_condition(frame: pd.DataFrame, admissible: Sequence[Any], chosen: np.ndarray) -> str:
    """In words, the level or the end of a range that best tells these rows from the others."""
    parts = [part for name in admissible for part in _masks(frame[name], chosen)]
    for name in (name for name in admissible if _is_amount(frame[name])):
        values = as_numbers(frame[name])
        for edge in np.nanquantile(np.append(values[chosen], np.nanmedian(values)), [0.1, 0.5, 0.9], method="nearest"):
            parts += _sides(name, values, edge)
    name, mask = max(parts, key=lambda part: part[1][chosen].mean() - part[1][~chosen].mean())
    return f"in {mask[chosen].mean():.0%} of them {name}"


def segments_of(column: pd.Series) -> Iterator[tuple[str, np.ndarray]]:
    """Masks by name: its common levels, or the thirds and the outer tenths of a number."""
    yield from _masks(column, slice(None))
    if _is_amount(column) and column.dtype.kind in "iuf":
        values = as_numbers(column)
        for edge in np.nanquantile(values, [0.1, 0.9], method="nearest"):
            yield from _sides(column.name, values, edge)


def _sides(name: Any, values: np.ndarray, edge: float) -> list[tuple[str, np.ndarray]]:
    return [
        (f"{name} is {_formatted(edge)} or more", values >= edge),
        (f"{name} is up to {_formatted(edge)}", values <= edge),
    ]


def _formatted(value: Any) -> str:
    if not isinstance(value, (float, np.floating)):
        return str(value)
    value = float(value)
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def _is_amount(column: pd.Series) -> bool:
    return is_numeric(column) and column.nunique() > 3


def _masks(column: pd.Series, rows: np.ndarray | slice) -> Iterator[tuple[str, np.ndarray]]:
    """Named masks over the whole column: for a number's thirds, or for the levels that occur in `rows`."""
    own = column if _is_amount(column) else column.iloc[rows].astype(object)
    return ((words, rule.holds(column)) for words, rule in _parts(own, _is_amount(column)))


def _parts(column: pd.Series, is_amount: bool) -> Iterator[tuple[str, SliceRule]]:
    """In words and as a rule: a missing cell, and the thirds of a number or else the commonest levels."""
    name, known = column.name, column.dropna()
    yield f"{name} is missing", SliceRule(name)
    if not is_amount:
        codes, keys = level_keys(known)
        for code in np.argsort(-np.bincount(codes), kind="stable")[:_MAX_LEVELS]:
            example = known.iloc[int(np.argmax(codes == code))]
            yield f"{name} is {_formatted(example)}", SliceRule(name, keys[code])
        return
    values = as_numbers(column)
    distinct, first, counts = np.unique(values, return_index=True, return_counts=True)
    below = (counts * ~np.isnan(distinct)).cumsum() / max(np.isfinite(values).sum(), 1)
    low, high = (int(np.abs(below - share).argmin()) for share in (1 / 3, 2 / 3))
    lower, upper = (_formatted(column.iloc[first[edge]]) for edge in (low, high))
    yield f"{name} is up to {lower}", SliceRule(name, bounds=(-np.inf, distinct[low]))
    yield f"{name} is over {lower} and up to {upper}", SliceRule(name, bounds=(distinct[low], distinct[high]))
    yield f"{name} is over {upper}", SliceRule(name, bounds=(distinct[high], np.inf))
