"""Every sentence of the measures. It computes nothing, and imports the measures only for their types."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from torch import Tensor

from ..columns import listing
from ..penalty import HALF_FACTOR_SIZE
from ..weights import PropensityWeights
from ._selection import USUAL_TOP, Selection

if TYPE_CHECKING:
    from ._budget import Budget
    from ._changes import Changes
    from ._hidden import HiddenConfounding
    from ._proof import Provable
    from ._verdict import DecisionGap, GroupPair, Reason

_AMONG = {"selection": "", "opportunity": " among those with a positive outcome", "odds": " within each outcome"}
_BY_OUTCOME = {"selection": "", "opportunity": " among positives", "odds": " by outcome"}
DOUBTS = {
    "direction": (
        "the scores run against the outcome, and nobody has said which end of them people want. Say so with "
        "`favourable='low'` or `favourable='high'`"
    ),
    "decisions": (
        "the decisions that count as selected go with the opposite of the positive outcome. Check `positive=`, which "
        "can name a class of either column. If the decisions are right, say so with `favourable='high'`"
    ),
    "outcome": (
        "the favourable scores go with a target of 0, yet those with a target of 1 are compared. Give a target that is "
        "1 for the outcome that people want"
    ),
    "selective outcomes": (
        "outcomes are on record mostly or only for those with favourable scores, so the errors among the others are "
        "unknown. Get outcomes for a sample of those too, or use `equal='selection'`"
    ),
    "probable groups": (
        "the ids' weights add up to 1 over several groups, as when people are weighted by their probable group. That "
        "understates a gap, often by half. Measure on people whose group is on record"
    ),
}
_OFF_THE_SHARE = 0.05  # of a top share. A smaller miss needs no word on ties.
_SLIGHT_CAUSE = 1.2  # an odds ratio


# Figures


def points(share: float) -> str:
    return f"{100 * share:.1f}"


def amount_in_words(amount: float, like: float | None = None, sign: str = "") -> str:
    """To three digits of what it is `like`, by default itself. Whole units are never rounded away."""
    size = abs(amount if like is None else like)
    decimals = min(max(2 - math.floor(math.log10(size)), 0), 9) if size > 0 else 0
    return f"{amount:{sign},.{decimals}f}"


def unit_of(budget: Budget) -> str:
    """What follows a figure."""
    if budget.is_ratio:
        return ""
    return "%" if budget.is_mean else " points"


def figure_in_words(budget: Budget, distance: float) -> str:
    """Points of a gap, per cent of a mean, or the ratio."""
    return f"{1 - distance:.2f}" if budget.is_ratio else points(distance)


def interval_in_words(budget: Budget, low: float, high: float) -> str:
    return " to ".join(figure_in_words(budget, end) for end in ((high, low) if budget.is_ratio else (low, high)))


def distance_in_words(budget: Budget, distance: float) -> str:
    if budget.is_mean:
        return f"a mean gap of {points(distance)}%"
    return f"a ratio of {max(1 - distance, 0):.2f}" if budget.is_ratio else f"a gap of {points(distance)} points"


def limit_in_words(budget: Budget) -> str:
    return f"{budget.min_ratio:g}" if budget.is_ratio else f"{100 * budget.limit:g}{unit_of(budget)}"


def on_an_axis(budget: Budget, distance: Any) -> Any:
    return 1 - distance if budget.is_ratio else 100 * distance


def axis_label(budget: Budget) -> str:
    if budget.is_mean:
        return "Mean gap, %" if budget.reference is None else "Mean gap to the reference, %"
    among = _BY_OUTCOME[budget.equal]
    if budget.reference is None:
        gap = "Gap at the cut-off" if budget.has_cut_off else "Decision gap"
        return f"Ratio at the cut-off{among}" if budget.is_ratio else f"{gap}{among}, points"
    return f"Ratio to the reference{among}" if budget.is_ratio else f"Shortfall from the reference{among}, points"


# Budgets, and who is selected


def budget_in_words(budget: Budget) -> str:
    if budget.is_ratio:
        limit = f"a ratio of at least {budget.min_ratio:g}"
    elif budget.is_mean:
        limit = f"a mean gap of {100 * budget.limit:.3g}%"
    else:
        limit = f"a gap of {100 * budget.limit:.3g} points"
    if budget.reference is not None:
        limit += f" to the group {_reference_in_words(budget.reference)}"
    return limit + _scope(budget, None)


def _reference_in_words(reference: Any) -> str:
    if isinstance(reference, dict):
        return "[" + ", ".join(f"{name}={value}" for name, value in reference.items()) + "]"
    return "[" + ", ".join(map(str, reference if isinstance(reference, tuple) else [reference])) + "]"


def _scope(budget: Budget, gap: DecisionGap | None) -> str:
    """Who is compared and where, with a space before it. It is empty for a plain budget."""
    if not budget.has_cut_off:
        return _AMONG[budget.equal]
    if gap is None or gap.selection is None:
        cut_off = cut_off_in_words(Selection(budget.threshold, budget.top, budget.favourable))
    else:
        cut_off = cut_off_in_words(gap.selection, _headline_output(gap))
    return f"{_AMONG[budget.equal]} when selecting {cut_off}"


def _headline_output(gap: DecisionGap) -> int:
    worst = gap.without_small_groups().worst or gap.worst
    return -1 if worst is None else worst.output


def cut_off_in_words(selection: Selection, output: int = -1) -> str:
    """Who is selected. Where ties keep a top share from being just that, it gives the cut-off that was used."""
    if selection.classes:
        decision = " or ".join(map(repr, selection.classes[output]))
        return f"those whose decision is {'not ' if selection.is_low else ''}{decision}"
    if selection.threshold is not None:
        return _scores_from(selection, selection.threshold)
    if misses_its_share(selection, output):
        return _scores_from(selection, selection.marginal[output])
    return f"the {'lowest' if selection.is_low else 'top'} {100 * (selection.top or USUAL_TOP):g}% of scores"


def _scores_from(selection: Selection, score: float) -> str:
    return f"scores of {score:g} or {'less' if selection.is_low else 'more'}"


def misses_its_share(selection: Selection, output: int = -1) -> bool:
    if selection.classes or selection.threshold is not None or not selection.shares:
        return False
    top = selection.top or USUAL_TOP
    return abs(selection.shares[output] - top) > _OFF_THE_SHARE * min(top, 1 - top)


def selected_in_words(selection: Selection, rows: int, output: int = -1) -> str:
    """A sentence on how many of these `rows` a counted selection selects."""
    count, share = selection.counts[output], selection.shares[output]
    by_weight = "" if abs(share * rows - count) < 0.5 else " by weight"
    how_many = f"{count:,} of {rows:,} rows ({100 * share:.3g}%{by_weight})"
    if selection.classes or selection.threshold is not None:
        return f"Selecting {cut_off_in_words(selection, output)} takes {how_many}."
    words = f"Selecting {_scores_from(selection, selection.marginal[output])} takes {how_many}"
    if misses_its_share(selection, output):
        words += f", which is as near to {100 * (selection.top or USUAL_TOP):g}% as tied scores allow"
    return f"{words}."


# Groups


def pair_in_words(gap: DecisionGap, pair: GroupPair) -> str:
    first, second = (gap.group_names.get(group, group) for group in pair.groups)
    among = f" with outcome {pair.outcome}" if gap.budget is not None and gap.budget.equal == "odds" else ""
    return f"[{first}] and [{second}]{_where(gap, pair.stratum)}{among}"


def cell_in_words(named: DecisionGap | PropensityWeights, stratum: int, group: int) -> str:
    return f"[{named.group_names.get(group, group)}{_where(named, stratum)}]"


def _where(named: DecisionGap | PropensityWeights, stratum: int) -> str:
    return f" where {named.stratum_names[stratum]}" if len(named.stratum_names) > 1 else ""


def small_cells_in_words(gap: DecisionGap) -> str:
    names = (f"{cell_in_words(gap, *cell)} with {_counted(rows, 'row')}" for cell, rows in gap.small.items())
    return listing(names, 4)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def small_groups_note(
    table: PropensityWeights, is_trained: bool = True, sizes: Tensor | None = None, counts: Tensor | None = None
) -> str | None:
    """By default, the effective `sizes` and each cell's `counts` of rows are the table's own."""
    least = (table.effective_sizes() if sizes is None else sizes).amin(2).flatten().tolist()
    counts = table.cells.counts() if counts is None else counts
    names = [
        f"{cell_in_words(table, *cell)} {size:.0f} of {rows} rows"
        for size, rows, cell in sorted(zip(least, counts.tolist(), table.cells.ids, strict=True))
        if rows and size < HALF_FACTOR_SIZE
    ]
    if not names:
        return None
    subject = "The penalty holds these groups more loosely, and their" if is_trained else "Their"
    return f"Small effective sizes: {listing(names, separator='; ')}. {subject} measured gaps are mostly noise."


# The gap and the verdict

_NOTHING_TO_COMPARE = "Too few rows to tell: no two groups have rows to compare."


def gap_in_words(gap: DecisionGap, terms: Budget) -> str:
    """Without a budget."""
    if gap.worst is None:
        return _NOTHING_TO_COMPARE
    lead = "At whatever level" if gap.are_amounts else "Whatever the threshold"
    found = f"{lead}, {_headline(gap, terms)}.{_about_small_groups(gap, terms, judges=False)}"
    return " ".join([found, *_cautions(gap.doubts), *gap.remarks, _what_was_measured(gap, terms)])


def verdict_in_words(
    gap: DecisionGap, budget: Budget, reasons: Sequence[Reason], failing_slices: Mapping[str, GroupPair]
) -> str:
    """`reasons` are those to withhold "met"."""
    if gap.worst is None:
        return _NOTHING_TO_COMPARE
    verdict, other_doubts = gap.verdict(budget), gap.doubts
    if verdict == "met":
        found = f"Met: {_headline(gap, budget)}, within {_allowed(budget)}."
    elif verdict == "not met":
        found = _not_met(gap, budget) + _about_sets(gap, budget)
        if gap.low_if_reversed is not None:
            found += " It is also not met if the other end is the favourable one."
    else:
        found = _undecided(gap, budget, reasons, failing_slices) + _about_questions(gap, budget)
        other_doubts = gap.doubts[1:]
    sentences = [found, *_cautions(other_doubts), *gap.remarks, _what_was_measured(gap, budget)]
    if budget.has_cut_off and not (gap.selection and gap.selection.classes):
        sentences.append("This says nothing of other cut-offs, where the scores may be unfair.")
    return " ".join(sentences)


def _allowed(budget: Budget) -> str:
    return f"the budget of {limit_in_words(budget)}"


def _cautions(doubts: Sequence[str]) -> list[str]:
    return [f"Mind that {DOUBTS[doubt]}." for doubt in doubts]


def _headline(gap: DecisionGap, terms: Budget) -> str:
    """The figure, which never comes from a handful of rows."""
    if terms.is_mean:
        noun = "mean gap"
    elif terms.is_ratio:
        noun = "ratio of selection rates"
    else:
        noun = "decision gap" if terms.reference is None else "shortfall from the reference"
    measure, large = f"the {noun}{_scope(terms, gap)}", gap.without_small_groups()
    if large.worst is None:
        lacking = "no two groups have" if terms.reference is None else "the reference group or all others lack"
        found = f"{lacking} enough rows to measure {measure}"
    else:
        found = f"{measure} is {_with_interval(large, terms)}, between {pair_in_words(gap, large.worst)}"
        if large.worst.amounts is not None:
            found += f": {means_in_words(gap, large.worst)}"
        if gap.small:
            found = f"among the groups that are large enough to measure, {found}"
    if gap.unmeasured:
        absent = (cell_in_words(gap, *cell) for cell in gap.unmeasured)
        found += f"; there are no rows to measure {listing(absent, 3)}"
    return found


def means_in_words(gap: DecisionGap, pair: GroupPair) -> str:
    """In the scores' units, with the interval of the difference."""
    assert pair.amounts is not None
    first, second, low, high = pair.amounts
    side, ends = ("under", (low, high)) if first >= second else ("over", (-high, -low))
    like = max(abs(first - second), (high - low) / 2)
    apart, least, most, base = (amount_in_words(one, like) for one in (abs(first - second), *ends, first))
    names = [gap.group_names.get(group, group) for group in pair.groups]
    return f"the mean of [{names[1]}] is {apart} ({least} to {most}) {side} that of [{names[0]}], which is {base}"


