"""The rule that moves the penalty weight. Plain numbers in and out, so every rank gets the same.

At each check the weight is multiplied by a power of the excess: the largest gap between two groups over what that pair
is allowed, which is the budget less two standard errors, since training rows flatter a model. Three things keep the
weight from winding up or swinging:

- The rows in view were scored under earlier weights, so what the newer weight has yet to achieve is taken off.
- No pair is asked for much less than chance would show, and under a large weight each gets more room for its noise.
- The weight has a limit.

A useful weight depends on the size of the task's loss, which is not seen here. The spread of the scores stands in for
it. While they hardly vary, as in an untrained model, the weight is small, so the model learns its task first.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..measures import by_chance, measurable

_GAIN = 0.3
_SMALLEST, _LARGE, _LARGEST = 0.1, 10.0, 40.0  # weights, for a task loss near 1
_OF_CHANCE = 0.8  # a penalised model's training rows show less than chance would
_HELD_OUT_REACH = 20.0  # held-out rows may multiply the weight by this in all, as more seldom helps
_MARGIN, _MOST_ROOM = 2.0, 2.5  # standard errors; there is room for two more with each doubling of a large weight
_FINE_GAP = 0.04  # a budget under this is raised to what the noisiest pair can show, for all pairs
_LOGIT_VARIANCE = 16.0  # scores that vary more are no logits, and their loss grows with their variance
_BITTEN = 0.7  # of the widest gap
_AGREEING = 1.2  # an excess up to which the training rows call the model about fair
UNKNOWN = -1.0  # not NaN, so that equal states compare equal


@dataclass
class Steering:
    level: float = 0.0  # the weight in units that suit the scores; 0 until they first exceed the budget
    lagging: float = 0.0  # the mean log level under which the rows in view were scored
    variance: float = 0.0  # the largest that the scores have had
    widest_gap: float = 0.0
    floor: float = 0.0  # a level that held-out rows insist on
    highest_floor: float = 0.0
    excess: float = UNKNOWN
    gap: float = UNKNOWN
    held_out_gap: float = UNKNOWN  # known only while those rows overrule the training rows

    @property
    def weight(self) -> float:
        return float(np.float32(self.level * self._unit))

    @property
    def is_stuck(self) -> bool:
        """At the limit, and still clearly over the budget."""
        if self.held_out_gap != UNKNOWN:
            return self.level >= min(self.highest_floor, self._largest_level)
        return self.level >= self._largest_level and self.excess > _AGREEING

    @property
    def _unit(self) -> float:
        return max(min(self.variance, 1), self.variance / _LOGIT_VARIANCE, 1e-30)

    @property
    def _level_of_one(self) -> float:
        """The level at which the weight is 1, unless the scores hardly vary."""
        return min(1 / self._unit, 20)

    @property
    def _usual_level(self) -> float:
        """What large weights are in units of. Probabilities vary little, though their loss is near 1."""
        return self._level_of_one if self._unit < 1 else min(self._unit, 8)

    @property
    def _largest_level(self) -> float:
        return _LARGEST * self._usual_level

    def check(self, budget: float, gaps: np.ndarray, errors: np.ndarray, variance: float, fresh_share: float) -> None:
        """Takes each pair's gap and standard error. `fresh_share` of their rows came since the last check."""
        if not (counted := measurable(budget, errors)).any():
            return
        gaps, errors = gaps[counted], errors[counted]
        self.widest_gap = max(self.widest_gap, float(gaps.max()))
        # Once the penalty bites, its noise can spread the scores. A weight that followed them would feed on itself.
        bites = gaps.max() < _BITTEN * self.widest_gap
        self.variance = max(self.variance, min(variance, 1) if bites else variance)
        chance = by_chance(len(gaps)) * errors
        allowed = np.maximum(max(budget, min(chance.max(), _FINE_GAP)) - _MARGIN * errors, _OF_CHANCE * chance)
        room = min(2 * math.log2(max(self.level / (_LARGE * self._usual_level), 1)), _MOST_ROOM) * errors
        self.excess, self.gap = float((gaps / (allowed + room)).max()), float(gaps.max())
        if self.level == 0:
            self.level = float(self.excess > 1)
            return
        self.lagging += (math.log(self.level) - self.lagging) * min(2 * fresh_share, 1)
        error = math.log(min(max(self.excess, 1 / math.e), math.e**2)) - (math.log(self.level) - self.lagging)
        self._move_to(self.level * math.exp(_GAIN * min(max(error, -1), 1)))

    def hear(self, budget: float, gap: float, is_sure: bool, variance: float) -> None:
        """Takes the gap on held-out rows, and whether they are sure that it is over the budget."""
        self.variance = self.variance or variance
        # While the training rows say so too, the weight is rising already.
        overrules = is_sure and self.excess <= _AGREEING
        self.held_out_gap = gap if overrules else UNKNOWN
        if overrules:
            least = self._level_of_one
            self.highest_floor = self.highest_floor or _HELD_OUT_REACH * max(self.level, least)
            self.floor = min(max(self.level * min(max(gap / budget, 1.5), 3), least), self.highest_floor)
            self._move_to(self.floor)
        elif gap <= budget:
            self.floor *= 0.7

    def _move_to(self, level: float) -> None:
        self.level = min(max(level, self.floor, _SMALLEST), self._largest_level)
