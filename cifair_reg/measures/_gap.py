"""The decision gap: a weighted Kolmogorov-Smirnov distance between groups. `_pairs.py` explains its interval."""

from __future__ import annotations

import dataclasses
import itertools
from typing import Any

import torch
from torch import Tensor

from ..weights import PropensityWeights, Rows, check_positions_not_labels, check_table, sliced_table
from ._budget import TOO_SMALL, Budget, budget_of, cut_off_in_words
from ._cut_off import at_or_above, deciding_outputs, thresholds_for
from ._outcomes import compared_rows
from ._pairs import Question, pairs_of
from ._predictions import checked_predictions
from ._verdict import ANY_GAP, DecisionGap, GroupPair, extremes_of, pair_in_words

_FOUR_FIFTHS = 0.8
_BIAS = 3  # times a known imbalance: two groups can be off in opposite ways, and the check sees only simple rules


def decision_gap(
    predictions: Rows,
    table: PropensityWeights,
    rows: Rows | None = None,
    *,
    confidence: float = 0.95,
    ids: Any = None,
    budget: Budget | None = None,
    target: Rows | None = None,
) -> DecisionGap:
    """The gap over every threshold, stratum, adjustment set and output; or what a `budget` limits.

    Args:
        predictions: (n,) or (n, outputs) scores. For several classes pass probabilities, not logits. An ordered
            pandas category counts by its order. For other text, the gap is that of the worst split of its classes.
        table: the weights.
        rows: (n,) positions in the table; by default all of it, in order.
        ids: (n,) a person's id, if people have several rows; by default any that the table has.
        budget: measure in its terms: at its cut-off, as a ratio, or by outcome. The result remembers it.
        target: (n,) true outcomes, for equal opportunity or odds. A row with NaN is compared with none.

    Examples:
        >>> table = PropensityWeights(torch.ones(1000), torch.arange(1000) % 2)
        >>> gap = decision_gap(scores := torch.linspace(0, 1, 1000) + 0.3 * table.group, table)
        >>> round(gap.value, 2), gap.verdict(0.1)
        (0.3, 'not met')
        >>> found = decision_gap(scores, table, budget=Budget(min_ratio=0.8, top=0.5))
        >>> round(found.ratio, 2), found.verdict()
        (0.54, 'not met')
    """
    check_table(table)
    if not 0 < confidence < 1:
        raise ValueError(f"Expected a confidence between 0 and 1, but got {confidence}.")
    terms = ANY_GAP if budget is None else budget_of(None, budget)
    scores, positions = checked_predictions(predictions, table, rows)
    check_positions_not_labels(positions, len(table))
    table = table if ids is None else table.with_ids(ids, positions)
    thresholds = thresholds_for(terms, scores, table, positions) if terms.has_cut_off else []
    compared = compared_rows(terms, target, len(scores))
    gap = _measured(Question(scores, positions, terms, thresholds, compared, (1 - confidence) / 2), table, confidence)
    gap = dataclasses.replace(gap, budget=budget)
    if budget is None or not budget.has_cut_off:
        return gap
    return with_ratio_remark(gap, scores, table, positions, budget.threshold, budget.top)


def with_ratio_remark(
    gap: DecisionGap, scores: Tensor, table: PropensityWeights, rows: Tensor, threshold: float | None, top: float | None
) -> DecisionGap:
    """If the gap is met but the ratio at this cut-off is surely under four fifths, its verdict adds that."""
    if gap.budget is None or gap.budget.is_ratio or gap.verdict() != "met":
        return gap
    usual = Budget(min_ratio=_FOUR_FIFTHS, threshold=threshold, top=top)
    found = decision_gap(scores, table, rows, confidence=gap.confidence, budget=usual)
    if found.verdict() != "not met":
        return gap
    clearest = max(found.pairs, key=lambda pair: pair.low)
    remark = (
        f"But when selecting {cut_off_in_words(threshold, top)}, the ratio of the selection rates of "
        f"{pair_in_words(found, clearest)} is {1 - clearest.value:.2f}, and surely under {_FOUR_FIFTHS}."
    )
    return dataclasses.replace(gap, remarks=(*gap.remarks, remark))


def _measured(question: Question, table: PropensityWeights, confidence: float) -> DecisionGap:
    pairs, noise = pairs_of(question, table)
    sliced, remarks = sliced_table(table), []
    in_slices = (
        [] if sliced is None else [(sliced.set_names[one.adjustment_set], one) for one in pairs_of(question, sliced)[0]]
    )
    if question.budget.has_cut_off:
        selected = at_or_above(question.scores, question.thresholds)[:, deciding_outputs(question.scores)]
        if (selected == selected[:1]).all():
            remarks.append(f"But {'everyone' if selected.any() else 'nobody'} is selected at that cut-off.")
    uncompared, who = table.uncompared or (0.0, "")
    unmeasured, small = _thin_cells(table, [question.rows[mask] for mask in question.compared.values()])
    return DecisionGap(
        **extremes_of([_widened(pair, table, question.budget) for pair in pairs], len(table.set_names)),
        unmeasured=unmeasured,
        confidence=confidence,
        group_names=table.group_names,
        stratum_names=table.stratum_names,
        unbalanced=table.unbalanced,
        small=small,
        rows=len(question.rows),
        thresholds=tuple(question.thresholds),
        remarks=(*remarks, *[who] * (uncompared >= 0.001)),
        slices=tuple((name, _widened(pair, table, question.budget)) for name, pair in in_slices),
        uncompared=uncompared,
        noise=noise,
    )


def _widened(pair: GroupPair, table: PropensityWeights, budget: Budget) -> GroupPair:
    """By all that weights which are known to be at fault could explain. A ratio of small rates has no such bound."""
    if not table.unbalanced:
        return pair
    bias = 1.0 if table.imbalance is None or budget.is_ratio else _BIAS * table.imbalance
    return dataclasses.replace(pair, low=max(pair.low - bias, 0.0), high=min(pair.high + bias, 1.0))


def _thin_cells(
    table: PropensityWeights, parts: list[Tensor]
) -> tuple[tuple[tuple[int, int], ...], dict[tuple[int, int], int]]:
    """The cells that have no weight in one of these sets of rows; and those too small to measure, with their rows."""
    cells = table.cells
    sizes = torch.stack([table.effective_sizes(rows).amin(2).flatten() for rows in parts]).amin(0)
    counts = torch.stack([cells.counts(rows) for rows in parts]).amin(0)
    occurring = cells.counts() > 0
    absent = itertools.compress(cells.ids, (occurring & (sizes == 0)).tolist())
    with_counts = zip(cells.ids, counts.tolist(), strict=True)
    return tuple(absent), dict(itertools.compress(with_counts, (occurring & (sizes < TOO_SMALL)).tolist()))
