"""The feedback loop of a training call.

Each call gathers the batch of all ranks, adds it to the histograms, and returns the penalty times the present weight.
Every so often a call then ends with an *update*: the gap is measured in the slow histogram, and the rule of
`_steering.py` moves the weight. On one device, only the first call and the updates wait for the device.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..measures import Budget, DecisionGap, cell_in_words, disparity_of, logits_of, selection_of
from ..penalty import CENTRES, CPU, Setup, Smoothing, on, rounded_to_float32, without_autocast
from ..ranks import batch_of_all_ranks, rank_and_size, sum_over_ranks
from ..weights import MAX_LABEL, Array, Reader, check_positions_not_labels
from ._gaps import Comparisons, Gaps, HeldOut
from ._histograms import DrawCounts, Histograms, no_draws, share_selected
from ._notices import Notices
from ._penalty import HistogramPenalty, with_gradient
from ._state import Header, Progress, State, early_recent_rows, early_steering
from ._steering import full_window_rows

_MAX_MEMORY = 8192  # rows, for the default
_UPDATES_PER_EPOCH = 20
_ROWS_PER_UPDATE = (256, 2000)  # at least, and at most
_MIN_CALLS_PER_UPDATE = 4

# Stages of a training, in updates
_UNITS_KNOWN = 3  # by then the units of the scores are known
_ORDER_KNOWN = 20  # by then rows in order of group would have shown
_SETTLED = 40  # by then the weight moves slowly, so updates come half as often


class ScoredRows(NamedTuple):
    """(rows, outputs) scores, the keys of their rows, and under equal opportunity or odds their outcomes."""

    scores: Tensor
    keys: Tensor
    outcomes: Tensor | None = None

    def of_all_ranks(self, setup: Setup) -> tuple[ScoredRows, slice]:
        """Returns the global batch, without gradient, and the slice of it that this rank gave."""
        parts, local = batch_of_all_ranks(setup.ranks(), *(self if self.outcomes is not None else self[:2]))
        return ScoredRows(*parts), local


class Controller:
    """Holds the `State` of a `FairnessBudget`, and takes the steps that change it."""

    def __init__(
        self, reader: Reader, budget: Budget, setup: Setup, memory: int | None, smoothing: Smoothing, notices: Notices
    ) -> None:
        self._reader, self._setup, self._notices = reader, setup, notices
        self._selection = selection_of(budget)
        self._comparisons = Comparisons(reader, budget, setup.debias)
        rows = self._comparisons.lookup.scaling.rows
        if memory is None:
            memory = min(2048 + 64 * int(reader.layout.cells.occurring.sum()), _MAX_MEMORY, rows // 2)
        features, self.scores_of = disparity_of(budget).features(setup), disparity_of(budget).scores_of
        self._are_amounts = features.needs_exact_means
        self._penalty = HistogramPenalty(self._comparisons, features, memory, setup.debias, smoothing)
        strata, groups, sets = self._comparisons.factors.shape
        self._first_weight = features.first_weight / strata  # the penalty sums over strata; the task's loss is a mean
        self._rows_per_update = int(np.clip(rows // _UPDATES_PER_EPOCH, *_ROWS_PER_UPDATE))
        self._gradient_sizes = _GradientSizes()
        self._device: torch.device | None = None
        self._empty_histograms = functools.partial(Histograms.empty, cells=strata * groups, sets=sets, top=budget.top)
        self.state = self._new_state(budget)

    def _new_state(self, budget: Budget) -> State:
        reference = -1 if self._comparisons.reference is None else self._comparisons.reference
        histograms, progress = self._empty_histograms(outputs=0), Progress(are_probabilities=not self._are_amounts)
        return State(budget, self._selection.is_low, reference, histograms, no_draws(self._reader), progress)

    @property
    def budget(self) -> Budget:
        return self.state.budget

    @property
    def penalty_weight(self) -> float:
        return rounded_to_float32(self._first_weight * self.state.steering.relative_weight)

    @property
    def signed_gap(self) -> float | None:
        """The training batches' gap at the last update, unless there is none that can be trusted."""
        is_known = self.state.steering.has_gap and not self._notices.are_rows_in_order
        return self.state.steering.gap if is_known else None

    # Every call

    @property
    def may_read(self) -> bool:
        """Whether the next call will wait for the device anyway, if its batch is as large as the last ones."""
        progress = self.state.progress
        calls = progress.calls + 1
        return progress.rows == 0 or self._is_update_due(calls, progress.fresh_rows * calls / max(progress.calls, 1))

    def with_hooks(self, predictions: Tensor) -> Tensor:
        """While the multiplier is at its cap, makes the backward pass record the gradients' sizes."""
        return self._gradient_sizes.with_hooks(predictions) if self.state.steering.updates_at_cap else predictions

    def train_on(self, batch: ScoredRows, weight: float) -> Tensor:
        """Adds a batch to the state, makes an update if one is due, and returns the penalty times `weight`."""
        state, progress, scores = self.state, self.state.progress, batch.scores
        gathered, local = batch.of_all_ranks(self._setup)
        count, device = len(gathered.keys), scores.device
        if count == 0:
            return 0 * scores.sum()
        is_due = self._is_update_due(progress.calls + 1, progress.fresh_rows + count)
        if is_due or progress.rows == 0:
            self._inspect(gathered)
        self._prepare_for(scores)

        draw_weights = 1 / state.draws.add(self._reader.ids(on(device, gathered.keys)))
        penalty = self._weighted_penalty(state.histograms, scores, gathered, local, draw_weights, weight)

        progress.rows += count
        progress.fresh_rows += count
        progress.calls += 1
        if is_due:
            self._update(device)
        return penalty

    def penalty_alone(self, batch: ScoredRows, weight: float) -> Tensor:
        """Returns the penalty of this batch by itself, times `weight`, and leaves the state as it is."""
        gathered, local = batch.of_all_ranks(self._setup)
        scores, device = batch.scores, batch.scores.device
        if len(gathered.keys) == 0:
            return 0 * scores.sum()
        self._move_to(device)
        histograms = self._empty_histograms(outputs=scores.shape[1]).on(device)
        ones = on(device, torch.ones_like(gathered.scores[:, 0]).float())
        return self._weighted_penalty(histograms, scores, gathered, local, ones, weight)

    def _weighted_penalty(
        self,
        histograms: Histograms,
        scores: Tensor,
        gathered: ScoredRows,
        local: slice,
        draw_weights: Array,
        weight: float,
    ) -> Tensor:
        """The penalty of the `gathered` batch, with a gradient by this rank's `scores`, which are its `local` rows."""
        threshold, ranks, progress = self.budget.threshold, self._setup.ranks(), self.state.progress
        all_scores, keys, outcomes = gathered
        if progress.outputs and progress.are_probabilities:  # they crowd near 0 and 1, where bins cannot part them
            scores, all_scores = logits_of(scores), logits_of(all_scores)
            threshold = None if threshold is None else float(logits_of(torch.tensor(threshold, device=CPU)))
        scores, all_scores = self._selection.oriented(scores), self._selection.oriented(all_scores)
        threshold = None if threshold is None else self._selection.oriented(threshold)
        device = scores.device
        with without_autocast(device.type):
            value, gradient = self._penalty(
                histograms, on(device, all_scores.float()), keys, on(device, outcomes), draw_weights, threshold
            )
        n_ranks = 1 if ranks is None else rank_and_size(ranks)[1]  # DDP averages the ranks' gradients
        return with_gradient(scores, weight * value, weight * n_ranks * gradient[local])

    def _inspect(self, batch: ScoredRows) -> None:
        """Makes the checks that read a batch's values. Scores count as probabilities until one is outside 0 to 1."""
        state = self.state
        if state.progress.rows == 0 and self._comparisons.small_groups:
            self._notices.once("small-groups-to-train", groups=self._comparisons.small_groups)
        if state.progress.are_probabilities and bool(((batch.scores < 0) | (batch.scores > 1)).any()):
            state.progress.are_probabilities = False
            state.histograms = self._empty_histograms(outputs=0)
            state.steering.variance = 0.0
        self._reader.checked(batch.keys, len(batch.keys), reads=True)

    def _prepare_for(self, scores: Tensor) -> None:
        """Allocates the histograms for this number of outputs, and moves the state to the scores' device."""
        state, outputs = self.state, scores.shape[1]
        if state.progress.outputs not in (0, outputs):
            raise ValueError(
                f"Expected {state.progress.outputs} outputs, as in earlier batches, but got {outputs}. "
                "Give each model a budget of its own."
            )
        if state.histograms.outputs == 0:
            state.progress.outputs = outputs
            state.histograms = self._empty_histograms(outputs=outputs).on(scores.device)
            state.steering.window_rows = 0.0
        self._move_to(scores.device)

    def _move_to(self, device: torch.device) -> None:
        if device != self._device:
            self._device = device
            self._penalty.move_to(device)
            self.state.histograms = self.state.histograms.on(device)
            self.state.draws.move_to(device)

    # Updates

    def _is_update_due(self, calls: int, rows: float) -> bool:
        """Whether so many calls and rows since the last update are enough for the next."""
        period = self._rows_per_update if self.state.steering.updates < _SETTLED else 2 * self._rows_per_update
        return calls >= _MIN_CALLS_PER_UPDATE and rows >= period

    def _update(self, device: torch.device) -> None:
        progress, steering, histograms = self.state.progress, self.state.steering, self.state.histograms
        epochs = progress.rows / self.state.draws.distinct
        if steering.updates_at_cap:
            steering.raise_cap(*self._gradient_sizes.pop(self._setup.ranks(), device))
        gaps = self._slow_gaps()
        histograms.decay_slow(steering.update(self.budget, gaps, progress.fresh_rows, histograms.slow_rows, epochs))
        variance = float(np.square(on(CPU, histograms.spread), dtype=float).mean())
        # Amounts come in the user's units, which say nothing of the size of the task's loss.
        steering.follow_variance(1.0 if self._are_amounts else variance)
        if self.budget.threshold is not None:
            histograms.selected_share = rounded_to_float32(share_selected(histograms.slow))
        if self.budget.top is not None:
            histograms.follow_top(self.budget.top, progress.fresh_rows, device)
        progress.calls = progress.fresh_rows = 0

        if steering.updates == 1:
            self._check_rows_are_no_labels(device)
        self._notify_of_update(gaps, epochs)

    def _slow_gaps(self) -> Gaps:
        state = self.state
        rows = min(state.histograms.slow_rows, state.steering.window_rows + state.progress.fresh_rows)
        # An exponentially decaying sum is as precise as twice its rows, unless those are the same people again.
        return self._gaps_in(state.histograms.slow, min(2 * rows, state.draws.distinct))

    def _fast_gaps(self) -> Gaps:
        return self._gaps_in(self.state.histograms.fast, self.state.histograms.fast_rows)

    def _gaps_in(self, histogram: Array, rows: float) -> Gaps:
        centre, spread = on(CPU, self.state.histograms.centre), on(CPU, self.state.histograms.spread)
        amounts = self._selection.oriented(centre + spread * CENTRES.double().numpy()[:, None])
        return self._comparisons.gaps(on(CPU, histogram), amounts, self.budget, rows)

    # Held-out rows

    def check_held_out(self, keys: Tensor) -> None:
        """Warns if training has drawn most of these rows."""
        if np.mean(self.state.draws.counts_of(on(self._device or CPU, self._reader.ids(keys))) > 0) > 0.5:
            self._notices.once("observed-training-rows")

    def judged(self, gap: DecisionGap) -> HeldOut:
        """Judges a held-out gap by the budget. For any groups that it leaves out, the training batches' gap counts."""
        held_out = HeldOut.of(gap)
        pairs, cells = self._comparisons.left_out_of(gap)
        if gap.worst is None or not cells:
            return held_out
        self._notices.once("groups-not-held-out", groups=[cell_in_words(self._reader.layout, *cell) for cell in cells])
        over = math.nan  # which does not rank as within the budget
        if self.state.histograms.outputs:
            slow, fast = self._slow_gaps(), self._fast_gaps()
            # The slow histogram is the more precise, but it lags. So the fast one counts too, less two standard errors.
            overs = [
                *(np.abs(slow.signed) - self.budget.aim(slow.errors, margin=0))[slow.among(pairs)],
                *(np.abs(fast.signed) - 2 * fast.errors - self.budget.limit)[fast.among(pairs)],
            ]
            over = rounded_to_float32(max(overs, default=math.nan))
        is_worse = over > held_out.over or (math.isnan(over) and held_out.over <= 0)
        return dataclasses.replace(held_out, over=over) if is_worse else held_out

    def correct_target(self, held_out: HeldOut) -> None:
        """Lowers the target gap if held-out rows show a wider gap than the training batches do, or else restores it."""
        state = self.state
        state.progress.is_observed = False
        if state.steering.has_gap and state.histograms.outputs:
            # A swing of the gap cancels in the slow histogram. If the fast one shows it too, it is not overfitting.
            fast = self._fast_gaps()
            swing = (np.abs(fast.signed) - fast.errors)[fast.is_whole].max(initial=0)
            state.steering.correct_target(held_out.optimism(max(abs(state.steering.gap), swing)))
        if not state.best.rows:
            self._notices.about_observations(self.budget, state.steering, held_out)

    # Notices

    def _check_rows_are_no_labels(self, device: torch.device) -> None:
        """Warns if all rows so far are a few small numbers, as when class labels are passed for positions."""
        first = np.arange(min(MAX_LABEL, len(self._reader.layout)))
        counts = self.state.draws.counts_of(on(device, first))
        if np.count_nonzero(counts) == self.state.draws.distinct:
            check_positions_not_labels(torch.from_numpy(first.repeat(counts)), len(self._reader.layout))

    def _notify_of_update(self, gaps: Gaps, epochs: float) -> None:
        steering, histograms, notices = self.state.steering, self.state.histograms, self._notices
        if steering.updates <= _ORDER_KNOWN:
            shares = self._comparisons.shares_of_groups(on(CPU, histograms.fast)[..., 0, -1].sum(1))
            notices.about_order(shares, self._comparisons.group_shares, histograms.fast_rows)
        if steering.updates >= _ORDER_KNOWN:  # an untrained model's mean can have either sign
            gaps.check_means_are_positive()
        if steering.updates >= _UNITS_KNOWN:
            notices.about_units(self.budget, self.state.progress.are_probabilities)
        # How many a threshold selects, or how amounts spread, is not known until the model has learned its task.
        is_known_early = self.budget.threshold is None and not self._are_amounts
        if steering.updates == _SETTLED or (steering.updates == _UNITS_KNOWN and is_known_early):
            rows = self.state.draws.distinct if steering.updates == _SETTLED else self._comparisons.drawable_rows
            notices.about_noise(self.budget, self._gaps_in(histograms.slow, min(2 * full_window_rows(gaps), rows)))
        notices.about_steering(self.budget, steering, epochs)

    def notify_of_selection(self) -> None:
        if self.budget.threshold is not None and self.state.histograms.outputs:
            self._notices.about_selection(self.budget, share_selected(self.state.histograms.fast))

    def notify_of_last_batches(self) -> None:
        if self.state.histograms.outputs:
            slow = self._slow_gaps()
            slow.check_means_are_positive()
            self._notices.about_last_batches(self.budget, self.state.steering, slow, self._fast_gaps())

    # Loading

    def load(self, saved: Mapping[str, Tensor], header: Header) -> None:
        """Replaces the state by a saved one of any format version."""
        state = self._new_state(self.budget)
        if header.version > 2:
            state.restore(saved, header)
            self.state, self._device = state, None
            return
        # Versions 1 and 2 kept recent rows in place of histograms, so those rows are trained on again.
        steering = early_steering(saved, self.budget, self._comparisons, self._first_weight)
        self.state, self._device = state, None
        if recent := early_recent_rows(saved, len(self._reader.layout), self.budget, self._penalty.memory):
            scores, rows, outcomes, draws = recent
            if scores.shape[1] == 1 and len(rows):  # several outputs were kept in other units
                self.train_on(ScoredRows(scores, rows, outcomes), weight=0)
            draws = np.maximum(draws, state.draws.counts_of(np.arange(len(draws))))
            state.draws, state.progress.rows = DrawCounts(draws), int(draws.sum())
            self._device = None
        state.steering = steering


