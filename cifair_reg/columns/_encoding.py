"""Columns of any type as a float matrix.

This file imports only numpy and pandas, because exported models carry a copy of it.
"""

from __future__ import annotations

import datetime
import decimal
import math
import numbers
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

MAX_LEVELS = 200  # the commonest levels of a column get a feature each; the others share the all-zero code
MIN_LEVEL_ROWS = 3
MAX_DEVIATIONS = 12.0  # so that one wild cell cannot swamp a network
YES_NO = {"yes": 1, "y": 1, "true": 1, "t": 1, "1": 1, "no": 0, "n": 0, "false": 0, "f": 0, "0": 0}


def text_key(value: object) -> str:
    """What is left of a name or level without its case, spacing, final full stop or way of writing a number."""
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
        if len(matches := [column for column in columns if key(column) == key(name)]) == 1:
            return matches[0]
    return None


def level_keys(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each row's position in a sorted list of level keys. Missing cells have the key ''."""
    codes, values = pd.factorize(column)
    keys = [text_key(value) for value in values] + [""] * bool((codes < 0).any())
    levels = sorted(set(keys))
    place = {key: index for index, key in enumerate(levels)}
    return np.array([place[key] for key in keys], dtype=np.int64)[codes], levels


def is_numeric(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    if column.dtype == object:
        kinds = (numbers.Real, decimal.Decimal, datetime.date, np.bool_)
        return all(isinstance(value, kinds) for value in column.dropna())
    return column.dtype.kind in "biufmM"


def as_numbers(column: pd.Series) -> np.ndarray:
    """Floats with NaN for missing. Dates and durations become days, and yes and no become 1 and 0."""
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
    key = text_key(value)
    try:
        return float(YES_NO.get(key, key)) if key else math.nan
    except ValueError:
        raise ValueError(
            f"Column {name!r} held numbers in training, but now holds {value!r}. Correct that cell or leave it empty."
        ) from None


@dataclass(frozen=True)
class Encoder:
    """Standardises numbers, flags missing ones, and gives each common level a feature.

    `columns` is plain data that survives JSON: a name with either `mean`, `scale` and `flag_missing`, or `levels`
    (which have a feature) and `rare` (which were seen but have none). With `edges`, numbers are first replaced by the
    index of their bin.
    """

    columns: list[dict[str, Any]]

    @classmethod
    def fit(cls, frame: pd.DataFrame, bins: Mapping[Any, Sequence[float]] | None = None) -> Encoder:
        """Features are ordered by name, so the order of the frame's columns does not matter."""
        starts = [{"name": name} | ({"edges": list(bins[name])} if bins and name in bins else {}) for name in frame]
        starts.sort(key=lambda start: text_key(start["name"]))
        return cls([start | _fit_column(_values(frame, start)) for start in starts])

    @property
    def names(self) -> list[Any]:
        return [column["name"] for column in self.columns]

    @property
    def widths(self) -> list[int]:
        return [len(c["levels"]) if "levels" in c else 1 + c["flag_missing"] for c in self.columns]

    def transform(self, frame: pd.DataFrame) -> np.ndarray:
        """(rows, features) in float32. A missing number becomes the mean, and an unknown level all zeros."""
        features = np.zeros((len(frame), sum(self.widths)), dtype=np.float32)
        start = 0
        for column, width in zip(self.columns, self.widths, strict=True):
            if "levels" in column:
                codes, keys = level_keys(_values(frame, column))
                places = pd.Index(column["levels"], dtype=object).get_indexer(pd.Index(keys, dtype=object))[codes]
                features[np.flatnonzero(places >= 0), start + places[places >= 0]] = 1
            else:
                values = (as_numbers(frame[column["name"]]) - column["mean"]) / column["scale"]
                features[:, start] = np.nan_to_num(values).clip(-MAX_DEVIATIONS, MAX_DEVIATIONS)
                if column["flag_missing"]:
                    features[:, start + 1] = np.isnan(values)
            start += width
        return features

    def unseen(self, frame: pd.DataFrame) -> dict[Any, Sequence[str]]:
        """The levels in `frame` that training never saw, by column. Missing cells count if training had none."""
        found = {
            column["name"]: sorted(
                set(level_keys(_values(frame, column))[1]) - {"", *column["levels"], *column["rare"]}
            )
            for column in self.columns
            if "levels" in column
        }
        for column in self.columns:
            was_missing = column.get("flag_missing") or "" in column.get("levels", []) + column.get("rare", [])
            if not was_missing and frame[column["name"]].isna().any():
                found[column["name"]] = [*found.get(column["name"], []), "missing"]
        return {name: levels for name, levels in found.items() if levels}

    def cut_off(self, frame: pd.DataFrame) -> dict[Any, int]:
        """How many numbers of each column `transform` cuts off, for the columns that have any."""
        counts = {
            c["name"]: int((np.abs(as_numbers(frame[c["name"]]) - c["mean"]) > MAX_DEVIATIONS * c["scale"]).sum())
            for c in self.columns
            if "mean" in c
        }
        return {name: count for name, count in counts.items() if count}


def binned(column: pd.Series, edges: Sequence[float]) -> pd.Series:
    """Each number's bin; an edge belongs to the bin below it."""
    return pd.Series(pd.cut(as_numbers(column), [-np.inf, *edges, np.inf], labels=range(len(edges) + 1)), column.index)


def _values(frame: pd.DataFrame, column: dict[str, Any]) -> pd.Series:
    return binned(frame[column["name"]], column["edges"]) if "edges" in column else frame[column["name"]]


def _fit_column(column: pd.Series) -> dict[str, Any]:
    if not is_numeric(column):
        codes, keys = level_keys(column)
        if {YES_NO.get(key) for key in keys if key} != {0, 1}:
            counts = np.bincount(codes, minlength=len(keys))
            common = {keys[i] for i in np.argsort(-counts, kind="stable")[:MAX_LEVELS] if counts[i] >= MIN_LEVEL_ROWS}
            return {"levels": sorted(common), "rare": sorted(set(keys) - common)}
    values = as_numbers(column)
    known = values[~np.isnan(values)]
    flag_missing = len(known) < len(values)
    if len(known) == 0 or known.min() == known.max():
        # Training taught nothing about other values, so they must not reach the model: a huge scale keeps them at 0.
        return {"mean": float(known[:1].sum()), "scale": 1e300, "flag_missing": flag_missing}
    # A stray 999999 would otherwise flatten every other value of the column.
    low, high = np.quantile(known, [0.005, 0.995])
    if low < high:
        known = known.clip(low - (high - low), high + (high - low))
    return {"mean": float(known.mean()), "scale": float(known.std()), "flag_missing": flag_missing}
