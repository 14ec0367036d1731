"""The sentences that state a `DecisionGap` and its verdict. Each `Disparity` supplies the words for its units.

A verdict reads in this order: the verdict, with any reason why it is undecided; the figure with its two groups and its
interval; the limit; what qualifies those; and what was measured.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ..diagnostics import Diagnostic, amount_in_words, listing, points
from ._budget import UNDECIDED, Budget, disparity_of
from ._pairs import GroupPair, cell_in_words, stratum_in_words

if TYPE_CHECKING:
    from ._verdict import DecisionGap, Reason

_NOTHING_TO_COMPARE = "Undecided: no two groups have rows to compare."
_HOPELESS = 100  # times the rows at hand, beyond which nobody is told to gather more


def shown_verdict(verdict: str) -> str:
    """Returns the word that people read. The stored word for "undecided" names only one of its reasons."""
    return "undecided" if verdict == UNDECIDED else verdict


def pair_in_words(gap: DecisionGap, pair: GroupPair) -> str:
    first, second = (gap.group_names.get(group, group) for group in pair.groups)
    return f"[{first}] and [{second}]{_among(gap, pair)}"


def _among(gap: DecisionGap, pair: GroupPair) -> str:
    outcome = f" with outcome {pair.outcome}" if gap.budget is not None and gap.budget.equal == "odds" else ""
    return stratum_in_words(gap, pair.stratum) + outcome


def small_cells_in_words(gap: DecisionGap) -> str:
    names = (
        f"{cell_in_words(gap, *cell)} with {rows} row{'' if rows == 1 else 's'}" for cell, rows in gap.small.items()
    )
    return listing(names, 4)


def gap_in_words(gap: DecisionGap, budget: Budget) -> str:
    """States a gap for which there is no limit to judge by. The `budget` only says what was measured."""
    if gap.worst is None:
        return _NOTHING_TO_COMPARE
    found = _capitalised(_headline(gap, budget)) + _about_small_groups(gap, None)
    found += _about_range(gap, budget) + _about_overlap(gap)
    return " ".join([found, *_cautions(gap.doubts), *gap.remarks, _what_was_measured(gap, budget)])


def verdict_in_words(
    gap: DecisionGap, budget: Budget, reasons: Sequence[Reason], failing_slices: Mapping[str, GroupPair]
) -> str:
    """States the verdict, its evidence and what was measured. `reasons` are those to withhold "met"."""
    if gap.worst is None:
        return _NOTHING_TO_COMPARE
    verdict, disparity, other_doubts = gap.verdict(budget), disparity_of(budget), gap.doubts
    figure = f"{_headline(gap, budget)} The {disparity.limit_name} is {disparity.limit_in_words}."
    if verdict == "met":
        found = f"Met: {figure}{_about_range(gap, budget)}"
    elif verdict == "not met":
        found = _not_met(gap, budget, figure) + _about_sets(gap, budget) + _about_overlap(gap)
        if gap.low_if_reversed is not None:
            found += " It is also not met if the other end of the scores is the favourable one."
    else:
        found = _undecided(gap, budget, _capitalised(figure), reasons, failing_slices) + _about_range(gap, budget)
        found += _about_overlap(gap) + _about_questions(gap, budget)
        other_doubts = gap.doubts[1:]
    sentences = [found, *_cautions(other_doubts), *gap.remarks, _what_was_measured(gap, budget)]
    if gap.selection is not None and not gap.selection.classes:
        sentences.append("Other cut-offs were not judged, and the scores may be unfair there.")
    return " ".join(sentences)


def at_limit_in_words(gap: DecisionGap) -> str:
    """States an undecided verdict on amounts that were repaired to the limit in these very rows."""
    assert gap.budget is not None
    lead = f"Undecided: the repair brings the estimate just to the limit of {disparity_of(gap.budget).limit_in_words}"
    found = f"{lead}, so its interval includes that. {_capitalised(_headline(gap, gap.budget))}"
    way_out = "To aim lower, at a higher cost, pass `prove=True`."
    return " ".join(
        [found + _about_small_groups(gap, None), way_out, *gap.remarks, _what_was_measured(gap, gap.budget)]
    )


def _capitalised(text: str) -> str:
    return text[0].upper() + text[1:]


def _cautions(doubts: Sequence[str]) -> list[str]:
    return [f"Note that {Diagnostic(doubt)}." for doubt in doubts]


def _headline_output(gap: DecisionGap) -> int:
    worst = gap.without_small_groups().worst or gap.worst
    return -1 if worst is None else worst.output


def _scope(gap: DecisionGap, budget: Budget) -> str:
    """Returns a clause on who is compared and at what cut-off, to open a sentence; or nothing."""
    scope = disparity_of(budget).scope_in_words(gap.selection, _headline_output(gap)).strip()
    return scope and f"{scope}, "


def _headline(gap: DecisionGap, budget: Budget) -> str:
    """States the gap with its interval, among the large groups, so that it never comes from a handful of rows."""
    disparity, large = disparity_of(budget), gap.without_small_groups()
    if large.worst is None:
        lacking = "no two groups have" if budget.reference is None else "the reference group or all others lack"
        found = f"{lacking} enough {'overlap' if gap.no_overlap else 'rows'} to be compared."
    else:
        interval = f"{100 * gap.confidence:g}% interval {disparity.interval_in_words(large.low, large.high)}"
        found = f"{_scope(gap, budget)}{_finding(gap, budget, large.worst)} ({interval})."
        if large.worst.amounts is not None:
            found += f" {_capitalised(_difference_in_words(gap, large.worst))}."
    if gap.unmeasured:
        found += f" There are no rows to measure {listing((cell_in_words(gap, *cell) for cell in gap.unmeasured), 3)}."
    return found


def _finding(gap: DecisionGap, budget: Budget, pair: GroupPair) -> str:
    """States one pair's figure, without its interval."""
    disparity = disparity_of(budget)
    ahead, behind = (f"[{gap.group_names.get(group, group)}]" for group in pair.groups)
    ahead, figure = ahead + _among(gap, pair), disparity.figure_in_words(pair.value) + disparity.unit
    if budget.reference is not None and pair.value == 0:
        return f"no group falls short of {ahead}, so the {disparity.noun} is {figure}"
    return disparity.finding(gap).format(ahead=ahead, behind=behind, figure=figure)


