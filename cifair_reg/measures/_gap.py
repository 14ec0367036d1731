"""The decision gap: a weighted Kolmogorov-Smirnov distance between groups. `_pairs.py` explains its interval."""

from __future__ import annotations

import dataclasses
import itertools
import math
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from ..weights import (
    PropensityModel,
    PropensityWeights,
    Rows,
    check_positions_not_labels,
    check_same_index,
    check_table,
    corrected_table,
    reader_of,
    sample_of,
    slice_sets,
    sliced_table,
    with_repeats_as_people,
)
from . import _wording
from ._budget import MIN_EFFECTIVE_ROWS, Budget, budget_of, depends_on_direction, selection_of
from ._cut_off import applied, deciding_outputs, row_weights
from ._doubts import Doubt, has_selective_outcomes, runs_against, weighs_probable_groups
from ._means import check_positive
from ._outcomes import compared_rows, known_outcomes
from ._pairs import Question, pairs_of
from ._predictions import checked_predictions, with_classes
from ._reference import compared_pairs, reference_in
from ._selection import Selection
from ._verdict import ANY_GAP, Amounts, Basis, DecisionGap, GroupPair, extremes_of, large_groups_of

_FOUR_FIFTHS = 0.8
_WORTH_A_REMARK = 0.001  # a share of the rows
_BIAS = 3  # times a known imbalance: two groups can be off in opposite ways, and the check sees only simple rules
_SHIFT_A_SHARE = 2.5  # standard deviations that a normal mean moves, for each share of the rows that crosses its median


def decision_gap(
    predictions: Rows,
    table: PropensityWeights | PropensityModel,
    rows: Rows | None = None,
    *,
    confidence: float = 0.95,
    ids: Any = None,
    budget: Budget | None = None,
    target: Rows | None = None,
    positive: Any = None,
) -> DecisionGap:
    """The gap over every threshold, stratum, adjustment set and output; or what a `budget` limits.

    Args:
        predictions: (n,) or (n, outputs) scores. For several classes pass probabilities, not logits. An ordered
            pandas category counts by its order. For other text, the gap is that of the worst split of its classes.
        table: the weights, as `PropensityModel.weigh` gives them; or the model itself.
        rows: (n,) positions in the table; by default all of it, in order. With a model, the lines that its `transform`
            gave these rows. Several scores for one row all count, as one person's.
        ids: (n,) a person's id, if people have several rows; by default any that the table has.
        budget: measure in its terms: at its cut-off, as a ratio, by outcome, or in means. The result remembers it.
        target: (n,) true outcomes, with 1 for the favourable one, for equal opportunity or odds. A row with NaN is
            compared with none. Under any budget they also show if the scores run the other way.
        positive: the class or classes that count as selected, if the predictions are decisions: words, numbers or
            booleans. Of two words it is by default a yes, or a word such as "hired", or else the last, with a notice.

    Examples:
        >>> table = PropensityWeights(torch.ones(1000), torch.arange(1000) % 2)
        >>> scores = torch.linspace(0, 1, 1000) + 0.3 * table.group
        >>> gap = decision_gap(scores, table)
        >>> round(gap.value, 2), gap.verdict(0.1)
        (0.3, 'not met')
        >>> found = decision_gap(scores, table, budget=Budget(min_ratio=0.8, top=0.5))
        >>> round(found.ratio, 2), found.verdict()
        (0.54, 'not met')
    """
    if isinstance(table, PropensityModel) and rows is not None:
        reader = reader_of(table)
        table, rows = reader.located(reader.checked(rows, len(predictions), reads=True))  # type: ignore[arg-type]
    check_table(table)
    assert isinstance(table, PropensityWeights)
    if not 0 < confidence < 1:
        raise ValueError(f"Expected a confidence between 0 and 1, but got {confidence}.")
    terms = ANY_GAP if budget is None else budget_of(None, budget)
    scores, positions, classes = checked_predictions(predictions, table, rows, positive)
    check_positions_not_labels(positions, len(table))
    for role, values in (("target", target), ("ids", ids)):
        check_same_index(values, table, None if rows is None else positions, role)
    table = table if ids is None else table.with_ids(ids, positions)
    selection = with_classes(selection_of(terms), classes, says_guess=not terms.is_plain)
    return gap_under(selection, scores, table, positions, budget, target, confidence)


