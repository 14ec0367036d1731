"""Any table as a pandas DataFrame, and what its columns can be used for."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..diagnostics import notify
from .encoding import as_numbers, exact_integers, is_numeric, plain, sentinel_values

Frame: TypeAlias = Any  # a pandas or polars DataFrame, an Arrow table, or a 2-D array with positions for names


def as_frame(data: Frame) -> pd.DataFrame:
    """Any table as a pandas DataFrame, with each column's type made `plain`. The caller's table is never changed."""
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
    numbers = pd.to_numeric(column, errors="coerce")
    is_numbers = (numbers.notna() | column.isin(["", "nan"])).all() and not column.str.fullmatch(r"0\d+").any()
    return numbers if is_numbers else column


def is_usable(column: pd.Series) -> bool:
    """False for a column of lists, records, arrays or complex numbers."""
    if column.dtype != object:
        return column.dtype.kind not in "cV"
    return pd.api.types.infer_dtype(column) == "string" or all(map(pd.api.types.is_hashable, column))


def notify_of_codes(frame: pd.DataFrame, names: Iterable[Any], fate: str = "flagged apart from them") -> None:
    """Warns of outlying codes for "unknown", such as 9999, in these columns. `fate` says what becomes of such cells."""
    for name in names:
        column = frame[name]
        if is_numeric(column):
            values = as_numbers(column)
            codes = sentinel_values(values[~np.isnan(values)])
            if codes:
                as_written = (column.iloc[int(np.argmax(values == code))] for code in codes)
                texts = [str(cell).removesuffix(".0").removesuffix(" 00:00:00") for cell in as_written]
                notify("sentinel-values", column=name, values=texts, fate=fate)
