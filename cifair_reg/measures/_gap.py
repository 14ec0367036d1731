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
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..weights import PropensityWeights, Rows, as_tensor, check_positions_not_labels, check_table, checked_batch
from ._verdict import TOO_SMALL, DecisionGap, GroupPair, extremes_of

_VALUES_AT_ONCE = 2**23


def decision_gap(
    predictions: Rows, table: PropensityWeights, rows: Rows | None = None, *, confidence: float = 0.95, ids: Any = None
) -> DecisionGap:
    """The gap over every threshold, stratum, adjustment set and output.

    Args:
        predictions: (n,) or (n, outputs) scores. For several classes pass probabilities, not logits.
        table: the weights.
        rows: (n,) positions in the table; by default all of it, in order.
        ids: (n,) a person's id, if people have several rows; by default any that the table has.

    Examples:
        >>> table = PropensityWeights(torch.ones(1000), torch.arange(1000) % 2)
        >>> gap = decision_gap(torch.linspace(0, 1, 1000) + 0.3 * table.group, table)
        >>> round(gap.value, 2), gap.verdict(0.1)
        (0.3, 'not met')
    """
    check_table(table)
    if not 0 < confidence < 1:
        raise ValueError(f"Expected a confidence between 0 and 1, but got {confidence}.")
    matrix, positions = checked_batch(
        as_tensor(predictions), torch.arange(len(table)) if rows is None else rows, len(table)
    )
    scores, positions = matrix.detach().cpu().double(), positions.cpu()
    if scores.isnan().any():
        raise ValueError(f"Expected predictions without NaN, but got {int(scores.isnan().any(1).sum())} rows with one.")

    check_positions_not_labels(positions, len(table))
    table = table if ids is None else table.with_ids(ids, positions)
    found = list(_comparisons(scores, table, positions))
    error = (1 - confidence) / 2
    above = NormalDist().inv_cdf(1 - error)
    below = math.sqrt(2 * math.log(2 * max(len(found), 1) / error))
    pairs = tuple(
        GroupPair(value, max(value - below * noise, 0.0), min(value + above * noise, 1.0), noise, *where)
        for value, noise, where in found
    )
    return DecisionGap(
        **extremes_of(pairs, len(table.set_names)),
        unmeasured=_unmeasured(table, positions),
        confidence=confidence,
        group_names=table.group_names,
        stratum_names=table.stratum_names,
        unbalanced=table.unbalanced,
        small=_small(table, positions),
        rows=len(positions),
    )


def _unmeasured(table: PropensityWeights, rows: Tensor) -> tuple[tuple[int, int], ...]:
    cells = table.cells
    absent = (cells.counts() > 0) & (cells.sums(table.weights[rows], rows) == 0).any(1)
    return tuple(itertools.compress(cells.ids, absent.tolist()))


def _small(table: PropensityWeights, rows: Tensor) -> dict[tuple[int, int], int]:
    cells = table.cells
    is_small = (table.effective_sizes(rows).amin(2).flatten() < TOO_SMALL) & (cells.counts() > 0)
    counts = cells.index[rows].bincount(minlength=len(cells)).tolist()
    return dict(itertools.compress(zip(cells.ids, counts, strict=True), is_small.tolist()))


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
