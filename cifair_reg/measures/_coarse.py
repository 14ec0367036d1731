"""The pairs' gaps at a few dozen thresholds: quick enough to steer by, and under the exact ones by little."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..weights import PropensityWeights, taken

_THRESHOLDS = 64
_SAMPLE = 2048  # the rows that place the thresholds


def coarse_gaps(scores: Tensor, table: PropensityWeights, rows: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Each pair of groups, in each stratum and under each set: its gap over all outputs, and its standard error.

    `scores`, (rows, outputs) on the CPU, are those of distinct `rows`.
    """
    weights, n_sets = taken(table.normalised, rows).float(), table.weights.shape[1]
    cells = taken(table.cells.index, rows)
    present = cells.bincount(minlength=len(table.cells)) > 0
    cells = taken(present.cumsum(0) - 1, cells)
    strata = (present.nonzero()[:, 0] // table.cells.n_groups).numpy()
    first, second = np.nonzero(np.triu(strata[:, None] == strata, 1))

    def sums(values: Tensor, places: Tensor, count: int) -> np.ndarray:
        spread = places[:, None].expand_as(values)
        return values.new_zeros(count, n_sets).scatter_add_(0, spread, values).numpy()

    totals, gaps = sums(weights, cells, len(strata)), np.zeros((len(first), n_sets), np.float32)
    with np.errstate(all="ignore"):  # a group without weight gets no finite error, and so no say
        squares = (
            sums(weights * weights, cells, len(strata))
            if table.people is None
            else table.squares(weights, rows)[present].numpy()
        )
        variances = squares / (4 * totals**2)
        for column in scores.T.contiguous():
            sample = np.sort(column.numpy()[:: len(column) // _SAMPLE + 1])
            cuts = torch.from_numpy(sample[np.arange(1, _THRESHOLDS) * len(sample) // _THRESHOLDS])
            counts = sums(weights, cells * _THRESHOLDS + torch.bucketize(column, cuts), len(strata) * _THRESHOLDS)
            rates = counts.reshape(len(strata), _THRESHOLDS, n_sets).cumsum(1) / totals[:, None]
            for part in np.array_split(np.arange(len(first)), len(first) * n_sets // 2**16 + 1):
                gaps[part] = np.maximum(gaps[part], np.abs(rates[first[part]] - rates[second[part]]).max(1))
    return gaps.ravel(), np.sqrt(variances[first] + variances[second]).ravel()
