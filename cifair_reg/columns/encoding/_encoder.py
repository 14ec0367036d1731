"""Columns of any type as a float matrix, on a scale that outliers and codes for "unknown" do not distort."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ._cells import YES_NO, as_numbers, binned, is_numeric, level_keys, mask_na_values, padding_matters, plain, text_key

MAX_LEVELS = 200  # the commonest levels of a column get a feature each; the others share the all-zero code
MIN_LEVEL_ROWS = 3  # a rarer level shares that code too
MAX_DEVIATIONS = 12.0  # so that one wild cell cannot swamp a network
_USUAL_CODE = re.compile(r"9+[6-9]?(\.9+)?|7{2,}|8{2,}")  # as people choose them: 99, 998, 999.9, 77, 888
_MIN_ROWS = 3  # a value that fewer rows hold is no code
_MIN_SHARE = 0.005  # the share of the rows that a code must fill, unless it is a usual one
_OUTLIER_GAP = 10  # the gap that sets outliers apart, as a multiple of the other numbers' range
_USUAL_CODE_GAP = 4  # the smaller multiple that is enough for a usual code
_MIN_DISTINCT = 8  # a column with fewer distinct numbers has no outliers


@dataclass(frozen=True)
class Encoder:
    """Standardises numbers, flags missing numbers and sentinel values, and one-hot encodes common levels and bins.

    `columns` is plain data that survives JSON. Each entry has a `name`, and one of:

    - `mean`, `scale`, `flag_missing`, and any `codes`: sentinel values such as 9999, which get a flag each;
    - `levels` (which have a feature), `rare` (which were seen but have none), and `keep_zeros` if 01 is not 1.

    Before that, any `na_values` become missing, and with `edges` numbers are replaced by the index of their bin.
    """

    columns: list[dict[str, Any]]

    @classmethod
    def fit(
        cls,
        frame: pd.DataFrame,
        bins: Mapping[Any, Sequence[float]] | None = None,
        na_values: Mapping[Any, Sequence[str]] | None = None,
    ) -> Encoder:
        """Learns each column's encoding. Features are ordered by name, so the frame's column order does not matter."""
        steps: dict[str, Mapping[Any, Sequence[Any]]] = {"na_values": na_values or {}, "edges": bins or {}}
        starts = [
            {"name": name} | {step: list(given[name]) for step, given in steps.items() if given.get(name)}
            for name in sorted(frame, key=text_key)
        ]
        return cls([start | _fit_column(_values(frame, start), start.get("edges")) for start in starts])

    @classmethod
    def stored(cls, columns: list[dict[str, Any]]) -> Encoder:
        """Restores an encoder of any format version. Version 1 could note `edges` on a column that it did not bin."""
        return cls([{k: v for k, v in one.items() if k != "edges" or "mean" not in one} for one in columns])

    @property
    def names(self) -> list[Any]:
        return [column["name"] for column in self.columns]

    @property
    def widths(self) -> list[int]:
        """Each column's number of features."""
        return [_width(column) for column in self.columns]

    def transform(self, frame: pd.DataFrame) -> np.ndarray:
        """Encodes as (rows, features) in float32. A missing number or code becomes the mean, an unknown level zeros."""
        features = np.zeros((len(frame), sum(self.widths)), dtype=np.float32)
        start = 0
        for column, width in zip(self.columns, self.widths, strict=True):
            if "levels" in column:
                codes, keys = _keys(frame, column)
                places = pd.Index(column["levels"], dtype=object).get_indexer(pd.Index(keys, dtype=object))[codes]
                features[np.flatnonzero(places >= 0), start + places[places >= 0]] = 1
            else:
                deviations, flags = _deviations(frame, column)
                features[:, start] = deviations.clip(-MAX_DEVIATIONS, MAX_DEVIATIONS)
                for place, flag in enumerate(flags, start + 1):
                    features[:, place] = flag
            start += width
        return features

    def unseen(self, frame: pd.DataFrame) -> dict[Any, Sequence[str]]:
        """The levels in `frame` that training never saw, by column. Missing cells count if training had none."""
        found = {}
        for column in self.columns:
            known = {*column.get("levels", ()), *column.get("rare", ())}
            new = sorted(set(_keys(frame, column)[1]) - {"", *known}) if "levels" in column else []
            was_missing = column.get("flag_missing") or "" in known
            if not was_missing and _values(frame, column).isna().any():
                new.append("missing")
            found[column["name"]] = new
        return {name: levels for name, levels in found.items() if levels}

    def cut_off(self, frame: pd.DataFrame) -> dict[Any, int]:
        """Counts the numbers that `transform` clips to `MAX_DEVIATIONS`, for each column that has any."""
        numeric = (column for column in self.columns if "mean" in column)
        counts = {c["name"]: int((np.abs(_deviations(frame, c)[0]) > MAX_DEVIATIONS).sum()) for c in numeric}
        return {name: count for name, count in counts.items() if count}


def _width(column: dict[str, Any]) -> int:
    if "levels" in column:
        return len(column["levels"])
    missing_flags = 1 if column["flag_missing"] else 0
    return 1 + missing_flags + len(column.get("codes", ()))


def _values(frame: pd.DataFrame, column: dict[str, Any]) -> pd.Series:
    """A column's cells after its `na_values` and `edges` are applied. Fitting and transforming both start here."""
    cells = mask_na_values(plain(frame[column["name"]]), column.get("na_values", ()))
    return binned(cells, column["edges"]) if "edges" in column else cells


