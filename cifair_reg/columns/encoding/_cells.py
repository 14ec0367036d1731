"""Cells of any type as numbers, or as levels that are compared by a normalised key."""

from __future__ import annotations

import datetime
import decimal
import math
import numbers
import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

YES_NO = {"yes": 1, "y": 1, "true": 1, "t": 1, "1": 1, "no": 0, "n": 0, "false": 0, "f": 0, "0": 0}
_DURATION = re.compile(r"(-?\d+ days?,? \+?)?\d+:\d\d:\d\d(\.\d+)?|-?\d+ days?")


def text_key(value: object) -> str:
    """The key by which names and levels are compared: without case, spacing, a final full stop or needless zeros."""
    text = " ".join(unicodedata.normalize("NFKC", str(value)).split()).casefold()
    whole, _, fraction = text.partition(".")
    if whole.removeprefix("-").isdecimal() and whole.isascii() and not fraction.strip("0") and len(whole) < 100:
        return str(int(whole))
    return text.removesuffix(".") or text


def find_column(name: object, columns: Sequence[Any]) -> Any:
    """The one column that `name` means, whatever its case, spaces or underscores; None if there is no such column."""
    if name in columns:
        return name
    for key in (text_key, lambda text: re.sub(r"[ _-]", "", text_key(text))):
        matches = [column for column in columns if key(column) == key(name)]
        if len(matches) == 1:
            return matches[0]
    return None


def is_padded(value: object) -> bool:
    """Whether the value is text of digits with a leading zero, such as "011"."""
    return isinstance(value, str) and re.fullmatch(r"0\d+", value.strip()) is not None


def padding_matters(values: Collection[Any]) -> bool:
    """Whether some of these distinct values differ only in their leading zeros, as the codes 011 and 11 do."""
    padded = {value.strip() for value in values if is_padded(value)}
    if not padded:
        return False
    keys = {text_key(value) for value in padded}
    return len(keys) < len(padded) or any(text_key(value) in keys for value in values if not is_padded(value))


def level_keys(column: pd.Series, keep_zeros: bool = False) -> tuple[np.ndarray, list[str]]:
    """Each row's position in the sorted list of level keys, and that list. Missing cells have the key ''."""
    codes, values = pd.factorize(column)
    keys = [value.strip() if keep_zeros and is_padded(value) else text_key(value) for value in values]
    if (codes < 0).any():
        keys.append("")
    levels = sorted(set(keys))
    place = {key: index for index, key in enumerate(levels)}
    return np.array([place[key] for key in keys], dtype=np.int64)[codes], levels


def is_numeric(column: pd.Series) -> bool:
    """Whether the column holds numbers, booleans, dates, times or durations, and is not categorical."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    if column.dtype == object:
        kinds = (numbers.Real, decimal.Decimal, datetime.date, datetime.time, datetime.timedelta, np.bool_)
        return all(isinstance(value, kinds) for value in column.dropna())
    return column.dtype.kind in "biufmM"


def as_numbers(column: pd.Series) -> np.ndarray:
    """Floats with NaN for missing. Dates, times of day and durations become days, and yes and no become 1 and 0."""
    if column.dtype.kind == "M":
        column = (column.dt.tz_convert(None) if column.dt.tz else column) - pd.Timestamp(0).as_unit("s")
    if column.dtype.kind == "m":
        column = column.dt.total_seconds() / 86_400
    if column.dtype.kind in "biuf":
        values = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        codes, distinct = pd.factorize(column)
        values = np.array([*(_as_number(value, column.name) for value in distinct), np.nan])[codes]
    return np.where(np.isfinite(values), values, np.nan)


def _as_number(value: Any, name: object) -> float:
    if isinstance(value, datetime.date):
        return pd.Timestamp(value).timestamp() / 86_400
    if isinstance(value, datetime.time):
        value = value.replace(tzinfo=None).isoformat()
    key = text_key(value)
    if isinstance(value, datetime.timedelta) or _DURATION.fullmatch(key):
        return pd.Timedelta(value).total_seconds() / 86_400
    try:
        return float(YES_NO.get(key, key)) if key else math.nan
    except ValueError:
        raise ValueError(
            f"Column {name!r} held numbers in training, but now holds {value!r}. Correct that cell or leave it empty."
        ) from None


def plain(column: pd.Series) -> pd.Series:
    """Converts a column of an Arrow, sparse or period type to numpy's types, and a column of bytes to text."""
    dtype = column.dtype
    if isinstance(dtype, pd.ArrowDtype):
        cells = column.array.__arrow_array__().to_pandas(date_as_object=False)
        column = exact_integers(cells.set_axis(column.index).rename(column.name), column.tolist)
    elif isinstance(dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    elif isinstance(dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind in "OS" and pd.api.types.infer_dtype(column) == "bytes":
        return column.map(lambda cell: bytes(cell).decode("utf-8", "backslashreplace"), na_action="ignore")
    return column


def as_scores(column: pd.Series) -> np.ndarray:
    """`as_numbers`, but 0.7 in float32 becomes 0.7 and not 0.69999999, which a threshold of 0.7 would turn down."""
    column = plain(column)
    if column.dtype.kind != "f" or column.dtype.itemsize >= 8:
        return as_numbers(column)
    distinct, which = np.unique(column.to_numpy(f"f{column.dtype.itemsize}", na_value=np.nan), return_inverse=True)
    return distinct.astype(str).astype(float)[which]


def exact_integers(column: pd.Series, values: Callable[[], list[Any]]) -> pd.Series:
    """Restores integers from 2**53 up, such as ids, that were rounded when a missing cell made the column floats.

    `values` returns the original cells, and is called only if the column holds so large a number.
    """
    if column.dtype != np.float64 or not column.abs().max() >= 2**53:
        return column
    cells = [None if pd.isna(cell) else str(cell) for cell in values()]
    if not all(cell is None or cell.lstrip("-").isdecimal() for cell in cells):
        return column
    return pd.Series(pd.array([cell and int(cell) for cell in cells]), column.index, name=column.name)


def mask_na_values(column: pd.Series, na_values: Collection[Any]) -> pd.Series:
    """The column with `na_values` made missing. Numbers match by value, and text by its `text_key`."""
    if not len(na_values):
        return column
    keys = {text_key(value) for value in na_values}
    amounts = pd.to_numeric(pd.Series(list(keys)), errors="coerce").dropna().to_numpy(dtype=float)
    if column.dtype.kind in "iuf":
        precision = np.dtype(f"f{column.dtype.itemsize}" if column.dtype.kind == "f" else float)
        with np.errstate(over="ignore"):
            named = np.isin(column.to_numpy(dtype=precision, na_value=np.nan), amounts.astype(precision))
    else:
        codes, values = pd.factorize(column)
        texts = pd.Series([text_key(value).removesuffix(" 00:00:00") for value in values], dtype=object)
        named = np.append(texts.isin(keys) | pd.to_numeric(texts, errors="coerce").isin(amounts), False)[codes]
    return column.mask(named) if named.any() else column


def binned(column: pd.Series, edges: Sequence[float]) -> pd.Series:
    """The index of each number's bin, as a categorical column. An edge belongs to the bin below it."""
    return pd.Series(pd.cut(as_numbers(column), [-np.inf, *edges, np.inf], labels=range(len(edges) + 1)), column.index)
