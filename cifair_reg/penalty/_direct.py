"""The penalty from the features of every row: on any device, compiled or not, and for any number of outputs.

No shape depends on a value, so it never waits for a device.
"""

import torch
from torch import Tensor

from ..ranks import sum_over_ranks
from ._arrays import sums_by_cell, without_autocast
from ._formula import BarycenterMMD, BatchWeights, Setup, Smoothing, mellowmax
from ._kernel import FourierFeatures, in_bandwidths

_ROWS_AT_ONCE = 65_536


def direct_unfairness(points: Tensor, batch: BatchWeights, setup: Setup, smoothing: Smoothing | None) -> Tensor:
    """The (sets,) unfairness of (rows, outputs) predictions; or, with `smoothing`, its Mellowmax over the sets."""
    weights, cells, factors, sample_weights, earlier, gain = batch
    if earlier is not None:
        same = points.detach() + (points - points.detach()) * gain  # the same value, with another gradient
        points = torch.cat([same.to(points.dtype), earlier])
    weights = weights if sample_weights is None else weights * sample_weights[:, None]
    ranks = setup.ranks()
    shape = (setup.n_strata, setup.n_groups, weights.shape[1])
    with without_autocast(points.device.type):
        points = in_bandwidths(points, setup.bandwidth, ranks, sample_weights)
        sums = _feature_sums(points, weights, cells, shape[0] * shape[1], setup.basis(points))
        totals, squares = (sums_by_cell(values, cells, len(sums)) for values in (weights, weights * weights))
        sums, totals, squares = sum_over_ranks(ranks, sums, totals, squares)
        values = BarycenterMMD.apply(
            sums.view(*shape, setup.n_features), totals.view(shape), squares.view(shape), factors, setup.debias
        )
    return values if smoothing is None else mellowmax(values, smoothing[0], relative=smoothing[1])


def _feature_sums(points: Tensor, weights: Tensor, cells: Tensor, n_cells: int, features: FourierFeatures) -> Tensor:
    """(cells, sets, features) sums of weights times features."""
    if len(points) <= _ROWS_AT_ONCE:
        return _blockwise_sums(points, weights, cells, n_cells, features)
    first, second = slice(len(points) // 2), slice(len(points) // 2, None)
    halves = [_feature_sums(points[rows], weights[rows], cells[rows], n_cells, features) for rows in (first, second)]
    return halves[0] + halves[1]


def _blockwise_sums(points: Tensor, weights: Tensor, cells: Tensor, n_cells: int, features: FourierFeatures) -> Tensor:
    """Packs rows into equal blocks of one cell each, so that one batched product serves all cells and sets.

    Each cell pads at most one block, with rows of weight 0. Nothing of size rows x cells x sets is formed.
    """
    n_rows, n_sets = weights.shape
    size = n_rows // (4 * n_cells) + 1
    n_blocks = n_rows // size + n_cells

    # Counted in floats, since Apple's GPUs add no integers at an index before torch 2.9.
    counts = sums_by_cell(torch.ones_like(weights[:, :1]), cells, n_cells)[:, 0].long()
    padding = -counts % size
    sorted_cells, order = cells.sort(stable=True)
    slots = torch.arange(n_rows, device=cells.device) + (padding.cumsum(0) - padding)[sorted_cells]
    block_cells = cells.new_zeros(n_blocks).scatter(0, slots // size, sorted_cells)

    def packed(rows: Tensor) -> Tensor:
        return rows.new_zeros(n_blocks * size, rows.shape[1]).index_copy(0, slots, rows.index_select(0, order))

    cosines = features.angles(packed(points)).cos().view(n_blocks, size, len(features.phase))
    blocks = packed(weights).view(n_blocks, size, n_sets).mT @ cosines
    return sums_by_cell(blocks, block_cells, n_cells) * features.amplitude
