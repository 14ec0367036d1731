"""Whether a model looks within a budget on the rows that shaped it. That chooses among models, and is no verdict."""

from __future__ import annotations

import numpy as np

from ._budget import Budget
from ._verdict import DecisionGap, large_groups_of

TRAINING_MARGIN = 0.5  # the standard errors by which a training aims low, and by which it may miss that aim


def is_surely_over(held_out: DecisionGap) -> bool:
    """A model can learn its training rows' groups by heart. Other rows object only when they are sure."""
    return held_out.without_small_groups().verdict() == "not met"


def excess_over(budget: Budget, seen: DecisionGap, held_out: DecisionGap) -> float:
    """The largest distance over what it is allowed: at most 1 if the model looks within the budget."""
    values, errors = np.array([(one.value, one.standard_error) for one in large_groups_of(seen).pairs]).reshape(-1, 2).T
    allowed = budget.aim(errors, margin=TRAINING_MARGIN) + TRAINING_MARGIN * errors
    return max(float((values / allowed).max(initial=0)), held_out.without_small_groups().low / budget.limit)
