"""A measured gap, and what it says about a budget: in a word, and in a sentence."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Final, Literal

import numpy as np

from ..columns import listing
from ..penalty import HALF_COUNTED
from ..weights import PropensityWeights
from ._outlook import Lean, chance_gap, outlook

Verdict = Literal["met", "not met", "too few rows to tell"]
UNDECIDED: Final = "too few rows to tell"

# Beyond this standard error (two groups of about 80 rows, or one of 40) a pair's gap is mostly noise.
NOISY = 0.08
TOO_SMALL = 40  # effective rows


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
        unbalanced: in words, what the weights fail to balance, if anything. The verdict is then never "met".
        small: the number of measured rows by (stratum, group), for those with under 40 effective ones.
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
    unbalanced: str | None = field(default=None, repr=False)
    small: Mapping[tuple[int, int], int] = field(default_factory=dict, repr=False, compare=False)
    rows: int = field(default=0, repr=False, compare=False)

    def __float__(self) -> float:
        return self.value

    def verdict(self, budget: float) -> Verdict:
        """Whether the whole interval is within the budget, beyond it, or neither. "Met" needs every group measured."""
        if self.high <= budget and not self.unmeasured and not self.unbalanced:
            return "met"
        return "not met" if self.low > budget else UNDECIDED

    @property
    def by_chance(self) -> float:
        """The gap that a perfectly fair model would typically show in these rows."""
        noisiest: dict[object, float] = {}
        for pair in self.pairs:
            key = frozenset(pair.groups), pair.stratum, pair.output
            noisiest[key] = max(noisiest.get(key, 0), pair.standard_error)
        return chance_gap(np.array(list(noisiest.values()))) if noisiest else 1.0

    def outlook(self, budget: float) -> tuple[Lean, int]:
        """Which way the evidence leans ("met", "not met" or "neither"), and about how many rows would settle it."""
        if not self.pairs:
            return "neither", 0
        values, errors, lows = np.array([(pair.value, pair.standard_error, pair.low) for pair in self.pairs]).T
        lean, times = outlook(values, errors, lows, budget)
        return lean, int(float(f"{min(max(times, 1.2), 1e6) * self.rows:.2g}"))

    def without_small_groups(self) -> DecisionGap:
        """The gap among the groups that are large enough to measure."""
        pairs = [pair for pair in self.pairs if not any((pair.stratum, g) in self.small for g in pair.groups)]
        return dataclasses.replace(self, **extremes_of(pairs, len(self.per_set)), unmeasured=(), small={})

    def failing_sets(self, budget: float) -> list[int]:
        """The adjustment sets under which the gap is surely over the budget."""
        return sorted({pair.adjustment_set for pair in self.pairs if pair.low > budget})

    def in_words(self, budget: float | None = None) -> str:
        """The gap and the groups that attain it, with the verdict if there is a budget."""
        if self.worst is None:
            return "Too few rows to tell: no two groups have rows to compare."
        found = f"the decision gap is {_with_interval(self)}, between {pair_in_words(self, self.worst)}"
        if self.unmeasured:
            absent = (cell_in_words(self, *cell) for cell in self.unmeasured)
            found += f"; there are no rows to measure {listing(absent, 3)}"
        if budget is None:
            return f"Whatever the threshold, {found}.{_about_small_groups(self, None)}"
        allowed, verdict = f"the budget of {100 * budget:g} points", self.verdict(budget)
        if verdict == "met":
            return f"Met: {found}, within {allowed}."
        if verdict == "not met":
            clearest = max(self.pairs, key=lambda pair: pair.low)
            return (
                f"Not met: selection rates of {pair_in_words(self, clearest)} differ by {points(clearest.value)} "
                f"points, and by at least {points(clearest.low)} allowing for sampling error, against {allowed}."
                f"{_about_sets(self, budget)}"
            )
        if self.unbalanced:
            return f"Cannot tell whether {allowed} is met: {found}, but the weights are at fault: {self.unbalanced}."
        vaguest = max(self.pairs, key=lambda pair: pair.high)
        if set(vaguest.groups) != set(self.worst.groups):
            found += f"; the upper end comes from {pair_in_words(self, vaguest)}"
        help_ = _about_outlook(self, budget) + _about_small_groups(self, budget)
        return f"Too few rows to tell whether {allowed} is met: {found}.{help_}"


def extremes_of(pairs: Sequence[GroupPair], n_sets: int) -> dict[str, Any]:
    """The fields of a `DecisionGap` that its pairs determine."""
    per_set = [0.0] * n_sets
    for pair in pairs:
        per_set[pair.adjustment_set] = max(per_set[pair.adjustment_set], pair.value)
    return {
        "value": max(per_set),
        "low": max((pair.low for pair in pairs), default=0.0),
        "high": max((pair.high for pair in pairs), default=1.0),
        "worst": max(pairs, key=lambda pair: pair.value, default=None),
        "per_set": tuple(per_set),
        "pairs": tuple(pairs),
    }


def _with_interval(gap: DecisionGap) -> str:
    return f"{points(gap.value)} points ({100 * gap.confidence:g}% interval {points(gap.low)} to {points(gap.high)})"


def _about_sets(gap: DecisionGap, budget: float) -> str:
    failing, count = len(gap.failing_sets(budget)), len(gap.per_set)
    if failing == count:
        return f" That holds under every one of the {count} adjustment sets." * (count > 1)
    return f" That is sure under only {failing} of the {count} adjustment sets, so knowing the graph could change it."


def _about_outlook(gap: DecisionGap, budget: float) -> str:
    lean, rows = gap.outlook(budget)
    words = f" A perfectly fair model would show about {points(gap.by_chance)} by chance. The evidence leans "
    words += "neither way" if lean == "neither" else f'towards "{lean}"'
    if gap.unmeasured:
        return words + "."
    if rows > 100 * gap.rows:
        return words + "; even a hundred times the rows might not settle it."
    return words + f"; about {rows:,} rows, in place of {gap.rows:,}, would settle it."


def _about_small_groups(gap: DecisionGap, budget: float | None) -> str:
    if not gap.small:
        return ""
    names = (f"{cell_in_words(gap, *cell)} with {rows} row{'s' * (rows != 1)}" for cell, rows in gap.small.items())
    words, rest = f" Too small to measure: {listing(names, 4)}.", gap.without_small_groups()
    if rest.worst is None:
        return words
    verdict = "" if budget is None else f": {rest.verdict(budget)}"
    return f"{words} Among the rest the gap is {_with_interval(rest)}{verdict}."


def among_large_groups(gap: DecisionGap) -> float:
    return max((pair.value for pair in gap.pairs if pair.standard_error <= NOISY), default=gap.value)


def points(share: float) -> str:
    return f"{100 * share:.1f}"


def pair_in_words(gap: DecisionGap, pair: GroupPair) -> str:
    first, second = (gap.group_names.get(group, group) for group in pair.groups)
    return f"[{first}] and [{second}]{_where(gap, pair.stratum)}"


def cell_in_words(named: DecisionGap | PropensityWeights, stratum: int, group: int) -> str:
    return f"[{named.group_names.get(group, group)}{_where(named, stratum)}]"


def _where(named: DecisionGap | PropensityWeights, stratum: int) -> str:
    return f" where {named.stratum_names[stratum]}" if len(named.stratum_names) > 1 else ""


def small_groups_note(table: PropensityWeights) -> str | None:
    sizes, counts = table.effective_sizes().amin(2).flatten().tolist(), table.cells.counts().tolist()
    names = [
        f"{cell_in_words(table, *cell)} {size:.0f} of {rows} rows"
        for size, rows, cell in sorted(zip(sizes, counts, table.cells.ids, strict=True))
        if rows and size < HALF_COUNTED
    ]
    if not names:
        return None
    return (
        f"Small effective sizes: {listing(names, separator='; ')}. The penalty holds these groups more loosely, "
        "and their measured gaps are mostly noise."
    )
