"""Sums over a table, block by block, so that none of them copies the whole."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..columns import chunk_slices

if TYPE_CHECKING:
    from ._table import PropensityWeights

SETS_PER_SLICE = 3  # the adjustment sets under which each slice is checked
_VALUES_PER_BLOCK = 2**19
_MAX_BLOCKS_WITH_IDS = 32  # with ids, finding each block takes a pass over all rows


def parts_of(table: PropensityWeights) -> Iterator[PropensityWeights]:
    """Small parts that together hold each row once, and split no person."""
    size = max(_VALUES_PER_BLOCK // (table.weights.shape[1] + SETS_PER_SLICE * len(table.slices)), 4096)
    if len(table) <= size:
        return iter([table.take(slice(None))])
    if table.people is None:
        return (table.take(span) for span in chunk_slices(len(table), size))
    count = min(len(table) // size + 1, _MAX_BLOCKS_WITH_IDS)
    part = torch.cat([(table.people[span] % count).byte() for span in chunk_slices(len(table))])
    return (table.take(part == one) for one in range(count))


def means_by_cell(table: PropensityWeights, values_of: Callable[[PropensityWeights], Tensor]) -> Tensor:
    """Each cell's (cells, k) means of the nonzero float64 values that `values_of` gives. They are never exactly 0."""
    sums = counts = torch.zeros(1, 1)
    for part in parts_of(table):
        values = values_of(part)
        sums, counts = sums + part.cells.sums(values), counts + part.cells.sums((values > 0).double())
    return (sums / counts.clamp_min(1)).clamp_min(1e-300)


def sizes_by_cell(table: PropensityWeights, weights_of: Callable[[PropensityWeights], Tensor], means: Tensor) -> Tensor:
    """The (strata, groups, k) effective sizes of the weights that each block has."""
    sums = squares = torch.zeros(1, 1)
    for part in parts_of(table):
        weights = weights_of(part) / means[part.cells.index]
        sums, squares = sums + part.cells.sums(weights), squares + part.squares(weights, slice(None))
    return (sums.square() / squares).nan_to_num(0).view(table.cells.n_strata, table.cells.n_groups, -1).float()


def training_caps(table: PropensityWeights, kept: Tensor | None) -> Tensor:
    """The (cells, sets) caps of `for_training`. `kept` is a mask of rows; by default those that have weight."""
    sums = counts = torch.zeros(1, 1, dtype=torch.float64)
    for span in chunk_slices(len(table)):
        is_kept = table.weights[span].any(1) if kept is None else kept[span]
        is_included = (is_kept if table.known is None else is_kept & table.known[span]).double()[:, None]
        sums = sums + table.cells.sums(table.weights[span] * is_included, span)
        counts = counts + table.cells.sums(is_included, span)
    return sums / counts.clamp_min(1) * (counts.sqrt() / 2).clamp_min(3)
