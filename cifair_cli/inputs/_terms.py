"""From the flags that state a budget to a `Budget`, and back."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

from cifair_reg import Budget
from cifair_reg.measures import budget_of, check_cut_off

TERMS = ("max_gap", "min_ratio", "only_at_cut_off", "equal", "threshold", "top", "budget")


@dataclass(frozen=True)
class Terms:
    """Any budget, and the cut-off for the report's selection rates. That is the budget's own, if it has one."""

    budget: Budget | None = None
    threshold: float | None = None
    top: float | None = None

    @classmethod
    def taken_from(cls, options: dict[str, Any], usual_gap: float | None = None) -> Terms:
        """Removes its options. Without a limit among them, the limit is any `usual_gap`."""
        max_gap, min_ratio, only_at_cut_off, equal, threshold, top, budget = (options.pop(key, None) for key in TERMS)
        check_cut_off(threshold, top)
        has_cut_off = threshold is not None or top is not None
        if budget is not None:
            budget = budget_of(max_gap, budget, usual_gap)
            differs = has_cut_off and budget.has_cut_off and (threshold, top) != (budget.threshold, budget.top)
            if min_ratio is not None or only_at_cut_off or equal is not None or differs:
                raise ValueError("A Budget holds its own ratio, cut-off and `equal`. Give them there, not beside it.")
            return cls(budget, budget.threshold, budget.top) if budget.has_cut_off else cls(budget, threshold, top)
        if only_at_cut_off and not has_cut_off:
            raise ValueError("`only_at_cut_off=True` needs a cut-off. Add `threshold` or `top`.")
        if max_gap is None or max_gap is usual_gap:
            max_gap = usual_gap if min_ratio is None else None
        if max_gap is None and min_ratio is None:
            if only_at_cut_off or equal not in (None, "selection"):
                raise ValueError("`only_at_cut_off` and `equal` shape a budget. Give its `max_gap` or `min_ratio`.")
            return cls(None, threshold, top)
        cut_off = {"threshold": threshold, "top": top} if only_at_cut_off or min_ratio is not None else {}
        return cls(Budget(max_gap=max_gap, min_ratio=min_ratio, equal=equal or "selection", **cut_off), threshold, top)

    def as_options(self) -> dict[str, Any]:
        """Those that state the same."""
        found: dict[str, Any] = {} if self.budget is None else dataclasses.asdict(self.budget)
        if self.budget is not None and self.budget.has_cut_off and not self.budget.is_ratio:
            found["only_at_cut_off"] = True
        found |= {"threshold": self.threshold, "top": self.top}
        return {key: value for key, value in found.items() if value not in (None, "selection")}
