"""The decision gap: a weighted Kolmogorov-Smirnov distance between groups, with its sampling error.

Noise is judged pair by pair. For groups g and h let s^2 = 4 (V_g + V_h), where V bounds the variance of a group's
selection rate at any threshold; without weights s^2 = 1/n_g + 1/n_h. Each end of the interval errs with probability
at most (1 - confidence) / 2 in large samples:

- The true gap is attained by one pair at one threshold, so the upper end needs no correction for multiplicity: it is
  the largest observed distance plus z s / 2.
- The observed gap is the largest of many, so the lower end subtracts from each of the P distances the Kolmogorov
  critical value s sqrt(log(2 P / error) / 2).

With several rows a person, V is what it would be if each person's rows always fell on one side of a threshold. The
weights and the adjustment sets are taken as known.

At one cut-off the same two arguments give the two ends, from the intervals of `_cut_off.py`.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..weights import PropensityWeights, Rows, as_tensor, check_positions_not_labels, check_table, checked_batch
from ._budget import TOO_SMALL, Budget, budget_of, cut_off_in_words
from ._cut_off import at_or_above, cell_rates, deciding_outputs, distance_ends, thresholds_for, wilson
from ._outcomes import compared_rows
from ._outlook import AT_A_CUT_OFF, AT_EVERY_THRESHOLD
from ._verdict import ANY_GAP, DecisionGap, GroupPair, extremes_of, pair_in_words

_VALUES_AT_ONCE = 2**23
_FOUR_FIFTHS = 0.8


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
        predictions: (n,) or (n, outputs) scores. For several classes pass probabilities, not logits.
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
    scores, positions = checked_batch(
        as_tensor(predictions), torch.arange(len(table)) if rows is None else rows, len(table)
    )
    scores, positions = scores.detach().cpu(), positions.cpu()
    if scores.isnan().any():
        raise ValueError(f"Expected predictions without NaN, but got {int(scores.isnan().any(1).sum())} rows with one.")
    check_positions_not_labels(positions, len(table))
    table = table if ids is None else table.with_ids(ids, positions)
    gap = _measured(scores, table, positions, terms, compared_rows(terms, target, len(scores)), confidence)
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


def _measured(
    scores: Tensor,
    table: PropensityWeights,
    rows: Tensor,
    budget: Budget,
    compared: dict[int | None, Tensor],
    confidence: float,
) -> DecisionGap:
    error, thresholds, remarks = (1 - confidence) / 2, [], []
    if budget.has_cut_off:
        thresholds, outputs = thresholds_for(budget, scores, table, rows), deciding_outputs(scores)
        selected = at_or_above(scores, thresholds)
        pairs = _pairs_at_cut_off(selected, outputs, table, rows, budget, compared, error)
        if (selected[:, outputs] == selected[:1, outputs]).all():
            remarks.append(f"But {'everyone' if selected[:, outputs].any() else 'nobody'} is selected at that cut-off.")
    else:
        pairs = _pairs_at_every_threshold(scores.double(), table, rows, compared, error)
    unmeasured, small = _thin_cells(table, [rows[mask] for mask in compared.values()])
    return DecisionGap(
        **extremes_of(pairs, len(table.set_names)),
        unmeasured=unmeasured,
        confidence=confidence,
        group_names=table.group_names,
        stratum_names=table.stratum_names,
        unbalanced=table.unbalanced,
        small=small,
        rows=len(rows),
        thresholds=tuple(thresholds),
        remarks=tuple(remarks),
    )


def _thin_cells(
    table: PropensityWeights, parts: list[Tensor]
) -> tuple[tuple[tuple[int, int], ...], dict[tuple[int, int], int]]:
    """The cells that have no weight in one of these sets of rows; and those too small to measure, with their rows."""
    cells = table.cells
    sizes = torch.stack([table.effective_sizes(rows).amin(2).flatten() for rows in parts]).amin(0)
    counts = torch.stack([cells.index[rows].bincount(minlength=len(cells)) for rows in parts]).amin(0)
    occurring = cells.counts() > 0
    absent = itertools.compress(cells.ids, (occurring & (sizes == 0)).tolist())
    with_counts = zip(cells.ids, counts.tolist(), strict=True)
    return tuple(absent), dict(itertools.compress(with_counts, (occurring & (sizes < TOO_SMALL)).tolist()))


def _pairs_at_every_threshold(
    scores: Tensor, table: PropensityWeights, rows: Tensor, compared: dict[int | None, Tensor], error: float
) -> list[GroupPair]:
    found = [
        (value, noise, (*where, outcome))
        for outcome, mask in compared.items()
        for value, noise, where in _comparisons(scores[mask], table, rows[mask])
    ]
    above, below = NormalDist().inv_cdf(1 - error), AT_EVERY_THRESHOLD.exceeded(error / max(len(found), 1))
    return [
        GroupPair(value, max(value - below * noise, 0.0), min(value + above * noise, 1.0), noise, *where)
        for value, noise, where in found
    ]


def _pairs_at_cut_off(
    selected: Tensor,
    outputs: range,
    table: PropensityWeights,
    rows: Tensor,
    budget: Budget,
    compared: dict[int | None, Tensor],
    error: float,
) -> list[GroupPair]:
    places = list(itertools.product(compared, outputs))
    each = [cell_rates(table, rows[compared[key]], selected[compared[key], output]) for key, output in places]
    rates, sizes = (np.stack(part, 1) for part in zip(*each, strict=True))  # (cells, places, sets)
    cells = table.cells.pairs()
    which, place, index = np.nonzero((sizes[cells] > 0).all(0))
    cells = cells[:, which]
    cells = np.where(rates[cells[0], place, index] >= rates[cells[1], place, index], cells, cells[::-1])
    rates, sizes = rates[cells, place, index], sizes[cells, place, index]  # (ahead and behind, comparisons)

    def ends(reach: float) -> tuple[np.ndarray, np.ndarray]:
        return distance_ends(budget, wilson(rates[0], sizes[0], reach), wilson(rates[1], sizes[1], reach))

    # Either group of any pair could seem ahead, but only the one that truly is can be missed from above.
    lows, highs = (
        ends(AT_A_CUT_OFF.exceeded(2 * error / max(len(which), 1)))[0],
        ends(AT_A_CUT_OFF.exceeded(2 * error))[1],
    )
    numbers = np.column_stack([budget.distance(*rates), lows, highs, budget.standard_error(rates, sizes)]).tolist()
    pairs, ids = [], table.cells.ids
    for (value, low, high, noise), ahead, behind, own, number in zip(numbers, *cells, place, index, strict=True):
        (stratum, first), (_, second), (outcome, output) = ids[ahead], ids[behind], places[own]
        pairs.append(GroupPair(value, low, high, noise, (first, second), stratum, int(number), output, outcome))
    return pairs


def _repetition(table: PropensityWeights, rows: Tensor) -> dict[tuple[int, int], np.ndarray]:
    """By stratum and group, and for each set, how many times larger people's several rows make a variance."""
    if table.people is None:
        return {}
    weights = table.normalised[rows].double()
    factors = (table.squares(weights, rows) / table.cells.sums(weights.square(), rows)).nan_to_num(1)
    return dict(zip(table.cells.ids, factors.numpy(), strict=True))


