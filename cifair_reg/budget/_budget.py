"""The penalty with a weight that steers itself."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..measures import (
    Budget,
    budget_of,
    checked_outcomes,
    decision_gap,
    distance_in_words,
    failing_slices,
    is_surely_over,
    large_groups_of,
    limit_in_words,
    small_groups_note,
)
from ..penalty import as_points, is_training_call, moved
from ..ranks import rank_and_size, rows_of_all_ranks, running_group
from ..weights import PropensityWeights, Rows, check_positions_not_labels, check_table, checked_batch, latest_of_each
from ._cut_off import CutOffTerm
from ._helm import UNKNOWN, Helm
from ._outputs import points_of, scores_of
from ._penalty import BudgetPenalty, table_to_train_on
from ._view import Chunk, View
from ._watch import Watch

FORMAT_VERSION = 2  # version 1 holds the level of another rule, and no tally
_USUAL_GAP = 0.1
_MAX_MEMORY = 8192
_CHECK_ROWS, _CHECK_CALLS = (256, 2000), 4
_MAX_SETS = 12  # with more, the penalty sees only those that were the worst at the last check
_AGREEING = 0.2  # an excess up to which the training rows call the model about fair


@dataclasses.dataclass
class _Clock:
    """Checks come every so many rows, but only calls can be counted without waiting for a device."""

    calls: int = 0
    due: int = _CHECK_CALLS  # in calls
    checked: int = 0  # in rows


class FairnessBudget(nn.Module):
    """The term to add to a loss so that a model stays within a budget. Its weight steers itself.

    The task's loss should be a mean over the batch. Calls in eval mode or without gradients change nothing. Under DDP
    every rank must make each call, `observe` too, and all then hold the same state.

    Args:
        table: from `fit_weights` or `balance_weights`. It is capped here, for training.
        max_gap: the budget; 0.05 is 5 points between groups' selection rates, at any threshold.
        budget: in place of `max_gap`, a `Budget`. Its `threshold` is put on the predictions as you pass them: give
            probabilities for a threshold of 0.5, or logits for one of 0.
        multiclass: whether several outputs are one logit per class. By default they are made fair both that way and
            each by itself, which is safe for any task. Saying which is quicker, and can keep more accuracy. A
            cut-off is put on each output by itself, unless this says that they are logits.
        memory: rows that join each batch; by default 2,048 and 64 more a group, but at most half the table.
        options: for `InterventionalFairnessLoss`, such as `process_group`. The bandwidth is "robust" unless given.

    Examples:
        >>> table = PropensityWeights(torch.ones(1000), torch.arange(1000) % 2)
        >>> fairness, out = FairnessBudget(table, max_gap=0.1), (torch.randn(1000) + table.group).requires_grad_()
        >>> for rows in torch.randperm(1000).split(50):
        ...     loss = out[rows].square().mean() + fairness(out[rows], rows)
        >>> fairness.penalty_weight > 0
        True
    """

    def __init__(
        self,
        table: PropensityWeights,
        max_gap: float = _USUAL_GAP,
        *,
        budget: Budget | None = None,
        multiclass: bool | None = None,
        memory: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        check_table(table)
        self.budget = budget_of(max_gap, budget, _USUAL_GAP)
        self.table, self.multiclass = table, multiclass
        if memory is None:
            memory = min(2048 + 64 * int(table.cells.counts().count_nonzero()), _MAX_MEMORY, len(table) // 2)
        options = {"bandwidth": "robust", **options, "memory": memory or 1}
        self._loss = BudgetPenalty(table_to_train_on(table, self.budget), **options)
        self._sync = options.get("sync", True), options.get("process_group")
        self._helm = Helm(View(self._loss.table, self.budget, len(table.set_names)), outputs=0)
        self._cut_off = CutOffTerm(self._helm.view) if self.budget.has_cut_off else None
        self._clock, self._watch = _Clock(), Watch()
        self._observed: list[tuple[Tensor, Tensor]] = []
        self._heard_batches, self._held_out = 0, UNKNOWN  # that is known only while it overrules the training rows

    @property
    def max_gap(self) -> float | None:
        """The budget's. Setting it moves the budget in mid-training."""
        return self.budget.max_gap

    @max_gap.setter
    def max_gap(self, value: float) -> None:
        self.budget = self._helm.view.budget = dataclasses.replace(self.budget, max_gap=value)

    @property
    def penalty_weight(self) -> float:
        """The weight of the next call. It is 0 while the model keeps the budget by itself."""
        return self._helm.weight

    @property
    def gap(self) -> float:
        """The latest estimate among groups large enough to measure, in the budget's terms; for a ratio, 1 minus that.

        It is that of recent training batches, or of the observed rows while they overrule those. It is NaN before the
        first, and if the batches are sorted by group. For a verdict, call `decision_gap` on rows that played no part.
        """
        gap = max(UNKNOWN if "order" in self._watch.said else self._helm.distance, self._held_out)
        return math.nan if gap == UNKNOWN else gap

    def extra_repr(self) -> str:
        return f"{self.budget}, penalty_weight={self.penalty_weight:.3g}, gap={self.gap:.3f}"

    def forward(self, predictions: Tensor, rows: Rows, target: Rows | None = None) -> Tensor:
        """The weighted penalty of logits or other outputs, (batch,) or (batch, outputs), for these table positions.

        Equal opportunity and equal odds also need the batch's `target`, of 0 or 1.
        """
        if torch.compiler.is_compiling():  # each new weight would mean a new graph
            return torch.compiler.disable(self.forward)(predictions, rows, target)
        weight, penalty = self.weight_and_penalty(predictions, rows, target)
        return weight * penalty

    def weight_and_penalty(self, predictions: Tensor, rows: Rows, target: Rows | None = None) -> tuple[float, Tensor]:
        """In place of `forward`: the two factors of its result, to log them apart."""
        points, rows = self._points_and_rows(predictions, rows, target)
        is_training = is_training_call(self, predictions)
        if is_training and self._observed:
            self._hear()
            self._observed, self._heard_batches = [], 0
        weight = self.penalty_weight
        penalty = (
            self._loss.forward(points, rows) if self._cut_off is None else self._at_cut_off(points, rows, is_training)
        )
        if is_training:
            self._tick(points.shape[1])
        elif penalty.requires_grad:
            penalty.register_hook(self._watch.backward_in_eval_mode)
        elif self.training and torch.is_grad_enabled() and self._clock.calls == 0:
            self._watch.call_without_gradient()
        return weight, penalty

    def observe(self, predictions: Tensor, rows: Rows, target: Rows | None = None) -> None:
        """Takes predictions for rows that the model has not trained on: a whole split, or batch by batch.

        A large model can learn to be fair on its training rows alone. If these rows are sure that the gap is over the
        budget, the weight rises, with a notice. They then have a say in the model, so keep others for the verdict.
        """
        predictions, rows = checked_batch(predictions, rows, len(self.table))
        points, rows = self._points_and_rows(predictions.detach(), rows, target)
        ranks = running_group(*self._sync)
        points, rows = (rows_of_all_ranks(ranks, part.to(points.device)).cpu() for part in (points.float(), rows))
        if self._clock.calls == 0 or len(rows) == 0:  # an untrained model says nothing
            return
        self._observed.append((points.clone(), rows.clone()))
        # Measuring after every batch would take quadratic time. The next training call hears the last ones.
        if len(self._observed) >= 1.25 * self._heard_batches:
            self._hear()

    def notify_if_unmet(self) -> None:
        """Call it when training ends. If the latest batches were surely beyond the budget, a notice says so."""
        self._watch.at_the_end(self._helm)

    def _points_and_rows(self, predictions: Tensor, rows: Rows, target: Rows | None) -> tuple[Tensor, Any]:
        """What the penalty sees, and the positions in the table that it trains on."""
        points = points_of(as_points(predictions), self.multiclass, self.budget.has_cut_off)
        if self.budget.equal == "selection":
            return points, rows
        rows = checked_batch(points, rows, len(self.table))[1]
        outcomes = checked_outcomes(self.budget, target, len(rows), gaps=False)
        return points, moved(rows, points.device, torch.long) + len(self.table) * outcomes.to(points.device)

    def _scores(self, points: Tensor) -> Tensor:
        return points if self.budget.has_cut_off else scores_of(points, self.multiclass)

    def _at_cut_off(self, scores: Tensor, rows: Rows, is_training: bool) -> Tensor:
        assert self._cut_off is not None
        rows = moved(checked_batch(scores, rows, len(self._loss.table))[1], scores.device, torch.long)
        recent, ranks = self._loss.recent, running_group(*self._sync)
        shares: Tensor | float = 1 / max(len(rows), 1)
        if is_training:
            recent.prepare_for(scores)
            count = torch.as_tensor(recent.add(scores, rows, ranks)).clamp_min(1)
            # DDP averages over ranks. Scaled like this, that is the mean over the global batch.
            shares = recent.shares_of(rows)[:, None] * ((1 if ranks is None else rank_and_size(ranks)[1]) / count)
        if self._helm.outputs == 0:
            return 0 * scores.sum()
        return self._cut_off(scores, rows, self._helm.pull, shares)

    def _tick(self, outputs: int) -> None:
        clock = self._clock
        if self._helm.outputs == 0:
            self._helm = self._helm.with_outputs(outputs)
            self._watch.say("groups", small_groups_note(self.table.for_training(self.table.weights.any(1))))
        clock.calls += 1
        if clock.calls < clock.due:
            return
        seen = int(self._loss.recent.seen)  # the only step of training that waits for the device
        period, per_call = min(max(len(self.table) // 20, _CHECK_ROWS[0]), _CHECK_ROWS[1]), max(seen / clock.calls, 1)
        fresh = seen - clock.checked
        if fresh < 0.9 * period:
            clock.due = clock.calls + math.ceil((period - fresh) / per_call)
            return
        clock.checked, clock.due = seen, clock.calls + max(math.ceil(period / per_call), _CHECK_CALLS)
        self._check(fresh)

    def _check(self, fresh: int) -> None:
        recent = self._loss.recent
        points, rows, batches = recent.latest(fresh)
        if len(rows) == 0:
            return
        if self._helm.checks == 0:
            check_positions_not_labels(torch.from_numpy(rows % len(self.table)), len(self.table))
        shares, people = recent.recounted(rows)
        chunk = Chunk(self._scores(torch.from_numpy(points)).numpy(), rows, shares)
        self._watch.checked(self._helm, chunk, batches, *self._helm.check(chunk, people, recent.usual_draws))
        self._focus()

    def _focus(self) -> None:
        if self._cut_off is None and len(self._loss.table.set_names) > _MAX_SETS:
            self._loss.focus_on(self._helm.worst_sets(_MAX_SETS))

    def _hear(self) -> None:
        """Weighs all rows observed since the last training call, as if none had been weighed yet."""
        if self._heard_batches == len(self._observed):
            return
        self._heard_batches = len(self._observed)
        points, own = (torch.cat(parts) for parts in zip(*self._observed, strict=True))
        check_positions_not_labels(own % len(self.table), len(self.table))
        latest = latest_of_each(own)
        scores, own = self._scores(points[latest]), own[latest]
        if not scores.isfinite().all():  # a diverged model is for the caller's own checks to stop
            return
        if (self._loss.recent.draws.cpu()[own] > 0).float().mean() > 0.5:
            self._watch.say(
                "trained",
                "Most rows given to observe are positions that training has used. Give it held-out rows, and wrap "
                "the whole data set in WithRows before splitting it.",
            )
        found = decision_gap(
            scores, self.table, own % len(self.table), budget=self.budget, target=own // len(self.table)
        )
        # While the training rows say so too, the weight is rising already.
        overrules = is_surely_over(found) and self._helm.steering.excesses.max(initial=0) <= _AGREEING
        self._helm.hear(Chunk(scores.numpy(), own.numpy(), np.ones(len(own))), overrules)
        self._held_out = large_groups_of(found).value if overrules else UNKNOWN
        if overrules:
            shown = max([self._held_out, *(pair.value for pair in failing_slices(found, self.budget).values())])
            where = " in a slice of the admissible columns" * (shown > self._held_out)
            self._watch.say(
                "overruled",
                f"The observed rows show {distance_in_words(self.budget, shown)}{where}, surely beyond the budget "
                f"of {limit_in_words(self.budget)}, though the training rows do not. The model may have learned those "
                "by heart, so the observed rows overrule them and raise the penalty weight. Fewer epochs or more "
                "regularisation help too.",
            )
            self._watch.say_if_stuck(self._helm, self._held_out)

    def get_extra_state(self) -> Tensor:
        self._hear()
        numbers = [FORMAT_VERSION, *dataclasses.astuple(self._clock), self._held_out, self._loss.recent.usual_draws]
        return torch.from_numpy(np.concatenate([numbers, self._helm.state()]))

    def set_extra_state(self, state: Tensor) -> None:
        numbers = state.double().cpu().numpy()
        version, view = numbers[0], self._helm.view
        if version not in range(1, FORMAT_VERSION + 1):
            raise ValueError(
                f"Expected a budget of format version 1 to {FORMAT_VERSION}, but got {version:g}. Upgrade."
            )
        if version == 1:
            self._helm, self._held_out = Helm.from_version_1(view, numbers[4:]), float(numbers[-1])
        else:
            self._helm = Helm.from_state(view, numbers[6:])
            self._held_out, self._loss.recent.usual_draws = numbers[4:6].tolist()
        self._clock = _Clock(*map(int, numbers[1:4]))
        if self._helm.checks and self._helm.outputs:
            self._focus()
        self._observed, self._heard_batches = [], 0
