"""Confidence intervals for the difference between two results: two models on the same rows, or one on other rows.

On the same rows the errors are correlated, so they are paired through each person's influence on both estimates.

- **Accuracy** is smooth, and gets a normal interval. For the AUC that is DeLong's.
- **The budget's figure** is a maximum over pairs of groups, adjustment sets and thresholds. Its error is simulated by
  a multiplier bootstrap, with the same multipliers for both models. That error depends on whether the terms near the
  maximum are truly tied with it, which the data cannot tell. So each model's error is drawn both ways, and the
  interval is the widest of the four combinations.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ._budget import disparity_of
from ._estimate import Estimator
from ._measured import Measured
from ._pairs import compared_rows, sample_weights
from ._power import Z_95
from ._verdict import large_groups_of, measured_budget

_BUCKETS = 1000  # people are put in this many at random, and each gets one multiplier
_DRAWS = 2000
_MAX_PAIRS = 24  # of those that may attain the maximum, the largest
_TIED = 2.0  # standard errors from the maximum, within which a term may be tied with it


class Difference(NamedTuple):
    """A second figure minus a first, with its 95% interval."""

    value: float
    low: float
    high: float


def independent_difference(first: Difference, second: Difference) -> Difference:
    """Combines two figures' own intervals, by the method of variance estimates recovery (Zou and Donner, 2008).

    If the two samples share people, that errs on the wide side.
    """
    value = second.value - first.value
    down = np.hypot(second.value - second.low, first.high - first.value)
    up = np.hypot(second.high - second.value, first.value - first.low)
    return Difference(value, value - float(down), value + float(up))


def paired_gap_difference(first: Measured, second: Measured, outcomes: Tensor | None) -> Difference | None:
    """Returns the second model's figure minus the first's, among the large groups. None if there are none to compare.

    Both must be measured on the same rows, under the same budget.
    """
    gaps = [one.judged.without_small_groups() for one in (first, second)]
    if not all(gap.pairs for gap in gaps):
        return None
    errors = [_errors_of_maximum(one, outcomes) for one in (first, second)]
    ends = np.quantile([new - old for old, new in itertools.product(*errors)], [0.025, 0.975], 1)
    value, disparity = gaps[1].value - gaps[0].value, disparity_of(first.judged.budget)
    # Near 0 the figures' own intervals are the tighter bound, whatever their correlation.
    low, high = gaps[1].low - gaps[0].high, gaps[1].high - gaps[0].low
    distances = value, max(value - ends[1].max(), low), min(value - ends[0].min(), high)
    value, *bounds = (float(disparity.figure(one) - disparity.figure(0)) for one in distances)
    return Difference(value, min(bounds), max(bounds))


def _errors_of_maximum(measured: Measured, outcomes: Tensor | None) -> np.ndarray:
    """Returns (2, draws) errors of the largest distance: if its term is alone at the top, and if near ones tie."""
    gap, budget = large_groups_of(measured.judged), measured_budget(measured.judged)
    disparity, scores = disparity_of(budget), measured.scores
    measurement = disparity.measurement(scores, measured.table, measured.rows, outcomes)
    rng = np.random.default_rng(0)  # the same for every model, which is what pairs them
    people = _person_ids(measured)
    buckets = rng.permutation(people.max() + 1)[people] % _BUCKETS
    multipliers = rng.normal(size=(_DRAWS, _BUCKETS))
    cell_of = {ids: cell for cell, ids in enumerate(measurement.table.cells.ids)}
    compared = compared_rows(budget, outcomes, len(scores))

    leading = sorted((one for one in gap.pairs if one.high >= gap.low), key=lambda one: -one.value)[:_MAX_PAIRS]
    terms = [np.zeros(1 + _DRAWS)]  # each is an estimate and then its draws. No distance counts as under 0.
    for index, output, outcome in {(one.adjustment_set, one.output, one.outcome) for one in leading}:
        pairs = [one for one in leading if (one.adjustment_set, one.output, one.outcome) == (index, output, outcome)]
        cells = np.array([[cell_of[one.stratum, group] for group in one.groups] for one in pairs]).T
        cells = cells if budget.reference is not None else np.hstack([cells, cells[::-1]])
        estimator, among = Estimator(measurement, index, [output]), None if outcome is None else compared[outcome]
        for column in disparity.favourable_values(scores[:, output].double(), gap.selection, output):
            found = estimator.estimate(column.numpy(), None if among is None else among.numpy(), buckets)
            assert found.influence is not None
            errors = np.vstack([0 * found.sizes, multipliers[:, : len(found.influence)] @ found.influence])
            terms += list(disparity.distance(*(found.means + errors).T[cells]))
    values, errors = np.array(terms)[:, 0], np.array(terms)[:, 1:] - np.array(terms)[:, :1]
    top = values.argmax()
    is_near = values >= values[top] - _TIED * (errors - errors[top]).std(1)
    return np.stack([errors[top], errors[is_near].max(0)])


def _person_ids(measured: Measured) -> np.ndarray:
    people = measured.table.people
    return np.unique((measured.rows if people is None else people[measured.rows]).numpy(), return_inverse=True)[1]


def paired_accuracy_difference(first: Measured, second: Measured, truth: Tensor) -> Difference:
    """Returns the second model's AUC or RMSE minus the first's. Each has one output, and `truth` may hold NaN."""
    (name,), target = first.accuracy, truth.double().numpy().ravel()
    known = ~np.isnan(target)
    weights, influence = (
        sample_weights(first.table, first.rows)[known],
        _auc_influence if name == "auc" else _rmse_influence,
    )
    old, new = (influence(one.scores[:, 0].double().numpy()[known], target[known], weights) for one in (first, second))
    value = second.accuracy[name] - first.accuracy[name]
    reach = Z_95 * float(np.linalg.norm(np.bincount(_person_ids(first)[known], new - old)))
    return Difference(value, value - reach, value + reach)


def _rmse_influence(scores: np.ndarray, target: np.ndarray, weights: np.ndarray) -> np.ndarray:
    squares = (scores - target) ** 2
    mean = np.average(squares, weights=weights)
    return weights / weights.sum() * (squares - mean) / max(2 * mean**0.5, 1e-300)


def _auc_influence(scores: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A row's placement is the share of the other class that it is ranked rightly against, where a tie counts half."""
    rank, shares = np.unique(scores, return_inverse=True)[1], [weights * (labels == one) for one in (0, 1)]
    negative, positive = (one / one.sum() for one in shares)
    below = [(at.cumsum() - at / 2)[rank] for at in (np.bincount(rank, one) for one in (negative, positive))]
    auc = positive @ below[0]
    return positive * (below[0] - auc) + negative * (1 - below[1] - auc)
