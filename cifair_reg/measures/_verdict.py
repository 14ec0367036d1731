"""`DecisionGap`: a measured gap, its verdict on a budget, and the questions on the graph that could change that.

`_wording.py` puts those into sentences.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from . import _display, _wording
from ._budget import ANY_GAP, UNDECIDED, Budget, Verdict, disparity_of, measure_alike
from ._pairs import Amounts, GroupPair  # noqa: F401 (some releases' pickles look for both classes here)
from ._power import AT_EVERY_THRESHOLD, Lean, Noise
from ._selection import Selection

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Basis = Literal["as observed", "adjusted", "like for like"]
Doubt = Literal["direction", "decisions", "outcome", "selective outcomes", "probable groups"]
Reason = Doubt | Literal["overlap", "slices", "unbalanced", "uncompared", "unmeasured"]

VERDICT_SIGNS = {"met": 1, UNDECIDED: 0, "not met": -1}  # as logs have it
_MOST_OUTSIDE_SUPPORT = 0.1  # with a larger share of rows outside common support, nothing is "met"
_BIASED = 6  # standard errors. An interval that reaches further is wide for a bias, which more rows do not shrink.

_MOST_QUESTIONS = 3
CausesByFactor = Mapping[tuple[Any, ...], tuple[Any, ...]]  # an adjustment set: the causes of some sensitive columns
_Edge = tuple[tuple[Any, ...], tuple[Any, ...]]  # from some columns to others


@dataclass(frozen=True)
class DecisionGap:
    """The largest difference in selection rate between two groups, whatever the threshold.

    Measured for a `Budget`, it is in that budget's terms. For a ratio, every figure is 1 minus the ratio, so that
    smaller is still fairer; `ratio` has the ratio itself. For a mean gap they are shares, and `mean_difference` is in
    the scores' units. The methods take the budget that it was measured for, unless given another limit, as a number
    or as a `Budget`.

    Attributes:
        value, low, high: the gap, and its confidence bounds. Each is the largest over all `pairs`.
        worst: the pair that attains it, or None if no stratum holds two groups. The interval is then 0 to 1.
        per_set: the gap under each adjustment set. Its range is what the unknown graph costs.
        pairs: every comparison that was made.
        unmeasured: the (stratum, group) ids that occur in the weights but have none in the measured rows. The gap
            and its interval say nothing of them.
        unbalanced: in words, what the weights fail to balance, if that could not be corrected for. The verdict is then
            never "met", and the interval is wider by what the imbalance could explain.
        small: the number of measured rows by (stratum, group), for those with under 40 effective ones.
        budget: the one that it was measured for, if any.
        thresholds: at a cut-off, the threshold on each output.
        remarks: sentences that `in_words` adds to the verdict.
        slices: for pooled weights, the comparisons within parts of the admissible columns' range, each with the part's
            name. If one is surely beyond the budget, the verdict is never "met".
        uncompared: for pooled weights, the share of rows outside common support: without counterparts in some group.
        noise: the null distribution of a pair's distance, for `by_chance` and `outlook`.
        selection: at a cut-off, who counted as selected, with their `counts` and `shares` on each output.
        basis: "as observed", "adjusted" or "like for like".
        observed: beside a ratio that is not as observed, the one that is.
        doubts: the codes of diagnostics that withhold "met", such as "direction" or "probable groups".
        low_if_reversed: with the direction in doubt, `low` for the other one. "Not met" must then hold for both.
        are_amounts: whether the scores are known to be amounts, so that the words do not speak of selection.
        assumes_high: whether the figure rests on high scores being favourable, which nobody has said or disputed.
        no_overlap: the (stratum, group, adjustment set) in which a group has next to no rows like much of the table.
            Its pairs have the interval from 0 to 1, so they bear no verdict either way.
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
    selection: Selection | None = field(default=None, repr=False, compare=False)
    basis: Basis = field(default="as observed", repr=False, compare=False)
    observed: float | None = field(default=None, repr=False, compare=False)
    doubts: tuple[Doubt, ...] = field(default=(), repr=False)
    low_if_reversed: float | None = field(default=None, repr=False, compare=False)
    assumes_high: bool = field(default=False, repr=False, compare=False)
    adjustment_sets: Sequence[CausesByFactor] = field(default=(), repr=False, compare=False)
    are_amounts: bool = field(default=False, repr=False, compare=False)
    no_overlap: tuple[tuple[int, int, int], ...] = field(default=(), repr=False)

    def __float__(self) -> float:
        return self.value

    @property
    def ratio(self) -> float:
        """The lowest selection rate over the highest, or the reference's. Its interval is 1 - `high` to 1 - `low`."""
        figures = disparity_of(self.budget).figures(self.value)
        if "ratio" not in figures:
            raise AttributeError("This is a difference. For a ratio, measure with a Budget that has `min_ratio`.")
        return figures["ratio"]

    @property
    def mean_difference(self) -> float:
        """The worst pair's first mean minus its second. `worst.amounts` has both, and the interval."""
        if "mean_gap" not in disparity_of(self.budget).figures(self.value):
            raise AttributeError("This is about selection. For amounts, measure with a Budget that has `max_mean_gap`.")
        return math.nan if self.worst is None or self.worst.amounts is None else self.worst.amounts.difference

    def verdict(self, budget: float | Budget | None = None) -> Verdict:
        """Whether the whole interval is within the budget, beyond it, or neither. "Met" needs every group measured."""
        stated = self._stated(budget)
        found = stated.verdict(self.low, self.high)
        if found == "met" and reasons_to_withhold(self, stated):
            return UNDECIDED
        if self.low_if_reversed is not None and self.low_if_reversed <= stated.limit:
            return UNDECIDED
        return found

    @property
    def by_chance(self) -> float:
        """The gap that a perfectly fair model would typically show in these rows."""
        noisiest: dict[object, float] = {}
        for pair in self.pairs:
            key = frozenset(pair.groups), pair.stratum, pair.output, pair.outcome
            noisiest[key] = max(noisiest.get(key, 0), pair.standard_error)
        return self.noise.by_chance(np.array(list(noisiest.values()))) if noisiest else 1.0

    def outlook(self, budget: float | Budget | None = None) -> tuple[Lean, int]:
        """A power analysis: which way the evidence leans, and about how many rows would settle the verdict.

        The lean is "met", "not met" or "neither". The rows are 0 where more would not help, as without overlap.
        """
        if not self.pairs or self.no_overlap:
            return "neither", 0
        values, errors, lows = np.array([(pair.value, pair.standard_error, pair.low) for pair in self.pairs]).T
        lean, times = self.noise.power_analysis(values, errors, lows, self._stated(budget).limit)
        is_biased = any(pair.high - pair.value > _BIASED * pair.standard_error for pair in self.pairs)
        if is_biased and self.basis != "as observed" and not self.small:
            return lean, 0
        return lean, int(float(f"{min(max(times, 1.2), 1e6) * self.rows:.2g}"))

    def without_small_groups(self) -> DecisionGap:
        """The gap among the groups with overlap and 40 effective rows or more. Each pair keeps its bounds."""
        pairs = [pair for pair in self.pairs if not any((pair.stratum, g) in self.small for g in pair.groups)]
        found = extremes_of([pair for pair in pairs if not lacks_overlap(pair, self.no_overlap)], len(self.per_set))
        if self.no_overlap:  # a set without any other pair keeps its figure, rather than seem to be fair
            every = extremes_of(pairs, len(self.per_set))["per_set"]
            found["per_set"] = tuple(own or other for own, other in zip(found["per_set"], every, strict=True))
        return dataclasses.replace(self, **found, unmeasured=(), small={}, no_overlap=())

    def failing_sets(self, budget: float | Budget | None = None) -> list[int]:
        """The adjustment sets under which the gap is surely over the budget."""
        stated = self._stated(budget)
        return sorted({pair.adjustment_set for pair in self.pairs if stated.verdict(pair.low, pair.high) == "not met"})

    def questions(self, budget: float | Budget | None = None) -> list[GraphQuestion]:
        """Where the adjustment sets disagree about the verdict: up to three questions on the graph that matter most.

        They also disagree if some lean clearly to one side of the budget, and some to the other. Each question has the
        `columns` that may or may not cause those of `effect`, and the gap `if_yes` and `if_no`.
        """
        stated, large = self._stated(budget), large_groups_of(self)
        if len(self.adjustment_sets) < 2 or large.worst is None:
            return []
        lows, highs = np.zeros((2, len(self.per_set)))
        for pair in large.pairs:
            lows[pair.adjustment_set] = max(lows[pair.adjustment_set], pair.low)
            highs[pair.adjustment_set] = max(highs[pair.adjustment_set], pair.high)
        highs[[index for *_, index in self.no_overlap]] = 1
        least = min(large.per_set)
        lean_apart = least <= stated.limit < large.value and large.value - least > large.worst.standard_error
        if len(set(map(stated.verdict, lows, highs))) == 1 and not lean_apart:
            return []
        return questions_about(self.adjustment_sets, np.array(large.per_set))

    def in_words(self, budget: float | Budget | None = None) -> str:
        """The gap, the groups that attain it and what was measured, with the verdict if there is a budget."""
        if budget is None and self.budget is None:
            return _wording.gap_in_words(self, ANY_GAP)
        stated = self._stated(budget)
        return _wording.verdict_in_words(self, stated, reasons_to_withhold(self, stated), failing_slices(self, stated))

    def to_frame(self) -> pd.DataFrame:
        """A line for each two groups that were compared, under their worst adjustment set. The least fair come first.

        `group` is the one behind, unless it is `compared_with` a reference. `among` names any stratum, outcome or
        output. `value`, `low` and `high` are the budget's figure, so for a ratio the ratio itself, and its interval.
        Each end of the whole gap's interval is the least fair of any pair's, so it may be from another line. Pairs
        with a group that is `too_small` come last. For amounts there are also the group's `mean`, the
        `other_mean`, and their `difference` with its interval.
        """
        return _display.pairs_frame(self)

    def plot(self) -> Figure:
        """Draws the least fair pairs of groups with their intervals, beside the budget."""
        return _display.pairs_figure(self.to_frame(), self.budget)

    def _repr_html_(self) -> str:
        return _display.summary_html(self.in_words(), self.to_frame(), self.budget)

    def _stated(self, budget: float | Budget | None) -> Budget:
        """Returns the budget to judge by: the measured one, or one that measures the same with the caller's limit."""
        measure, disparity = measured_budget(self), disparity_of(self.budget)
        if budget is None:
            if self.budget is None:
                raise ValueError("A verdict needs a budget. Pass one, such as 0.05 for 5 points.")
            return self.budget
        if not isinstance(budget, Budget):
            if not 0 <= budget <= 1:
                raise ValueError(f"Expected a budget between 0 and 1, as in {disparity.example}, but got {budget}.")
            return measure.with_limit(max(disparity.distance_of(budget), 1e-15))
        if not measure_alike(budget, measure):
            raise ValueError(f"This gap was not measured in the terms of {budget}. Pass that to decision_gap.")
        return budget


