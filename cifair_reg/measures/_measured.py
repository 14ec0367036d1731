"""What models are compared by: every measure of one model, and whether it looks within a budget.

Looking within a budget is judged on the rows that shaped the model. That chooses among models, and is no verdict.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from ..penalty import InterventionalFairnessLoss
from ..weights import PropensityWeights, Rows, as_tensor
from ._budget import ANY_MEAN_GAP, Budget, disparity_of, measure_alike, selection_of
from ._estimate import Estimator
from ._gap import decision_gap, gap_under
from ._pairs import GroupPair
from ._predictions import checked_predictions
from ._selection import Favourable, Selection
from ._verdict import DecisionGap, large_groups_of

# Margins, in standard errors. The target for a distance is the limit minus the margin.
TRAINING_MARGIN = 0.95  # for whole groups in training. Without it, new rows end about a point over the budget.
SLICE_MARGIN = -1.0  # for slices, which need only not be surely beyond the budget
_LEEWAY = 0.5  # how far a candidate may exceed its target, since a training ends around the target and not under it


def whole_split_unfairness(predictions: Tensor, table: PropensityWeights, rows: Tensor) -> Tensor:
    """Returns the default loss's value under each adjustment set, computed in this process alone."""
    if not predictions.isfinite().all():
        raise ValueError(f"Expected finite predictions, but got {int((~predictions.isfinite()).sum())} that are not.")
    # Centring first keeps a large offset from using up float32's digits.
    centred = (predictions.double() - predictions.double().mean(0)).float()
    return InterventionalFairnessLoss(table, sync=False).per_set(centred.detach(), rows)


@dataclass(frozen=True)
class Measured:
    """Every measure of one model on some rows.

    Attributes:
        rows: the rows' positions in the weights, `table`.
        scores: (rows, outputs) on the CPU: what a threshold would be put on.
        points: what the penalty sees of the same rows.
        judged: the gap that the budget limits, or the decision gap without a budget.
        means: the mean gap, once `with_means` has found the scores to be amounts.
    """

    table: PropensityWeights
    rows: Tensor
    scores: Tensor
    points: Tensor
    judged: DecisionGap
    accuracy: dict[str, float]
    means: DecisionGap | None = None

    @classmethod
    def of(
        cls,
        table: PropensityWeights,
        rows: Rows,
        points: Tensor,
        scores: Tensor,
        accuracy: dict[str, float] | None = None,
        budget: Budget | None = None,
        target: Tensor | None = None,
        selection: Selection | None = None,
    ) -> Measured:
        """Measures the scores. `target` holds these rows' outcomes, and `selection` is by default the budget's."""
        rows = as_tensor(rows)
        if budget is None:
            judged = decision_gap(scores, table, rows)
        else:
            values, positions, _ = checked_predictions(scores, table, rows)
            judged = gap_under(selection or selection_of(budget), values, table, positions, budget, target)
        return cls(table, rows, scores, points, judged, accuracy or {})

    def with_means(self, reference: Any, favourable: Favourable | None) -> Measured:
        """Returns a copy with the mean gap, if the scores are amounts."""
        budget = self.judged.budget
        of_means = dataclasses.replace(ANY_MEAN_GAP, reference=reference, favourable=favourable)
        if budget is not None and measure_alike(budget, of_means):
            return dataclasses.replace(self, means=self.judged)
        if not disparity_of(budget).are_amounts(self.scores, self.table, self.rows):
            return self
        return dataclasses.replace(self, means=decision_gap(self.scores, self.table, self.rows, budget=of_means))

    @cached_property
    def gap(self) -> DecisionGap:
        """Everyone's decision gap, at every threshold."""
        is_judged = disparity_of(self.judged.budget).key == disparity_of(None).key
        return self.judged if is_judged else decision_gap(self.scores, self.table, self.rows)

    @cached_property
    def unfairness_per_set(self) -> list[float]:
        return whole_split_unfairness(self.points, self.table, self.rows).tolist()

    @property
    def unfairness(self) -> float:
        return max(self.unfairness_per_set)

    def quantiles(self, stratum: int, group: int, output: int, count: int) -> np.ndarray | None:
        """An evenly spaced sample of a group's scores under intervention, for the set that attains the gap.

        None if the group has no weight in these rows, or there is no gap.
        """
        worst = large_groups_of(self.gap).worst
        if worst is None:
            return None
        measurement = disparity_of(None).measurement(self.scores, self.table, self.rows, None)
        in_cell = (measurement.table.group == group) & (measurement.table.stratum == stratum)
        weights = Estimator(measurement, worst.adjustment_set, range(self.scores.shape[1])).weights[in_cell].clip(0)
        if not weights.any():
            return None
        levels = (np.arange(count) + 0.5) / count
        return np.quantile(self.scores[in_cell, output].numpy(), levels, weights=weights, method="inverted_cdf")


def is_surely_over(held_out: DecisionGap) -> bool:
    """Whether a lower bound is over the limit.

    A model can memorise its training rows, so held-out rows get this veto.
    """
    assert held_out.budget is not None
    return surely_at_least(held_out) > held_out.budget.limit


def surely_at_least(gap: DecisionGap) -> float:
    """Returns the largest lower confidence bound, among the groups that are large enough to measure and the slices."""
    return max([gap.without_small_groups().low, *(pair.low for _, pair in gap.slices)])


def excess_over(budget: Budget, seen: DecisionGap, held_out: DecisionGap) -> float:
    """Returns the largest ratio of a distance to what is allowed for it: at most 1 if the model looks within budget.

    `seen` is the gap in the rows that shaped the model. The `held_out` rows count only by their lower bound.
    """
    pairs, sure = large_groups_of(seen).pairs, surely_at_least(held_out) / budget.limit
    in_slices = _excess(budget, [pair for _, pair in seen.slices], SLICE_MARGIN)
    at_margin = functools.partial(_excess, budget, pairs)
    return max(disparity_of(budget).excess(at_margin, in_slices, surely_at_least(seen) / budget.limit), sure)


def _excess(budget: Budget, pairs: Sequence[GroupPair], margin: float) -> float:
    """Returns the largest distance / (target + se / 2), where the target is `Budget.aim` at this margin."""
    values, errors = np.array([(one.value, one.standard_error) for one in pairs]).reshape(-1, 2).T
    return float((values / (budget.aim(errors, margin=margin) + _LEEWAY * errors)).max(initial=0))