def mean_gap_remark(gap: DecisionGap, pair: GroupPair) -> str:
    """For a verdict on amounts under another kind of budget."""
    ends = f"{points(pair.low)} to {points(pair.high)}"
    return f"In their own units, {means_in_words(gap, pair)}: a mean gap of {points(pair.value)}% ({ends})."


def no_share_in_words(whose: str, mean: float) -> str:
    return (
        f"`max_mean_gap` is a share of a mean, but {whose} is not surely positive: it is {amount_in_words(mean)}. "
        "Give amounts in their own units, and not standardised, as logits or as changes; or use `max_gap`."
    )


def _with_interval(gap: DecisionGap, terms: Budget) -> str:
    interval = f"{100 * gap.confidence:g}% interval {interval_in_words(terms, gap.low, gap.high)}"
    return f"{figure_in_words(terms, gap.value)}{unit_of(terms)} ({interval})"


def _what_was_measured(gap: DecisionGap, terms: Budget) -> str:
    assert gap.worst is not None
    against = "every two groups"
    if terms.reference is not None:
        against = f"each group with [{gap.group_names[gap.worst.groups[0]]}]"
    words = f"This compares {against}, {_basis_in_words(gap)}."
    if terms.reference is not None and terms.is_mean:
        words += f" A {'lower' if terms.favourable == 'low' else 'higher'} mean than that group's is allowed."
    elif terms.reference is not None:
        words += " Being ahead of that group is allowed."
    if gap.observed is not None:
        words += f" As observed, the ratio is {gap.observed:.2f}."
    if gap.selection is not None:
        words += f" {selected_in_words(gap.selection, gap.rows, _headline_output(gap))}"
    elif not terms.is_plain and not terms.is_mean:
        words += f" At each threshold, the {'lower' if terms.favourable == 'low' else 'higher'} scores are selected."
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
    if clearest != large.worst:
        return (
            f"Not met: {_headline(gap, budget)}, against {_allowed(budget)}. The surest evidence is that "
            f"{_rates_of(gap, budget, clearest)}."
        )
    scope = _scope(budget, gap)
    where = f"{scope}," if scope else ""
    words = f"Not met:{where} {_rates_of(gap, budget, clearest)}, against {_allowed(budget)}."
    return words if clearest.amounts is None else f"{words} In their own units, {means_in_words(gap, clearest)}."