def _at_best(gap: DecisionGap, budget: Budget, pair: GroupPair) -> str:
    """States one pair's figure with the fairer end of its interval."""
    bound = disparity_of(budget).figure_in_words(pair.low)
    return f"{_finding(gap, budget, pair)} ({bound} at best, with {100 * gap.confidence:g}% confidence)"


def _difference_in_words(gap: DecisionGap, pair: GroupPair) -> str:
    """States how far a pair's means are apart in the scores' units."""
    assert pair.amounts is not None
    first, second, low, high = pair.amounts
    bounds = (low, high) if first >= second else (-high, -low)
    like = max(abs(first - second), (high - low) / 2)
    apart, least, most, *means = (amount_in_words(one, like) for one in (abs(first - second), *bounds, second, first))
    subject = "the means" if gap.basis == "as observed" else "the adjusted means"
    return f"{subject} are {means[0]} and {means[1]}, a difference of {apart} ({least} to {most})"


def mean_gap_remark(gap: DecisionGap, pair: GroupPair) -> str:
    """Returns sentences on the mean gap, to follow a verdict on amounts under another kind of budget."""
    assert gap.budget is not None
    finding = f"{_finding(gap, gap.budget, pair)} ({points(pair.low)} to {points(pair.high)})"
    return f"{_capitalised(finding)}: {_difference_in_words(gap, pair)}."