def _comparisons(
    scores: Tensor, table: PropensityWeights, rows: Tensor
) -> Iterator[tuple[float, float, tuple[tuple[int, int], int, int, int]]]:
    """Each pair's distance, standard error and place. One sort serves all sets; the loops keep memory linear."""
    strata, repetition = table.stratum[rows], _repetition(table, rows)
    for stratum, output in itertools.product(strata.unique().tolist(), range(scores.shape[1])):
        ordered, order = scores[strata == stratum, output].sort()
        members = rows[strata == stratum][order]
        # A threshold cannot part tied scores.
        steps = ordered.unique_consecutive(return_inverse=True)[1]
        ids, groups = table.group[members].unique(return_inverse=True)
        names = ids.tolist()
        for index in range(len(table.set_names)):
            excess, variance = _largest_excess(table.weights[members, index].double(), groups, steps, len(ids))
            if repetition:
                variance = variance * [repetition[stratum, name][index] for name in names]
            for g, h in itertools.combinations(np.flatnonzero(np.isfinite(variance)), 2):
                below, ahead = (g, h) if excess[g, h] >= excess[h, g] else (h, g)
                value = min(float(excess[below, ahead]), 1.0)
                yield (
                    value,
                    math.sqrt(variance[g] + variance[h]),
                    ((names[ahead], names[below]), stratum, index, output),
                )


def _largest_excess(weights: Tensor, groups: Tensor, steps: Tensor, n_groups: int) -> tuple[np.ndarray, np.ndarray]:
    """The maximum of F_g - F_h for all groups g and h, and each group's V (NaN for a group without weight).

    F_g - F_h peaks at one of g's own scores, so each row is compared with every group once.
    """
    totals = weights.new_zeros(n_groups).index_add_(0, groups, weights)
    shares = (weights / totals[groups]).nan_to_num(0)
    last_of_tie = (steps.bincount().cumsum(0) - 1)[steps]

    by_group = groups.argsort(stable=True)

    def running(values: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's running sum within its group, and the group's total."""
        sums = weights.new_zeros(n_groups).index_add_(0, groups, values)
        overall = torch.empty_like(values).index_copy_(0, by_group, values[by_group].cumsum(0))
        return overall - (sums.cumsum(0) - sums)[groups], sums

    own, _ = running(shares)
    squares_below, squares = running(shares.square())
    sandwich = squares_below * (1 - own).square() + (squares[groups] - squares_below) * own.square()
    # The floor is the variance at a rate of one half, which a small sample can miss by luck.
    variance = (squares / 4).scatter_reduce(0, groups, sandwich, "amax").masked_fill(totals == 0, math.nan)

    columns = []
    for others in torch.arange(n_groups).split(max(_VALUES_AT_ONCE // len(groups), 1)):
        excess = own - ((groups == others[:, None]) * shares).cumsum(1)[:, last_of_tie]
        columns.append(
            excess.new_zeros(len(others), n_groups).scatter_reduce(1, groups.expand_as(excess), excess, "amax")
        )
    return torch.cat(columns).T.numpy(), variance.numpy()
