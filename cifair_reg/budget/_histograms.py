"""All that a budget keeps of its training batches: two moving-average histograms of the scores.

The histograms are sums that decay exponentially, so a batch may have any size. Each rank bins its own rows, by the
centre and spread of the batches before, so that one sum over the ranks gives all that a call needs.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch
import torch.distributed as dist

from ..penalty import (
    BINS,
    CENTRES,
    CPU,
    EDGES,
    NORMAL_SPREAD,
    bins_of,
    namespace,
    on,
    plus_product,
    rounded_to_float32,
    sums_at,
)
from ..ranks import reduced
from ..weights import Array

_DECAY_RATE = 4.0  # over `memory` rows, the fast histogram decays by exp(-_DECAY_RATE)
_SELECTED_PER_CELL = 100  # selected rows that the fast histogram should hold, for a steady rate
_LONGEST_DECAY = 0.9  # for their sake it keeps at most this share at each batch: a memory of about ten steps
_ROUNDING = 2.0**-21  # four units in float32's last place
_CENTRES = CENTRES.numpy()
_CARRIERS = np.zeros((BINS, 1, 1), np.float32)  # moves weight between two opposite bins, to add 1 to a sum of scores
_CARRIERS[[BINS // 4, -1 - BINS // 4], 0, 0] = 1 / (2 * _CENTRES[[BINS // 4, -1 - BINS // 4]])


class BatchSums(NamedTuple):
    """The sums over a batch's rows that are added up over the ranks. Their shapes do not depend on the batch.

    Attributes:
        by_bin: (cells, bins, outputs, sets + 1) weights.
        by_cell: (cells, k), with the columns that `Histograms.binned` lists.
    """

    by_bin: Array
    by_cell: Array


@dataclass
class Histograms:
    """Each cell's weight in each bin of the standardised scores, by output and adjustment set.

    Scores are standardised as (score - origin) / spread. The origin is the budget's cut-off, or else the centre. After
    the sets, a last column holds the sample weights alone.

    Attributes:
        centre, spread: (outputs,) moving averages of the scores, and of their absolute deviations, which are scaled to
            a normal variable's standard deviation.
        top_offset: (outputs,) if a top share is selected, how many spreads its cut-off is above the centre.
        fast: (cells, bins, outputs, sets + 1), for the penalty. It decays at each batch, and quickly, since a penalty
            that goes on pushing after the model has moved makes training swing.
        slow: the same, for measuring the gap. It decays only at an update, as `_steering.py` describes.
        squares: (cells, sets + 1) the sums of the squared weights in `fast`, which give its effective sizes.
        total_draw_weight: the sum of the draw weights in `fast`, which are those of `DrawCounts.note`, or else 1.
        fast_rows, slow_rows: each histogram's count of rows, which decays with it. The first takes every batch to be of
            the usual size, and the second lacks the rows since the last update.
        selected_share: under a threshold, the share that it selected in `slow` at the last update. Otherwise 1.
    """

    centre: Array
    spread: Array
    top_offset: Array
    fast: Array
    slow: Array
    squares: Array
    total_draw_weight: Array
    fast_rows: float = 0.0
    slow_rows: float = 0.0
    selected_share: float = 1.0

    @classmethod
    def empty(cls, cells: int, outputs: int, sets: int, top: float | None) -> Histograms:
        bins = np.zeros((cells, BINS, outputs, sets + 1), np.float32)
        return cls(
            centre=np.zeros(outputs, np.float32),
            spread=np.zeros(outputs, np.float32),
            top_offset=np.full(outputs, 0 if top is None else NormalDist().inv_cdf(1 - top), np.float32),
            fast=bins,
            slow=bins.copy(),
            squares=np.zeros((cells, sets + 1), np.float32),
            total_draw_weight=np.zeros(1, np.float32),
        )

    @property
    def outputs(self) -> int:
        return len(self.centre)

    @property
    def inverse_spread(self) -> Array:
        """1 / spread; or 0 for scores that are constant to rounding, which then share a bin and get no gradient."""
        return (self.spread > _ROUNDING * abs(self.centre)) / (self.spread + 1e-30)

    def on(self, device: torch.device) -> Histograms:
        arrays = {name: on(device, value) for name, value in vars(self).items() if not isinstance(value, float)}
        return dataclasses.replace(self, **arrays)

    def fast_decay(self, rows: int, memory: int) -> float:
        """The factor by which a batch of so many rows decays the fast histogram.

        Rates among few selected rows are noisy, and at a threshold that noise drives a model to select fewer still. So
        the histogram then reaches further back, but by no more than about ten steps.
        """
        decay = math.exp(-_DECAY_RATE * rows / max(memory, 1))
        if self.selected_share == 1:
            return decay
        for_enough_selected = 1 - rows * self.selected_share / (_SELECTED_PER_CELL * len(self.fast))
        return max(decay, min(for_enough_selected, _LONGEST_DECAY))

    def begin_with(self, scores: Array, draw_weights: Array, ranks: dist.ProcessGroup | None) -> None:
        """Takes the centre and spread from the first batch of all ranks, which has none before it."""
        xp = namespace(scores)

        def mean(values: Array) -> Array:
            sums = reduced(ranks, xp.concatenate([draw_weights, values * draw_weights], 1).sum(0))
            return sums[1:] / (sums[0] + 1e-30)

        self.centre = mean(scores)
        self.spread = mean(abs(scores - self.centre)) * NORMAL_SPREAD

    def binned(
        self,
        scores: Array,
        cells: Array,
        weights: Array,
        draw_weights: Array,
        tallied: list[Array],
        threshold: float | None,
        keeps_means: bool,
    ) -> tuple[BatchSums, Array, Array]:
        """Sums a rank's finite (rows, outputs) scores. The (rows, sets + 1) weights include the draw weights.

        By cell, it sums the `tallied` columns; the draw weights, and the scores' deviations and absolute deviations
        times those; the squared weights; and if it `keeps_means`, each output's deviations times the weights.

        Also returns each score's flat index into (cells, bins, outputs), and the `inverse_spread` that was used.
        """
        xp, inverse_spread, deviations = namespace(scores), self.inverse_spread, scores - self.centre
        from_origin = (
            plus_product(deviations, self.top_offset, self.spread, -1) if threshold is None else scores - threshold
        )
        places = plus_product(bins_of(from_origin * inverse_spread), cells[:, None], BINS)
        if self.outputs > 1:
            places = places * self.outputs + xp.arange(self.outputs, device=places.device)
        by_bin = sums_at(places, weights, math.prod(self.fast.shape[:3])).reshape(self.fast.shape)
        weighted = deviations * draw_weights
        columns = [*tallied, draw_weights, weighted, abs(weighted), weights * weights]
        if keeps_means:
            columns.append(
                (deviations[..., None] * weights[:, None]).reshape(len(scores), math.prod(self.fast.shape[2:]))
            )
        return (
            BatchSums(by_bin, sums_at(cells[:, None], xp.concatenate(columns, 1), len(self.fast))),
            places,
            inverse_spread,
        )

    def add(self, sums: BatchSums, tallies: int, usual_rows: int, decay: float) -> tuple[Array, Array | None]:
        """Adds all ranks' sums to both histograms, and moves the centre and spread.

        Returns the `tallies` totals; and if means are kept, 1 / the new spread, in whose units those now are.
        """
        fresh, totals, first_square = sums.by_bin, sums.by_cell.sum(0), tallies + 1 + 2 * self.outputs
        self.total_draw_weight = plus_product(totals[tallies : tallies + 1], self.total_draw_weight, decay)
        shares = totals[tallies:first_square] / (self.total_draw_weight + 1e-30)
        shift, deviation = shares[1 : 1 + self.outputs], shares[1 + self.outputs :]
        self.centre = self.centre + shift
        self.spread = plus_product(plus_product(self.spread, self.spread, shares[:1], -1), deviation, NORMAL_SPREAD)

        first_mean, inverse = first_square + self.squares.shape[1], None
        if sums.by_cell.shape[1] > first_mean:
            inverse = self.spread.clip(1e-30) ** -1
            fresh = self._with_exact_means(fresh, sums.by_cell[:, first_mean:], shift, inverse)
        self.fast, self.slow = plus_product(fresh, self.fast, decay), self.slow + fresh
        self.squares = plus_product(sums.by_cell[:, first_square:first_mean], self.squares, decay * decay)
        self.fast_rows = rounded_to_float32(decay * self.fast_rows + usual_rows)
        return totals[:tallies], inverse

    def _with_exact_means(self, by_bin: Array, deviations: Array, shift: Array, inverse_spread: Array) -> Array:
        """Moves weight between two opposite bins, until each cell's mean is that of its scores as now standardised.

        `deviations` are the weighted sums from the centre before it moved by `shift`. A bin may become negative.
        """
        centres, carriers = _constants_on(CPU if isinstance(by_bin, np.ndarray) else by_bin.device)
        totals = by_bin.sum(1)
        exact = plus_product(deviations.reshape(totals.shape), totals, shift[:, None], -1)
        lacking = plus_product((by_bin * centres).sum(1), exact, inverse_spread[:, None], -1)
        return plus_product(by_bin, lacking[:, None], carriers, -1)

    def decay_slow(self, factor: float, fresh_rows: int) -> None:
        self.slow = factor * self.slow
        self.slow_rows = rounded_to_float32(factor * (self.slow_rows + fresh_rows))

    def follow_top(self, top: float, fast: np.ndarray, fresh_rows: int, device: torch.device) -> None:
        """Moves the cut-off towards the 1 - `top` quantile of `fast`, as read; further, the more rows are fresh."""
        cumulative = fast[..., -1].sum(0).cumsum(0)
        quantiles = np.array([np.interp((1 - top) * cdf[-1], cdf[:-1], EDGES) for cdf in cumulative.T], np.float32)
        self.top_offset = self.top_offset + on(device, quantiles * (1 - math.exp(-fresh_rows / self.fast_rows)))


def share_selected(histogram: Array) -> float:
    """The share of a histogram's sample weight that is at or beyond the cut-off."""
    by_bin = on(CPU, histogram)[..., -1].sum((0, 2))
    return float(by_bin[BINS // 2 :].sum() / max(by_bin.sum(), 1e-30))


@functools.cache
def _constants_on(device: torch.device) -> tuple[Array, Array]:
    return on(device, _CENTRES[:, None, None]), on(device, _CARRIERS)