def gap_under(
    selection: Selection,
    scores: Tensor,
    table: PropensityWeights,
    rows: Tensor,
    budget: Budget | None,
    target: Rows | None = None,
    confidence: float = 0.95,
) -> DecisionGap:
    """`decision_gap` for checked scores. The selection is the budget's own, and may have thresholds or classes."""
    terms = budget or ANY_GAP
    if terms.is_mean:
        check_positive(scores, table, rows)
    whole = with_repeats_as_people(table, rows)
    basis = _basis_of(whole.take(rows))
    table = corrected_for(scores, whole, rows, terms).take(rows)
    rows = torch.arange(len(rows))  # from here on, positions in that part
    selected = None
    if terms.has_cut_off:
        selection, selected = applied(selection, scores, table, rows)
    compared, reference = compared_rows(terms, target, len(scores)), reference_in(table, terms.reference)
    question = Question(scores, rows, terms, selected, compared, (1 - confidence) / 2, reference)
    observed = None
    if terms.is_ratio and basis != "as observed":
        observed = large_groups_of(_measured(question, table.unadjusted(), confidence, [])).value
    gap = dataclasses.replace(
        _measured(question, table, confidence, slice_sets(whole)),
        budget=budget,
        thresholds=selection.thresholds,
        selection=selection if terms.has_cut_off else None,
        basis=basis,
        observed=None if observed is None else 1 - observed,
        doubts=_doubts(question, whole, selection, target),
    )
    if "direction" in gap.doubts or "decisions" in gap.doubts:
        gap = dataclasses.replace(gap, low_if_reversed=_low_if_reversed(selection, question, table, target))
    elif selection.favourable is None and depends_on_direction(terms) and not _are_yes_or_no(scores):
        gap = dataclasses.replace(gap, assumes_high=True)
    return with_ratio_remark(gap, scores, table, rows, selection) if terms.has_cut_off else gap


def corrected_for(scores: Tensor, table: PropensityWeights, rows: Tensor, budget: Budget) -> PropensityWeights:
    """The table to measure these scores with: corrected for what its weights leave, where that is needed and possible.

    A mean always gains precision by it. Rates go by the scores' ranks, and by outcome they also need the outcome's own
    imbalance, which is not predicted.
    """
    columns = table.set_columns
    if columns is None or not (budget.is_mean or columns.are_unbalanced) or budget.equal != "selection":
        return table
    values = scores.double().numpy()
    return corrected_table(table, values if budget.is_mean else pd.DataFrame(values).rank().to_numpy(), rows.numpy())


def with_ratio_remark(
    gap: DecisionGap, scores: Tensor, table: PropensityWeights, rows: Tensor, selection: Selection
) -> DecisionGap:
    """If the gap is met but the ratio under this selection is surely under 0.8, its verdict adds that."""
    if gap.budget is None or gap.budget.is_ratio or gap.verdict() != "met":
        return gap
    cut_off: dict[str, Any] = {"threshold": selection.threshold, "top": selection.top}
    usual = dataclasses.replace(
        gap.budget, max_gap=None, max_mean_gap=None, min_ratio=_FOUR_FIFTHS, equal="selection", **cut_off
    )
    found = large_groups_of(gap_under(selection, scores, table, rows, usual, confidence=gap.confidence))
    if found.verdict() != "not met":
        return gap
    return dataclasses.replace(gap, remarks=(*gap.remarks, _wording.low_ratio_remark(found, usual)))


def _low_if_reversed(selection: Selection, question: Question, table: PropensityWeights, target: Rows | None) -> float:
    if question.budget.equal == "opportunity":  # there the favourable outcome is in doubt too
        return 0.0
    budget = dataclasses.replace(question.budget, favourable="low")
    selection = dataclasses.replace(selection, favourable="low", thresholds=())
    return gap_under(selection, question.scores, table, question.rows, budget, target, 1 - 2 * question.error).low


def _are_yes_or_no(scores: Tensor) -> bool:
    return bool(((scores == 0) | (scores == 1)).all())


def _basis_of(table: PropensityWeights) -> Basis:
    if table.admissible or table.cells.n_strata > 1:
        return "like for like"
    # As observed, a row's weight is its sample weight times a factor that is the same throughout its group.
    rows = torch.arange(len(table))
    weights, plain = table.normalised[rows].double(), torch.from_numpy(row_weights(table, rows))[:, None]
    plain = plain * (weights > 0)
    factors = table.cells.sums(weights, rows) / table.cells.sums(plain, rows).clamp_min(1e-300)
    is_plain = torch.allclose(weights, plain * factors[table.cells.index[rows]], rtol=1e-3)
    return "as observed" if is_plain else "adjusted"


def _doubts(
    question: Question, table: PropensityWeights, selection: Selection, target: Rows | None
) -> tuple[Doubt, ...]:
    scores, budget = question.scores, question.budget
    found: list[Doubt] = []
    if selection.favourable is None and depends_on_direction(budget) and runs_against(scores, target).any():
        found.append("decisions" if selection.classes else "direction")
    if selection.favourable is not None and budget.equal == "opportunity":
        oriented = selection.oriented(scores[:, deciding_outputs(scores)])
        if runs_against(oriented, target).any():
            found.append("outcome")
    if budget.equal != "selection":
        is_known = known_outcomes(budget, target, len(scores))
        if has_selective_outcomes(scores, question.selected, is_known):
            found.append("selective outcomes")
    if table.people is not None and weighs_probable_groups(sample_of(table)):
        found.append("probable groups")
    return tuple(found)


