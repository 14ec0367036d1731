"""Any table as a pandas DataFrame whose columns can be tested."""

from __future__ import annotations

import datetime
import decimal
import numbers
from collections.abc import Collection
from typing import Any

import narwhals
import numpy as np
import pandas as pd

from ._errors import joined, notify

_FAR = 4  # in widths of the range of the numbers nearer the middle


def frame_of(data: Any, needed: Collection[str]) -> pd.DataFrame:
    """Without its columns of lists or records, none of which may be `needed`."""
    frame = _in_pandas(data)
    nested = [name for name, column in frame.items() if _is_nested(column)]
    for name in set(nested) & set(needed):
        raise ValueError(f"Column {name!r} holds lists or records. Spread it over columns of one value each.")
    if nested:
        notify(f"Left out {joined(nested)}: lists or records cannot be tested.")
    return frame.drop(columns=nested) if nested else frame


def _in_pandas(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, np.ndarray) and (data.ndim == 2 or data.dtype.names):
        return pd.DataFrame(data).infer_objects()
    if type(data).__name__ == "RecordBatch":  # Arrow's, which narwhals does not take
        return data.to_pandas()
    table = narwhals.from_native(data, pass_through=True)
    if isinstance(table, (narwhals.DataFrame, narwhals.LazyFrame)):
        return table.lazy().collect().to_pandas()
    raise TypeError(
        "Expected a pandas DataFrame, a polars one, an Arrow table or a 2-D numpy array, but got "
        f"{type(data).__name__}."
    )


def _is_nested(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.ArrowDtype):
        return column.dtype.pyarrow_dtype.num_fields > 0
    return column.dtype.kind == "c" or (column.dtype == object and not all(map(pd.api.types.is_hashable, column)))


def numbers_in(series: pd.Series) -> np.ndarray | None:
    """Floats with NaN for missing, or None for a column of levels."""
    if isinstance(series.dtype, pd.ArrowDtype):
        series = series.array.__arrow_array__().to_pandas()
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if series.dtype == object and series.notna().any():
        cells = series.dropna()
        if all(isinstance(cell, datetime.date) for cell in cells):
            series = series.map(lambda cell: pd.Timestamp(cell).timestamp(), na_action="ignore").astype(float)
        elif all(isinstance(cell, (datetime.time, datetime.timedelta)) for cell in cells):
            series = pd.to_timedelta(series.map(lambda cell: str(cell).partition("+")[0], na_action="ignore"))
        elif all(isinstance(cell, (numbers.Real, decimal.Decimal)) for cell in cells):
            series = pd.to_numeric(series)
    if series.dtype.kind in "mM":
        return (series - series.min()).dt.total_seconds().to_numpy(dtype=float, na_value=np.nan)
    return series.to_numpy(dtype=float, na_value=np.nan) if series.dtype.kind in "biuf" else None


def far_out(values: np.ndarray) -> list[np.ndarray]:
    """For each end that has any, a mask of the numbers beyond a wide, empty stretch, such as a 9999 for "unknown"."""
    masks, ordered = [], np.unique(values[np.isfinite(values)])
    for sign in (1, -1):
        inner = (len(ordered) - 1) // 3
        outer = ordered[max(len(ordered) // 2 - 1, inner + 1) :]
        stretches = np.diff(outer) > _FAR * (outer[:-1] - ordered[inner]) if len(outer) > 1 else np.zeros(0, bool)
        if stretches.any():
            masks.append(sign * values > outer[stretches.argmax()])
            ordered = ordered[ordered <= outer[stretches.argmax()]]
        ordered = -ordered[::-1]
    return masks
