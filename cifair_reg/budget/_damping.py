"""Keeping one row from jolting the model.

A row that is rare for its group has a large weight, and in a small batch its gradient can undo many steps. So no row's
gradient may be more than a few times the usual. The value is left as it is: such rows still count in full in where the
groups stand, and the other rows do the moving.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..penalty import moved, size_factors
from ..weights import PropensityWeights, Rows, checked_batch

_MAX_INFLUENCE = 3.0  # times the mean


class Damping:
    def __init__(self, table: PropensityWeights) -> None:
        per_row = size_factors(table.effective_sizes()).flatten(0, 1) / table.cells.counts().clamp_min(1)[:, None]
        influence = table.normalised * per_row[table.cells.index]
        usual = influence.sum(0) / table.weights.any(1).sum()
        shares = (_MAX_INFLUENCE * usual / influence).nan_to_num(1).amin(1).clamp_max(1).float()
        self._shares = shares[:, None] if shares.min() < 1 else None

    def __call__(self, points: Tensor, rows: Rows) -> Tensor:
        if self._shares is None:
            return points
        points, rows = checked_batch(points, rows, len(self._shares))
        self._shares = self._shares.to(points.device)
        shares = self._shares.index_select(0, moved(rows, points.device, torch.long))
        return torch.lerp(points.detach(), points, shares.to(points.dtype))
