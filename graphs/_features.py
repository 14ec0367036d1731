"""A table as one block of features for each cluster, summarised by the features' correlation matrix.

Every linear independence test is computed from that matrix, so the rows are read only once. The matrix also shows which
columns are linear functions of other clusters. Such clusters must be merged, because given its copy a column looks
independent of everything.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import networkx as nx
import numpy as np
import pandas as pd

from cifair_reg.columns import RANK_TOLERANCE, as_numbers, is_numeric, whitener
from cifair_reg.diagnostics import notify

from ._clusters import Clusters, ordered

_MIN_LEVEL_ROWS = 5  # a rarer level gets no feature
MAX_LEVELS = 50  # only the commonest levels of a column get a feature
_MAX_INTERACTIONS = 36  # a cluster with more combinations of levels, or pairs of numbers, gets no features for them
_ROWS_PER_JOINT_LEVEL = 100  # the rows that a table needs for each combination of levels
_N_COSINES = 5  # basis functions for each numeric column in the nonlinear test
_VALUES_PER_CHUNK = 2**23  # rows times features held in memory at once
_OUTLIER_GAP = 4  # the gap that sets outliers apart, as a multiple of the range of the numbers nearer the middle

FeatureFunction = Callable[[slice], np.ndarray]  # computes (rows, features) for a slice of the rows


class Column:
    """One column prepared for testing: as numbers, or as level codes.

    A numeric column with more than two values has `values`, with NaN for missing cells and outliers, and their `mean`
    and `scale`. Any other column has `codes`, with -1 for the pooled rare levels.
    """

    def __init__(self, series: pd.Series) -> None:
        self.codes: np.ndarray | None = None
        if not is_numeric(series):
            self.codes = _level_codes(series)
            return
        self.values = as_numbers(series)
        missing = np.isnan(self.values)
        known = self.values[~missing] if missing.any() else self.values
        low, high = (known.min(), known.max()) if len(known) else (0.0, 0.0)
        if ((known == low) | (known == high)).all():
            self.codes = np.where(missing, 2, self.values > low).astype(np.int16)
            return
        self._flags = [missing] if missing.sum() >= _MIN_LEVEL_ROWS else []
        # Outliers would drown the other numbers in a correlation. They get separate features, so none is lost.
        for is_outlier in _outlier_masks(self.values):
            self._flags.append(is_outlier)
            outliers = self.values[is_outlier]
            if outliers.min() < outliers.max():
                self._flags.append(np.where(is_outlier, (self.values - outliers.mean()) / outliers.std(), 0))
            self.values = np.where(is_outlier, np.nan, self.values)
            known = self.values[~np.isnan(self.values)]
        self.mean = known.mean()
        self.scale = known.std()

    def numbers(self, rows: slice) -> np.ndarray:
        """One number for each of these rows: its level code, or its z-score, which is 0 if missing or an outlier."""
        if self.codes is not None:
            return self.codes[rows].astype(float)
        return np.nan_to_num((self.values[rows] - self.mean) / self.scale)

    def main_features(self) -> FeatureFunction:
        """An indicator for each level but the first, or the z-score."""
        if self.codes is not None:
            return _indicators(self.codes)
        return lambda rows: self.numbers(rows)[:, None]

    def extra_features(self, nonlinear: bool) -> list[FeatureFunction]:
        """For a numeric column, the features of missing cells and outliers, and with `nonlinear` a cosine basis."""
        if self.codes is not None:
            return []
        extras: list[FeatureFunction] = []
        if self._flags:
            extras.append(lambda rows: np.column_stack([flag[rows] for flag in self._flags]))
        if nonlinear:
            # Cosines of the rank: bounded, and as fine where rows are dense as where they are sparse.
            quantiles = np.quantile(self.numbers(slice(None)), np.linspace(0, 1, 101))
            angles = np.linspace(0, np.pi, 101)
            orders = np.arange(1, _N_COSINES + 1)
            extras.append(lambda rows: np.cos(np.interp(self.numbers(rows), quantiles, angles)[:, None] * orders))
        return extras


def _outlier_masks(values: np.ndarray) -> list[np.ndarray]:
    """A mask for each tail that has outliers: numbers beyond a wide gap, such as a 9999 for "unknown"."""
    masks = []
    distinct = np.unique(values[~np.isnan(values)])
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


def _level_codes(series: pd.Series) -> np.ndarray:
    """Each row's level code, or -1 for a rare level.

    Codes depend only on a level's first row and its count, so renaming the levels cannot change a result.
    """
    codes = pd.factorize(series, use_na_sentinel=False)[0]
    counts = np.bincount(codes)
    cut = np.sort(counts)[-MAX_LEVELS - 1] if len(counts) > MAX_LEVELS else 0
    kept = counts >= (max(_MIN_LEVEL_ROWS, cut + 1) if len(counts) > 2 else 1)
    if len(counts) > MAX_LEVELS and counts[~kept].sum() > len(codes) / 2:
        notify("too-many-levels-to-test", column=series.name, levels=len(counts), rows=len(codes), kept=kept.sum())
    return np.where(kept, kept.cumsum() - 1, -1).astype(np.int16)[codes]


def _indicators(codes: np.ndarray) -> FeatureFunction:
    levels = np.unique(codes)[1:]
    return lambda rows: codes[rows, None] == levels


def _interactions(columns: list[Column], n_rows: int) -> list[FeatureFunction]:
    """Indicators of the combinations of a cluster's levels, and products of its numbers, if those are few enough."""
    found = []
    discrete = [column.codes for column in columns if column.codes is not None]
    if len(discrete) > 1:
        joint = np.zeros(n_rows, dtype=np.int64)
        for codes in discrete:
            joint = pd.factorize(joint * (MAX_LEVELS + 2) + codes + 1)[0]
        counts = np.bincount(joint)
        if len(counts) <= min(_MAX_INTERACTIONS, n_rows // _ROWS_PER_JOINT_LEVEL):
            common = np.flatnonzero(counts >= _MIN_LEVEL_ROWS)
            small = joint.astype(np.int8)
            found.append(lambda rows: small[rows, None] == common)
    pairs = list(itertools.combinations([column for column in columns if column.codes is None], 2))
    if 0 < len(pairs) <= _MAX_INTERACTIONS:
        found.append(
            lambda rows: np.column_stack([np.tanh(a.numbers(rows)) * np.tanh(b.numbers(rows)) for a, b in pairs])
        )
    return found


@dataclass
class Moments:
    """The correlation matrix of all features, and which features belong to each cluster and each column.

    Attributes:
        of_cluster: the positions in `correlation` of all of a cluster's features, interactions included.
        of_column: the positions of a column's `main_features`.
        extras_of_column: the positions of a column's `extra_features`.
    """

    correlation: np.ndarray
    of_cluster: dict[str, np.ndarray]
    of_column: dict[str, np.ndarray]
    extras_of_column: dict[str, np.ndarray]
    n_rows: int

    def of_columns(self, names: Iterable[str]) -> np.ndarray:
        return np.concatenate([part[name] for name in names for part in (self.of_column, self.extras_of_column)])

    def are_collinear(self, members: dict[str, np.ndarray]) -> bool:
        """Whether a combination of one block's features is a linear function of the other blocks."""
        gram = self.whitened(members)[0]
        return len(gram) > 0 and np.linalg.eigvalsh(gram)[0] < RANK_TOLERANCE

    def whitened(self, members: dict[str, np.ndarray]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Whitens each block of `members`, which reduces it to uncorrelated features, as many as its rank.

        Returns the covariance matrix of all the whitened features, and each block's positions in that matrix.
        """
        bases = {name: whitener(self.correlation[np.ix_(positions, positions)]) for name, positions in members.items()}
        stops = np.cumsum([basis.shape[1] for basis in bases.values()], dtype=int)
        places = {name: np.arange(stop - bases[name].shape[1], stop) for name, stop in zip(bases, stops, strict=True)}
        transform = np.zeros((len(self.correlation), stops[-1]))
        for name, basis in bases.items():
            transform[np.ix_(members[name], places[name])] = basis
        return transform.T @ self.correlation @ transform, places


def moments_of(columns: dict[str, Column], clusters: Clusters, n_rows: int, nonlinear: bool) -> Moments:
    """Computes the features' correlations in the one pass over the rows that all tests share, a chunk at a time."""
    parts: list[FeatureFunction] = []
    width = 0

    def add(functions: list[FeatureFunction]) -> np.ndarray:
        """Appends features, and returns their positions."""
        nonlocal width
        parts.extend(functions)
        start = width
        width += sum(function(slice(1)).shape[1] for function in functions)
        return np.arange(start, width)

    of_cluster, of_column, extras = {}, {}, {}
    for name, members in clusters.items():
        start = width
        for member in ordered(members):
            of_column[member] = add([columns[member].main_features()])
            extras[member] = add(columns[member].extra_features(nonlinear))
        if nonlinear:
            add(_interactions([columns[member] for member in ordered(members)], n_rows))
        of_cluster[name] = np.arange(start, width)

    sums, products = np.zeros(width), np.zeros((width, width))
    step = max(_VALUES_PER_CHUNK // max(width, 1), 256)
    for start in range(0, n_rows, step):
        chunk = np.concatenate([part(slice(start, start + step)).T for part in parts], dtype=float)
        sums += chunk.sum(1)
        products += chunk @ chunk.T
    covariance = products / n_rows - np.outer(sums, sums) / n_rows**2
    variances = np.diag(covariance)
    scales = np.where(variances > 1e-12, 1 / np.sqrt(variances.clip(1e-12)), 0)
    return Moments(covariance * np.outer(scales, scales), of_cluster, of_column, extras, n_rows)


class Merger(NamedTuple):
    names: dict[str, str]  # each cluster's name once copies are merged
    copies: frozenset[str]  # the columns that other clusters determine


def merge_copies(moments: Moments, clusters: Clusters) -> Merger:
    """Merges clusters that hold copies or linear combinations of one another's columns, with a notice for each."""
    positions = {
        name: np.concatenate([moments.of_column[column] for column in members]) for name, members in clusters.items()
    }
    # With few rows, columns span each other by chance, and only a pair of clusters can be judged.
    enough_rows = 2 * sum(map(len, positions.values())) < moments.n_rows
    candidates = [list(clusters)] if enough_rows else _close_pairs(moments, positions)
    links = nx.Graph()
    copies = set()
    for names in candidates:
        for column, tied in _determined(moments, clusters, {name: positions[name] for name in names}).items():
            copies.add(column)
            nx.add_path(links, tied)

    merged = {name: name for name in clusters}
    for component in sorted(map(ordered, nx.connected_components(links)), key=str):
        # A name that the user chose outlives one that is only a column's.
        kept = next((name for name in component if clusters[name] != (name,)), component[0])
        merged |= dict.fromkeys(component, kept)
        tied = [column for name in component for column in clusters[name] if column in copies]
        notify("clusters-merged", clusters=component, kept=kept, columns=tied)
    return Merger(merged, frozenset(copies))


def _close_pairs(moments: Moments, positions: dict[str, np.ndarray]) -> list[list[str]]:
    """The pairs of clusters whose squared canonical correlations sum to nearly 1 or more, as they do for a copy."""
    gram, places = moments.whitened(positions)
    membership = np.repeat(np.eye(len(places)), [len(one) for one in places.values()], axis=0)
    names = list(places)
    return [[names[i], names[j]] for i, j in np.argwhere(np.triu(membership.T @ gram**2 @ membership, 1) > 0.99)]


def _determined(moments: Moments, clusters: Clusters, positions: dict[str, np.ndarray]) -> dict[str, list[str]]:
    """Maps each column that is a linear function of other clusters to its cluster and those others.

    `positions` holds the features of the clusters to consider. A column is determined if regressing it on the other
    clusters' features leaves no residual variance.
    """
    if not moments.are_collinear(positions):
        return {}
    features = np.concatenate(list(positions.values()))
    correlation = moments.correlation
    found = {}
    owners = np.repeat(np.arange(len(positions)), [len(one) for one in positions.values()])
    for index, name in enumerate(positions):
        others = features[owners != index]
        inverse = np.linalg.pinv(correlation[np.ix_(others, others)], rcond=RANK_TOLERANCE, hermitian=True)
        for column in clusters[name]:
            target = moments.of_column[column]
            slopes = inverse @ correlation[np.ix_(others, target)]
            residual_variance = np.diag(
                correlation[np.ix_(target, target)] - correlation[np.ix_(target, others)] @ slopes
            )
            used = set(owners[owners != index][(np.abs(slopes) > 1e-4).any(1)])
            if used and residual_variance.max() < 10 * RANK_TOLERANCE:
                found[column] = [name, *(other for i, other in enumerate(positions) if i in used)]
    return found
