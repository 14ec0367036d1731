"""The sentences that state a `DecisionGap` and its verdict. Each `Disparity` supplies the words for its units."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ..diagnostics import Diagnostic, amount_in_words, listing, points
from ._budget import Budget, disparity_of
from ._pairs import GroupPair, cell_in_words, stratum_in_words

if TYPE_CHECKING:
    from ._verdict import DecisionGap, Reason


def _scope(budget: Budget, gap: DecisionGap) -> str:
    return disparity_of(budget).scope_in_words(gap.selection, _headline_output(gap))


def _headline_output(gap: DecisionGap) -> int:
    """Returns the output that the headline figure is about, or -1 if no two groups were compared."""
    worst = gap.without_small_groups().worst or gap.worst
    return -1 if worst is None else worst.output


# Groups


def pair_in_words(gap: DecisionGap, pair: GroupPair) -> str:
    first, second = (gap.group_names.get(group, group) for group in pair.groups)
    among = f" with outcome {pair.outcome}" if gap.budget is not None and gap.budget.equal == "odds" else ""
    return f"[{first}] and [{second}]{stratum_in_words(gap, pair.stratum)}{among}"


def small_cells_in_words(gap: DecisionGap) -> str:
    names = (
        f"{cell_in_words(gap, *cell)} with {rows} row{'' if rows == 1 else 's'}" for cell, rows in gap.small.items()
    )
    return listing(names, 4)


# The gap and the verdict

_NOTHING_TO_COMPARE = "Too few rows to tell: no two groups have rows to compare."


def gap_in_words(gap: DecisionGap, budget: Budget) -> str:
    """States a gap for which there is no limit to judge by. The `budget` only says what was measured."""
    if gap.worst is None:
        return _NOTHING_TO_COMPARE
    lead = "At whatever level" if gap.are_amounts else "Whatever the threshold"
    found = f"{lead}, {_headline(gap, budget)}.{_about_small_groups(gap, budget, judges=False)}"
    found += _about_range(gap, budget) + _about_overlap(gap)
    return " ".join([found, *_cautions(gap.doubts), *gap.remarks, _what_was_measured(gap, budget)])


def verdict_in_words(
    gap: DecisionGap, budget: Budget, reasons: Sequence[Reason], failing_slices: Mapping[str, GroupPair]
) -> str:
    """States the verdict, its evidence and what was measured. `reasons` are those to withhold "met"."""
    if gap.worst is None:
        return _NOTHING_TO_COMPARE
    verdict, other_doubts = gap.verdict(budget), gap.doubts
    if verdict == "met":
        found = f"Met: {_headline(gap, budget)}, within {_allowed(budget)}.{_about_range(gap, budget)}"
    elif verdict == "not met":
        found = _not_met(gap, budget) + _about_sets(gap, budget) + _about_overlap(gap)
        if gap.low_if_reversed is not None:
            found += " It is also not met if the other end is the favourable one."
    else:
        found = _undecided(gap, budget, reasons, failing_slices) + _about_range(gap, budget)
        found += _about_overlap(gap) + _about_questions(gap, budget)
        other_doubts = gap.doubts[1:]
    sentences = [found, *_cautions(other_doubts), *gap.remarks, _what_was_measured(gap, budget)]
    if gap.selection is not None and not gap.selection.classes:
        sentences.append("This says nothing of other cut-offs, where the scores may be unfair.")
    return " ".join(sentences)


def _allowed(budget: Budget) -> str:
    return f"the budget of {disparity_of(budget).limit_in_words}"


def _cautions(doubts: Sequence[str]) -> list[str]:
    return [f"Mind that {Diagnostic(doubt)}." for doubt in doubts]


def _headline(gap: DecisionGap, budget: Budget) -> str:
    """States the gap with its interval, among the large groups, so that it never comes from a handful of rows."""
    measure, large = f"the {disparity_of(budget).title}{_scope(budget, gap)}", gap.without_small_groups()
    if large.worst is None:
        lacking = "no two groups have" if budget.reference is None else "the reference group or all others lack"
        found = f"{lacking} enough {'overlap' if gap.no_overlap else 'rows'} to measure {measure}"
    else:
        found = f"{measure} is {_with_interval(large, budget)}, between {pair_in_words(gap, large.worst)}"
        if large.worst.amounts is not None:
            found += f": {means_in_words(gap, large.worst)}"
        if gap.small or gap.no_overlap:
            where = (
                "where the groups overlap" if gap.no_overlap else "among the groups that are large enough to measure"
            )
            found = f"{where}, {found}"
    if gap.unmeasured:
        absent = (cell_in_words(gap, *cell) for cell in gap.unmeasured)
        found += f"; there are no rows to measure {listing(absent, 3)}"
    return found


def means_in_words(gap: DecisionGap, pair: GroupPair) -> str:
    """States a pair's means in the scores' units, with the interval of their difference."""
    assert pair.amounts is not None
    first, second, low, high = pair.amounts
    side, bounds = ("under", (low, high)) if first >= second else ("over", (-high, -low))
    like = max(abs(first - second), (high - low) / 2)
    apart, least, most, base = (amount_in_words(one, like) for one in (abs(first - second), *bounds, first))
    names = [gap.group_names.get(group, group) for group in pair.groups]
    return f"the mean of [{names[1]}] is {apart} ({least} to {most}) {side} that of [{names[0]}], which is {base}"


def mean_gap_remark(gap: DecisionGap, pair: GroupPair) -> str:
    """Returns a sentence on the mean gap, to follow a verdict on amounts under another kind of budget."""
    bounds = f"{points(pair.low)} to {points(pair.high)}"
    return f"In their own units, {means_in_words(gap, pair)}: a mean gap of {points(pair.value)}% ({bounds})."


def _with_interval(gap: DecisionGap, budget: Budget) -> str:
    disparity = disparity_of(budget)
    interval = f"{100 * gap.confidence:g}% interval {disparity.interval_in_words(gap.low, gap.high)}"
    return f"{disparity.figure_in_words(gap.value)}{disparity.unit} ({interval})"


def _what_was_measured(gap: DecisionGap, budget: Budget) -> str:
    assert gap.worst is not None
    words = f"This compares every two groups, {_basis_in_words(gap)}."
    if budget.reference is not None:
        reference, allowed = gap.group_names[gap.worst.groups[0]], disparity_of(budget).what_is_allowed
        words = f"This compares each group with [{reference}], {_basis_in_words(gap)}. {allowed}"
    if gap.observed is not None:
        words += f" As observed, the ratio is {gap.observed:.2f}."
    words += disparity_of(budget).who_is_selected(gap.selection, gap.rows, _headline_output(gap))
    if gap.assumes_high:
        words += " If people want low scores, as with a risk, say so with `favourable='low'`."
    return words


def _basis_in_words(gap: DecisionGap) -> str:
    if gap.basis != "adjusted":
        return gap.basis
    if not gap.adjustment_sets:
        return "adjusted by the table's weights"
    has_causes = any(causes for one in gap.adjustment_sets for causes in one.values())
    return "adjusted for the groups' causes" if has_causes else "adjusted to stand for the rows without a group too"


def _not_met(gap: DecisionGap, budget: Budget) -> str:
    large = gap.without_small_groups()
    if large.worst is None or large.low <= budget.limit:
        clearest = max(gap.pairs, key=lambda pair: pair.low)
        return (
            f"Not met, though only where a group is small: {_headline(gap, budget)}. But "
            f"{_rates_of(gap, budget, clearest)}, against {_allowed(budget)}. Too small to measure closely: "
            f"{small_cells_in_words(gap)}."
        )
    clearest = max(large.pairs, key=lambda pair: pair.low)
    if (clearest.groups, clearest.stratum) != (large.worst.groups, large.worst.stratum):
        return (
            f"Not met: {_headline(gap, budget)}, against {_allowed(budget)}. The surest evidence is that "
            f"{_rates_of(gap, budget, clearest)}."
        )
    scope, clearest = _scope(budget, gap), large.worst if large.worst.low > budget.limit else clearest
    where = f"{scope}," if scope else ""
    words = f"Not met:{where} {_rates_of(gap, budget, clearest)}, against {_allowed(budget)}."
    return words if clearest.amounts is None else f"{words} In their own units, {means_in_words(gap, clearest)}."


def _rates_of(gap: DecisionGap, budget: Budget, pair: GroupPair) -> str:
    disparity, groups = disparity_of(budget), pair_in_words(gap, pair)
    subject = f"the shares of {groups} that reach some level" if gap.are_amounts else disparity.subject.format(groups)
    evidence = disparity.evidence.format(disparity.figure_in_words(pair.value), disparity.figure_in_words(pair.low))
    return f"{subject} {evidence} allowing for sampling error"


def _undecided(
    gap: DecisionGap, budget: Budget, reasons: Sequence[Reason], failing_slices: Mapping[str, GroupPair]
) -> str:
    """Says why there is no verdict: the gravest reason to withhold one, or else too few rows."""
    allowed, found = _allowed(budget), _headline(gap, budget)
    reason = reasons[0] if reasons else None
    if reason in gap.doubts:
        return f"Cannot tell whether {allowed} is met, as {Diagnostic(str(reason))}. At face value, {found}."
    if reason == "overlap":
        rest = gap.without_small_groups()
        there = "" if rest.worst is None else f" There the verdict is: {rest.verdict(budget)}."
        return f"Cannot tell whether {allowed} is met: {found}.{there}"
    if reason == "slices":
        where = _about_slices(gap, budget, failing_slices)
        return f"Cannot call {allowed} met, as part of the table is surely beyond it. {where} Over all rows, {found}."
    if reason == "unbalanced":
        return f"Cannot tell whether {allowed} is met: {found}, but the weights are at fault: {gap.unbalanced}."
    if reason == "uncompared":
        return (
            f"Cannot tell whether {allowed} is met, as too many rows could not be compared. Among the others, {found}."
        )
    large = gap.without_small_groups()
    if large.worst is not None:
        vaguest = max(large.pairs, key=lambda pair: pair.high)
        if set(vaguest.groups) != set(large.worst.groups):
            found += f"; the {disparity_of(budget).worse_end} end comes from {pair_in_words(gap, vaguest)}"
    help_ = _about_small_groups(gap, budget, judges=True)
    measured = gap if large.worst is None or not gap.small else large
    if measured.verdict(budget) == gap.verdict(budget):  # otherwise only the small groups leave it open
        help_ = _about_power(measured, budget) + help_
    return f"Too few rows to tell whether {allowed} is met: {found}.{help_}"


def _about_slices(gap: DecisionGap, budget: Budget, failing: Mapping[str, GroupPair]) -> str:
    (name, pair), *others = failing.items()
    words = f"Where {name}, {_rates_of(gap, budget, pair)}."
    if others:
        words += f" It is surely over the budget also where {listing((name for name, _ in others), 3, '; ')}."
    return words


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
    lead = "Much" if lacking == count else f"Under {lacking} of the {count} adjustment sets, much"
    return (
        f" {lead} of the table has next to no counterparts in {groups}, so no weighting can compare them, and more "
        "rows of the same kind may not help. Check that the columns adjusted for truly come before the groups."
    )


def _about_sets(gap: DecisionGap, budget: Budget) -> str:
    failing, words = gap.failing_sets(budget), _about_range(gap, budget)
    count = len({*range(len(gap.per_set))} - {index for *_, index in gap.no_overlap} | {*failing})
    sets = "adjustment sets with overlap" if count < len(gap.per_set) else "adjustment sets"
    if count == 1:
        return words
    if len(failing) == count:
        return f"{words} It is surely beyond the budget under every one of the {count} {sets}."
    words += f" That is sure under only {len(failing)} of the {count} {sets}, so knowing the graph could change it."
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
    words += "neither way" if lean == "neither" else f'towards "{lean}"'
    if gap.unmeasured:
        return words + "."
    if rows == 0:
        return (
            words + "; but more rows may not settle it, as the groups are far from alike in the columns adjusted for."
        )
    if rows > 100 * gap.rows:
        return words + "; even a hundred times the rows might not settle it."
    return words + f"; about {rows:,} rows, in place of {gap.rows:,}, would settle it."


def _about_small_groups(gap: DecisionGap, budget: Budget, judges: bool) -> str:
    """Names the groups that are too small to measure. If it `judges`, it adds the verdict among the others."""
    if not gap.small:
        return ""
    words, rest = f" Too small to measure: {small_cells_in_words(gap)}.", gap.without_small_groups()
    if rest.worst is None or not judges:
        return words
    return f"{words} Among the rest, the verdict is: {rest.verdict(budget)}."


def low_ratio_remark(gap: DecisionGap, budget: Budget) -> str:
    clearest = max(gap.pairs, key=lambda pair: pair.low)
    return (
        f"But{_scope(budget, gap)}, the ratio of the selection rates of {pair_in_words(gap, clearest)} is "
        f"{1 - clearest.value:.2f}, and surely under {budget.min_ratio}."
    )