class _GradientSizes:
    """Sums the L1 norms of the task's gradient and the penalty's, by the predictions, for `Steering.raise_cap`.

    They tell a large loss, such as a sum, from a slow model. The task's norm is 0 unless its loss is computed from the
    tensor that the budget gets, in any shape.
    """

    def __init__(self) -> None:
        self._sizes: Tensor | None = None

    def with_hooks(self, predictions: Tensor) -> Tensor:
        """Returns a view for the penalty alone to use, so that its gradient can be told from the total."""
        if predictions.is_leaf:  # its hooks would outlive the step
            return predictions
        for_penalty = predictions.view_as(predictions)
        shape = predictions.shape
        gradients: list[Tensor] = []

        def add(total: Tensor) -> None:
            total = total.reshape(shape)
            penalty = gradients.pop() if gradients else torch.zeros_like(total)
            sizes = torch.stack([total - penalty, penalty]).detach().float().abs().flatten(1).sum(1)
            self._sizes = sizes if self._sizes is None else self._sizes + sizes

        for_penalty.register_hook(gradients.append)
        _before_reshaping(predictions).register_hook(add)
        return for_penalty

    def pop(self, ranks: dist.ProcessGroup | None, device: torch.device) -> list[float]:
        """Returns the summed sizes of the task's and the penalty's gradients on all ranks, and resets them."""
        sizes = torch.zeros(2, device=device) if self._sizes is None else self._sizes
        self._sizes = None
        return sum_over_ranks(ranks, sizes)[0].tolist()


def _before_reshaping(predictions: Tensor) -> Tensor:
    """For `out.squeeze()` and the like, `out`: the task's loss may use that, or another view of it."""
    base = predictions._base  # noqa: SLF001
    if base is None or base.is_leaf or base.numel() != predictions.numel():
        return predictions
    return base if base.is_contiguous() and predictions.is_contiguous() else predictions
