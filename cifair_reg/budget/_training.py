"""A training call: the batch of all ranks joins the histograms, and every so often a check moves the weight."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..measures import Budget, DecisionGap, NoShareError, cell_in_words, disparity_of, logits_of, selection_of
from ..penalty import CENTRES, CPU, Setup, on, rounded_to_float32, without_autocast
from ..ranks import batch_of_all_ranks, rank_and_size
from ..weights import MAX_LABEL, Array, Reader, check_positions_not_labels
from ._comparisons import Comparisons, Distances
from ._draws import Draws, draws_for
from ._gradients import GradientSizes
from ._held_out import HeldOut
from ._histograms import Histograms, share_selected
from ._migration import migrated_ring, migrated_steering
from ._notices import Notices
from ._state import Progress, State
from ._steering import full_tally_rows
from ._term import Rows, Term, with_gradient

_MAX_MEMORY = 8192
_CHECKS_PER_EPOCH = 20
_ROWS_PER_CHECK = (256, 2000)  # at least, and at most
_MIN_CALLS_PER_CHECK = 4

# Numbers of checks
_UNITS_KNOWN = 3  # by then the units of the scores are known
_SHUFFLED = 20  # about an epoch, in which rows in order of group would show
_SETTLED = 40  # by then the weight moves slowly


class Scored(NamedTuple):
    """A batch: (rows, outputs) scores, the keys of their rows, and under equal opportunity or odds their outcomes."""

    scores: Tensor
    keys: Tensor
    outcomes: Tensor | None = None

    def of_all_ranks(self, setup: Setup) -> tuple[Scored, slice]:
        """The global batch, without gradient, and where this rank's rows are in it."""
        parts, own = batch_of_all_ranks(setup.ranks(), *(self if self.outcomes is not None else self[:2]))
        return Scored(*parts), own


def _check_positive(distances: Distances) -> None:
    if distances.lowest_mean <= 0:
        raise NoShareError.of("that of a group in the training batches", distances.lowest_mean)


