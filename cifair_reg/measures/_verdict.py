"""A measured gap, and what it says about a budget: in a word, and in a sentence."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Final, Literal

from ..columns import listing
from ..penalty import HALF_COUNTED
from ..weights import PropensityWeights

Verdict = Literal["met", "not met", "too few rows to tell"]
UNDECIDED: Final = "too few rows to tell"

# Beyond this standard error (two groups of about 80 rows, or one of 40) a pair's gap is mostly noise.
NOISY = 0.08


@dataclass(frozen=True)
class GroupPair:
    """The distance between two groups of one stratum, under one adjustment set, on one output.

    `groups` and `stratum` are the table's ids; the first group is selected more often where the distance is attained.
    `standard_error` bounds that of the difference in selection rates at one threshold.
    """

    value: float
    low: float
    high: float
    standard_error: float
    groups: tuple[int, int]
    stratum: int
    adjustment_set: int
    output: int


@dataclass(frozen=True)
class DecisionGap:
    """The largest difference in selection rate between two groups, whatever the threshold.

    Attributes:
        value, low, high: the gap, and the ends of its confidence interval.
        worst: the pair that attains it, or None if no stratum holds two groups. The interval is then 0 to 1.
        per_set: the gap under each adjustment set. Its range is what the unknown graph costs.
        pairs: every comparison that was made.
        unmeasured: the (stratum, group) ids that occur in the table but have no weight in the measured rows. The gap
            and its interval say nothing of them.
    """

    value: float
    low: float
    high: float
    worst: GroupPair | None
    per_set: tuple[float, ...]
    pairs: tuple[GroupPair, ...] = field(repr=False)
    unmeasured: tuple[tuple[int, int], ...] = ()
    confidence: float = field(default=0.95, repr=False, compare=False)
    group_names: Mapping[int, str] = field(default_factory=dict, repr=False, compare=False)
    stratum_names: Mapping[int, str] = field(default_factory=dict, repr=False, compare=False)

    def __float__(self) -> float:
        return self.value

    def verdict(self, budget: float) -> Verdict:
        """Whether the whole interval is within the budget, beyond it, or neither. "Met" needs every group measured."""
        if self.high <= budget and not self.unmeasured:
            return "met"
        return "not met" if self.low > budget else UNDECIDED

    def in_words(self, budget: float | None = None) -> str:
        """The gap and the groups that attain it, with the verdict if there is a budget."""
        if self.worst is None:
            return "Too few rows to tell: no two groups have rows to compare."
        found = (
            f"the decision gap is {points(self.value)} points ({100 * self.confidence:g}% interval "
            f"{points(self.low)} to {points(self.high)}), between {pair_in_words(self, self.worst)}"
        )
        if (large := among_large_groups(self)) < self.value:
            found += f"; among groups large enough to measure it is {points(large)}"
        if self.unmeasured:
            absent = (_cell_in_words(self, *cell) for cell in self.unmeasured)
            found += f"; there are no rows to measure {listing(absent, 3)}"
        if budget is None:
            return f"Whatever the threshold, {found}."
        allowed, verdict = f"the budget of {100 * budget:g} points", self.verdict(budget)
        if verdict == "met":
            return f"Met: {found}, within {allowed}."
        if verdict == "not met":
            clearest = max(self.pairs, key=lambda pair: pair.low)
            return (
                f"Not met: selection rates of {pair_in_words(self, clearest)} differ by {points(clearest.value)} "
                f"points, and by at least {points(clearest.low)} allowing for sampling error, against {allowed}."
            )
        vaguest = max(self.pairs, key=lambda pair: pair.high)
        if set(vaguest.groups) != set(self.worst.groups):
            found += f"; the upper end comes from {pair_in_words(self, vaguest)}"
        return f"Too few rows to tell whether {allowed} is met: {found}."


def among_large_groups(gap: DecisionGap) -> float:
    return max((pair.value for pair in gap.pairs if pair.standard_error <= NOISY), default=gap.value)


def points(share: float) -> str:
    return f"{100 * share:.1f}"


def pair_in_words(gap: DecisionGap, pair: GroupPair) -> str:
    first, second = (gap.group_names.get(group, group) for group in pair.groups)
    return f"[{first}] and [{second}]{_where(gap, pair.stratum)}"


def _cell_in_words(named: DecisionGap | PropensityWeights, stratum: int, group: int) -> str:
    return f"[{named.group_names.get(group, group)}{_where(named, stratum)}]"


def _where(named: DecisionGap | PropensityWeights, stratum: int) -> str:
    return f" where {named.stratum_names[stratum]}" if len(named.stratum_names) > 1 else ""


def small_groups_note(table: PropensityWeights) -> str | None:
    sizes, counts = table.effective_sizes().amin(2).flatten().tolist(), table.cells.counts().tolist()
    names = [
        f"{_cell_in_words(table, *cell)} {size:.0f} of {rows} rows"
        for size, rows, cell in sorted(zip(sizes, counts, table.cells.ids, strict=True))
        if rows and size < HALF_COUNTED
    ]
    if not names:
        return None
    return (
        f"Small effective sizes: {listing(names, separator='; ')}. The penalty holds these groups more loosely, "
        "and their measured gaps are mostly noise."
    )
