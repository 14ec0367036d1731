"""The rule that moves the penalty weight. Plain numbers in and out, so every rank gets the same.

At each check a level grows or shrinks in proportion to itself and to the excess over the aim, so it finds its size
whatever that is. The pace slows as training goes on: a short training gets there soon, and a long one settles. The
weight runs a little ahead of the level, because the rows in view were scored some time ago.

A useful weight depends on the size of the task's loss, which is not seen here. The variance of the scores stands in for
it, as the unit of the level. While the scores hardly vary, as in an untrained model, the weight is small, so the model
learns its task first. If the penalty shrinks them, the weight falls with them, and they recover.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_PACE, _HEAD_START, _SLOWEST = 3.0, 6, 0.02  # the pace is _PACE / (checks + _HEAD_START)
_LEAD = 0.8
_LARGEST = 400.0  # times the level's first step
_LOGIT_VARIANCE = 16.0  # scores that vary more are no logits, and their loss grows with their variance


@dataclass
class Steering:
    """Each array has one entry for the paper's penalty, and at a cut-off one for each ordered comparison."""

    levels: np.ndarray
    excesses: np.ndarray  # the latest, from -1 to 1
    floors: np.ndarray  # levels that held-out rows insist on
    variance: float = 0.0

    @classmethod
    def at_rest(cls, shape: tuple[int, ...]) -> Steering:
        return cls(np.zeros(shape), np.zeros(shape), np.zeros(shape))

    @property
    def unit(self) -> float:
        return max(min(self.variance, 1), self.variance / _LOGIT_VARIANCE)

    @property
    def weights(self) -> np.ndarray:
        return self.unit * (self.levels * np.exp(_LEAD * self.excesses)).clip(self.floors, _LARGEST)

    @property
    def is_stuck(self) -> bool:
        """At the limit, and still over the aim."""
        return bool(((self.levels >= _LARGEST) & (self.excesses > 0) | (self.floors >= _LARGEST)).any())

    def check(self, excesses: np.ndarray, variance: float, checks: int, bites: bool = False) -> None:
        """An excess is about the factor, as a logarithm, by which a level seems too small."""
        if bites:  # the penalty's noise can then spread the scores, and a weight that followed would feed on itself
            variance = min(variance, max(self.variance, _LOGIT_VARIANCE))
        self.variance += (variance - self.variance) / min(checks, 4)
        self.excesses = excesses.clip(-1, 1)
        growth = np.exp(max(_PACE / (checks + _HEAD_START), _SLOWEST) * self.excesses)
        # The 1 lets a level leave 0, and come back to it.
        self.levels = ((self.levels + 1) * growth - 1).clip(self.floors, _LARGEST)

    def overrule(self, raised: np.ndarray, held: np.ndarray) -> None:
        """Held-out rows double some levels and keep others from falling. Saying so again changes nothing."""
        doubled = np.minimum(2 * (self.levels + 1), _LARGEST)
        self.floors = np.where(raised, doubled, self.levels * (held & (self.floors > 0)))
