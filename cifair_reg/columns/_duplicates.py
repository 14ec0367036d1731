"""Duplicate rows that were copied, as by oversampling, and are not different people who happen to be alike."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..diagnostics import notify
from ._frames import is_usable

_MIN_DUPLICATE_SHARE = 0.05  # of the rows; fewer duplicates are ignored
_MAX_CHANCE_SHARE = 0.02  # if shuffled columns give more than this share of the duplicates, they may be chance
_OVERSAMPLED_SHARE = 0.3  # a class seems oversampled if more of its rows than this are duplicates
_OVERSAMPLED_RATIO = 5  # and if its share of duplicates is over this many times another class's


def duplicate_ids(features: pd.DataFrame, target: pd.DataFrame) -> np.ndarray | None:
    """An id for each row, which its copies share. None if duplicates are few, or could have arisen by chance."""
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

    That tells an oversampled class from a common one, which has more duplicates than a rare one by chance.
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
