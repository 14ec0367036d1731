"""The null distribution of a distance, and the power analysis that rests on it.

`Noise.critical_value` gives the Kolmogorov critical value of the decision gap's lower bound. All else here is a rule of
thumb from the pairs' standard errors, for planning and for steering a training. No verdict rests on those.
"""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ._intervals import z_critical_value

Lean = Literal["met", "not met", "neither"]
Z_95 = 1.96  # the normal critical value of a 95% interval
_POWER = 1.3  # the normal quantile for a power of 90%


@dataclass(frozen=True)
class Noise:
    """The distribution of the estimated distance between two equal groups, in standard errors.

    Attributes:
        is_maximum: whether the distance is the largest over thresholds. It is then twice a Kolmogorov variable, since
            the standard error is that at a rate of one half. At one threshold it is |Z|, for a standard normal Z.
        shift: added to the Kolmogorov form, to approximate scores with few values or classes without an order.
    """

    is_maximum: bool
    shift: float = 0.0

    @classmethod
    def of_values(cls, count: int) -> Noise:
        """Returns the noise of scores with `count` distinct values.

        The shift is Siegmund's, for a walk that is seen at few points.
        """
        return cls(is_maximum=False) if count <= 2 else cls(is_maximum=True, shift=-1.165 / math.sqrt(count))

    @classmethod
    def of_classes(cls, count: int) -> Noise:
        """Returns the approximate noise of the total variation distance over `count` classes."""
        return cls(is_maximum=True, shift=0.8 * math.sqrt(count - 1) - 1.7)

    def critical_value(self, probability: float) -> float:
        """Returns the distance that is exceeded with probability p: sqrt(2 ln(2 / p)) + shift, or else z(p / 2)."""
        if self.is_maximum:
            return math.sqrt(2 * math.log(2 / probability)) + self.shift
        return z_critical_value(probability / 2)

    def median_maximum(self, count: int) -> float:
        """Returns the median of the largest of `count` independent distances."""
        return self.critical_value(1 - 0.5 ** (1 / max(count, 1)))

    def by_chance(self, errors: np.ndarray) -> float:
        """Returns the median of the largest of independent distances with these standard errors, by bisection.

        The result is a distance, and not in standard errors. Only the 500 largest errors count.
        """
        errors, low, high = np.sort(errors)[-500:], 0.0, 1.0
        for _ in range(20):
            middle = (low + high) / 2
            is_above = np.log1p(-self._tails(middle / errors).clip(max=0.999)).sum() > math.log(0.5)
            low, high = (low, middle) if is_above else (middle, high)
        return high

    def _tails(self, distances: np.ndarray) -> np.ndarray:
        """Returns the probability of exceeding each distance; for a maximum, by two terms of Kolmogorov's series."""
        if not self.is_maximum:
            return np.array([math.erfc(one / math.sqrt(2)) for one in distances])
        squares = np.square((distances - self.shift).clip(0))
        return np.where(squares > 1, 2 * np.exp(-squares / 2) - 2 * np.exp(-2 * squares), 1)

    def provable(self, errors: np.ndarray) -> float:
        """Returns the tightest limit at which a perfectly fair model would be "met" about three times in four.

        That is 1.96 times the largest standard error, plus room for the estimate's scatter: the upper quartile of the
        noisiest distance, or 1.1 times `by_chance` if that is more.
        """
        room = max(self.critical_value(0.25) * errors.max(), 1.1 * self.by_chance(errors))
        return float(min(Z_95 * errors.max() + room, 1.0))

    def power_analysis(
        self, values: np.ndarray, errors: np.ndarray, lows: np.ndarray, limit: float
    ) -> tuple[Lean, float]:
        """Returns which way the evidence leans, and how many times the rows would settle the verdict that way.

        The arguments are the pairs' distances, standard errors and lower bounds. Each true distance is guessed from its
        estimate, and standard errors are taken to fall as 1 / sqrt(rows). If a guess is over the limit, the factor lets
        the first such pair's lower bound clear the limit. Otherwise it gives every pair a power of 90% to be "met".
        """
        is_chance = values <= errors * self.critical_value(0.05 / len(values))
        bias = 0.5 + self.shift / 2 if self.is_maximum else 0  # in standard errors: a maximum runs a little high
        guesses = np.where(is_chance, 0, values - bias * errors)
        is_over = guesses > limit
        if is_over.any():
            needed = (values - lows + errors / 2)[is_over] / (guesses[is_over] - limit)
            return "not met", float(needed.min() ** 2)
        beyond_chance = np.sqrt((values**2 - (self.median_maximum(1) * errors) ** 2).clip(0))
        guesses = np.where(is_chance, beyond_chance.clip(max=0.7 * limit), guesses)
        needed = np.maximum((Z_95 + _POWER) * errors / (limit - guesses + 1e-9), self.provable(errors) / limit)
        lean: Lean = "met" if (values + errors / 2).max() <= limit else "neither"
        return lean, float(needed.max() ** 2)


AT_EVERY_THRESHOLD, AT_A_CUT_OFF = Noise(is_maximum=True), Noise(is_maximum=False)

sys.modules[f"{__package__}._outlook"] = sys.modules[__name__]  # some releases' pickles look for `Noise` there
