"""Whether a model looks within a budget on rows that it was trained on.

Each pair of groups has its own allowance:

- the budget less half a standard error, because rows that the penalty was trained on flatter the model;
- but never less than a perfectly fair model would show by chance, or noise would drive the model to a constant.

Pairs too small to say anything are left to the verdict.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..weights import PropensityWeights
from ._verdict import NOISY, DecisionGap, points


def check_budget(max_gap: float | None) -> None:
    if max_gap is not None and not 0 < max_gap <= 1:
        raise ValueError(f"Expected `max_gap` above 0 and at most 1, as in 0.05 for 5 points, but got {max_gap}.")


def by_chance(n_pairs: int) -> float:
    """About the largest of this many Kolmogorov distances between equal groups, in standard errors."""
    return math.sqrt(2 * math.log(2 * n_pairs + 8))


def measurable(budget: float, errors: np.ndarray) -> np.ndarray:
    """A mask of the pairs that have a say, from their standard errors."""
    large = errors <= max(NOISY, budget)
    return large if large.any() else np.isfinite(errors)


def unmeasurable_note(table: PropensityWeights, budget: float, rows: int) -> str | None:
    """If fair scores on this many of the table's rows would show a gap over the budget by chance."""
    sizes = table.effective_sizes().numpy() * min(rows / len(table), 1)
    first, second = np.triu_indices(sizes.shape[1], 1)
    with np.errstate(divide="ignore"):
        errors = np.sqrt(1 / sizes[:, first] + 1 / sizes[:, second]).ravel() / 2
    errors = errors[measurable(budget, errors)]
    if not len(errors) or (chance := min(by_chance(len(errors)) * errors.max(), 1)) <= budget:
        return None
    return (
        f"A budget of {100 * budget:g} points is under what these rows can measure: between the noisiest groups, even "
        f"a fair model would show about {points(chance)} by chance. The weight does not chase gaps that chance "
        "explains, so those groups may exceed the budget. More rows, or fewer groups, would tighten this."
    )


def sure_excess(budget: float, held_out: DecisionGap) -> float:
    """A model can learn its training rows' groups by heart. Other rows object, with over 1, only when they are sure."""
    return max((pair.low / budget for pair in held_out.pairs if pair.standard_error <= NOISY), default=0.0)


def excess_over(budget: float, seen: DecisionGap, held_out: DecisionGap) -> float:
    """The largest gap over its allowance: at most 1 if the model looks within the budget."""
    gaps, errors = np.array([(pair.value, pair.standard_error) for pair in seen.pairs]).reshape(-1, 2).T
    gaps, errors = (values[measurable(budget, errors)] for values in (gaps, errors))
    ratios = gaps / np.maximum(budget - errors / 2, by_chance(len(gaps)) * errors)
    return max(float(ratios.max(initial=0)), sure_excess(budget, held_out))


def best_by_excess(excesses: Sequence[float], errors: Sequence[float]) -> int:
    """The position of the most accurate model within the budget, or else of those that come about as near as any.

    Very large penalty weights hurt both measures, so the very nearest is often no better a choice than the next.
    """
    limit = 1 if min(excesses) <= 1 else 1.1 * min(excesses)
    return min((place for place, excess in enumerate(excesses) if excess <= limit), key=errors.__getitem__)
