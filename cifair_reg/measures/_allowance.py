"""Whether a model looks within a budget on rows that it was trained on.

Each pair of groups has its own allowance:

- the budget less half a standard error, because rows that the penalty was trained on flatter the model;
- but never less than a perfectly fair model would show by chance, or noise would drive the model to a constant.

Pairs too small to say anything are left to the verdict.
"""

from __future__ import annotations

import math

from ._verdict import NOISY, DecisionGap


def check_budget(max_gap: float | None) -> None:
    if max_gap is not None and not 0 < max_gap <= 1:
        raise ValueError(f"Expected `max_gap` above 0 and at most 1, as in 0.05 for 5 points, but got {max_gap}.")


def excess_over(budget: float, seen: DecisionGap, validation: DecisionGap) -> float:
    """The largest gap over its allowance: at most 1 if the model looks within the budget."""
    pairs = [pair for pair in seen.pairs if pair.standard_error <= max(NOISY, budget)] or seen.pairs
    by_chance = math.sqrt(2 * math.log(2 * len(pairs) + 8))  # about the largest of this many Kolmogorov distances
    ratios = [pair.value / max(budget - pair.standard_error / 2, by_chance * pair.standard_error) for pair in pairs]
    # A model can learn its training rows' groups by heart. Validation rows object only when they are sure.
    ratios += [pair.low / budget for pair in validation.pairs if pair.standard_error <= NOISY]
    return max(ratios, default=0.0)
