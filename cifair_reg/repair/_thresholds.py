"""Maps for a budget at one cut-off: each brings its group's own threshold to the common one."""

from __future__ import annotations

import numpy as np

from ..measures import Budget, are_probabilities, lowest_of_top
from ._maps import Knots
from ._quantiles import QuantileBins


def moved_thresholds(
    bins: dict[int, tuple[QuantileBins, np.ndarray]],
    scores: np.ndarray,
    members: list[np.ndarray],
    counted: np.ndarray,
    budget: Budget,
    cut: float,
) -> dict[int, Knots]:
    """By cell, from its bins and what they would become if the budget held at every threshold."""
    level = cut
    if budget.top is not None:
        everywhere = scores.copy()
        for cell, (group_bins, after) in bins.items():
            everywhere[members[cell]] = after[np.searchsorted(group_bins.tops, scores[members[cell]])]
        level = lowest_of_top(everywhere, counted, budget.top)
    ends = (0.0, 1.0) if are_probabilities(scores) and 0 < cut < 1 else (-np.inf, np.inf)
    found = {}
    for cell, (group_bins, after) in bins.items():
        own, turned_down = scores[members[cell]], group_bins.tops[after < level]
        is_selected = own > turned_down[-1] if len(turned_down) else np.ones(len(own), bool)
        if (is_selected != (own >= cut)).any():
            found[cell] = _moving(_between(own[~is_selected], own[is_selected], cut), cut, *ends)
    return found


def _between(lower: np.ndarray, higher: np.ndarray, cut: float) -> float:
    """A threshold that parts them, with room for rounding on either side."""
    if len(lower) and len(higher):
        return float(lower.max() / 2 + higher.min() / 2)
    edge = float(lower.max() if len(lower) else higher.min())
    return edge + (1 if len(lower) else -1) * 1e-4 * max(abs(edge), abs(cut), 1e-30)


def _moving(threshold: float, cut: float, least: float, most: float) -> Knots:
    """Scores further from both than they are from each other stay as they are."""
    distance = abs(threshold - cut)
    low, high = max(min(threshold, cut) - distance, least), min(max(threshold, cut) + distance, most)
    before, after = np.array([low, threshold, high]), np.array([low, cut, high])
    # A threshold can lie just outside the range of probabilities. The map then begins or ends at it.
    kept = np.array([low < threshold, True, threshold < high])
    return before[kept], after[kept]
