"""What chance would show, which way unsure evidence leans, and how many rows would settle it.

All are rules of thumb from the pairs' standard errors, for planning. The verdict does not rest on them.
"""

from __future__ import annotations

import math
from typing import Literal

import numpy as np

Lean = Literal["met", "not met", "neither"]
UPPER = 1.96  # standard errors from a gap to its interval's upper end
_TYPICAL = 1.66  # standard errors that two equal groups show, in the median
_ROOM = 2.05  # standard errors that two equal groups exceed, at some threshold, one time in four


def chance_gap(errors: np.ndarray) -> float:
    """The median of the largest of independent Kolmogorov distances with these standard errors."""
    errors, low, high = np.sort(errors)[-500:], 0.0, 1.0
    for _ in range(20):
        middle = (low + high) / 2
        tails = 2 * np.exp(-np.square(middle / errors) / 2) - 2 * np.exp(-2 * np.square(middle / errors))
        is_above = (middle / errors > 1).all() and np.log1p(-tails.clip(max=0.999)).sum() > math.log(0.5)
        low, high = (low, middle) if is_above else (middle, high)
    return high


def provable(errors: np.ndarray) -> float:
    """The tightest budget at which a perfectly fair model would usually be "met"."""
    return float(min(UPPER * errors.max() + max(_ROOM * errors.max(), 1.1 * chance_gap(errors)), 1.0))


def outlook(values: np.ndarray, errors: np.ndarray, lows: np.ndarray, budget: float) -> tuple[Lean, float]:
    """The lean, and how many times the rows would settle it that way, if the true gaps are what they seem."""
    explained = values <= errors * math.sqrt(2 * math.log(40 * len(values)))  # at the level of 5%
    likely = np.where(explained, 0, values - errors / 2)  # a maximum over thresholds runs a little high
    if (over := likely > budget).any():
        needed = (values - lows + errors / 2)[over] / (likely[over] - budget)
        return "not met", float(needed.min() ** 2)
    beyond_chance = np.sqrt((values**2 - (_TYPICAL * errors) ** 2).clip(0))
    likely = np.where(explained, beyond_chance.clip(max=0.7 * budget), likely)
    needed = np.maximum((UPPER + 1.3) * errors / (budget - likely + 1e-9), provable(errors) / budget)
    return "met" if (values + errors / 2).max() <= budget else "neither", float(needed.max() ** 2)