def measured_budget(gap: DecisionGap) -> Budget:
    """Returns the budget that says what the gap measures, even if the gap was measured without one."""
    return gap.budget or ANY_GAP


def reasons_to_withhold(gap: DecisionGap, budget: Budget) -> list[Reason]:
    """Returns the reasons why the verdict cannot be "met", whatever the interval. The gravest comes first."""
    faults: dict[Reason, object] = {
        "overlap": gap.no_overlap,
        "slices": failing_slices(gap, budget),
        "unbalanced": gap.unbalanced,
        "uncompared": gap.uncompared > _MOST_OUTSIDE_SUPPORT,
        "unmeasured": gap.unmeasured,
    }
    return [*gap.doubts, *(reason for reason, holds in faults.items() if holds)]


def lacks_overlap(pair: GroupPair, no_overlap: Sequence[tuple[int, int, int]]) -> bool:
    return any((pair.stratum, group, pair.adjustment_set) in no_overlap for group in pair.groups)


def failing_slices(gap: DecisionGap, budget: Budget) -> dict[str, GroupPair]:
    """Returns the slices with a lower bound over the limit, each with its pair of the highest bound, highest first."""
    found: dict[str, GroupPair] = {}
    for name, pair in sorted(gap.slices, key=lambda item: -item[1].low):
        if pair.low > budget.limit:
            found.setdefault(name, pair)
    return found


