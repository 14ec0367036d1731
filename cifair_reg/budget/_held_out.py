"""What held-out rows say of a model: how far over the budget it is, and how it ranks."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from ..measures import AT_A_CUT_OFF, Budget, DecisionGap, disparity_of, large_groups_of, surely_at_least
from ..penalty import rounded_to_float32

_BEYOND = 1000.0  # more than the asinh of any loss
_FALSE_ALARMS = 0.05  # the level of the test for `is_beyond`


@dataclass(frozen=True)
class HeldOut:
    """One measurement, in the budget's terms. Without `rows`, there has been none.

    Attributes:
        value, low, high: as in `DecisionGap`. Like the rest, they leave out groups that are too small to measure.
        signed: the gap, positive where the group with the higher id is ahead, or any reference group.
        over, error: how far it is over the budget, and the standard error of that. Where the rows are too few to
            measure the budget, it counts from what a fair model would show by chance. A slice counts by its lower end.
        likely: the gap that this suggests, since the largest of many comparisons runs high.
        is_beyond, is_surely_beyond: whether a one-sided test finds it over, and whether its whole interval is.
        is_penalised: whether the weight had left 0.
        objective: as last ranked.
    """

    rows: int = 0
    value: float = 0.0
    low: float = 0.0
    high: float = 1.0
    signed: float = 0.0
    over: float = 1.0
    error: float = 1.0
    likely: float = 0.0
    is_beyond: bool = False
    is_surely_beyond: bool = False
    is_penalised: bool = False
    objective: float = math.inf

    @classmethod
    def of(cls, found: DecisionGap) -> HeldOut:
        budget, gap = found.budget, large_groups_of(found)
        assert budget is not None
        if gap.worst is None:
            return cls.unknown(found.rows)
        values, errors = np.array([(pair.value, pair.standard_error) for pair in gap.pairs]).T
        overs = values - budget.aim(errors, margin=0)
        over_in_slices = max((pair.low for _, pair in found.slices), default=-1) - budget.limit
        selection_bias = disparity_of(budget).noise.median_maximum(len(values)) - disparity_of(
            budget
        ).noise.median_maximum(1)
        critical_z = AT_A_CUT_OFF.critical_value(2 * _FALSE_ALARMS / len(values))
        is_surely_beyond = surely_at_least(found) > budget.limit
        ahead, behind = gap.worst.groups
        return cls(
            rows=found.rows,
            value=rounded_to_float32(gap.value),
            low=rounded_to_float32(gap.low),
            high=rounded_to_float32(gap.high),
            signed=rounded_to_float32(gap.value if ahead > behind or budget.reference is not None else -gap.value),
            over=rounded_to_float32(max(overs.max(), over_in_slices)),
            error=rounded_to_float32(errors[overs.argmax()]),
            likely=rounded_to_float32(budget.limit + max((overs - selection_bias * errors).max(), over_in_slices)),
            is_beyond=is_surely_beyond or bool((overs > critical_z * errors).any()),
            is_surely_beyond=is_surely_beyond,
        )

    @classmethod
    def unknown(cls, rows: int) -> HeldOut:
        """For rows that hold no two groups to compare."""
        return cls(rows, value=math.nan, signed=math.nan, over=math.nan)

    @classmethod
    def diverged(cls, rows: int) -> HeldOut:
        return dataclasses.replace(cls.unknown(rows), over=math.inf)

    def under(self, limit: float) -> HeldOut:
        """The same measurement, judged under another limit."""
        is_beyond = self.low > limit
        return dataclasses.replace(self, over=abs(self.signed) - limit, is_beyond=is_beyond, is_surely_beyond=is_beyond)

    def ranked(self, loss: float) -> HeldOut:
        """Within the budget, models rank by loss. Beyond it they rank by gap, and within an error of it by loss too."""
        beyond = 0 if self.over <= 0 else _BEYOND * (1 + max(0, self.over - self.error))
        return dataclasses.replace(self, objective=math.inf if math.isnan(loss) else math.asinh(loss) + beyond)

    def optimism(self, training_gap: float) -> float:
        """By how much the training rows understate the gap, with its sign, and less what noise could explain."""
        return math.copysign(max(self.likely - self.error - training_gap, 0), self.signed)

    def scalars(self, budget: Budget) -> dict[str, float]:
        figures = disparity_of(budget).figures(self.value, self.low, self.high)
        return figures | {"signed_gap": self.signed, "over_budget": self.over}
