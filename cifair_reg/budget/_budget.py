"""The penalty with a weight that steers itself."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..columns import notify
from ..measures import (
    among_large_groups,
    check_budget,
    coarse_gaps,
    decision_gap,
    points,
    small_groups_note,
    sure_excess,
    unmeasurable_note,
)
from ..penalty import InterventionalFairnessLoss, Memory, as_points, is_training_call
from ..ranks import rows_of_all_ranks, running_group
from ..weights import (
    PropensityWeights,
    Rows,
    check_positions_not_labels,
    check_table,
    checked_batch,
    latest_of_each,
    taken,
)
from ._damping import Damping
from ._steering import UNKNOWN, Steering
from ._views import points_of, scores_of

FORMAT_VERSION = 1
_MAX_MEMORY = 8192
_WINDOW, _WINDOW_VALUES = 24_576, 2**18  # the rows that the gap is taken on, and their scores over all outputs
_CHECK_ROWS, _CHECK_CALLS = (256, 2000), 4


@dataclasses.dataclass
class _Clock:
    """Checks come every so many rows, but only calls can be counted without waiting for a device."""

    calls: int = 0
    due: int = _CHECK_CALLS  # in calls
    checked: int = 0  # in rows


class FairnessBudget(nn.Module):
    """The term to add to a loss so that the decision gap stays within `max_gap`. Its weight steers itself.

    The task's loss should be a mean over the batch. Calls in eval mode or without gradients change nothing. Under DDP
    every rank must make each call, `observe` too, and all then hold the same state.

    Args:
        table: from `fit_weights` or `balance_weights`. It is capped here, for training.
        max_gap: the budget; 0.05 is 5 points between groups' selection rates, at any threshold.
        multiclass: whether several outputs are one logit per class. By default they are made fair both that way and
            each by itself, which is safe for any task. Saying which is quicker, and can keep more accuracy.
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
        max_gap: float = 0.1,
        *,
        multiclass: bool | None = None,
        memory: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        check_table(table)
        check_budget(math.nan if max_gap is None else max_gap)
        self.table, self.max_gap, self.multiclass = table, float(max_gap), multiclass
        if memory is None:
            memory = min(2048 + 64 * int(table.cells.counts().count_nonzero()), _MAX_MEMORY, len(table) // 2)
        options = {"bandwidth": "robust", **options, "memory": memory or 1}
        self._loss = InterventionalFairnessLoss(table.for_training(table.weights.any(1)), **options)
        self._damped = Damping(self._loss.table)
        self._n_strata = table.cells.n_strata  # the penalty is a sum over them, and the task's loss a mean
        self._sync = options.get("sync", True), options.get("process_group")
        self._steering, self._clock, self._said = Steering(), _Clock(), set[str]()
        self._observed: list[tuple[Tensor, Tensor]] = []
        self._unheard, self._heard_batches = self._steering, 0

    @property
    def penalty_weight(self) -> float:
        """The weight of the next call. It is 0 until the model first exceeds the budget."""
        return self._steering.weight / self._n_strata

    @property
    def gap(self) -> float:
        """The latest estimate among groups large enough to measure, or NaN before the first.

        It is that of recent training batches, or of the observed rows while they overrule those. For a verdict, call
        `decision_gap` on rows that played no part.
        """
        gap = max(self._steering.gap, self._steering.held_out_gap)
        return math.nan if gap == UNKNOWN else gap

    def extra_repr(self) -> str:
        return f"max_gap={self.max_gap:g}, penalty_weight={self.penalty_weight:.3g}, gap={self.gap:.3f}"

    def forward(self, predictions: Tensor, rows: Rows) -> Tensor:
        """The weighted penalty of logits or other outputs, (batch,) or (batch, outputs), for these table positions."""
        if torch.compiler.is_compiling():  # each new weight would mean a new graph
            return torch.compiler.disable(self.forward)(predictions, rows)
        weight, penalty = self.weight_and_penalty(predictions, rows)
        return weight * penalty

    def weight_and_penalty(self, predictions: Tensor, rows: Rows) -> tuple[float, Tensor]:
        """In place of `forward`: the two factors of its result, to log them apart."""
        seen = points_of(as_points(predictions), self.multiclass)
        if not is_training_call(self, predictions):
            return self.penalty_weight, self._loss(seen, rows)
        if self._observed:
            self._hear()
            self._observed, self._heard_batches = [], 0
        if self._clock.calls == 0:
            window = min(_WINDOW, _WINDOW_VALUES // seen.shape[1], len(self.table))
            self._loss.recent = Memory(max(window, self._loss.memory), len(self.table))
            self._say("groups", small_groups_note(self._loss.table))
            self._say("budget", unmeasurable_note(self._loss.table, self.max_gap, self._recent.size))
        result = self.penalty_weight, self._loss(self._damped(seen, rows), rows)
        self._clock.calls += 1
        if self._clock.calls >= self._clock.due:
            self._check_when_due()
        return result

    def observe(self, predictions: Tensor, rows: Rows) -> None:
        """Takes predictions for rows that the model has not trained on: a whole split, or batch by batch.

        A large model can learn to be fair on its training rows alone. If these rows are sure that the gap is over the
        budget, the weight rises, with a notice. They then have a say in the model, so keep others for the verdict.
        """
        predictions, rows = checked_batch(predictions, rows, len(self.table))
        seen, ranks = points_of(as_points(predictions.detach()), self.multiclass).float(), running_group(*self._sync)
        seen, rows = (rows_of_all_ranks(ranks, part.to(seen.device)).cpu() for part in (seen, rows))
        if self._clock.calls == 0 or len(rows) == 0:  # an untrained model says nothing
            return
        if not self._observed:
            self._unheard = self._steering
        self._observed.append((seen.clone(), rows.clone()))
        # Measuring after every batch would take quadratic time. The next training call hears the last ones.
        if len(self._observed) >= 1.25 * self._heard_batches:
            self._hear()

    @property
    def _recent(self) -> Memory:
        """The loss's memory. The first training call makes it long enough to take the gap on too."""
        assert self._loss.recent is not None
        return self._loss.recent

    def _check_when_due(self) -> None:
        """The only step of training that waits for the device."""
        clock, seen = self._clock, int(self._recent.seen)
        period, per_call = int(np.clip(len(self.table) // 20, *_CHECK_ROWS)), max(seen / clock.calls, 1)
        if (fresh := seen - clock.checked) < 0.9 * period:
            clock.due = clock.calls + math.ceil((period - fresh) / per_call)
            return
        clock.checked, clock.due = seen, clock.calls + max(math.ceil(period / per_call), _CHECK_CALLS)

        # Early on the model changes quickly, so the first half of all rows is never in view.
        seen_points, rows = (part[-max(seen // 2, fresh) :] for part in self._recent.latest())
        if len(rows) == 0:
            return
        if fresh == seen:
            check_positions_not_labels(rows, len(self.table))
        variance, latest = _variance(seen_points[-fresh:]), latest_of_each(rows)
        scores = scores_of(taken(seen_points, latest), self.multiclass)
        gaps, errors = coarse_gaps(scores, self._loss.table, taken(rows, latest))
        self._steering.check(self.max_gap, gaps, errors, variance, fresh / len(rows))
        self._say_if_stuck()

    def _hear(self) -> None:
        """Weighs all rows observed since the last training call, as if none had been weighed yet."""
        if self._heard_batches == len(self._observed):
            return
        self._heard_batches = len(self._observed)
        seen, rows = (torch.cat(parts) for parts in zip(*self._observed, strict=True))
        check_positions_not_labels(rows, len(self.table))
        latest = latest_of_each(rows)
        seen, rows = seen[latest], rows[latest]
        if not seen.isfinite().all():  # a diverged model is for the caller's own checks to stop
            return
        if np.isin(rows, self._recent.latest()[1]).mean() > 0.5:
            self._say(
                "trained",
                "Most rows given to observe are positions that training has used. Give it held-out rows, and wrap "
                "the whole data set in WithRows before splitting it.",
            )
        gap = decision_gap(scores_of(seen, self.multiclass), self.table, rows)
        steering = self._steering = dataclasses.replace(self._unheard)
        steering.hear(self.max_gap, among_large_groups(gap), sure_excess(self.max_gap, gap) > 1, _variance(seen))
        if steering.held_out_gap != UNKNOWN:
            self._say(
                "overruled",
                f"The observed rows show a gap of {points(steering.held_out_gap)} points, surely over the budget of "
                f"{100 * self.max_gap:g}, though the training rows do not. The model may have learned those by heart, "
                "so the observed rows overrule them and raise the penalty weight. Fewer epochs or more "
                "regularisation help too.",
            )
        self._say_if_stuck()

    def _say_if_stuck(self) -> None:
        if self._steering.is_stuck:
            self._say(
                "stuck",
                f"The penalty weight is at its limit, {self.penalty_weight:.3g}, and the gap is still "
                f"{points(self.gap)} points against a budget of {100 * self.max_gap:g}. More would flatten the model. "
                "Check that the task's loss is a mean near 1. Try larger batches, more rows, or a wider budget.",
            )

    def _say(self, topic: str, message: str | None) -> None:
        if message and topic not in self._said:
            self._said.add(topic)
            notify(message)

    def get_extra_state(self) -> Tensor:
        self._hear()
        numbers = FORMAT_VERSION, *dataclasses.astuple(self._clock), *dataclasses.astuple(self._steering)
        return torch.tensor(numbers, dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        version, calls, due, checked, *steering = state.tolist()
        if version != FORMAT_VERSION:
            raise ValueError(f"Expected a budget of format version {FORMAT_VERSION}, but got {version:g}. Upgrade.")
        self._clock, self._steering = _Clock(int(calls), int(due), int(checked)), Steering(*steering)
        self._observed, self._heard_batches = [], 0


def _variance(seen: Tensor) -> float:
    """Over all outputs. It goes by the bulk, so that a long tail cannot raise the weight."""
    deviations = (seen - seen.median(0).values).abs().double()
    typical = deviations.median(0).values
    return float((1.4826 * torch.where(typical > 0, typical, deviations.mean(0))).square().mean())
