"""Dividing rows into training, validation and test."""

import numpy as np
import pandas as pd

from cifair_reg.weights import person_numbers

RowsBySplit = dict[str, np.ndarray]
_GOLDEN_RATIO_CONJUGATE = (5**0.5 - 1) / 2


def split_rows(kinds: pd.DataFrame, units: pd.Series | None, val: float, test: float, seed: int) -> RowsBySplit:
    """RowsBySplit the rows, stratified by every combination of `kinds`. The rows of one unit stay together.

    Nothing depends on how values are spelled: they are numbered by their first row.
    """
    if not (val >= 0 and test >= 0 and val + test < 1):
        raise ValueError(
            f"Expected `val_fraction` and `test_fraction` to leave rows for training, but got {val} and {test}."
        )
    unit = np.arange(len(kinds)) if units is None else person_numbers(units, len(kinds)).numpy()
    first_rows = np.unique(unit, return_index=True)[1]
    keys = [pd.factorize(column)[0][first_rows] for _, column in kinds.items()]
    order = np.lexsort([np.random.default_rng(seed).random(len(first_rows)), *reversed(keys)])

    # Multiples of the golden ratio fill the unit interval evenly along any stretch, so even a tiny group is spread out.
    spread = np.empty(len(order))
    spread[order] = np.arange(len(order)) * _GOLDEN_RATIO_CONJUGATE % 1
    rank = spread.argsort().argsort()[unit]
    part = np.digitize(rank, np.round(np.array([1 - val - test, 1 - test]) * len(order)))
    splits = {name: np.flatnonzero(part == index) for index, name in enumerate(("train", "val", "test"))}
    for name, fraction in (("train", 1), ("val", val), ("test", test)):
        if fraction and not len(splits[name]):
            raise ValueError(f"{len(order)} distinct rows or ids leave the {name} split empty. Split by a finer id.")
    return splits
