"""A measured gap, and what it says about a budget: in a word, and in a sentence."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..columns import listing
from ..penalty import HALF_COUNTED
from ..weights import PropensityWeights
from ._budget import UNDECIDED, Budget, Verdict, limit_in_words, measure_alike, points, scope_in_words
from ._outlook import AT_EVERY_THRESHOLD, Lean, Noise

ANY_GAP = Budget(max_gap=1)  # what is measured without a budget
_MOST_UNCOMPARED = 0.1  # with a larger share of rows left out, nothing is "met"
_BY_OUTCOME = {"selection": "", "opportunity": " among positives", "odds": " by outcome"}


@dataclass(frozen=True)
class GroupPair:
    """The distance between two groups of one stratum, under one adjustment set, on one output.

    `groups` and `stratum` are the table's ids; the first group is selected more often where the distance is attained.
    `standard_error` bounds that of the difference in selection rates at one threshold. `outcome` is that of the people
    compared, under equal opportunity or odds.
    """

    value: float
    low: float
    high: float
    standard_error: float
    groups: tuple[int, int]
    stratum: int
    adjustment_set: int
    output: int
    outcome: int | None = None


@dataclass(frozen=True)
class DecisionGap:
    """The largest difference in selection rate between two groups, whatever the threshold.

    Measured for a `Budget`, it is in that budget's terms. For a ratio, every figure is 1 minus the ratio, so that
    smaller is still fairer; `ratio` has the ratio itself. The methods take the budget that it was measured for, unless
    given another limit, as a number or as a `Budget`.

    Attributes:
        value, low, high: the gap, and the ends of its confidence interval.
        worst: the pair that attains it, or None if no stratum holds two groups. The interval is then 0 to 1.
        per_set: the gap under each adjustment set. Its range is what the unknown graph costs.
        pairs: every comparison that was made.
        unmeasured: the (stratum, group) ids that occur in the table but have no weight in the measured rows. The gap
            and its interval say nothing of them.
        unbalanced: in words, what the weights fail to balance, if anything. The verdict is then never "met", and the
            interval is wider by all that the imbalance could explain.
        small: the number of measured rows by (stratum, group), for those with under 40 effective ones.
        budget: the one that it was measured for, if any.
        thresholds: at a cut-off, the threshold on each output.
        remarks: sentences that `in_words` adds to the verdict.
        slices: for a pooled table, the comparisons within parts of the admissible columns' range, each with the part's
            name. If one is surely beyond the budget, the verdict is never "met".
        uncompared: for a pooled table, the share of rows that had no counterparts in some group.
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
    budget: Budget | None = field(default=None, repr=False)
    thresholds: tuple[float, ...] = field(default=(), repr=False)
    remarks: tuple[str, ...] = field(default=(), repr=False, compare=False)
    slices: tuple[tuple[str, GroupPair], ...] = field(default=(), repr=False)
    uncompared: float = field(default=0.0, repr=False)
    noise: Noise = field(default=AT_EVERY_THRESHOLD, repr=False, compare=False)

    def __float__(self) -> float:
        return self.value

    @property
    def ratio(self) -> float:
        """The lowest selection rate over the highest. Its interval runs from 1 - `high` to 1 - `low`."""
        if not terms_of(self).is_ratio:
            raise AttributeError("This is a difference. For a ratio, measure with a Budget that has `min_ratio`.")
        return 1 - self.value

    def verdict(self, budget: float | Budget | None = None) -> Verdict:
        """Whether the whole interval is within the budget, beyond it, or neither. "Met" needs every group measured."""
        stated = self._stated(budget)
        found = stated.verdict(self.low, self.high)
        is_partial = self.unmeasured or self.uncompared > _MOST_UNCOMPARED
        return (
            UNDECIDED if found == "met" and (is_partial or self.unbalanced or failing_slices(self, stated)) else found
        )

    @property
    def by_chance(self) -> float:
        """The gap that a perfectly fair model would typically show in these rows."""
        noisiest: dict[object, float] = {}
        for pair in self.pairs:
            key = frozenset(pair.groups), pair.stratum, pair.output, pair.outcome
            noisiest[key] = max(noisiest.get(key, 0), pair.standard_error)
        return self.noise.by_chance(np.array(list(noisiest.values()))) if noisiest else 1.0

    def outlook(self, budget: float | Budget | None = None) -> tuple[Lean, int]:
        """Which way the evidence leans ("met", "not met" or "neither"), and about how many rows would settle it."""
        if not self.pairs:
            return "neither", 0
        values, errors, lows = np.array([(pair.value, pair.standard_error, pair.low) for pair in self.pairs]).T
        lean, times = self.noise.outlook(values, errors, lows, self._stated(budget).limit)
        return lean, int(float(f"{min(max(times, 1.2), 1e6) * self.rows:.2g}"))

    def without_small_groups(self) -> DecisionGap:
        """The gap among the groups that are large enough to measure."""
        pairs = [pair for pair in self.pairs if not any((pair.stratum, g) in self.small for g in pair.groups)]
        return dataclasses.replace(self, **extremes_of(pairs, len(self.per_set)), unmeasured=(), small={})

    def failing_sets(self, budget: float | Budget | None = None) -> list[int]:
        """The adjustment sets under which the gap is surely over the budget."""
        stated = self._stated(budget)
        return sorted({pair.adjustment_set for pair in self.pairs if stated.verdict(pair.low, pair.high) == "not met"})

    def in_words(self, budget: float | Budget | None = None) -> str:
        """The gap and the groups that attain it, with the verdict if there is a budget."""
        if self.worst is None:
            return "Too few rows to tell: no two groups have rows to compare."
        terms = terms_of(self)
        found = _headline(self)
        if self.unmeasured:
            absent = (cell_in_words(self, *cell) for cell in self.unmeasured)
            found += f"; there are no rows to measure {listing(absent, 3)}"
        if budget is None and self.budget is None:
            return " ".join([f"Whatever the threshold, {found}.{_about_small_groups(self, None)}", *self.remarks])
        only_there = ["This says nothing of other cut-offs, where the scores may be unfair."] * terms.has_cut_off
        return " ".join([_verdict_in_words(self, self._stated(budget), found), *self.remarks, *only_there])

    def _stated(self, budget: float | Budget | None) -> Budget:
        terms = terms_of(self)
        if budget is None:
            if self.budget is None:
                raise ValueError("A verdict needs a budget. Pass one, such as 0.05 for 5 points.")
            return self.budget
        if not isinstance(budget, Budget):
            return terms.with_limit(min(max(round(1 - budget, 12) if terms.is_ratio else budget, 1e-15), 1))
        if not measure_alike(budget, terms):
            raise ValueError(f"This gap was not measured in the terms of {budget}. Pass that to decision_gap.")
        return budget


