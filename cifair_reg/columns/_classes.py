"""A column of labels: its classes, and which of them are positive."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from ..diagnostics import listing
from .encoding import YES_NO, as_numbers, is_numeric, level_keys, text_key

MAX_CLASSES = 100
_FAVOURABLE = {"good", "pass", "passed", "approved", "approve", "accepted", "accept", "hired", "admitted", "granted"}
_FAVOURABLE |= {"positive", "success", "high"}


class Classes(NamedTuple):
    """The classes of a column of labels.

    Attributes:
        labels: all classes, or for "binary" only the positive ones.
        is_guess: only their wording or order chose the positive class.
        is_named: the user named the positive classes.
    """

    kind: Literal["binary", "multiclass"]
    labels: list[str]
    is_guess: bool = False
    is_named: bool = False


def classes_of(column: pd.Series, positive: Sequence[Any] = ()) -> Classes:
    """Finds a column's classes, and which are positive.

    Without `positive`, the positive one of two is the higher number, the yes, a word such as "hired", or the last.
    """
    labels = _labels_by_key(column)
    if positive:
        chosen = list(dict.fromkeys(_label(labels, wanted, column.name) for wanted in positive))
        if len(chosen) == len(labels):
            raise ValueError(f"Every class of {column.name!r} would be positive. Leave one out of `positive=`.")
        return Classes("binary", chosen, is_named=True)
    if len(labels) > MAX_CLASSES:
        raise ValueError(
            f"Column {column.name!r} has {len(labels)} classes, and the limit is {MAX_CLASSES}. Merge classes, or name "
            "the positive ones with `positive=`. A target that holds numbers takes `task='regression'`."
        )
    if len(labels) > 2:
        return Classes("multiclass", list(labels.values()))
    if _holds_numbers(column):
        return Classes("binary", list(labels.values())[-1:])
    if {YES_NO.get(key) for key in labels} == {0, 1}:
        return Classes("binary", [label for key, label in labels.items() if YES_NO[key]])
    likeliest = max(labels, key=lambda key: (key in _FAVOURABLE, key))
    return Classes("binary", [labels[likeliest]], is_guess=True)


def class_indices(column: pd.Series, kind: str, labels: Sequence[str]) -> np.ndarray:
    """Each row's place among the labels. For "binary", 1 if it is any of them and otherwise 0."""
    codes, keys = level_keys(column)
    places = pd.Index([text_key(label) for label in labels]).get_indexer(keys)[codes]
    return (places >= 0 if kind == "binary" else places).astype(np.int64)


def classes_among(column: pd.Series, wanted: Sequence[Any]) -> list[Any]:
    """Those of `wanted` that the column holds."""
    labels = _labels_by_key(column)
    return [one for one in wanted if _matches(labels, one)]


def _holds_numbers(column: pd.Series) -> bool:
    """Whether its values are numbers, even as a category."""
    return is_numeric(column.dropna().drop_duplicates().astype(object))


def _labels_by_key(column: pd.Series) -> dict[str, str]:
    distinct = column.dropna().drop_duplicates().astype(object)
    in_order = distinct.iloc[as_numbers(distinct).argsort()] if is_numeric(distinct) else sorted(distinct, key=text_key)
    return {text_key(value): str(value) for value in in_order}


def _matches(labels: dict[str, str], wanted: Any) -> list[str]:
    """The labels that `wanted` means. Any way of writing yes matches any other, and likewise for no."""
    key = text_key(wanted)
    if key in labels:
        return [labels[key]]
    return [label for other, label in labels.items() if key in YES_NO and YES_NO[key] == YES_NO.get(other)]


def _label(labels: dict[str, str], wanted: Any, name: object) -> str:
    matches = _matches(labels, wanted)
    if not matches:
        raise ValueError(
            f"The positive class {wanted!r} is not in {name!r}. Choose from {listing(labels.values(), 20)}."
        )
    return matches[0]
