"""The weights of a batch's rows, as a penalty needs them. Those of a large table are worked out batch by batch."""

from __future__ import annotations

import torch
from torch import Tensor

from ._checks import take_rows
from ._parts import means_by_cell, sizes_from, training_caps, with_slices
from ._table import PropensityWeights, cell_means, slice_sets

# A table with up to this many weights is cached on the device. For a larger one, each batch waits for the host.
_MAX_CACHED_ON_CPU = 2**19
_MAX_CACHED_ON_DEVICE = 2**26


class Lookup:
    """Looks up the weights and cells of a batch's rows. For the loss, the weights are the table's `normalised` ones.

    For a budget they are capped. Any slices then follow as further sets, and a last column says how many people each
    row stands for.

    Attributes:
        sizes: the (strata, groups, sets) effective sizes of those weights.
    """

    def __init__(self, table: PropensityWeights, for_budget: bool = False) -> None:
        self._table = table
        self._caps = training_caps(table, None) if for_budget else None
        self._slice_sets = slice_sets(table) if for_budget else []
        self._ready: tuple[Tensor, Tensor] | None = None
        if for_budget:
            self._means = means_by_cell(table, lambda block: self._raw(block, slice(None))[0])
            self.sizes = sizes_from(
                table, lambda block: self._raw(block, slice(None))[0] / self._means[block.cells.index]
            )
        else:
            self._means, self.sizes = cell_means(table), table.effective_sizes()
        self._values = len(table) * self._means.shape[1]
        if self._values <= _MAX_CACHED_ON_CPU:
            self._ready = self._normalised(slice(None), table.weights.dtype)

    def __call__(self, rows: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The weights and the cells, on the rows' device."""
        if self._values > (_MAX_CACHED_ON_CPU if rows.is_cpu else _MAX_CACHED_ON_DEVICE):
            weights, cells = self._normalised(rows.cpu(), dtype)
            return weights.to(rows.device), cells.to(rows.device)
        if self._ready is None or self._ready[0].device != rows.device or self._ready[0].dtype != dtype:
            with torch.inference_mode(False):
                weights, cells = self._normalised(slice(None), dtype)
                self._ready = weights.to(rows.device), cells.to(rows.device)
        return take_rows(self._ready[0], rows), take_rows(self._ready[1], rows)

    def _normalised(self, rows: Tensor | slice, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        weights, cells = self._raw(self._table, rows)
        weights = weights / self._means[cells]
        if self._caps is not None:
            sample_weight = self._table.sample_weight
            counted = weights.new_ones(len(cells), 1) if sample_weight is None else sample_weight[rows, None]
            weights = torch.cat([weights, counted], 1)
        return weights.to(dtype), cells

    def _raw(self, table: PropensityWeights, rows: Tensor | slice) -> tuple[Tensor, Tensor]:
        """The rows' weights in float64, not yet normalised, and their cells."""
        weights, cells = table.weights[rows].double(), table.cells.codes[rows].long()
        if self._caps is not None:
            weights = weights.minimum(self._caps[cells])
        if self._slice_sets:
            weights = torch.cat([weights, with_slices(weights[:, self._slice_sets], table, rows)], 1)
        return weights, cells
