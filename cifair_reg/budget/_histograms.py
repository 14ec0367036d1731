"""All that a budget keeps of its training batches: exponentially decaying sums. So a batch may have any size."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch

from ..penalty import BINS, CPU, EDGES, NORMAL_SPREAD, bins_of, centres_of, namespace, on, rounded_to_float32, sums_at
from ..weights import Array

_FADING = 4.0  # over `memory` rows, a row's count falls by e to this power
_SELECTED_PER_CELL = 100  # selected rows that the recent sums should hold, for a steady rate
_MAX_DECAY_FACTOR = 0.9  # a memory of about ten steps
_ROUNDING = 2.0**-21  # four units in float32's last place


def share_selected(histogram: Array) -> float:
    """Of all rows in it, those at or beyond the cut-off."""
    by_bin = on(CPU, histogram)[..., -1].sum((0, 2))
    return float(by_bin[BINS // 2 :].sum() / max(by_bin.sum(), 1e-30))


class Batch(NamedTuple):
    """`shares` says how much each row counts. The `weights` have been multiplied by it."""

    scores: Array  # (rows, outputs)
    cells: Array
    weights: Array  # (rows, sets + 1)
    shares: Array


@dataclass
class Histograms:
    """Each cell's weight in each bin of the standardised scores, by output and set.

    Attributes:
        centre, spread: (outputs,) of the recent scores.
        top: (outputs,) for a top share, how many spreads its cut-off is above the centre.
        recent: (cells, bins, outputs, sets + 1). It fades quickly, since a penalty that goes on pushing after the model
            has moved makes training swing.
        tally: the same, fading slowly, to measure the gap.
        squares: (cells, sets + 1) sums of the recent weights' squares.
        shares: the sum of the recent rows' shares.
        recent_rows, tally_rows: how many rows each holds, faded like them.
        selected_share: at a threshold, that of the tally at the last check.
    """

    centre: Array
    spread: Array
    top: Array
    recent: Array
    tally: Array
    squares: Array
    shares: Array
    recent_rows: float = 0.0
    tally_rows: float = 0.0
    selected_share: float = 1.0

    @classmethod
    def empty(cls, cells: int, outputs: int, sets: int, top: float | None) -> Histograms:
        bins = np.zeros((cells, BINS, outputs, sets + 1), np.float32)
        return cls(
            centre=np.zeros(outputs, np.float32),
            spread=np.zeros(outputs, np.float32),
            top=np.full(outputs, 0 if top is None else NormalDist().inv_cdf(1 - top), np.float32),
            recent=bins,
            tally=bins.copy(),
            squares=np.zeros((cells, sets + 1), np.float32),
            shares=np.zeros(1, np.float32),
        )

    @property
    def outputs(self) -> int:
        return len(self.centre)

    @property
    def per_spread(self) -> Array:
        """0 for scores that are constant to rounding, which then share a bin and get no gradient."""
        return (self.spread > _ROUNDING * abs(self.centre)) / (self.spread + 1e-30)

    def on(self, device: torch.device) -> Histograms:
        arrays = {name: on(device, value) for name, value in vars(self).items() if not isinstance(value, float)}
        return dataclasses.replace(self, **arrays)

    def add(self, batch: Batch, memory: int, threshold: float | None, keeps_means: bool) -> Array:
        """Returns each score's place among the cells, bins and outputs. Rows of one batch count alike, in any order."""
        scores, cells, weights, shares = batch
        xp = namespace(scores)
        kept = self._kept(len(scores), memory)
        self.shares = kept * self.shares + shares.sum()
        parts = shares / (self.shares + 1e-30)
        self.centre = self.centre + parts @ (scores - self.centre)
        self.spread = self.spread + parts @ (abs(scores - self.centre) * NORMAL_SPREAD - self.spread)

        origin = self.centre + self.top * self.spread if threshold is None else threshold
        standardised = (scores - origin) * self.per_spread
        places = cells[:, None] * BINS + bins_of(standardised)
        if self.outputs > 1:
            places = places * self.outputs + xp.arange(self.outputs, device=places.device)
        fresh = sums_at(places, weights, math.prod(self.recent.shape[:3])).reshape(self.recent.shape)
        if keeps_means:
            fresh = fresh + self._to_mirrored_bins(standardised, places, weights)
        self.recent = kept * self.recent + fresh
        self.tally = self.tally + fresh
        self.squares = kept * kept * self.squares + sums_at(cells[:, None], weights * weights, len(self.squares))
        self.recent_rows = rounded_to_float32(kept * self.recent_rows + len(scores))
        self.tally_rows = rounded_to_float32(self.tally_rows + len(scores))
        return places

    def _to_mirrored_bins(self, standardised: Array, places: Array, weights: Array) -> Array:
        """Moves so much of each row's weight to the bin opposite that the bins' centres average to its very score."""
        xp, count = namespace(standardised), math.prod(self.recent.shape[:3])
        parts = (1 - standardised / centres_of(bins_of(standardised))) / 2
        each = (sums_at(places[:, own, None], weights * parts[:, own, None], count) for own in range(self.outputs))
        moved = sum(each, xp.zeros_like(self.recent).reshape(count, -1)).reshape(self.recent.shape)
        return xp.flip(moved, (1,)) - moved

    def _kept(self, rows: int, memory: int) -> float:
        """The share of the recent sums that outlasts a batch.

        Rates among few selected rows are noisy, and at a threshold that noise drives a model to select fewer still. So
        the sums then reach further back, but by no more than about ten steps.
        """
        kept = math.exp(-_FADING * rows / max(memory, 1))
        if self.selected_share == 1:
            return kept
        for_enough_selected = 1 - rows * self.selected_share / (_SELECTED_PER_CELL * len(self.recent))
        return max(kept, min(for_enough_selected, _MAX_DECAY_FACTOR))

    def follow_selection(self) -> None:
        self.selected_share = rounded_to_float32(share_selected(self.tally))

    def fade_tally(self, kept: float) -> None:
        self.tally = kept * self.tally
        self.tally_rows = rounded_to_float32(kept * self.tally_rows)

    def follow_top(self, top: float, fresh_rows: int, device: torch.device) -> None:
        """Moves the cut-off towards where it selects this share, as far as the rows since the last move tell."""
        below = on(CPU, self.recent)[..., -1].sum(0).cumsum(0)
        offsets = np.array([np.interp((1 - top) * own[-1], own[:-1], EDGES) for own in below.T], np.float32)
        self.top = self.top + on(device, offsets * (1 - math.exp(-fresh_rows / self.recent_rows)))