def _rates_of(gap: DecisionGap, budget: Budget, pair: GroupPair) -> str:
    if budget.is_mean:
        return (
            f"the means of {pair_in_words(gap, pair)} differ by {points(pair.value)}%, and by at least "
            f"{points(pair.low)}% allowing for sampling error"
        )
    if budget.is_ratio:
        apart = f"have a ratio of {1 - pair.value:.2f}, and of at most {1 - pair.low:.2f}"
    else:
        apart = f"differ by {points(pair.value)} points, and by at least {points(pair.low)}"
    if gap.are_amounts:
        return f"the shares of {pair_in_words(gap, pair)} that reach some level {apart} allowing for sampling error"
    return f"selection rates of {pair_in_words(gap, pair)} {apart} allowing for sampling error"


def _undecided(
    gap: DecisionGap, budget: Budget, reasons: Sequence[Reason], failing_slices: Mapping[str, GroupPair]
) -> str:
    allowed, found = _allowed(budget), _headline(gap, budget)
    reason = reasons[0] if reasons else None
    if reason in DOUBTS:
        return f"Cannot tell whether {allowed} is met, as {DOUBTS[reason]}. At face value, {found}."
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
            found += f"; the {'lower' if budget.is_ratio else 'upper'} end comes from {pair_in_words(gap, vaguest)}"
    help_ = _about_small_groups(gap, budget, judges=True)
    measured = gap if large.worst is None or not gap.small else large
    if measured.verdict(budget) == gap.verdict(budget):  # otherwise only the small groups leave it open
        help_ = _about_outlook(measured, budget) + help_
    return f"Too few rows to tell whether {allowed} is met: {found}.{help_}"


