"""Sizeable parts of the admissible columns' range. A pooled gap can cancel between them, so each is checked too."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..columns import as_numbers, is_numeric, level_keys

_LEAST_SHARE = 0.1
_MAX_SLICES = 36


def slices_of(frame: pd.DataFrame, admissible: Sequence[Any], rows: np.ndarray) -> dict[str, np.ndarray]:
    """A mask by name: the thirds of each number, and each common level. `rows` settle the edges and the shares."""
    found = {name: mask for column in admissible for name, mask in _parts(frame[column], rows)}
    sizeable = [(name, mask) for name, mask in found.items() if _LEAST_SHARE <= mask[rows].mean() <= 1 - _LEAST_SHARE]
    return dict(sizeable[:_MAX_SLICES])


def who_differs(frame: pd.DataFrame, admissible: Sequence[Any], chosen: np.ndarray) -> str:
    """In words, the level or the end of a range that best tells these rows from the others."""
    everyone = np.arange(len(frame))
    parts = [part for name in admissible for part in _parts(frame[name], everyone)]
    for name in (name for name in admissible if _is_amount(frame[name])):
        values = as_numbers(frame[name])
        for edge in np.nanquantile(np.append(values[chosen], np.nanmedian(values)), [0.1, 0.5, 0.9], method="nearest"):
            parts += _sides(name, values, edge)
    name, mask = max(parts, key=lambda part: part[1][chosen].mean() - part[1][~chosen].mean())
    return f"in {mask[chosen].mean():.0%} of them {name}"


def segments_of(column: pd.Series) -> Iterator[tuple[str, np.ndarray]]:
    """Masks by name: its common levels, or the thirds and the outer tenths of a number."""
    yield from _parts(column, np.arange(len(column)))
    if _is_amount(column) and column.dtype.kind in "iuf":
        values = as_numbers(column)
        for edge in np.nanquantile(values, [0.1, 0.9], method="nearest"):
            yield from _sides(column.name, values, edge)


def _sides(name: Any, values: np.ndarray, edge: float) -> list[tuple[str, np.ndarray]]:
    return [
        (f"{name} is {_written(edge)} or more", values >= edge),
        (f"{name} is up to {_written(edge)}", values <= edge),
    ]


def _written(value: Any) -> str:
    if not isinstance(value, (float, np.floating)):
        return str(value)
    value = float(value)
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def _is_amount(column: pd.Series) -> bool:
    return is_numeric(column) and column.nunique() > 3


def _parts(column: pd.Series, rows: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    name = column.name
    yield f"{name} is missing", column.isna().to_numpy()
    if not _is_amount(column):
        codes = level_keys(column)[0]
        for code in np.argsort(-np.bincount(codes[rows]), kind="stable")[:50]:
            mask = (codes == code) & column.notna().to_numpy()
            if mask.any():
                yield f"{name} is {_written(column.iloc[int(mask.argmax())])}", mask
        return
    values = as_numbers(column)
    distinct, first, counts = np.unique(values[rows], return_index=True, return_counts=True)
    below = (counts * ~np.isnan(distinct)).cumsum() / max(np.isfinite(values[rows]).sum(), 1)
    low, high = (int(np.abs(below - share).argmin()) for share in (1 / 3, 2 / 3))
    shown = [column.iloc[rows[first[edge]]] for edge in (low, high)]
    lower, upper = map(_written, shown)
    yield f"{name} is up to {lower}", values <= distinct[low]
    yield f"{name} is over {lower} and up to {upper}", (values > distinct[low]) & (values <= distinct[high])
    yield f"{name} is over {upper}", values > distinct[high]
