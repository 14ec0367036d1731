"""Weighted sums of Fourier features, per cell and adjustment set. A cell is one group in one stratum.

Both functions take points (rows, outputs), weights (rows, sets) and cells (rows,), and return (cells, sets, features).
"""

import functools

import torch
from torch import Tensor

from ._features import FourierFeatures
from ._summing import sums_by_cell

_ROWS_AT_ONCE = 65_536
_USUAL_KNOTS = 64  # on each side of 0


def direct_sums(points: Tensor, weights: Tensor, cells: Tensor, n_cells: int, features: FourierFeatures) -> Tensor:
    """Evaluates the features of every row. No shape depends on a value, so it compiles and never waits for a device."""
    if len(points) <= _ROWS_AT_ONCE:
        return _blockwise_sums(points, weights, cells, n_cells, features)
    first, second = slice(len(points) // 2), slice(len(points) // 2, None)
    halves = [direct_sums(points[rows], weights[rows], cells[rows], n_cells, features) for rows in (first, second)]
    return halves[0] + halves[1]


def _blockwise_sums(points: Tensor, weights: Tensor, cells: Tensor, n_cells: int, features: FourierFeatures) -> Tensor:
    """Packs rows into equal blocks of one cell each, so that one batched product serves all cells and sets.

    Each cell pads at most one block, with rows of weight 0. Nothing of size rows x cells x sets is formed.
    """
    n_rows, n_sets = weights.shape
    size = n_rows // (4 * n_cells) + 1
    n_blocks = n_rows // size + n_cells

    counts = cells.new_zeros(n_cells).index_add(0, cells, torch.ones_like(cells))
    padding = -counts % size
    sorted_cells, order = cells.sort(stable=True)
    slots = torch.arange(n_rows, device=cells.device) + (padding.cumsum(0) - padding)[sorted_cells]
    block_cells = cells.new_zeros(n_blocks).scatter(0, slots // size, sorted_cells)

    def packed(rows: Tensor) -> Tensor:
        return rows.new_zeros(n_blocks * size, rows.shape[1]).index_copy(0, slots, rows.index_select(0, order))

    cosines = features.angles(packed(points)).cos().view(n_blocks, size, len(features.phase))
    blocks = packed(weights).view(n_blocks, size, n_sets).mT @ cosines
    return sums_by_cell(blocks, block_cells, n_cells) * features.amplitude


def grid_sums(
    points: Tensor, weights: Tensor, cells: Tensor, n_cells: int, features: FourierFeatures, step: float
) -> Tensor:
    """For one output: evaluates the features only at multiples of `step`, and expands each row around the nearest.

    A row at offset d from its knot adds w, w d and w d^2 to that knot's moments, which then meet the features'
    Taylor coefficients. The error of a feature of frequency f is at most (f step / 2)^3 / 6 of its amplitude.
    Knots go wherever rows are, so the bound holds for outliers too. Reads values: for eager CPU tensors only.
    """
    scaled = points / step
    nearest = scaled.detach().round()
    low, high = (int(end) for end in nearest.aminmax())
    if low >= -_USUAL_KNOTS and high <= _USUAL_KNOTS:
        coefficients = _usual_coefficients(features, step)[3 * (low + _USUAL_KNOTS) : 3 * (high + _USUAL_KNOTS + 1)]
        bins = nearest.long() - low
    else:
        knots, bins = nearest.unique(return_inverse=True)
        coefficients = _taylor_coefficients(features, step, knots)

    n_knots, offsets = len(coefficients) // 3, scaled - nearest
    first = weights * offsets
    terms = torch.cat([weights, first, first * offsets], 1)
    moments = terms.new_zeros(n_cells * n_knots, terms.shape[1])
    moments.index_add_(0, torch.add(bins.view(-1), cells, alpha=n_knots), terms)
    return moments.view(n_cells, 3 * n_knots, -1).mT.contiguous() @ coefficients


def _taylor_coefficients(features: FourierFeatures, step: float, knots: Tensor) -> Tensor:
    """(knots * 3, features): the terms of order 0, 1 and 2 at each knot, for offsets in steps."""
    angles, rate = features.angles(knots.unsqueeze(1) * step), features.frequency * step
    orders = [angles.cos(), -rate * angles.sin(), -0.5 * rate * rate * angles.cos()]
    return torch.stack(orders, 1).flatten(0, 1) * features.amplitude


@functools.lru_cache(maxsize=16)
def _usual_coefficients(features: FourierFeatures, step: float) -> Tensor:
    """Cached by the identity of the features' tensors, which are themselves cached."""
    with torch.inference_mode(False):
        return _taylor_coefficients(features, step, torch.arange(-_USUAL_KNOTS, _USUAL_KNOTS + 1).to(features.phase))