def _what_was_measured(gap: DecisionGap, budget: Budget) -> str:
    assert gap.worst is not None
    words = f"All pairs of groups are compared, {_basis_in_words(gap)}."
    if budget.reference is not None:
        reference, allowed = gap.group_names[gap.worst.groups[0]], disparity_of(budget).what_is_allowed
        words = f"Each group is compared with [{reference}], {_basis_in_words(gap)}. {allowed}"
    if gap.observed is not None:
        words += f" Without adjustment, the lowest ratio is {gap.observed:.2f}."
    words += disparity_of(budget).who_is_selected(gap.selection, gap.rows, _headline_output(gap))
    if gap.assumes_high:
        words += " High scores are taken as favourable. If they are a risk or a price, pass `favourable='low'`."
    return words


def _basis_in_words(gap: DecisionGap) -> str:
    if gap.basis != "adjusted":
        return gap.basis
    if not gap.adjustment_sets:
        return "adjusted by the given weights"
    has_causes = any(causes for one in gap.adjustment_sets for causes in one.values())
    return "adjusted for the groups' causes" if has_causes else "weighted to represent the rows without a group too"


def _not_met(gap: DecisionGap, budget: Budget, figure: str) -> str:
    large = gap.without_small_groups()
    if large.worst is None or large.low <= budget.limit:
        finding = _at_best(gap, budget, max(gap.pairs, key=lambda pair: pair.low))
        others = "" if large.worst is None else "Among the larger groups, "
        return (
            f"Not met, but only for a small group. {_capitalised(others + figure)} But {finding}."
            f"{_about_small_groups(gap, None)}"
        )
    clearest = max(large.pairs, key=lambda pair: pair.low)
    if (clearest.groups, clearest.stratum) != (large.worst.groups, large.worst.stratum):
        figure += f" The strongest evidence is from another pair: {_at_best(gap, budget, clearest)}."
    return f"Not met: {figure}{_about_small_groups(gap, None)}"


def _undecided(
    gap: DecisionGap, budget: Budget, figure: str, reasons: Sequence[Reason], failing_slices: Mapping[str, GroupPair]
) -> str:
    """Says why there is no verdict: the gravest reason to withhold one, or else too few rows."""
    disparity, large = disparity_of(budget), gap.without_small_groups()
    reason = reasons[0] if reasons else None
    if reason in gap.doubts:
        return f"Undecided: {Diagnostic(str(reason))}. {figure}"
    if reason == "overlap":
        there = f" Where they overlap, the verdict is: {shown_verdict(large.verdict(budget))}." * bool(large.worst)
        return f"Undecided: the groups do not overlap in the columns that are adjusted for. {figure}{there}"
    if reason == "slices":
        (name, pair), *others = failing_slices.items()
        also = f" It is also exceeded where {listing((name for name, _ in others), 3, '; ')}." * bool(others)
        return (
            f"Undecided: the {disparity.limit_name} is broken in part of the rows. Where {name}, "
            f"{_at_best(gap, budget, pair)}.{also} Over all rows, {figure[0].lower()}{figure[1:]}"
        )
    if reason == "unbalanced":
        return f"Undecided: the adjustment failed, since {gap.unbalanced}. {figure}"
    if reason == "uncompared":
        return f"Undecided: too many rows have no counterparts in another group, and are left out. {figure}"
    if large.worst is not None:
        vaguest = max(large.pairs, key=lambda pair: pair.high)
        if set(vaguest.groups) != set(large.worst.groups):
            figure += f" The interval's {disparity.worse_end} end comes from {pair_in_words(gap, vaguest)}."
    measured = gap if large.worst is None or not gap.small else large
    if measured.verdict(budget) != gap.verdict(budget):
        return f"Undecided: some groups have too few rows to tell. {figure}{_about_small_groups(gap, budget)}"
    lead = "a group has no rows" if reason == "unmeasured" else "there are too few rows to tell"
    if reason != "unmeasured" and measured.outlook(budget)[1] > _HOPELESS * measured.rows:
        lead = f"the estimate is too near the {disparity.limit_name} to tell"
    return f"Undecided: {lead}. {figure}{_about_power(measured, budget)}{_about_small_groups(gap, budget)}"


