"""Wilks' test of whether blocks of features depend on another block, from covariances alone."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike


def wilks_test(
    before: np.ndarray,
    after: np.ndarray,
    blocks: Sequence[np.ndarray],
    ranks: ArrayLike,
    other_rank: int,
    free_rows: ArrayLike,
) -> tuple[np.ndarray, np.ndarray]:
    """Bartlett's chi-squared statistic for each block, and its degrees of freedom.

    Args:
        before, after: the features' covariance before and after the other block is regressed out. Both need a ridge
            if a block has less than full rank.
        blocks: each block's positions in those matrices.
        free_rows: the rows, less one for the mean and one for each feature that both matrices are conditioned on.
    """
    widths = np.array([len(block) for block in blocks])
    log_ratios = np.zeros(len(blocks))
    for width in np.unique(widths[widths > 0]):
        places = np.stack([block for block in blocks if len(block) == width])
        own = places[:, :, None], places[:, None, :]
        log_ratios[widths == width] = np.linalg.slogdet(before[own])[1] - np.linalg.slogdet(after[own])[1]
    ranks = np.asarray(ranks)
    statistics = (np.asarray(free_rows) - (ranks + other_rank + 1) / 2) * log_ratios
    return statistics.clip(0), (ranks * other_rank).clip(1)
