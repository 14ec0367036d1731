"""What chance would show, which way unsure evidence leans, and how many rows would settle it.

All are rules of thumb from the pairs' standard errors, for planning. The verdict does not rest on them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Literal

import numpy as np

Lean = Literal["met", "not met", "neither"]
Z_95 = 1.96  # standard errors from a gap to its interval's upper end
_POWER = 1.3  # the normal quantile for a power of 90%


@dataclass(frozen=True)
class Noise:
    """How the distance between two equal groups scatters, in standard errors.

    Over all thresholds it follows Kolmogorov's distribution, and at one it is the size of a normal variable. In
    between, and for classes without an order, it is about Kolmogorov's plus a `shift`.
    """

    is_maximum: bool
    shift: float = 0.0

    @classmethod
    def of_values(cls, count: int) -> Noise:
        """For scores with so many distinct values. The shift is Siegmund's, for a walk that is seen at few points."""
        return cls(is_maximum=False) if count <= 2 else cls(is_maximum=True, shift=-1.165 / math.sqrt(count))

    @classmethod
    def of_classes(cls, count: int) -> Noise:
        return cls(is_maximum=True, shift=0.8 * math.sqrt(count - 1) - 1.7)

    def critical_value(self, probability: float) -> float:
        """The distance that is exceeded this often."""
        if self.is_maximum:
            return math.sqrt(2 * math.log(2 / probability)) + self.shift
        return -NormalDist().inv_cdf(probability / 2)

    def median_maximum(self, count: int) -> float:
        """The median of the largest of this many distances."""
        return self.critical_value(1 - 0.5 ** (1 / max(count, 1)))

    def by_chance(self, errors: np.ndarray) -> float:
        """The median of the largest distance, where the standard errors differ."""
        errors, low, high = np.sort(errors)[-500:], 0.0, 1.0
        for _ in range(20):
            middle = (low + high) / 2
            is_above = np.log1p(-self._tails(middle / errors).clip(max=0.999)).sum() > math.log(0.5)
            low, high = (low, middle) if is_above else (middle, high)
        return high

    def _tails(self, distances: np.ndarray) -> np.ndarray:
        if not self.is_maximum:
            return np.array([math.erfc(one / math.sqrt(2)) for one in distances])
        squares = np.square((distances - self.shift).clip(0))
        return np.where(squares > 1, 2 * np.exp(-squares / 2) - 2 * np.exp(-2 * squares), 1)

    def provable(self, errors: np.ndarray) -> float:
        """The tightest limit at which a perfectly fair model would be "met" three times in four."""
        room = max(self.critical_value(0.25) * errors.max(), 1.1 * self.by_chance(errors))
        return float(min(Z_95 * errors.max() + room, 1.0))

    def outlook(self, values: np.ndarray, errors: np.ndarray, lows: np.ndarray, limit: float) -> tuple[Lean, float]:
        """The lean, and how many times the rows would settle it that way, if the true gaps are what they seem."""
        explained = values <= errors * self.critical_value(0.05 / len(values))
        bias = 0.5 + self.shift / 2 if self.is_maximum else 0  # in standard errors: a maximum runs a little high
        likely = np.where(explained, 0, values - bias * errors)
        over = likely > limit
        if over.any():
            needed = (values - lows + errors / 2)[over] / (likely[over] - limit)
            return "not met", float(needed.min() ** 2)
        beyond_chance = np.sqrt((values**2 - (self.median_maximum(1) * errors) ** 2).clip(0))
        likely = np.where(explained, beyond_chance.clip(max=0.7 * limit), likely)
        needed = np.maximum((Z_95 + _POWER) * errors / (limit - likely + 1e-9), self.provable(errors) / limit)
        lean: Lean = "met" if (values + errors / 2).max() <= limit else "neither"
        return lean, float(needed.max() ** 2)


AT_EVERY_THRESHOLD, AT_A_CUT_OFF = Noise(is_maximum=True), Noise(is_maximum=False)