class Training:
    """The state of a `FairnessBudget` in training, and the steps that change it."""

    def __init__(
        self,
        reader: Reader,
        budget: Budget,
        setup: Setup,
        memory: int | None,
        smoothing: tuple[float, bool],
        notices: Notices,
    ) -> None:
        self._reader, self._setup, self._notices = reader, setup, notices
        self._selection = selection_of(budget)
        self._comparisons = Comparisons(reader, budget, setup.debias)
        rows = self._comparisons.lookup.scaling.rows
        if memory is None:
            memory = min(2048 + 64 * int(reader.layout.cells.occurring.sum()), _MAX_MEMORY, rows // 2)
        self._features = disparity_of(budget).features(setup)
        self.scores_of = disparity_of(budget).scores_of
        self._term = Term(self._comparisons, self._features, memory, setup.debias, smoothing)
        # The penalty is a sum over the strata, and the task's loss a mean.
        self._first_weight = self._features.first_weight / len(self._comparisons.factors)
        self._period = int(np.clip(rows // _CHECKS_PER_EPOCH, *_ROWS_PER_CHECK))
        self._gradients = GradientSizes()
        self._device: torch.device | None = None
        strata, groups, sets = self._comparisons.factors.shape
        self._empty = functools.partial(Histograms.empty, cells=strata * groups, sets=sets, top=budget.top)
        self.state = self._new_state(budget)

    def _new_state(self, budget: Budget) -> State:
        reference = -1 if self._comparisons.reference is None else self._comparisons.reference
        draws = draws_for(self._reader)
        progress = Progress(are_probabilities=not self._features.needs_exact_means)  # amounts stay as they are
        return State(budget, self._selection.is_low, reference, self._empty(outputs=0), draws, progress)

    @property
    def budget(self) -> Budget:
        return self.state.budget

    @property
    def weight(self) -> float:
        return rounded_to_float32(self._first_weight * self.state.steering.weight)

    @property
    def signed_gap(self) -> float | None:
        is_known = self.state.steering.has_gap and not self._notices.are_rows_in_order
        return self.state.steering.gap if is_known else None

    @property
    def may_read(self) -> bool:
        """Whether the next call will wait for the device anyway, if its batch is like the last ones."""
        progress = self.state.progress
        calls = progress.calls + 1
        return progress.rows == 0 or self._is_due(calls, progress.fresh_rows * calls / max(progress.calls, 1))

    def check_held_out(self, keys: Tensor) -> None:
        if np.mean(self.state.draws.counts_of(on(self._device or CPU, self._reader.ids(keys))) > 0) > 0.5:
            self._notices.once("observed-training-rows")

    def with_hooks(self, predictions: Tensor) -> Tensor:
        return self._gradients.with_hooks(predictions) if self.state.steering.checks_at_limit else predictions

    def penalty(self, batch: Scored, weight: float) -> Tensor:
        """Adds a batch to the state, and returns the weighted penalty."""
        state, progress, scores = self.state, self.state.progress, batch.scores
        (all_scores, keys, outcomes), own = batch.of_all_ranks(self._setup)
        count, device = len(keys), scores.device
        if count == 0:
            return 0 * scores.sum()
        is_due = self._is_due(progress.calls + 1, progress.fresh_rows + count)
        if is_due or progress.rows == 0:
            self._look_at(all_scores)
            self._reader.checked(keys, count, reads=True)
        self._prepare_for(scores)

        draws = state.draws.add(self._reader.ids(on(device, keys)), progress.rows)
        rows = Rows(keys, on(device, outcomes), 1 / draws)  # each person counts once, however often they are drawn
        penalty = self._penalty(state.histograms, rows, all_scores, scores, own, weight)

        progress.rows += count
        progress.fresh_rows += count
        progress.calls += 1
        if is_due:
            self._check(device)
        return penalty

    def penalty_alone(self, batch: Scored, weight: float) -> Tensor:
        """The weighted penalty of this batch by itself. It leaves the state as it is."""
        (all_scores, keys, outcomes), own = batch.of_all_ranks(self._setup)
        scores, device = batch.scores, batch.scores.device
        if len(keys) == 0:
            return 0 * scores.sum()
        self._move_to(device)
        rows = Rows(keys, on(device, outcomes), on(device, torch.ones_like(all_scores[:, 0]).float()))
        return self._penalty(self._empty(outputs=scores.shape[1]).on(device), rows, all_scores, scores, own, weight)

    def _penalty(
        self, histograms: Histograms, rows: Rows, all_scores: Tensor, scores: Tensor, own: slice, weight: float
    ) -> Tensor:
        """`scores` are this rank's `own` among those of all ranks."""
        threshold, ranks = self.budget.threshold, self._setup.ranks()
        progress = self.state.progress
        if progress.outputs and progress.are_probabilities:  # they crowd near 0 and 1, where bins cannot part them
            scores, all_scores = logits_of(scores), logits_of(all_scores)
            threshold = None if threshold is None else float(logits_of(torch.tensor(threshold, device=CPU)))
        scores, all_scores = self._selection.oriented(scores), self._selection.oriented(all_scores)
        threshold = None if threshold is None else self._selection.oriented(threshold)
        values = on(scores.device, all_scores.float())
        with without_autocast(scores.device.type):
            value, gradient = self._term(histograms, rows, values, threshold)
        size = 1 if ranks is None else rank_and_size(ranks)[1]  # DDP averages the ranks' gradients
        return with_gradient(scores, weight * value, weight * size * gradient[own])

    def _is_due(self, calls: int, rows: float) -> bool:
        period = self._period if self.state.steering.checks < _SETTLED else 2 * self._period
        return calls >= _MIN_CALLS_PER_CHECK and rows >= period

    def _look_at(self, scores: Tensor) -> None:
        """Reads a batch's values, which only the first call and a check may do."""
        state = self.state
        if state.progress.rows == 0 and self._comparisons.small_groups:
            self._notices.once("small-groups-to-train", groups=self._comparisons.small_groups)
        if state.progress.are_probabilities and bool(((scores < 0) | (scores > 1)).any()):
            state.progress.are_probabilities = False
            state.histograms = self._empty(outputs=0)
            state.steering.variance = 0.0

    def _prepare_for(self, scores: Tensor) -> None:
        state, outputs = self.state, scores.shape[1]
        if state.progress.outputs not in (0, outputs):
            raise ValueError(
                f"Expected {state.progress.outputs} outputs, as in earlier batches, but got {outputs}. "
                "Give each model a budget of its own."
            )
        if state.histograms.outputs == 0:
            state.progress.outputs = outputs
            state.histograms = self._empty(outputs=outputs).on(scores.device)
            state.steering.rows = 0.0
        self._move_to(scores.device)

    def _move_to(self, device: torch.device) -> None:
        if device != self._device:
            self._device = device
            self._term.move_to(device)
            self.state.histograms = self.state.histograms.on(device)
            self.state.draws.move_to(device)

    def _check(self, device: torch.device) -> None:
        progress, steering, histograms = self.state.progress, self.state.steering, self.state.histograms
        people = self.state.draws.people
        epochs = progress.rows / people
        if steering.checks_at_limit:
            steering.follow_gradients(*self._gradients.pop(self._setup.ranks(), device))
        distances = self._tally_distances(people)
        decay = steering.check(self.budget, distances, progress.fresh_rows, histograms.tally_rows, epochs)
        histograms.fade_tally(decay)
        # Amounts come in their own units, which say nothing of the size of the task's loss.
        variance = float(np.square(on(CPU, histograms.spread), dtype=float).mean())
        steering.follow_variance(1.0 if self._features.needs_exact_means else variance)
        if self.budget.threshold is not None:
            histograms.follow_selection()
        if self.budget.top is not None:
            histograms.follow_top(self.budget.top, progress.fresh_rows, device)
        progress.calls = progress.fresh_rows = 0

        if steering.checks == 1:
            self._check_rows_are_no_labels(device)
        self._notify(distances, people, epochs)

    def _check_rows_are_no_labels(self, device: torch.device) -> None:
        first = np.arange(min(MAX_LABEL, len(self._reader.layout)))
        counts = self.state.draws.counts_of(on(device, first)).astype(int)
        if np.count_nonzero(counts) == self.state.draws.people:
            check_positions_not_labels(torch.from_numpy(first.repeat(counts)), len(self._reader.layout))

    def _tally_distances(self, people: int) -> Distances:
        histograms = self.state.histograms
        rows = min(histograms.tally_rows, self.state.steering.rows + self.state.progress.fresh_rows)
        # A fading sum is as precise as twice its rows, unless those are the same people again.
        return self._distances(histograms.tally, min(2 * rows, people))

    def _distances(self, histogram: Array, rows: float) -> Distances:
        centre, spread = on(CPU, self.state.histograms.centre), on(CPU, self.state.histograms.spread)
        amounts = self._selection.oriented(centre + spread * CENTRES.double().numpy()[:, None])
        return self._comparisons.distances(on(CPU, histogram), amounts, self.budget, rows)

    def _notify(self, distances: Distances, people: int, epochs: float) -> None:
        steering, histograms, notices = self.state.steering, self.state.histograms, self._notices
        if steering.checks <= _SHUFFLED:
            shares = self._comparisons.shares_of_groups(on(CPU, histograms.recent)[..., 0, -1].sum(1))
            notices.about_order(shares, self._comparisons.group_shares, histograms.recent_rows)
        if steering.checks >= _SHUFFLED:  # an untrained model's mean can have either sign
            _check_positive(distances)
        if steering.checks >= _UNITS_KNOWN:
            notices.about_units(self.budget, self.state.progress.are_probabilities)
        # How many a threshold selects, or how amounts spread, is not known until the model has learned its task.
        is_known_early = self.budget.threshold is None and not self._features.needs_exact_means
        if steering.checks == _SETTLED or (steering.checks == _UNITS_KNOWN and is_known_early):
            rows = people if steering.checks == _SETTLED else self._comparisons.rows
            at_best = self._distances(histograms.tally, min(2 * full_tally_rows(distances), rows))
            notices.about_noise(self.budget, at_best)
        notices.about_steering(self.budget, steering, epochs)

    def judged(self, gap: DecisionGap) -> HeldOut:
        """What a held-out gap says of the model. The training batches speak for any groups that it leaves out."""
        held_out = HeldOut.of(gap)
        pairs, cells = self._comparisons.left_out_of(gap)
        if gap.worst is None or not cells:
            return held_out
        self._notices.once("groups-not-held-out", groups=[cell_in_words(self._reader.layout, *cell) for cell in cells])
        over = math.nan  # which does not rank as within the budget
        if self.state.histograms.outputs:
            tally, recent = self._tally_distances(self.state.draws.people), self._recent_distances()
            # The tally is the more precise, but it lags, so the last batches count where they are sure.
            overs = [
                *(np.abs(tally.signed) - self.budget.aim(tally.errors, margin=0))[tally.among(pairs)],
                *(np.abs(recent.signed) - 2 * recent.errors - self.budget.limit)[recent.among(pairs)],
            ]
            over = rounded_to_float32(max(overs, default=math.nan))
        is_worse = over > held_out.over or (math.isnan(over) and held_out.over <= 0)
        return dataclasses.replace(held_out, over=over) if is_worse else held_out

    def correct_aim(self, held_out: HeldOut) -> None:
        state = self.state
        state.progress.is_observed = False
        if state.steering.has_gap and state.histograms.outputs:
            # A swing of the gap cancels in the tally. If the last batches show it too, it is not overfitting.
            recent = self._recent_distances()
            swing = (np.abs(recent.signed) - recent.errors)[recent.is_whole].max(initial=0)
            state.steering.correct(held_out.optimism(max(abs(state.steering.gap), swing)))
        if not state.best.rows:
            self._notices.about_observations(self.budget, state.steering, held_out)

    def notify_of_selection(self) -> None:
        if self.budget.threshold is not None and self.state.histograms.outputs:
            self._notices.about_selection(self.budget, share_selected(self.state.histograms.recent))

    def notify_of_last_batches(self) -> None:
        if self.state.histograms.outputs:
            tally = self._tally_distances(self.state.draws.people)
            _check_positive(tally)
            self._notices.about_last_batches(self.budget, self.state.steering, tally, self._recent_distances())

    def _recent_distances(self) -> Distances:
        return self._distances(self.state.histograms.recent, self.state.histograms.recent_rows)

    def load(self, tensors: Mapping[str, Tensor], has_same_groups: bool) -> None:
        self.state, self._device = self.state.with_tensors(tensors, self._reader, has_same_groups), None

    def migrate(self, numbers: Tensor, ring: Tensor | None) -> None:
        steering = migrated_steering(numbers, self.budget, self._comparisons, self._first_weight)
        state = self._new_state(self.budget)
        self.state, self._device = state, None
        recent = () if ring is None else migrated_ring(ring, len(self._reader.layout), self.budget, self._term.memory)
        if recent:
            points, rows, outcomes = map(torch.from_numpy, recent[:3])
            if points.shape[1] == 1 and len(rows):  # several outputs were kept in other units
                self.penalty(Scored(points, rows, None if self.budget.equal == "selection" else outcomes), weight=0)
            draws = recent[3]
            draws = np.maximum(draws, state.draws.counts_of(np.arange(len(draws))))
            state.draws = Draws.of(draws)
            state.progress.rows = int(draws.sum())
            self._device = None
        state.steering = steering
