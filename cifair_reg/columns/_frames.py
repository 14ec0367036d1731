"""Any table as a pandas DataFrame, and the checks that its named columns exist and can be used."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..diagnostics import listing, notify
from .encoding import as_numbers, exact_integers, is_numeric, plain, sentinel_values

Frame: TypeAlias = Any  # a pandas or polars DataFrame, an Arrow table, or a 2-D array with positions for names


def as_frame(data: Frame) -> pd.DataFrame:
    """Converts any table to a pandas DataFrame with numpy's types (see `plain`). The caller's table is not changed."""
    frame = data if isinstance(data, pd.DataFrame) else _converted(data)
    pairs = ((column, plain(column)) for _, column in frame.items())
    changed = {place: new for place, (old, new) in enumerate(pairs) if new is not old}
    if changed:
        frame = frame.copy(deep=False)
        for place, column in changed.items():
            frame.isetitem(place, column.array)
    return frame


def _converted(data: Any) -> pd.DataFrame:
    import narwhals

    found: Any = narwhals.from_native(data, pass_through=True)
    if isinstance(found, (narwhals.DataFrame, narwhals.LazyFrame)):
        whole = found.collect() if isinstance(found, narwhals.LazyFrame) else found
        frame = whole.to_pandas()
        for name in (name for name, kind in whole.schema.items() if kind.is_integer() and name in frame):
            frame[name] = exact_integers(frame[name], whole[name].to_list)
        return frame
    if hasattr(data, "to_pandas"):  # such as Arrow's RecordBatch, or a Hugging Face Dataset
        return pd.DataFrame(data.to_pandas())
    if isinstance(data, Mapping):  # pandas would take only the keys of one that is no dict
        data = dict(data)
    if isinstance(data, np.ndarray) and data.ndim == 2 and data.dtype.kind in "US":  # numpy made its numbers text
        return pd.DataFrame(data.astype(str)).apply(_numbers_if_all)
    is_matrix = hasattr(data, "__array__") and len(getattr(data, "shape", ())) == 2
    has_fields = isinstance(data, np.ndarray) and data.dtype.names
    if is_matrix or has_fields or isinstance(data, (Mapping, list, tuple, pd.Series)):
        return pd.DataFrame(np.asarray(data) if is_matrix else data).infer_objects()
    kind = f"{type(data).__module__.partition('.')[0]}.{type(data).__name__}".removeprefix("builtins.")
    shape = f" of shape {tuple(data.shape)}" if hasattr(data, "shape") else ""
    way_out = " Make it dense with toarray()." if hasattr(data, "toarray") else ""
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        way_out = " Read a file with datamodules.read_table."
    raise TypeError(
        f"Expected a pandas or polars DataFrame, an Arrow table or a 2-D numpy array, but got {kind}{shape}.{way_out}"
    )


def _numbers_if_all(column: pd.Series) -> pd.Series:
    """Parses a column of text as numbers, unless a cell is no number or is a zero-padded code."""
    numbers = pd.to_numeric(column, errors="coerce")
    is_numbers = (numbers.notna() | column.isin(["", "nan"])).all() and not column.str.fullmatch(r"0\d+").any()
    return numbers if is_numbers else column


def is_usable(column: pd.Series) -> bool:
    """False for a column of lists, records, arrays or complex numbers."""
    if column.dtype != object:
        return column.dtype.kind not in "cV"
    return pd.api.types.infer_dtype(column) == "string" or all(map(pd.api.types.is_hashable, column))


def notify_of_codes(frame: pd.DataFrame, names: Iterable[Any], fate: str = "flagged apart from them") -> None:
    """Warns of sentinel values, such as 9999 for "unknown", in these columns. `fate` says how such cells are used."""
    for name in names:
        column = frame[name]
        if is_numeric(column):
            values = as_numbers(column)
            codes = sentinel_values(values[~np.isnan(values)])
            if codes:
                as_written = (column.iloc[int(np.argmax(values == code))] for code in codes)
                texts = [str(cell).removesuffix(".0").removesuffix(" 00:00:00") for cell in as_written]
                notify("sentinel-values", column=name, values=texts, fate=fate)


def as_names(names: Any) -> list[Any]:
    """A list of column names, from one name or several."""
    return [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)


def column_names(names: Any, role: str) -> list[Any]:
    """Like `as_names`, but raises if `names` seems to be a column's values. The error calls the column its `role`."""
    found = as_names(names)
    is_column = hasattr(names, "__array__") and not isinstance(names, pd.Index)
    if len(found) > (4 if is_column else 50) and _look_like_values(found, is_column):
        series_name = getattr(names, "name", None)
        example = (
            f"Pass {series_name!r}"
            if isinstance(series_name, str) and series_name
            else "Put them in the table, and pass its name"
        )
        raise ValueError(f"Expected the name of the {role}, but got {len(found)} values. {example}.")
    return found


def _look_like_values(items: list[Any], is_column: bool) -> bool:
    """Whether `items` are data and not names: an array with floats, or items of which most are repeats."""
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
