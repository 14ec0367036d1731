"""The sums over all training rows that a penalty needs, so that it can then work on one batch at a time."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._checks import take_rows
from ._parts import means_by_cell, parts_of, sizes_by_cell, training_caps
from ._table import PropensityWeights, mean_weights, slice_sets

Array = Any  # a numpy array or a tensor


class Scaling(NamedTuple):
    """How a penalty scales the weights. A budget's are capped, and any slices follow the sets as further columns.

    Attributes:
        caps: (cells, sets), or None.
        slice_sets: the sets under which each slice is a column.
        means: (cells, columns) means of the nonzero weights, which each weight is divided by.
        sizes: (strata, groups, columns) effective sizes.
        counts: each cell's rows.
        people: each cell's sum of sample weights.
        rows, drawn: how many rows there are, and how many of them training may draw.
    """

    caps: Tensor | None
    slice_sets: list[int]
    means: Tensor
    sizes: Tensor
    counts: Tensor
    people: np.ndarray
    rows: int
    drawn: int

    @classmethod
    def of(cls, table: PropensityWeights, for_budget: bool) -> Scaling:
        caps, sets = (training_caps(table, None), slice_sets(table)) if for_budget else (None, [])

        def columns(part: PropensityWeights) -> Tensor:
            return with_caps_and_slices(part.weights.double(), part.cells.index, [*part.slices.values()], caps, sets)

        if for_budget:
            means = means_by_cell(table, columns)
            sizes = sizes_by_cell(table, columns, means)
        else:
            means, sizes = mean_weights(table), table.effective_sizes()
        drawn, totals = zip(*map(_drawn_and_totals, parts_of(table)), strict=True)
        return cls(caps, sets, means, sizes, table.cells.counts(), np.sum(totals, 0), len(table), max(sum(drawn), 1))


def with_caps_and_slices(
    weights: Array, cells: Array, slices: list[Array], caps: Array | None, sets: list[int]
) -> Array:
    """(rows, columns): the capped weights, and then those of the `sets` within each slice, which are 0 outside it."""
    xp: Any = torch if isinstance(weights, Tensor) else np
    if caps is not None:
        weights = xp.minimum(weights, take_rows(caps, cells))
    if not sets:
        return weights
    within = xp.stack(slices, 1)[:, :, None] * xp.stack([weights[:, one] for one in sets], 1)[:, None]
    return xp.concatenate([weights, within.reshape(len(weights), len(slices) * len(sets))], 1)


def _drawn_and_totals(part: PropensityWeights) -> tuple[int, np.ndarray]:
    is_drawn = part.weights.any(1)  # rows without weight are held out, unless they only lack a group
    if part.known is not None:
        is_drawn |= ~part.known
    return int(is_drawn.sum()), np.bincount(part.cells.codes, part.sample_weight, len(part.cells))
