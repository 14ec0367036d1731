"""Every comparison of two groups, each with its interval.

Each end errs with probability at most `error` in large samples:

- The true gap is attained by one pair at one threshold, so the upper end needs no correction for multiplicity.
- The observed gap is the largest of many, so the lower end allows for all pairs, sets and thresholds.

Scores with many values use Kolmogorov's distribution for that, and a standard error that bounds the one at any
threshold. With several rows a person, it is what it would be if each person's rows always fell on one side. At a
cut-off, and at each threshold of scores with few values, the intervals are those of `_intervals.py`. Classes without an
order are compared by their worst split, whose gap is the total variation distance.

With a reference group, each other group is compared with that alone, and only falling short of it counts.

The weights and the adjustment sets are taken as known.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..weights import PropensityWeights
from ._budget import Budget, selection_of
from ._cut_off import cell_rates, deciding_outputs, design_effect
from ._intervals import distance_ends, normal_ends, rate_interval
from ._means import mean_pairs
from ._power import AT_A_CUT_OFF, AT_EVERY_THRESHOLD, Noise
from ._predictions import are_decisions
from ._reference import compared_pairs
from ._verdict import GroupPair

_VALUES_AT_ONCE = 2**21
_FEW_VALUES = 16  # with more, Kolmogorov's bound is the tighter one


class Question(NamedTuple):
    """What is to be measured.

    Attributes:
        selected: at a cut-off, a (rows, outputs) mask.
        compared: a mask for each set of rows that is compared apart.
        reference: any reference group's place among the groups.
    """

    scores: Tensor
    rows: Tensor
    budget: Budget
    selected: Tensor | None
    compared: dict[int | None, Tensor]
    error: float
    reference: int | None = None


def pairs_of(question: Question, table: PropensityWeights) -> tuple[list[GroupPair], Noise]:
    """With the way in which their distances scatter by chance."""
    if question.budget.is_mean:
        given = question.scores, table, question.rows, question.budget
        return mean_pairs(*given, question.error, question.reference), AT_A_CUT_OFF
    if question.selected is not None:
        steps = {output: question.selected[:, output, None] for output in deciding_outputs(question.scores)}
        return _at_steps(question, table, steps), AT_A_CUT_OFF
    if are_decisions(question.scores):
        return _at_any_split(question, table), Noise.of_classes(question.scores.shape[1])
    scores = selection_of(question.budget).oriented(question.scores)
    outputs = range(scores.shape[1]) if question.reference is None else deciding_outputs(question.scores)
    if len(scores) and all(len(column[:1000].unique()) <= _FEW_VALUES for column in scores.T):
        distinct = [column.unique() for column in scores.T]
        count = max(map(len, distinct))
        if count <= _FEW_VALUES:
            # The lowest value selects everyone, so it is a threshold only if there is no other.
            thresholds = [values[1:] if len(values) > 1 else values for values in distinct]
            steps = {own: scores[:, own, None] >= thresholds[own] for own in outputs}
            at_one = question._replace(budget=dataclasses.replace(question.budget, threshold=0))
            return _at_steps(at_one, table, steps), Noise.of_values(count)
    return _at_every_threshold(question._replace(scores=scores), table, outputs), AT_EVERY_THRESHOLD


def _at_steps(question: Question, table: PropensityWeights, steps: dict[int, Tensor]) -> list[GroupPair]:
    """`steps` holds, by output, who is selected at each threshold: (rows, thresholds)."""
    budget = question.budget
    cells = compared_pairs(table, question.reference)
    found = []
    is_one_sided = question.reference is not None
    for (outcome, mask), (output, selected) in itertools.product(question.compared.items(), steps.items()):
        rows, selected = question.rows[mask], selected[mask]
        each = [cell_rates(table, rows, column) for column in selected.T]
        rates, sizes = (np.stack(part, 2)[cells] for part in zip(*each, strict=True))  # (2, pairs, sets, thresholds)
        sizes = sizes / design_effect(table, rows, selected)[:, None]
        which, index = np.nonzero((sizes[..., 0] > 0).all(0))
        found.append((outcome, output, cells[:, which], index, rates[:, which, index], sizes[:, which, index]))

    # Either group of any pair could seem ahead, but only the one that truly is can be missed from above.
    count = max(sum(rates[0].size for *_, rates, _ in found), 1)
    criticals = AT_A_CUT_OFF.critical_value(2 * question.error / count), AT_A_CUT_OFF.critical_value(2 * question.error)
    pairs: list[GroupPair] = []
    for outcome, output, own, index, rates, sizes in found:
        is_ahead = (rates[0] >= rates[1]) | is_one_sided
        rates, sizes = (np.where(is_ahead, part, part[::-1]) for part in (rates, sizes))
        values, ends = budget.distance(*rates), []
        for end, critical in enumerate(criticals):
            ahead, behind = (rate_interval(rates[side], sizes[side], critical) for side in (0, 1))
            ends.append(distance_ends(ahead, behind, is_ratio=budget.is_ratio, is_one_sided=is_one_sided)[end])
        numbers = np.stack([values.clip(0), *ends, budget.standard_error(rates, sizes)]).max(2)
        own = np.where(is_ahead[np.arange(len(values)), values.argmax(1)], own, own[::-1])
        pairs += _named(table, numbers, own, index, output, outcome)
    return pairs


def _at_any_split(question: Question, table: PropensityWeights) -> list[GroupPair]:
    cells, classes = compared_pairs(table, question.reference), question.scores.shape[1]
    pairs: list[GroupPair] = []
    count = cells.shape[1] * len(table.set_names) * len(question.compared) * (2.0 ** (classes - 1) - 1)
    below, above = (AT_A_CUT_OFF.critical_value(2 * question.error / own) for own in (max(count, 1), 1))
    for outcome, mask in question.compared.items():
        rows, selected = question.rows[mask], question.scores[mask] > 0
        each = [cell_rates(table, rows, column) for column in selected.T]
        rates, sizes = (np.stack(part, 2)[cells] for part in zip(*each, strict=True))
        sizes = np.minimum(np.median(sizes, 3), table.effective_sizes(rows).flatten(0, 1).numpy()[cells])
        which, index = np.nonzero((sizes > 0).all(0))
        values = np.abs(rates[0] - rates[1])[which, index].sum(1) / 2
        errors = np.sqrt((0.25 / sizes[:, which, index]).sum(0) * design_effect(table, rows, selected)[index])
        numbers = np.stack([values, *normal_ends(values, errors, (below, above)), errors]).clip(0, 1)
        pairs += _named(table, numbers, cells[:, which], index, 0, outcome)
    return pairs


def _named(
    table: PropensityWeights, numbers: np.ndarray, cells: np.ndarray, sets: np.ndarray, output: int, outcome: int | None
) -> Iterator[GroupPair]:
    for (value, low, high, noise), ahead, behind, index in zip(numbers.T.tolist(), *cells, sets.tolist(), strict=True):
        (stratum, first), (_, second) = table.cells.ids[ahead], table.cells.ids[behind]
        yield GroupPair(value, low, high, noise, (first, second), stratum, index, output, outcome)


def _at_every_threshold(question: Question, table: PropensityWeights, outputs: range) -> list[GroupPair]:
    masks = question.compared
    if table.known is not None:
        masks = {outcome: mask & table.known[question.rows] for outcome, mask in masks.items()}
    reference = None if question.reference is None else int(table.cells.group_ids[question.reference])
    found = [
        (value, error, (*where, outcome))
        for outcome, mask in masks.items()
        for value, error, where in _comparisons(
            question.scores[mask].double(), table, question.rows[mask], outputs, reference
        )
    ]
    above = AT_A_CUT_OFF.critical_value(2 * question.error)
    below = AT_EVERY_THRESHOLD.critical_value(question.error / max(len(found), 1))
    values, errors = np.array([one[:2] for one in found]).reshape(-1, 2).T
    lows, highs = normal_ends(values, errors, (below, above))
    return [
        GroupPair(value, low, high, error, *where)
        for (value, error, where), low, high in zip(found, lows.tolist(), highs.tolist(), strict=True)
    ]


def _repetition(table: PropensityWeights, rows: Tensor) -> dict[tuple[int, int], np.ndarray]:
    """By stratum and group, and for each set, how many times larger people's several rows make a variance."""
    if table.people is None:
        return {}
    weights = table.normalised[rows].double()
    factors = (table.squares(weights, rows) / table.cells.sums(weights.square(), rows)).nan_to_num(1)
    return dict(zip(table.cells.ids, factors.numpy(), strict=True))