def _about_slices(gap: DecisionGap, budget: Budget, failing: Mapping[str, GroupPair]) -> str:
    (name, pair), *others = failing.items()
    words = f"Where {name}, {_rates_of(gap, budget, pair)}."
    if others:
        words += f" It is surely over the budget also where {listing((name for name, _ in others), 3, '; ')}."
    return words


def _about_sets(gap: DecisionGap, budget: Budget) -> str:
    failing, count = len(gap.failing_sets(budget)), len(gap.per_set)
    if count == 1:
        return ""
    if failing == count:
        return f" That holds under every one of the {count} adjustment sets."
    words = f" That is sure under only {failing} of the {count} adjustment sets, so knowing the graph could change it."
    return words + _about_questions(gap, budget)


def _about_questions(gap: DecisionGap, budget: Budget) -> str:
    asked = [question_in_words(one.columns, one.effect) for one in gap.questions(budget)]
    return f" What matters most is whether {'; and whether '.join(asked)}." if asked else ""


def question_in_words(columns: Sequence[Any], effect: Sequence[Any]) -> str:
    return f"{listing(columns, 3)} {'causes' if len(columns) == 1 else 'cause'} {listing(effect, 3)}"


def _about_outlook(gap: DecisionGap, budget: Budget) -> str:
    lean, rows = gap.outlook(budget)
    chance = figure_in_words(budget, gap.by_chance) + ("%" if budget.is_mean else "")
    words = f" A perfectly fair model would show about {chance} by chance. The evidence leans "
    words += "neither way" if lean == "neither" else f'towards "{lean}"'
    if gap.unmeasured:
        return words + "."
    if rows > 100 * gap.rows:
        return words + "; even a hundred times the rows might not settle it."
    return words + f"; about {rows:,} rows, in place of {gap.rows:,}, would settle it."