def terms_of(gap: DecisionGap) -> Budget:
    """What it measures."""
    return gap.budget or ANY_GAP


def failing_slices(gap: DecisionGap, budget: Budget) -> dict[str, GroupPair]:
    """Those that are surely beyond the budget, each with its clearest pair. The clearest slice comes first."""
    found: dict[str, GroupPair] = {}
    for name, pair in sorted(gap.slices, key=lambda item: -item[1].low):
        if pair.low > budget.limit:
            found.setdefault(name, pair)
    return found


def _headline(gap: DecisionGap) -> str:
    """It never comes from a handful of rows."""
    measure, large = _measure_in_words(terms_of(gap)), gap.without_small_groups()
    if large.worst is None:
        return f"no two groups have enough rows to measure {measure}"
    if large.worst == gap.worst:
        return f"{measure} is {_with_interval(gap)}, between {pair_in_words(gap, large.worst)}"
    found = f"{measure} is {_with_interval(large)}, between {pair_in_words(gap, large.worst)}"
    return f"among the groups that are large enough to measure, {found}"


def _apart(budget: Budget, pair: GroupPair) -> str:
    if budget.is_ratio:
        return f"have a ratio of {1 - pair.value:.2f}, and of at most {1 - pair.low:.2f} allowing for sampling error"
    return f"differ by {points(pair.value)} points, and by at least {points(pair.low)} allowing for sampling error"


def _about_slices(gap: DecisionGap, budget: Budget) -> str:
    failing = failing_slices(gap, budget)
    if not failing:
        return ""
    (name, pair), *others = failing.items()
    also = f" It is surely over the budget also where {listing((name for name, _ in others), 3, '; ')}."
    return f" Where {name}, selection rates of {pair_in_words(gap, pair)} {_apart(budget, pair)}.{also * bool(others)}"


def _verdict_in_words(gap: DecisionGap, budget: Budget, found: str) -> str:
    allowed, verdict = f"the budget of {limit_in_words(budget)}", gap.verdict(budget)
    if verdict == "met":
        return f"Met: {found}, within {allowed}."
    if verdict == "not met":
        clearest = max(gap.pairs, key=lambda pair: pair.low)
        return (
            f"Not met:{scope_in_words(budget)}{',' * (not budget.is_plain)} selection rates of "
            f"{pair_in_words(gap, clearest)} {_apart(budget, clearest)}, against {allowed}.{_about_sets(gap, budget)}"
        )
    if failing_slices(gap, budget):
        where = _about_slices(gap, budget)
        return f"Cannot call {allowed} met, as part of the table is surely beyond it.{where} Over all rows, {found}."
    if gap.uncompared > _MOST_UNCOMPARED and not gap.unbalanced:
        return (
            f"Cannot tell whether {allowed} is met, as too many rows could not be compared. Among the others, {found}."
        )
    if gap.unbalanced:
        return f"Cannot tell whether {allowed} is met: {found}, but the weights are at fault: {gap.unbalanced}."
    vaguest = max(gap.pairs, key=lambda pair: pair.high)
    if gap.worst and set(vaguest.groups) != set(gap.worst.groups) and gap.without_small_groups().worst == gap.worst:
        found += f"; the {'lower' if budget.is_ratio else 'upper'} end comes from {pair_in_words(gap, vaguest)}"
    help_ = _about_outlook(gap, budget) + _about_small_groups(gap, budget)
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


