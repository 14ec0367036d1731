"""Subsamples and folds that keep a person's rows together, and the copied rows that count as one person.

Rows are chosen by a hash of their position or person id. Taking every nth row would miss groups that alternate.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..diagnostics import notify
from ._frames import is_usable

SAMPLE_ROWS = 200_000  # the most rows that a graph or a propensity model is learned from
CHUNK_ROWS = 2**18
_MIN_PEOPLE = 1000  # if sampling by person would keep fewer people, single rows are sampled
_MIN_DUPLICATE_SHARE = 0.05  # duplicates are ignored if they are a smaller share of the rows
_MAX_CHANCE_SHARE = 0.02  # if shuffled columns give more than this share of the duplicates, they may be chance
_OVERSAMPLED_SHARE = 0.3  # a class seems oversampled if more of its rows than this are duplicates
_OVERSAMPLED_RATIO = 5  # and if its share of duplicates is over this many times another class's


class Subsample(NamedTuple):
    """The positions of the sampled rows, in rising order, and their design weights: 1 / P(the row is sampled)."""

    rows: np.ndarray
    design_weights: np.ndarray


def chunk_slices(count: int, size: int = CHUNK_ROWS) -> Iterator[slice]:
    """Consecutive slices of at most `size` rows that cover `count` rows."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def uniform_hash(keys: np.ndarray, seed: int = 0) -> np.ndarray:
    """A uniform number in [0, 1) for each integer key and this seed, by SplitMix64 (Steele et al., 2014)."""
    mixed = (keys.astype(np.uint64) + np.uint64((seed * 2**40 + 1) % 2**64)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return (mixed >> np.uint64(11)) * 2.0**-53


def subsample(
    count: int,
    limit: int,
    *,
    groups: np.ndarray | None = None,
    person_ids: np.ndarray | None = None,
    among: np.ndarray | None = None,
    seed: int = 0,
) -> Subsample:
    """Draws a Poisson sample of about `limit` of `count` rows, or all rows if there are no more than `limit`.

    Rows are visited in chunks, so no memory is needed for those that are left out.

    Args:
        groups: each row's group number. Large groups are cut to one common size, and smaller ones stay whole.
        person_ids: each row's person id, counted from 0. A person's rows in a group are kept or left out together.
        among: a mask of the rows to choose from.
    """

    def group_of(rows: np.ndarray) -> np.ndarray:
        return np.zeros(len(rows), int) if groups is None else groups[rows]

    def candidates() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for span in chunk_slices(count):
            rows = np.arange(span.start, span.stop) if among is None else span.start + np.flatnonzero(among[span])
            yield rows, group_of(rows)

    sizes = np.zeros(1 if groups is None else int(groups.max(initial=0)) + 1)
    for _, group in candidates():
        sizes += np.bincount(group, minlength=len(sizes))
    chances = np.minimum(_common_size(sizes, limit) / sizes.clip(1), 1)
    if person_ids is not None and (person_ids.max(initial=0) + 1) * limit < _MIN_PEOPLE * count:
        person_ids = None
    kept = [np.empty(0, int)]
    for rows, group in candidates():
        draws = uniform_hash(rows if person_ids is None else person_ids[rows], seed)
        kept.append(rows[draws < chances[group]])
    rows = np.concatenate(kept)
    return Subsample(rows, 1 / chances[group_of(rows)])


def _common_size(sizes: np.ndarray, limit: int) -> float:
    """The cap c for which sum(min(sizes, c)) = limit. Infinite if the sizes add up to no more than the limit."""
    if sizes.sum() <= limit:
        return np.inf
    rising = np.sort(sizes)
    return float(((limit - rising.cumsum() + rising) / np.arange(len(sizes), 0, -1)).max())


def assign_folds(
    person_ids: np.ndarray, folds: int, *, stratify_by: np.ndarray | None = None, seed: int = 0
) -> np.ndarray:
    """Assigns each row a fold from 0 to `folds` - 1. A person's rows share a fold.

    The folds are stratified by `stratify_by`, a label for each row, of which a person's first row counts.
    """
    distinct, first_rows, person = np.unique(person_ids, return_index=True, return_inverse=True)
    draws = uniform_hash(distinct, seed + 1)
    keys = [draws] if stratify_by is None else [draws, stratify_by[first_rows]]
    return np.argsort(np.lexsort(keys))[person] % folds


def duplicate_ids(features: pd.DataFrame, target: pd.DataFrame) -> np.ndarray | None:
    """Person ids under which copied rows, as from oversampling, count as one person.

    Returns an id for each row, which identical rows share. Returns None if duplicates are few, or could be different
    people who happen to be alike. Chance is judged by the duplicates that arise when each column is shuffled.
    """
    columns = [pd.factorize(cells)[0] for part in (features, target) for _, cells in part.items() if is_usable(cells)]
    ids = _row_ids(columns, len(features))
    is_duplicate = pd.Series(ids).duplicated().to_numpy()
    if is_duplicate.mean() < _MIN_DUPLICATE_SHARE:
        return None
    counts = {"copies": is_duplicate.sum(), "rows": len(ids)}
    if target.shape[1] == 1 and 1 < target.iloc[:, 0].nunique() <= 20:
        shares = pd.Series(is_duplicate).groupby(columns[-1]).mean()
        is_lopsided = shares.max() > max(_OVERSAMPLED_SHARE, _OVERSAMPLED_RATIO * shares.min())
        if is_lopsided and _has_fewer_distinct_rows(columns, shares):
            notify("oversampled-class", **counts)
            return ids
    # People can be alike in many columns of few values, as in a census, but hardly in one of very many.
    if 2 * max(len(np.unique(column[is_duplicate])) for column in columns) < len(np.unique(ids[is_duplicate])):
        return None
    rng = np.random.default_rng(0)
    shuffled = _row_ids([rng.permutation(column) for column in columns], len(features))
    chance_duplicates = len(shuffled) - shuffled.max() - 1
    if chance_duplicates > _MAX_CHANCE_SHARE * is_duplicate.sum():
        return None
    notify("copied-rows", **counts)
    return ids


def _has_fewer_distinct_rows(columns: list[np.ndarray], shares: pd.Series) -> bool:
    """Whether the class with the largest share of duplicates has fewer distinct rows than that with the smallest.

    An oversampled class has few distinct rows. A common class has many, though by chance it also has more duplicates
    than a rare class.
    """
    distinct = pd.Series(columns[-1]).value_counts() * (1 - shares)
    return bool(distinct[shares.idxmax()] < distinct[shares.idxmin()])


def _row_ids(columns: list[np.ndarray], count: int) -> np.ndarray:
    """An id for each row's combination of codes."""
    ids = np.zeros(count, np.int64)
    for codes in columns:
        ids = pd.factorize(ids * (codes.max() + 2) + codes + 1)[0]
        if ids.max() + 1 == count:
            break
    return ids
