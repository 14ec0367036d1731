"""A model's measures on some rows, and the verdict in words."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor, from_numpy

from cifair_reg import DecisionGap, GroupPair, PropensityWeights, decision_gap
from cifair_reg._metrics import whole_split_unfairness
from cifair_reg._notices import listing
from cifair_reg._penalty import HALF_COUNTED

# Beyond this standard error (two groups of about 80 rows, or one of 40) a pair's gap is mostly noise.
NOISY = 0.08


@dataclass(frozen=True)
class Measured:
    """`scores` are what a threshold would be put on, for the table's `rows`."""

    table: PropensityWeights
    rows: Tensor
    scores: Tensor
    unfairness: float
    gap: DecisionGap
    accuracy: dict[str, float]

    @classmethod
    def of(
        cls, table: PropensityWeights, rows: np.ndarray, points: Tensor, scores: Tensor, accuracy: dict[str, float]
    ) -> Measured:
        positions = from_numpy(rows)
        unfairness = float(whole_split_unfairness(points, table, positions).max())
        return cls(table, positions, scores, unfairness, decision_gap(scores, table, positions), accuracy)

    def summary(self) -> dict[str, Any]:
        gap = self.gap
        return {
            **{name: value if math.isfinite(value) else None for name, value in self.accuracy.items()},
            "unfairness": self.unfairness,
            "gap": gap.value,
            "gap_low": gap.low,
            "gap_high": gap.high,
            "gap_min_over_sets": min(gap.per_set),
            "gap_large_groups": among_large_groups(gap),
        }

    def pair_in_words(self, pair: GroupPair) -> str:
        first, second = (self.table.group_names[group] for group in pair.groups)
        place = f" where {self.table.stratum_names[pair.stratum]}" if len(self.table.stratum_names) > 1 else ""
        return f"[{first}] and [{second}]{place}"

    def verdict(self, budget: float | None) -> dict[str, Any]:
        """The part of a summary that judges these scores."""
        worst = self.gap.worst
        attained = worst and {
            "groups": [self.table.group_names[group] for group in worst.groups],
            "stratum": self.table.stratum_names[worst.stratum],
            "adjustment_set": worst.adjustment_set,
            "output": worst.output,
        }
        return {
            "max_gap": budget,
            "verdict": None if budget is None else self._outcome(budget),
            "verdict_in_words": self._sentence(budget),
            "gap_attained_by": attained,
            "gap_per_set": list(self.gap.per_set),
        }

    @cached_property
    def _unmeasured(self) -> list[str]:
        """The table's groups that have no row here, and of which the gap therefore says nothing."""
        cells = self.table._cells()
        absent = ~np.isin(cells.unique(), cells[self.rows])
        return [_cell_in_words(self.table, line) for line in self.table.summary()[absent].itertuples()]

    def _outcome(self, budget: float) -> str:
        verdict = self.gap.verdict(budget)
        return "too few rows to tell" if verdict == "met" and self._unmeasured else verdict

    def _sentence(self, budget: float | None) -> str:
        gap = self.gap
        if gap.worst is None:
            return "Too few rows to tell: no two groups have rows to compare."
        found = (
            f"the decision gap is {points(gap.value)} points (95% interval {points(gap.low)} to {points(gap.high)}), "
            f"between {self.pair_in_words(gap.worst)}"
        )
        if among_large_groups(gap) < gap.value:
            found += f"; among groups large enough to measure it is {points(among_large_groups(gap))}"
        if unmeasured := self._unmeasured:
            found += f"; there are no rows to measure {listing(unmeasured, 3)}"
        if budget is None:
            return f"Whatever the threshold, {found}."
        allowed = f"the budget of {100 * budget:g} points"
        if self._outcome(budget) == "met":
            return f"Met: {found}, within {allowed}."
        if gap.verdict(budget) == "not met":
            clearest = max(gap.pairs, key=lambda pair: pair.low)
            return (
                f"Not met: selection rates of {self.pair_in_words(clearest)} differ by {points(clearest.value)} "
                f"points, and by at least {points(clearest.low)} allowing for sampling error, against {allowed}."
            )
        vaguest = max(gap.pairs, key=lambda pair: pair.high)
        if set(vaguest.groups) != set(gap.worst.groups):
            found += f"; the upper end comes from {self.pair_in_words(vaguest)}"
        return f"Too few rows to tell whether {allowed} is met: {found}."


def among_large_groups(gap: DecisionGap) -> float:
    return max((pair.value for pair in gap.pairs if pair.standard_error <= NOISY), default=gap.value)


def points(share: float) -> str:
    return f"{100 * share:.1f}"


def check_budget(max_gap: float | None) -> None:
    if max_gap is not None and not 0 < max_gap <= 1:
        raise ValueError(f"Expected max_gap above 0 and at most 1, as in 0.05 for 5 points, but got {max_gap}.")


def _cell_in_words(table: PropensityWeights, line: Any) -> str:
    return f"[{line.group} where {line.stratum}]" if len(table.stratum_names) > 1 else f"[{line.group}]"


def small_groups_note(table: PropensityWeights) -> str | None:
    lines = table.summary()
    small = lines[lines["effective_size"] < HALF_COUNTED].sort_values("effective_size")
    if small.empty:
        return None
    names = (
        f"{_cell_in_words(table, line)} {line.effective_size:.0f} of {line.rows} rows" for line in small.itertuples()
    )
    return (
        f"Small effective sizes: {listing(names, separator='; ')}. The penalty holds these groups more loosely, "
        "and their measured gaps are mostly noise."
    )


def table_summary(data: Any) -> dict[str, Any]:
    """The part of a summary that describes the data module."""
    return {
        "rows": len(data.frame),
        "adjustment_sets": len(data.adjustment_sets),
        "adjustment_sets_in_words": data.table.set_names,
        "sensitive": data.sensitive,
        "admissible": data.admissible,
        "groups": data.table.summary().round(1).to_dict("records"),
    }
