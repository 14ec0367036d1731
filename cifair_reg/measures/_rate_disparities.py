"""The difference and the ratio of two groups' selection rates at one cut-off.

Both intervals are made in the same steps, from the blocks in `_intervals.py`:

1. Estimate: each group's selection rate, from `_estimate.py`. Call the higher one p and the lower q; with a reference
   group, p is the reference's. The distance is p - q, or 1 - q / p for a ratio, and at least 0.
2. Effective size: the one that the rate's variance implies (`implied_sizes`).
3. Each rate gets Wilson's interval at that size, or at small counts Clopper and Pearson's (`rate_interval`).
4. The two rates' intervals are combined, given their correlation: by Newcombe's formula for a difference
   (`difference_bounds`), and by Donner and Zou's for a ratio (`ratio_bounds`).
5. Critical values: steps 3 and 4 run once for each bound. The lower bound uses z(tail / K), which is Bonferroni's
   correction for all K comparisons, over pairs, adjustment sets, outputs, outcomes and thresholds. The upper bound uses
   z(tail), which is 1.96 at 95%. Without a reference group, the upper bound is the larger of those for the two orders
   of the groups, since either may truly be ahead. Both bounds are clipped to [0, 1].

`standard_error` plays no part in the interval.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..penalty import BINS, CENTRES, FeatureTable, Setup, step_and_slope
from ..weights import PropensityWeights
from ._disparity import Disparity, Inequalities
from ._estimate import Measurement, Paired
from ._intervals import Interval, difference_bounds, implied_sizes, rate_intervals, ratio_bounds, z_critical_value
from ._pairs import Estimand, GroupPair, compared_pairs, named_pairs
from ._power import Noise
from ._predictions import apply_selection, deciding_outputs
from ._selection import Selection

if TYPE_CHECKING:
    from ._budget import Budget
    from ._verdict import DecisionGap

_VALUES_AT_ONCE = 2**22
Sweep = Callable[[int, np.ndarray, np.ndarray], np.ndarray]  # (output, weights, (2, pairs) cells) to (k, pairs) figures


class RateDifference(Disparity):
    """p - q, for the shares p >= q of two groups that a cut-off selects."""

    _edges = slice(BINS // 2 - 1, BINS // 2)  # the middle edge alone, since training measures scores from the cut-off

    @classmethod
    def serves(cls, budget: Budget) -> bool:
        return super().serves(budget) and budget.has_cut_off

    def standard_error(self, rates: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Returns sqrt(p (1 - p) / n + q (1 - q) / m). A group without rows makes it infinite."""
        rates = _away_from_ends(rates, sizes)
        with np.errstate(divide="ignore"):
            return np.sqrt((rates * (1 - rates) / sizes).sum(0))

    def apply_cut_off(
        self, selection: Selection, scores: Tensor, table: PropensityWeights, rows: Tensor
    ) -> tuple[Selection, Tensor | None]:
        return apply_selection(selection, scores, table, rows)

    def estimate(self, estimand: Estimand, measurement: Measurement) -> tuple[list[GroupPair], Noise]:
        assert estimand.selected is not None
        masks = {output: estimand.selected[:, output, None] for output in deciding_outputs(estimand.scores)}
        return self.at_thresholds(estimand, measurement, masks), self.noise

    def at_thresholds(self, estimand: Estimand, measurement: Measurement, masks: dict[int, Tensor]) -> list[GroupPair]:
        """Estimates each pair's largest distance over a few thresholds. Each bound is also the largest over them.

        `masks` has, by output, a (rows, thresholds) mask of who is selected.
        """
        found = paired_rates(estimand, measurement, masks)
        lower = z_critical_value(estimand.lower_tail(sum(one.fields[0, 0].size for one in found)))
        is_one_sided = estimand.reference is not None
        pairs: list[GroupPair] = []
        for outcome, output, cells, sets, fields, _ in found:
            is_ahead = (fields[0, 0] >= fields[0, 1]) | is_one_sided
            two = Paired(*np.where(is_ahead, fields, fields[:, ::-1]))
            values = self.distance(*two.means)
            lows, _, _ = self._bounds(*rate_intervals(two, lower))
            _, highs, if_reversed = self._bounds(*rate_intervals(two, z_critical_value(estimand.tail)))
            highs = highs if is_one_sided else np.maximum(highs, if_reversed)
            errors = self.standard_error(two.means, implied_sizes(two.means, two.variances, two.sizes))
            errors *= np.sqrt((1 - two.covariance.sum(0) / two.variances.sum(0).clip(1e-300)).clip(0.01))
            figures = np.stack([values.clip(0), lows.clip(0, 1), highs.clip(0, 1), errors]).max(2)
            cells = np.where(is_ahead[np.arange(len(values)), values.argmax(1)], cells, cells[::-1])
            pairs += named_pairs(measurement.table, figures, cells, sets, output, outcome)
        return pairs

    def _bounds(self, ahead: Interval, behind: Interval, correlation: np.ndarray) -> tuple[np.ndarray, ...]:
        """Returns the distance's lower and upper bound, and its upper bound if the other group is truly ahead."""
        low, high = difference_bounds(ahead, behind, correlation)
        return low, high, -low

    def features(self, setup: Setup) -> FeatureTable:
        """Returns a smoothed indicator of being selected; and, without a reference group, one of not being selected.

        A shift of all scores is projected out, so the task alone decides how many are selected. If the share need not
        be kept, nothing is, and a sharper step moves only those nearest to the cut-off. At the usual limit of 0.05, the
        scale makes the penalty weight equal to the force on a selection rate.
        """
        sharpness, projected = (1, 1) if setup.keeps_share else (2.5, 0)
        selected, slope = step_and_slope(sharpness * CENTRES)
        slope = sharpness * slope
        count = 2 if self.budget.reference is None else 1
        return FeatureTable(
            values=torch.stack([selected, 1 - selected], 1)[:, :count],
            slopes=torch.stack([slope, -slope], 1)[:, :count],
            directions=torch.ones_like(slope)[None][:projected],
            moment_weights=slope[None][:projected],
            scale=10,
            first_weight=0.015,
            memory_share=0.5,  # a few rows near the cut-off move a rate quickly, so a longer lag makes it swing
        )

    def in_histograms(
        self, counts: np.ndarray, amounts: np.ndarray, pairs: np.ndarray, sizes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return largest_at_edges(self, counts, self._edges, pairs, sizes)


class RateRatio(RateDifference):
    """1 - q / p, for selection rates p >= q."""

    option = "min_ratio"
    name = noun = "ratio"
    depends_on_direction = True

    scale, digits, unit = 1, 2, ""
    limit_name = "minimum"
    axis_labels = "Ratio of selection rates{}", "Ratio to the reference{}"
    phrase, provable = "a ratio of {}", "have a ratio over {}"
    worse_end = "lower"
    change = "ratio by"
    example = "0.8 for four fifths"

    @classmethod
    def serves(cls, budget: Budget) -> bool:
        return budget.min_ratio is not None

    def check(self) -> None:
        if not 0 < (ratio := self.budget.min_ratio or 0.0) < 1:
            raise ValueError(f"Expected `min_ratio` between 0 and 1, as in {self.example}, but got {ratio}.")
        if not self.selection.is_stated:
            raise ValueError(
                "`min_ratio` needs a cut-off, since at the highest thresholds one person decides the ratio. "
                "Add `threshold` or `top`."
            )

    def with_limit(self, limit: float) -> Budget:
        return dataclasses.replace(self.budget, min_ratio=max(1 - limit, 1e-9))

    def figure(self, distance: Any) -> Any:
        return 1 - distance

    def distance_of(self, figure: float) -> float:
        return round(1 - figure, 12)

    def distance(self, rate: np.ndarray, other: np.ndarray) -> np.ndarray:
        return (rate - other) / np.maximum(rate, other).clip(1e-30)

    def standard_error(self, rates: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Returns (q / p) sqrt((1 - p) / (n p) + (1 - q) / (m q)), by the delta method.

        Here q counts as at least `min_ratio` times p, since a lower rate would seem too certain.
        """
        rates = _away_from_ends(rates, sizes)
        rates = np.maximum(rates, (1 - self.limit) * rates.max(0))
        with np.errstate(divide="ignore"):
            return rates.min(0) / rates.max(0) * np.sqrt((rates * (1 - rates) / sizes / rates**2).sum(0))

    def _bounds(self, ahead: Interval, behind: Interval, correlation: np.ndarray) -> tuple[np.ndarray, ...]:
        least, most = ratio_bounds(behind, ahead, correlation)
        return 1 - most, 1 - least, 1 - 1 / most.clip(1e-300)

    def features(self, setup: Setup) -> FeatureTable:
        """Starts the penalty weight higher, as it grows slowly: unlike a gap, a ratio is never many times its limit."""
        return super().features(setup)._replace(scale=2.5, first_weight=0.2, is_relative=True)

    def highest_beside(self, rate: np.ndarray, distance: np.ndarray) -> np.ndarray:
        return rate / (1 - distance).clip(1e-30)

    def inequalities(self, ahead: np.ndarray, behind: np.ndarray, targets: np.ndarray) -> Inequalities:
        return ahead, behind, 1 - targets, np.zeros_like(targets)

    def finding(self, gap: DecisionGap) -> str:
        return "{behind} is selected at {figure} times the rate of {ahead}"

    def _limit_as_stated(self) -> str:
        return f"a ratio of at least {self.limit_in_words}"


class PairedRates(NamedTuple):
    """The comparisons of one outcome and output in which both cells have weight.

    Attributes:
        cells, sets: each comparison's two cells, as (2, pairs), and its adjustment set.
        fields: those of a `Paired`, each as (2, pairs, thresholds).
        distances: each comparison's result of any `sweep`.
    """

    outcome: int | None
    output: int
    cells: np.ndarray
    sets: np.ndarray
    fields: np.ndarray
    distances: np.ndarray


def paired_rates(
    estimand: Estimand, measurement: Measurement, masks: dict[int, Tensor], sweep: Sweep | None = None
) -> list[PairedRates]:
    """Estimates all compared rates, for each output's (rows, thresholds) mask of who is selected."""
    cells, found = compared_pairs(measurement.table, estimand.reference), []
    for output, selected in masks.items():
        each: dict[int | None, list[tuple[np.ndarray, ...]]] = {outcome: [] for outcome in estimand.compared}
        for index, estimator in enumerate(measurement.estimators([output])):
            for outcome, mask in estimand.compared.items():
                among = None if outcome is None else mask.numpy()
                fields = np.stack([estimator.estimate(one, among).paired(cells) for one in selected.numpy().T], -1)
                kept = np.flatnonzero((fields[1, ..., 0] > 0).all(0))
                swept = kept[None] if sweep is None else sweep(output, estimator.weights * mask.numpy(), cells[:, kept])
                each[outcome].append((cells[:, kept].T, np.full(len(kept), index), fields[:, :, kept].T, swept.T))
        for outcome, parts in each.items():
            pairs, sets, fields, swept = zip(*parts, strict=True)
            joined = np.vstack(pairs).T, np.hstack(sets), np.concatenate(fields, 1).T, np.vstack(swept).T
            found.append(PairedRates(outcome, output, *joined))
    return found


def _away_from_ends(rates: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Adds half a selected row and half an unselected one, so that a rate of 0 or 1 does not seem certain."""
    return (rates * sizes + 0.5) / (sizes + 1)


def largest_at_edges(
    disparity: Disparity, counts: np.ndarray, edges: slice, pairs: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Implements `Disparity.in_histograms` for rates: the distance furthest from 0, over these `edges`."""
    below = counts.cumsum(1, dtype=float)
    rates = 1 - below[:, :-1][:, edges] / below[:, -1:].clip(1e-300)
    step, signed = _VALUES_AT_ONCE // rates[0].size + 1, []
    for start in range(0, pairs.shape[1] + 1, step):
        first, second = pairs[:, start : start + step]
        distances = disparity.distance(rates[second], rates[first])
        highest, lowest = distances.max(1), distances.min(1)
        is_one_sided = disparity.budget.reference is not None
        signed.append((-lowest).clip(0) if is_one_sided else np.where(highest >= -lowest, highest, lowest))
    # At a cut-off there is only one edge. Over all thresholds the standard error does not depend on the rates.
    errors = disparity.standard_error(rates[pairs, 0], sizes)
    return np.concatenate(signed), errors, np.ones_like(errors)
