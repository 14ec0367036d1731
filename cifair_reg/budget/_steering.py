"""The rule that moves the penalty weight. It takes and gives plain numbers, so every rank gets the same weight.

The weight
----------
    penalty weight = first_weight * loss_unit * (multiplier - 1)

The multiplier starts at 1 and does not fall below it, so the weight is 0 while the model stays under the target gap by
itself. `first_weight` is a constant of the kind of budget, divided by the number of strata. `loss_unit` guesses the
size of the task's loss from the variance of the scores, so the weight is small while they hardly vary, as in an
untrained model. Amounts come in their own units, which say nothing of the loss, so for them it is 1.

The update
----------
The weight is constant between updates. One comes after a twentieth of the rows, kept from 256 to 2,000 rows and to at
least 4 calls. After the first 40 updates they come half as often (`Controller._is_update_due`). Where a single
batch has a multiple of 2,000 rows, a whole training may have few updates. The `pace` is then the square root of that
multiple, up to `_MAX_PACE`, until the gap begins to narrow. Otherwise it is 1.

The penalty is about the squared gap, so it pushes on the model with a force of about multiplier * gap. A model that
rests under some force will rest at the target gap once the multiplier is that force over the target. So, with a moving
average over the training batches, each at the multiplier that it was trained with:

    wanted     = |moving average of (multiplier * signed gap)| / target gap
    growth     = max(wanted / multiplier, _MIN_GROWTH, 1 / multiplier)
    multiplier = min(multiplier * min(growth, _MAX_GROWTH ^ pace), cap)
    cap        = _MAX_FORCE * loss_scale / |gap|

Each comparison (a pair of groups, for one output and adjustment set or slice) has a gap and a target. All share one
multiplier, and the comparison that wants the largest decides.

While the gap keeps its sign and no bound applies, this comes to about a multiplicative step of size 1 / window:

    multiplier *= 1 + (gap since the last update / target gap - 1) / window

So the weight rises while the gap is over the target, and falls while it is under. If too large a weight makes the gap
swing from one group to the other, the swings cancel in the average, and the weight falls too.

The moving average
------------------
It is not stored as a number, but read from the slow moving-average histogram of the scores (`Histograms.slow`). A batch
enters that at full weight, and each update multiplies the histogram, and its row count `slow_rows`, by

    decay / growth,     decay = 1 - 1 / window.

The division leaves each earlier batch weighted by its multiplier relative to the present one. `window_rows` counts the
same rows under the decay alone. Hence

    wanted / multiplier = (|gap in the histogram| / target gap) * slow_rows / window_rows.

The divisor is the growth before `_MAX_GROWTH` and the cap. So growth that those refuse is forgotten, and does not wind
up. The window is counted in updates. It lengthens as training goes on, so that the steps shrink and the weight settles:

    window = min(first window + _WINDOW_GAIN * updates, full window)

The average begins as if a first window had already passed with a gap of 0, so the weight rises gently at the start.

The target gap
--------------
It is under the budget's limit, since a model looks fairer on its training rows than on new ones. But it is never under
the gap that a fair model shows by chance, since chasing noise would flatten the model. For a standard error se:

    chance     = the median of a fair model's largest gap, which is a multiple of se
    margin     = TRAINING_MARGIN + overfitting * generalisation margin
    room       = max(limit - margin * se - chance, 0)
    target gap = chance + room^2 / (room + |correction|)

`overfitting` is from 0 to 1. `correction` is 0 until held-out rows show a wider gap than the training batches. A small
one lowers the target by its full size, and a large one by less, since the weight soars as the target nears chance.
Within a slice, the target is max(limit - SLICE_MARGIN * se, chance). The logs call the target `budget/aim`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..measures import SLICE_MARGIN, TRAINING_MARGIN, Budget, disparity_of
from ..penalty import rounded_to_float32
from ._gaps import Gaps

# Bounds on the multiplier
_MIN_GROWTH = 0.5  # at one update
_MAX_GROWTH = 1.35  # at one update. A quicker rise keeps a young model from learning its task.
_MAX_PACE = 1.5  # more overshoots, since a model takes some steps to answer
_UNMOVED = 0.9  # a gap over this share of the widest has not begun to narrow
_MAX_FORCE = 8.0  # a few times what a task loss near 1 resists with. More does not hurry a slow model, and harms it.
_LEAD_OVER_TASK = 2.0  # the cap is raised until the penalty's gradient is this many times the task's

# The window
_GROUP_ROWS = 1000  # it should hold this many rows of the smallest group, or the weight would chase that group's noise
_FIRST_WINDOW = (3, 20)  # the fewest and the most updates that it spans at first
_WINDOW_GAIN = 1 / 4  # updates by which it lengthens at each update
_FULL_WINDOW_ROWS = 24_000  # it stops lengthening when it holds so many rows in all, and `_GROUP_ROWS`

_LOGIT_VARIANCE = 16.0  # scores that vary more are amounts, whose squared error grows with their variance
_NARROWED = 0.7  # a gap under this share of the widest shows that the penalty has had an effect
_OVERFITTING_EPOCHS = (20, 100)  # between these, the generalisation margin sets in. Any earlier, it only overshoots.


@dataclass
class Steering:
    """The multiplier, and all else that the rule keeps between two updates.

    Attributes:
        variance: a moving average of the scores' variance.
        loss_scale: the factor by which the cap has been raised, for a task loss that proved larger than `loss_unit`.
        window_rows: the decayed count of the rows in the slow histogram, with each row counted alike.
        has_gap: whether the last update found two groups to compare.
        gap: the widest gap between whole groups at the last update, with its sign.
        widest: the largest absolute value that `gap` has had.
        target_gap: the lowest target between whole groups at the last update.
        correction: a moving average of how far the training batches understate the held-out gap, with that gap's sign.
        updates_at_cap: how many updates in a row have wanted a multiplier over the cap.
    """

    multiplier: float = 1.0
    variance: float = 0.0
    loss_scale: float = 1.0
    window_rows: float = 0.0
    has_gap: bool = False
    gap: float = 0.0
    widest: float = 0.0
    target_gap: float = 0.0
    correction: float = 0.0
    updates: int = 0
    updates_at_cap: int = 0

    @property
    def loss_unit(self) -> float:
        """A guess at the size of the task's loss. `loss_scale` alone would take many epochs to find one of 1e9."""
        return max(min(self.variance, 1), self.variance / _LOGIT_VARIANCE)

    @property
    def relative_weight(self) -> float:
        """The penalty weight, in units of `first_weight`."""
        return self.loss_unit * (self.multiplier - 1)

    @property
    def has_narrowed(self) -> bool:
        return abs(self.gap) < _NARROWED * self.widest

    def update(
        self, budget: Budget, gaps: Gaps, fresh_rows: int, slow_rows: float, epochs: float, batch_multiple: float
    ) -> float:
        """Moves the multiplier, and returns decay / growth, by which the caller must multiply the slow histogram.

        Args:
            gaps, slow_rows: the gaps in the slow histogram, and its row count.
            fresh_rows: the rows that have come since the last update.
            epochs: how often the average row has been drawn.
            batch_multiple: a batch's rows, over the most that an update asks for.
        """
        self.updates += 1
        first_window = min(max(_GROUP_ROWS / (gaps.smallest_share * fresh_rows), _FIRST_WINDOW[0]), _FIRST_WINDOW[1])
        if self.window_rows == 0 and self.multiplier == 1:  # begin as if a whole window had passed with a gap of 0
            self.window_rows = first_window * fresh_rows
        window_rows = self.window_rows + fresh_rows

        growth = 1.0
        self.has_gap = gaps.widest is not None
        if gaps.widest is not None:
            self.gap = rounded_to_float32(gaps.widest)
            self.widest = max(self.widest, abs(self.gap))
            targets = self._target_gaps(budget, gaps, epochs)
            self.target_gap = rounded_to_float32(targets[gaps.is_whole].min())
            gap_over_target = float((np.abs(gaps.signed) / targets).max())
            growth = max(gap_over_target * slow_rows / window_rows, _MIN_GROWTH, 1 / self.multiplier)
            pace = min(max(batch_multiple, 1) ** 0.5, _MAX_PACE) if abs(self.gap) > _UNMOVED * self.widest else 1
            self._grow(min(growth, _MAX_GROWTH**pace))

        full_window = max(full_window_rows(gaps) / fresh_rows, 2 * _FIRST_WINDOW[0])
        window = min(first_window + _WINDOW_GAIN * self.updates, full_window)
        decay = 1 - 1 / window
        self.window_rows = rounded_to_float32(decay * window_rows)
        return decay / growth

    def _grow(self, growth: float) -> None:
        cap = self.loss_scale * _MAX_FORCE / max(abs(self.gap), 1e-3)
        self.updates_at_cap = self.updates_at_cap + 1 if growth > 1 and self.multiplier * growth > cap else 0
        self.multiplier = rounded_to_float32(min(self.multiplier * growth, cap))

    def _target_gaps(self, budget: Budget, gaps: Gaps, epochs: float) -> np.ndarray:
        """Each comparison's target. `budget.aim(se, margin)` is max(limit - margin * se, chance)."""
        errors = gaps.errors[gaps.is_whole]
        # Only a penalty that has had work to do, on the same rows again and again, can fit their noise.
        penalised = min(max(self.widest / budget.limit - 1, 0), 1)
        overfitting = penalised * float(np.interp(epochs, _OVERFITTING_EPOCHS, (0, 1)))
        margin = TRAINING_MARGIN + overfitting * disparity_of(budget).generalisation_margin(errors)
        chance = disparity_of(budget).noise.median_maximum(len(errors)) * errors
        room = budget.aim(errors, margin=margin) - chance
        targets = np.ones_like(gaps.errors)
        targets[gaps.is_whole] = chance + room**2 / (room + abs(self.correction) + 1e-12)
        targets[~gaps.is_whole] = budget.aim(gaps.errors[~gaps.is_whole], margin=SLICE_MARGIN)
        return targets

    def follow_variance(self, variance: float) -> None:
        """Moves `self.variance`, and with it `loss_unit`, a quarter of the way to the scores' present variance."""
        if self.has_narrowed:  # the penalty's noise can spread the scores, and a weight that followed would feed on it
            variance = min(variance, max(self.variance, _LOGIT_VARIANCE))
        average = self.variance + (variance - self.variance) / 4 if self.variance else variance
        self.variance = rounded_to_float32(average)

    def raise_cap(self, task: float, penalty: float) -> None:
        """Raises `loss_scale` if, with the multiplier at its cap, the penalty's gradient does not lead the task's.

        `task` and `penalty` are the sizes of the two gradients since the last update.
        """
        if 0 < penalty < _LEAD_OVER_TASK * task < np.inf:
            rise = min(_LEAD_OVER_TASK * task / penalty, _MAX_GROWTH**2)
            self.loss_scale = rounded_to_float32(self.loss_scale * rise)

    def correct_target(self, optimism: float) -> None:
        """Moves `correction` to `HeldOut.optimism`, but only half way, since a moving model's gap scatters."""
        self.correction = rounded_to_float32((self.correction + optimism) / 2)


def full_window_rows(gaps: Gaps) -> float:
    """The rows that the window holds once it has stopped lengthening."""
    return max(_FULL_WINDOW_ROWS, _GROUP_ROWS / gaps.smallest_share)