def _comparisons(
    scores: Tensor, table: PropensityWeights, rows: Tensor, outputs: range, reference: int | None
) -> Iterator[tuple[float, float, tuple[tuple[int, int], int, int, int]]]:
    """Each pair's distance, standard error and place. One sort serves all sets; the loops keep memory linear."""
    strata, repetition = table.stratum[rows], _repetition(table, rows)
    inflation = np.ones(len(table.set_names))
    if repetition and len(rows):
        cuts = torch.from_numpy(np.quantile(scores.numpy(), [0.1, 0.3, 0.5, 0.7, 0.9], 0, method="lower"))
        inflation = design_effect(table, rows, (scores[:, None] > cuts).flatten(1))
    for stratum, output in itertools.product(strata.unique().tolist(), outputs):
        own = scores[strata == stratum, output].numpy()
        order = np.argsort(own, kind="stable")
        members = rows[strata == stratum].numpy()[order]
        names, groups = np.unique(table.group.numpy()[members], return_inverse=True)
        ordering, count = _Ordering.of(own[order], groups), len(table.set_names)
        first, second = np.triu_indices(len(names), 1)
        if reference is not None:
            first, second = np.nonzero(np.outer(names != reference, names == reference))
        for sets in np.array_split(np.arange(count), min(count * len(own) // _VALUES_AT_ONCE + 1, count)):
            weights = table.weights.numpy()[members[ordering.by_group], sets[0] : sets[-1] + 1]
            excess, variance = _largest_excess(weights.astype(float), ordering)
            if repetition:
                variance *= np.array([repetition[stratum, name][sets] for name in names.tolist()]) * inflation[sets]
            is_below = (excess[first, second] >= excess[second, first]) | (reference is not None)
            values = np.where(is_below, excess[first, second], excess[second, first]).clip(0, 1)
            errors = np.sqrt(variance[first] + variance[second])
            for place, pair in zip(*np.nonzero(np.isfinite(errors.T)), strict=True):
                two = int(names[first[pair]]), int(names[second[pair]])
                where = two[::-1] if is_below[pair, place] else two, stratum, int(sets[place]), output
                yield float(values[pair, place]), float(errors[pair, place]), where


class _Ordering(NamedTuple):
    """Rows in order of score, and the same rows by group and then by score."""

    groups: np.ndarray
    by_group: np.ndarray
    starts: np.ndarray  # of each group in `by_group`, and the end of the last
    last_of_tie: np.ndarray  # for the rows of `by_group`. A threshold cannot part tied scores.

    @classmethod
    def of(cls, ordered: np.ndarray, groups: np.ndarray) -> _Ordering:
        by_group = np.argsort(groups.astype(np.int16), kind="stable")
        last_of_tie = np.searchsorted(ordered, ordered, "right") - 1
        return cls(groups, by_group, np.append(0, np.bincount(groups).cumsum()), last_of_tie[by_group])


def _largest_excess(weights: np.ndarray, ordering: _Ordering) -> tuple[np.ndarray, np.ndarray]:
    """The maximum of F_g - F_h, as (groups, groups, sets); and the largest variance of each F, or NaN without weight.

    F_g - F_h peaks at one of g's own scores, so each row is compared with every group once. `weights` are by group.
    """
    below, variances = [], []
    for own in np.split(weights, ordering.starts[1:-1]):
        totals = own.sum(0)
        shares = own / totals.clip(1e-300)
        rates, squares = shares.cumsum(0), np.square(shares).cumsum(0)
        sandwich = squares * np.square(1 - rates) + (squares[-1] - squares) * np.square(rates)
        # The floor is the variance at a rate of one half, which a small sample can miss by luck.
        variances.append(np.where(totals > 0, np.maximum(sandwich.max(0), squares[-1] / 4), np.nan))
        below.append(rates)
    own_rates, excess = np.concatenate(below), []
    for group, rates in enumerate(below):
        counts = (ordering.groups == group).cumsum()[ordering.last_of_tie]
        differences = own_rates - np.concatenate([0 * rates[:1], rates]).take(counts, 0)
        excess.append([part.max(0) for part in np.split(differences, ordering.starts[1:-1])])
    return np.array(excess).swapaxes(0, 1), np.array(variances)
