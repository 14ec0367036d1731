"""Rows that are copies of one another, as oversampling makes them, and not merely alike."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ._frames import is_usable
from ._notices import notify

_MANY = 0.05  # of the rows
_BY_CHANCE = 0.02  # of the repeats, which shuffled columns may show too
_OVERSAMPLED, _TIMES = 0.3, 5  # a share of one class's rows, and how many times that of the others


def copies_in(features: pd.DataFrame, target: pd.DataFrame) -> np.ndarray | None:
    """A number for each row, which copies share; or None if repeats are few, or as the columns' few values explain."""
    columns = [pd.factorize(cells)[0] for part in (features, target) for _, cells in part.items() if is_usable(cells)]
    numbers = _numbered(columns, len(features))
    repeats = pd.Series(numbers).duplicated().to_numpy()
    if repeats.mean() < _MANY:
        return None
    words = f"{repeats.sum():,} of {len(repeats):,} rows are copies of others. Copies stay together and count once"
    if target.shape[1] == 1 and 1 < target.iloc[:, 0].nunique() <= 20:
        shares = pd.Series(repeats).groupby(columns[-1]).mean()
        if shares.max() > max(_OVERSAMPLED, _TIMES * shares.min()) and _would_be_distinct(columns, shares):
            notify(
                f"{words} in intervals. One class seems oversampled. The budget is for the rows as given, and may not "
                "hold for the people behind them. To undo that, pass each row once and oversample inside the model, "
                "or weight each row by one over its number of copies."
            )
            return numbers
    # People can be alike in many columns of few values, as in a census, but hardly in one of very many.
    if 2 * max(len(np.unique(column[repeats])) for column in columns) < len(np.unique(numbers[repeats])):
        return None
    rng = np.random.default_rng(0)
    shuffled = _numbered([rng.permutation(column) for column in columns], len(features))
    if len(shuffled) - shuffled.max() - 1 > _BY_CHANCE * repeats.sum():
        return None
    notify(f"{words} in intervals. The budget is for the rows as given; drop the copies if they are a mistake.")
    return numbers


def _would_be_distinct(columns: list[np.ndarray], shares: pd.Series) -> bool:
    """A common class repeats more than a rare one by chance. An oversampled one has fewer distinct rows for that."""
    distinct = pd.Series(columns[-1]).value_counts() * (1 - shares)
    return bool(distinct[shares.idxmax()] < distinct[shares.idxmin()])


def _numbered(columns: list[np.ndarray], count: int) -> np.ndarray:
    numbers = np.zeros(count, np.int64)
    for codes in columns:
        numbers = pd.factorize(numbers * (codes.max() + 2) + codes + 1)[0]
        if numbers.max() + 1 == count:
            break
    return numbers
