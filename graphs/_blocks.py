"""Each cluster as a block of uncorrelated features, summarised by one Gram matrix."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ._clusters import Clusters, ordered
from ._errors import notify
from ._frames import far_out, numbers_in

TOLERANCE = 1e-7  # a direction with less of its variance left is taken as determined
_MIN_LEVEL_ROWS = 5
_MAX_LEVELS = 50
_MAX_JOINT_LEVELS, _ROWS_PER_JOINT_LEVEL = 36, 100
_WAVES = 5
_VALUES_AT_ONCE = 2**23

Features = Callable[[slice], np.ndarray]


class Column:
    """A column as standardised numbers with NaN for missing, or as level codes with -1 for the pooled rare levels."""

    def __init__(self, series: pd.Series) -> None:
        self.codes: np.ndarray | None = None
        self.values = numbers_in(series)
        if self.values is None:
            self.codes = _level_codes(series)
            return
        missing = ~np.isfinite(self.values)
        known = self.values[~missing] if missing.any() else self.values
        low, high = (known.min(), known.max()) if len(known) else (0.0, 0.0)
        flag_missing = bool(_MIN_LEVEL_ROWS <= missing.sum() < len(missing))
        if ((known == low) | (known == high)).all():
            self.codes = np.where(missing, 2, self.values > low).astype(np.int16)
        else:
            self._flags, near = [missing] if flag_missing else [], ~missing
            # Far-out numbers would drown the others in a correlation. They get features of their own, so none is lost.
            for far in far_out(self.values):
                near, own = near & ~far, self.values[far & ~missing]
                self._flags.append(far)
                if own.min() < own.max():
                    self._flags.append(np.where(far & ~missing, (self.values - own.mean()) / own.std(), 0))
                self.values, known = np.where(far, np.nan, self.values), self.values[near]
            self.mean, self.scale = known.mean(), known.std()

    def numbers(self, rows: slice) -> np.ndarray:
        if self.codes is not None or self.values is None:
            return np.asarray(self.codes)[rows].astype(float)
        return np.nan_to_num((self.values[rows] - self.mean) / self.scale, posinf=0, neginf=0)

    def main_features(self) -> Features:
        if self.codes is not None:
            return _indicators(self.codes)
        return lambda rows: self.numbers(rows)[:, None]

    def extra_features(self, nonlinear: bool) -> list[Features]:
        if self.codes is not None or self.values is None:
            return []
        extras: list[Features] = []
        if self._flags:
            extras.append(lambda rows: np.column_stack([flag[rows] for flag in self._flags]))
        if nonlinear:
            # Cosines of the rank: bounded, and as fine where rows are dense as where they are sparse.
            quantiles = np.quantile(self.numbers(slice(None)), np.linspace(0, 1, 101))
            angles, waves = np.linspace(0, np.pi, 101), np.arange(1, _WAVES + 1)
            extras.append(lambda rows: np.cos(np.interp(self.numbers(rows), quantiles, angles)[:, None] * waves))
        return extras


def _level_codes(series: pd.Series) -> np.ndarray:
    """Levels are numbered by first row and pooled by count alone, so their names cannot matter."""
    cells = series.astype(object) if isinstance(series.dtype, pd.ArrowDtype) else series
    codes = pd.factorize(cells, use_na_sentinel=False)[0]
    counts = np.bincount(codes)
    cut = np.sort(counts)[-_MAX_LEVELS - 1] if len(counts) > _MAX_LEVELS else 0
    kept = counts >= (max(_MIN_LEVEL_ROWS, cut + 1) if len(counts) > 2 else 1)
    if len(counts) > _MAX_LEVELS and counts[~kept].sum() > len(codes) / 2:
        notify(
            f"Column {series.name!r} has {len(counts)} levels in {len(codes)} rows, like an identifier or free text. "
            f"Discovery sees only its {kept.sum()} commonest. Drop it, or merge its levels."
        )
    return np.where(kept, kept.cumsum() - 1, -1).astype(np.int16)[codes]


def _indicators(codes: np.ndarray) -> Features:
    levels = np.unique(codes)[1:]
    return lambda rows: codes[rows, None] == levels


def _interactions(columns: list[Column], n_rows: int) -> list[Features]:
    """Combinations of a cluster's levels, and products of its numbers, where they are few enough."""
    found = []
    discrete = [column.codes for column in columns if column.codes is not None]
    if len(discrete) > 1:
        joint = np.zeros(n_rows, dtype=np.int64)
        for codes in discrete:
            joint = pd.factorize(joint * (_MAX_LEVELS + 2) + codes + 1)[0]
        counts = np.bincount(joint)
        if len(counts) <= min(_MAX_JOINT_LEVELS, n_rows // _ROWS_PER_JOINT_LEVEL):
            common = np.flatnonzero(counts >= _MIN_LEVEL_ROWS)
            small = joint.astype(np.int8)
            found.append(lambda rows: small[rows, None] == common)
    pairs = list(itertools.combinations([column for column in columns if column.codes is None], 2))
    if 0 < len(pairs) <= _MAX_JOINT_LEVELS:
        found.append(
            lambda rows: np.column_stack([np.tanh(a.numbers(rows)) * np.tanh(b.numbers(rows)) for a, b in pairs])
        )
    return found


@dataclass
class Moments:
    """The correlations of all features, and which of them belong to each cluster and each column.

    `of_column` holds a column's plain features, and `extras_of_column` its flags for missing and far-out cells, and
    its cosines.
    """

    correlation: np.ndarray
    of_cluster: dict[str, np.ndarray]
    of_column: dict[str, np.ndarray]
    extras_of_column: dict[str, np.ndarray]
    n_rows: int

    def of_columns(self, names: Iterable[str]) -> np.ndarray:
        return np.concatenate([part[name] for name in names for part in (self.of_column, self.extras_of_column)])

    def are_collinear(self, names: Iterable[str]) -> bool:
        """Whether some of these columns, or of their levels, are a linear function of the others."""
        gram = self.whitened({name: self.of_column[name] for name in names})[0]
        return len(gram) > 0 and np.linalg.eigvalsh(gram)[0] < TOLERANCE

    def whitened(self, members: dict[str, np.ndarray]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The Gram matrix after each block is reduced to its rank and decorrelated, and each block's place in it."""
        bases = {name: whitener(self.correlation[np.ix_(own, own)]) for name, own in members.items()}
        ends = np.cumsum([basis.shape[1] for basis in bases.values()], dtype=int)
        places = {name: np.arange(end - bases[name].shape[1], end) for name, end in zip(bases, ends, strict=True)}
        transform = np.zeros((len(self.correlation), ends[-1]))
        for name, basis in bases.items():
            transform[np.ix_(members[name], places[name])] = basis
        return transform.T @ self.correlation @ transform, places


def whitener(covariance: np.ndarray) -> np.ndarray:
    """W with W' C W = I, over the directions in which C varies."""
    variances, directions = np.linalg.eigh(covariance)
    kept = variances > TOLERANCE
    return directions[:, kept] / np.sqrt(variances[kept])


def moments_of(columns: dict[str, Column], clusters: Clusters, n_rows: int, nonlinear: bool) -> Moments:
    """The one pass over the rows that all tests share. It holds one chunk of features at a time."""
    parts: list[Features] = []
    width = 0

    def add(features: Features) -> np.ndarray:
        nonlocal width
        parts.append(features)
        start, width = width, width + features(slice(1)).shape[1]
        return np.arange(start, width)

    of_cluster, of_column, extras = {}, {}, {}
    for name, members in clusters.items():
        start, own = width, [columns[member] for member in ordered(members)]
        for member, column in zip(ordered(members), own, strict=True):
            of_column[member] = add(column.main_features())
            first_extra = width
            for extra in column.extra_features(nonlinear):
                add(extra)
            extras[member] = np.arange(first_extra, width)
        for extra in _interactions(own, n_rows) if nonlinear else ():
            add(extra)
        of_cluster[name] = np.arange(start, width)

    sums, products = np.zeros(width), np.zeros((width, width))
    step = max(_VALUES_AT_ONCE // max(width, 1), 256)
    for start in range(0, n_rows, step):
        chunk = np.concatenate([part(slice(start, start + step)).T for part in parts], dtype=float)
        sums += chunk.sum(1)
        products += chunk @ chunk.T
    covariance = products / n_rows - np.outer(sums, sums) / n_rows**2
    variances = np.diag(covariance)
    scales = np.where(variances > 1e-12, 1 / np.sqrt(variances.clip(1e-12)), 0)
    return Moments(covariance * np.outer(scales, scales), of_cluster, of_column, extras, n_rows)
