"""The mean gap: the difference between two groups' mean scores, as a share of the base mean.

The base is the higher mean, or the reference group's. The interval is made in these steps:

1. Estimate: 1 - b / a, for the base's mean a and the other group's b from `_estimate.py`, and at least 0. With a
   reference group and `favourable="low"` it is b / a - 1.
2. Each mean gets an interval, which leans to the long side if the amounts are skewed (`TwoMeans.intervals`).
3. The two are combined into bounds of b / a (`ratio_bounds`). Without skew those are Fieller's.
4. Critical values: Student's t, with Welch and Satterthwaite's degrees of freedom (`TwoMeans`). The lower bound uses
   t(tail / K), which is Bonferroni's correction for all K comparisons, over pairs, adjustment sets and outputs. The
   upper bound uses t(tail). Without a reference group, the upper bound is the larger of those for the two orders of the
   groups, since either mean may truly be the higher. Both bounds are at least 0. If a is not significantly positive at
   a bound's critical value, that bound is 0, or max(estimate, 1).

A pair also has the difference in the scores' units, with its own interval (`difference_bounds`).
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..diagnostics import amount_in_words
from ..penalty import CENTRES, FeatureTable, Setup
from ..weights import PropensityWeights
from ._disparity import Disparity, Inequalities
from ._estimate import Estimate, Estimator, Measurement, Paired
from ._intervals import Interval, difference_bounds, ratio_bounds, t_critical_value
from ._pairs import MIN_EFFECTIVE_ROWS, Estimand, GroupPair, are_measurable, cell_in_words, compared_pairs, named_pairs
from ._power import Z_95, Noise
from ._predictions import deciding_outputs

if TYPE_CHECKING:
    from ._budget import Budget
    from ._verdict import DecisionGap

_SKEWED = 0.1  # a mean of amounts that are never negative gets an interval that leans, if it has more skewness
_LEAN = 0.75  # of a Poisson count's slope. It was chosen by simulation, for coverage at the least width.


class NoShareError(ValueError):
    """A group's mean is not surely positive, so a share of it means nothing."""

    @classmethod
    def of(cls, whose: str, mean: float) -> NoShareError:
        return cls(
            f"`max_mean_gap` is a share of a mean, but {whose} is not surely positive: it is {amount_in_words(mean)}. "
            "Give amounts in their own units, and not standardised, as logits or as changes; or use `max_gap`."
        )


