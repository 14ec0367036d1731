"""Parts and views of a table, and sums over it block by block. None of them copies the whole."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..columns import chunk_slices
from ._cells import Cells

if TYPE_CHECKING:
    from ._table import PropensityWeights

SETS_PER_SLICE = 3  # the adjustment sets under which each slice is checked
_VALUES_PER_BLOCK = 2**19
_MAX_BLOCKS_WITH_IDS = 32  # with ids, finding each block takes a pass over all rows


def view_of(table: PropensityWeights) -> PropensityWeights:
    """A shallow copy that shares the table's arrays, without its cached properties."""
    view = copy.copy(table)
    for name in vars(table):
        if isinstance(getattr(type(table), name, None), cached_property):
            del vars(view)[name]
    return view


def with_weights(table: PropensityWeights, weights: Tensor) -> PropensityWeights:
    """`reweighted`, without a check or a copy."""
    view = view_of(table)
    view.weights, view.prognosis = weights, None
    view.set_columns = table.set_columns and table.set_columns._replace(are_unbalanced=False)
    return view


def part_of(table: PropensityWeights, rows: Tensor | slice) -> PropensityWeights:
    """A table of only these rows, with all of the cells. Measuring it costs the same however large the whole is."""
    part, cells = view_of(table), table.cells
    for name in ("weights", "known", "sample_weight", "people"):
        values = getattr(table, name)
        setattr(part, name, None if values is None else values[rows])
    part.cells = Cells(cells.codes[rows], cells.group_ids, cells.stratum_ids, part.known)
    part.cells.occurring = cells.occurring
    part.slices = {name: mask[rows] for name, mask in table.slices.items()}
    part.set_columns = None
    if table.prognosis is not None:
        own = rows if isinstance(rows, slice) else rows.numpy()
        values, counted = table.prognosis.values[own], table.prognosis.counted[own]
        part.prognosis = table.prognosis._replace(values=values, counted=counted)
    return part


def blocks_of(table: PropensityWeights) -> Iterator[PropensityWeights]:
    """Small parts that together hold each row once, and split no person."""
    size = max(_VALUES_PER_BLOCK // (table.weights.shape[1] + SETS_PER_SLICE * len(table.slices)), 4096)
    if len(table) <= size:
        return iter([part_of(table, slice(None))])
    if table.people is None:
        return (part_of(table, span) for span in chunk_slices(len(table), size))
    count = min(len(table) // size + 1, _MAX_BLOCKS_WITH_IDS)
    block = torch.cat([(table.people[span] % count).byte() for span in chunk_slices(len(table))])
    return (part_of(table, (block == one).nonzero()[:, 0]) for one in range(count))


def means_by_cell(table: PropensityWeights, values_of: Callable[[PropensityWeights], Tensor]) -> Tensor:
    """Each cell's (cells, k) means of the nonzero float64 values that `values_of` gives. They are never exactly 0."""

    def sums_and_counts(block: PropensityWeights) -> Tensor:
        values = values_of(block)
        return torch.stack([block.cells.sums(values), block.cells.sums((values > 0).double())])

    sums, counts = sum(map(sums_and_counts, blocks_of(table)), torch.zeros(2, 1, 1))
    return (sums / counts.clamp_min(1)).clamp_min(1e-300)


def sizes_from(table: PropensityWeights, weights_of: Callable[[PropensityWeights], Tensor]) -> Tensor:
    """The (strata, groups, k) effective sizes of the weights that each block has."""

    def sums_and_squares(block: PropensityWeights) -> Tensor:
        weights = weights_of(block)
        return torch.stack([block.cells.sums(weights), block.squares(weights, slice(None))])

    sums, squares = sum(map(sums_and_squares, blocks_of(table)), torch.zeros(2, 1, 1))
    return (sums.square() / squares).nan_to_num(0).view(table.cells.n_strata, table.cells.n_groups, -1).float()


def training_caps(table: PropensityWeights, kept: Tensor | None) -> Tensor:
    """The (cells, sets) caps of `for_training`. `kept` is a mask of rows; by default those that have weight."""
    sums, counts = torch.zeros(1, 1, dtype=torch.float64), torch.zeros(1, 1, dtype=torch.float64)
    for span in chunk_slices(len(table)):
        is_kept = table.weights[span].any(1) if kept is None else kept[span]
        counted = (is_kept if table.known is None else is_kept & table.known[span]).double()[:, None]
        sums = sums + table.cells.sums(table.weights[span] * counted, span)
        counts = counts + table.cells.sums(counted, span)
    return sums / counts.clamp_min(1) * (counts.sqrt() / 2).clamp_min(3)


def with_slices(weights: Tensor, table: PropensityWeights, rows: Tensor | slice) -> Tensor:
    """(rows, slices times sets): these rows' weights within each slice, and 0 outside it."""
    masks = torch.stack([mask[rows] for mask in table.slices.values()], 1)
    return (masks[:, :, None] * weights[:, None]).flatten(1)
