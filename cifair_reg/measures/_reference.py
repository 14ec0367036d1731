"""Which groups are compared: every two, or each with a reference group."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..columns import find_column, listing, text_key
from ..weights import PropensityWeights


def plain_reference(reference: Any) -> Any:
    """In Python's own types, which checkpoints and summaries can hold."""
    if isinstance(reference, Mapping):
        return {plain_reference(name): plain_reference(value) for name, value in reference.items()} or None
    if isinstance(reference, (list, tuple)):
        return tuple(map(plain_reference, reference)) or None
    value = reference.item() if hasattr(reference, "item") else reference
    return value if value is None or isinstance(value, (int, float)) else str(value)


def reference_in(table: PropensityWeights, reference: Any) -> int | None:
    """The reference group's place among the table's groups. `Budget` lists the ways to name it."""
    if reference is None:
        return None
    reference, names = plain_reference(reference), table.group_names
    places = [place for place, group in enumerate(names) if _is_named(values_of(table, group), reference)]
    places = places or [place for place, name in enumerate(names.values()) if text_key(name) == text_key(reference)]
    if not places and not table.sensitive:
        places = [place for place, group in enumerate(names) if group == reference]
    if not places:
        raise ValueError(f"No group is the `reference` {reference!r}. Choose from {listing(names.values(), 20, '; ')}.")
    if len(places) > 1:
        columns = listing(values_of(table, list(names)[places[0]]))
        raise ValueError(
            f"The reference {reference!r} fits {len(places)} groups. Give `reference` a value for each of {columns}."
        )
    return places[0]


def compared_pairs(table: PropensityWeights, reference: int | None) -> np.ndarray:
    """(2, count) cells, within each stratum. Any reference group, given by its place, comes first in each pair."""
    pairs = table.cells.pairs()
    if reference is None:
        return pairs
    is_reference = pairs % table.cells.n_groups == reference
    return np.where(is_reference[0], pairs, pairs[::-1])[:, is_reference.any(0)]


def values_of(table: PropensityWeights, group: int) -> dict[Any, str]:
    """A group's value of each sensitive column. A table that does not record them has them in its names."""
    if table.group_values is not None:
        return dict(zip(table.sensitive, table.group_values[group], strict=True))
    parts = [part.partition("=") for part in table.group_names[group].split(", ")]
    return {name: value for name, equals, value in parts if equals}


def _is_named(values: dict[Any, str], reference: Any) -> bool:
    if isinstance(reference, dict):
        return all(_has(values, name, value) for name, value in reference.items())
    parts = reference if isinstance(reference, tuple) else (reference,)
    # With a bare value for each column, they come in the columns' order.
    columns = [[name] for name in values] if len(parts) == len(values) else [list(values)] * len(parts)
    return all(
        any(_has(values, name, part) for name in names) or _has(values, *str(part).partition("=")[::2])
        for part, names in zip(parts, columns, strict=True)
    )


def _has(values: dict[Any, str], name: Any, value: Any) -> bool:
    column = find_column(name, list(values))
    return column is not None and text_key(values[column]) == text_key(value)
