"""Whether a model looks within a budget on the rows that shaped it. That chooses among models, and is no verdict."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from ._budget import Budget, disparity_of
from ._pairs import GroupPair
from ._verdict import DecisionGap, large_groups_of

# In standard errors
TRAINING_MARGIN = 0.75  # by which a training aims low. Without it, new rows end about a point over the budget.
SLICE_MARGIN = -1.0  # a slice need only not be surely beyond the budget
_LEEWAY = 0.5  # by which a candidate may exceed what chance would show, since training aims at just that


def is_surely_over(held_out: DecisionGap) -> bool:
    """A model can learn its training rows' groups by heart. Other rows object only when they are sure."""
    assert held_out.budget is not None
    return surely_at_least(held_out) > held_out.budget.limit


def surely_at_least(gap: DecisionGap) -> float:
    """Among the groups that are large enough to measure, or in any slice."""
    return max([gap.without_small_groups().low, *(pair.low for _, pair in gap.slices)])


def excess_over(budget: Budget, seen: DecisionGap, held_out: DecisionGap) -> float:
    """The largest distance over what it is allowed: at most 1 if the model looks within the budget."""
    pairs, sure = large_groups_of(seen).pairs, surely_at_least(held_out) / budget.limit
    in_slices = _excess(budget, [pair for _, pair in seen.slices], SLICE_MARGIN)
    at_margin = functools.partial(_excess, budget, pairs)
    return max(disparity_of(budget).excess(at_margin, in_slices, surely_at_least(seen) / budget.limit), sure)


def _excess(budget: Budget, pairs: Sequence[GroupPair], margin: float) -> float:
    values, errors = np.array([(one.value, one.standard_error) for one in pairs]).reshape(-1, 2).T
    return float((values / (budget.aim(errors, margin=margin) + _LEEWAY * errors)).max(initial=0))