def large_groups_of(gap: DecisionGap) -> DecisionGap:
    """Returns the gap without small groups, which gives every headline figure and shapes a model.

    If no two large groups are compared, it is the whole gap.
    """
    rest = gap.without_small_groups()
    return rest if rest.pairs else gap


def extremes_of(pairs: Sequence[GroupPair], n_sets: int) -> dict[str, Any]:
    """Returns the fields of a `DecisionGap` that are maxima over its pairs. Without pairs, the interval is 0 to 1."""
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


class GraphQuestion(NamedTuple):
    """Do the `columns` cause those of `effect`? The gap under the worst set is `if_yes` or `if_no`.

    There are several `columns` if every set has all or none of them, as with a cluster.
    """

    columns: tuple[Any, ...]
    effect: tuple[Any, ...]
    if_yes: float
    if_no: float


def questions_about(sets: Sequence[CausesByFactor], gaps: np.ndarray) -> list[GraphQuestion]:
    """Chooses up to three questions on the graph greedily, from the adjustment sets and the gap under each.

    Each question is the one that leaves the lowest worst gap, on average over its answers and those to the ones before.
    """
    candidates = _open_edges(sets)
    answers = np.zeros(len(sets), int)  # each set's answers so far, as the bits of a number
    found: list[GraphQuestion] = []
    while candidates and len(found) < _MOST_QUESTIONS:
        left = {key: _mean_worst(gaps, 2 * answers + is_cause) for key, is_cause in candidates.items()}
        columns, effect = min(left, key=left.__getitem__)
        if left[columns, effect] >= _mean_worst(gaps, answers) - 1e-3:
            break
        is_cause = candidates.pop((columns, effect))
        answers = 2 * answers + is_cause
        found.append(GraphQuestion(columns, effect, float(gaps[is_cause].max()), float(gaps[~is_cause].max())))
    return found


def _open_edges(sets: Sequence[CausesByFactor]) -> dict[_Edge, np.ndarray]:
    """Returns the edges that some sets have and others lack, each with a mask of the sets that have it."""
    found: dict[_Edge, np.ndarray] = {}
    for effect in dict.fromkeys(key for one in sets for key in one):
        by_mask: dict[tuple[bool, ...], list[Any]] = {}
        for column in dict.fromkeys(name for one in sets for name in one.get(effect, ())):
            by_mask.setdefault(tuple(column in one.get(effect, ()) for one in sets), []).append(column)
        found |= {(tuple(columns), effect): np.array(mask) for mask, columns in by_mask.items() if not all(mask)}
    return found


def _mean_worst(gaps: np.ndarray, answers: np.ndarray) -> float:
    """Returns the expected worst gap among the sets with the true set's answers, if each set is equally likely true."""
    worst = np.zeros(answers.max() + 1)
    np.maximum.at(worst, answers, gaps)
    return float(worst[answers].mean())
