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

from cifair_reg.diagnostics import notify

_OUTLIER_GAP = 4  # the gap that sets outliers apart, as a multiple of the range of the numbers nearer the middle


def frame_of(data: Any, needed: Collection[str]) -> pd.DataFrame:
    """Converts a table to pandas, and drops its columns of lists or records. It is an error if one is `needed`."""
    frame = _in_pandas(data)
    nested = [name for name, column in frame.items() if _is_nested(column)]
    for name in set(nested) & set(needed):
        raise ValueError(f"Column {name!r} holds lists or records. Spread it over columns of one value each.")
    if nested:
        notify("nested-columns-untested", columns=nested)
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


def outlier_masks(values: np.ndarray) -> list[np.ndarray]:
    """A mask for each tail that has outliers: numbers beyond a wide gap, such as a 9999 for "unknown"."""
    masks = []
    distinct = np.unique(values[np.isfinite(values)])
    for sign in (1, -1):
        first_third = (len(distinct) - 1) // 3
        tail = distinct[max(len(distinct) // 2 - 1, first_third + 1) :]
        if len(tail) > 1:
            is_gap = np.diff(tail) > _OUTLIER_GAP * (tail[:-1] - distinct[first_third])
            if is_gap.any():
                last_inlier = tail[is_gap.argmax()]
                masks.append(sign * values > last_inlier)
                distinct = distinct[distinct <= last_inlier]
        distinct = -distinct[::-1]  # the lower tail becomes the upper one
    return masks
