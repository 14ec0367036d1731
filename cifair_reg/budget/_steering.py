"""The rule that moves the penalty weight. Plain numbers in and out, so every rank gets the same.

The force on the model is about the weight times the gap. A model that rests under some force will rest at the aim once
the weight is that force over the aim. So the tally counts each batch by the level that it was trained at, and a check
sets the level to the tally's mean force over the aim. The gap keeps its sign in that mean. If too large a weight makes
it swing from one group to the other, the swings cancel and the weight falls.

The level is the weight in units of the task's loss, for which the variance of the scores stands in. So while the
scores hardly vary, as in an untrained model, the weight is small.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..measures import SLICE_MARGIN, TRAINING_MARGIN, Budget, disparity_of
from ..penalty import rounded_to_float32
from ._comparisons import Distances

_GROUP_ROWS = 1000  # the tally should hold this many of the smallest group's rows
_FIRST_SPAN = (3, 20)  # least and most checks that it spans at first. Too few would chase a small group's noise.
_LENGTHENING = 1 / 4  # checks that its span gains at each check, so that the weight settles
_TALLY_ROWS = 24_000  # it stops lengthening when it has `_GROUP_ROWS`, and so many rows in all
_GROWTH = (0.5, 1.35)  # of the level, at one check. A quicker rise keeps a young model from learning its task.
_MAX_FORCE = 8.0  # a few times what a task loss near 1 resists with. More does not hurry a slow model, and harms it.
_LEAD_OVER_TASK = 2.0  # until the penalty's gradient is this many times the task's, the loss is not near 1
_LOGIT_VARIANCE = 16.0  # scores that vary more are amounts, whose squared error grows with their variance
_NARROWED = 0.7  # of the widest gap
_OVERFITTING_EPOCHS = (20, 100)  # between these, the margin for optimism sets in. Any earlier, it only overshoots.


@dataclass
class Steering:
    """What the rule knows between two checks.

    Attributes:
        level: 1 at rest, where the weight is 0.
        loss_scale: how many times larger than usual the task's loss has proved to be.
        rows: those of the tally, had each counted alike.
        gap, widest: the tally's latest gap with its sign, and the largest that it has been.
        correction: by how much held-out rows have lowered the aim, with their gap's sign.
        checks_at_limit: how many in a row have asked for more than the largest force.
    """

    level: float = 1.0
    variance: float = 0.0
    loss_scale: float = 1.0
    rows: float = 0.0
    has_gap: bool = False
    gap: float = 0.0
    widest: float = 0.0
    aim: float = 0.0
    correction: float = 0.0
    checks: int = 0
    checks_at_limit: int = 0

    @property
    def unit(self) -> float:
        """A guess at the size of the task's loss. The gradients would take many epochs to find one of 1e9."""
        return max(min(self.variance, 1), self.variance / _LOGIT_VARIANCE)

    @property
    def weight(self) -> float:
        return self.unit * (self.level - 1)

    @property
    def has_narrowed(self) -> bool:
        return abs(self.gap) < _NARROWED * self.widest

    def check(self, budget: Budget, distances: Distances, fresh_rows: int, tally_rows: float, epochs: float) -> float:
        """Moves the level, and returns the factor that fades the tally and puts it in units of the new level."""
        self.checks += 1
        first_span = min(max(_GROUP_ROWS / (distances.smallest_share * fresh_rows), _FIRST_SPAN[0]), _FIRST_SPAN[1])
        if self.rows == 0 and self.level == 1:  # as if it had been at rest for a whole span
            self.rows = first_span * fresh_rows
        rows = self.rows + fresh_rows

        growth = 1.0
        self.has_gap = distances.widest is not None
        if distances.widest is not None:
            self.gap = rounded_to_float32(distances.widest)
            self.widest = max(self.widest, abs(self.gap))
            excess = float((np.abs(distances.signed) / self._aims(budget, distances, epochs)).max())
            growth = max(excess * tally_rows / rows, _GROWTH[0], 1 / self.level)
            self._grow(min(growth, _GROWTH[1]))

        longest = max(full_tally_rows(distances) / fresh_rows, 2 * _FIRST_SPAN[0])
        kept = 1 - 1 / min(first_span + _LENGTHENING * self.checks, longest)
        self.rows = rounded_to_float32(kept * rows)
        return kept / growth  # growth that was refused is forgotten, and does not wind up

    def follow_variance(self, variance: float) -> None:
        if self.has_narrowed:  # the penalty's noise can spread the scores, and a weight that followed would feed on it
            variance = min(variance, max(self.variance, _LOGIT_VARIANCE))
        self.variance = rounded_to_float32(
            self.variance + (variance - self.variance) / 4 if self.variance else variance
        )

    def follow_gradients(self, task: float, penalty: float) -> None:
        """Takes their sizes while the level was at its limit."""
        if 0 < penalty < _LEAD_OVER_TASK * task < np.inf:
            self.loss_scale = rounded_to_float32(
                self.loss_scale * min(_LEAD_OVER_TASK * task / penalty, _GROWTH[1] ** 2)
            )

    def correct(self, optimism: float) -> None:
        """Takes by how much the training rows understate the gap, with the gap's sign.

        Half of it counts, since a moving model's gap scatters.
        """
        self.correction = rounded_to_float32((self.correction + optimism) / 2)

    def _grow(self, growth: float) -> None:
        limit = self.loss_scale * _MAX_FORCE / max(abs(self.gap), 1e-3)
        self.checks_at_limit = self.checks_at_limit + 1 if growth > 1 and self.level * growth > limit else 0
        self.level = rounded_to_float32(min(self.level * growth, limit))

    def _aims(self, budget: Budget, distances: Distances, epochs: float) -> np.ndarray:
        """Under the limit, since a model looks fairer on its own rows; but never under what chance would show."""
        errors, is_whole = distances.errors, distances.is_whole
        # Only a penalty that has had work to do, on the same rows again and again, can fit their noise.
        penalised = min(max(self.widest / budget.limit - 1, 0), 1)
        repeated = float(np.interp(epochs, _OVERFITTING_EPOCHS, (0, 1)))
        whole = errors[is_whole]
        usual = budget.aim(
            whole, margin=TRAINING_MARGIN + penalised * repeated * disparity_of(budget).generalisation_margin(whole)
        )
        by_chance = budget.aim(whole, margin=np.inf)
        room = usual - by_chance
        aims = np.ones_like(errors)
        # A small correction counts in full. A large one counts less, as the weight soars near what chance shows.
        aims[is_whole] = by_chance + room**2 / (room + abs(self.correction) + 1e-12)
        aims[~is_whole] = budget.aim(errors[~is_whole], margin=SLICE_MARGIN)
        self.aim = rounded_to_float32(aims[is_whole].min())
        return aims


def full_tally_rows(distances: Distances) -> float:
    return max(_TALLY_ROWS, _GROUP_ROWS / distances.smallest_share)