def _measure_in_words(budget: Budget) -> str:
    return f"the {'ratio of selection rates' if budget.is_ratio else 'decision gap'}{scope_in_words(budget)}"


def figure_in_words(budget: Budget, distance: float) -> str:
    """Points of a gap, or the ratio."""
    return f"{1 - distance:.2f}" if budget.is_ratio else points(distance)


def budgeted_figures(gap: DecisionGap) -> dict[str, float]:
    """What its budget limits, by name, for logs and summaries. There is none if that is the plain decision gap."""
    return {} if terms_of(gap).is_plain else figures_by_name(terms_of(gap), gap.value, gap.low, gap.high)


def figures_by_name(budget: Budget, distance: float, *ends: float) -> dict[str, float]:
    """A distance, and any lower and upper end of it, as logs and summaries name them."""
    if budget.is_ratio:
        name, figures = "ratio", [1 - one for one in (distance, *reversed(ends))]
    else:
        name, figures = "gap" if budget.is_plain else "budgeted_gap", [distance, *ends]
    return dict(zip((name, f"{name}_low", f"{name}_high"), figures, strict=False))


def on_an_axis(budget: Budget, distance: Any) -> Any:
    return 1 - distance if budget.is_ratio else 100 * distance


def axis_label(budget: Budget) -> str:
    if budget.is_ratio:
        return f"Ratio at the cut-off{_BY_OUTCOME[budget.equal]}"
    return f"{'Gap at the cut-off' if budget.has_cut_off else 'Decision gap'}{_BY_OUTCOME[budget.equal]}, points"


def interval_in_words(budget: Budget, low: float, high: float) -> str:
    return " to ".join(figure_in_words(budget, end) for end in ((high, low) if budget.is_ratio else (low, high)))


def _with_interval(gap: DecisionGap) -> str:
    terms = terms_of(gap)
    value = figure_in_words(terms, gap.value) + " points" * (not terms.is_ratio)
    return f"{value} ({100 * gap.confidence:g}% interval {interval_in_words(terms, gap.low, gap.high)})"


def _about_sets(gap: DecisionGap, budget: Budget) -> str:
    failing, count = len(gap.failing_sets(budget)), len(gap.per_set)
    if failing == count:
        return f" That holds under every one of the {count} adjustment sets." * (count > 1)
    return f" That is sure under only {failing} of the {count} adjustment sets, so knowing the graph could change it."


def _about_outlook(gap: DecisionGap, budget: Budget) -> str:
    lean, rows = gap.outlook(budget)
    chance = figure_in_words(budget, gap.by_chance)
    words = f" A perfectly fair model would show about {chance} by chance. The evidence leans "
    words += "neither way" if lean == "neither" else f'towards "{lean}"'
    if gap.unmeasured:
        return words + "."
    if rows > 100 * gap.rows:
        return words + "; even a hundred times the rows might not settle it."
    return words + f"; about {rows:,} rows, in place of {gap.rows:,}, would settle it."


def small_cells_in_words(gap: DecisionGap) -> str:
    names = (f"{cell_in_words(gap, *cell)} with {rows} row{'s' * (rows != 1)}" for cell, rows in gap.small.items())
    return listing(names, 4)


def _about_small_groups(gap: DecisionGap, budget: Budget | None) -> str:
    if not gap.small:
        return ""
    words, rest = f" Too small to measure: {small_cells_in_words(gap)}.", gap.without_small_groups()
    if rest.worst is None:
        return words
    verdict = "" if budget is None else f": {rest.verdict(budget)}"
    return (
        f"{words} Among the rest the {'ratio' if terms_of(gap).is_ratio else 'gap'} is {_with_interval(rest)}{verdict}."
    )


def large_groups_of(gap: DecisionGap) -> DecisionGap:
    """The part that shapes a model. Groups too small to measure are left to the verdict, unless there are no others."""
    rest = gap.without_small_groups()
    return rest if rest.pairs else gap


def pair_in_words(gap: DecisionGap, pair: GroupPair) -> str:
    first, second = (gap.group_names.get(group, group) for group in pair.groups)
    among = f" with outcome {pair.outcome}" if terms_of(gap).equal == "odds" else ""
    return f"[{first}] and [{second}]{_where(gap, pair.stratum)}{among}"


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
