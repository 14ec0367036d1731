"""Who is compared with whom, and how far apart they are in a histogram of scores."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from ..measures import (
    MIN_EFFECTIVE_ROWS,
    Budget,
    DecisionGap,
    are_measurable,
    compared_outcomes,
    compared_pairs,
    disparity_of,
    large_groups_of,
    reference_in,
    small_groups,
)
from ..penalty import size_factors
from ..weights import Reader


class Distances(NamedTuple):
    """In the budget's terms, for the comparisons that have rows enough to steer by.

    A distance is positive where the group with the higher id is ahead. With a reference group, it is how far the other
    falls short of that. `is_whole` is false for those within a slice, and `pairs` has each one's place among
    `Comparisons.pairs`.
    """

    signed: np.ndarray
    errors: np.ndarray
    is_whole: np.ndarray
    pairs: np.ndarray
    smallest_share: float  # the effective size of the smallest group that is compared, for each row that comes
    lowest_mean: float = 1.0  # under a budget on means. A share needs it to be positive.

    def among(self, pairs: np.ndarray) -> np.ndarray:
        """A mask of those between the whole groups of these pairs."""
        return self.is_whole & np.isin(self.pairs, pairs)

    @property
    def widest(self) -> float | None:
        """Between whole groups, with its sign."""
        whole = self.signed[self.is_whole]
        return float(whole[np.abs(whole).argmax()]) if len(whole) else None


class Comparisons:
    """The weights as a budget trains on them: capped, and with any slices as further sets.

    A cell is a group in a stratum. For equal opportunity or odds, it is also of one outcome, and a row's cell is its
    own plus its outcome times the table's number of cells.

    Attributes:
        rows: how many training may draw.
        factors: (strata, groups, sets) how much each cell counts in the penalty.
    """

    def __init__(self, reader: Reader, budget: Budget, debias: bool) -> None:
        self.lookup = reader.lookup(for_budget=True)
        table, scaling = reader.layout, self.lookup.scaling
        sizes = scaling.sizes
        self.small_groups = small_groups(table, sizes[..., : len(table.set_names)], scaling.counts)
        self.rows = scaling.drawn
        self._groups, self._cell_ids = table.cells.n_groups, table.cells.ids
        self.group_shares = self.shares_of_groups(scaling.people)

        self._sizes_a_row = sizes.flatten(0, 1).numpy() / self.rows
        self._is_whole = np.arange(sizes.shape[2]) < len(table.set_names)

        compared = (0,) if budget.equal == "selection" else compared_outcomes(budget)
        self._outcomes = max(compared) + 1
        factors = size_factors(sizes) if debias else torch.ones_like(sizes)
        self.factors = torch.cat([factors * (outcome in compared) for outcome in range(self._outcomes)])
        self.reference = reference_in(table, budget.reference)
        pairs = compared_pairs(table, self.reference)
        pairs = pairs[:, self._sizes_a_row[pairs].any(2).all(0)]
        self.pairs = np.concatenate([pairs + outcome * len(table.cells) for outcome in compared], 1)

    def distances(self, histogram: np.ndarray, amounts: np.ndarray, budget: Budget, rows: float) -> Distances:
        """From (cells, bins, outputs, sets + 1) weights, which are as precise as so many `rows`.

        `amounts` has the (bins, outputs) score at each bin's centre.
        """
        counts = histogram[..., :-1]
        totals = counts.sum(1, dtype=float)
        by_outcome = totals.reshape(self._outcomes, -1, *totals.shape[1:])
        sizes = self._sizes_a_row[:, None] * by_outcome / by_outcome.sum(0).clip(1e-300)
        shares = sizes.reshape(totals.shape)[self.pairs]
        sizes = rows * shares

        signed, errors, lowest_means = disparity_of(budget).in_histograms(counts, amounts, self.pairs, sizes)
        smaller = sizes.min(0)
        is_whole = are_measurable(smaller * self._is_whole)
        steers = is_whole | (smaller >= MIN_EFFECTIVE_ROWS)
        smallest_share = shares.min(initial=1, where=are_measurable(self.rows * shares * self._is_whole))
        lowest_mean = float(lowest_means.min(initial=np.inf, where=is_whole))
        steers &= lowest_means > 0
        pairs = steers.nonzero()[0]
        return Distances(signed[steers], errors[steers], is_whole[steers], pairs, float(smallest_share), lowest_mean)

    def left_out_of(self, gap: DecisionGap) -> tuple[np.ndarray, list[tuple[int, int]]]:
        """The places of the `pairs` that are large enough to steer by, but that this gap's figure does not cover.

        Also the (stratum, group) ids of the cells that are the cause.
        """
        measured = {(pair.stratum, group) for pair in large_groups_of(gap).pairs for group in pair.groups}
        is_measured = np.array([cell in measured for cell in self._cell_ids])
        is_large = (self.rows * self._sizes_a_row[:, self._is_whole]).min(1) >= MIN_EFFECTIVE_ROWS
        cells = self.pairs % len(self._cell_ids)
        places = np.flatnonzero(is_large[cells].all(0) & ~is_measured[cells].all(0))
        return places, [self._cell_ids[cell] for cell in np.unique(cells[:, places]) if not is_measured[cell]]

    def shares_of_groups(self, by_cell: np.ndarray) -> np.ndarray:
        by_group = by_cell.reshape(-1, self._groups).sum(0)
        return by_group / max(by_group.sum(), 1e-30)