def _about_small_groups(gap: DecisionGap, budget: Budget, judges: bool) -> str:
    if not gap.small:
        return ""
    words, rest = f" Too small to measure: {small_cells_in_words(gap)}.", gap.without_small_groups()
    if rest.worst is None or not judges:
        return words
    return f"{words} Among the rest, the verdict is: {rest.verdict(budget)}."


def constant_decision_remark(selects: bool) -> str:
    return f"But {'everyone' if selects else 'nobody'} is selected at that cut-off."


def low_ratio_remark(gap: DecisionGap, budget: Budget) -> str:
    clearest = max(gap.pairs, key=lambda pair: pair.low)
    return (
        f"But{_scope(budget, gap)}, the ratio of the selection rates of {pair_in_words(gap, clearest)} is "
        f"{1 - clearest.value:.2f}, and surely under {budget.min_ratio}."
    )


# Who gains and who loses


def changes_in_words(changes: Changes) -> str:
    totals = changes.by_group.drop(columns="group").sum()
    rows, better, worse = (int(totals[name]) for name in ("rows", "better", "worse"))
    if changes.selection is not None:
        words = (
            f"When selecting {cut_off_in_words(changes.selection)}, {better:,} of {rows:,} rows are newly selected, "
            f"and {worse:,} no longer."
        )
    else:
        up, down = ("lower", "higher") if changes.favourable == "low" else ("higher", "lower")
        gain = f"{better:,} of {rows:,} amounts are {up}" + (f", by {_in_all(totals['gained'])}" if better else "")
        loss = f"{worse:,} are {down}, by {_in_all(totals['lost'])}" if worse else f"none is {down}"
        words = f"{gain}, and {loss}."
    return f"{words} The largest loss is {segment_in_words(changes, 0)}." if len(changes.segments) else words


def _in_all(total: float) -> str:
    return f"{amount_in_words(total)} in all"


def segment_in_words(changes: Changes, place: int) -> str:
    line = changes.segments.iloc[place]
    if changes.selection is None:
        before, after = (amount_in_words(line[when], line["after"] - line["before"]) for when in ("before", "after"))
        figures = f"a mean of {before} before, {after} after"
    else:
        figures = f"{line['before']:.1%} selected before, {line['after']:.1%} after"
    return f"where {line['segment']} ({line['rows']:,} rows): {figures}"


def cuts_in_words(count: int, rows: int, total: float, selection: Selection) -> str:
    return (
        f"The repair {'raises' if selection.is_low else 'lowers'} the amounts of {count:,} of {rows:,} rows, by "
        f"{amount_in_words(total / count)} on average and {_in_all(total)}. With `level_up=True`, nobody's gets worse."
    )