def _measured(question: Question, table: PropensityWeights, confidence: float, sets: list[int]) -> DecisionGap:
    """Any slices are measured under these `sets`."""
    pairs, noise = pairs_of(question, table)
    sliced = sliced_table(table, sets)
    in_slices = []
    if sliced is not None:
        in_slices = [(sliced.set_names[one.adjustment_set], one) for one in pairs_of(question, sliced)[0]]
    remarks = []
    if question.selected is not None:
        selected = question.selected[:, deciding_outputs(question.scores)]
        if (selected == selected[:1]).all():
            remarks.append(_wording.constant_decision_remark(bool(selected.any())))
    uncompared, who = table.uncompared or (0.0, "")
    if uncompared >= _WORTH_A_REMARK:
        remarks.append(who)
    unmeasured, small = _thin_cells(table, question)
    counts = table.cells.counts().tolist()

    def widened(pair: GroupPair) -> GroupPair:
        return _widened(_with_error_of_sample(pair, table, counts), table, question)

    return DecisionGap(
        **extremes_of([widened(pair) for pair in pairs], len(table.set_names)),
        unmeasured=unmeasured,
        confidence=confidence,
        group_names=table.group_names,
        stratum_names=table.stratum_names,
        unbalanced=table.unbalanced,
        small=small,
        rows=len(question.rows),
        remarks=tuple(remarks),
        slices=tuple((name, widened(pair)) for name, pair in in_slices),
        uncompared=uncompared,
        noise=noise,
        adjustment_sets=table.adjustment_sets or (),
    )


def _with_error_of_sample(pair: GroupPair, table: PropensityWeights, counts: list[int]) -> GroupPair:
    """Weights that were learned from a sample are at worst as noisy as a measure on that sample would be."""
    if table.unlearned is None:
        return pair
    cells = [table.cells.ids.index((pair.stratum, group)) for group in pair.groups]
    factor = math.sqrt(1 + sum(table.unlearned[cell] for cell in cells) / sum(1 / counts[cell] for cell in cells))

    def ends(value: float, low: float, high: float) -> tuple[float, float]:
        return value - factor * (value - low), value + factor * (high - value)

    amounts = pair.amounts
    if amounts is not None:
        amounts = Amounts(amounts.first, amounts.second, *ends(amounts.difference, amounts.low, amounts.high))
    low, high = ends(pair.value, pair.low, pair.high)
    return dataclasses.replace(pair, low=max(low, 0.0), high=min(high, max(pair.high, 1.0)), amounts=amounts)


def _widened(pair: GroupPair, table: PropensityWeights, question: Question) -> GroupPair:
    """By all that weights which are known to be at fault could explain. A ratio of small rates has no such bound."""
    if not table.unbalanced:
        return pair
    bias = 1.0 if table.imbalance is None or question.budget.is_ratio else _BIAS * table.imbalance
    if pair.amounts is not None:
        in_units = bias * _SHIFT_A_SHARE * float(question.scores[:, pair.output].double().std(correction=0))
        amounts = pair.amounts._replace(low=pair.amounts.low - in_units, high=pair.amounts.high + in_units)
        pair = dataclasses.replace(pair, amounts=amounts)
        bias = in_units / max(amounts.first, 1e-30)
    return dataclasses.replace(pair, low=max(pair.low - bias, 0.0), high=min(pair.high + bias, max(pair.high, 1.0)))


def _thin_cells(
    table: PropensityWeights, question: Question
) -> tuple[tuple[tuple[int, int], ...], dict[tuple[int, int], int]]:
    """The cells that have no weight in some set of compared rows; and those too small to measure, with their rows."""
    cells, parts = table.cells, [question.rows[mask] for mask in question.compared.values()]
    sizes = torch.stack([table.effective_sizes(rows).amin(2).flatten() for rows in parts]).amin(0)
    counts = torch.stack([cells.counts(rows) for rows in parts]).amin(0)
    occurring = cells.occurring
    is_needed = occurring.clone()
    if question.reference is not None:  # a stratum without the reference group compares nobody
        references, others = compared_pairs(table, question.reference)
        is_needed[references[occurring.numpy()[others]]] = True
    absent = itertools.compress(cells.ids, (is_needed & (sizes == 0)).tolist())
    with_counts = zip(cells.ids, counts.tolist(), strict=True)
    return tuple(absent), dict(itertools.compress(with_counts, (occurring & (sizes < MIN_EFFECTIVE_ROWS)).tolist()))
