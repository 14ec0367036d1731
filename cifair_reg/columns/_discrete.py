"""Discrete columns: the groups and strata that they make, their classes as labels, and the binning that makes them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from ..diagnostics import listing
from .encoding import YES_NO, as_numbers, binned, is_numeric, level_keys, mask_na_values, text_key

MAX_VALUES = 100  # a column with more distinct values cannot make groups or strata
MAX_NUMERIC_VALUES = 20  # a numeric column with more is taken as continuous, unless it holds codes 0, 1, 2, ...
MAX_CLASSES = 100
_FAVOURABLE = {"good", "pass", "passed", "approved", "approve", "accepted", "accept", "hired", "admitted", "granted"}
_FAVOURABLE |= {"positive", "success", "high"}


def check_discrete(
    column: pd.Series,
    role: str,
    if_missing: str = "Keep those rows with `missing='keep'`, drop them, or make them a group with fillna",
    if_continuous: str = "bin it with pandas.cut, or make it categorical",
) -> None:
    """Raises unless the column can make groups or strata. `if_missing` and `if_continuous` are the errors' advice."""
    name = column.name
    missing = int(column.isna().sum())
    if missing:
        raise ValueError(f"The {role} column {name!r} is missing in {missing} of {len(column)} rows. {if_missing}.")
    count = column.nunique()
    if count == 1 and role == "sensitive":
        raise ValueError(
            f"The sensitive column {name!r} is constant, so there are no groups to compare. Choose another column."
        )
    if not is_discrete(column):
        way_out = (
            f"It looks continuous: {if_continuous}."
            if is_numeric(column)
            else "Merge its levels, or choose another column."
        )
        raise ValueError(f"The {role} column {name!r} must be discrete, but has {count} distinct values. {way_out}")


def is_discrete(column: pd.Series) -> bool:
    """Whether every row has a value, and the values are few enough to make groups or strata."""
    if column.iloc[:10_000].nunique() > MAX_VALUES:  # counting all of a long column's values takes much memory
        return False
    count = column.nunique()
    many_numbers = is_numeric(column) and count > MAX_NUMERIC_VALUES and not _is_coded(column)
    too_many = many_numbers or count > MAX_VALUES or (count > MAX_NUMERIC_VALUES and count > len(column) / 2)
    return not (too_many or column.isna().any())


def _is_coded(column: pd.Series) -> bool:
    """Whether the column holds group codes: integers that run from 0 or 1 without a hole."""
    return column.dtype.kind in "iu" and column.min() in (0, 1) and column.max() - column.min() < column.nunique()


def joint_values(frame: pd.DataFrame, names: Sequence[Any]) -> tuple[np.ndarray, dict[int, str]]:
    """Numbers the combinations of these columns' values, in sorted order.

    Returns each row's number as (rows,), and a label for each number, such as "sex=female, race=White".
    """
    ids = np.zeros(len(frame), dtype=np.int64)
    for name in names:
        try:
            codes, values = pd.factorize(frame[name], sort=True, use_na_sentinel=False)
        except TypeError:  # cells of mixed types have no order
            codes, values = pd.factorize(frame[name].map(str), sort=True)
        ids = pd.factorize(ids * len(values) + codes, sort=True)[0]
    first_rows = pd.Series(ids).drop_duplicates().sort_values().index
    labels = [[f"{name}={value}" for value in frame[name].iloc[first_rows]] for name in names]
    return ids, {id_: ", ".join(column[id_] for column in labels) or "all rows" for id_ in range(len(first_rows))}


class Classes(NamedTuple):
    """The classes of a column of labels.

    Attributes:
        labels: all classes, or for "binary" only the positive ones.
        is_guess: the positive class was chosen only by the labels' wording or alphabetical order.
        is_named: the user named the positive classes.
    """

    kind: Literal["binary", "multiclass"]
    labels: list[str]
    is_guess: bool = False
    is_named: bool = False


def classes_of(column: pd.Series, positive: Sequence[Any] = ()) -> Classes:
    """Finds a column's classes, and which are positive.

    Without `positive`, the positive one of two classes is the higher number, or the yes, or a favourable word such as
    "hired", or else the last in the alphabet.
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
    """Each row's index in `labels`, or -1 if absent. For "binary", 1 if the row has any of the `labels`, and else 0."""
    codes, keys = level_keys(column)
    places = pd.Index([text_key(label) for label in labels]).get_indexer(keys)[codes]
    return (places >= 0 if kind == "binary" else places).astype(np.int64)


def classes_among(column: pd.Series, wanted: Sequence[Any]) -> list[Any]:
    """The values in `wanted` that are classes of the column, in any spelling."""
    labels = _labels_by_key(column)
    return [one for one in wanted if _matches(labels, one)]


def _holds_numbers(column: pd.Series) -> bool:
    """Whether the column's values are numbers, even if its type is categorical."""
    return is_numeric(column.dropna().drop_duplicates().astype(object))


def _labels_by_key(column: pd.Series) -> dict[str, str]:
    """Maps each class's `text_key` to its label as written, in numerical or else alphabetical order."""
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


class Recoding(NamedTuple):
    """The steps that a column goes through before the graph and the weights see it.

    In order: `na_values` become missing, numbers are binned at `edges`, and with `missing_is_level` the missing cells
    become a level. Applying the steps to a column that is already recoded changes nothing.
    """

    na_values: Sequence[str] = ()
    edges: Sequence[float] = ()
    missing_is_level: bool = False

    def applied(self, column: pd.Series) -> pd.Series:
        column = mask_na_values(column, self.na_values)
        if len(self.edges):
            texts = [f"{edge:.10g}" for edge in self.edges]
            between = (f"over {a} up to {b}" for a, b in itertools.pairwise(texts))
            labels = [f"up to {texts[0]}", *between, f"over {texts[-1]}"]
            if is_numeric(column) or not column.isin(labels).any():
                column = binned(column, self.edges).cat.rename_categories(labels).rename(column.name)
        if self.missing_is_level and column.isna().any():
            return column.astype(str).where(column.notna(), "(missing)")
        return column