def _keys(frame: pd.DataFrame, column: dict[str, Any]) -> tuple[np.ndarray, list[str]]:
    return level_keys(_values(frame, column), column.get("keep_zeros", False))


def _deviations(frame: pd.DataFrame, column: dict[str, Any]) -> tuple[np.ndarray, list[np.ndarray]]:
    """A column's z-scores, which are 0 where the cell is missing or a code, and the 0/1 flags for such cells."""
    values = as_numbers(_values(frame, column))
    # A code such as 999.9 must be known again after a file has held it in float32.
    coded = [np.isclose(values, code, rtol=2e-7, atol=0) for code in column.get("codes", ())]
    real = ~np.any([np.isnan(values), *coded], axis=0)
    deviations = np.where(real, (values - column["mean"]) / column["scale"], 0)
    flags = [np.isnan(values), *coded] if column["flag_missing"] else coded
    return deviations, flags


def _fit_column(column: pd.Series, edges: Sequence[float] | None) -> dict[str, Any]:
    if edges is not None:
        bins = [str(k) for k in range(len(edges) + 1)]
        return {"levels": ["", *bins] if column.isna().any() else bins, "rare": []}
    if is_numeric(column):
        return _fit_numbers(as_numbers(column))
    keep_zeros = padding_matters(column.dropna().unique())
    codes, keys = level_keys(column, keep_zeros)
    if sorted(YES_NO.get(key, -1) for key in keys if key) == [0, 1]:
        return _fit_numbers(as_numbers(column))
    counts = np.bincount(codes, minlength=len(keys))
    common = {keys[i] for i in np.argsort(-counts, kind="stable")[:MAX_LEVELS] if counts[i] >= MIN_LEVEL_ROWS}
    fitted = {"levels": sorted(common), "rare": sorted(set(keys) - common)}
    return {**fitted, "keep_zeros": True} if keep_zeros else fitted


def _fit_numbers(values: np.ndarray) -> dict[str, Any]:
    """A numeric column's entry in `Encoder.columns`. The mean and the scale leave out codes and outliers."""
    known = values[~np.isnan(values)]
    flags: dict[str, Any] = {"flag_missing": len(known) < len(values)}
    codes = sentinel_values(known)
    if codes:
        flags["codes"] = codes
        known = known[~np.isin(known, codes)]
    low, high = inlier_range(known)
    known = known[(low <= known) & (known <= high)]
    if len(known) == 0 or known.min() == known.max():
        # Training taught nothing about other values, so they must not reach the model: a huge scale keeps them at 0.
        return {"mean": float(known[:1].sum()), "scale": 1e300, **flags}
    low, high = np.quantile(known, [0.005, 0.995])
    if low < high:  # the very end of a long tail would also inflate the scale
        known = known.clip(low - (high - low), high + (high - low))
    return {"mean": float(known.mean()), "scale": float(known.std()), **flags}


def sentinel_values(known: np.ndarray) -> list[float]:
    """Finds the codes in a column of numbers: repeated values that stand for something else, as 9999 for "unknown".

    A code must be set apart from the other values by a wide gap, which a long tail lacks. For the values that people
    usually choose as codes, a smaller gap is enough, or being negative where no other value is. In a column that is
    mostly zero, zero is a real amount.
    """
    distinct, counts = np.unique(known, return_counts=True)
    usual = counts >= _MIN_ROWS
    usual[usual] = [_USUAL_CODE.fullmatch(f"{abs(value):.15g}") is not None for value in distinct[usual]]
    is_code = np.zeros(len(distinct), bool)
    rest = distinct[~usual]
    if len(rest) > 1:
        low, high = np.quantile(rest, [0.01, 0.99], method="nearest")
        for index in np.flatnonzero(usual):
            value = distinct[index]
            distance = max(low - value, value - high)
            rows_nearby = counts[~usual][np.abs(rest - value) < distance / 2].sum()
            is_far = distance > _USUAL_CODE_GAP * (high - low) and rows_nearby < counts[index]
            is_lone_negative = value < 0 <= rest[0]
            is_code[index] = is_far or is_lone_negative
    low, high = inlier_range(known[~np.isin(known, distinct[is_code])])
    repeated = counts >= max(_MIN_ROWS, _MIN_SHARE * len(known))
    return distinct[is_code | (repeated & ((distinct < low) | (distinct > high)))].tolist()


def inlier_range(known: np.ndarray) -> tuple[float, float]:
    """The lowest and the highest value that is no outlier. A side without outliers has an infinite bound.

    Outliers begin at the first gap between distinct values, beyond a quartile, that is over `_OUTLIER_GAP` times the
    distance from the gap to the opposite quartile.
    """
    distinct = np.unique(known)
    if len(distinct) < _MIN_DISTINCT:
        return -np.inf, np.inf
    bounds = []
    for values in (-distinct[::-1], distinct):
        tail = values[3 * len(values) // 4 - 1 :]
        is_gap = np.diff(tail) > _OUTLIER_GAP * (tail[:-1] - values[len(values) // 4])
        bound = tail[is_gap.argmax()] if is_gap.any() else np.inf
        bounds.append(np.inf if bound < 0 and (known == 0).mean() > 0.5 else float(bound))
    return -bounds[0], bounds[1]
