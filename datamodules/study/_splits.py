"""Splitting a table's rows into training, validation and test rows."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cifair_reg.weights import person_numbers

RowsBySplit = dict[str, np.ndarray]
_GOLDEN_RATIO_CONJUGATE = (5**0.5 - 1) / 2


def split_rows(stratify_by: pd.DataFrame, ids: pd.Series | None, val: float, test: float, seed: int) -> RowsBySplit:
    """Splits the rows into "train", "val" and "test", stratified by every combination of the columns `stratify_by`.

    Rows with the same value in `ids` stay together. Values are numbered by their first row, so their spelling cannot
    change the split.
    """
    if not (val >= 0 and test >= 0 and val + test < 1):
        raise ValueError(
            f"Expected `val_fraction` and `test_fraction` to leave rows for training, but got {val} and {test}."
        )
    person_ids = np.arange(len(stratify_by)) if ids is None else person_numbers(ids, len(stratify_by)).numpy()
    first_rows = np.unique(person_ids, return_index=True)[1]
    keys = [pd.factorize(column)[0][first_rows] for _, column in stratify_by.items()]
    order = np.lexsort([np.random.default_rng(seed).random(len(first_rows)), *reversed(keys)])

    # Multiples of the golden ratio fill the unit interval evenly along any stretch, so even a tiny group is spread out.
    spread = np.empty(len(order))
    spread[order] = np.arange(len(order)) * _GOLDEN_RATIO_CONJUGATE % 1
    rank = spread.argsort().argsort()[person_ids]
    part = np.digitize(rank, np.round(np.array([1 - val - test, 1 - test]) * len(order)))
    splits = {name: np.flatnonzero(part == index) for index, name in enumerate(("train", "val", "test"))}
    for name, fraction in (("train", 1), ("val", val), ("test", test)):
        if fraction and not len(splits[name]):
            raise ValueError(f"{len(order)} distinct rows or ids leave the {name} split empty. Split by a finer id.")
    return splits
