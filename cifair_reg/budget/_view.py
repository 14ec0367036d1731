"""Where the groups stand in recent training batches: quick enough to steer by.

The rows since the last check are sorted into levels, and each group's weight at each level joins a fading tally. At a
cut-off the levels are turned down and selected. Otherwise they are ranks among those rows, so that scores which drift
as a whole cannot blur the groups together.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..measures import TOO_SMALL, Budget, with_a_say
from ..weights import PropensityWeights

_RANKS = 32
_VALUES_AT_ONCE = 2**22


class Chunk(NamedTuple):
    """The rows of one check. `shares` is one over how often each has come, scaled to a mean of 1."""

    scores: np.ndarray  # (rows, outputs)
    rows: np.ndarray
    shares: np.ndarray


class Standing(NamedTuple):
    """Each is (pairs of cells, sets, outputs). `has_say` marks the comparisons that steer, and `is_whole` those
    of them that are of whole groups, and not of slices.

    At a cut-off a distance is negative where the pair's second cell is ahead.
    """

    distances: np.ndarray
    errors: np.ndarray
    has_say: np.ndarray
    is_whole: np.ndarray

    @property
    def largest(self) -> float:
        return float(np.abs(self.distances[self.is_whole]).max()) if self.is_whole.any() else -1.0


class Tally(NamedTuple):
    weights: np.ndarray  # (cells, levels, sets, outputs)
    rows: np.ndarray  # (cells + 1,) the last counts those without weight

    @property
    def all_rows(self) -> float:
        return float(self.rows.sum())

    def faded(self, kept: float, fresh: Tally) -> Tally:
        return Tally(kept * self.weights + fresh.weights, kept * self.rows + fresh.rows)


class View:
    """All about the table that a tally needs. Its sets from `n_whole` on are slices."""

    def __init__(self, table: PropensityWeights, budget: Budget, n_whole: int | None = None) -> None:
        self.table, self.budget = table, budget
        self._is_whole = (np.arange(len(table.set_names)) < (n_whole or len(table.set_names)))[:, None]
        self.levels = 2 if budget.has_cut_off else _RANKS
        self.cells, self.weights = table.cells.index.numpy(), table.normalised.float().numpy()
        self.is_weighed = table.weights.any(1).numpy()
        rows = np.bincount(self.cells, self.is_weighed, len(table.cells))
        self._size_a_row = table.effective_sizes().flatten(0, 1).numpy() / rows.clip(1)[:, None]
        self.group_shares = rows.reshape(table.cells.n_strata, -1).sum(0) / max(rows.sum(), 1)
        pairs = table.cells.pairs()
        self.pairs = pairs[:, (rows[pairs] > 0).all(0)]

    def empty(self, outputs: int) -> Tally:
        n_cells, n_sets = self._size_a_row.shape
        return Tally(np.zeros((n_cells, self.levels, n_sets, outputs)), np.zeros(n_cells + 1))

    def counted(self, chunk: Chunk) -> np.ndarray:
        """How many people each row stands for."""
        return chunk.shares * (1 if self.table.sample_weight is None else self.table.sample_weight.numpy()[chunk.rows])

    def thresholds(self, chunk: Chunk) -> np.ndarray:
        """(levels - 1, outputs): where each level but the lowest begins."""
        if not self.budget.has_cut_off:
            return np.sort(chunk.scores, 0)[np.arange(1, _RANKS) * len(chunk.rows) // _RANKS]
        if self.budget.top is None:
            return np.full_like(chunk.scores[:1], self.budget.threshold)
        counted = self.counted(chunk) + 1e-12
        return np.quantile(chunk.scores, [1 - self.budget.top], 0, weights=counted, method="inverted_cdf")

    def tally(self, chunk: Chunk, thresholds: np.ndarray) -> Tally:
        cells, (found, _) = self.cells[chunk.rows], self.empty(chunk.scores.shape[1])
        weights, sets = self.weights[chunk.rows] * chunk.shares[:, None], np.arange(self.weights.shape[1])
        for output, (column, own) in enumerate(zip(chunk.scores.T, thresholds.T, strict=True)):
            places = (cells * self.levels + np.searchsorted(own, column, "right"))[:, None] * len(sets) + sets
            sums = np.bincount(places.ravel(), weights.ravel(), found[..., output].size)
            found[..., output] = sums.reshape(found.shape[:3])
        return Tally(
            found, np.bincount(np.where(self.is_weighed[chunk.rows], cells, len(found)), minlength=len(found) + 1)
        )

    def standing(self, tally: Tally, people_a_row: float = 1.0) -> Standing:
        """`people_a_row` scales the tally's rows to as many independent ones as they are worth."""
        below = tally.weights.cumsum(1)
        rates = 1 - below[:, :-1] / below[:, -1:].clip(1e-300)
        sizes = self._size_a_row * (tally.rows[:-1] * people_a_row)[:, None]
        sizes = (sizes[..., None] * (below[:, -1] > 0))[self.pairs]
        if self.budget.has_cut_off:
            distances = self.budget.distance(*rates[self.pairs, 0])
        else:
            parts = np.array_split(self.pairs, self.pairs.shape[1] * rates[0].size // _VALUES_AT_ONCE + 1, axis=1)
            distances = np.concatenate([np.abs(rates[first] - rates[second]).max(1) for first, second in parts])
        is_whole = with_a_say(sizes.min(0) * self._is_whole)
        has_say = is_whole | (sizes.min(0) >= TOO_SMALL)
        return Standing(distances, self.budget.standard_error(rates[self.pairs, 0], sizes), has_say, is_whole)