class MeanDifference(Disparity):
    """(a - b) / a, for mean scores a >= b. With a reference group, a is its mean, and only a worse b counts."""

    option, name = "max_mean_gap", "mean_gap"
    takes_amounts = True

    unit = "%"
    limit_name = "limit"
    axis_labels = "Gap in means, %", "Shortfall from the reference's mean, %"
    phrase, provable = "a mean gap of {}%", "have a mean gap under {}%"
    change = "gap by this many percentage points"
    example = "0.05 for 5%"

    def __init__(self, budget: Budget) -> None:
        super().__init__(budget)
        self.what_is_allowed = f"A {'lower' if self.selection.is_low else 'higher'} mean than that group's is allowed."

    def check(self) -> None:
        super().check()
        if self.selection.is_stated or self.budget.equal != "selection":
            raise ValueError(f"`{self.option}` compares everyone's amounts. Leave out `threshold`, `top` and `equal`.")

    def distance(self, rate: np.ndarray, other: np.ndarray) -> np.ndarray:
        if self.budget.reference is not None:
            return self.selection.oriented(rate - other) / rate.clip(1e-30)
        return (rate - other) / np.maximum(rate, other).clip(1e-30)

    def check_scores(self, scores: Tensor, table: PropensityWeights, rows: Tensor) -> None:
        """Raises unless the scores are finite, and either never negative or surely positive in each group's mean.

        With 40 effective rows or more, a mean must be 1.96 standard errors over 0.
        """
        if not scores.isfinite().all():
            raise ValueError("Expected finite amounts, since a mean is taken, but some are infinite.")
        for output in (output for output in deciding_outputs(scores) if (scores[:, output] < 0).any()):
            observed = table.take(rows).unadjusted()
            means = Estimator(Measurement(observed), 0).estimate(scores[:, output].double().numpy())
            errors = Z_95 * np.sqrt(means.covariance.diagonal())
            is_large = means.sizes >= MIN_EFFECTIVE_ROWS
            is_doubtful = are_measurable(means.sizes) & (means.means <= np.where(is_large, errors, 0))
            if is_doubtful.any():
                cell = int(is_doubtful.argmax())
                group = cell_in_words(observed, *observed.cells.ids[cell])
                raise NoShareError.of(f"that of {group}", means.means[cell])

    def estimate(self, estimand: Estimand, measurement: Measurement) -> tuple[list[GroupPair], Noise]:
        table, found = measurement.table, []
        compared = compared_pairs(table, estimand.reference)
        estimators = {output: measurement.estimators([output]) for output in deciding_outputs(estimand.scores)}
        for index, output in itertools.product(range(len(table.set_names)), estimators):
            amounts = estimand.scores[:, output].double().numpy()
            means = next(estimators[output]).estimate(amounts)
            cells = compared[:, (means.sizes[compared] > 0).all(0)]
            if estimand.reference is None:
                cells = np.where(means.means[cells[0]] >= means.means[cells[1]], cells, cells[::-1])
            if cells.size:
                found.append((TwoMeans.of(means, cells, amounts), cells, index, output))
        lower_tail = estimand.lower_tail(sum(cells.shape[1] for _, cells, _, _ in found))
        pairs: list[GroupPair] = []
        for two, cells, index, output in found:
            figures = self._compared(two, lower_tail, estimand.tail)
            pairs += named_pairs(table, figures, cells, np.full(cells.shape[1], index), output, None)
        return pairs, self.noise

    def _compared(self, two: TwoMeans, lower_tail: float, upper_tail: float) -> np.ndarray:
        """Returns the (8, pairs) figures that `named_pairs` takes, for pairs of means with the bases first.

        The standard error is that of b / a by the delta method. It plays no part in the interval.
        """
        (base, other), variances = two.paired.means, two.paired.variances

        def shortfall_bounds(tail: float) -> np.ndarray:
            bounds = two.share_bounds(tail)
            return bounds if self.budget.reference is None else np.sort(self.selection.oriented(bounds), 0)

        values = np.where(base > 0, self.distance(base, other), 0).clip(0)
        lows, _ = shortfall_bounds(lower_tail)
        least, highs = shortfall_bounds(upper_tail)
        if self.budget.reference is None:  # either may truly be the higher
            highs = np.maximum(highs, 1 - 1 / (1 - least).clip(1e-300))
        highs = np.where(np.isfinite(highs), highs.clip(0), np.maximum(values, 1))

        ratio = other / base.clip(1e-30)
        errors = np.sqrt((variances[1] - 2 * ratio * two.paired.covariance[0] + ratio**2 * variances[0]).clip(0))
        errors = (errors / base.clip(1e-30)).clip(1e-12, 1)
        in_units = difference_bounds(*two.intervals(upper_tail))
        return np.stack([values, lows.clip(0), highs, errors, base, other, *in_units])

    def finding(self, gap: DecisionGap) -> str:
        side = "over" if self.budget.reference is not None and self.selection.is_low else "under"
        return f"the mean of {{behind}} is {{figure}} {side} that of {{ahead}}"

    def planned_errors(self, from_sizes: np.ndarray, measure: Callable[[], np.ndarray]) -> np.ndarray:
        return measure()

    def is_exceeded_by(self, rates: np.ndarray, highest: np.ndarray) -> np.ndarray:
        return np.zeros(len(rates), bool)

    def excess(self, at_margin: Callable[[float], float], in_slices: float, lower_bound: float) -> float:
        """Asks for no margin, and of slices only their lower bounds: a repair of means lands just on the limit."""
        return max(at_margin(0), lower_bound)

    def features(self, setup: Setup) -> FeatureTable:
        """Returns the score itself. A shift of all scores is projected out."""
        ones = torch.ones_like(CENTRES)
        linear = FeatureTable(CENTRES[:, None], ones[:, None], ones[None], ones[None], scale=1.0, first_weight=0.3)
        return linear._replace(memory_share=0.5, needs_exact_means=True)

    def in_histograms(
        self, counts: np.ndarray, amounts: np.ndarray, pairs: np.ndarray, sizes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        shares = counts / counts.sum(1, dtype=float, keepdims=True).clip(1e-300)
        means = (shares * amounts[..., None]).sum(1)
        variances = (shares * np.square(amounts[..., None] - means[:, None])).sum(1).clip(0)[pairs]
        distances = self.distance(*means[pairs])
        errors = np.sqrt((variances / sizes.clip(1e-30)).sum(0)) / means[pairs].max(0).clip(1e-30)
        return -distances if self.budget.reference is None else distances.clip(0), errors, means[pairs].min(0)

    def inequalities(self, ahead: np.ndarray, behind: np.ndarray, targets: np.ndarray) -> Inequalities:
        if self.budget.reference is not None and self.selection.is_low:  # the other may exceed the reference this much
            return behind, ahead, np.ones_like(targets), np.log1p(targets)
        return ahead, behind, np.ones_like(targets), -np.log((1 - targets).clip(1e-9))


class TwoMeans(NamedTuple):
    """Pairs of means, with the bases first.

    Attributes:
        freedom: Welch and Satterthwaite's degrees, (v_a + v_b)^2 / (v_a^2 / (n_a - 1) + v_b^2 / (n_b - 1)).
        slopes: how fast each mean's variance grows with its true value, above the estimate.
        least: the least possible mean, which is 0 if no amount is negative.
    """

    paired: Paired
    freedom: np.ndarray
    slopes: np.ndarray
    least: float

    @classmethod
    def of(cls, means: Estimate, cells: np.ndarray, amounts: np.ndarray) -> TwoMeans:
        """Takes these (2, pairs) cells of an estimate for the (rows,) amounts.

        A group's sample of skewed amounts may lack the large ones, or have only zeros. Its mean and its variance are
        then both too low. If its true mean were higher, by more amounts like everyone's, its variance would grow as a
        Poisson count's does: by var / (n mean), from the variance and the mean of all rows.
        """
        two, centred = Paired(*means.paired(cells)), amounts - amounts.mean()
        parts = (two.variances + 1e-300) / (two.variances + 1e-300).sum(0)
        freedom = 1 / (parts**2 / (two.sizes - 1).clip(1e-3)).sum(0)
        least = -np.inf if amounts.min() < 0 else 0.0
        leans = least == 0 and np.mean(centred**3) > _SKEWED * centred.std() ** 3 * np.sqrt(two.sizes)
        slopes = _LEAN * centred.var() / max(amounts.mean(), 1e-300) / two.sizes.clip(1)
        return cls(two, freedom, np.where(leans, slopes, 0), least)

    def intervals(self, tail: float) -> tuple[Interval, Interval, np.ndarray]:
        """Returns each mean's interval, and their correlation.

        The lower end is mean - t(tail) sqrt(v). The upper is the m at which (m - mean)^2 = t^2 (v + slope (m - mean)).
        """
        critical, means, spreads = t_critical_value(tail, self.freedom), self.paired.means, self.paired.spreads
        lean = critical * self.slopes / 2
        low, high = means - critical * np.sqrt(spreads), means + critical * (lean + np.sqrt(spreads + lean**2))
        base, other = map(Interval, means, low.clip(self.least), high)
        return base, other, self.paired.correlation

    def share_bounds(self, tail: float) -> np.ndarray:
        """Returns the (2, pairs) bounds of 1 - b / a. They are infinite unless a is surely positive."""
        base, other, correlation = self.intervals(tail)
        least, most = ratio_bounds(other, base, correlation)
        return np.stack([1 - most, 1 - np.where(base.low > 0, least, self.least)])

    def signed_figures(self, of_the_first: bool) -> dict[str, float]:
        """Returns one pair's first mean minus its second, in units and as a share, each with a plain 95% interval.

        The share is `of_the_first` mean, or else of the higher one.
        """
        base, other = self.paired.means
        shares = np.array([1 - other / base.clip(1e-30), *self.share_bounds(0.025)])[:, 0]
        if not of_the_first:
            shares = np.where(shares >= 0, shares, 1 / (1 - shares).clip(1e-300) - 1).clip(max=max(shares[0], 1))
        figures = np.concatenate([base - other, *difference_bounds(*self.intervals(0.025)), shares]).tolist()
        return dict(zip(("difference", "low", "high", "share", "share_low", "share_high"), figures, strict=True))