def _about_range(gap: DecisionGap, budget: Budget) -> str:
    """Gives the least and the greatest gap of the adjustment sets that can be measured, if there are several."""
    large, disparity = gap.without_small_groups(), disparity_of(budget)
    each = [large.per_set[index] for index in {pair.adjustment_set for pair in large.pairs}]
    if len(each) < 2:
        return ""
    verb, figures = "runs from", disparity.interval_in_words(min(each), max(each))
    if len(set(map(disparity.figure_in_words, each))) == 1:
        verb, figures = "stays at", disparity.figure_in_words(each[0])
    return f" Over {len(each)} adjustment sets, the {disparity.noun} {verb} {figures}{disparity.unit}."


def _about_overlap(gap: DecisionGap) -> str:
    if not gap.no_overlap:
        return ""
    groups = listing(dict.fromkeys(cell_in_words(gap, *place[:2]) for place in gap.no_overlap), 3)
    lacking, count = len({index for *_, index in gap.no_overlap}), len(gap.per_set)
    lead = "Many" if lacking == count else f"Under {lacking} of the {count} adjustment sets, many"
    return (
        f" {lead} rows have next to no counterparts in {groups}. No weighting can compare those, and more rows of the "
        "same kind may not help. Check that the columns adjusted for truly come before the groups."
    )


def _about_sets(gap: DecisionGap, budget: Budget) -> str:
    failing, words = gap.failing_sets(budget), _about_range(gap, budget)
    count = len({*range(len(gap.per_set))} - {index for *_, index in gap.no_overlap} | {*failing})
    sets = "adjustment sets with overlap" if count < len(gap.per_set) else "adjustment sets"
    if count == 1:
        return words
    if len(failing) == count:
        return f"{words} The verdict holds under every one of the {count} {sets}."
    words += (
        f" The verdict holds under only {len(failing)} of the {count} {sets}, so knowing the graph could change it."
    )
    return words + _about_questions(gap, budget)


def _about_questions(gap: DecisionGap, budget: Budget) -> str:
    asked = [question_in_words(one.columns, one.effect) for one in gap.questions(budget)]
    return f" What matters most is whether {'; and whether '.join(asked)}." if asked else ""


def question_in_words(columns: Sequence[Any], effect: Sequence[Any]) -> str:
    return f"{listing(columns, 3)} {'causes' if len(columns) == 1 else 'cause'} {listing(effect, 3)}"


def _about_power(gap: DecisionGap, budget: Budget) -> str:
    lean, rows = gap.outlook(budget)
    chance = disparity_of(budget).figure_in_words(gap.by_chance) + disparity_of(budget).unit
    words = f" A perfectly fair model would show about {chance} by chance. The evidence leans "
    words += "neither way." if lean == "neither" else f'towards "{lean}".'
    if gap.unmeasured:
        return words
    if rows == 0:
        return f"{words} More rows may not settle it, as the groups are far from alike in the columns adjusted for."
    if rows > _HOPELESS * gap.rows:
        return f"{words} Even a hundred times the rows might not settle it."
    return f"{words} About {rows:,} rows, in place of {gap.rows:,}, would settle it."


def _about_small_groups(gap: DecisionGap, budget: Budget | None) -> str:
    """Names the groups that are too small to measure. With a `budget`, it adds the verdict among the others."""
    if not gap.small:
        return ""
    words, rest = f" Too small to measure: {small_cells_in_words(gap)}.", gap.without_small_groups()
    if rest.worst is None or budget is None or rest.verdict(budget) == gap.verdict(budget):
        return words
    return f"{words} Among the other groups, the verdict is: {shown_verdict(rest.verdict(budget))}."


def low_ratio_remark(gap: DecisionGap, budget: Budget) -> str:
    clearest = max(gap.pairs, key=lambda pair: pair.low)
    return f"But {_scope(gap, budget)}{_finding(gap, budget, clearest)}, which is significantly under 0.8."
