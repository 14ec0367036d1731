"""All that a budget keeps of its training batches: two moving-average histograms of the scores, and counts of draws.

The histograms are sums that decay exponentially, so a batch may have any size. A row enters them with its weights times
its *draw weight*, which is 1 over the number of times that the row has been drawn. So each person counts about once,
however often a sampler repeats their row.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import torch

from ..penalty import BINS, CPU, EDGES, NORMAL_SPREAD, bins_of, centres_of, namespace, on, rounded_to_float32, sums_at
from ..weights import Array, Reader, take_rows

_DECAY_RATE = 4.0  # over `memory` rows, the fast histogram decays by exp(-_DECAY_RATE)
_SELECTED_PER_CELL = 100  # selected rows that the fast histogram should hold, for a steady rate
_LONGEST_DECAY = 0.9  # for their sake it keeps at most this share at each batch: a memory of about ten steps
_ROUNDING = 2.0**-21  # four units in float32's last place

# Counts of draws stop here, at the largest int16. Rows that have reached it count alike, however often each is drawn.
# A byte would not do: a class-balanced sampler can draw a rare row 255 times in a few epochs.
_MAX_DRAWS = 2**15 - 1
_SLOTS = 2**20  # a power of 2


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
        total_draw_weight: the sum of the draw weights in `fast`.
        fast_rows, slow_rows: each histogram's count of rows, which decays with it.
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

    def standardise(self, scores: Array, draw_weights: Array, decay: float, threshold: float | None) -> Array:
        """Moves the centre and spread towards those of (rows, outputs) scores, and returns the standardised scores."""
        self.total_draw_weight = decay * self.total_draw_weight + draw_weights.sum()
        shares = draw_weights / (self.total_draw_weight + 1e-30)
        self.centre = self.centre + shares @ (scores - self.centre)
        self.spread = self.spread + shares @ (abs(scores - self.centre) * NORMAL_SPREAD - self.spread)
        origin = self.centre + self.top_offset * self.spread if threshold is None else threshold
        return (scores - origin) * self.inverse_spread

    def add(self, standardised: Array, cells: Array, weights: Array, decay: float, keeps_means: bool) -> Array:
        """Adds a batch with (rows, sets + 1) weights to both histograms. Its rows count alike, in any order.

        Returns each score's flat index into (cells, bins, outputs).
        """
        places = cells[:, None] * BINS + bins_of(standardised)
        if self.outputs > 1:
            places = places * self.outputs + namespace(places).arange(self.outputs, device=places.device)
        fresh = sums_at(places, weights, math.prod(self.fast.shape[:3])).reshape(self.fast.shape)
        if keeps_means:
            fresh = fresh + self._mean_correction(standardised, places, weights)
        self.fast = decay * self.fast + fresh
        self.slow = self.slow + fresh
        self.squares = decay * decay * self.squares + sums_at(cells[:, None], weights * weights, len(self.squares))
        self.fast_rows = rounded_to_float32(decay * self.fast_rows + len(cells))
        self.slow_rows = rounded_to_float32(self.slow_rows + len(cells))
        return places

    def _mean_correction(self, standardised: Array, places: Array, weights: Array) -> Array:
        """The change in a batch's histogram that makes its means exact.

        A score z in the bin with centre c moves the share p = (1 - z / c) / 2 of its weight to the bin at -c, since
        (1 - p) c - p c = z. The share may be negative.
        """
        xp, count = namespace(standardised), math.prod(self.fast.shape[:3])
        shares = (1 - standardised / centres_of(bins_of(standardised))) / 2
        by_output = (sums_at(places[:, k, None], weights * shares[:, k, None], count) for k in range(self.outputs))
        moved = sum(by_output, xp.zeros_like(self.fast).reshape(count, -1)).reshape(self.fast.shape)
        return xp.flip(moved, (1,)) - moved

    def decay_slow(self, factor: float) -> None:
        self.slow = factor * self.slow
        self.slow_rows = rounded_to_float32(factor * self.slow_rows)

    def follow_top(self, top: float, fresh_rows: int, device: torch.device) -> None:
        """Moves the cut-off towards the 1 - `top` quantile of the fast histogram; further, the more rows are fresh."""
        cumulative = on(CPU, self.fast)[..., -1].sum(0).cumsum(0)
        quantiles = np.array([np.interp((1 - top) * cdf[-1], cdf[:-1], EDGES) for cdf in cumulative.T], np.float32)
        self.top_offset = self.top_offset + on(device, quantiles * (1 - math.exp(-fresh_rows / self.fast_rows)))


def share_selected(histogram: Array) -> float:
    """The share of a histogram's sample weight that is at or beyond the cut-off."""
    by_bin = on(CPU, histogram)[..., -1].sum((0, 2))
    return float(by_bin[BINS // 2 :].sum() / max(by_bin.sum(), 1e-30))


class DrawCounts:
    """How often training has drawn each row of a table, whose ids are its positions."""

    def __init__(self, counts: np.ndarray) -> None:
        self._counts: Array = np.minimum(counts, _MAX_DRAWS).astype(np.int16, copy=False)
        self._distinct: Array = np.int64(np.count_nonzero(counts))

    @property
    def distinct(self) -> int:
        """How many rows have been drawn at all. Reading it waits for the device."""
        return int(self._distinct)

    def saved(self) -> np.ndarray:
        return on(CPU, self._counts).copy()

    def move_to(self, device: torch.device) -> None:
        self._counts, self._distinct = on(device, self._counts), on(device, self._distinct)

    def counts_of(self, ids: Array) -> np.ndarray:
        return on(CPU, take_rows(self._counts, ids))

    def add(self, ids: Array) -> Array:
        """Counts a batch, and returns each of its rows' counts in float32, with this batch included."""
        before = take_rows(self._counts, ids)
        return self._count(ids, before, is_new=before == 0)

    def _count(self, places: Array, before: Array, is_new: Array) -> Array:
        xp = namespace(places)
        before = xp.asarray(before, dtype=xp.float32)
        rising = np.sort(places) if xp is np else places.sort().values
        if xp is np and not np.count_nonzero(rising[1:] == rising[:-1]):  # the usual batch needs a third of the work
            counts = np.minimum(before + 1, _MAX_DRAWS)
            self._distinct += np.count_nonzero(is_new)
            self._counts[places] = counts
            return counts
        repeats = xp.searchsorted(rising, places, side="right") - xp.searchsorted(rising, places)
        counts = (before + xp.asarray(repeats, dtype=xp.float32)).clip(max=_MAX_DRAWS)
        self._distinct = self._distinct + xp.asarray((is_new / repeats).sum() + 0.5, dtype=xp.int64)
        self._counts[places] = xp.asarray(counts, dtype=xp.int16)
        return counts


class SlottedDrawCounts(DrawCounts):
    """The same for carried weights, where the number of rows is not known: a hash table with `_SLOTS` counts.

    An id's low bits pick a slot, and its next eight are its tag. A row that finds another tag in its slot begins the
    count anew. So the counts are exact for up to `_SLOTS` consecutive ids, and too low where there are more.
    """

    def __init__(self, counts_and_tags: np.ndarray) -> None:
        super().__init__(counts_and_tags[0])
        self._tags: Array = counts_and_tags[1].astype(np.uint8)

    def saved(self) -> np.ndarray:
        return np.stack([on(CPU, self._counts), on(CPU, self._tags)])

    def move_to(self, device: torch.device) -> None:
        super().move_to(device)
        self._tags = on(device, self._tags)

    def counts_of(self, ids: Array) -> np.ndarray:
        slots, tags = _slots_and_tags(ids)
        return super().counts_of(slots) * on(CPU, self._tags[slots] == tags)

    def add(self, ids: Array) -> Array:
        slots, tags = _slots_and_tags(ids)
        in_slot = take_rows(self._counts, slots)
        before = in_slot * (take_rows(self._tags, slots) == tags)
        self._tags[slots] = tags
        return self._count(slots, before, is_new=in_slot == 0)


def _slots_and_tags(ids: Array) -> tuple[Array, Array]:
    xp = namespace(ids)
    ids = xp.asarray(ids, dtype=xp.int64)
    return ids & (_SLOTS - 1), xp.asarray(ids >> _SLOTS.bit_length() - 1, dtype=xp.uint8)


def no_draws(reader: Reader) -> DrawCounts:
    """Counts of 0, of the kind that suits the reader's rows."""
    if reader.key_shape:
        return SlottedDrawCounts(np.zeros((2, _SLOTS), np.int16))
    return DrawCounts(np.zeros(len(reader.layout), np.int16))
