"""Adjustment sets, and the sensitive and admissible columns that they are for.

Sensitive and admissible columns together are the *intervened* columns. An adjustment set splits their joint propensity
into *factors*, each of the form P(some intervened columns | their parent columns).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ..columns import Frame, Source, as_names, as_source, check_columns, column_names
from ..diagnostics import listing

AdjustmentSet = Mapping[Any, Sequence[Any]] | Sequence[Any]
Factor = tuple[tuple[Any, ...], tuple[Any, ...]]  # intervened columns, and the columns they are conditioned on
Parents = dict[tuple[Any, ...], tuple[Any, ...]]  # an adjustment set as a mapping of factors


def checked_roles(
    data: Frame, sensitive: Sequence[Any], admissible: Sequence[Any]
) -> tuple[Source, list[Any], list[Any]]:
    """Returns the data and the lists of sensitive and admissible columns, after checking that the data has them."""
    frame = as_source(data)
    sensitive, admissible = column_names(sensitive, "sensitive column"), column_names(admissible, "admissible column")
    check_distinct(sensitive, admissible)
    if len(frame) == 0:
        raise ValueError("Expected some rows, but got none.")
    check_columns(frame, sensitive + admissible)
    return frame, sensitive, admissible


def check_distinct(sensitive: list[Any], admissible: list[Any]) -> None:
    if not sensitive:
        raise ValueError("Expected a sensitive column, but got none.")
    intervened = sensitive + admissible
    twice = {name for name in intervened if intervened.count(name) > 1}
    if twice:
        raise ValueError(f"Name each sensitive or admissible column once, but got {listing(twice)} twice.")


def as_parents(adjustment_sets: Sequence[AdjustmentSet], intervened: Sequence[Any]) -> list[Parents]:
    """Returns each set as a mapping of factors, after checking that it covers each intervened column once."""
    if isinstance(adjustment_sets, (str, Mapping)) or len(adjustment_sets) == 0:
        raise ValueError("Expected a list of one or more adjustment sets. Pass [[]] if nothing causes the groups.")
    return [_parents(one, list(intervened)) for one in adjustment_sets]


def _parents(adjustment_set: AdjustmentSet, intervened: list[Any]) -> Parents:
    if isinstance(adjustment_set, str):
        raise ValueError(
            f"Expected each adjustment set as a list or dict, such as [[{adjustment_set!r}]], but got text."
        )
    mapping = adjustment_set if isinstance(adjustment_set, Mapping) else {tuple(intervened): adjustment_set}
    keys = [name for key in mapping for name in as_names(key)]
    if len(keys) != len(intervened) or set(keys) != set(intervened):
        raise ValueError(
            f"Expected the keys of an adjustment set to hold each sensitive and admissible column once, {intervened}, "
            f"but got {keys}. List the sets for the same clusters that you pass here."
        )
    factors = {tuple(as_names(key)): tuple(dict.fromkeys(as_names(parents))) for key, parents in mapping.items()}
    for columns, parents in factors.items():
        circular = set(columns) & set(parents)
        if circular:
            raise ValueError(f"An adjustment set conditions {listing(circular)} on itself. Remove it from that set.")
    return factors


def factors_of(sets: Sequence[Parents], intervened: Sequence[Any]) -> list[list[Factor]]:
    """Each set's factors in a canonical form, so that equal factors are fitted once."""
    return [
        [
            (tuple(name for name in intervened if name in columns), tuple(sorted(parents, key=str)))
            for columns, parents in one.items()
        ]
        for one in sets
    ]


def group_factors(parents: Parents, sensitive: Sequence[Any]) -> Parents:
    """Restricts a set's factors to the sensitive columns, so that their product is the propensity of the group."""
    restricted = {tuple(name for name in columns if name in sensitive): causes for columns, causes in parents.items()}
    return {columns: causes for columns, causes in restricted.items() if columns}


def causes_in(sets: Sequence[Parents]) -> list[Any]:
    """Lists once each column that any of the sets conditions on."""
    return list(dict.fromkeys(name for one in sets for parents in one.values() for name in parents))


def prior_columns(parents: Parents, sensitive: Sequence[Any], pooled: Sequence[Any]) -> list[Any]:
    """Lists the columns that no intervention moves under this set, so that its weights make all cells alike in them.

    They are the `pooled` admissible columns, and the ancestors that all factors share. Any other parent of a factor may
    be an effect of another factor's columns.
    """
    factors = group_factors(parents, sensitive) if pooled else parents
    causes_of = {name: causes for columns, causes in factors.items() for name in columns}
    ancestors = [set(causes) for causes in factors.values()]
    for _ in factors:
        ancestors = [found.union(*(causes_of.get(name, ()) for name in found)) for found in ancestors]
    shared = set.intersection(*ancestors) - set(causes_of)
    return list(dict.fromkeys([*pooled, *(name for name in causes_in([factors]) if name in shared)]))