def share_moved_in_words(growth: float) -> str:
    return (
        f"To keep the budget, the share selected {'rises' if growth > 0 else 'falls'} by {100 * abs(growth):.0f} "
        "points overall. Check that you can act on that, and the accuracy. A `top` share holds it fixed."
    )


def large_loss_in_words(changes: Changes, place: int, is_repair: bool) -> str:
    words = f"Much of the cost of fairness falls on one segment, {segment_in_words(changes, place)}."
    can_level_up = is_repair and changes.selection is not None and changes.selection.top is None
    return f"{words} With `level_up=True`, nobody loses." if can_level_up else words


# Proofs, and hidden causes


def provable_in_words(found: Provable, limit: float | None, needed_rows: int | None) -> str:
    if found.rows == 0:
        return f"The test rows can prove no budget, as none of them is in {found.group}."
    tightest = figure_in_words(found.terms, found.budget)
    tightest = f"a ratio of {tightest}" if found.terms.is_ratio else f"{tightest}{unit_of(found.terms)}"
    words = f"The tightest budget that the test rows could prove is about {tightest}."
    if limit is None or needed_rows is None:
        return words
    stated = limit_in_words(found.terms.with_limit(limit))
    return (
        f"{words} Proving {stated} would take about {needed_rows:,} test rows of "
        f"{found.group} in place of {found.rows:,}, and other groups in proportion."
    )


_SETTLED = "You declared that nothing causes the groups. If so, no hidden cause can change this result."


def hidden_causes_in_brief(hidden: HiddenConfounding) -> str:
    """One plain sentence, for a report."""
    if hidden.is_settled:
        return "You declared that nothing causes the groups, so no hidden cause can change this result."
    if hidden.withstands is not None:
        could = "would not" if hidden.withstands else "could"
        return (
            f"A cause of the groups that is missing from the table {could} overturn the verdict, if it were as strong "
            f"as {next(iter(hidden.moves))}."
        )
    return (
        "A cause of the groups that is missing from the table could change this result, and no data can rule one out."
    )


def hidden_causes_in_words(hidden: HiddenConfounding, terms: Budget, largest_odds_ratio: float) -> str:
    if hidden.is_settled:
        return _SETTLED
    sentences = []
    if hidden.moves:
        each = (f"{name} {f'{move:.2f}' if terms.is_ratio else points(move)}" for name, move in hidden.moves.items())
        moved = "ratio by" if terms.is_ratio else f"gap by this many {'percentage ' if terms.is_mean else ''}points"
        sentences.append(f"Leaving out one measured cause moves the {moved}: {listing(each, 4)}.")
    if hidden.withstands is not None:
        could = "would not" if hidden.withstands else "could"
        sentences.append(f"A hidden cause as strong as {next(iter(hidden.moves))} {could} overturn the verdict.")
    return " ".join([*sentences, _about_bounds(hidden, terms), _about_measured_causes(hidden, largest_odds_ratio)])


def _about_bounds(hidden: HiddenConfounding, terms: Budget) -> str:
    if hidden.odds_ratio is not None:
        return (
            "To overturn this verdict, an unmeasured cause that also decided the score would have to shift the odds of "
            f"belonging to a group by {hidden.odds_ratio:.3g} times or more."
        )
    ends = interval_in_words(terms, *hidden.bounds(_SLIGHT_CAUSE)).replace(" to ", " and ")
    where = f"ratio between {ends}" if terms.is_ratio else f"gap between {ends}{unit_of(terms)}"
    return (
        f"An unmeasured cause that shifted the odds of belonging to a group by {_SLIGHT_CAUSE} times would leave the "
        f"{where}."
    )


def _about_measured_causes(hidden: HiddenConfounding, largest_odds_ratio: float) -> str:
    if hidden.measured_odds_ratio <= 1.01:
        return "No measured cause was adjusted for."
    rows, factor = "For nine rows in ten", f"at most {hidden.measured_odds_ratio:.3g}"
    if hidden.measured_odds_ratio >= largest_odds_ratio:
        rows, factor = "For one row in ten", f"over {largest_odds_ratio:g}"
    causes = "causes and admissible columns" if hidden.gap.basis == "like for like" else "causes"
    return f"{rows}, the measured {causes} shift those odds by {factor} times."
