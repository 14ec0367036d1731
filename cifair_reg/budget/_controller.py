"""The feedback loop of a training call.

In each call, every rank bins its own rows. One all-reduce adds up their sums, which join the histograms, and the call
returns the penalty times the present weight. Every so often a call then ends with an *update*: the gap is measured in
the slow histogram, and the rule of `_steering.py` moves the weight.

Only the first call and the updates read from the device, and an update reads once. So on several devices the host does
not know how many rows the other ranks bring. It times the updates by calls, from the mean size of a batch as last read.
That may have been small by accident, so it also reads if `_MAX_CALLS_UNREAD` calls have passed without an update.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..measures import Budget, DecisionGap, cell_in_words, disparity_of, logits_of, selection_of
from ..penalty import CENTRES, CPU, Setup, Smoothing, joined, on, parted, rounded_to_float32, without_autocast
from ..ranks import reduced
from ..weights import MAX_LABEL, Array, Reader, check_positions_not_labels
from ._draws import MAX_DRAWS, DrawCounts, no_draws
from ._gaps import Comparisons, Gaps, HeldOut
from ._histograms import Histograms, share_selected
from ._notices import Notices
from ._penalty import Batch, HistogramPenalty, with_gradient
from ._state import Header, Progress, State, early_recent_rows, early_steering
from ._steering import full_window_rows

_MAX_MEMORY = 8192  # rows, for the default
_UPDATES_PER_EPOCH = 20
_ROWS_PER_UPDATE = (256, 2000)  # at least, and at most
_MIN_CALLS_PER_UPDATE = 4
_MAX_CALLS_UNREAD = 128  # an update comes sooner, unless all ranks together have under 32 rows a call
_RECOUNT_GROWTH = 1.25  # of the rows trained on, from one recount of the draws to the next

# Stages of a training, in updates
_UNITS_KNOWN = 3  # by then the units of the scores are known
_ORDER_KNOWN = 20  # by then rows in order of group would have shown
_SETTLED = 40  # by then the weight moves slowly, so updates come half as often


class ScoredRows(NamedTuple):
    """(rows, outputs) scores, the keys of their rows, and under equal opportunity or odds their outcomes.

    `is_invalid` masks the rows whose key or outcome is not a possible one, where checking that would wait for a device.
    """

    scores: Tensor
    keys: Tensor
    outcomes: Tensor | None = None
    is_invalid: Tensor | None = None


class Controller:
    """Holds the `State` of a `FairnessBudget`, and takes the steps that change it."""

    def __init__(
        self,
        reader: Reader,
        budget: Budget,
        setup: Setup,
        memory: int | None,
        smoothing: Smoothing,
        notices: Notices,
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
        # Totals since the last read: of the rows, the invalid ones, and any with a score that is no probability.
        self._unread: Array = np.zeros(3, np.float32)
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
        """Whether the next call is a first one, which waits for the device anyway."""
        return self.state.progress.usual_rows == 0

    def with_hooks(self, predictions: Tensor) -> Tensor:
        """While the multiplier is at its cap, makes the backward pass record the gradients' sizes."""
        return self._gradient_sizes.with_hooks(predictions) if self.state.steering.updates_at_cap else predictions

    def train_on(self, batch: ScoredRows, weight: float) -> Tensor:
        """Adds a batch to the state, makes an update if one is due, and returns the penalty times `weight`."""
        state, progress, scores = self.state, self.state.progress, batch.scores
        if progress.usual_rows == 0:
            self._begin(scores)
        if progress.usual_rows == 0:
            return 0 * scores.sum()
        self._prepare_for(scores)
        progress.calls += 1
        draw_weights = state.draws.note(self._reader.ids(on(scores.device, batch.keys)))
        is_due = self._is_update_due()
        penalty, totals = self._weighted_penalty(state.histograms, batch, draw_weights, weight, is_due)
        self._unread = self._unread + totals
        if self._setup.ranks() is None:
            self._count(len(scores))
        if is_due:
            self._update(scores.device)
        elif self._setup.ranks() is None or scores.is_cpu or progress.calls % _MAX_CALLS_UNREAD == 0:
            if self._setup.ranks() is not None:
                self.read_totals()
            progress.usual_rows = math.ceil(progress.fresh_rows / progress.calls) or progress.usual_rows
        return penalty

    def penalty_alone(self, batch: ScoredRows, weight: float) -> Tensor:
        """Returns the penalty of this batch by itself, times `weight`, and leaves the state as it is."""
        self._move_to(batch.scores.device)
        histograms = self._empty_histograms(outputs=batch.scores.shape[1]).on(batch.scores.device)
        return self._weighted_penalty(histograms, batch, None, weight, False)[0]

    def _weighted_penalty(
        self, histograms: Histograms, rows: ScoredRows, draw_weights: Array | None, weight: float, is_due: bool
    ) -> tuple[Tensor, Array]:
        """Returns the penalty of all ranks' rows, with a gradient by this rank's scores; and totals for `_unread`."""
        threshold, progress = self.budget.threshold, self.state.progress
        scores, device = rows.scores, rows.scores.device
        is_invalid = np.zeros(len(scores), bool) if rows.is_invalid is None else on(device, rows.is_invalid)
        flags = [is_invalid[:, None]] * 2  # the second counts only where an update follows
        if progress.outputs and progress.are_probabilities:  # they crowd near 0 and 1, where bins cannot part them
            if is_due:
                flags[1] = _is_no_probability(on(device, scores.detach().float()))
            scores = logits_of(scores)
            threshold = None if threshold is None else _logit_of(threshold)
        scores = self._selection.oriented(scores)
        threshold = None if threshold is None else self._selection.oriented(threshold)
        batch = Batch(
            on(device, scores.detach().float()), threshold, rows.keys, on(device, rows.outcomes), draw_weights, flags
        )
        usual_rows = progress.usual_rows if histograms is self.state.histograms else None
        with without_autocast(device.type):
            value, gradient, totals = self._penalty(histograms, batch, self._setup.ranks(), usual_rows, weight)
        return with_gradient(scores, value, gradient), totals

    def _begin(self, scores: Tensor) -> None:
        """Reads how many rows the ranks bring, and whether their scores may be probabilities."""
        found = torch.stack([scores.new_full((), len(scores)), _is_no_probability(scores.detach()).sum().to(scores)])
        self.state.progress.usual_rows, others = map(int, reduced(self._setup.ranks(), found).tolist())
        if others:
            self._take_scores_as_they_are()
        if self._comparisons.small_groups:
            self._notices.once("small-groups-to-train", groups=self._comparisons.small_groups)

    def _take_scores_as_they_are(self) -> None:
        """Scores count as probabilities until one is outside 0 to 1. The histograms of their logits are then void."""
        if self.state.progress.are_probabilities:
            self.state.progress.are_probabilities, self.state.steering.variance = False, 0.0
            self.state.histograms = self._empty_histograms(outputs=0)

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
            self._unread = on(device, self._unread)

    # Updates

    def _is_update_due(self) -> bool:
        progress = self.state.progress
        period = self._rows_per_update if self.state.steering.updates < _SETTLED else 2 * self._rows_per_update
        return progress.calls >= _MIN_CALLS_PER_UPDATE and progress.calls * progress.usual_rows >= period

    def _count(self, rows: int) -> None:
        self.state.progress.rows += rows
        self.state.progress.fresh_rows += rows

    def read_totals(self, totals: np.ndarray | None = None) -> None:
        """Counts the `_unread` rows, and raises if any was invalid. It reads those totals unless they are given."""
        rows, invalid, no_probabilities = on(CPU, self._unread) if totals is None else totals
        self._unread = 0 * self._unread
        if self._setup.ranks() is not None:  # one process counts its rows as they come
            self._count(int(rows))
        if invalid:
            raise ValueError(
                f"{int(invalid)} rows of the latest batches have a position outside the table, weights from another "
                "model, or an outcome other than 0 and 1. Drop such rows, as padding, before the call."
            )
        if no_probabilities:
            self._take_scores_as_they_are()

    def _update(self, device: torch.device) -> None:
        state, ranks = self.state, self._setup.ranks()
        progress, steering, histograms = state.progress, state.steering, state.histograms
        wanted = {"totals": self._unread} | {
            name: getattr(histograms, name) for name in ("centre", "spread", "fast", "slow")
        }
        if steering.updates_at_cap:
            wanted["gradients"] = reduced(ranks, on(device, self._gradient_sizes.pop(device)))
        if not progress.has_recounted:
            wanted["draws"] = state.draws.recount(ranks)
        read = dict(zip(wanted, parted(on(CPU, joined([*wanted.values()])), [*wanted.values()]), strict=True))
        if "draws" in read:
            state.draws.adopt(read.pop("draws"))
        if "gradients" in read:
            steering.raise_cap(*read.pop("gradients").tolist())
        self.read_totals(read.pop("totals"))
        fresh_rows, calls, progress.calls = progress.fresh_rows, progress.calls, 0
        stages = [int(math.log(max(rows, 1), _RECOUNT_GROWTH)) for rows in (progress.rows, progress.rows + fresh_rows)]
        progress.usual_rows, progress.has_recounted = math.ceil(fresh_rows / calls), stages[0] == stages[1]
        if state.histograms.outputs == 0 or fresh_rows == 0:
            progress.fresh_rows = 0
            return

        on_host, epochs = dataclasses.replace(histograms, **read), progress.rows / max(state.draws.distinct, 1)
        gaps, progress.fresh_rows = self._slow_gaps(on_host), 0
        slow_rows, multiple = histograms.slow_rows + fresh_rows, progress.usual_rows / _ROWS_PER_UPDATE[1]
        decay = steering.update(self.budget, gaps, fresh_rows, slow_rows, epochs, multiple)
        histograms.decay_slow(decay, fresh_rows)
        # Amounts come in the user's units, which say nothing of the size of the task's loss.
        steering.follow_variance(1.0 if self._are_amounts else float(np.square(on_host.spread, dtype=float).mean()))
        if self.budget.threshold is not None:
            histograms.selected_share = rounded_to_float32(share_selected(on_host.slow))
        if self.budget.top is not None:
            histograms.follow_top(self.budget.top, on_host.fast, fresh_rows, device)

        if steering.updates == 1:
            self._check_rows_are_no_labels(device)
        self._notify_of_update(on_host, gaps, epochs)

    def _slow_gaps(self, on_host: Histograms) -> Gaps:
        state = self.state
        rows = min(on_host.slow_rows, state.steering.window_rows) + state.progress.fresh_rows
        # An exponentially decaying sum is as precise as twice its rows, unless those are the same people again.
        return self._gaps_in(on_host, on_host.slow, min(2 * rows, max(state.draws.distinct, 1)))

    def _gaps_in(self, on_host: Histograms, histogram: np.ndarray, rows: float) -> Gaps:
        amounts = self._selection.oriented(on_host.centre + on_host.spread * CENTRES.double().numpy()[:, None])
        return self._comparisons.gaps(histogram, amounts, self.budget, rows)

    def _latest_gaps(self) -> tuple[Gaps, Gaps]:
        """Reads the slow and the fast histogram's gaps, outside an update."""
        self.read_totals()
        on_host = self.state.histograms.on(CPU)
        return self._slow_gaps(on_host), self._gaps_in(on_host, on_host.fast, on_host.fast_rows)

    # Held-out rows

    def check_held_out(self, keys: Tensor) -> None:
        """Warns if training has drawn most of these rows. All ranks must call it, since it recounts the draws."""
        draws, device = self.state.draws, self._device or CPU
        if self._device is not None and not self.state.progress.is_observed:
            draws.adopt(on(CPU, draws.recount(self._setup.ranks())))
        if np.mean(on(CPU, draws.counts_of(on(device, self._reader.ids(keys)))) > 0) > 0.5:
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
            slow, fast = self._latest_gaps()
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
            _, fast = self._latest_gaps()
            swing = (np.abs(fast.signed) - fast.errors)[fast.is_whole].max(initial=0)
            state.steering.correct_target(held_out.optimism(max(abs(state.steering.gap), swing)))
        if not state.best.rows:
            self._notices.about_observations(self.budget, state.steering, held_out)

    # Notices

    def _check_rows_are_no_labels(self, device: torch.device) -> None:
        """Warns if all rows so far are a few small numbers, as when class labels are passed for positions."""
        first = np.arange(min(MAX_LABEL, len(self._reader.layout)))
        if self.state.draws.distinct > len(first) or 10 * self.state.draws.distinct > len(self._reader.layout):
            return
        counts = on(CPU, self.state.draws.counts_of(on(device, first)))
        if np.count_nonzero(counts) == self.state.draws.distinct:
            check_positions_not_labels(torch.from_numpy(first.repeat(counts)), len(self._reader.layout))

    def _notify_of_update(self, histograms: Histograms, gaps: Gaps, epochs: float) -> None:
        steering, notices = self.state.steering, self._notices
        if steering.updates <= _ORDER_KNOWN:
            shares = self._comparisons.shares_of_groups(histograms.fast[..., 0, -1].sum(1))
            notices.about_order(shares, self._comparisons.group_shares, histograms.fast_rows)
        if steering.updates >= _ORDER_KNOWN:  # an untrained model's mean can have either sign
            gaps.check_means_are_positive()
        if steering.updates >= _UNITS_KNOWN:
            notices.about_units(self.budget, self.state.progress.are_probabilities)
        # How many a threshold selects, or how amounts spread, is not known until the model has learned its task.
        is_known_early = self.budget.threshold is None and not self._are_amounts
        if steering.updates == _SETTLED or (steering.updates == _UNITS_KNOWN and is_known_early):
            rows = self.state.draws.distinct if steering.updates == _SETTLED else self._comparisons.drawable_rows
            notices.about_noise(
                self.budget, self._gaps_in(histograms, histograms.slow, min(2 * full_window_rows(gaps), rows))
            )
        notices.about_steering(self.budget, steering, epochs)

    def notify_of_selection(self) -> None:
        if self.budget.threshold is not None and self.state.histograms.outputs:
            self._notices.about_selection(self.budget, share_selected(self.state.histograms.fast))

    def notify_of_last_batches(self) -> None:
        if self.state.histograms.outputs:
            slow, fast = self._latest_gaps()
            slow.check_means_are_positive()
            self._notices.about_last_batches(self.budget, self.state.steering, slow, fast)

    # Loading

    def load(self, saved: Mapping[str, Tensor], header: Header) -> None:
        """Replaces the state by a saved one of any format version."""
        state, self._unread = self._new_state(self.budget), np.zeros(3, np.float32)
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
            self.read_totals()
            draws = np.maximum(draws, np.bincount(rows, minlength=len(draws))).clip(max=MAX_DRAWS).astype(int)
            state.draws, state.progress.rows = DrawCounts(draws), int(draws.sum())
            state.progress.usual_rows = 0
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

    def pop(self, device: torch.device) -> Tensor:
        """Returns the summed sizes of the task's and the penalty's gradients, and resets them."""
        sizes, self._sizes = self._sizes, None
        return torch.zeros(2, dtype=torch.float32, device=device) if sizes is None else sizes


@functools.lru_cache(64)
def _logit_of(probability: float) -> float:
    return float(logits_of(torch.tensor(probability, dtype=torch.float32, device=CPU)))


def _is_no_probability(scores: Array) -> Array:
    return ((scores < 0) | (scores > 1)).any(1)[:, None]


def _before_reshaping(predictions: Tensor) -> Tensor:
    """For `out.squeeze()` and the like, `out`: the task's loss may use that, or another view of it."""
    base = predictions._base  # noqa: SLF001
    if base is None or base.is_leaf or base.numel() != predictions.numel():
        return predictions
    return base if base.is_contiguous() and predictions.is_contiguous() else predictions
