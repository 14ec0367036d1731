"""Finding a frame's columns, and numbering the values of its sensitive and admissible ones."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..diagnostics import listing
from ._frames import Frame, is_usable
from .encoding import is_numeric

MAX_VALUES = 100  # a column with more distinct values cannot make groups or strata
MAX_NUMERIC_VALUES = 20  # a numeric column with more is taken as continuous, unless it holds codes 0, 1, 2, ...


def as_names(names: Any) -> list[Any]:
    """A list of column names, from one name or several."""
    return [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)


def column_names(names: Any, role: str) -> list[Any]:
    """Like `as_names`, but raises if it seems to have been given a column's values in place of its name."""
    found = as_names(names)
    is_column = hasattr(names, "__array__") and not isinstance(names, pd.Index)
    if len(found) > (4 if is_column else 50) and _look_like_values(found, is_column):
        own = getattr(names, "name", None)
        example = f"Pass {own!r}" if isinstance(own, str) and own else "Put them in the table, and pass its name"
        raise ValueError(f"Expected the name of the {role}, but got {len(found)} values. {example}.")
    return found


def _look_like_values(items: list[Any], is_column: bool) -> bool:
    are_amounts = is_column and any(isinstance(item, (float, np.floating)) for item in items)
    return are_amounts or 2 * len(set(map(str, items))) < len(items)


def nearest_name(name: object, known: Iterable[Any]) -> Any:
    """The known name of which `name` may be a misspelling, or None."""
    by_text = {str(one).casefold(): one for one in known}
    return next((by_text[text] for text in difflib.get_close_matches(str(name).casefold(), by_text, n=1)), None)


def no_such_column(
    name: object, known: Collection[Any], role: str = "column", place: str = "table", kind: str = "columns"
) -> ValueError:
    """The error for a misspelt name. It suggests the nearest of the `known` names, or else lists them as `kind`."""
    nearest = nearest_name(name, known)
    hint = f"The {kind} are {listing(known, 30)}." if nearest is None else f"Did you mean {nearest!r}?"
    return ValueError(f"The {role} {name!r} is not in the {place}. {hint}")


def check_columns(frame: Frame, names: Iterable[Any]) -> None:
    for name in names:
        if name not in frame.columns:
            raise no_such_column(name, frame.columns)
        if (frame.columns == name).sum() > 1:
            raise ValueError(f"Several columns are named {name!r}. Rename or drop all but one.")


def check_usable(frame: pd.DataFrame, names: Iterable[Any]) -> None:
    names = list(names)
    check_columns(frame, names)
    for name in names:
        if not is_usable(frame[name]):
            raise ValueError(
                f"Column {name!r} holds lists, records or the like, and cannot be used as it is. Spread it over "
                "columns of one number or level each."
            )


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
    """An id per row for its combination of values, in sorted order, and a readable name per id."""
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
